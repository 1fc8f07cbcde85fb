"""The kernels: against WMMSE in NumPy, on two threads, and the time to compile and to load. Exits with 1 on a miss."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from timing import SEED, draw, fastest, row, shown, warm_up

import torchsec as ts
from torchsec.modelling.search import ProgramSearch

# The configs that each kernel serves.
OWN_KERNELS = (("ris-wiretap",), ("ofdma-jamming",), ("af-relay", "df-relay", "jamming", "multicast"))
COMPILED = ("wiretap", "af-relay", "cognitive-mimo", "secure-multicast", "ofdma-jamming", "ris-wiretap")


def wmmse(h: np.ndarray, power: float, tol: float = 1e-5) -> np.ndarray:
    """From regularised zero forcing, in the users' I×I space. The budget is folded into the noise, so no bisection."""
    gram, eye, last = h @ h.conj().T, np.eye(len(h)), 0.0
    x = np.linalg.inv(gram + eye * len(h) / power)
    for _ in range(1000):
        received = gram @ x
        noise = (x.conj() * received).real.sum() / power
        own, total = received.diagonal(), (abs(received) ** 2).sum(1) + noise
        weights = total / (total - abs(own) ** 2)
        if abs((rate := np.log2(weights).sum()) - last) < tol:
            break
        costs, last = weights * abs(own / total) ** 2, rate
        x = np.linalg.solve(costs[:, None] * gram + eye * costs.sum() / power, np.diag(weights * own / total))
    beams = h.conj().T @ x
    return (beams * (power**0.5 / np.linalg.norm(beams))).T[..., None]


def against_wmmse() -> bool:
    met = True
    row("antennas", "users", "options", "ours", "WMMSE", "lead", "its share of our value")
    quick = [(16, 16, {"starts": starts, "tol": 0.01}) for starts in (8, 1)]
    for antennas, users, options in ((16, 4, {}), (32, 8, {}), (64, 16, {}), (16, 16, {}), *quick):
        totals = np.zeros(4)
        channels = ts.channels.Rayleigh((users, 1, antennas)).sample(16, seed=SEED).numpy()
        warm_up(ts.problems.Broadcast(channels, 100.0, streams=1))
        for h in channels:
            ours, result = fastest(
                lambda h=h, x=options: ts.solve(ts.problems.Broadcast(h, 100.0, streams=1), **x), most=4
            )
            theirs, beams = fastest(lambda h=h: wmmse(h[:, 0], 100.0), most=4)
            totals += ours, theirs, result.value.item(), ts.problems.Broadcast(h, 100.0, streams=1).value(beams).item()
        row(
            antennas,
            users,
            options or "default",
            *map(shown, totals[:2] / 16),
            f"{totals[1] / totals[0]:.1f}×",
            f"{totals[3] / totals[2]:.3%}",
        )
        met &= totals[0] < totals[1]
    return met


def batch_seconds(threads: int) -> float:
    torch.set_num_threads(threads)
    problem = draw("multicast", 512)
    ts.solve(problem[:1])
    return float(np.median([fastest(lambda: ts.solve(problem), most=1)[0] for _ in range(7)]))


def on_two_threads() -> bool:
    def processes(count: int) -> float:
        runs = [subprocess.Popen([sys.executable, __file__, "batch"], stdout=subprocess.PIPE) for _ in range(count)]
        return sum(1 / float(run.communicate()[0]) for run in runs)

    threads, separate = batch_seconds(1) / batch_seconds(2), processes(2) / processes(1)
    print(f"two threads gain {threads:.2f}×, and two processes {separate:.2f}×")
    return threads >= 0.9 * separate


def against_the_statement() -> bool:
    """A family keeps its own kernel only while the statement's is over 1.3 times as slow on its configs together."""
    torch.set_num_threads(1)
    ratios = {}
    row("config", "its own kernel", "the statement's takes", "and reaches")
    for config in sum(OWN_KERNELS, ()):
        problem = draw(config, 128)
        ts.solve(problem[:1]), ProgramSearch().run_plainly(problem[:1], None)
        own, best = fastest(lambda x=problem: ts.solve(x))
        stated, outcome = fastest(lambda x=problem: ProgramSearch().run_plainly(x, None))
        ratios[config] = stated / own
        row(
            f"`{config}`",
            shown(own / 128),
            f"{stated / own:.1f}×",
            f"{outcome.value.nanmean() / best.value.mean():.3%}",
        )
    return all(np.exp(np.log([ratios[config] for config in served]).mean()) > 1.3 for served in OWN_KERNELS)


def first_call(config: str) -> float:
    problem = draw(config, 1)
    began = time.perf_counter()
    ts.solve(problem)
    return time.perf_counter() - began


def compiling() -> bool:
    met = True
    row("config", "first call ever", "first call of a later process")
    with tempfile.TemporaryDirectory() as cache:
        for config in COMPILED:
            options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "stderr": subprocess.DEVNULL}
            cold, warm = (
                float(subprocess.check_output([sys.executable, __file__, config], **options)) for _ in range(2)
            )
            row(f"`{config}`", shown(cold), shown(warm))
            met &= cold <= 20 and warm <= 1
    return met


if __name__ == "__main__":
    if sys.argv[1:]:
        sys.exit(print(batch_seconds(1) if sys.argv[1] == "batch" else first_call(sys.argv[1])))
    with threadpool_limits(1):
        faster = against_wmmse()
    sys.exit(not all([faster, on_two_threads(), against_the_statement(), compiling()]))
