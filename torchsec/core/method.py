"""One method, applied to one family of problems. A public solver class chooses among these."""

from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchsec.core.result import History


class Outcome(NamedTuple):
    """What `Solver.run` found for one chunk. By default a solution is claimed to be feasible and no more.

    `value` is given only by a solver that has a cheaper or a more exact gradient for it than the solution's.
    """

    solution: Any
    status: Tensor | None = None
    iterations: Tensor | None = None
    bound: Tensor | None = None
    history: History | None = None
    prices: Tensor | None = None
    inner_iterations: Tensor | None = None
    infeasibility: Tensor | None = None
    value: Tensor | None = None
    constraints: Any = None
    worst_case: Any = None
    open_gap: Tensor | None = None


class Method:
    """Its options are attributes, and the class holds their defaults."""

    history = False
    seed = 0
    # Whether the forward pass itself calls autograd, which inference mode forbids.
    calls_autograd: ClassVar[bool] = False
    # Whether it may run in inference mode when no gradient is wanted. That saves a fifth of a small batch's time.
    prefers_inference: ClassVar[bool] = False
    # Whether it leaves alone the variables that a program holds fixed.
    honours_held: ClassVar[bool] = False
    # Whether it gets what a problem hides from its designs, such as the true channels behind pilots.
    sees_everything: ClassVar[bool] = False
    # Whether its first call derives or compiles something, which a timing must leave out.
    has_slow_first_call: ClassVar[bool] = False
    # Whether it runs in rounds of whole searches, so that its solver's `steps` mean nothing to it.
    has_rounds: ClassVar[bool] = False

    def __init__(self, **options: Any) -> None:
        vars(self).update(options)

    def for_problem(self, problem: Any) -> "Method":
        """Itself, or the method that takes its place for these options of the problem."""
        return self

    def run(self, problem: Any, start: Any) -> Outcome:
        """Solve one chunk. `problem` and `start` are in double precision, with one batch axis that is not empty."""
        raise NotImplementedError

    def footprint(self, problem: Any) -> int:
        """Roughly how many bytes of working memory one instance takes."""
        return 512 * max(problem.sizes.values(), default=1) ** 2

    def check(self, problem: Any) -> None:
        """Raise `InputError` if this does not apply to the problem."""

    def kept_steps(self) -> int:
        """How many steps' working memory a backward pass is sure to need."""
        return 1
