"""The robust relay's solvers over the grid of Yang et al., Table 1. Exits with 1 on a missed target."""

import argparse
import sys
import time
import warnings

import cvxpy as cp
import numpy as np
from peak import own_peak_gigabytes

import torchsec as ts
from torchsec.channels import Rayleigh


def instances(count: int, antennas: int, eves: int, seed: int = 2026) -> ts.Problem:
    shapes = {"h_sr": [antennas], "h_rd": [antennas], "h_se": [eves], "h_re": [eves, antennas]}
    channels = {name: Rayleigh(shape) for name, shape in shapes.items()}
    return ts.configs.load("robust-relay").scenario(channels).sample(count, seed=seed)


def timed(problem: ts.Problem, solver: str | None = None):
    began = time.perf_counter()
    value = ts.solve(problem, solver).value
    return (time.perf_counter() - began) / len(value), value


class SmallProgramLoop:
    """The default's own program, compiled once with parameters and solved for one instance at a time."""

    def __init__(self, size: int, eves: int, solver: str) -> None:
        signal, noise = cp.Variable((size, size), hermitian=True), cp.Variable((size, size), hermitian=True)
        t, rho, mixed = cp.Variable(), cp.Variable(eves, nonneg=True), cp.Variable((size, size), hermitian=True)
        self.aimed, self.theta = cp.Parameter((size, size), complex=True), cp.Parameter()
        self.eves, self.error = cp.Parameter((eves, size), complex=True), cp.Parameter()
        self.received = [cp.Parameter((size, size), complex=True) for _ in range(eves)]
        limits = [signal >> 0, noise >> 0, mixed == noise - self.theta * signal, cp.real(cp.trace(signal + noise)) <= t]
        limits.append(cp.real(cp.trace(self.aimed @ noise)) + t == 1)
        for k in range(eves):
            side = cp.reshape(mixed @ self.eves[k], (size, 1), order="C")
            corner = cp.reshape(
                cp.real(cp.trace(self.received[k] @ mixed)) + t - self.error * rho[k], (1, 1), order="C"
            )
            limits.append(cp.bmat([[mixed + rho[k] * np.eye(size), side], [side.H, corner]]) >> 0)
        self.program, self.solver = cp.Problem(cp.Maximize(cp.real(cp.trace(self.aimed @ signal))), limits), solver

    def solve(self, one: ts.Problem) -> float:
        limit, at_eves = 4 ** one.leakage.item() - 1, (one.power / one.noise_eve[0]).item()
        direct = ((one.h_se.abs() + one.error_se.sqrt()) ** 2 / one.noise_eve).max().item()
        snr = min(one.source_power.item(), limit / direct) * (one.h_sr.norm() ** 2 / one.noise_relay).item()
        h = one.h_rd.numpy().conj() * (one.power / one.noise_dest).sqrt().item()
        self.aimed.value, self.theta.value = np.outer(h, h.conj()), (snr / limit - 1) / (1 + snr)
        self.eves.value, self.error.value = one.h_re.numpy().conj() * at_eves**0.5, one.error_re[0].item() * at_eves
        for received, g in zip(self.received, self.eves.value, strict=True):
            received.value = np.outer(g, g.conj())
        try:
            reach = self.program.solve(self.solver)
        except cp.SolverError:
            return np.nan
        return snr * reach / (reach + 1 + snr)


def loop_seconds(problem: ts.Problem, values, solver: str, count: int = 16) -> tuple[float, float]:
    """Seconds an instance, without the first call, which compiles, and the worst relative error."""
    loop = SmallProgramLoop(problem.sizes["N"], problem.sizes["K"], solver)
    with warnings.catch_warnings(action="ignore"):
        loop.solve(problem[0])
        began = time.perf_counter()
        theirs = np.array([loop.solve(problem[i]) for i in range(count)])
    return (time.perf_counter() - began) / count, np.nanmax(np.abs(theirs / values[:count].numpy() - 1))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slow-channels", type=int, default=4, help="how many instances the paper's solvers get")
    parser.add_argument("--no-grid", action="store_true")
    arguments = parser.parse_args()
    few, problem = arguments.slow_channels, instances(256, 6, 5)
    ours, values = min((timed(problem) for _ in range(3)), key=lambda run: run[0])
    peak, same_batch, search = own_peak_gigabytes(), timed(problem[:few])[0], timed(problem[:few], "sdr-search")[0]
    print(f"N=6, K=5: default {ours * 1e3:.1f} ms at a batch of 256, {peak:.2f} GB; {same_batch * 1e3:.1f} ms at {few}")
    print(f"sdr-search {search:.2f} s: {search / ours:.0f}×, and {search / same_batch:.0f}× at {few} (target 100)")
    met = peak < 2 and search / ours >= 100
    for solver in ("CLARABEL", "SCS"):
        seconds, error = loop_seconds(problem, values, solver)
        print(f"CVXPY loop, {solver}: {seconds * 1e3:.0f} ms, off by {error:.0e}: {seconds / ours:.0f}× (target 10)")
        met &= seconds / ours >= 10
    if not arguments.no_grid:
        print("K N  default  sdr-search  penalty-dca  its mean and least share")
        for eves in range(2, 6):
            for antennas in range(2, 7):
                problem = instances(256, antennas, eves)
                (ours, values), search = timed(problem), timed(problem[:few], "sdr-search")[0]
                ts.solve(problem[:1], "penalty-dca", steps=1)
                penalty, reached = timed(problem[:few], "penalty-dca")
                shares = reached / values[:few]
                times = f"{ours * 1e3:5.1f} ms {search:8.2f} s {penalty:10.2f} s"
                print(f"{eves} {antennas} {times}  {shares.mean():.5f} {shares.min():.5f}", flush=True)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
