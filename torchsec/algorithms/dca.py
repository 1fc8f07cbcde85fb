"""The DC algorithm: linearise the concave part, solve the convex step, and test."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchsec.core.iterative import IterativeMethod
from torchsec.core.loop import Progress
from torchsec.core.method import Outcome

# Each try at least doubles the curvature.
_MOST_TRIES = 60


class Iterate(NamedTuple):
    x: Tensor
    # What the split carries from step to step, such as multipliers or a penalty. It takes no gradient.
    memory: Any
    residual: Tensor
    # What acceleration or unrolling carries. A split never looks at it.
    momentum: Any = None

    @classmethod
    def first(cls, x: Tensor, memory: Any) -> "Iterate":
        return cls(x, memory, x.real.new_full((len(x),), 1e9))


class DCA(IterativeMethod):
    """The loop. A family's subclass gives its split: `linearise`, `minimise` and `accept`, with its start and test."""

    max_steps = 500
    # Whether `feasible` can bring back a point that lies past the convex step's answer.
    can_overshoot: ClassVar[bool] = True
    # How to go from one iterate to the next, if not straight to the convex step's answer.
    rule: "Callable[[DCA], StepRule] | None" = None

    def run_prepared(self, data: Any, start: Any) -> Outcome:
        if self.rule is None:
            return super().run_prepared(data, start)
        return self.rule(self).run_prepared(data, start)

    def linearise(self, data: Any, centre: Tensor, memory: Any) -> Any:
        """The convex surrogate that touches the objective at `centre`."""
        raise NotImplementedError

    def minimise(self, data: Any, surrogate: Any, memory: Any) -> tuple[Tensor, Any]:
        """The surrogate's minimiser over the feasible set, and its multipliers."""
        raise NotImplementedError

    def backtrack(self, data: Any, surrogate: Any, x: Tensor, memory: Any) -> Any:
        """Where the curvature is a guess: a memory with more of it, if the surrogate is no bound at x. Else None."""
        return None

    def accept(self, data: Any, state: Iterate, surrogate: Any, x: Tensor, multipliers: Any) -> Iterate:
        """The next iterate, with the residual that tells how far the step went."""
        raise NotImplementedError

    def feasible(self, data: Any, x: Tensor) -> Tensor:
        """A feasible point near x, for a step that goes past the convex step's answer."""
        raise NotImplementedError

    def utility(self, data: Any, x: Tensor) -> Tensor:
        """What the steps raise, [B]."""
        raise NotImplementedError

    def keeps_feasible(self, data: Any) -> bool:
        """Whether `feasible` meets every constraint. If not, its point is good only as the next step's centre."""
        return True

    def gain(self, data: Any, x: Tensor) -> Tensor:
        """The utility, without anything that only ranks infeasible points."""
        return self.utility(data, x)

    def reweighted(self, data: Any, surrogate: Any, factor: Tensor) -> Any:
        """The surrogate made bolder by `factor` [B]: with less curvature, or another weight on the tangent."""
        return surrogate

    def is_bound(self, data: Any, surrogate: Any, x: Tensor, multipliers: Any) -> Tensor | None:
        """For a worst-case curvature: whether the surrogate with less of it still bounds the loss at x."""
        return None

    def step(self, data: Any, state: Iterate, local: None) -> Iterate:
        return self.step_from(data, state, state.x)

    def step_from(self, data: Any, state: Iterate, centre: Tensor) -> Iterate:
        for _ in range(_MOST_TRIES):
            surrogate = self.linearise(data, centre, state.memory)
            x, multipliers = self.minimise(data, surrogate, state.memory)
            if (memory := self.backtrack(data, surrogate, x, state.memory)) is None:
                break
            state = state._replace(memory=memory)
        return self.accept(data, state, surrogate, x, multipliers)


class StepRule(IterativeMethod):
    """A way to use the convex steps of any split. The start, the test and the answer are the split's own."""

    def __init__(self, split: DCA) -> None:
        shared = "steps", "tol", "max_steps", "backward", "backward_steps", "history"
        super().__init__(**{name: getattr(split, name) for name in shared})
        self.split = split

    def convex_step(self, data: Any, state: Iterate, centre: Tensor, boldness: Tensor) -> tuple[Any, Tensor, Any]:
        """The surrogate at `centre` with this boldness [B], its minimiser, and the multipliers."""
        surrogate = self.split.reweighted(data, self.split.linearise(data, centre, state.memory), boldness)
        return surrogate, *self.split.minimise(data, surrogate, state.memory)

    def terminate(self, data: Any, state: Iterate, local: None) -> Progress:
        return self.split.terminate(data, state, local)

    def output(self, data: Any, state: Iterate) -> Any:
        return self.split.output(data, state)

    def details(self, data: Any, state: Iterate) -> dict[str, Any]:
        return self.split.details(data, state)
