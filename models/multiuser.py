"""Learned solvers for users who share limits."""

from typing import Any

import torch

from torchsec.core.errors import check_count
from torchsec.core.method import Outcome
from torchsec.models.base import Model
from torchsec.models.layers import Cell, schedule, soft_log, softly_within
from torchsec.problems.multiuser.ofdma import OFDMAJamming


class JammingPredictor(Model):
    """Shares out the jammers of `OFDMAJamming` by a learned multiplicative rule.

    Each layer scales a share by a power of (its benefit) / (its harm + the jammer's price), and moves the price with
    the demand. One small network on each pair of a user and a jammer corrects both, and decides whom to serve. So it
    runs at any number of either. A user's subcarriers all get the same powers.

    Args:
        layers: the number of updates.
        width: the number of hidden features of each pair.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ofdma-jamming").scenario().sample(2)
        >>> ts.solve(problem, JammingPredictor()).value.requires_grad
        True
    """

    problem_type = OFDMAJamming
    prefers_inference = True

    def __init__(self, layers: int = 8, width: int = 16, **options: Any) -> None:
        super().__init__(
            {"layers": check_count("layers", layers, 1), "width": check_count("width", width, 1)}, **options
        )
        self.layers, self.width = layers, width
        self.pairs = Cell(12, 4 * width, width, 3, layers)
        self.exponent, self.strictness = schedule(layers, 0.8), schedule(layers, 0.5, 4.0)

    def footprint(self, problem: OFDMAJamming) -> int:
        return 256 * self.width * problem.sizes["Q"] * problem.sizes["J"]

    def run(self, problem: OFDMAJamming, start: Any) -> Outcome:
        near, far = (gains / problem.subcarriers for gains in problem.gains())
        signal, leak, harming, helping = near[..., :1], far[..., :1], near[..., 1:], far[..., 1:]
        fixed = [x.log1p() / 4 for x in (signal, leak, harming, helping)] + [(signal.log1p() - leak.log1p()) / 3]
        logs = (-1.5 * harming.log1p()).log_softmax(1) - 0.5
        price, hidden = torch.zeros_like(logs[:, :1]), logs.new_zeros(*logs.shape, self.width)
        for layer in range(self.layers):
            shares = logs.exp()
            noise, eve_noise = (1 + (shares * gains).sum(2, keepdim=True) for gains in (harming, helping))
            rate = (signal / noise).log1p() - (leak / eve_noise).log1p()
            harm = harming * (signal / (noise * (noise + signal)))
            benefit = helping * (leak / (eve_noise * (eve_noise + leak)))
            served = (self.strictness[layer] * rate).sigmoid()
            ratio = (served * benefit + 1e-12).log() - (served * harm + price.exp()).log()
            taken = shares * helping / eve_noise
            features = [*fixed, (rate / 2).tanh(), (4 * rate).tanh(), (ratio / 2).tanh(), price / 4]
            features += [soft_log(shares), shares * harming / noise, taken]
            users = torch.cat([hidden.mean(2, True), taken[:, :, None] @ hidden], 3)
            jammers = torch.cat([hidden.mean(1, True), (shares[..., None] * hidden).sum(1, True)], 3)
            hidden, (push, gain, repricing) = self.pairs(layer, features, hidden, users, jammers)
            logs = logs + (self.exponent[layer] + gain) * softly_within(ratio, 3) + 2 * push
            demand = logs.logsumexp(1, keepdim=True)
            price = softly_within(price + softly_within(demand, 3) + repricing.mean(1, True), 24)
            logs = (logs - demand.relu()).clamp(min=-30)
        point = torch.nn.functional.pad(logs.exp(), (1, 0), value=1.0) / problem.subcarriers
        return Outcome(problem.decode(point.repeat(1, 1, problem.subcarriers)))
