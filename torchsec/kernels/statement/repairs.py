"""Small changes that make a converged point feasible. Each begins and ends with it on the tape, in all lanes."""

import math

from torchsec.kernels.compiler import compiled
from torchsec.kernels.linalg import scale
from torchsec.kernels.numbers import WIDTH, lane, lane_numbers, lanes, larger, where
from torchsec.kernels.statement.candidates import amplitude
from torchsec.kernels.statement.loss import Loss
from torchsec.kernels.statement.model import Model
from torchsec.kernels.tape_operations import EXACT
from torchsec.kernels.views import View, copy


@compiled
def _adopt(loss: Loss, points: View, number: int) -> None:
    """Makes this lane's point that of all lanes."""
    for i in range(len(loss.state.y)):
        loss.state.y[i] = lanes(lane(points[i], number))
    loss.run(loss.state.y, EXACT)


@compiled
def _rescale(loss: Loss) -> None:
    """Scales a small violation away, if that removes it. It does where all constraints are budgets."""
    y, kept, violation = loss.state.y, loss.state.trial, lane(loss.violation(False), 0)
    if not 0 < violation < loss.tuning.small_violation:
        return
    copy(kept, y)
    for v in range(len(loss.sizes)):
        if not loss.layout.variables.is_bounded[v]:
            scale(loss.of_variable(y, v), 1.0 / math.sqrt(1.0 + violation))
    loss.run(y, EXACT)
    if not lane(loss.violation(False), 0) < loss.tuning.rescaled_share * violation:
        _adopt(loss, kept, 0)


@compiled
def _drop_negligible(loss: Loss, scales: View, allowed: float) -> None:
    """Where both sides of a constraint tend to zero, only exact zeros meet it. Each lane tries one threshold."""
    if not lane(loss.violation(True), 0) > loss.tuning.small_violation:
        return
    trial, shares, variables = loss.state.trial, lanes(0.0), loss.layout.variables
    for k in range(len(loss.tuning.negligible_shares)):
        shares = where(lane_numbers() == k, loss.tuning.negligible_shares[k], shares)
    for v in range(len(scales)):
        own, out = loss.of_variable(loss.state.y, v), loss.of_variable(trial, v)
        least = shares * (lanes(1.0) if variables.is_bounded[v] else scales[v]) * variables.can_vanish[v]
        for i in range(len(own)):
            out[i] = where(abs(amplitude(variables, v, own[i])) < least, 0.0, own[i])
    loss.run(trial, EXACT)
    # The last lane has dropped nothing. Of those with a much smaller violation, the first has dropped the least.
    violations, best = where(loss.objective() < math.inf, larger(loss.violation(True), allowed), math.inf), WIDTH - 1
    for k in range(WIDTH):
        best = k if lane(violations, k) < 0.5 * lane(violations, best) else best
    _adopt(loss, trial, best)


@compiled
def make_feasible(model: Model, allowed: float) -> float:
    """Returns the violation that is left."""
    loss, scales = model.loss, model.blocks.scales
    loss.swap_scales()
    _drop_negligible(loss, scales, allowed)
    _rescale(loss)
    if lane(loss.violation(True), 0) > allowed:
        model.restore(lanes(0.0) < 1, loss.tuning.restoring_steps, allowed)
        loss.run(loss.state.y, EXACT)
        _drop_negligible(loss, scales, allowed)
    loss.swap_scales()
    return lane(larger(loss.violation(False), loss.violation(True)), 0)
