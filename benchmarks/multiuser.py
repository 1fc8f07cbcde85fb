"""The multiuser defaults against centralised SCA in a CVXPY loop, and their growth. Exits with 1 on a miss."""

import argparse
import statistics
import subprocess
import sys
import time
import warnings

from peak import own_peak_gigabytes
from sca_loops import CognitiveLoop, JammingLoop
from timing import warm_up

import torchsec as ts


def grow(users: int, seed: int) -> None:
    """Prints the batch size, the seconds and steps for an instance, the share that converged, and the peak in GB."""
    gains = {f"g_{link}": ts.channels.UnitSquare(link, users, users // 2) for link in ("sd", "se", "jd", "je")}
    count = max(1, 25_600 // users**2)
    problem = ts.channels.Scenario("ofdma-jamming", **gains, power=10, jammer_power=10).sample(count, seed=seed)
    ts.solve(ts.configs.load("ofdma-jamming").scenario().sample())
    began = time.perf_counter()
    result = ts.solve(problem)
    seconds = (time.perf_counter() - began) / count
    steps = (result.iterations + result.inner_iterations).double().mean().item()
    print(count, seconds, steps, (result.status == ts.Status.CONVERGED).double().mean().item(), own_peak_gigabytes())


def race(config: str, loop, arguments: argparse.Namespace) -> bool:
    problem, times = ts.configs.load(config).scenario().sample(arguments.peer_channels, seed=arguments.seed), []
    warm_up(problem)
    for _ in range(3):
        began = time.perf_counter()
        value = ts.solve(problem).value
        times.append((time.perf_counter() - began) / arguments.peer_channels)
    few = [problem[index] for index in range(arguments.peer_channels)]
    with warnings.catch_warnings(action="ignore"):
        loop.solve(few[0])
        began = time.perf_counter()
        answers = [loop.solve(one) for one in few]
    seconds, ours = (time.perf_counter() - began) / len(few), statistics.median(times)
    reached = sum(one.value(one.project(solution)) for one, (solution, _) in zip(few, answers, strict=True))
    share = (reached / value[: len(few)].sum()).item()
    met = seconds / ours >= 100 and share <= 1
    print(
        f"{config}: default {ours * 1e3:.2f} ms; loop {seconds * 1e3:.0f} ms, "
        f"{statistics.mean(count for _, count in answers):.0f} steps, {share:.3%} of our value; "
        f"{seconds / ours:,.0f}× (target 100): {'met' if met else 'MISSED'}",
        flush=True,
    )
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-channels", type=int, default=32, help="how many instances both solve")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--users", type=int, nargs="*", default=[10, 50, 500])
    parser.add_argument("--grow", type=int, help="measure this number of users alone")
    arguments, met = parser.parse_args(), True
    if arguments.grow:
        grow(arguments.grow, arguments.seed)
        return 0
    # First, because a child process starts from its parent's peak.
    for users in arguments.users:
        command = [sys.executable, __file__, "--grow", str(users), "--seed", str(arguments.seed)]
        count, seconds, steps, converged, peak = map(float, subprocess.check_output(command).split())
        print(
            f"{users} users, batch {count:.0f}: {seconds * 1e3:,.1f} ms each, {steps:.0f} steps, "
            f"{converged:.0%} converged, "
            f"{seconds / steps / (users * (users // 2)) * 1e9:.0f} ns a step for each user and jammer, {peak:.2f} GB",
            flush=True,
        )
        met &= peak < 2
    met &= race("ofdma-jamming", JammingLoop(10, 5), arguments)
    met &= race("cognitive-mimo", CognitiveLoop(4, 2, 3, 2), arguments)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
