"""The same instances at other budgets or targets."""

from collections.abc import Sequence

import torch

from torchsec.core.errors import InputError
from torchsec.core.fields import convert
from torchsec.core.problem import Problem

_BUDGET_FACTORS = (0.01, 0.1, 1.0, 10.0, 100.0)
_TARGET_FACTORS = (0.25, 0.5, 0.75, 1.0, 1.25)


def swept_fields(problem: Problem) -> list[str]:
    """The targets if the problem has any, and otherwise its budgets. The first names the sweep."""
    given = [name for name in problem._tensors() if problem.fields[name].swept]
    targets, budgets = ([n for n in given if problem.fields[n].kind == kind] for kind in ("target", "budget"))
    return targets or budgets


def sweep_points(problem: Problem, values: Sequence[float | str] | None) -> list[float]:
    """The values of the leading field: those asked for, or a spread around the problem's own."""
    names = swept_fields(problem)
    if not names:
        return []
    field = problem.fields[names[0]]
    if values is None:
        centre = getattr(problem, names[0]).mean().item() or 1.0
        return [centre * factor for factor in (_BUDGET_FACTORS if field.is_power else _TARGET_FACTORS)]
    points = sorted(set(convert("sweep", field, list(values)).tolist()))
    if field.is_power and 0 in points:
        raise InputError("sweep: powers are plotted in dB, so they must be positive")
    return points


def at_point(problem: Problem, point: float) -> Problem:
    """The problem, of one batch axis, with its leading field's mean at `point` and the others kept in proportion."""
    names = swept_fields(problem)
    tensors = [getattr(problem, name) for name in names]
    level = tensors[0].reshape(len(tensors[0]), -1).mean(1)
    changes = {}
    for name, tensor in zip(names, tensors, strict=True):
        scale = level.reshape((-1,) + (1,) * (tensor.ndim - 1))
        changes[name] = torch.where(scale > 0, tensor / scale, 1.0) * point
    return problem.replace(**changes)
