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
from torchsec.kernels.statement.layout import (
    DECADES,
    DIRECT,
    INDIRECT,
    KNEE_IF_POSITIVE,
    KNEE_IF_SIGNED,
    LEAST_LIMIT,
    LEAST_VANISHING_LIMIT,
    MOST_FINAL_FLOOR,
    SCALED,
    TOTAL,
    UNRELATED,
)
from torchsec.kernels.statement.loss import (
    AT_ZERO,
    DRAWN_TO_SILENCE,
    FAR_FROM_FEASIBLE,
    FEASIBLE_FIRST,
    FINAL_FLOOR,
    FLOOR,
    KNEE,
    TYPICAL,
    Loss,
    asinh,
)
from torchsec.kernels.tape_operations import EXACT
from torchsec.kernels.views import View, clear

_SILENT = 10.0 ** (-2 * DECADES)
# A limit of zero may be missed by what is left at that size, and by no more, whatever its units.
_MET_AT_SILENCE = 10.0**-DECADES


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
def _response(loss: Loss, variable: int, bearing: int) -> Lanes:
    """How far any constraint of this bearing has moved from its value in the first lane."""
    change = lanes(0.0)
    loss.run_constraints(loss.state.y)
    for j in range(len(loss.by_constraint)):
        if min(loss.layout.bearing[variable, j], DIRECT) == bearing:
            used, limit = loss.sides(j)
            balance = (used - limit) / (abs(used) + abs(limit) + TINY)
            # Where both sides start at zero, the first trace of rounding would pass for the whole change.
            change = larger(change, abs(balance - lane(balance, 0)) * (lane(abs(used) + abs(limit), 0) > 0))
    return change


@compiled
def _natural_size(loss: Loss, variable: int, unit: View, bearing: int) -> float:
    """The least size at which a constraint binds, or has made half of its change. It is 0 if none responds."""
    low, spacing, threshold = -DECADES - 6.0, 6.0, 0.0
    for level in range(3):
        sizes = exp(math.log(10.0) * (low + spacing * lane_numbers()))
        _resize(loss, variable, unit, where(lane_numbers() == 0.0, _SILENT, sizes))
        change, first = _response(loss, variable, bearing), 1
        for k in range(WIDTH * (level == 0)):
            threshold = max(threshold, 0.5 * lane(change, k))
        while first < WIDTH - 1 and not lane(change, first) >= threshold:
            first += 1
        if threshold < 1e-3 or (level == 0 and first == 1):
            return 0.0
        low, spacing = low + spacing * (first - 1), spacing / (WIDTH - 1)
    return 10.0 ** (low + 3.5 * spacing)


@compiled
def _best_size(loss: Loss, variable: int, unit: View) -> float:
    """For a variable that no constraint tells about: where the objective is best, unless that is at an extreme."""
    best, least = 0.0, math.inf
    for low in range(-12, 12, WIDTH):
        _resize(loss, variable, unit, exp(math.log(10.0) * (low + lane_numbers())))
        loss.run(loss.state.y, EXACT)
        for k in range(WIDTH):
            found = lane(loss.objective(), k)
            if abs(found) < math.inf and found < least - 1e-3 * abs(found):
                best, least = low + k, found
    return 10.0**best if -12.0 < best < 11.0 else 1.0


@compiled
def _find_sizes(loss: Loss, unit: View) -> None:
    """A variable whose total budget is zero gets the size 0."""
    for bearing in (DIRECT, INDIRECT, UNRELATED):
        for v in range(len(loss.sizes)):
            if not loss.sizes[v]:
                loss.sizes[v] = _natural_size(loss, v, unit, bearing) if bearing else _best_size(loss, v, unit)
                _resize(loss, v, unit, lanes(max(loss.sizes[v], _SILENT)))
    for v in range(len(loss.sizes)):
        for j in range(len(loss.by_constraint) * (loss.layout.variables.behaviour[v] == SCALED)):
            loss.sizes[v] *= not (loss.layout.bearing[v, j] == TOTAL and lane(loss.sides(j)[1], 0) == 0)


@compiled
def _note_limits_at_zero(loss: Loss) -> None:
    """Leaves each limit, with all coordinates at zero, in `by_constraint`."""
    clear(loss.state.y)
    loss.run_constraints(loss.state.y)
    for j in range(len(loss.by_constraint)):
        loss.by_constraint[j] = loss.sides(j)[1]


@compiled
def _choose_measures(loss: Loss) -> Lanes:
    """From the limits at zero and the starts, as run last. Returns how far those miss ceilings without a channel."""
    constraints, worst = loss.layout.constraints, lanes(0.0)
    for j in range(len(loss.by_constraint)):
        used, limit = loss.sides(j)
        keeps_its_sign = not any_lane(limit <= 0) or not any_lane(limit >= 0)
        is_varying, size = loss.has_varying_limit(j), _mean_of_finite(abs(used) + abs(limit))
        loss.measures[FLOOR, j] = size * (LEAST_LIMIT * is_varying if keeps_its_sign else 1.0)
        if is_varying and keeps_its_sign and lane(loss.by_constraint[j], 0) == 0:
            loss.measures[FLOOR, j] = LEAST_VANISHING_LIMIT * _mean_of_finite(abs(limit))
        final = size * LEAST_LIMIT if is_varying else loss.measures[FLOOR, j]
        loss.measures[FINAL_FLOOR, j] = min(final, MOST_FINAL_FLOOR)
        # On a linear scale, giving up on one floor altogether would cost little more than missing it by half.
        if constraints.sense[j] < 0 and not any_lane(limit <= 0):
            loss.measures[KNEE, j] = knee = KNEE_IF_SIGNED if any_lane(used <= 0) else KNEE_IF_POSITIVE
            loss.measures[AT_ZERO, j] = lane(asinh(lanes(1.0 / knee)), 0)
    loss.measure(loss.by_constraint)
    for j in range(len(loss.by_constraint)):
        for v in range(len(loss.sizes) * (constraints.sense[j] > 0)):
            if loss.layout.bearing[v, j] >= DIRECT:
                worst = larger(worst, loss.by_constraint[j] / constraints.weight[j])
    return worst


@compiled
def calibrate(loss: Loss, slices: Slices, draws: View) -> None:
    variables, y, unit = loss.layout.variables, loss.state.y, loss.state.vectors[0]
    for v in range(len(loss.sizes)):
        loss.sizes[v] = 1.0 if variables.behaviour[v] == SCALED else math.sqrt(variables.width[v])
    draw(loss, slices, unit, draws, False)
    for v in range(len(loss.sizes)):
        own, is_scaled = loss.of_variable(unit, v), variables.behaviour[v] == SCALED
        norm = lane(sqrt(inner(own, own)), 0) if is_scaled else 1.0
        for i in range(len(own)):
            own[i] = lane(own[i], 0) / norm
        _resize(loss, v, unit, lanes(_SILENT if is_scaled else 1.0))
        loss.sizes[v] *= not is_scaled
    loss.run(y, EXACT)
    silent_objective = lane(loss.objective(), 0)
    is_silence_feasible = lane(loss.violation(False), 0) <= _MET_AT_SILENCE
    _find_sizes(loss, unit)
    _note_limits_at_zero(loss)
    draw(loss, slices, y, draws, False)
    loss.run(y, EXACT)
    loss.settings[TYPICAL] = _mean_of_finite(abs(loss.objective()))
    if not any_lane(_choose_measures(loss) < 5) or any_lane(~(abs(loss.objective()) < math.inf)):
        loss.settings[FEASIBLE_FIRST] = FAR_FROM_FEASIBLE
    elif not any_lane(loss.objective() <= silent_objective) and not is_silence_feasible:
        loss.settings[FEASIBLE_FIRST] = DRAWN_TO_SILENCE
