"""How the work on one instance ended."""

from enum import IntEnum

# A solution is feasible if its relative violation is no larger.
FEASIBILITY_TOLERANCE = 1e-6


class Status(IntEnum):
    """The codes in `Result.status`. Result files store them, so a code never changes its meaning."""

    CONVERGED = 0
    FEASIBLE = 1
    MAX_STEPS = 2
    STALLED = 3
    INFEASIBLE = 4
    NOT_FOUND = 5
    NUMERICAL_ERROR = 6
    VIOLATED = 7

    @property
    def message(self) -> str:
        """What the status means, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The solution is feasible, and its gap or residual is within tol.",
    Status.FEASIBLE: (
        "The solution is feasible, with no claim that it is optimal. A baseline, a model and a search over discrete "
        "values make none. Otherwise the objective is flat here, so give init=, or a variable needs a bound."
    ),
    Status.MAX_STEPS: "The steps ran out before tol was met. Raise max_steps, or use the default solver.",
    Status.STALLED: "Progress stopped before tol was met. Loosen tol, raise starts, or use double precision.",
    Status.INFEASIBLE: "No solution can meet the constraints. Lower a floor, or raise a budget.",
    Status.NOT_FOUND: (
        "No feasible solution was found, though one may exist. Use the default solver, with more starts or a feasible "
        "init=, or ease the constraints that were missed."
    ),
    Status.NUMERICAL_ERROR: "The arithmetic overflowed or failed. Check the scale of the channels and the noise.",
    Status.VIOLATED: "This baseline ignores a constraint, and its solution breaks it. Use the default solver.",
}


class OpenGap(IntEnum):
    """The codes in `Result.open_gap`: why a value is further from its bound than was asked for."""

    NONE = 0
    NOT_TIGHT = 1
    TIME_LIMIT = 2
    MEMORY = 3
    PRECISION = 4

    @property
    def message(self) -> str:
        return _CAUSES[self]


_CAUSES = {
    OpenGap.NONE: "the gap is closed",
    OpenGap.NOT_TIGHT: "the relaxation is not tight: its optimum has a higher rank than any design",
    OpenGap.TIME_LIMIT: "time_limit was reached",
    OpenGap.MEMORY: "the open nodes would not fit in memory",
    OpenGap.PRECISION: "the relaxations could not be solved exactly enough",
}
