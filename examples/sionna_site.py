"""Trace Sionna RT's bundled street canyon, save it as site tables, and optimise it. Needs the sionna extra."""

import sys
from collections.abc import Iterator

import numpy as np
from sionna import rt

import torch6dma

APS_M = [[-45.0, 6.0, 10.0], [-10.0, -6.0, 10.0], [15.0, 6.0, 10.0], [45.0, -6.0, 10.0]]
BORESIGHT_AZIMUTH_DEG = [-20.0, 60.0, -120.0, 160.0]


def trace(drops: int, users: int) -> Iterator[rt.Paths]:
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 20e9
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    for number, position in enumerate(APS_M):
        scene.add(rt.Transmitter(f"ap{number}", position))
    generator = np.random.default_rng(0)
    for _ in range(drops):
        for name in list(scene.receivers):
            scene.remove(name)
        for number, position in enumerate(generator.uniform([-50, -5, 1.5], [50, 5, 1.5], (users, 3))):
            scene.add(rt.Receiver(f"user{number}", position.tolist()))
        yield rt.PathSolver()(scene, max_depth=3, samples_per_src=50_000)


def main(folder: str) -> None:
    site = torch6dma.from_sionna(trace(drops=3, users=8), BORESIGHT_AZIMUTH_DEG, 10.0, aps_are="transmitters")
    site.save(folder)
    csi = site.csi()
    fixed, moved = (torch6dma.evaluate(csi, design).sum_rate.mean() for design in (None, torch6dma.optimize(csi)))
    print(f"Fixed {fixed:.1f}, 6DMA {moved:.1f} bit/s/Hz. The site's tables are in {folder}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "outputs/street_canyon")
