"""Telling the package's own code from a user's, which may have changed the mathematics."""

import inspect
from abc import ABC
from collections.abc import Iterator
from types import CodeType
from typing import Any


def is_ours(class_or_function: Any) -> bool:
    return class_or_function.__module__.startswith("torchsec.")


def shipped_ancestor(kind: type) -> Any:
    return next(x for x in kind.__mro__ if is_ours(x))


def overrides_nothing(kind: type) -> bool:
    """Whether a class keeps every method of the package's own class that it extends, but for the constructor."""
    if (shipped := shipped_ancestor(kind)) is kind:
        return True
    names = (name for name in dir(shipped) if not name.startswith("__") and callable(getattr(shipped, name)))
    return all(is_ours(getattr(kind, name)) for name in names if name != "solution_type")


def is_users(class_or_function: Any) -> bool:
    home = (class_or_function.__module__ or "").partition(".")[0]
    return home not in ("torchsec", "torch", "numpy", "scipy", "builtins", "typing")


def own_classes(kind: type) -> list[type]:
    """The class and its ancestors, as far as a user wrote them."""
    return [x for x in kind.__mro__ if is_users(x) and x is not ABC]


def own_functions(kind: type) -> Iterator[Any]:
    """Their methods and properties."""
    for ancestor in own_classes(kind):
        for member in vars(ancestor).values():
            inner = next((getattr(member, x) for x in ("__func__", "fget", "func") if hasattr(member, x)), member)
            if inspect.isfunction(inner):
                yield inspect.unwrap(inner)


def nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in (x for x in code.co_consts if isinstance(x, CodeType)):
        yield from nested_code(constant)


def code_objects(kind: type) -> Iterator[CodeType]:
    return (code for function in own_functions(kind) for code in nested_code(function.__code__))
