"""A solver's gradient without autograd: the same three kernels, on buffers that live as long as the search."""

import math

import numpy as np
import torch
from torch import Tensor

from torch6dma.channel import cosine
from torch6dma.design.problem import Problem
from torch6dma.design.sampler import Sampler
from torch6dma.design.solver import Solver
from torch6dma.design.variables import Variables
from torch6dma.receivers import Local

from .lanes import WIDTH
from .launch import launch
from .local import local_task
from .ops import blocks, mean_rates, run_with_fallback
from .steering import adjoint_task, steer_task


class DirectGradient:
    """The gradient of Σ priority·rate for the local receiver, the cosine pattern and perfect CSI.

    ``variables`` are contiguous positions, orientations, weights and priorities, which the caller updates in place.
    Each call overwrites the ``grad_*`` tensors. ``weight_pairs`` and ``grad_pairs`` view c and its gradient as reals.
    """

    def __init__(
        self,
        directions: Tensor,
        power: Tensor,
        keys: Tensor,
        samples: int,
        variables: tuple[Tensor, Tensor, Tensor, Tensor],
    ) -> None:
        positions, orientations, weights, self._priorities = (value.detach().numpy() for value in variables)
        drops, aps, users, paths = power.shape
        antennas, real = positions.shape[-2], power.dtype
        shapes = ((drops, aps, antennas, 3), (drops, aps, 3), (drops, aps, users, users), (drops, users))
        if any(v.shape != shape or v.dtype.to_real() != real for v, shape in zip(variables, shapes, strict=True)):
            raise ValueError("The variables do not match the CSI's shape and precision.")
        self.samples = samples
        self.grad_positions, self.grad_orientations, grad_weights = map(torch.zeros_like, variables[:3])
        self.weight_pairs, self.grad_pairs = torch.view_as_real(variables[2]), torch.view_as_real(grad_weights)
        self.priorities = variables[3]
        self._terms = torch.empty(drops, blocks(samples), 2, users, 2, WIDTH, dtype=real)

        gains = power.detach().sqrt().flatten(2).contiguous().numpy()
        arrivals = directions.detach().to(real).movedim(-1, 2).flatten(3).contiguous().numpy()
        pairs, grad_pairs = np.empty((2, drops, aps, users, antennas, paths, 2), gains.dtype)
        response, grad_response = (array.view(weights.dtype)[..., 0] for array in (pairs, grad_pairs))
        streams = np.tile(np.arange(users, dtype=np.int32), (drops, 1))
        pose = (arrivals, gains, positions, orientations, 1)
        self._forward = (pairs, *pose)
        self._backward = (
            grad_pairs,
            *pose,
            np.empty_like(gains),
            self.grad_positions.numpy(),
            self.grad_orientations.numpy(),
        )
        self._source = [
            response,
            keys.contiguous().numpy(),
            streams,
            np.empty((drops, 0, aps, users, paths, 2, WIDTH), gains.dtype),
        ]
        self._weights = weights
        self._outputs = [self._terms.numpy(), grad_response, grad_weights.numpy()]

    def __call__(self, start: int, paired: bool) -> None:
        """Use the samples from ``start`` on."""
        drops = len(self._weights)
        launch(steer_task, drops, *self._forward)
        for gradient in self._outputs[1:]:
            gradient.view(np.uint8).fill(0)
        inputs = [self._weights, self._priorities / (self.samples * math.log(2))]
        run_with_fallback(local_task, self._source, (start, self.samples, int(paired)), inputs, self._outputs)
        launch(adjoint_task, drops, *self._backward)

    def rates(self) -> Tensor:
        """Return the last call's mean rates, ``[drops, users]``."""
        return mean_rates(self._terms, self.samples)


class DirectSampler(Sampler):
    """For the paper's system, go round autograd, whose overhead is half of a step."""

    @staticmethod
    def covers(problem: Problem, solver: Solver, variables: Variables) -> bool:
        system = problem.system
        plain = system.panel.element is cosine and system.pilots.count is None and problem.csi.overflow is None
        local = type(system.receiver) is Local and variables.fixed.power_db is None
        return plain and local and solver.samples <= system.max_samples and not problem.constrained

    def __init__(self, problem: Problem, solver: Solver, variables: Variables, first_step: int) -> None:
        super().__init__(problem, solver, variables, first_step)
        csi, design = problem.csi, variables.design().map(Tensor.detach)
        assert design.weights is not None
        inputs = (design.positions, design.orientations, design.weights, -self.priorities().contiguous())
        self.direct = direct = DirectGradient(csi.directions, csi.power, self.fading.keys, solver.samples, inputs)
        grads = {"positions": direct.grad_positions, "orientations": direct.grad_orientations}
        for name, param in variables.params.items():
            param.grad = grads.get(name, direct.grad_pairs)

    def gradient(self) -> None:
        direct, scale = self.direct, self.variables.scale
        if scale is not None:
            torch.mul(self.variables.params["weights"].detach(), scale, out=direct.weight_pairs)
        direct(self.fading.start, self.fading.paired)
        if scale is not None:
            direct.grad_pairs.mul_(scale)
        if self.problem.objective.kind != "sum_rate":
            self.observe(direct.rates())
            torch.neg(self.priorities(), out=direct.priorities)
