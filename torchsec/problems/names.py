"""Finding a problem's class from what a user calls it."""

import pkgutil
from typing import Any

from torchsec import problems
from torchsec.core.errors import InputError, unknown
from torchsec.core.problem import Problem
from torchsec.core.registry import ENTRIES
from torchsec.problems.bounded import model as bounded
from torchsec.problems.imperfect import model as imperfect
from torchsec.problems.pilots import model as pilots
from torchsec.problems.wrapping import Wrapper

# A name that starts with one of these is that wrapper around the problem that the rest names.
WRAPPERS: dict[str, Any] = {imperfect.PREFIX: imperfect.ImperfectCSI, pilots.PREFIX: pilots.FromPilots}
WRAPPERS |= {bounded.PREFIX: bounded.BoundedCSI}
_SHIPPED = {
    kind.name: kind
    for name in problems.__all__
    if issubclass(kind := getattr(problems, name), Problem) and not issubclass(kind, Wrapper)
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
    for prefix, wrapper in WRAPPERS.items():
        if word.startswith(prefix):
            return wrapper.of(problem_class(word.removeprefix(prefix)))
    if "." not in word:
        raise unknown("problem", word, known)
    try:
        return pkgutil.resolve_name(word)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"problem: cannot import {word!r} ({error}); add its folder to PYTHONPATH") from None
