"""Quasi-Newton steps from one point, which all lanes hold. The lanes try eight step lengths at once.

They also give eight columns of the Hessian at once, by differences. That is the first guess of limited-memory BFGS,
unless there are too many coordinates for it. The screening's preconditioner then takes its place.
"""

import math
from typing import NamedTuple

from torchsec.kernels import lagrangian
from torchsec.kernels import tape as op
from torchsec.kernels.compiler import compiled
from torchsec.kernels.interior_point import CONVERGED, MAX_STEPS, STALLED
from torchsec.kernels.linalg import TINY, add_scaled, inner, scale
from torchsec.kernels.numbers import WIDTH, exp, lane, lane_numbers, lane_sum, lanes, larger, where
from torchsec.kernels.plan import Plan
from torchsec.kernels.records import record_of, record_size
from torchsec.kernels.statement import hessian, outer_step, preconditioner
from torchsec.kernels.statement.loss import Loss
from torchsec.kernels.statement.preconditioner import Preconditioner
from torchsec.kernels.tape_operations import EXACT
from torchsec.kernels.views import View, as_lanes, copy, new_reals, part

_MEMORY = 24
# Balances rounding against the third derivative, in a Hessian that only preconditions.
_DIFFERENCE = 3e-8
# The lanes try from a hundredth of a step to four. Lane 5 tries the whole one, and the logarithms of the shorter and
# the longer ones are spaced by these.
_WHOLE_STEP, _SHORT_SPACING, _LONG_SPACING = 5, 0.92, 0.693
# Where no length gains, the next are shorter by this factor. Below the second share, the search is stuck.
_SHORTENING, _SHORTEST = 1e-3, 1e-9
# Losses within this of each other differ by rounding alone.
_ROUNDING = 1e-13


class _Memory:
    pairs: int  # so far
    is_dense: bool  # whether the Hessian is in use


_as_memory, _MEMORY_SIZE = record_of(_Memory), record_size(_Memory)


class Polisher(NamedTuple):
    """Its vectors are padded to whole lanes, and are in coordinates divided by `scales`."""

    scales: View
    gradient: View
    direction: View
    scratch: View
    # The pairs of limited-memory BFGS [memory, n], and for each 1 / (step·change) and room for a number.
    steps: View
    changes: View
    curvatures: View
    shares: View
    memory: _Memory
    # The Hessian, its factor, and the reciprocals of that one's diagonal. They are empty if it is too large.
    matrix: View
    factor: View
    reciprocals: View
    blocks: Preconditioner


@compiled
def allocate(space: View, loss: Loss, blocks: Preconditioner) -> Polisher:
    size = len(loss.layout.coordinates)
    padded, dense = (size + WIDTH - 1) // WIDTH * WIDTH, size * (size <= loss.tuning.most_dense)
    vectors, pairs = new_reals(space, (4, padded)), new_reals(space, (2, _MEMORY, padded))
    products, matrices = new_reals(space, (2, _MEMORY)), new_reals(space, (2, dense, padded))
    return Polisher(
        vectors[0],
        vectors[1],
        vectors[2],
        vectors[3],
        pairs[0],
        pairs[1],
        products[0],
        products[1],
        _as_memory(new_reals(space, _MEMORY_SIZE)),
        matrices[0],
        matrices[1],
        new_reals(space, dense),
        blocks,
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
    y, base, moved, gradient, matrix = state.y, state.gradient, state.trial, state.trial_gradient, work.matrix
    columns = as_lanes(matrix, (len(matrix), matrix.shape[1] // WIDTH))
    lagrangian.expand(model, state, y, state.trial_values, base)
    copy(moved, y)
    for first in range(0, len(y), WIDTH):
        last = min(first + WIDTH, len(y))
        for i in range(first, last):
            moved[i] += where(lane_numbers() + first == i, _DIFFERENCE * work.scales[i], 0.0)
        lagrangian.expand(model, state, moved, state.trial_values, gradient)
        for i in range(len(y)):
            columns[i, first // WIDTH] = (gradient[i] - base[i]) * (work.scales[i] / _DIFFERENCE)
        copy(part(moved, first, last - first), part(y, first, last - first))
    hessian.factorise(matrix, damping, work.factor, work.reciprocals, work.scratch)


@compiled
def _precondition(work: Polisher, vector: View, room: View, is_whole: bool) -> None:
    """Multiplies by the inverse of the Hessian's first guess, or else by one of its two factors."""
    if work.memory.is_dense:
        hessian.solve(work.factor, work.reciprocals, vector, True)
        if is_whole:
            hessian.solve(work.factor, work.reciprocals, vector, False)
        return
    for i in range(len(room)):
        room[i] = vector[i] / (work.scales[i] + TINY)
    for side in range(1 + is_whole):
        preconditioner.apply(work.blocks, room, side == 0)
    for i in range(len(room)):
        vector[i] = lane(room[i], 0) / (work.scales[i] + TINY if is_whole else 1.0)


@compiled
def _direction(work: Polisher, room: View) -> None:
    direction, count = work.direction, work.memory.pairs
    steps, changes, reciprocals, shares = work.steps, work.changes, work.curvatures, work.shares
    copy(direction, work.gradient)
    for number in range(count - 1, max(count - _MEMORY, 0) - 1, -1):
        k = number % _MEMORY
        shares[k] = reciprocals[k] * _dot(steps[k], direction)
        add_scaled(_blocks(direction), -shares[k], _blocks(changes[k]))
    _precondition(work, direction, room, True)
    gain = 1.0
    if count and not work.memory.is_dense:
        copy(work.scratch, changes[(count - 1) % _MEMORY])
        gain = 1.0 / (reciprocals[(count - 1) % _MEMORY] * _length(work, room) ** 2)
    scale(_blocks(direction), -gain)
    for number in range(max(count - _MEMORY, 0), count):
        k = number % _MEMORY
        add_scaled(_blocks(direction), -shares[k] - reciprocals[k] * _dot(changes[k], direction), _blocks(steps[k]))


@compiled
def _length(work: Polisher, room: View) -> float:
    """Of the scratch vector, in the metric of the Hessian's first guess."""
    _precondition(work, work.scratch, room, False)
    return math.sqrt(_dot(work.scratch, work.scratch))


@compiled
def _error(work: Polisher, room: View) -> float:
    """The gradient's length, whose square is twice what is left to gain."""
    copy(work.scratch, work.gradient)
    return _length(work, room)


@compiled
def _descend(model: Loss, work: Polisher, steps: int, tol: float) -> tuple[int, float, bool]:
    """Returns the steps, the error, and whether no length gained anything. `state.values` is then the point's."""
    state = model.state
    y, trial, found, gradient, direction = state.y, state.trial, state.trial_gradient, work.gradient, work.direction
    numbers = lane_numbers() - _WHOLE_STEP
    lengths = exp(numbers * where(numbers < -1.5, _SHORT_SPACING, _LONG_SPACING))
    loss, longest, count = lane(lagrangian.expand(model, state, y, state.values, found), 0), 1.0, 0
    for i in range(len(y)):
        gradient[i] = lane(found[i], 0) * work.scales[i]
    while count < steps and longest > _SHORTEST:
        _direction(work, trial)
        slope = _dot(gradient, direction)
        if not -slope > tol * tol and not _error(work, trial) > tol:
            break
        tried, count = (
            lengths * min(longest, model.tuning.longest_final_step / math.sqrt(_dot(direction, direction) + TINY)),
            count + 1,
        )
        for i in range(len(y)):
            trial[i] = y[i] + tried * (direction[i] * work.scales[i])
        reached, slopes = lagrangian.expand(model, state, trial, state.trial_values, found), lanes(0.0)
        for i in range(len(y)):
            slopes += found[i] * (direction[i] * work.scales[i])
        # Among losses that rounding cannot tell apart, the slope decides.
        least, best, flattest = loss, -1, math.inf
        for k in range(WIDTH):
            least = lane(reached, k) if lane(reached, k) < least and abs(lane(slopes, k)) < math.inf else least
        for k in range(WIDTH):
            if lane(reached, k) <= least + _ROUNDING * (1.0 + abs(least)) and abs(lane(slopes, k)) < flattest:
                best, flattest = k, abs(lane(slopes, k))
        if best < 0 or (flattest >= -slope and not least < loss - _ROUNDING):
            longest, work.memory.pairs = _SHORTENING * lane(tried, _WHOLE_STEP), work.memory.pairs * (longest == 1.0)
            continue
        step, change = work.direction, work.scratch
        for i in range(len(y)):
            y[i], fresh = lane(trial[i], best), lane(found[i], best) * work.scales[i]
            step[i], change[i], gradient[i] = direction[i] * lane(tried, best), fresh - gradient[i], fresh
        for j in range(len(state.slopes)):
            state.values[j] = lane(state.trial_values[j], best)
        loss, longest = lane(reached, best), min(1.0, lane(tried, best) * (1 / _SHORTEST if best > 1 else 4.0))
        curvature = _dot(step, change)
        if curvature > 1e-10 * math.sqrt(_dot(step, step) * _dot(change, change)):
            k, work.memory.pairs = work.memory.pairs % _MEMORY, work.memory.pairs + 1
            copy(work.steps[k], step)
            copy(work.changes[k], change)
            work.curvatures[k] = 1.0 / curvature
    return count, _error(work, trial) + 0.0 * loss, not longest > _SHORTEST


@compiled
def _prepare(loss: Loss, work: Polisher, damping: float) -> None:
    scales = work.blocks.scales
    loss.normalise(scales)
    outer_step.begin(loss)
    for v in range(len(scales)):
        for i in range(loss.layout.variables.width[v]):
            loss.of_variable(work.scales, v)[i] = lane(scales[v], 0)
    work.memory.pairs = 0
    _anchor(loss, work.scales)
    if work.memory.is_dense:
        _renew_hessian(loss, work, min(max(damping, loss.tuning.hessian_damping[0]), loss.tuning.hessian_damping[1]))
    else:
        preconditioner.renew(work.blocks, loss)


@compiled
def _raise_penalty(loss: Loss, gap: float, last_gap: float, error: float, last_error: float, tol: float) -> bool:
    """Whichever kind of multiplier is slow gets a higher curvature, if it may. Returns whether one has."""
    tuning, candidate, penalty = loss.tuning, loss.candidate, loss.state.penalty
    is_gap_slow = gap > max(tuning.slow_decrease * last_gap, tuning.gap_priority * error, tol)
    if is_gap_slow and lane(candidate.sharpness, 0) < 10 * tuning.most_final_penalty:
        candidate.sharpness *= tuning.final_growth
    elif error > max(tuning.slow_decrease * last_error, tol) and lane(penalty[0], 0) < tuning.most_final_penalty:
        penalty[0] *= tuning.final_growth
    else:
        return False
    return True


@compiled
def _anchor(loss: Loss, scales: View) -> None:
    """Where a free phase or rotation turns a multiplier with it, the point would always turn away from that multiplier.

    The Lagrangian's curvature along such a turn is −λ² / ρ, and a proximal term outweighs that.
    """
    state, machine, curvature = loss.state, loss.machine, 0.0
    for j in range(len(state.multipliers)):
        curvature += loss.layout.constraints.is_equality[j] * lane(
            state.multipliers[j] * state.multipliers[j] / state.penalty[0], 0
        )
    for number in range(len(machine.tape.code)):
        is_spectral = machine.tape.code[number, op.TRAITS] & op.IS_SPECTRAL and not machine.is_for_units(number)
        curvature += 1.0 / lane(loss.candidate.sharpness, 0) if is_spectral else 0.0
    loss.mode.proximal_weight = loss.tuning.proximal_factor * curvature
    for i in range(len(state.y)):
        loss.anchor[0, i], loss.anchor[1, i] = lane(state.y[i], 0), 1.0 / (scales[i] * scales[i]) if scales[i] else 0.0


@compiled
def _proximal_pull(loss: Loss) -> float:
    square = 0.0
    for i in range(len(loss.state.y)):
        square += loss.anchor[1, i] * (lane(loss.state.y[i], 0) - loss.anchor[0, i]) ** 2
    return loss.mode.proximal_weight * math.sqrt(square)


@compiled
def _loosen_anchor(loss: Loss) -> bool:
    """By higher penalties, if they may still grow."""
    candidate = loss.candidate
    may_grow = lane(loss.state.penalty[0], 0) < loss.tuning.most_final_penalty
    if may_grow:
        loss.state.penalty[0] *= loss.tuning.final_growth
        candidate.sharpness *= loss.tuning.final_growth
    return may_grow


@compiled
def converge(loss: Loss, work: Polisher, plan: Plan) -> tuple[int, int]:
    """Runs the point that all lanes hold to an optimum, where it leaves the tape. Returns its status and its steps."""
    status, steps = _outer_steps(loss, work, plan)
    loss.mode.proximal_weight = 0.0
    return status, steps


@compiled
def _outer_steps(loss: Loss, work: Polisher, plan: Plan) -> tuple[int, int]:
    """`gap` is the error of the kinks' multipliers, and `error` that of the constraints'."""
    state, tuning, size = loss.state, loss.tuning, len(loss.state.y)
    loss.mode.is_polishing, loss.candidate.sharpness = True, larger(loss.candidate.sharpness, tuning.final_sharpness)
    state.penalty[0] = larger(state.penalty[0], tuning.final_penalty)
    has_multipliers = len(loss.by_constraint) + loss.machine.tape.kinks > 0
    oldest = int(max(size * tuning.hessian_age, WIDTH)) if len(work.reciprocals) else tuning.most_inner_steps // 2
    gradient, gap, error, merit = tuning.first_errors[0], tuning.first_errors[1], tuning.first_errors[1], math.inf
    steps, age, idle, pull = 0, oldest, 0, math.inf
    # A large Hessian is put off for about as many steps as it costs, unless the first starts were slow.
    first_dense = 0 if loss.mode.is_slow or size <= tuning.always_dense else size // WIDTH
    while True:
        tol = (
            max(tuning.inner_tolerance * max(gap, error), plan.drift_tol / 3)
            if has_multipliers
            else plan.gradient_tol / 10
        )
        last_step = min(steps + min(tuning.most_inner_steps, max(loss.mode.steps_left, 1)), plan.max_steps)
        _anchor(loss, work.scales)
        while True:
            if age >= oldest:
                work.memory.is_dense, age = len(work.reciprocals) > 0 and steps >= first_dense, 0
                _prepare(loss, work, gradient)
            taken, gradient, is_stuck = _descend(loss, work, min(oldest - age, last_step - steps), tol)
            steps, age = min(steps + max(taken, 1), plan.max_steps), oldest if is_stuck else age + taken
            loss.mode.steps_left -= max(taken, 1)
            if not gradient > tol or is_stuck or steps >= last_step or loss.mode.steps_left <= 0:
                break
        last_gap, last_error, last_merit, merit = gap, error, merit, lane(outer_step.end(loss), 0)
        gap, error = lane(loss.candidate.gap, 0), lane(state.errors.multipliers, 0)
        last_pull, pull = pull, _proximal_pull(loss)
        if loss.machine.has_units():
            loss.run(state.y, EXACT)
        if max(gradient, pull) <= plan.gradient_tol and max(gap, error) <= plan.drift_tol:
            return CONVERGED, steps
        is_gaining = plan.drift_tol < max(gap, error) < 0.5 * max(last_gap, last_error)
        is_hopeless = error > tuning.hopeless_violation and not lane(state.penalty[0], 0) < tuning.most_final_penalty
        is_settled = gradient <= max(10 * tol, plan.gradient_tol)
        is_held = pull > max(0.5 * last_pull, plan.gradient_tol)
        if is_settled and (
            _raise_penalty(loss, gap, last_gap, error, last_error, plan.drift_tol) or (is_held and _loosen_anchor(loss))
        ):
            age, is_gaining = oldest, True
        idle = 0 if is_gaining or abs(merit - last_merit) > plan.drift_tol * abs(merit) else idle + 1
        if steps >= plan.max_steps or loss.mode.steps_left <= 0:
            return MAX_STEPS, steps
        if idle >= tuning.idle_outer_steps or not gradient < math.inf or is_hopeless:
            return STALLED, steps
        loss.mode.is_current = True
