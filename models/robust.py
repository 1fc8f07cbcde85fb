"""A learned design for the robust relay."""

from typing import Any

import torch

from torchsec.core.errors import check_count
from torchsec.core.linalg import abs2, add_diagonal, identity, outer, safe_divide, safe_sqrt, solve, trace
from torchsec.core.method import Outcome
from torchsec.models.base import Model
from torchsec.models.layers import Cell, linear, soft_log, softly_within
from torchsec.problems.robust.link import split_gain
from torchsec.problems.robust.model import RobustModel, physical


class RobustPredictor(Model):
    """Predicts a beam (I + Σ λ·g·gᴴ)⁻¹h, artificial noise aimed at the eavesdroppers, and the powers.

    One small network, shared by the eavesdroppers, updates each one's λ and its share of the noise. The source's power
    is then lowered as far as the exact worst case requires.

    Args:
        layers: the number of updates.
        width: the number of hidden features of each eavesdropper.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("robust-relay").scenario().sample(2)
        >>> ts.solve(problem, RobustPredictor()).value.requires_grad
        True
    """

    problem_type = RobustModel

    def __init__(self, layers: int = 3, width: int = 24, **options: Any) -> None:
        super().__init__(
            {"layers": check_count("layers", layers, 1), "width": check_count("width", width, 1)}, **options
        )
        self.layers, self.width = layers, width
        self.eves = Cell(10, 2 * width, width, 2, layers)
        self.overall = torch.nn.ModuleList(linear(2 * width, 5, zero=True) for _ in range(layers))

    def footprint(self, problem: RobustModel) -> int:
        return 1024 * problem.sizes["K"] * (self.width + problem.sizes["N"] ** 2)

    def run(self, problem: RobustModel, start: Any) -> Outcome:
        link, most = problem.link(), problem.link().most_source_power()
        strength, aimed = abs2(link.eves).sum(2), outer(link.towards[..., None])
        directions = safe_divide(link.eves, safe_sqrt(strength)[..., None])
        cap = torch.ones_like(most) if link.limit is None else link.limit
        fixed = [soft_log(x) for x in (strength, link.errors, most[:, None] * link.direct)]
        fixed += [soft_log(x)[:, None] for x in (most * link.first_gain, link.second_gain, cap)]
        fixed.append(abs2(directions.conj() @ link.towards[..., None])[..., 0])
        hidden = strength.new_zeros(*strength.shape, self.width)
        own, overall = strength.new_zeros(2, *strength.shape), strength.new_zeros(len(most), 5)
        beam, noise = link.towards, 0 * aimed
        for layer in range(self.layers):
            received = safe_sqrt(abs2(link.eves.conj() @ beam[..., None]))[..., 0]
            masked = ((link.eves.conj() @ noise) * link.eves).sum(2).real
            hop_sinr = (received + safe_sqrt(link.errors * abs2(beam).sum(1, True))).square() / (1 + masked)
            danger = safe_divide(hop_sinr, hop_sinr.amax(1, True))
            context = torch.cat([hidden.mean(1, True), hidden.amax(1, True)], 2)
            hidden, change = self.eves(layer, [*fixed, soft_log(hop_sinr), danger, soft_log(masked)], hidden, context)
            own, overall = own + change, overall + self.overall[layer](torch.cat([hidden.mean(1), hidden.amax(1)], 1))
            nulling, jamming = softly_within(own, 12).exp()
            signal, spent, everywhere, sparing, source = softly_within(overall, 12).unbind(1)

            beam = split_gain(solve(add_diagonal(outer(directions.mT * nulling[:, None]), 1.0), link.towards))[0]
            away = identity(aimed) - (sparing + 3).sigmoid()[:, None, None] * aimed
            noise = away @ add_diagonal(outer(directions.mT * jamming[:, None]), everywhere.exp()[:, None]) @ away
            signal, spent = signal.sigmoid(), (spent + 4).sigmoid()
            beam = beam * (spent * signal).sqrt()[:, None]
            noise = noise * (spent * (1 - signal) / trace(noise))[:, None, None]
        source_power = most * (source + (0 if link.free_angles else 3)).sigmoid()
        solution = problem.within_limits(physical(link, source_power, link.relay_matrix(source_power, beam), noise))
        # A negative secrecy rate still teaches.
        return Outcome(solution if self.training else problem.or_silence(solution))
