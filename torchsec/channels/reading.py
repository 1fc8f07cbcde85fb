"""Reading arrays from users' files, and fields from the text that names them."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchsec.core.errors import InputError
from torchsec.core.fields import Field, number_from_text
from torchsec.core.units import parse_quantity


def read_array(path: str | os.PathLike[str], variable: str | None = None) -> np.ndarray:
    """One numeric array from a .npy, .npz or MATLAB v5 file. A file with several needs the `variable`'s name."""
    return _read(Path(path), variable, None)[0]


def read_field(name: str, field: Field, text: str, folder: Path = Path()) -> Any:
    """A field given as a number, a number in dB, such numbers between commas, `FILE` or `FILE:VARIABLE`."""
    if parse_quantity(text) is not None:
        return number_from_text(name, field, text)
    if all(parse_quantity(item) is not None for item in text.split(",")):
        if not field.axes:
            raise InputError(f"{name}: expected one number with a decimal point, got {text!r}")
        return [number_from_text(name, field, item) for item in text.split(",")]
    path, variable = split_source(text, folder)
    if not path.exists() and not path.suffix[1:].isalpha():
        raise InputError(f"{name}: {text!r} is neither a number (like 10, 1e-3 or 10dB) nor a file")
    try:
        array, from_matlab = _read(path, variable, name)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    # MATLAB has no scalars or vectors: it saves them as matrices with an axis of length 1.
    if from_matlab and array.ndim == 2 and 1 in array.shape and len(field.axes) < 2:
        return array.reshape(-1) if array.size > 1 or field.axes else array.reshape(())
    return array


def split_source(text: str, folder: Path = Path()) -> tuple[Path, str | None]:
    """The path and the variable of `FILE` or `FILE:VARIABLE`. A file's own name may hold a colon."""
    head, _, tail = text.rpartition(":")
    whole = folder / Path(text).expanduser()
    if whole.exists() or not head or any(separator in tail for separator in "/\\"):
        return whole, None
    return folder / Path(head).expanduser(), tail


def _read(path: Path, variable: str | None, usual_name: str | None) -> tuple[np.ndarray, bool]:
    """The array, and whether MATLAB wrote it. The format is told from the first bytes, not from the suffix."""
    if not path.is_file():
        raise InputError(f"{path}: {'is a folder, not a file' if path.is_dir() else 'no such file'}")

    def choose(shapes: Mapping[str, Callable[[], tuple[int, ...]]]) -> str:
        wanted = variable or (next(iter(shapes)) if len(shapes) == 1 else usual_name)
        if wanted is not None and wanted in shapes:
            return wanted
        listed = ", ".join(f"{name} {shape()}" for name, shape in shapes.items()) or "nothing"
        fault = f"has no variable {variable!r}" if variable else f"name a variable, as in {path.name}:NAME"
        raise InputError(f"{path}: {fault}; it holds {listed}")

    try:
        with path.open("rb") as stream:
            head = stream.read(128)
        from_matlab = head[126:128] in (b"IM", b"MI") and not head.startswith((b"\x93NUMPY", b"PK"))
        if head.startswith(b"\x93NUMPY"):
            if variable:
                raise InputError(f"{path}: a .npy file holds one unnamed array; leave out ':{variable}'")
            array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
        elif head.startswith(b"PK"):
            with np.load(path, allow_pickle=False) as archive:
                array = archive[choose({name: _shape_in(archive, name) for name in archive.files})]
        elif from_matlab:
            array = _read_matlab(path, head, choose)
        else:
            raise InputError(f"{path}: is not a .npy, .npz or MATLAB v5 file")
    except InputError:
        raise
    except Exception as error:  # the readers raise a dozen unrelated types for a damaged file
        raise InputError(f"{path}: cannot be read; it is damaged, cut short or not numeric ({error})") from None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "iufc":
        raise InputError(f"{path}: expected a numeric array, not cells, a struct or text")
    return array, from_matlab


def _shape_in(archive: Any, name: str) -> Callable[[], tuple[int, ...]]:
    return lambda: np.shape(archive[name])


def _read_matlab(path: Path, head: bytes, choose: Callable[..., str]) -> Any:
    import scipy.io
    import scipy.sparse

    if head.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: is a MATLAB v7.3 file; save it again with save(..., '-v7')")
    name = choose({name: lambda shape=shape: shape for name, shape, _ in scipy.io.whosmat(path, appendmat=False)})
    with warnings.catch_warnings(action="error"):
        array = scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]
    return array.toarray() if scipy.sparse.issparse(array) else array
