"""Intervals of a lifted statement's variables, for many nodes at once. Every end is rounded outwards."""

import math
from typing import Any, NamedTuple

import numpy as np

ROUNDING = 1e-13
Interval = tuple[np.ndarray, ...]


def times(a: Interval, b: Interval) -> Interval:
    corners = [np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b]
    return np.minimum.reduce(corners), np.maximum.reduce(corners)


def quotient(a: Interval, b: Interval) -> Interval:
    """All q for which q·b may be a."""
    sign = np.where(b[0] >= 0, 1.0, np.where(b[1] <= 0, -1.0, math.nan))
    is_open = np.isnan(sign) | ((a[0] <= 0) & (a[1] >= 0) & (b[0] <= 0) & (b[1] >= 0))
    low, high = times(a, tuple(sign / abs(x) for x in b))
    return np.where(is_open, -math.inf, low), np.where(is_open, math.inf, high)


class Box(NamedTuple):
    low: np.ndarray  # [variables, N]
    high: np.ndarray

    def of(self, variables: Any) -> tuple[np.ndarray, np.ndarray]:
        return self.low[variables], self.high[variables]

    def negated(self, variables: Any) -> tuple[np.ndarray, np.ndarray]:
        return -self.high[variables], -self.low[variables]

    def sign(self, variables: np.ndarray) -> np.ndarray:
        return np.where(self.low[variables] >= 0, 1.0, np.where(self.high[variables] <= 0, -1.0, math.nan))

    def nodes(self, chosen: np.ndarray) -> "Box":
        """A copy."""
        return Box(*(np.ascontiguousarray(x[:, chosen]) for x in self))

    def copy(self) -> "Box":
        return Box(self.low.copy(), self.high.copy())

    def is_empty(self) -> np.ndarray:
        return np.asarray((self.low > self.high).any(0))

    def narrow(self, variables: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """A variable may be named several times. An end that is NaN says nothing."""
        low, high = low * (1 - ROUNDING * np.sign(low)), high * (1 + ROUNDING * np.sign(high))
        if len(set(numbers := variables.tolist())) == len(numbers):
            self.low[variables], self.high[variables] = (
                np.fmax(self.low[variables], low),
                np.fmin(self.high[variables], high),
            )
            return
        for number, least, most in zip(numbers, low, high, strict=True):
            np.fmax(self.low[number], least, out=self.low[number])
            np.fmin(self.high[number], most, out=self.high[number])

    def narrow_sum(self, variables: np.ndarray, a: Interval, b: Interval) -> None:
        low, high = (x + y + sign * ROUNDING * (abs(x) + abs(y)) for sign, x, y in zip((-1, 1), a, b, strict=True))
        self.narrow(variables, low, high)
