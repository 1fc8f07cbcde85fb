"""The search over precoders for a network of Gaussian messages, compiled. `links.py` describes its input."""

import math
from typing import Any, NamedTuple

from torchsec.core.status import Status
from torchsec.information.topology import Topology
from torchsec.kernels import lagrangian
from torchsec.kernels.compiler import with_compiled_methods
from torchsec.kernels.interior_point import CONVERGED
from torchsec.kernels.lagrangian import State
from torchsec.kernels.linalg import (
    EPS,
    TINY,
    add_identity,
    cholesky,
    inner,
    invert,
    product_adjoint,
    row_space,
    scale,
    set_identity,
    solve_lower,
    solve_upper,
)
from torchsec.kernels.method import SCREENING_STEPS, STATUS, STEPS, VALUE, Answer
from torchsec.kernels.numbers import (
    Lanes,
    abs2,
    add_product,
    conj,
    exp,
    lane,
    lane_numbers,
    lanes,
    larger,
    log,
    smaller,
    sqrt,
    where,
)
from torchsec.kernels.plan import Plan
from torchsec.kernels.views import (
    Scalar,
    View,
    as_complex,
    clear,
    copy,
    new_complex_lanes,
    new_complexes,
    new_lanes,
    new_reals,
    part,
    shaped,
)

_FEASIBLE = int(Status.FEASIBLE)
# An instance counts as one at a high SNR once a wanted link could pass this.
_HIGH_SNR = 300.0
_SOFT_PENALTY = 2.0
# A stream that starts switched off keeps this share of its amplitude, so that it can come back.
_OFF = 0.03


@with_compiled_methods
class GaussianLinks(NamedTuple):
    """The Gaussian network. The budgets are the transmitters', and then those at the primary users."""

    channels: View  # [T, rows, Nt]
    noise: Scalar
    power: View
    limits: View
    coefficients: View
    layout: Topology
    # A stream starts switched on if a normal draw is below this.
    activity: float
    plan: Plan

    def allocate(self, space: View) -> "Search":
        (transmitters, rows, antennas), layout, most = self.channels.shape, self.layout, 1
        size, streams, links = min(rows, antennas), layout.columns[len(layout.senders)], len(layout.links)
        for receiver in range(len(layout.rows) - 1):
            most = max(most, layout.rows[receiver + 1] - layout.rows[receiver])
        shape = 2 * streams * size, layout.groups, layout.members, transmitters + len(self.limits)
        network = Network(
            layout,
            self.coefficients,
            self.activity,
            new_reals(space, 3),
            new_complexes(space, (transmitters, rows, size)),
            new_complex_lanes(space, (2, streams, rows)),
            new_complex_lanes(space, (links, 2, most * most)),
            new_lanes(space, (2, links)),
            new_complex_lanes(space, (len(layout.senders), size, size)),
            new_complex_lanes(space, size),
        )
        state = lagrangian.allocate(space, self.plan, shape, layout.is_optional, 0)
        return Search(network, state, new_complexes(space, (transmitters, size, antennas)))


@lagrangian.as_model
class Network(NamedTuple):
    """A point holds a row of antenna weights for each stream."""

    layout: Topology
    coefficients: View
    activity: float
    levels: View  # the losses' unit, the noise of this round, and the largest SNR
    channels: View  # [T, rows, n]
    received: View  # [2, streams, rows]: the amplitudes, and the slopes in them
    inverses: View  # [L, 2, ·]: of the covariance with and without the link's message
    by_link: View  # [2, L]: the rates, and the slopes in them
    roots: View  # [M, n, n], of each message's curvature
    row: View

    def antennas(self, receiver: int) -> tuple[int, int]:
        return self.layout.rows[receiver], self.layout.rows[receiver + 1] - self.layout.rows[receiver]

    def streams(self, message: int) -> tuple[int, int]:
        return self.layout.columns[message], self.layout.columns[message + 1]

    def enter(self, ceiling: float) -> bool:
        self.levels[1] = self.levels[2] / ceiling if ceiling else 1.0
        return not ceiling or self.levels[1] > 3

    def evaluate(self, y: View, losses: View, constraints: View, live: int) -> None:
        layout, received, (transmitters, _, size) = self.layout, self.received[0], self.channels.shape
        factor = as_complex(y, (len(received), size))
        for j in range(len(constraints)):
            constraints[j] = -1.0
        for message in range(len(layout.senders)):
            (first, last), sender = self.streams(message), layout.senders[message]
            own = part(factor, first, last - first)
            constraints[sender] += inner(own, own)
            for stream in range(first, last):
                for row in range(received.shape[1]):
                    total = 0.0
                    for k in range(size):
                        total = add_product(total, self.channels[sender, row, k], factor[stream, k])
                    received[stream, row] = total
        for j in range(transmitters, len(constraints)):
            top, count = self.antennas(len(layout.rows) - 1 - len(constraints) + j)
            for stream in range(len(received)):
                for row in range(top, top + count):
                    constraints[j] += abs2(received[stream, row])
        for link in range(len(layout.links)):
            (top, count), (first, last) = self.antennas(layout.links[link, 0]), self.streams(layout.links[link, 1])
            both, others = (
                shaped(self.inverses[link, 0], (count, count)),
                shaped(self.inverses[link, 1], (count, count)),
            )
            for i in range(count):
                for j in range(i + 1):
                    total = self.levels[1] * (i == j)
                    for stream in range(first):
                        total = add_product(total, received[stream, top + i], conj(received[stream, top + j]))
                    for stream in range(last, len(received)):
                        total = add_product(total, received[stream, top + i], conj(received[stream, top + j]))
                    others[j, i], others[i, j] = conj(total), total
                    for stream in range(first, last):
                        total = add_product(total, received[stream, top + i], conj(received[stream, top + j]))
                    both[j, i], both[i, j] = conj(total), total
            self.by_link[0, link] = log(invert(both) / invert(others))
        clear(losses)
        for entry in range(len(layout.entries)):
            losses[layout.entries[entry, 0]] += (
                self.coefficients[entry] / self.levels[0] * self.by_link[0, layout.entries[entry, 1]]
            )

    def weigh_links(self, on_losses: View) -> None:
        clear(self.by_link[1])
        for entry in range(len(self.layout.entries)):
            loss, link = self.layout.entries[entry, 0], self.layout.entries[entry, 1]
            self.by_link[1, link] += self.coefficients[entry] / self.levels[0] * on_losses[loss]

    def differentiate(self, y: View, on_losses: View, on_constraints: View, gradient: View) -> None:
        layout, received, slopes, (transmitters, _, size) = (
            self.layout,
            self.received[0],
            self.received[1],
            self.channels.shape,
        )
        factor, out = as_complex(y, (len(received), size)), as_complex(gradient, (len(received), size))
        self.weigh_links(on_losses)
        clear(slopes)
        for link in range(len(layout.links)):
            (top, count), (first, last) = self.antennas(layout.links[link, 0]), self.streams(layout.links[link, 1])
            both, others = (
                shaped(self.inverses[link, 0], (count, count)),
                shaped(self.inverses[link, 1], (count, count)),
            )
            for i in range(count):
                for j in range(count):
                    on_own, on_others = (
                        self.by_link[1, link] * both[i, j],
                        self.by_link[1, link] * (both[i, j] - others[i, j]),
                    )
                    for stream in range(len(received)):
                        weight = on_own if first <= stream < last else on_others
                        slopes[stream, top + i] = add_product(
                            slopes[stream, top + i], weight, received[stream, top + j]
                        )
        for j in range(transmitters, len(on_constraints)):
            top, count = self.antennas(len(layout.rows) - 1 - len(on_constraints) + j)
            for stream in range(len(received)):
                for row in range(top, top + count):
                    slopes[stream, row] = on_constraints[j] * received[stream, row]
        for message in range(len(layout.senders)):
            sender = layout.senders[message]
            for stream in range(*self.streams(message)):
                for k in range(size):
                    total = on_constraints[sender] * factor[stream, k]
                    for row in range(received.shape[1]):
                        total = add_product(total, conj(self.channels[sender, row, k]), slopes[stream, row])
                    out[stream, k] = 2.0 * total

    def factorise(self, prices: View, floor: Lanes) -> None:
        """Each message's curvature as in WMMSE, with each link's weight and each budget's price made positive."""
        layout, (transmitters, _, size), primaries = self.layout, self.channels.shape, len(prices) - len(self.channels)
        clear(self.roots)
        for message in range(len(layout.senders)):
            root, channel = self.roots[message], self.channels[layout.senders[message]]
            add_identity(root, prices[layout.senders[message]] + floor)
            for link in range(len(layout.links) + primaries):
                budget = link - len(layout.links)
                top, count = self.antennas(
                    layout.links[link, 0] if budget < 0 else len(layout.rows) - 1 - primaries + budget
                )
                for i in range(count):
                    clear(self.row)
                    for j in range(count):
                        weight = (
                            (prices[transmitters + budget] + floor) * (i == j)
                            if budget >= 0
                            else self.inverses[link, 0, i * count + j]
                        )
                        if budget < 0 and layout.links[link, 1] != message:
                            weight = self.inverses[link, 1, i * count + j] - weight
                        weight = weight * abs(self.by_link[1, link]) if budget < 0 else weight
                        for k in range(size):
                            self.row[k] = add_product(self.row[k], weight, channel[top + j, k])
                    for k in range(size):
                        for other in range(k + 1):
                            root[k, other] = add_product(root[k, other], conj(channel[top + i, k]), self.row[other])
            cholesky(root)

    def precondition(self, state: State) -> None:
        count = len(state.slopes) - len(state.multipliers)
        self.evaluate(state.y, part(state.values[1], 0, count), part(state.values[1], count, len(state.multipliers)), 1)
        lagrangian.augmented(state, state.values[1])
        self.weigh_links(state.slopes)
        self.factorise(state.multipliers, lanes(0.1))

    def stretch(self, vector: View, transposed: bool) -> None:
        columns = as_complex(vector, (self.received.shape[1], len(self.row), 1))
        for message in range(len(self.roots)):
            for stream in range(*self.streams(message)):
                if transposed:
                    solve_lower(self.roots[message], columns[stream])
                else:
                    solve_upper(self.roots[message], columns[stream])

    def is_wanted(self, link: int) -> bool:
        for entry in range(len(self.coefficients)):
            if self.layout.entries[entry, 1] == link:
                return self.coefficients[entry] <= 0
        return False

    def aim(self, draws: View, vector: View, is_plain: Any) -> None:
        """Unit beams: what the message's own receiver is to get, at random, through the inverse of the curvature."""
        layout, (streams, rows), size = self.layout, self.received[0].shape, len(self.row)
        factor, drawn = as_complex(vector, (streams, size)), as_complex(draws, (streams, rows))
        for message in range(len(layout.senders)):
            (first, last), channel = self.streams(message), self.channels[layout.senders[message]]
            for stream in range(first, last):
                for k in range(size):
                    factor[stream, k] = 1e-20 * drawn[stream, k]
                for link in range(len(layout.links)):
                    top, count = self.antennas(layout.links[link, 0])
                    for i in range(count if layout.links[link, 1] == message and self.is_wanted(link) else 0):
                        weight = where(
                            is_plain,
                            1.0 * (i == stream - first) + 0.01 * drawn[stream, top + i],
                            drawn[stream, top + i],
                        )
                        for k in range(size):
                            factor[stream, k] = add_product(factor[stream, k], conj(channel[top + i, k]), weight)
        self.stretch(vector, True)
        self.stretch(vector, False)
        for stream in range(streams):
            scale(factor[stream], 1.0 / sqrt(inner(factor[stream], factor[stream]) + TINY))

    def shrink(self, state: State, least_load: float) -> None:
        """Scales each transmitter into its budget, and then all into the limits at the primary users."""
        count, factor = (
            len(state.slopes) - len(state.multipliers),
            as_complex(state.y, (self.received.shape[1], len(self.row))),
        )
        losses, loads, shared = (
            part(state.values[0], 0, count),
            part(state.values[0], count, len(state.multipliers)),
            lanes(1.0),
        )
        for is_own in (True, False):
            self.evaluate(state.y, losses, loads, 1)
            for j in range(len(self.channels), len(loads) * (not is_own)):
                shared = larger(shared, loads[j] + 1.0)
            for message in range(len(self.roots)):
                (first, last), sender = self.streams(message), self.layout.senders[message]
                own = larger(loads[sender] + 1.0, where(state.multipliers[sender] > 1e-2, least_load, 1.0))
                scale(part(factor, first, last - first), 1.0 / sqrt(own if is_own else shared))

    def start(self, state: State, draws: View, first: int) -> None:
        """The first start is regularised zero forcing. The others draw their streams, beams and regularisation."""
        layout, (streams, rows), is_plain = self.layout, self.received[0].shape, lane_numbers() + first == 0
        factor, amplitudes = as_complex(state.y, (streams, len(self.row))), state.vectors[3]
        choices = part(draws, 2 * streams * rows, 2 * streams + 1)
        for stream in range(streams):
            is_on = is_plain | (choices[2 * stream] < self.activity)
            amplitudes[stream] = where(is_on, where(is_plain, 1.0, exp(0.5 * choices[2 * stream + 1])), _OFF)
        for link in range(len(layout.links)):
            count, is_wanted = self.antennas(layout.links[link, 0])[1], self.is_wanted(link)
            both, others = (
                shaped(self.inverses[link, 0], (count, count)),
                shaped(self.inverses[link, 1], (count, count)),
            )
            set_identity(others)
            set_identity(both)
            scale(both, 1.0 * (not is_wanted))
            self.by_link[1, link] = (
                smaller(amplitudes[layout.columns[layout.links[link, 1]]], 1.0) / self.levels[1] / streams
            )
        clear(state.multipliers)
        self.factorise(state.multipliers, where(is_plain, 1.0, exp(2.0 * abs(choices[2 * streams]))))
        self.aim(draws, state.y, is_plain)
        # Aimed beams and a stiff penalty miss the optima at which one user sends full power past the primary users.
        is_limited = len(state.multipliers) > len(self.channels) > 1 and self.levels[2] <= _HIGH_SNR
        is_isotropic = (lane_numbers() + first > 0) & (choices[2 * streams] < (0.0 if is_limited else -math.inf))
        if is_limited:
            state.penalty[0] = _SOFT_PENALTY
        for stream in range(streams):
            for k in range(len(self.row)):
                drawn = as_complex(draws, (streams, rows))[stream, k]
                factor[stream, k] = where(is_isotropic, drawn, factor[stream, k] * amplitudes[stream])
        for j in range(len(state.multipliers)):
            state.multipliers[j] = 0.5
        self.shrink(state, 1e-9)

    def mutate(self, state: State, draws: View, mask: Any) -> None:
        """Switches a few streams off, and gives a few others a new beam at full power."""
        (streams, rows), size = self.received[0].shape, len(self.row)
        factor, fresh = as_complex(state.y, (streams, size)), as_complex(state.vectors[3], (streams, size))
        choices, power, least = (
            part(draws, 2 * streams * rows, 2 * streams),
            inner(state.y, state.y) / streams,
            lanes(math.inf),
        )
        self.precondition(state)
        self.aim(draws, state.vectors[3], lanes(0.0) > 1)
        for stream in range(streams):
            least = smaller(
                least, choices[2 * stream] + where(inner(factor[stream], factor[stream]) > 0.01 * power, 1.0, 0.0)
            )
        for stream in range(streams):
            is_strong = inner(factor[stream], factor[stream]) > 0.01 * power
            is_new = mask & (choices[2 * stream] + where(is_strong, 1.0, 0.0) <= least + 0.2)
            kept = where(mask & is_strong & (choices[2 * stream + 1] > 0.7), _OFF, 1.0)
            for k in range(size):
                factor[stream, k] = where(is_new, fresh[stream, k] * sqrt(2.0 * power), factor[stream, k] * kept)


@with_compiled_methods
class Search(NamedTuple):
    network: Network
    state: State
    bases: View  # [T, n, Nt]: orthonormal rows that span each transmitter's channels

    def prepare(self, given: GaussianLinks) -> None:
        network, layout, (transmitters, rows, antennas) = self.network, given.layout, given.channels.shape
        receivers, peak, weight = len(layout.rows) - 1 - len(given.limits), TINY, TINY
        for sender in range(transmitters):
            channel = network.channels[sender]
            if rows < antennas:
                row_space(self.bases[sender], given.channels[sender])
                product_adjoint(channel, given.channels[sender], self.bases[sender])
            else:
                copy(channel, given.channels[sender])
            for receiver in range(len(layout.rows) - 1):
                level = given.noise if receiver < receivers else given.limits[receiver - receivers]
                scale(
                    part(channel, layout.rows[receiver], network.antennas(receiver)[1]),
                    sqrt(given.power[sender] / level),
                )
        for entry in range(len(layout.entries)):
            receiver, message = layout.links[layout.entries[entry, 1], 0], layout.links[layout.entries[entry, 1], 1]
            own = part(network.channels[layout.senders[message]], layout.rows[receiver], network.antennas(receiver)[1])
            if given.coefficients[entry] < 0:
                peak, weight = larger(peak, inner(own, own)), larger(weight, -given.coefficients[entry])
        # A budget's multiplier is then about 1.
        streams = min(network.received.shape[1] / transmitters, len(network.row))
        network.levels[0], network.levels[2] = weight * smaller(larger(peak, 1e-6), sqrt(1.0 * streams)) + TINY, peak

    def solve(self, given: GaussianLinks, answer: Answer) -> None:
        self.prepare(given)
        network, state, report, antennas = self.network, self.state, answer.report, given.channels.shape[2]
        left, report[SCREENING_STEPS] = lagrangian.screen(
            network, state, given.plan, int(network.levels[2] > _HIGH_SNR)
        )
        status, report[STEPS] = lagrangian.converge(network, state, given.plan, left)
        network.shrink(state, 0.99)
        count, bits = len(state.slopes) - len(state.multipliers), network.levels[0] / math.log(2)
        network.evaluate(
            state.y, part(state.values[0], 0, count), part(state.values[0], count, len(state.multipliers)), 1
        )
        value = bits * lagrangian.utility(state, state.values[0])
        is_useful = not value <= 64 * EPS
        factor = as_complex(state.y, (network.received.shape[1], len(network.row)))
        physical = shaped(answer.solution[0], (len(factor), antennas))
        for message in range(len(network.roots) * is_useful):
            sender = given.layout.senders[message]
            for stream in range(*network.streams(message)):
                for k in range(len(network.row)):
                    entry = lane(factor[stream, k], 0) * sqrt(given.power[sender])
                    for i in range(antennas if len(network.row) < antennas else 0):
                        physical[stream, i] = add_product(physical[stream, i], conj(self.bases[sender, k, i]), entry)
                    if len(network.row) == antennas:
                        physical[stream, k] = entry
        for j in range(len(state.slopes) * is_useful):
            answer.multipliers[j] = lane(state.slopes[j], 0) * (1.0 if j < count else bits)
        report[VALUE], report[STATUS] = value * is_useful, status if is_useful or status == CONVERGED else _FEASIBLE
