"""What the search over a statement is given. Each array has a leading axis of length 1."""

from typing import NamedTuple

import numpy as np

# How a constraint depends on a variable: not at all, through a channel, directly, or as the total of its power.
INDEPENDENT, THROUGH_CHANNEL, DIRECT, TOTAL = range(4)
# The random numbers that a start takes beyond those for its coordinates, slices and variables.
CHOICES = 4


class Variables(NamedTuple):
    """An entry for each variable. Its coordinates lie block by block."""

    first: np.ndarray
    width: np.ndarray  # the number of its coordinates
    # These five are the `Variable`'s own.
    is_bounded: np.ndarray
    can_vanish: np.ndarray
    levels: np.ndarray
    parts: np.ndarray
    spread: np.ndarray
    block: np.ndarray  # the entries in each block
    directions: np.ndarray  # in how many of them a block is preconditioned
    columns: np.ndarray  # how many blocks in a row are the columns of one precoder or factor
    # Whether a slice of it can be switched off, as a user's beam can and an antenna's position cannot.
    switches: np.ndarray
    # Whether it is one covariance beside other unbounded variables, as artificial noise is.
    is_secondary: np.ndarray
    # Whether it is real, lies in an interval, and turns a phase.
    is_rugged: np.ndarray
    # For a selection, the length of its last axis and how many of those are ones. Otherwise 0, and without a count −1.
    row: np.ndarray
    ones: np.ndarray
    # The size of the matrices whose rows are made orthonormal, or 0.
    orthonormal: np.ndarray


class Constraints(NamedTuple):
    """An entry for each constraint."""

    used: np.ndarray  # its slot
    limit: np.ndarray
    sense: np.ndarray  # −1 for a floor
    is_power: np.ndarray  # whether it grows as the square of an amplitude
    is_equality: np.ndarray  # whether it is one side of an equality
    is_discrete: np.ndarray  # whether no continuous variable has a part in it
    # What multiplies it. Those that share a name share one budget's weight.
    weight: np.ndarray


class Layout(NamedTuple):
    """Where the statement lies on its tape."""

    coordinates: np.ndarray  # [n]: their slots
    places: np.ndarray  # [n]: where each coordinate lies among those, from the variables' own order
    objective: int
    # −1 to maximise.
    sign: float
    variables: Variables
    constraints: Constraints
    dependence: np.ndarray  # [V, C]
    # [2, n]: the two slices that each coordinate lies in, numbered through all variables. Slice 0 stands for none.
    slices: np.ndarray
    slice_count: int
    angles: np.ndarray  # the slots of the phasors' arguments


class Schedule(NamedTuple):
    starts: int
    # Whether its one start is given, and is only to be refined.
    is_resumed: bool
    later_steps: int  # how many of the tuning's the first starts may take
    generations: int
    generation_size: int
    has_levels: bool
    has_phase_levels: bool
    # The most rounds in which rugged variables are searched over a grid.
    grid_rounds: int
    # Polishing ends after so many steps in all attempts, so that the second-order method can take over.
    polishing_steps: int
