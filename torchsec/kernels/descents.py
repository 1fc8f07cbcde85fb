"""Projected gradient steps in simple sets, for `Variable.descend`.

Each takes points and gradients [B, n], with a complex entry as a pair, and the gain [B] that a step should bring. It
returns what moves of each entry's own size could gain to first order [B], and the points after the step.
"""

import math

import numpy as np

from torchsec.kernels.compiler import callable_from_python

Descent = tuple[np.ndarray, np.ndarray]


@callable_from_python
def _step(direction: np.ndarray, gain: float) -> None:
    """Scales the direction to the step that should gain this."""
    square = 1e-300
    for i in range(len(direction)):
        square += direction[i] ** 2
    for i in range(len(direction)):
        direction[i] *= gain / square


@callable_from_python
def in_plane(x: np.ndarray, gradient: np.ndarray, gain: np.ndarray) -> Descent:
    slopes, steps = np.zeros(len(x)), gradient.copy()
    for row in range(len(x)):
        for i in range(0, x.shape[1], 2):
            slopes[row] += math.hypot(x[row, i], x[row, i + 1]) * math.hypot(gradient[row, i], gradient[row, i + 1])
        _step(steps[row], gain[row])
    return slopes, x - steps


@callable_from_python
def in_box(
    x: np.ndarray, gradient: np.ndarray, gain: np.ndarray, low: np.ndarray, high: np.ndarray, together: int
) -> Descent:
    """Each run of `together` entries takes a step of its own."""
    slopes, moved = np.zeros(len(x)), np.empty_like(x)
    for row in range(len(x)):
        least, most, step = low[row % len(low)], high[row % len(high)], moved[row]
        for i in range(len(step)):
            slope = gradient[row, i]
            room = abs((least[i] if slope > 0 else most[i]) - x[row, i])
            step[i] = slope if abs(slope) * room > gain[row] else 0.0
            slopes[row] += abs(slope) * min(room, abs(x[row, i]))
        for first in range(0, len(step), together):
            _step(step[first : first + together], gain[row])
        for i in range(len(step)):
            end = x[row, i] - step[i]
            moved[row, i] = least[i] if end < least[i] else most[i] if end > most[i] else end
    return slopes, moved


@callable_from_python
def on_circles(x: np.ndarray, gradient: np.ndarray, gain: np.ndarray) -> Descent:
    slopes, moved, turns = np.zeros(len(x)), np.empty_like(x), np.empty(x.shape[1] // 2)
    for row in range(len(x)):
        for k in range(len(turns)):
            turns[k] = gradient[row, 2 * k + 1] * x[row, 2 * k] - gradient[row, 2 * k] * x[row, 2 * k + 1]
            slopes[row] += abs(turns[k])
        _step(turns, gain[row])
        for k in range(len(turns)):
            z = complex(x[row, 2 * k], x[row, 2 * k + 1]) * complex(np.cos(turns[k]), -np.sin(turns[k]))
            moved[row, 2 * k], moved[row, 2 * k + 1] = z.real, z.imag
    return slopes, moved


@callable_from_python
def _negative_part(x: np.ndarray, gradient: np.ndarray, first: int, side: int, direction: np.ndarray) -> float:
    """At an optimum the gradient G of a covariance Q is positive semidefinite, and G·Q = 0. Returns ‖G·Q‖²."""
    hermitian, square = np.empty((side, side), np.complex128), 0.0
    for i in range(side):
        for j in range(side):
            here, across = first + 2 * (i * side + j), first + 2 * (j * side + i)
            hermitian[i, j] = complex(gradient[here] + gradient[across], gradient[here + 1] - gradient[across + 1]) / 2
            if not abs(hermitian[i, j]) < math.inf:
                return math.nan
    values, vectors = np.linalg.eigh(hermitian)
    for i in range(side):
        for j in range(side):
            product, negative = 0j, 0j
            for k in range(side):
                product += hermitian[i, k] * complex(x[first + 2 * (k * side + j)], x[first + 2 * (k * side + j) + 1])
                negative += min(values[k], 0.0) * vectors[i, k] * vectors[j, k].conjugate()
            here, square = first + 2 * (i * side + j), square + product.real**2 + product.imag**2
            direction[here], direction[here + 1] = negative.real, negative.imag
    return square


@callable_from_python
def in_cone(x: np.ndarray, gradient: np.ndarray, gain: np.ndarray, side: int) -> Descent:
    """For positive semidefinite matrices of this size."""
    squares, steps = np.zeros(len(x)), np.zeros_like(x)
    for row in range(len(x)):
        for first in range(0, x.shape[1], 2 * side * side):
            squares[row] += _negative_part(x[row], gradient[row], first, side, steps[row])
        _step(steps[row], gain[row])
    return np.sqrt(squares), x - steps
