"""The relay defaults against the thesis's DCA in a CVXPY loop. Exits with 1 on a missed target."""

import argparse
import statistics
import sys
import time
import warnings

import numpy as np
from peak import peak_gigabytes
from relay_loops import MulticastLoop, SecrecyLoop

import torchsec as ts

TARGETS = {"af-relay": 300, "df-relay": 50, "jamming": 50, "multicast": 50}


def peer_for(name: str, problem: ts.Problem, tol: float):
    """The loop, and its method that takes one instance's channels."""
    first, sizes = problem[0], problem.sizes
    if name == "multicast":
        loop = MulticastLoop(sizes["R"], sizes["M"], first.power.item(), tol)
        return loop, loop.solve
    power = None if first.power is None else first.power.item()
    each = None if first.relay_power is None else first.relay_power.numpy()
    nulled = {"af-relay": sizes["K"], "df-relay": 0, "jamming": 1}[name]
    loop = SecrecyLoop(sizes["M"], sizes["K"], nulled, power, each, tol)
    if name == "df-relay":
        return loop, loop.decode
    method = loop.amplify if name == "af-relay" else loop.jam
    return loop, lambda *channels: method(*channels, first.source_power.item())


def run_peer(name: str, problem: ts.Problem, tol: float) -> tuple[float, float, float]:
    """Seconds an instance, mean value and mean steps. The first call, which compiles, is not counted."""
    loop, solve = peer_for(name, problem, tol)
    channels = [getattr(problem, field).numpy() for field, kind in problem.fields.items() if kind.kind == "channel"]
    instances = list(zip(*channels, strict=True))
    with warnings.catch_warnings(action="ignore"):
        solve(*instances[0])
        began = time.perf_counter()
        answers = [solve(*instance) for instance in instances]
    seconds = (time.perf_counter() - began) / len(instances)
    solution = tuple(map(np.stack, zip(*answers, strict=True))) if name == "multicast" else np.stack(answers)
    return seconds, problem.value(problem.project(solution)).relu().mean().item(), statistics.mean(loop.steps[1:])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=list(TARGETS))
    parser.add_argument("--channels", type=int, default=1024, help="for the peak memory")
    parser.add_argument("--peer-channels", type=int, default=16, help="how many instances both solve")
    parser.add_argument("--tol", type=float, default=1e-4, help="the loop's tolerance (default: the thesis's)")
    parser.add_argument("--seed", type=int, default=2026)
    arguments, met = parser.parse_args(), True
    # First, because a child process starts from its parent's peak.
    peaks = {name: peak_gigabytes(name, arguments.channels, arguments.seed)[0] for name in arguments.configs}
    for name in arguments.configs:
        problem, times = ts.configs.load(name).scenario().sample(arguments.peer_channels, seed=arguments.seed), []
        for _ in range(3):
            began = time.perf_counter()
            value = ts.solve(problem).value
            times.append((time.perf_counter() - began) / len(problem))
        seconds, theirs, steps = run_peer(name, problem[: arguments.peer_channels], arguments.tol)
        ours, speed_up = value[: arguments.peer_channels].mean().item(), seconds / statistics.median(times)
        holds = speed_up >= TARGETS[name] and ours > theirs and peaks[name] < 2
        print(
            f"{name:10} default {statistics.median(times) * 1e3:5.2f} ms, {peaks[name]:.2f} GB; "
            f"loop {seconds * 1e3:5.0f} ms, {steps:4.0f} steps, {theirs / ours:.1%} of our value; "
            f"{speed_up:,.0f}× (target {TARGETS[name]}): " + ("met" if holds else "MISSED"),
            flush=True,
        )
        met &= holds
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
