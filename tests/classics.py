"""Problems from Hock and Schittkowski, "Test examples for nonlinear programming codes", with their published optima.

Each function takes a namespace `m` for sqrt, exp, log and sin. It gives the cost, and then what must not be negative.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

import torchsec as ts
from torchsec.modelling import Program, Real, at_least

INF = math.inf


class Classic(NamedTuple):
    function: Callable
    optimum: float
    low: list
    high: list

    def problem(self, as_vector=False):
        """With a variable for each unknown, or with one vector whose bounds are constraints."""
        ends = list(zip(self.low, self.high, strict=True))

        def outputs(x):
            return self.function(torch, *(x.x if as_vector else x))

        def constraints(_, x):
            room = list(outputs(x)[1:])
            for k, (low, high) in enumerate(ends * as_vector):
                room += [x.x[k] - low] * (low > -INF) + [high - x.x[k]] * (high < INF)
            return {f"g{k}": at_least(g, 0.0) for k, g in enumerate(room)}

        scalars = {f"x{k}": Real(low=low, high=high) for k, (low, high) in enumerate(ends)}
        body = {"variables": {"x": Real(len(ends))} if as_vector else scalars, "minimise": True}
        body |= {"objective": lambda own, x: own.weight * outputs(x)[0], "constraints": constraints}
        return type("Classic", (Program,), body | {"fields": {"weight": ts.Field("budget")}})(weight=1.0)


def classic(table, optimum, low=-INF, high=INF):
    def add(function):
        count = function.__code__.co_argcount - 1
        table[function.__name__] = Classic(
            function, optimum, *(x if isinstance(x, list) else [x] * count for x in (low, high))
        )

    return add


CLASSICS = {}


@classic(CLASSICS, 0.0, [-INF, -1.5])
def hs1(m, a, b):
    return (100 * (b - a**2) ** 2 + (1 - a) ** 2,)


@classic(CLASSICS, 0.0, [-INF, 0])
def hs3(m, a, b):
    return (b + 1e-5 * (b - a) ** 2,)


@classic(CLASSICS, -1.0)
def hs10(m, a, b):
    return a - b, -3 * a**2 + 2 * a * b - b**2 + 1


@classic(CLASSICS, 1.0, 0)
def hs13(m, a, b):
    return (a - 2) ** 2 + b**2, (1 - a) ** 3 - b


@classic(CLASSICS, 306.5, high=[0.5, INF])
def hs15(m, a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2, a * b - 1, a + b**2


@classic(CLASSICS, -6961.81381, [13, 0], 100)
def hs19(m, a, b):
    return (a - 10) ** 3 + (b - 20) ** 3, (a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2


@classic(CLASSICS, -1.0, 0)
def hs24(m, a, b):
    return ((a - 3) ** 2 - 9) * b**3 / (27 * 3**0.5), a / 3**0.5 - b, a + 3**0.5 * b, 6 - a - 3**0.5 * b


@classic(CLASSICS, -16 * 2**0.5)
def hs29(m, a, b, c):
    return -a * b * c, 48 - a**2 - 2 * b**2 - 4 * c**2


@classic(CLASSICS, -math.log(math.log(10)), 0, [100, 100, 10])
def hs34(m, a, b, c):
    return -a, b - m.exp(a), c - m.exp(b)


@classic(CLASSICS, 0.0, -10, 10)
def hs38(m, a, b, c, d):
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return (valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1),)


@classic(CLASSICS, 6299.842428, 1e-5)
def hs64(m, a, b, c):
    return 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c, 1 - 4 / a - 32 / b - 120 / c


@classic(CLASSICS, 727.67937, 0.001, [4e5, 3e5, 2e5, 1e5])
def hs72(m, a, b, c, d):
    return (
        1 + a + b + c + d,
        0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d,
        0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d,
    )


@classic(CLASSICS, 135.075961, 0)
def hs93(m, a, b, c, d, e, f):
    first, second = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
    cost = (0.0204 + 0.0607 * e**2) * first + (0.0187 + 0.0437 * f**2) * second
    return cost, 0.001 * a * b * c * d * e * f - 2.07, 1 - 0.00062 * e**2 * first - 0.00058 * f**2 * second


@classic(CLASSICS, 680.6300573)
def hs100(m, a, b, c, d, e, f, g):
    cost = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2 + g**4
    return (
        cost - 4 * f * g - 10 * f - 8 * g,
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    )


@classic(CLASSICS, 7049.248, [100, 1000, 1000] + [10] * 5, [1e4] * 3 + [1000] * 5)
def hs106(m, a, b, c, d, e, f, g, h):
    linear = 1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e)
    curved = (
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    )
    return a + b + c, *linear, *curved
