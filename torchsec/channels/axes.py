"""Finding the one reading of the files' axes under which a problem's fields fit together."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from torchsec.channels.files.source import Array
from torchsec.core.errors import InputError, ReadingWarning, check_choice, warn
from torchsec.core.fields import Field

ORDERS = ("first", "last", "none")
# An axis this long is as likely to count realisations as antennas, so the usual reading is not taken for granted.
_LONG_AXIS = 64

Shape = tuple[int, ...]


class _View(NamedTuple):
    batch: Shape
    own: Shape
    order: str
    # Whether an axis of length 1 was put in: the rows of a receiver with one antenna.
    as_rows: bool = False

    def of(self, values: np.ndarray) -> np.ndarray:
        if self.order != "last":
            return values.reshape(self.batch + self.own)
        count = len(self.batch)
        return np.moveaxis(values.reshape(self.own + self.batch), range(-count, 0), range(count))


Reading = dict[str, _View]


def _shape(field: Field, array: Array) -> Shape:
    """MATLAB has no scalars or vectors, and its trailing axes of length 1 say nothing."""
    shape = array.values.shape
    if not array.loose:
        return shape
    if len(shape) == 2 and len(field.axes) < 2 and 1 in shape:
        shape = (array.values.size,)
    while shape and shape[-1] == 1:
        shape = shape[:-1]
    return shape


def _views(field: Field, array: Array, rank: int, order: str, spare: bool) -> Iterator[_View]:
    """The ways to split an array into batch axes and the field's own. `spare` takes a column for a row."""
    shape, axes = _shape(field, array), len(field.axes)
    is_vector = field.kind == "channel" and axes == 2 and len(shape) == 1
    if is_vector and (array.values.ndim == 1 or spare):
        yield _View((), (1, *shape), "none")
    elif len(shape) <= axes:
        yield _View((), shape + (1,) * (axes - len(shape)) * array.loose, "none")
    if not rank:
        return
    if len(shape) > axes and (not array.loose or order == "last"):
        split = len(shape) - axes if order == "first" else axes
        parts = shape[:split], shape[split:]
        yield _View(*(parts if order == "first" else parts[::-1]), order)
    elif array.loose and shape and (order == "first" or len(shape) == axes == 1):
        whole = shape + (1,) * (rank + axes - len(shape))
        yield _View(whole[: len(whole) - axes], whole[len(whole) - axes :], "first")
    if len(shape) == axes + rank - 1 and axes > 1 and field.kind == "channel":
        batch, own = (shape[:rank], shape[rank:]) if order == "first" else (shape[-rank:], shape[:-rank])
        place = 0 if field.axes[-1] == field.axes[-2] else axes - 2
        yield _View(batch, (*own[:place], 1, *own[place:]), order, as_rows=True)


def _sizes(fields: Mapping[str, Field], reading: Reading, others: Mapping[str, Shape]) -> dict[str, int] | None:
    """The length of each axis, and under "" the number of instances; None if the fields do not fit."""
    views = reading | {
        name: _View(
            shape[: max(len(shape) - len(fields[name].axes), 0)],
            shape[max(len(shape) - len(fields[name].axes), 0) :],
            "",
        )
        for name, shape in others.items()
    }
    sizes: dict[str, int] = {}
    for name, view in views.items():
        is_channel = fields[name].kind == "channel"
        for axis, size in zip(reversed(fields[name].axes), reversed(view.own), strict=False):
            if (is_channel or size != 1) and sizes.setdefault(axis, size) != size:
                return None
    whole = [view.batch for view in views.values()]
    full = [view.batch for view in views.values() if view.batch and not view.as_rows]
    if full and any(view.as_rows and view.batch not in full for view in views.values()):
        return None
    try:
        return {"": math.prod(np.broadcast_shapes(*whole))} | sizes
    except ValueError:
        return None


def _fitting(
    fields: Mapping[str, Field],
    arrays: Mapping[str, Array],
    others: Mapping[str, Shape],
    rank: int,
    forced: str | None,
    spare: bool = False,
) -> list[Reading]:
    """The readings that fit and differ. The variables of one file share an order, unless nothing fits that way."""
    for key in (lambda name: arrays[name].path, lambda name: name):
        groups, found = list(dict.fromkeys(map(key, arrays))), dict[tuple, Reading]()
        for orders in itertools.product(*[[forced] if forced else ORDERS[:2]] * len(groups)):
            order = {x: "first" if arrays[x].ordered else orders[groups.index(key(x))] for x in arrays}
            if forced == "last" and not spare and any(array.loose for array in arrays.values()):
                order |= {name: "first" for name, array in arrays.items() if not array.loose}
            for views in itertools.product(*(_views(fields[x], arrays[x], rank, order[x], spare) for x in arrays)):
                reading = dict(zip(arrays, views, strict=True))
                if _sizes(fields, reading, others) is not None:
                    found.setdefault(tuple(map(_effect, views)), reading)
        if found:
            break
    return list(found.values())


def _effect(view: _View) -> tuple:
    """What two views share if they give the same instances."""
    batch = tuple(size for size in view.batch if size > 1)
    return batch, view.own, view.order == "last" and bool(batch) and math.prod(view.own) > 1


def _fix(readings: list[Reading]) -> str:
    for name, view in ((name, view) for reading in readings for name, view in reading.items() if view.as_rows):
        rows, matrix = ("[:,None]", "[None]") if view.order == "first" else ("[None]", "[...,None]")
        return f"if {name} has one row for each realisation, add {rows} to it; if it is one matrix, add {matrix}"
    return "give --realisations first, last or none (in a config or in Python, `realisations`), or reorder axes with @"


def arrange(
    fields: Mapping[str, Field], arrays: Mapping[str, Array], others: Mapping[str, Shape], realisations: str | None
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The arrays with their batch axes first, and the names of those that had them last.

    `others` holds the shapes of the fields that come from no file.
    """
    forced = realisations and check_choice("realisations", realisations, ORDERS)
    rank = max([len(_shape(fields[name], array)) - len(fields[name].axes) for name, array in arrays.items()] + [0])
    if forced == "none" and rank:
        raise InputError(f"realisations: is 'none', but the files have batch axes: {_listed(fields, arrays)}")
    readings = _fitting(fields, arrays, others, rank, forced if forced != "none" else "first")
    if not rank and forced != "none" and any(array.loose for array in arrays.values()):
        # With one antenna on the last axis, MATLAB leaves no trace of the batch axis.
        batched = [x for x in _fitting(fields, arrays, others, 1, "first") if any(view.batch for view in x.values())]
        batched = [reading for reading in batched if not _has_rows(reading)]
        if not readings and not forced:
            # A column beside a matrix is one antenna's row, sooner than realisations of one transmit antenna.
            readings = _fitting(fields, arrays, others, 0, None, spare=True) or batched
        elif forced == "first" or not readings:
            readings = batched or readings
        elif not forced and _longest(readings[0]) > _LONG_AXIS:
            readings += [reading for reading in batched if _longest(reading) <= _LONG_AXIS]
    if forced != "none":
        readings = _with_single_antennas(fields, arrays, others, readings, forced or None)
    readings = readings or _fitting(fields, arrays, others, rank, "first" if forced == "none" else forced, spare=True)
    if not forced:
        usual = [x for x in readings if all(view.order != "last" or arrays[name].loose for name, view in x.items())]
        # NumPy's habit is batch axes first. One matrix that happens to fit is too little evidence against that.
        readings = [x for x in readings if x in usual or all(x[n].batch for n in x if fields[n].kind == "channel")]
        if usual and any(_longest(x) <= max(_LONG_AXIS, min(map(_longest, readings))) for x in usual):
            readings = usual
    if forced == "first" and len(readings) > 1 and not any(map(_has_rows, readings)):
        readings = [max(readings, key=lambda reading: sum(len(view.batch) for view in reading.values()))]
    if not readings:
        listed = _listed(fields, arrays) + "".join(f"; {name} has shape {x}" for name, x in others.items() if x)
        raise InputError(f"the fields fit together with the realisations neither first nor last: {listed}")
    if len(readings) > 1:
        described = "; or ".join(_describe(fields, reading, others) for reading in readings)
        raise InputError(
            f"the files' axes can be read in {len(readings)} ways: {described}. To settle it, {_fix(readings)}"
        )
    (reading,) = readings
    moved = [name for name, view in reading.items() if _effect(view)[2]]
    return {name: view.of(arrays[name].values) for name, view in reading.items()}, moved


def _has_rows(reading: Reading) -> bool:
    return any(view.as_rows for view in reading.values())


def _with_single_antennas(
    fields: Mapping[str, Field],
    arrays: Mapping[str, Array],
    others: Mapping[str, Shape],
    readings: list[Reading],
    forced: str | None,
) -> list[Reading]:
    """Where no channel has an axis to spare, its matrix may be one antenna's row for each realisation."""
    channels = [name for name in arrays if fields[name].kind == "channel"]
    if not channels or any(len(_shape(fields[x], arrays[x])) > len(fields[x].axes) for x in channels):
        return readings
    rows = [reading for reading in _fitting(fields, arrays, others, 1, forced) if _has_rows(reading)]
    everywhere = [reading for reading in rows if all(reading[x].as_rows or len(fields[x].axes) < 2 for x in channels)]
    everywhere = [reading for reading in everywhere if all(reading[name].batch for name in channels)]
    if not readings:
        return everywhere or rows
    names = " and ".join(channels)
    if forced == "first" and everywhere and all(arrays[name].trimmed for name in channels):
        if _longest(everywhere[0]) > 1:
            message = f"Read {names} as from one transmit antenna. For one receive antenna instead, add [...,None,:]."
            warn(message, ReadingWarning)
    elif forced and everywhere:
        # One row that MATLAB saved whole is a receiver's, since one antenna at each end would have three axes.
        if _longest(everywhere[0]) == 1 and all(arrays[name].trimmed for name in channels):
            return readings
        return everywhere[:1]
    elif len(readings) == 1 and _longest(readings[0]) > _LONG_AXIS >= min(map(_longest, everywhere), default=math.inf):
        warn(
            f"Read {names} as {_describe(fields, readings[0], others)}. If they hold a row for each realisation, give "
            "--realisations first or last; if not, --realisations none silences this.",
            ReadingWarning,
        )
    return readings


def _longest(reading: Reading) -> int:
    return max([size for view in reading.values() for size in view.own], default=0)


def _listed(fields: Mapping[str, Field], arrays: Mapping[str, Array]) -> str:
    return "; ".join(
        f"{name} has shape {x.values.shape} for [{', '.join(fields[name].axes)}]" for name, x in arrays.items()
    )


def _describe(fields: Mapping[str, Field], reading: Reading, others: Mapping[str, Shape]) -> str:
    sizes = _sizes(fields, reading, others) or {}
    count, orders = sizes.pop(""), {view.order for view in reading.values() if view.batch} or {"none"}
    order = " and ".join(sorted(orders))
    return f"{count:,} instance{'s' * (count != 1)} of {', '.join(f'{x}={n}' for x, n in sizes.items())} ({order})"
