"""What is to be designed, and how its designs are rated and ranked."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch6dma.channel import Fading, StatisticalCSI, Stream
from torch6dma.channel.fading_cache import FadingCache
from torch6dma.hardware import Design
from torch6dma.settings import assign
from torch6dma.system import System

from .constraints import Constraints
from .goal import Goal
from .objective import PENALTY, Objective
from .search_space import SearchSpace

INFEASIBLE = 1e4  # more than the inverse hyperbolic sines of any two numbers differ by
ROUGH_FIT_SAMPLES = 16  # enough for weights that only set the constraints' scales


@dataclass(frozen=True)
class Problem(Goal, SearchSpace):
    """Drops to design for, and which parts of the pose may change. Of its extra `variables`, those that ``tune``
    names are free, or all.

    ``within`` is how far each coordinate may go from the start, in wavelengths and in radians. ``repeats`` says that
    ``csi`` holds the same drops that many times.
    """

    csi: StatisticalCSI
    system: System
    objective: Objective
    seed: int = 0
    move: bool = True
    turn: bool = True
    within: tuple[float, float] | None = None
    repeats: int = 1
    tune: Collection[str] | None = None

    def __post_init__(self) -> None:
        assign(self, system=self.system.at(self.csi))

    @property
    def backend(self) -> str:
        return self.system.backend

    @property
    def device(self) -> torch.device:
        return self.csi.power.device

    @property
    def own_model(self) -> bool:
        """Whether a user's subclass takes part, other than a receiver."""
        return bool(self.system.overrides.parts or self.own)

    @cached_property
    def _streams(self) -> dict[Stream, Fading]:
        """The first sample of each stream so far. Hashing the keys costs as much as a short pass of fading."""
        return {}

    def fading(self, stream: Stream, samples: int, start: int = 0, paired: bool = False) -> Fading:
        if stream not in self._streams:
            fading = Fading.of(self.csi.drops, self.seed, stream, 1)
            cache = None if fading.keys.is_cpu else FadingCache(fading.keys, self.repeats)
            self._streams[stream] = replace(fading, cache=cache)
        return replace(self._streams[stream], samples=samples, start=start, paired=paired)

    @torch.no_grad()
    def rates(self, design: Design, stream: Stream, samples: int) -> Tensor:
        """Return the rates that the solver works on: those under the system's uncertainty."""
        self.system.check_weights(design)
        return self.prepared.checked().rates(design, self.fading(stream, samples))

    @cached_property
    def constraints(self) -> Constraints | None:
        """A user's own constraints, if there are any."""
        if "constraints" not in self.own:
            return None
        return Constraints(self.objective, self.csi, self.free_with_usual_steps())

    @cached_property
    def _ranking_scales(self) -> Tensor:
        """The constraints' scales at the home pose and at rates of 1, which all designs are ranked by."""
        assert self.constraints is not None
        home = self.system.fit(self.csi, self.home(), samples=ROUGH_FIT_SAMPLES)
        return self.constraints.scales(torch.ones_like(self.like_rates), home)

    def rank(self, rates: Tensor, design: Design, margins: Tensor | float = 0.0) -> Tensor:
        """Return a number for each drop that is larger for a better design; see `Objective.score`.

        A design that keeps a user's constraints, with these ``margins``, ranks above all that do not.
        """
        if self.constraints is None:
            return self.merit(rates, design)
        values = self.constraints(rates, design) + margins
        excess = (values.clamp_min(0) / self._ranking_scales).sum(1)
        return self.merit(rates, design).asinh() - torch.where(excess == 0, 0.0, INFEASIBLE + PENALTY * excess)

    @torch.no_grad()
    def score(self, design: Design, samples: int) -> Tensor:
        """Return `rank` on validation fading. A design that is not finite ranks last."""
        rates = self.rates(design, Stream.VALIDATION, samples)
        margins = 0.0 if self.constraints is None else self.constraints.margins(rates, design) / 2
        return self.rank(rates, design, margins).nan_to_num(-torch.inf, -torch.inf)
