"""The relay designs that need no iteration."""

from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.linalg import add_diagonal, gram
from torchsec.core.spectral import generalised_eigh
from torchsec.core.tree import best_rows
from torchsec.problems.relay.base import NeedsNullSpace, RelayDesign
from torchsec.problems.relay.budgets import fill
from torchsec.problems.relay.network import Network, null_projector
from torchsec.problems.relay.ratios import pack
from torchsec.problems.relay.secrecy import CooperativeJamming, DFRelay
from torchsec.problems.relay.starts import steered


class Eigen(RelayDesign):
    """The optimum for one eavesdropper under a total budget: the top generalised eigenvector."""

    def check(self, problem: DFRelay) -> None:
        if problem.sizes["K"] != 1:
            raise InputError(
                f"h_re: 'eigen' needs one eavesdropper, got K={problem.sizes['K']}; use the default solver"
            )
        if problem.relay_power is not None:
            raise InputError("relay_power: 'eigen' handles a total budget alone; use the default solver")

    def design(self, problem: DFRelay, network: Network) -> tuple[Tensor, Tensor]:
        received, leaked = gram(network.ratios.beams[:, :1]), gram(network.ratios.beams[:, 1:])
        advantage, beams = generalised_eigh(received - leaked, add_diagonal(leaked, 1.0))
        x = fill(network.budgets.fixed, beams[:, None, None, :, -1])[:, 0]
        return network.in_standard_phase(pack(x)), (1 + advantage[:, -1].relu()).log2()


class JammingSubOpt(NeedsNullSpace, RelayDesign):
    """Aim all the jamming at one eavesdropper while sparing the destination, and take the best of those K beams."""

    def design(self, problem: CooperativeJamming, network: Network) -> tuple[Tensor, None]:
        aimed = steered(network.ratios.beams[:, 1:].conj(), null_projector(network.to_null))
        x = fill(network.budgets.fixed, aimed[:, :, None])
        return pack(x.flatten(0, 1)[best_rows(network.worst_losses(x.detach()))]), None
