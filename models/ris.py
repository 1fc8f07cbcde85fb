"""A learned design for the wiretap channel with a reflecting surface."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.multistart import draw
from torchsec.convex.diagonal_budgets import within_budget
from torchsec.core.errors import check_count
from torchsec.core.linalg import TINY, abs2, add_diagonal, gram, inner, outer, trace
from torchsec.core.method import Outcome
from torchsec.core.tree import best_rows, repeat, select, take
from torchsec.information.gaussian import log_det_rate
from torchsec.models.base import Model
from torchsec.models.layers import Cell, soft_log, softly_within
from torchsec.problems.ris.model import RisWiretap
from torchsec.problems.ris.surface import Surface, on_levels


def _unit(factor: Tensor) -> Tensor:
    return within_budget(factor, abs2(factor).sum((1, 2)), fill=True)


class _Point(NamedTuple):
    v: Tensor
    factor: Tensor
    rate: Tensor
    leak: Tensor
    ascent: Tensor  # the rate's gradient in v, over its mean size
    size: Tensor
    budget: Tensor  # about the budget's multiplier
    eve_weights: Tensor  # We

    @classmethod
    def at(cls, surface: Surface, v: Tensor, channel: Tensor, factor: Tensor) -> "_Point":
        at_bob, at_eve = surface.sides(channel @ factor)
        to_bob, to_eve = (torch.linalg.inv_ex(add_diagonal(outer(x), 1.0))[0] for x in (at_bob, at_eve))
        slopes = torch.cat([to_bob @ at_bob, -to_eve @ at_eve], 1)
        ascent = ((surface.reflected.mH @ slopes) * (surface.incident @ factor).conj()).sum(2)
        size, wanted, leak = (abs2(ascent).mean(1) + TINY).sqrt(), *(log_det_rate(outer(x)) for x in (at_bob, at_eve))
        return cls(v, factor, wanted - leak, leak, ascent / size[:, None], size, inner(at_bob, to_bob @ at_bob), to_eve)

    def features(self, previous: "_Point") -> list[Tensor]:
        turned, last = (point.ascent * point.v.conj() for point in (self, previous))
        agreement = (turned.imag * last.imag).mean(1) / ((turned.imag.square() + last.imag.square()).mean(1) + 1e-9)
        sizes = self.leak.abs(), self.size * self.v.shape[1], turned.imag.square().mean(1)
        return [
            self.rate / 8,
            turned.real.mean(1),
            agreement,
            abs2(gram(self.factor)).sum((1, 2)),
            *map(soft_log, sizes),
        ]

    def stepped(self, surface: Surface, previous: Tensor, rho: Tensor, *controls: Tensor) -> "_Point":
        momentum, price, stride, nulling = controls
        v = on_levels(
            self.ascent + rho[:, None] * (self.v + momentum.tanh()[:, None] * (self.v - previous)), surface.levels
        )
        bob, eve = surface.sides(channel := surface.channel(v))
        harms = eve.mH @ self.eve_weights @ eve * softly_within(nulling, 6).exp()[:, None, None]
        harms = add_diagonal(
            harms, (self.budget * softly_within(price, 8).exp() + 1e-14 * trace(harms) + TINY)[:, None]
        )
        helps = bob.mH @ torch.linalg.solve_ex(add_diagonal(outer(bob @ self.factor), 1.0), bob @ self.factor)[0]
        aim = _unit(torch.linalg.solve_ex(harms, helps)[0])
        # A mix with the old factor would break the null on Eve, so the step's length acts on the streams' powers.
        growth = ((abs2(aim).sum(1) + 1e-9) / (abs2(self.factor).sum(1) + 1e-9)).log()
        return _Point.at(
            surface, v, channel, _unit(aim * (stride.tanh()[:, None] * softly_within(growth, 2)).exp()[:, None])
        )


class RisPredictor(Model):
    """Alternates two updates that keep the form of the optimum, for the reflection v and the covariance's factor F:

        v ← phase(gradient + ρ·v + β·(v − v_previous)),    F ∝ (μ·I + Heᴴ We He)⁻¹ Hbᴴ Wb Hb F

    A small network predicts ρ, β, μ and the step's length from averages over the elements. So it runs at any number of
    elements and antennas, in a time that grows in proportion to N. With `phase_bits`, every step rounds.

    Args:
        layers: the number of updates.
        width: the number of hidden features.
        starts: how many starts run side by side: phases that add up at Bob, and then random ones. Training uses two.

    Example:
        >>> import torchsec as ts
        >>> ts.solve(ts.configs.load("ris-wiretap").scenario().sample(5), RisPredictor()).solution.reflection.shape
        torch.Size([5, 64])
    """

    problem_type = RisWiretap
    prefers_inference = True
    free_axes = ("N",)

    def __init__(self, layers: int = 10, width: int = 16, starts: int = 1, **options: Any) -> None:
        sizes = {"layers": layers, "width": width, "starts": starts}
        super().__init__({name: check_count(name, size, 1) for name, size in sizes.items()}, **options)
        self.layers, self.width, self.starts, self.network = layers, width, starts, Cell(9, width, width, 5, layers)

    def footprint(self, problem: RisWiretap) -> int:
        antennas = sum(problem.sizes[axis] for axis in ("Nb", "Ne", "Nt"))
        return 128 * self.starts * (antennas * (problem.sizes["N"] + antennas) + self.width)

    def run(self, problem: RisWiretap, start: Any) -> Outcome:
        count, one = min(self.starts, 2) if self.training else self.starts, problem.surface()
        drawn = on_levels(draw(self.seed, one.direct, count - 1, problem.sizes["N"]), 0).expand(len(problem), -1, -1)
        surface, v = (
            repeat(one, count),
            on_levels(torch.cat([one.aligned(2)[:, None], drawn], 1).flatten(0, 1), one.levels),
        )
        channel = surface.channel(v)
        bob, eve = surface.sides(channel)
        point = _Point.at(surface, v, channel, _unit(torch.linalg.solve_ex(add_diagonal(gram(eve), 1.0), bob.mH)[0]))
        previous, gained = point, torch.ones_like(point.rate)
        hidden, log_rho = gained.new_zeros(len(v), self.width), torch.zeros_like(gained)
        for layer in range(self.layers):
            features = [log_rho / 2, gained, *point.features(previous)]
            hidden, (rho, *controls) = self.network(layer, features, hidden, hidden)
            # ρ falls after a step that gains. A step that would lose is dropped, and ρ rises.
            log_rho = softly_within(log_rho + rho / 2 + 1.3 - 1.6 * gained, 12)
            trial = point.stepped(surface, previous.v, log_rho.exp(), *controls)
            gains = trial.rate > point.rate - 1e-9
            point, previous, gained = select(gains, trial, point), point, gains.double()
        if count > 1:
            # In training the starts take turns, so that each of them learns.
            losses = -point.rate.detach().view(-1, count)
            turns = (torch.arange(len(losses), device=v.device)[:, None] + torch.arange(count, device=v.device)) % count
            point = take(point, best_rows(turns.double() if self.training else losses))
        if self.training:
            return Outcome(problem.solution_type(outer(point.factor) * problem.power[:, None, None], point.v))
        return Outcome(problem.decode(outer(point.factor), point.v))
