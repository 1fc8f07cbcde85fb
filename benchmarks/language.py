"""Matrix inequalities against CVXPY, selections against enumeration, and a unitary matrix against pymanopt.

Exits with 1 if a target is missed. pymanopt is left out unless it is installed.
"""

import importlib.util
import math
import sys
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from threadpoolctl import threadpool_limits
from timing import SEED, draw, fastest, row, shown, warm_up

import torchsec as ts
from torchsec.modelling import Covariance, Program, Real, Unitary, semidefinite

SINR, RADIUS = 2.0, 0.1
# A peer takes one instance at a time, so it is timed on the first few.
BATCH, INSTANCES = 256, 16
CONE_SOLVERS = [{"solver": "SCS", "eps_abs": x, "eps_rel": x} for x in (1e-4, 1e-5)] + [
    {"solver": "CLARABEL", "tol_gap_rel": x, "tol_gap_abs": x, "tol_feas": x} for x in (1e-4, 1e-5, 1e-6, 1e-8)
]


class WorstCasePower(Program):
    """The S-procedure for an SINR floor that holds for all errors in a ball."""

    fields = {"h": ts.Field("channel", ("I", "Nt"))}
    variables, minimise = {"q": Covariance("I", "Nt"), "prices": Real("I", low=0)}, True

    def objective(self, x: Any) -> torch.Tensor:
        return x.q.sum(0).trace().real

    def constraints(self, x: Any) -> dict[str, Any]:
        lift = torch.cat([torch.eye(self.h.shape[1]).expand(len(self.h), -1, -1), self.h[:, None]], 1)
        corner = torch.cat([x.prices[:, None].expand(self.h.shape), -1 - RADIUS**2 * x.prices[:, None]], 1)
        return {"sinr": semidefinite(lift @ ((1 + 1 / SINR) * x.q - x.q.sum(0)) @ lift.mH + corner.diag_embed())}


def parametrised_loop(users: int, size: int) -> Any:
    """Compiled once, with each channel and its outer product as parameters."""
    covariances, prices = [cp.Variable((size, size), hermitian=True) for _ in range(users)], cp.Variable(users)
    rows = [cp.Parameter((1, size), complex=True) for _ in range(users)]
    outers = [cp.Parameter((size, size), complex=True) for _ in range(users)]
    rules = [x >> 0 for x in covariances] + [prices >= 0]
    for own, price, h, outer in zip(covariances, prices, rows, outers, strict=True):
        form = (1 + 1 / SINR) * own - sum(covariances)
        corner = cp.reshape(cp.real(cp.sum(cp.multiply(outer, form))) - 1 - RADIUS**2 * price, (1, 1), "C")
        rules.append(cp.bmat([[form + price * np.eye(size), (h @ form).H], [h @ form, corner]]) >> 0)
    program = cp.Problem(cp.Minimize(cp.real(cp.trace(sum(covariances)))), rules)

    def loop(channels: np.ndarray, options: dict[str, Any]) -> np.ndarray:
        values = []
        for instance in channels:
            for given, h, outer in zip(instance, rows, outers, strict=True):
                h.value, outer.value = given[None], np.outer(given, given.conj())
            values.append(program.solve(**options, enforce_dpp=True))
        return np.array(values)

    return loop


def matrix_inequalities() -> bool:
    row("users × antennas", "largest difference", "torchsec", "alone", "CVXPY's loop", "its solver", "ratio")
    is_met = True
    for users, size in ((2, 3), (3, 4), (4, 6), (4, 8)):
        problem = WorstCasePower(h=ts.channels.Rayleigh((users, size)).sample(BATCH, seed=SEED))
        warm_up(problem)
        loop, channels = parametrised_loop(users, size), problem.h[:INSTANCES].numpy()
        (seconds, result), exact = fastest(lambda x=problem: ts.solve(x)), loop(channels, CONE_SOLVERS[-1])
        alone, is_solved = fastest(lambda x=problem[0]: ts.solve(x))[0], np.isfinite(exact)
        runs = [(*fastest(lambda x=x, f=loop, h=channels: f(h, x), most=1), x["solver"]) for x in CONE_SOLVERS]
        peer, name = min((t, name) for t, x, name in runs if np.abs(x / exact - 1)[is_solved].max() <= 1e-4)
        error = np.abs(result.value[:INSTANCES].numpy() / exact - 1)[is_solved].max()
        times = map(shown, (seconds / BATCH, alone, peer / INSTANCES))
        row(f"{users} × {size}", f"{error:.0e}", *times, name, f"{(ratio := peer / INSTANCES * BATCH / seconds):.1f}")
        is_met &= error <= 1e-4 and ratio >= 5
    return is_met


def selections() -> bool:
    row("antennas", "choices", "of enumeration", "worst", "default", "exhaustive", "ratio")
    is_met = True
    for size, chains in ((8, 3), (12, 4), (16, 4), (14, 6)):
        h, h_eve = ts.channels.Rayleigh((2, size)).sample((2, 16), seed=SEED)
        warm_up(problem := draw("antenna-selection", 16).replace(h=h, h_eve=h_eve, chains=chains))
        seconds, result = fastest(lambda x=problem: ts.solve(x))
        peer, best = fastest(lambda x=problem: ts.solve(x, "exhaustive"), most=1)
        shares, count = result.value / best.value, math.comb(size, chains)
        cells = (f"{shares.mean():.2%}", f"{shares.min():.1%}", shown(seconds / 16), shown(peer / 16))
        row(f"{chains} of {size}", f"{count:,}", *cells, f"{peer / seconds:.0f}")
        is_met &= bool(shares.mean() >= 0.995) and (count < 1000 or peer >= 20 * seconds)
    return is_met


class FullyConnected(Program):
    fields = {"h": ts.Field("channel", ("N",)), "g": ts.Field("channel", ("N",))}
    variables = {"theta": Unitary("N", symmetric=True)}

    def objective(self, x: Any) -> torch.Tensor:
        return (self.h @ x.theta @ self.g).abs().square()


def by_pymanopt(h: np.ndarray, g: np.ndarray, tolerance: float) -> float:
    """Conjugate gradients over U, for Θ = U·Uᵀ, with the Riemannian gradient by hand."""
    import pymanopt

    manifold = pymanopt.manifolds.UnitaryGroup(len(h))
    scale = np.linalg.norm(h) * np.linalg.norm(g)

    @pymanopt.function.numpy(manifold)
    def cost(u: np.ndarray) -> float:
        return -(abs((h @ u) @ (g @ u) / scale) ** 2)

    @pymanopt.function.numpy(manifold)
    def gradient(u: np.ndarray) -> np.ndarray:
        left, right = h @ u, g @ u
        turn = -(left @ right) / scale**2 * (np.outer(left, right) + np.outer(right, left)).conj()
        return turn - turn.conj().T

    method = pymanopt.optimizers.ConjugateGradient(verbosity=0, min_gradient_norm=tolerance)
    problem = pymanopt.Problem(manifold, cost, riemannian_gradient=gradient)
    return -method.run(problem, initial_point=np.eye(len(h), dtype=complex)).cost * scale**2


def surface() -> bool:
    h, g = ts.channels.Rayleigh((64,)).sample((2, BATCH), seed=SEED)
    warm_up(problem := FullyConnected(h=h, g=g))
    (seconds, result), best = fastest(lambda: ts.solve(problem)), (h.norm(dim=1) * g.norm(dim=1)).square()
    error, alone = (result.value / best - 1).abs().max(), fastest(lambda: ts.solve(problem[0]))[0]
    row("64 elements", "from the closed form", "in a batch", "alone")
    row("torchsec", f"{error:.0e}", shown(seconds / BATCH), shown(alone))
    if importlib.util.find_spec("pymanopt") is None:
        return bool(error < 1e-6)
    for tolerance in (1e-2, 1e-3, 1e-4, 1e-5):
        peer, values = fastest(
            lambda x=tolerance: [by_pymanopt(*pair, x) for pair in zip(h.numpy(), g.numpy(), strict=True)]
        )
        if (own := np.abs(values / best.numpy() - 1).max()) < 1e-6:
            break
    row("pymanopt", f"{own:.0e}", shown(peer / BATCH), shown(peer / BATCH))
    return bool(error < 1e-6) and seconds <= peer


def main() -> int:
    torch.set_num_threads(1)
    parts = {x.__name__: x for x in (matrix_inequalities, selections, surface)}
    outcomes = [parts[name]() for name in sys.argv[1:] or parts]
    return int(not all(outcomes))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        sys.exit(main())
