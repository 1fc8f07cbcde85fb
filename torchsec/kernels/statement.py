"""What the search over a statement is given, and the constants that its kernel and its torch path share."""

from typing import NamedTuple

import numpy as np

# How a variable's coordinates behave: they can have any size, they are phases, or they are angles onto an interval.
SCALED, PHASES, BOXED = range(3)
# How a constraint bears on a variable: not at all, through a channel, directly, or as the total of a budget.
UNRELATED, INDIRECT, DIRECT, TOTAL = range(4)

# A round's setting. A negative one is the strength of a pull towards the phases' levels.
FIRST, RESTART, CONTINUE, MUTATE, ON_LEVELS, FLIP = range(6)

# For a loss and constraints of size 1. A larger one bends the valleys more, and a start then gets less far.
FIRST_PENALTY = 1.0
# A covariance beside other variables, such as artificial noise, starts at this share of its size.
FACTOR_SHARE = 0.3
# Where starts are first made feasible, they may miss a constraint by this much.
START_TOLERANCE = 0.3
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
    # [C]: what multiplies each constraint. Those that share a name share one budget's weight.
    weights: np.ndarray
    # After so many rounds of mutants without a gain, no more follow.
    patience: int
