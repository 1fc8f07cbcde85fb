"""A learned design for the wiretap channel with a reflecting surface."""

from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms.multistart import draw
from torchsec.convex.diagonal_budgets import within_budget
from torchsec.core.errors import check_count
from torchsec.core.linalg import TINY, abs2, add_diagonal, gram, inner, outer, trace
from torchsec.core.method import Outcome
from torchsec.core.tree import best_rows, repeat, take
from torchsec.information.gaussian import log_det_rate
from torchsec.models.base import Model
from torchsec.models.layers import Cell, soft_log, softly_within
from torchsec.problems.ris.model import RisWiretap
from torchsec.problems.ris.surface import Surface, on_levels


def _unit(factor: Tensor) -> Tensor:
    return within_budget(factor, abs2(factor).sum((1, 2)), fill=True)


def _inverses(surface: Surface, received: Tensor) -> list[Tensor]:
    return [torch.linalg.inv_ex(add_diagonal(outer(part), 1.0))[0] for part in surface.sides(received)]


class RisPredictor(Model):
    """Alternates two updates that keep the form of the optimum, for the reflection v and the covariance's factor F:

        v ← phase(gradient + ρ·v + β·(v − v_previous)),    F ∝ (μ·I + Heᴴ We He)⁻¹ Hbᴴ Wb Hb F

    A small network predicts ρ, β, μ and the step's length from averages over the elements. So it runs at any number of
    elements and antennas, in a time that grows in proportion to N. With `phase_bits`, the last layers round.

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
        surface, v = repeat(one, count), torch.cat([one.aligned(2)[:, None], drawn], 1).flatten(0, 1)
        channel, previous = surface.channel(v), v
        bob, eve = surface.sides(channel)
        factor = _unit(torch.linalg.solve_ex(add_diagonal(gram(eve), 1.0), bob.mH)[0])
        hidden, last = v.real.new_zeros(len(v), self.width), torch.zeros_like(v.real)
        log_rho = torch.ones_like(hidden[:, 0])
        for layer in range(self.layers):
            received = channel @ factor
            (to_bob, to_eve), (at_bob, at_eve) = _inverses(surface, received), surface.sides(received)
            slopes = torch.cat([to_bob @ at_bob, -to_eve @ at_eve], 1)
            ascent = ((surface.reflected.mH @ slopes) * (surface.incident @ factor).conj()).sum(2)
            size = (abs2(ascent).mean(1, keepdim=True) + TINY).sqrt()
            turned, rates = ascent * v.conj() / size, [log_det_rate(outer(x)) for x in (at_bob, at_eve)]
            agreement = (turned.imag * last).mean(1) / ((turned.imag.square() + last.square()).mean(1) + 1e-9)
            features = [
                log_rho / 2,
                rates[0] / 8,
                soft_log(rates[1].abs()),
                soft_log(size[:, 0] * v.shape[1]),
                turned.real.mean(1),
                agreement,
            ]
            features += [
                soft_log(turned.imag.square().mean(1)),
                abs2(gram(factor)).sum((1, 2)),
                abs2(eve).sum((1, 2)).log1p() / 4,
            ]
            hidden, (rho, momentum, price, stride, nulling) = self.network(layer, features, hidden, hidden)
            # A gradient that has turned round shows a step that was too long.
            log_rho = softly_within(log_rho + rho - 2 * agreement, 12)
            aim = ascent / size + log_rho.exp()[:, None] * (v + momentum.tanh()[:, None] * (v - previous))
            v, previous, last = on_levels(aim, surface.levels * (layer >= self.layers - 3)), v, turned.imag
            bob, eve = surface.sides(channel := surface.channel(v))
            budget = inner(at_bob, to_bob @ at_bob) * softly_within(price, 8).exp()
            harms = eve.mH @ to_eve @ eve * softly_within(nulling, 6).exp()[:, None, None]
            harms = add_diagonal(harms, (budget + 1e-14 * trace(harms) + TINY)[:, None])
            at_bob = bob @ factor
            helps = bob.mH @ torch.linalg.solve_ex(add_diagonal(outer(at_bob), 1.0), at_bob)[0]
            aim = _unit(torch.linalg.solve_ex(harms, helps)[0])
            factor = _unit(factor + (1 + stride.tanh())[:, None, None] * (aim - factor))
        if count > 1:
            # In training the starts take turns, so that each of them learns.
            losses = -surface.link(v).factor_rate(factor).detach().view(-1, count)
            turns = (torch.arange(len(losses), device=v.device)[:, None] + torch.arange(count, device=v.device)) % count
            factor, v = take((factor, v), best_rows(turns.double() if self.training else losses))
        if self.training:
            return Outcome(problem.solution_type(outer(factor) * problem.power[:, None, None], v))
        return Outcome(problem.decode(outer(factor), v))
