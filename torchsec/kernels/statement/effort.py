"""How long to search. Starts that agree end it at once, and each new optimum near the best prolongs it."""

from typing import Any, NamedTuple

from torchsec.kernels.compiler import compiled, with_compiled_methods
from torchsec.kernels.lagrangian import State
from torchsec.kernels.linalg import TINY
from torchsec.kernels.numbers import WIDTH, Lanes, any_lane, lane, lane_sum, lanes, larger, smaller, where
from torchsec.kernels.statement.loss import GAP, IS_TRIAL, OUTER_STEPS
from torchsec.kernels.views import View, as_lanes, new_reals

# As shares of the best value: when two values are one optimum, when a start counts as wholly apart from the best,
# and when another optimum is near enough to suggest better ones.
_ALIKE, _APART, _NEAR = 3e-3, 0.04, 0.2
# A start has ended once its preconditioned gradient is this small.
_ENDED = 0.01
# The generations that a new optimum adds to the patience.
_FOR_AN_OPTIMUM, _MOST_OPTIMA = 2, 128
# The places in `Effort.counts`. The search ends after `_PATIENCE` generations without a gain.
_PATIENCE, _IDLE, _OPTIMA, _REWARD = range(4)
# What a candidate may still gain: these multiples of its squared gradient and of its multipliers' error. They keep
# about 95% of all that generations gain, on two dozen systems.
_BY_GRADIENT, _BY_MULTIPLIERS = 15.0, 0.1


@compiled
def allocate(space: View) -> "Effort":
    return Effort(new_reals(space, 4), new_reals(space, _MOST_OPTIMA))


@compiled
def _lags(state: State) -> Lanes:
    """Of the last pack behind the best, as shares of its value."""
    lags = (as_lanes(state.pool.fresh_losses, 1)[0] - state.pool.losses[0]) / (abs(state.pool.losses[0]) + TINY)
    return where(lags < 1.0, lags, 1.0)


@compiled
def disagreement(state: State) -> float:
    """It is positive unless all starts but one have ended near the best, and 1 if none has. Trials do not count."""
    counted = 1.0 - state.carried[IS_TRIAL]
    return (lane_sum(counted * smaller(_lags(state) / _APART, 1.0)) - 1.3) / (lane_sum(counted) - 2.0)


@compiled
def are_moving(state: State) -> bool:
    return lane_sum(where(state.error[0] < _ENDED, 0.0, 1.0)) > 2


@compiled
def _is_parent(state: State) -> Any:
    return WIDTH * state.carried[OUTER_STEPS] > lanes(lane_sum(state.carried[OUTER_STEPS]))


@compiled
def is_promising(state: State) -> bool:
    """Whether a candidate of this generation has passed its parent, or still might."""
    is_parent, lags = _is_parent(state), _lags(state)
    left = _BY_GRADIENT * state.error[0] * state.error[0] + _BY_MULTIPLIERS * larger(state.error[1], state.carried[GAP])
    return any_lane(~is_parent & (lags - left < lane_sum(where(is_parent, lags, 0.0)) - _ALIKE / 3))


@with_compiled_methods
class Effort(NamedTuple):
    counts: View
    optima: View  # the values of those that have been found

    def new_optima(self, state: State) -> int:
        """How many lanes of the last pack have ended near the best, where none has before."""
        before, losses = int(self.counts[_OPTIMA]), state.pool.fresh_losses
        has_ended = (state.error[0] < _ENDED) & (larger(state.error[1], state.carried[GAP]) < _ALIKE)
        is_near = where(has_ended & (_lags(state) < _NEAR), 1.0, 0.0)
        for k in range(WIDTH):
            count = int(self.counts[_OPTIMA])
            is_new = count < len(self.optima) and lane(is_near, k) > 0
            for other in range(count):
                is_new = is_new and abs(self.optima[other] - losses[k]) > _ALIKE * abs(state.pool.losses[0])
            if is_new:
                self.optima[count], self.counts[_OPTIMA] = losses[k], count + 1
        return int(self.counts[_OPTIMA]) - before

    def begin(self, state: State, patience: float, is_prolonged: bool) -> None:
        """After the first starts. Two optima among them are no sign of more."""
        found, self.counts[_REWARD] = self.new_optima(state), _FOR_AN_OPTIMUM * is_prolonged
        self.counts[_PATIENCE] = patience + self.counts[_REWARD] * max(found - 2, 0) * (patience > 0)

    def end_generation(self, state: State) -> None:
        is_gain = not any_lane(_is_parent(state) & (_lags(state) <= _ALIKE))
        self.counts[_IDLE] = 0.0 if is_gain else self.counts[_IDLE] + 1.0
        self.counts[_PATIENCE] += self.counts[_REWARD] * self.new_optima(state)

    def is_spent(self) -> bool:
        return self.counts[_IDLE] >= self.counts[_PATIENCE]
