"""What `lagrangian.screen` is to do: its rounds over many starts, and when the last one has converged."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchsec.kernels.batch import WIDTH, draws

# The method of multipliers, here and in `algorithms/lagrangian.py`. These suit functions of size 1:
# larger ones need fewer outer steps, and more steps in each.
FIRST_PENALTY, PENALTY_GROWTH, MOST_PENALTY, SHARPNESS = 10.0, 3.0, 1e4, 5.0
# A weight of zero could never grow again.
LEAST_WEIGHT = 1e-6

LEVEL_PENALTIES = (0.1, 0.3, 1.0, 3.0, 10.0)
DISCRETE_CANDIDATES = 4 * WIDTH


class Round(NamedTuple):
    """`size` candidates take up to `steps` steps. They are the best `parents` so far, and then mutants of those.

    The first round that runs draws its candidates afresh. The model reads its own kind of `stage`, with any `level`
    that this has, and may skip the round.
    """

    parents: int
    size: int
    steps: int
    stage: int = 0
    level: float = 0.0


class Plan(NamedTuple):
    rounds: np.ndarray  # [1, rounds, 5]
    draws: np.ndarray
    capacity: int
    gradient_tol: float
    drift_tol: float
    max_steps: int


def thinning(starts: int, steps: int, stage: int = 0) -> list[Round]:
    """Rounds that keep a quarter each time, until one pack of lanes is left."""
    rounds = [Round(starts, starts, steps, stage)]
    while starts > WIDTH:
        starts = max(WIDTH, starts // 4)
        rounds.append(Round(starts, starts, steps, stage))
    return rounds


def towards_levels(steps: int, stage: int) -> list[Round]:
    """Rounds in which a growing penalty draws the phases to their levels. Each `level` is its weight."""
    first, *others = LEVEL_PENALTIES
    return [Round(WIDTH, DISCRETE_CANDIDATES, steps, stage, first)] + [
        Round(DISCRETE_CANDIDATES, DISCRETE_CANDIDATES, steps, stage, penalty) for penalty in others
    ]


@lru_cache(maxsize=64)
def _table(rounds: tuple[Round, ...]) -> tuple[np.ndarray, int, int]:
    table = np.array(rounds, float)
    parents, sizes = table[:, :2].T
    packs = np.ceil(sizes / WIDTH)
    # A round needs draws if it has mutants, or if it is the first that runs.
    drawn = packs * (sizes > np.minimum(parents, np.roll(sizes, 1)))
    return table[None], WIDTH * int(packs.max()), WIDTH * int(drawn.sum() + packs.max() + 1)


def make_plan(rounds: Sequence[Round], seed: int, width: int, tolerances: tuple[float, float], max_steps: int) -> Plan:
    """Each pack of new candidates gets `width` draws for each lane."""
    table, capacity, lanes = _table(tuple(rounds))
    return Plan(table, draws(seed, lanes, width), capacity, *tolerances, max_steps)
