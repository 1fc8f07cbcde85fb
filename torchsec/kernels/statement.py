"""What the search over a statement is given, and the constants that its kernel and its torch path share."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchsec.kernels.batch import WIDTH
from torchsec.kernels.plan import Round

# How a variable's coordinates behave: they can have any size, they are phases, or they are angles onto an interval.
SCALED, PHASES, BOXED = range(3)
# How a constraint bears on a variable: not at all, through a channel, directly, or as the total of a budget.
UNRELATED, INDIRECT, DIRECT, TOTAL = range(4)

# A round's setting. A negative one is the strength of a pull towards the phases' levels.
FIRST, RESTART, CONTINUE, MUTATE, ON_LEVELS, FLIP = range(6)

# A kink's curvature, over the constraints' penalty.
SHARPNESS = 3.0
# A variable's size is looked for within so many decades of 1.
DECADES = 21.0
# The loss's unit follows the objective, but never falls below this share of its size at the starts.
LEAST_UNIT = 1e-6
# A positive part that is to be maximised is flat below zero, so a start's first laps ignore it.
UNCLIPPED_LAPS = 1
# Past this many coordinates, a dense Hessian costs more than the steps that it saves.
MOST_DENSE = 640


class Layout(NamedTuple):
    """Where the statement lies on its tape. Each array has a leading axis of length 1."""

    first_coordinate: int
    objective: int
    # −1 to maximise.
    sign: float
    variables: np.ndarray  # [V, 5]: first coordinate, count, behaviour, phase levels or 0, and whether it is a factor
    constraints: np.ndarray  # [C, 3]: the slots of what is used and of its limit, and −1 for a floor
    bearing: np.ndarray  # [V, C]
    # [2, n]: each coordinate's slice along the variable's first and last axis, numbered through all variables
    slices: np.ndarray
    slice_count: int


@lru_cache(maxsize=32)
def rounds(starts: int | None, has_start: bool, has_levels: bool) -> list[Round]:
    """One pack of starts runs first. Only if those disagree do further starts follow, and mutants of the best."""
    if has_start and starts is None:
        planned = [Round(1, 1, 0, FIRST)]
    else:
        first, many = min(starts or WIDTH, WIDTH), (starts or 5 * WIDTH) - WIDTH
        planned = [Round(first, first, 15, FIRST), Round(first, first, 25, FIRST), Round(first, first, 25, FIRST)]
        if many > 0:
            many = WIDTH * -(-many // WIDTH)
            planned += [Round(1, many, 20, RESTART), Round(many, many, 15, CONTINUE)]
            while many > WIDTH:
                many = max(WIDTH, many // 4)
                planned.append(Round(many, many, 30, CONTINUE))
            planned += [Round(2, 2 * WIDTH, 25, MUTATE), Round(WIDTH, WIDTH, 30, CONTINUE)] * 2
    if has_levels and not (has_start and starts is None):
        planned += [Round(WIDTH if pull == 0.1 else 4 * WIDTH, 4 * WIDTH, 12, -pull) for pull in (0.1, 0.3, 1, 3, 10)]
        planned += [Round(4 * WIDTH, 4 * WIDTH, 20, ON_LEVELS), *[Round(4, 4 * WIDTH, 15, FLIP)] * 16]
    return planned + [Round(WIDTH, WIDTH, 20, ON_LEVELS)] * has_levels
