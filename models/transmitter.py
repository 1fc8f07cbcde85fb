"""A learned design for one transmitter with Gaussian messages and, against eavesdroppers, artificial noise."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import within_budget
from torchsec.core.errors import InputError, check_count
from torchsec.core.linalg import abs2, add_diagonal, inner, outer, safe_divide, safe_sqrt, trace
from torchsec.core.method import Outcome
from torchsec.core.tree import best_rows, repeat, select, take
from torchsec.models.base import Model
from torchsec.models.layers import Cell, schedule, soft_log, softly_within
from torchsec.problems import Broadcast, ImperfectCSI
from torchsec.problems.artificial_noise.model import NoisyTransmitter
from torchsec.problems.artificial_noise.network import Network


class _Scene(NamedTuple):
    network: Network
    errors: Tensor  # [B, 2]: the variances at the users and at the eavesdroppers, in the network's units
    weights: Tensor  # [B, I]


class _State(NamedTuple):
    """The last of the M signals is the noise."""

    directions: Tensor  # [B, M, Nt, columns], each of length 1
    previous: Tensor
    log_powers: Tensor  # [B, M]
    log_prices: Tensor  # [B, M], on the budget's multiplier
    logits: Tensor  # [B, I, K], of the eavesdroppers' multipliers
    pairs: Tensor
    signals: Tensor

    def factors(self) -> Tensor:
        return self.directions * (self.log_powers / 2).exp()[..., None, None]


def _inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of small definite matrices, with their log-determinants."""
    if matrix.shape[-1] == 1:
        return (1 / matrix.real).to(matrix.dtype), matrix[..., 0, 0].real.log()
    if matrix.shape[-1] > 2:
        return torch.linalg.inv_ex(matrix)[0], torch.linalg.slogdet(matrix)[1]
    a, b, c, d = matrix.flatten(-2).unbind(-1)
    determinant = a.real * d.real - abs2(b)
    return (torch.stack([d, -b, -c, a], -1) * (1 / determinant)[..., None]).view(matrix.shape), determinant.log()


def _received(channels: Tensor, factors: Tensor, blur: Tensor) -> Tensor:
    """[B, R, M, r, r]. On average, an error of variance `blur` adds that much white power for each unit sent."""
    amplitudes = channels.flatten(1, 2) @ factors.transpose(1, 2).flatten(2)
    amplitudes = amplitudes.view(*channels.shape[:3], factors.shape[1], -1).transpose(2, 3)
    covariances = (amplitudes[..., :, None, :] * amplitudes.conj()[..., None, :, :]).sum(-1)
    return add_diagonal(covariances, blur[:, None, :, None])


def _forms(channels: Tensor, weights: Tensor, error: Tensor) -> Tensor:
    """The mean of Σ over R of Hᴴ W H, for channels [..., R, r, Nt] and weights [..., R, r, r]."""
    weighted = (weights[..., None] * channels[..., None, :, :]).sum(-2).flatten(-3, -2)
    return add_diagonal(channels.flatten(-3, -2).mH @ weighted, (error * trace(weights).sum(-1))[..., None])


def _unit(factors: Tensor) -> Tensor:
    return within_budget(factors, abs2(factors).sum((2, 3)), fill=True)


class TransmitPredictor(Model):
    """Keeps the form that the optimality conditions give each message's factor F, and the noise's:

        F ∝ (μ·I + what F harms)⁻¹ · (what F helps) · F

    Two small networks, shared by all messages and eavesdroppers, predict the multipliers in both matrices, each step's
    length and the powers. So it runs at any size. It serves `ArtificialNoiseWiretap` and `SecureDownlink`, those under
    `ImperfectCSI`, whose error variances it takes as inputs, and `Broadcast` with Gaussian input.

    Args:
        layers: the number of updates.
        width: the number of hidden features.
        starts: how many starts run side by side. Training uses one.

    Example:
        >>> import torchsec as ts
        >>> ts.solve(ts.configs.load("secure-downlink").scenario().sample(5), TransmitPredictor()).solution.beams.shape
        torch.Size([5, 2, 4])
    """

    problem_type = (NoisyTransmitter, ImperfectCSI, Broadcast)
    prefers_inference = True

    def __init__(self, layers: int = 8, width: int = 24, starts: int = 1, **options: Any) -> None:
        sizes = {"layers": layers, "width": width, "starts": starts}
        super().__init__({name: check_count(name, size, 1) for name, size in sizes.items()}, **options)
        self.layers, self.width, self.starts = layers, width, starts
        self.pairs, self.signals = Cell(10, 2 * width, width, 4, layers), Cell(9, 2 * width, width, 5, layers)
        self.sharpness, self.integration = schedule(layers, -0.5, 0.5), schedule(layers, 0.3)

    def check(self, problem: Any) -> None:
        super().check(problem)
        if isinstance(problem, ImperfectCSI) and not issubclass(problem.wrapped, NoisyTransmitter):
            raise InputError(
                f"problem: TransmitPredictor needs artificial noise under errors, not {problem.wrapped.name}"
            )
        if isinstance(problem, Broadcast) and problem.symbols is not None:
            raise InputError("constellation: TransmitPredictor is for Gaussian input; use PrecoderPredictor")

    def footprint(self, problem: Any) -> int:
        sizes = problem.sizes
        pairs = (sizes.get("I", 1) + 1) * (sizes.get("K", 1) + sizes.get("I", 1))
        return (
            256 * self.starts * pairs * (self.width + 2 * sizes["Nt"] ** 2) + 64 * getattr(problem, "draws", 0) * pairs
        )

    @staticmethod
    def _scene(problem: Any) -> _Scene:
        errors = problem.power.new_zeros(len(problem), 2)
        if isinstance(problem, Broadcast):
            users = problem.whitened(problem.h) * safe_sqrt(problem.power)[:, None, None, None]
            weights = safe_divide(problem.weights, problem.weights.mean(1, keepdim=True))
            return _Scene(Network(users, torch.zeros_like(users[:, :1, :1]), False), errors, weights)
        if isinstance(problem, ImperfectCSI):
            variances = [problem.error.get(name, errors[:, 0]) for name in list(problem.fields)[:2]]
            problem = cast(Any, problem.problem)
            errors = torch.stack(variances, 1) * (problem.power / problem.noise)[:, None]
        network = cast(Any, problem).network()
        return _Scene(network, errors, torch.ones_like(network.users[:, :, 0, 0].real))

    def run(self, problem: Any, start: Any) -> Outcome:
        scene, count, has_noise = (
            self._scene(problem),
            1 if self.training else self.starts,
            not isinstance(problem, Broadcast),
        )
        streams = min(scene.network.streams, getattr(problem, "stream_count", scene.network.streams))
        beams, noise = (part.flatten(0, 1) for part in scene.network.starts(count, self.seed))
        beams = torch.nn.functional.pad(beams[..., :streams], (0, (noise.shape[2] - streams) * has_noise))
        factors, many = torch.cat([beams, has_noise * noise[:, None, :, : beams.shape[3]]], 1), repeat(scene, count)
        powers, shape = abs2(factors).sum((2, 3)), (len(beams), beams.shape[1], scene.network.eves.shape[1])
        hidden = powers.new_zeros(*shape, self.width), powers.new_zeros(*powers.shape, self.width)
        log_powers = (powers + 1e-30).log().log_softmax(1)
        state = _State(_unit(factors), _unit(factors), log_powers, 0 * powers, powers.new_zeros(shape), *hidden)
        for layer in range(self.layers):
            state = self._update(layer, many, state, has_noise)
        factors = state.factors()
        if count > 1:
            margins = many.network.margins(outer(factors.detach())).amin(2)
            factors = take(factors, best_rows(-(margins.relu() * many.weights).sum(1).view(-1, count)))
        return Outcome(self._solution(problem, factors[:, :-1, :, :streams], outer(factors[:, -1])))

    def _solution(self, problem: Any, beams: Tensor, noise: Tensor) -> Any:
        if isinstance(problem, Broadcast):
            return problem.padded(beams * safe_sqrt(problem.power)[:, None, None, None])
        if isinstance(problem, ImperfectCSI):
            return cast(Any, problem.problem).from_factors(beams, noise)
        solution = problem.from_factors(beams, noise)
        if self.training or len(beams[0]) > 1:
            return solution
        return select(problem._value(solution).detach() > 0, solution, problem.from_factors(0 * beams, 0 * noise))

    def _update(self, layer: int, scene: _Scene, state: _State, has_noise: bool) -> _State:
        (users, eves, is_mean), count, factors = scene.network, scene.weights.shape[1], state.factors()
        powers, errors = state.log_powers.exp(), scene.errors[:, :, None]
        at_users, at_eves = (
            _received(users, factors, errors[:, 0] * powers),
            _received(eves, factors, errors[:, 1] * powers),
        )
        user_total, eve_total = (add_diagonal(x.sum(2), 1.0) for x in (at_users, at_eves))
        user_all, user_log = _inverse(user_total)
        user_rest, interference = _inverse(user_total - at_users.diagonal(dim1=1, dim2=2).movedim(-1, 1))
        eve_all, eve_log = _inverse(eve_total[:, None])
        eve_rest, masking = _inverse(eve_total[:, None] - at_eves[:, :, :count].transpose(1, 2))
        rates, leaks = (user_log - interference)[..., None], eve_log - masking
        worst = leaks.mean(2, keepdim=True) if is_mean else leaks.amax(2, keepdim=True)
        gaps, margins = (leaks - worst) * (not is_mean), rates - worst
        loudness, strength = (abs2(h).sum((2, 3)).log1p() / 4 for h in (eves, users))
        features = [
            gaps.tanh(),
            (10 * gaps).exp(),
            margins / 4,
            (2 * margins).tanh(),
            soft_log(leaks.abs()),
            masking / 4,
        ]
        features += [loudness[:, None], state.logits / 3, errors[:, 1:].log1p() / 3, errors[:, :1].log1p() / 3]
        contexts = state.signals[:, :count, None], (4 * gaps).softmax(2)[:, :, None] @ state.pairs
        pairs, (lasting, passing, on_leak, on_mask) = self.pairs(layer, features, state.pairs, *contexts)
        logits = softly_within(state.logits + (lasting + self.integration[layer] * gaps.tanh()) * (not is_mean), 12)
        shares = (logits + passing + self.sharpness[layer].exp() * gaps).softmax(2)
        leaking, masked = (shares * scene.weights[..., None] * softly_within(x, 8).exp() for x in (on_leak, on_mask))
        stake = scene.weights[..., None, None]
        own, harm = (
            _forms(users[:, :, None], x[:, :, None], errors[:, 0]) * stake for x in (user_all, user_rest - user_all)
        )
        pad = (0, 0, 0, 0, 0, 1)
        helps, harms = torch.nn.functional.pad(own, pad), harm.sum(1, keepdim=True) - torch.nn.functional.pad(harm, pad)
        if has_noise:
            leak = _forms(eves[:, None], eve_all * leaking[..., None, None], errors[:, 1])
            mask = _forms(eves[:, None], (eve_rest - eve_all) * masked[..., None, None], errors[:, 1])
            helps = helps + mask.sum(1, keepdim=True) - torch.nn.functional.pad(mask, pad)
            harms = harms + torch.nn.functional.pad(leak, pad)
        price = (scene.weights * trace(user_rest - user_all)).sum(1, keepdim=True).abs() * state.log_prices.exp()
        harms = add_diagonal(harms, (price + 1e-14 * trace(harms).abs() + 1e-100)[..., None])
        aim = torch.linalg.solve_ex(harms, helps @ state.directions)[0]
        growth, aim = softly_within((abs2(aim).sum((2, 3)) + 1e-12).log() / 2, 4), _unit(aim)
        is_noise = (torch.arange(count + 1, device=aim.device) == count).double()
        by_user = (torch.nn.functional.pad(x, (0, 1)) for x in (rates[..., 0] / 4, interference / 2, strength))
        features = [
            *by_user,
            is_noise,
            growth,
            (8 * growth).tanh(),
            state.log_powers.clamp(min=-12) / 4,
            state.log_prices / 2,
        ]
        features.append(soft_log((1 - inner(aim, state.directions)).abs()))
        pooled = (shares[:, :, None] @ pairs)[:, :, 0]
        contexts = torch.cat([pooled, pooled.mean(1, keepdim=True)], 1), powers[:, None] @ state.signals
        signals, (stride, momentum, gain, push, repricing) = self.signals(layer, features, state.signals, *contexts)
        stride, momentum = 3 * (stride - 0.8 - 1.2 * is_noise).sigmoid(), momentum.tanh()
        moved = stride[..., None, None] * (aim - state.directions) + momentum[..., None, None] * (
            state.directions - state.previous
        )
        log_powers = state.log_powers + (0.5 + gain) * growth + push - 1e3 * is_noise * (not has_noise)
        log_powers, log_prices = (
            log_powers.log_softmax(1).clamp(min=-60),
            softly_within(state.log_prices + repricing, 8),
        )
        return _State(_unit(state.directions + moved), state.directions, log_powers, log_prices, logits, pairs, signals)
