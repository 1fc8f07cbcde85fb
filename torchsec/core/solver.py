"""The base class of all solvers: batch shapes, chunks, precision, and the last check of every answer."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsec.core.deadline import check_deadline
from torchsec.core.errors import InputError, check_count, check_seed
from torchsec.core.fallback import no_worse_than
from torchsec.core.fields import check_finite
from torchsec.core.first_order import first_order_only
from torchsec.core.memory import check_memory, fitting_chunk
from torchsec.core.method import Method, Outcome
from torchsec.core.origin import is_ours
from torchsec.core.problem import Problem, with_precision
from torchsec.core.result import History, Result
from torchsec.core.spelling import warn_of_near_misses
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.transforms import in_transform, opaque, uncompiled, with_state
from torchsec.core.tree import concatenate, detach, needs_gradient, tree_map, with_gradient_of

# What a converged solution may lose to single precision: bits of a rate, or a share of a power to minimise.
_ROUNDING_TOLERANCE = 1e-4
# Those that a subclass may leave out without an error.
_HOOKS = ("problem_type", "check", "footprint", "evaluate", "default_tol", "default_max_steps", "patience")


class Solver(torch.nn.Module, Method):
    """A module that maps a problem to a `Result`.

    Args:
        history: record the iterates in `Result.history`.
        seed: fixes any random start.
        chunk_size: how many instances are solved at a time. By default, as many as suit a fixed amount of memory.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.problems.MimoWiretap(h_bob=[[2.0, 0.0]], h_eve=[[0.0, 1.0]], power=[0.25, 0.75])
        >>> layer = ts.solver(problem, "dca", steps=3)
        >>> layer(problem).iterations.tolist()
        [3, 3]
    """

    problem_type: ClassVar[type[Problem] | tuple[type[Problem], ...]] = Problem
    # Whether it searches the whole feasible set from `init`, and so must return nothing worse.
    improves_start: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        warn_of_near_misses(cls, [name for name in _HOOKS if hasattr(cls, name)])

    def __init__(self, *, history: bool = False, seed: int = 0, chunk_size: int | None = None) -> None:
        super().__init__()
        self.history = history
        self.seed = check_seed("seed", seed)
        self.chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size, 1)

    def method_for(self, problem: Problem) -> Method:
        return self

    def posed(self, problem: Problem) -> Problem:
        """The problem that it solves in this one's place, which may hold variables fixed."""
        return problem

    def check(self, problem: Any) -> None:
        """Raise `InputError` if this solver does not apply to the problem."""
        if not isinstance(problem, self.problem_type):
            kinds = self.problem_type if isinstance(self.problem_type, tuple) else (self.problem_type,)
            wanted = " and ".join(kind.__name__ for kind in kinds)
            raise InputError(f"problem: {type(self).__name__} solves {wanted}, not {type(problem).__name__}")

    @uncompiled
    def forward(self, problem: Problem, init: Any = None, *, progress: Callable[[int], None] | None = None) -> Result:
        """Solve every instance, from the solution `init` if one is given. `progress` gets each chunk's size."""
        if init is not None:
            init = init.solution if isinstance(init, Result) else init
        if self.is_plain_torch():
            value, outcome = self.solve_batch(problem, init, progress)
        else:
            value, outcome = self._solve_to_first_order(problem, init, progress)
        return Result(**outcome._replace(value=value)._asdict())

    def is_plain_torch(self) -> bool:
        """Whether autograd can be left to itself, as for a user's own `run`. Ours attach gradients by hand."""
        return not is_ours(type(self).run)

    def _solve_to_first_order(self, problem: Problem, init: Any, progress: Any) -> tuple[Tensor, Outcome]:
        if not isinstance(problem, Problem):
            self.check(problem)

        def mapped(change: Callable[[Tensor], Tensor]) -> tuple[Solver, Problem, Any]:
            solver = self if next(self.parameters(), None) is None else with_state(self, change)
            return solver, problem.map_fields(lambda _, tensor: change(tensor)), tree_map(change, init)

        if not in_transform():
            solver, guarded, start = mapped(first_order_only)
            value, outcome = solver.solve_batch(guarded, start, progress)
            # Tensors that the user's functions have captured are reached through the answer alone.
            return first_order_only(value), outcome._replace(solution=tree_map(first_order_only, outcome.solution))
        tensors: list[Tensor] = []
        mapped(lambda tensor: tensors.append(tensor) or tensor)  # type: ignore[func-returns-value]

        def solve(plain: Iterator[Tensor]) -> tuple[Tensor, Outcome]:
            solver, unwrapped, start = mapped(lambda _: next(plain))
            return solver.solve_batch(unwrapped, start, progress)

        return opaque(solve, tensors)

    def solve_batch(self, problem: Problem, init: Any, progress: Any) -> tuple[Tensor, Outcome]:
        self.check(problem)
        if init is not None:
            problem, init = problem.with_solution(init, "init")
            for name, part in zip(problem.solution_axes, init, strict=True):
                check_finite(f"init.{name}", part)
        footprint = check_memory(self, problem)
        batch, flat = problem.batch_shape, problem.flatten()
        count = batch.numel()
        init = tree_map(lambda x: x.reshape(count, *x.shape[len(batch) :]), init)
        parts = [] if count else [self._solve_nothing(flat, init)]
        size = self.chunk_for(problem, init, footprint)
        for first in range(0, count, size):
            check_deadline()
            rows = slice(first, first + size)
            parts.append(self.solve_chunk(flat[rows], tree_map(itemgetter(rows), init)))
            if progress is not None:
                progress(min(size, count - first))
        return tree_map(lambda x: x.reshape(batch + x.shape[1:]), _join(parts))

    def chunk_for(self, problem: Problem, init: Any, footprint: int) -> int:
        return self.chunk_size or fitting_chunk(footprint, problem.device)

    def _solve_nothing(self, empty: Problem, start: Any) -> tuple[Tensor, Outcome]:
        """An empty answer with the right fields and shapes, cut from the answer to a stand-in instance."""

        def one(tensor: Tensor) -> Tensor:
            return tensor.new_ones(1, *tensor.shape[1:])

        answer = self.solve_chunk(empty.map_fields(lambda _, tensor: one(tensor)), tree_map(one, start))
        return tree_map(lambda tensor: tensor[:0], answer)

    def prepared_start(self, problem: Problem, start: Any) -> Any:
        return problem._project(start)

    def solve_chunk(self, chunk: Problem, start: Any) -> tuple[Tensor, Outcome]:
        method = self.method_for(chunk)
        if method.calls_autograd and torch.is_inference_mode_enabled():
            with torch.inference_mode(False), torch.no_grad():
                return self.solve_chunk(chunk.map_fields(lambda _, x: x.clone()), tree_map(Tensor.clone, start))
        if method.prefers_inference and not torch.is_inference_mode_enabled():
            given = (*chunk.field_tensors().values(), start, *self.parameters())
            if not needs_gradient(given):
                with torch.inference_mode():
                    answer = self.solve_chunk(chunk, start)
                return tree_map(Tensor.clone, answer)
        dtype = chunk.dtype
        start = tree_map(lambda x: with_precision(x, torch.float64), start)
        problem = chunk.in_double(start is not None and any(part.is_complex() for part in start))
        seen = problem if method.sees_everything else problem.as_seen()
        start = None if start is None else self.prepared_start(problem, start)
        outcome = self.run(seen, start)
        if seen is not problem:
            outcome = outcome._replace(value=None, bound=None)
        solution = outcome.solution
        value = problem._value(solution) if outcome.value is None else outcome.value
        status = _earned_status(problem, outcome, value.detach())
        if start is not None and self.improves_start:
            outcome, value, status = no_worse_than(start, problem, outcome, value, status)
            solution = outcome.solution

        if dtype != torch.float64:
            solution, exact = problem._rounded(solution, dtype), value
            value = problem._value(tree_map(lambda x: with_precision(x, torch.float64), solution))
            value = value if outcome.value is None else with_gradient_of(value, exact)
            spoilt = (value - exact).abs() > _ROUNDING_TOLERANCE * (exact.abs() if problem.minimise else 1)
            status = status.masked_fill(spoilt & (status == Status.CONVERGED), Status.STALLED)

        unsolved = (status == Status.INFEASIBLE) | (status == Status.NOT_FOUND)
        value = value.masked_fill(unsolved, torch.inf if problem.minimise else -torch.inf)
        bound = outcome.bound
        if bound is not None:
            # At the optimum, rounding can put the value a few ulps past the bound.
            bound = (torch.fmin if problem.minimise else torch.fmax)(bound.detach(), value.detach()).to(dtype)
        history = outcome.history
        if history is None and self.history:
            history = tree_map(
                lambda x: x.detach()[:, None], History(solution, value, torch.full_like(value, torch.nan))
            )
        iterations = torch.zeros_like(status) if outcome.iterations is None else outcome.iterations
        reports: dict[str, Any] = {"history": history, "prices": outcome.prices, "infeasibility": outcome.infeasibility}
        reports["constraints"] = outcome.constraints
        reports["worst_case"] = problem._worst_case(
            tree_map(lambda x: with_precision(x.detach(), torch.float64), solution)
        )
        reports = {name: tree_map(lambda x: with_precision(x, dtype), report) for name, report in reports.items()}
        finished = outcome._replace(
            solution=solution, status=status, iterations=iterations, bound=bound, value=None, **reports
        )
        return value.to(dtype), finished


@torch.no_grad()
def _earned_status(problem: Problem, outcome: Outcome, value: Tensor) -> Tensor:
    status = outcome.status
    if status is None:
        status = torch.full_like(value, Status.FEASIBLE, dtype=torch.int64)
    if (infeasible := problem._infeasible()) is not None:
        status = status.masked_fill(infeasible, Status.INFEASIBLE)
    violation = problem._violation(detach(outcome.solution))
    claims_feasible = status <= Status.STALLED
    admitted = (status == Status.INFEASIBLE) | (status == Status.VIOLATED)
    status = status.masked_fill(~admitted & (violation > FEASIBILITY_TOLERANCE), Status.NOT_FOUND)
    return status.masked_fill(~(value + violation).isfinite() & claims_feasible, Status.NUMERICAL_ERROR)


def _join(parts: list[tuple[Tensor, Outcome]]) -> tuple[Tensor, Outcome]:
    """Concatenate chunks, whose histories may differ in length."""
    longest = max((outcome.history.value.shape[1] for _, outcome in parts if outcome.history), default=0)

    def padded(series: Tensor) -> Tensor:
        return series[:, torch.arange(longest, device=series.device).clamp(max=series.shape[1] - 1)]

    return concatenate([(value, part._replace(history=tree_map(padded, part.history))) for value, part in parts])
