"""A network of Gaussian messages, as its kernel takes it, and the rounds of its search."""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np

from torchsec.information.topology import Topology
from torchsec.kernels.batch import WIDTH
from torchsec.kernels.method import Part
from torchsec.kernels.plan import Round, make_plan, thinning

# At a high SNR the optima lie along narrow, curved valleys. Raising the SNR through these levels follows them cheaply.
_CEILINGS = (300.0, 3e3, 3e4, 3e5)
_STEPS = 15
# A large network gets fewer starts: this many complex products for one step of all packs.
_SEARCH_PRODUCTS = 5e4


@lru_cache(maxsize=64)
def _rounds(
    starts: int | None, ordinary: int, at_high_snr: int, has_ramp: bool, is_limited: bool
) -> tuple[list[Round], list[Round]]:
    """For an ordinary instance, and for one at a high SNR. More than a pack of starts means that streams compete."""
    few, many = starts or ordinary, starts or at_high_snr
    steps = _STEPS * (2 if many > WIDTH else 1)
    mutants, is_crowded = [Round(2, 2 * WIDTH, 25)], has_ramp and many >= 32 * WIDTH
    # A rare alignment differs from a common one by a user or two, and takes many steps to show its worth.
    swaps = (
        [Round(4, 8 * WIDTH, 40, 1e3), Round(8 * WIDTH, 8 * WIDTH, 30), Round(2 * WIDTH, 2 * WIDTH, 30)]
        * 4
        * is_crowded
    )
    many //= 1 + is_crowded
    ramp = [Round(many, many, steps, ceiling) for ceiling in _CEILINGS * has_ramp]
    return (
        thinning(few, _STEPS) + ([Round(2, WIDTH, 20)] if is_limited else mutants) * (few > WIDTH),
        ramp + thinning(many, steps) + swaps + mutants * 4 * (many > WIDTH),
    )


def _start_counts(layout: Topology, size: int, room: float, has_limits: bool) -> tuple[int, int]:
    """At an ordinary and a high SNR. Where streams compete for room there are many optima, and the best is rare."""
    streams = int(layout.columns[0, -1])
    if layout.senders.shape[1] == 1 or room > streams:
        return WIDTH, WIDTH
    packs = int(_SEARCH_PRODUCTS / (streams * int(layout.rows[0, -1]) * size))
    # Limits at primary users leave fewer optima at an ordinary SNR.
    ordinary = 2 if has_limits or room == streams else min(max(packs // 8, 2), 8)
    return WIDTH * ordinary, WIDTH * min(max(packs, 4), 48 if room < streams else 4)


def network_input(
    method: Any,
    layout: Topology,
    channels: np.ndarray,
    budgets: tuple[np.ndarray, np.ndarray, np.ndarray],
    coefficients: np.ndarray,
    room: float,
    tolerances: tuple[float, float],
    counts: tuple[int, int] | None = None,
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
        counts: how many starts to try at an ordinary and at a high SNR. By default, by the network's size.
    """
    from torchsec.information.links_kernel import GaussianLinks

    streams = int(layout.columns[0, -1])
    activity = math.inf if room >= streams else NormalDist().inv_cdf((room / streams) ** 0.6)
    counts = counts or _start_counts(layout, min(channels.shape[2:]), room, budgets[2].size > 0)
    # One transmitter's zero-forcing starts already lie in the valleys, and a lower SNR would silence weak users.
    has_ramp = channels.shape[1] > 1 or layout.senders.shape[1] == 1
    rounds = _rounds(method.starts, *counts, has_ramp, channels.shape[1] > 1 and budgets[2].size > 0)
    plan = make_plan(rounds, method.seed, streams * (2 * channels.shape[2] + 2) + 1, tolerances, method.max_steps)
    given = GaussianLinks(channels, *budgets, coefficients, layout, activity, plan)
    count = layout.groups * layout.members + budgets[1].shape[1] + budgets[2].shape[1]
    return given, ((complex, streams * channels.shape[3]),), count


def network_bytes(streams: int, rows: int, antennas: int, starts: int | None) -> int:
    size = min(rows, antennas)
    return 128 * streams * (size * (24 + size + (starts or 384) // 4) + 2 * rows) + 32 * rows * antennas * streams


def aligned_streams(users: int, outputs: int, antennas: int) -> float:
    """How many streams an interference channel can carry at a high SNR, by counting the equations of alignment."""
    return max(min(outputs, antennas), users * min((outputs + antennas) / (users + 1), outputs, antennas))


def covariances(beams: np.ndarray) -> np.ndarray:
    """From a row for each stream, [..., streams, Nt]."""
    product = beams.swapaxes(-1, -2) @ beams.conj()
    return (product + product.swapaxes(-1, -2).conj()) / 2
