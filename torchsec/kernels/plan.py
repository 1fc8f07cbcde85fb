"""What `lagrangian.search` is to do: its rounds over many starts, and when the last one has converged."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchsec.kernels.batch import WIDTH, draws


class Round(NamedTuple):
    """`size` candidates take up to `steps` steps. They are the best `parents` so far, and then mutants of those.

    The first round that runs draws its candidates afresh. The model reads `setting`, and may skip the round.
    """

    parents: int
    size: int
    steps: int
    setting: float = 0.0


class Plan(NamedTuple):
    rounds: np.ndarray  # [1, variants, rounds, 4]. The model picks the variant that suits an instance.
    draws: np.ndarray
    capacity: int
    gradient_tol: float
    drift_tol: float
    max_steps: int


def thinning(starts: int, steps: int, setting: float = 0.0) -> list[Round]:
    """Rounds that keep a quarter each time, until one pack of lanes is left."""
    rounds = [Round(starts, starts, steps, setting)]
    while starts > WIDTH:
        starts = max(WIDTH, starts // 4)
        rounds.append(Round(starts, starts, steps, setting))
    return rounds


@lru_cache(maxsize=64)
def _table(variants: tuple[tuple[Round, ...], ...]) -> tuple[np.ndarray, int, int]:
    table = np.zeros((1, len(variants), max(map(len, variants)), 4))
    for index, rounds in enumerate(variants):
        table[0, index, : len(rounds)] = np.array(rounds)
    packs = np.ceil(table[0, ..., 1] / WIDTH)
    # A round needs draws if it has mutants, or if it is the first that runs.
    drawn = packs * (table[0, ..., 1] > np.minimum(table[0, ..., 0], np.roll(table[0, ..., 1], 1, 1)))
    return table, WIDTH * int(packs.max()), WIDTH * int(drawn.sum(1).max() + packs.max() + 1)


def make_plan(
    variants: Sequence[Sequence[Round]], seed: int, width: int, tolerances: tuple[float, float], max_steps: int
) -> Plan:
    """Each pack of new candidates gets `width` draws for each lane."""
    table, capacity, lanes = _table(tuple(map(tuple, variants)))
    return Plan(table, draws(seed, lanes, width), capacity, *tolerances, max_steps)
