"""Who sends each message of a Gaussian network, and whose rates make its losses."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np


class Topology(NamedTuple):
    """Each array has a leading axis of 1. A link's rate is that of its message at its receiver, given no other."""

    rows: np.ndarray  # where each receiver's antennas begin among the channels' rows, with the primary users last
    columns: np.ndarray  # where each message's streams begin
    senders: np.ndarray  # each message's transmitter
    links: np.ndarray  # [L, 2]: a receiver and a message
    entries: np.ndarray  # [E, 2]: a loss, and a link whose rate enters it
    groups: int
    members: int
    is_optional: bool


def topology(
    antennas: Sequence[int],
    streams: Sequence[int],
    senders: Sequence[int],
    losses: Sequence[Sequence[Sequence[tuple[int, int]]]],
    is_optional: bool = False,
) -> Topology:
    """`losses[g][k]` lists the (receiver, message) links of one loss, in the order of their coefficients."""
    listed = [loss for group in losses for loss in group]
    links = {link: index for index, link in enumerate(dict.fromkeys(link for loss in listed for link in loss))}
    entries = [(index, links[link]) for index, loss in enumerate(listed) for link in loss]
    tables = np.cumsum([0, *antennas]), np.cumsum([0, *streams]), senders, list(links), entries
    rows, columns, by_message, pairs, parts = (np.array([table], np.int64) for table in tables)
    return Topology(rows, columns, by_message, pairs, parts, len(losses), len(losses[0]), is_optional)


@lru_cache(maxsize=64)
def sum_rate(users: int, antennas: int, streams: int, transmitters: int, primaries: tuple[int, ...] = ()) -> Topology:
    senders = [user % transmitters for user in range(users)]
    return topology([antennas] * users + [*primaries], [streams] * users, senders, [[[(i, i) for i in range(users)]]])
