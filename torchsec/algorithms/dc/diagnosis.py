"""Saying which part of a CVXPY model cannot become a layer, and what to do about it."""

from collections.abc import Callable
from typing import Any

from torchsec.core.errors import InputError

_NOT_DPP = (
    "is not DPP, so it cannot be a layer. A product may hold parameters in one factor only, a denominator none, and "
    "quad_form none in its matrix. Compute that product, reciprocal or Cholesky factor in torch, and pass it "
    "as a parameter"
)


def _smallest(expression: Any, is_sound: Callable[[Any], bool]) -> Any:
    """The innermost subexpression that is unsound though its arguments are sound."""
    for argument in expression.args:
        if not is_sound(argument):
            return _smallest(argument, is_sound)
    return expression


def _unconvex_summand(expression: Any) -> Any:
    if type(expression).__name__ == "AddExpression":
        return _unconvex_summand(next(part for part in expression.args if not part.is_convex()))
    return _smallest(expression, lambda part: part.is_dcp())


def check_expression(label: str, expression: Any) -> None:
    import cvxpy as cp

    if not isinstance(expression, cp.Expression):
        raise InputError(f"{label}: expected a CVXPY expression, got {type(expression).__name__}")
    if expression.is_complex() or expression.ndim > 1:
        raise InputError(f"{label}: `{expression}` must be a real scalar or vector; use cp.real or cp.vec")
    if not expression.is_convex():
        culprit = _unconvex_summand(expression)
        if culprit.is_concave():
            advice = "is concave. Move its negative to `subtracted`, as a torch function"
        else:
            advice = (
                "is not convex by CVXPY's rules. Split it into `convex` and `subtracted`, pass it as `smooth` with a "
                "`rho`, or declare a parameter that multiplies it with nonneg=True"
            )
        raise InputError(f"{label}: the term `{culprit}` {advice}")
    if not expression.is_dcp(dpp=True):
        raise InputError(f"{label}: the term `{_smallest(expression, lambda part: part.is_dcp(dpp=True))}` {_NOT_DPP}")


def check_constraint(label: str, constraint: Any) -> None:
    import cvxpy as cp

    if not isinstance(constraint, cp.Constraint):
        raise InputError(f"{label}: expected a CVXPY constraint, got {type(constraint).__name__}")
    if not constraint.is_dcp():
        raise InputError(f"{label}: `{constraint}` is not convex. State it as a Term ≤ 0 under `constraints`")
    if not constraint.is_dcp(dpp=True):
        raise InputError(f"{label}: the term `{_smallest(constraint, lambda part: part.is_dcp(dpp=True))}` {_NOT_DPP}")
