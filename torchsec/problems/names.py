"""Finding a problem's class from what a user calls it."""

import pkgutil
from typing import Any

from torchsec import problems
from torchsec.core.errors import InputError, unknown
from torchsec.core.problem import Problem
from torchsec.core.registry import ENTRIES
from torchsec.problems.imperfect.model import PREFIX, ImperfectCSI

_SHIPPED = {
    kind.name: kind
    for name in problems.__all__
    if issubclass(kind := getattr(problems, name), Problem) and kind is not ImperfectCSI
}


def problem_class(problem: Any) -> type[Problem]:
    """From a problem, its class, its name in either spelling, or its import path."""
    if isinstance(problem, str):
        problem = _named(problem)
    kind = problem if isinstance(problem, type) else type(problem)
    if not issubclass(kind, Problem):
        raise InputError(f"problem: expected one of torchsec.problems, or a subclass of Problem; got {kind.__name__}")
    return kind


def _named(word: str) -> Any:
    known = _SHIPPED | {name: entry.problem for name, entry in ENTRIES.items()}
    for name, kind in known.items():
        if word in (name, kind.__name__):
            return kind
    if word.startswith(PREFIX):
        return ImperfectCSI.of(problem_class(word.removeprefix(PREFIX)))
    if "." not in word:
        raise unknown("problem", word, known)
    try:
        return pkgutil.resolve_name(word)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"problem: cannot import {word!r} ({error}); add its folder to PYTHONPATH") from None
