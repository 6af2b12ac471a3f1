"""A downlink in which the central processor knows the channel, and precodes each fading sample by weighted MMSE.

The APs share one power budget, and users know their effective gains. So the rate is the mean of log2(1 + SINR), and
not the hardening bound of ``link=downlink``.
"""

from dataclasses import dataclass

from torch import Tensor

import torch6dma
from torch6dma import Design, StatisticalCSI
from torch6dma.problems import rates, wmmse


@dataclass(frozen=True)
class WeightedMMSE(torch6dma.System):
    iterations: int = 5

    def sample_rates(self, channel: Tensor, design: Design, csi: StatisticalCSI) -> Tensor:
        radio, aps = csi.known.radio, channel.shape[2]
        power = aps * 10 ** ((radio.ap_power_dbm - radio.tx_power_dbm) / 10)  # The channel holds a user's power.
        rows = channel.flatten(2, 3).mT  # [drops, samples, users, all APs' antennas]
        return rates(rows, wmmse(rows, power, iterations=self.iterations))


def main(drops: int = 4) -> torch6dma.Results:
    ring = torch6dma.Ring("dense", num_aps=4, num_users=4)
    results = torch6dma.compare(ring, WeightedMMSE(link="downlink"), drops=drops, schemes=["fpa", "6dma"])
    print(results)
    return results


if __name__ == "__main__":
    main()
