"""Projected gradient ascent on any statement. On phases and unitary matrices its steps are Riemannian."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.errors import InputError, collected_warnings
from torchsec.core.iterative import IterativeMethod
from torchsec.core.loop import Progress
from torchsec.core.method import Outcome
from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.core.tree import detach, select
from torchsec.modelling.choices import discrete_variables, without_gradients
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.kinks import Kink, Maximum
from torchsec.modelling.statement import Traced, by_statement
from torchsec.modelling.surrogate.dca import first_solution

# A step is this share of each variable's size at first. It then grows or shrinks by these factors.
_FIRST_LENGTH, _GROWTH, _ON_THE_FLAT, _SHRINKING = 0.1, 1.5, 0.9, 0.5


class _Data(NamedTuple):
    problem: Any
    rows: Tensor


class _State(NamedTuple):
    solution: Any
    loss: Tensor
    length: Tensor


def _moved(problem: Any, solution: Any, move: Tensor) -> Any:
    """Back in the feasible set."""
    variables = {name: x.resolved(problem) for name, x in problem.free_variables().items()}
    pieces = zip(variables.items(), move.split([math.prod(x.step_shape) for x in variables.values()], 1), strict=True)
    parts = {k: x.retract(getattr(solution, k), piece.view(len(piece), *x.step_shape)) for (k, x), piece in pieces}
    with collected_warnings():
        return problem._project(solution._replace(**parts))


def _loss(problem: Any, solution: Any) -> Tensor:
    loss = problem._value(solution) * (1 if problem.minimise else -1)
    return loss.where((problem._violation(solution) <= FEASIBILITY_TOLERANCE) & ~loss.isnan(), math.inf)


def _blurred(kink: Kink, length: Tensor) -> tuple[Tensor, Tensor]:
    """Both sides of a maximum count where a step could swap them, and a positive part keeps some slope below zero."""
    if not isinstance(kink, Maximum):
        return kink.exact, length
    width = length * (kink.exact.abs()[..., None] + kink.z.abs()).detach() + 1e-300
    weights = kink.nearest_weights(kink.z.detach() + width / 2, width)
    return kink.value(weights.maximum(length * kink.is_clip)), length


def _slope(traced: Traced, problem: Any, state: _State) -> Tensor:
    formulation, still = Formulation.of(traced.statement, problem), _still(problem)
    with torch.enable_grad():
        moved = _moved(problem, state.solution, still.requires_grad_())._asdict()
        value = formulation.run_at(
            traced, problem, moved, _blurred, state.length[:, None].expand(-1, formulation.kink_count)
        )[0]
        return torch.autograd.grad(value.sum(), still, materialize_grads=True)[0] * (1 if problem.minimise else -1)


def _still(problem: Any) -> Tensor:
    width = sum(math.prod(x.resolved(problem).step_shape) for x in problem.free_variables().values())
    return torch.zeros(len(problem), width, dtype=torch.float64, device=problem.device)


class GradientAscent(IterativeMethod):
    """A step that gains nothing is taken back and shortened. `tol` is on its length, as a share of each variable."""

    tol = 1e-4
    max_steps = 500
    patience = 40
    calls_autograd = honours_held = has_slow_first_call = True

    def check(self, problem: Any) -> None:
        if not problem.has_statement():
            raise InputError(f"problem: gradient works from the statement, and {problem.name} has its own value or set")
        for name in discrete_variables(problem.flatten()[:1]):
            raise InputError(
                f"problem: {name!r} is discrete, so gradient cannot move it. Hold it, or use another solver"
            )

    def footprint(self, problem: Any) -> int:
        return 16 * problem.value_bytes()

    def run(self, problem: Any, start: Any) -> Outcome:
        with torch.no_grad():
            outcome = super().run(problem.map_fields(lambda _, x: x.detach()), detach(start))
        return without_gradients(problem, outcome)

    def prepare(self, problem: Any) -> _Data:
        return _Data(problem, torch.arange(len(problem), device=problem.device))

    def init(self, data: _Data, start: Any) -> _State:
        loss = _loss(data.problem, solution := start or data.problem._project(first_solution(data.problem, self.seed)))
        return _State(solution, loss, torch.full_like(loss, _FIRST_LENGTH))

    def step(self, data: _Data, state: _State, local: None) -> _State:
        slope = by_statement(_slope, problem := data.problem[data.rows], state)
        direction = (slope / slope.norm(dim=1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)
        loss = _loss(problem, solution := _moved(problem, state.solution, -state.length[:, None] * direction))
        # Where the objective is flat, it goes on at about the same length.
        length = (
            torch.where(loss < state.loss, _GROWTH, torch.where(loss == state.loss, _ON_THE_FLAT, _SHRINKING))
            * state.length
        )
        return select(loss <= state.loss, _State(solution, loss, length), state)._replace(length=length.clamp(max=1))

    def terminate(self, data: _Data, state: _State, local: None) -> Progress:
        return Progress(state.loss if data.problem.minimise else -state.loss, state.length)

    def output(self, data: _Data, state: _State) -> Any:
        return state.solution
