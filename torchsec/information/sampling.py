"""The true mean mutual information under Rayleigh fading, by Monte Carlo."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.core.device import require_memory
from torchsec.core.linalg import abs2
from torchsec.core.tree import needs_gradient
from torchsec.information.alphabet import Points, alphabet
from torchsec.information.finite import in_chunks
from torchsec.information.gaussian import gaussian_information


class Estimate(NamedTuple):
    """A Monte Carlo mean and its standard error, in bit/s/Hz."""

    mean: Tensor
    standard_error: Tensor

    @classmethod
    def of(cls, samples: Tensor) -> "Estimate":
        return cls(samples.mean(-1), samples.detach().std(-1) / math.sqrt(samples.shape[-1]))


def sample_information(root: Tensor, gains: Tensor, points: Points | None, count: int, seed: int) -> Tensor:
    """Unbiased samples [B, count], in bits, of the information through diag(√gains)·G·root for Rayleigh G.

    Each has its own channel, symbol vector and noise. `root` is [B, n, streams] and `gains` is [B, Q].
    """
    generator, (receivers, (antennas, streams)) = torch.Generator().manual_seed(seed), (gains.shape[1], root.shape[1:])
    require_memory(count * (16 * receivers * (antennas + 1) + 32 * len(root)), "samples: their average", "Use fewer")
    with torch.device("cpu"):
        fading = torch.randn(count, receivers, antennas, generator=generator, dtype=torch.complex128).to(root.device)
        noise = torch.randn(count, receivers, 1, generator=generator, dtype=torch.complex128).to(root.device)
        vectors = None if points is None else alphabet(points, streams).vectors.to(root.device)
        sent = torch.randint(1 if vectors is None else vectors.shape[1], (count,), generator=generator).to(root.device)
    amplitudes = gains.clamp(min=1e-300).sqrt()[..., None]

    def of_pairs(pairs: Tensor) -> Tensor:
        rows, draws = pairs // count, pairs % count
        channel = amplitudes[rows] * (fading[draws] @ root[rows])
        if vectors is None:
            return gaussian_information(channel)
        received = channel @ vectors
        noisy = received.gather(2, sent[draws, None, None].expand(-1, receivers, 1)) + noise[draws]
        evidence = (abs2(noise[draws]).sum(1) - abs2(noisy - received).sum(1)).logsumexp(1)
        return math.log(vectors.shape[1]) - evidence

    entries = 4 * receivers * (streams if vectors is None else vectors.shape[1])
    pairs = torch.arange(len(root) * count, device=root.device)
    return in_chunks(of_pairs, entries, pairs, recompute=needs_gradient((root, gains))).view(
        len(root), count
    ) / math.log(2)
