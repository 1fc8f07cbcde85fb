"""Finding the sizes of a statement's variables, constraints and objective, so that units do not matter."""

import math

from torchsec.kernels.compiler import compiled
from torchsec.kernels.linalg import TINY, inner
from torchsec.kernels.numbers import (
    WIDTH,
    Lanes,
    any_lane,
    exp,
    lane,
    lane_numbers,
    lane_sum,
    lanes,
    larger,
    sqrt,
    where,
)
from torchsec.kernels.statement.candidates import Slices, draw
from torchsec.kernels.statement.layout import DIRECT, INDEPENDENT, THROUGH_CHANNEL, TOTAL
from torchsec.kernels.statement.loss import Loss, asinh
from torchsec.kernels.tape_operations import EXACT
from torchsec.kernels.views import View, clear

# `_best_size` tries the sizes within so many decades of 1.
_OBJECTIVE_DECADES = 12


@compiled
def _negligible(loss: Loss) -> float:
    """A size that stands for zero."""
    return 10.0 ** (-2 * loss.tuning.decades)


@compiled
def _mean_of_finite(x: Lanes) -> float:
    is_finite = abs(x) < math.inf
    mean = lane_sum(where(is_finite, x, 0.0)) / larger(lane_sum(where(is_finite, 1.0, 0.0)), 1.0)
    return mean if mean > 0 else 1.0


@compiled
def _resize(loss: Loss, variable: int, unit: View, sizes: Lanes) -> None:
    own, direction = loss.of_variable(loss.state.y, variable), loss.of_variable(unit, variable)
    for i in range(len(own)):
        own[i] = sizes * direction[i]


@compiled
def _response(loss: Loss, variable: int, dependence: int) -> Lanes:
    """How far any constraint of this dependence has moved from its value in the first lane."""
    change = lanes(0.0)
    loss.run_constraints(loss.state.y)
    for j in range(len(loss.by_constraint)):
        if min(loss.layout.dependence[variable, j], DIRECT) == dependence:
            used, limit = loss.sides(j)
            balance = (used - limit) / (abs(used) + abs(limit) + TINY)
            # Where both sides start at zero, the first trace of rounding would pass for the whole change.
            change = larger(change, abs(balance - lane(balance, 0)) * (lane(abs(used) + abs(limit), 0) > 0))
    return change


@compiled
def _natural_size(loss: Loss, variable: int, unit: View, dependence: int) -> float:
    """The least size at which a constraint binds, or has made half of its change. It is 0 if none responds.

    The lanes try sizes six decades apart, and then divide the interval that holds it twice more.
    """
    low, spacing, threshold = -loss.tuning.decades - 6.0, 6.0, 0.0
    for level in range(3):
        sizes = exp(math.log(10.0) * (low + spacing * lane_numbers()))
        _resize(loss, variable, unit, where(lane_numbers() == 0.0, _negligible(loss), sizes))
        change, first = _response(loss, variable, dependence), 1
        for k in range(WIDTH * (level == 0)):
            threshold = max(threshold, 0.5 * lane(change, k))
        while first < WIDTH - 1 and not lane(change, first) >= threshold:
            first += 1
        if threshold < loss.tuning.least_response or (level == 0 and first == 1):
            return 0.0
        low, spacing = low + spacing * (first - 1), spacing / (WIDTH - 1)
    return 10.0 ** (low + 3.5 * spacing)


@compiled
def _best_size(loss: Loss, variable: int, unit: View) -> float:
    """For a variable that no constraint tells about: where the objective is best, unless that is at an extreme."""
    best, least = 0.0, math.inf
    for low in range(-_OBJECTIVE_DECADES, _OBJECTIVE_DECADES, WIDTH):
        _resize(loss, variable, unit, exp(math.log(10.0) * (low + lane_numbers())))
        loss.run(loss.state.y, EXACT)
        for k in range(WIDTH):
            found = lane(loss.objective(), k)
            if abs(found) < math.inf and found < least - loss.tuning.size_plateau * abs(found):
                best, least = low + k, found
    return 10.0**best if -_OBJECTIVE_DECADES < best < _OBJECTIVE_DECADES - 1 else 1.0


@compiled
def _find_sizes(loss: Loss, unit: View) -> None:
    """A variable whose total budget is zero gets the size 0."""
    for dependence in (DIRECT, THROUGH_CHANNEL, INDEPENDENT):
        for v in range(len(loss.sizes)):
            if not loss.sizes[v]:
                loss.sizes[v] = _natural_size(loss, v, unit, dependence) if dependence else _best_size(loss, v, unit)
                _resize(loss, v, unit, lanes(max(loss.sizes[v], _negligible(loss))))
    for v in range(len(loss.sizes)):
        for j in range(0 if loss.layout.variables.is_bounded[v] else len(loss.by_constraint)):
            loss.sizes[v] *= not (loss.layout.dependence[v, j] == TOTAL and lane(loss.sides(j)[1], 0) == 0)


@compiled
def _note_limits_at_zero(loss: Loss) -> None:
    """Leaves each limit, with all coordinates at zero, in `by_constraint`."""
    clear(loss.state.y)
    loss.run_constraints(loss.state.y)
    for j in range(len(loss.by_constraint)):
        loss.by_constraint[j] = loss.sides(j)[1]


@compiled
def _choose_scales(loss: Loss, is_resumed: bool) -> Lanes:
    """From the limits at zero and the starts, as run last. Returns how far those violate ceilings without a channel."""
    constraints, tuning, scales, worst = loss.layout.constraints, loss.tuning, loss.scales, lanes(0.0)
    for j in range(len(loss.by_constraint)):
        used, limit = loss.sides(j)
        keeps_its_sign = not any_lane(limit <= 0) or not any_lane(limit >= 0)
        is_varying, size = (
            constraints.limit[j] >= loss.machine.tape.first_varying,
            _mean_of_finite(abs(used) + abs(limit)),
        )
        scales.least[j] = size * (tuning.least_limit * is_varying if keeps_its_sign else 1.0)
        if is_varying and keeps_its_sign and lane(loss.by_constraint[j], 0) == 0:
            scales.least[j] = tuning.least_vanishing_limit * _mean_of_finite(abs(limit))
        scales.is_signed[j] = 1.0 * (is_resumed and is_varying and not keeps_its_sign)
        final = size * tuning.least_limit if is_varying else scales.least[j]
        scales.other_least[j] = min(final, tuning.largest_final_scale)
        # On a linear scale, giving up on one floor altogether would cost little more than reaching half of it.
        if constraints.sense[j] < 0 and not any_lane(limit <= 0):
            scales.knee[j] = tuning.signed_knee if any_lane(used <= 0) else tuning.knee
            scales.at_limit[j] = lane(asinh(lanes(1.0 / scales.knee[j])), 0)
    loss.measure(loss.by_constraint)
    for j in range(len(loss.by_constraint)):
        for v in range(len(loss.sizes) * (constraints.sense[j] > 0)):
            if loss.layout.dependence[v, j] >= DIRECT:
                worst = larger(worst, loss.by_constraint[j] / constraints.weight[j])
    return worst


@compiled
def calibrate(loss: Loss, slices: Slices, draws: View, is_resumed: bool) -> None:
    variables, y, unit = loss.layout.variables, loss.state.y, loss.state.gradient
    for v in range(len(loss.sizes)):
        loss.sizes[v] = math.sqrt(variables.width[v]) if variables.is_bounded[v] else 1.0
    draw(loss, slices, unit, draws, False)
    for v in range(len(loss.sizes)):
        own, is_scaled = loss.of_variable(unit, v), not variables.is_bounded[v]
        norm = lane(sqrt(inner(own, own)), 0) if is_scaled else 1.0
        for i in range(len(own)):
            own[i] = lane(own[i], 0) / norm
        _resize(loss, v, unit, lanes(_negligible(loss) if is_scaled else 1.0))
        loss.sizes[v] *= not is_scaled
    loss.run(y, EXACT)
    at_zero = lane(loss.objective(), 0)
    is_zero_feasible = lane(loss.violation(False), 0) <= 10.0**-loss.tuning.decades
    _find_sizes(loss, unit)
    _note_limits_at_zero(loss)
    draw(loss, slices, y, draws, False)
    loss.run(y, EXACT)
    loss.mode.typical, is_undefined = _mean_of_finite(abs(loss.objective())), ~(abs(loss.objective()) < math.inf)
    is_far = not any_lane(_choose_scales(loss, is_resumed) < loss.tuning.far_from_feasible) or any_lane(is_undefined)
    loss.mode.zero_attracts = not (is_far or is_zero_feasible or any_lane(loss.objective() <= at_zero))
    loss.mode.starts_feasible = is_far or loss.mode.zero_attracts
