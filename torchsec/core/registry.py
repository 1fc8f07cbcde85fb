"""Which problems exist, and which solvers each has."""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchsec.core.errors import InputError, unknown
from torchsec.core.problem import Problem

if TYPE_CHECKING:
    from torchsec.core.solver import Solver


@dataclass(frozen=True)
class Entry:
    problem: type[Problem]
    solvers: Mapping[str, type["Solver"]]

    @property
    def default(self) -> str:
        return next(iter(self.solvers))


# The problems that have a name for configs and the command line.
ENTRIES: dict[str, Entry] = {}
_BY_CLASS: dict[type, Entry] = {}
# Problems that wrap any other, by the prefix of their names.
_WRAPPERS: dict[str, Any] = {}


def _catalogue() -> Any:
    """Importing the solvers registers our own problems.

    They are built on this module, so it cannot do so at the top.
    """
    return import_module("torchsec.solvers")


def _or_generic(solvers: Mapping[str, type["Solver"]] | None) -> dict[str, type["Solver"]]:
    return dict(solvers) if solvers else {"generic": _catalogue().Generic}


def register(
    problem: type[Problem], solvers: Mapping[str, type["Solver"]] | None = None, *, listed: bool = True
) -> None:
    """Give a problem its solvers, the default first, or else `generic`.

    If `listed`, configs and the CLI know its name.
    """
    _catalogue()
    taken = ENTRIES.get(problem.name) if listed else None
    if listed and taken and taken.problem.__qualname__ != problem.__qualname__:
        raise InputError(f"name: {problem.name!r} already belongs to {taken.problem.__name__}; give the class its own")
    inherited = entry_for(problem).solvers if hasattr(problem, "variables") and not solvers else solvers
    _BY_CLASS[problem] = Entry(problem, _or_generic(inherited))
    if listed:
        ENTRIES[problem.name] = _BY_CLASS[problem]


def register_wrapper(prefix: str, wrapper: type[Problem], solvers: Mapping[str, type["Solver"]]) -> None:
    """`wrapper.of(kind)` is a class for each other problem, whose name is the prefix and that problem's name."""
    _WRAPPERS[prefix], _BY_CLASS[wrapper] = wrapper, Entry(wrapper, solvers)


def entry_for(problem: Any) -> Entry:
    """The entry of a problem, of its class, of its name in either spelling, or of its import path."""
    if not _BY_CLASS:
        _catalogue()
    if isinstance(problem, str):
        for name, entry in ENTRIES.items():
            if problem in (name, entry.problem.__name__):
                return entry
        for prefix, wrapper in _WRAPPERS.items():
            if problem.startswith(prefix):
                return entry_for(wrapper.of(entry_for(problem.removeprefix(prefix)).problem))
        if "." not in problem:
            raise unknown("problem", problem, ENTRIES)
        try:
            problem = pkgutil.resolve_name(problem)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(f"problem: cannot import {problem!r} ({error}); add its folder to PYTHONPATH") from None
    kind = problem if isinstance(problem, type) else type(problem)
    for ancestor in kind.__mro__:
        if ancestor in _WRAPPERS.values():
            return Entry(kind, _BY_CLASS[ancestor].solvers)
        # A solver with a proof of its own does not serve a statement that has been changed.
        if ancestor in _BY_CLASS and (ancestor is kind or not vars(ancestor).get("variables")):
            return _BY_CLASS[ancestor] if ancestor is kind else Entry(kind, _BY_CLASS[ancestor].solvers)
    if not issubclass(kind, Problem):
        raise InputError(f"problem: expected one of torchsec.problems, or a subclass of Problem; got {kind.__name__}")
    return Entry(kind, _or_generic(None))
