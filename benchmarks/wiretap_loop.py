"""The wiretap DCA as a careful CVXPY user writes it: one parametrised problem, compiled once, solved by Clarabel."""

import cvxpy as cp
import numpy as np


def secrecy_rate(h_bob: np.ndarray, h_eve: np.ndarray, covariance: np.ndarray) -> float:
    nats = [np.linalg.slogdet(np.eye(len(h)) + h @ covariance @ h.conj().T)[1] for h in (h_bob, h_eve)]
    return float(nats[0] - nats[1]) / np.log(2)


class CvxpyDCA:
    """Maximises ln det(I + Hb Q Hbᴴ) − tr(Ze Q) again and again, until the rate changes by less than `tol` bits."""

    def __init__(self, receivers: int, antennas: int, power: float, tol: float = 1e-5, max_steps: int = 500) -> None:
        self.power, self.tol, self.max_steps = power, tol, max_steps
        self.covariance = cp.Variable((antennas, antennas), hermitian=True)
        # Hb Q Hbᴴ is not DPP in Hb, so the parameter is the Kronecker product that maps vec Q to it.
        self.transfer = cp.Parameter((receivers**2, antennas**2), complex=True)
        self.slope = cp.Parameter((antennas, antennas), complex=True)
        received = cp.reshape(self.transfer @ cp.vec(self.covariance, order="C"), (receivers, receivers), order="C")
        rate = cp.log_det(np.eye(receivers) + (received + received.H) / 2) - cp.real(
            cp.trace(self.slope @ self.covariance)
        )
        constraints = [self.covariance >> 0, cp.real(cp.trace(self.covariance)) <= power]
        self.problem = cp.Problem(cp.Maximize(rate), constraints)
        assert self.problem.is_dpp()

    def solve(self, h_bob: np.ndarray, h_eve: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        antennas = h_bob.shape[1]
        covariance = self.power / antennas * np.eye(antennas) if start is None else start
        self.transfer.value = np.kron(h_bob, h_bob.conj())
        rate = secrecy_rate(h_bob, h_eve, covariance)
        for _ in range(self.max_steps):
            received = np.eye(len(h_eve)) + h_eve @ covariance @ h_eve.conj().T
            self.slope.value = h_eve.conj().T @ np.linalg.solve(received, h_eve)
            self.problem.solve(solver=cp.CLARABEL)
            covariance = self.covariance.value
            previous, rate = rate, secrecy_rate(h_bob, h_eve, covariance)
            if abs(rate - previous) < self.tol:
                break
        return covariance
