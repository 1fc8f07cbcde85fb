"""A learned precoder for relays, jammers and multicast."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.errors import check_count
from torchsec.core.linalg import abs2, add_diagonal, outer, safe_divide, safe_sqrt
from torchsec.core.method import Outcome
from torchsec.core.tree import best_rows, repeat, select, take
from torchsec.models.base import Model
from torchsec.models.layers import Cell, linear, schedule, soft_log, softly_within
from torchsec.problems.relay.base import RelayProblem, decode
from torchsec.problems.relay.multicast import MulticastRelay
from torchsec.problems.relay.network import Network
from torchsec.problems.relay.secrecy import SecrecyRelay


def _roles(network: Network) -> tuple[slice, slice]:
    """The receivers that should hear the weights, and those that should not."""
    if network.is_multicast:
        return slice(None), slice(0)
    return (slice(1, None), slice(1)) if network.ratios.jamming else (slice(1), slice(1, None))


def _fitted(rows: Tensor, x: Tensor, level: Tensor | None = None) -> Tensor:
    """Weights [B, r, n] that just spend the tightest budget. With a `level`, they are then scaled and clipped."""
    powers = abs2(x).sum(1, keepdim=True)
    gains = safe_divide(torch.ones_like(powers[..., :1]), (powers @ rows.mT).amax(2, keepdim=True))
    if level is not None:
        gains = gains * level[:, None, None]
        gains = gains / (gains * powers * rows.amax(1, keepdim=True)).clamp(min=1)
        gains = gains / ((gains * powers) @ rows.mT).amax(2, keepdim=True).clamp(min=1)
    return x * safe_sqrt(gains)


def _on_average(rows: Tensor, x: Tensor, prices: Tensor, level: Tensor) -> Tensor:
    """Weights that keep the shared budgets, and the relays' own on an average that leans to the dearest."""
    powers = abs2(x).sum(1, keepdim=True)
    shared = (powers @ (rows * ((rows > 0).sum(2, keepdim=True) > 1)).mT).amax(2, keepdim=True)
    own = (powers * rows.amax(1, keepdim=True) * (3 * prices[:, None]).softmax(2)).sum(2, keepdim=True)
    return x * safe_sqrt(safe_divide(level.clamp(max=1)[:, None, None], shared.maximum(own)))


def _softly_nulled(matched: Tensor, prices: Tensor, beams: Tensor, costs: Tensor) -> Tensor:
    """(diag(prices) + Σ costs·bᴴb)⁻¹ pull, up to a factor, by Woodbury's identity."""
    scale = safe_divide(torch.ones_like(prices), safe_sqrt(prices))[:, None]
    matched = matched * scale
    if beams.shape[1]:
        beams = beams * (scale * safe_sqrt(costs)[..., None])
        received, overlaps = beams @ matched.mT, add_diagonal(outer(beams), 1.0)
        received = received / overlaps if beams.shape[1] == 1 else torch.linalg.solve_ex(overlaps, received)[0]
        matched = matched - received.mT @ beams.conj()
    return matched * scale


class _Memory(NamedTuple):
    x: Tensor
    previous: Tensor
    # The logarithms of each receiver's multiplier, of each relay's price, and of p − 1.
    multipliers: Tensor
    prices: Tensor
    spare: Tensor
    receivers: Tensor
    relays: Tensor


class RelayPredictor(Model):
    """Predicts the multipliers of the optimality conditions, and keeps the form that those give the weights:

        w ∝ (diag(d) + Σ over the nulled receivers c·bᴴb)⁻¹ · Σ over the served receivers λ·bᴴb·w.

    In each layer, two small networks update log λ, log c and log d from phase-free features, pooled over receivers and
    relays. So it runs at any number of either, and its answer turns with the channels' phases.

    Args:
        layers: the number of updates.
        width: the number of hidden features of each receiver and relay.
        starts: where several receivers are served, how many starts run side by side. Training uses one.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("af-relay").scenario().sample(2)
        >>> ts.solve(problem, RelayPredictor()).value.requires_grad
        True
    """

    problem_type = (SecrecyRelay, MulticastRelay)
    prefers_inference = True

    def __init__(self, layers: int = 6, width: int = 24, starts: int = 1, **options: Any) -> None:
        sizes = {"layers": layers, "width": width, "starts": starts}
        super().__init__({name: check_count(name, size, 1) for name, size in sizes.items()}, **options)
        self.layers, self.width, self.starts = layers, width, starts
        self.receivers, self.relays = Cell(11, 3 * width, width, 2, layers), Cell(8, 3 * width, width, 2, layers)
        self.overall = torch.nn.ModuleList(linear(3 * width, 4, zero=True) for _ in range(layers))
        self.sharpness, self.integration = schedule(layers, 0.0, 1.0), schedule(layers, 0.3)

    def footprint(self, problem: RelayProblem) -> int:
        return 256 * self.starts * (self.width + max(problem.sizes.values())) * sum(problem.sizes.values())

    def run(self, problem: RelayProblem, start: Any) -> Outcome:
        network = problem.network()
        several = network.is_multicast or bool(network.ratios.jamming)
        count = self.starts if several and not self.training else 1
        many = repeat(network, count)
        memory = self._first(many, count)
        best, least = many.budgets.join(memory.x, 1 + memory.spare.exp()), torch.full_like(many.unit, torch.inf)
        for layer in range(self.layers):
            memory = self._update(layer, many, memory, several)
            if layer == self.layers - 1 or (layer >= self.layers - 3 and several and not self.training):
                point = many.budgets.join(memory.x, 1 + memory.spare.exp())
                loss = many.losses(point.detach()).amax(1).detach()
                best, least = select(loss < least, (point, loss), (best, least))
        return Outcome(decode(network, take(best, best_rows(least.view(-1, count)))))

    def _first(self, network: Network, count: int) -> _Memory:
        """Each stream of each start is matched to one served receiver, the hardest to serve first."""
        served, streams, beams = _roles(network)[0], network.budgets.streams, network.ratios.beams
        strength, floor = abs2(beams[:, served]).sum(2), network.ratios.floor[:, served]
        order = (strength / floor if network.ratios.jamming else strength + floor).argsort(dim=1, stable=True)
        ranks = torch.arange(len(beams) * streams, device=beams.device) % (count * streams) % order.shape[1]
        chosen = order.gather(1, ranks.view(-1, streams))[..., None].expand(-1, -1, beams.shape[2])
        spare = torch.full_like(network.unit, -1.2)
        x = _fitted(network.budgets.rows_at(1 + spare.exp()), beams[:, served].gather(1, chosen).conj())
        receivers, relays = (network.unit.new_zeros(len(x), size, self.width) for size in beams.shape[1:])
        return _Memory(x, x, receivers[..., 0], relays[..., 0], spare, receivers, relays)

    def _update(self, layer: int, network: Network, memory: _Memory, several: bool) -> _Memory:
        (served, nulled), ratios, x = _roles(network), network.ratios, memory.x
        rows = network.budgets.rows_at(1 + memory.spare.exp())
        amplitudes, upper, lower = (part[:, 0] for part in ratios.receive(x[:, None]))
        signal, powers = abs2(amplitudes).sum(1), abs2(x).sum(1)
        losses = network.combine((upper / lower).log())
        gaps = losses - losses.amax(1, keepdim=True)
        gaps = gaps if network.is_multicast else torch.nn.functional.pad(gaps, (1, 0))
        # What a unit more of coherent power is worth to each receiver's rate.
        worth = (ratios.floor - 1) / (upper * lower) if ratios.jamming else 1 / upper
        is_served = torch.zeros_like(gaps[:1])
        is_served[:, served] = 1
        strength = abs2(ratios.beams).sum(2)
        attention = (4 * gaps).softmax(1)[:, None]
        pooled = memory.receivers.mean(1, True), attention @ memory.receivers, memory.relays.mean(1, True)
        context = torch.cat(pooled, 2)

        features = [gaps.tanh(), (5 * gaps).exp(), (25 * gaps).exp(), is_served, memory.multipliers / 3]
        features += [soft_log(signal), lower.log() / 3, soft_log(ratios.floor), strength.log1p() / 4]
        features += [soft_log(safe_divide(signal, strength)), soft_log(memory.multipliers.exp() * signal * worth)]
        receivers, (lasting, passing) = self.receivers(layer, features, memory.receivers, context)
        multipliers = softly_within(
            memory.multipliers + lasting + self.integration[layer] * gaps.tanh() * is_served, 16
        )
        logits = multipliers + passing + self.sharpness[layer].exp() * gaps * is_served
        shares = logits[:, served].softmax(1)
        matched = (amplitudes[..., served] * (shares * worth[:, served])[:, None]) @ ratios.beams[:, served].conj()
        margins = shares * (signal * worth if ratios.jamming else signal * worth / lower)[:, served]
        usage = rows.sum(1)
        usage = safe_divide(usage, (usage * powers).sum(1, keepdim=True))
        forwarded = (margins[:, None] @ ratios.noise[:, served])[:, 0]
        natural = forwarded + margins.sum(1, keepdim=True) * usage
        costs = (worth if ratios.jamming else 1 / lower)[:, nulled] * logits[:, nulled].exp()

        own, loads = powers * rows.amax(1), (powers[:, None] @ rows.mT).mT
        masking = ((attention * (1 - is_served) / lower[:, None]) @ ratios.noise)[:, 0]
        tightest = ((20 * loads).softmax(1) * rows).sum(1)
        closeness = (10 * (own - 1)).exp() if several else (3 * own.clamp(min=1e-3).log()).tanh()
        features = [own.clamp(max=2), closeness, soft_log(powers * usage * powers.shape[1]), memory.prices]
        features += [safe_divide(forwarded, natural), safe_divide(masking, masking + natural), tightest * powers]
        features += [soft_log(safe_divide(abs2(matched).sum(1), natural.square() * powers))]
        relays, (lasting, passing) = self.relays(layer, features, memory.relays, context)
        prices = softly_within(memory.prices + lasting, 12)
        if not several and layer:
            prices = (prices + 2 * self.integration[layer] * own.clamp(min=1e-3).log()).relu()

        summary = torch.cat([receivers.mean(1), (attention @ receivers)[:, 0], relays.mean(1)], 1)
        stride, momentum, level, spare = self.overall[layer](summary).unbind(1)
        spare = softly_within(memory.spare + spare, 16) if network.is_multicast else memory.spare
        rows = network.budgets.rows_at(1 + spare.exp())
        aim = _softly_nulled(matched, natural * (prices + passing).exp(), ratios.beams[:, nulled], costs)
        aim = _fitted(rows, aim)
        if several:
            stride, momentum = 2 * (stride - 1).sigmoid(), (momentum + 0.4).tanh()
            aim = x + stride[:, None, None] * (aim - x) + momentum[:, None, None] * (x - memory.previous)
        level = softly_within(level, 12).exp()
        # Clipping would fill the nulls, so with one served receiver only the last layer enforces each relay's budget.
        x_new = (
            _fitted(rows, aim, level) if several or layer == self.layers - 1 else _on_average(rows, aim, prices, level)
        )
        return _Memory(x_new, x, multipliers, prices, spare, receivers, relays)
