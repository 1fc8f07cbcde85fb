"""Searching a rugged variable, such as a position that turns a fast phase, over a grid, one entry at a time."""

import math

from torchsec.kernels import lagrangian
from torchsec.kernels.compiler import compiled
from torchsec.kernels.linalg import scale
from torchsec.kernels.numbers import WIDTH, Lanes, lane, lane_numbers, lanes, larger, where
from torchsec.kernels.statement import outer_step
from torchsec.kernels.statement.loss import Loss
from torchsec.kernels.views import View, part

# A bounded real variable covers its interval while its coordinate goes from zero to this.
_SPAN = math.pi / 2
_DIFFERENCE = 1e-8
# The grids of successive searches are shifted by multiples of this, so that no point is tried twice.
_GOLDEN = 0.6180339887


@compiled
def _merit(loss: Loss) -> Lanes:
    values = loss.state.trial_values
    loss.evaluate(loss.state.y, part(values, 0, 1), part(values, 1, len(values) - 1), WIDTH)
    return lagrangian.augmented(loss.state, values)


@compiled
def _packs_in_grid(loss: Loss, own: View, i: int) -> int:
    """For this entry, from how fast it turns the fastest phase. Each two lanes measure that at one place."""
    angles, values, kept, rate = loss.layout.angles, loss.machine.values, own[i], 0.0
    for k in range(WIDTH):
        own[i] = where(lane_numbers() == k, _SPAN * (k // 2 + 0.5) / (WIDTH // 2) + _DIFFERENCE * (k % 2), own[i])
    _merit(loss)
    for j in range(len(angles)):
        for k in range(0, WIDTH, 2):
            rate = larger(rate, abs(lane(values[angles[j]], k + 1) - lane(values[angles[j]], k)) / _DIFFERENCE)
    own[i], points = kept, loss.tuning.points_per_turn * rate * _SPAN / (2 * math.pi)
    return 1 + int(min(points, loss.tuning.most_grid_points) / WIDTH)


@compiled
def _search_entry(loss: Loss, own: View, i: int) -> None:
    packs, least, best = _packs_in_grid(loss, own, i), _merit(loss), own[i]
    loss.mode.grid_shift = (loss.mode.grid_shift + _GOLDEN) % 1.0
    for pack in range(packs):
        own[i] = (lane_numbers() * packs + pack + loss.mode.grid_shift) * (_SPAN / (WIDTH * packs))
        merit = _merit(loss)
        least, best = where(merit < least, merit, least), where(merit < least, own[i], best)
    leader = 0
    for k in range(WIDTH):
        leader = k if lane(least, k) < lane(least, leader) else leader
    own[i] = lanes(lane(best, leader))


@compiled
def _load(loss: Loss, candidate: View, back_off: float) -> None:
    for i in range(len(candidate)):
        loss.state.candidate[i] = candidate[i]
    for v in range(len(loss.sizes)):
        scale(loss.of_variable(loss.state.y, v), lanes(1.0 if loss.layout.variables.is_bounded[v] else back_off))
    loss.candidate.high_snr_steps = lanes(0.0)
    outer_step.begin(loss)
    loss.mode.is_current = False


@compiled
def is_needed(loss: Loss, candidate: View) -> bool:
    """Whether some entry has more lobes than the random starts have tried."""
    _load(loss, candidate, 1.0)
    for v in range(len(loss.sizes)):
        own = loss.of_variable(loss.state.y, v)
        for i in range(len(own) * loss.layout.variables.is_rugged[v]):
            if WIDTH * _packs_in_grid(loss, own, i) > loss.tuning.least_grid_points:
                return True
    return False


@compiled
def search(loss: Loss, candidate: View, back_off: float) -> None:
    """Moves one of the pool's candidates.

    Any far move breaks the nulls of its beams. So those are scaled by `back_off` meanwhile, and noise masks the leaks.
    """
    state, variables = loss.state, loss.layout.variables
    _load(loss, candidate, back_off)
    for v in range(len(loss.sizes)):
        own = loss.of_variable(state.y, v)
        for i in range(len(own) * variables.is_rugged[v]):
            _search_entry(loss, own, i)
            candidate[variables.first[v] + i] = lane(own[i], 0)
