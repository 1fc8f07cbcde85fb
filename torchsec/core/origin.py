"""Telling the package's own code from a user's, which may have changed the mathematics."""

from typing import Any


def is_ours(class_or_function: Any) -> bool:
    return class_or_function.__module__.startswith("torchsec.")
