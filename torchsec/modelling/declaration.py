"""What follows from a program's class: its solution's type, its constructor, and which hooks it may inherit."""

import collections
import inspect
from collections.abc import Mapping
from typing import Any

from torchsec.core.errors import InputError
from torchsec.core.fields import Field
from torchsec.core.origin import is_ours
from torchsec.modelling.variable import Variable

REQUIRED = inspect.Parameter.empty
# What every problem has, and no field or option can be called.
_RESERVED = ("name", "fields", "variables", "defaults", "minimise", "sizes", "batch_shape", "device", "dtype", "value")
# The hooks that say what a problem is. A class that writes one itself has set its statement aside.
DEFINING_HOOKS = ("_value", "_violation", "_constraints", "_worst_case_terms")
# A shipped problem may write these by hand, for its own statement alone.
_SHORTCUTS = (
    *DEFINING_HOOKS,
    *("_project", "_infeasible", "_invariants", "_from_unconstrained", "_rounded"),
    *("sufficient_ranks", "_patience", "constrained_fields", "value_bytes", "in_double"),
)


def _check(cls: Any, label: str, kind: type, wanted: str) -> None:
    declared = getattr(cls, label)
    if not isinstance(declared, Mapping) or not all(isinstance(x, kind) for x in declared.values()):
        raise InputError(f"{cls.__name__}.{label}: expected a dict from names to {wanted}")
    for name in (name for name in declared if not name.isidentifier() or name.startswith("_")):
        raise InputError(f"{cls.__name__}.{label}: {name!r} must be a Python name that starts with a letter")


def _keywords(cls: Any) -> dict[str, Any]:
    keywords = {
        x: 1.0 if field.kind == "noise" else None if field.optional else REQUIRED for x, field in cls.fields.items()
    }
    given = {axis for field in cls.fields.values() for axis in field.axes}
    for variable in cls.variables.values():
        keywords |= {x: getattr(cls, x, REQUIRED) for x in variable.axes if isinstance(x, str) and x not in given}
        keywords |= {x: getattr(cls, x, REQUIRED) for x in variable.pinned_fields if x not in given | keywords.keys()}
        named = variable.options.values()
        keywords |= {x: getattr(cls, x) for x in named if isinstance(x, str) and x not in keywords and hasattr(cls, x)}
    return keywords | dict(cls.defaults)


def declare(cls: Any) -> None:
    _check(cls, "fields", Field, "ts.Field(...)")
    _check(
        cls, "variables", Variable, "Complex(...), Real(...), Phases(...), Covariance(...), Binary(...) or Unitary(...)"
    )
    # A class that gives its own value may have a solution of its own, too.
    if cls.follows_statement() or not hasattr(cls, "solution_axes"):
        cls.solution_axes = {name: x.axes for name, x in cls.variables.items()}
        if getattr(getattr(cls, "solution_type", None), "_fields", None) != tuple(cls.variables):
            cls.solution_type = collections.namedtuple("Solution", list(cls.variables), module=cls.__module__)  # type: ignore[misc]
            cls.solution_type.__qualname__ = f"{cls.__qualname__}.solution_type"
    cls._keywords = _keywords(cls)
    cls._positional = tuple(name for name in cls._positional if name in cls._keywords)
    for name in (name for name in cls._keywords if name in _RESERVED or callable(getattr(cls, name, None))):
        raise InputError(f"{cls.__name__}: {name!r} already names something that the class has; choose another name")


def signature(cls: Any) -> inspect.Signature:
    kinds = dict.fromkeys(cls._positional, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    kinds |= {name: inspect.Parameter.KEYWORD_ONLY for name in cls._keywords if name not in kinds}
    parameters = [inspect.Parameter(name, kind, default=cls._keywords[name]) for name, kind in kinds.items()]
    # A subclass may give a default to a field before one that has none.
    return inspect.Signature(parameters, __validate_parameters__=False)


def states_the_same(cls: Any, ancestor: Any) -> bool:
    return all(getattr(cls, name, None) == getattr(ancestor, name, None) for name in ancestor._statement_parts)


def drop_shortcuts(cls: Any, base: type) -> None:
    """Gives the class the hooks of `base` in place of those that a shipped ancestor wrote by hand."""
    for name in _SHORTCUTS:
        if is_ours(hook := getattr(cls, name)) and hook is not getattr(base, name):
            setattr(cls, name, getattr(base, name))
