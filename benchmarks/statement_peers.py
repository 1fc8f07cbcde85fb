"""Four stated systems as a researcher would code them: SLSQP with NumPy Jacobians, and CasADi with IPOPT.

Both see one matrix F [Nt, I + R]: the beams, and a factor of the artificial noise. Its power is scaled to 1.
"""

import itertools

import numpy as np
import scipy.optimize
from slsqp import normal

import torchsec as ts


def as_real(slopes: np.ndarray) -> np.ndarray:
    """Rows of gradients in the real and imaginary parts, from rows of derivatives in the conjugate."""
    return 2 * np.ascontiguousarray(slopes).reshape(len(slopes), -1).view(float)


class Downlink:
    """The variables are F, the system's own, and a ceiling on each message's rate at the eavesdroppers."""

    own_size, own_bounds, has_ceilings = 0, (None, None), True

    def __init__(self, one: ts.Problem) -> None:
        self.fields = {name: x.numpy() for name, x in one.field_tensors().items()}
        self.users, self.eves = one.sizes["I"], one.sizes["K"]
        self.antennas, self.power = one.sizes.get("Nt") or one.antennas, float(self.fields.get("power", 1.0))
        self.shape = self.antennas, self.users + min(self.antennas, self.eves)
        self.size, self.gain = 2 * self.shape[0] * self.shape[1], (self.power / self.fields["noise"]) ** 0.5
        self.direct = self.gain * np.r_[self.fields["h"], self.fields["h_eve"]] if "h" in self.fields else None
        # The pairs of a receiver and a message: each user with its own, and each eavesdropper with all.
        self.receivers = np.r_[: self.users, np.repeat(self.users + np.arange(self.eves), self.users)]
        self.messages = np.tile(np.arange(self.users), 1 + self.eves)
        self.is_other = self.messages[:, None] != np.arange(self.shape[1])
        self.first_ceiling = self.size + self.own_size
        self.width = self.first_ceiling + self.users * self.has_ceilings
        self.bounds = [(None, None)] * self.size + [self.own_bounds] * self.own_size
        self.bounds += [(None, None)] * (self.width - self.first_ceiling)

    def start(self, random):
        z = np.r_[0.9 * normal(random, self.size), self.own_start(random), np.zeros(self.width - self.first_ceiling)]
        if self.has_ceilings:
            z[self.first_ceiling :] = self.rates(z)[0][self.users :].reshape(-1, self.users).max(0)
        return z

    def own_start(self, random):
        return []

    def factor(self, z):
        return z[: self.size].view(complex).reshape(self.shape)

    def channels(self, own):
        return self.direct

    def own_slopes(self, own, on_channels):
        """From each pair's derivative [P, Nt] in the conjugate of its receiver's channel."""
        return np.zeros((len(on_channels), 0))

    def rates(self, z):
        """Each pair's rate in nats, and their Jacobian."""
        factor, own = self.factor(z), z[self.size : self.first_ceiling]
        h = self.channels(own)[self.receivers]
        received = h @ factor
        powers = received.real**2 + received.imag**2
        total, rest = 1 + powers.sum(1), 1 + (powers * self.is_other).sum(1)
        pull = received * (1 / total[:, None] - self.is_other / rest[:, None])
        slopes = np.zeros((len(h), self.width))
        slopes[:, : self.size] = as_real(h.conj()[:, :, None] * pull[:, None])
        if self.own_size:
            slopes[:, self.size : self.first_ceiling] = self.own_slopes(own, pull @ factor.conj().T)
        return np.log(total / rest), slopes

    def own_room(self, z):
        return np.zeros(0), np.zeros((0, self.width))

    def functions(self, z):
        """The loss and its gradient, and the room in each constraint with its Jacobian."""
        (rates, slopes), users, power = self.rates(z), self.users, np.zeros((1, self.width))
        gradient, leaks, power[0, : self.size] = -slopes[:users].sum(0), -slopes[users:], -2 * z[: self.size]
        gradient[-users:], ceilings = 1, self.first_ceiling + self.messages[users:]
        leaks[np.arange(len(leaks)), ceilings] = 1
        own, own_slopes = self.own_room(z)
        room = np.concatenate([z[ceilings] - rates[users:], [1 - z[: self.size] @ z[: self.size]], own])
        return z[-users:].sum() - rates[:users].sum(), gradient, room, np.concatenate([leaks, power, own_slopes])

    def slsqp(self, start, tolerance):
        cache = {}

        def part(index):
            def at(z):
                if cache.get("z") != z.tobytes():
                    cache.update(z=z.tobytes(), parts=self.functions(z))
                return cache["parts"][index]

            return at

        return scipy.optimize.minimize(
            part(0),
            start,
            jac=part(1),
            method="SLSQP",
            bounds=self.bounds if any(self.own_bounds) else None,
            constraints={"type": "ineq", "fun": part(2), "jac": part(3)},
            options={"ftol": tolerance, "maxiter": 1000},
        ).x

    def solution(self, z):
        factor = self.power**0.5 * self.factor(z)
        return factor[:, : self.users].T, factor[:, self.users :] @ factor[:, self.users :].conj().T

    def symbolic_channels(self, ca, own):
        """The real and the imaginary part."""
        return ca.DM(self.direct.real), ca.DM(self.direct.imag)

    def symbolic_room(self, ca, real, imag, own):
        return []

    def symbolic_functions(self, ca, z, rates, own_room):
        leaks = [z[self.first_ceiling + int(i)] - rate for i, rate in zip(self.messages, rates, strict=True)]
        loss = ca.sum1(z[self.first_ceiling :]) - sum(rates[: self.users])
        return loss, [*leaks[self.users :], 1 - ca.sumsqr(z[: self.size]), *own_room]

    def ipopt(self):
        """A function of the start. Building it is left out of IPOPT's time."""
        import casadi as ca

        z = ca.MX.sym("z", self.width)
        real, imag = (ca.reshape(z[k : self.size : 2], self.shape[::-1]).T for k in range(2))
        own = z[self.size : self.first_ceiling]
        a, b = self.symbolic_channels(ca, own)
        powers = (a @ real - b @ imag) ** 2 + (a @ imag + b @ real) ** 2
        totals, pairs = 1 + ca.sum2(powers), zip(self.receivers.tolist(), self.messages.tolist(), strict=True)
        rates = [ca.log(totals[r] / (totals[r] - powers[r, i])) for r, i in pairs]
        loss, room = self.symbolic_functions(ca, z, rates, self.symbolic_room(ca, real, imag, own))
        options = {"expand": True, "print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6}}
        solver = ca.nlpsol("peer", "ipopt", {"x": z, "f": loss, "g": ca.vertcat(*room)}, options)
        low, high = (np.nan_to_num(np.array(self.bounds, float)[:, k], nan=(2 * k - 1) * np.inf) for k in range(2))
        return lambda start: np.array(solver(x0=start, lbx=low, ubx=high, lbg=0)["x"]).ravel()


class Sensing(Downlink):
    def __init__(self, one: ts.Problem) -> None:
        super().__init__(one)
        self.steering = self.fields["steering"] * (self.power / self.fields["gain"][:, None]) ** 0.5

    def own_room(self, z):
        lit, slopes = self.steering @ self.factor(z), np.zeros((len(self.steering), self.width))
        slopes[:, : self.size] = as_real(self.steering.conj()[:, :, None] * lit[:, None])
        return (abs(lit) ** 2).sum(1) - 1, slopes

    def symbolic_room(self, ca, real, imag, own):
        a, b = ca.DM(self.steering.real), ca.DM(self.steering.imag)
        return [ca.sum2((a @ real - b @ imag) ** 2 + (a @ imag + b @ real) ** 2) - 1]


class LeastPower(Downlink):
    has_ceilings = False

    def __init__(self, one: ts.Problem) -> None:
        super().__init__(one)
        self.signs = np.where(self.receivers < self.users, 1.0, -1.0)
        self.levels = np.log(2) * np.r_[self.fields["rate"], np.full(self.users * self.eves, self.fields["leakage"])]

    def start(self, random):
        """Zero forcing, with a little of everything else. From a random point SLSQP often finds nothing feasible."""
        factor = 0.1 * normal(random, self.size).view(complex).reshape(self.shape)
        factor[:, : self.users] += (
            np.linalg.pinv(self.direct[: self.users]) * np.expm1(self.levels[: self.users]) ** 0.5
        )
        return factor.ravel().view(float)

    def functions(self, z):
        rates, slopes = self.rates(z)
        return z @ z, 2 * z, self.signs * (rates - self.levels), self.signs[:, None] * slopes

    def symbolic_functions(self, ca, z, rates, own_room):
        return ca.sumsqr(z), [ca.DM(self.signs) * (ca.vertcat(*rates) - self.levels)]


class Surface(Downlink):
    def __init__(self, one: ts.Problem) -> None:
        self.own_size = one.sizes["N"]
        super().__init__(one)
        self.incident = self.fields["h_ris"]
        self.reflected = self.gain * np.r_[self.fields["h_ris_users"], self.fields["h_ris_eve"]]

    def own_start(self, random):
        return random.uniform(0, 2 * np.pi, self.own_size)

    def channels(self, own):
        self.turned = self.reflected * np.exp(1j * own)
        return self.direct + self.turned @ self.incident

    def own_slopes(self, own, on_channels):
        return -2 * (self.turned[self.receivers] * (on_channels.conj() @ self.incident.T)).imag

    def solution(self, z):
        return *super().solution(z), np.exp(1j * z[self.size : self.first_ceiling])

    def symbolic_channels(self, ca, own):
        paths = (self.reflected.T[:, None] * self.incident[:, :, None]).reshape(self.own_size, -1).T
        a, b = ca.DM(paths.real), ca.DM(paths.imag)
        real, imag = a @ ca.cos(own) - b @ ca.sin(own), a @ ca.sin(own) + b @ ca.cos(own)
        return self.direct.real + real.reshape(self.direct.shape), self.direct.imag + imag.reshape(self.direct.shape)


class Movable(Downlink):
    def __init__(self, one: ts.Problem) -> None:
        self.own_size, self.own_bounds = 2 * one.antennas, (0.0, one.region.item())
        super().__init__(one)
        self.paths = self.gain * np.r_[self.fields["h_paths"], self.fields["h_eve_paths"]]
        self.waves = 2 * np.pi * np.r_[self.fields["directions"], self.fields["eve_directions"]]
        pairs = itertools.combinations(np.eye(self.antennas), 2)
        self.differences, self.least = np.array([a - b for a, b in pairs]), float(self.fields["spacing"]) ** 2

    def own_start(self, random):
        return random.uniform(*self.own_bounds, self.own_size)

    def channels(self, own):
        self.terms = self.paths[:, :, None] * np.exp(1j * (self.waves @ own.reshape(-1, 2).T))
        return self.terms.sum(1)

    def own_slopes(self, own, on_channels):
        turning = (self.terms.transpose(0, 2, 1) @ self.waves)[self.receivers]
        return -2 * (on_channels.conj()[:, :, None] * turning).imag.reshape(len(turning), -1)

    def own_room(self, z):
        apart = self.differences @ z[self.size : self.first_ceiling].reshape(-1, 2)
        slopes = np.zeros((len(apart), self.width))
        slopes[:, self.size : self.first_ceiling] = 2 * (self.differences[:, :, None] * apart[:, None]).reshape(
            len(apart), -1
        )
        return (apart**2).sum(1) - self.least, slopes

    def solution(self, z):
        return *super().solution(z), z[self.size : self.first_ceiling].reshape(-1, 2)

    def symbolic_channels(self, ca, own):
        phases = [ca.DM(waves) @ own.reshape((2, self.antennas)) for waves in self.waves]
        gains = [(ca.DM(x.real).T, ca.DM(x.imag).T) for x in self.paths]
        real = [a @ ca.cos(x) - b @ ca.sin(x) for (a, b), x in zip(gains, phases, strict=True)]
        imag = [a @ ca.sin(x) + b @ ca.cos(x) for (a, b), x in zip(gains, phases, strict=True)]
        return ca.vertcat(*real), ca.vertcat(*imag)

    def symbolic_room(self, ca, real, imag, own):
        return [ca.sum2((ca.DM(self.differences) @ own.reshape((2, self.antennas)).T) ** 2) - self.least]


PEERS = {
    "secure-sensing": Sensing,
    "downlink-min-power": LeastPower,
    "movable-antennas": Movable,
    "ris-downlink": Surface,
}
