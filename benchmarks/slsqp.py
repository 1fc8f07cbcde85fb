"""Each smooth problem for SciPy's SLSQP, in NumPy with exact gradients: maximise the least rate, with room ≥ 0."""

import itertools

import numpy as np
import scipy.optimize
import torch

import torchsec as ts
from torchsec.problems.relay.base import decode


def as_real(gradient: np.ndarray, rows: int | None = None) -> np.ndarray:
    """The gradient in the real and imaginary parts, from the derivative in the conjugate."""
    return 2 * np.ascontiguousarray(gradient, complex).view(float).reshape(rows or 1, -1)


class Peer:
    bounds = None

    def solve(self, start: np.ndarray) -> np.ndarray:
        cache = {}

        def at(z):
            if cache.get("z") != z.tobytes():
                cache.update(z=z.tobytes(), rates=self.rates(z[: len(start)]), room=self.room(z[: len(start)]))
            return cache

        options = {"method": "SLSQP", "options": {"ftol": 1e-8, "maxiter": 500}}
        if len(self.rates(start)[0]) == 1:
            room = {"type": "ineq", "fun": lambda z: at(z)["room"][0], "jac": lambda z: at(z)["room"][1]}
            loss, slope = (lambda z, part=part: -at(z)["rates"][part][0] for part in (0, 1))
            return scipy.optimize.minimize(loss, start, jac=slope, constraints=room, bounds=self.bounds, **options).x

        def slopes(z):
            rates, room = at(z)["rates"][1], at(z)["room"][1]
            return np.c_[np.r_[rates, room], np.r_[-np.ones(len(rates)), np.zeros(len(room))]]

        limits = {"type": "ineq", "fun": lambda z: np.r_[at(z)["rates"][0] - z[-1], at(z)["room"][0]], "jac": slopes}
        first, down = np.r_[start, self.rates(start)[0].min()], -np.eye(len(start) + 1)[-1]
        bounds = self.bounds and [*self.bounds, (None, None)]
        return scipy.optimize.minimize(
            lambda z: -z[-1], first, jac=lambda z: down, constraints=limits, bounds=bounds, **options
        ).x[:-1]


def log_det(channel: np.ndarray, factor: np.ndarray) -> tuple[float, np.ndarray]:
    received = channel @ factor
    matrix = np.eye(len(received)) + received @ received.conj().T
    return np.linalg.slogdet(matrix)[1], channel.conj().T @ np.linalg.solve(matrix, received)


def normal(random: np.random.Generator, size: int) -> np.ndarray:
    return random.normal(size=size) / np.sqrt(size)


class Wiretap(Peer):
    def __init__(self, one: ts.Problem) -> None:
        self.power, self.size = one.power.item(), one.sizes["Nt"]
        self.bob, self.eve = (h.numpy() * self.power**0.5 for h in (one.h_bob, one.h_eve))

    def start(self, random):
        return normal(random, 2 * self.size**2)

    def rates(self, z):
        bob, eve = (log_det(h, z.view(complex).reshape(self.size, -1)) for h in (self.bob, self.eve))
        return np.array([bob[0] - eve[0]]), as_real(bob[1] - eve[1])

    def room(self, z):
        return np.array([1 - z @ z]), -2 * z[None]

    def solution(self, z):
        factor = z.view(complex).reshape(self.size, -1)
        return self.power * factor @ factor.conj().T


class Relay(Peer):
    """On the normalised network that our own solver gets."""

    def __init__(self, one: ts.Problem) -> None:
        self.network = one.flatten().network()
        ratios, budgets = self.network.ratios, self.network.budgets
        self.beams, self.noise, self.floor, self.weight = (x[0].numpy() for x in ratios[:4])
        self.jamming, self.streams, self.multicast = ratios.jamming, budgets.streams, self.network.is_multicast
        self.fixed, self.size = budgets.fixed[0].numpy(), 2 * budgets.streams * self.beams.shape[1]
        if self.multicast:
            self.scaled, self.source = budgets.scaled[0].numpy(), budgets.source[0].numpy()
            self.bounds = [(None, None)] * self.size + [(1, None)]

    def start(self, random):
        return np.r_[normal(random, self.size), [1.3] * self.multicast]

    def rates(self, z):
        x = z[: self.size].view(complex).reshape(self.streams, -1)
        received = self.beams @ x.T
        signal, noise = (abs(received) ** 2).sum(1), self.noise @ (abs(x) ** 2).sum(0)
        upper, lower = self.floor + signal + self.weight * noise, 1 + self.jamming * signal + noise
        coherent = ((1 / upper - self.jamming / lower)[:, None] * received)[..., None] * self.beams.conj()[:, None]
        slopes = as_real(coherent + ((self.weight / upper - 1 / lower)[:, None] * self.noise)[:, None] * x, len(upper))
        rates = np.log(upper / lower)
        if self.multicast:
            return rates - np.log(z[-1]), np.c_[slopes, np.full(len(rates), -1 / z[-1])]
        return rates[0] - rates[1:], slopes[0] - slopes[1:]

    def room(self, z):
        x = z[: self.size].view(complex).reshape(self.streams, -1)
        powers, rows = (abs(x) ** 2).sum(0), self.fixed + (self.scaled / z[-1] if self.multicast else 0)
        room, slopes = 1 - rows @ powers, -as_real(rows[:, None] * x, len(rows))
        if self.multicast:
            return room - self.source / z[-1], np.c_[slopes, (self.scaled @ powers + self.source) / z[-1] ** 2]
        return room, slopes

    def solution(self, z):
        return tuple(part[0] for part in decode(self.network, torch.tensor(z)[None]))


class SecureMulticast(Peer):
    """QPSK on two streams, by the paper's approximation (71)."""

    def __init__(self, one: ts.Problem) -> None:
        symbols = np.array(list(itertools.product(np.exp(0.5j * np.pi * (np.arange(4) + 0.5)), repeat=2)))
        self.differences, self.receivers, self.bobs = (
            (symbols[:, None] - symbols).reshape(-1, 2),
            one.bob_antennas,
            one.sizes["I"],
        )
        self.listeners = np.r_[one.corr_bob.numpy(), one.corr_eve.numpy()]
        self.limits = np.r_[
            np.eye(2)[None] / one.power.item(), (one.corr_primary / one.interference[:, None, None]).numpy()
        ]

    def start(self, random):
        return normal(random, 8)

    def rates(self, z):
        sent = self.differences @ z.view(complex).reshape(2, 2).T
        received = sent @ self.listeners.swapaxes(1, 2)
        factors = (1 + (sent.conj() * received).real.sum(2) / 2).reshape(-1, 16, 16)
        kernel = factors**-self.receivers
        sums = kernel.sum(2, keepdims=True)
        weights = (self.receivers / 32 * kernel / factors / sums).reshape(-1, 256, 1)
        rates, slopes = (
            -np.log(sums).mean((1, 2)),
            as_real((weights * received).swapaxes(1, 2) @ self.differences.conj(), len(sums)),
        )
        return (rates[: self.bobs, None] - rates[self.bobs :]).ravel(), (
            slopes[: self.bobs, None] - slopes[self.bobs :]
        ).reshape(-1, 8)

    def room(self, z):
        slopes = as_real(self.limits @ z.view(complex).reshape(2, 2), len(self.limits))
        return 1 - slopes @ z / 2, -slopes

    def solution(self, z):
        return z.view(complex).reshape(2, 2)


class Jamming(Peer):
    """Every source sends at full power, and a user without secrecy counts as zero."""

    def __init__(self, one: ts.Problem) -> None:
        self.one, self.gains = one, [x[0].numpy() for x in one.flatten().gains()]
        self.shape = one.sizes["Q"], one.sizes["J"]
        self.bounds, self.sums = [(0, 1)] * np.prod(self.shape), np.tile(np.eye(self.shape[1]), self.shape[0])

    def start(self, random):
        shares = random.lognormal(0, 1.4, self.shape) / (1 + self.gains[0][:, 1:]) ** 2
        return (shares / shares.sum(0)).ravel()

    def rates(self, z):
        rates, slopes = 0, 0
        for sign, gains in zip((1, -1), self.gains, strict=True):
            noise = 1 + (z.reshape(self.shape) * gains[:, 1:]).sum(1)
            rates = rates + sign * np.log1p(gains[:, 0] / noise)
            slopes = slopes + sign * (1 / (noise + gains[:, 0]) - 1 / noise)[:, None] * gains[:, 1:]
        return np.array([rates.clip(0).sum()]), (slopes * (rates > 0)[:, None]).reshape(1, -1)

    def room(self, z):
        return 1 - self.sums @ z, -self.sums

    def solution(self, z):
        return self.one.power, z.reshape(self.shape).T * self.one.jammer_power.numpy()[:, None]


class Cognitive(Peer):
    def __init__(self, one: ts.Problem) -> None:
        self.h, self.shape = one.h.numpy(), (one.sizes["I"], one.sizes["Nt"], one.sizes["Nr"])
        primary, users = one.h_primary.numpy(), np.eye(self.shape[0])
        own = users[..., None, None] * np.eye(self.shape[1]) / one.power.numpy()[:, None, None, None]
        self.limits = np.r_[
            own, primary.conj().swapaxes(2, 3) @ primary / one.interference.numpy()[:, None, None, None]
        ]
        self.others = (1 - users)[..., None, None]

    def start(self, random):
        return normal(random, 2 * np.prod(self.shape))

    def rates(self, z):
        received, rate, slope = self.h @ z.view(complex).reshape(self.shape), 0, 0
        for sign, part in ((1, received), (-1, received * self.others)):
            matrix = np.eye(self.shape[2]) + (part @ part.conj().swapaxes(2, 3)).sum(1)
            rate += sign * np.linalg.slogdet(matrix)[1].sum()
            slope = slope + sign * (self.h.conj().swapaxes(2, 3) @ np.linalg.inv(matrix)[:, None] @ part).sum(0)
        return np.array([rate]), as_real(slope)

    def room(self, z):
        slopes = as_real(self.limits @ z.view(complex).reshape(self.shape), len(self.limits))
        return 1 - slopes @ z / 2, -slopes

    def solution(self, z):
        factor = z.view(complex).reshape(self.shape)
        return factor @ factor.conj().swapaxes(1, 2)


class Surface(Peer):
    """In the covariance's factor and the phases."""

    def __init__(self, one: ts.Problem) -> None:
        gain, self.power, self.incident = (one.power / one.noise).sqrt().item(), one.power.item(), one.h_ris.numpy()
        self.sides = [
            (a.numpy() * gain, b.numpy() * gain) for a, b in ((one.h_bob, one.h_ris_bob), (one.h_eve, one.h_ris_eve))
        ]
        self.shape = one.sizes["Nt"], min(one.sizes["Nb"], one.sizes["Nt"])
        self.size, self.stretch = 2 * np.prod(self.shape), len(self.incident) ** 0.5

    def start(self, random):
        return np.r_[normal(random, self.size), random.uniform(-np.pi, np.pi, len(self.incident)) / self.stretch]

    def parts(self, z):
        return z[: self.size].view(complex).reshape(self.shape), np.exp(1j * self.stretch * z[self.size :])

    def rates(self, z):
        (factor, v), rate, on_factor, on_phases = self.parts(z), 0, 0, 0
        lit = v[:, None] * (self.incident @ factor)
        for sign, (direct, reflected) in zip((1, -1), self.sides, strict=True):
            received = direct @ factor + reflected @ lit
            matrix = np.eye(len(received)) + received @ received.conj().T
            slope = sign * np.linalg.solve(matrix, received)
            back, rate = reflected.conj().T @ slope, rate + sign * np.linalg.slogdet(matrix)[1]
            on_factor = on_factor + direct.conj().T @ slope + self.incident.conj().T @ (v.conj()[:, None] * back)
            on_phases = on_phases - 2 * self.stretch * (back.conj() * lit).imag.sum(1)
        return np.array([rate]), np.c_[as_real(on_factor), on_phases[None]]

    def room(self, z):
        beams = np.r_[z[: self.size], 0 * z[self.size :]]
        return np.array([1 - beams @ beams]), -2 * beams[None]

    def solution(self, z):
        factor, v = self.parts(z)
        return self.power * factor @ factor.conj().T, v


class NoisyTransmitter(Peer):
    """For users with one antenna: a beam each, a square factor of the noise, and each user's secrecy rate."""

    def __init__(self, one: ts.Problem) -> None:
        self.one, (self.users, self.eves) = one, (h[0].numpy() for h in one.flatten().network()[:2])
        self.count, self.antennas = len(self.users), one.sizes["Nt"]
        self.size = 2 * self.antennas * (self.count + self.antennas)
        self.masks = np.r_[np.ones((1, self.count + self.antennas)), 1 - np.eye(self.count, self.count + self.antennas)]

    def start(self, random):
        return np.r_[normal(random, self.size), np.zeros(self.count)]

    def message_rates(self, channels, factor):
        received = (channels @ factor)[:, None] * self.masks[:, None]
        matrices = np.eye(channels.shape[1]) + received @ received.conj().swapaxes(2, 3)
        logs, slopes = (
            np.linalg.slogdet(matrices)[1],
            channels.conj().swapaxes(1, 2)[:, None] @ np.linalg.solve(matrices, received),
        )
        return logs[:, :1] - logs[:, 1:], slopes[:, :1] - slopes[:, 1:]

    def rates(self, z):
        return np.array([z[self.size :].sum()]), np.r_[np.zeros(self.size), np.ones(self.count)][None]

    def room(self, z):
        x, own = z[: self.size], np.arange(self.count)
        (rates, gains), (leaks, losses) = (
            self.message_rates(h, x.view(complex).reshape(self.antennas, -1)) for h in (self.users, self.eves)
        )
        slopes = np.c_[as_real(gains[own, own] - losses, leaks.size), -np.tile(np.eye(self.count), (len(leaks), 1))]
        margins = (rates[own, own] - leaks - z[self.size :]).ravel()
        return np.r_[margins, 1 - x @ x], np.r_[slopes, np.r_[-2 * x, np.zeros(self.count)][None]]

    def solution(self, z):
        factor = torch.tensor(z[: self.size].view(complex).reshape(self.antennas, -1))
        beams, noise = factor[:, : self.count].T[None, :, :, None], factor[None, :, self.count :]
        return tuple(part[0] for part in self.one.flatten().from_factors(beams, noise @ noise.mH))


PEERS = {"wiretap": Wiretap, "secure-multicast": SecureMulticast, "ofdma-jamming": Jamming, "cognitive-mimo": Cognitive}
PEERS |= dict.fromkeys(["af-relay", "df-relay", "jamming", "multicast"], Relay)
PEERS |= {"ris-wiretap": Surface, "artificial-noise": NoisyTransmitter, "secure-downlink": NoisyTransmitter}
