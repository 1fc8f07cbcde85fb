"""The search over any statement's tape. `Search` is the model that `lagrangian.py` asks for."""

import math
from typing import Any, NamedTuple

from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.kernels import lagrangian, multistart
from torchsec.kernels.angles import nearest_whole
from torchsec.kernels.compiler import with_compiled_methods
from torchsec.kernels.interior_point import CONVERGED, MAX_STEPS, STALLED
from torchsec.kernels.lagrangian import State
from torchsec.kernels.linalg import TINY, inner
from torchsec.kernels.method import SCREENING_STEPS, STATUS, STEPS, VALUE, Answer
from torchsec.kernels.numbers import (
    WIDTH,
    Lanes,
    any_lane,
    exp,
    lane,
    lane_numbers,
    lanes,
    larger,
    smaller,
    sqrt,
    where,
)
from torchsec.kernels.plan import Plan
from torchsec.kernels.statement import calibration, candidates, effort, layout, loss, polishing, preconditioner, repairs
from torchsec.kernels.statement.candidates import Slices, choice
from torchsec.kernels.statement.effort import Effort
from torchsec.kernels.statement.layout import SCALED, Layout
from torchsec.kernels.statement.loss import (
    DRAWN_TO_SILENCE,
    FEASIBLE_FIRST,
    GAP,
    HIGH_SNR_OUTER_STEPS,
    IGNORES_OBJECTIVE,
    IS_TRIAL,
    LEVEL_PENALTY,
    OUTER_STEPS,
    SHARPNESS,
    STAGE,
    UNCLIPPED_OUTER_STEPS,
    Loss,
)
from torchsec.kernels.statement.polishing import Polisher
from torchsec.kernels.tape import Inputs, Tape
from torchsec.kernels.tape_operations import EXACT
from torchsec.kernels.views import Scalar, View, as_lanes, clear, copy, new_integers, new_lanes

_FEASIBLE, _NOT_FOUND = int(Status.FEASIBLE), int(Status.NOT_FOUND)
# The next best candidate is tried where one ends infeasible, stalls, or loses this share of what it seemed to reach.
_ATTEMPTS, _STRAYED = 3, 0.1
# A step moves no variable by more than this share of its size, or by twice that while only feasibility is sought.
_LONGEST_STEP = 0.6
# The share of all starts and mutants whose first outer step takes the SNR to be high. Half of them do so for two.
_HIGH_SNR_SHARE = 0.6
# This share of the further starts holds one variable still for an outer step, so that the others adapt to it first.
_HELD_SHARE = 0.6
# A penalty grows while its constraints, or its kinks, are off by more than this. That halves with each outer step.
_FIRST_MISS, _FIRST_GAP = 0.2, 0.03
# Generations without a gain that end the search, where all starts disagree or where the best leaves a slice off.
_PATIENCE, _PATIENCE_WITH_CHOICE = 3.0, 2.0
# For each unit of patience past this, two generations run whatever the first starts did.
_INSISTENT = 2.0
# Where the first starts have needed so many outer steps, so does each generation. Only an insistent search runs any.
_SLOW_OUTER_STEPS = 7


@with_compiled_methods
class Statement(NamedTuple):
    """The statement."""

    tape: Tape
    layout: Layout
    inputs: Inputs
    starts: View  # [S, n]
    # What multiplies the search's patience. Below 1, nothing but its first starts' disagreement prolongs it.
    patience: Scalar
    # Over how many draws the objective is a mean.
    draws: float
    plan: Plan

    def allocate(self, space: View) -> "Search":
        return Search(
            loss.allocate(space, self.tape, self.layout, self.plan),
            candidates.allocate(space, self.layout),
            effort.allocate(space),
            polishing.allocate(space, self.tape, self.layout),
            self.starts,
            self.patience,
            new_lanes(space, 1),
            new_integers(space, 1),
            new_integers(space, 1),
        )


@with_compiled_methods
class Search(NamedTuple):
    loss: Loss
    slices: Slices
    effort: Effort
    polisher: Polisher
    starts: View
    patience: float
    held: View  # [1]: 1 more than the number of the variable that stays still in the next outer step
    restoring_steps: View  # [1]
    is_slow: View  # [1]

    def evaluate(self, y: View, losses: View, constraints: View, live: int) -> None:
        self.loss.evaluate(y, losses, constraints, live)

    def differentiate(self, y: View, on_losses: View, on_constraints: View, gradient: View) -> None:
        self.loss.differentiate(y, on_losses, on_constraints, gradient)

    def enter(self, stage: int, level: float) -> bool:
        state, settings = self.loss.state, self.loss.settings
        if stage in (layout.UNLESS_AGREED, layout.WHILE_MOVING):
            return effort.disagreement(state) > 0 and (stage == layout.UNLESS_AGREED or effort.are_moving(state))
        if stage in (layout.WHILE_PROMISING, layout.IF_SLOW):
            is_due = stage == layout.WHILE_PROMISING or self.is_slow[0] > 0
            return is_due and not self.effort.is_spent() and effort.is_promising(state)
        if stage in (layout.RESTART, layout.MUTATE) and settings[STAGE] == layout.FIRST:
            self.is_slow[0] = lane(state.carried[OUTER_STEPS], 0) >= _SLOW_OUTER_STEPS
            self.effort.begin(state, self.first_patience(), self.patience >= 1)
        elif stage in (layout.RESTART, layout.MUTATE) and not self.effort.is_spent():
            self.effort.end_generation(state)
        settings[STAGE], settings[LEVEL_PENALTY] = stage, level
        return not (layout.RESTART <= stage <= layout.CONTINUE and self.effort.is_spent())

    def first_patience(self) -> float:
        insistence = max(self.patience - _INSISTENT, 0.0)
        if self.is_slow[0] and not insistence:
            return 0.0
        for_choice = _PATIENCE_WITH_CHOICE * (self.patience >= 1 and self.has_choice())
        return self.patience * max(_PATIENCE * effort.disagreement(self.loss.state), for_choice) + 2 * insistence

    def has_choice(self) -> bool:
        state = self.loss.state
        copy(state.spare, state.candidate)
        multistart.load(state.pool, state.candidate, 0, 1)
        found = candidates.leaves_some_off(self.loss, self.slices)
        copy(state.candidate, state.spare)
        return found

    def reset(self, mask: Any, chance: Lanes) -> None:
        """These lanes begin their outer steps. With a low `chance`, the first take the SNR to be high."""
        state = self.loss.state
        high_outer_steps = where(chance < _HIGH_SNR_SHARE / 2, 2.0, where(chance < _HIGH_SNR_SHARE, 1.0, 0.0))
        penalty = layout.FIRST_PENALTY * (3.0 if self.loss.settings[FEASIBLE_FIRST] else 1.0)
        state.penalty[0], carried = where(mask, penalty, state.penalty[0]), state.carried
        carried[OUTER_STEPS] = where(mask, 0.0, carried[OUTER_STEPS])
        carried[HIGH_SNR_OUTER_STEPS] = where(mask, high_outer_steps, carried[HIGH_SNR_OUTER_STEPS])
        carried[UNCLIPPED_OUTER_STEPS] = where(
            mask, larger(high_outer_steps + 1.0, layout.UNCLIPPED_OUTER_STEPS), carried[UNCLIPPED_OUTER_STEPS]
        )
        carried[SHARPNESS] = where(mask, layout.FIRST_SHARPNESS, carried[SHARPNESS])

    def restart(self, draws: View, mask: Any, first: int, is_further: bool) -> None:
        """`first` is the number of the first lane's start, among those that the statement offers."""
        state, fresh, variables = self.loss.state, self.loss.state.vectors[2], self.loss.layout.variables
        candidates.draw(self.loss, self.slices, fresh, draws, is_further)
        if not (is_further or len(self.starts) or self.loss.settings[FEASIBLE_FIRST]):
            # Starts that all serve every user can agree, though it would be better to leave one out.
            is_trial = candidates.drop_one(self.loss, fresh, lane_numbers() - (WIDTH - 2))
            state.carried[IS_TRIAL] = where(is_trial, 1.0, 0.0)
        for k in range(max(min(len(self.starts) - first, WIDTH), 0)):
            for v in range(len(variables.width)):
                own, slots = self.loss.of_variable(fresh, v), self.loss.of_variable(self.loss.layout.coordinates, v)
                # The trace of a random point lets a start of zero, or of too low a rank, grow.
                for i in range(len(own)):
                    given = self.starts[first + k, slots[i] - self.loss.machine.tape.first_varying]
                    own[i] = where(lane_numbers() == k, given + 1e-4 * own[i] * (variables.levels[v] == 0), own[i])
        for i in range(len(fresh)):
            state.y[i] = where(mask, fresh[i], state.y[i])
        for j in range(len(state.multipliers)):
            state.multipliers[j] = where(mask, 0.0, state.multipliers[j])
            self.loss.easings()[j] = where(mask, 0.0, self.loss.easings()[j])
        self.reset(mask, where(lane_numbers() + first >= len(self.starts), choice(draws, 1), 1.0))
        reason = self.loss.settings[FEASIBLE_FIRST]
        if reason:
            # Beams that are only kept from silence would grow far too strong if they had to come nearer.
            self.restore(mask, 8, 0.8 if reason == DRAWN_TO_SILENCE else layout.START_TOLERANCE)
        if is_further and len(variables.width) > 1:
            is_held = mask & (choice(draws, 2) < _HELD_SHARE)
            self.held[0] = where(
                is_held, nearest_whole(choice(draws, 2) * (len(variables.width) / _HELD_SHARE) + 0.5), 0.0
            )
            state.carried[UNCLIPPED_OUTER_STEPS] += where(is_held, 1.0, 0.0)

    def start(self, state: State, draws: View, first: int) -> None:
        self.restart(draws, lanes(0.0) < 1, first, first > len(self.starts))

    def mutate(self, state: State, draws: View, mask: Any) -> None:
        stage = self.loss.settings[STAGE]
        if stage == layout.RESTART:
            return self.restart(draws, mask, len(self.starts), True)
        if stage == layout.MUTATE:
            candidates.mutate(self.loss, self.slices, draws, mask)
        else:
            candidates.turn_phases(self.loss, draws, mask, stage != layout.TOWARDS_LEVELS)
        return self.reset(mask, choice(draws, 1) + (stage != layout.MUTATE))

    def restore(self, mask: Any, steps: int, tolerance: float) -> None:
        """Moves these lanes to where no constraint is missed by more than the tolerance, if eight outer steps can.

        It leaves the point from before in `state.spare`.
        """
        state, kept = self.loss.state, self.loss.state.spare
        copy(kept, state.candidate)
        clear(state.multipliers)
        self.loss.settings[IGNORES_OBJECTIVE], state.penalty[0] = 1.0, layout.FIRST_PENALTY
        for _ in range(8):
            self.loss.run(state.y, EXACT)
            if not any_lane(mask & (self.loss.violation(True) > tolerance)):
                break
            self.precondition(state)
            self.restoring_steps[0] += lagrangian.descend(self, state, steps, 0.03 * tolerance, mask)
            lagrangian.renew(state)
        self.loss.settings[IGNORES_OBJECTIVE] = 0.0
        for i in range(len(kept)):
            state.candidate[i] = where(mask, state.candidate[i], kept[i]) if i < len(state.y) else kept[i]

    def precondition(self, state: State) -> None:
        scales = self.polisher.blocks.scales
        may_revive = state.carried[OUTER_STEPS] > larger(
            state.carried[HIGH_SNR_OUTER_STEPS], 2.0 * state.carried[IS_TRIAL]
        )
        self.loss.round_phases(scales)
        for v in range(len(scales)):
            if not self.loss.settings[IGNORES_OBJECTIVE]:
                candidates.revive(self.loss, v, scales[v], may_revive)
            scales[v] = where(self.held[0] == v + 1, 0.0, scales[v])
        self.held[0] = 0.0
        self.loss.begin_outer_step()
        preconditioner.renew(self.polisher.blocks, self.loss)

    def apply_preconditioner(self, vector: View, transposed: bool) -> None:
        preconditioner.apply(self.polisher.blocks, vector, transposed)

    def step_length(self, step: View, move: View) -> Lanes:
        longest = lanes(TINY)
        for v in range(len(self.loss.sizes)):
            own, point = self.loss.of_variable(move, v), self.loss.of_variable(self.loss.state.y, v)
            scale = self.polisher.blocks.scales[v]
            square = inner(point, point) if self.loss.layout.variables.behaviour[v] == SCALED else lanes(0.0)
            longest = larger(longest, inner(own, own) / (larger(square, scale * scale) + TINY))
        return sqrt(longest) / (_LONGEST_STEP * (1.0 + self.loss.settings[IGNORES_OBJECTIVE]))

    def update(self, mask: Any) -> bool:
        return self.loss.update(mask)

    def renew(self, state: State) -> Lanes:
        halving, merit = exp(-math.log(2) * smaller(state.carried[OUTER_STEPS], 6.0)), self.loss.end_outer_step()
        on_constraints, on_kinks = state.error[1] / (_FIRST_MISS * halving), state.carried[GAP] / (_FIRST_GAP * halving)
        state.penalty[0] = smaller(state.penalty[0] * smaller(larger(sqrt(on_constraints), 1.0), 3.0), 100.0)
        state.carried[SHARPNESS] = smaller(state.carried[SHARPNESS] * smaller(larger(sqrt(on_kinks), 1.0), 3.0), 300.0)
        return merit

    def solve(self, given: Statement, answer: Answer) -> None:
        machine, state, report, plan = self.loss.machine, self.loss.state, answer.report, given.plan
        machine.load(given.inputs)
        self.loss.take_as_mean_of(given.draws)
        calibration.calibrate(self.loss, self.slices, as_lanes(plan.draws[0], plan.draws.shape[1]))
        left, steps = lagrangian.screen(self, state, plan)
        report[VALUE], report[SCREENING_STEPS] = math.nan, steps + self.restoring_steps[0]
        least_violation, least_loss, expected = math.inf, math.inf, state.pool.losses[0]
        repair_share = layout.REPAIR_COST + layout.REPAIR_TOLERANCES * plan.drift_tol
        for attempt in range(min(left, _ATTEMPTS)):
            copy(state.pool.ranked[0], state.pool.ranked[attempt])
            multistart.load(state.pool, state.candidate, 0, 1)
            status, steps = polishing.converge(self.loss, self.polisher, plan, self.is_slow[0] > 0)
            report[STEPS] += steps
            affordable = self.loss.objective() + repair_share / self.loss.slope()
            violation = max(
                self.meet_constraints(min(plan.drift_tol, 0.1 * FEASIBILITY_TOLERANCE)), FEASIBILITY_TOLERANCE
            )
            reached = lane(self.loss.objective(), 0)
            status = STALLED if status == CONVERGED and reached > lane(affordable, 0) else status
            if violation < least_violation or (violation == least_violation < math.inf and reached < least_loss):
                least_violation, least_loss = violation, reached
                is_discrete = status == CONVERGED and self.loss.settings[STAGE] >= layout.ON_LEVELS
                report[STATUS] = (
                    _NOT_FOUND if violation > FEASIBILITY_TOLERANCE else _FEASIBLE if is_discrete else status
                )
                self.write(answer)
            has_strayed = status == STALLED or least_loss > expected + _STRAYED * abs(expected)
            if least_violation <= FEASIBILITY_TOLERANCE and not (has_strayed and status != MAX_STEPS):
                break

    def meet_constraints(self, allowed: float) -> float:
        """For the point on the tape. Returns the violation that is left."""
        found, scales = self.loss, self.polisher.blocks.scales
        found.swap_floors()
        repairs.drop_negligible(found, scales, allowed)
        repairs.shrink(found)
        if lane(found.violation(True), 0) > allowed:
            self.restore(lanes(0.0) < 1, 40, allowed)
            repairs.step_back(found, found.state.spare, allowed)
            repairs.drop_negligible(found, scales, allowed)
        found.swap_floors()
        return lane(larger(found.violation(False), found.violation(True)), 0)

    def write(self, answer: Answer) -> None:
        found, (point, sides, weights, scales) = self.loss, answer.solution
        state, count, slope = found.state, len(answer.multipliers), lane(found.slope(), 0)
        answer.report[VALUE] = lane(found.machine.values[found.layout.objective], 0)
        for i in range(len(point)):
            point[found.layout.coordinates[i] - found.machine.tape.first_varying] = lane(state.y[i], 0)
        found.measure(found.by_constraint)
        for j in range(count):
            sides[j], sides[count + j] = lane(found.written_sides(j)[0], 0), lane(found.written_sides(j)[1], 0)
            answer.multipliers[j] = lane(state.multipliers[j] * abs(found.on_sides[0, j]), 0) / slope
        for kink in range(len(weights)):
            weights[kink] = lane(found.centres()[kink], 0)
        for v in range(len(scales)):
            scales[v] = lane(self.polisher.blocks.scales[v], 0)
