"""Convex statements, each beside the same problem in CVXPY."""

import math
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch

import torchsec as ts
from helpers import randn
from torchsec.modelling import Complex, Covariance, Program, Real, at_least, at_most

H, G = ts.Field("channel", ("K", "N")), ts.Field("channel", ("M", "N"))
BUDGET, GAINS, SIGNED = ts.Field("budget"), ts.Field("budget", ("N",)), ts.Field("number", ("N",))


class Convex(NamedTuple):
    kind: type
    draw: Callable
    in_cvxpy: Callable

    def problem(self, count, seed=0):
        return self.kind(**self.draw(count, seed))

    def optima(self, problem):
        fields = problem.flatten().field_tensors()
        found = []
        for row in range(len(problem.flatten())):
            objective, constraints = self.in_cvxpy(**{name: x[row].numpy() for name, x in fields.items()})
            goal = cp.Minimize if problem.minimise else cp.Maximize
            found.append(cp.Problem(goal(objective), constraints).solve("CLARABEL"))
        return torch.tensor(found, dtype=torch.float64)


CONVEX = {}


def convex(fields, variables, objective, constraints, draw, minimise=True):
    def add(in_cvxpy):
        body = {"fields": fields, "variables": variables, "minimise": minimise}
        kind = type(in_cvxpy.__name__, (Program,), body | {"objective": objective, "constraints": constraints})
        CONVEX[in_cvxpy.__name__] = Convex(kind, draw, in_cvxpy)

    return add


def powers(x):
    return x.abs().square()


def positive(*shape, seed):
    return powers(randn(*shape, seed=seed)) + 0.05


def channels(users, others, antennas, **rest):
    return lambda count, seed: (
        {"h": randn(count, users, antennas, seed=seed), "g": randn(count, others, antennas, seed=seed + 100)} | rest
    )


def gains(size, **rest):
    return lambda count, seed: (
        {"a": positive(count, size, seed=seed), "b": positive(count, size, seed=seed + 100)} | rest
    )


def forms(h, q):
    return (h @ q @ h.mH).diagonal().real


def cp_forms(h, q):
    return cp.real(cp.diag(h @ q @ h.conj().T))


def cone_of_sinrs(s, x):
    y = s.h @ x.w
    interference = powers(y).sum(1) - powers(y).diagonal()
    return {"sinr": at_least(y.diagonal().real, (s.target * (interference + 1)).sqrt())}


@convex(
    {"h": H, "target": BUDGET},
    {"w": Complex("N", "K")},
    lambda s, x: powers(x.w).sum(),
    cone_of_sinrs,
    lambda count, seed: {"h": randn(count, 3, 4, seed=seed), "target": 10.0},
)
def least_power(h, target):
    y = h @ (w := cp.Variable(h.T.shape, complex=True))
    rest = [cp.norm(cp.hstack([*(y[k, j] for j in range(len(h)) if j != k), 1])) for k in range(len(h))]
    return cp.sum_squares(w), [cp.real(y[k, k]) >= math.sqrt(target) * x for k, x in enumerate(rest)]


@convex(
    {"h": H, "g": G},
    {"w": Complex("N")},
    lambda s, x: (s.h @ x.w).real.min(),
    lambda s, x: {"antennas": at_most(x.w.abs(), 1.0), "leak": at_most(powers(s.g @ x.w), 0.01)},
    channels(3, 2, 8),
    minimise=False,
)
def in_phase_multicast(h, g):
    w = cp.Variable(h.shape[1], complex=True)
    return cp.min(cp.real(h @ w)), [cp.abs(w) <= 1, cp.abs(g @ w) <= 0.1]


@convex(
    {"h": H, "g": G},
    {"w": Complex("N")},
    lambda s, x: x.w.abs().sum() + 0.1 * (s.g @ x.w).norm(),
    lambda s, x: {"fit": at_most((s.h @ x.w - 1).norm(), 0.05)},
    channels(4, 3, 12),
)
def sparse_array(h, g):
    w = cp.Variable(h.shape[1], complex=True)
    return cp.norm1(w) + 0.1 * cp.norm(g @ w), [cp.norm(h @ w - 1) <= 0.05]


@convex(
    {"h": H, "g": G},
    {"w": Complex("N")},
    lambda s, x: x.w.abs().max(),
    lambda s, x: {"gain": at_least((s.h @ x.w).real - 0.1 * x.w.norm(), 1.0), "null": at_most((s.g @ x.w).abs(), 1e-3)},
    channels(2, 4, 10),
)
def robust_peak_power(h, g):
    w = cp.Variable(h.shape[1], complex=True)
    return cp.norm_inf(w), [cp.real(h @ w) - 0.1 * cp.norm(w) >= 1, cp.abs(g @ w) <= 1e-3]


@convex(
    {"h": H, "g": G},
    {"q": Covariance("N")},
    lambda s, x: forms(s.h, x.q).min(),
    lambda s, x: {"antennas": at_most(x.q.diagonal().real, 1.0), "leak": at_most(forms(s.g, x.q), 0.2)},
    channels(9, 2, 4),
    minimise=False,
)
def relaxed_multicast(h, g):
    q = cp.Variable((h.shape[1],) * 2, hermitian=True)
    return cp.min(cp_forms(h, q)), [q >> 0, cp.real(cp.diag(q)) <= 1, cp_forms(g, q) <= 0.2]


@convex(
    {"h": H, "g": G, "power": BUDGET},
    {"q": Covariance("N")},
    lambda s, x: torch.linalg.det(torch.eye(len(s.h)) + s.h @ x.q @ s.h.mH).real.log2(),
    lambda s, x: {"power": at_most(x.q.diagonal().real.sum(), s.power), "leak": at_most(forms(s.g, x.q), 0.5)},
    channels(3, 2, 4, power=10.0),
    minimise=False,
)
def cognitive_capacity(h, g, power):
    q = cp.Variable((h.shape[1],) * 2, hermitian=True)
    rate = cp.log_det(np.eye(len(h)) + h @ q @ h.conj().T) / math.log(2)
    return rate, [q >> 0, cp.real(cp.trace(q)) <= power, cp_forms(g, q) <= 0.5]


@convex(
    {"h": H, "g": G},
    {"p": Real("N", low=0)},
    lambda s, x: x.p.sum(),
    lambda s, x: {
        name: at_least(torch.logdet(torch.eye(len(h)) + (h * x.p) @ h.mH).real, 4.0)
        for name, h in (("h", s.h), ("g", s.g))
    },
    channels(2, 3, 5),
)
def uplink_to_two_sites(h, g):
    p = cp.Variable(h.shape[1], nonneg=True)
    return cp.sum(p), [cp.log_det(np.eye(len(x)) + x @ cp.diag(p) @ x.conj().T) >= 4 for x in (h, g)]


@convex(
    {"a": GAINS, "b": SIGNED, "power": BUDGET},
    {"p": Real("N", low=0)},
    lambda s, x: (s.b * torch.log2(1 + s.a * x.p)).sum(),
    lambda s, x: {"power": at_most(x.p.sum(), s.power)},
    gains(12, power=3.0),
    minimise=False,
)
def weighted_water_filling(a, b, power):
    p = cp.Variable(len(a), nonneg=True)
    return b @ cp.log1p(cp.multiply(a, p)) / math.log(2), [cp.sum(p) <= power]


@convex(
    {"a": GAINS, "b": GAINS},
    {"p": Real("N", low=0, high=2)},
    lambda s, x: torch.log1p(s.a * x.p).sum(),
    lambda s, x: {"harvest": at_most(x.p.cumsum(0), s.b.cumsum(0))},
    gains(20),
    minimise=False,
)
def harvested_energy(a, b):
    p = cp.Variable(len(a), nonneg=True)
    return cp.sum(cp.log1p(cp.multiply(a, p))), [cp.cumsum(p) <= b.cumsum(), p <= 2]


@convex(
    {"a": GAINS, "b": GAINS},
    {"f": Real("N", low=0)},
    lambda s, x: (s.a / x.f).max() + (s.b * x.f**2.5).mean() + (x.f**-0.7).mean(),
    lambda s, x: {"cycles": at_most(x.f.sum(), 4.0), "utility": at_least(x.f.sqrt().sum() + (x.f**0.3).sum(), 9.0)},
    gains(6),
)
def edge_computing(a, b):
    f = cp.Variable(len(a), nonneg=True)
    cost = cp.max(cp.multiply(a, cp.inv_pos(f))) + (b @ f**2.5 + cp.sum(f**-0.7)) / len(a)
    return cost, [cp.sum(f) <= 4, cp.sum(cp.sqrt(f)) + cp.sum(f**0.3) >= 9]


@convex(
    {"a": GAINS, "b": GAINS},
    {"z": Real("N")},
    lambda s, x: x.z.exp().sum(),
    lambda s, x: {
        "sinr": at_most(
            torch.logaddexp(torch.logsumexp(x.z + (s.b / 200).log(), 0), x.z.new_zeros(())) - x.z, s.a.log()
        )
    },
    gains(5),
)
def geometric_power_control(a, b):
    z = cp.Variable(len(a))
    return cp.sum(cp.exp(z)), [cp.log_sum_exp(cp.hstack([z + np.log(b / 200), 0])) - z <= np.log(a)]


@convex(
    {"a": GAINS, "b": GAINS},
    {"r": Real("N", low=0), "t": Real("N", low=0)},
    lambda s, x: (s.a * x.r.square() / x.t).sum() + (s.b * torch.expm1(x.r)).sum(),
    lambda s, x: {"time": at_most(x.t.sum(), 1.0), "bits": at_least(x.r.sum(), 3.0), "each": at_least(x.r, 0.1)},
    gains(4),
)
def shared_frame(a, b):
    r, t = cp.Variable((2, len(a)), nonneg=True)
    energy = sum(x * cp.quad_over_lin(r[k], t[k]) for k, x in enumerate(a)) + b @ (cp.exp(r) - 1)
    return energy, [cp.sum(t) <= 1, cp.sum(r) >= 3, r >= 0.1]


@convex(
    {"a": GAINS, "b": SIGNED},
    {"path": Real("N", 2)},
    lambda s, x: (x.path - torch.stack([s.a, s.b], 1)).norm(dim=1).sub(0.2).relu().sum(),
    lambda s, x: {"speed": at_most(x.path.diff(dim=0).norm(dim=1), 0.3)},
    lambda count, seed: {"a": positive(count, 15, seed=seed), "b": randn(count, 15, real=True, seed=seed + 1)},
)
def escort(a, b):
    path = cp.Variable((len(a), 2))
    return cp.sum(cp.pos(cp.norm(path - np.c_[a, b], axis=1) - 0.2)), [cp.norm(cp.diff(path), axis=1) <= 0.3]


@convex(
    {"h": H, "g": G},
    {"w": Complex("N")},
    lambda s, x: powers(s.g @ x.w).masked_fill(s.g[:, 0].real < -0.3, 0.0).sum() + 0.01 * powers(x.w).sum(),
    lambda s, x: {"gain": at_least((s.h @ x.w).real, 1.0)},
    channels(2, 9, 5),
)
def masked_leakage(h, g):
    w = cp.Variable(h.shape[1], complex=True)
    return cp.sum_squares(g[g[:, 0].real >= -0.3] @ w) + 0.01 * cp.sum_squares(w), [cp.real(h @ w) >= 1]
