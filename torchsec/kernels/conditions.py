"""The loops of the test for an optimum, which `modelling/optimality.py` describes and drives.

A point is n real numbers, with a complex entry as a pair. A statement's outputs at a point are its objective, then what
each of its C constraints uses, and then their limits. In NumPy, these loops would cost as much as a small solve.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsec.kernels.compiler import callable_from_python


class Space(NamedTuple):
    """The V variables."""

    firsts: np.ndarray  # [V + 1], where each begins in a point
    is_complex: np.ndarray
    low: np.ndarray  # [1 or B, n]
    high: np.ndarray


class Lagrangian(NamedTuple):
    sign: float  # of the objective in the loss
    senses: np.ndarray  # [C]
    multipliers: np.ndarray  # [B, C]


@callable_from_python
def _clipped(space: Space, row: int, i: int, x: float) -> float:
    low, high = space.low[row % len(space.low), i], space.high[row % len(space.high), i]
    return low if x < low else high if x > high else x


@callable_from_python
def multiplied(space: Space, x: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The points [B, n] times each of the factors [P, n], entry by entry and within the bounds."""
    points = np.empty((len(x), len(factors), x.shape[1]))
    for row in range(len(x)):
        for k in range(len(factors)):
            for v in range(len(space.is_complex)):
                for i in range(space.firsts[v], space.firsts[v + 1], 1 + space.is_complex[v]):
                    if space.is_complex[v]:
                        z = complex(x[row, i], x[row, i + 1]) * complex(factors[k, i], factors[k, i + 1])
                        points[row, k, i], points[row, k, i + 1] = z.real, z.imag
                    else:
                        points[row, k, i] = _clipped(space, row, i, x[row, i] * factors[k, i])
    return points


@callable_from_python
def _size(outputs: np.ndarray) -> float:
    """Of the objective, from the outputs at the point and at the perturbed one."""
    change = abs(outputs[1, 0] - outputs[0, 0])
    return change if change > abs(outputs[0, 0]) else abs(outputs[0, 0])


@callable_from_python
def gains(outputs: np.ndarray, share: float) -> np.ndarray:
    """Twice this share of the objective, [B]."""
    found = np.empty(len(outputs))
    for row in range(len(outputs)):
        found[row] = 2 * (share * _size(outputs[row]) + 1e-200)
    return found


@callable_from_python
def _excess(senses: np.ndarray, outputs: np.ndarray, j: int) -> tuple[float, float]:
    """In the constraint's own units, and over the sum of its sides' sizes."""
    used, limit = outputs[1 + j], outputs[1 + len(senses) + j]
    excess = senses[j] * (used - limit)
    excess = -1e300 if excess < -1e300 else excess
    return excess, excess / (abs(used) + abs(limit) + 1e-300)


@callable_from_python
def _value(lagrangian: Lagrangian, row: int, outputs: np.ndarray) -> float:
    total = lagrangian.sign * outputs[0]
    for j in range(len(lagrangian.senses)):
        total += lagrangian.multipliers[row, j] * _excess(lagrangian.senses, outputs, j)[0]
    return total


@callable_from_python
def _shift(lagrangian: Lagrangian, row: int, j: int, here: np.ndarray, moved: np.ndarray) -> float:
    """By what share a move has left a constraint that binds, or broken any other."""
    senses, multiplier = lagrangian.senses, lagrangian.multipliers[row, j]
    excess, balance = _excess(senses, moved, j)
    if multiplier <= 0:
        return balance
    excess_before, balance_before = _excess(senses, here[0], j)
    # Where both sides vanish their balance cannot change any further, but their worth can.
    sides = abs(here[0, 1 + j]) + abs(here[0, 1 + len(senses) + j]) + _size(here) / multiplier
    return max(abs(balance - balance_before), abs(excess - excess_before) / sides)


@callable_from_python
def falls(lagrangian: Lagrangian, here: np.ndarray, moved: np.ndarray, share: float) -> np.ndarray:
    """How far the Lagrangian [B, P] is below its value at the point, from the outputs there and at P others.

    It tells nothing where a constraint that binds has been left, or another has been broken. That gives NaN.
    """
    found = np.empty(moved.shape[:2])
    for row in range(len(moved)):
        for k in range(moved.shape[1]):
            found[row, k] = _value(lagrangian, row, here[row, 0]) - _value(lagrangian, row, moved[row, k])
            for j in range(len(lagrangian.senses)):
                if _shift(lagrangian, row, j, here[row], moved[row, k]) > math.sqrt(share):
                    found[row, k] = math.nan
    return found


@callable_from_python
def stationarity(
    lagrangian: Lagrangian,
    outputs: np.ndarray,
    weighted: np.ndarray,
    slopes: np.ndarray,
    gained: np.ndarray,
    share: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each point is stationary [B], and in which variables a slope persists [B, V].

    `weighted` are the outputs with the kinks' weights in place of the kinks, and `gained` is what the descents gained.
    """
    is_stationary, persists = np.empty(len(outputs), np.bool_), np.empty(gained.shape, np.bool_)
    for row in range(len(outputs)):
        size = _size(outputs[row])
        allowed = share * size + 1e-200
        gap = abs(_value(lagrangian, row, weighted[row]) - _value(lagrangian, row, outputs[row, 0]))
        for j in range(len(lagrangian.senses)):
            gap += lagrangian.multipliers[row, j] * abs(_excess(lagrangian.senses, outputs[row, 0], j)[0])
        is_stationary[row] = gap <= allowed and slopes[row] <= math.sqrt(share) * size
        for v in range(gained.shape[1]):
            persists[row, v] = abs(gained[row, v] - 2 * allowed) < allowed
            is_stationary[row] &= not persists[row, v]
    return is_stationary, persists


@callable_from_python
def runaways(lagrangian: Lagrangian, outputs: np.ndarray, tolerance: float) -> np.ndarray:
    """For each group of variables [G, B]. After the first two, the outputs have each group scaled up and down."""
    runs_away = np.empty((outputs.shape[1] // 2 - 1, len(outputs)), np.bool_)
    for row in range(len(outputs)):
        size, here = _size(outputs[row]), outputs[row, 0, 0]
        for group in range(len(runs_away)):
            grown, shrunk = outputs[row, 2 * group + 2], outputs[row, 2 * group + 3]
            matters = not lagrangian.sign * (shrunk[0] - here) <= 1e-3 * size
            runs_away[group, row] = matters and lagrangian.sign * (grown[0] - here) <= 1e-7 * size
            for j in range(len(lagrangian.senses)):
                runs_away[group, row] &= not _excess(lagrangian.senses, grown, j)[1] > tolerance
    return runs_away
