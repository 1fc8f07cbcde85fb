"""GQMP for secure multicast with QPSK on two antennas: one parametrised CVXPY problem, solved by Clarabel."""

import itertools

import cvxpy as cp
import numpy as np

SYMBOLS = np.array(list(itertools.product(np.exp(0.5j * np.pi * (np.arange(4) + 0.5)), repeat=2)))
# By symmetry, four symbol vectors stand for all 16, and 21 differences for all 81.
PAIRS = (SYMBOLS[:4, None] - SYMBOLS).reshape(-1, 2)
_, _FIRST, _WHICH = np.unique(
    np.round(PAIRS[:, :, None] * PAIRS[:, None].conj(), 9).reshape(-1, 4) + 0,
    axis=0,
    return_index=True,
    return_inverse=True,
)
DIFFERENCES, WHICH = PAIRS[_FIRST], _WHICH.reshape(4, 16)


def real_form(matrix: np.ndarray) -> np.ndarray:
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def distance_forms(correlation: np.ndarray) -> np.ndarray:
    """The real matrices whose quadratic forms in the precoder are eᴴ Pᴴ Θ P e / 2."""
    return np.stack([real_form(np.kron(correlation, np.outer(e.conj(), e))) / 2 for e in DIFFERENCES])


def equivocation(distances: np.ndarray, antennas: int) -> tuple[float, np.ndarray]:
    """(71) in nats, and its gradient in the distances."""
    kernel = (1 + distances) ** -antennas
    sums = kernel[WHICH].sum(1)
    weights = np.bincount(WHICH.ravel(), np.repeat(1 / sums, 16)) / 4
    return np.log(sums).mean(), -antennas * weights * kernel / (1 + distances)


class GqmpLoop:
    def __init__(
        self, bobs: int, eves: int, limits: int, antennas: int, tol: float = 1e-5, max_steps: int = 500
    ) -> None:
        self.antennas, self.tol, self.max_steps, self.steps = antennas, tol, max_steps, []
        self.x, worst_bob, worst_eve = cp.Variable(8), cp.Variable(), cp.Variable()
        self.bobs = [(cp.Parameter((len(DIFFERENCES), 8)), cp.Parameter(len(DIFFERENCES))) for _ in range(bobs)]
        self.eves = [(cp.Parameter((8, 8)), cp.Parameter()) for _ in range(eves)]
        self.limits = [cp.Parameter((8, 8)) for _ in range(limits)]
        constraints = [cp.norm(root @ self.x) <= 1 for root in self.limits]
        for slopes, constants in self.bobs:
            logs = -antennas * cp.log(slopes @ self.x + constants)
            sums = [
                cp.log_sum_exp(logs[met] + np.log(times))
                for met, times in (np.unique(row, return_counts=True) for row in WHICH)
            ]
            constraints.append(sum(sums) / 4 <= worst_bob)
        constraints += [constant - cp.sum_squares(root @ self.x) >= worst_eve for root, constant in self.eves]
        self.problem = cp.Problem(cp.Maximize(worst_eve - worst_bob), constraints)

    def solve(self, bobs: np.ndarray, eves: np.ndarray, limits: np.ndarray, start: np.ndarray) -> np.ndarray:
        """`limits` are the matrices of the constraints tr(Pᴴ·limit·P) ≤ 1."""
        for parameter, limit in zip(self.limits, limits, strict=True):
            parameter.value = np.linalg.cholesky(real_form(np.kron(limit, np.eye(2)))).T
        bob_forms, eve_forms = ([distance_forms(correlation) for correlation in side] for side in (bobs, eves))
        x, value = np.concatenate([start.real.ravel(), start.imag.ravel()]), -np.inf
        for step in range(self.max_steps):  # noqa: B007
            received, leaked = [], []
            for (slopes, constants), forms in zip(self.bobs, bob_forms, strict=True):
                slopes.value, constants.value = 2 * forms @ x, 1 - forms @ x @ x
                received.append(equivocation(forms @ x @ x, self.antennas)[0])
            for (root, constant), forms in zip(self.eves, eve_forms, strict=True):
                level, gradient = equivocation(forms @ x @ x, self.antennas)
                root.value = np.linalg.cholesky(1e-12 * np.eye(8) - np.tensordot(gradient, forms, 1)).T
                constant.value = level - gradient @ (forms @ x @ x)
                leaked.append(level)
            previous, value = value, (min(leaked) - max(received)) / np.log(2)
            if abs(value - previous) < self.tol:
                break
            try:
                self.problem.solve(solver=cp.CLARABEL)
            except cp.SolverError:
                break
            x = self.x.value
        self.steps.append(step)
        return (x[:4] + 1j * x[4:]).reshape(2, 2)
