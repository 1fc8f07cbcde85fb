"""Running a statement's code in double precision, whatever the precision of its constants."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsec.core.device import require_memory
from torchsec.modelling import operations
from torchsec.modelling.graph import as_outputs, found_in, mapped

_SHORT = frozenset({torch.float16, torch.bfloat16, torch.float32, torch.complex64})
_IN_DOUBLE = {Tensor.float: Tensor.double, Tensor.half: Tensor.double, Tensor.cfloat: Tensor.cdouble}  # type: ignore[attr-defined]
# These would read tensors in a list as plain numbers, out of sight of the recording.
_FROM_DATA = frozenset({torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor})
_FACTORIES = _FROM_DATA | {torch.arange, torch.full, torch.linspace, torch.logspace, torch.scalar_tensor}
# A result may have as many entries as the product of its operands'. Past this many, its size is found first.
_LARGE = 2**26


def doubled(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if dtype.is_complex else torch.float64 if dtype.is_floating_point else dtype


def in_double(tensor: Tensor) -> Tensor:
    return tensor.to(doubled(tensor.dtype)) if tensor.dtype in _SHORT else tensor


def holds_tensors(nested: Any) -> bool:
    return isinstance(nested, list | tuple) and next(found_in(nested, Tensor), None) is not None


def stacked(nested: Any) -> Tensor:
    """From lists of tensors and numbers."""
    if not holds_tensors(nested):
        return nested if isinstance(nested, Tensor) else _made_in_double(torch.tensor, (nested,), {})
    parts = [stacked(item) for item in nested]
    least = min(parts, key=Tensor.dim)
    return torch.stack([x.reshape(least.shape) if x.numel() == least.numel() == 1 else x for x in parts])


def _made_in_double(factory: Callable[..., Tensor], arguments: Any, options: dict[str, Any]) -> Tensor:
    result = factory(*arguments, **options)
    return factory(*arguments, **options | {"dtype": doubled(result.dtype)}) if result.dtype in _SHORT else result


def _as_fraction(x: Tensor | float) -> Tensor:
    return torch.as_tensor(x, dtype=torch.complex128 if torch.as_tensor(x).is_complex() else torch.float64)


def _gather(arguments: Any, tensors: list[Tensor], dtypes: set[torch.dtype]) -> None:
    """In one plain loop, since it runs for each call of each run of a user's code."""
    for x in arguments:
        if isinstance(x, Tensor):
            tensors.append(x)
            dtypes.add(x.dtype)
        elif isinstance(x, torch.dtype):
            dtypes.add(x)
        elif isinstance(x, (list, tuple)):
            _gather(x, tensors, dtypes)


def _check_size(function: Callable[..., Any], arguments: Any, options: dict[str, Any]) -> None:
    try:
        shapes, settings = mapped((arguments, options), Tensor, lambda x: torch.empty_like(x, device="meta"))
        results = as_outputs(function(*shapes, **settings))
    except Exception:  # the call itself will say what is wrong with it
        return
    needed = sum(x.numel() * x.element_size() for x in results if isinstance(x, Tensor))
    # The recording and its checks hold a few copies.
    require_memory(4 * needed, f"statement: one call of {function.__name__}", "Make the problem smaller")


class InDouble(TorchFunctionMode):
    """Each call computes what it would if torch's default were double precision. That default is not a thread's own."""

    def __init__(self) -> None:
        super().__init__()
        # One copy of each tensor from outside, so that a change in place is seen later.
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}

    def _copy(self, x: Tensor) -> Tensor:
        if x.dtype in _SHORT and id(x) not in self._copies:
            self._copies[id(x)] = x, in_double(x)
        return self._copies[id(x)][1] if x.dtype in _SHORT else x

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        if "generator" in options:
            # Another precision would give other draws.
            return function(*arguments, **options)
        tensors: list[Tensor] = []
        dtypes: set[torch.dtype] = set()
        _gather((*arguments, *options.values()) if options else arguments, tensors, dtypes)
        if not dtypes.isdisjoint(_SHORT):
            arguments, options = mapped(mapped((arguments, options), Tensor, self._copy), torch.dtype, doubled)
        if function in _FACTORIES:
            return self._made(function, arguments, options)
        if len(tensors) > 1:
            if math.prod(map(Tensor.numel, tensors)) > _LARGE:
                _check_size(function, arguments, options)
            if len(dtypes) > 1 and operations.named(function).needs_one_type:
                dtype = doubled(reduce(torch.promote_types, (x.dtype for x in tensors)))
                arguments = mapped(arguments, Tensor, lambda x: x if x.dtype == dtype else x.to(dtype))
        result = _IN_DOUBLE.get(function, function)(*arguments, **options)
        if not (isinstance(result, Tensor) and result.dtype in _SHORT):
            return result
        # Whole numbers have become fractions, or a factory has taken the default.
        if function is torch.where:
            return function(arguments[0], *map(_as_fraction, arguments[1:]), **options)
        return in_double(function(*mapped(arguments, Tensor, _as_fraction), **options) if tensors else result)

    def _made(self, factory: Any, arguments: Any, options: dict[str, Any]) -> Tensor:
        data = options.get("data", arguments[-1] if arguments else None)
        if factory not in _FROM_DATA or not (holds_tensors(data) or isinstance(data, Tensor)):
            return _made_in_double(factory, arguments, options)
        dtype = options.get("dtype") or (arguments[0].dtype if factory is Tensor.new_tensor else None)
        return stacked(data).to(dtype, copy=factory is not torch.as_tensor)
