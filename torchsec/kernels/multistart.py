"""A pool of candidates, which go through the lanes eight at a time."""

import math
from typing import NamedTuple

from torchsec.kernels.compiler import compiled
from torchsec.kernels.numbers import WIDTH, Lanes, lane
from torchsec.kernels.views import View, as_reals, copy, new_integers, new_reals

# Candidates whose losses agree to this share have found the same optimum.
_ALIKE = 1e-6


class Pool(NamedTuple):
    ranked: View  # [capacity, size], the best first
    losses: View
    fresh: View  # those of the round that is under way
    fresh_losses: View
    order: View


@compiled
def allocate(space: View, capacity: int, size: int) -> Pool:
    """The capacity is a whole number of packs of lanes."""
    ranked, fresh = new_reals(space, (capacity, size)), new_reals(space, (capacity, size))
    return Pool(ranked, new_reals(space, capacity), fresh, new_reals(space, capacity), new_integers(space, capacity))


@compiled
def load(pool: Pool, state: View, first: int, parents: int) -> None:
    """Fills the lanes with the ranked candidates from `first` on, going round and round the best `parents`."""
    entries = as_reals(state, (len(state), WIDTH))
    for k in range(WIDTH):
        candidate = pool.ranked[(first + k) % parents]
        for i in range(len(state)):
            entries[i, k] = candidate[i]


@compiled
def store(pool: Pool, state: View, first: int, losses: Lanes) -> None:
    entries = as_reals(state, (len(state), WIDTH))
    for k in range(WIDTH):
        pool.fresh_losses[first + k] = lane(losses, k) if lane(losses, k) < math.inf else math.inf
        for i in range(len(state)):
            pool.fresh[first + k, i] = entries[i, k]


@compiled
def rank(pool: Pool, count: int) -> None:
    """Ends a round of `count` candidates. Copies of a better one go last."""
    order, losses = pool.order, pool.fresh_losses
    for i in range(count):
        place = i
        while place and losses[order[place - 1]] > losses[i]:
            order[place], place = order[place - 1], place - 1
        order[place] = i
    front, back = 0, count - 1
    for i in range(count):
        loss = losses[order[i]]
        is_copy = i > 0 and loss - pool.losses[front - 1] <= _ALIKE * abs(loss)
        place, front, back = (back, front, back - 1) if is_copy else (front, front + 1, back)
        copy(pool.ranked[place], pool.fresh[order[i]])
        pool.losses[place] = loss
