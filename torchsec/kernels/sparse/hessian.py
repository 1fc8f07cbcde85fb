"""The sparse Hessian Gᵀ·W·G of a weighted sum of nodes.

A row of G is a node's gradient, and W holds each term's second derivatives times its node's adjoint. A function of a
long sum would fill the matrix, so such a sum is *lifted*: it gets an unknown of its own, and a linear equation.
"""

from typing import NamedTuple

import numpy as np

from torchsec.kernels.compiler import callable_from_python
from torchsec.kernels.sparse.sweeps import Terms


class Rows(NamedTuple):
    """The pattern of a sparse matrix, by rows or by columns."""

    starts: np.ndarray
    indices: np.ndarray


class Gradients(NamedTuple):
    """The pattern of G. Row i < n is that of variable i."""

    rows: Rows
    # For each slot its own row, and the one that later nodes read. They differ where it is lifted, and may be −1.
    own: np.ndarray
    read: np.ndarray
    lifted: np.ndarray  # their slots


@callable_from_python
def needed_slots(terms: Terms, is_needed: np.ndarray) -> None:
    for node in range(len(terms.slots) - 1, -1, -1):
        if is_needed[terms.slots[node]] and not terms.is_free[node]:
            for t in range(terms.starts[node], terms.starts[node + 1]):
                is_needed[terms.arguments[t, 0]] = is_needed[terms.arguments[t, 1]] = True


@callable_from_python
def gradient_pattern(
    terms: Terms, variables: np.ndarray, is_needed: np.ndarray, widest: np.ndarray, most: int
) -> Gradients:
    """A slot is lifted if its gradient has more entries than its `widest`. The pattern stops at `most` entries."""
    count, nodes = len(variables), len(terms.slots)
    own, read, lifted = np.full(len(is_needed), -1), np.full(len(is_needed), -1), np.empty(nodes, np.int64)
    starts, indices, seen = np.arange(count + 2 * nodes + 1), np.arange(2 * count), np.full(count + nodes, -1)
    for i in range(count):
        own[variables[i]] = read[variables[i]] = i
    rows, columns, end = count, count, count
    for node in range(nodes):
        slot = terms.slots[node]
        if terms.is_free[node] or not is_needed[slot] or end > most:
            continue
        if end + columns + 1 > len(indices):
            indices = np.concatenate((indices, indices, np.empty(columns, np.int64)))
        for t in range(terms.starts[node], terms.starts[node + 1]):
            for side in range(2):
                row = read[terms.arguments[t, side]]
                for k in range(starts[row], starts[row + 1] if row >= 0 else 0):
                    if seen[indices[k]] != node:
                        seen[indices[k]], indices[end], end = node, indices[k], end + 1
        own[slot] = read[slot] = rows
        starts[rows + 1], rows = end, rows + 1
        if end - starts[rows - 1] > widest[slot]:
            read[slot], lifted[columns - count], indices[end] = rows, slot, columns
            starts[rows + 1], rows, columns, end = end + 1, rows + 1, columns + 1, end + 1
    return Gradients(Rows(starts[: rows + 1], indices[:end]), own, read, lifted[: columns - count])


@callable_from_python
def fill_gradients(terms: Terms, partials: np.ndarray, pattern: Gradients, entries: np.ndarray, size: int) -> None:
    """The entries of the variables' rows and the lifted ones stay as they are."""
    (starts, indices), dense = pattern.rows, np.zeros(size)
    for node in range(len(terms.slots)):
        own = pattern.own[terms.slots[node]]
        if own < 0 or terms.is_free[node]:
            continue
        for t in range(terms.starts[node], terms.starts[node + 1]):
            for side in range(2):
                row, slope = pattern.read[terms.arguments[t, side]], partials[t, side]
                for k in range(starts[row], starts[row + 1] if row >= 0 else 0):
                    dense[indices[k]] += slope * entries[k]
        for k in range(starts[own], starts[own + 1]):
            entries[k], dense[indices[k]] = dense[indices[k]], 0.0


@callable_from_python
def fill_product(
    gradients: Rows,
    entries: np.ndarray,
    by_column: Rows,
    places: np.ndarray,
    pairs: Rows,
    weights: np.ndarray,
    upper: Rows,
    result: np.ndarray,
) -> None:
    """The upper triangle of Gᵀ·W·G by Gustavson's method. `places` finds the entries of G's columns among its rows'."""
    dense = np.zeros(len(upper.starts))
    for column in range(len(upper.starts) - 1):
        for k in range(by_column.starts[column], by_column.starts[column + 1]):
            row, entry = by_column.indices[k], entries[places[k]]
            for pair in range(pairs.starts[row], pairs.starts[row + 1]):
                other, factor = pairs.indices[pair], entry * weights[pair]
                for i in range(gradients.starts[other], gradients.starts[other + 1]):
                    if gradients.indices[i] > column:
                        break
                    dense[gradients.indices[i]] += factor * entries[i]
        for k in range(upper.starts[column], upper.starts[column + 1]):
            result[k], dense[upper.indices[k]] = dense[upper.indices[k]], 0.0
