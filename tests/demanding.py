"""Statements on which a first-order search from random starts is not enough."""

import math

import torch

import torchsec as ts
from helpers import randn
from statements import POWER, Targets, uniform
from torchsec.modelling import Complex, Phases, Program, Real, at_least, at_most

PLACE = ts.Field("number", ("xy",))


def powers(x):
    return x.abs().square()


def sinr(received, noise):
    """From the powers [receiver, message]."""
    return received.diagonal() / (received.sum(1) - received.diagonal() + noise)


class Sidelobes(Program):
    """The lowest sidelobes of a linear array. Chebyshev's polynomial gives the optimum."""

    fields = {"side": ts.Field("data", ("S", "N"))}
    variables = {"w": Complex("N")}
    minimise = True

    def objective(self, x):
        return (self.side @ x.w).abs().max()

    def constraints(self, x):
        return {"broadside": at_least(x.w.sum().real, 1.0)}

    @classmethod
    def of(cls, antennas, edge):
        """With phase steps from `edge` on, which include those of the polynomial's peaks. Also gives the optimum."""
        stretch, order = 1 / math.cos(edge / 2), antennas - 1
        peaks = 2 * torch.acos(torch.cos(torch.arange(antennas // 2).double() * math.pi / order) / stretch)
        steps = torch.cat([peaks, torch.linspace(edge, math.pi, 60).double()])
        side = torch.exp(1j * torch.cat([steps, -steps])[:, None] * torch.arange(antennas))
        return cls(side=side), 1 / math.cosh(order * math.acosh(stretch))


class Hover(Program):
    """The mean rate to one user, on a flight between two points."""

    fields = {"start": PLACE, "end": PLACE, "user": PLACE, "stride": ts.Field("budget")}
    variables = {"path": Real("slots", 2)}
    slots: int = 100

    def legs(self, x):
        return torch.cat([self.start[None], x.path, self.end[None]]).diff(dim=0)

    def objective(self, x):
        return torch.log2(1 + 3e5 / (80.0**2 + (x.path - self.user).square().sum(1))).mean()

    def constraints(self, x):
        return {"speed": at_most(self.legs(x).norm(dim=1), self.stride)}

    @classmethod
    def of(cls, slots):
        return cls(start=[0.0, 0.0], end=[900.0, 100.0], user=[300.0, 500.0], stride=1700 / slots, slots=slots)

    def best_path(self):
        """Straight to the user, and away at the last moment."""
        flown = self.stride * torch.arange(1, self.slots + 1)[:, None]
        out, back = (
            x + (self.user - x) * (y / (self.user - x).norm()).clamp(max=1)
            for x, y in ((self.start, flown), (self.end, flown.flip(0)))
        )
        return out + back - self.user


class EfficientFlight(Hover):
    """Bits for each joule of a rotary wing: a ratio of two long sums."""

    def objective(self, x):
        speeds = self.legs(x).square().sum(1) / self.stride**2
        return super().objective(x) / (0.6 + speeds**1.5 + 1 / (1 + 9 * speeds).sqrt()).mean()


class Tour(Program):
    """The least secrecy rate of users who are served in turn by a drone."""

    fields = {"users": ts.Field("number", ("K", "xy")), "eve": PLACE, "home": PLACE, "power": ts.Field("budget")}
    variables = {"path": Real("slots", 2), "p": Real("slots", low=0), "share": Real("K", "slots", low=0, high=1)}
    slots: int = 100

    def rate(self, x, place):
        return torch.log2(1 + 1e7 * x.p / (1e4 + (x.path - place).square().sum(-1)))

    def objective(self, x):
        return (x.share * (self.rate(x, self.users[:, None]) - self.rate(x, self.eve)).clamp(min=0)).mean(1).min()

    def constraints(self, x):
        legs = torch.cat([self.home[None], x.path, self.home[None]]).diff(dim=0).norm(dim=1)
        return {
            "speed": at_most(legs, 3000 / self.slots),
            "power": at_most(x.p.mean(), self.power),
            "turns": at_most(x.share.sum(0), 1),
        }

    @classmethod
    def of(cls, slots):
        users = [[900.0, 1300.0], [1400.0, 1250.0], [1350.0, 700.0], [800.0, 800.0]]
        return cls(users=users, eve=[1100.0, 1000.0], home=[700.0, 1050.0], power=0.1, slots=slots)

    def visiting(self):
        """At an even speed past the users in their order, each served while it is the nearest."""
        stops, legs = torch.cat([self.home[None], self.users, self.home[None]]), len(self.users) + 1
        times = torch.linspace(0, legs, self.slots + 2).double()[1:-1]
        path = torch.lerp(stops[times.long()], stops[times.long() + 1], times.frac()[:, None])
        return (
            path,
            self.power.expand(self.slots),
            torch.eye(legs - 1).double()[torch.cdist(path, self.users).argmin(1)].T,
        )


class DeepNulls(Targets):
    @classmethod
    def draw(cls, count):
        return cls(h=1e-5 * randn(count, 4, 4), sinr="65 dB", noise="-95 dBm")


class LoudMaxMin(Program):
    fields = {"h": ts.Field("channel", ("K", "Nt"))} | POWER
    variables = {"w": Complex("Nt", "K")}

    def objective(self, x):
        return sinr(powers(self.h @ x.w), self.noise).min()

    def constraints(self, x):
        return {"power": at_most(powers(x.w).sum(), self.power)}

    @classmethod
    def draw(cls, count):
        return cls(h=randn(count, 4, 5), power="70 dB", noise=1.0)


class Bernstein(Program):
    """The least power under the safe restriction of each user's outage, with a free variable for an eigenvalue."""

    fields = {"h": ts.Field("channel", ("K", "Nt"))}
    variables = {"w": Complex("K", "Nt"), "top": Real("K", low=0)}
    minimise = True
    variance, depth, floor = 0.002, -math.log(0.05), 4.0

    def objective(self, x):
        return powers(x.w).sum()

    def constraints(self, x):
        own = x.w[:, :, None] * x.w[:, None].conj()
        forms, h = own * (1 + 1 / self.floor) - own.sum(0), self.h[:, None]
        spread = (
            self.variance**2 * powers(forms).sum((1, 2)) + 2 * self.variance * powers(h @ forms).sum((1, 2))
        ).sqrt()
        mean = (h @ forms @ h.mH)[:, 0, 0].real + self.variance * forms.diagonal(dim1=1, dim2=2).sum(1).real
        others = powers(x.w).sum() - powers(x.w).sum(1)
        return {
            "outage": at_least(mean - math.sqrt(2 * self.depth) * spread - self.depth * x.top, 1.0),
            "top": at_least(x.top, self.variance * others),
        }

    @classmethod
    def draw(cls, count):
        return cls(h=randn(count, 3, 5))


class RateSplitting(Program):
    """The least secrecy rate, where a common stream carries a share of each message and jams the eavesdropper."""

    fields = {
        "h_ris": ts.Field("channel", ("N", "Nt")),
        "h": ts.Field("channel", ("K", "N")),
        "h_eve": ts.Field("channel", ("N",)),
    }
    variables = {"common": Complex("Nt"), "w": Complex("Nt", "K"), "shares": Real("K", low=0), "v": Phases("N")}

    def rates(self, x):
        beams = x.v[:, None] * (self.h_ris @ torch.cat([x.w, x.common[:, None]], 1))
        heard, leaked = powers(self.h @ beams), powers(self.h_eve @ beams)
        common = torch.log2(1 + heard[:, -1] / (1 + heard[:, :-1].sum(1))) - torch.log2(
            1 + leaked[-1] / (1 + leaked[:-1].sum())
        )
        return common, torch.log2(1 + sinr(heard[:, :-1], 1)) - torch.log2(
            1 + leaked[:-1] / (1 + leaked.sum() - leaked[:-1])
        )

    def objective(self, x):
        return (x.shares + self.rates(x)[1]).min()

    def constraints(self, x):
        return {
            "power": at_most(powers(x.w).sum() + powers(x.common).sum(), 200.0),
            "common": at_most(x.shares.sum(), self.rates(x)[0]),
        }

    @classmethod
    def draw(cls, count):
        return cls(h_ris=randn(count, 10, 4), h=randn(count, 3, 10, seed=1), h_eve=randn(count, 10, seed=2))


class Pinching(Program):
    """Antennas that slide along one waveguide, two thousand wavelengths long, past a user and an eavesdropper."""

    fields = {"user": PLACE, "eve": PLACE}
    variables = {"z": Real(5, low=0, high=20)}

    def gain(self, z, place):
        distance = ((z - place[..., :1]).square() + place[..., 1:].square() + 6.0).sqrt()
        return powers((torch.exp(-2j * math.pi / 0.01 * (distance + 1.44 * z)) / distance).sum(-1))

    def objective(self, x):
        return torch.log2(1 + 50 * self.gain(x.z, self.user)) - torch.log2(1 + 50 * self.gain(x.z, self.eve))

    def constraints(self, x):
        return {"apart": at_least(x.z.diff(), 0.005)}

    @classmethod
    def draw(cls, count):
        user, eve = (uniform(count, 2, seed=k) * torch.tensor([16.0, 5.0]) + 2 for k in (1, 2))
        return cls(user=user, eve=eve)


class PinchingDownlink(Program):
    """Each of three waveguides is fed by one chain, and radiates from three points."""

    fields = {"users": ts.Field("number", ("K", "xy"))}
    variables = {"z": Real(3, 3, low=0, high=12), "w": Complex(3, "K")}

    def objective(self, x):
        along, across = self.users.T[..., None, None]
        distance = ((x.z - along).square() + (torch.tensor([[1.0], [4.0], [7.0]]) - across).square() + 6.25).sqrt()
        h = (torch.exp(-2j * math.pi / 0.02 * (distance + 1.44 * x.z)) / distance).sum(2)
        return torch.log2(1 + sinr(powers(h @ x.w), 0.005)).sum()

    def constraints(self, x):
        return {"power": at_most(powers(x.w).sum(), 1.0), "apart": at_least(x.z.diff(), 0.01)}

    @classmethod
    def draw(cls, count):
        return cls(users=uniform(count, 3, 2) * torch.tensor([12.0, 8.0]))
