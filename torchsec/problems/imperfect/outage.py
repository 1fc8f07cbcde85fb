"""Constraints that may be missed with a given probability.

Of n independent draws, an entry may miss no more than k. If it missed with that probability or more, so few would be
seen with a probability of at most 1 − confidence.
"""

import math
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms.multistart import draw
from torchsec.core.deadline import check_deadline
from torchsec.core.tree import concatenate, take
from torchsec.modelling.statement import Traced
from torchsec.problems.imperfect.draws import PAIRS_BYTES
from torchsec.problems.scenarios import run_on_scenarios

# There are enough draws for so many to be missed on average. The confidence then costs about a tenth of the outage.
_EXPECTED_MISSES = 400
# They are made so many at a time, and kept if they have no more entries than this.
_BLOCK, _MOST_KEPT, _FIRST_SEED = 2048, 64, 2**40


def draw_count(problem: Any) -> int:
    tail = min(problem.outage_probability, 1 - problem.outage_probability)
    return _BLOCK * math.ceil(max(problem.draws, _EXPECTED_MISSES / tail) / _BLOCK)


@cache
def allowed_misses(count: int, outage: float, confidence: float) -> int:
    from scipy.special import bdtr

    return int((bdtr(np.arange(count), count, outage) <= 1 - confidence).sum()) - 1


@lru_cache(maxsize=64)
def _block(entries: int, number: int) -> Tensor:
    with torch.inference_mode(False):
        return draw(_FIRST_SEED + number, torch.zeros(0, dtype=torch.complex128, device="cpu"), _BLOCK, entries)


def blocks(problem: Any, count: int) -> Iterator[Tensor]:
    entries = problem.error_entries()
    for number in range(count // _BLOCK):
        yield (_block if entries <= _MOST_KEPT else _block.__wrapped__)(entries, number).to(problem.device)


def sides_on(traced: Traced, problem: Any, unit: Tensor, solution: Any) -> tuple[Tensor, Tensor]:
    """[B, S, C], for errors of unit variance [S, entries] or [B, S, entries]."""
    drawn = problem.with_errors(problem.by_channel(unit))
    sides = run_on_scenarios(traced.statement.constraint_graph, traced, problem.problem, drawn, solution)[1:]
    return torch.cat(sides[::2], 2), torch.cat(sides[1::2], 2)


def excess_on(traced: Traced, problem: Any, unit: Tensor, solution: Any) -> Tensor:
    """[B, C, S]. NaN counts as a miss."""
    excess = traced.statement.constraints.excess(*sides_on(traced, problem, unit, solution))
    return excess.mT.nan_to_num(math.inf, math.inf, -math.inf)


@torch.no_grad()
def critical_draws(traced: Traced, problem: Any, solution: Any, count: int) -> tuple[Tensor, Tensor]:
    """For each entry, the excess [B, C] and the number of the worst draw that must be met, among the first `count`."""
    whole = draw_count(problem)
    rank = (allowed_misses(whole, problem.outage_probability, problem.confidence) + 1) * count // whole
    size = max(PAIRS_BYTES // (64 * _BLOCK * (problem.error_entries() + len(traced.statement.constraints.senses))), 1)
    found = []
    for rows in torch.arange(len(problem), device=problem.device).split(size):
        check_deadline()
        part, own = problem[rows], take(solution, rows)
        excess = torch.cat([excess_on(traced, part, unit, own) for unit in blocks(problem, count)], 2)
        numbers = torch.from_numpy(np.argpartition(excess.numpy(force=True), -max(rank, 1))[..., -max(rank, 1), None])
        found.append((excess.gather(2, numbers := numbers.to(excess.device))[..., 0], numbers[..., 0]))
    return concatenate(found)


def critical_sides(traced: Traced, problem: Any, solution: Any, numbers: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """[B, C], each entry's at its critical draw."""
    count = draw_count(problem)
    numbers = critical_draws(traced, problem, solution, count)[1] if numbers is None else numbers
    unit = torch.zeros(*numbers.shape, problem.error_entries(), dtype=torch.complex128, device=problem.device)
    for first, block in zip(range(0, count, _BLOCK), blocks(problem, count), strict=True):
        is_here = (numbers >= first) & (numbers < first + _BLOCK)
        unit[is_here] = block[numbers[is_here] - first]
    used, limit = sides_on(traced, problem, unit, solution)
    return used.diagonal(0, 1, 2), limit.diagonal(0, 1, 2)
