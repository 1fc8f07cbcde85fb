"""The search over any statement's tape. It is the model that `lagrangian.py` asks for.

The loss is asinh(objective / unit), whose growth no penalty can lose to. A constraint is what is used over its limit,
less 1, and grows only as an amplitude does once it is missed. A positive floor is taken in logarithms.
"""

import math
from typing import Any, NamedTuple

from torchsec.core.status import Status
from torchsec.kernels import lagrangian, multistart, polishing, tape_kernel
from torchsec.kernels import statement as shared
from torchsec.kernels import tape as op
from torchsec.kernels.compiler import compiled, with_compiled_methods
from torchsec.kernels.interior_point import CONVERGED, MAX_STEPS, STALLED
from torchsec.kernels.lagrangian import State
from torchsec.kernels.linalg import TINY, inner, scale
from torchsec.kernels.method import SCREENING_STEPS, STATUS, STEPS, VALUE, Answer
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
    log,
    smaller,
    sqrt,
    where,
)
from torchsec.kernels.plan import Plan
from torchsec.kernels.polishing import Polisher
from torchsec.kernels.statement import Layout
from torchsec.kernels.tape import Tape
from torchsec.kernels.tape_kernel import EXACT, SHARP, SMOOTH, STRAIGHT, Machine, nearest_whole, phasor
from torchsec.kernels.views import View, as_lanes, clear, copy, new_lanes, new_reals, part

_FEASIBLE, _NOT_FOUND = int(Status.FEASIBLE), int(Status.NOT_FOUND)
_TOLERANCE = 1e-6
# Starts agree if their values lie within this share of each other, and this many make further starts needless.
_ALIKE, _ENOUGH_ALIKE = 1e-3, 6
# The multipliers are updated after this many steps, even if the point has not settled.
_LONGEST_LAP = 200
_FINAL_SHARPNESS, _LEAST_DAMPING = 10.0, 1e-5
# The Hessian serves for this many steps for each coordinate. It costs one evaluation for each eight.
_HESSIAN_AGE = 0.2
# The deviation of the logarithm of a slice's size, at a start.
_SLICE_SPREAD = 0.4
# How many of the best candidates are tried before the search gives up on feasibility.
_ATTEMPTS = 3

# The places in `Model.settings`.
_ROUND, _IGNORES_OBJECTIVE, _IS_FINAL, _LEAST_UNIT, _FEASIBLE_FIRST, _SHARPNESS, _GAP, _STEPS = range(8)
_IS_SETTLED, _BEST, _IDLE_ROUNDS, _SETTINGS = range(8, 12)
# The places in `State.carried`. The kinks' centres follow.
_UNIT, _LAPS, _CENTRES = range(3)


@with_compiled_methods
class Statement(NamedTuple):
    """The statement. Its inputs are those that all instances share, and each one's own."""

    tape: Tape
    layout: Layout
    shared_slots: View
    shared_values: View
    own_slots: View
    own_values: View
    starts: View  # [S, n]
    plan: Plan

    def allocate(self, space: View) -> "Model":
        size, count = self.layout.slices.shape[1], len(self.layout.constraints)
        state = lagrangian.allocate(space, self.plan, (size, 1, 1, count), False, _CENTRES + self.tape.kinks)
        return Model(
            tape_kernel.allocate(space, self.tape),
            self.layout,
            self.starts,
            state,
            new_reals(space, _SETTINGS),
            new_reals(space, len(self.layout.variables)),
            new_reals(space, (2, count)),
            new_lanes(space, len(self.layout.variables)),
            new_lanes(space, (3, count)),
            polishing.allocate(space, size),
        )


@compiled
def _spread(normal: Lanes) -> Lanes:
    """Nearly uniform in (0, 1), from a normal draw."""
    return 1.0 / (1.0 + exp(-1.7 * normal))


@compiled
def _asinh(x: Lanes) -> Lanes:
    return where(x < 0, -1.0, 1.0) * log(abs(x) + sqrt(1.0 + x * x))


@compiled
def _mean_of_finite(x: Lanes) -> float:
    is_finite = abs(x) < math.inf
    return lane_sum(where(is_finite, x, 0.0)) / larger(lane_sum(where(is_finite, 1.0, 0.0)), 1.0)


@with_compiled_methods
class Model(NamedTuple):
    machine: Machine
    layout: Layout
    starts: View
    state: State
    settings: View
    sizes: View  # [V]: the norm of each variable's coordinates at which it begins to matter
    # [2, C]: what a constraint is measured against where its limit is zero; and, for a floor that is taken in
    # logarithms, the share of it below which that turns linear
    floors: View
    scales: View  # [V]: the diagonal preconditioner
    by_constraint: View  # [3, C]: the slopes in what is used and in the limit, and room for a value
    polisher: Polisher

    def coordinates(self, y: View, variable: int) -> View:
        return part(y, self.layout.variables[variable, 0], self.layout.variables[variable, 1])

    def run(self, y: View, mode: int) -> None:
        copy(part(self.machine.values, self.layout.first_coordinate, len(y)), y)
        last = op.CONSTRAINTS if self.settings[_IGNORES_OBJECTIVE] else op.OBJECTIVE
        self.machine.forward(op.CONSTRAINTS, last, mode, part(self.state.carried, _CENTRES, self.machine.tape.kinks))

    def objective(self) -> Lanes:
        """To be minimised."""
        return self.layout.sign * self.machine.values[self.layout.objective]

    def sides(self, j: int) -> tuple[Lanes, Lanes]:
        return self.machine.values[self.layout.constraints[j, 0]], self.machine.values[self.layout.constraints[j, 1]]

    def measure(self, constraints: View) -> None:
        for j in range(len(constraints)):
            (used, limit), sense, weight = self.sides(j), self.layout.constraints[j, 2], self.layout.weights[j]
            inverse = 1.0 / sqrt(limit * limit + self.floors[0, j] * self.floors[0, j])
            excess = (used - limit) * inverse * sense
            if self.floors[1, j]:
                share, knee = (1.0 - excess) / self.floors[1, j], 1.0 / self.floors[1, j]
                constraints[j] = weight * (lane(_asinh(lanes(knee)), 0) - _asinh(share))
                slope = weight * inverse * knee / sqrt(1.0 + share * share)
            else:
                root = sqrt(1.0 + larger(excess, 0.0))
                constraints[j], slope = 2.0 * weight * excess / (1.0 + root), weight * inverse / root
            self.by_constraint[0, j] = slope * sense
            self.by_constraint[1, j] = -slope * (sense + excess * limit * inverse)

    def slope(self) -> Lanes:
        """The loss's, in the objective."""
        value, unit = self.objective(), self.state.carried[_UNIT]
        return 1.0 / (unit * sqrt(1.0 + (value / unit) * (value / unit)))

    def evaluate(self, y: View, losses: View, constraints: View, live: int) -> None:
        self.run(y, SMOOTH)
        self.measure(constraints)
        loss = _asinh(self.objective() / self.state.carried[_UNIT])
        losses[0] = lanes(0.0) if self.settings[_IGNORES_OBJECTIVE] else loss
        for v in range(len(self.sizes) * (self.settings[_ROUND] < 0)):
            levels, angles = self.layout.variables[v, 3], self.coordinates(y, v)
            for i in range(len(angles) * (levels > 0)):
                losses[0] += self.settings[_ROUND] / (len(angles) * levels**2) * phasor(levels * angles[i]).real

    def propagate(self, on_loss: Lanes, on_constraints: View, through_all: bool) -> None:
        machine, constraints = self.machine, self.layout.constraints
        machine.clear_adjoints()
        if not self.settings[_IGNORES_OBJECTIVE]:
            machine.adjoints[self.layout.objective] += on_loss * self.layout.sign * self.slope()
        for j in range(len(constraints)):
            machine.adjoints[constraints[j, 0]] += on_constraints[j] * self.by_constraint[0, j]
            machine.adjoints[constraints[j, 1]] += on_constraints[j] * self.by_constraint[1, j]
        machine.backward(op.CONSTRAINTS if self.settings[_IGNORES_OBJECTIVE] else op.OBJECTIVE, through_all)

    def differentiate(self, y: View, on_losses: View, on_constraints: View, gradient: View) -> None:
        self.propagate(on_losses[0], on_constraints, False)
        copy(gradient, part(self.machine.adjoints, self.layout.first_coordinate, len(y)))
        for v in range(len(self.sizes) * (self.settings[_ROUND] < 0)):
            levels, angles, slopes = self.layout.variables[v, 3], self.coordinates(y, v), self.coordinates(gradient, v)
            for i in range(len(angles) * (levels > 0)):
                slopes[i] -= self.settings[_ROUND] / (len(angles) * levels) * phasor(levels * angles[i]).imag

    def enter(self, setting: float) -> bool:
        """Further starts are skipped if the first agree, and further mutants once they have stopped gaining."""
        settings, best = self.settings, self.state.pool.losses[0]
        if setting == shared.RESTART:
            alike = 0
            for k in range(WIDTH):
                alike += self.state.pool.fresh_losses[k] - best <= _ALIKE * abs(best)
            settings[_IS_SETTLED], settings[_BEST] = alike >= _ENOUGH_ALIKE, best
        if setting == shared.MUTATE:
            settings[_IDLE_ROUNDS] = 0.0 if settings[_BEST] - best > _ALIKE * abs(best) else settings[_IDLE_ROUNDS] + 1
            settings[_BEST] = min(settings[_BEST], best)
            settings[_IS_SETTLED] += settings[_IDLE_ROUNDS] > self.layout.patience
        settings[_ROUND] = setting
        return not (settings[_IS_SETTLED] and shared.RESTART <= setting <= shared.MUTATE)

    def draw(self, y: View, draws: View, mask: Any) -> None:
        """Random points in these lanes. The slices along a variable's first axis get sizes of their own."""
        for v in range(len(self.sizes)):
            first, count, behaviour = (
                self.layout.variables[v, 0],
                self.layout.variables[v, 1],
                self.layout.variables[v, 2],
            )
            own, fresh = self.coordinates(y, v), self.coordinates(self.state.vectors[3], v)
            for i in range(count):
                level = exp(_SLICE_SPREAD * draws[len(y) + self.layout.slices[0, first + i]])
                fresh[i] = draws[first + i] * (level if behaviour == shared.SCALED else lanes(10.0))
            share = (shared.FACTOR_SHARE if self.layout.variables[v, 4] and len(self.sizes) > 1 else 0.9) * self.sizes[
                v
            ]
            factor = share / sqrt(inner(fresh, fresh)) if behaviour == shared.SCALED else lanes(1.0)
            for i in range(count):
                own[i] = where(mask, fresh[i] * factor, own[i])

    def restart(self, draws: View, mask: Any, first: int) -> None:
        state = self.state
        self.draw(state.y, draws, mask)
        for k in range(max(min(len(self.starts) - first, WIDTH), 0)):
            for v in range(len(self.sizes)):
                own, given = self.coordinates(state.y, v), self.coordinates(self.starts[first + k], v)
                # The trace of a random point lets a start of zero, or of too low a rank, grow.
                for i in range(len(own)):
                    own[i] = where(
                        lane_numbers() == k, given[i] + 1e-4 * own[i] * (self.layout.variables[v, 3] == 0), own[i]
                    )
        state.penalty[0] = where(mask, shared.FIRST_PENALTY, state.penalty[0])
        state.carried[_LAPS] = where(mask, 0.0, state.carried[_LAPS])
        for j in range(len(state.multipliers)):
            state.multipliers[j] = where(mask, 0.0, state.multipliers[j])
        if self.settings[_FEASIBLE_FIRST]:
            self.restore(mask, 8, 12, shared.START_TOLERANCE)

    def start(self, state: State, draws: View, first: int) -> None:
        self.restart(draws, lanes(0.0) < 1, first)

    def restore(self, mask: Any, laps: int, steps: int, tolerance: float) -> None:
        """Moves these lanes to where no constraint is missed by more than the tolerance, if it can."""
        state, kept = self.state, self.state.spare
        copy(kept, state.candidate)
        clear(state.multipliers)
        self.settings[_IGNORES_OBJECTIVE], state.penalty[0] = 1.0, lagrangian.FIRST_PENALTY
        for _ in range(laps):
            self.precondition(state)
            if not any_lane(mask & (self.violation(True) > tolerance)):
                break
            self.settings[_STEPS] += lagrangian.descend(self, state, steps, 0.1 * tolerance, mask)
            lagrangian.renew(state)
        self.settings[_IGNORES_OBJECTIVE] = 0.0
        for i in range(len(kept)):
            state.candidate[i] = where(mask, state.candidate[i], kept[i]) if i < len(state.y) else kept[i]

    def mutate(self, state: State, draws: View, mask: Any) -> None:
        """Draws one slice of a variable afresh, or all but switches it off. On levels, it turns a few phases."""
        if self.settings[_ROUND] == shared.RESTART:
            return self.restart(draws, mask, len(self.starts))
        y, fresh, slices, choices = state.y, state.vectors[2], self.layout.slices, part(draws, len(draws) - 4, 4)
        is_discrete = not 0 <= self.settings[_ROUND] <= shared.MUTATE
        self.draw(fresh, draws, mask)
        for v in range(len(self.sizes)):
            first, count, levels = self.layout.variables[v, 0], self.layout.variables[v, 1], self.layout.variables[v, 3]
            own, drawn = self.coordinates(y, v), self.coordinates(fresh, v)
            is_scaled, chosen = (
                self.layout.variables[v, 2] == shared.SCALED,
                _spread(choices[0]) * self.layout.slice_count,
            )
            gain = larger(sqrt(inner(own, own) / (inner(drawn, drawn) + TINY)), 1.0) if is_scaled else lanes(1.0)
            for i in range(count * (not is_discrete)):
                is_chosen = (abs(slices[0, first + i] + 0.5 - chosen) < 0.5) | (
                    abs(slices[1, first + i] + 0.5 - chosen) < 0.5
                )
                changed = where(choices[1] > (0.5 if is_scaled else math.inf), 0.03 * own[i], gain * drawn[i])
                own[i] = where(mask & is_chosen, changed, own[i])
            for i in range(count * (is_discrete and levels > 0)):
                chance = _spread(draws[first + i])
                is_turned = smaller(chance, 1.0 - chance) * count < 0.5 + 1.5 * _spread(choices[2])
                step = where(is_turned, where(chance < 0.5, -2 * math.pi, 2 * math.pi) / levels, 0.0)
                own[i] += where(mask, step if self.settings[_ROUND] > 0 else step + choices[3] / levels, 0.0)
        state.carried[_LAPS] = where(mask, 0.0, state.carried[_LAPS])
        return None

    def precondition(self, state: State) -> None:
        is_on_levels, laps = self.settings[_ROUND] >= shared.ON_LEVELS, state.carried[_LAPS]
        for v in range(len(self.sizes)):
            own, levels = self.coordinates(state.y, v), self.layout.variables[v, 3] * is_on_levels
            for i in range(len(own) * (levels > 0)):
                own[i] = nearest_whole(own[i] * (levels / (2 * math.pi))) * (2 * math.pi / levels)
            is_scaled = self.layout.variables[v, 2] == shared.SCALED
            self.scales[v] = larger(sqrt(inner(own, own)) * is_scaled, self.sizes[v]) * (levels == 0)
        self.run(state.y, EXACT)
        self.measure(self.by_constraint[2])
        if not self.settings[_IGNORES_OBJECTIVE]:
            before, unit = self.slope(), larger(abs(self.objective()), self.settings[_LEAST_UNIT])
            typical = self.settings[_LEAST_UNIT] / shared.LEAST_UNIT * (not self.settings[_FEASIBLE_FIRST])
            state.carried[_UNIT] = larger(unit, where(laps > 0, 0.3 * state.carried[_UNIT], typical))
            for j in range(len(state.multipliers)):
                state.multipliers[j] *= where(laps > 0, self.slope() / before, 1.0)
        if self.machine.tape.kinks:
            self.smooth_kinks(laps)
        if len(self.sizes) > 1:
            self.balance()

    def smooth_kinks(self, laps: Lanes) -> None:
        """Gives each kink the same curvature in the loss. One whose larger side is wanted stays exact."""
        machine, tape, state = self.machine, self.machine.tape, self.state
        for j in range(len(state.multipliers)):
            self.by_constraint[2, j] = 1.0 + 0.01 * math.sin(j)
        self.propagate(lanes(1.0), self.by_constraint[2], True)
        is_fresh = (laps == 0) | (lanes(self.settings[_IGNORES_OBJECTIVE]) > 0)
        is_unclipped = laps < shared.UNCLIPPED_LAPS * (1.0 - self.settings[_IS_FINAL])
        for number in range(tape.ends[op.CONSTRAINTS], len(tape.code)):
            kind = tape.code[number, 0]
            for e in range(tape.code[number, 1], tape.code[number, 2] * (kind == op.EXTREMUM or kind == op.NORM)):
                pull = machine.adjoints[tape.rows[e, 0]] * (tape.code[number, 4] if kind == op.EXTREMUM else 1)
                width = where(pull > 1e-200, 1.0 / (self.settings[_SHARPNESS] * state.penalty[0] * pull), SHARP)
                is_clip = kind == op.EXTREMUM and tape.rows[e, 2] < tape.first_varying
                is_straight = is_unclipped & (pull < (0.0 if is_clip else -math.inf))
                first, count, square = tape.rows[e, 3], max(tape.code[number, 3], 1), lanes(0.0)
                for kink in range(first, first + count):
                    centre = where(is_fresh, machine.weights[kink], state.carried[_CENTRES + kink])
                    state.carried[_CENTRES + kink], square = where(is_straight, 1.0, centre), square + centre * centre
                if kind == op.NORM:
                    # A norm that is later squared has hardly any pull near zero, and would be smoothed out of sight.
                    width = where(square > 0.999, smaller(width, larger(machine.values[tape.rows[e, 0]], SHARP)), width)
                for kink in range(first, first + count):
                    machine.widths[kink] = where(is_straight, STRAIGHT, width)

    def balance(self) -> None:
        """Evens out the variables' curvatures, each measured along a fixed direction."""
        state = self.state
        y, base, moved, gradient = state.y, state.vectors[0], state.vectors[1], state.vectors[2]
        lagrangian.expand(self, state, y, state.values[1], base)
        mean, curvatures = lanes(0.0), state.vectors[3]
        for v in range(len(self.sizes)):
            copy(moved, y)
            own, before, after = self.coordinates(moved, v), self.coordinates(base, v), self.coordinates(gradient, v)
            for i in range(len(own)):
                own[i] += self.scales[v] * (1e-6 * (1.0 - 2.0 * ((i * i * 40503 + i * 12345) % 65521 > 32760)))
            lagrangian.expand(self, state, moved, state.values[1], gradient)
            total = lanes(0.0)
            for i in range(len(own)):
                total += (after[i] - before[i]) * (after[i] - before[i])
            curvatures[v] = sqrt(total / len(own)) * self.scales[v] * 1e6
            curvatures[v] = where(curvatures[v] < math.inf, curvatures[v], 1.0) + 0.01
            mean += log(curvatures[v]) / len(self.sizes)
        for v in range(len(self.sizes)):
            self.scales[v] *= exp(0.5 * (mean - log(curvatures[v])))

    def finish(self, plan: Plan) -> tuple[int, int]:
        """Runs the pool's leader until it converges. Returns its status and its steps."""
        state, settings, work = self.state, self.settings, self.polisher
        multistart.load(state.pool, state.candidate, 0, 1)
        settings[_IS_FINAL], settings[_SHARPNESS] = 1.0, _FINAL_SHARPNESS
        has_multipliers = len(state.multipliers) + self.machine.tape.kinks > 0
        lap = int(max(len(state.y) * _HESSIAN_AGE, WIDTH)) if len(work.reciprocals) else plan.max_steps
        steps, age, idle, gradient, gap, miss, merit = 0, lap, 0, 1.0, 0.1, 0.1, math.inf
        while steps < plan.max_steps and idle < 5:
            self.precondition(state)
            tol = max(0.1 * max(gap, miss), plan.drift_tol / 3) if has_multipliers else plan.gradient_tol / 10
            last_step, is_stuck = min(steps + _LONGEST_LAP, plan.max_steps), False
            while True:
                if age >= lap:
                    for v in range(len(self.sizes)):
                        for i in range(self.layout.variables[v, 1]):
                            self.coordinates(work.scales, v)[i] = lane(self.scales[v], 0)
                    polishing.renew_curvature(self, state, work, min(max(gradient, _LEAST_DAMPING), 1.0))
                    age = 0
                taken, gradient, is_stuck = polishing.polish(self, state, work, min(lap - age, last_step - steps), tol)
                steps, age = steps + max(taken, 1), age + taken
                if not gradient > tol or is_stuck or steps >= last_step:
                    break
            last, merit = (gap, miss, merit), lane(self.renew(state), 0)
            gap, miss = settings[_GAP], lane(state.error[1], 0)
            if gradient <= plan.gradient_tol and max(gap, miss) <= plan.drift_tol:
                return CONVERGED, steps
            # Whichever kind of multiplier is slow gets a higher curvature.
            is_falling = plan.drift_tol < max(gap, miss) < 0.5 * max(last[0], last[1])
            is_settled = gradient <= max(10 * tol, plan.gradient_tol)
            if is_settled and gap > max(0.2 * last[0], 0.3 * miss, plan.drift_tol) and settings[_SHARPNESS] < 1e5:
                settings[_SHARPNESS], age, is_falling = 5 * settings[_SHARPNESS], lap, True
            elif is_settled and miss > max(0.2 * last[1], plan.drift_tol) and lane(state.penalty[0], 0) < 1e5:
                state.penalty[0], age, is_falling = 4 * state.penalty[0], lap, True
                settings[_SHARPNESS] = max(settings[_SHARPNESS] / 4, 1.0)
            age = lap if is_stuck else age
            idle = 0 if is_falling or abs(merit - last[2]) > plan.drift_tol * abs(merit) else idle + 1
            if not gradient < math.inf or (miss > 0.01 and lane(state.penalty[0], 0) >= 1e5):
                break
        return MAX_STEPS if steps >= plan.max_steps else STALLED, steps

    def stretch(self, vector: View, transposed: bool) -> None:
        for v in range(len(self.sizes)):
            scale(self.coordinates(vector, v), self.scales[v])

    def violation(self, is_searched: bool) -> Lanes:
        """At the last point that was run: as the search measures it, or as the problem does."""
        worst = lanes(0.0)
        for j in range(len(self.layout.constraints)):
            used, limit = self.sides(j)
            unit = where(limit == 0.0, self.floors[0, j] if is_searched else 1.0, abs(limit))
            excess = (used - limit) * self.layout.constraints[j, 2] / unit
            worst = larger(worst, where(excess < math.inf, excess, math.inf))
        return worst

    def direct_violation(self) -> Lanes:
        """Of the constraints in which no channel has a part."""
        worst = lanes(0.0)
        self.measure(self.by_constraint[2])
        for j in range(len(self.layout.constraints)):
            for v in range(len(self.sizes) * (self.layout.constraints[j, 2] > 0)):
                if self.layout.bearing[v, j] >= shared.DIRECT:
                    worst = larger(worst, self.by_constraint[2, j] / self.layout.weights[j])
        return worst

    def renew(self, state: State) -> Lanes:
        """Updates all multipliers. Returns an estimate of the objective once the point is made feasible."""
        lagrangian.renew(state)
        self.run(state.y, SMOOTH)
        smoothed, slope = self.objective(), self.slope()
        if self.machine.tape.kinks:
            copy(part(state.carried, _CENTRES, self.machine.tape.kinks), self.machine.weights)
            self.run(state.y, EXACT)
            self.settings[_GAP] = lane(abs(self.objective() - smoothed) * slope, 0)
            self.measure(self.by_constraint[2])
            for j in range(len(state.multipliers)):
                hidden = self.by_constraint[2, j] - larger(state.values[0, 1 + j], 0.0)
                self.settings[_GAP] = max(self.settings[_GAP], lane(hidden, 0))
        state.carried[_LAPS] += 1.0
        correction = lanes(0.0)
        for j in range(len(state.multipliers)):
            correction += state.multipliers[j] * state.values[0, 1 + j]
        return 0.5 * (smoothed + self.objective()) + correction / slope + 0.0 * state.error[0]

    def response(self, variable: int, unit: View, sizes: Lanes, bearing: int) -> Lanes:
        """How far any constraint of this bearing has moved from its value in the first lane, or else the loss."""
        own, change = self.coordinates(self.state.y, variable), lanes(0.0)
        for i in range(len(own)):
            own[i] = sizes * self.coordinates(unit, variable)[i]
        self.run(self.state.y, EXACT)
        for j in range(len(self.layout.constraints)):
            used, limit = self.sides(j)
            balance = (used - limit) / (abs(used) + abs(limit) + TINY)
            if min(self.layout.bearing[variable, j], shared.DIRECT) == bearing:
                change = larger(change, abs(balance - lane(balance, 0)))
        return change if bearing else where(abs(self.objective()) < math.inf, self.objective(), math.inf)

    def natural_size(self, variable: int, unit: View, bearing: int) -> float:
        """The least size at which a constraint binds, or has made half of its change. It is 0 if none responds."""
        low, spacing, threshold = -shared.DECADES - 6.0, 6.0, 0.0
        for level in range(3):
            exponents = where(lane_numbers() == 0.0, -2 * shared.DECADES, low + spacing * lane_numbers())
            change = self.response(variable, unit, exp(math.log(10.0) * exponents), bearing)
            for k in range(WIDTH * (level == 0)):
                threshold = max(threshold, 0.5 * lane(change, k))
            first = 1
            while first < WIDTH - 1 and not lane(change, first) >= threshold:
                first += 1
            if threshold < 1e-3 or (level == 0 and first == 1):
                return 0.0
            low, spacing = low + spacing * (first - 1), spacing / (WIDTH - 1)
        return 10.0 ** (low + 3.5 * spacing)

    def best_size(self, variable: int, unit: View) -> float:
        """For a variable that no constraint tells about: where the objective is best, unless that is at an extreme."""
        best, least = 0.0, math.inf
        for low in (-12.0, -4.0, 4.0):
            losses = self.response(variable, unit, exp(math.log(10.0) * (low + lane_numbers())), shared.UNRELATED)
            for k in range(WIDTH):
                if lane(losses, k) < least - 1e-3 * abs(lane(losses, k)):
                    best, least = low + k, lane(losses, k)
        return 10.0**best if -12.0 < best < 11.0 else 1.0

    def calibrate(self, draws: View) -> None:
        """Finds each variable's size, the floors of the constraints, and the size of the objective."""
        layout, y, unit, everywhere = self.layout, self.state.y, self.state.vectors[0], lanes(0.0) < 1
        for v in range(len(self.sizes)):
            self.sizes[v] = 1.0 if layout.variables[v, 2] == shared.SCALED else math.sqrt(layout.variables[v, 1])
        self.draw(unit, draws, everywhere)
        for v in range(len(self.sizes)):
            own, is_scaled = self.coordinates(unit, v), layout.variables[v, 2] == shared.SCALED
            norm = lane(sqrt(inner(own, own)), 0) if is_scaled else 1.0
            for i in range(len(own)):
                own[i] = lane(own[i], 0) / norm
                self.coordinates(y, v)[i] = own[i] * (10.0 ** (-2 * shared.DECADES) if is_scaled else 1.0)
            self.sizes[v] *= not is_scaled
        self.run(y, EXACT)
        silent_loss, is_silence_feasible = lane(self.objective(), 0), lane(self.violation(False), 0) <= _TOLERANCE
        for bearing in (shared.DIRECT, shared.INDIRECT, shared.UNRELATED):
            for v in range(len(self.sizes)):
                if not self.sizes[v]:
                    self.sizes[v] = self.natural_size(v, unit, bearing) if bearing else self.best_size(v, unit)
                    self.response(v, unit, lanes(max(self.sizes[v], 10.0 ** (-2 * shared.DECADES))), bearing)
        for v in range(len(self.sizes)):
            for j in range(len(self.layout.constraints) * (layout.variables[v, 2] == shared.SCALED)):
                self.sizes[v] *= not (layout.bearing[v, j] == shared.TOTAL and lane(self.sides(j)[1], 0) == 0)
        self.draw(y, draws, everywhere)
        self.run(y, EXACT)
        for j in range(len(self.layout.constraints)):
            used, limit = self.sides(j)
            keeps_its_sign = not any_lane(limit <= 0) or not any_lane(limit >= 0)
            share = 1.0 if not keeps_its_sign else 1e-9 * (layout.constraints[j, 1] >= self.machine.tape.first_varying)
            typical = _mean_of_finite(abs(used) + abs(limit))
            self.floors[0, j] = share * (typical if typical > 0 else 1.0)
            # On a linear scale, giving up on one floor altogether would cost little more than missing it by half.
            is_ratio = layout.constraints[j, 2] < 0 and not any_lane(limit <= 0)
            self.floors[1, j] = is_ratio * (0.3 if any_lane(used <= 0) else 1e-6)
        typical = _mean_of_finite(abs(self.objective()))
        self.settings[_LEAST_UNIT] = shared.LEAST_UNIT * (typical if typical > 0 else 1.0)
        # Where silence is the better objective but misses a floor, a start would fall into it and never leave.
        is_drawn_to_silence = not any_lane(self.objective() <= silent_loss) and not is_silence_feasible
        is_far = not any_lane(self.direct_violation() < 5)
        self.settings[_FEASIBLE_FIRST] = is_far or is_drawn_to_silence or any_lane(~(abs(self.objective()) < math.inf))

    def solve(self, given: Statement, answer: Answer) -> None:
        machine, state, report, settings = self.machine, self.state, answer.report, self.settings
        for i in range(len(given.shared_slots)):
            machine.values[given.shared_slots[i]] = given.shared_values[i]
        for i in range(len(given.own_slots)):
            machine.values[given.own_slots[i]] = given.own_values[i]
        machine.compute_constants()
        settings[_SHARPNESS] = shared.SHARPNESS
        self.calibrate(as_lanes(given.plan.draws[0], given.plan.draws.shape[1]))
        left, report[SCREENING_STEPS] = lagrangian.screen(self, state, given.plan, 0)
        report[SCREENING_STEPS] += settings[_STEPS]
        least, report[VALUE] = math.inf, math.nan
        for attempt in range(min(left, _ATTEMPTS)):
            copy(state.pool.ranked[0], state.pool.ranked[attempt])
            status, steps = self.finish(given.plan)
            report[STEPS] += steps
            self.run(state.y, EXACT)
            if lane(self.violation(True), 0) > given.plan.drift_tol:
                self.restore(lanes(0.0) < 1, 8, 40, given.plan.drift_tol)
                self.run(state.y, EXACT)
            violation = lane(larger(self.violation(False), self.violation(True)), 0)
            if violation < least:
                least = violation
                is_discrete = status == CONVERGED and settings[_ROUND] >= shared.ON_LEVELS
                report[STATUS] = _NOT_FOUND if violation > _TOLERANCE else _FEASIBLE if is_discrete else status
                self.write(answer)
            if least <= _TOLERANCE:
                break

    def write(self, answer: Answer) -> None:
        state, (point, sides, weights, scales), slope = self.state, answer.solution, lane(self.slope(), 0)
        answer.report[VALUE] = lane(self.machine.values[self.layout.objective], 0)
        for i in range(len(point)):
            point[i] = lane(state.y[i], 0)
        self.measure(self.by_constraint[2])
        for j in range(len(self.layout.constraints)):
            sides[j], sides[len(self.layout.constraints) + j] = lane(self.sides(j)[0], 0), lane(self.sides(j)[1], 0)
            answer.multipliers[j] = lane(state.multipliers[j] * abs(self.by_constraint[0, j]), 0) / slope
        for kink in range(len(weights)):
            weights[kink] = lane(state.carried[_CENTRES + kink], 0)
        for v in range(len(scales)):
            scales[v] = lane(self.scales[v], 0)
