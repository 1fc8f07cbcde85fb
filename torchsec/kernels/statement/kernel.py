"""The search over any statement's tape. `docs/architecture.md` has it as pseudocode."""

import math
from typing import NamedTuple

from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.kernels import lagrangian, multistart
from torchsec.kernels.compiler import with_compiled_methods
from torchsec.kernels.interior_point import CONVERGED, MAX_STEPS, STALLED
from torchsec.kernels.method import SCREENING_STEPS, STATUS, STEPS, VALUE, Answer
from torchsec.kernels.numbers import WIDTH, lane
from torchsec.kernels.plan import DISCRETE_CANDIDATES, LEVEL_PENALTIES, Plan
from torchsec.kernels.statement import (
    calibration,
    candidates,
    effort,
    grid,
    levels,
    loss,
    polishing,
    preconditioner,
    repairs,
)
from torchsec.kernels.statement.effort import Effort
from torchsec.kernels.statement.layout import Layout, Schedule
from torchsec.kernels.statement.model import Model
from torchsec.kernels.statement.polishing import Polisher
from torchsec.kernels.statement.state import MUTATE, RESTART, SWAP, TURN_PHASES, as_tuning
from torchsec.kernels.tape import Inputs, Tape
from torchsec.kernels.views import Scalar, View, as_lanes, copy

_FEASIBLE, _NOT_FOUND = int(Status.FEASIBLE), int(Status.NOT_FOUND)


@with_compiled_methods
class StatementTask(NamedTuple):
    """The statement."""

    tape: Tape
    layout: Layout
    inputs: Inputs
    starts: View  # [S, n]
    # What multiplies the search's patience. Below 1, nothing but its first starts' disagreement prolongs it.
    patience: Scalar
    # Over how many draws the objective is a mean.
    draws: float
    schedule: Schedule
    plan: Plan
    tuning: View

    def allocate(self, space: View) -> "StatementSearch":
        tuning, blocks = as_tuning(self.tuning), preconditioner.allocate(space, self.tape, self.layout.variables)
        own, slices = (
            loss.allocate(space, self.tape, self.layout, self.plan, tuning),
            candidates.allocate(space, self.layout),
        )
        model = Model(own, slices, blocks, self.starts)
        return StatementSearch(model, effort.allocate(space), polishing.allocate(space, own, blocks), self.plan)


@with_compiled_methods
class StatementSearch(NamedTuple):
    model: Model
    effort: Effort
    polisher: Polisher
    plan: Plan

    def solve(self, task: StatementTask, answer: Answer) -> None:
        loss, tuning, draws = self.model.loss, self.model.loss.tuning, self.plan.draws
        loss.machine.load(task.inputs)
        loss.mode.sharpness_factor = tuning.sharpness_per_draw * task.draws if task.draws > 1 else 1.0
        calibration.calibrate(loss, self.model.slices, as_lanes(draws[0], draws.shape[1]), task.schedule.is_resumed)
        loss.mode.is_on_levels = task.schedule.is_resumed and task.schedule.has_levels
        self.run_first_starts(task.schedule)
        if task.schedule.generations:
            self.run_generations(task.schedule, task.patience)
        self.search_grids(task.schedule.grid_rounds)
        if task.schedule.has_levels and not task.schedule.is_resumed:
            self.choose_levels(task.schedule.has_phase_levels)
        if levels.move_count(task.layout) and task.plan.max_steps:
            self.swap_selections()
        answer.report[SCREENING_STEPS] = loss.state.counts.steps + loss.mode.restoring_steps
        loss.mode.steps_left = task.schedule.polishing_steps
        self.polish(answer)

    def advance(self, parents: int, count: int, steps: float) -> None:
        """One outer step of `count` candidates, which are the best `parents` and then new ones made from those."""
        lagrangian.run_round(self.model, self.model.loss.state, self.plan, parents, count, int(steps))

    def run_first_starts(self, schedule: Schedule) -> None:
        """One pack of starts ends as soon as it agrees. Any other number takes all its outer steps."""
        loss, tuning, count = self.model.loss, self.model.loss.tuning, schedule.starts
        for k in range(len(tuning.first_steps)):
            if count == WIDTH and k == len(tuning.first_steps) - 1 and not effort.disagreement(loss) > 0:
                return
            self.advance(count, count, tuning.first_steps[k])
        for k in range(schedule.later_steps if count > 1 else 0):
            if count == WIDTH and not (effort.disagreement(loss) > 0 and effort.are_moving(loss)):
                return
            self.advance(min(count, WIDTH), min(count, WIDTH), tuning.later_steps[k])

    def search_grids(self, rounds: int) -> None:
        """In each round, copies of the best get their rugged variables moved, and all take local steps."""
        loss, tuning, pool, idle = self.model.loss, self.model.loss.tuning, self.model.loss.state.pool, 0
        for _ in range(rounds if rounds and grid.is_needed(loss, pool.ranked[0]) else 0):
            before = pool.losses[0]
            for k in range(len(tuning.back_offs)):
                copy(pool.ranked[WIDTH - 1 - k], pool.ranked[0])
                grid.search(loss, pool.ranked[WIDTH - 1 - k], tuning.back_offs[k])
            for k in range(len(tuning.grid_steps)):
                self.advance(WIDTH, WIDTH, tuning.grid_steps[k])
            idle = 0 if pool.losses[0] < before - tuning.same_optimum / 3 * abs(before) else idle + 1
            if idle == tuning.idle_grid_rounds:
                return

    def run_generations(self, schedule: Schedule, patience: float) -> None:
        loss, tuning = self.model.loss, self.model.loss.tuning
        loss.mode.is_slow = lane(loss.candidate.outer_steps, 0) >= tuning.slow_outer_steps
        self.effort.begin(loss, self.first_patience(patience), patience >= 1)
        for number in range(schedule.generations):
            if self.effort.is_spent():
                return
            loss.mode.move = MUTATE if tuning.mutates and (number % 2 or not tuning.restarts) else RESTART
            self.run_generation(schedule.generation_size)
            self.effort.end_generation(loss)

    def first_patience(self, factor: float) -> float:
        loss, tuning = self.model.loss, self.model.loss.tuning
        insistence = max(factor - tuning.insistent_patience, 0.0)
        if loss.mode.is_slow and not insistence:
            return 0.0
        for_selection = tuning.selection_patience * (factor >= 1 and candidates.best_selects(loss, self.model.slices))
        return factor * max(tuning.patience * effort.disagreement(loss), for_selection) + 2 * insistence

    def run_generation(self, size: int) -> None:
        """The best so far stays beside the new candidates. Only one pack of them goes past the second outer step."""
        loss, tuning = self.model.loss, self.model.loss.tuning
        steps = tuning.mutant_steps if loss.mode.move == MUTATE else tuning.restart_steps
        self.advance(1, size, steps[0])
        self.advance(size, size, steps[1])
        for k in range(2, len(steps)):
            if size > WIDTH or effort.is_promising(loss):
                self.advance(WIDTH, WIDTH, steps[k])
        for k in range(1, len(tuning.later_steps) if loss.mode.is_slow and size == WIDTH else 0):
            if effort.is_promising(loss):
                self.advance(WIDTH, WIDTH, tuning.later_steps[k])

    def choose_levels(self, has_phases: bool) -> None:
        """Discrete variables are drawn to their levels and rounded. Phases are then tried at neighbouring levels."""
        mode, steps = self.model.loss.mode, self.model.loss.tuning.level_steps
        mode.move, many = TURN_PHASES, DISCRETE_CANDIDATES if has_phases else WIDTH
        for k in range(len(LEVEL_PENALTIES)):
            mode.level_penalty = LEVEL_PENALTIES[k]
            self.advance(many if k else WIDTH, many, steps[0])
        mode.level_penalty, mode.is_on_levels = 0.0, True
        self.advance(many, many, steps[1])
        for _ in range(self.model.loss.tuning.flips * has_phases):
            self.advance(many // WIDTH, many, steps[2])
        self.advance(WIDTH, WIDTH, steps[1])

    def swap_selections(self) -> None:
        """Each pack of moves starts from the best so far, and a gain begins the sweeps anew."""
        loss, tuning = self.model.loss, self.model.loss.tuning
        is_discrete, idle = True, 0
        for v in range(len(loss.sizes)):
            is_discrete &= loss.layout.variables.levels[v] > 0
        moves, kind = levels.move_count(loss.layout), int(is_discrete)
        length, loss.mode.move = min(moves, int(tuning.sweep_moves[kind])), SWAP
        while (
            idle < tuning.idle_sweeps[kind] * length
            and loss.mode.next_move < tuning.most_sweeps * tuning.sweep_moves[kind]
        ):
            # A move needs no random draws.
            loss.state.counts.packs, loss.mode.sweep = 0, idle // length
            self.advance(1, WIDTH, tuning.swap_steps[0] * (not is_discrete))
            for k in range(1, len(tuning.swap_steps) * (not is_discrete)):
                if effort.is_promising(loss):
                    self.advance(WIDTH, WIDTH, tuning.swap_steps[k])
            idle = 0 if effort.has_gained(loss, 1e-9 if is_discrete else tuning.same_optimum / 3) else idle + WIDTH - 1
            loss.mode.next_move += WIDTH - 1

    def polish(self, answer: Answer) -> None:
        """Runs the best candidate to an optimum and makes it feasible. The next best follows where that goes wrong."""
        loss, state, tuning, report = self.model.loss, self.model.loss.state, self.model.loss.tuning, answer.report
        least_violation, least_loss, expected, report[VALUE] = math.inf, math.inf, state.pool.losses[0], math.nan
        repair_share = tuning.repair_cost + tuning.repair_tolerances * self.plan.drift_tol
        for attempt in range(min(state.counts.candidates, tuning.attempts)):
            copy(state.pool.ranked[0], state.pool.ranked[attempt])
            multistart.load(state.pool, state.candidate, 0, 1)
            status, steps = polishing.converge(loss, self.polisher, self.plan)
            report[STEPS] += steps
            affordable = lane(loss.objective() + repair_share / loss.slope(), 0)
            violation = repairs.make_feasible(self.model, min(self.plan.drift_tol, 0.1 * FEASIBILITY_TOLERANCE))
            violation, reached = max(violation, FEASIBILITY_TOLERANCE), lane(loss.objective(), 0)
            status = STALLED if status == CONVERGED and reached > affordable else status
            if violation < least_violation or (violation == least_violation < math.inf and reached < least_loss):
                least_violation, least_loss, is_found = violation, reached, violation <= FEASIBILITY_TOLERANCE
                is_discrete = status == CONVERGED and loss.mode.is_on_levels
                report[STATUS] = _NOT_FOUND if not is_found else _FEASIBLE if is_discrete else status
                self.write(answer)
            has_drifted = status == STALLED or least_loss > expected + tuning.drifted * abs(expected)
            is_settled = least_violation <= FEASIBILITY_TOLERANCE and not (has_drifted and status != MAX_STEPS)
            if is_settled or loss.mode.steps_left <= 0:
                break

    def write(self, answer: Answer) -> None:
        loss, (point, sides, weights, scales) = self.model.loss, answer.solution
        state, count, slope = loss.state, len(answer.multipliers), lane(loss.slope(), 0)
        answer.report[VALUE] = lane(loss.machine.values[loss.layout.objective], 0)
        for i in range(len(point)):
            point[loss.layout.coordinates[i] - loss.machine.tape.first_varying] = lane(state.y[i], 0)
        loss.measure(loss.by_constraint)
        for j in range(count):
            sides[j], sides[count + j] = lane(loss.written_sides(j)[0], 0), lane(loss.written_sides(j)[1], 0)
            answer.multipliers[j] = lane(state.multipliers[j] * abs(loss.on_sides[0, j]), 0) / slope
        for kink in range(len(weights)):
            weights[kink] = lane(loss.centres[kink], 0)
        for v in range(len(scales)):
            scales[v] = lane(self.model.blocks.scales[v], 0)
