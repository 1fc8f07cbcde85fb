"""Gradient ascent with backtracking: the baseline that the GQMP paper compares with."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.gqmp.base import MatrixMethod, Task
from torchsec.algorithms.gqmp.model import Model
from torchsec.convex.nonnegative_qp import nonnegative_qp
from torchsec.core.linalg import matvec
from torchsec.core.loop import Progress
from torchsec.core.search import backtrack

# The least of several functions is smoothed as in (34), with β = −1 / this.
_TEMPERATURE = 5e-3
_PENALTY = 1e3


class _State(NamedTuple):
    z: Tensor
    length: Tensor
    change: Tensor


def _loss(model: Model, values: Tensor) -> tuple[Tensor, Tensor]:
    """The smoothed worst objective plus a quadratic penalty on the constraints, and its derivative in each value."""
    objectives, missed = values[:, : model.objectives] / _TEMPERATURE, values[:, model.objectives :].relu()
    missed = missed[:, : model.constraints]
    loss = _TEMPERATURE * objectives.logsumexp(1) + _PENALTY / 2 * missed.square().sum(1)
    return loss, torch.cat([objectives.softmax(1), _PENALTY * missed], 1)


def _descends(trial: tuple[Model, Tensor, Tensor, Tensor, Tensor], length: Tensor) -> Tensor:
    model, z, move, before, promise = trial
    return _loss(model, model.evaluate(model.shrink(z + length[:, None] * move)))[0] <= before - 1e-2 * length * promise


class Gradient(MatrixMethod):
    """Steepest ascent along the edge of the budgets, with Armijo's line search. `tol` is on the gradient's square.

    Constraints other than the budgets are penalised, so they are met only roughly unless the problem can restore them.
    """

    max_steps = 1000

    def footprint(self, problem: Any) -> int:
        return super().footprint(problem) + 48 * problem.stand_in().model().limits.shape[1] ** 2

    def init(self, data: Task, start: Any) -> _State:
        z = self.first_point(data, start)
        return _State(z, torch.ones_like(z[:, 0]), torch.full_like(z[:, 0], 1e9))

    def step(self, data: Task, state: _State, local: None) -> _State:
        model, z = data.model, state.z
        if model.optional:
            with torch.no_grad():
                model = model.serving_positive(model.functions(z))
        values, jacobian = model.linearise(z)
        before, weights = _loss(model, values)
        move, count = -matvec(jacobian[:, : weights.shape[1]].mT, weights), weights.shape[1]
        if model.limits.shape[1]:
            normals = jacobian[:, count:] * (values[:, count:] > -1e-3)[..., None]
            # The nearest move that keeps the linearised budgets.
            pushes = nonnegative_qp(
                normals @ normals.mT, matvec(normals, move) + values[:, count:] / state.length.detach()[:, None]
            )
            move = move - matvec(normals.mT, pushes)
        promise, longest = move.detach().square().sum(1), state.length.detach()
        taken = longest * backtrack(_descends, (model, z, longest[:, None] * move, before, longest * promise), tries=30)
        return _State(model.shrink(z + taken[:, None] * move), (2 * taken).clamp(1e-12, 1e3), promise)

    def terminate(self, data: Task, state: _State, local: None) -> Progress:
        return Progress(data.reported(data.model.functions(state.z)), state.change)
