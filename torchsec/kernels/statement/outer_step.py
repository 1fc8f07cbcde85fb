"""What changes between the outer steps of the method of multipliers: the unit, the weights and the smoothing."""

import math
from typing import Any, NamedTuple

from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.kernels import lagrangian
from torchsec.kernels import tape as op
from torchsec.kernels.compiler import compiled
from torchsec.kernels.linalg import TINY
from torchsec.kernels.numbers import Lanes, any_lane, exp, lanes, larger, smaller, sqrt, where
from torchsec.kernels.statement.loss import Loss
from torchsec.kernels.tape_operations import BOTH_SIDES, EXACT, MAGNITUDES, SHARP, SMOOTH, STRAIGHT
from torchsec.kernels.views import View, clear, copy, part

# A kink with less slope than this does not matter, and stays exact.
_LEAST_SLOPE = 1e-200


class _Kinks(NamedTuple):
    """Those of one instruction."""

    rows: View
    weights: int  # of each
    is_extremum: bool
    is_norm: bool
    sign: int


@compiled
def _kinks(loss: Loss, number: int) -> _Kinks:
    step = loss.machine.step(number, SMOOTH, loss.centres)
    rows, is_extremum = part(step.rows, 0, len(step.rows) if step.traits & op.IS_KINK else 0), step.length == 0
    return _Kinks(
        rows, max(step.length, 1), is_extremum, step.traits & op.IS_NORM != 0, step.flag if is_extremum else 1
    )


@compiled
def _is_clip(loss: Loss, kinks: _Kinks, e: int) -> bool:
    """Whether it is an extremum with a constant, such as a positive part."""
    return kinks.is_extremum and kinks.rows[e, 2] < loss.machine.tape.first_varying


@compiled
def _discount_floors(loss: Loss) -> None:
    """A cheap floor has a small multiplier. Its penalty shrinks to match."""
    tuning, multipliers, discounts, largest = loss.tuning, loss.state.multipliers, loss.penalty_discounts, lanes(TINY)
    changes = tuning.floor_weight_changes
    loss.measure(loss.by_constraint)
    for j in range(len(discounts)):
        largest = larger(largest, multipliers[j] * (1.0 - discounts[j]))
    for j in range(len(discounts)):
        if loss.scales.knee[j]:
            old = 1.0 - discounts[j]
            new = where(multipliers[j] > 0, sqrt(tuning.floor_weight_gain * multipliers[j] * old / largest), old)
            is_violated = loss.by_constraint[j] > tuning.floor_weight_violation * old
            new = where(is_violated, changes[1] * old, larger(new, changes[0] * old))
            new = where(loss.candidate.outer_steps > 0, smaller(larger(new, tuning.least_floor_weight), 1.0), old)
            multipliers[j], discounts[j] = multipliers[j] * old / new, 1.0 - new


@compiled
def _renew_unit(loss: Loss) -> None:
    tuning, candidate, is_later = loss.tuning, loss.candidate, loss.candidate.outer_steps > 0
    before, unit = loss.slope(), larger(abs(loss.objective()), tuning.least_unit * loss.mode.typical)
    first = 0.0 if loss.mode.starts_feasible else loss.mode.typical
    candidate.unit = larger(unit, where(is_later, tuning.unit_decay * candidate.unit, first))
    change = where(is_later, loss.slope() / before, 1.0)
    for j in range(len(loss.state.multipliers)):
        loss.state.multipliers[j] *= change


@compiled
def _is_flat(loss: Loss) -> Any:
    """The lanes in which no positive part that is wanted has left zero."""
    machine, is_flat = loss.machine, lanes(0.0) < 1.0
    for number in range(len(machine.tape.code)):
        kinks = _kinks(loss, number)
        for e in range(len(kinks.rows)):
            if _is_clip(loss, kinks, e):
                is_wanted = machine.adjoints[kinks.rows[e, 0]] * kinks.sign < 0
                is_flat = is_flat & ~(is_wanted & (machine.weights[kinks.rows[e, 3]] > 0))
    return is_flat


@compiled
def _smooth_kinks(loss: Loss) -> None:
    """Gives each kink the same curvature in the loss. One whose larger side is wanted stays exact."""
    machine, tuning, mode, candidate, centres = loss.machine, loss.tuning, loss.mode, loss.candidate, loss.centres
    for j in range(len(loss.by_constraint)):
        # Unequal, so that no two constraints' slopes cancel.
        loss.by_constraint[j] = 1.0 + 0.001 * (j * 7 % 19)
    loss.propagate(loss.by_constraint, op.FROM_KINKS, BOTH_SIDES)
    is_fresh = candidate.outer_steps < (math.inf if mode.ignores_objective else 1.0)
    is_unclipped = (_is_flat(loss) | (candidate.outer_steps < candidate.unclipped_steps)) & (
        lanes(1.0 * mode.is_polishing) < 1.0
    )
    for number in range(len(machine.tape.code)):
        kinks = _kinks(loss, number)
        for e in range(len(kinks.rows)):
            out, first, square, is_clip = kinks.rows[e, 0], kinks.rows[e, 3], lanes(0.0), _is_clip(loss, kinks, e)
            slope = machine.adjoints[out] * kinks.sign
            width = where(slope > _LEAST_SLOPE, 1.0 / (candidate.sharpness * mode.sharpness_factor * slope), SHARP)
            is_straight = is_unclipped & (slope < (0.0 if is_clip else -math.inf))
            for kink in range(first, first + kinks.weights):
                centre = where(is_fresh, machine.weights[kink], centres[kink])
                centres[kink], square = where(is_straight, 1.0, centre), square + centre * centre
            if kinks.is_norm:
                # A norm that is later squared has hardly any slope near zero, and would be smoothed out of sight.
                width = where(square > tuning.unit_weights, smaller(width, larger(machine.values[out], SHARP)), width)
            elif mode.is_polishing and kinks.is_extremum and not is_clip:
                lesser = smaller(centres[first], 1.0 - centres[first])
                share = smaller(larger(tuning.weak_side_gain * lesser, 1.0 / tuning.most_weak_side_factor), 1.0)
                width /= where((lesser > 0) & (slope > _LEAST_SLOPE), share, 1.0)
            for kink in range(first, first + kinks.weights):
                machine.widths[kink] = where(is_straight, STRAIGHT, width)


@compiled
def _offset_rates(loss: Loss, mask: Any) -> None:
    """In these lanes, by the sign of each rate's adjoint. The others get the statement as it is."""
    machine, tuning = loss.machine, loss.tuning
    for number in range(len(machine.tape.code)):
        step = machine.step(number, SMOOTH, loss.centres)
        is_rate = step.traits & op.IS_RATE and machine.belongs(number, op.OBJECTIVE, op.AFTER_POWERS)
        for e in range(len(step.rows) if is_rate else 0):
            out, is_sinr = step.rows[e, 0], machine.values[step.rows[e, 1]] >= 0
            offset = where(machine.adjoints[out] < 0, tuning.wanted_offset, tuning.unwanted_offset)
            machine.values[out + 1] = where(mask & is_sinr, offset - 1.0, 0.0)


@compiled
def begin(loss: Loss) -> None:
    """Chooses the unit, the kinks' widths and the rates' offsets for the present point."""
    mode, candidate = loss.mode, loss.candidate
    loss.run(loss.state.y, EXACT)
    if not mode.ignores_objective:
        _discount_floors(loss)
        _renew_unit(loss)
    loss.measure(loss.by_constraint)
    if loss.machine.tape.kinks:
        _smooth_kinks(loss)
        loss.run_kinks(SMOOTH)
    is_high = candidate.outer_steps < candidate.high_snr_steps
    if any_lane(is_high) and not (mode.ignores_objective or mode.is_polishing):
        clear(loss.by_constraint)
        loss.propagate(loss.by_constraint, op.AFTER_POWERS, BOTH_SIDES)
        _offset_rates(loss, is_high)
        loss.machine.forward(op.OBJECTIVE, op.AFTER_POWERS, SMOOTH, loss.centres)
        candidate.unit = where(is_high, larger(candidate.unit, abs(loss.objective())), candidate.unit)
    mode.is_current = True


@compiled
def weigh_powers(loss: Loss) -> None:
    """After `begin`, leaves as each power's adjoint how much its curvature can matter."""
    state, slopes, weights = loss.state, loss.by_constraint, loss.machine.weights
    loss.measure(slopes)
    for j in range(len(slopes)):
        spare = loss.tuning.spare_multiplier * state.penalty[0] * loss.layout.constraints.weight[j]
        slopes[j] = larger(state.multipliers[j] + state.penalty[0] * slopes[j], 0.0) + spare
    for number in range(len(loss.machine.tape.code)):
        kinks = _kinks(loss, number)
        for e in range(len(kinks.rows) * kinks.is_extremum):
            if not _is_clip(loss, kinks, e):
                weights[kinks.rows[e, 3]] += loss.tuning.least_side * (1.0 - 2.0 * weights[kinks.rows[e, 3]])
    loss.propagate(slopes, op.AFTER_POWERS, MAGNITUDES)


@compiled
def end(loss: Loss) -> Lanes:
    """Updates all multipliers. Returns a cautious estimate of the objective once the point is made feasible."""
    state, tuning, errors, gap = loss.state, loss.tuning, loss.state.errors, lanes(0.0)
    constraints = part(state.values, 1, len(state.multipliers))
    lagrangian.renew(state)
    for j in range(len(constraints)):
        errors.multipliers = larger(errors.multipliers, constraints[j] / (1.0 - loss.penalty_discounts[j]))
    _offset_rates(loss, lanes(0.0) > 1)
    loss.run(state.y, SMOOTH)
    smoothed, slope = loss.objective(), loss.slope()
    if loss.machine.tape.kinks:
        copy(loss.centres, loss.machine.weights)
        loss.run_kinks(EXACT)
        gap = abs(loss.objective() - smoothed) * slope
        loss.measure(loss.by_constraint)
        for j in range(len(constraints)):
            gap = larger(gap, loss.by_constraint[j] - larger(constraints[j], 0.0))
    cost = larger(errors.multipliers - tuning.trusted_error, 0.0)
    trust = larger(1.0 - errors.multipliers / tuning.trusted_error, 0.0)
    for j in range(len(constraints)):
        if loss.mode.is_on_levels and loss.layout.constraints.is_discrete[j]:
            missed = larger(constraints[j], 0.0) / loss.layout.constraints.weight[j]
            cost += where(missed > FEASIBILITY_TOLERANCE, tuning.discrete_miss * (1.0 + missed), 0.0)
        else:
            cost += state.multipliers[j] * constraints[j] * where(constraints[j] > 0, 1.0, trust)
    loss.candidate.outer_steps, loss.candidate.gap = loss.candidate.outer_steps + 1.0, gap
    mean = (1.0 - tuning.smoothed_share) * loss.objective() + tuning.smoothed_share * smoothed
    return mean + cost / slope + 0.0 * errors.gradient


@compiled
def raise_penalties(loss: Loss) -> None:
    """After `end`, where the constraints or the kinks are further off than they should be by now."""
    state, tuning, candidate = loss.state, loss.tuning, loss.candidate
    halving = exp(-math.log(2) * smaller(candidate.outer_steps - 1.0, tuning.halvings))
    on_constraints = larger(sqrt(state.errors.multipliers / (tuning.first_violation * halving)), 1.0)
    on_kinks = larger(sqrt(candidate.gap / (tuning.first_gap * halving)), 1.0)
    state.penalty[0] = smaller(state.penalty[0] * smaller(on_constraints, tuning.penalty_growth), tuning.most_penalty)
    candidate.sharpness = smaller(candidate.sharpness * smaller(on_kinks, tuning.penalty_growth), tuning.most_sharpness)
