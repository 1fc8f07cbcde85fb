"""One instance at a time: the defaults against SciPy's SLSQP from one start, and dccp. Exits with 1 on a miss."""

import argparse
import importlib.util
import sys
import time
import warnings

import numpy as np
from slsqp import PEERS
from threadpoolctl import threadpool_limits
from timing import SEED, draw, fastest, row, shown, warm_up

import torchsec as ts

INSTANCES, TARGET = 24, 5


def race(config: str) -> tuple[float, float, float]:
    """Our mean time and SLSQP's, and its share of our value. They take turns, so that a slow spell hits both.

    Our time runs from NumPy arrays to the result. The peer's leaves out its set-up and the decoding of its answer.
    """
    problem, totals = draw(config, INSTANCES), np.zeros(4)
    for index in range(INSTANCES):
        one = problem[index]
        fields = {name: x.item() if x.ndim == 0 else x.numpy().copy() for name, x in one.field_tensors().items()}
        peer = PEERS[config](one)
        start = peer.start(np.random.default_rng(SEED + index))
        ours, result = fastest(lambda: ts.solve(type(one)(**fields, **one.option_values)), most=3)  # noqa: B023
        theirs, point = fastest(lambda: peer.solve(start), 0.3, 3)  # noqa: B023
        totals += ours, theirs, result.value.item(), one.value(one.project(peer.solution(point))).relu().item()
    return totals[0] / INSTANCES, totals[1] / INSTANCES, totals[3] / totals[2]


def plot(times: dict[str, tuple[float, float]], path: str) -> None:
    from matplotlib.figure import Figure

    axes = (figure := Figure(figsize=(6.4, 3.6), layout="constrained")).subplots()
    ours, theirs = 1e3 * np.array(list(times.values())).T
    axes.hlines(list(times), ours, theirs, color="0.75", zorder=1)
    axes.scatter(ours, list(times), label="torchsec's default")
    axes.scatter(theirs, list(times), marker="s", label="SLSQP, one start")
    axes.set(xscale="log", xlabel="time for one instance (ms)")
    axes.invert_yaxis()
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)


def against_dccp() -> None:
    """DF relaying is a convex maximisation after the Charnes-Cooper change, which is the form that dccp takes."""
    if importlib.util.find_spec("dccp") is None:
        return print("dccp is not installed, so it was not run")
    import cvxpy as cp
    import dccp

    def real(h):
        return np.array([np.r_[h.real, -h.imag], np.r_[h.imag, h.real]])

    problem, weights, began = draw("df-relay", 4), [], time.perf_counter()
    for h, eves, most in zip(problem.h_rd.numpy(), problem.h_re.numpy(), problem.relay_power.numpy(), strict=True):
        w, scale = cp.Variable(2 * len(h)), cp.Variable(1)
        limits = [cp.norm(cp.hstack([scale, real(g) @ w])) <= 1 for g in eves]
        limits.append(cp.norm(cp.reshape(w, (2, len(h)), order="C"), axis=0) <= scale * most**0.5)
        dccp.dccp(cp.Problem(cp.Maximize(cp.norm(cp.hstack([scale, real(h) @ w]))), limits), seed=SEED)
        weights.append((w.value[: len(h)] + 1j * w.value[len(h) :]) / scale.value)
    seconds, share = (time.perf_counter() - began) / 4, problem.value(problem.project(np.array(weights))).mean()
    print(f"dccp on df-relay: {shown(seconds)} an instance, {share / ts.solve(problem).value.mean():.2%} of our value")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=list(PEERS))
    parser.add_argument("--plot", metavar="FILE", help="also draw the times")
    arguments, times = parser.parse_args(), {}
    row("config", "default", "SLSQP", "lead", "SLSQP's share of our value")
    # On one instance a second thread only slows both down.
    with threadpool_limits(1):
        for config in arguments.configs:
            warm_up(draw(config, 8))
            ours, theirs, share = race(config)
            times[config] = ours, theirs
            row(f"`{config}`", shown(ours), shown(theirs), f"{theirs / ours:.1f}×", f"{share:.2%}")
    against_dccp()
    if arguments.plot:
        plot(times, arguments.plot)
    return int(any(theirs < TARGET * ours for ours, theirs in times.values()))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        sys.exit(main())
