"""A solver's gradient without autograd: the same three kernels, on buffers that live as long as the search."""

import math

import numpy as np
import torch
from torch import Tensor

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
