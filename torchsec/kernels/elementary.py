"""Elementary functions in lanes, under NumPy's names and with torch's values at zero, at infinity and near zero."""

import math

from torchsec.kernels import numbers
from torchsec.kernels.angles import nearest_whole
from torchsec.kernels.compiler import compiled
from torchsec.kernels.numbers import WIDTH, Lanes, lane, lane_numbers, larger, where

sqrt = numbers.sqrt


@compiled
def exp(x: Lanes) -> Lanes:
    return where(x < -700.0, 0.0, where(x > 700.0, math.inf, numbers.exp(x)))


@compiled
def log(x: Lanes) -> Lanes:
    return where(x == 0.0, -math.inf, numbers.log(x))


@compiled
def log1p(x: Lanes) -> Lanes:
    """The second term makes up for the rounding of the sum."""
    return log(1.0 + x) + where(abs(x) < 1e-3, (x - ((1.0 + x) - 1.0)) * (1.0 - x), 0.0)


@compiled
def expm1(x: Lanes) -> Lanes:
    series = x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    return where(abs(x) < 1e-2, series, exp(x) - 1.0)


@compiled
def tanh(x: Lanes) -> Lanes:
    decay = expm1(-2.0 * abs(x))
    return where(x < 0, decay, -decay) / (2.0 + decay)


@compiled
def logaddexp(a: Lanes, b: Lanes) -> Lanes:
    return larger(a, b) + log1p(exp(where(a == b, 0.0, -abs(a - b))))


@compiled
def power(base: Lanes, exponent: Lanes) -> Lanes:
    """A negative base needs a whole exponent."""
    is_whole, is_even = nearest_whole(exponent) == exponent, 2.0 * nearest_whole(0.5 * exponent) == exponent
    sign = where(base < 0, where(is_even, 1.0, where(is_whole, -1.0, math.nan)), 1.0)
    return where(exponent == 0.0, 1.0, sign * exp(exponent * log(abs(base))))


@compiled
def arctan2(y: Lanes, x: Lanes) -> Lanes:
    result = y
    for k in range(WIDTH):
        result = where(lane_numbers() == k, math.atan2(lane(y, k), lane(x, k)), result)
    return result


@compiled
def erf(x: Lanes) -> Lanes:
    result = x
    for k in range(WIDTH):
        result = where(lane_numbers() == k, math.erf(lane(x, k)), result)
    return result


@compiled
def erfc(x: Lanes) -> Lanes:
    result = x
    for k in range(WIDTH):
        result = where(lane_numbers() == k, math.erfc(lane(x, k)), result)
    return result
