"""The default relay solver, compiled: from an instance's fields to its `Network`, and from the search to its answer."""

import math
from typing import NamedTuple

from torchsec.core.status import Status
from torchsec.kernels import interior_point, momentum
from torchsec.kernels.compiler import compiled, with_compiled_methods
from torchsec.kernels.interior_point import CONVERGED, InteriorPoint
from torchsec.kernels.linalg import (
    EPS,
    TINY,
    add_identity,
    adjoint_product,
    cholesky,
    inner,
    set_identity,
    solve_lower,
    solve_upper,
)
from torchsec.kernels.method import BOUND, STATUS, STEPS, VALUE, Answer
from torchsec.kernels.momentum import Screening
from torchsec.kernels.numbers import abs2, add_product, conj, exp, join, larger, smaller, sqrt
from torchsec.kernels.views import Scalar, View, as_complex, clear, copy, flat, new_complexes, new_reals, part, shaped
from torchsec.problems.relay import kernel_network
from torchsec.problems.relay.kernel_network import Network
from torchsec.problems.relay.multicast import FAINTEST
from torchsec.problems.relay.settings import AF, DF, FIRST_MU, JAMMING, MULTICAST, PILOT_MU, ROUGH

_FEASIBLE = int(Status.FEASIBLE)


@with_compiled_methods
class Relays(NamedTuple):
    """The relay. A field that a problem lacks is empty."""

    kind: int
    streams: int
    h_sr: View  # [n]
    h_direct: View  # [K], from the source to every receiver
    h_relays: View  # [K, n], from the relays to every receiver
    source_power: View
    power: View
    relay_sum_power: View
    relay_power: View
    noise: Scalar
    draws: View
    counts: View
    schedule: View
    refined: int
    tol: float
    max_steps: int

    def allocate(self, space: View) -> "RelayKernel":
        (receivers, relays), is_multicast = self.h_relays.shape, self.kind == MULTICAST
        shared = len(self.power) + len(self.relay_sum_power) + len(self.source_power) * is_multicast
        size, budgets = relays + self.streams - 1, shared + len(self.relay_power)
        shape, variables = (receivers, size, self.streams, shared, budgets), 2 * self.streams * size
        is_noisy, jamming = is_multicast or self.kind == AF, 1.0 * (self.kind == JAMMING)
        newton = interior_point.allocate(space, variables + is_multicast, receivers - 1 + is_multicast, budgets)
        return RelayKernel(
            kernel_network.allocate(space, shape, is_multicast, is_noisy, jamming, self.draws),
            newton,
            momentum.allocate(space, len(self.draws) * self.draws.shape[2], variables),
            new_complexes(space, (2, relays)),
            new_complexes(space, (size, size)),
            new_reals(space, len(newton.point)),
            new_reals(space, len(newton.x)),
        )


@compiled
def _share(part: float, budget: float) -> float:
    return part / budget if part > 0 else 1.0


@compiled
def _least(budget: View, index: int, factor: float, other: float) -> float:
    return smaller(other, factor * budget[index]) if len(budget) else other


@compiled
def _secrecy_network(given: Relays, network: Network, scale: View) -> None:
    """As `SecrecyRelay.network`."""
    receivers, size = network.beams.shape
    snr, trace = given.source_power[0] / given.noise if len(given.source_power) else 0.0, 0.0
    for i in range(size):
        most = _least(given.power, 0, 1.0, _least(given.relay_power, i, 1.0, math.inf))
        first_hop = given.h_sr[i] * sqrt(snr) if given.kind == AF else join(1.0, 0.0)
        gain = sqrt(most / given.noise / (1.0 + abs2(first_hop) * (given.kind == AF)))
        scale[0, i], trace = sqrt(most), trace + 1.0
        for k in range(receivers):
            network.beams[k, i] = given.h_relays[k, i] * gain * first_hop
            network.noise[k, i] = abs2(given.h_relays[k, i] * gain) * (given.kind == AF)
        if len(given.power):
            network.fixed[0, i] = _share(most, given.power[0])
        if len(given.relay_power):
            network.fixed[network.shared + i, i] = _share(most, given.relay_power[i])
    trace, unit = trace if len(given.relay_power) else 1.0, 1e-6
    for k in range(receivers):
        direct = abs2(given.h_direct[k]) * snr if given.kind == JAMMING else 0.0
        network.floor[k], network.noise_weight[k] = 1.0 + direct, 1.0
        peak = smaller(trace * inner(network.beams[k], network.beams[k]), 1.0)
        unit = larger(unit, peak * (smaller(direct, 1.0) if given.kind == JAMMING else 1.0 * (k == 0)))
    network.unit[0] = unit


@compiled
def _multicast_network(given: Relays, network: Network, scale: View) -> float:
    """As `MulticastRelay.network`. Returns the source's largest gain."""
    receivers, relays = given.h_relays.shape
    source = _least(given.power, 0, 0.5, _least(given.source_power, 0, 0.5, math.inf))
    amplitude, network.unit[0] = sqrt(source / given.noise), 1.0
    for i in range(relays):
        most = _least(given.relay_sum_power, 0, 1.0, _least(given.relay_power, i, 1.0, math.inf))
        most, first_hop = _least(given.power, 0, 0.5, most), given.h_sr[i] * amplitude
        gain, signal = sqrt(most / given.noise / (1.0 + abs2(first_hop))), abs2(first_hop)
        scale[0, i], scale[1, i] = gain, gain * (first_hop * first_hop / signal if signal > TINY else join(1.0, 0.0))
        for k in range(receivers):
            network.beams[k, i] = given.h_relays[k, i] * gain * first_hop
            network.noise[k, i] = abs2(given.h_relays[k, i] * gain)
        if len(given.power):
            network.fixed[0, i] = _share(2 * most, given.power[0]) if most > 0 else 1.0 * (given.power[0] == 0)
        if len(given.relay_sum_power):
            network.fixed[network.shared - 1, i] = _share(most, given.relay_sum_power[0])
        if len(given.relay_power):
            network.fixed[network.shared + i, i] = _share(most, given.relay_power[i])
        for j in range(len(network.fixed)):
            network.scaled[j, i] = network.fixed[j, i] * signal / (1.0 + signal)
            network.fixed[j, i] /= 1.0 + signal
    if len(given.power):
        network.source[0] = _share(2 * source, given.power[0])
    if len(given.source_power):
        network.source[len(given.power)] = _share(2 * source, given.source_power[0])
    for k in range(receivers):
        network.noise_weight[k] = abs2(given.h_direct[k] * amplitude)
        network.floor[k] = network.noise_weight[k] + FAINTEST
        if given.streams == 2:
            network.beams[k, relays] = given.h_direct[k] * amplitude
    for j in range(network.shared if given.streams == 2 else 0):
        network.scaled[j, relays] = network.source[j]
    return sqrt(source)


@compiled
def _set_edge(network: Network, p: float) -> None:
    for j in range(len(network.fixed)):
        room = 1.0 / larger(1.0 - network.source[j] / p, 1e-12)
        for i in range(*network.elements(j)):
            network.edge[j, i] = (network.fixed[j, i] + network.scaled[j, i] / p) * room


@compiled
def _judge(network: Network, x: View, values: View, fill: bool) -> float:
    """Scales x into the budgets, or with `fill` onto their edge, and returns its worst loss."""
    size, load = network.beams.shape[1], TINY if fill else 1.0
    end, weights = 2 * network.streams * size, as_complex(x, (network.streams, size))
    if network.is_multicast:
        x[end] = larger(x[end], 1.0)
    _set_edge(network, x[end] if network.is_multicast else 1.0)
    for j in range(len(network.edge)):
        used = 0.0
        for i in range(*network.elements(j)):
            for stream in range(network.streams):
                used += network.edge[j, i] * abs2(weights[stream, i])
        load = larger(load, used)
    for i in range(end):
        x[i] /= sqrt(load)
    network.evaluate(x, values)
    worst = values[0]
    for k in range(len(values) - len(network.edge)):
        worst = larger(worst, values[k]) + 0.0 * values[k]
    return worst


@compiled
def _turn_down(network: Network, x: View, values: View, trial: View) -> None:
    """In steps of 6 dB while that raises a positive secrecy rate, since relays also forward noise."""
    least = _judge(network, x, values, False)
    copy(trial, x)
    for _ in range(15):
        for i in range(len(trial)):
            trial[i] /= 2
        loss = _judge(network, trial, values, False)
        if loss < smaller(least, 0.0):
            least = loss
            copy(x, trial)
        elif least < 0:
            return


@compiled
def _to_standard_phase(network: Network, x: View) -> None:
    """As `Network.in_standard_phase`."""
    receivers, size = network.beams.shape
    weights, first = as_complex(x, (network.streams, size)), int(network.jamming)
    received, other = join(0.0, 0.0), join(0.0, 0.0)
    for k in range(first, receivers if network.is_multicast or network.jamming else 1):
        received, other = received + network.amplitudes[k, 0], other + network.amplitudes[k, network.streams - 1]
    other = other * (network.streams - 1)
    length = sqrt(abs2(received) + abs2(other))
    received, other = (received / length, other / length) if length > 0 else (join(1.0, 0.0), other)
    reference = received * network.amplitudes[0, network.streams - 1] - other * network.amplitudes[0, 0]
    turn = conj(reference) / sqrt(abs2(reference)) if abs2(reference) > 0 else join(1.0, 0.0)
    for i in range(size):
        a, b = weights[0, i], weights[network.streams - 1, i]
        weights[network.streams - 1, i] = (received * b - other * a) * turn
        weights[0, i] = conj(received) * a + conj(other) * b


@compiled
def _bound(network: Network, multipliers: View, matrix: View, column: View, nats: float) -> float:
    """As `DFNewton._bound`, to within a factor 2 of its distance from the `nats` reached.

    With the eavesdroppers L and the budgets B averaged, no ratio passes r once b (r·L + (r − 1)·B)⁻¹ bᴴ ≤ 1.
    """
    (receivers, size), beams, on_losses, on_budgets = network.beams.shape, network.beams, TINY, TINY
    for k in range(len(multipliers)):
        on_losses += multipliers[k] * (k < receivers - 1)
        on_budgets += multipliers[k] * (k >= receivers - 1)
    for step in range(48):
        bound = nats + 2e-9 * network.unit[0] * 2.0**step
        clear(matrix)
        for i in range(size):
            for j in range(len(network.fixed)):
                matrix[i, i] += math.expm1(bound) * network.fixed[j, i] * multipliers[receivers - 1 + j] / on_budgets
            for k in range(1, receivers):
                weighted = conj(beams[k, i]) * (exp(bound) * multipliers[k - 1] / on_losses)
                for j in range(i + 1):
                    matrix[i, j] = add_product(matrix[i, j], weighted, beams[k, j])
            column[i, 0] = conj(beams[0, i])
        cholesky(matrix)
        solve_lower(matrix, column)
        if inner(column, column) <= 1.0:
            return bound
    return math.inf


@with_compiled_methods
class RelayKernel(NamedTuple):
    network: Network
    newton: InteriorPoint
    screening: Screening
    scale: View  # [2, n], from weights to physical ones
    matrix: View
    winner: View  # the interior point of the best candidate
    best: View  # the best feasible x, since interior points need not improve

    def prepare(self, given: Relays) -> float:
        network, gain = self.network, 0.0
        if network.is_multicast:
            gain = _multicast_network(given, network, self.scale)
        else:
            _secrecy_network(given, network, self.scale)
            nulled = part(network.beams, 0, 1) if network.jamming else part(network.beams, 1, len(network.beams) - 1)
            adjoint_product(self.matrix, nulled, nulled)
            add_identity(self.matrix, 1.0 + 4 * EPS * inner(nulled, nulled))
            cholesky(self.matrix)
            set_identity(network.steer)
            solve_lower(self.matrix, network.steer)
            solve_upper(self.matrix, network.steer)
        rows = as_complex(network.beam_rows, (len(network.beams), 2, network.beam_rows.shape[1] // 2))
        for k in range(len(rows)):
            for i in range(network.beams.shape[1]):
                rows[k, 0, i], rows[k, 1, i] = conj(network.beams[k, i]), conj(network.beams[k, i]) * join(0.0, 1.0)
        return gain

    def search(self, given: Relays) -> tuple[float, int, int]:
        """Screens the starts, refines the best few and converges on the winner. Returns its loss, status and steps."""
        network, newton, pool = self.network, self.newton, self.screening.pool
        end, p, least, status, steps = pool.ranked.shape[1], 1.3, math.inf, CONVERGED, 0
        # The source's best power hardly depends on the start, so a pilot run, as number −1, fixes it for the screening.
        for number in range(-network.is_multicast, given.refined + 1):
            if number <= 0:
                _set_edge(network, p if network.is_multicast else 1.0)
                rounds = len(given.counts) - 1 if number == 0 else 1
                momentum.screen(network, self.screening, part(given.counts, number + 1, rounds), given.schedule)
            tol, limit = (0.1, 12) if number < 0 else (ROUGH, 40 * (given.refined > 1))
            if number < given.refined:
                copy(newton.x, pool.ranked[max(number, 0)])
                newton.x[end] = p
                if given.kind == AF:
                    _turn_down(network, newton.x, newton.values, newton.trial)
                interior_point.begin(network, newton, PILOT_MU if number < 0 else FIRST_MU)
            else:
                copy(newton.point, self.winner)
                tol, limit = given.tol, given.max_steps
            status, steps = interior_point.minimise(network, newton, tol, limit)
            copy(newton.trial, newton.x)
            loss = _judge(network, newton.trial, newton.values, False)
            if number < 0:
                p = larger(newton.x[end], 1.001)
            elif not loss >= least + (10 * tol if number == given.refined and status == CONVERGED else 0.0):
                least = loss
                copy(self.winner, newton.point)
                copy(self.best, newton.trial)
            elif number == given.refined:
                status = max(status, interior_point.STALLED * (status == CONVERGED))
        return least, status, steps

    def solve(self, given: Relays, answer: Answer) -> None:
        network, newton, report, relays = self.network, self.newton, answer.report, given.h_relays.shape[1]
        source_gain = self.prepare(given)
        loss, status, steps = self.search(given)
        network.evaluate(self.best, newton.values)
        _to_standard_phase(network, self.best)
        weights, nats = as_complex(self.best, (network.streams, network.beams.shape[1])), -loss * network.unit[0]
        is_useful = network.is_multicast or nats > 64 * EPS
        physical, slope = shaped(answer.solution[0], (network.streams, relays)), network.unit[0] * is_useful
        for stream in range(network.streams if is_useful or network.jamming else 0):
            for i in range(relays):
                physical[stream, i] = weights[stream, i] * self.scale[stream, i]
        if network.is_multicast:
            snr, gain = exp(nats), source_gain / sqrt(self.best[len(flat(weights)) * 2])
            nats, slope, answer.solution[1][0] = math.log1p(snr) / 2, snr / (1.0 + snr) / 2, gain
            for stream in range(2 * (network.streams - 1)):
                answer.solution[2][stream] = weights[stream, relays] * gain
        for k in range(len(newton.multipliers)):
            answer.multipliers[k] = newton.multipliers[k] * (
                1.0 * is_useful if k < newton.objectives else slope / math.log(2)
            )
        report[VALUE], report[STEPS] = nats * is_useful / math.log(2), steps
        # Without a positive rate there is no isolated optimum to converge on, and more steps would not help.
        report[STATUS] = status if is_useful or status == CONVERGED else _FEASIBLE
        if given.kind == DF:
            column = as_complex(newton.move, (relays, 1))
            report[BOUND] = _bound(network, newton.multipliers, self.matrix, column, larger(nats, 0.0)) / math.log(2)
            if not is_useful and report[BOUND] <= given.tol:
                report[STATUS] = CONVERGED
