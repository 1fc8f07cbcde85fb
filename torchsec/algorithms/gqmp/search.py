"""The default solver for GQMP problems: many starts, thinned out in rounds of quasi-Newton steps."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms import interior_point, quasi_newton
from torchsec.algorithms.gqmp.base import MatrixSolver, Task, at_best_level, merit, random_points, rescaled, subsets
from torchsec.algorithms.gqmp.model import Model
from torchsec.algorithms.gqmp.problem import MatrixProblem
from torchsec.algorithms.quasi_newton import Secant
from torchsec.core.errors import check_count
from torchsec.core.loop import Verdict
from torchsec.core.solver import Outcome
from torchsec.core.status import Status
from torchsec.core.tree import best_rows, detach, needs_gradient, repeat, select, take, with_gradient_of

# Below this, the steps would only chase the quadrature's own error.
_QUADRATURE_TOL = 1e-5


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


class Search(MatrixSolver):
    """A local optimum from the best of several starts. `tol` bounds the error of the optimality conditions, in bits.

    The search for the start is not counted in `steps`. Quasi-Newton steps cannot be unrolled usefully, so in every
    backward mode the gradient is that of the optimality conditions at the answer.

    Args:
        starts: how many random starts to try; by default 32, or fewer where local optima are rare.
            With `init`, none are tried unless this is given.
    """

    default_tol = 1e-7
    default_max_steps = 500
    patience = 20

    def __init__(self, *, starts: int | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.tol_was_given = options.get("tol") is not None
        self.starts = None if starts is None else check_count("starts", starts, 1)

    def footprint(self, problem: MatrixProblem) -> int:
        return max(problem._footprint(), (self.starts or problem._starts()) * problem._footprint(coarse=True))

    def run(self, problem: MatrixProblem, start: Any) -> Outcome:
        task, tuned = Task.of(problem, lean=start is None), copy.copy(self)
        if not self.tol_was_given and not all(block.terms.measure.exact for block in task.model.blocks):
            tuned.tol = _QUADRATURE_TOL
        with torch.no_grad():
            trace, history = tuned.follow(task._replace(model=detach(task.model)), detach(start))
        state: _State = trace.state
        if needs_gradient(task.model):
            model = task.model._replace(scale=state.scale, served=state.served)
            settled = quasi_newton.attach_gradient(model, state.secant.point, ridge=1e-7) * state.scale[:, None]
            state = state._replace(z=with_gradient_of(state.z, settled))
        # Without a positive value there is no isolated optimum to converge on, and more steps would not help.
        unsettled = (trace.status == Status.STALLED) | (trace.status == Status.MAX_STEPS)
        hopeless = unsettled & (task.model.utility(state.functions) <= 1e-12) & (task.model.constraints == 0)
        status = trace.status.masked_fill(hopeless, Status.FEASIBLE)
        return Outcome(self.output(task, state), status, trace.iterations, None, history)

    def init(self, data: Task, start: Any) -> _State:
        given = None if start is None else data.encode(start)
        if given is not None and self.starts is None:
            moving = select(given.any(1), given, self.first_point(data, None))
            model, z = rescaled(data.model.serving_positive(data.model.functions(moving)), moving)
            secant = quasi_newton.begin(model, z, 1e-3)
        else:
            model, secant = self._search(data.model, given, self.starts or data.problem._starts())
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
        secant, steps = quasi_newton.begin(many, z, 1e-2), (20 if model.groups > 1 else 8) + z.shape[1] // 2
        for survivors, tol in ((max(count // 4, 1), 1e-3), (1, 1e-4)):
            secant, steps = quasi_newton.minimise(many, secant, tol, steps), 2 * steps
            merits = merit(many, _judged(many, secant.point.x)[1])
            many, secant = take((many, secant), best_rows(merits.view(batch, -1), survivors))
        model = model._replace(scale=many.scale, served=many.served)
        point = secant.point
        return model, quasi_newton.begin(model, point.x, 1e-5, point.multipliers, secant.curvature)

    def step(self, data: Task, state: _State, local: None) -> _State:
        model = data.model._replace(scale=state.scale, served=state.served)
        secant = quasi_newton.advance(model, state.secant, interior_point.least_mu(state.secant.point, self.tol))
        trial = _judged(data.model, secant.point.x * state.scale[:, None])
        # The margin lets a converged iterate, to which the gradient belongs, replace an equally good start.
        better = merit(model, trial[1]) <= merit(model, state.functions) + 10 * self.tol * (
            secant.point.error <= self.tol
        )
        return _State(secant, state.scale, state.served, *select(better, trial, (state.z, state.functions)))

    def terminate(self, data: Task, state: _State, local: None) -> Verdict:
        return Verdict(data.reported(state.functions), state.secant.point.error)
