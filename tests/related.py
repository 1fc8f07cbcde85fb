"""Statements with equalities, matrix inequalities and sums of eigenvalues, each with an answer from outside.

Each function gives a batch and its optima. `gain` multiplies the channels, and its square the noise.
"""

import cvxpy as cp
import numpy as np
import torch

import torchsec as ts
from helpers import randn
from torchsec.modelling import Complex, Covariance, Program, Real, at_least, at_most, equal, semidefinite


def abs2(x):
    return x.abs().square()


def stated(variables, objective, constraints=None, minimise=False, **given):
    """Each field is given as its axes and its value. Those whose names begin with h are channels."""
    fields = {
        name: ts.Field("channel" if name[0] == "h" else "data", tuple(x.split())) for name, (x, _) in given.items()
    }
    members = {"fields": fields, "variables": variables, "objective": objective, "minimise": minimise}
    members |= {"constraints": constraints} if constraints else {}
    return type("Stated", (Program,), members)(**{name: x for name, (_, x) in given.items()})


def by_cvxpy(build, *batches):
    return torch.tensor(
        [cp.Problem(*build(*(x.numpy() for x in row))).solve("CLARABEL") for row in zip(*batches, strict=True)]
    )


def distortionless(gain=1.0, spelling=equal, count=4):
    """The least norm with three complex responses, of which the last repeats the others' sum."""
    h, wanted = randn(count, 2, 5), torch.tensor([1.0, 0.0, 1.0], dtype=torch.complex128)
    best = abs2(torch.linalg.pinv(h) @ wanted[:2]).sum(1)

    def constraints(self, x):
        return {"response": spelling(self.h @ x.w, self.wanted)}

    given = {"h": ("K N", gain * torch.cat([h, h.sum(1, keepdim=True)], 1)), "wanted": ("K", gain * wanted)}
    return stated({"w": Complex("N")}, lambda _, x: abs2(x.w).sum(), constraints, True, **given), best


def water_filling(gain=1.0, count=4):
    """The powers, in units of gain², add up to the budget exactly."""
    gains = abs2(randn(count, 6))
    levels = ((3 + (1 / gains).sort()[0].cumsum(1)) / torch.arange(1, 7)).amin(1, keepdim=True)
    problem = stated(
        {"p": Real("F", low=0)},
        lambda self, x: (self.gains * x.p).log1p().sum(),
        lambda self, x: {"total": equal(x.p.sum(), self.total)},
        gains=("F", gains / gain**2),
        total=("", torch.tensor(3 * gain**2, dtype=torch.float64)),
    )
    return problem, (levels * gains).log().relu().sum(1)


def weakest_direction(gain=1.0, count=4):
    """On a sphere, which is no convex set."""
    h = randn(count, 6, 4)
    problem = stated(
        {"w": Complex("N")},
        lambda self, x: abs2(self.h @ x.w).sum(),
        lambda self, x: {"length": equal(abs2(x.w).sum(), self.power)},
        True,
        h=("K N", gain * h),
        power=("", torch.tensor(gain**-2, dtype=torch.float64)),
    )
    return problem, torch.linalg.svdvals(h)[:, -1] ** 2


def null_steering(gain=1.0, count=4):
    h, h_eve = randn(count, 5), randn(count, 2, 5, seed=1)
    problem = stated(
        {"w": Complex("N")},
        lambda self, x: (abs2(self.h @ x.w) / self.noise).log1p(),
        lambda self, x: {"power": at_most(abs2(x.w).sum(), 10.0), "null": equal(self.h_eve @ x.w, 0)},
        h=("N", gain * h),
        h_eve=("K N", gain * h_eve),
        noise=("", torch.tensor(gain**2, dtype=torch.float64)),
    )
    return problem, (10 * abs2(h - (h[:, None] @ torch.linalg.pinv(h_eve) @ h_eve)[:, 0]).sum(1)).log1p()


def constant_modulus(gain=1.0, count=4):
    h = randn(count, 6)
    problem = stated(
        {"w": Complex("N")},
        lambda self, x: abs2(self.h @ x.w),
        lambda self, x: {"modulus": equal(abs2(x.w), self.power)},
        h=("N", gain * h),
        power=("", torch.tensor(gain**-2, dtype=torch.float64)),
    )
    return problem, h.abs().sum(1) ** 2


def worst_case_blocks(h, forms, prices, noise, radius):
    """By the S-procedure, for (h + e)·form·(h + e)ᴴ ≥ noise wherever ‖e‖ ≤ radius."""
    lift = torch.cat([torch.eye(h.shape[1]).expand(len(h), -1, -1), h[:, None]], 1)
    corner = torch.cat([prices[:, None].expand(h.shape), -noise - radius**2 * prices[:, None]], 1)
    return lift @ forms @ lift.mH + corner.diag_embed()


def worst_case_program(h, radius=0.1):
    users, size = h.shape
    covariances, prices = [cp.Variable((size, size), hermitian=True) for _ in h], cp.Variable(users, nonneg=True)
    rules = [x >> 0 for x in covariances]
    for row, own, price in zip(h, covariances, prices, strict=True):
        lift, corner = np.r_[np.eye(size), row[None]], np.diag([0.0] * size + [1.0])
        block = lift @ (1.5 * own - sum(covariances)) @ lift.conj().T
        rules.append((block + block.H) / 2 + price * np.diag([1.0] * size + [-(radius**2)]) - corner >> 0)
    return cp.Minimize(cp.real(cp.trace(sum(covariances)))), rules


def worst_case_power(gain=1.0, count=3, lifted=True):
    """Each of two users has an SINR of 2 for all errors in a ball. The relaxation is tight here."""

    def covariances(x):
        return x.q if lifted else x.q[:, :, None] * x.q[:, None].conj()

    def constraints(self, x):
        forms = 1.5 * covariances(x) - covariances(x).sum(0)
        return {"worst": semidefinite(worst_case_blocks(self.h, forms, x.prices, self.gain**2, 0.1 * self.gain))}

    h, variables = randn(count, 2, 3), {"q": (Covariance if lifted else Complex)("I", "N"), "prices": Real("I", low=0)}
    given = {"h": ("I N", gain * h), "gain": ("", torch.tensor(gain, dtype=torch.float64))}
    problem = stated(variables, lambda _, x: covariances(x).sum(0).trace().real, constraints, True, **given)
    return problem, by_cvxpy(worst_case_program, h)


def worst_case_beams(gain=1.0, count=3):
    return worst_case_power(gain, count, lifted=False)


def below_a_mask(gain=1.0, count=3):
    """A capacity under Q ⪯ S, which Q = S reaches."""
    h, root = randn(count, 3, 3), randn(count, 3, 3, seed=1)
    problem = stated(
        {"q": Covariance("N")},
        lambda self, x: torch.linalg.slogdet(torch.eye(3) + self.h @ x.q @ self.h.mH)[1],
        lambda self, x: {"mask": semidefinite(self.root @ self.root.mH - x.q)},
        h=("K N", gain * h),
        root=("N N2", root / gain),
    )
    return problem, (2 * torch.linalg.svdvals(h @ root).square().log1p()).sum(1) / 2


def unit_diagonal(gain=1.0, count=3):
    def program(h):
        x = cp.Variable((4, 4), hermitian=True)
        return cp.Maximize(cp.real(cp.trace(h @ x @ h.conj().T))), [x >> 0, cp.real(cp.diag(x)) == 1]

    h = randn(count, 3, 4)
    problem = stated(
        {"q": Covariance("N")},
        lambda self, x: (self.h @ x.q @ self.h.mH).trace().real,
        lambda self, x: {
            "diagonal": equal(x.q.diagonal(), self.power),
            "echo": semidefinite(4 * self.power * torch.eye(4) * 2 - x.q),
        },
        h=("K N", gain * h),
        power=("", torch.tensor(gain**-2, dtype=torch.float64)),
    )
    return problem, by_cvxpy(program, h)


def weakest_eigenvalue(gain=1.0, count=3):
    """All eigenvalues of H·Q·Hᴴ are equal at the optimum."""
    h = randn(count, 3, 4)
    problem = stated(
        {"q": Covariance("N")},
        lambda self, x: torch.linalg.eigvalsh(self.h @ x.q @ self.h.mH)[0],
        lambda self, x: {"power": at_most(x.q.trace().real, self.power)},
        h=("K N", gain * h),
        power=("", torch.tensor(gain**-2, dtype=torch.float64)),
    )
    return problem, 1 / (torch.linalg.svdvals(h) ** -2).sum(1)


def weakest_singular_value(gain=1.0, count=3):
    h = randn(count, 2, 4)
    problem = stated(
        {"w": Complex("N", 2)},
        lambda self, x: torch.linalg.svdvals(self.h @ x.w).min(),
        lambda self, x: {"power": at_most(abs2(x.w).sum(), self.power)},
        h=("K N", gain * h),
        power=("", torch.tensor(gain**-2, dtype=torch.float64)),
    )
    return problem, (torch.linalg.svdvals(h) ** -2).sum(1).rsqrt()


def least_nuclear_norm(gain=1.0, count=3):
    def program(h):
        x = cp.Variable((3, 2), complex=True)
        return cp.Minimize(cp.normNuc(x)), [h @ cp.vec(x, order="C") == 1]

    h = randn(count, 3, 6)
    problem = stated(
        {"w": Complex(3, 2)},
        lambda _, x: torch.linalg.matrix_norm(x.w, "nuc"),
        lambda self, x: {"seen": equal(self.h @ x.w.flatten(), self.level)},
        True,
        h=("K N", gain * h),
        level=("", torch.tensor(gain, dtype=torch.float64)),
    )
    return problem, by_cvxpy(program, h)


def weakest_rates(gain=1.0, count=3):
    def program(gains):
        p = cp.Variable(6, nonneg=True)
        return cp.Maximize(cp.sum_smallest(cp.log1p(cp.multiply(gains, p)), 3)), [cp.sum(p) <= 5]

    gains = abs2(randn(count, 6))
    problem = stated(
        {"p": Real("F", low=0)},
        lambda self, x: (self.gains * x.p).log1p().sort().values[:3].sum(),
        lambda self, x: {"total": at_least(self.total, x.p.sum())},
        gains=("F", gains / gain**2),
        total=("", torch.tensor(5 * gain**2, dtype=torch.float64)),
    )
    return problem, by_cvxpy(program, gains)


EQUALITIES = [distortionless, water_filling, weakest_direction, null_steering, constant_modulus]
MATRIX_INEQUALITIES = [worst_case_power, worst_case_beams, below_a_mask, unit_diagonal]
RANKS = [weakest_eigenvalue, weakest_singular_value, least_nuclear_norm, weakest_rates]
