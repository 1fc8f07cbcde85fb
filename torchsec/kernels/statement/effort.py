"""How long to search. Starts that agree end it at once, and each new optimum near the best prolongs it."""

from typing import Any, NamedTuple

from torchsec.kernels.compiler import compiled, with_compiled_methods
from torchsec.kernels.linalg import TINY
from torchsec.kernels.numbers import WIDTH, Lanes, any_lane, lane, lane_sum, larger, smaller, where
from torchsec.kernels.records import record_of, record_size
from torchsec.kernels.statement.loss import Loss
from torchsec.kernels.views import View, as_lanes, new_reals

_MOST_OPTIMA = 128


class _Counts:
    # The search ends after so many generations without a gain. Each new optimum adds the second number.
    patience: float
    per_optimum: float
    idle_generations: int
    optima: int


_as_counts, _COUNTS = record_of(_Counts), record_size(_Counts)


@compiled
def allocate(space: View) -> "Effort":
    return Effort(_as_counts(new_reals(space, _COUNTS)), new_reals(space, _MOST_OPTIMA))


@compiled
def _lags(loss: Loss) -> Lanes:
    """Of the last pack behind the best, as shares of its value."""
    pool = loss.state.pool
    lags = (as_lanes(pool.fresh_losses, 1)[0] - pool.losses[0]) / (abs(pool.losses[0]) + TINY)
    return where(lags < 1.0, lags, 1.0)


@compiled
def disagreement(loss: Loss) -> float:
    """It is positive unless all starts but one have ended near the best, and about 1 if none has."""
    counted, apart = 1.0 - loss.candidate.is_reduced, smaller(_lags(loss) / loss.tuning.apart, 1.0)
    return (lane_sum(counted * apart) - loss.tuning.outlying_starts) / (lane_sum(counted) - 2.0)


@compiled
def _has_ended(loss: Loss) -> Any:
    return loss.state.errors.gradient < loss.tuning.ended_gradient


@compiled
def are_moving(loss: Loss) -> bool:
    return lane_sum(where(_has_ended(loss), 0.0, 1.0)) > loss.tuning.moving_starts


@compiled
def _multiplier_error(loss: Loss) -> Lanes:
    return larger(loss.state.errors.multipliers, loss.candidate.gap)


@compiled
def _is_parent(loss: Loss) -> Any:
    return WIDTH * loss.candidate.outer_steps > lane_sum(loss.candidate.outer_steps)


@compiled
def has_gained(loss: Loss, share: float) -> bool:
    """Whether the best of this generation leads its parent by more than this share."""
    return not any_lane(_is_parent(loss) & (_lags(loss) <= share))


@compiled
def is_promising(loss: Loss) -> bool:
    """Whether a candidate of this generation has passed its parent, or still might."""
    tuning, gradient, is_parent, lags = loss.tuning, loss.state.errors.gradient, _is_parent(loss), _lags(loss)
    left = tuning.gain_per_gradient * gradient * gradient + tuning.gain_per_error * _multiplier_error(loss)
    return any_lane(~is_parent & (lags - left < lane_sum(where(is_parent, lags, 0.0)) - tuning.same_optimum / 3))


@with_compiled_methods
class Effort(NamedTuple):
    counts: _Counts
    optima: View  # the values of those that have been found

    def new_optima(self, loss: Loss) -> int:
        """How many lanes of the last pack have ended near the best, where none has before."""
        before, pool, alike = self.counts.optima, loss.state.pool, loss.tuning.same_optimum
        has_ended = _has_ended(loss) & (_multiplier_error(loss) < alike)
        is_near = where(has_ended & (_lags(loss) < loss.tuning.near), 1.0, 0.0)
        for k in range(WIDTH):
            count = self.counts.optima
            is_new = count < len(self.optima) and lane(is_near, k) > 0
            for other in range(count):
                is_new = is_new and abs(self.optima[other] - pool.fresh_losses[k]) > alike * abs(pool.losses[0])
            if is_new:
                self.optima[count], self.counts.optima = pool.fresh_losses[k], count + 1
        return self.counts.optima - before

    def begin(self, loss: Loss, patience: float, is_prolonged: bool) -> None:
        """After the first starts. Two optima among them are no sign of more."""
        found, self.counts.per_optimum = self.new_optima(loss), loss.tuning.patience_per_optimum * is_prolonged
        self.counts.patience = patience + self.counts.per_optimum * max(found - 2, 0) * (patience > 0)

    def end_generation(self, loss: Loss) -> None:
        is_gain = has_gained(loss, loss.tuning.same_optimum)
        self.counts.idle_generations = 0 if is_gain else self.counts.idle_generations + 1
        self.counts.patience += self.counts.per_optimum * self.new_optima(loss)

    def is_spent(self) -> bool:
        return self.counts.idle_generations >= self.counts.patience
