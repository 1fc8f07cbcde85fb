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
    Status.FEASIBLE: "The solution is feasible. This solver makes no claim that it is optimal.",
    Status.MAX_STEPS: "The steps ran out before tol was met. Raise max_steps, or use the default solver.",
    Status.STALLED: "Progress stopped before tol was met. Loosen tol, or give the input in double precision.",
    Status.INFEASIBLE: "No solution can meet the constraints. Lower the target.",
    Status.NOT_FOUND: "This solver found no feasible solution, though one may exist. Use the default solver.",
    Status.NUMERICAL_ERROR: "The arithmetic overflowed or failed. Check the scale of the channels and the noise.",
    Status.VIOLATED: "This baseline ignores a constraint, and its solution breaks it. Use the default solver.",
}
