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


ENTRIES: dict[str, Entry] = {}


def register(problem: type[Problem], solvers: Mapping[str, type[Solver]]) -> None:
    """Make a problem known to `solve`, the command line, training and comparison. The first solver is the default."""
    ENTRIES[problem.name] = Entry(problem, dict(solvers))


def entry_for(problem: Any) -> Entry:
    """The entry of a problem, of its class, or of its name in either spelling."""
    if isinstance(problem, str):
        for name, entry in ENTRIES.items():
            if problem in (name, entry.problem.__name__):
                return entry
        raise unknown("problem", problem, ENTRIES)
    kind = problem if isinstance(problem, type) else type(problem)
    if not issubclass(kind, Problem):
        raise InputError(f"problem: expected one of torchsec.problems, got {kind.__name__}")
    return entry_for(kind.name)
