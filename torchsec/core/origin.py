"""Telling the package's own code from a user's, which may have changed the mathematics."""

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
