"""The DC algorithm: linearise the concave part, solve the convex step, and test."""

from typing import Any, NamedTuple

from torch import Tensor

from torchsec.core.iterative import IterativeMethod

# Each try at least doubles the curvature.
_MOST_TRIES = 60


class Iterate(NamedTuple):
    x: Tensor
    # What the split carries from step to step, such as multipliers or a penalty. It takes no gradient.
    memory: Any
    residual: Tensor

    @classmethod
    def first(cls, x: Tensor, memory: Any) -> "Iterate":
        return cls(x, memory, x.real.new_full((len(x),), 1e9))


class DCA(IterativeMethod):
    """The loop. A family's subclass gives its split: `linearise`, `minimise` and `accept`, with its start and test."""

    max_steps = 500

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
