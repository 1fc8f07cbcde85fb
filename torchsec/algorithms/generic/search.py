"""The general search on a problem that is known only by its value, its projection and its other hooks."""

from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms import multistart
from torchsec.algorithms.generic import probes
from torchsec.algorithms.generic.coordinates import Coordinates, coordinates_for
from torchsec.algorithms.generic.functions import Program, checked
from torchsec.algorithms.generic.gradient import envelope, solution_with_gradient
from torchsec.algorithms.lagrangian import Lagrangian
from torchsec.algorithms.limited_memory import minimise
from torchsec.algorithms.multiplier_search import MultiplierSearch, OuterStep
from torchsec.core.errors import GradientWarning, InputError, SearchWarning, warn
from torchsec.core.implicit import attach_when_needed
from torchsec.core.method import Outcome
from torchsec.core.problem import Problem
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.tree import detach, leaves, needs_gradient, repeat, select, tree_map, with_gradient_of
from torchsec.kernels.statement.tuning import TUNING

# Starts take turns at these shares of the amplitude at which the budget binds.
_LEVELS = (0.95, 0.95, 0.5, 0.95, 0.95, 0.2, 0.95, 0.05)
# A projection hides the gradient of whatever it clips. So a search ends only after a restart from this far inside.
_INSIDE = 1e-3
_SCALE_PROBES = 8
_CLIMBING_STEPS = 100


def _merit(program: Program, solution: Any) -> Tensor:
    """Lower is better, and any feasible solution beats any other."""
    problem = program.remaining()
    violation = problem._violation(solution)
    return program.as_loss(problem._value(solution)) + 1e6 * violation * (violation > FEASIBILITY_TOLERANCE)


class GenericSearch(MultiplierSearch):
    """`tol` bounds the error of the optimality conditions, relative to the value."""

    tol = 1e-6
    honours_held = True
    max_steps = 1500

    def footprint(self, problem: Problem) -> int:
        width = 2 * sum(problem.shape_of(axes).numel() for axes in problem.solution_axes.values())
        data = sum(problem.shape_of(problem.fields[name].axes).numel() for name in problem.field_tensors())
        copies = width if needs_gradient(tuple(problem.field_tensors().values())) else min(width, 512)
        return max(256 * (width + data), problem.value_bytes()) * max(self.start_count(None), copies)

    def is_known(self, problem: Problem) -> bool:
        """Whether the problem's functions are known to suit the search, so that they need no probing."""
        return False

    def coordinates(self, problem: Problem) -> Coordinates:
        return coordinates_for(problem)

    def points(self, program: Program, count: int, seed: int) -> Tensor:
        """Starts [B, count, n]."""
        levels = program.unit.new_tensor(_LEVELS).repeat(count)[:count, None]
        drawn = multistart.draw(seed, program.unit, count, program.coordinates.width)
        return (levels * program.coordinates.on_spheres(drawn)).expand(len(program.rows), -1, -1)

    def prepare(self, problem: Problem) -> Program:
        rows = torch.arange(len(problem), device=problem.device)
        program = Program(problem, rows, self.coordinates(problem), torch.ones_like(rows).double(), False)
        many, y = repeat(program, _SCALE_PROBES), self.points(program, _SCALE_PROBES, 0).flatten(0, 1)
        with torch.enable_grad():
            tried, solution = many.remaining(), many.solution(y.requires_grad_())
            values = checked("_value", tried._value(solution), y, (1,))
        if not values.requires_grad:
            raise InputError("_value, _project: the generic solver needs torch functions that autograd can follow")
        sizes = values.detach().abs().nan_to_num(0.0, 0.0).view(len(rows), -1)
        unit = sizes.median(1).values if problem.minimise else sizes.amax(1)
        terms = tried._worst_case_terms(detach(solution))
        if terms is not None and not problem.minimise:
            # At random points the worst term is far below the optimum, and the others are above it.
            typical = (
                checked("_worst_case_terms", terms, y, (2, 3)).abs().nan_to_num(0.0, 0.0).reshape(len(rows), -1).mean(1)
            )
            unit = (unit * unit.maximum(typical)).sqrt()
        violated = checked("_violation", tried._violation(solution), y, (1,)) > FEASIBILITY_TOLERANCE
        is_constrained = tried._constraints(solution) is not None
        program = Program(*program[:3], unit.where(unit > 0, 1.0), is_constrained, bool(violated.any()))
        return program if self.is_known(problem) else self._probed(program, y.detach())

    def _probed(self, program: Program, y: Tensor) -> Program:
        many = repeat(program, _SCALE_PROBES)
        if program.is_constrained:
            raw = (many.coordinates.decode(many.problem, level * y) for level in (1.0, 3.0))
            found = zip(*(probes.unstated_parts(many.remaining(), x) for x in raw), strict=True)
            program = program._replace(unstated=tuple(map(any, found)))
            many = many._replace(unstated=program.unstated)
        with torch.enable_grad():
            x = many.point(y.clone().requires_grad_())
            with probes.WithoutPositiveParts() as watch:
                many.remaining()._worst_case_terms(x), many.remaining()._value(x)
        is_clipped = watch.found and not program.problem.minimise
        unclipped, ends = many._replace(is_unclipped=is_clipped), self.points(program, _SCALE_PROBES, 1).flatten(0, 1)
        verdicts = probes.is_misleading(lambda y: unclipped.functions(y)[0].mean((1, 2)), y, y + 0.3 * ends)
        # One probe may sit on a kink by chance.
        return program._replace(has_positive_part=is_clipped, is_misleading=verdicts.view(-1, _SCALE_PROBES).sum(1) > 1)

    def merit(self, loss: Lagrangian, y: Tensor) -> Tensor:
        return _merit(loss.data, loss.data.solution(y))

    def first_points(self, data: Program, count: int, start: Any) -> tuple[Program, Tensor]:
        spread_out = repeat(data, _SCALE_PROBES).solution(self.points(data, _SCALE_PROBES, 0).flatten(0, 1))
        centre = tree_map(lambda x: x.unflatten(0, (-1, _SCALE_PROBES)).mean(1), spread_out)
        y = self.points(data, count, self.seed)
        if start is not None:
            y = torch.cat([data.coordinates.encode(start)[:, None] + TUNING.start_noise * y[:, :1], y[:, 1:]], 1)
        many, y = (
            repeat(data._replace(centre=centre, last_loss=torch.full_like(data.unit, 1e9)), count),
            y.flatten(0, 1),
        )
        if not data.has_positive_part:
            return many, y
        # It is flat below zero, so the starts first climb without it. Some stay, in case it guards something else.
        loss = Lagrangian.first(many._replace(is_unclipped=True), y, self.first_penalty)
        climbed = minimise(loss, y, _CLIMBING_STEPS, self.tol)[0]
        gains = _merit(many, many.solution(climbed)) <= _merit(many, many.solution(y))
        return many, select(gains & (torch.arange(len(y), device=y.device) % count % 4 < 3), climbed, y)

    def restart(self, loss: Lagrangian, state: OuterStep) -> tuple[Lagrangian, Tensor, Tensor]:
        data, y = loss.data, state.search.y
        if not data.projects:
            return super().restart(loss, state)
        reached, restarts = data.functions(y)[0].amax(2).sum(1), state.search.is_done(max(self.tol, 1e-4))
        inside = data.coordinates.encode(tree_map(lambda x, c: x + _INSIDE * (c - x), data.solution(y), data.centre))
        gain = data.last_loss - reached
        data = data._replace(last_loss=reached.where(restarts & (gain > self.tol), data.last_loss))
        return loss._replace(data=data), select(restarts & ~(gain.abs() <= self.tol), inside, y), gain.clamp(0, 1)

    def output(self, data: Program, state: OuterStep) -> Any:
        return data.solution(state.search.y)

    def run(self, problem: Problem, start: Any) -> Outcome:
        with torch.no_grad():
            program = self.prepare(problem.map_fields(lambda _, tensor: tensor.detach()))
            trace, history = self.follow(program, detach(start))
            y, functions = trace.state.search.y, program.functions(trace.state.search.y)
            multipliers = trace.state.loss.multipliers.updated(*functions).flat()
            solution, status = self._checked(program, trace.state, trace.status, start)
            is_fallback = _merit(program, solution) < _merit(program, program.solution(y))
        outcome = Outcome(solution, status, trace.iterations, None, history, None, trace.state.screening_steps.long())
        value = problem._value(solution)
        if not (value.requires_grad or needs_gradient(problem._project(solution))):
            return outcome
        is_silent = is_fallback & torch.stack([(x == 0).reshape(len(x), -1).all(1) for x in solution]).all(0)
        return attach(outcome._replace(value=value), program._replace(problem=problem), y, multipliers, is_silent)

    def _checked(self, program: Program, state: OuterStep, status: Tensor, start: Any) -> tuple[Any, Tensor]:
        """The best of the last point, silence and the start, with the status that it has earned."""
        y = state.search.y
        solution, promised = program.solution(y), program.functions(y)[0].amax(2).sum(1)
        merit, converged = _merit(program, solution), status == Status.CONVERGED
        # The projection may enforce more than the constraints say, and the terms may not add up to the value.
        status = status.masked_fill(converged & (merit > promised + 100 * self.tol), Status.STALLED)
        # Where nothing responds to the solution, a gradient of zero proves nothing.
        is_flat = (state.search.gradient == 0).all(1) & (merit == 0)
        for other in filter(None, (program.solution(0 * y), detach(start))):
            theirs = _merit(program, other)
            status = status.masked_fill(converged & (theirs < merit - 100 * self.tol), Status.FEASIBLE)
            solution, merit = select(theirs < merit, other, solution), merit.fmin(theirs)
        if program.is_misleading is not None:
            _warn_of(program.is_misleading, is_flat & (merit == 0) & (not program.has_positive_part))
            is_flat |= program.is_misleading
        return solution, status.masked_fill(is_flat & (status <= Status.STALLED), Status.FEASIBLE)


def _warn_of(is_misleading: Tensor, is_flat: Tensor) -> None:
    if is_misleading.any():
        message = (
            "_value, _project: the value jumps, or does not follow its gradient, as when phases are rounded or "
            "detached. The answer is feasible, but may be far from an optimum. Solve without rounding, and then round"
        )
        warn(message, SearchWarning)
    elif is_flat.any():
        message = (
            f"_value: is 0 and has no slope at any start of {int(is_flat.sum())} of the instances, so a better "
            "solution may exist. If it is a positive part, write that with relu, or leave it out"
        )
        warn(message, SearchWarning)


def attach(outcome: Outcome, program: Program, y: Tensor, multipliers: Tensor, is_silent: Tensor) -> Outcome:
    """The outcome with the gradients of the optimum y. A silent instance has none."""
    assert outcome.value is not None and outcome.status is not None
    problem, solution = program.problem, outcome.solution
    value = with_gradient_of(outcome.value, envelope(program, y, multipliers).where(~is_silent, outcome.value))

    found, reached = detach((solution, outcome.value))

    def moving(given: Problem) -> Any:
        with torch.no_grad():
            if not given._value(found).allclose(reached, 1e-9, 0.0, equal_nan=True):
                raise RuntimeError(
                    "something that the problem reads was changed between the solve and its backward pass"
                )
        return select(is_silent, solution, solution_with_gradient(program._replace(problem=given), y, multipliers))

    # A tensor that the user's functions have captured can be reached only through a graph that is built now.
    if envelope(program._replace(problem=problem.map_fields(lambda _, x: x.detach())), y, multipliers).requires_grad:
        solution = tree_map(with_gradient_of, solution, moving(problem))
    else:
        solution = attach_when_needed(solution, moving, problem)
    if doubtful := int(((outcome.status != Status.CONVERGED) & ~is_silent).sum()):
        message = (
            f"{doubtful} of {len(y)} instances did not converge, so their gradients are not an optimum's. If the value "
            "is a worst case, or several constraints bind, give the problem `_worst_case_terms` and `_constraints`"
        )
        for tensor in filter(lambda x: x.requires_grad, leaves((value, solution))):
            tensor.register_hook(lambda _: warn(message, GradientWarning))
    return outcome._replace(solution=solution, value=value)
