"""The default solver for GQMP problems: many starts, thinned out in rounds of quasi-Newton steps."""

import copy
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms import interior_point, multistart, quasi_newton
from torchsec.algorithms.gqmp.base import MatrixMethod, Task, at_best_level, merit, random_points, rescaled, subsets
from torchsec.algorithms.gqmp.model import Model
from torchsec.algorithms.gqmp.problem import MatrixProblem
from torchsec.algorithms.multistart import Stage
from torchsec.algorithms.quasi_newton import Secant
from torchsec.core.loop import Progress
from torchsec.core.method import Outcome
from torchsec.core.status import Status
from torchsec.core.tree import detach, needs_gradient, repeat, select, with_gradient_of

# Below this, the steps would only chase the quadrature's own error.
QUADRATURE_TOL = 1e-5
# The first barrier parameter is the smaller, the nearer a start should be to its optimum.
_RANDOM_MU, _GIVEN_MU, _SCREENED_MU = 1e-2, 1e-3, 1e-5


class _State(NamedTuple):
    secant: Secant
    scale: Tensor
    served: Tensor
    # The best point so far, in the task's own scale: interior-point iterates need not improve.
    z: Tensor
    functions: Tensor


def _judged(model: Model, z: Tensor) -> tuple[Tensor, Tensor]:
    z = model.shrink(z)
    return z, model.functions(z)


class MatrixSearch(MatrixMethod):
    """A local optimum from the best of several starts. `tol` bounds the error of the optimality conditions, in bits.

    The search for the start is not counted in `steps`. Quasi-Newton steps cannot be unrolled usefully, so in every
    backward mode the gradient is that of the optimality conditions at the answer.
    """

    tol = 1e-7
    max_steps = 500
    patience = 20
    starts: int | None = None

    def footprint(self, problem: MatrixProblem) -> int:
        return max(problem.step_bytes(), (self.starts or problem.default_starts()) * problem.step_bytes(coarse=True))

    def run(self, problem: MatrixProblem, start: Any) -> Outcome:
        task, tuned = Task.of(problem, lean=start is None), copy.copy(self)
        if self.tol == MatrixSearch.tol and not all(block.terms.measure.exact for block in task.model.blocks):
            tuned.tol = QUADRATURE_TOL
        with torch.no_grad():
            trace, history = tuned.follow(task._replace(model=detach(task.model)), detach(start))
        state: _State = trace.state
        if needs_gradient(task.model):
            model = task.model._replace(scale=state.scale, served=state.served)
            settled = quasi_newton.attach_gradient(model, state.secant.point, ridge=1e-7) * state.scale[:, None]
            state = state._replace(z=with_gradient_of(state.z, settled))
        # Without a positive value there is no isolated optimum to converge on, and more steps would not help.
        unfinished = (trace.status == Status.STALLED) | (trace.status == Status.MAX_STEPS)
        hopeless = unfinished & (task.model.utility(state.functions) <= 1e-12) & (task.model.constraints == 0)
        status = trace.status.masked_fill(hopeless, Status.FEASIBLE)
        return Outcome(self.output(task, state), status, trace.iterations, None, history)

    def init(self, data: Task, start: Any) -> _State:
        given = None if start is None else data.encode(start)
        if given is not None and self.starts is None:
            moving = select(given.any(1), given, self.first_point(data, None))
            model, z = rescaled(data.model.serving_positive(data.model.functions(moving)), moving)
            secant = quasi_newton.begin(model, z, _GIVEN_MU)
        else:
            model, secant = self._search(data.model, given, self.starts or data.problem.default_starts())
        best = _judged(data.model, secant.point.x * model.scale[:, None] if given is None else given)
        return _State(secant, model.scale, model.served, *best)

    def _search(self, model: Model, given: Tensor | None, count: int) -> tuple[Model, Secant]:
        batch = len(model.scale)
        z, many = random_points(model, count, self.seed, unevenness=0.7), repeat(model, count).coarse()
        if model.optional:
            choices = (
                subsets(model) if model.groups <= 4 else torch.cat([model.served[:1], torch.eye(model.groups).to(z)])
            )
            many = many._replace(served=choices[torch.arange(count, device=z.device) % len(choices)].repeat(batch, 1))
        z = at_best_level(many, z.flatten(0, 1)).view(z.shape)
        many, z = rescaled(many, (z if given is None else torch.cat([given[:, None], z[:, 1:]], 1)).flatten(0, 1))
        steps = (20 if model.groups > 1 else 8) + z.shape[1] // 2

        def refine(tol: float, steps: int, candidates: tuple[Model, Secant]) -> tuple[tuple[Model, Secant], Tensor]:
            part, secant = candidates[0], quasi_newton.minimise(*candidates, tol, steps)
            return (part, secant), merit(part, _judged(part, secant.point.x)[1])

        stages = Stage(partial(refine, 1e-3, steps), max(count // 4, 1)), Stage(partial(refine, 1e-4, 2 * steps))
        many, secant = multistart.search((many, quasi_newton.begin(many, z, _RANDOM_MU)), batch, stages)
        model = model._replace(scale=many.scale, served=many.served)
        point = secant.point
        return model, quasi_newton.begin(model, point.x, _SCREENED_MU, point.multipliers, secant.curvature)

    def step(self, data: Task, state: _State, local: None) -> _State:
        model = data.model._replace(scale=state.scale, served=state.served)
        secant = quasi_newton.advance(model, state.secant, interior_point.least_mu(state.secant.point, self.tol))
        trial = _judged(data.model, secant.point.x * state.scale[:, None])
        # The margin lets a converged iterate, to which the gradient belongs, replace an equally good start.
        better = merit(model, trial[1]) <= merit(model, state.functions) + 10 * self.tol * (
            secant.point.error <= self.tol
        )
        return _State(secant, state.scale, state.served, *select(better, trial, (state.z, state.functions)))

    def terminate(self, data: Task, state: _State, local: None) -> Progress:
        return Progress(data.reported(state.functions), state.secant.point.error)
