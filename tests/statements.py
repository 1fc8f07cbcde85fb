"""Problems as their papers write them, in physical units, each with a way to draw instances."""

import math

import torch

import torchsec as ts
from helpers import randn
from torchsec.modelling import Complex, Covariance, Phases, Program, Real, at_least, at_most

POWER = {"power": ts.Field("budget"), "noise": ts.Field("noise")}


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


class Flight(Program):
    """A drone's path and powers, to reach Bob on the ground while Eve listens."""

    fields = {x: ts.Field("number", ("xy",)) for x in ("bob", "eve", "start", "end")} | POWER
    variables = {"path": Real("slots", 2), "powers": Real("slots", low=0)}
    slots, height, stride, gain = 20, 100.0, 60.0, 1e-5

    def objective(self, x):
        def rate(place):
            squared = ((x.path - place) ** 2).sum(-1) + self.height**2
            return torch.log2(1 + x.powers * self.gain / squared / self.noise)

        return torch.clamp(rate(self.bob) - rate(self.eve), min=0).mean()

    def constraints(self, x):
        points = torch.cat([self.start[None], x.path, self.end[None]])
        return {
            "speed": at_most(torch.linalg.norm(points[1:] - points[:-1], dim=1), self.stride),
            "average": at_most(x.powers.mean(), self.power),
            "peak": at_most(x.powers, 4 * self.power),
        }

    @classmethod
    def draw(cls, count):
        bob, eve = (torch.tensor([1000.0, 2000.0]) + 300 * (uniform(count, 2, seed=k) - 0.5) for k in (1, 2))
        return cls(bob=bob, eve=eve, start=[700.0, 1700.0], end=[1300.0, 1700.0], power="10 dBm", noise="-110 dBm")


class PowerControl(Program):
    """The sum rate of interfering links."""

    fields = {"gains": ts.Field("channel", ("K", "K"), role="gain")} | POWER
    variables = {"p": Real("K", low=0, high="power")}

    def rates(self, x):
        wanted = torch.diag(self.gains) * x.p
        return torch.log2(1 + wanted / (self.gains @ x.p - wanted + self.noise))

    def objective(self, x):
        return self.rates(x).sum()

    @classmethod
    def draw(cls, count, links=10):
        senders = 300 * uniform(count, links, 2, seed=1)
        receivers = senders + 80 * (uniform(count, links, 2, seed=2) - 0.5)
        gains = 1e-3 * (1 + torch.cdist(receivers, senders)) ** -3.5 * randn(count, links, links).abs().square()
        return cls(gains=gains, power="20 dBm", noise="-100 dBm")


class FairPowerControl(PowerControl):
    def objective(self, x):
        return 1e7 * self.rates(x).min()


class NoisyMimo(Program):
    """Two messages and artificial noise for receivers with several antennas, written with loops."""

    fields = {"h": ts.Field("channel", ("I", "Nr", "Nt")), "h_eve": ts.Field("channel", ("Ne", "Nt"))} | POWER
    variables = {"q": Covariance("I", "Nt"), "z": Covariance("Nt")}

    def information(self, h, covariance):
        received = torch.eye(len(h)) + h @ covariance @ h.conj().T / self.noise
        return torch.log2(torch.linalg.det(received).real)

    def objective(self, x):
        everything, total = x.q.sum(0) + x.z, 0
        for user, own in zip(self.h, x.q, strict=True):
            bob, eve = (
                self.information(h, everything) - self.information(h, everything - own) for h in (user, self.h_eve)
            )
            total += torch.relu(bob - eve)
        return total

    def constraints(self, x):
        return {"power": at_most(torch.trace(x.q.sum(0) + x.z).real, self.power)}

    @classmethod
    def draw(cls, count):
        return cls(h=1e-5 * randn(count, 2, 2, 5), h_eve=1e-5 * randn(count, 3, 5, seed=1), power=1.0, noise="-90 dBm")


class WorstCaseBeam(Program):
    """Each true channel lies in a ball around its estimate."""

    fields = {
        "h": ts.Field("channel", ("Nt",)),
        "h_eve": ts.Field("channel", ("K", "Nt")),
        "radius": ts.Field("number"),
    }
    fields |= POWER
    variables = {"w": Complex("Nt")}

    def objective(self, x):
        wanted = ((self.h @ x.w).abs() - self.radius * x.w.norm()).clamp(min=0) ** 2
        leaked = ((self.h_eve @ x.w).abs() + self.radius * x.w.norm()).max() ** 2
        return torch.log2((self.noise + wanted) / (self.noise + leaked))

    def constraints(self, x):
        return {"power": at_most(x.w.norm() ** 2, self.power)}

    @classmethod
    def draw(cls, count):
        return cls(
            h=1e-5 * randn(count, 6), h_eve=1e-5 * randn(count, 3, 6, seed=1), radius=1e-6, power=1.0, noise=1e-12
        )


class Targets(Program):
    """The least power for high SINRs, which no random beams come near."""

    fields = {"h": ts.Field("channel", ("K", "Nt")), "sinr": ts.Field("budget"), "noise": ts.Field("noise")}
    variables = {"w": Complex("Nt", "K")}
    minimise = True

    def objective(self, x):
        return (x.w.abs() ** 2).sum()

    def constraints(self, x):
        powers = (self.h @ x.w).abs() ** 2
        return {"sinr": at_least(powers.diag() / (powers.sum(1) - powers.diag() + self.noise), self.sinr)}

    @classmethod
    def draw(cls, count):
        losses = 10 ** (-4 - 1.5 * uniform(count, 5, 1))
        return cls(h=losses * randn(count, 5, 6), sinr="25 dB", noise="-95 dBm")


class Harvest(Program):
    """Power splitting, with floors on the harvested power and a logarithm that is undefined at most starts."""

    fields = {"h": ts.Field("channel", ("K", "Nt")), "h_eve": ts.Field("channel", ("Nt",)), "floor": ts.Field("budget")}
    fields |= POWER
    variables = {"w": Complex("K", "Nt"), "split": Real("K", low=0, high=1)}

    def secrecy(self, x):
        powers, overheard = torch.einsum("kn,jn->kj", self.h, x.w).abs().pow(2), (x.w @ self.h_eve).abs().pow(2)
        wanted = x.split * powers.diagonal()
        sinr = wanted / (x.split * powers.sum(1) - wanted + self.noise)
        return torch.log2(1 + sinr) - torch.log2(1 + overheard / (overheard.sum() - overheard + self.noise))

    def objective(self, x):
        return self.secrecy(x).log().sum()

    def constraints(self, x):
        return {
            "harvest": at_least(0.6 * (1 - x.split) * (self.h @ x.w.T).abs().square().sum(1), self.floor),
            "secrecy": at_least(self.secrecy(x), 1.0),
            "power": at_most((x.w * x.w.conj()).real.sum(), self.power),
        }

    @classmethod
    def draw(cls, count):
        h, h_eve = 3e-3 * randn(count, 3, 12), 3e-3 * randn(count, 12, seed=1)
        return cls(h=h, h_eve=h_eve, floor="-20 dBm", power="30 dBm", noise="-50 dBm")


class StackedSurfaces(Program):
    """Layers of phases in front of the antennas, an eavesdropper for each user, and a target to light up."""

    fields = {
        "H": ts.Field("channel", ("N", "Nt")),
        "Psi": ts.Field("channel", ("N", "N")),
        "h": ts.Field("channel", ("N", "K")),
        "v": ts.Field("channel", ("N", "K")),
        "a": ts.Field("channel", ("N",)),
    }
    variables = {"W": Complex("Nt", "K"), "phi": Phases(3, "N")}

    def sent(self, x):
        first, second, third = (torch.diag(layer) for layer in x.phi)
        return third @ self.Psi @ second @ self.Psi @ first @ self.H @ x.W

    def rates(self, channels, x):
        powers = (channels.mH @ self.sent(x)).abs() ** 2
        return torch.log2(1 + powers.diag() / (powers.sum(1) - powers.diag() + 1e-9))

    def objective(self, x):
        return (self.rates(self.h, x) - self.rates(self.v, x)).relu().min()

    def constraints(self, x):
        return {
            "power": at_most(x.W.norm() ** 2, 1000),
            "rate": at_least(self.rates(self.h, x), 0.5),
            "sensing": at_least((self.a.conj() @ self.sent(x)).norm() ** 2, 0.1),
        }

    @classmethod
    def draw(cls, count):
        shapes = {"H": (12, 4), "Psi": (12, 12), "h": (12, 2), "v": (12, 2), "a": (12,)}
        levels = {"H": 0.02, "Psi": 1 / math.sqrt(12), "h": 1e-4, "v": 1e-4, "a": 0.1}
        return cls(**{name: levels[name] * randn(count, *x, seed=k) for k, (name, x) in enumerate(shapes.items())})


class SurfaceMulticast(Program):
    """The least rate of several users through a surface, with little power at a listener."""

    fields = {
        "h_ris": ts.Field("channel", ("N", "Nt")),
        "h_users": ts.Field("channel", ("I", "N")),
        "h_listener": ts.Field("channel", ("N",)),
    } | POWER
    variables = {"beam": Complex("Nt"), "reflection": Phases("N")}

    def reflected(self, x):
        return x.reflection * (self.h_ris @ x.beam)

    def objective(self, x):
        return torch.log2(1 + (self.h_users @ self.reflected(x)).abs().square() / self.noise).amin()

    def constraints(self, x):
        return {
            "power": at_most(x.beam.abs().square().sum(), self.power),
            "listener": at_most((self.h_listener @ self.reflected(x)).abs().square(), self.noise),
        }

    @classmethod
    def draw(cls, count):
        links = {"h_ris": (24, 3), "h_users": (4, 24), "h_listener": (24,)}
        drawn = {name: 3e-3 * randn(count, *shape, seed=k) for k, (name, shape) in enumerate(links.items())}
        return cls(**drawn, power="30 dBm", noise="-80 dBm")


class Subcarriers(Program):
    """Secrecy over parallel channels. Those on which Eve hears better get no power, so bounds of zero bind."""

    fields = {name: ts.Field("channel", ("K",), role="gain") for name in ("bob", "eve")} | POWER
    variables = {"p": Real("K", low=0)}

    def rates(self, gains, x):
        return torch.log2(1 + gains * x.p / self.noise)

    def objective(self, x):
        return (self.rates(self.bob, x) - self.rates(self.eve, x)).sum()

    def constraints(self, x):
        return {"power": at_most(x.p.sum(), self.power)}

    @classmethod
    def draw(cls, count):
        bob, eve = (1e-9 * randn(count, 6, seed=seed).abs().square() for seed in (0, 1))
        return cls(bob=bob, eve=eve / 2, power="20 dBm", noise="-75 dBm")

    def optimum(self):
        """By water-filling: each power solves a quadratic equation for a common slope, which is found by bisection."""
        a, b = (x / self.noise[:, None] for x in (self.bob, self.eve))
        low, high = torch.zeros_like(a[:, :1]), a.amax(1, keepdim=True)
        for _ in range(200):
            slope = (low + high) / 2
            rest = ((a - b) / slope - 1).relu()
            p = 2 * rest / (a + b + ((a + b) ** 2 + 4 * a * b * rest).sqrt())
            is_over = p.sum(1, keepdim=True) > self.power[:, None]
            low, high = slope.where(is_over, low), high.where(is_over, slope)
        return ((1 + a * p) / (1 + b * p)).log2().sum(1)


class SubcarriersAboveZero(Subcarriers):
    variables = {"p": Real("K")}

    def constraints(self, x):
        return super().constraints(x) | {"sign": at_least(x.p, 0.0)}


class SubcarriersInEpigraph(Subcarriers):
    """As one writes it for CVX. On an idle subcarrier, both sides of a constraint vanish."""

    variables = {"p": Real("K", low=0), "t": Real("K", low=0)}

    def objective(self, x):
        return (x.t - self.rates(self.eve, x)).sum()

    def constraints(self, x):
        return super().constraints(x) | {"rate": at_most(x.t, self.rates(self.bob, x))}


class BoxedEpigraph(SubcarriersInEpigraph):
    variables = {"p": Real("K", low=0, high="power"), "t": Real("K")}


ALL = (
    Flight,
    PowerControl,
    FairPowerControl,
    NoisyMimo,
    WorstCaseBeam,
    Targets,
    Harvest,
    StackedSurfaces,
    SurfaceMulticast,
)
