"""Finding the one reading of the files' axes under which a problem's fields fit together.

The files are read as they stand if that fits. Axes of length 1 are added only if nothing else fits. A matrix's rows
become instances only if the user asked for it, if another file has those instances, or if there are too many rows for
antennas. A reading that changes axes unasked warns, and so does one with a plausible rival.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from torchsec.channels.files.source import Array
from torchsec.channels.views import BATCH, Change, Shape, View, axis_names, pages_last, views, with_named_axes
from torchsec.core.errors import InputError, ReadingWarning, check_choice, warn
from torchsec.core.fields import Field
from torchsec.core.summary import axes_text

ORDERS = ("first", "last", "none")
# An axis longer than this is as likely to count realisations as antennas.
_LONG_AXIS = 64

Reading = dict[str, View]


class _Files(NamedTuple):
    """`others` holds the fields that come from no file."""

    fields: Mapping[str, Field]
    arrays: Mapping[str, Array]
    others: Reading

    @property
    def channels(self) -> list[str]:
        return [name for name in self.arrays if self.fields[name].kind == "channel"]

    def lengths(self, reading: Reading) -> Iterator[tuple[str, str, int]]:
        """Each field's name, axis and length. A budget of length 1 serves every element."""
        for name, view in (reading | self.others).items():
            for axis, size in zip(reversed(self.fields[name].axes), reversed(view.own), strict=False):
                if size != 1 or self.fields[name].kind == "channel":
                    yield name, str(axis), size

    def clash(self, reading: Reading) -> tuple[str, str, str, object, object] | None:
        """Two fields that disagree, on what, and their two sizes."""
        seen: dict[str, tuple[str, int]] = {}
        for name, axis, size in self.lengths(reading):
            if (first := seen.setdefault(axis, (name, int(axis) if axis.isdecimal() else size)))[1] != size:
                return first[0], name, axis, first[1], size
        for (first_name, one), (name, other) in itertools.combinations((reading | self.others).items(), 2):
            if any(a != b and 1 not in (a, b) for a, b in zip(one.batch[::-1], other.batch[::-1], strict=False)):
                return first_name, name, "realisations", one.batch, other.batch
        return None

    def _extended(self, reading: Reading, orders: Mapping[str, str]) -> Iterator[Reading]:
        if len(reading) == len(orders):
            yield reading
            return
        name = list(orders)[len(reading)]
        for view in views(self.fields[name], self.arrays[name], orders[name]):
            is_allowed = not view.change or self.arrays[name].axis_names is None
            if is_allowed and self.clash(longer := reading | {name: view}) is None:
                yield from self._extended(longer, orders)

    def readings(self, orders: Iterable[Mapping[str, str]]) -> list[Reading]:
        """Those that fit and differ, each with the least change that gives it."""
        found: dict[tuple, Reading] = {}
        for reading in sorted((x for order in orders for x in self._extended({}, order)), key=_changes):
            if len({view.batch for view in reading.values() if view.makes_instances}) < 2:
                found.setdefault(tuple(view.effect() for view in reading.values()), reading)
        return list(found.values())

    def orders(self, asked: str | None) -> Iterator[list[dict[str, str]]]:
        """Where each field's realisations may lie, the likelier choices first. One file usually has one order."""

        def settled(order: dict[str, str]) -> dict[str, str]:
            return {name: "first" if x.ordered else order[name] for name, x in self.arrays.items()}

        if asked == "last" and any(x.loose for x in self.arrays.values()):
            yield [settled({name: "last" if x.loose else "first" for name, x in self.arrays.items()})]
        if asked:
            yield [settled(dict.fromkeys(self.arrays, "last" if asked == "last" else "first"))]
            return
        for groups in ({name: x.path for name, x in self.arrays.items()}, {name: name for name in self.arrays}):
            keys = list(dict.fromkeys(groups.values()))
            choices = itertools.product(ORDERS[:2], repeat=len(keys))
            yield [settled({name: choice[keys.index(key)] for name, key in groups.items()}) for choice in choices]

    def is_supported(self, reading: Reading) -> bool:
        """Whether any instances that the reading makes are those of another field."""
        given = [view.batch for view in (reading | self.others).values() if not view.makes_instances]
        return all(view.batch in given for view in reading.values() if view.makes_instances)

    def is_throughout(self, reading: Reading) -> bool:
        """Whether the reading makes instances of all the channels alike."""
        return any(reading[x].makes_instances for x in self.channels) and all(reading[x].batch for x in self.channels)

    def named(self, name: str, view: View) -> str:
        """The source with its axes named, so that it is read in this view."""
        axes, shape = axis_names(self.fields[name]), self.arrays[name].values.shape
        own = list(zip(axes[len(axes) - len(view.own) :], view.own, strict=True))
        if len(view.batch + view.own) != len(shape) or view.change:
            own = [(axis, size) for axis, size in own if size > 1] or own[-1:]
        batch, names = [BATCH] * len(view.batch), [axis for axis, _ in own]
        return f"{self.arrays[name].source}[{','.join(names + batch if view.order == 'last' else batch + names)}]"

    def described(self, reading: Reading) -> str:
        count = math.prod(np.broadcast_shapes(*(view.batch for view in (reading | self.others).values())))
        sizes = ", ".join(dict.fromkeys(f"{axis}={size}" for _, axis, size in self.lengths(reading)))
        order = " and ".join(sorted({view.order for view in reading.values() if view.batch} or {"none"}))
        return f"{count:,} instance{'s' * (count != 1)} of {sizes} ({order})"

    def remedy(self, reading: Reading) -> str:
        changed = [name for name, view in reading.items() if view.change] or self.channels[:1] or list(reading)[:1]
        return " and ".join(self.named(name, reading[name]) for name in changed)


def arrange(
    fields: Mapping[str, Field], arrays: Mapping[str, Array], others: Mapping[str, Shape], realisations: str | None
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The arrays with their batch axes first, and a sentence for whatever was moved.

    `others` holds the shapes of the fields that come from no file.
    """
    asked = realisations and check_choice("realisations", realisations, ORDERS)
    arrays = {name: x if x.axis_names is None else with_named_axes(name, fields[name], x) for name, x in arrays.items()}
    cuts = {name: max(len(shape) - len(fields[name].axes), 0) for name, shape in others.items()}
    files = _Files(fields, arrays, {name: View(x[: cuts[name]], x[cuts[name] :]) for name, x in others.items()})
    fitting: list[Reading] = []
    for orders in files.orders(asked):
        fitting += (found := files.readings(orders))
        if chosen := _asked_for(files, found, asked) if asked else _plausible(files, found):
            break
    else:
        raise _mismatch(files, fitting, asked)
    if len(chosen) > 1:
        described = "; or ".join(f"{files.described(reading)}, as {files.remedy(reading)}" for reading in chosen[:6])
        raise InputError(
            f"the files' axes can be read in {len(chosen)} ways: {described}. To settle it, name the axes like that, "
            "or give --realisations first, last or none (in a config or in Python, `realisations`)"
        )
    (reading,) = chosen
    if doubt := _doubt(files, reading, found, asked):
        warn(doubt, ReadingWarning)
    notes = {
        "with the realisations last": [name for name, view in reading.items() if view.effect()[2]],
        "as one antenna's for each realisation": [x for x in files.channels if reading[x].makes_instances],
    }
    arranged = {name: view.of(arrays[name].values) for name, view in reading.items()}
    return arranged, [f"Read {' and '.join(names)} {how}." for how, names in notes.items() if names]


def _changes(reading: Reading) -> list[Change]:
    return sorted((view.change for view in reading.values()), reverse=True)


def _worst(reading: Reading) -> Change:
    return max((view.change for view in reading.values()), default=Change.NONE)


def _longest(reading: Reading) -> int:
    return max([size for view in reading.values() for size in view.own], default=0)


def _least_changed(readings: list[Reading]) -> list[Reading]:
    """A vector is a row sooner than a column."""

    def rank(reading: Reading) -> tuple[bool, int, int]:
        changed = [view for view in reading.values() if view.change]
        columns = sum(view.own[-1] == 1 and sum(size > 1 for size in view.own) == 1 for view in changed)
        return _worst(reading) == Change.OTHER, len(changed), columns

    return [reading for reading in readings if rank(reading) == min(map(rank, readings))]


def _as_they_stand(files: _Files, readings: list[Reading]) -> list[Reading]:
    """Those that make no instances of their own. A matrix may well be rows for the instances of another file."""
    supported = [reading for reading in readings if files.is_supported(reading)]
    literal = [reading for reading in supported if not _worst(reading)]
    rows = [x for x in supported if _worst(x) in (Change.ROWS, Change.TRIMMED) and Change.PADDED not in _changes(x)]
    return literal + _least_changed(rows) if literal else _least_changed(supported)


def _plausible(files: _Files, readings: list[Reading]) -> list[Reading]:
    chosen = _as_they_stand(files, readings)
    short = [x for x in readings if files.is_throughout(x) and _longest(x) <= _LONG_AXIS and x not in chosen]
    if not chosen:
        return _least_changed([x for x in short if all(math.prod(x[n].batch) > _LONG_AXIS for n in files.channels)])
    if min(map(_longest, chosen)) > _LONG_AXIS and not any(view.batch for x in chosen for view in x.values()):
        chosen += [x for x in short if _worst(x) == Change.TRIMMED]
    # NumPy's habit is batch axes first. One matrix that happens to fit is too little evidence against that.
    usual = [x for x in chosen if all(not view.effect()[2] or files.arrays[name].loose for name, view in x.items())]
    chosen = [x for x in chosen if x in usual or all(x[name].batch for name in files.channels)]
    return usual if any(_longest(x) <= max(_LONG_AXIS, min(map(_longest, chosen))) for x in usual) else chosen


def _asked_for(files: _Files, readings: list[Reading], asked: str) -> list[Reading]:
    if asked == "none":
        unnamed = [name for name, array in files.arrays.items() if array.axis_names is None]
        return _least_changed([x for x in readings if not any(x[name].batch for name in unnamed)])
    chosen = _as_they_stand(files, readings)
    if any(reading[name].batch for reading in chosen for name in files.channels):
        return chosen
    # MATLAB drops the trailing axis of one transmit antenna, so its matrices are most likely that.
    is_trimmed = asked == "first" and all(files.arrays[name].trimmed for name in files.channels)
    throughout = [x for x in readings if files.is_throughout(x) and Change.PADDED not in _changes(x)]
    throughout = [x for x in throughout if all(len(x[name].batch) == 1 for name in files.channels)] or throughout
    if not is_trimmed and all(files.arrays[name].trimmed for name in files.channels):
        # One antenna at each end would have three axes there, so a single row is one receiver's.
        throughout = [x for x in throughout if _longest(x) > 1 or not chosen]
    likely = (Change.TRIMMED, Change.ROWS) if is_trimmed else (Change.ROWS, Change.TRIMMED)
    by_habit = ([x for x in throughout if _worst(x) == change] for change in likely)
    partly = [x for x in readings if _worst(x) == Change.ROWS]
    return _least_changed(next(filter(None, (*by_habit, chosen, throughout, partly)), []))


def _doubt(files: _Files, reading: Reading, fitting: list[Reading], asked: str | None) -> str | None:
    """Why the user should check this reading."""
    said = f"Read {' and '.join(files.channels)} as {files.described(reading)}"
    changes = {reading[name].change for name in files.channels} - {Change.NONE}
    if asked == "first" and Change.TRIMMED in changes and _longest(reading) > 1:
        return f"{said}, as from one transmit antenna. If that is meant, write {files.remedy(reading)}."
    if changes - ({Change.ROWS, Change.TRIMMED} if asked else set()):
        return f"{said}, by adding or moving axes of length 1. If that is meant, write {files.remedy(reading)}."
    unarranged = [x for x in files.channels if files.arrays[x].loose and not files.arrays[x].arranged]
    for rival in (x for x in fitting if not changes and _worst(x)):
        turned = [name for name, view in rival.items() if view.change]
        if _worst(rival) == Change.PADDED and all(x in unarranged and rival[x].own[-1] > 1 for x in turned):
            return f"{said}. If the columns are one receive antenna's, write {files.remedy(rival)}."
        is_long = _longest(reading) > _LONG_AXIS >= _longest(rival) and not any(x.batch for x in reading.values())
        if not asked and is_long and _worst(rival) == Change.ROWS and files.is_throughout(rival):
            return (
                f"{said}. If they hold a row for each realisation, give --realisations first or last; if not, "
                "--realisations none silences this."
            )
    for name in (x for x in unarranged if not changes and (reading[x].order == "last" or not reading[x].batch)):
        is_stack = len(reading[name].own) > 2 and math.prod(reading[name].own[2:]) > 1
        if is_stack and files.clash(reading | {name: pages_last(reading[name])}) is None:
            return f"{said}. If {name} has a matrix on each page, write {_by_pages(files, name, reading[name])}."
    return None


def _by_pages(files: _Files, name: str, view: View) -> str:
    axes = axis_names(files.fields[name])
    return f"{files.arrays[name].source}[{','.join([*axes[-2:], *axes[:-2], *[BATCH] * len(view.batch)])}]"


def _mismatch(files: _Files, fitting: list[Reading], asked: str | None) -> InputError:
    """The two fields that disagree as they stand, and how to name axes if they are in fact right."""
    order = {name: "last" if asked == "last" and not x.ordered else "first" for name, x in files.arrays.items()}
    plain = {name: next(views(files.fields[name], x, order[name])) for name, x in files.arrays.items()}

    def origin(name: str) -> str:
        layout = axes_text(files.fields[name].axes)
        if name in files.others:
            return f"{name}, of shape {files.others[name].batch + files.others[name].own} for {layout},"
        return f"{name} in {files.arrays[name].source}, of shape {files.arrays[name].values.shape} for {layout},"

    if (clash := files.clash(plain)) is None:
        name = next(name for name, view in plain.items() if view.batch)
        return InputError(f"realisations: is {asked!r}, but {origin(name)} has batch axes")
    first, second, axis, one, other = clash
    if axis.isdecimal():
        return InputError(f"{origin(second)} has the length {other} where the field has {axis}")
    stacks = [name for name, view in plain.items() if len(view.own) > 2]
    remedies = [_by_pages(files, x, plain[x]) for x in stacks if not files.clash(plain | {x: pages_last(plain[x])})]
    remedies += [files.remedy(reading) for reading in _least_changed(fitting)]
    name = second if second in files.arrays else next(iter(files.arrays))
    remedies.append(files.named(name, plain[name]))
    return InputError(
        f"the sizes disagree: {origin(first)} has {axis}={one}, but {origin(second)} has {axis}={other}. If the "
        f"files are right, name their axes in the order that they have, as in {remedies[0]}; or give "
        "--realisations first, last or none"
    )
