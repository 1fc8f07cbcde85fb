"""The default wiretap solver, compiled. The mathematics is that of `newton.py` and `beams.py`."""

import math
from typing import NamedTuple

from torchsec.kernels.compiler import compiled, with_compiled_methods
from torchsec.kernels.interior_point import CONVERGED, MAX_STEPS
from torchsec.kernels.linalg import (
    EPS,
    TINY,
    add_identity,
    add_scaled,
    adjoint_product,
    cholesky,
    eigh,
    inner,
    product,
    product_adjoint,
    row_space,
    scale,
    set_identity,
    solve_lower,
    solve_upper,
)
from torchsec.kernels.method import BOUND, STATUS, STEPS, VALUE, Answer
from torchsec.kernels.numbers import abs2, add_product, conj, larger, smaller, sqrt
from torchsec.kernels.small_programs import nonnegative_qp, share_power, solve_on_support
from torchsec.kernels.symmetric import add_multiple, dot, factorise, padded, solve_transposed, solve_triangular
from torchsec.kernels.views import Scalar, View, as_complex, clear, copy, new_complexes, new_reals, part, shaped
from torchsec.problems.wiretap.kernel_link import (
    Link,
    certify,
    differentiate,
    largest_trace,
    new_receiver,
    receive,
    strength,
)

# An instance without progress for this many steps is left to the torch path.
_PATIENCE = 8


@with_compiled_methods
class Wiretap(NamedTuple):
    """The wiretap. A budget that is not given is empty."""

    h_bob: View
    h_eve: View
    power: View
    antenna_power: View
    noise: Scalar
    bits_per_nat: float
    tol: float
    max_steps: int

    def allocate(self, space: View) -> "Newton":
        (bobs, antennas), eves, budgets = self.h_bob.shape, len(self.h_eve), len(self.power) + len(self.antenna_power)
        size = antennas if len(self.antenna_power) else min(antennas, bobs + eves)
        width, squares = padded(2 * size * min(size, bobs)), new_complexes(space, (5, size, size))
        receivers = new_receiver(space, bobs, size), new_receiver(space, eves, size)
        weights, elements = new_reals(space, (budgets, size)), new_reals(space, size)
        return Newton(
            Link(receivers[0], receivers[1], weights, elements, new_complexes(space, (7, size, size))),
            new_complexes(space, (2, bobs + eves, antennas)),
            new_reals(space, (2, antennas)),
            squares[0],
            squares[1],
            squares[2],
            squares[3],
            squares[4],
            new_reals(space, (5, budgets)),
            new_reals(space, (2, budgets + 1, budgets)),
            new_reals(space, (budgets + 2) * width),
            new_reals(space, (2, width + 1, width)),
        )


@compiled
def _load(weights: View, factor: View) -> float:
    total = 0.0
    for i in range(len(factor)):
        for a in range(factor.shape[1] if weights[i] else 0):
            total += weights[i] * abs2(factor[i, a])
    return total


@compiled
def _shrink(link: Link, factor: View, least_load: float) -> None:
    for k in range(len(link.weights)):
        least_load = larger(least_load, _load(link.weights[k], factor))
    scale(factor, 1.0 / sqrt(least_load))


@with_compiled_methods
class Newton(NamedTuple):
    link: Link
    span: View  # the stacked channels, and an orthonormal basis of their rows
    by_antenna: View
    factor: View
    trial: View
    gradient: View
    axes: View  # the eigenvectors of M = Λ − G as rows, which the next step starts from
    dual_curvature: View  # |M|
    by_budget: View  # the multipliers, the next ones, their support, a right-hand side, and a correction
    coupling: View  # a matrix over the budgets, and room to solve with it
    vectors: View  # the step, its bend, and the budgets' normals
    system: View  # the Newton matrix and its root

    def prepare(self, given: Wiretap) -> None:
        """Scales each antenna by the most that it may send, and keeps only the span of the channels."""
        link, stacked, (bobs, antennas) = self.link, self.span[0], given.h_bob.shape
        size, first = link.weights.shape[1], len(given.power)
        for i in range(antennas):
            most = given.power[0] if first else math.inf
            if len(given.antenna_power):
                most = smaller(most, given.antenna_power[i])
                link.weights[first + i, i] = most / given.antenna_power[i] if most > 0 else 1.0
            if first and i < size:
                link.weights[0, i] = most / given.power[0] if most > 0 else 1.0
            self.by_antenna[0, i] = sqrt(most)
            for k in range(len(stacked)):
                stacked[k, i] = (given.h_bob[k, i] if k < bobs else given.h_eve[k - bobs, i]) * sqrt(most / given.noise)
        if size < antennas:
            row_space(self.span[1], stacked)
        for receiver, rows in (
            (link.bob, part(stacked, 0, bobs)),
            (link.eve, part(stacked, bobs, len(stacked) - bobs)),
        ):
            if size < antennas:
                product_adjoint(receiver.channel, rows, self.span[1])
            else:
                copy(receiver.channel, rows)
            adjoint_product(receiver.gram, receiver.channel, receiver.channel)

    def start(self) -> int:
        """Puts F along the generalised eigenbeams that favour Bob, and returns how many those are."""
        link, size = self.link, len(self.axes)
        pencil, root, turned, beams = link.scratch[0], link.scratch[1], link.scratch[2], link.scratch[3]
        most, budget = min(size, len(link.bob.channel)), largest_trace(link.weights)
        power = budget / min(most, 3)
        rounding = 4 * EPS * power * strength(link)
        for i in range(size):
            for j in range(size):
                pencil[i, j], root[i, j] = (
                    power * (link.bob.gram[i, j] - link.eve.gram[i, j]),
                    power * link.eve.gram[i, j],
                )
        add_identity(root, 1.0 + rounding)
        cholesky(root)
        set_identity(beams)
        solve_lower(root, beams)
        product(turned, beams, pencil)
        product_adjoint(pencil, turned, beams)
        eigh(pencil, beams)
        largest, streams, promise = 0.0, 0, 0.0
        for i in range(size):
            largest = larger(largest, abs(pencil[i, i].real))
        gains, promises = shaped(self.vectors, (3, most)), self.by_antenna[1]
        for i in range(size):
            advantage, length = pencil[i, i].real, inner(beams[i], beams[i])
            if advantage > rounding * length + 4 * EPS * largest and streams < most:
                copy(turned[streams], beams[i])
                scale(turned[streams], 1.0 / sqrt(length))
                promises[streams] = advantage / (1.0 + advantage)
                streams, promise = streams + 1, promise + promises[streams]
        for side, channel in enumerate((link.bob.channel, link.eve.channel)):
            received = shaped(self.span[0], (streams, len(channel)))
            product_adjoint(received, part(turned, 0, streams), channel)
            for a in range(streams):
                gains[side, a] = budget * inner(received[a], received[a])
        share_power(part(gains[0], 0, streams), gains[1], gains[2])
        factor = shaped(self.factor, (size, streams))
        for i in range(size):
            for a in range(streams):
                # Every beam that might be needed keeps a little power, because a zero column cannot grow.
                factor[i, a] = conj(turned[a, i]) * sqrt(gains[2, a] + 0.02 * promises[a] / promise)
        _shrink(link, factor, TINY)
        set_identity(self.axes)
        return streams

    def estimate_multipliers(self, factor: View, gradient: View) -> None:
        weights, linear, support = self.link.weights, self.by_budget[3], self.by_budget[2]
        for k in range(len(weights)):
            for i in range(len(factor)):
                linear[k] += weights[k, i] * inner(factor[i], gradient[i])
                for j in range(len(weights) if weights[k, i] else 0):
                    self.coupling[0, k, j] += weights[k, i] * weights[j, i] * inner(factor[i], factor[i])
            self.coupling[0, k, k] += (1.0 - _load(weights[k], factor)) ** 2
            support[k] = linear[k]
        nonnegative_qp(self.coupling[0], linear, support, self.by_budget[0], self.coupling[1])

    def evaluate(self) -> float:
        """Leaves Λ and |M|, and returns M's least eigenvalue."""
        link, size, least = self.link, len(self.axes), math.inf
        matrix, turned = link.scratch[0], link.scratch[1]
        copy(matrix, link.eve.slope)
        add_scaled(matrix, -1.0, link.bob.slope)
        for i in range(size):
            link.elements[i] = 0.0
            for k in range(len(link.weights)):
                link.elements[i] += link.weights[k, i] * self.by_budget[0, k]
            matrix[i, i] += link.elements[i]
        product(turned, self.axes, matrix)
        product_adjoint(matrix, turned, self.axes)
        eigh(matrix, self.axes)
        copy(turned, self.axes)
        for i in range(size):
            least = smaller(least, matrix[i, i].real)
            scale(turned[i], abs(matrix[i, i].real))
        adjoint_product(self.dual_curvature, self.axes, turned)
        return least

    def curvature(self, factor: View, matrix: View) -> None:
        """Half the curvature form over the entries of the step, made definite along F·(skew matrix)."""
        (size, streams), link, elements, gauge, largest = factor.shape, self.link, self.link.elements, 0.0, 0.0
        eve_side, covariance = link.scratch[0], link.scratch[1]
        priced, received = shaped(link.scratch[2], factor.shape), shaped(link.scratch[3], factor.shape)
        on_received, on_priced = (
            shaped(link.scratch[4], (streams, streams)),
            shaped(link.scratch[5], (streams, streams)),
        )
        inverse, root = shaped(link.scratch[6], (streams, streams)), shaped(link.bob.root, (streams, streams))
        copy(eve_side, link.eve.slope)
        for i in range(size):
            eve_side[i, i] += elements[i] / 2
            gauge += elements[i] / size
            for a in range(streams):
                priced[i, a] = elements[i] * factor[i, a]
        product(received, eve_side, factor)
        product_adjoint(covariance, factor, factor)
        adjoint_product(on_received, factor, received)
        adjoint_product(on_priced, factor, priced)
        set_identity(inverse)
        solve_lower(root, inverse)
        solve_upper(root, inverse)
        for i in range(size):
            for j in range(i, size):
                for a in range(streams):
                    for b in range(streams):
                        linear = add_product(eve_side[i, j] * on_priced[b, a], self.dual_curvature[i, j], inverse[b, a])
                        if i == j:
                            linear += elements[i] * on_received[b, a]
                        if a == b:
                            linear += gauge * covariance[i, j]
                        mirrored = add_product(priced[i, b] * received[j, a], received[i, b], priced[j, a])
                        mirrored = add_product(mirrored, -gauge * factor[i, b], factor[j, a])
                        row, column, plus, minus = (
                            2 * (i * streams + a),
                            2 * (j * streams + b),
                            linear + mirrored,
                            linear - mirrored,
                        )
                        matrix[row, column], matrix[row, column + 1] = plus.real, -minus.imag
                        matrix[row + 1, column], matrix[row + 1, column + 1] = plus.imag, minus.real
        for i in range(2 * size * streams):
            largest = larger(largest, matrix[i, i])
        for i in range(2 * size * streams):
            matrix[i, i] += 64 * EPS * largest + TINY

    def move(self, factor: View, gradient: View, vectors: View) -> bool:
        """The step of sequential quadratic programming, a bend that keeps the budgets, and the next multipliers."""
        (size, streams), link, width = factor.shape, self.link, vectors.shape[1]
        weights, count, coupling, multipliers = link.weights, 2 * size * streams, self.coupling[0], self.by_budget[0]
        following, support, linear = self.by_budget[1], self.by_budget[2], self.by_budget[3]
        matrix, root = shaped(self.system[0], (width, width)), shaped(self.system[1], (width + 1, width))
        clear(vectors)
        residual, misfit = as_complex(vectors[0], factor.shape), shaped(link.scratch[0], (streams, streams))
        for i in range(size):
            for a in range(streams):
                residual[i, a] = gradient[i, a] - link.elements[i] * factor[i, a]
                for k in range(len(weights)):
                    as_complex(vectors[2 + k], factor.shape)[i, a] = weights[k, i] * factor[i, a]
        adjoint_product(misfit, factor, residual)
        # An antenna without a multiplier would leave the model flat, so all get one that fades with the residual.
        extra = 0.1 * sqrt(inner(misfit, misfit)) / inner(factor, factor)
        for i in range(size):
            link.elements[i] += extra
        self.curvature(factor, matrix)
        if not factorise(root, matrix, count, 0.0, 0.0):
            return False
        solve_transposed(root, count, vectors[0])
        for k in range(len(weights)):
            solve_transposed(root, count, vectors[2 + k])
        for k in range(len(weights)):
            linear[k], support[k] = (
                dot(vectors[2 + k], vectors[0]) + (_load(weights[k], factor) - 1) / 2,
                multipliers[k],
            )
            for j in range(len(weights)):
                coupling[k, j] = dot(vectors[2 + k], vectors[2 + j])
                linear[k] += coupling[k, j] * multipliers[j]
        nonnegative_qp(coupling, linear, support, following, self.coupling[1])
        for k in range(len(weights)):
            add_multiple(vectors[0], multipliers[k] - following[k], vectors[2 + k])
        solve_triangular(root, count, vectors[0])
        if len(weights) > 1:
            for k in range(len(weights)):
                linear[k] = _load(weights[k], residual) / 2
            solve_on_support(coupling, linear, following, self.by_budget[4], self.coupling[1])
            for k in range(len(weights)):
                add_multiple(vectors[1], -self.by_budget[4, k], vectors[2 + k])
            solve_triangular(root, count, vectors[1])
        return True

    def solve(self, given: Wiretap, answer: Answer) -> None:
        self.prepare(given)
        link, streams, size, multipliers = self.link, self.start(), len(self.axes), self.by_budget[0]
        factor, trial = shaped(self.factor, (size, streams)), shaped(self.trial, (size, streams))
        gradient, vectors = (
            shaped(self.gradient, factor.shape),
            shaped(self.vectors, (len(multipliers) + 2, padded(2 * size * streams))),
        )
        direction, bend = as_complex(vectors[0], factor.shape), as_complex(vectors[1], factor.shape)
        level, nats = smaller(larger(strength(link), 1e-3), 1.0), receive(link.bob, factor)
        rate, promise, least_gap, idle, steps, gap, bound = (
            nats - receive(link.eve, factor),
            math.inf,
            math.inf,
            0,
            0,
            math.inf,
            0.0,
        )
        answer.report[VALUE] = math.nan
        for steps in range(given.max_steps + 1):
            differentiate(link.bob, streams, link.scratch)
            differentiate(link.eve, streams, link.scratch)
            copy(gradient, shaped(link.bob.gradient, factor.shape))
            add_scaled(gradient, -1.0, shaped(link.eve.gradient, factor.shape))
            if steps == 0:
                self.estimate_multipliers(factor, gradient)
            least, is_last = self.evaluate(), steps == given.max_steps or streams == 0
            # Convergence is quadratic, so the gap is now about what the last step promised.
            if is_last or promise < 100 * given.tol * level:
                bound = certify(link, factor, gradient, multipliers, least, rate)
                gap = given.bits_per_nat * (bound - larger(rate, 0.0)) / level
                idle, least_gap = 0 if gap < 0.99 * least_gap else idle + 1, smaller(least_gap, gap)
            if gap <= given.tol or steps == given.max_steps:
                break
            if is_last or idle >= _PATIENCE or not self.move(factor, gradient, vectors):
                return
            floor, promise, length = (
                rate - 16 * EPS * (1 + nats + strength(link)),
                2 * larger(inner(gradient, direction), 0.0),
                1.0,
            )
            for attempt in range(31):
                length = length if attempt < 30 else 0.0
                copy(trial, factor)
                add_scaled(trial, length, direction)
                add_scaled(trial, length * length, bend)
                _shrink(link, trial, 1.0)
                nats = receive(link.bob, trial)
                rate = nats - receive(link.eve, trial)
                if rate >= floor + 1e-2 * length * promise:
                    break
                length /= 2
            copy(factor, trial)
            promise *= length > 0
            for k in range(len(multipliers)):
                multipliers[k] += sqrt(length) * (self.by_budget[1, k] - multipliers[k])

        antennas, is_useful = given.h_bob.shape[1], rate > 4 * EPS * (4 + strength(link))
        physical = shaped(self.span[0], (antennas, streams))
        if size < antennas:
            adjoint_product(physical, self.span[1], factor)
        else:
            copy(physical, factor)
        for i in range(antennas):
            scale(physical[i], self.by_antenna[0, i] * is_useful)
        covariance = shaped(answer.solution[0], (antennas, antennas))
        product_adjoint(covariance, physical, physical)
        for i in range(antennas):
            covariance[i, i] = covariance[i, i].real
            for j in range(i):
                covariance[j, i] = conj(covariance[i, j])
        add_scaled(answer.multipliers, given.bits_per_nat * is_useful, multipliers)
        answer.report[VALUE] = given.bits_per_nat * rate * is_useful + 0.0 * bound
        answer.report[BOUND] = larger(given.bits_per_nat * bound, answer.report[VALUE])
        answer.report[STATUS], answer.report[STEPS] = CONVERGED if gap <= given.tol else MAX_STEPS, steps
