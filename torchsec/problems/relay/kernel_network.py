"""The `Network` of all four relay problems, compiled: its losses and budgets, with their derivatives."""

import math
from typing import NamedTuple

from torchsec.kernels.compiler import compiled, with_compiled_methods
from torchsec.kernels.linalg import TINY, inner
from torchsec.kernels.numbers import (
    WIDTH,
    Lanes,
    abs2,
    add_product,
    conj,
    exp,
    join,
    lane_numbers,
    lanes,
    larger,
    log,
    sqrt,
    where,
)
from torchsec.kernels.symmetric import add_outer_products, padded
from torchsec.kernels.views import (
    View,
    as_complex,
    as_lanes,
    clear,
    copy,
    new_complex_lanes,
    new_complexes,
    new_lanes,
    new_reals,
    part,
)


@with_compiled_methods
class Network(NamedTuple):
    """As in `ratios.py` and `budgets.py`. The `shared` budgets come first, then one for each relay."""

    streams: int
    shared: int
    is_multicast: bool
    is_noisy: bool
    jamming: float
    unit: View  # [1]
    beams: View  # [K, n]
    noise: View  # [K, n]
    floor: View  # [K]
    noise_weight: View  # [K]
    fixed: View  # [J, n]
    scaled: View  # [J, n]
    source: View  # [J]
    # What `evaluate` leaves for `expand`, and the rows whose outer products make the Hessian.
    amplitudes: View  # [K, r]
    powers: View  # [n]
    upper: View  # [K]
    lower: View
    rows: View
    row_weights: View
    beam_rows: View  # [2·K, 2·n]: from one stream to the real and the imaginary part of each amplitude
    beam_weights: View
    block: View
    # For screening in lanes.
    draws: View
    steer: View  # [n, n]
    edge: View  # [J, n], the budgets at the source's power
    lane_amplitudes: View
    lane_elements: View  # [3, n]
    lane_receivers: View  # [3, K]
    lane_loads: View
    lane_weights: View  # [n]

    def elements(self, budget: int) -> tuple[int, int]:
        return (0, self.beams.shape[1]) if budget < self.shared else (budget - self.shared, budget - self.shared + 1)

    def evaluate(self, x: View, values: View) -> None:
        (receivers, size), streams, powers = self.beams.shape, self.streams, self.powers
        weights, objectives = as_complex(x, (streams, size)), len(values) - len(self.fixed)
        p = x[2 * streams * size] if self.is_multicast else 1.0
        share = 1.0 / p if p > 0 else math.nan
        for i in range(size):
            powers[i] = abs2(weights[0, i]) + (abs2(weights[1, i]) if streams > 1 else 0.0)
        for k in range(receivers):
            coherent, incoherent = 0.0, inner(self.noise[k], powers) if self.is_noisy else 0.0
            for stream in range(streams):
                amplitude = 0.0
                for i in range(size):
                    amplitude = add_product(amplitude, self.beams[k, i], weights[stream, i])
                self.amplitudes[k, stream], coherent = amplitude, coherent + abs2(amplitude)
            self.upper[k] = self.floor[k] + coherent + self.noise_weight[k] * incoherent
            self.lower[k] = 1.0 + self.jamming * coherent + incoherent
        reference = share if self.is_multicast else self.lower[0] / self.upper[0]
        for k in range(objectives):
            own = k + receivers - objectives
            values[k] = log(self.upper[own] / self.lower[own] * reference) / (
                -1.0 if self.is_multicast else self.unit[0]
            )
        for j in range(len(self.fixed)):
            load = self.source[j] * share - 1.0
            for i in range(*self.elements(j)):
                load += (self.fixed[j, i] + self.scaled[j, i] * share) * powers[i]
            values[objectives + j] = load

    def expand(self, x: View, multipliers: View, values: View, jacobian: View, hessian: View) -> None:
        self.evaluate(x, values)
        (receivers, size), streams, rows = self.beams.shape, self.streams, self.rows
        weights, objectives, end = as_complex(x, (streams, size)), len(values) - len(self.fixed), 2 * streams * size
        share, sign = (1.0 / x[end], -1.0) if self.is_multicast else (1.0, 1.0 / self.unit[0])
        length, diagonal, total = sqrt(inner(part(x, 0, end), part(x, 0, end))) + TINY, self.powers, 0.0
        for k in range(objectives):
            total += multipliers[k]
        for j in range(len(self.fixed)):
            slopes, multiplier = as_complex(jacobian[objectives + j], (streams, size)), multipliers[objectives + j]
            falling = self.source[j]
            for i in range(*self.elements(j)):
                falling += self.scaled[j, i] * self.powers[i]
                for stream in range(streams):
                    slopes[stream, i] = 2.0 * (self.fixed[j, i] + self.scaled[j, i] * share) * weights[stream, i]
                    mixed = -2.0 * multiplier * self.scaled[j, i] * share * share * weights[stream, i]
                    hessian[2 * (stream * size + i), end] += mixed.real
                    hessian[2 * (stream * size + i) + 1, end] += mixed.imag
            jacobian[objectives + j, end] = -falling * share * share
            hessian[end, end] += 2.0 * multiplier * falling * share**3
        clear(diagonal)
        for j in range(len(self.fixed)):
            for i in range(*self.elements(j)):
                diagonal[i] += 2.0 * multipliers[objectives + j] * (self.fixed[j, i] + self.scaled[j, i] * share)

        for k in range(receivers):
            own = k + objectives - receivers
            weight, on_upper, on_lower = (
                sign * (multipliers[own] if own >= 0 else -total),
                2 / self.upper[k],
                2 / self.lower[k],
            )
            rising, falling_row = as_complex(rows[k], (streams, size)), as_complex(rows[receivers + k], (streams, size))
            for stream in range(streams):
                for i in range(size):
                    coherent, incoherent = (
                        conj(self.beams[k, i]) * self.amplitudes[k, stream],
                        self.noise[k, i] * weights[stream, i],
                    )
                    rising[stream, i] = on_upper * (coherent + self.noise_weight[k] * incoherent)
                    falling_row[stream, i] = on_lower * (self.jamming * coherent + incoherent)
            for i in range(size):
                diagonal[i] += weight * (on_upper * self.noise_weight[k] - on_lower) * self.noise[k, i]
            self.row_weights[k], self.row_weights[receivers + k] = -weight, weight
            self.beam_weights[2 * k] = self.beam_weights[2 * k + 1] = weight * (on_upper - self.jamming * on_lower)
        wide, blocks = as_lanes(rows, (len(rows), len(x) // WIDTH)), as_lanes(jacobian, (len(values), len(x) // WIDTH))
        for k in range(objectives):
            own = k + receivers - objectives
            for b in range(len(x) // WIDTH):
                shared = lanes(0.0) if self.is_multicast else wide[0, b] - wide[receivers, b]
                blocks[k, b] = sign * (wide[own, b] - wide[receivers + own, b] - shared)
            jacobian[k, end] = share
        hessian[end, end] -= total * share * share if self.is_multicast else 0.0

        # Turning the streams' phases, or mixing them, changes nothing. Curvature along those moves picks one answer.
        for turn in range(streams * streams):
            tangent, self.row_weights[2 * receivers + turn] = (
                as_complex(rows[2 * receivers + turn], (streams, size)),
                1.0,
            )
            for stream in range(streams):
                factor = (1.0 - 2.0 * (stream * turn % 2)) / length * (join(0.0, 1.0) if turn < 3 else join(1.0, 0.0))
                for i in range(size):
                    tangent[stream, i] = factor * weights[stream ^ (turn // 2), i]
        add_outer_products(hessian, end, rows, self.row_weights)
        clear(self.block)
        add_outer_products(self.block, 2 * size, self.beam_rows, self.beam_weights)
        for first in range(0, end, 2 * size):
            for i in range(2 * size):
                hessian[first + i, first + i] += diagonal[i // 2]
                for j in range(i, 2 * size):
                    hessian[first + i, first + j] += self.block[i, j]

    def steered(self, weights: View) -> None:
        """Through (I + Σ bᴴ b)⁻¹ over the beams that should receive little."""
        if not self.is_multicast:
            copy(self.lane_weights, weights)
            for i in range(len(weights)):
                total = 0.0
                for k in range(len(weights)):
                    total = add_product(total, self.steer[i, k], self.lane_weights[k])
                weights[i] = total

    def start(self, pack: int, z: View) -> None:
        """Random mixtures of the beams to be served. With one such beam, the first start is that beam."""
        receivers, size = self.beams.shape
        weights, most = as_complex(z, (self.streams, size)), max(receivers, size)
        drawn = as_complex(as_lanes(self.draws[pack], 2 * self.streams * most), (self.streams, most))
        clear(z)
        if self.is_multicast or self.jamming:
            for k in range(0 if self.is_multicast else 1, receivers):
                inverse = 1.0 / sqrt(inner(self.beams[k], self.beams[k]) + TINY)
                for stream in range(self.streams):
                    for i in range(size):
                        weights[stream, i] = add_product(
                            weights[stream, i], drawn[stream, k], conj(self.beams[k, i]) * inverse
                        )
        else:
            for i in range(size):
                weights[0, i] = conj(self.beams[0, i]) * (
                    1.0 + where(lane_numbers() + pack > 0, 1.4, 0.0) * drawn[0, i]
                )
        self.steered(weights[0])

    def slope(self, z: View, temperature: float, gradient: View) -> Lanes:
        (receivers, size), streams, loads = self.beams.shape, self.streams, self.lane_loads
        weights, slopes = as_complex(z, (streams, size)), as_complex(gradient, (streams, size))
        powers, on_power, normal = self.lane_elements[0], self.lane_elements[1], self.lane_elements[2]
        upper, lower, losses = self.lane_receivers[0], self.lane_receivers[1], self.lane_receivers[2]
        for i in range(size):
            powers[i] = abs2(weights[0, i]) + (abs2(weights[1, i]) if streams > 1 else lanes(0.0))
        tightest, worst = lanes(TINY), lanes(-math.inf)
        for j in range(len(loads)):
            load = lanes(0.0)
            for i in range(*self.elements(j)):
                load += self.edge[j, i] * powers[i]
            loads[j], tightest = load, larger(tightest, load)
        fill = 1.0 / tightest
        for i in range(size):
            powers[i], on_power[i], normal[i] = powers[i] * fill, 0.0, 0.0
            for stream in range(streams):
                weights[stream, i] *= sqrt(fill)
        first, sign = (0, -1.0) if self.is_multicast else (1, 1.0 / self.unit[0])
        for k in range(receivers):
            coherent, incoherent = lanes(0.0), inner(self.noise[k], powers) if self.is_noisy else lanes(0.0)
            for stream in range(streams):
                amplitude = 0.0
                for i in range(size):
                    amplitude = add_product(amplitude, self.beams[k, i], weights[stream, i])
                self.lane_amplitudes[k, stream], coherent = amplitude, coherent + abs2(amplitude)
            upper[k] = self.floor[k] + coherent + self.noise_weight[k] * incoherent
            lower[k] = 1.0 / (1.0 + self.jamming * coherent + incoherent)
        for k in range(receivers):
            losses[k] = sign * log(upper[k] * lower[k])
            worst = larger(worst, losses[k]) if k >= first else worst
        loss, total = worst - first * losses[0], lanes(0.0)
        if temperature == 0:
            return loss

        for k in range(first, receivers):
            losses[k] = exp((losses[k] - worst) * (1.0 / temperature))
            total += losses[k]
        losses[0] = -total if first else losses[0]
        for k in range(receivers):
            on_upper, on_lower = sign * losses[k] / upper[k], sign * losses[k] * lower[k]
            upper[k] = on_upper * self.noise_weight[k] - on_lower
            for stream in range(streams):
                self.lane_amplitudes[k, stream] *= on_upper - self.jamming * on_lower
        for j in range(len(loads)):
            nearness = exp((loads[j] * fill - 1.0) * (1.0 / temperature))
            for i in range(*self.elements(j)):
                normal[i] += nearness * self.edge[j, i]
        for i in range(size):
            incoherent = lanes(0.0)
            for k in range(receivers if self.is_noisy else 0):
                incoherent += upper[k] * self.noise[k, i]
            for stream in range(streams):
                slope = incoherent * weights[stream, i]
                for k in range(receivers):
                    slope = add_product(slope, conj(self.beams[k, i]), self.lane_amplitudes[k, stream])
                slopes[stream, i] = slope
        outward = inner(gradient, z) / (inner(normal, powers) + TINY)
        for stream in range(streams):
            for i in range(size):
                slopes[stream, i] -= outward * normal[i] * weights[stream, i]
        self.steered(slopes[0])
        return loss


@compiled
def allocate(
    space: View, shape: tuple[int, int, int, int, int], is_multicast: bool, is_noisy: bool, jamming: float, draws: View
) -> Network:
    """`shape` counts the receivers, the weights of a stream, the streams, the shared budgets and all budgets."""
    receivers, size, streams, shared, budgets = shape
    width, rows = padded(2 * streams * size + 1 + is_multicast), 2 * receivers + streams * streams
    return Network(
        streams,
        shared,
        is_multicast,
        is_noisy,
        jamming,
        new_reals(space, 1),
        new_complexes(space, (receivers, size)),
        new_reals(space, (receivers, size)),
        new_reals(space, receivers),
        new_reals(space, receivers),
        new_reals(space, (budgets, size)),
        new_reals(space, (budgets, size)),
        new_reals(space, budgets),
        new_complexes(space, (receivers, streams)),
        new_reals(space, size),
        new_reals(space, receivers),
        new_reals(space, receivers),
        new_reals(space, (rows, width)),
        new_reals(space, rows),
        new_reals(space, (2 * receivers, padded(2 * size))),
        new_reals(space, 2 * receivers),
        new_reals(space, (padded(2 * size), padded(2 * size))),
        draws,
        new_complexes(space, (size, size)),
        new_reals(space, (budgets, size)),
        new_complex_lanes(space, (receivers, streams)),
        new_lanes(space, (3, size)),
        new_lanes(space, (3, receivers)),
        new_lanes(space, budgets),
        new_complex_lanes(space, size),
    )
