"""A statement's loss and constraints, in the form that the search needs.

The loss is asinh(objective / unit), whose growth no penalty can lose to. A constraint is what is used over its limit,
less 1, and grows only as an amplitude does once it is missed. A positive floor is taken in logarithms.
"""

import math
from typing import Any, NamedTuple

from torchsec.kernels import lagrangian, tape_kernel
from torchsec.kernels import tape as op
from torchsec.kernels.angles import nearest_whole, phasor
from torchsec.kernels.compiler import compiled, with_compiled_methods
from torchsec.kernels.lagrangian import State
from torchsec.kernels.linalg import TINY, inner
from torchsec.kernels.numbers import Lanes, any_lane, lanes, larger, log, smaller, sqrt, where
from torchsec.kernels.plan import Plan
from torchsec.kernels.statement.layout import LEAST_UNIT, ON_LEVELS, SCALED, Layout
from torchsec.kernels.tape import Tape
from torchsec.kernels.tape_kernel import EVERYTHING, Machine
from torchsec.kernels.tape_operations import BOTH_SIDES, EXACT, GRADIENT, MAGNITUDES, SHARP, SMOOTH, STRAIGHT
from torchsec.kernels.views import View, clear, copy, new_lanes, new_reals, part

# The places in `Loss.settings`. `IS_CURRENT` says that the tape holds the next point already.
STAGE, LEVEL_PENALTY, IGNORES_OBJECTIVE, IS_FINAL, IS_CURRENT, TYPICAL, FEASIBLE_FIRST = range(7)
KINK_SCALE, GAP_WEIGHT, _SETTINGS = range(7, 10)
# Why starts are made feasible first: silence would be the better objective, or they are far from any solution.
DRAWN_TO_SILENCE, FAR_FROM_FEASIBLE = 1, 2
# The places in `State.carried`. Two of them count the first outer steps that ignore a clip, or take the SNR to be high.
# `GAP` is the share of the objective that smoothing has changed. A trial start leaves one beam off.
# The kinks' centres and the floors' easings follow.
UNIT, OUTER_STEPS, SHARPNESS, UNCLIPPED_OUTER_STEPS, HIGH_SNR_OUTER_STEPS, GAP, IS_TRIAL, _CENTRES = range(8)
# The rows of `Loss.measures`: what a constraint is measured against where its limit is zero, in the search and when its
# answer is made feasible; and, for a floor that is taken in logarithms, the share of it below which that turns linear,
# and the measure of nothing.
FLOOR, FINAL_FLOOR, KNEE, AT_ZERO = range(4)

# At a start that takes the SNR to be high, log(1 + x) becomes log(this + x) where it is wanted, and where it is not.
# No user is then given up, and the beams end near zero forcing.
_WANTED_OFFSET, _UNWANTED_OFFSET = 1e-3, 100.0
# In the preconditioner, a constraint counts with this much beyond its multiplier, and each side of an extremum with
# this share at least. A step may make either matter.
_SPARE_MULTIPLIER, _LEAST_SIDE = 0.3, 0.3
_TRUSTED = 0.05
# For a mean over draws: how much sharper its kinks are for each, and the share of their smoothing that counts as error.
_SHARPER_IN_A_MEAN, _GAP_IN_A_MEAN = 4.0, 0.1


@compiled
def asinh(x: Lanes) -> Lanes:
    return where(x < 0, -1.0, 1.0) * log(abs(x) + sqrt(1.0 + x * x))


@compiled
def allocate(space: View, tape: Tape, layout: Layout, plan: Plan) -> "Loss":
    count = len(layout.constraints.used)
    return Loss(
        tape_kernel.allocate(space, tape),
        layout,
        lagrangian.allocate(space, plan, (len(layout.coordinates), 1, 1, count), False, _CENTRES + tape.kinks + count),
        new_reals(space, _SETTINGS),
        new_reals(space, len(layout.variables.width)),
        new_reals(space, (4, count)),
        new_lanes(space, (2, count)),
        new_lanes(space, count),
    )


@with_compiled_methods
class Loss(NamedTuple):
    machine: Machine
    layout: Layout
    state: State
    settings: View
    sizes: View  # [V]: the norm of each variable's coordinates at which it begins to matter
    measures: View
    on_sides: View  # [2, C]: each constraint's slopes in what is used and in its limit
    by_constraint: View  # room for a number for each

    def take_as_mean_of(self, draws: float) -> None:
        """In a mean each kink has little slope, and would be smoothed out of sight. The mean is nearly smooth."""
        self.settings[KINK_SCALE] = _SHARPER_IN_A_MEAN * draws if draws > 1 else 1.0
        self.settings[GAP_WEIGHT] = _GAP_IN_A_MEAN if draws > 1 else 1.0

    def of_variable(self, vector: View, variable: int) -> View:
        return part(vector, self.layout.variables.first[variable], self.layout.variables.width[variable])

    def parts(self) -> int:
        return op.CONSTRAINTS if self.settings[IGNORES_OBJECTIVE] else op.CONSTRAINTS | op.OBJECTIVE

    def centres(self) -> View:
        return part(self.state.carried, _CENTRES, self.machine.tape.kinks)

    def easings(self) -> View:
        """The share of its weight that each floor has lost."""
        return part(self.state.carried, _CENTRES + self.machine.tape.kinks, len(self.by_constraint))

    def ease_floors(self) -> None:
        """A cheap floor, such as a near user's, has a small multiplier. Its penalty shrinks to match."""
        multipliers, easings, largest = self.state.multipliers, self.easings(), lanes(TINY)
        idle = 0.5 if self.settings[FEASIBLE_FIRST] == DRAWN_TO_SILENCE else 1.0
        self.measure(self.by_constraint)
        for j in range(len(easings)):
            largest = larger(largest, multipliers[j] * (1.0 - easings[j]))
        for j in range(len(easings)):
            if self.measures[KNEE, j]:
                kept = 1.0 - easings[j]
                wanted = where(multipliers[j] > 0, sqrt(3.0 * multipliers[j] * kept / largest), idle * kept)
                wanted = where(self.by_constraint[j] > 0.3 * kept, 2.0 * kept, larger(wanted, 0.3 * kept))
                wanted = where(self.state.carried[OUTER_STEPS] > 0, smaller(larger(wanted, 0.01), 1.0), kept)
                multipliers[j], easings[j] = multipliers[j] * kept / wanted, 1.0 - wanted

    def run(self, y: View, mode: int) -> None:
        for i in range(len(y)):
            self.machine.values[self.layout.coordinates[i]] = y[i]
        self.machine.forward(self.parts(), EVERYTHING, mode, self.centres())

    def run_constraints(self, y: View) -> None:
        self.settings[IGNORES_OBJECTIVE] = 1.0
        self.run(y, EXACT)
        self.settings[IGNORES_OBJECTIVE] = 0.0

    def run_kinks(self, mode: int) -> None:
        """At the point that was run last."""
        self.machine.forward(self.parts(), op.FROM_KINKS, mode, self.centres())

    def objective(self) -> Lanes:
        """To be minimised."""
        return self.layout.sign * self.machine.values[self.layout.objective]

    def written_sides(self, j: int) -> tuple[Lanes, Lanes]:
        constraints = self.layout.constraints
        return self.machine.values[constraints.used[j]], self.machine.values[constraints.limit[j]]

    def sides(self, j: int) -> tuple[Lanes, Lanes]:
        """An entry that an infinite side always meets gets finite ones, with room between them."""
        used, limit = self.written_sides(j)
        sense = self.layout.constraints.sense[j]
        is_idle = (limit * sense == math.inf) | (used * sense == -math.inf)
        return where(is_idle, -1.0 * sense, used), where(is_idle, 1.0 * sense, limit)

    def has_varying_limit(self, j: int) -> bool:
        return self.layout.constraints.limit[j] >= self.machine.tape.first_varying

    def swap_floors(self) -> None:
        floors, final = self.measures[FLOOR], self.measures[FINAL_FLOOR]
        for j in range(len(floors)):
            floors[j], final[j] = final[j], floors[j]

    def measure(self, values: View) -> None:
        constraints = self.layout.constraints
        for j in range(len(values)):
            (used, limit), sense, weight = self.sides(j), constraints.sense[j], constraints.weight[j]
            floor = self.measures[FLOOR, j]
            inverse = 1.0 / (sqrt(limit * limit + floor * floor) if floor else abs(limit))
            excess = (used - limit) * inverse * sense
            if self.measures[KNEE, j]:
                reciprocal = 1.0 / self.measures[KNEE, j]
                share, eased = (1.0 - excess) * reciprocal, weight * (1.0 - self.easings()[j])
                values[j] = eased * (self.measures[AT_ZERO, j] - asinh(share))
                slope = eased * inverse * reciprocal / sqrt(1.0 + share * share)
            elif constraints.is_power[j] and any_lane(excess > 0):
                root = sqrt(1.0 + larger(excess, 0.0))
                values[j], slope = 2.0 * weight * excess / (1.0 + root), weight * inverse / root
            else:
                values[j], slope = weight * excess, weight * inverse
            self.on_sides[0, j], self.on_sides[1, j] = slope * sense, -slope * (sense + excess * limit * inverse)

    def violation(self, is_searched: bool) -> Lanes:
        """At the last point that was run: as the search measures it, or as the problem does."""
        worst = lanes(0.0)
        for j in range(len(self.by_constraint)):
            used, limit = self.sides(j)
            unit = where(limit == 0.0, self.measures[FLOOR, j] if is_searched else 1.0, abs(limit))
            excess = (used - limit) * self.layout.constraints.sense[j] / unit
            worst = larger(worst, where(excess < math.inf, excess, math.inf))
        return worst

    def slope(self) -> Lanes:
        """The loss's, in the objective."""
        value, unit = self.objective(), self.state.carried[UNIT]
        return 1.0 / (unit * sqrt(1.0 + (value / unit) * (value / unit)))

    def evaluate(self, y: View, losses: View, constraints: View, live: int) -> None:
        if self.settings[IS_CURRENT]:
            self.run_kinks(SMOOTH)
        else:
            self.run(y, SMOOTH)
        self.settings[IS_CURRENT] = 0.0
        self.measure(constraints)
        losses[0] = (
            lanes(0.0) if self.settings[IGNORES_OBJECTIVE] else asinh(self.objective() / self.state.carried[UNIT])
        )
        for v in range(len(self.sizes) * (self.settings[LEVEL_PENALTY] > 0)):
            levels, angles = self.layout.variables.levels[v], self.of_variable(y, v)
            for i in range(len(angles) * (levels > 0)):
                losses[0] -= self.settings[LEVEL_PENALTY] / (len(angles) * levels**2) * phasor(levels * angles[i]).real

    def propagate(self, on_constraints: View, within: int, mode: int) -> None:
        machine, constraints = self.machine, self.layout.constraints
        machine.clear_adjoints()
        if not self.settings[IGNORES_OBJECTIVE]:
            machine.adjoints[self.layout.objective] += self.layout.sign * self.slope()
        for j in range(len(on_constraints)):
            machine.adjoints[constraints.used[j]] += on_constraints[j] * self.on_sides[0, j]
            machine.adjoints[constraints.limit[j]] += on_constraints[j] * self.on_sides[1, j]
        machine.backward(self.parts(), within, mode)

    def differentiate(self, y: View, on_losses: View, on_constraints: View, gradient: View) -> None:
        self.propagate(on_constraints, EVERYTHING, GRADIENT)
        for i in range(len(y)):
            gradient[i] = self.machine.adjoints[self.layout.coordinates[i]]
        for v in range(len(self.sizes) * (self.settings[LEVEL_PENALTY] > 0)):
            levels, angles = self.layout.variables.levels[v], self.of_variable(y, v)
            slopes = self.of_variable(gradient, v)
            for i in range(len(angles) * (levels > 0)):
                slopes[i] += self.settings[LEVEL_PENALTY] / (len(angles) * levels) * phasor(levels * angles[i]).imag

    def round_phases(self, scales: View) -> None:
        """If the round has them on their levels. Leaves each variable's scale, which is 0 for those."""
        variables, is_on_levels = self.layout.variables, self.settings[STAGE] >= ON_LEVELS
        for v in range(len(scales)):
            own, levels = self.of_variable(self.state.y, v), variables.levels[v] * is_on_levels
            for i in range(len(own) * (levels > 0)):
                own[i] = nearest_whole(own[i] * (levels / (2 * math.pi))) * (2 * math.pi / levels)
            scales[v] = larger(sqrt(inner(own, own)) * (variables.behaviour[v] == SCALED), self.sizes[v]) * (
                levels == 0
            )

    def begin_outer_step(self) -> None:
        """Chooses the unit, the kinks' widths and the rates' offsets for the present point."""
        state, settings, outer_steps = self.state, self.settings, self.state.carried[OUTER_STEPS]
        self.run(state.y, EXACT)
        if not settings[IGNORES_OBJECTIVE]:
            self.ease_floors()
        self.measure(self.by_constraint)
        if not settings[IGNORES_OBJECTIVE]:
            before, unit = self.slope(), larger(abs(self.objective()), LEAST_UNIT * settings[TYPICAL])
            first = 0.0 if settings[FEASIBLE_FIRST] else settings[TYPICAL]
            state.carried[UNIT] = larger(unit, where(outer_steps > 0, 0.3 * state.carried[UNIT], first))
            change = where(outer_steps > 0, self.slope() / before, 1.0)
            for j in range(len(state.multipliers)):
                state.multipliers[j] *= change
        if self.machine.tape.kinks:
            self.smooth_kinks(outer_steps)
            self.run_kinks(SMOOTH)
        is_high = outer_steps < state.carried[HIGH_SNR_OUTER_STEPS]
        if any_lane(is_high) and not settings[IGNORES_OBJECTIVE] + settings[IS_FINAL]:
            clear(self.by_constraint)
            self.propagate(self.by_constraint, op.AFTER_POWERS, BOTH_SIDES)
            self.offset_rates(is_high)
            self.machine.forward(op.OBJECTIVE, op.AFTER_POWERS, SMOOTH, self.centres())
            state.carried[UNIT] = where(
                is_high, larger(state.carried[UNIT], abs(self.objective())), state.carried[UNIT]
            )
        settings[IS_CURRENT] = 1.0

    def offset_rates(self, mask: Any) -> None:
        """In these lanes, by the sign of each rate's adjoint. The others get the statement as it is."""
        machine, tape = self.machine, self.machine.tape
        for number in range(len(tape.code)):
            step = machine.step(number, SMOOTH, self.centres())
            rows, is_rate = (
                step.rows,
                step.traits & op.IS_RATE and machine.belongs(number, op.OBJECTIVE, op.AFTER_POWERS),
            )
            for e in range(len(rows) if is_rate else 0):
                offset = where(machine.adjoints[rows[e, 0]] < 0, _WANTED_OFFSET, _UNWANTED_OFFSET)
                machine.values[rows[e, 0] + 1] = where(mask & (machine.values[rows[e, 1]] >= 0), offset - 1.0, 0.0)

    def kinks(self, number: int) -> tuple[bool, View, int, int]:
        """Whether it is a norm, its rows, the weights of each, and its sign. It has no rows unless it is a kink."""
        step = self.machine.step(number, SMOOTH, self.centres())
        rows, is_norm = part(step.rows, 0, len(step.rows) if step.traits & op.IS_KINK else 0), step.length > 0
        return is_norm, rows, max(step.length, 1), 1 if is_norm else step.flag

    def is_clip(self, is_norm: bool, row: View) -> bool:
        return not is_norm and row[2] < self.machine.tape.first_varying

    def smooth_kinks(self, outer_steps: Lanes) -> None:
        """Gives each kink the same curvature in the loss. One whose larger side is wanted stays exact."""
        machine, carried, centres, is_flat = self.machine, self.state.carried, self.centres(), lanes(0.0) < 1.0
        for j in range(len(self.by_constraint)):
            # Unequal, so that no two cancel.
            self.by_constraint[j] = 1.0 + 0.001 * (j * 7 % 19)
        self.propagate(self.by_constraint, op.FROM_KINKS, BOTH_SIDES)
        for number in range(len(machine.tape.code)):
            is_norm, rows, _, sign = self.kinks(number)
            for e in range(len(rows)):
                if self.is_clip(is_norm, rows[e]):
                    is_flat = is_flat & ~((machine.adjoints[rows[e, 0]] * sign < 0) & (machine.weights[rows[e, 3]] > 0))
        is_fresh = (outer_steps == 0) | (lanes(self.settings[IGNORES_OBJECTIVE]) > 0)
        is_unclipped = (is_flat | (outer_steps < carried[UNCLIPPED_OUTER_STEPS])) & (
            lanes(self.settings[IS_FINAL]) < 1.0
        )
        for number in range(len(machine.tape.code)):
            is_norm, rows, count, sign = self.kinks(number)
            for e in range(len(rows)):
                slope, first, square = machine.adjoints[rows[e, 0]] * sign, rows[e, 3], lanes(0.0)
                width = where(slope > 1e-200, 1.0 / (carried[SHARPNESS] * self.settings[KINK_SCALE] * slope), SHARP)
                is_straight = is_unclipped & (slope < (0.0 if self.is_clip(is_norm, rows[e]) else -math.inf))
                for kink in range(first, first + count):
                    centre = where(is_fresh, machine.weights[kink], centres[kink])
                    centres[kink], square = where(is_straight, 1.0, centre), square + centre * centre
                if is_norm:
                    # A norm that is later squared has hardly any slope near zero, and would be smoothed out of sight.
                    width = where(square > 0.999, smaller(width, larger(machine.values[rows[e, 0]], SHARP)), width)
                elif self.settings[IS_FINAL] and not self.is_clip(is_norm, rows[e]):
                    lesser = smaller(centres[first], 1.0 - centres[first])
                    width /= where((lesser > 0) & (slope > 1e-200), smaller(larger(20.0 * lesser, 1e-3), 1.0), 1.0)
                for kink in range(first, first + count):
                    machine.widths[kink] = where(is_straight, STRAIGHT, width)

    def weigh_powers(self) -> None:
        """After `begin_outer_step`, leaves as each power's adjoint how much its curvature can matter."""
        state, slopes, weights = self.state, self.by_constraint, self.machine.weights
        self.measure(slopes)
        for j in range(len(slopes)):
            spare = _SPARE_MULTIPLIER * state.penalty[0] * self.layout.constraints.weight[j]
            slopes[j] = larger(state.multipliers[j] + state.penalty[0] * slopes[j], 0.0) + spare
        for number in range(len(self.machine.tape.code)):
            is_norm, rows, _, _ = self.kinks(number)
            for e in range(len(rows) * (not is_norm)):
                if not self.is_clip(is_norm, rows[e]):
                    weights[rows[e, 3]] += _LEAST_SIDE * (1.0 - 2.0 * weights[rows[e, 3]])
        self.propagate(slopes, op.AFTER_POWERS, MAGNITUDES)

    def update(self, mask: Any) -> bool:
        """The multipliers of these lanes, from the point that was last evaluated. Returns whether it has any."""
        state, centres, mask = self.state, self.centres(), mask & (self.state.carried[OUTER_STEPS] > 0)
        if self.settings[IGNORES_OBJECTIVE] or not any_lane(mask) or not len(state.multipliers) + len(centres):
            return False
        for j in range(len(state.multipliers)):
            state.multipliers[j] = where(mask, state.slopes[1 + j], state.multipliers[j])
        for kink in range(len(centres)):
            centres[kink] = where(mask, self.machine.weights[kink], centres[kink])
        self.settings[IS_CURRENT] = 1.0
        return True

    def end_outer_step(self) -> Lanes:
        """Updates all multipliers. Returns a cautious estimate of the objective once the point is made feasible."""
        state, gap = self.state, lanes(0.0)
        lagrangian.renew(state)
        for j in range(len(state.multipliers)):
            state.error[1] = larger(state.error[1], state.values[0, 1 + j] / (1.0 - self.easings()[j]))
        self.offset_rates(lanes(0.0) > 1)
        self.run(state.y, SMOOTH)
        smoothed, slope = self.objective(), self.slope()
        if self.machine.tape.kinks:
            copy(self.centres(), self.machine.weights)
            self.run_kinks(EXACT)
            gap = abs(self.objective() - smoothed) * slope
            self.measure(self.by_constraint)
            for j in range(len(state.multipliers)):
                gap = larger(gap, self.by_constraint[j] - larger(state.values[0, 1 + j], 0.0))
        # Multipliers tell what a miss costs, and what room to spare is worth, only while their error is small.
        cost, trust = larger(state.error[1] - _TRUSTED, 0.0), larger(1.0 - state.error[1] / _TRUSTED, 0.0)
        for j in range(len(state.multipliers)):
            cost += state.multipliers[j] * state.values[0, 1 + j] * where(state.values[0, 1 + j] > 0, 1.0, trust)
        state.carried[OUTER_STEPS], state.carried[GAP] = state.carried[OUTER_STEPS] + 1.0, gap
        return 0.8 * self.objective() + 0.2 * smoothed + cost / slope + 0.0 * state.error[0]
