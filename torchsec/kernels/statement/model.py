"""A statement as the model that `lagrangian.py` asks for."""

import math
from typing import Any, NamedTuple

from torchsec.kernels import lagrangian
from torchsec.kernels.compiler import with_compiled_methods
from torchsec.kernels.lagrangian import State
from torchsec.kernels.linalg import TINY, inner
from torchsec.kernels.numbers import WIDTH, Lanes, any_lane, lane_numbers, lanes, larger, sqrt, where
from torchsec.kernels.statement import candidates, levels, outer_step, preconditioner
from torchsec.kernels.statement.candidates import Slices, choice
from torchsec.kernels.statement.loss import Loss
from torchsec.kernels.statement.preconditioner import Preconditioner
from torchsec.kernels.statement.state import MUTATE, RESTART, SWAP
from torchsec.kernels.tape_operations import EXACT
from torchsec.kernels.views import View, clear, copy


@with_compiled_methods
class Model(NamedTuple):
    loss: Loss
    slices: Slices
    blocks: Preconditioner
    starts: View  # [S, n]: those that are given

    def evaluate(self, y: View, losses: View, constraints: View, live: int) -> None:
        self.loss.evaluate(y, losses, constraints, live)

    def differentiate(self, y: View, on_losses: View, on_constraints: View, gradient: View) -> None:
        self.loss.differentiate(y, on_losses, on_constraints, gradient)

    def update(self, mask: Any) -> bool:
        return self.loss.update(mask)

    def renew(self, state: State) -> Lanes:
        merit = outer_step.end(self.loss)
        outer_step.raise_penalties(self.loss)
        return merit

    def precondition(self, state: State) -> None:
        loss, candidate, scales = self.loss, self.loss.candidate, self.blocks.scales
        may_revive = candidate.outer_steps > larger(candidate.high_snr_steps, 2.0 * candidate.is_reduced)
        loss.normalise(scales)
        for v in range(0 if loss.mode.ignores_objective else len(scales)):
            candidates.revive(loss, v, scales[v], may_revive)
        outer_step.begin(loss)
        if any_lane(inner(scales, scales) > 0) or not loss.mode.is_on_levels:
            preconditioner.renew(self.blocks, loss)

    def apply_preconditioner(self, vector: View, transposed: bool) -> None:
        preconditioner.apply(self.blocks, vector, transposed)

    def step_length(self, step: View, move: View) -> Lanes:
        loss, longest = self.loss, lanes(TINY)
        for v in range(len(loss.sizes)):
            own, point, scale = loss.of_variable(move, v), loss.of_variable(loss.state.y, v), self.blocks.scales[v]
            square = lanes(0.0) if loss.layout.variables.is_bounded[v] else inner(point, point)
            longest = larger(longest, inner(own, own) / (larger(square, scale * scale) + TINY))
        return sqrt(longest) / (loss.tuning.longest_step * (1.0 + loss.mode.ignores_objective))

    def start(self, state: State, draws: View, first: int) -> None:
        self.restart(draws, lanes(0.0) < 1, first, first > len(self.starts))

    def mutate(self, state: State, draws: View, mask: Any) -> None:
        mode = self.loss.mode
        if mode.move == RESTART:
            self.restart(draws, mask, len(self.starts), True)
        elif mode.move == MUTATE:
            candidates.mutate(self.loss, self.slices, draws, mask)
            self.reset(mask, choice(draws, 1))
        elif mode.move == SWAP:
            levels.move_selections(self.loss.layout, state.y, mask, mode.next_move, mode.sweep)
            self.reset(mask, lanes(1.0))
        else:
            candidates.turn_phases(self.loss, draws, mask)
            self.reset(mask, lanes(1.0))

    def reset(self, mask: Any, chance: Lanes) -> None:
        """These lanes begin their outer steps. With a low `chance`, the first take the SNR to be high."""
        state, tuning, candidate = self.loss.state, self.loss.tuning, self.loss.candidate
        high_snr_steps = where(chance < tuning.high_snr_share / 2, 2.0, where(chance < tuning.high_snr_share, 1.0, 0.0))
        unclipped_steps = larger(high_snr_steps + tuning.unclipped_after_high_snr, tuning.unclipped_steps)
        penalty = tuning.feasible_first_penalty if self.loss.mode.starts_feasible else tuning.first_penalty
        state.penalty[0] = where(mask, penalty, state.penalty[0])
        candidate.outer_steps = where(mask, 0.0, candidate.outer_steps)
        candidate.high_snr_steps = where(mask, high_snr_steps, candidate.high_snr_steps)
        candidate.unclipped_steps = where(mask, unclipped_steps, candidate.unclipped_steps)
        candidate.sharpness = where(mask, tuning.first_sharpness, candidate.sharpness)

    def place_given_starts(self, points: View, first: int) -> Any:
        """Those from number `first` on replace random points, but for their NaNs. Returns the lanes that they fill."""
        loss, is_whole = self.loss, lane_numbers() + first < len(self.starts)
        for k in range(max(min(len(self.starts) - first, WIDTH), 0)):
            for v in range(len(loss.sizes)):
                own, slots = loss.of_variable(points, v), loss.of_variable(loss.layout.coordinates, v)
                is_continuous = loss.layout.variables.levels[v] == 0
                for i in range(len(own)):
                    given = self.starts[first + k, slots[i] - loss.machine.tape.first_varying]
                    if math.isnan(given):
                        is_whole = is_whole & ~(lane_numbers() == k)
                        continue
                    noise = loss.tuning.start_noise * own[i] * is_continuous
                    own[i] = where(lane_numbers() == k, given + noise, own[i])
        return is_whole

    def restart(self, draws: View, mask: Any, first: int, is_further: bool) -> None:
        """`first` is the number of the first lane's start, among those that are given."""
        loss, state, tuning, mode = self.loss, self.loss.state, self.loss.tuning, self.loss.mode
        fresh = state.trial_gradient
        candidates.draw(loss, self.slices, fresh, draws, is_further)
        if not (is_further or len(self.starts) or mode.starts_feasible):
            is_reduced = candidates.drop_one(loss, fresh, lane_numbers() - (WIDTH - tuning.reduced_starts))
            loss.candidate.is_reduced = where(is_reduced, 1.0, 0.0)
        is_given = self.place_given_starts(fresh, first)
        for i in range(len(fresh)):
            state.y[i] = where(mask, fresh[i], state.y[i])
        for j in range(len(state.multipliers)):
            state.multipliers[j] = where(mask, 0.0, state.multipliers[j])
            loss.penalty_discounts[j] = where(mask, 0.0, loss.penalty_discounts[j])
        self.reset(mask, where(is_given, 1.0, choice(draws, 1)))
        if mode.starts_feasible:
            allowed = tuning.floor_start_violation if mode.zero_attracts else tuning.start_violation
            self.restore(mask, tuning.start_restoring_steps, allowed)

    def restore(self, mask: Any, steps: int, allowed: float) -> None:
        """Moves these lanes to where no violation is above what is allowed, if it can."""
        loss, state, tuning, kept = self.loss, self.loss.state, self.loss.tuning, self.loss.state.spare
        copy(kept, state.candidate)
        clear(state.multipliers)
        loss.mode.ignores_objective, state.penalty[0] = True, tuning.first_penalty
        for _ in range(tuning.restoring_outer_steps):
            loss.run(state.y, EXACT)
            if not any_lane(mask & (loss.violation(True) > allowed)):
                break
            self.precondition(state)
            loss.mode.restoring_steps += lagrangian.descend(
                self, state, steps, tuning.restoring_tolerance * allowed, mask
            )
            lagrangian.renew(state)
        loss.mode.ignores_objective = False
        for i in range(len(kept)):
            state.candidate[i] = where(mask, state.candidate[i], kept[i]) if i < len(state.y) else kept[i]
