"""Which problems exist, and which solvers each has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchsec.core.errors import InputError, unknown
from torchsec.core.problem import Problem
from torchsec.core.solver import Solver


@dataclass(frozen=True)
class Entry:
    problem: type[Problem]
    solvers: Mapping[str, type[Solver]]

    @property
    def default(self) -> str:
        return next(iter(self.solvers))


# The problems that have a name for configs and the command line.
ENTRIES: dict[str, Entry] = {}
_BY_CLASS: dict[type, Entry] = {}


def register(problem: type[Problem], solvers: Mapping[str, type[Solver]], *, listed: bool = True) -> None:
    """Make a problem known to `solve`, with its default solver first. If `listed`, configs and the CLI know it too."""
    _BY_CLASS[problem] = Entry(problem, dict(solvers))
    if listed:
        ENTRIES[problem.name] = _BY_CLASS[problem]


def entry_for(problem: Any) -> Entry:
    """The entry of a problem, of its class, or of its name in either spelling."""
    if isinstance(problem, str):
        for name, entry in ENTRIES.items():
            if problem in (name, entry.problem.__name__):
                return entry
        raise unknown("problem", problem, ENTRIES)
    kind = problem if isinstance(problem, type) else type(problem)
    for ancestor in kind.__mro__:
        if ancestor in _BY_CLASS:
            return _BY_CLASS[ancestor]
    raise InputError(f"problem: expected one of torchsec.problems, got {kind.__name__}")
