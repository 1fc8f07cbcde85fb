"""Discrete variables: the penalties that draw them to their levels, rounding, and moves to neighbouring levels.

A phase's coordinate is its angle. A selection is sin²y, so it is 1 at each odd quarter turn.
"""

import math
from typing import Any

from torchsec.kernels.angles import nearest_whole, phasor
from torchsec.kernels.compiler import compiled
from torchsec.kernels.numbers import WIDTH, Lanes, abs2, lane_numbers, lanes, larger, where
from torchsec.kernels.statement.layout import Layout
from torchsec.kernels.views import View, part

# Moves are tried in steps of this prime, so that each pack of them is spread over the whole variable.
_STRIDE = 7919.0


@compiled
def _rows(layout: Layout, v: int) -> int:
    return layout.variables.width[v] // layout.variables.row[v] if layout.variables.row[v] else 0


@compiled
def _row(layout: Layout, v: int, number: int) -> View:
    """The places of a selection's coordinates, along its last axis."""
    return part(layout.places, layout.variables.first[v] + number * layout.variables.row[v], layout.variables.row[v])


@compiled
def _is_on(angle: Lanes) -> Any:
    return angle > 0


@compiled
def _surplus(layout: Layout, v: int, row: View, y: View) -> Lanes:
    total = lanes(-1.0 * layout.variables.ones[v])
    for i in range(len(row)):
        total += abs2(phasor(y[row[i]]).imag)
    return total


@compiled
def add_penalties(layout: Layout, y: View, on_levels: float, on_counts: float, losses: View) -> None:
    variables = layout.variables
    for v in range(len(variables.levels)):
        levels, angles = variables.levels[v], part(y, variables.first[v], variables.width[v])
        for i in range(len(angles) if levels and on_levels else 0):
            losses[0] -= on_levels / (len(angles) * levels**2) * phasor(levels * angles[i]).real
        for number in range(_rows(layout, v) * (variables.ones[v] >= 0)):
            losses[0] += 0.5 * on_counts / _rows(layout, v) * abs2(_surplus(layout, v, _row(layout, v, number), y))


@compiled
def add_slopes(layout: Layout, y: View, on_levels: float, on_counts: float, gradient: View) -> None:
    variables = layout.variables
    for v in range(len(variables.levels)):
        levels, first, width = variables.levels[v], variables.first[v], variables.width[v]
        for i in range(first, first + width if levels and on_levels else 0):
            gradient[i] += on_levels / (width * levels) * phasor(levels * y[i]).imag
        for number in range(_rows(layout, v) * (variables.ones[v] >= 0)):
            row = _row(layout, v, number)
            pull = on_counts / _rows(layout, v) * _surplus(layout, v, row, y)
            for i in range(len(row)):
                gradient[row[i]] += pull * phasor(2.0 * y[row[i]]).imag


@compiled
def round_variable(layout: Layout, v: int, y: View) -> None:
    """A selection ends at 0 or at a quarter turn. With a count, its largest entries are the ones."""
    levels, count, own = (
        layout.variables.levels[v],
        layout.variables.ones[v],
        part(y, layout.variables.first[v], layout.variables.width[v]),
    )
    for i in range(len(own)):
        if layout.variables.row[v]:
            own[i] = abs2(phasor(own[i]).imag)
        else:
            own[i] = nearest_whole(own[i] * (levels / (2 * math.pi))) * (2 * math.pi / levels)
    for number in range(_rows(layout, v)):
        row = _row(layout, v, number)
        for _ in range(count):
            largest, is_found = lanes(0.0), lanes(0.0) > 1
            for i in range(len(row)):
                largest = larger(largest, y[row[i]])
            for i in range(len(row)):
                is_chosen = ~is_found & (y[row[i]] == largest)
                y[row[i]], is_found = where(is_chosen, -1.0, y[row[i]]), is_found | is_chosen
        for i in range(len(row)):
            y[row[i]] = where(y[row[i]] > 0.5 if count < 0 else y[row[i]] < 0, math.pi / 2, 0.0)


@compiled
def _moves(layout: Layout, v: int) -> int:
    count, size = layout.variables.ones[v], layout.variables.row[v]
    return _rows(layout, v) * (size if count < 0 else count * (size - count))


@compiled
def move_count(layout: Layout) -> int:
    """Of the flips and swaps that lead from a point to its neighbours."""
    total = 0
    for v in range(len(layout.variables.row)):
        total += _moves(layout, v)
    return total


@compiled
def _divided(number: Lanes, divisor: int) -> tuple[Lanes, Lanes]:
    quotient = nearest_whole((number + 0.5) / divisor - 0.5)
    return quotient, number - quotient * divisor


@compiled
def _place_of(row: View, y: View, is_on: bool, rank: Lanes) -> Lanes:
    """Along the row, that of the entry in this state which has so many others before it."""
    found = lanes(-1.0)
    for i in range(len(row)):
        counts = _is_on(y[row[i]]) if is_on else ~_is_on(y[row[i]])
        found, rank = where(counts & (rank == 0.0), i, found), rank - where(counts, 1.0, 0.0)
    return found


@compiled
def _flip(row: View, y: View, mask: Any, first: Lanes, second: Lanes) -> None:
    for i in range(len(row)):
        y[row[i]] = where(mask & ((first == i) | (second == i)), math.pi / 2 - y[row[i]], y[row[i]])


@compiled
def _hand_back(layout: Layout, v: int, y: View, mask: Any, moved: Lanes, left: Lanes, taken: Lanes) -> None:
    """The first other row that has the place which one row has taken gets the place that it has left."""
    for number in range(_rows(layout, v)):
        row, fits = _row(layout, v, number), mask & ~(moved == number)
        for i in range(len(row)):
            fits = fits & ~((taken == i) & ~_is_on(y[row[i]])) & ~((left == i) & _is_on(y[row[i]]))
        _flip(row, y, fits, left, taken)
        mask = mask & ~fits


@compiled
def _move(layout: Layout, y: View, mask: Any, number: Lanes, exchanges: bool) -> None:
    """The move with this number, among those of all selections."""
    for v in range(len(layout.variables.row)):
        if not _moves(layout, v):
            continue
        count, is_own = layout.variables.ones[v], mask & (number >= 0) & (number < _moves(layout, v))
        rest, moved = _divided(number, _rows(layout, v))
        off_rank, on_rank = _divided(rest, max(count, 1))
        left, taken = lanes(-1.0), rest
        for k in range(_rows(layout, v)):
            row, is_moved = _row(layout, v, k), is_own & (moved == k)
            if count >= 0:
                left = where(is_moved, _place_of(row, y, True, on_rank), left)
                taken = where(is_moved, _place_of(row, y, False, off_rank), taken)
            _flip(row, y, is_moved, left, taken)
        if exchanges and count >= 0:
            _hand_back(layout, v, y, is_own, moved, left, taken)
        number -= _moves(layout, v)


@compiled
def move_selections(layout: Layout, y: View, mask: Any, first: int, sweep: int) -> None:
    """The lanes after the first take the moves from number `first` on.

    Sweep 0 makes each single move. In sweep 1 a second row makes room for it, and later sweeps add a second move.
    """
    total, numbers = move_count(layout), lane_numbers() + (first - 1)
    _move(layout, y, mask, _divided(numbers * _STRIDE, total)[1], sweep % 2 == 1)
    if sweep > 1 or (sweep == 1 and not has_exchanges(layout)):
        turn = numbers * (math.sqrt(5.0) - 1.0) / 2 + sweep * math.sqrt(2.0) * WIDTH
        _move(layout, y, mask, nearest_whole((turn - nearest_whole(turn) + 0.5) * (total - 1)), sweep % 2 == 1)


@compiled
def has_exchanges(layout: Layout) -> bool:
    found = False
    for v in range(len(layout.variables.row)):
        found |= _rows(layout, v) > 1 and layout.variables.ones[v] > 0
    return found
