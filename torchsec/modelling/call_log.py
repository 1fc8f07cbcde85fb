"""The torch calls that a statement's code makes, by which a later run is known to compute the same."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_batchedtensor, maybe_get_bdim

from torchsec.modelling.graph import as_outputs
from torchsec.modelling.precision import InDouble
from torchsec.modelling.recording import Recorder

CAPTURED = "captured tensor "
# These hand a tensor's numbers to Python or NumPy without any operation.
_EXPORTS = {"numpy": "NumPy", "__array__": "NumPy", "tolist": "Python"}


def _cholesky(x: Tensor, upper: bool = False) -> Tensor:
    """NaN where torch would raise, so that one instance cannot fail its batch."""
    factor, failure = torch.linalg.cholesky_ex(x, upper=upper)
    return factor.masked_fill(failure[..., None, None] != 0, math.nan)


def _logdet(x: Tensor) -> Tensor:
    """Torch's own branches on the sign, which no kernel could follow."""
    sign, logarithm = torch.linalg.slogdet(x)
    return sign.log() + logarithm


_REPLACED: dict[Any, Any] = dict.fromkeys([torch.logdet, Tensor.logdet], _logdet)
_REPLACED |= dict.fromkeys([torch.linalg.cholesky, torch.cholesky, Tensor.cholesky], _cholesky)


def _memory(tensor: Tensor) -> int:
    """The same for all views of a tensor."""
    while is_batchedtensor(tensor):
        tensor = get_unwrapped(tensor)
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else id(tensor)


class CallLog(InDouble):
    """Lists the torch calls of a run, with all their arguments. Two runs with one list compute the same function.

    A tensor from outside is *captured*: it is an input like the fields, unless it is among the `pinned`.
    """

    def __init__(
        self, inputs: dict[str, Tensor], recorder: Recorder | None = None, pinned: Collection[str] = ()
    ) -> None:
        super().__init__()
        self.recorder, self.pinned = recorder, pinned
        self.calls: list[Any] = []
        self.captured: dict[str, Tensor] = {}
        self._kept, self._numbers = list(inputs.values()), {id(x): k for k, x in enumerate(inputs.values())}

    def _number(self, tensor: Tensor) -> int:
        self._kept.append(tensor)
        self._numbers[id(tensor)] = len(self._kept) - 1
        return len(self._kept) - 1

    def described(self, x: Any) -> Any:
        kind = type(x)
        if kind in (int, float, complex, bool, str, torch.dtype) or x is None or x is ...:
            return kind, x
        if isinstance(x, Tensor):
            return self._numbers[id(x)] if id(x) in self._numbers else self._unseen(x)
        if isinstance(x, list | tuple):
            return tuple(map(self.described, x))
        if kind is slice:
            return kind, self.described((x.start, x.stop, x.step))
        return (x.shape, x.dtype.str, x.tobytes()) if isinstance(x, np.ndarray) else repr(x)

    def _unseen(self, tensor: Tensor) -> Any:
        """`torch.vmap` wraps its inputs and takes views of its outputs, in no call that the log sees."""
        if is_batchedtensor(tensor):
            return maybe_get_bdim(tensor), self.described(get_unwrapped(tensor))
        if (memory := _memory(tensor)) not in map(_memory, self.captured.values()):
            for number in (k for k, x in enumerate(self._kept) if _memory(x) == memory):
                return number, tensor.shape, tensor.stride(), tensor.storage_offset()
        return self._capture(tensor)

    def _capture(self, tensor: Tensor) -> Any:
        self.captured[name := f"{CAPTURED}{len(self.captured)}"] = tensor
        if self.recorder is not None and name not in self.pinned:
            self.recorder.add_input(name, tensor)
        return self._number(tensor), tensor.shape, tensor.dtype

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        described = self.described((*arguments, *options.items()) if options else arguments)
        self.calls.append((function, described))
        if self.recorder is not None and getattr(function, "__name__", "") in _EXPORTS:
            self.recorder.note_reading(arguments[0], reader=_EXPORTS[function.__name__])
        result = super().__torch_function__(_REPLACED.get(function, function), types, arguments, options)
        for tensor in as_outputs(result):
            if isinstance(tensor, Tensor):
                self._number(tensor)
        return result
