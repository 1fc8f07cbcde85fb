"""How many starts and generations the kernel may run, and the random numbers for them."""

from typing import Any

import numpy as np

from torchsec.kernels.batch import WIDTH, draws
from torchsec.kernels.plan import DISCRETE_CANDIDATES, Plan
from torchsec.kernels.statement.layout import CHOICES, Layout, Schedule
from torchsec.kernels.tape import FIRST_ROW, LAST_ROW, LENGTH, Tape, varying_code

_NO_ROUNDS = np.zeros((1, 0, 5))
_UNLIMITED = 10**12


def tape_reads(tape: Tape) -> int:
    """The slots that it reads at each point."""
    code = varying_code(tape)
    return int((code[:, LAST_ROW] - code[:, FIRST_ROW]) @ code[:, LENGTH].clip(1))


def schedule_of(method: Any, has_start: bool, compilation: Any) -> Schedule:
    """Generations follow the first starts, unless no more than one pack of those was asked for."""
    tuning, starts = method.tuning, method.starts
    steps = tuning.path_steps if compilation.has_long_path and method.hands_over else _UNLIMITED
    variables = compilation.layout.variables
    levels = compilation.has_levels, bool(variables.levels[variables.row == 0].any())
    if has_start and starts is None:
        # It takes the first outer steps too. Without their multipliers, the last steps would need stiff penalties.
        return Schedule(1, True, 0, 0, WIDTH, *levels, 0, steps)
    if compilation.oscillates:
        later_steps, generations, size = tuning.oscillating_later_steps, tuning.oscillating_generations, 2 * WIDTH
    else:
        # Each costs more on a long tape, and one choice among many changes a smaller share of the value.
        generations = tuning.most_generations * tuning.short_tape // max(compilation.reads, tuning.short_tape)
        later_steps, generations, size = len(tuning.later_steps), max(generations, tuning.least_generations), WIDTH
    is_thorough = starts is None or starts > WIDTH
    rounds = tuning.grid_rounds * (is_thorough and bool(compilation.layout.variables.is_rugged.any()))
    # A random path is no use as a restart or a mutant.
    generations *= is_thorough and not compilation.has_long_path and not variables.row.any()
    return Schedule(starts or WIDTH, False, later_steps, generations, size, *levels, rounds, steps)


def plan_of(method: Any, schedule: Schedule, layout: Layout) -> Plan:
    first = -(-schedule.starts // WIDTH) * WIDTH
    on_levels = DISCRETE_CANDIDATES * (schedule.has_levels and not schedule.is_resumed)
    lanes = first + WIDTH + schedule.generations * schedule.generation_size + (method.tuning.flips + 1) * on_levels
    width = layout.slices.shape[2] + layout.slice_count + layout.variables.width.size + CHOICES
    capacity = max(first, schedule.generation_size, on_levels)
    return Plan(_NO_ROUNDS, draws(method.seed, lanes, width), capacity, method.tol**0.5, method.tol, method.max_steps)
