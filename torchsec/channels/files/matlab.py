"""MATLAB v4 and v5 files, which `save -v4`, `-v6` and `-v7` write.

`scipy.io.whosmat` fails on a file that holds a string, a table or a datetime, so the variables are listed here, and
SciPy is given one at a time.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from torchsec.channels.files.tree import Lazy, cells_of, check_size, check_whole, matlab_object

_HEADER, _COMPRESSED, _OPAQUE = 128, 15, 17
_KINDS = {1: "cell", 2: "struct", 4: "char"}
_OBJECTS = {3: "object", 16: "function handle", _OPAQUE: "object"}
# The first entry of the handle that stands for an object.
_HANDLE = 0xDD000000
_V4_ITEM_SIZES = (8, 4, 4, 2, 2, 1)


class _Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    # The bytes in the file, and once unpacked.
    span: slice
    declared: int


def _node(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        check_size(value.shape, 16)
        return value.toarray()
    is_handle = value.dtype == np.uint32 and value.size and value.flat[0] == _HANDLE
    if is_handle or isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        return matlab_object("object")
    if value.dtype.names:
        fields = {name: [_node(entry[name]) for entry in value.flat] for name in value.dtype.names}
        return {name: parts[0] if value.size == 1 else cells_of(parts, value.shape) for name, parts in fields.items()}
    return cells_of([_node(cell) for cell in value.flat], value.shape) if value.dtype == object else np.asarray(value)


def _read(path: Path, header: bytes, variable: _Variable) -> Any:
    check_size((variable.declared,))
    check_size(variable.shape, 8)
    with path.open("rb") as stream:
        stream.seek(variable.span.start)
        alone = io.BytesIO(header + stream.read(variable.span.stop - variable.span.start))
    return _node(scipy.io.loadmat(alone)[variable.name])


def _elements(content: bytes, order: str) -> Iterator[bytes]:
    """The contents of consecutive tagged elements. Up to four bytes share their tag's eight."""
    start = 0
    while True:
        kind, size = struct.unpack_from(f"{order}II", content, start)
        first, size = (start + 4, kind >> 16) if kind >> 16 else (start + 8, size)
        yield content[first : first + size]
        start = first + size + -(first + size) % 8


def open_matlab(path: Path) -> dict[str, Lazy]:
    variables, length = {}, path.stat().st_size
    with path.open("rb") as stream:
        header = stream.read(_HEADER)
        order = "<" if header.endswith(b"IM") else ">"
        while (start := stream.tell()) < length:
            check_whole(start + 8, length)
            kind, size = struct.unpack(f"{order}II", stream.read(8))
            check_whole(end := start + 8 + size, length)
            content = stream.read(min(size, 4096))
            if kind == _COMPRESSED:
                content = zlib.decompressobj().decompress(content, 4096)
                size, content = struct.unpack_from(f"{order}II", content)[1], content[8:]
            stream.seek(end)
            parts = _elements(content, order)
            code = struct.unpack_from(f"{order}I", next(parts))[0] & 0xFF
            shape = () if code == _OPAQUE else tuple(np.frombuffer(next(parts), f"{order}i4").tolist())
            # MATLAB's own store of objects has no name.
            if not (name := next(parts).decode("latin-1")):
                continue
            if code in _OBJECTS:
                described = [next(parts), next(parts)][1].decode("latin-1") if code == _OPAQUE else _OBJECTS[code]
                variables[name] = matlab_object(described)
            else:
                read = partial(_read, path, header, _Variable(name, shape, slice(start, end), size))
                variables[name] = Lazy(shape, read, _KINDS.get(code, ""))
    return variables


def _v4_entry(head: bytes) -> tuple[str, tuple[int, int], int, int] | None:
    """A variable's name, shape, kind of matrix and bytes, or None if this is no v4 header."""
    for order, machine in (("<", 0), (">", 1)):
        code, rows, columns, imaginary, letters = struct.unpack(f"{order}5I", head[:20].ljust(20))
        precision, name = code % 1000 // 10, head[20 : 20 + letters]
        if code // 1000 == machine and precision < 6 and code % 10 < 3 and imaginary < 2 and name.endswith(b"\0"):
            size = 20 + letters + rows * columns * (1 + imaginary) * _V4_ITEM_SIZES[precision]
            return name.strip(b"\0").decode("latin-1"), (rows, columns), code % 10, size
    return None


def is_version_4(head: bytes) -> bool:
    return _v4_entry(head) is not None


def open_version_4(path: Path) -> dict[str, Lazy]:
    variables, length, start = {}, path.stat().st_size, 0
    with path.open("rb") as stream:
        while start < length:
            stream.seek(start)
            if (entry := _v4_entry(stream.read(4096))) is None:
                raise ValueError(f"no variable starts at byte {start}")
            name, shape, kind, size = entry
            check_whole(start + size, length)
            read = partial(_read, path, b"", _Variable(name, shape, slice(start, start + size), size))
            variables[name], start = Lazy(shape, read, ("", "char", "sparse")[kind]), start + size
    return variables
