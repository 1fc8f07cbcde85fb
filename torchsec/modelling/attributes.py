"""Attributes that a user's constructor computes from the fields. They do not follow when an instance is taken out."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsec.core.errors import InputError
from torchsec.core.origin import is_ours
from torchsec.modelling.graph import as_outputs
from torchsec.modelling.recording import users_line

# Their result takes no numbers from the first argument, or none from the others.
_SHAPED_LIKE, _TYPED_LIKE = ("new_", "_like"), ("to", "type_as")


class Unavailable:
    """Stands in for such an attribute, and refuses every use."""

    def __init__(self, name: str) -> None:
        self.name = name

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"{users_line()}: self.{self.name} was computed from the fields in the constructor, so it keeps their "
            "batch axes and does not follow them. Compute it in the statement, or make it a property"
        )

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), options: Any = None) -> NoReturn:
        next(x for x in _arrays((arguments, options), cls)).refuse()
        raise AssertionError

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self.refuse()


_OPERATORS = "add", "sub", "mul", "truediv", "matmul", "pow", "and", "or"
_OTHER_USES = "getitem", "iter", "len", "array", "float", "bool", "neg", "abs", "invert", "lt", "le", "gt", "ge"
for _use in (*_OPERATORS, *(f"r{x}" for x in _OPERATORS), *_OTHER_USES):
    setattr(Unavailable, f"__{_use}__", Unavailable.refuse)


def _arrays(nested: Any, kind: Any = Tensor | np.ndarray) -> Iterator[Any]:
    if isinstance(nested, kind):
        yield nested
    elif isinstance(nested, list | tuple | dict):
        for item in nested.values() if isinstance(nested, dict) else nested:
            yield from _arrays(item, kind)


class _Flow(TorchFunctionMode):
    """Notes what each result was computed from."""

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[tuple[list[Any], list[Any]]] = []

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result, name = function(*arguments, **options or {}), getattr(function, "__name__", "")
        if not any(part in name for part in _SHAPED_LIKE):
            given = arguments[:1] if name in _TYPED_LIKE else (*arguments, *_arrays((arguments, options)))
            self.steps.append((list(given), list(as_outputs(arguments[0] if name == "__setitem__" else result))))
        return result

    def reached_from(self, sources: list[Any]) -> set[int]:
        reached = set(map(id, sources))
        for given, results in self.steps:
            if not reached.isdisjoint(map(id, given)):
                reached.update(id(x) for x in results if isinstance(x, Tensor | np.ndarray))
        return reached


def noting_derived(constructor: Callable[..., None]) -> Callable[..., None]:
    """The constructor, which then leaves in `_derived` whether each such attribute has the batch axes."""

    @functools.wraps(constructor)
    def construct(self: Any, *arguments: Any, **options: Any) -> None:
        kind = type(self)
        if "_given_fields" in vars(self) or (is_ours(kind.__init__) and is_ours(kind.check)):
            return constructor(self, *arguments, **options)
        self._given_fields = []
        with _Flow() as flow:
            constructor(self, *arguments, **options)
        given = [x for x in vars(self).pop("_given_fields") if isinstance(x, Tensor | np.ndarray | list | tuple)]
        self._derived = _derived(self, flow.reached_from([*given, *self.field_tensors().values()]))
        if isinstance(vars(self).get("minimize"), int) and "minimize" not in self.option_values:
            self.minimise = bool(self.minimize)

    construct.notes_derived = True  # type: ignore[attr-defined]
    return construct


def _derived(problem: Any, reached: set[int]) -> dict[str, bool]:
    found, batch = dict[str, bool](), tuple(problem.batch_shape)
    own = {k: x for k, x in vars(problem).items() if k not in problem.fields and k not in problem.option_values}
    lengths = {length for length in batch if length > 1}
    for name, array in ((name, x) for name, value in own.items() for x in _arrays(value)):
        has_batch = not lengths.isdisjoint(array.shape) or (bool(lengths) and torch.Size(batch).numel() in array.shape)
        # What NumPy computes is out of sight, so there only the shape can tell.
        is_suspect = isinstance(array, np.ndarray) and array.ndim > len(batch) and array.shape[: len(batch)] == batch
        if id(array) in reached or (has_batch and is_suspect):
            found[name] = found.get(name, False) or has_batch
    return found


def of_one_instance(problem: Any) -> Mapping[str, Any]:
    """The attributes that an instance keeps. It computes any cached property anew."""
    kind = type(problem)
    if is_ours(kind):
        return vars(problem)
    kept = {k: x for k, x in vars(problem).items() if not isinstance(getattr(kind, k, None), functools.cached_property)}
    return kept | {name: Unavailable(name) for name, is_stale in problem._derived.items() if is_stale and name in kept}
