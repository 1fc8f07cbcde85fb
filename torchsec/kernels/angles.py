"""Rounding and phasors, in lanes."""

import math

from torchsec.kernels.compiler import compiled
from torchsec.kernels.numbers import Lanes, join

# Adding and subtracting this rounds to a whole number.
_ROUNDER = 1.5 * 2**52
_PI_REST = 1.2246467991473532e-16


@compiled
def nearest_whole(x: Lanes) -> Lanes:
    return (x + _ROUNDER) - _ROUNDER


@compiled
def phasor(x: Lanes) -> Lanes:
    """exp(jx), from Taylor's series within a quarter turn of a multiple of π."""
    turns = nearest_whole(x * (1 / math.pi))
    rest = (x - turns * math.pi) - turns * _PI_REST
    s, sign = rest * rest, 1.0 - 2.0 * abs(turns - 2.0 * nearest_whole(0.5 * turns))
    # In powers of s², so that fewer operations wait for each other.
    t = s * s
    even = 1.0 + t * (
        1 / 24 + t * (1 / 40320 + t * (1 / 479001600 + t * (1 / 20922789888000 + t * (1 / 2432902008176640000))))
    )
    cosine = even - s * (1 / 2 + t * (1 / 720 + t * (1 / 3628800 + t * (1 / 87178291200 + t * (1 / 6402373705728000)))))
    even = 1.0 + t * (1 / 120 + t * (1 / 362880 + t * (1 / 6227020800 + t * (1 / 355687428096000))))
    sine = even - s * (
        1 / 6 + t * (1 / 5040 + t * (1 / 39916800 + t * (1 / 1307674368000 + t * (1 / 121645100408832000))))
    )
    return join(sign * cosine, sign * rest * sine)
