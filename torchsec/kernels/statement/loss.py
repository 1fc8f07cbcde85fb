"""A statement's loss and constraints, in the form that the search needs.

The loss is asinh(objective / unit), which grows too slowly to outweigh any penalty. A constraint is used / limit − 1,
and once it is violated it grows only as an amplitude does. A positive floor is taken in logarithms.
"""

import math
from typing import Any, NamedTuple

from torchsec.kernels import lagrangian, tape_kernel
from torchsec.kernels import tape as op
from torchsec.kernels.compiler import compiled, with_compiled_methods
from torchsec.kernels.lagrangian import State
from torchsec.kernels.linalg import add_scaled, inner, overlap, scale
from torchsec.kernels.numbers import Lanes, abs2, any_lane, lanes, larger, log, sqrt, where
from torchsec.kernels.plan import Plan
from torchsec.kernels.statement import levels
from torchsec.kernels.statement.layout import Layout
from torchsec.kernels.statement.state import CANDIDATE_SIZE, MODE_SIZE, Candidate, Mode, as_candidate, as_mode
from torchsec.kernels.statement.tuning import Tuning
from torchsec.kernels.tape import Tape
from torchsec.kernels.tape_kernel import EVERYTHING, Machine
from torchsec.kernels.tape_operations import EXACT, GRADIENT, SMOOTH
from torchsec.kernels.views import View, as_complex, new_lanes, new_reals, part


class Scales(NamedTuple):
    """For each constraint."""

    # Its excess is divided by √(limit² + least²). The other value serves when the answer is made feasible.
    least: View
    other_least: View
    # For a floor that is taken in logarithms, κ and asinh(1 / κ). Otherwise zero.
    knee: View
    at_limit: View
    # 1 where the limit takes both signs, and so is left out of the divisor. With it the excess would level off, and a
    # limit that is also the objective would run away.
    is_signed: View
    other_is_signed: View


@compiled
def asinh(x: Lanes) -> Lanes:
    return where(x < 0, -1.0, 1.0) * log(abs(x) + sqrt(1.0 + x * x))


@compiled
def _orthogonalise(rows: View) -> None:
    """Within each square matrix. That changes no value, and rows that are nearly dependent would be stiff."""
    size = rows.shape[1]
    for i in range(len(rows)):
        for j in range(i - i % size, i):
            add_scaled(rows[i], overlap(rows[j], rows[i]) * (-0.5 / size), rows[j])
        scale(rows[i], sqrt(2 * size / inner(rows[i], rows[i])))


@compiled
def allocate(space: View, tape: Tape, layout: Layout, plan: Plan, tuning: Tuning) -> "Loss":
    count, shape = len(layout.constraints.used), (len(layout.coordinates), 1, 1, len(layout.constraints.used))
    state, scales = (
        lagrangian.allocate(space, plan, shape, False, CANDIDATE_SIZE + tape.kinks + count),
        new_reals(space, (6, count)),
    )
    return Loss(
        tape_kernel.allocate(space, tape),
        layout,
        tuning,
        state,
        as_mode(new_reals(space, MODE_SIZE)),
        as_candidate(state.carried),
        part(state.carried, CANDIDATE_SIZE, tape.kinks),
        part(state.carried, CANDIDATE_SIZE + tape.kinks, count),
        new_reals(space, len(layout.variables.width)),
        Scales(scales[0], scales[1], scales[2], scales[3], scales[4], scales[5]),
        new_lanes(space, (2, count)),
        new_lanes(space, count),
        new_reals(space, (2, len(layout.coordinates))),
    )


@with_compiled_methods
class Loss(NamedTuple):
    machine: Machine
    layout: Layout
    tuning: Tuning
    state: State
    mode: Mode
    candidate: Candidate
    # Each candidate also keeps its kinks' multipliers, and the share of its weight that each floor has lost.
    centres: View
    penalty_discounts: View
    sizes: View  # [V]: the norm of each variable's coordinates at which it begins to matter
    scales: Scales
    on_sides: View  # [2, C]: each constraint's slopes in what is used and in its limit
    by_constraint: View  # room for a number for each
    anchor: View  # [2, n]: the centre of the proximal term, and the reciprocals of its coordinates' squared scales

    def of_variable(self, vector: View, variable: int) -> View:
        return part(vector, self.layout.variables.first[variable], self.layout.variables.width[variable])

    def parts(self) -> int:
        return op.CONSTRAINTS if self.mode.ignores_objective else op.CONSTRAINTS | op.OBJECTIVE

    def run(self, y: View, kinks: int) -> None:
        for i in range(len(y)):
            self.machine.values[self.layout.coordinates[i]] = y[i]
        self.machine.forward(self.parts(), EVERYTHING, kinks, self.centres)

    def run_constraints(self, y: View) -> None:
        self.mode.ignores_objective = True
        self.run(y, EXACT)
        self.mode.ignores_objective = False

    def run_kinks(self, kinks: int) -> None:
        """At the point that was run last."""
        self.machine.forward(self.parts(), op.FROM_KINKS, kinks, self.centres)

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
        is_slack = (limit * sense == math.inf) | (used * sense == -math.inf)
        return where(is_slack, -1.0 * sense, used), where(is_slack, 1.0 * sense, limit)

    def swap_scales(self) -> None:
        scales, least, other = self.scales, self.scales.least, self.scales.other_least
        for j in range(len(least)):
            least[j], other[j] = other[j], least[j]
            scales.is_signed[j], scales.other_is_signed[j] = scales.other_is_signed[j], scales.is_signed[j]

    def measure(self, values: View) -> None:
        """The constraints as the search takes them. It leaves their slopes in `on_sides`."""
        constraints, scales = self.layout.constraints, self.scales
        for j in range(len(values)):
            (used, limit), sense, weight = self.sides(j), constraints.sense[j], constraints.weight[j]
            least, counted = scales.least[j], limit * (1.0 - scales.is_signed[j])
            inverse = 1.0 / (sqrt(counted * counted + least * least) if least else abs(limit))
            excess = (used - limit) * inverse * sense
            if scales.knee[j]:
                reciprocal = 1.0 / scales.knee[j]
                share, discounted = (1.0 - excess) * reciprocal, weight * (1.0 - self.penalty_discounts[j])
                values[j] = discounted * (scales.at_limit[j] - asinh(share))
                slope = discounted * inverse * reciprocal / sqrt(1.0 + share * share)
            elif constraints.is_power[j] and any_lane(excess > 0):
                root = sqrt(1.0 + larger(excess, 0.0))
                values[j], slope = 2.0 * weight * excess / (1.0 + root), weight * inverse / root
            else:
                values[j], slope = weight * excess, weight * inverse
            self.on_sides[0, j], self.on_sides[1, j] = slope * sense, -slope * (sense + excess * counted * inverse)

    def violation(self, is_scaled: bool) -> Lanes:
        """At the last point that was run. That of a limit of zero is absolute, unless it `is_scaled`."""
        worst = lanes(0.0)
        for j in range(len(self.by_constraint)):
            used, limit = self.sides(j)
            unit = where(limit == 0.0, self.scales.least[j] if is_scaled else 1.0, abs(limit))
            excess = (used - limit) * self.layout.constraints.sense[j] / unit
            worst = larger(worst, where(excess < math.inf, excess, math.inf))
        return worst

    def slope(self) -> Lanes:
        """The loss's, in the objective."""
        value, unit = self.objective(), self.candidate.unit
        return 1.0 / (unit * sqrt(1.0 + (value / unit) * (value / unit)))

    def evaluate(self, y: View, losses: View, constraints: View, live: int) -> None:
        if self.mode.is_current:
            self.run_kinks(SMOOTH)
        else:
            self.run(y, SMOOTH)
        self.mode.is_current = False
        self.measure(constraints)
        losses[0] = lanes(0.0) if self.mode.ignores_objective else asinh(self.objective() / self.candidate.unit)
        for i in range(len(y) if self.mode.proximal_weight else 0):
            losses[0] += 0.5 * self.mode.proximal_weight * self.anchor[1, i] * abs2(y[i] - self.anchor[0, i])
        if not self.mode.is_on_levels:
            levels.add_penalties(self.layout, y, self.mode.level_penalty, self.tuning.count_penalty, losses)

    def propagate(self, on_constraints: View, within: int, mode: int) -> None:
        machine, constraints = self.machine, self.layout.constraints
        machine.clear_adjoints()
        if not self.mode.ignores_objective:
            machine.adjoints[self.layout.objective] += self.layout.sign * self.slope()
        for j in range(len(on_constraints)):
            machine.adjoints[constraints.used[j]] += on_constraints[j] * self.on_sides[0, j]
            machine.adjoints[constraints.limit[j]] += on_constraints[j] * self.on_sides[1, j]
        machine.backward(self.parts(), within, mode)

    def differentiate(self, y: View, on_losses: View, on_constraints: View, gradient: View) -> None:
        self.propagate(on_constraints, EVERYTHING, GRADIENT)
        for i in range(len(y)):
            gradient[i] = self.machine.adjoints[self.layout.coordinates[i]]
        for i in range(len(y) if self.mode.proximal_weight else 0):
            gradient[i] += self.mode.proximal_weight * self.anchor[1, i] * (y[i] - self.anchor[0, i])
        if not self.mode.is_on_levels:
            levels.add_slopes(self.layout, y, self.mode.level_penalty, self.tuning.count_penalty, gradient)

    def normalise(self, scales: View) -> None:
        """Rounds the discrete variables if they stay on their levels, and makes a unitary matrix's rows orthogonal.

        Leaves each variable's scale, which is 0 for one that is rounded.
        """
        variables = self.layout.variables
        for v in range(len(scales)):
            own, is_fixed = self.of_variable(self.state.y, v), variables.levels[v] > 0 and self.mode.is_on_levels
            if is_fixed:
                levels.round_variable(self.layout, v, self.state.y)
            size = variables.orthonormal[v]
            if size:
                _orthogonalise(as_complex(own, (len(own) // (2 * size), size)))
            scales[v] = larger(sqrt(inner(own, own)) * (not variables.is_bounded[v]), self.sizes[v]) * (not is_fixed)

    def update(self, mask: Any) -> bool:
        """The multipliers of these lanes, from the point that was last evaluated. Returns whether it has any."""
        state, centres, mask = self.state, self.centres, mask & (self.candidate.outer_steps > 0)
        if self.mode.ignores_objective or not any_lane(mask) or not len(state.multipliers) + len(centres):
            return False
        for j in range(len(state.multipliers)):
            state.multipliers[j] = where(mask, state.slopes[1 + j], state.multipliers[j])
        for kink in range(len(centres)):
            centres[kink] = where(mask, self.machine.weights[kink], centres[kink])
        self.mode.is_current = True
        return True
