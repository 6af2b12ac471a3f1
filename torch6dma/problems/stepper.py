"""Projected CSSCA steps on many rows at once, with an adaptive step for each coordinate."""

from torch import Tensor

from torch6dma.backends import replaceable
from torch6dma.optim import CSSCA

from .coordinates import Coordinates
from .problem import Values

RHO = 0.3  # CSSCA's weight of each new gradient
BETA = 0.9  # the decay of its mean square
EPS = 1e-12  # added to the root of that mean square


class Stepper:
    """Holds the rows' present point. It starts from the values of the ``coordinates``."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        self.point = coordinates.point(coordinates.x)
        self.optimizer = CSSCA(
            [self.point], 1.0, rho=RHO, adaptive=True, beta=BETA, eps=EPS, maximize=True, check_finite=False
        )

    def values(self) -> Values:
        """Return all variables, in the problem's precision."""
        return self.coordinates.values(self.point)

    def step(self, gradients: Values, gamma: float) -> None:
        """Ascend along the gradients in the variables. ``gamma`` is the share of the full step that is taken."""
        coordinates = self.coordinates
        gradient = coordinates.gradient(gradients)
        length = 1 / (gradient.norm(dim=1, keepdim=True) + 1e-30)
        self.point.grad = coordinates.along_the_set(self.point, gradient, length)
        self.optimizer.param_groups[0]["gamma"] = gamma
        self.optimizer.step()
        self.point.copy_(coordinates.project_roughly(self.point))


@replaceable
def stepper_for(coordinates: Coordinates, like: Tensor, backend: str) -> Stepper:
    """``like`` has the problem's device and precision."""
    return Stepper(coordinates)
