"""The DC algorithm: replace Eve's concave term by its tangent, and maximise what is left."""

from torch import Tensor

from torchsec.algorithms.dca import DCA, Iterate
from torchsec.convex.covariance_cone import into_cone
from torchsec.convex.diagonal_budgets import shrink
from torchsec.convex.logdet import maximise_natively, maximise_with_layer
from torchsec.core.linalg import outer
from torchsec.core.loop import Progress
from torchsec.problems.wiretap.base import WiretapMethod, gap_progress, per_antenna_bytes
from torchsec.problems.wiretap.beams import start_factor
from torchsec.problems.wiretap.certificate import certify_covariance, multipliers_at
from torchsec.problems.wiretap.link import Link, logdet_slope
from torchsec.problems.wiretap.model import Covariance, MimoWiretap


class WiretapDCA(WiretapMethod, DCA):
    """It starts from the generalised eigenbeams. The memory is the multipliers, as a guess for the next step."""

    tol = 1e-5
    backend = "native"

    def footprint(self, problem: MimoWiretap) -> int:
        return super().footprint(problem) + per_antenna_bytes(problem)

    def init(self, data: Link, start: Covariance | None) -> Iterate:
        covariance = outer(start_factor(data)) if start is None else data.from_physical(start.covariance)
        return Iterate.first(covariance, multipliers_at(data, covariance))

    def linearise(self, data: Link, centre: Tensor, memory: Tensor) -> Tensor:
        """The slope [B, n, n] of Eve's rate."""
        return logdet_slope(data.eve, centre)

    def minimise(self, data: Link, surrogate: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """Maximise ln det(I + Wb Q) − tr(slope·Q) within the budgets."""
        if self.backend == "native":
            return maximise_natively(data.bob, surrogate, data.weights, memory)
        return maximise_with_layer(data.bob, surrogate, data.weights), memory.detach()

    def accept(self, data: Link, state: Iterate, surrogate: Tensor, x: Tensor, multipliers: Tensor) -> Iterate:
        return Iterate.first(x, multipliers)

    def reweighted(self, data: Link, surrogate: Tensor, factor: Tensor) -> Tensor:
        return factor[:, None, None] * surrogate

    def feasible(self, data: Link, x: Tensor) -> Tensor:
        return shrink(data.weights, into_cone(x))

    def utility(self, data: Link, x: Tensor) -> Tensor:
        return data.bits_per_nat * data.rate(x)

    def terminate(self, data: Link, state: Iterate, local: None) -> Progress:
        return gap_progress(data, data.rate(state.x), certify_covariance(data, state.x).bound)

    def covariance(self, data: Link, state: Iterate) -> Tensor:
        return state.x
