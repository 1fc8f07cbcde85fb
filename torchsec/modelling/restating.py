"""A program with another statement over the same fields, such as the nearest point or a smaller variable."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchsec.core.fields import Field
from torchsec.modelling.variable import Axis


def as_stated(problem: Any, kind: type) -> Any:
    """For running the class's own code, whose methods may call each other."""
    stated = copy.copy(problem)
    stated.__class__ = kind
    return stated


def subclass(kind: Any, fields: Mapping[str, tuple[Axis, ...]], **members: Any) -> type:
    """With further fields of these axes, and by default without the starts that the class offers."""
    defaults = {
        "fields": {**kind.fields, **{name: Field("data", axes) for name, axes in fields.items()}},
        "starts": next(vars(x)["starts"] for x in reversed(kind.__mro__) if "starts" in vars(x)),
        # A user's statement is looked at anew on each call, and ours is not.
        "__module__": kind.__module__,
    }
    return type(kind)(kind.__name__, (kind,), defaults | members)


def restated(problem: Any, kind: Any, tensors: Mapping[str, Tensor]) -> Any:
    """As one of such a subclass, with these values for its further fields."""
    changed = as_stated(problem, kind)
    changed.fields = {**problem.fields, **kind.fields}
    vars(changed).update(tensors)
    return changed
