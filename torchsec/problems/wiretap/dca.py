"""The DC algorithm: replace Eve's concave term by its tangent, and maximise what is left."""

from typing import Any, NamedTuple

from torch import Tensor

from torchsec.convex.layer import BACKENDS
from torchsec.convex.logdet import maximise_natively, maximise_with_layer
from torchsec.core.errors import check_choice
from torchsec.core.linalg import outer
from torchsec.core.loop import Verdict
from torchsec.problems.wiretap.base import WiretapSolver, verdict
from torchsec.problems.wiretap.beams import start_factor
from torchsec.problems.wiretap.certificate import certify_covariance, prices_at
from torchsec.problems.wiretap.link import Link, logdet_slope
from torchsec.problems.wiretap.model import Covariance


class DCAState(NamedTuple):
    covariance: Tensor
    prices: Tensor  # only a first guess for the next step's search

    @classmethod
    def at(cls, link: Link, covariance: Tensor) -> "DCAState":
        return cls(covariance, prices_at(link, covariance))


def convex_step(link: Link, eve_slope: Tensor, prices: Tensor, backend: str) -> DCAState:
    """Maximise ln det(I + Wb Q) − tr(eve_slope·Q) within the budgets."""
    if backend == "native":
        return DCAState(*maximise_natively(link.bob, eve_slope, link.weights, prices))
    return DCAState(maximise_with_layer(link.bob, eve_slope, link.weights), prices.detach())


class DCA(WiretapSolver):
    """The DC algorithm, from the generalised eigenbeams unless `init` is given. `tol` is the proven gap in bits.

    Args:
        backend: `"native"` solves the convex step by batched water-filling, and `"cvxpylayers"` as a conic program.
    """

    default_tol = 1e-5
    default_max_steps = 500

    def __init__(self, *, backend: str = "native", **options: Any) -> None:
        super().__init__(**options)
        self.backend = check_choice("backend", backend, BACKENDS)

    def init(self, data: Link, start: Covariance | None) -> DCAState:
        return DCAState.at(data, outer(start_factor(data)) if start is None else data.from_physical(start.covariance))

    def step(self, data: Link, state: DCAState, local: None) -> DCAState:
        return convex_step(data, logdet_slope(data.eve, state.covariance), state.prices, self.backend)

    def terminate(self, data: Link, state: DCAState, local: None) -> Verdict:
        return verdict(data, data.rate(state.covariance), certify_covariance(data, state.covariance).bound)

    def covariance(self, data: Link, state: DCAState) -> Tensor:
        return state.covariance
