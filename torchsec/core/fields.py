"""A problem's tensor fields: how they are declared, converted and checked."""

import cmath
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, get_args

import numpy as np
import torch
from torch import Tensor

from torchsec.core.errors import InputError, check_choice, check_count
from torchsec.core.units import parse_complex, parse_quantity

Kind = Literal["channel", "data", "number", "budget", "target", "noise"]
Role = Literal["amplitude", "gain", "shape"]
Shape = tuple[int, ...]
T = TypeVar("T")


@dataclass(frozen=True)
class Field:
    """One tensor input of a problem.

    Attributes:
        kind: a `channel` is real or complex. A `budget` (a power) and a `target` (a rate or an SINR) are real and not
            negative. A `noise` is positive. Only channels need all their axes: others may be one number for all.
            `data` is like a channel, but stays real beside complex ones. A `number` is real, of either sign.
        axes: those after the batch axes, each a name or a length. Axes of one name have one length.
        help: one line for the command line's help.
        optional: whether None is allowed.
        swept: whether a comparison's sweep moves this budget or target.
        role: what a channel field holds: a link's `amplitude`, its power `gain` or correlation, or a `shape` that is no
            link, such as a set of directions.
        limit: for a channel to somebody who must not be disturbed, the field that limits what arrives there.
        error_of: for the variance or the squared radius of a channel's error, that channel's name.
        passive: whether a channel ends at something that has no receiver noise, such as a surface.
        decibels: whether a target may be written in dB, as an SINR may and a rate may not.
        signed: whether a `number` may be negative.

    Example:
        >>> import torchsec as ts
        >>> ts.problems.MimoWiretap.fields["h_bob"].axes
        ('Nb', 'Nt')
    """

    kind: Kind
    axes: tuple[str | int, ...] = ()
    help: str = ""
    optional: bool = False
    swept: bool = True
    role: Role = "amplitude"
    limit: str | None = None
    error_of: str | None = None
    passive: bool = False
    decibels: bool = True
    signed: bool = True

    def __post_init__(self) -> None:
        check_choice("kind of field", self.kind, get_args(Kind))
        check_choice("role of a field", self.role, get_args(Role))
        axes = self.axes if isinstance(self.axes, Iterable) else (self.axes,)
        object.__setattr__(self, "axes", tuple(x if isinstance(x, str) else check_count("axis", x, 1) for x in axes))

    @property
    def is_link(self) -> bool:
        return self.kind == "channel" and self.role != "shape"

    @property
    def is_gain(self) -> bool:
        return self.role == "gain"

    @property
    def is_power(self) -> bool:
        return self.kind in ("budget", "noise")

    @property
    def may_be_negative(self) -> bool:
        return self.kind in ("channel", "data") or (self.kind == "number" and self.signed)

    @property
    def takes_decibels(self) -> bool:
        return self.is_power or (self.kind == "target" and self.decibels)

    @property
    def layout(self) -> str:
        return f"[..., {', '.join(map(str, self.axes))}]"


NOT_NEGATIVE = Field("target", decibels=False)


def as_tensor(name: str, value: Any) -> Tensor:
    """A floating-point tensor. Python numbers become double precision, and stay on the CPU."""
    if not isinstance(value, Tensor):
        value = _from_array(name, value)
    if value.dtype == torch.bool or value.layout != torch.strided:
        raise InputError(f"{name}: expected a dense array of numbers, got {value.dtype}, {value.layout}")
    if value.dtype in (torch.float16, torch.bfloat16):
        return value.float()
    return value if value.is_floating_point() or value.is_complex() else value.double()


def _from_array(name: str, value: Any) -> Tensor:
    try:
        if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
            return torch.stack(list(value))
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name}: expected a rectangular array of numbers ({error})") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name}: expected numbers, got {value!r:.60}")
    single = array.dtype.itemsize <= {"c": 8, "f": 4}.get(array.dtype.kind, 0)
    dtype = (np.complex128, np.complex64)[single] if array.dtype.kind == "c" else (np.float64, np.float32)[single]
    return torch.from_numpy(np.asarray(array, dtype, "C", copy=None if array.flags.writeable else True))


def number_from_text(name: str, field: Field, text: str) -> float:
    quantity = parse_quantity(text)
    if quantity is None:
        raise InputError(f"{name}: {text!r} is not a number; write it like 10, 1e-3 or 10dB")
    if quantity[1] and not field.takes_decibels:
        raise InputError(f"{name}: is not a power, so it cannot be given in dB (got {text!r})")
    return quantity[0]


def numbers_in(name: str, field: Field, nested: Any) -> Any:
    """Nested lists with their text read as numbers, which in a channel may be complex: `1-2j`."""
    if isinstance(nested, list | tuple):
        return [numbers_in(name, field, item) for item in nested]
    if not isinstance(nested, str):
        return nested
    if field.kind == "channel" and parse_quantity(nested) is None and (number := parse_complex(nested)) is not None:
        return number
    return number_from_text(name, field, nested)


def _refuse(name: str, tensor: Tensor, bad: Tensor, rule: str) -> None:
    if bad.any():
        index = tuple(bad.nonzero()[0].tolist())
        place = f" at index {list(index)} ({int(bad.sum())} of {bad.numel()} entries)" if index else ""
        raise InputError(f"{name}: {rule}, got {tensor[index].item():g}{place}")


def check_finite(name: str, tensor: Tensor) -> None:
    tensor = tensor.detach()
    if not cmath.isfinite(tensor.sum().item()):
        _refuse(name, tensor, ~tensor.isfinite(), "must be finite, with no NaN or infinity")


def convert(name: str, field: Field, value: Any) -> Tensor:
    """The value as a tensor whose entries suit the field."""
    if isinstance(value, str):
        value = number_from_text(name, field, value)
    elif isinstance(value, list | tuple):
        value = numbers_in(name, field, value)
    if type(value) in (float, int) and 0 < value < math.inf:
        return torch.from_numpy(np.array(value, np.float64))
    tensor = as_tensor(name, value)
    check_finite(name, tensor)
    if field.kind in ("channel", "data"):
        return tensor
    if tensor.is_complex():
        raise InputError(f"{name}: must be real, got {tensor.dtype}")
    if tensor.numel() and tensor.min().item() > 0:
        return tensor
    if field.kind == "noise":
        _refuse(name, tensor, tensor <= 0, "must be positive (it is linear: write decibels like '-90dB')")
    elif not field.may_be_negative:
        hint = " (it is linear: write decibels like '-10dB')" if field.takes_decibels else ""
        _refuse(name, tensor, tensor < 0, f"must not be negative{hint}")
    return tensor


def common_device(given: Mapping[str, Any]) -> torch.device:
    """The one device of the tensors given. Arrays, numbers and CPU scalars follow it."""
    placed = {n: x.device for n, x in given.items() if isinstance(x, Tensor) and (x.ndim or x.device.type != "cpu")}
    if len(set(placed.values())) > 1:
        raise InputError("fields lie on different devices: " + ", ".join(f"{n} on {d}" for n, d in placed.items()))
    return next(iter(placed.values()), torch.device("cpu"))


def axis_sizes(fields: Mapping[str, Field], tensors: Mapping[str, Tensor]) -> dict[str, int]:
    """The length of each named axis, on which all fields must agree."""
    return _minding_matlab(_axis_sizes, fields, tensors)


def batch_shape(fields: Mapping[str, Field], tensors: Mapping[str, Tensor]) -> torch.Size:
    """The shape to which the batch axes of all fields broadcast."""
    return _minding_matlab(_batch_shape, fields, tensors)


def _minding_matlab(read: Callable[..., T], fields: Mapping[str, Field], tensors: Mapping[str, Tensor]) -> T:
    shapes = {name: tuple(x.shape) for name, x in tensors.items()}
    try:
        return read(fields, shapes)
    except InputError as error:
        moved = {name: x[len(fields[name].axes) :] + x[: len(fields[name].axes)] for name, x in shapes.items()}
        try:
            _axis_sizes(fields, moved), _batch_shape(fields, moved)
        except InputError:
            raise error from None
        raise InputError(
            f"{error}. The fields would fit with their batch axes last, which is MATLAB's order of axes. Batch axes "
            "come first here: move them, as with numpy.moveaxis(h, -1, 0)"
        ) from None


def _axis_sizes(fields: Mapping[str, Field], shapes: Mapping[str, Shape]) -> dict[str, int]:
    sizes: dict[str, int] = {}
    source: dict[str, str] = {}
    for name, shape in sorted(shapes.items(), key=lambda item: fields[item[0]].kind != "channel"):
        field, is_channel = fields[name], fields[name].kind == "channel"
        if is_channel and len(shape) < len(field.axes):
            raise InputError(f"{name}: expected shape {field.layout}, got {shape}")
        for axis, size in zip(reversed(field.axes), reversed(shape), strict=False):
            if size == 0:
                raise InputError(f"{name}: axis {axis} is empty in shape {shape}, read as {field.layout}")
            if isinstance(axis, int):
                if size != axis and (is_channel or size != 1):
                    raise InputError(f"{name}: expected shape {field.layout}, got {shape}")
            elif axis not in sizes:
                sizes[axis], source[axis] = size, name
            elif size != sizes[axis] and (is_channel or size != 1):
                raise InputError(
                    f"{name}: shape {shape}, read as {field.layout}, has {axis}={size}, "
                    f"but {source[axis]} has {axis}={sizes[axis]}"
                )
    return sizes


def broadcast(*shapes: tuple[int, ...]) -> torch.Size:
    """As `torch.broadcast_shapes`, whose first call spends most of a second on imports."""
    return torch.Size(shapes[0] if len(set(shapes)) == 1 else np.broadcast_shapes(*shapes))


def _batch_shape(fields: Mapping[str, Field], shapes: Mapping[str, Shape]) -> torch.Size:
    batches = {name: x[: max(len(x) - len(fields[name].axes), 0)] for name, x in shapes.items()}
    try:
        return broadcast(*batches.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in batches.items() if shape)
        raise InputError(f"batch axes do not broadcast: {listed}") from None
