"""Trace a site in Sionna RT's San Francisco scene: python -m benchmarks.trace_hills FOLDER. Needs the sionna extra."""

import sys
from collections.abc import Iterator

import mitsuba as mi
import numpy as np
from sionna import rt

import torch6dma

APS, USERS, DROPS, RADIUS_M = 10, 10, 12, 90.0


def on_the_ground(scene: rt.Scene, spots: np.ndarray, height_m: float) -> np.ndarray:
    """Return the spots that have no building within 2 m, raised above the terrain."""
    around = (spots[:, None] + 2 * np.array([0, 1, -1, 1j, -1j])).ravel()
    origins = mi.Point3f(around.real, around.imag, np.full(len(around), 1e3))
    top = np.array(scene.mi_scene.ray_intersect(mi.Ray3f(origins, mi.Vector3f(0, 0, -1))).p.z).reshape(-1, 5)
    origins.z = mi.Float(np.full(len(around), -1e3))
    bottom = scene.mi_scene.ray_intersect(mi.Ray3f(origins, mi.Vector3f(0, 0, 1)))
    outdoors = (top - np.array(bottom.p.z).reshape(-1, 5) < 0.1) & np.array(bottom.is_valid()).reshape(-1, 5)
    return np.column_stack([spots.real, spots.imag, top[:, 0] + height_m])[outdoors.all(1)]


def trace(scene: rt.Scene, random: np.random.Generator) -> Iterator[rt.Paths]:
    for _ in range(DROPS):
        for name in list(scene.receivers):
            scene.remove(name)
        spots = RADIUS_M * np.sqrt(random.random(500)) * np.exp(2j * np.pi * random.random(500))
        for number, position in enumerate(on_the_ground(scene, spots, 1.5)[:USERS]):
            scene.add(rt.Receiver(f"user{number}", position.tolist()))
        yield rt.PathSolver()(scene, max_depth=3, samples_per_src=100_000, refraction=False)


def main(folder: str) -> None:
    scene, random = rt.load_scene(rt.scene.san_francisco), np.random.default_rng(0)
    scene.frequency = 20e9
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    for number in range(APS):
        bearings = 2 * np.pi * (number + random.random(200)) / APS
        spots = RADIUS_M * random.uniform(0.5, 1, 200) * np.exp(1j * bearings)
        scene.add(rt.Transmitter(f"ap{number}", on_the_ground(scene, spots, 10.0)[0].tolist()))
    torch6dma.from_sionna(trace(scene, random), "users", 5.0, aps_are="transmitters").save(folder)


if __name__ == "__main__":
    main(sys.argv[1])
