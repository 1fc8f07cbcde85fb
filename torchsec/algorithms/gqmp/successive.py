"""Algorithms 1 and 2 of Jin, Zheng, Chen and Xiao, and the subset method of their Proposition 2."""

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms import multistart, quasi_newton
from torchsec.algorithms.gqmp.base import MatrixMethod, Task, merit, subsets
from torchsec.algorithms.gqmp.minorant import Minorant, minimise_with_layer
from torchsec.algorithms.gqmp.model import Model
from torchsec.algorithms.gqmp.problem import MatrixProblem
from torchsec.core.errors import InputError
from torchsec.core.linalg import identity
from torchsec.core.loop import Progress
from torchsec.core.method import Outcome
from torchsec.core.search import backtrack
from torchsec.core.tree import by_group, detach, needs_gradient, repeat

# A point that misses a constraint by less than this counts as feasible.
_SLACK = 1e-8
_MOST_GROUPS = 8
# The search for a feasible point takes short steps, so that it does not overshoot by far.
_SEEKING_PROXIMAL = 0.3


class _State(NamedTuple):
    z: Tensor
    # The rest carries no gradient.
    functions: Tensor
    change: Tensor
    curvature: Tensor  # the last subproblem's, as a first guess


class GQMP(MatrixMethod):
    """Maximise a concave lower bound again and again. `tol` is on the change of the value, as in the paper.

    From an infeasible point, the steps first raise the worst constraint. Where the utility is a sum of positive parts,
    each step serves the groups that are positive (Algorithm 2), or the best one if none is.
    """

    max_steps = 300
    backend = "native"
    proximal = 1e-3
    proximal_share: ClassVar[float] = 1.0
    searches_line: ClassVar[bool] = True

    def init(self, data: Task, start: Any) -> _State:
        return self.state_at(data, self.first_point(data, start))

    def state_at(self, data: Task, z: Tensor) -> _State:
        with torch.no_grad():
            return _State(z, data.model.functions(z), torch.full_like(z[:, 0], 1e9), identity(z).expand(len(z), -1, -1))

    def serving(self, model: Model, functions: Tensor) -> Model:
        return model.serving_positive(functions)

    def step(self, data: Task, state: _State, local: None) -> _State:
        model = self.serving(data.model, state.functions.detach())
        return by_group(model.shortfall(state.functions) > _SLACK, self._step_group, (model, state))

    def _step_group(self, seeking: int, group: tuple[Model, _State]) -> _State:
        model, state = group[0]._replace(seeking=bool(seeking)), group[1]
        minorant = Minorant.at(model, state.z, _SEEKING_PROXIMAL if seeking else self.proximal_share * self.proximal)
        curvature = state.curvature.detach()
        if self.backend == "native":
            z, curvature = _minimise_natively(minorant, curvature)
        else:
            z = minimise_with_layer(minorant)
        move = model.shrink(z) - state.z
        with torch.no_grad():
            before = _worst(model, state.functions)
            # A bound that rests on quadrature, or a subproblem cut short, could lose a little. This keeps the ascent.
            length = (
                backtrack(_ascends, (model, state.z, move, before), tries=8) if self.searches_line else 1 + 0 * before
            )
        z = state.z + length[:, None] * move
        with torch.no_grad():
            functions = model.functions(z)
        return _State(z, functions, (before - _worst(model, functions)).abs(), curvature)

    def terminate(self, data: Task, state: _State, local: None) -> Progress:
        return Progress(data.reported(state.functions), state.change.maximum(data.model.shortfall(state.functions)))


def _minimise_natively(minorant: Minorant, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """The subproblem's solution, and the curvature learned on the way."""
    solved = quasi_newton.begin(detach(minorant), minorant.centre, 1e-4, curvature=curvature)
    solved = quasi_newton.minimise(minorant, solved, 1e-12, 100 + 2 * minorant.centre.shape[1])
    z = quasi_newton.attach_gradient(minorant, solved.point) if needs_gradient(minorant) else solved.point.x
    return z, solved.curvature


def _worst(model: Model, functions: Tensor) -> Tensor:
    return model.to_losses(functions)[:, : model.objectives].amax(1)


def _ascends(trial: tuple[Model, Tensor, Tensor, Tensor], length: Tensor) -> Tensor:
    model, z, move, before = trial
    functions = model.functions(z + length[:, None] * move)
    return (_worst(model, functions) <= before + 1e-10) & (model.seeking | (model.shortfall(functions) <= _SLACK))


class GQMPSubsets(GQMP):
    """Run Algorithm 1 once for each non-empty set of served groups, as one batch, and keep the best."""

    def check(self, problem: MatrixProblem) -> None:
        model = problem.stand_in().model()
        if not model.optional:
            raise InputError("objective: 'gqmp-subsets' is for a sum of positive parts; use 'gqmp'")
        if model.groups > _MOST_GROUPS:
            raise InputError(
                f"objective: {model.groups} groups have too many subsets; the limit is {_MOST_GROUPS} groups"
            )

    def footprint(self, problem: MatrixProblem) -> int:
        return 2 ** problem.stand_in().model().groups * super().footprint(problem)

    def serving(self, model: Model, functions: Tensor) -> Model:
        return model

    def run(self, problem: MatrixProblem, start: Any) -> Outcome:
        task = self.prepare(problem)
        choices = subsets(task.model)
        many = repeat(task, len(choices))
        many = many._replace(model=many.model._replace(served=choices.repeat(len(task.rows), 1)))
        outcome = self.run_prepared(many, repeat(start, len(choices)))
        with torch.no_grad():
            merits = merit(*problem[many.rows].function_values(outcome.solution))
        return multistart.best(outcome, len(task.rows), merits)
