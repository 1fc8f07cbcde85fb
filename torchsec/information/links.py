"""A network of Gaussian messages, as its kernel takes it: who sends each message, and whose rates make the losses."""

import math
from collections.abc import Sequence
from functools import lru_cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from torchsec.kernels.batch import WIDTH
from torchsec.kernels.method import Part
from torchsec.kernels.plan import Round, make_plan, thinning

# At a high SNR the optima lie along narrow, curved valleys. Raising the SNR through these levels follows them cheaply.
_CEILINGS = (30.0, 300.0, 3e3, 3e4, 3e5)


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


@lru_cache(maxsize=64)
def _rounds(starts: int | None, is_crowded: bool, steps: int) -> tuple[list[Round], list[Round]]:
    """For an ordinary instance, and for one at a high SNR. Where streams compete for room, that has many optima."""
    count = starts or (64 if is_crowded else WIDTH)
    ramp = [Round(count, count, steps, ceiling) for ceiling in _CEILINGS]
    mutants = [Round(2, 2 * WIDTH, 2 * steps)] * (4 if is_crowded and count > WIDTH else 0)
    return thinning(starts or WIDTH * (1 + is_crowded), steps), [*ramp, *thinning(count, steps), *mutants]


def network_input(
    method: Any,
    layout: Topology,
    channels: np.ndarray,
    budgets: tuple[np.ndarray, np.ndarray, np.ndarray],
    coefficients: np.ndarray,
    room: float,
    tolerances: tuple[float, float],
) -> tuple[Any, tuple[Part, ...], int]:
    """What `CompiledMethod.kernel_input` returns. The solution has a row [Nt] for each stream.

    Args:
        method: has `starts`, `seed` and `max_steps`.
        layout: the network.
        channels: [B, transmitters, rows, Nt].
        budgets: the noise [B], the transmitters' powers, and the limits at the primary users.
        coefficients: of the entries, negative for a rate that is wanted.
        room: about how many streams can be served at a high SNR.
        tolerances: on the gradient, and on the multipliers.
    """
    from torchsec.information.links_kernel import GaussianLinks

    streams = int(layout.columns[0, -1])
    activity = math.inf if room >= streams else NormalDist().inv_cdf(room / streams)
    rounds = _rounds(method.starts, room < streams, 15)
    plan = make_plan(rounds, method.seed, streams * (2 * channels.shape[2] + 2) + 1, tolerances, method.max_steps)
    given = GaussianLinks(channels, *budgets, coefficients, layout, activity, plan)
    count = layout.groups * layout.members + budgets[1].shape[1] + budgets[2].shape[1]
    return given, ((complex, streams * channels.shape[3]),), count


def network_bytes(streams: int, rows: int, antennas: int, starts: int | None) -> int:
    size = min(rows, antennas)
    return 128 * streams * (size * (24 + size + (starts or 64) // 4) + 2 * rows) + 32 * rows * antennas * streams


def aligned_streams(users: int, outputs: int, antennas: int) -> float:
    """How many streams an interference channel can carry at a high SNR, by counting the equations of alignment."""
    return max(min(outputs, antennas), users * min((outputs + antennas) / (users + 1), outputs, antennas))


def covariances(beams: np.ndarray) -> np.ndarray:
    """From a row for each stream, [..., streams, Nt]."""
    product = beams.swapaxes(-1, -2) @ beams.conj()
    return (product + product.swapaxes(-1, -2).conj()) / 2
