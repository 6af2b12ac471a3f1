"""One run of an optimizer from one starting design. Without constraints, a step never waits for the device."""

from torch import Tensor

from .design import Design
from .problem import Problem
from .sampler import sampler_for
from .solver import Solver
from .variables import Variables


class Search:
    """The variables and the optimizer of ``steps`` steps, numbered from ``first_step``."""

    def __init__(self, problem: Problem, solver: Solver, start: Design, steps: int, first_step: int = 0) -> None:
        self.problem, self.solver, self.steps, self.taken = problem, solver, steps, 0
        self.variables = Variables(problem, solver, start)
        self.params = self.variables.params
        self.sampler = sampler_for(problem, solver, self.variables, first_step)
        self.optimizer = solver.build(self.variables.groups, steps, problem.constrained) if self.params else None

    @property
    def fixed(self) -> Design:
        """The start, with the latest of any weights that are refitted."""
        return self.variables.fixed

    def design(self) -> Design:
        """Return the current design. It shares memory with the variables."""
        return self.variables.design()

    def gradient(self, param: Tensor) -> Tensor | None:
        """Return a variable's last sampled gradient or, under constraints, the loss's running average."""
        if self.problem.constrained and self.optimizer is not None and self.optimizer.state.get(param):
            return self.optimizer.state[param]["average"][:, 0]
        return param.grad

    def step(self) -> None:
        """Draw the next fading samples and take one step."""
        if self.optimizer is not None:
            self.solver.advance(self.optimizer, self.sampler, self.taken, self.steps)
        self.taken += 1
