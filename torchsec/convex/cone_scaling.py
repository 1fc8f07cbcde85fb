"""Bringing one cone program's data to size 1, by the changes of units that leave its cones as they are.

A solver's own equilibration gives all rows of a cone one factor, which cannot mend ln(1e-13 + 1e-13·p). Here the
logarithms of the factors are fitted to those of the entries, as in Curtis and Reid, "On the automatic scaling of
matrices for Gaussian elimination", within all the freedom that each cone has.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spsolve

from torchsec.convex.cone_program import ConeProgram, Solution
from torchsec.convex.cones import Array, Cones

# The solvers cope by themselves with entries between this and its reciprocal.
_SMALLEST = 1e-4
_REWEIGHTINGS = 4


class Scaling(NamedTuple):
    """The scaled program has the slack T·s, the variable x / `columns`, and `objective` times the cost.

    T is turn·stretch·turn. Multiplied out, its entries would cancel.
    """

    turn: Any
    stretch: Any
    inverse_stretch: Any
    columns: Array
    objective: float

    def _through(self, middle: Any, columns: Any) -> Any:
        return self.turn @ (middle @ (self.turn @ columns))

    def slack(self, s: Array) -> Array:
        return self._through(self.stretch, s.T).T

    def adjoint(self, y: Array) -> Array:
        return self._through(self.stretch.T, y.T).T

    def program(self, given: ConeProgram) -> ConeProgram:
        columns = scipy.sparse.diags_array(self.columns)
        quadratic, cost = self.objective * (columns @ given.quadratic @ columns), self.objective * self.columns
        matrix = self._through(self.stretch, given.matrix) @ columns
        return ConeProgram(quadratic.tocsr(), cost * given.cost, matrix.tocsr(), self.slack(given.limit), given.cones)

    def scaled(self, solution: Solution) -> Solution:
        x, y, s = solution
        return Solution(x / self.columns, self.objective * self._through(self.inverse_stretch.T, y.T).T, self.slack(s))

    def unscaled(self, solution: Solution) -> Solution:
        x, y, s = solution
        return Solution(x * self.columns, self.adjoint(y) / self.objective, self._through(self.inverse_stretch, s.T).T)

    def zoomed(self, program: ConeProgram, solution: Solution) -> "Scaling | None":
        """The scaling under which this scaled solution and its gradient have size 1, or None if they are near that."""
        size = abs(solution.x).max()
        slope = max(abs(program.cost).max(), abs(program.quadratic @ solution.x[0]).max())
        size, slope = (x if x > 0 and badly_scaled(np.array([[x]]))[0] else 1.0 for x in (size, slope))
        if size == slope == 1:
            return None
        stretches = self.stretch / size, self.inverse_stretch * size
        return Scaling(self.turn, *stretches, self.columns * size, self.objective / (size * slope))


def badly_scaled(*entries: Array) -> Array:
    """For arrays [B, ·] of each instance's entries, whether any that is not zero is far from 1."""
    sizes = abs(np.concatenate(entries, 1))
    return np.asarray((((sizes < _SMALLEST) & (sizes > 0)) | (sizes > 1 / _SMALLEST)).any(1))


def _sparse(entries: list[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Any:
    parts = [[x.ravel() for x in np.broadcast_arrays(*entry)] for entry in entries]
    values, rows, columns = (np.concatenate([part[k] for part in parts] or [np.zeros(0, int)]) for k in range(3))
    return scipy.sparse.csr_array((values.astype(float), (rows, columns)), shape)


def _freedom(cones: Cones, count: int) -> tuple[Any, Any]:
    """A reflection that turns each second-order cone into 2·u·w ≥ ‖z‖², and the map from free numbers to the logarithms
    of the factors of its rows.
    """
    turn, free = list[Any](), list[Any]()
    for kind, size, rows in cones.groups():
        length = rows.shape[1]
        block, shares = np.eye(length), np.eye(length)
        if kind == "second_order":
            block[:2, :2], shares[2:] = np.array([[1, 1], [1, -1]]) / np.sqrt(2), (shares[0] + shares[1]) / 2
        elif kind == "exponential":
            shares[0] = shares[1]
        elif kind == "power":
            shares[2] = size * shares[0] + (1 - size) * shares[1]
        elif kind == "semidefinite":
            shares = shares[np.array(np.triu_indices(size))].mean(0)
        for entries, matrix in ((turn, block), (free, shares)):
            i, j = np.nonzero(matrix)
            entries.append((matrix[i, j], rows[:, i], rows[:, j]))
    return _sparse(turn, (count, count)), _sparse(free, (count, count))


def fit_scaling(program: ConeProgram) -> Scaling | None:
    """The scaling of one instance, or None where rounding has spoilt its data already."""
    size, count = program.cost.size, program.limit.size
    turn, free = _freedom(program.cones, count)
    data = scipy.sparse.hstack([program.matrix, scipy.sparse.csr_array(program.limit.T)], "csr")
    turned = (turn @ data).tocoo()
    # CVXPY writes √x with x + 1 and x − 1, which keep few digits of a tiny constant in x.
    offsets, largest = turn @ program.limit[0], abs(turned).max(axis=1).toarray().ravel()
    if ((offsets != 0) & (largest < 1e-10 * (abs(turn) @ abs(program.limit[0])))).any():
        return None
    quadratic, cost = program.quadratic.tocoo(), program.cost[0]
    # The unknowns are the cones' free numbers, the columns' logarithms, that of b, which is 0, and the objective's.
    by_row = scipy.sparse.hstack([free, scipy.sparse.csr_array((count, size + 2))], "csr")
    by_column = scipy.sparse.eye_array(size + 2, count + size + 2, k=count, format="csr")
    equations = [
        by_row[turned.row] + by_column[turned.col],
        by_column[quadratic.row] + by_column[quadratic.col] + by_column[np.full(quadratic.nnz, size + 1)],
        by_column[np.arange(size)] + by_column[np.full(size, size + 1)],
    ]
    entries = abs(np.concatenate([turned.data, quadratic.data, cost]))
    system, wanted = scipy.sparse.vstack(equations, "csr")[entries > 0], -np.log(entries[entries > 0])
    ridge, weights = np.full(system.shape[1], 1e-6), np.ones_like(wanted)
    ridge[-2] = 1e12
    # The weights make this a fit in absolute values, which an entry that is only rounding cannot drag along.
    for _ in range(_REWEIGHTINGS):
        weighted = system.T * weights
        logs = spsolve((weighted @ system + scipy.sparse.diags_array(ridge)).tocsc(), weighted @ wanted)
        weights = 1 / np.maximum(abs(system @ logs - wanted), 1)
    row_logs, shear = free @ logs[:count], []
    for kind, _, rows in program.cones.groups():
        if kind == "exponential":
            shear.append((row_logs[rows[:, 2]] - row_logs[rows[:, 1]], rows[:, 0], rows[:, 1]))
    eye, shift = scipy.sparse.eye_array(count), _sparse(shear, (count, count))
    factors, reciprocals = (scipy.sparse.diags_array(np.exp(sign * row_logs)) for sign in (1, -1))
    stretches = factors @ (eye + shift), (eye - shift) @ reciprocals
    return Scaling(turn, *stretches, np.exp(logs[count:-2]), float(np.exp(logs[-1])))
