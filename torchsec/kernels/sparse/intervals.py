"""What intervals of some nodes imply for the slots that those read."""

import math

import numpy as np

from torchsec.kernels import primitives
from torchsec.kernels.compiler import callable_from_python
from torchsec.kernels.sparse.functions import FUNCTIONS, LARGER, PRODUCT, SMALLER
from torchsec.kernels.sparse.sweeps import Terms

_PRODUCT, _LARGER, _SMALLER, _ROOT = map(FUNCTIONS.index, (PRODUCT, LARGER, SMALLER, primitives.SQRT))


@callable_from_python
def _linear_form(terms: Terms, t: int, low: np.ndarray, high: np.ndarray) -> tuple[float, int]:
    """A term as a factor and a slot, where one side of its product is a number. Otherwise the slot is −1."""
    a, b = terms.arguments[t, 0], terms.arguments[t, 1]
    if terms.functions[t] != _PRODUCT or not (low[a] == high[a] or low[b] == high[b]):
        return terms.coefficients[t], -1
    return (terms.coefficients[t] * low[b], a) if low[b] == high[b] else (terms.coefficients[t] * low[a], b)


@callable_from_python
def _least(terms: Terms, t: int, sign: float, low: np.ndarray, high: np.ndarray) -> float:
    """Of a term times the sign."""
    factor, slot = _linear_form(terms, t, low, high)
    if slot >= 0:
        return 0.0 if factor == 0 else sign * factor * (low[slot] if sign * factor > 0 else high[slot])
    return -math.inf


@callable_from_python
def _limit(terms: Terms, t: int, sign: float, most: float, low: np.ndarray, high: np.ndarray) -> None:
    """From a ceiling on a term times the sign."""
    (factor, slot), function = _linear_form(terms, t, low, high), terms.functions[t]
    a, b, end, is_ceiling = terms.arguments[t, 0], terms.arguments[t, 1], most / (sign * factor), sign * factor > 0
    if factor == 0 or not abs(end) < math.inf or (slot >= 0 and low[slot] == high[slot]):
        return
    if slot >= 0 or function == (_LARGER if is_ceiling else _SMALLER):
        for k in (slot, slot) if slot >= 0 else (a, b):
            if low[k] != high[k]:
                low[k], high[k] = (low[k], min(high[k], end)) if is_ceiling else (max(low[k], end), high[k])
    elif is_ceiling and function == _ROOT:
        high[a] = min(high[a], end * end)
    elif is_ceiling and function == _PRODUCT and a == b:
        low[a], high[a] = max(low[a], -math.sqrt(abs(end))), min(high[a], math.sqrt(abs(end)))


@callable_from_python
def _sweep_back(terms: Terms, low: np.ndarray, high: np.ndarray) -> None:
    """Through sums, squares, roots and extrema."""
    for node in range(len(terms.slots) - 1, -1, -1):
        first, last = terms.starts[node], terms.starts[node + 1]
        for sign, most in ((1.0, high[terms.slots[node]]), (-1.0, -low[terms.slots[node]])):
            if not most < math.inf:
                continue
            total, unbounded, leasts = 0.0, 0, np.empty(last - first)
            for t in range(first, last):
                is_square = terms.functions[t] == _PRODUCT and terms.arguments[t, 0] == terms.arguments[t, 1]
                least = _least(terms, t, sign, low, high)
                leasts[t - first] = max(least, 0.0) if is_square and sign * terms.coefficients[t] > 0 else least
                total += leasts[t - first] if leasts[t - first] > -math.inf else 0.0
                unbounded += not leasts[t - first] > -math.inf
            for t in range(first, last):
                is_bounded = leasts[t - first] > -math.inf
                if unbounded == (0 if is_bounded else 1):
                    _limit(terms, t, sign, most - total + (leasts[t - first] if is_bounded else 0.0), low, high)


@callable_from_python
def _fill_constants(terms: Terms, low: np.ndarray, high: np.ndarray) -> None:
    """A sum of products of numbers is a number."""
    for node in range(len(terms.slots)):
        total = 0.0
        for t in range(terms.starts[node], terms.starts[node + 1]):
            factor, slot = _linear_form(terms, t, low, high)
            total += factor * low[slot] if slot >= 0 and low[slot] == high[slot] else math.nan
        if not math.isnan(total):
            low[terms.slots[node]] = high[terms.slots[node]] = total


@callable_from_python
def narrow(terms: Terms, ranges: np.ndarray, slots: np.ndarray, ends: np.ndarray) -> None:
    """For each instance, narrows the `ends` [2, B, k] of k slots. `ranges` [2, all slots] hold for all instances."""
    for row in range(ends.shape[1]):
        low, high = ranges[0].copy(), ranges[1].copy()
        for k in range(len(slots)):
            low[slots[k]], high[slots[k]] = ends[0, row, k], ends[1, row, k]
        _fill_constants(terms, low, high)
        _sweep_back(terms, low, high)
        for k in range(len(slots)):
            ends[0, row, k], ends[1, row, k] = low[slots[k]], high[slots[k]]
