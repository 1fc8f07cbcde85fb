"""Secure multicast against GQMP in a CVXPY loop, and the memory of large alphabets. Exits with 1 on a miss."""

import argparse
import statistics
import sys
import time
import warnings

import numpy as np
from gqmp_loop import GqmpLoop
from peak import peak_gigabytes

import torchsec as ts

LARGE = [("point-to-point", "16qam", 8), ("secure-multicast", "16qam", 256), ("secure-broadcast", "qpsk", 128)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-channels", type=int, default=16, help="how many instances both solve")
    parser.add_argument("--seed", type=int, default=2026)
    arguments, met = parser.parse_args(), True
    # First, because a child process starts from its parent's peak.
    for config, constellation, count in LARGE:
        began = time.perf_counter()
        gigabytes = peak_gigabytes(config, count, arguments.seed, constellation)[0]
        print(
            f"{config}, {constellation}, {count} instances: {gigabytes:.2f} GB, {time.perf_counter() - began:.0f} s",
            flush=True,
        )
        met &= gigabytes < 2

    problem, times = (
        ts.configs.load("secure-multicast").scenario().sample(arguments.peer_channels, seed=arguments.seed),
        [],
    )
    for _ in range(3):
        began = time.perf_counter()
        value = ts.solve(problem).value
        times.append((time.perf_counter() - began) / arguments.peer_channels)

    few = problem[: arguments.peer_channels]
    loop, limits = GqmpLoop(2, 2, 3, few.bob_antennas), few.corr_primary / few.interference[..., None, None]
    limits = np.concatenate([np.eye(2) / few.power.numpy()[:, None, None, None], limits], 1)
    starts = few.project(10 * ts.channels.Rayleigh((2, 2)).sample(arguments.peer_channels)).precoder.numpy()
    instances = list(zip(few.corr_bob.numpy(), few.corr_eve.numpy(), limits, starts, strict=True))
    with warnings.catch_warnings(action="ignore"):
        loop.solve(*instances[0])
        began = time.perf_counter()
        precoders = np.stack([loop.solve(*instance) for instance in instances])
    seconds, ours = (time.perf_counter() - began) / len(instances), statistics.median(times)
    share = (few.value(few.project(precoders)).mean() / value[: len(instances)].mean()).item()
    met &= seconds / ours >= 100 and share <= 1
    print(
        f"default {ours * 1e3:.2f} ms; loop {seconds * 1e3:.0f} ms, {statistics.mean(loop.steps[1:]):.0f} steps, "
        f"{share:.2%} of our value; {seconds / ours:,.0f}× (target 100): {'met' if met else 'MISSED'}"
    )
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
