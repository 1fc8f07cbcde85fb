"""The default solver of `OFDMAJamming`, compiled. The mathematics is that of `ofdma_search.py`."""

import math
from typing import Any, NamedTuple

from torchsec.kernels import lagrangian
from torchsec.kernels.compiler import with_compiled_methods
from torchsec.kernels.lagrangian import State
from torchsec.kernels.method import SCREENING_STEPS, STATUS, STEPS, VALUE, Answer
from torchsec.kernels.numbers import exp, lane, lane_numbers, lanes, larger, log, smaller, sqrt, where
from torchsec.kernels.plan import Plan
from torchsec.kernels.views import Scalar, View, clear, flat, new_lanes, new_reals, part, shaped

# The deviation of the logarithm of a random start's shares. Good shares span decades.
START_SPREAD = 1.4
# The least share during the search, which lets it grow again, and afterwards, when it must cost nothing.
SEARCH_FLOOR, FINAL_FLOOR = 1e-8, 1e-14


@with_compiled_methods
class Jammers(NamedTuple):
    """The OFDMA jamming."""

    g_sd: View
    g_se: View
    g_jd: View
    g_je: View
    power: View
    jammer_power: View
    noise: Scalar
    subcarriers: int
    plan: Plan

    def allocate(self, space: View) -> "JammingKernel":
        jammers, users = self.g_jd.shape
        channels = users * self.subcarriers
        size = (channels + 1) * jammers + channels * (self.subcarriers > 1)
        game = Game(
            self.subcarriers,
            new_reals(space, 2),
            new_reals(space, (2, users, 1 + jammers)),
            new_lanes(space, (channels + 1, jammers)),
            new_lanes(space, (channels, jammers)),
            new_lanes(space, (2, jammers)),
            new_lanes(space, (7, channels)),
            new_lanes(space, size),
        )
        return JammingKernel(game, lagrangian.allocate(space, self.plan, (size, channels, 1, 0), True, 0))


@lagrangian.as_model
class Game(NamedTuple):
    """A point holds amplitudes, whose normalised squares are shares of the budgets.

    First come the jammers' on each channel, with a last row for what they do not spend. With several subcarriers, the
    sources' follow.
    """

    subcarriers: int
    levels: View  # the losses' unit, and the least share
    gains: View  # [2, Q, 1 + J], at the destinations and at the eavesdropper
    shares: View  # [Q·N + 1, J]
    slopes: View  # [Q·N, J], of the weighted losses in the shares
    by_jammer: View  # the reciprocal of the sum of squares, and the slope along the shares
    # The source's share, the reciprocals of noise and total at both receivers, and the source's norm and slope.
    by_channel: View
    scales: View

    def enter(self, stage: int, level: float) -> bool:
        self.levels[1] = SEARCH_FLOOR
        return True

    def evaluate(self, y: View, losses: View, constraints: View, live: int) -> None:
        (rows, jammers), at, count = self.shares.shape, self.by_channel, self.subcarriers
        amplitudes, sources = shaped(y, (rows, jammers)), part(y, rows * jammers, len(y) - rows * jammers)
        for j in range(jammers):
            total = lanes(0.0)
            for c in range(rows):
                total += amplitudes[c, j] * amplitudes[c, j]
            self.by_jammer[0, j] = 1.0 / total
            self.shares[rows - 1, j] = amplitudes[rows - 1, j] * amplitudes[rows - 1, j] * self.by_jammer[0, j]
        for user in range(self.gains.shape[1]):
            near, far, total = self.gains[0, user], self.gains[1, user], lanes(0.0)
            for c in range(user * count, (user + 1) * count if count > 1 else 0):
                total += sources[c] * sources[c]
            for c in range(user * count, (user + 1) * count):
                noise, eve_noise, at[0, c] = lanes(1.0), lanes(1.0), 1.0
                if count > 1:
                    at[0, c], at[5, c] = sources[c] * sources[c] / total, 1.0 / total
                for j in range(jammers):
                    self.shares[c, j] = share = amplitudes[c, j] * amplitudes[c, j] * self.by_jammer[0, j]
                    noise, eve_noise = noise + near[1 + j] * share, eve_noise + far[1 + j] * share
                received, overheard = noise + near[0] * at[0, c], eve_noise + far[0] * at[0, c]
                first, second = 1.0 / (noise * received), 1.0 / (eve_noise * overheard)
                at[1, c], at[2, c], at[3, c], at[4, c] = (
                    first * received,
                    first * noise,
                    second * overheard,
                    second * eve_noise,
                )
                losses[c] = log(noise * at[2, c] * overheard * at[3, c]) * (1.0 / self.levels[0])

    def differentiate(self, y: View, on_losses: View, on_constraints: View, gradient: View) -> None:
        (rows, jammers), at, count, along = self.shares.shape, self.by_channel, self.subcarriers, self.by_jammer[1]
        amplitudes, out = shaped(y, (rows, jammers)), shaped(gradient, (rows, jammers))
        clear(along)
        for user in range(self.gains.shape[1]):
            near, far, spent = self.gains[0, user], self.gains[1, user], lanes(0.0)
            for c in range(user * count, (user + 1) * count):
                weight = on_losses[c] * (1.0 / self.levels[0])
                harm, gain = weight * (at[1, c] - at[2, c]), weight * (at[3, c] - at[4, c])
                for j in range(jammers):
                    self.slopes[c, j] = harm * near[1 + j] - gain * far[1 + j]
                    along[j] += self.slopes[c, j] * self.shares[c, j]
                at[6, c] = weight * (far[0] * at[4, c] - near[0] * at[2, c])
                spent += at[6, c] * at[0, c]
            for c in range(user * count, (user + 1) * count if count > 1 else 0):
                gradient[rows * jammers + c] = 2.0 * y[rows * jammers + c] * at[5, c] * (at[6, c] - spent)
        for j in range(jammers):
            factor = 2.0 * self.by_jammer[0, j]
            for c in range(rows - 1):
                out[c, j] = factor * amplitudes[c, j] * (self.slopes[c, j] - along[j])
            out[rows - 1, j] = -factor * amplitudes[rows - 1, j] * along[j]

    def expand(self, state: State) -> None:
        lagrangian.expand(self, state, state.y, state.values, state.gradient)

    def set_amplitudes(self, y: View) -> None:
        """From the shares on the channels. An amplitude of zero could never grow, so all get the floor at least."""
        (rows, jammers), floor = self.shares.shape, self.levels[1] / len(self.shares)
        for j in range(jammers):
            total = lanes(0.0)
            for c in range(rows - 1):
                total += self.shares[c, j]
            self.shares[rows - 1, j], inverse = larger(1.0 - total, 0.0), 1.0 / larger(total, 1.0)
            for c in range(rows):
                y[c * jammers + j] = sqrt(self.shares[c, j] * inverse + floor)
        for c in range(len(y) - rows * jammers):
            y[rows * jammers + c] = sqrt(self.by_channel[0, c] + floor)

    def precondition(self, state: State) -> None:
        """Takes the jamming off channels that do not count, and scales by roughly the Hessian's diagonal."""
        (rows, jammers), at = self.shares.shape, self.by_channel
        self.expand(state)
        for c in range(rows - 1):
            near, far = self.gains[0, c // self.subcarriers], self.gains[1, c // self.subcarriers]
            weight = state.slopes[c] * (4.0 / self.levels[0])
            bend, eve_bend = (
                weight * (at[1, c] * at[1, c] - at[2, c] * at[2, c]),
                weight * (at[3, c] * at[3, c] - at[4, c] * at[4, c]),
            )
            for j in range(jammers):
                self.shares[c, j] = where(state.slopes[c] > 0, self.shares[c, j], 0.0)
                curvature = 2.0 * abs(self.slopes[c, j] - smaller(self.by_jammer[1, j], 0.0)) + 0.3
                curvature += self.shares[c, j] * (near[1 + j] ** 2 * bend + far[1 + j] ** 2 * eve_bend)
                self.scales[c * jammers + j] = 1.0 / sqrt(curvature)
        for i in range((rows - 1) * jammers, len(self.scales)):
            self.scales[i] = (
                1.0 / sqrt(0.3 + 2.0 * abs(self.by_jammer[1, i % jammers])) if i < rows * jammers else lanes(1.0)
            )
        self.set_amplitudes(state.y)

    def apply_preconditioner(self, vector: View, transposed: bool) -> None:
        for i in range(len(vector)):
            vector[i] *= self.scales[i]

    def start(self, state: State, draws: View, first: int) -> None:
        """A jammer starts on the users whose destinations it disturbs least, give or take a few decades."""
        rows, jammers = self.shares.shape
        spread = where(lane_numbers() + first + (self.subcarriers - 1) > 0, START_SPREAD, 0.0)
        leaks = where(lane_numbers() < 3, 0.5, where(lane_numbers() < 6, 1.0, 0.2))
        for c in range(rows - 1):
            state.leaks[c], self.by_channel[0, c] = leaks, exp(spread * draws[rows * jammers + c]) / self.subcarriers
            for j in range(jammers):
                gentleness = 10.0 / (rows - 1) / (1.0 + self.gains[0, c // self.subcarriers, 1 + j]) ** 2
                self.shares[c, j] = gentleness * exp(spread * draws[c * jammers + j])
        self.set_amplitudes(state.y)

    def mutate(self, state: State, draws: View, mask: Any) -> None:
        """Jammers offer themselves to unserved channels that would about pay their price. Some others are given up."""
        rows, jammers = self.shares.shape
        self.expand(state)
        for c in range(rows - 1):
            near, far = self.gains[0, c // self.subcarriers], self.gains[1, c // self.subcarriers]
            best, share, chosen = lanes(-math.inf), lanes(0.0), lanes(0.0)
            for j in range(jammers):
                price = larger(-self.by_jammer[1, j], 0.0) * self.levels[0] * exp(0.7 * draws[c * jammers + j] - 0.5)
                for level in (1.0, 0.2, 0.04, 0.008):
                    snr, eve_snr = near[0] / (1.0 + level * near[1 + j]), far[0] / (1.0 + level * far[1 + j])
                    profit = math.log((self.subcarriers + snr) / (self.subcarriers + eve_snr)) - level * price
                    best, share, chosen = (
                        larger(best, profit),
                        where(profit > best, level, share),
                        where(profit > best, j, chosen),
                    )
            is_served, luck = state.values[c] < 0, draws[rows * jammers + c]
            is_recruited = mask & ~is_served & (luck < where(best > 0, 0.5, -1.2))
            is_dropped = mask & is_served & (luck > 1.3)
            state.leaks[c] = where(is_recruited, 1.0, 0.0)
            for j in range(jammers):
                offered = where(chosen == j, share / self.subcarriers, 0.0)
                self.shares[c, j] = where(is_recruited, offered, where(is_dropped, 0.0, self.shares[c, j]))
        self.set_amplitudes(state.y)


@with_compiled_methods
class JammingKernel(NamedTuple):
    game: Game
    state: State

    def solve(self, given: Jammers, answer: Answer) -> None:
        game, state, report, (jammers, users) = self.game, self.state, answer.report, given.g_jd.shape
        gains, unit, channels = game.gains, 1e-30, users * given.subcarriers
        for user in range(users):
            gains[0, user, 0] = given.g_sd[user] * given.power[user] / given.noise
            gains[1, user, 0] = given.g_se[user] * given.power[user] / given.noise
            unit = larger(unit, smaller(gains[0, user, 0], 1.0))
            for j in range(jammers):
                gains[0, user, 1 + j] = given.g_jd[j, user] * given.jammer_power[j] / given.noise
                gains[1, user, 1 + j] = given.g_je[j] * given.jammer_power[j] / given.noise
        game.levels[0] = unit
        left, report[SCREENING_STEPS] = lagrangian.screen(game, state, given.plan)
        game.levels[1] = FINAL_FLOOR
        report[STATUS], report[STEPS] = lagrangian.converge(game, state, given.plan, left)
        clear(flat(state.leaks))
        game.expand(state)
        bits = unit / math.log(2)
        report[VALUE], jam = (
            bits * lagrangian.utility(state, state.values),
            shaped(answer.solution[1], (jammers, channels)),
        )
        for c in range(channels):
            user, is_served = c // given.subcarriers, lane(state.values[c], 0) < 0
            answer.solution[0][c] = lane(game.by_channel[0, c], 0) * given.power[user] * is_served
            answer.multipliers[user] -= bits * lane(game.by_channel[6, c] * game.by_channel[0, c], 0)
            for j in range(jammers):
                jam[j, c] = lane(game.shares[c, j], 0) * given.jammer_power[j] * is_served
        for j in range(jammers):
            answer.multipliers[users + j] = bits * larger(-lane(game.by_jammer[1, j], 0), 0.0)
