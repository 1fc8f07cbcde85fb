"""Keeping the result of an analysis with what it was made from."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def cached(key: Callable[..., tuple[Any, ...]]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`key` takes the function's arguments. It gives the result's owner, and then what else it depends on."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def kept(*arguments: P.args, **options: P.kwargs) -> T:
            owner, *rest = key(*arguments, **options)
            results: dict[Any, T] = vars(owner).setdefault(function.__qualname__, {})
            if (own := tuple(rest)) not in results:
                results[own] = function(*arguments, **options)
            return results[own]

        return kept

    return decorate
