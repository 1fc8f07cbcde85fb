"""HDF5 files, and MATLAB v7.3 files, which are HDF5 with the axes reversed."""

import re
from functools import partial
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from torchsec.channels.files.tree import Lazy, cells_of, check_size, matlab_object, numeric_size
from torchsec.core.errors import InputError

_PLAIN_CLASS = re.compile(r"|double|single|u?int\d+|logical|char|cell|struct|canonical empty")


def _numbers(array: np.ndarray) -> np.ndarray:
    names = array.dtype.names or ()
    is_pair = [name.lower()[0] for name in names] == ["r", "i"]
    return array[names[0]] + 1j * array[names[1]] if is_pair else array


def _dataset(dataset: h5py.Dataset, from_matlab: bool) -> Any:
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{dataset.name} is stored in other files, which are not read")
    if dataset.attrs.get("MATLAB_empty") or dataset.shape is None:
        return np.zeros((0, 0))
    if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array("")
    is_cells = h5py.check_ref_dtype(dataset.dtype) is not None
    check_size(dataset.shape, 256 if is_cells else numeric_size(dataset.dtype))
    array = np.asarray(dataset[()])
    array = array.T if from_matlab else array
    if is_cells:
        return cells_of([_node(dataset.file[cell], from_matlab) for cell in array.flat], array.shape)
    return np.array("") if array.dtype == object else _numbers(array)


def _sparse(group: h5py.Group) -> np.ndarray:
    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1
    check_size(shape, 16)
    if "data" not in group:
        return np.zeros(shape)
    matrix = scipy.sparse.csc_array(tuple(_dataset(group[name], False) for name in ("data", "ir", "jc")), shape)
    matrix.check_format()
    return matrix.toarray()


def _node(item: Any, from_matlab: bool) -> Lazy:
    kind = item.attrs.get("MATLAB_class", "")
    kind = kind.decode("ascii", "replace") if isinstance(kind, bytes) else str(kind)
    if "MATLAB_object_decode" in item.attrs or not _PLAIN_CLASS.fullmatch(kind):
        return matlab_object(kind or "object")
    if isinstance(item, h5py.Dataset):
        shape = tuple(item.shape or ())[:: -1 if from_matlab else 1]
        return Lazy(shape, partial(_dataset, item, from_matlab), "cell" * (item.dtype == object))
    if "MATLAB_sparse" in item.attrs:
        return Lazy((int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1), partial(_sparse, item))
    return Lazy(
        (1, 1) if from_matlab else (), partial(open_group, item, from_matlab), "struct" if from_matlab else "group"
    )


def open_group(group: h5py.Group, from_matlab: bool) -> dict[str, Lazy]:
    """The members, without MATLAB's own bookkeeping or links to other files."""
    names = [x for x in group if not x.startswith("#") and isinstance(group.get(x, getlink=True), h5py.HardLink)]
    return {name: _node(group[name], from_matlab) for name in names if not isinstance(group[name], h5py.Datatype)}
