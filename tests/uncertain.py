"""Statements under errors, and the papers' own convex programs for them."""

import cvxpy as cp
import numpy as np
import torch

import torchsec as ts
from torchsec.modelling import Complex, Program, at_least


class LeastPower(Program):
    fields = {"h": ts.Field("channel", ("I", "Nt")), "sinr": ts.Field("target"), "noise": ts.Field("noise")}
    variables, minimise = {"w": Complex("I", "Nt")}, True

    def objective(self, x):
        return x.w.abs().square().sum()

    def constraints(self, x):
        heard = (self.h @ x.w.T).abs().square()
        return {"sinr": at_least(heard.diagonal() / (heard.sum(1) - heard.diagonal() + self.noise), self.sinr)}


def sinrs(h, w):
    heard = (h @ w.mT).abs().square()
    return (own := heard.diagonal(0, -2, -1)) / (heard.sum(-1) - own + 1)


def _least_power(h, sinr, guard):
    covariances = [cp.Variable((len(row), len(row)), hermitian=True) for row in h]
    rules = [x >> 0 for x in covariances]
    for row, own in zip(h, covariances, strict=True):
        rules += guard(row, (1 + 1 / sinr) * own - sum(covariances))
    return cp.Problem(cp.Minimize(cp.real(cp.trace(sum(covariances)))), rules).solve("CLARABEL")


def by_s_procedure(h, sinr, radius):
    def guard(row, form):
        price, lift = cp.Variable(nonneg=True), np.r_[np.eye(len(row)), row[None]]
        block, corner = lift @ form @ lift.conj().T, np.diag([0.0] * len(row) + [1.0])
        return [(block + block.H) / 2 + price * np.diag([1.0] * len(row) + [-(radius**2)]) - corner >> 0]

    return torch.tensor([_least_power(x, sinr, guard) for x in h.numpy()])


def by_bernstein(h, sinr, error, outage):
    """The restriction of Wang, So, Chang, Ma and Chi."""

    def guard(row, form):
        shift, rate = cp.Variable(nonneg=True), -np.log(outage)
        spread = cp.norm(cp.hstack([error * cp.vec(form, "C"), np.sqrt(2 * error) * (row @ form)]))
        mean = cp.real(error * cp.trace(form) + row @ form @ row.conj())
        return [mean - np.sqrt(2 * rate) * spread - rate * shift >= 1, error * form + shift * np.eye(len(row)) >> 0]

    return torch.tensor([_least_power(x, sinr, guard) for x in h.numpy()])


def by_li_and_ma(h, eves, power, radius):
    """For each bound β on the leakage, a semidefinite program after Charnes and Cooper's change."""
    from scipy.optimize import minimize_scalar

    size, excess = len(h), cp.Parameter(nonneg=True)
    (q, z), scale = (cp.Variable((size, size), hermitian=True) for _ in range(2)), cp.Variable(nonneg=True)
    rules = [q >> 0, z >> 0, scale + cp.real(h @ z @ h.conj()) == 1, cp.real(cp.trace(q + z)) <= power * scale]
    for g in eves:
        price, lift = cp.Variable(nonneg=True), np.r_[g, np.eye(size)]
        block = lift @ (excess * z - q) @ lift.conj().T
        upper = np.diag([1.0] * len(g) + [0.0] * size)
        rules.append(
            (block + block.H) / 2 + (excess * scale - price) * upper + price / radius**2 * (np.eye(len(lift)) - upper)
            >> 0
        )
    program = cp.Problem(cp.Maximize(1 + cp.real(h @ q @ h.conj())), rules)

    def loss(logarithm):
        excess.value = np.exp(logarithm)
        return -np.log2(program.solve("CLARABEL") / (1 + excess.value))

    return -minimize_scalar(loss, bounds=(-7.0, 5.0), options={"xatol": 0.05}).fun
