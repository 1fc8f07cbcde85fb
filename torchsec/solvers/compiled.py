"""Choosing between a method's kernel and its torch path, and giving the kernel's answer its gradient."""

import math
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchsec.core.errors import GradientWarning, InputError, KernelWarning, warn
from torchsec.core.implicit import attach_when_needed
from torchsec.core.memory import check_memory, fitting_chunk, is_small
from torchsec.core.method import Method, Outcome
from torchsec.core.origin import overrides_nothing
from torchsec.core.problem import Problem
from torchsec.core.result import Result
from torchsec.core.status import Status
from torchsec.core.transforms import in_transform, uncompiled
from torchsec.core.tree import (
    concatenate,
    detach,
    flattened,
    moved,
    needs_gradient,
    put,
    rows_of,
    take,
    tree_map,
    unflattened,
)
from torchsec.kernels.batch import can_compile
from torchsec.kernels.method import CompiledMethod
from torchsec.modelling import Program
from torchsec.modelling.search import ProgramSearch, continued
from torchsec.modelling.statement import traced_once
from torchsec.solvers.base import Iterative, one_of, option, with_options

# The torch path differentiates the kernel's solution only if it stays this near to it, relative to its size.
_SAME_POINT = 2e-2


@with_options
class Compiled(Iterative):
    """A method that runs as a compiled kernel where it can."""

    own_options = ("chunk_size", "backend")

    backend: str | None = option(
        "`kernel` or `torch`. By default the kernel runs, on the CPU wherever the problem is, unless that has none, "
        "or `steps`, `history` or `init` is given. `torch` stays on the problem's device.",
        one_of("kernel", "torch"),
    )

    def needs_confirming(self) -> bool:
        return False

    def _obstacle(self, method: Method, problem: Problem, start: Any) -> str | None:
        """Why the kernel cannot run."""
        if self.steps is not None or self.history or start is not None:
            return "`steps`, `history` and `init` need the torch path"
        if not (isinstance(method, CompiledMethod) and method.has_kernel(problem)):
            return f"this {type(problem).__name__} has none"
        if isinstance(problem, Program) and problem.held():
            return "a variable is held fixed"
        # A subclass may have changed the mathematics.
        if not overrides_nothing(type(problem)):
            return "the problem's class is your own"
        return None if can_compile() else "NUMBA_DISABLE_JIT is set"

    def _kernel(self, problem: Problem, start: Any = None, method: Method | None = None) -> Any:
        """The method, if its kernel is to run."""
        if self.backend == "torch":
            return None
        method = method or self.method_for(problem)
        obstacle = self._obstacle(method, problem, start)
        # A program's search has the statement's kernel to fall back on.
        if obstacle and self.backend == "kernel" and not isinstance(method, ProgramSearch):
            raise InputError(f"backend: the kernel cannot run, because {obstacle}")
        return None if obstacle or not cast(CompiledMethod, method).needs_search(problem) else method

    def load_kernel(self, problem: Problem) -> None:
        if not problem.batch_shape.numel():
            return
        first = self.posed(problem).flatten()[:1].in_double()
        if (method := self._kernel(first)) is not None:
            method.load_kernel(first.to("cpu"))
        elif isinstance(method := self.method_for(first), ProgramSearch):
            method.load_statement_kernel(first)

    def footprint(self, problem: Any) -> int:
        method = self._kernel(problem)
        return super().footprint(problem) if method is None else method.kernel_bytes(problem)

    def _run_plainly(self, problem: Problem, progress: Callable[[int], None] | None, start: Any) -> Outcome | None:
        """The kernel's answer in the problem's batch shape, if it can run. NaN leaves an instance to `run`."""
        if self._kernel(problem, start, method := cast(Any, self.method_for(problem))) is None:
            if isinstance(method, ProgramSearch) and not self.chunk_size:
                return method.run_plainly(problem, progress, start)
            return None
        if not is_small(problem, method.kernel_bytes(problem) + problem.value_bytes()):
            check_memory(self, problem)
        outcome = method.run_kernel(problem, progress)[0]
        if not outcome.status.numpy().any():
            return outcome
        with torch.no_grad():
            shape = problem.batch_shape
            return unflattened(self._finished(method, problem.flatten(), flattened(outcome, shape)), shape)

    @uncompiled
    @traced_once()
    def forward(self, problem: Problem, init: Any = None, *, progress: Callable[[int], None] | None = None) -> Result:
        """As `Solver.forward`. A plain call goes straight to the kernel, which checks and values its own answers."""
        is_direct, start = isinstance(problem, Problem) and type(self).run is Compiled.run and _is_plain(problem), None
        if is_direct and init is not None:
            self.check(problem)
            problem, start = problem.with_solution(init.solution if isinstance(init, Result) else init, "init")
            is_direct = _is_plain(problem) and all(map(_is_plain_start, start))
        outcome: Any = self._run_plainly(problem, progress, start) if is_direct else None
        if outcome is None:
            return super().forward(problem, init, progress=progress)
        if not math.isfinite(outcome.value.numpy().sum()):
            rows, shape = rows_of(~outcome.value.flatten().isfinite()), problem.batch_shape
            value, rest = super().solve_batch(problem.flatten()[rows], take(flattened(start, shape), rows), None)
            outcome = unflattened(put(flattened(outcome, shape), rows, rest._replace(value=value)), shape)
        return Result(**outcome._asdict())

    def chunk_for(self, problem: Problem, init: Any, footprint: int) -> int:
        """A kernel's workspace does not grow with the chunk. Only its answer does, and the checks on that."""
        is_compiled = self._kernel(problem, init) is not None
        return super().chunk_for(
            problem, init, Method.footprint(self, problem) if is_compiled else super().footprint(problem)
        )

    def run(self, problem: Any, start: Any) -> Outcome:
        if (method := self._kernel(problem, start)) is None:
            return super().run(problem, start)
        if problem.device.type != "cpu":
            return moved(self.run(problem.to("cpu"), None), problem.device)
        outcome, multipliers = method.run_kernel(problem, None)
        is_failed = ~outcome.value.isfinite()
        is_left = is_failed.clone()
        if needs_gradient(tuple(problem.field_tensors().values())):
            outcome = _with_gradients(method, problem, outcome, torch.from_numpy(multipliers))
            # At an optimum all backward modes agree. Short of one, the steps themselves must be differentiated.
            is_unrolled = method.backward != "implicit" and getattr(method, "polishing_steps", None) is not None
            is_left |= _is_open(outcome) & is_unrolled
        outcome = self._finished(method, problem, outcome)
        if not len(rows := rows_of(is_left)):
            return outcome
        rest = _in_chunks(lambda chunk: _valued(chunk, method.run(chunk, None)), method, problem[rows])
        # Where torch fails too, the instance's status tells.
        if rescued := int((is_failed[rows] & rest.value.isfinite()).sum()):
            warn(
                f"the kernel failed on {rescued} of the instances, which another search solved in its place",
                KernelWarning,
            )
        return put(outcome, rows, rest)

    def _finished(self, method: Any, problem: Problem, outcome: Any) -> Any:
        """The statement's search has Newton steps for the stiff instances that a family's kernel leaves open."""
        rows = rows_of(_is_open(outcome) & outcome.value.isfinite())
        if not len(rows) or self.max_steps is not None or not isinstance(method, ProgramSearch):
            return outcome
        resumed, starts = _resuming(method), detach(take(outcome.solution, rows))
        rest = _in_chunks(lambda x, start: _valued(x, resumed.run(x, start)), method, problem[rows], starts)
        return continued(outcome, rows, rest)


def _is_open(outcome: Outcome) -> Any:
    return (outcome.status == Status.MAX_STEPS) | (outcome.status == Status.STALLED)


def _resuming(method: Any, **changes: Any) -> Any:
    return type(method)(**vars(method) | {"backward": "implicit", "starts": None} | changes)


def _is_plain(problem: Problem) -> bool:
    """Whether the answer needs no gradient, no rounding, no stand-in and no other device."""
    if problem.device.type != "cpu":
        return False
    if problem.dtype != torch.float64 or 0 in problem.batch_shape or in_transform() or forward_ad._current_level >= 0:
        return False
    return not (torch.is_grad_enabled() and any(x.requires_grad for x in problem.field_tensors().values()))


def _is_plain_start(x: Tensor) -> bool:
    return not needs_gradient(x) and bool(x.isfinite().all())


def _valued(problem: Problem, outcome: Outcome) -> Outcome:
    """With the fields that a family's kernel reports."""
    value = problem._value(outcome.solution) if outcome.value is None else outcome.value
    return outcome._replace(value=value, constraints=None)


def _in_chunks(function: Callable[..., Any], method: Method, problem: Problem, *others: Any) -> Any:
    chunks = torch.arange(len(problem), device="cpu").split(fitting_chunk(method.footprint(problem), problem.device))
    return concatenate([function(problem[rows], *take(others, rows)) for rows in chunks])


def _with_gradients(method: Any, problem: Problem, outcome: Outcome, multipliers: Tensor) -> Outcome:
    """Neither costs anything until a backward pass asks for it."""
    values = outcome.value
    assert values is not None
    solved = rows_of(values.isfinite())
    found, weights = take((outcome.solution, multipliers), solved)
    implicit = _resuming(method, only_differentiates=True)

    def value(given: Problem) -> Tensor:
        return put(values, solved, method.lagrangian(given[solved], found, weights))

    def resumed(chunk: Problem, start: Any) -> Any:
        solution = implicit.run(chunk, start).solution
        moves, sizes = (_lengths(x) for x in (tree_map(torch.sub, detach(solution), start), start))
        # A part that is all but zero is measured against the others.
        if strays := int((moves > _SAME_POINT * (sizes + 1e-2 * sizes.amax(0))).any(0).sum()):
            message = f"{strays} of {len(chunk)} optima are not isolated, so their solutions' gradients are unreliable"
            warn(message, GradientWarning)
        return solution

    def solution(given: Problem) -> Any:
        return put(outcome.solution, solved, _in_chunks(resumed, implicit, given[solved], found))

    if not len(solved):
        return outcome
    return outcome._replace(
        value=attach_when_needed(outcome.value, value, problem),
        solution=attach_when_needed(outcome.solution, solution, problem),
    )


def _lengths(solution: Any) -> Tensor:
    return torch.stack([part.reshape(len(part), -1).norm(dim=1) for part in solution])
