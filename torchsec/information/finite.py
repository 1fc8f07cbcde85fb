"""Mutual information, in nats, of y = M x + n for equally likely symbol vectors x and n ~ CN(0, I)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchsec.algorithms.gqmp.measures import Measure, Terms, squared_change
from torchsec.core.derivatives import value_and_gradient
from torchsec.core.linalg import abs2, hermitian_part, inner
from torchsec.core.tree import by_group, needs_gradient
from torchsec.information.alphabet import Alphabet, Points, alphabet, constant
from torchsec.information.nodes import COARSE, FINE, SAMPLES, noise_rule

_CHUNK_ENTRIES = 2**21
# Up to this amplitude, the likelihoods' two factors and their second derivatives stay within double precision.
_LOUDEST = 36.0


def in_chunks(function: Callable[..., Tensor], entries: int, *tensors: Tensor, recompute: bool = False) -> Tensor:
    """Apply a function along axis 0 in pieces, at `entries` numbers an item. Backward recomputes the pieces."""
    size = max(1, _CHUNK_ENTRIES // entries)
    if len(tensors[0]) <= size:
        return function(*tensors)
    pieces = zip(*(tensor.split(size) for tensor in tensors), strict=True)
    if (recompute or needs_gradient(tensors)) and len(tensors[0]) > 4 * size:
        return torch.cat(
            [checkpoint(function, *piece, use_reentrant=False, preserve_rng_state=False) for piece in pieces]
        )
    return torch.cat([function(*piece) for piece in pieces])


def _real_products(a: Tensor, b: Tensor) -> Tensor:
    """Re(aᴴ b) for the columns of a and b."""
    return torch.cat([a.real, a.imag], -2).mT @ torch.cat([b.real, b.imag], -2)


@dataclass(frozen=True)
class Finite(Measure):
    """I(x; y). Its lower bound is not Theorem 2's, which would need I at an indefinite matrix.

    Instead the receiver keeps the likelihoods of the old channel M0. What it then decodes is at most I, equals I at M0,
    and is concave in M.
    """

    points: Points
    streams: int
    samples: int = SAMPLES
    seed: int = 0
    fineness: int = FINE
    rooted = True
    exact = False

    @property
    def alphabet(self) -> Alphabet:
        return alphabet(self.points, self.streams)

    def coarse(self) -> "Finite":
        return replace(self, fineness=COARSE)

    def term_bytes(self, terms: Terms, columns: int) -> int:
        return 64 * self.alphabet.size * (self.alphabet.size + (SAMPLES // 32 if self.fineness == COARSE else SAMPLES))

    def _parts(self, sent: Tensor, assumed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Vector n's log-likelihood, for leader m and noise k, is by_pair[m, n] + by_noise[n, k] + const."""
        vectors = self.alphabet.vectors.to(sent.device)
        nodes, weights = (
            part.to(sent.device) for part in noise_rule(sent.shape[1], self.fineness, self.samples, self.seed)
        )
        received, expected = sent @ vectors[:, self.alphabet.leaders], assumed @ vectors
        by_pair = 2 * _real_products(received, expected) - abs2(expected).sum(1)[:, None]
        own = by_pair.gather(2, constant(self.alphabet.leaders).to(sent.device).expand(len(sent), -1)[..., None])
        return by_pair - own, 2 * _real_products(expected, nodes), weights

    def _average(self, sent: Tensor, assumed: Tensor, statistic: Callable[..., Tensor]) -> Tensor:
        """A statistic of the likelihoods over any leading axes, in chunks, by the fast route where that is safe."""
        sent, assumed = torch.broadcast_tensors(sent, assumed)
        batch, sent, assumed = (
            sent.shape[:-2],
            sent.reshape(-1, *sent.shape[-2:]),
            assumed.reshape(-1, *sent.shape[-2:]),
        )
        size, nodes = self.alphabet.size, len(noise_rule(sent.shape[1], self.fineness, self.samples, self.seed)[1])
        loud = abs2(assumed.detach() @ self.alphabet.vectors.to(sent.device)).sum(1).amax(1) > _LOUDEST**2

        def run(direct: int, pair: tuple[Tensor, Tensor]) -> Tensor:
            entries = size * (size + nodes) * (len(self.alphabet.leaders) if direct else 1)
            return in_chunks(lambda a, b: statistic(bool(direct), *self._parts(a, b)), entries, *pair)

        answer = by_group(loud, run, (sent, assumed)) if len(sent) else run(0, (sent, assumed))
        return answer.reshape(batch + answer.shape[1:])

    def _leader_chunks(self, by_pair: Tensor, by_noise: Tensor) -> tuple[Tensor, ...]:
        return by_pair.split(max(1, _CHUNK_ENTRIES // by_noise[0].numel()), 1)

    def _log_evidence(self, direct: bool, by_pair: Tensor, by_noise: Tensor) -> Tensor:
        """ln Σ over n of the likelihoods [B, leaders, K]. They factorise, which makes the sum a matrix product."""
        if not direct:
            top = by_pair.detach().amax(2, keepdim=True)
            return ((by_pair - top).exp() @ by_noise.exp()).log() + top

        def sums(pairs: Tensor) -> Tensor:
            return (pairs[..., None] + by_noise[:, None]).logsumexp(2)

        pieces = self._leader_chunks(by_pair, by_noise)
        if len(pieces) > 1 and needs_gradient((by_pair, by_noise)):
            return torch.cat(
                [checkpoint(sums, piece, use_reentrant=False, preserve_rng_state=False) for piece in pieces], 1
            )
        return torch.cat([sums(piece) for piece in pieces], 1)

    def _decoded(self, direct: bool, by_pair: Tensor, by_noise: Tensor, weights: Tensor) -> Tensor:
        # The sent vector's own noise term has mean zero under the rule, which is symmetric.
        equivocation = self._log_evidence(direct, by_pair, by_noise) @ weights
        return math.log(self.alphabet.size) - equivocation @ constant(self.alphabet.shares).to(weights.device)

    def _error(self, direct: bool, by_pair: Tensor, by_noise: Tensor, weights: Tensor) -> Tensor:
        vectors, shares = self.alphabet.vectors.to(weights.device), constant(self.alphabet.shares).to(weights.device)
        parts = torch.cat([vectors.real, vectors.imag])
        if direct:
            pieces = self._leader_chunks(by_pair, by_noise)
            means = torch.cat([parts @ (piece[..., None] + by_noise[:, None]).softmax(2) for piece in pieces], 1)
        else:
            pairs, noise = (by_pair - by_pair.detach().amax(2, keepdim=True)).exp(), by_noise.exp()
            means = ((pairs[:, :, None] * parts).flatten(1, 2) @ noise).unflatten(1, (pairs.shape[1], -1))
            means = means / (pairs @ noise)[:, :, None]
        errors = vectors[:, self.alphabet.leaders].T[..., None] - torch.complex(*means.chunk(2, 2))
        return hermitian_part(((errors * (shares[:, None, None] * weights)) @ errors.mH).sum(1))

    def information(self, channel: Tensor) -> Tensor:
        return self._average(channel, channel, self._decoded)

    def direct_information(self, channel: Tensor) -> Tensor:
        """The same with no branch on the numbers, as a statement needs it. It is slower, and holds every term."""
        sent = channel.reshape(-1, *channel.shape[-2:])
        return self._decoded(True, *self._parts(sent, sent)).reshape(channel.shape[:-2])

    def mmse(self, channel: Tensor) -> Tensor:
        return self._average(channel, channel, self._error)

    def value(self, terms: Terms, x: Tensor) -> Tensor:
        return self.information(terms.matrices @ x)

    def anchor(self, terms: Terms, x: Tensor, differentiable: bool) -> tuple[Tensor, ...]:
        received = terms.matrices @ x
        if terms.sign < 0:
            return (self.mmse(received),)
        assumed = received if differentiable else received.detach()
        return value_and_gradient(lambda sent: self._average(sent, assumed, self._decoded), received, differentiable)

    def remainder(self, terms: Terms, x: Tensor, anchor: tuple[Tensor, ...], move: Tensor) -> Tensor:
        change = terms.matrices @ move
        if terms.sign < 0:
            return -squared_change(anchor[0], change)
        received, (value, slope) = terms.matrices @ x, anchor
        return self._average(received + change, received, self._decoded) - value - inner(slope, change)
