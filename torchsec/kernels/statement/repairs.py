"""Small changes that make a converged point feasible. Each begins and ends with it on the tape, in all lanes."""

import math

from torchsec.kernels.angles import phasor
from torchsec.kernels.compiler import compiled
from torchsec.kernels.linalg import scale
from torchsec.kernels.numbers import WIDTH, exp, lane, lane_numbers, lanes, larger, where
from torchsec.kernels.statement.layout import BOXED, NEGLIGIBLE_SHARES, SCALED
from torchsec.kernels.statement.loss import Loss
from torchsec.kernels.tape_operations import EXACT
from torchsec.kernels.views import View, copy

# A larger miss is left to the search for a feasible point, which may cost less of the value.
_SMALL_MISS = 1e-3
# Each lane keeps this share of the move that the lane before it keeps.
_SHORTER = 0.125


@compiled
def _adopt(loss: Loss, points: View, number: int) -> None:
    """Makes this lane's point that of all lanes."""
    for i in range(len(loss.state.y)):
        loss.state.y[i] = lanes(lane(points[i], number))
    loss.run(loss.state.y, EXACT)


@compiled
def shrink(loss: Loss) -> None:
    """Scales away what is left of a miss, if that removes it. It does where all constraints are budgets."""
    y, kept, miss = loss.state.y, loss.state.vectors[1], lane(loss.violation(False), 0)
    if not 0 < miss < _SMALL_MISS:
        return
    copy(kept, y)
    for v in range(len(loss.sizes)):
        if loss.layout.variables.behaviour[v] == SCALED:
            scale(loss.of_variable(y, v), 1.0 / math.sqrt(1.0 + miss))
    loss.run(y, EXACT)
    if not lane(loss.violation(False), 0) < 0.01 * miss:
        _adopt(loss, kept, 0)


@compiled
def drop_negligible(loss: Loss, scales: View, allowed: float) -> None:
    """Where both sides of a constraint fade away, only exact zeros meet it. Each lane tries one threshold."""
    if not lane(loss.violation(True), 0) > _SMALL_MISS:
        return
    trial, shares = loss.state.vectors[1], lanes(0.0)
    for k in range(len(NEGLIGIBLE_SHARES)):
        shares = where(lane_numbers() == k, NEGLIGIBLE_SHARES[k], shares)
    for v in range(len(scales)):
        own, out, behaviour = (
            loss.of_variable(loss.state.y, v),
            loss.of_variable(trial, v),
            loss.layout.variables.behaviour[v],
        )
        least = shares * (scales[v] if behaviour == SCALED else lanes(1.0 * (behaviour == BOXED)))
        for i in range(len(own)):
            out[i] = where(abs(phasor(own[i]).imag if behaviour == BOXED else own[i]) < least, 0.0, own[i])
    loss.run(trial, EXACT)
    # The last lane has dropped nothing. Of those that miss much less, the first has dropped the least.
    misses, best = where(loss.objective() < math.inf, larger(loss.violation(True), allowed), math.inf), WIDTH - 1
    for k in range(WIDTH):
        best = k if lane(misses, k) < 0.5 * lane(misses, best) else best
    _adopt(loss, trial, best)


@compiled
def step_back(loss: Loss, origin: View, allowed: float) -> None:
    """A search for a feasible point ignores the objective, and overshoots. This keeps the best part of its move."""
    y, trial, shares = loss.state.y, loss.state.vectors[1], exp(math.log(_SHORTER) * lane_numbers())
    for i in range(len(y)):
        trial[i] = where(lane_numbers() == 0.0, y[i], origin[i] + shares * (y[i] - origin[i]))
    loss.run(trial, EXACT)
    misses, objectives, best = loss.violation(True), loss.objective(), 0
    for k in range(1, WIDTH):
        best = k if lane(misses, k) <= allowed and lane(objectives, k) < lane(objectives, best) else best
    _adopt(loss, trial, best)
