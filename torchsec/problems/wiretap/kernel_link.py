"""A `Link` for compiled code, with its receivers' terms and the certificate of `certificate.py`."""

import math
from typing import NamedTuple

from torchsec.kernels.compiler import compiled
from torchsec.kernels.linalg import (
    EPS,
    TINY,
    add_identity,
    add_scaled,
    adjoint_product,
    cholesky,
    inner,
    product,
    product_adjoint,
    scale,
    set_identity,
    solve_lower,
    solve_upper,
)
from torchsec.kernels.numbers import conj, larger, smaller, sqrt
from torchsec.kernels.views import View, new_complexes, shaped


class Receiver(NamedTuple):
    """The channel H and W = Hᴴ H, and what `receive` and `differentiate` leave for F [n, s]."""

    channel: View
    gram: View
    received: View  # H F
    root: View  # of I + Fᴴ W F
    gradient: View  # Z F
    slope: View  # Z


class Link(NamedTuple):
    bob: Receiver
    eve: Receiver
    weights: View  # [K, n]
    elements: View  # [n], the diagonal of Λ
    scratch: View  # [7, n, n]


@compiled
def new_receiver(space: View, outputs: int, size: int) -> Receiver:
    channel, received = new_complexes(space, (outputs, size)), new_complexes(space, (outputs, size))
    squares = new_complexes(space, (4, size, size))
    return Receiver(channel, squares[0], received, squares[1], squares[2], squares[3])


@compiled
def receive(receiver: Receiver, factor: View) -> float:
    """ln det(I + Fᴴ W F)."""
    streams = factor.shape[1]
    received, root = (
        shaped(receiver.received, (len(receiver.channel), streams)),
        shaped(receiver.root, (streams, streams)),
    )
    product(received, receiver.channel, factor)
    adjoint_product(root, received, received)
    add_identity(root, 1.0)
    return cholesky(root)


@compiled
def differentiate(receiver: Receiver, streams: int, scratch: View) -> None:
    outputs, size = receiver.channel.shape
    half, root = shaped(scratch, (streams, size)), shaped(receiver.root, (streams, streams))
    adjoint_product(half, shaped(receiver.received, (outputs, streams)), receiver.channel)
    solve_lower(root, half)
    adjoint_product(receiver.slope, half, half)
    solve_upper(root, half)
    gradient = shaped(receiver.gradient, (size, streams))
    for i in range(size):
        for j in range(size):
            receiver.slope[i, j] = receiver.gram[i, j] - receiver.slope[i, j]
        for a in range(streams):
            gradient[i, a] = conj(half[a, i])


@compiled
def strength(link: Link) -> float:
    return inner(link.bob.channel, link.bob.channel) + inner(link.eve.channel, link.eve.channel)


@compiled
def largest_trace(weights: View) -> float:
    by_element, by_total = 0.0, math.inf
    for i in range(weights.shape[1]):
        tightest = 0.0
        for k in range(len(weights)):
            tightest = larger(tightest, weights[k, i])
        by_element += 1.0 / tightest
    for k in range(len(weights)):
        loosest = math.inf
        for i in range(weights.shape[1]):
            loosest = smaller(loosest, weights[k, i])
        by_total = smaller(by_total, 1.0 / loosest)
    return smaller(by_element, by_total)


@compiled
def certify(link: Link, factor: View, gradient: View, multipliers: View, least: float, rate: float) -> float:
    """The bound in nats at Q = F Fᴴ, given G F and the `least` eigenvalue of Λ − G."""
    (size, streams), scratch, elements = factor.shape, link.scratch, link.elements
    energy, most = inner(link.bob.channel, link.bob.channel), largest_trace(link.weights)
    small, damping = shaped(scratch[0], (streams, streams)), shaped(scratch[1], (streams, streams))
    dual, residual, thin = (
        shaped(scratch[2], factor.shape),
        shaped(scratch[3], factor.shape),
        shaped(scratch[4], factor.shape),
    )
    compressed, tangent = shaped(scratch[5], (streams, streams)), scratch[6]
    adjoint_product(small, factor, factor)
    scale(small, energy)
    add_identity(small, 1.0)
    cholesky(small)
    set_identity(damping)
    solve_lower(small, damping)
    solve_upper(small, damping)
    product(dual, factor, damping)
    scale(dual, energy)

    lowest, highest, priced, removed = math.inf, 0.0, 0.0, 0.0
    for i in range(size):
        lowest, highest = smaller(lowest, elements[i]), larger(highest, elements[i])
    for k in range(len(multipliers)):
        priced += multipliers[k]
    # An antenna with power to spare leaves G + N no room to stay semidefinite. A first pass finds how much it needs.
    for is_last in range(0 if lowest < 1e-2 * highest else 1, 2):
        shift = is_last * (larger(-least, 0.0) + EPS * strength(link) + TINY + 2 * removed)
        for i in range(size):
            for a in range(streams):
                residual[i, a] = (elements[i] + shift) * factor[i, a] - gradient[i, a]
        adjoint_product(compressed, factor, residual)
        product(thin, dual, compressed)
        add_scaled(thin, -2.0, residual)
        product_adjoint(tangent, thin, dual)
        for i in range(size):
            for j in range(i + 1):
                tangent[i, j] = (tangent[i, j] + conj(tangent[j, i])) * 0.5
                tangent[j, i] = conj(tangent[i, j])
        removed = sqrt(inner(tangent, tangent))
    for i in range(size):
        tangent[i, i] += elements[i] + shift
    product(thin, tangent, factor)
    bound = rate + priced + most * (shift + removed) - inner(factor, thin)

    root, damped_root = shaped(link.bob.root, (streams, streams)), shaped(scratch[2], (streams, streams))
    for a in range(streams):
        for b in range(streams):
            small[a, b] = root[a, b] * (b < a) + (1.0 / root[a, a].real if a == b else 0.0)
    product(damped_root, damping, small)
    product(damping, compressed, damped_root)
    adjoint_product(small, damped_root, damping)
    scale(small, -1.0)
    add_identity(small, 1.0)
    bound -= cholesky(small)
    most_streams = min(size, len(link.bob.channel))
    crude = most_streams * math.log1p(most * energy / most_streams)
    return bound if abs(cholesky(tangent)) < math.inf and bound < crude else crude
