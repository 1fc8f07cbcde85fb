"""Precoders designed for Gaussian input, and judged on the real constellation."""

from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms.gqmp.search import MatrixSearch
from torchsec.convex.water_filling import share_power
from torchsec.core.linalg import gram, outer, phase_of, safe_divide, safe_sqrt, trace
from torchsec.core.method import Method, Outcome
from torchsec.core.spectral import eigh, matrix_function
from torchsec.core.tree import detach, spread
from torchsec.information.nodes import most_nodes
from torchsec.problems.precoding.base import Precoder, Precoding
from torchsec.problems.precoding.multiuser import BroadcastMinPower
from torchsec.problems.precoding.single_user import PointToPoint


def strongest(matrix: Tensor, streams: int) -> tuple[Tensor, Tensor]:
    """The leading eigenvalues and eigenvectors, each turned so that its first entry is real, padded to `streams`."""
    values, vectors = (part.flip(-1)[..., :streams] for part in eigh(matrix))
    missing = streams - values.shape[-1]
    vectors = vectors * phase_of(vectors[..., :1, :]).conj()
    return torch.nn.functional.pad(values, (0, missing)), torch.nn.functional.pad(vectors, (0, missing))


class Waterfilling(Method):
    """The channel's strongest eigenbeams, with the power shared as is best for Gaussian input."""

    def footprint(self, problem: PointToPoint) -> int:
        """The value of a finite alphabet holds a term for each symbol vector and node."""
        vectors = 0 if problem.symbols is None else len(problem.symbols) ** problem.stream_count
        return 4 * super().footprint(problem) + 16 * vectors * most_nodes(problem.sizes["Nr"])

    def run(self, problem: PointToPoint, start: Any) -> Outcome:
        gains, beams = strongest(gram(problem.whitened(problem.h)), problem.stream_count)
        return Outcome(Precoder(beams * safe_sqrt(share_power(gains, torch.zeros_like(gains), problem.power))[:, None]))


def _root(values: Tensor) -> Tensor:
    """The square root, with the eigenvalues that an interior-point method leaves just above zero taken as zero."""
    return values.where(values > 1e-6, 0.0).sqrt()


class GaussianDesign(Method):
    """Optimise for Gaussian input, and use the square root of each message's covariance as its precoder.

    With fewer or more streams than antennas, the covariance's scaled eigenvectors take the root's place.
    """

    calls_autograd = True

    starts: int | None = None

    def _search(self) -> MatrixSearch:
        return MatrixSearch(seed=self.seed, starts=self.starts, tol=1e-9)

    def footprint(self, problem: Precoding) -> int:
        return max(problem.step_bytes(), self._search().footprint(problem.with_gaussian_input()))

    def run(self, problem: Precoding, start: Any) -> Outcome:
        covariance = outer(self._search().run(problem.with_gaussian_input(), None).solution.precoder)
        if problem.stream_count == problem.sizes["Nt"]:
            size = trace(covariance).reshape(len(covariance), -1).sum(1).reshape((-1,) + (1,) * (covariance.ndim - 1))
            root = matrix_function(
                safe_divide(covariance, size), _root, lambda x: safe_divide(torch.ones_like(x), 2 * _root(x))
            )[0]
            solution = Precoder(root * safe_sqrt(size))
        else:
            powers, beams = strongest(covariance, problem.stream_count)
            solution = Precoder(beams * safe_sqrt(powers)[..., None, :])
        if isinstance(problem, BroadcastMinPower):
            return Outcome(problem.scaled_to_rates(solution))
        useless = problem._value(detach(solution)) <= 1e-14
        return Outcome(Precoder(solution.precoder.masked_fill(spread(useless, solution.precoder), 0.0)))
