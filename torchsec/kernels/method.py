"""The base class of a method that has a compiled kernel beside its torch path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.method import Method, Outcome
from torchsec.core.problem import Problem
from torchsec.kernels import batch

# The places in an instance's report. A kernel leaves the value NaN to hand the instance to the torch path.
VALUE, STATUS, STEPS, SCREENING_STEPS, BOUND = range(5)

# A part of the solution, flat: `float` or `complex`, and its entries. A kernel may have more than a problem needs.
Part = tuple[type, int]


class Answer(NamedTuple):
    """What a kernel writes, with one batch axis."""

    solution: tuple[np.ndarray, ...]
    # Those of the problem's `_worst_case_terms`, if any, and then of its first `_constraints`, in the value's units.
    multipliers: np.ndarray
    report: np.ndarray


class CompiledMethod(Method):
    # Set on the torch path when it starts from the kernel's answer only to give that its gradient.
    only_differentiates = False

    def has_kernel(self, problem: Any) -> bool:
        return True

    def needs_search(self, problem: Any) -> bool:
        """False where `run` has a better way than the search, on either back end."""
        return True

    def kernel_input(self, problem: Any) -> tuple[Any, tuple[Part, ...], int]:
        """The kernel's NamedTuple of arrays, the solution's parts, and the number of multipliers."""
        raise NotImplementedError

    def kernel_bytes(self, problem: Any) -> int:
        """Roughly the workspace of one thread."""
        return self.footprint(problem)

    def kernel_solution(self, problem: Any, answer: Answer) -> tuple[np.ndarray, ...]:
        """The parts of the problem's solution, each with one batch axis."""
        return answer.solution

    def kernel_details(self, problem: Any, answer: Answer, outcome: Outcome) -> Outcome:
        """The outcome with whatever else this method reports."""
        return outcome

    def _arguments(self, problem: Problem) -> tuple[Any, Answer]:
        (given, layout, width), count = self.kernel_input(problem), problem.batch_shape.numel()
        parts: tuple[np.ndarray, ...] = tuple(np.zeros((count, entries), dtype) for dtype, entries in layout)
        return given, Answer(parts, np.zeros((count, width)), np.zeros((count, 5)))

    def load_kernel(self, problem: Problem) -> None:
        batch.load(*self._arguments(problem))

    def run_kernel(self, problem: Problem, progress: Callable[[int], None] | None) -> tuple[Outcome, np.ndarray]:
        """The outcome in the problem's batch shape, in double precision and without a gradient, and its multipliers."""
        (given, answer), shape = self._arguments(problem), problem.batch_shape
        batch.run(given, answer, shape.numel(), progress)
        shapes = [problem.shape_of(axes) for axes in problem.solution_axes.values()]
        arrays = zip(self.kernel_solution(problem, answer), shapes, strict=False)
        solution = (torch.from_numpy(x.reshape(shape + own)) for x, own in arrays)
        outcome = Outcome(
            problem.solution_type(*solution),
            reported(answer, STATUS, shape, np.int64),
            reported(answer, STEPS, shape, np.int64),
            value=reported(answer, VALUE, shape),
        )
        return self.kernel_details(problem, answer, outcome), answer.multipliers

    def lagrangian(self, problem: Problem, solution: Any, multipliers: Tensor) -> Tensor:
        """At a fixed optimum it has the optimal value's gradient, by the envelope theorem."""
        terms, constraints = problem._worst_case_terms(solution), problem._constraints(solution)
        assert constraints is not None
        on_terms, on_constraints = multipliers.tensor_split([0 if terms is None else terms.shape[1:].numel()], 1)
        value = problem._value(solution) if terms is None else (on_terms * terms.flatten(1)).sum(1)
        return value - (on_constraints * constraints[:, : on_constraints.shape[1]]).sum(1)


def reported(answer: Answer, place: int, shape: torch.Size, dtype: type = np.float64) -> Tensor:
    return torch.from_numpy(answer.report[:, place].astype(dtype).reshape(shape))
