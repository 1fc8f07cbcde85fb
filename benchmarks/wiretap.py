"""Speed, quality and memory on complex 4×4×4 Rayleigh wiretap channels at 10 dB. Exits with 1 if a target is missed."""

import argparse
import contextlib
import importlib.util
import io
import signal
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from peak import peak_gigabytes
from wiretap_loop import CvxpyDCA

import torchsec as ts

POWER = 10.0


@dataclass
class Row:
    name: str
    seconds: float  # for one instance
    value: torch.Tensor  # for the first len(value) instances


def draw(count: int, seed: int, real: bool = False) -> ts.Problem:
    channel = ts.channels.Rayleigh((4, 4), real=real)
    return ts.channels.Scenario("mimo-wiretap", h_bob=channel, h_eve=channel, power=POWER).sample(count, seed=seed)


def time_solvers(problem: ts.Problem, solvers: dict[str, dict], repeats: int) -> list[Row]:
    """Median times of `ts.solve`. The solvers take turns, so that a busy moment on the machine hits them alike."""
    times, values = {name: [] for name in solvers}, {}
    for options in solvers.values():
        ts.solve(problem[:2], **options)
    for _ in range(repeats):
        for name, options in solvers.items():
            began = time.perf_counter()
            values[name] = ts.solve(problem, **options).value
            times[name].append(time.perf_counter() - began)
    return [Row(name, statistics.median(times[name]) / len(values[name]), values[name]) for name in solvers]


def time_loop(name: str, problem: ts.Problem, solve: Callable[..., np.ndarray], *extras: np.ndarray) -> Row:
    """A peer that takes one instance at a time. Its first call, which may compile, is not counted."""
    instances = list(zip(problem.h_bob.numpy(), problem.h_eve.numpy(), *extras, strict=True))
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        solve(*instances[0])
        began = time.perf_counter()
        covariances = np.stack([solve(*instance) for instance in instances])
    seconds = (time.perf_counter() - began) / len(instances)
    return Row(name, seconds, problem.value(problem.project(covariances)))


def show(title: str, rows: list[Row], bound: torch.Tensor, peer: Row) -> None:
    print(f"\n{title}\n{'':38}{'instances':>10}{'time each':>16}{'speed-up':>11}{'of capacity':>13}{'worst gap':>11}")
    for row in rows:
        best = bound[: len(row.value)]
        print(
            f"{row.name:38}{len(row.value):10,}{row.seconds * 1e6:13,.1f} µs{peer.seconds / row.seconds:10,.1f}×"
            f"{row.value.mean() / best.mean():13.5%}{(best - row.value).max():11.1e}"
        )


def within(seconds: int, solve: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    def expire(*_: object) -> None:
        raise TimeoutError(f"an instance had no answer after {seconds} s")

    def limited(*instance: np.ndarray) -> np.ndarray:
        signal.signal(signal.SIGALRM, expire)
        signal.alarm(seconds)
        try:
            return solve(*instance)
        finally:
            signal.alarm(0)

    return limited


def against_secrecy_capacity(count: int, peers: int, seed: int) -> None:
    """That package is for real channels, so it gets a table of its own."""
    if importlib.util.find_spec("secrecy_capacity") is None:
        print("\nsecrecy-capacity is not installed, so it was not run")
        return
    from secrecy_capacity import cov_secrecy_capacity_low_complexity, cov_secrecy_capacity_loyka

    problem = draw(count, seed, real=True)
    rows = time_solvers(problem, {"default": {}}, 5)
    methods = {
        # Its own tolerance of 1e-12 asks for far more than ours does.
        "low complexity": lambda bob, eve: cov_secrecy_capacity_low_complexity(bob, eve, POWER, tol_eps=1e-6),
        "Loyka": lambda bob, eve: cov_secrecy_capacity_loyka(bob, eve, POWER),
    }
    for name, method in methods.items():
        try:
            rows.append(time_loop(f"secrecy-capacity, {name}", problem[:peers], within(20, method)))
        except Exception as error:  # a peer's failure is a finding, and must not end the run
            print(f"\nsecrecy-capacity, {name}, failed: {error!r}")
    peer = min(rows[1:] or rows, key=lambda row: row.seconds)
    show("Real 4×4×4 channels, against the faster peer", rows, ts.solve(problem).bound, peer)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=4096)
    parser.add_argument("--peer-channels", type=int, default=32, help="how many of them the slow peers solve")
    parser.add_argument("--seed", type=int, default=2026)
    arguments = parser.parse_args()
    # First, because a child process starts from its parent's peak.
    gigabytes, large_gap = peak_gigabytes("wiretap", 100_000, arguments.seed)

    problem = draw(arguments.channels, arguments.seed)
    few, result = problem[: arguments.peer_channels], ts.solve(problem)
    fast = {
        "default": {},
        "learned": {"solver": "learned"},
        "eigenbeams": {"solver": "eigenbeams"},
        "newton, 1 step": {"steps": 1},
        "dca, 1 step": {"solver": "dca", "steps": 1},
    }
    rows = time_solvers(problem, fast, 11)
    learned = rows[1]
    rows += time_solvers(problem[:1024], {"dca": {"solver": "dca"}, "barrier": {"solver": "barrier"}}, 1)
    rows += time_solvers(few, {"dca through cvxpylayers": {"solver": "dca", "backend": "cvxpylayers"}}, 1)
    same_batch = time_solvers(few, {"default, on the loop's instances": {}}, 11)[0]
    loop = CvxpyDCA(4, 4, POWER)
    starts = ts.solve(few, "eigenbeams").solution.covariance.numpy()
    warm, peer = (
        time_loop("CVXPY loop from our start", few, loop.solve, starts),
        time_loop("CVXPY loop", few, loop.solve),
    )
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    show(
        "Complex 4×4×4 channels, against the CVXPY loop from our start",
        [*rows, same_batch, warm, peer],
        result.bound,
        warm,
    )
    against_secrecy_capacity(arguments.channels, arguments.peer_channels, arguments.seed)

    worst, share = max(result.gap.max().item(), large_gap), learned.value.mean() / result.bound.mean()
    speed_up = warm.seconds / same_batch.seconds
    targets = {
        f"the default certifies every instance to 1e-6 bit: {worst:.1e}": worst <= 1e-6,
        f"it is 3,000 times as fast as the CVXPY loop, from its start and on its batch: {speed_up:,.0f}": speed_up
        >= 3000,
        f"100,000 instances fit in 2 GB: {gigabytes:.2f}": gigabytes <= 2,
        f"the shipped model reaches 99.8% of capacity: {share:.3%}": share >= 0.998,
    }
    print()
    for text, met in targets.items():
        print("met   " if met else "MISSED", text)
    return int(not all(targets.values()))


if __name__ == "__main__":
    sys.exit(main())
