"""The search over precoders for a finite alphabet, compiled. `alphabets.py` describes its input."""

import math
from typing import Any, NamedTuple

from torchsec.algorithms.gqmp.problem import LEAST_LIMIT
from torchsec.core.status import Status
from torchsec.information.alphabet_kernel import Quadrature, information, new_quadrature, pairwise_information
from torchsec.information.nodes import FINE
from torchsec.information.tables import Rules, Symbols
from torchsec.kernels import lagrangian
from torchsec.kernels.compiler import with_compiled_methods
from torchsec.kernels.interior_point import CONVERGED
from torchsec.kernels.lagrangian import State
from torchsec.kernels.linalg import (
    EPS,
    TINY,
    add_identity,
    add_scaled,
    cholesky,
    inner,
    scale,
    solve_lower,
    solve_upper,
)
from torchsec.kernels.method import STATUS, STEPS, VALUE, Answer
from torchsec.kernels.numbers import (
    Lanes,
    add_product,
    any_lane,
    conj,
    exp,
    join,
    lane,
    lane_numbers,
    lanes,
    larger,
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
    new_integers,
    new_lanes,
    new_reals,
    part,
    shaped,
)
from torchsec.problems.precoding.terms import ALL, PAIRWISE, Terms

_FEASIBLE = int(Status.FEASIBLE)
# A start is tried at this many levels, 6 dB apart. With a finite alphabet, rates are flat at too high a power.
_LEVELS = 12


@with_compiled_methods
class Alphabets(NamedTuple):
    """The finite-alphabet. With `gains`, the links are transmit correlations. Without, they are known channels."""

    links: View  # [L, transmitters, R, Nt]
    gains: View  # [L, receive antennas]
    noise: Scalar
    power: View
    forms: View
    levels: View
    coefficients: View
    layout: Terms
    messages: int
    streams: int
    symbols: tuple[Symbols, Symbols]  # of all the messages, and of all but one
    rules: tuple[Rules, Rules]  # for the first listener, and for the others
    plan: Plan

    def allocate(self, space: View) -> "AlphabetKernel":
        (_, transmitters, outputs, antennas), terms, symbols = self.links.shape, len(self.layout.terms), self.symbols[0]
        columns, is_known = self.messages * self.streams, self.gains.shape[1] == 0
        precoding = Precoding(
            self.layout,
            self.coefficients,
            self.gains,
            self.streams,
            self.symbols,
            self.rules,
            new_integers(space, 2),
            new_reals(space, 1),
            new_complexes(space, self.links.shape),
            new_complexes(space, self.forms.shape),
            new_complexes(space, (antennas, antennas)),
            new_lanes(space, 1),
            new_complex_lanes(space, (len(self.links), columns, outputs)),
            new_complex_lanes(space, (terms + 1, columns, outputs)),
            new_complex_lanes(space, (len(self.forms), columns, antennas)),
            new_lanes(space, (2, terms)),
            new_lanes(space, (2, columns * columns)),
            new_lanes(space, (3, len(symbols.features))),
            new_lanes(space, (2, _LEVELS)),
            new_complexes(space, (2, columns, outputs)),
            new_quadrature(space, outputs, len(symbols.vectors) * is_known, len(symbols.leaders)),
        )
        shape = 2 * columns * antennas, self.layout.groups, self.layout.members, transmitters + len(self.forms)
        return AlphabetKernel(precoding, lagrangian.allocate(space, self.plan, shape, self.layout.groups > 1, 0))


@lagrangian.as_model
class Precoding(NamedTuple):
    """A point holds a row of antenna weights for each stream."""

    layout: Terms
    coefficients: View
    gains: View
    streams: int
    symbols: tuple[Symbols, Symbols]
    rules: tuple[Rules, Rules]
    mode: View  # the round's stage, and whether slopes can be left out
    unit: View
    links: View
    forms: View
    root: View  # of I + Σ forms, in whose metric the feasible set is about a ball
    length: View  # of the point in that metric
    received: View  # [L, columns, R]
    slopes: View  # [T + 1, columns, R]: each term's in what is received, and room for their sum
    disturbed: View  # [K, columns, Nt]
    by_term: View  # [2, T]: the values, and the slopes in them
    grams: View
    scratch: View
    by_level: View
    single: View
    quadrature: Quadrature

    def enter(self, stage: int, level: float) -> bool:
        self.mode[0] = stage
        return True

    def column(self, term: int, index: int) -> int:
        """Which of all the streams is the term's stream of this number."""
        skipped = self.layout.terms[term, 1]
        return index + self.streams * (skipped != ALL and index >= skipped * self.streams)

    def pairwise(self, term: int, beams: View) -> Lanes:
        link, symbols, slopes = (
            self.layout.terms[term, 0],
            self.symbols[int(self.layout.terms[term, 1] != ALL)],
            self.slopes[term],
        )
        count, received = symbols.vectors.shape[1], self.received[link]
        gram, on_gram, left = (
            shaped(self.grams[0], (count, count)),
            shaped(self.grams[1], (count, count)),
            beams if self.gains.shape[1] else received,
        )
        for a in range(count):
            for b in range(a + 1):
                entry = 0.0
                for r in range(received.shape[1]):
                    entry = add_product(entry, conj(left[self.column(term, a), r]), received[self.column(term, b), r])
                gram[b, a], gram[a, b] = entry.imag, entry.real
        value = pairwise_information(
            symbols, part(self.grams[0], 0, count * count), self.gains[link], self.scratch, self.grams[1]
        )
        for a in range(count):
            for b in range(a + 1):
                first, second = self.column(term, a), self.column(term, b)
                weight = join(on_gram[a, b], on_gram[b, a] * (a != b))
                for r in range(received.shape[1]):
                    slopes[first, r] = add_product(slopes[first, r], conj(weight), received[second, r])
                    slopes[second, r] = add_product(slopes[second, r], weight, received[first, r])
        return value

    def integrated(self, term: int, live: int) -> Lanes:
        link, symbols, value = (
            self.layout.terms[term, 0],
            self.symbols[int(self.layout.terms[term, 1] != ALL)],
            lanes(0.0),
        )
        count, outputs = symbols.vectors.shape[1], self.received.shape[2]
        for k in range(live):
            for a in range(count):
                for r in range(outputs):
                    self.single[0, a, r] = lane(self.received[link, self.column(term, a), r], k)
            found = information(
                self.quadrature,
                symbols,
                self.rules[min(link, 1)],
                self.mode[0],
                self.single[0],
                self.single[1],
                not self.mode[1],
            )
            value = where(lane_numbers() >= k, found, value)
            for a in range(count):
                for r in range(self.rules[min(link, 1)].nodes.shape[1] // 2):
                    place = term, self.column(term, a), r
                    self.slopes[place] = where(lane_numbers() >= k, self.single[1, a, r], self.slopes[place])
        return value

    def sender(self, column: int) -> int:
        return column // self.streams if self.links.shape[1] > 1 else 0

    def loads(self, y: View, loads: View) -> None:
        """Each less one."""
        transmitters, antennas = self.links.shape[1], len(self.root)
        beams = as_complex(y, (self.received.shape[1], antennas))
        for j in range(len(loads)):
            loads[j] = -1.0
        for column in range(len(beams)):
            loads[self.sender(column)] += inner(beams[column], beams[column])
            for k in range(len(self.forms)):
                for i in range(antennas):
                    total = 0.0
                    for j in range(antennas):
                        total = add_product(total, self.forms[k, i, j], beams[column, j])
                    self.disturbed[k, column, i] = total
        for k in range(len(self.forms)):
            loads[transmitters + k] += inner(beams, self.disturbed[k])

    def evaluate(self, y: View, losses: View, constraints: View, live: int) -> None:
        (listeners, columns, outputs), entries = self.received.shape, self.layout.entries
        beams = as_complex(y, (columns, len(self.root)))
        self.loads(y, constraints)
        for link in range(listeners):
            for column in range(columns):
                channel = self.links[link, self.sender(column)]
                for r in range(outputs):
                    total = 0.0
                    for i in range(len(self.root)):
                        total = add_product(total, channel[r, i], beams[column, i])
                    self.received[link, column, r] = total
        clear(self.slopes)
        for term in range(len(self.layout.terms)):
            self.by_term[0, term] = (
                self.pairwise(term, beams) if self.mode[0] == PAIRWISE else self.integrated(term, live)
            )
        clear(losses)
        for entry in range(len(entries)):
            losses[entries[entry, 0]] += self.coefficients[entry] / self.unit[0] * self.by_term[0, entries[entry, 1]]

    def differentiate(self, y: View, on_losses: View, on_constraints: View, gradient: View) -> None:
        (listeners, columns, outputs), entries, terms = self.received.shape, self.layout.entries, self.layout.terms
        beams, out, total = (
            as_complex(y, (columns, len(self.root))),
            as_complex(gradient, (columns, len(self.root))),
            self.slopes[len(terms)],
        )
        clear(self.by_term[1])
        for entry in range(len(entries)):
            self.by_term[1, entries[entry, 1]] += self.coefficients[entry] / self.unit[0] * on_losses[entries[entry, 0]]
        clear(out)
        for column in range(columns):
            add_scaled(out[column], 2.0 * on_constraints[self.sender(column)], beams[column])
        for k in range(len(self.forms)):
            add_scaled(out, 2.0 * on_constraints[self.links.shape[1] + k], self.disturbed[k])
        for link in range(listeners):
            for term in range(len(terms)):
                if terms[term, 0] == link:
                    add_scaled(out if self.gains.shape[1] else total, self.by_term[1, term], self.slopes[term])
            for column in range(0 if self.gains.shape[1] else columns):
                channel = self.links[link, self.sender(column)]
                for r in range(outputs):
                    for i in range(len(self.root)):
                        out[column, i] = add_product(out[column, i], conj(channel[r, i]), total[column, r])
                    total[column, r] = 0.0

    def precondition(self, state: State) -> None:
        self.loads(state.y, part(state.trial_values, 0, len(state.multipliers)))
        square = lanes(0.0)
        for j in range(len(state.multipliers)):
            square += state.trial_values[j] + 1.0
        self.length[0] = sqrt(larger(square, 1e-12))

    def apply_preconditioner(self, vector: View, transposed: bool) -> None:
        columns = as_complex(vector, (self.received.shape[1], len(self.root), 1))
        for column in range(len(columns) if len(self.forms) else 0):
            if transposed:
                solve_lower(self.root, columns[column])
            else:
                solve_upper(self.root, columns[column])
        scale(vector, self.length[0])

    def shrink(self, state: State, least_load: float) -> None:
        """Scales into the budgets. One that has a price is also filled, from as low as `least_load`."""
        loads, load, is_priced = part(state.trial_values, 0, len(state.multipliers)), lanes(TINY), lanes(0.0)
        beams, transmitters = as_complex(state.y, (self.received.shape[1], len(self.root))), self.links.shape[1]
        self.loads(state.y, loads)
        for j in range(len(loads)):
            load, is_priced = larger(load, loads[j] + 1.0), larger(is_priced, state.multipliers[j])
        for column in range(len(beams)):
            if transmitters > 1:
                load, is_priced = loads[self.sender(column)] + 1.0, state.multipliers[self.sender(column)]
            scale(beams[column], 1.0 / sqrt(larger(load, where(is_priced > 1e-3, least_load, 1.0))))

    def start(self, state: State, draws: View, first: int) -> None:
        """Random beams of uneven powers, for a random choice of groups, at the level that suits them best."""
        columns, count = self.received.shape[1], len(state.slopes) - len(state.multipliers)
        copy(state.y, part(draws, 0, len(state.y)))
        for column in range(columns):
            scale(shaped(state.y, (columns, len(state.y) // columns))[column], exp(0.7 * draws[len(state.y) + column]))
        for g in range(len(state.leaks) * state.is_optional):
            is_alone = lane_numbers() == (g + first // 8) % len(state.leaks) + 1
            state.leaks[g] = where(
                (lane_numbers() == 0) | is_alone | (draws[len(state.y) + columns + g] > 0.3), 1.0, 0.0
            )
        self.length[0] = 1.0
        self.apply_preconditioner(state.y, False)
        for j in range(len(state.multipliers)):
            state.multipliers[j] = 1.0
        self.shrink(state, TINY)
        clear(state.multipliers)
        merits, responses, trial, least, liveliest = (
            self.by_level[0],
            self.by_level[1],
            state.trial,
            lanes(0.0),
            lanes(0.0),
        )
        copy(trial, state.y)
        clear(self.by_level)
        for level in range(_LEVELS):
            copy(self.by_term[1], self.by_term[0])
            self.evaluate(
                trial, part(state.trial_values, 0, count), part(state.trial_values, count, len(state.multipliers)), 1
            )
            merits[level], response = lagrangian.augmented(state, state.trial_values), lanes(0.0)
            for term in range(self.by_term.shape[1] if level else 0):
                response += abs(self.by_term[1, term] - self.by_term[0, term])
            responses[max(level - 1, 0)], least, liveliest = (
                response,
                smaller(least, merits[level]),
                larger(liveliest, response),
            )
            if level and not any_lane(response >= 0.5 * liveliest):
                break
            scale(trial, lanes(0.5))
        best, lively = lanes(0.0), lanes(0.0)
        for level in range(_LEVELS):
            # Of levels that are all but equal, the lowest has the most gradient.
            best = where(merits[level] <= 0.999 * least, 0.5**level, best)
            lively = larger(lively, where(responses[level] >= 0.5 * liveliest, 0.5**level, 0.0))
        scale(state.y, where(least < -1e-12, best, lively))

    def mutate(self, state: State, draws: View, mask: Any) -> None:
        pass


@with_compiled_methods
class AlphabetKernel(NamedTuple):
    precoding: Precoding
    state: State

    def prepare(self, given: Alphabets) -> None:
        model, antennas, is_fading, strength = self.precoding, given.links.shape[3], given.gains.shape[1] > 0, 1e-6
        copy(model.links, given.links)
        add_identity(model.root, 1.0)
        for k in range(len(given.forms)):
            trace = 0.0
            for i in range(antennas):
                trace += given.forms[k, i, i].real
            level = larger(given.levels[k], LEAST_LIMIT * given.power[0] * trace)
            for i in range(antennas if level > 0 else 0):
                for j in range(antennas):
                    model.forms[k, i, j] = (given.forms[k, i, j] + conj(given.forms[k, j, i])) * (
                        given.power[0] / level / 2
                    )
            add_scaled(model.root, 1.0, model.forms[k])
        cholesky(model.root)
        for link in range(len(given.links)):
            for sender in range(len(given.power)):
                own, snr = model.links[link, sender], given.power[sender] / given.noise
                for i in range(antennas * is_fading):
                    for j in range(i + 1):
                        own[i, j] = (own[i, j] + conj(own[j, i])) * 0.5
                        own[j, i] = conj(own[i, j])
                scale(own, snr if is_fading else sqrt(snr))
                size = inner(own, own)
                strength = larger(strength, sqrt(size) * model.root[0, 0].real ** 2 if is_fading else size)
        weight = TINY
        for entry in range(len(given.coefficients)):
            weight = larger(weight, abs(given.coefficients[entry]))
        model.unit[0] = weight * smaller(strength, 1.0)

    def solve(self, given: Alphabets, answer: Answer) -> None:
        self.prepare(given)
        model, state, report = self.precoding, self.state, answer.report
        left, steps = lagrangian.screen(model, state, given.plan)[0], 0
        status = CONVERGED
        for is_last in range(int(model.mode[0] == PAIRWISE), 2):
            status, steps = lagrangian.converge(model, state, given.plan, left if model.mode[0] == PAIRWISE else 1)
            model.mode[0] = model.mode[0] if is_last else FINE
        model.shrink(state, 0.99)
        count, bits, model.mode[1] = len(state.slopes) - len(state.multipliers), model.unit[0] / math.log(2), 1
        model.evaluate(state.y, part(state.values, 0, count), part(state.values, count, len(state.multipliers)), 1)
        value = bits * lagrangian.utility(state, state.values)
        is_useful, beams = not value <= 64 * EPS, as_complex(state.y, (model.received.shape[1], len(model.root)))
        for column in range(len(beams) * is_useful):
            for i in range(len(model.root)):
                answer.solution[0][column * len(model.root) + i] = lane(beams[column, i], 0) * sqrt(
                    given.power[model.sender(column)]
                )
        for j in range(len(state.slopes) * is_useful):
            answer.multipliers[j] = lane(state.slopes[j], 0) * (1.0 if j < count else bits)
        report[VALUE], report[STEPS] = value * is_useful, steps
        report[STATUS] = status if is_useful or status == CONVERGED else _FEASIBLE
