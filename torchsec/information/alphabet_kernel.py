"""Mutual information in nats for a finite alphabet, with its slopes, compiled: `fading.py` and `finite.py`."""

import math
from typing import NamedTuple

from torchsec.information.tables import CHUNK, Rules, Symbols
from torchsec.kernels.compiler import compiled
from torchsec.kernels.numbers import (
    WIDTH,
    Lanes,
    add_product,
    any_lane,
    conj,
    exp,
    join,
    lane_numbers,
    lane_sum,
    lanes,
    log,
    where,
)
from torchsec.kernels.symmetric import add_matrix_product, padded
from torchsec.kernels.views import View, as_lanes, clear, new_reals, shaped

# Two symbols whose squared distance passes this are never confused. Dropping them avoids subnormal numbers.
_FAR = 100.0
# Up to this squared amplitude, the likelihoods' two factors stay within double precision.
_LOUDEST = 60.0**2


@compiled
def pairwise_information(symbols: Symbols, gram: View, gains: View, scratch: View, slopes: View) -> Lanes:
    """From the distances between symbols alone, with W packed as `Symbols.features` expects, and the slopes in that.

    With the receive correlation's eigenvalues as `gains`, this is the fading approximation. With none, it is Zeng and
    Xiao's bound for a known channel, which serves for screening.
    """
    kernels, falls, demands, total = scratch[0], scratch[1], scratch[2], lanes(0.0)
    for u in range(len(symbols.features)):
        distance, product, growth = lanes(0.0), lanes(1.0), lanes(0.0)
        for f in range(len(gram)):
            distance += symbols.features[u, f] * gram[f]
        for q in range(len(gains)):
            factor = 1.0 + gains[q] * distance
            product, growth = product * factor, growth * factor + product * gains[q]
        kernels[u], demands[u] = 1.0 / product if len(gains) else where(distance < _FAR, exp(-distance), 0.0), 0.0
        falls[u] = growth * kernels[u] * kernels[u] if len(gains) else kernels[u]
    for m in range(len(symbols.shares)):
        mean = lanes(0.0)
        for k in range(symbols.firsts[m], symbols.firsts[m + 1]):
            mean += symbols.counts[k] * kernels[symbols.met[k]]
        total, weight = total - symbols.shares[m] * log(mean), symbols.shares[m] / mean
        for k in range(symbols.firsts[m], symbols.firsts[m + 1]):
            demands[symbols.met[k]] += symbols.counts[k] * weight
    for u in range(len(symbols.features)):
        demands[u] *= falls[u]
    for f in range(len(gram)):
        slope = lanes(0.0)
        for u in range(len(symbols.features)):
            slope += symbols.features[u, f] * demands[u]
        slopes[f] = slope
    return total


class Quadrature(NamedTuple):
    points: View  # [2, 2·R, size]: the noiseless outputs, and the slopes in them
    pairs: View  # [3, leaders·size]: exp(−distance²), its transpose, and each pair's mean posterior over that
    by_node: View  # [3, chunk·size]


@compiled
def new_quadrature(space: View, outputs: int, size: int, leaders: int) -> Quadrature:
    points = new_reals(space, (2, 2 * outputs * padded(size)))
    return Quadrature(
        points, new_reals(space, (3, padded(leaders) * padded(size))), new_reals(space, (3, CHUNK * padded(size)))
    )


@compiled
def information(
    work: Quadrature, symbols: Symbols, rules: Rules, fineness: int, beams: View, slopes: View, with_slopes: bool
) -> float:
    """I(x; M x + n) for one M, whose columns are the rows of `beams` [s, R]. It is NaN if M is too loud."""
    (size, streams), axes, count = symbols.vectors.shape, rules.nodes.shape[1], len(symbols.leaders)
    width, height, blocks = padded(size), padded(count), padded(size) // WIDTH
    points, on_points = shaped(work.points[0], (axes, width)), shaped(work.points[1], (axes, width))
    pairs, turned, posterior = (
        shaped(work.pairs[0], (height, width)),
        shaped(work.pairs[1], (width, height)),
        shaped(work.pairs[2], (height, width)),
    )
    noise, evidence, blame = (
        shaped(work.by_node[0], (CHUNK, width)),
        shaped(work.by_node[1], (CHUNK, height)),
        shaped(work.by_node[2], (CHUNK, width)),
    )
    wide_points, wide_slopes = as_lanes(points, (axes, blocks)), as_lanes(on_points, (axes, blocks))
    wide_pairs, wide_noise = as_lanes(pairs, (height, blocks)), as_lanes(noise, (CHUNK, blocks))
    clear(work.points)
    clear(work.pairs)
    for n in range(size):
        for r in range(axes // 2):
            point = join(0.0, 0.0)
            for a in range(streams):
                point = add_product(point, beams[a, r], symbols.vectors[n, a])
            points[2 * r, n], points[2 * r + 1, n] = point.real, point.imag
    for b in range(blocks):
        loudness = lanes(0.0)
        for r in range(axes):
            loudness += wide_points[r, b] * wide_points[r, b]
        if any_lane(~(loudness < _LOUDEST)):
            return math.nan
    for m in range(count):
        for b in range(blocks):
            distance = lanes(0.0)
            for r in range(axes):
                gap = wide_points[r, b] - points[r, symbols.leaders[m]]
                distance += gap * gap
            wide_pairs[m, b] = where((distance < _FAR) & (lane_numbers() < size - b * WIDTH), exp(-distance), 0.0)
        for n in range(size):
            turned[n, m] = pairs[m, n]

    equivocation, shares = lanes(0.0), as_lanes(blame, height // WIDTH)
    for first in range(rules.firsts[fineness], rules.firsts[fineness + 1], CHUNK):
        for k in range(CHUNK):
            for b in range(blocks):
                exponent = lanes(0.0)
                for r in range(axes):
                    exponent += wide_points[r, b] * (2.0 * rules.nodes[first + k, r])
                wide_noise[k, b] = exp(exponent)
        clear(evidence)
        add_matrix_product(evidence, noise, turned, False)
        for m in range(height):
            blame[0, m] = symbols.shares[m] if m < count else 0.0
        for k in range(CHUNK):
            row = as_lanes(evidence[k], len(shares))
            for b in range(len(shares)):
                found, weight = where(shares[b] > 0, row[b], 1.0), shares[b] * rules.weights[first + k]
                equivocation, row[b] = equivocation + weight * log(found), weight / found
        if with_slopes:
            clear(blame)
            add_matrix_product(posterior, evidence, noise, True)
            add_matrix_product(blame, evidence, pairs, False)
            for k in range(CHUNK):
                row = as_lanes(blame[k], blocks)
                for b in range(blocks):
                    mass = row[b] * wide_noise[k, b]
                    for r in range(axes):
                        wide_slopes[r, b] -= mass * (2.0 * rules.nodes[first + k, r])

    for m in range(count * with_slopes):
        leader, row = symbols.leaders[m], as_lanes(posterior[m], blocks)
        for r in range(axes):
            total = lanes(0.0)
            for b in range(blocks):
                push = 2.0 * row[b] * wide_pairs[m, b] * (wide_points[r, b] - points[r, leader])
                wide_slopes[r, b], total = wide_slopes[r, b] + push, total + push
            on_points[r, leader] -= lane_sum(total)
    for a in range(streams):
        for r in range(axes // 2):
            slope = join(0.0, 0.0)
            for n in range(size):
                slope = add_product(
                    slope, join(on_points[2 * r, n], on_points[2 * r + 1, n]), conj(symbols.vectors[n, a])
                )
            slopes[a, r] = slope
    return math.log(size) - lane_sum(equivocation)
