"""The wiretap channel's value for many errors in the eavesdroppers' channels, from one real matrix product."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsec.core.hermitian import Coordinates
from torchsec.core.linalg import identity, safe_sqrt
from torchsec.information.gaussian import log_det_rate


def transfer_bytes(sizes: Mapping[str, int], count: int) -> int:
    """What the linear maps for this many errors take while they are made."""
    return 48 * count * sizes["K"] * (sizes["Ne"] * (sizes["Ne"] + sizes["Nt"])) ** 2


def values_with_errors(problem: Any, solution: Any, variance: Tensor, errors: Tensor) -> Tensor:
    """The values [B, S] for unit errors E [S, K, Ne, Nt] of this variance [B].

    The true channel is [I, E]·[estimate; σ·I], so what it receives is linear in what the second factor would.
    """
    network, (signal, noise) = problem.network(at_full_power=False), problem.covariances(solution).unbind(1)
    (count, eves, outputs, antennas), bob, x = errors.shape, network.users, torch.stack([signal + noise, noise], 1)
    deviation = safe_sqrt(variance / problem.noise)[:, None, None, None] * identity(x).expand(eves, -1, -1)
    lifted = torch.cat([network.eves, deviation], 2).transpose(0, 1)[:, :, None]
    mixing = torch.cat([identity(errors.mT).expand(count, eves, -1, -1), errors], 3).transpose(0, 1)
    sent, received = (Coordinates.full(size, x) for size in (outputs + antennas, outputs))
    transfer = received.hessian(mixing.flatten(0, 1), sent) / received.squared_norms()[:, None]
    transfer = transfer.unflatten(0, (eves, count)).permute(0, 3, 2, 1).flatten(2)
    inputs = sent.of((lifted @ x @ lifted.mH).flatten(0, 2)).view(eves, -1, sent.dimension)
    entries = (inputs @ transfer).view(eves, -1, 2, received.dimension, count)
    if outputs > 2:
        rates = log_det_rate(received.assemble(entries.mT.flatten(0, 3))).view(eves, -1, 2, count)
        leaks = rates[:, :, 0] - rates[:, :, 1]
    else:
        a, *rest = entries.unbind(3)
        determinants = (1 + a) * (1 + rest[0]) - rest[1].square() - rest[2].square() if rest else 1 + a
        leaks = (determinants[:, :, 0] / determinants[:, :, 1]).log()
    wanted = log_det_rate(bob @ x @ bob.mH)
    return (wanted[:, :1] - wanted[:, 1:] - (leaks.mean(0) if network.is_mean else leaks.amax(0))) / math.log(2)
