"""What the two wrappers share whose fields are estimates."""

import operator
from abc import abstractmethod
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.problem import Problem
from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.core.tree import detach, needs_gradient, put, rows_of, take, tree_map
from torchsec.modelling import Program
from torchsec.modelling.statement import trace
from torchsec.problems.scenarios import uncertain_constraints
from torchsec.problems.wrapping import Wrapper


class Uncertain(Wrapper):
    # The names of the constraints that depend on an error.
    uncertain_constraints: tuple[str, ...] = ()
    # Its fields when it last judged a design, that design, and what it found.
    _judged: Any = None

    @property
    def problem(self) -> Any:
        """The inner problem, on the estimates."""
        return self._inner()

    def has_statement(self) -> bool:
        return isinstance(self._template, Program) and self._template.has_statement()

    @abstractmethod
    def typical_errors(self, count: int) -> dict[str, Tensor]:
        """For a flat batch, errors [B, count, ...] of the usual size in each entry, with random phases."""

    def note(self, solution: Any, found: Any) -> None:
        """Keeps what judges a design, since a solver asks for its value, its violation and its errors in turn."""
        self._judged = list(self.field_tensors().values()), tree_map(Tensor.clone, detach(solution)), found

    def _judgement(self, solution: Any, judge: Callable[[], Any]) -> Any:
        fields, known, found = self._judged or ((), (), None)
        is_same = found is not None and all(map(operator.is_, fields, self.field_tensors().values()))
        if not (is_same and all(a.dtype == b.dtype and a.equal(b) for a, b in zip(known, solution, strict=True))):
            self.note(solution, found := judge())
        return found

    def _needs_gradient(self, solution: Any) -> bool:
        return needs_gradient((*self.field_tensors().values(), *trace(self.problem).captured.values(), solution))

    def _note_constraints(self, inner: Any, names: Collection[str]) -> None:
        if inner.held():
            raise InputError("problem: holds a variable fixed. Wrap the whole problem, and give the solver `hold`")
        first: Any = inner.flatten()[:1] if inner.batch_shape.numel() else self._template
        traced = trace(Program.in_double(first))
        layout, self.uncertain_constraints = traced.statement.layout, uncertain_constraints(traced, names)
        for name in traced.statement.pinned.intersection(names):
            raise InputError(f"{name}: the statement reads it as a Python number or as an index, so it has no error")
        for number, relation in (x for x in layout.relations if layout.names[x[0]] in self.uncertain_constraints):
            raise InputError(
                f"constraint {layout.names[number]!r}: is {relation.description} in an uncertain field. Only `at_most` "
                "and `at_least` can be held under errors"
            )

    def _where_violated(self, solution: Any, project: Callable[[Tensor, Any], Any]) -> Any:
        """`project` takes the rows that are not feasible, and their solutions."""
        solution = self.solution_type(*map(self.problem.typed, self.solution_axes, solution))
        with torch.no_grad():
            rows = rows_of(self._violation(solution) > FEASIBILITY_TOLERANCE / 2)
        return put(solution, rows, project(rows, take(solution, rows))) if len(rows) else solution

    def _constrained(self) -> Problem:
        return self.problem

    def _constraints(self, solution: Any) -> Tensor | None:
        if not self.uncertain_constraints:
            return super()._constraints(solution)
        return trace(self.problem).statement.constraints.relative_excess(*self._sides(solution))

    def _violation(self, solution: Any) -> Tensor:
        if not self.uncertain_constraints:
            return super()._violation(solution)
        return self.problem.violation_with(self._sides(solution), solution)
