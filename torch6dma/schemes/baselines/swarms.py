"""Random search and particle swarms over each AP's pose."""

from torch import Tensor

from torch6dma.hardware import Design
from torch6dma.moved import old_keywords
from torch6dma.numerics.arrays import sent
from torch6dma.schemes.scheme_input import SchemeInput
from torch6dma.solver import point_at_power
from torch6dma.solver.trial_poses import packed

from .trial_scheme import Chance, searched
from .trials import Trials

SAMPLES = 16  # the fewest for a trial
TRIALS_A_PARTICLE = 40
INERTIA = 0.5  # the share of its speed that a particle keeps
PULL = 1.5  # towards its own best and the swarm's
TOP_SPEED = 1.0  # in half sides of the bounds


class _Space:
    """The bounds of packed poses."""

    def __init__(self, trials: Trials, chance: Chance, known: list[Tensor]) -> None:
        self.panel = trials.problem.system.panel
        self.chance = chance
        self.known = known
        self.turns = trials.problem.orientation_bounds
        like = trials.home.positions
        (centre, half) = self.panel.box()
        limits = self.panel.limits().expand(like.shape[1], 3)
        self.centre = sent(packed(centre.expand(like.shape[1:]), 0 * limits), like)
        self.half = sent(packed(half.expand(like.shape[1:]), limits), like)

    def start(self, index: int) -> Tensor:
        """Return the known poses, and then random ones."""
        if index < len(self.known):
            return self.known[index]
        return self.inside(self.centre + self.half * (2 * self.chance.uniform(*self.half.shape) - 1))

    def inside(self, pose: Tensor) -> Tensor:
        return packed(*self.panel.clip(pose[:, :, :-1], pose[:, :, -1].clamp(*self.turns)))


def _known_poses(inputs: SchemeInput) -> list[Tensor]:
    """Return what the scouts of ``6dma`` know: fixed antennas, panels that face the power, and a warm start."""
    home = inputs.system.home(inputs.csi)
    panel = inputs.system.panel
    facing = point_at_power(inputs.csi, panel).clamp(*inputs.problem.orientation_bounds)
    poses = [(home.positions, home.orientations), panel.clip(home.positions, facing)]
    if inputs.warm_start:
        learned = inputs.policy(inputs.csi, inputs.system)
        poses.insert(1, (learned.positions, learned.orientations))
    return [packed(*pose) for pose in poses]


def _at_random(trials: Trials, chance: Chance, known: list[Tensor]) -> None:
    space = _Space(trials, chance, known)
    for index in range(trials.count):
        trials.offer(space.start(index))


def _by_swarm(trials: Trials, chance: Chance, known: list[Tensor]) -> None:
    """Each AP has a swarm of its own, whose particles are judged beside the other swarms' best."""
    space = _Space(trials, chance, known)
    spots = [trials.best]  # each particle's best trial
    particles = max(4, min(32, trials.count // TRIALS_A_PARTICLE))
    fastest = TOP_SPEED * space.half
    spots += [trials.offer(space.start(index)) for index in range(min(trials.count, particles - 1))]
    poses = [spot.pose for spot in spots]
    speeds = [fastest * (2 * chance.uniform(*fastest.shape) - 1) for _ in spots]
    for trial in range(trials.count + 1 - len(spots)):
        i = trial % particles
        own, social = chance.uniform(2, *fastest.shape).unbind(1)
        pull = own * (spots[i].pose - poses[i]) + social * (trials.best.pose - poses[i])
        speeds[i] = (INERTIA * speeds[i] + PULL * pull).clamp(-fastest, fastest)
        poses[i] = space.inside(poses[i] + speeds[i])
        spots[i] = trials.kept(trials.offer(poses[i]), spots[i])


@old_keywords
def random_search(inputs: SchemeInput) -> Design:
    return searched(inputs, _at_random, _known_poses(inputs), SAMPLES)


@old_keywords
def particle_swarm(inputs: SchemeInput) -> Design:
    return searched(inputs, _by_swarm, _known_poses(inputs), SAMPLES)
