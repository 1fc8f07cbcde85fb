"""Fixed beams, with the rest of the power spread evenly over the null space of the users' channels."""

from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms.shares import best_share
from torchsec.convex.diagonal_budgets import within_budget
from torchsec.core.errors import InputError
from torchsec.core.linalg import TINY, abs2, add_diagonal, gram, identity, outer, safe_divide, trace
from torchsec.core.method import Method, Outcome
from torchsec.core.spectral import matrix_function
from torchsec.problems.artificial_noise.model import ArtificialNoiseWiretap, SecureDownlink
from torchsec.problems.artificial_noise.network import Network

# The search for the noise's share values a grid of them at once.
_SHARES_FACTOR = 40


def _row_projector(network: Network) -> Tensor:
    """Onto the directions that some user hears."""
    rows = network.users.flatten(1, 2)
    rows = rows * abs2(rows).sum(2, keepdim=True).clamp(min=TINY).rsqrt()
    return matrix_function(gram(rows), lambda values: (values > 1e-12).to(values.dtype), torch.zeros_like)[0]


def _with_noise(network: Network, messages: Tensor) -> tuple[Tensor, Tensor]:
    """The best share [B] for the messages' covariances, of total trace 1, and the noise that takes the rest."""
    null = identity(messages) - _row_projector(network)
    dimensions = trace(null).detach().round()[:, None, None]
    noise = safe_divide(null, dimensions)
    is_message = (torch.arange(messages.shape[1] + 1, device=noise.device) < messages.shape[1]).double()

    def terms(received: tuple[Tensor, Tensor], share: Tensor) -> Tensor:
        levels = (1 - is_message + share[..., None] * (2 * is_message - 1))[:, :, None, :, None, None]
        return network.margins_of(*(part[:, None] * levels for part in received))

    share = best_share(terms, network.received(torch.cat([messages, noise[:, None]], 1)), dimensions[:, 0, 0])
    return share, (1 - share)[:, None, None] * noise


class NullSpaceNoise(Method):
    """Goel and Negi's design, with equal power in each direction that the receiver hears."""

    def footprint(self, problem: ArtificialNoiseWiretap) -> int:
        return _SHARES_FACTOR * problem.value_bytes()

    def run(self, problem: ArtificialNoiseWiretap, start: Any) -> Outcome:
        network = problem.network()
        signal = _row_projector(network)
        signal = safe_divide(signal, trace(signal).detach().round()[:, None, None])
        share, noise = _with_noise(network, signal[:, None])
        return Outcome(problem.decode(torch.stack([share[:, None, None] * signal, noise], 1)))


class _FixedBeams(Method):
    """Every beam gets the same power."""

    artificial_noise = False

    def footprint(self, problem: SecureDownlink) -> int:
        users = problem.sizes["I"]
        pairs = 96 * users * (users + problem.sizes["K"]) + problem.value_bytes()
        return super().footprint(problem) + _SHARES_FACTOR * pairs * self.artificial_noise

    def directions(self, h: Tensor) -> Tensor:
        """Columns [B, Nt, I], from the channels [B, I, Nt] at full power over the noise."""
        raise NotImplementedError

    def run(self, problem: SecureDownlink, start: Any) -> Outcome:
        network = problem.network()
        beams = self.directions(network.users[:, :, 0]).mT[..., None]
        beams = within_budget(beams, abs2(beams).sum((2, 3)), fill=True) / beams.shape[1] ** 0.5
        if not self.artificial_noise:
            return Outcome(problem.from_factors(beams, torch.zeros_like(outer(beams[:, 0]))))
        share, noise = _with_noise(network, outer(beams))
        return Outcome(problem.from_factors(beams * share.sqrt()[:, None, None, None], noise))


class MRT(_FixedBeams):
    def directions(self, h: Tensor) -> Tensor:
        return h.mH


class ZF(_FixedBeams):
    def check(self, problem: SecureDownlink) -> None:
        if (users := problem.sizes["I"]) > (antennas := problem.sizes["Nt"]):
            raise InputError(
                f"h: zero forcing needs an antenna for each user, got I={users} and Nt={antennas}; use 'rzf'"
            )

    def directions(self, h: Tensor) -> Tensor:
        unit = h * abs2(h).sum(2, keepdim=True).clamp(min=TINY).rsqrt()
        # The ridge only keeps channels that are zero or dependent finite.
        return torch.linalg.solve_ex(add_diagonal(outer(unit), 1e-14), unit)[0].mH


class RZF(_FixedBeams):
    def directions(self, h: Tensor) -> Tensor:
        return torch.linalg.solve_ex(add_diagonal(outer(h), h.shape[1]), h)[0].mH
