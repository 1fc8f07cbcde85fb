"""A small cone program as Hermitian matrix inequalities, for the compiled interior-point method.

A nonnegative row is a block of size 1, and a second-order cone is the arrow matrix [[t, zᵀ], [z, t·I]].
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from torchsec.convex.cone_batch import Pattern
from torchsec.convex.cones import Cones
from torchsec.kernels import batch
from torchsec.kernels.batch import WIDTH

# Past so many multiplications in a step, a sparse solver is the faster.
_MOST_WORK = 3e7


def _blocks(cones: Cones) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """For each cone, the row and its factor in each real number [n, n, 2] of its block, and whether that is zero."""
    for kind, size, groups in cones.groups():
        if kind == "semidefinite":
            half, numbers = size // 2, np.zeros((size, size), int)
            numbers[np.triu_indices(size)] = np.arange(groups.shape[1])
            numbers = np.maximum(numbers, numbers.T)
            places = np.stack([numbers[:half, :half], numbers[:half, half:]], -1)
            factors = np.where(np.eye(half)[..., None], (1.0, 0.0), np.array([1, -1]) / math.sqrt(2))
        else:
            i, j, part = np.indices((size, size, 2))
            places, factors = (i + j) * (i != j) * (i * j == 0), 1.0 * ((i == j) | (i * j == 0)) * (part == 0)
        yield from ((rows[places], factors, kind == "zero") for rows in groups)


def _in_lanes(x: np.ndarray) -> np.ndarray:
    """From [B, k] to [packs, k, lanes]. The last instance fills what is left."""
    padded = x[np.minimum(np.arange(-(-len(x) // WIDTH) * WIDTH), len(x) - 1)]
    return np.ascontiguousarray(padded.reshape(-1, WIDTH, x.shape[1]).swapaxes(1, 2))


class ConeBlocks:
    """For a pattern of [−A, b] whose semidefinite cones come from `ConeWriter`."""

    def __init__(self, pattern: Pattern, cones: Cones) -> None:
        self.width, self.height, self.cones = pattern.shape[1] - 1, pattern.shape[0], cones
        numbers = csr_array((1 + np.arange(len(pattern.rows)), (pattern.rows, pattern.columns)), pattern.shape)
        table, columns, sources, factors, rows, weights = [], [], [], [], [], []
        firsts = np.zeros(4, int)
        for own, scale, is_zero in _blocks(cones):
            entries = numbers[own.ravel()]
            used = np.union1d(entries.indices, self.width)
            table.append((len(own), len(used), *firsts, is_zero))
            firsts += len(used), len(used) * own.size, own.size, len(own)
            found = entries[:, used].toarray().T
            columns.append(used)
            sources.append(found.ravel() - 1)
            factors.append((scale.ravel() * (found > 0)).ravel())
            rows.append(own.ravel())
            weights.append(scale.ravel())
        self.table, self.columns = np.array([table], np.int64), np.concatenate(columns)[None].astype(np.int64)
        self.sources, self.factors = np.concatenate(sources), np.concatenate(factors)
        joined = np.concatenate(rows)
        self.to_rows = csr_array(
            (np.concatenate(weights), (joined, np.arange(len(joined)))), (self.height, len(joined))
        )

    @classmethod
    def of(cls, pattern: Pattern, cones: Cones) -> "ConeBlocks | None":
        """None where the other cone solvers are the faster, or the only ones."""
        if not cones.semidefinite or cones.exponential or cones.power or not batch.can_compile():
            return None
        sizes, width = [x // 2 for x in cones.semidefinite] + cones.second_order, pattern.shape[1]
        work = width**3 / 6 + sum(8 * width * x**3 + (width * x) ** 2 for x in sizes) + cones.nonnegative * width
        return cls(pattern, cones) if work <= _MOST_WORK else None

    def solve(self, cost: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, the rows' multipliers, and bounds below the least cost. NaN where it has failed."""
        from torchsec.kernels.matrix_inequalities import Answer, Task

        matrices = _in_lanes(np.where(self.factors == 0, 0.0, entries[:, self.sources]) * self.factors)
        answer = Answer(*(np.empty((len(matrices), x, WIDTH)) for x in (self.width, self.to_rows.shape[1], 1)))
        batch.run(Task(self.table, self.columns, matrices, _in_lanes(cost)), answer, len(matrices))
        x, duals, bound = (x.swapaxes(1, 2).reshape(-1, x.shape[1])[: len(cost)] for x in answer)
        return x, duals @ self.to_rows.T, bound[:, 0]
