"""The points of a sweep, and the same instances at each of them."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from torchsec.core.errors import InputError, check_count, unknown
from torchsec.core.fields import Field, convert
from torchsec.core.problem import Problem
from torchsec.core.units import decibel_offset, unit_of

_BUDGET_FACTORS = (0.01, 0.1, 1.0, 10.0, 100.0)
_TARGET_FACTORS = (0.25, 0.5, 0.75, 1.0, 1.25)
# The name under which a point moves all the budgets, or all the targets, together.
TOGETHER = "budgets"


class Sweep(NamedTuple):
    """`points` maps each place on the axis to what changes there: fields, options and the lengths of axes."""

    name: str
    points: dict[Any, dict[str, Any]]
    in_decibels: bool = False
    unit: str = ""
    # What a figure calls the quantity, where that is not its name.
    label: str = ""
    is_logarithmic: bool = False

    def in_unit(self, place: Any) -> Any:
        """A place as the user wrote it."""
        return round(10 * math.log10(place) + decibel_offset(self.unit), 9) if self.in_decibels else place

    def text(self, place: Any) -> str:
        number = self.in_unit(place)
        return f"{number + 0:.4g} {self.unit}".strip() if isinstance(number, float) else f"{number} {self.unit}".strip()

    def largest_sizes(self, problem: Problem) -> dict[str, int]:
        asked = [(axis, x) for changes in self.points.values() for axis, x in changes.items() if axis in problem.sizes]
        return {axis: max(problem.sizes[axis], *(x for name, x in asked if name == axis)) for axis, _ in asked}


def _together(problem: Problem) -> list[str]:
    """The targets if the problem has any, and otherwise its budgets. The first names the sweep."""
    given = [name for name in problem.field_tensors() if problem.fields[name].swept]
    targets, budgets = ([n for n in given if problem.fields[n].kind == kind] for kind in ("target", "budget"))
    return targets or budgets


def _choices(problem: Problem, coordinates: Sequence[str]) -> list[str]:
    axes = {axis for field in problem.fields.values() for axis in field.axes}
    sizes = (axis for axis in problem.sizes if axis in axes)
    return [TOGETHER, *problem.fields, *sizes, *problem.option_values, *coordinates]


def _has_own_axis(name: str, value: Any) -> bool:
    """Whether a point's `at` is some other quantity than the one that is named, such as a distance."""
    if not isinstance(value, Mapping) or "at" not in value or unit_of(value["at"]):
        return False
    change = value.get(name, value.get(TOGETHER))
    return change is None or (isinstance(change, int | float | str) and change != value["at"])


def plan(
    problem: Problem, over: str | None, values: Sequence[Any] | None, coordinates: Sequence[str] = ()
) -> Sweep | None:
    """The sweep that was asked for. By default, the budgets move together either side of the problem's own."""
    together, choices = over in (None, TOGETHER), _choices(problem, coordinates)
    if (together and not _together(problem)) or (values is not None and not len(values)):
        return None
    name = _together(problem)[0] if together else str(over)
    key, field = TOGETHER if together else name, problem.fields.get(name)
    written = (x.get("at", x.get(key)) if isinstance(x, Mapping) else x for x in (() if values is None else values))
    usual_unit = problem.written_units.get(name, "dB" if field and field.is_power else "")
    decibels = usual_unit if values is None else next(filter(None, map(unit_of, written)), "")
    if values is None:
        if field is None or field.kind == "channel" or getattr(problem, name) is None:
            raise InputError(f"sweep: give the values of {name}")
        centre = getattr(problem, name).mean().item() or 1.0
        values = [centre * factor for factor in (_BUDGET_FACTORS if decibels else _TARGET_FACTORS)]
    if key in choices and any(_has_own_axis(name, value) for value in values):
        name, field = "point", None
    points = dict(_point(problem, key, field, value, choices) for value in values)
    if not all(isinstance(place, int | float) for place in points):
        return Sweep(name, {str(place): changes for place, changes in points.items()})
    points = dict(sorted(points.items()))
    if name in coordinates:
        return Sweep(name, points, False, "m", f"{name[-1]} coordinate of {name[:-2]}")
    if named := re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", name):
        return Sweep(named[1], points, False, named[2])
    is_power = field is not None and (field.is_power or field.kind == "channel" or bool(decibels or usual_unit))
    in_decibels = is_power and min(points) > 0 and bool(decibels)
    is_logarithmic = is_power and not in_decibels and max(points) > 20 * min(points) > 0
    unit = decibels if in_decibels else "bit/s/Hz" if field and field.kind == "target" and not is_power else ""
    name = f"{name} gain" if field and field.kind == "channel" else name
    return Sweep(name, points, in_decibels, unit, problem.axis_names.get(name, ""), is_logarithmic)


def _is_coordinate(name: str) -> bool:
    return name[-2:] in (".x", ".y", ".z")


def places_in(problem: Problem, changes: Mapping[str, Any]) -> dict[str, float]:
    """The changes that move a node."""
    return {name: x for name, x in changes.items() if _is_coordinate(name) and name not in problem.fields}


def _point(
    problem: Problem, key: str, field: Field | None, value: Any, choices: list[str]
) -> tuple[Any, dict[str, Any]]:
    changes = {name: x for name, x in value.items() if name != "at"} if isinstance(value, Mapping) else {key: value}
    for name, change in changes.items():
        if name not in choices:
            raise unknown("field, size or coordinate" if _is_coordinate(name) else "field or size", name, choices)
        if name in problem.sizes:
            check_count(f"sweep of {name}", change, 1)
    for name, change in places_in(problem, changes).items():
        changes[name] = convert(f"sweep of {name}", Field("number"), change).item()
    if isinstance(value, Mapping) and "at" not in value and key not in changes:
        raise InputError(f"sweep: a point with several changes needs its place on the axis, as `at` or `{key}`")
    place = value["at"] if isinstance(value, Mapping) and "at" in value else changes[key]
    if field is not None:
        number = convert("sweep", Field("budget") if field.kind == "channel" else field, place)
        if number.ndim:
            raise InputError(
                f"sweep: expected one number for each point, got {place!r}; write it as {{at: 1, {key}: …}}"
            )
        place = number.item()
    return place, changes if isinstance(value, Mapping) else {key: place}


def at_point(problem: Problem, changes: Mapping[str, Any]) -> Problem:
    """The problem, of one batch axis, with these changes. A shorter axis keeps its first entries.

    A number for a channel is a power gain that multiplies it. Budgets that move together keep their proportions.
    """
    fields: dict[str, Any] = {}
    for name, tensor in problem.field_tensors().items():
        for position, axis in enumerate(problem.fields[name].axes, 1):
            length = changes.get(str(axis), tensor.shape[position])
            if length > tensor.shape[position]:
                raise InputError(f"sweep: {axis}={length} is more than the {tensor.shape[position]} that {name} has")
            tensor = tensor.narrow(position, 0, length)
        fields[name] = tensor
    if TOGETHER in changes:
        names = _together(problem)
        level = fields[names[0]].reshape(len(fields[names[0]]), -1).mean(1)
        wanted = convert("sweep", problem.fields[names[0]], changes[TOGETHER]).item()
        for name in names:
            scale = level.reshape((-1,) + (1,) * (fields[name].ndim - 1))
            fields[name] = torch.where(scale > 0, fields[name] / scale, 1.0) * wanted
    for name, value in changes.items():
        field = problem.fields.get(name)
        if field and field.kind == "channel" and isinstance(value, str | int | float) and name in fields:
            fields[name] = fields[name] * convert(name, Field("budget"), value).item() ** (1 if field.is_gain else 0.5)
        elif field or name in problem.option_values:
            fields[name] = value
    changed = problem.at_sweep_point(fields, changes)
    return changed.map_fields(lambda field, x: x.expand(*problem.batch_shape, *changed.shape_of(field.axes))).to(
        problem.device
    )
