"""Which solvers each problem has. `solvers/names.py` enters our own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchsec.core.errors import InputError
from torchsec.core.problem import Problem

# A subclass of `Solver`, which itself asks here for the solvers that would fit in memory.
SolverClass = type[Any]


@dataclass(frozen=True)
class Entry:
    problem: type[Problem]
    solvers: Mapping[str, SolverClass]

    @property
    def default(self) -> str:
        return next(iter(self.solvers))

    def resolved(self, name: Any) -> Any:
        """The name, with that of the default in place of None or `"default"`."""
        return self.default if name is None or (name == "default" and name not in self.solvers) else name


# The problems that have a name for configs and the command line.
ENTRIES: dict[str, Entry] = {}
_BY_CLASS: dict[type, Entry] = {}


def register(problem: type[Problem], solvers: Mapping[str, SolverClass] | None = None, *, listed: bool = True) -> None:
    """Give a problem its solvers, the default first, or else `generic`.

    If `listed`, configs and the CLI know its name.
    """
    taken = ENTRIES.get(problem.name) if listed else None
    if listed and taken and taken.problem.__qualname__ != problem.__qualname__:
        raise InputError(f"name: {problem.name!r} already belongs to {taken.problem.__name__}; give the class its own")
    inherited = entry_for(problem if hasattr(problem, "variables") else Problem).solvers
    _BY_CLASS[problem] = Entry(problem, dict(solvers or inherited))
    if listed:
        ENTRIES[problem.name] = _BY_CLASS[problem]


def entry_for(problem: Problem | type[Problem]) -> Entry:
    """A problem's own solvers, or else its nearest ancestor's. There are none until `torchsec.solvers` is imported."""
    kind = problem if isinstance(problem, type) else type(problem)
    for ancestor in kind.solvable_as():
        if ancestor in _BY_CLASS:
            return _BY_CLASS[ancestor] if ancestor is kind else Entry(kind, _BY_CLASS[ancestor].solvers)
    return Entry(kind, {})
