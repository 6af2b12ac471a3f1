"""The schemes that a comparison runs. A new one is an entry of `SCHEMES`, or a `Scheme` given to `compare`."""

from dataclasses import replace

from torch6dma.hardware import Design
from torch6dma.moved import old_keywords
from torch6dma.receivers import Centralized
from torch6dma.solver import Solver, point_at_power

from .baselines.alternating import AlternatingSearch
from .baselines.fixed import best_fixed, check_best_fixed, compact, fitting_samples
from .baselines.selection import select, switched
from .baselines.swarms import particle_swarm, random_search
from .baselines.trial_scheme import TrialScheme
from .following import one_off, one_off_robust, tracked, tracked_policy
from .instantaneous import check_instantaneous, instantaneous
from .scheme import MOTORS, REGION, ROTATION, Scheme
from .scheme_input import SchemeInput

SEARCHED = (*REGION, *ROTATION, "solver")
HELD = (*SEARCHED, "tracking")


@old_keywords
def _learned(inputs: SchemeInput) -> Design:
    pose = inputs.policy(inputs.csi, inputs.system)
    return pose if inputs.weighed is None else inputs.weighed(inputs.csi, pose, inputs.system, inputs.seed)


def _none(solver: Solver, recorded: int | None) -> int:
    return 0


@old_keywords
def _pointing(inputs: SchemeInput) -> Design:
    home = inputs.system.home(inputs.csi)
    panel = inputs.system.panel
    return replace(home, orientations=panel.clip(home.positions, point_at_power(inputs.csi, panel))[1])


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("centralized_fpa", "Fixed antennas with centralized MMSE", receiver=Centralized()),
        Scheme("fpa", "Fixed-position antennas with closed-form weights"),
        Scheme("fpa_tuned", "Fixed-position antennas, with all else tuned by the solver", tune=True),
        Scheme("position", "The solver moves the antennas", move=True),
        Scheme("orientation", "The solver turns the panels", turn=True),
        Scheme("6dma", "The solver moves the antennas and turns the panels", move=True, turn=True),
        Scheme("policy", "The learned policy's pose and weights", _learned, samples=_none, learned=True),
        Scheme(
            "pointing",
            "Each panel faces its power-weighted mean arrival direction",
            _pointing,
            reads=ROTATION,
            samples=_none,
        ),
        Scheme("one_off", "The solver's pose for the first time step, held", one_off, reads=HELD),
        Scheme(
            "one_off_robust",
            "The same, designed for the whole walk",
            one_off_robust,
            reads=(*HELD, "solver.robust_iterations"),
        ),
        Scheme(
            "tracked",
            "The solver follows the users, one time step late and within the motors' speed",
            tracked,
            reads=(*HELD, *MOTORS, "tracking.iterations"),
        ),
        Scheme(
            "tracked_policy",
            "The policy follows the users in the same way",
            tracked_policy,
            reads=(*REGION, *ROTATION, *MOTORS, "policy", "tracking"),
            learned=True,
        ),
        Scheme("compact", "Fixed antennas λ/2 apart", panel=compact, credit="The usual array, as in 3GPP TR 38.901."),
        Scheme(
            "best_fixed",
            "The best fixed positions and pointing for other drops",
            best_fixed,
            reads=SEARCHED,
            samples=fitting_samples,
            check=check_best_fixed,
            remark=lambda _: "its samples are for one pose, which has no scouts and then serves many drops.",
            tune=True,
            one_pose=True,
            credit="After Shao, Jiang and Zhang (2025), who design for the users' distribution.",
        ),
        TrialScheme(
            "selection",
            "Switches pick the antennas from a fixed grid of four times as many",
            select,
            reads=("array.region_wavelengths", "solver"),
            panel=switched,
            credit="Greedy swaps, after the discrete updates of Liu, Mei, Chen, Fang and Ning (2025).",
        ),
        TrialScheme(
            "random",
            "Each AP keeps the best of many random poses",
            random_search,
            reads=SEARCHED,
            credit="Pure random search.",
        ),
        TrialScheme(
            "swarm",
            "A particle swarm for each AP",
            particle_swarm,
            reads=SEARCHED,
            credit="Kennedy and Eberhart (1995), in the cooperative form of van den Bergh and Engelbrecht (2004).",
        ),
        Scheme(
            "alternating",
            "The solver's scouts, and then its steps on orientations and positions in turn",
            move=True,
            turn=True,
            search=AlternatingSearch,
            credit="Alternating optimisation, as in Shao, Jiang and Zhang (2025).",
        ),
        Scheme(
            "instantaneous",
            "A reference, not a design: a new pose and new weights for each fading sample",
            reads=(*SEARCHED, "evaluation.instantaneous_samples"),
            check=check_instantaneous,
            reference=instantaneous,
            oracle=True,
        ),
        Scheme(
            "6dma_known", "6dma from the true statistics, to judge a sounding by", move=True, turn=True, oracle=True
        ),
    )
}
DEFAULT_SCHEMES = ("centralized_fpa", "fpa", "position", "orientation", "6dma", "policy")
