"""Any problem's losses and constraints, as functions of free coordinates."""

from contextlib import nullcontext
from typing import Any, NamedTuple

from torch import Tensor

from torchsec.algorithms.generic.coordinates import Coordinates
from torchsec.algorithms.generic.probes import WithoutPositiveParts
from torchsec.core.errors import InputError
from torchsec.core.problem import Problem


class Program(NamedTuple):
    """The problem stays whole while instances are repeated or leave, so `rows` says which each row is."""

    problem: Any
    rows: Tensor
    coordinates: Coordinates
    unit: Tensor  # [B], the size of the value
    # Whether the problem states its constraints. Otherwise its projection is part of the loss.
    is_constrained: bool
    # Whether that projection can leave a violation, which is then the one constraint.
    may_violate: bool = False
    # The parts of the solution that go through the projection beside the constraints, which do not hold them.
    unstated: tuple[bool, ...] = ()
    # Whether the value has a positive part, and whether that is left out for now.
    has_positive_part: bool = False
    is_unclipped: bool = False
    # [B]: whether the gradient misses some of what the value does.
    is_misleading: Tensor | None = None
    # A solution well inside the feasible set, and the loss at the last restart from inside.
    centre: Any = None
    last_loss: Any = None

    @property
    def projects(self) -> bool:
        return not self.is_constrained or any(self.unstated)

    def point(self, y: Tensor) -> Any:
        """The solution at which the functions are taken."""
        problem = self.remaining()
        x = self.coordinates.decode(problem, y)
        if not self.projects:
            return x
        projected = problem._project(x)
        if not self.is_constrained:
            return projected
        return problem.solution_type(
            *(a if held else b for a, b, held in zip(projected, x, self.unstated, strict=True))
        )

    def remaining(self) -> Problem:
        return self.problem[self.rows]

    def solution(self, y: Tensor) -> Any:
        problem = self.remaining()
        return problem._project(self.coordinates.decode(problem, y))

    def as_loss(self, value: Tensor) -> Tensor:
        return (value.movedim(0, -1) / (self.unit if self.problem.minimise else -self.unit)).movedim(-1, 0)

    def functions(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The losses [B, G, K], of which each group's worst counts, and the constraints [B, C]."""
        problem, x = self.remaining(), self.point(y)
        with WithoutPositiveParts() if self.is_unclipped else nullcontext():
            terms = problem._worst_case_terms(x)
            terms = problem._value(x)[:, None] if terms is None else checked("_worst_case_terms", terms, y, (2, 3))
        if self.is_constrained:
            constraints = checked("_constraints", problem._constraints(x), y, (2,))
        else:
            constraints = problem._violation(x)[:, None] if self.may_violate else y[:, :0]
        return self.as_loss(terms.reshape(len(y), -1, terms.shape[-1])), constraints


def checked(hook: str, answer: Any, like: Tensor, ranks: tuple[int, ...]) -> Tensor:
    if not isinstance(answer, Tensor) or answer.is_complex() or answer.ndim not in ranks or len(answer) != len(like):
        got = f"{answer.dtype} of shape {tuple(answer.shape)}" if isinstance(answer, Tensor) else type(answer).__name__
        layout = "[B]" if ranks == (1,) else "[B, count]"
        raise InputError(f"{hook}: must return a real tensor {layout}, with B={len(like)} here, but gave {got}")
    return answer
