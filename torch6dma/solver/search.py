"""One run of an optimizer from one starting design. Only surrogate constraints make a step wait for the device."""

from torch import Tensor

from torch6dma.hardware import Design

from .problem import Problem
from .sampler import sampler_for
from .settings import Solver
from .variables import Variables


class Search:
    """The variables and the optimizer of ``steps`` steps, numbered from ``first_step``.

    ``aside`` is the work, in steps, that went into scouts and other starts before it.
    """

    kind = "joint"  # its name in a journal

    def __init__(
        self, problem: Problem, solver: Solver, start: Design, steps: int, first_step: int = 0, aside: int = 0
    ) -> None:
        self.problem = problem
        self.solver = solver
        self.steps = steps
        self.taken = 0
        self.aside = aside
        self._start = start
        self.variables = Variables(problem, solver, start)
        self.params = self.variables.params
        self.sampler = sampler_for(problem, solver, self.variables, range(first_step, first_step + steps))
        self.optimizer = solver.build(self.variables.groups, steps, self.sampler.surrogates) if self.params else None

    @property
    def fixed(self) -> Design:
        """The design that the search started from."""
        return self._start

    def design(self) -> Design:
        """Return the current design. It shares memory with the variables."""
        return self.variables.design()

    def gradient(self, param: Tensor) -> Tensor | None:
        """Return a variable's last sampled gradient or, with surrogate constraints, the loss's running average."""
        if self.sampler.surrogates and self.optimizer is not None and self.optimizer.state.get(param):
            return self.optimizer.state[param]["average"][:, 0]
        return param.grad

    def step(self) -> None:
        """Draw the next fading samples and take one step."""
        if self.optimizer is not None:
            self.sampler.advance(self.optimizer, self.taken, self.steps)
        self.taken += 1
        self.variables.keep_feasible(last=self.taken == self.steps)
