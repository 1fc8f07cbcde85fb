"""What a file holds, before any of it is loaded: arrays, groups of named parts, and cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsec.core.device import bytes_from_environment
from torchsec.core.errors import InputError

_LIMIT_VARIABLE, _DEFAULT_LIMIT = "TORCHSEC_MAX_BYTES", 2**31


@dataclass(frozen=True)
class Lazy:
    """A part that is read on demand. It then gives an array of numbers or of cells, or a dict of named parts."""

    shape: tuple[int, ...]
    read: Callable[[], Any]
    kind: str = ""


def unreadable(reason: str, kind: str) -> Lazy:
    """A part that is no array. It is an error only if it is asked for."""

    def refuse() -> None:
        raise InputError(reason)

    return Lazy((), refuse, kind)


def matlab_object(kind: str) -> Lazy:
    return unreadable(f"it is a MATLAB {kind}, which only MATLAB can decode; save its numbers as a plain array", kind)


def opened(node: Any) -> Any:
    return node.read() if isinstance(node, Lazy) else node


def is_cells(node: Any) -> bool:
    return isinstance(node, np.ndarray) and node.dtype == object


def cells_of(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    """Cells without their axes of length 1, which MATLAB gives to every list."""
    cells = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        cells[index] = item
    return cells.reshape([size for size in shape if size != 1] or -1)


def summary(node: Any) -> str:
    if isinstance(node, dict):
        return "{" + listing(node) + "}"
    kind = getattr(node, "kind", "cell" if is_cells(node) else "")
    return f"{tuple(node.shape)} {kind}".strip() if hasattr(node, "shape") else type(node).__name__


def listing(group: dict[str, Any], most: int = 40) -> str:
    names = [f"{name} {summary(node)}" for name, node in list(group.items())[:most]]
    return ", ".join(names + [f"and {len(group) - most} more"] * (len(group) > most)) or "nothing"


def check_size(shape: tuple[int, ...], itemsize: int = 1) -> None:
    """Refuse what would not fit within the limit."""
    limit = bytes_from_environment(_LIMIT_VARIABLE) or _DEFAULT_LIMIT
    size = math.prod(map(int, shape)) * itemsize
    if size > limit:
        raise InputError(f"declares {size:.3g} bytes, past the limit of {limit:.3g}; set {_LIMIT_VARIABLE} to raise it")


def check_whole(declared: int, present: int) -> None:
    if declared > present:
        raise InputError(f"is cut short: it declares {declared:,} bytes, but has {max(present, 0):,}")


def numeric_size(dtype: np.dtype) -> int:
    """The bytes of an entry once read. Whole numbers become double precision."""
    return dtype.itemsize if dtype.kind in "fc" else max(dtype.itemsize, 8)
