"""Quasi-Newton steps from one point, which all lanes hold. The lanes try eight step lengths at once.

They also give eight columns of the Hessian at once, by differences. That is the first guess of limited-memory BFGS,
unless there are too many coordinates for it.
"""

import math
from typing import Any, NamedTuple

from torchsec.kernels import hessian, lagrangian
from torchsec.kernels.compiler import compiled
from torchsec.kernels.lagrangian import State
from torchsec.kernels.linalg import TINY, add_scaled, inner, scale
from torchsec.kernels.numbers import WIDTH, exp, lane, lane_numbers, lane_sum, lanes, where
from torchsec.kernels.statement import MOST_DENSE
from torchsec.kernels.views import View, as_lanes, copy, new_integers, new_reals, part

_MEMORY = 24
# Balances rounding against the third derivative, in a Hessian that only preconditions.
_DIFFERENCE = 3e-8


class Polisher(NamedTuple):
    """Its vectors are padded to whole lanes, and are in coordinates divided by `scales`."""

    scales: View
    vectors: View  # [3, n]: the gradient, the direction, and room for another
    pairs: View  # [2, memory, n]
    products: View  # [2, memory]
    count: View  # [1]: of the pairs so far
    matrices: View  # [2, n, n]: the Hessian, and its factor
    reciprocals: View


@compiled
def allocate(space: View, size: int) -> Polisher:
    padded, dense = (size + WIDTH - 1) // WIDTH * WIDTH, size * (size <= MOST_DENSE)
    return Polisher(
        new_reals(space, padded),
        new_reals(space, (3, padded)),
        new_reals(space, (2, _MEMORY, padded)),
        new_reals(space, (2, _MEMORY)),
        new_integers(space, 1),
        new_reals(space, (2, dense, padded)),
        new_reals(space, dense),
    )


@compiled
def _blocks(vector: View) -> View:
    return as_lanes(vector, len(vector) // WIDTH)


@compiled
def _dot(a: View, b: View) -> float:
    return lane_sum(inner(_blocks(a), _blocks(b)))


@compiled
def renew_curvature(model: Any, state: State, work: Polisher, damping: float) -> None:
    y, base, moved, gradient, matrix = state.y, state.vectors[0], state.vectors[1], state.vectors[2], work.matrices[0]
    work.count[0], columns = 0, as_lanes(matrix, (len(matrix), matrix.shape[1] // WIDTH))
    if not len(matrix):
        return
    lagrangian.expand(model, state, y, state.values[1], base)
    copy(moved, y)
    for first in range(0, len(y), WIDTH):
        last = min(first + WIDTH, len(y))
        for i in range(first, last):
            moved[i] += where(lane_numbers() + first == i, _DIFFERENCE * work.scales[i], 0.0)
        lagrangian.expand(model, state, moved, state.values[1], gradient)
        for i in range(len(y)):
            columns[i, first // WIDTH] = (gradient[i] - base[i]) * (work.scales[i] / _DIFFERENCE)
        copy(part(moved, first, last - first), part(y, first, last - first))
    hessian.factorise(matrix, damping, work.matrices[1], work.reciprocals, work.vectors[2])


@compiled
def _direction(work: Polisher) -> None:
    direction, count, stretch = work.vectors[1], work.count[0], -1.0
    steps, changes, reciprocals, shares = work.pairs[0], work.pairs[1], work.products[0], work.products[1]
    copy(direction, work.vectors[0])
    for number in range(count - 1, max(count - _MEMORY, 0) - 1, -1):
        k = number % _MEMORY
        shares[k] = reciprocals[k] * _dot(steps[k], direction)
        add_scaled(_blocks(direction), -shares[k], _blocks(changes[k]))
    if len(work.reciprocals):
        hessian.solve(work.matrices[1], work.reciprocals, direction, True)
        hessian.solve(work.matrices[1], work.reciprocals, direction, False)
    elif count:
        newest = (count - 1) % _MEMORY
        stretch = -1.0 / (reciprocals[newest] * _dot(changes[newest], changes[newest]))
    scale(_blocks(direction), stretch)
    for number in range(max(count - _MEMORY, 0), count):
        k = number % _MEMORY
        add_scaled(_blocks(direction), -shares[k] - reciprocals[k] * _dot(changes[k], direction), _blocks(steps[k]))


@compiled
def _error(work: Polisher) -> float:
    """The gradient's length in the Hessian's metric, whose square is twice what is left to gain."""
    copy(work.vectors[2], work.vectors[0])
    if len(work.reciprocals):
        hessian.solve(work.matrices[1], work.reciprocals, work.vectors[2], True)
    return math.sqrt(_dot(work.vectors[2], work.vectors[2]))


@compiled
def polish(model: Any, state: State, work: Polisher, steps: int, tol: float) -> tuple[int, float, bool]:
    """Returns the steps, the error, and whether no length gained anything. `state.values[0]` is then the point's."""
    y, trial, found, gradient, direction = state.y, state.vectors[1], state.vectors[2], work.vectors[0], work.vectors[1]
    # From a hundredth of a step to four, with the whole one among them.
    numbers = lane_numbers() - 5.0
    lengths = exp(numbers * where(numbers < -1.5, 0.92, 0.693))
    loss, reach, count = lane(lagrangian.expand(model, state, y, state.values[0], found), 0), 1.0, 0
    for i in range(len(y)):
        gradient[i] = lane(found[i], 0) * work.scales[i]
    while count < steps and reach > 1e-9:
        _direction(work)
        slope = _dot(gradient, direction)
        if not -slope > tol * tol and not _error(work) > tol:
            break
        tried, count = lengths * min(reach, 0.5 / math.sqrt(_dot(direction, direction) + TINY)), count + 1
        for i in range(len(y)):
            trial[i] = y[i] + tried * (direction[i] * work.scales[i])
        reached, slopes = lagrangian.expand(model, state, trial, state.values[1], found), lanes(0.0)
        for i in range(len(y)):
            slopes += found[i] * (direction[i] * work.scales[i])
        # Among losses that rounding cannot tell apart, the slope decides.
        least, best, flattest = loss, -1, math.inf
        for k in range(WIDTH):
            least = lane(reached, k) if lane(reached, k) < least and abs(lane(slopes, k)) < math.inf else least
        for k in range(WIDTH):
            if lane(reached, k) <= least + 1e-13 * (1.0 + abs(least)) and abs(lane(slopes, k)) < flattest:
                best, flattest = k, abs(lane(slopes, k))
        if best < 0 or (flattest >= -slope and not least < loss - 1e-13):
            reach, work.count[0] = 1e-3 * lane(tried, 5), work.count[0] * (reach == 1.0)
            continue
        step, change = work.vectors[1], work.vectors[2]
        for i in range(len(y)):
            y[i], fresh = lane(trial[i], best), lane(found[i], best) * work.scales[i]
            step[i], change[i], gradient[i] = direction[i] * lane(tried, best), fresh - gradient[i], fresh
        for j in range(len(state.slopes)):
            state.values[0, j] = lane(state.values[1, j], best)
        loss, reach = lane(reached, best), min(1.0, lane(tried, best) * (1e9 if best > 1 else 4.0))
        curvature = _dot(step, change)
        if curvature > 1e-10 * math.sqrt(_dot(step, step) * _dot(change, change)):
            k, work.count[0] = work.count[0] % _MEMORY, work.count[0] + 1
            copy(work.pairs[0, k], step)
            copy(work.pairs[1, k], change)
            work.products[0, k] = 1.0 / curvature
    return count, _error(work) + 0.0 * loss, not reach > 1e-9
