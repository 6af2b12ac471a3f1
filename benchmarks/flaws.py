"""What a lab's flaws do to a design: python -m benchmarks.flaws [SEEDS] [FIRST_SEED].

Each seed is a room with two APs and three users, whose links have three paths. NumPy makes its samples by the formula,
with the flaw at both APs. The estimate is given the poses as they were logged, and the design is scored on the truth.
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from torch6dma import Panel, StatisticalCSI, estimate_csi, evaluate, optimize, promised_gain

APS, USERS, ANTENNAS, BLOCKS, NOISE = 2, 3, 6, 8, 0.1
PATH_SHARES = np.array([1.0, 0.3, 0.1])


@dataclass
class Lab:
    """The true paths, poses ``[poses, APs, ...]`` and antenna gains. A flaw changes them after they are logged."""

    random: np.random.Generator
    directions: np.ndarray
    power: np.ndarray
    positions: np.ndarray
    angles: np.ndarray
    gains: np.ndarray
    phase_sign: int = 1

    @classmethod
    def of(cls, seed: int, poses: int, levels_db: tuple[float, float]) -> "Lab":
        random, shape = np.random.default_rng(seed), (APS, USERS, len(PATH_SHARES))
        azimuth, elevation = np.radians(random.uniform(-75, 75, shape)), np.radians(random.uniform(-30, 30, shape))
        flat = np.cos(elevation)
        directions = np.stack([flat * np.sin(azimuth), flat * np.cos(azimuth), np.sin(elevation)], -1)
        power = 10 ** (random.uniform(*levels_db, (APS, USERS, 1)) / 10) * PATH_SHARES
        positions = Panel().home().numpy() + random.uniform(-0.5, 0.5, (poses, APS, ANTENNAS, 3)) * [1, 0, 1]
        angles = np.radians(random.uniform(-30, 30, (poses, APS, 3)))
        return cls(random, directions, power, positions, angles, np.ones((APS, ANTENNAS), complex))

    def normal(self, *shape: int) -> np.ndarray:
        return self.random.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5

    def samples(self) -> np.ndarray:
        frames = Rotation.from_euler("xyz", self.angles.reshape(-1, 3)).as_matrix().reshape(-1, APS, 3, 3)
        x, y, _ = np.moveaxis(local := np.einsum("pmij,mkli->pmklj", frames, self.directions), -1, 0)
        amplitude = 4 / np.pi**0.5 * y.clip(0) / np.hypot(x, y) ** 0.5 * self.power**0.5
        waves = np.exp(2j * np.pi * self.phase_sign * np.einsum("pmnj,pmklj->pmnkl", self.positions, local))
        fading = self.normal(len(frames), BLOCKS, *self.power.shape)
        heard = np.einsum("mn,pmkl,pmnkl,pbmkl->pbmnk", self.gains, amplitude, waves, fading)
        return heard + NOISE**0.5 * self.normal(*heard.shape)


def wrong_angle(lab: Lab) -> None:
    for ap in range(APS):
        error = lab.random.choice([-1, 1]) * np.radians(10 ** lab.random.uniform(0, 1.3))
        lab.angles[lab.random.integers(len(lab.angles)), ap, lab.random.integers(3)] += error


def wrong_position(lab: Lab) -> None:
    for ap in range(APS):
        pose, antenna = lab.random.integers(len(lab.angles)), lab.random.integers(ANTENNAS)
        lab.positions[pose, ap, antenna, lab.random.choice([0, 2])] += lab.random.uniform(0.2, 1)


def stalled_panel(lab: Lab) -> None:
    for ap in range(APS):
        last, axis = lab.random.integers(len(lab.angles) - 1), lab.random.integers(3)
        lab.angles[last:, ap, axis] = lab.angles[last, ap, axis]


def stalled_antenna(lab: Lab) -> None:
    for ap in range(APS):
        last, antenna = lab.random.integers(len(lab.angles) - 1), lab.random.integers(ANTENNAS)
        lab.positions[last:, ap, antenna] = lab.positions[last, ap, antenna]


def phase_errors(lab: Lab) -> None:
    lab.gains = np.exp(1j * np.radians(10) * lab.random.standard_normal(lab.gains.shape))


def dead_antenna(lab: Lab) -> None:
    lab.gains[range(APS), lab.random.integers(ANTENNAS, size=APS)] = 0


def wrong_sign(lab: Lab) -> None:
    lab.phase_sign = -1


@dataclass(frozen=True)
class Case:
    flaw: Callable[[Lab], None] = lambda _: None
    poses: int = 16
    levels_db: tuple[float, float] = (-10, 20)  # of each link's first path, over the noise of a data symbol


CASES = {
    "None": Case(),
    "One angle of one pose is 1° to 20° wrong": Case(wrong_angle),
    "One antenna of one pose is 0.2λ to λ off": Case(wrong_position),
    "A panel's motor stalls at a random pose": Case(stalled_panel),
    "The same, with 8 poses": Case(stalled_panel, poses=8),
    "The same, with 6 poses": Case(stalled_panel, poses=6),
    "An antenna's motors stall at a random pose": Case(stalled_antenna),
    "Phase errors of 10° RMS": Case(phase_errors),
    "A dead antenna, which gives noise alone": Case(dead_antenna),
    "The opposite phase sign": Case(wrong_sign),
    "Links of −30 to −15 dB, and 5 poses": Case(poses=5, levels_db=(-30, -15)),
}


def sounded(case: Case, seeds: range) -> tuple[StatisticalCSI, StatisticalCSI]:
    """Return the truth and the estimate, with one drop for each seed."""
    labs = [Lab.of(seed, case.poses, case.levels_db) for seed in seeds]
    positions, angles = np.stack([lab.positions for lab in labs]), np.stack([lab.angles for lab in labs])
    for lab in labs:
        case.flaw(lab)
    directions, power = np.stack([lab.directions for lab in labs]), np.stack([lab.power for lab in labs])
    truth = StatisticalCSI(torch.from_numpy(directions).float(), torch.from_numpy(power).float())
    samples = np.stack([lab.samples() for lab in labs]).astype(np.complex64)
    return truth, estimate_csi(samples, positions, angles, NOISE)


def row(case: Case, seeds: range) -> list[str]:
    """Score the pose with weights from the truth, and again with those from the estimate."""
    truth, estimate = sounded(case, seeds)
    design, best = optimize(estimate), optimize(truth)
    assert design.system is not None
    _, low, high = promised_gain(estimate, design)
    fixed = evaluate(truth, seed=1).sum_rate
    gain, known = (evaluate(truth, replace(d, weights=None), seed=1).sum_rate - fixed for d in (design, best))
    fpa = evaluate(truth, design.system.fit(estimate, design.system.home(estimate)), seed=1).sum_rate
    whole = evaluate(truth, design, seed=1).sum_rate - fpa
    at_home = (design.orientations == 0).all(2).float().mean()
    covered = [int(((low - 1e-4 <= each) & (each <= high + 1e-4)).sum()) for each in (gain, whole)]
    worst = min((gain / fixed).min(), (whole / fpa.clamp_min(1e-9)).min())
    return [f"{gain.sum() / known.sum():.0%}", f"{worst:+.1%}", f"{covered[0]} and {covered[1]}", f"{at_home:.0%}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count, first = (*map(int, sys.argv[1:]), *(100, 0)[len(sys.argv) - 1 :])
    print(
        "| Flaw | Gain kept | Worst seed | Seeds that the interval covers | APs kept at home |\n|---|---|---|---|---|"
    )
    for name, case in CASES.items():
        start = time.perf_counter()
        print(f"| {name} | {' | '.join(row(case, range(first, first + count)))} |", flush=True)
        print(f"{time.perf_counter() - start:.0f} s", file=sys.stderr)
