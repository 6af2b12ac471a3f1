"""Write lab.npz, a testbed's file of simulated samples. Copy its variables for your own measurements.

Then run: python train/run.py scenario=testbed scenario.file=lab.npz
"""

import numpy as np

from torch6dma import Panel, Radio, Ring, Sounding, System


def main() -> None:
    radio, sounding = Radio(tx_power_dbm=55), Sounding(poses=16)
    true, poses = Ring("dense", num_aps=2, num_users=3).csi(1, radio), sounding.plan(Panel(), aps=2)
    channels = sounding.simulate(true, System().channels(true), poses, seed=0)
    unit = 1e-4  # A receiver has units of its own, which pilot_gain takes out.
    np.savez(
        "lab.npz",
        channels=unit * channels.numpy(),  # [drops, poses, blocks, APs, antennas, users]
        positions_mm=poses.positions.numpy() * radio.wavelength_mm,  # [poses, APs, antennas, 3]
        orientations_deg=np.degrees(poses.orientations.numpy()),  # [poses, APs, 3]
        noise=unit**2 / sounding.pilot_gain,
        pilot_gain=sounding.pilot_gain,
        carrier_ghz=radio.carrier_ghz,
    )


if __name__ == "__main__":
    main()
