"""The text format that Octave's `save` writes by default."""

import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchsec.channels.files.tree import Lazy, cells_of, check_size, unreadable
from torchsec.core.errors import InputError

_VARIABLE = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)


class _Record(NamedTuple):
    name: str
    kind: str
    keys: dict[str, str]
    shape: tuple[int, ...]
    words: list[str]


def is_octave(text: str) -> bool:
    return _VARIABLE.search("\n".join(text[:4096].splitlines()) + "\n") is not None


def _record(name: str, kind: str, body: str) -> _Record:
    keys = dict(re.findall(r"^[#%] (\w+): (.*)", body, re.MULTILINE))
    words = re.sub(r"^[#%].*", "", body, flags=re.MULTILINE).split()
    count = int(keys.get("ndims", 0))
    shape = words[:count] if count else (keys.get("rows", 1), keys.get("columns", 1))
    return _Record(name.strip(), kind.strip(), keys, tuple(map(int, shape)), words[count:])


def _array(record: _Record) -> np.ndarray:
    kind, shape = record.kind, record.shape
    check_size(shape, 16)
    parts = [word.strip("()").replace("NA", "nan").split(",") for word in record.words]
    numbers = np.array([complex(*map(float, part)) for part in parts], complex)
    numbers = numbers if "complex" in kind else numbers.real
    if "range" in kind:
        first, last, step = numbers[:3]
        check_size((count := math.floor((last - first) / step + 1e-9) + 1,), 8)
        return first + step * np.arange(count)[None]
    wanted = 3 * int(record.keys["nnz"]) if "sparse" in kind else min(shape) if "diagonal" in kind else math.prod(shape)
    if len(numbers) != wanted:
        raise InputError(
            f"is cut short or damaged: {record.name} declares {wanted:,} numbers, but has {len(numbers):,}"
        )
    if "sparse" in kind or "diagonal" in kind:
        array, places = np.zeros(shape, numbers.dtype), np.arange(wanted)
        rows, columns = (numbers[k::3].real.astype(int) - 1 for k in (0, 1)) if "sparse" in kind else (places, places)
        array[rows, columns] = numbers[2::3] if "sparse" in kind else numbers
        return array
    # A matrix is written row by row, and any other array with its first axis fastest.
    array = numbers.reshape(shape, order="F" if "ndims" in record.keys else "C")
    return array.astype(np.complex64 if "complex" in kind else np.float32) if kind.startswith("float") else array


def _node(record: _Record, rest: Iterator[_Record]) -> Any:
    """A cell's or a struct's parts are the records that follow it."""
    if record.kind == "cell":
        items = [_node(next(rest), rest) for _ in range(math.prod(record.shape))]
        order = np.arange(len(items)).reshape(record.shape, order="F").ravel()
        return cells_of([items[index] for index in order], record.shape)
    if "string" not in record.kind and "length" in record.keys:
        fields: dict[str, Any] = {}
        for _ in range(int(record.keys["length"])):
            part = next(rest)
            fields[part.name] = _node(part, rest)
        if record.kind == "scalar struct":
            return fields
        if record.kind == "struct":
            return {name: cells.item() if cells.size == 1 else cells for name, cells in fields.items()}
    elif re.search(r"scalar$|matrix$|range$", record.kind) and not record.kind.startswith("permutation"):
        return Lazy(record.shape, partial(_array, record), "range" * ("range" in record.kind))
    return unreadable(f"{record.name} is of Octave's type {record.kind!r}, not numbers", record.kind)


def read_octave(text: str) -> dict[str, Any]:
    pieces = _VARIABLE.split("\n".join(text.splitlines()) + "\n")
    records = map(_record, pieces[1::3], pieces[2::3], pieces[3::3])
    return {record.name: _node(record, records) for record in records}
