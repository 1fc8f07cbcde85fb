"""The method of `algorithms/lagrangian.py` with limited-memory BFGS, compiled, for eight starts at a time.

It minimises the sum over groups of each group's worst loss, subject to constraints ≤ 0. A group whose loss is positive
counts with the weight `leaks[g]`. If groups are optional, that weight falls to zero after the first round.

A model gives these methods. Points and values are in lanes, and only the first `state.counts.live` lanes matter.

- `enter(stage, level)`: prepares a round of `screen`, or returns False to skip it.
- `start(state, draws, first)`: sets `state.y` to the starts from number `first` on.
- `mutate(state, draws, mask)`: changes the points in these lanes at random.
- `precondition(state)`: chooses a matrix C at `state.y`, for which the loss in C⁻¹y is well conditioned.
- `apply_preconditioner(v, transposed)`: multiplies v by C, or by its transpose.
- `evaluate(y, losses, constraints, live)`: the functions.
- `differentiate(y, on_losses, on_constraints, gradient)`: the gradient of their weighted sum, where last evaluated.

`as_model` adds these, unless the model has its own.

- `step_length(step, move)`: of a step and of C times it, in units of the longest that may be tried.
- `update(mask)`: may update these lanes' multipliers from the point last evaluated. Returns whether it has.
- `renew(state)`: ends an outer step, as `renew` below does. It may update what the model keeps in `state.carried`.
"""

import math
from typing import Any, NamedTuple

from torchsec.kernels import multistart
from torchsec.kernels.compiler import C, compiled, with_compiled_methods
from torchsec.kernels.interior_point import CONVERGED, MAX_STEPS, STALLED
from torchsec.kernels.linalg import TINY
from torchsec.kernels.multistart import Pool
from torchsec.kernels.numbers import WIDTH, Lanes, any_lane, exp, lane, lane_numbers, lanes, larger, log, smaller, where
from torchsec.kernels.plan import FIRST_PENALTY, LEAST_WEIGHT, MOST_PENALTY, PENALTY_GROWTH, SHARPNESS, Plan
from torchsec.kernels.records import record_of, record_size
from torchsec.kernels.views import View, as_lanes, clear, copy, flat, new_lanes, new_reals, part, shaped

_MEMORY = 5
# A model may update its multipliers within an outer step, after so many steps.
_UPDATE_STEPS = 3
_INNER_STEPS, _SCREENING_TOL = 40, 2e-3


class Errors:
    gradient: Lanes  # its largest entry
    multipliers: Lanes


class Counts:
    live: int  # the lanes that matter
    candidates: int  # in the pool
    packs: int  # of random draws that have been used
    steps: int


_as_errors, _as_counts, _ERRORS, _COUNTS = (
    record_of(Errors),
    record_of(Counts),
    record_size(Errors),
    record_size(Counts),
)


class State(NamedTuple):
    is_optional: bool
    # The next six lie side by side in `candidate`.
    candidate: View
    y: View
    weights: View  # [G, K], adding up to 1 in each group
    multipliers: View
    leaks: View
    penalty: View  # [1]
    carried: View  # whatever else a model keeps with a candidate
    spare: View  # room for another candidate
    # The G·K + C functions at y and at the trial point, and the augmented Lagrangian's slopes in them.
    values: View
    trial_values: View
    slopes: View
    gradient: View
    trial: View
    trial_gradient: View
    step: View
    # The pairs of limited-memory BFGS [memory, n], and for each 1 / (step·change) and room for a number.
    steps: View
    changes: View
    reciprocals: View
    shares: View
    errors: Errors
    counts: Counts
    pool: Pool


class _Defaults:
    def step_length(self, step: View, move: View) -> Lanes:
        longest = lanes(TINY)
        for i in range(len(step)):
            longest = larger(longest, abs(step[i]))
        return longest

    def update(self, mask: Any) -> bool:
        return False

    def renew(self, state: State) -> Lanes:
        return renew(state)


def as_model(kind: C) -> C:
    for name in ("step_length", "update", "renew"):
        setattr(kind, name, getattr(kind, name, getattr(_Defaults, name)))
    return with_compiled_methods(kind)


@compiled
def allocate(space: View, plan: Plan, shape: tuple[int, int, int, int], is_optional: bool, carried: int) -> State:
    """`shape` counts the variables, the groups, the losses in each, and the constraints."""
    size, groups, members, constraints = shape
    functions = groups * members + constraints
    candidate = new_lanes(space, size + functions + groups + 1 + carried)
    return State(
        is_optional,
        candidate,
        part(candidate, 0, size),
        shaped(part(candidate, size, groups * members), (groups, members)),
        part(candidate, size + groups * members, constraints),
        part(candidate, size + functions, groups),
        part(candidate, size + functions + groups, 1),
        part(candidate, size + functions + groups + 1, carried),
        new_lanes(space, len(candidate)),
        new_lanes(space, functions),
        new_lanes(space, functions),
        new_lanes(space, functions),
        new_lanes(space, size),
        new_lanes(space, size),
        new_lanes(space, size),
        new_lanes(space, size),
        new_lanes(space, (_MEMORY, size)),
        new_lanes(space, (_MEMORY, size)),
        new_lanes(space, _MEMORY),
        new_lanes(space, _MEMORY),
        _as_errors(new_lanes(space, _ERRORS)),
        _as_counts(new_reals(space, _COUNTS)),
        multistart.allocate(space, plan.capacity, len(candidate)),
    )


@compiled
def augmented(state: State, values: View) -> Lanes:
    """The augmented Lagrangian of these functions. It leaves its slopes."""
    (groups, members), slopes, total = state.weights.shape, state.slopes, lanes(0.0)
    sharpness = SHARPNESS * state.penalty[0]
    for g in range(groups):
        first, worst, weight = g * members, values[g * members], lanes(0.0)
        slopes[first] = 1.0
        if members > 1:
            for k in range(members):
                worst = larger(worst, values[first + k])
            for k in range(members):
                slopes[first + k] = larger(state.weights[g, k], LEAST_WEIGHT) * exp(
                    sharpness * (values[first + k] - worst)
                )
                weight += slopes[first + k]
            worst += log(weight) / sharpness
        group_weight = where(worst < 0, 1.0, state.leaks[g])
        total += group_weight * worst
        for k in range(members):
            slopes[first + k] *= group_weight / weight if members > 1 else group_weight
    half_inverse = 0.5 / state.penalty[0]
    for j in range(len(state.multipliers)):
        raised = larger(state.multipliers[j] + state.penalty[0] * values[groups * members + j], 0.0)
        slopes[groups * members + j], total = raised, total + raised * raised * half_inverse
    return total


@compiled
def expand(model: Any, state: State, y: View, values: View, gradient: View) -> Lanes:
    count, rest = len(flat(state.weights)), len(state.multipliers)
    model.evaluate(y, part(values, 0, count), part(values, count, rest), state.counts.live)
    loss = augmented(state, values)
    model.differentiate(y, part(state.slopes, 0, count), part(state.slopes, count, rest), gradient)
    return loss


@compiled
def _add_and_project(vector: View, factor: Lanes, added: View, gain: Lanes, onto: View) -> Lanes:
    total = lanes(0.0)
    for i in range(len(vector)):
        vector[i] = (vector[i] + factor * added[i]) * gain
        total += vector[i] * onto[i]
    return total


@compiled
def _direction(state: State, count: int, scale: Lanes) -> None:
    """The two loops of limited-memory BFGS, with one pass over the vectors for each pair."""
    steps, changes, reciprocals, shares = state.steps, state.changes, state.reciprocals, state.shares
    direction, added, factor, one = state.step, state.gradient, lanes(-1.0), lanes(1.0)
    oldest = max(count - _MEMORY, 0)
    clear(direction)
    for number in range(count - 1, oldest - 1, -1):
        k = number % _MEMORY
        shares[k] = reciprocals[k] * _add_and_project(direction, factor, added, one, steps[k])
        added, factor = changes[k], -shares[k]
    for number in range(oldest, count + 1):
        k = number % _MEMORY
        overlap = _add_and_project(direction, factor, added, scale if number == oldest else one, changes[k])
        added, factor = steps[k], shares[k] - reciprocals[k] * overlap


@compiled
def descend(model: Any, state: State, steps: int, tol: float, watched: Any) -> int:
    """Steps until the `watched` lanes are done. A refused step still teaches its curvature, and shortens the next."""
    y, gradient, trial, trial_gradient, step = state.y, state.gradient, state.trial, state.trial_gradient, state.step
    loss, length, scale, norm, count = lanes(0.0), lanes(1.0), lanes(1.0), lanes(0.0), 0
    copy(trial, y)
    for count in range(steps + 1):
        if count:
            _direction(state, count - 1, scale)
            copy(trial, step)
            model.apply_preconditioner(trial, False)
            share = smaller(length, 1.0 / model.step_length(step, trial))
            for i in range(len(y)):
                step[i], trial[i] = share * step[i], y[i] + share * trial[i]
        reached = expand(model, state, trial, state.trial_values, trial_gradient)
        model.apply_preconditioner(trial_gradient, True)
        accepted = lanes(0.0) < 1.0
        if count:
            k, slope, curvature, change_size, step_size = (
                (count - 1) % _MEMORY,
                lanes(0.0),
                lanes(0.0),
                lanes(0.0),
                lanes(0.0),
            )
            is_defined = abs(reached) < math.inf
            for i in range(len(y)):
                change = where(is_defined, trial_gradient[i] - gradient[i], 0.0)
                state.steps[k, i], state.changes[k, i] = step[i], change
                slope, curvature = slope + step[i] * gradient[i], curvature + step[i] * change
                change_size, step_size = change_size + change * change, step_size + step[i] * step[i]
            is_useful = (
                (curvature > 0) & (curvature * curvature > 1e-16 * change_size * step_size) & (step_size > 1e-40)
            )
            accepted = reached <= loss + 1e-4 * slope + 1e-14 * abs(loss)
            state.reciprocals[k] = where(is_useful, 1.0 / curvature, 0.0)
            scale = where(is_useful, curvature / change_size, where(accepted, smaller(3.0 * scale, 1e30), scale))
            length = where(accepted, smaller(4.0 * length, 1.0), larger(length / 4, 1e-11))
        loss, norm = where(accepted, reached, loss), lanes(0.0)
        for i in range(len(y)):
            y[i], gradient[i] = where(accepted, trial[i], y[i]), where(accepted, trial_gradient[i], gradient[i])
            norm = larger(norm, abs(gradient[i]))
        for j in range(len(state.slopes)):
            state.values[j] = where(accepted, state.trial_values[j], state.values[j])
        if not count:
            scale = smaller(0.3, 0.1 / (norm + TINY))
        is_done = not any_lane(watched & (norm > tol) & (length > 1e-10))
        if 0 < count < steps - 2 and (count % _UPDATE_STEPS == 0 or is_done) and model.update(accepted):
            loss, norm = (
                where(accepted, expand(model, state, trial, state.trial_values, trial_gradient), loss),
                lanes(0.0),
            )
            model.apply_preconditioner(trial_gradient, True)
            for i in range(len(y)):
                gradient[i] = where(accepted, trial_gradient[i], gradient[i])
                norm = larger(norm, abs(gradient[i]))
            is_done = not any_lane(watched & (norm > tol) & (length > 1e-10))
        if is_done:
            break
    state.errors.gradient = norm + 0.0 * loss
    return count


@compiled
def renew(state: State) -> Lanes:
    """Updates the multipliers. Returns an estimate of the loss once the point is made feasible."""
    (groups, members), values, slopes = state.weights.shape, state.values, state.slopes
    merit, error, best = 0.0 * augmented(state, values), lanes(0.0), lanes(math.inf)
    for g in range(groups):
        worst, group_weight = values[g * members], lanes(0.0)
        for k in range(members):
            worst, group_weight = larger(worst, values[g * members + k]), group_weight + slopes[g * members + k]
        for k in range(members if members > 1 else 0):
            state.weights[g, k] = where(group_weight > 0, slopes[g * members + k] / group_weight, state.weights[g, k])
            error += slopes[g * members + k] * (worst - values[g * members + k])
        merit, best = merit + (smaller(worst, 0.0) if state.is_optional else worst), smaller(best, worst)
    if state.is_optional:
        merit += larger(best, 0.0)
        for g in range(groups):
            state.leaks[g] = where(best < 0, 0.0, state.leaks[g])
    for j in range(len(state.multipliers)):
        state.multipliers[j], violation = slopes[groups * members + j], values[groups * members + j]
        merit += state.multipliers[j] * violation
        error = larger(error, larger(violation, -state.multipliers[j] * violation))
    state.errors.multipliers = error
    return merit


@compiled
def run_round(model: Any, state: State, plan: Plan, parents: int, count: int, steps: int) -> None:
    """As a `Round` describes."""
    counts, parents = state.counts, min(parents, state.counts.candidates)
    for first in range(0, count, WIDTH):
        draws, counts.live = as_lanes(plan.draws[counts.packs], plan.draws.shape[1]), min(WIDTH, count - first)
        counts.packs += first + counts.live > parents
        if parents:
            multistart.load(state.pool, state.candidate, first, parents)
            if first + counts.live > parents:
                model.mutate(state, draws, lane_numbers() >= parents - first)
        else:
            clear(state.candidate)
            state.penalty[0] = FIRST_PENALTY
            for g in range(len(state.leaks)):
                state.leaks[g] = 1.0
                for k in range(state.weights.shape[1]):
                    state.weights[g, k] = 1.0 / state.weights.shape[1]
            model.start(state, draws, first)
        model.precondition(state)
        counts.steps += descend(model, state, steps, _SCREENING_TOL, lane_numbers() < counts.live)
        multistart.store(state.pool, state.candidate, first, model.renew(state))
    multistart.rank(state.pool, count)
    counts.candidates = count


@compiled
def screen(model: Any, state: State, plan: Plan) -> tuple[int, int]:
    """Runs the plan's rounds. Returns the number of candidates left in the pool, and of steps taken."""
    state.counts.candidates = state.counts.packs = state.counts.steps = 0
    for number in range(len(plan.rounds)):
        row = plan.rounds[number]
        if row[1] and model.enter(int(row[3]), row[4]):
            run_round(model, state, plan, int(row[0]), int(row[1]), int(row[2]))
    return state.counts.candidates, state.counts.steps


@compiled
def converge(model: Any, state: State, plan: Plan, finalists: int) -> tuple[int, int]:
    """Runs the pool's best until the leader converges, and puts that in every lane. Returns its status and steps."""
    state.counts.live = min(finalists, WIDTH)
    multistart.load(state.pool, state.candidate, 0, state.counts.live)
    leader, steps, status, drift, idle, merit = 0, 0, MAX_STEPS, lanes(1.0), 0, lanes(0.0)
    for _ in range(plan.max_steps + 1):
        model.precondition(state)
        # While the multipliers are still to change, an outer step need not be exact.
        tol = larger(
            plan.gradient_tol, 0.03 * smaller(lane(drift, leader), 0.1) * (len(state.slopes) > len(state.leaks))
        )
        taken = descend(model, state, min(_INNER_STEPS, plan.max_steps - steps), tol, lane_numbers() == leader)
        last, merit, steps = lane(merit, leader), model.renew(state), steps + max(taken, 1)
        is_falling = plan.drift_tol < lane(state.errors.multipliers, leader) < 0.5 * lane(drift, leader)
        is_slow = (
            (state.errors.gradient <= 10 * tol)
            & (state.errors.multipliers > 0.25 * drift)
            & (state.errors.multipliers > plan.drift_tol)
        )
        state.penalty[0], drift = (
            smaller(where(is_slow, PENALTY_GROWTH, 1.0) * state.penalty[0], MOST_PENALTY),
            state.errors.multipliers,
        )
        for k in range(state.counts.live):
            lead = lane(merit, leader) - lane(merit, k)
            if lead > 1e-6 * abs(lane(merit, k)) + 10 * lane(drift * drift * state.penalty[0], k) + lane(drift, k):
                leader = k
        if lane(state.errors.gradient, leader) <= plan.gradient_tol and lane(drift, leader) <= plan.drift_tol:
            status = CONVERGED
            break
        # Between losses that all but tie, the weights move only once the penalty has grown.
        is_tightening = any_lane(is_slow & (state.penalty[0] < MOST_PENALTY) & (lane_numbers() == leader))
        idle = 0 if is_falling or is_tightening or abs(lane(merit, leader) - last) > 1e-13 * abs(last) else idle + 1
        if idle > 3 or steps >= plan.max_steps:
            status = STALLED if idle > 3 else MAX_STEPS
            break
    for i in range(len(state.candidate)):
        state.candidate[i] = lane(state.candidate[i], leader)
    for j in range(len(state.slopes)):
        state.slopes[j] = lane(state.slopes[j], leader)
    multistart.store(state.pool, state.candidate, 0, merit)
    multistart.rank(state.pool, 1)
    return status, min(steps, plan.max_steps)


@compiled
def utility(state: State, losses: View) -> float:
    """In the first lane, minus the sum of the groups' worst losses. An optional group that is off gets no slope."""
    (groups, members), total = state.weights.shape, 0.0
    for g in range(groups):
        worst = lane(losses[g * members], 0)
        for k in range(members):
            worst = larger(worst, lane(losses[g * members + k], 0)) + 0.0 * lane(losses[g * members + k], 0)
        if state.is_optional and worst >= 0:
            clear(part(state.slopes, g * members, members))
        else:
            total -= worst
    return total
