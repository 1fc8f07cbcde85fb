"""Worst cases against the S-procedure, and outage constraints against Bernstein's restriction, both in CVXPY.

Exits with 1 if a target is missed.
"""

import sys
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from language import CONE_SOLVERS, RADIUS, SINR, parametrised_loop
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_limits
from timing import SEED, draw, fastest, row, shown

import torchsec as ts
from torchsec.modelling import Complex, Program, at_least
from torchsec.problems import BoundedCSI, ImperfectCSI

# A peer takes one instance at a time, so it is timed on the first few.
BATCH, INSTANCES = 256, 16
ERROR, FRESH = 0.004, 100_000


def sinrs(h: torch.Tensor, w: torch.Tensor) -> torch.Tensor:
    heard = (h @ w.mT).abs().square()
    return (own := heard.diagonal(0, -2, -1)) / (heard.sum(-1) - own + 1)


class LeastPower(Program):
    fields = {"h": ts.Field("channel", ("I", "Nt"))}
    variables, minimise = {"w": Complex("I", "Nt")}, True

    def objective(self, x: Any) -> torch.Tensor:
        return x.w.abs().square().sum()

    def constraints(self, x: Any) -> dict[str, Any]:
        return {"sinr": at_least(sinrs(self.h, x.w), SINR)}


def nominal(users: int, size: int, count: int = BATCH) -> LeastPower:
    return LeastPower(h=ts.channels.Rayleigh((users, size)).sample(count, seed=SEED))


def ours(problem: ts.Problem, **options: Any) -> tuple[float, ts.Result]:
    ts.solve(problem, **options)
    seconds, result = fastest(lambda: ts.solve(problem, **options), most=2)
    return seconds / len(problem), result


def cheapest(loop: Any, tolerance: float, settings: list[dict[str, Any]] = CONE_SOLVERS) -> tuple[float, np.ndarray]:
    """The time for an instance of the fastest setting that is so near the last one, and that one's values."""
    exact = loop(settings[-1])
    runs = [fastest(lambda x=x: loop(x), most=1) for x in settings]
    return min(t for t, x in runs if np.abs(x / exact - 1)[np.isfinite(exact)].max() <= tolerance) / len(exact), exact


def li_and_ma(h: np.ndarray, eves: np.ndarray, power: float, radius: float) -> Any:
    """A semidefinite program for each bound on the leakage, compiled once for each instance, in Brent's line search."""

    def prepared(h: np.ndarray, eves: np.ndarray) -> Any:
        size, excess, scale = len(h), cp.Parameter(nonneg=True), cp.Variable(nonneg=True)
        q, z = (cp.Variable((size, size), hermitian=True) for _ in range(2))
        rules = [q >> 0, z >> 0, scale + cp.real(h @ z @ h.conj()) == 1, cp.real(cp.trace(q + z)) <= power * scale]
        for g in eves:
            price, lift, upper = cp.Variable(nonneg=True), np.r_[g, np.eye(size)], np.r_[[1.0] * len(g), [0.0] * size]
            block = lift @ (excess * z - q) @ lift.conj().T
            diagonal = (excess * scale - price) * np.diag(upper) + price / radius**2 * np.diag(1 - upper)
            rules.append((block + block.H) / 2 + diagonal >> 0)
        return cp.Problem(cp.Maximize(1 + cp.real(h @ q @ h.conj())), rules), excess

    def best(program: cp.Problem, excess: cp.Parameter, options: dict[str, Any]) -> float:
        def loss(logarithm: float) -> float:
            excess.value = np.exp(logarithm)
            return -np.log2(program.solve(**options) / (1 + excess.value))

        return -minimize_scalar(loss, bounds=(-7.0, 5.0), options={"xatol": 0.2}).fun

    programs = list(map(prepared, h, eves))
    return lambda options: np.array([best(*x, options) for x in programs])


def worst_cases() -> bool:
    row("design", "largest loss", "torchsec", "CVXPY's loop", "ratio")
    cases = {}
    for users, size in ((3, 4), (4, 8)):
        problem, loop = BoundedCSI(nominal(users, size), {"h": RADIUS}, "I"), parametrised_loop(users, size)
        cases[f"least power, {users} × {size}"] = problem, lambda x, f=loop, h=problem.h[:INSTANCES]: f(h.numpy(), x)
    noisy: Any = draw("worst-case-noise", 64)
    cases["artificial noise"] = noisy, li_and_ma(noisy.h_bob[:4, 0].numpy(), noisy.h_eve[:4].numpy(), 100.0, 0.3)
    is_met = True
    for name, (problem, loop) in cases.items():
        peer, exact = cheapest(loop, 2e-3, [CONE_SOLVERS[0], *CONE_SOLVERS[2::3]])
        for label, options in (("", {}), (", tol=2e-3", {"tol": 2e-3})):
            seconds, result = ours(problem, **options)
            loss = np.abs(result.value[: len(exact)].numpy() / exact - 1)[np.isfinite(exact)].max()
            row(name + label, f"{loss:.3%}", shown(seconds), shown(peer), f"{peer / seconds:.1f}")
        is_met &= loss <= 2e-3 and peer >= 5 * seconds
    return is_met


def bernstein(channels: np.ndarray, outage: float) -> Any:
    (users, size), rate = channels.shape[1:], -np.log(outage)
    covariances, shifts = [cp.Variable((size, size), hermitian=True) for _ in range(users)], cp.Variable(users)
    rows, outers = ([cp.Parameter(x, complex=True) for _ in range(users)] for x in (size, (size, size)))
    rules = [x >> 0 for x in covariances] + [shifts >= 0]
    for own, shift, h, outer in zip(covariances, shifts, rows, outers, strict=True):
        form = (1 + 1 / SINR) * own - sum(covariances)
        spread = cp.norm(cp.hstack([ERROR * cp.vec(form, "C"), np.sqrt(2 * ERROR) * (h @ form)]))
        mean = cp.real(ERROR * cp.trace(form) + cp.sum(cp.multiply(outer, form)))
        rules += [mean - np.sqrt(2 * rate) * spread - rate * shift >= 1, ERROR * form + shift * np.eye(size) >> 0]
    program = cp.Problem(cp.Minimize(cp.real(cp.trace(sum(covariances)))), rules)

    def solved(instance: np.ndarray, options: dict[str, Any]) -> float:
        for given, h, outer in zip(instance, rows, outers, strict=True):
            h.value, outer.value = given, np.outer(given, given.conj())
        return program.solve(**options, enforce_dpp=True)

    return lambda options: np.array([solved(x, options) for x in channels])


def outages() -> bool:
    row("outage", "mean on fresh draws", "largest", "Bernstein's power over ours", "least", "torchsec", "CVXPY's loop")
    is_met = True
    for outage in (0.05, 0.01):
        seconds, result = ours(problem := ImperfectCSI(nominal(3, 4), {"h": ERROR}, outage))
        h, w = problem.h[:INSTANCES], result.solution.w[:INSTANCES]
        peer, restricted = cheapest(bernstein(h.numpy(), outage), 2e-3)
        errors = ts.channels.Rayleigh((1, 3, 4), gain=ERROR).sample(FRESH, seed=SEED + 1)
        missed = torch.stack([(sinrs(a + errors, b) < SINR).double().mean(0) for a, b in zip(h, w, strict=True)])
        ratios = (restricted / result.value[:INSTANCES].numpy())[np.isfinite(restricted)]
        cells = (f"{missed.mean():.2%}", f"{missed.max():.2%}", f"{ratios.mean():.3f}", f"{ratios.min():.3f}")
        row(f"{outage:.0%}", *cells, shown(seconds), shown(peer))
        is_met &= bool(missed.max() <= outage) and (outage < 0.05 or (ratios.mean() >= 1 / 0.93 and seconds <= peer))
    return is_met


def antennas() -> bool:
    row("three users", "4 antennas", "40 antennas", "ratio")
    kinds = {
        "worst case": lambda x: BoundedCSI(x, {"h": RADIUS}, "I"),
        "outage": lambda x: ImperfectCSI(x, {"h": ERROR}, 0.05),
    }
    is_met = True
    for name, wrapped in kinds.items():
        few, many = (ours(wrapped(nominal(3, size, 64)))[0] for size in (4, 40))
        row(name, shown(few), shown(many), f"{many / few:.1f}")
        is_met &= many <= 20 * few
    return is_met


def main() -> int:
    torch.set_num_threads(1)
    parts = {x.__name__: x for x in (worst_cases, outages, antennas)}
    outcomes = [parts[name]() for name in sys.argv[1:] or parts]
    return int(not all(outcomes))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        sys.exit(main())
