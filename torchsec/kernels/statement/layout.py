"""What the search over a statement is given, and the constants that its kernel and its torch path share."""

from typing import NamedTuple

import numpy as np

# How a variable's coordinates behave: they can have any size, they are phases, or they are angles onto an interval.
SCALED, PHASES, BOXED = range(3)
# How a constraint bears on a variable: not at all, through a channel, directly, or as the total of a budget.
UNRELATED, INDIRECT, DIRECT, TOTAL = range(4)

# A round's stage. The first starts may need more outer steps to be compared. A generation begins with further
# starts or with mutants of the best. Discrete phases are drawn to their levels, rounded, and tried at others.
FIRST, UNLESS_AGREED, WHILE_MOVING, WHILE_PROMISING, IF_SLOW, RESTART, MUTATE, CONTINUE = range(8)
TOWARDS_LEVELS, ON_LEVELS, FLIP = range(8, 11)

# For a loss and constraints of size 1. A larger one bends the valleys more, and a start then gets less far.
FIRST_PENALTY = 1.0
# A kink's curvature at first.
FIRST_SHARPNESS = 2.0
# A covariance beside other variables, such as artificial noise, starts at about this share of its size.
FACTOR_SHARE = 0.5
# Where starts are first made feasible, they may miss a constraint by this much.
START_TOLERANCE = 0.3
# A floor is taken in logarithms down to this share of it, or to the second where what is reached can be negative.
KNEE_IF_POSITIVE, KNEE_IF_SIGNED = 1e-6, 0.3
# A limit that depends on variables counts as at least this share of its size at the starts. One that can vanish, as a
# rate does with its power, gets the second share, since its constraint would otherwise grow ever steeper near zero.
LEAST_LIMIT, LEAST_VANISHING_LIMIT = 1e-9, 0.05
# A miss of a limit of zero counts as it is, so in the end it is measured against no more than this.
MOST_FINAL_FLOOR = 10.0
# Where a constraint is missed in the end, coordinates below each of these shares of their variable's size are
# tried as zero, in turn.
NEGLIGIBLE_SHARES = (1e-9, 1e-7, 1e-5, 1e-4, 1e-3)
# A point is no longer the optimum if making it feasible costs this share of its value, and this many tolerances.
REPAIR_COST, REPAIR_TOLERANCES = 1e-5, 100.0
# A variable's size is looked for within so many decades of 1.
DECADES = 21.0
# The loss's unit follows the objective, but never falls below this share of its size at the starts.
LEAST_UNIT = 1e-6
# A positive part that is to be maximised is flat below zero, so a start's first outer steps ignore it.
UNCLIPPED_OUTER_STEPS = 2
# Past this many coordinates, a dense Hessian costs more than the steps that it saves.
MOST_DENSE = 640
# The random numbers that a start takes beyond those for its coordinates, slices and variables.
CHOICES = 4


class Variables(NamedTuple):
    """An entry for each variable. Its coordinates lie block by block."""

    first: np.ndarray
    width: np.ndarray  # the number of its coordinates
    behaviour: np.ndarray
    levels: np.ndarray  # of a phase, or 0
    parts: np.ndarray  # the coordinates of one entry: 2 if it is complex
    block: np.ndarray  # the entries in each block
    directions: np.ndarray  # in how many of them a block is preconditioned
    columns: np.ndarray  # how many blocks in a row are the columns of one precoder or factor
    # Whether a slice of it can be switched off, as a user's beam can and an antenna's position cannot.
    switches: np.ndarray
    # Whether it is one covariance beside other variables of any size.
    is_minor: np.ndarray


class Constraints(NamedTuple):
    """An entry for each constraint."""

    used: np.ndarray  # its slot
    limit: np.ndarray
    sense: np.ndarray  # −1 for a floor
    is_power: np.ndarray  # whether it grows as the square of an amplitude
    # What multiplies it. Those that share a name share one budget's weight.
    weight: np.ndarray


class Layout(NamedTuple):
    """Where the statement lies on its tape. Each array has a leading axis of length 1."""

    coordinates: np.ndarray  # [n]: their slots
    objective: int
    # −1 to maximise.
    sign: float
    variables: Variables
    constraints: Constraints
    bearing: np.ndarray  # [V, C]
    # [2, n]: the two slices that each coordinate lies in, numbered through all variables. Slice 0 stands for none.
    slices: np.ndarray
    slice_count: int
