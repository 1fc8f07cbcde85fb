"""The derived relaxation and branch and bound, against CVXPY and SCIP, and the default against the proven optimum.

Exits with 1 if a target is missed. SCIP's part needs `pip install pyscipopt`.
"""

import importlib.util
import sys
import time
import warnings
from typing import Any

import lifted_loops as loops
import numpy as np
import torch
from errors import LeastPower, nominal, sinrs
from language import CONE_SOLVERS, SINR
from threadpoolctl import threadpool_limits
from timing import SEED, draw, fastest, row, shown

import torchsec as ts
from torchsec.modelling import Binary, Complex, Phases, Program, Real, at_least, at_most

BATCH, POWER, SCIP_SECONDS = 64, 10.0, 30.0
CONFIGS = (
    "af-relay af-relay-one-eve df-relay jamming downlink-min-power secure-downlink secure-sensing secrecy-efficiency"
)


class Multicast(Program):
    fields, variables = {"h": ts.Field("channel", ("I", "Nt"))}, {"w": Complex("Nt")}

    def objective(self, x: Any) -> torch.Tensor:
        return torch.log2(1 + (self.h @ x.w).abs().square()).amin()

    def constraints(self, x: Any) -> dict[str, Any]:
        return {"power": at_most(x.w.abs().square().sum(), POWER)}


class Reflection(Program):
    fields, variables = {"h": ts.Field("channel", ("paths", "Nt"))}, {"v": Phases("N")}

    def objective(self, x: Any) -> torch.Tensor:
        return (x.v @ self.h[:-1] + self.h[-1]).abs().square().sum()


class PowerControl(Program):
    fields, variables = {"gains": ts.Field("number", ("I", "I"))}, {"p": Real("I", low=0, high=1)}

    def objective(self, x: Any) -> torch.Tensor:
        own = self.gains.diagonal() * x.p
        return torch.log2(1 + own / (1 + self.gains @ x.p - own)).sum()


class Selection(LeastPower):
    variables = LeastPower.variables | {"selected": Binary("Nt", count="chains")}

    def constraints(self, x: Any) -> dict[str, Any]:
        return {"sinr": at_least(sinrs(self.h * x.selected, x.w), SINR)}


def rayleigh(count: int, *shape: int, seed: int = SEED) -> torch.Tensor:
    return ts.channels.Rayleigh(shape).sample(count, seed=seed)


def relaxations() -> bool:
    row("relaxation", "value over the loop's", "bound over the loop's", "torchsec", "CVXPY's loop", "ratio")
    cases: dict[str, Any] = {
        "least power, 3 × 4": (nominal(3, 4, BATCH), loops.least_power(3, 4, SINR)),
        "multicast, 12 × 4": (Multicast(h=rayleigh(BATCH, 12, 4)), loops.multicast(12, 4, POWER)),
        "32 phases": (Reflection(h=rayleigh(16, 33, 4), N=32), loops.phases(32)),
    }
    is_met = True
    for name, (problem, loop) in cases.items():
        ts.solve(problem, "sdr")
        seconds, result = fastest(lambda x=problem: ts.solve(x, "sdr"), most=3)
        runs = []
        for options in CONE_SOLVERS[2:] if len(problem) < BATCH else CONE_SOLVERS:
            loop(problem.h[0].numpy(), options)
            began, found = time.perf_counter(), np.array([loop(h, options) for h in problem.h.numpy()])
            runs.append(
                (time.perf_counter() - began, result.value.mean() / found[:, 0].mean(), result.bound / found[:, 1])
            )
            if abs(runs[-1][2] - 1).max() < 1e-4 and options["solver"] == "SCS":
                break
        peer, share, bounds = min((x for x in runs if abs(x[2] - 1).max() < 1e-4), key=lambda x: x[0])
        times = (shown(x / len(problem)) for x in (seconds, peer))
        row(name, f"{share:.3f}", f"1 ± {abs(bounds - 1).max():.0e}", *times, f"{peer / seconds:.1f}")
        is_met &= seconds <= peer and abs(share - 1) < 0.02
    return is_met


def proven(problem: ts.Problem, gap: float) -> tuple[float, ts.Result]:
    ts.solve(problem, "branch-and-bound", time_limit=0.1)
    return fastest(lambda: ts.solve(problem, "branch-and-bound", gap=gap), most=1)


def downlinks() -> bool:
    row("users", "gap", "programs", "time", "programs in CVXPY", "its time", "ratio")
    is_met = True
    for users, power, gap in ((2, 100.0, 1e-3), (3, 100.0, 1e-3), (4, 10**1.5, 1e-2)):
        h, eves = rayleigh(3, users, 4), rayleigh(3, 3, 4, seed=SEED + 1)
        seconds, result = proven(ts.problems.SecureDownlink(h=h, h_eve=eves, power=power), gap)
        cells, is_met = ["", "", ""], is_met and not result.gap_causes()
        if users < 4:
            trees = [
                loops.downlink_tree(*x, power, v)
                for *x, v in zip(h.numpy(), eves.numpy(), result.value.tolist(), strict=True)
            ]
            peer, counts = fastest(lambda trees=trees, gap=gap: [x(gap) for x in trees], most=1)
            cells, is_met = [str(counts), shown(peer / 3), f"{peer / seconds:.0f}"], is_met and peer >= 5 * seconds
        row(str(users), f"{gap:.1%}", str(result.iterations.tolist()), shown(seconds / 3), *cells)
        is_met &= users < 4 or bool(result.iterations.max() < 2000)
    return is_met


def against_scip() -> bool:
    if not importlib.util.find_spec("pyscipopt"):
        return True
    row("problem", "programs", "time", "SCIP", "its gaps", "ratio")
    cases: dict[str, Any] = {f"{n} links": PowerControl(gains=100 * rayleigh(3, n, n).abs().square()) for n in (8, 12)}
    cases["5 of 12 antennas"], is_met = Selection(h=rayleigh(3, 3, 12), chains=5), True
    for name, problem in cases.items():
        seconds, result = proven(problem, 1e-3)
        if isinstance(problem, PowerControl):
            models = [loops.scip_power_control(x, 1e-3, SCIP_SECONDS) for x in problem.gains.numpy()]
        else:
            pairs = zip(problem.h.numpy(), result.value.tolist(), strict=True)
            models = [loops.scip_selection(h, 5, SINR, 1.01 * most, 1e-3, SCIP_SECONDS) for h, most in pairs]
        peer = fastest(lambda models=models: [x.optimize() for x in models], most=1)[0]
        gaps = ", ".join(f"{x.getGap():.1%}" for x in models)
        row(name, str(result.iterations.tolist()), shown(seconds / 3), shown(peer / 3), gaps, f"{peer / seconds:.1f}")
        is_met &= seconds < peer and not result.gap_causes()
    return is_met


def defaults() -> bool:
    row("config", "proven to 1%", "largest gap", "the default's largest loss", "time")
    for name in [*CONFIGS.split(), "rate-splitting", "ofdma-jamming", "multicast"]:
        problem = draw(name, 8)
        try:
            seconds, result = fastest(
                lambda x=problem: ts.solve(x, "branch-and-bound", gap=1e-2, time_limit=30), most=1
            )
        except ts.InputError as error:
            row(name, str(error))
            continue
        gaps, losses = (abs(x / result.value - 1).max() for x in (result.bound, ts.solve(problem).value))
        row(name, f"{int((result.open_gap == 0).sum())} of 8", f"{gaps:.2%}", f"{losses:.3%}", shown(seconds / 8))
    return True


def main() -> int:
    torch.set_num_threads(1)
    parts = {x.__name__: x for x in (relaxations, downlinks, against_scip, defaults)}
    outcomes = [parts[name]() for name in sys.argv[1:] or parts]
    return int(not all(outcomes))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        sys.exit(main())
