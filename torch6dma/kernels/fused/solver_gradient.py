"""A solver's gradient without autograd: the same three kernels, on buffers that live as long as the search."""

import math

import numpy as np
import torch
from torch import Tensor

from torch6dma.receivers import LSFD
from torch6dma.solver import Solver
from torch6dma.solver.problem import Problem
from torch6dma.solver.sampler import Sampler
from torch6dma.solver.variables import Variables

from .launch import launch
from .simd.lanes import WIDTH
from .steering import adjoint_task, steer_task
from .tensor_calls import DIAGONAL, LOCAL, blocks, field_arrays, mean_rates, run_with_fallback, steady_flags


class DirectSampler(Sampler):
    """For the local receivers under perfect CSI, go round autograd, whose overhead is a third of a step."""

    def __init__(self, problem: Problem, solver: Solver, variables: Variables, steps: range) -> None:
        super().__init__(problem, solver, variables, steps)
        csi = problem.csi
        design = variables.working().map(Tensor.detach)
        params = variables.params
        (drops, aps, users, paths) = csi.power.shape
        antennas = design.positions.shape[-2]
        real = csi.power.dtype
        kernel = DIAGONAL if type(variables.system.receiver) is LSFD else LOCAL
        assert design.weights is not None and kernel.weights is not None
        self.task = kernel.task
        weights = design.weights.view(drops, *kernel.weights(aps, users))
        pose = design.positions.view(drops, aps, antennas, 3), design.orientations.view(drops, aps, 3)
        if any(value.dtype.to_real() != real for value in (*pose, weights)):
            raise ValueError("The variables do not match the CSI's precision.")
        grads = {name: torch.zeros_like(value) for name, value in vars(design).items() if value is not None}
        self.pairs = torch.view_as_real(design.weights)
        self.grad_pairs = torch.view_as_real(grads["weights"])
        for name, param in params.items():
            param.grad = self.grad_pairs if name == "weights" else grads[name]

        self.terms = torch.empty(drops, blocks(solver.samples), 2, users, 2, WIDTH, dtype=real)
        self.gains = csi.power.detach().sqrt().contiguous()
        self.arrivals = csi.directions.detach().movedim(-1, 2).clone(memory_format=torch.contiguous_format)
        gains = self.gains.flatten(2).numpy()
        arrivals = self.arrivals.flatten(3).numpy()
        response, grad_response = torch.empty(2, drops, aps, antennas, users * paths, dtype=real.to_complex()).numpy()
        steering = (
            arrivals,
            gains,
            *(value.numpy() for value in pose),
            1,
            *(each.numpy() for each in field_arrays(self.prepared.field, real)),
        )
        self.forward = (response, *steering)
        self.backward = (
            grad_response,
            *steering,
            np.empty_like(gains),
            grads["positions"].numpy(),
            grads["orientations"].numpy(),
        )
        streams = np.tile(np.arange(users, dtype=np.int32), (drops, 1))
        given = np.empty((drops, 0, aps, users, paths, 2, WIDTH), gains.dtype)
        self.source = [response, self.fading.keys.contiguous().numpy(), streams, given]
        self.source.append(steady_flags(self.prepared.fixed.steady, csi.power.shape).numpy())
        self.source.append(np.full((drops, aps, users), paths, np.int32))  # A silent path gives the pose no slope.
        self.weights = weights.numpy()
        self.outputs = [self.terms.numpy(), grad_response, grads["weights"].view_as(weights).numpy()]

    def gradient(self) -> None:
        fading = self.fading
        scale = self.variables.scale
        drops = len(self.terms)
        if scale is not None:
            torch.mul(self.variables.params["weights"].detach(), scale, out=self.pairs)
        if self.problem.system.robust:
            csi = self.prepared.drawn(fading).csi
            self.arrivals.copy_(csi.directions.movedim(-1, 2))
            torch.sqrt(csi.power, out=self.gains)
        launch(steer_task, drops, *self.forward)
        inputs = [self.weights, np.ascontiguousarray(self.priorities().numpy()) / (-fading.samples * math.log(2))]
        run_with_fallback(
            self.task, self.source, (fading.start, fading.samples, int(fading.paired)), inputs, self.outputs
        )
        launch(adjoint_task, drops, *self.backward)
        if scale is not None:
            self.grad_pairs.mul_(scale)
        if self.priorities.follow_rates:
            self.priorities.observe(mean_rates(self.terms, fading.samples))
