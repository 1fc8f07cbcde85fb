"""Centralised SCA for one instance at a time: one parametrised CVXPY problem."""

from types import MappingProxyType

import cvxpy as cp
import numpy as np

TOLERANCE, MOST_STEPS, PROXIMAL = 1e-5, 1000, 1e-2


def iterate(problem, variables, point, linearise, settings):
    """The point at which the value in nats changes by less than the tolerance, and the number of steps."""
    value, length, count = linearise(point), 1.0, 0
    while count < MOST_STEPS:
        problem.solve(**settings)
        point = point + length * (np.array([variable.value for variable in variables]) - point)
        value, before, length, count = linearise(point), value, length * (1 - 1e-2 * length), count + 1
        if abs(value - before) < TOLERANCE:
            break
    return point, count


class JammingLoop:
    """The variable holds shares of the budgets: a row for each user, with its source first and then the jammers."""

    settings = MappingProxyType({"solver": cp.CLARABEL, "accept_unknown": True})

    def __init__(self, users, jammers):
        x = self.x = cp.Variable((users, 1 + jammers), nonneg=True)
        self.near, self.far, self.linear = (cp.Parameter(x.shape) for _ in range(3))
        kept = sum(cp.sum(cp.log(1 + cp.sum(cp.multiply(gains, x), axis=1))) for gains in (self.near, self.far))
        objective = kept - cp.sum(cp.multiply(self.linear, x)) - PROXIMAL / 2 * cp.sum_squares(x)
        self.problem = cp.Problem(cp.Maximize(objective), [x[:, 0] <= 1, cp.sum(x[:, 1:], axis=0) <= 1])

    def solve(self, one):
        budgets = np.r_[one.power[0], one.jammer_power]
        near = np.c_[one.g_sd, one.g_jd.T] * budgets
        far = np.c_[one.g_se, one.g_je.expand(len(near), -1)] * budgets
        jam_only = np.arange(len(budgets)) > 0
        self.near.value, self.far.value = near, far * jam_only

        def linearise(point):
            levels = [
                1 + (gains * point[0]).sum(1, keepdims=True) for gains in (near, far * jam_only, far, near * jam_only)
            ]
            self.linear.value = far / levels[2] + near * jam_only / levels[3] - PROXIMAL * point[0]
            return np.log(levels[0] * levels[1] / levels[2] / levels[3]).sum()

        # The start of torchsec's own SCA, which ends far higher than uniform jamming does.
        start = 10 / len(near) / (1 + near) ** 2
        start = np.where(jam_only, start / start.sum(0).clip(min=1), 1.0)
        (shares,), count = iterate(self.problem, [self.x], start[None], linearise, self.settings)
        return ((shares * budgets)[:, 0], (shares * budgets)[:, 1:].T), count


def embed(matrix):
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


class CognitiveLoop:
    """In real embeddings, with no proximal term, which these subproblems do not need."""

    # With chordal decomposition Clarabel fails on some of these subproblems, and SCS is slower.
    settings = MappingProxyType({"solver": cp.CLARABEL, "accept_unknown": True, "chordal_decomposition_enable": False})

    def __init__(self, users, receive, transmit, primaries):
        self.x, constraints, objective = [], [], 0
        self.maps = [cp.Parameter((4 * receive**2, 2 * transmit**2)) for _ in range(users)]
        self.noises = [cp.Parameter((2 * receive, 2 * receive)) for _ in range(users)]
        self.linear, self.loads = (
            cp.Parameter((users, 2 * transmit**2)),
            cp.Parameter((primaries, users * 2 * transmit**2)),
        )
        self.power = cp.Parameter()
        for i in range(users):
            real, imaginary = cp.Variable((transmit, transmit), symmetric=True), cp.Variable((transmit, transmit))
            self.x.append(cp.hstack([cp.vec(real, order="C"), cp.vec(imaginary, order="C")]))
            constraints += [cp.bmat([[real, -imaginary], [imaginary, real]]) >> 0, cp.trace(real) <= self.power]
            constraints.append(imaginary == -imaginary.T)
            signal = cp.reshape(self.maps[i] @ self.x[i], self.noises[i].shape, order="C")
            objective += cp.log_det(self.noises[i] + signal) / 2 - self.linear[i] @ self.x[i]
        self.problem = cp.Problem(cp.Maximize(objective), [*constraints, self.loads @ cp.hstack(self.x) <= 1])

    def solve(self, one):
        h, g = one.h.numpy(), one.h_primary.numpy()
        users, _, receive, transmit = h.shape
        units = np.eye(transmit**2).reshape(-1, transmit, transmit)
        units, own = np.concatenate([units, 1j * units]), np.arange(users)

        def flat(matrices):
            return np.einsum("pab,...ab->...p", units.conj(), matrices).real

        self.power.value = one.power[0].item()
        self.loads.value = flat(g.conj().swapaxes(2, 3) @ g).reshape(len(g), -1) / one.interference.numpy()[:, None]
        for i in own:
            self.maps[i].value = np.stack([embed(h[i, i] @ unit @ h[i, i].conj().T).ravel() for unit in units], 1)

        def linearise(point):
            received = h @ np.tensordot(point, units, 1) @ h.conj().swapaxes(2, 3)
            total = np.eye(receive) + received.sum(1)
            noise = total - received[own, own]
            prices = h.conj().swapaxes(2, 3) @ (np.linalg.inv(noise) - np.linalg.inv(total))[:, None] @ h
            self.linear.value = flat(prices.sum(0) - prices[own, own])
            for i in own:
                self.noises[i].value = embed(noise[i])
            return (np.linalg.slogdet(total)[1] - np.linalg.slogdet(noise)[1]).sum()

        start = np.tile(flat(np.eye(transmit)), (users, 1))
        start *= min(self.power.value / transmit, 1 / (self.loads.value @ start.ravel()).max())
        point, count = iterate(self.problem, self.x, start, linearise, self.settings)
        return (np.tensordot(point, units, 1),), count
