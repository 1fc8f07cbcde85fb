"""Statements that no heuristic was tuned on, each with a value that a solver should reach."""

import itertools
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from timing import SEED

import torchsec as ts
from torchsec.modelling import Complex, Program, Real, at_least, at_most

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from classics import INF, classic
from convex_statements import CONVEX
from demanding import Hover, Sidelobes, powers, sinr
from helpers import randn

# More of Hock and Schittkowski, "Test examples for nonlinear programming codes".
CLASSICS = {}


@classic(CLASSICS, 0.0504261879, [-INF, 1.5])
def hs2(m, a, b):
    return (100 * (b - a**2) ** 2 + (1 - a) ** 2,)


@classic(CLASSICS, 8 / 3, [1, 0])
def hs4(m, a, b):
    return ((a + 1) ** 3 / 3 + b,)


@classic(CLASSICS, -(3**0.5) / 2 - math.pi / 3, [-1.5, -3], [4, 3])
def hs5(m, a, b):
    return (m.sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,)


@classic(CLASSICS, -8.498464223)
def hs11(m, a, b):
    return (a - 5) ** 2 + b**2 - 25, b - a**2


@classic(CLASSICS, -30.0)
def hs12(m, a, b):
    return a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, 25 - 4 * a**2 - b**2


@classic(CLASSICS, 0.25, [-0.5, -INF], [0.5, 1])
def hs16(m, a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2, a + b**2, a**2 + b


@classic(CLASSICS, 1.0, [-0.5, -INF], [0.5, 1])
def hs17(m, a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2, b**2 - a, a**2 - b


@classic(CLASSICS, 5.0, [2, 0], 50)
def hs18(m, a, b):
    return 0.01 * a**2 + b**2, a * b - 25, a**2 + b**2 - 25


@classic(CLASSICS, 81.5 - 25 * 3**0.5, [-0.5, -INF], [0.5, INF])
def hs20(m, a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2, a + b**2, a**2 + b, a**2 + b**2 - 1


@classic(CLASSICS, 2.0, -50, 50)
def hs23(m, a, b):
    return a**2 + b**2, a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a


@classic(CLASSICS, 6.0, [-10, 1, -10], [10, 10, 1])
def hs31(m, a, b, c):
    return 9 * a**2 + b**2 + 9 * c**2, a * b - 1


@classic(CLASSICS, 2**0.5 - 6, 0, [INF, INF, 5])
def hs33(m, a, b, c):
    return (a - 1) * (a - 2) * (a - 3) + c, c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4


@classic(CLASSICS, 1 / 9, 0)
def hs35(m, a, b, c):
    return 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c, 3 - a - b - 2 * c


@classic(CLASSICS, -3456.0, 0, 42)
def hs37(m, a, b, c):
    return -a * b * c, 72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c


@classic(CLASSICS, -44.0)
def hs43(m, a, b, c, d):
    return (
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
        10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
        5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
    )


@classic(CLASSICS, -15.0, 0)
def hs44(m, a, b, c, d):
    first = 8 - a - 2 * b, 12 - 4 * a - b, 12 - 3 * a - 4 * b
    return a - b - c - a * c + a * d + b * c - b * d, *first, 8 - 2 * c - d, 8 - c - 2 * d, 5 - c - d


@classic(CLASSICS, 1.0, 0, [1, 2, 3, 4, 5])
def hs45(m, a, b, c, d, e):
    return (2 - a * b * c * d * e / 120,)


@classic(CLASSICS, 0.9535288567, [-4.5, -4.5, -5], [4.5, 4.5, 5])
def hs65(m, a, b, c):
    return (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, 48 - a**2 - b**2 - c**2


@classic(CLASSICS, 0.5181632741, 0, [100, 100, 10])
def hs66(m, a, b, c):
    return 0.2 * c - 0.8 * a, b - m.exp(a), c - m.exp(b)


@classic(CLASSICS, -30665.53867, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45])
def hs83(m, a, b, c, d, e):
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    return 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141, u, 92 - u, v - 90, 110 - v, w - 20, 25 - w


@classic(CLASSICS, 3.9511634396, 0.1, 10)
def hs104(m, a, b, c, d, e, f, g, h):
    cost = 0.4 * (a / g) ** 0.67 + 0.4 * (b / h) ** 0.67 + 10 - a - b
    reactors = (1 - 4 * x / y - 2 * x**-0.71 / y - 0.0588 * x**-1.3 * z for x, y, z in ((c, e, g), (d, f, h)))
    return cost, 1 - 0.0588 * e * g - 0.1 * a, 1 - 0.0588 * f * h - 0.1 * (a + b), *reactors, cost - 1, 4.2 - cost


@classic(CLASSICS, 24.3062091)
def hs113(m, a, b, c, d, e, f, g, h, i, j):
    cost = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2 + 2 * (f - 1) ** 2
    return (
        cost + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45,
        105 - 4 * a - 5 * b + 3 * g - 9 * h,
        -10 * a + 8 * b + 17 * g - 2 * h,
        8 * a - 2 * b - 5 * i + 2 * j + 12,
        120 - 3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c**2 + 7 * d,
        40 - 5 * a**2 - 8 * b - (c - 6) ** 2 + 2 * d,
        30 - (a - 8) ** 2 / 2 - 2 * (b - 4) ** 2 - 3 * e**2 + f,
        -(a**2) - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
        3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j,
    )


class Case(NamedTuple):
    kind: str
    name: str
    problem: Program
    # The optimum, or what a rival design reaches.
    target: float


def stated(variables, objective, constraints, minimise=False) -> Program:
    body = {"fields": {"unit": ts.Field("budget")}, "variables": variables, "minimise": minimise}
    body |= {"objective": lambda s, x: s.unit * objective(x), "constraints": lambda _, x: constraints(x)}
    return type("Stated", (Program,), body)(unit=1.0)


def least_power(h: torch.Tensor, target: float) -> float:
    """At unit noise, by the fixed point of the dual uplink."""
    gram, eye = (h @ h.mH).numpy(), np.eye(len(h))
    uplink = target * np.linalg.inv(gram).diagonal().real
    for _ in range(200):
        errors = np.linalg.inv(eye + uplink[:, None] ** 0.5 * gram * uplink**0.5).diagonal().real
        uplink *= target / (1 / errors - 1)
    return uplink.sum()


def nulls() -> Iterator[Case]:
    for users, antennas, decibels in ((3, 6, 62), (5, 5, 68)):
        h, target = randn(users, antennas, seed=SEED + users), 10 ** (decibels / 10)
        variables, budget = {"w": Complex(antennas, users)}, least_power(h, target)

        def sinrs(x, h=h):
            received = powers(h @ x.w)
            return received.diagonal() / ((received * (1 - torch.eye(len(h)))).sum(1) + 1)

        problem = stated(
            variables, lambda x: powers(x.w).sum(), lambda x, f=sinrs, t=target: {"sinr": at_least(f(x), t)}, True
        )
        yield Case("deep nulls", f"least power at {decibels} dB", problem, budget)
        problem = stated(
            variables, lambda x, f=sinrs: f(x).min(), lambda x, p=budget: {"power": at_most(powers(x.w).sum(), p)}
        )
        yield Case("deep nulls", f"max-min at {decibels} dB", problem, target)
    yield Case("deep nulls", "sidelobes of 24 antennas", *Sidelobes.of(24, 0.8))


def flights() -> Iterator[Case]:
    hover = Hover(start=[-200.0, 50.0], end=[100.0, -600.0], user=[450.0, 100.0], stride=6.0, slots=300)
    yield Case("flights", "one user, 300 slots", hover, hover.value((hover.best_path(),)).item())

    users, home = torch.tensor([[-400.0, 200], [350, 300], [100, -450]]).double(), torch.zeros(1, 2).double()

    def served(x):
        return (x.share * torch.log2(1 + 1e6 / (1e4 + (x.path - users[:, None]).square().sum(2)))).mean(1).min()

    def limits(x):
        legs = torch.cat([home, x.path, home]).diff(dim=0).square().sum(1)
        return {"speed": at_most(legs, 30.0**2), "turns": at_most(x.share.sum(0), 1)}

    problem = stated({"path": Real(150, 2), "share": Real(3, 150, low=0)}, served, limits)
    corners, times = torch.cat([home, users.repeat_interleave(2, 0), home]), [0, 15, 36, 62, 83, 110, 135, 151]
    path = torch.tensor(np.array([np.interp(range(1, 151), times, x) for x in corners.T])).T
    share = torch.eye(3).double()[torch.cdist(path, users).argmin(1)].T
    yield Case("flights", "three users in turn", problem, problem.value((path, share)).item())

    ends, zone = torch.tensor([[-500.0, 0], [500, 0]]).double(), torch.tensor([0.0, 30]).double()

    def legs(x):
        return torch.cat([ends[:1], x.path, ends[1:]]).diff(dim=0)

    problem = stated(
        {"path": Real(120, 2)},
        lambda x: legs(x).square().sum(),
        lambda x: {"zone": at_least((x.path - zone).norm(dim=1), 200.0)},
        True,
    )
    reach, turn = math.hypot(500, 30), math.pi - 2 * math.atan(30 / 500)
    length = 2 * math.sqrt(reach**2 - 200**2) + 200 * (turn - 2 * math.acos(200 / reach))
    yield Case("flights", "around a no-fly zone", problem, length**2 / 121)


def by_grid(problem: Program, start: torch.Tensor, grid: torch.Tensor) -> float:
    """One entry at a time, in three rounds."""
    for _, k in itertools.product(range(3), range(len(start))):
        trials = start.repeat(len(grid), 1)
        trials[:, k] = grid
        values = problem.value((trials,)).masked_fill(problem.violation((trials,)) > 0, -math.inf)
        start = trials[values.argmax()]
    return values.max().item()


def rugged() -> Iterator[Case]:
    users = torch.tensor([[2.0, 3.0], [6.5, -2.0]]).double()

    def weakest(x):
        distance = ((x.z - users[:, :1]).square() + users[:, 1:].square() + 9).sqrt()
        return torch.log2(
            1 + 100 * powers((torch.exp(-2j * math.pi * (distance + 1.4 * x.z) / 0.02) / distance).sum(1))
        ).min()

    problem = stated({"z": Real(6, low=0, high=8)}, weakest, lambda x: {"apart": at_least(x.z.diff(), 0.01)})
    yield Case(
        "rugged",
        "pinching multicast",
        problem,
        by_grid(problem, torch.linspace(1, 7, 6).double(), torch.linspace(0, 8, 8001).double()),
    )

    tones, lags = torch.linspace(27.5, 28.5, 16).double()[:, None], 0.37 * torch.arange(8).double() + 0.2

    def wideband(x):
        return torch.log2(1 + powers(torch.exp(2j * math.pi * tones * (x.delay - lags)).sum(1))).mean()

    yield Case(
        "rugged", "true time delays", stated({"delay": Real(8, low=0, high=4)}, wideband, lambda _: {}), math.log2(65)
    )


def nested() -> Iterator[Case]:
    for seed in (SEED, SEED + 1):
        h = randn(4, 3, seed=seed)

        def rates(x, h=h):
            private = powers(h @ x.w)
            common = torch.log2(1 + powers(h @ x.common) / (1 + private.sum(1))).min()
            return common + torch.log2(1 + sinr(private[:3], 1)).sum() - torch.log2(1 + private[3].sum())

        variables = {"common": Complex(3), "w": Complex(3, 3)}
        problem = stated(
            variables, rates, lambda x: {"power": at_most(powers(x.w).sum() + powers(x.common).sum(), 300.0)}
        )
        yield Case(
            "special cases", f"rate splitting {seed}", problem, ts.solve(problem, hold={"common": 0}).value.item()
        )


def cases() -> Iterator[Case]:
    for number, (name, x) in enumerate(CLASSICS.items()):
        yield Case("classics", name, x.problem(as_vector=number % 2 == 1), x.optimum)
    for name, x in CONVEX.items():
        problem = x.problem(1, SEED)
        yield Case("convex", name, problem[0], x.optima(problem).item())
    yield from itertools.chain(nulls(), flights(), rugged(), nested())
