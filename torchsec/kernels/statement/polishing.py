"""Quasi-Newton steps from one point, which all lanes hold. The lanes try eight step lengths at once.

They also give eight columns of the Hessian at once, by differences. That is the first guess of limited-memory BFGS,
unless there are too many coordinates for it. The screening's preconditioner then takes its place.
"""

import math
from typing import NamedTuple

from torchsec.kernels import lagrangian
from torchsec.kernels.compiler import compiled
from torchsec.kernels.interior_point import CONVERGED, MAX_STEPS, STALLED
from torchsec.kernels.linalg import TINY, add_scaled, inner, scale
from torchsec.kernels.numbers import WIDTH, exp, lane, lane_numbers, lane_sum, lanes, larger, where
from torchsec.kernels.plan import Plan
from torchsec.kernels.statement import hessian, preconditioner
from torchsec.kernels.statement.layout import MOST_DENSE, Layout
from torchsec.kernels.statement.loss import GAP, GAP_WEIGHT, IS_CURRENT, IS_FINAL, SHARPNESS, Loss
from torchsec.kernels.statement.preconditioner import Preconditioner
from torchsec.kernels.tape import Tape
from torchsec.kernels.views import View, as_lanes, copy, new_integers, new_reals, part

_MEMORY = 24
# Balances rounding against the third derivative, in a Hessian that only preconditions.
_DIFFERENCE = 3e-8
# The Hessian serves for this many steps for each coordinate. It costs one evaluation for each eight.
_HESSIAN_AGE = 0.2
# Up to this many coordinates a Hessian costs less than the steps that it saves, so it is formed at once.
_ALWAYS_DENSE = 128
_LEAST_DAMPING = 1e-5
# A gradient that is this steep can look small only beside a high curvature, so the Hessian must then be a fresh one.
_STEEP = 0.03
# The multipliers are updated after this many steps, even if the point has not settled.
_MOST_INNER_STEPS = 200
# Newton's steps bear larger penalties than the screening's do. One that is too slow grows by this factor.
_LEAST_PENALTY, _LEAST_SHARPNESS, _GROWTH, _MOST_PENALTY = 3.0, 30.0, 8.0, 1e5


class Polisher(NamedTuple):
    """Its vectors are padded to whole lanes, and are in coordinates divided by `scales`."""

    scales: View
    vectors: View  # [3, n]: the gradient, the direction, and room for another
    pairs: View  # [2, memory, n]
    products: View  # [2, memory]
    count: View  # [1]: of the pairs so far
    matrices: View  # [2, n, n]: the Hessian, and its factor
    reciprocals: View
    is_dense: View  # [1]: whether the Hessian is in use
    blocks: Preconditioner


@compiled
def allocate(space: View, tape: Tape, layout: Layout) -> Polisher:
    size = len(layout.coordinates)
    padded, dense = (size + WIDTH - 1) // WIDTH * WIDTH, size * (size <= MOST_DENSE)
    return Polisher(
        new_reals(space, padded),
        new_reals(space, (3, padded)),
        new_reals(space, (2, _MEMORY, padded)),
        new_reals(space, (2, _MEMORY)),
        new_integers(space, 1),
        new_reals(space, (2, dense, padded)),
        new_reals(space, dense),
        new_integers(space, 1),
        preconditioner.allocate(space, tape, layout.variables),
    )


@compiled
def _blocks(vector: View) -> View:
    return as_lanes(vector, len(vector) // WIDTH)


@compiled
def _dot(a: View, b: View) -> float:
    return lane_sum(inner(_blocks(a), _blocks(b)))


@compiled
def _renew_hessian(model: Loss, work: Polisher, damping: float) -> None:
    state = model.state
    y, base, moved, gradient, matrix = state.y, state.vectors[0], state.vectors[1], state.vectors[2], work.matrices[0]
    columns = as_lanes(matrix, (len(matrix), matrix.shape[1] // WIDTH))
    lagrangian.expand(model, state, y, state.values[1], base)
    copy(moved, y)
    for first in range(0, len(y), WIDTH):
        last = min(first + WIDTH, len(y))
        for i in range(first, last):
            moved[i] += where(lane_numbers() + first == i, _DIFFERENCE * work.scales[i], 0.0)
        lagrangian.expand(model, state, moved, state.values[1], gradient)
        for i in range(len(y)):
            columns[i, first // WIDTH] = (gradient[i] - base[i]) * (work.scales[i] / _DIFFERENCE)
        copy(part(moved, first, last - first), part(y, first, last - first))
    hessian.factorise(matrix, damping, work.matrices[1], work.reciprocals, work.vectors[2])


@compiled
def _precondition(work: Polisher, vector: View, room: View, is_whole: bool) -> None:
    """Multiplies by the inverse of the Hessian's first guess, or else by one of its two factors."""
    if work.is_dense[0]:
        hessian.solve(work.matrices[1], work.reciprocals, vector, True)
        if is_whole:
            hessian.solve(work.matrices[1], work.reciprocals, vector, False)
        return
    for i in range(len(room)):
        room[i] = vector[i] / (work.scales[i] + TINY)
    for side in range(1 + is_whole):
        preconditioner.apply(work.blocks, room, side == 0)
    for i in range(len(room)):
        vector[i] = lane(room[i], 0) / (work.scales[i] + TINY if is_whole else 1.0)


@compiled
def _direction(work: Polisher, room: View) -> None:
    direction, count = work.vectors[1], work.count[0]
    steps, changes, reciprocals, shares = work.pairs[0], work.pairs[1], work.products[0], work.products[1]
    copy(direction, work.vectors[0])
    for number in range(count - 1, max(count - _MEMORY, 0) - 1, -1):
        k = number % _MEMORY
        shares[k] = reciprocals[k] * _dot(steps[k], direction)
        add_scaled(_blocks(direction), -shares[k], _blocks(changes[k]))
    _precondition(work, direction, room, True)
    gain = 1.0
    if count and not work.is_dense[0]:
        copy(work.vectors[2], changes[(count - 1) % _MEMORY])
        gain = 1.0 / (reciprocals[(count - 1) % _MEMORY] * _length(work, room) ** 2)
    scale(_blocks(direction), -gain)
    for number in range(max(count - _MEMORY, 0), count):
        k = number % _MEMORY
        add_scaled(_blocks(direction), -shares[k] - reciprocals[k] * _dot(changes[k], direction), _blocks(steps[k]))


@compiled
def _length(work: Polisher, room: View) -> float:
    """Of the third vector, in the metric of the Hessian's first guess."""
    _precondition(work, work.vectors[2], room, False)
    return math.sqrt(_dot(work.vectors[2], work.vectors[2]))


@compiled
def _error(work: Polisher, room: View) -> float:
    """The gradient's length, whose square is twice what is left to gain."""
    copy(work.vectors[2], work.vectors[0])
    return _length(work, room)


@compiled
def _descend(model: Loss, work: Polisher, steps: int, tol: float) -> tuple[int, float, bool]:
    """Returns the steps, the error, and whether no length gained anything. `state.values[0]` is then the point's."""
    state = model.state
    y, trial, found, gradient, direction = state.y, state.vectors[1], state.vectors[2], work.vectors[0], work.vectors[1]
    # From a hundredth of a step to four, with the whole one among them.
    numbers = lane_numbers() - 5.0
    lengths = exp(numbers * where(numbers < -1.5, 0.92, 0.693))
    loss, reach, count = lane(lagrangian.expand(model, state, y, state.values[0], found), 0), 1.0, 0
    for i in range(len(y)):
        gradient[i] = lane(found[i], 0) * work.scales[i]
    while count < steps and reach > 1e-9:
        _direction(work, trial)
        slope = _dot(gradient, direction)
        if not -slope > tol * tol and not _error(work, trial) > tol:
            break
        tried, count = lengths * min(reach, 0.5 / math.sqrt(_dot(direction, direction) + TINY)), count + 1
        for i in range(len(y)):
            trial[i] = y[i] + tried * (direction[i] * work.scales[i])
        reached, slopes = lagrangian.expand(model, state, trial, state.values[1], found), lanes(0.0)
        for i in range(len(y)):
            slopes += found[i] * (direction[i] * work.scales[i])
        # Among losses that rounding cannot tell apart, the slope decides.
        least, best, flattest = loss, -1, math.inf
        for k in range(WIDTH):
            least = lane(reached, k) if lane(reached, k) < least and abs(lane(slopes, k)) < math.inf else least
        for k in range(WIDTH):
            if lane(reached, k) <= least + 1e-13 * (1.0 + abs(least)) and abs(lane(slopes, k)) < flattest:
                best, flattest = k, abs(lane(slopes, k))
        if best < 0 or (flattest >= -slope and not least < loss - 1e-13):
            reach, work.count[0] = 1e-3 * lane(tried, 5), work.count[0] * (reach == 1.0)
            continue
        step, change = work.vectors[1], work.vectors[2]
        for i in range(len(y)):
            y[i], fresh = lane(trial[i], best), lane(found[i], best) * work.scales[i]
            step[i], change[i], gradient[i] = direction[i] * lane(tried, best), fresh - gradient[i], fresh
        for j in range(len(state.slopes)):
            state.values[0, j] = lane(state.values[1, j], best)
        loss, reach = lane(reached, best), min(1.0, lane(tried, best) * (1e9 if best > 1 else 4.0))
        curvature = _dot(step, change)
        if curvature > 1e-10 * math.sqrt(_dot(step, step) * _dot(change, change)):
            k, work.count[0] = work.count[0] % _MEMORY, work.count[0] + 1
            copy(work.pairs[0, k], step)
            copy(work.pairs[1, k], change)
            work.products[0, k] = 1.0 / curvature
    return count, _error(work, trial) + 0.0 * loss, not reach > 1e-9


@compiled
def _prepare(loss: Loss, work: Polisher, damping: float) -> None:
    scales = work.blocks.scales
    loss.round_phases(scales)
    loss.begin_outer_step()
    for v in range(len(scales)):
        for i in range(loss.layout.variables.width[v]):
            loss.of_variable(work.scales, v)[i] = lane(scales[v], 0)
    work.count[0] = 0
    if work.is_dense[0]:
        _renew_hessian(loss, work, min(max(damping, _LEAST_DAMPING), 1.0))
    else:
        preconditioner.renew(work.blocks, loss)


@compiled
def converge(loss: Loss, work: Polisher, plan: Plan, is_slow: bool) -> tuple[int, int]:
    """Runs the point that all lanes hold to an optimum, where it leaves the tape. Returns its status and its steps."""
    state, has_multipliers = loss.state, len(loss.by_constraint) + loss.machine.tape.kinks > 0
    loss.settings[IS_FINAL], state.carried[SHARPNESS] = 1.0, larger(state.carried[SHARPNESS], _LEAST_SHARPNESS)
    state.penalty[0] = larger(state.penalty[0], _LEAST_PENALTY)
    hessian_age = int(max(len(state.y) * _HESSIAN_AGE, WIDTH))
    # A large Hessian is put off for about as many steps as it costs, unless the screening was slow.
    first_dense = 0 if is_slow or len(state.y) <= _ALWAYS_DENSE else len(state.y) // WIDTH
    oldest = hessian_age if len(work.reciprocals) else _MOST_INNER_STEPS // 2
    steps, age, idle, gradient, gap, miss, merit = 0, oldest, 0, 0.1, 0.03, 0.03, math.inf
    while True:
        tol = max(0.04 * max(gap, miss), plan.drift_tol / 3) if has_multipliers else plan.gradient_tol / 10
        last_step = min(steps + _MOST_INNER_STEPS, plan.max_steps)
        while True:
            if age >= oldest:
                work.is_dense[0] = len(work.reciprocals) and steps >= first_dense
                _prepare(loss, work, gradient)
                age = 0
            taken, gradient, is_stuck = _descend(loss, work, min(oldest - age, last_step - steps), tol)
            steps, age = min(steps + max(taken, 1), plan.max_steps), oldest if is_stuck else age + taken
            if not gradient > tol or is_stuck or steps >= last_step:
                break
        last_gap, last_miss, last_merit = gap, miss, merit
        merit, gap, miss = (
            lane(loss.end_outer_step(), 0),
            loss.settings[GAP_WEIGHT] * lane(state.carried[GAP], 0),
            lane(state.error[1], 0),
        )
        if gradient <= plan.gradient_tol and max(gap, miss) <= plan.drift_tol:
            if not age or _dot(work.vectors[0], work.vectors[0]) < _STEEP**2:
                return CONVERGED, steps
            age = oldest
        # Whichever kind of multiplier is slow gets a higher curvature.
        is_gaining = plan.drift_tol < max(gap, miss) < 0.5 * max(last_gap, last_miss)
        is_settled, can_grow = gradient <= max(10 * tol, plan.gradient_tol), lane(state.penalty[0], 0) < _MOST_PENALTY
        is_lagging = gap > max(0.25 * last_gap, 0.3 * miss, plan.drift_tol)
        if is_settled and is_lagging and lane(state.carried[SHARPNESS], 0) < 10 * _MOST_PENALTY:
            state.carried[SHARPNESS], age, is_gaining = _GROWTH * state.carried[SHARPNESS], oldest, True
        elif is_settled and miss > max(0.25 * last_miss, plan.drift_tol) and can_grow:
            state.penalty[0], age, is_gaining = _GROWTH * state.penalty[0], oldest, True
        idle = 0 if is_gaining or abs(merit - last_merit) > plan.drift_tol * abs(merit) else idle + 1
        if steps >= plan.max_steps or idle >= 5 or not gradient < math.inf or (miss > 0.01 and not can_grow):
            return MAX_STEPS if steps >= plan.max_steps else STALLED, steps
        loss.settings[IS_CURRENT] = 1.0
