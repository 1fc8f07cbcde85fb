"""Each smooth problem for SciPy's SLSQP, in NumPy with exact gradients: maximise the least of `rates` with `room` ≥
0.
"""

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


PEERS = {"wiretap": Wiretap, "secure-multicast": SecureMulticast, "ofdma-jamming": Jamming, "cognitive-mimo": Cognitive}
PEERS |= dict.fromkeys(["af-relay", "df-relay", "jamming", "multicast"], Relay)
