"""The ways in which one file's array can be a field: its batch axes, and the field's own."""

import itertools
import math
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from torchsec.channels.files.source import Array
from torchsec.core.errors import InputError, unknown
from torchsec.core.fields import Field

BATCH = "batch"

Shape = tuple[int, ...]


class Change(IntEnum):
    """What a view does to the array's axes, beyond choosing at which end the realisations lie."""

    NONE = 0
    # It adds axes of length 1, or turns a vector.
    PADDED = 1
    # It makes instances of axes that the field could have had, for one receive antenna.
    ROWS = 2
    # The same for the trailing axes of length 1 that MATLAB drops.
    TRIMMED = 3
    # The same for axes of length 1 anywhere else.
    OTHER = 4


class View(NamedTuple):
    batch: Shape
    own: Shape
    order: str = "first"
    change: Change = Change.NONE

    @property
    def makes_instances(self) -> bool:
        return self.change >= Change.ROWS

    def of(self, values: np.ndarray) -> np.ndarray:
        if self.order != "last":
            return values.reshape(self.batch + self.own)
        count = len(self.batch)
        return np.moveaxis(values.reshape(self.own + self.batch), range(-count, 0), range(count))

    def effect(self) -> tuple[Shape, Shape, bool]:
        """What two views share if they give the same instances. The last entry is whether the data move."""
        batch = tuple(size for size in self.batch if size > 1)
        return batch, self.own, self.order == "last" and bool(batch) and math.prod(self.own) > 1


def _split(shape: Shape, own: int, order: str) -> tuple[Shape, Shape]:
    cut = max(len(shape) - own, 0)
    return (shape[:cut], shape[cut:]) if order == "first" else (shape[own:], shape[:own])


def _placements(sizes: Shape, axes: int) -> list[Shape]:
    """The sizes in their order, among axes of length 1."""
    places = itertools.combinations(range(axes), len(sizes))
    return list(dict.fromkeys(tuple(dict(zip(x, sizes, strict=True)).get(k, 1) for k in range(axes)) for x in places))


def _shape(field: Field, array: Array) -> Shape:
    """MATLAB has no scalars or vectors, and its trailing axes of length 1 say nothing."""
    shape = array.values.shape
    if array.loose and len(shape) == 2 and len(field.axes) < 2 and 1 in shape:
        shape = (array.values.size,)
    while array.loose and len(shape) > len(field.axes) and shape[-1] == 1:
        shape = shape[:-1]
    return shape


def views(field: Field, array: Array, order: str) -> Iterator[View]:
    shape, axes, is_channel = _shape(field, array), len(field.axes), field.kind == "channel"
    batch, own = _split(shape, axes, order)
    if len(own) == axes or not is_channel:
        yield View(batch, own, order)
    if is_channel:
        is_vector = array.loose and sum(size > 1 for size in own) == 1
        for padded in _placements(tuple(size for size in own if size > 1) if is_vector else own, axes):
            if padded != own:
                yield View(batch, padded, order, Change.PADDED if array.values.size > 1 else Change.NONE)
    if not is_channel and not array.loose:
        return
    # One axis more counts the realisations, and the field lacks one.
    for kept in range(min(axes, len(shape))):
        batch, own = _split(shape, kept, order)
        place = 0 if len(set(field.axes[-2:])) == 1 else axes - 2
        for padded in _placements(own, axes):
            if array.loose and order == "first" and padded == own + (1,) * (axes - kept):
                yield View(batch, padded, order, Change.TRIMMED)
            if kept == axes - 1 and (is_channel or not kept):
                is_row = padded == (*own[:place], 1, *own[place:])
                yield View(batch, padded, order, Change.ROWS if is_row else Change.OTHER)


def pages_last(view: View) -> View:
    """MATLAB's habit for several matrices, `H(:, :, k)`."""
    return view._replace(own=view.own[2:] + view.own[:2])


def axis_names(field: Field) -> tuple[str, ...]:
    """An axis that has only a length goes by that, as in `h.mat:users[2,K]`."""
    return tuple(map(str, field.axes))


def with_named_axes(name: str, field: Field, array: Array) -> Array:
    """The array in the field's layout, from the names that the user gave its axes. An axis left out has length 1."""
    assert array.axis_names is not None
    names, values, own = array.axis_names, array.values, axis_names(field)
    for axis in names:
        if axis != BATCH and axis not in own:
            raise InputError(f"{name}: {unknown('axis', axis, dict.fromkeys([*own, BATCH]))}")
        if axis != BATCH and names.count(axis) > own.count(axis):
            raise InputError(f"{name}: the axis {axis} is named {names.count(axis)} times in [{','.join(names)}]")
    shape = values.shape + (1,) * (len(names) - values.ndim) * array.loose
    while len(shape) > len(names) and shape[-1] == 1:
        shape = shape[:-1]
    shape = tuple(size for size in shape if size > 1) if len(shape) > len(names) else shape
    if len(shape) != len(names):
        raise InputError(f"{name}: {array.source} names {len(names)} axes, but the array has shape {values.shape}")
    free = dict(enumerate(names))
    order, arranged = [k for k, axis in free.items() if axis == BATCH], []
    for axis in own:
        place = next((k for k, other in free.items() if other == axis), None)
        arranged.append(1 if place is None else shape[place])
        if place is not None:
            order.append(place)
            del free[place]
    batch = [size for size, axis in zip(shape, names, strict=True) if axis == BATCH]
    return array._replace(values=values.reshape(shape).transpose(order).reshape(batch + arranged), loose=False)
