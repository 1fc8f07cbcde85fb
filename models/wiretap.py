"""Learned precoders for the MIMO wiretap channel."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsec.algorithms.dca import Iterate
from torchsec.convex.diagonal_budgets import element_multipliers, factor_loads, shrink, within_budget
from torchsec.core.errors import check_count
from torchsec.core.linalg import abs2, gram, identity, outer, safe_divide, safe_sqrt, trace
from torchsec.core.method import Outcome
from torchsec.core.spectral import positive_part
from torchsec.core.tree import best_rows, repeat
from torchsec.models.base import Model
from torchsec.models.layers import linear, schedule, softly_within
from torchsec.problems.wiretap.base import transmit
from torchsec.problems.wiretap.beams import eigenbeams, fill_budget, power_shares, typical_stream_power
from torchsec.problems.wiretap.certificate import multipliers_at
from torchsec.problems.wiretap.dca import WiretapDCA
from torchsec.problems.wiretap.link import Link, in_row_space
from torchsec.problems.wiretap.min_power import Target
from torchsec.problems.wiretap.model import Covariance, MimoWiretap, WiretapMinPower
from torchsec.problems.wiretap.rate_targets import gsvd_for_rate


def least_power(problem: WiretapMinPower, predict: Callable[[Link], Tensor]) -> Outcome:
    """Predicts the covariance for the power so far, and rescales it to the rate, in turn."""
    target = Target.of(problem)
    covariance = gsvd_for_rate(target.link, target.nats)[0]
    for _ in range(2):
        covariance = target.cheaper(covariance, predict(target.link.amplified(trace(covariance))))
    return target.outcome(covariance)


class _WiretapModel(Model):
    """Predicts the covariance for a budget."""

    problem_type = (MimoWiretap, WiretapMinPower)
    transfers = True
    prefers_inference = True

    def predict(self, link: Link, start: Covariance | None) -> Tensor:
        """A feasible normalised covariance."""
        raise NotImplementedError

    def run(self, problem: MimoWiretap | WiretapMinPower, start: Covariance | None) -> Outcome:
        if isinstance(problem, MimoWiretap):
            link = in_row_space(problem.link())
            return Outcome(transmit(link, self.predict(link, start)))
        return least_power(problem, lambda link: link.to_physical(self.predict(link, None)))


class BeamPredictor(_WiretapModel):
    """Corrects the generalised eigenbeams V and their powers p with a small graph network.

    The beams' gains and their overlaps N = Vᴴ V describe the channel completely, up to rotations of the antennas. The
    network reads their phase-free parts and predicts F = V (I + α∘N + β∘(N diag(p) N)) diag(p·exp γ)^½, which is scaled
    to the budget. So it runs at any size, turns with the channel, and before training equals the `eigenbeams` solver.

    Args:
        width: the number of hidden features of each beam.
        rounds: under per-antenna budgets, how often it predicts for one weighted sum of them and corrects the weights.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("wiretap").scenario().sample(2)
        >>> ts.solve(problem, BeamPredictor()).value.requires_grad
        True
    """

    def __init__(self, width: int = 24, rounds: int = 0, **options: Any) -> None:
        super().__init__({"width": check_count("width", width, 1), "rounds": check_count("rounds", rounds)}, **options)
        if rounds:
            self.log_exponents = schedule(rounds, 0.0)
        self.embed = linear(7, width)
        self.update = linear(3 * width, width)
        self.pair = linear(width, 2 * width)
        self.overlap = nn.Parameter(torch.zeros(width, dtype=torch.float64))
        self.mixing = linear(width, 2, zero=True)
        self.gain = nn.Sequential(linear(width, width), nn.SiLU(), linear(width, 1, zero=True))

    def predict(self, link: Link, start: Covariance | None) -> Tensor:
        if link.weights.shape[1] == 1 or not self.init_args["rounds"]:
            return outer(self._factor(link))
        logits, tried = torch.zeros_like(link.weights[..., 0]), []
        for exponent in self.log_exponents.exp():
            scales = (element_multipliers(link.weights, logits.softmax(1)) + 1e-9).rsqrt()[:, None]
            pooled = link._replace(bob=link.bob * scales, eve=link.eve * scales, weights=torch.ones_like(scales))
            factor = scales.mT * self._factor(pooled)
            logits = logits + exponent * softly_within((factor_loads(link.weights, factor) + 1e-6).log(), 2)
            # Clipping each antenna wastes less power than scaling all, but fills the nulls.
            tried += [fill_budget(link, x) for x in (factor, within_budget(factor, abs2(factor).sum(2)))]
        factors = torch.stack(tried, 1).flatten(0, 1)
        rates = repeat(link, len(tried)).factor_rate(factors.detach()).detach()
        return outer(factors[best_rows(-rates.view(-1, len(tried)))])

    def _factor(self, link: Link) -> Tensor:
        streams, stream_power = link.most_streams, typical_stream_power(link)
        advantage, beams = eigenbeams(link, stream_power)
        bob, eve = abs2(link.bob @ beams).sum(1), abs2(link.eve @ beams).sum(1)
        shares = power_shares(link, advantage, bob, eve)
        bob, eve = bob * stream_power[:, None], eve * stream_power[:, None]
        overlaps = gram(beams) - identity(beams)
        closeness = abs2(overlaps)

        relative = safe_divide(advantage.relu(), advantage.amax(1, keepdim=True).relu())
        crowding = closeness @ torch.stack([shares, torch.ones_like(shares)], -1)
        features = torch.stack(
            [bob.log1p() / 3, eve.log1p() / 3, (bob.log1p() - eve.log1p()) / 2, relative, shares], -1
        )
        coefficients, gamma = self._correct(torch.cat([features, 2 * crowding], -1), shares, closeness, streams)
        alpha, beta = coefficients.unbind(-1)

        overlap = overlaps[..., :streams]
        mixing = alpha * overlap + beta * (overlaps @ (shares[..., None] * overlap))
        # The stronger a beam is heard, the less of it may leak into another.
        mixing = mixing * (4 / (2 + bob + eve))[..., None]
        amplitudes = safe_sqrt(shares[:, :streams]) * (4 * (gamma / 4).tanh()).exp()
        return fill_budget(link, (beams[..., :streams] + beams @ mixing) * amplitudes[:, None])

    def _correct(self, features: Tensor, shares: Tensor, closeness: Tensor, streams: int) -> tuple[Tensor, Tensor]:
        """(α, β) for each beam and stream, and γ for each stream."""
        dtype, silu = self.overlap.dtype, nn.functional.silu
        features, shares, closeness = features.to(dtype), shares.to(dtype), closeness.to(dtype)
        hidden = silu(self.embed(features))
        # Both sums are weighted, so that a direction that nobody hears has no say.
        pooled = (shares[:, None] @ hidden).expand_as(hidden)
        hidden = hidden + silu(self.update(torch.cat([hidden, 4 * closeness @ hidden, pooled], -1)))
        source, target = self.pair(hidden).chunk(2, -1)
        pairs = (source[:, :, None] + target[:, None, :streams]).addcmul(closeness[..., :streams, None], self.overlap)
        return self.mixing(silu(pairs)).double(), self.gain(hidden[:, :streams])[..., 0].double()


class TangentPredictor(BeamPredictor):
    """A `BeamPredictor` that ends in a cvxpylayer.

    The network predicts where to take the tangent of Eve's rate, and the layer maximises Bob's rate less that tangent
    within the budgets. Training goes through the layer.

    Args:
        width, rounds: as for `BeamPredictor`.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("wiretap").scenario().sample(2)
        >>> ts.solve(problem, TangentPredictor()).value.requires_grad
        True
    """

    def predict(self, link: Link, start: Covariance | None) -> Tensor:
        point = super().predict(link, start)
        step = WiretapDCA(backend="cvxpylayers").step(link, Iterate.first(point, multipliers_at(link, point)), None)
        return shrink(link.weights, positive_part(step.x))
