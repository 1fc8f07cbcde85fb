"""DCA for any statement. A step minimises the majorant in each block of variables in turn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.accelerated import Extrapolated
from torchsec.algorithms.dca import DCA, Iterate
from torchsec.convex.quadratic import Quadratics, minimise_natively, minimise_with_layer
from torchsec.core.loop import Progress
from torchsec.core.method import Outcome
from torchsec.core.status import Status
from torchsec.core.tree import detach, put, rows_of, take
from torchsec.kernels.batch import can_compile
from torchsec.modelling.choices import discrete_variables
from torchsec.modelling.statement import Traced, by_statement, trace
from torchsec.modelling.surrogate import newton
from torchsec.modelling.surrogate.block_step import ALLOWED_VIOLATION, FINAL_PENALTY, Centre, block_step
from torchsec.modelling.surrogate.curvature import blocks_of
from torchsec.modelling.surrogate.decomposition import Decomposition
from torchsec.modelling.surrogate.description import described
from torchsec.modelling.surrogate.instances import (
    Instances,
    check_is_stated,
    instances_of,
    projected_where_violated,
    starting_point,
)
from torchsec.modelling.surrogate.splitting import PENALTY, WIDTH
from torchsec.modelling.surrogate.taping import taped

_PENALTY_GROWTH = 4.0
# The progress of each Gauss-Newton step towards the start. All are early ones, which lead to about zero forcing.
_START = (0.3,) * 8
# Discrete phases stay where the start has rounded them, so it goes on to near an optimum.
_BEFORE_ROUNDING = (0.3, 0.5, 0.7, *(1.0,) * 9)
# No step is the last while it makes a beam or a factor grow by this share. Below the second size, growth is rounding.
_STILL_GROWING, _NEGLIGIBLE = 0.02, 1e-7
# The curvature may fall while a step delivers this share of what it promised.
_KEPT_PROMISE = 0.7
# A convex bound leaves no room to move along a curved equality, so relations are first relaxed. Each stage has the
# width of their miss, and the cost of a selection that is all halves, as four times a share of the loss.
_STAGES = tuple((10.0**-k, 0.0) for k in range(2, 5))
_STAGES_OF_CHOICES = ((0.03, 0.0), (0.01, 0.3), (0.01, 1.0), (1e-3, 3.0), (1e-3, 10.0), (1e-3, 100.0))
_LAST_WIDTH, _STAGE_STEPS, _STAGE_TOL = 1e-5, 60, 0.01


class _Memory(NamedTuple):
    rho: Tensor  # [B, blocks, m]
    penalty: Tensor
    # Of the last step, in the loss's units.
    promised: Tensor
    loss_scale: Tensor


def _start(traced: Traced, problem: Any, data: Instances, seed: int) -> Tensor:
    plain, variables = instances_of(traced, problem, False), data.form.variables.values()
    first, progresses = (
        starting_point(plain, problem, seed),
        _START + _BEFORE_ROUNDING * any(x.levels and not x.is_selection for x in variables),
    )
    if any(x.is_distance for x in data.form.matrices):
        # Newton's steps meet a matrix inequality by shrinking all that it holds, and never come back from zero.
        return data.encode(problem._project(plain.solution(first)))
    pieces = (x.split(data.form.widths, 1) for x in (newton.plain_steps(plain, first, progresses), first))
    y = torch.cat([x.with_full_rank(*own) for x, *own in zip(variables, *pieces, strict=True)], 1)
    return newton.on_levels(data, data.coordinates(plain.point(y)), False)[0]


def _growth(data: Instances, before: Tensor, after: Tensor) -> Tensor:
    """The largest share by which a beam or a factor has grown. Near zero, such growth gains next to nothing."""
    found = [torch.zeros_like(before[:, :1])]
    for (name, old), new in zip(data.form.pieces(before).items(), data.form.pieces(after).values(), strict=True):
        old, new = (data.form.variables[name].beam_norms(x) for x in (old, new))
        found.append((new - old) / (old + _NEGLIGIBLE))
    return torch.cat(found, 1).amax(1)


@taped
def _judgement(data: Instances, centre: Tensor, x: Tensor, memory: _Memory, tol: float) -> tuple[Tensor, Tensor]:
    """The next penalty, and the residual."""
    (loss, violation), (rho, penalty, promised, loss_scale) = data.judged(x), memory
    stiffness = torch.cat([torch.ones_like(loss)[:, None], rho.flatten(1)], 1).amax(1)
    residual = promised.abs() * stiffness / (loss.abs() + 1e-6 * loss_scale + 1e-300)
    residual = residual.maximum(tol * _growth(data, centre, x) / _STILL_GROWING)
    is_met, raised = violation <= ALLOWED_VIOLATION, (_PENALTY_GROWTH * penalty).clamp(max=FINAL_PENALTY / 2)
    return raised.maximum(penalty).where(~is_met, FINAL_PENALTY), residual.where(is_met, 1 + violation)


@taped
def _keeps_promise(data: Instances, centre: Tensor, x: Tensor, promised: Tensor) -> Tensor:
    (before, _), (after, violation) = data.judged(centre), data.judged(x)
    return (before - after >= _KEPT_PROMISE * promised) & (violation <= ALLOWED_VIOLATION)


@taped
def _utility(data: Instances, x: Tensor) -> Tensor:
    loss, violation = data.judged(x)
    return -loss.where(violation <= ALLOWED_VIOLATION, 1e100 * violation).nan_to_num(1e200)


def first_solution(problem: Any, seed: int = 0) -> Any:
    """Where DCA starts, for a flat batch. The other baselines start there too."""

    def alike(traced: Traced, part: Any) -> Any:
        data = instances_of(traced, part, True)
        return data.solution(_start(traced, part, data, seed))

    return by_statement(alike, problem)


class StatementDCA(DCA):
    """`tol` is on the gain that a step promises, relative to the value, and times any ρ that is above 1."""

    tol = 1e-5
    patience = 30
    backend = "native"
    penalty = 10.0
    # Blocks that share a constraint or a kink can all be stuck short of an optimum. So where a round of them gains less
    # than this share of the value, or stays infeasible, a step on all variables follows.
    stalling_gain = 1e-4
    calls_autograd = honours_held = has_slow_first_call = True

    def check(self, problem: Any) -> None:
        check_is_stated(problem, "DCA")

    def footprint(self, problem: Any) -> int:
        def of_a_step(form: Decomposition) -> int:
            gradients = form.row_count + int(form.is_curved.sum())
            return max([newton.footprint(form), *(x.footprint(gradients, form.row_count) for x in blocks_of(form))])

        return Decomposition.footprint(problem, True, of_a_step)

    def describe(self, problem: Any) -> str:
        traced = trace(problem)
        data = instances_of(traced, problem, True)
        return described(
            type(problem).__name__, traced.statement.layout.names, data, _start(traced, problem, data, self.seed)
        )

    def run(self, problem: Any, start: Any) -> Outcome:
        def alike(traced: Traced, part: Any, given: Any) -> Outcome:
            data = instances_of(traced, part, True)
            y = _start(traced, part, data, self.seed) if given is None else data.encode(given)
            if WIDTH in data.form.fields:
                with torch.set_grad_enabled(torch.is_grad_enabled() and self.backward == "unroll"):
                    data, y = self._narrowed(data, y)
            if PENALTY in data.form.fields:
                return self._at_choice(part, data.solution(y))
            outcome: Any = self.run_prepared(data, y)
            solution = projected_where_violated(part, outcome.solution)
            status = outcome.status
            if any(x.levels for x in data.form.variables.values()):
                # Phases that were only rounded prove nothing.
                status = status.masked_fill(status == Status.CONVERGED, Status.FEASIBLE)
            history = outcome.history
            history = history._replace(value=-history.value) if history and not part.minimise else history
            return outcome._replace(solution=solution, status=status, history=history)

        return by_statement(alike, problem, start)

    def _narrowed(self, data: Instances, y: Tensor) -> tuple[Instances, Tensor]:
        """Runs all stages but the last. In each, relations may be missed by less, and fractions cost more."""
        has_choice, rule = PENALTY in data.form.fields, self.rule and Extrapolated
        entries = sum(x.width for x in data.form.variables.values() if x.is_selection)
        for width, penalty in _STAGES_OF_CHOICES if has_choice else _STAGES:
            data = data.in_units_at(y).with_settings({WIDTH: torch.full_like(y[:, 0], width)})
            if has_choice:
                size = data.with_settings({PENALTY: 0 * y[:, 0]}).judged(y)[0].detach().abs().nan_to_num(0.0)
                data = data.with_settings({PENALTY: penalty * size / entries})
            stage = _Stage(
                backend=self.backend,
                penalty=self.penalty,
                rule=rule,
                tol=max(self.tol, _STAGE_TOL * width),
                max_steps=_STAGE_STEPS,
            )
            y = stage.run_prepared(data, y).solution
        return data.in_units_at(y).with_settings({WIDTH: torch.full_like(y[:, 0], _LAST_WIDTH)}), y

    def _at_choice(self, problem: Any, relaxed: Any) -> Outcome:
        """The selections are rounded, and the steps go on for the other variables."""
        variables = discrete_variables(problem)
        choice = {name: x.project(getattr(relaxed, name).detach()) for name, x in variables.items()}
        if len(choice) == len(problem.free_variables()):
            return Outcome(projected_where_violated(problem, relaxed._replace(**choice)))
        outcome: Any = self.run(problem.holding(**choice), relaxed._replace(**choice))
        status = outcome.status.masked_fill(outcome.status == Status.CONVERGED, Status.FEASIBLE)
        return outcome._replace(solution=projected_where_violated(problem, outcome.solution), status=status)

    def init(self, data: Instances, start: Tensor) -> Iterate:
        y, zeros = data.within_sets(start), torch.zeros_like(start[:, 0])
        rho = zeros[:, None, None].repeat(1, len(blocks_of(data.form)), data.form.row_count)
        penalty = (zeros + self.penalty).where(data.judged(y.detach())[1] > ALLOWED_VIOLATION, FINAL_PENALTY)
        return Iterate.first(y, _Memory(rho, penalty, zeros, zeros))

    def linearise(self, data: Instances, centre: Tensor, memory: _Memory) -> Centre:
        """Each block's majorant depends on the blocks before it, so `minimise` builds them."""
        return Centre(centre, torch.ones_like(centre[:, 0]))

    def reweighted(self, data: Instances, surrogate: Centre, factor: Tensor) -> Centre:
        return surrogate._replace(step_factor=factor)

    def _convex_solver(self, device: torch.device) -> Callable[[Quadratics], Tensor]:
        if self.backend != "native":
            return minimise_with_layer
        if device.type != "cpu" or not can_compile():
            return minimise_natively
        from torchsec.kernels.quadratic import minimise_compiled

        return minimise_compiled

    def minimise(self, data: Instances, surrogate: Centre, memory: _Memory) -> tuple[Tensor, _Memory]:
        solve = self._convex_solver(surrogate.y.device)
        rho, penalty, _, loss_scale = detach(memory)
        blocks, rho, promised = blocks_of(data.form), rho.clone(), torch.zeros_like(penalty)
        for number, block in enumerate(blocks[:-1] or blocks):
            y, rho[:, number], gain, loss_scale = block_step(
                data, block, surrogate, rho[:, number].clone(), penalty, solve
            )
            surrogate, promised = surrogate._replace(y=y), promised + gain
        if len(blocks) > 1:
            loss, violation = data.judged(surrogate.y.detach())
            if len(
                rows := rows_of(
                    (promised < max(self.stalling_gain, self.tol) * loss.abs()) | (violation > ALLOWED_VIOLATION)
                )
            ):
                part, centre = take((data, surrogate), rows)
                y, rho[rows, -1], gain, _ = block_step(part, blocks[-1], centre, rho[rows, -1], penalty[rows], solve)
                surrogate, promised = surrogate._replace(y=put(surrogate.y, rows, y)), promised.index_add(0, rows, gain)
        return surrogate.y, _Memory(rho, penalty, promised, loss_scale)

    def is_bound(self, data: Instances, surrogate: Centre, x: Tensor, multipliers: _Memory) -> Tensor:
        return _keeps_promise(data, surrogate.y, x, multipliers.promised)

    @torch.no_grad()
    def accept(self, data: Instances, state: Iterate, surrogate: Centre, x: Tensor, multipliers: _Memory) -> Iterate:
        penalty, residual = _judgement(data, surrogate.y, x, multipliers, self.tol)
        return Iterate(x, multipliers._replace(penalty=penalty), residual)

    def feasible(self, data: Instances, x: Tensor) -> Tensor:
        return data.within_sets(x)

    def keeps_feasible(self, data: Instances) -> bool:
        return data.form.has_only_budgets

    def gain(self, data: Instances, x: Tensor) -> Tensor:
        return -data.judged(x)[0]

    def utility(self, data: Instances, x: Tensor) -> Tensor:
        """Any feasible point beats any other."""
        return _utility(data, x)

    def terminate(self, data: Instances, state: Iterate, local: None) -> Progress:
        return Progress(data.judged(state.x)[0], state.residual)

    def output(self, data: Instances, state: Iterate) -> Any:
        return data.solution(state.x)


class _Stage(StatementDCA):
    def output(self, data: Instances, state: Iterate) -> Any:
        return state.x
