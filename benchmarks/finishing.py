"""The default on statements that it was not tuned on, and on long flights. It needs CasADi for SLSQP and IPOPT.

Exits with 1 on a miss.
"""

import importlib.util
import sys
import time
import tracemalloc
import warnings
from collections import Counter, defaultdict

import numpy as np
import torch
from held_out import Case, Hover, cases
from threadpoolctl import threadpool_limits
from timing import SEED, fastest, row, shown

import torchsec as ts
from torchsec.modelling import at_most

STARTS, SECONDS, TOLERANCE = 8, 20.0, 1e-4
SOLVED, GROWTH = 0.97, 20


def shortfall(case: Case, value: float) -> float:
    return (value - case.target) / abs(case.target) * (1 if case.problem.minimise else -1)


def reaches(case: Case, peers, method) -> tuple[bool, bool]:
    """From the first start, and from any that fits in the time."""
    began = time.perf_counter()
    for number, start in enumerate(peers.random_starts(STARTS, SEED)):
        if shortfall(case, peers.value(method(start))) <= TOLERANCE:
            return number == 0, True
        if time.perf_counter() - began > SECONDS:
            break
    return False, False


def is_local_optimum(case: Case, peers, result: ts.Result) -> bool:
    """Whether SLSQP finds nothing better nearby."""
    solution = {name: x[None] for name, x in result.solution._asdict().items()}
    nearby = peers.value(peers.slsqp(peers.point(peers.formulation.encode(peers.problem, solution)), 1e-3))
    return not shortfall(case, nearby) < shortfall(case, result.value.item()) - TOLERANCE


def on_held_out(names: list[str]) -> bool:
    from general_peers import Peers

    counts = defaultdict(Counter)
    for case in (x for x in cases() if not names or {x.name, x.kind} & set(names)):
        result, peers = ts.solve(case.problem), Peers(case.problem)
        is_converged, is_solved = result.status == ts.Status.CONVERGED, shortfall(case, result.value) <= TOLERANCE
        is_false = is_converged and not is_solved and not is_local_optimum(case, peers, result)
        found = (
            True,
            is_solved,
            is_converged,
            is_false,
            *reaches(case, peers, peers.slsqp),
            *reaches(case, peers, peers.ipopt),
        )
        for kind in (case.kind, "all"):
            counts[kind].update(dict(enumerate(map(int, found))))
        if not (is_solved and is_converged):
            print(f"{case.name}: {result.value:.7g} for {case.target:.7g}, {ts.Status(int(result.status)).name}")
    row("kind", "statements", "solved", "CONVERGED", "falsely", "SLSQP", "from 8 starts", "IPOPT", "from 8 starts")
    for kind in sorted(counts, key=lambda x: x == "all"):
        row(kind, *counts[kind].values())
    total, solved, _, falsely, *_ = counts["all"].values()
    return solved >= SOLVED * total and not falsely


class SmoothHover(Hover):
    """IPOPT is fastest on this form."""

    def constraints(self, x):
        return {"speed": at_most(self.legs(x).square().sum(1), self.stride**2)}


def on_flights() -> bool:
    """The memory is the peak of the first solve, which also analyses the statement."""
    from general_peers import Peers

    figures = {}
    ts.solve(Hover.of(70))
    row("slots", "time", "memory", "IPOPT", "lead", "its share")
    for slots in (50, 100, 500, 2000):
        problem = Hover.of(slots)
        tracemalloc.start()
        ts.solve(problem)
        memory = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        (seconds, result), peers = fastest(lambda x=problem: ts.solve(x)), Peers(SmoothHover.of(slots))
        runs = [fastest(lambda x=x, peers=peers: peers.ipopt(x), most=2) for x in peers.random_starts(3, SEED)]
        theirs, share = np.median([x for x, _ in runs]), np.median([peers.value(z) for _, z in runs]) / result.value
        row(slots, shown(seconds), f"{memory / 1e6:.1f} MB", shown(theirs), f"{theirs / seconds:.1f}×", f"{share:.2%}")
        figures[slots] = np.array([seconds, memory, seconds / theirs])
    return bool((figures[500][:2] <= GROWTH * figures[50][:2]).all() and figures[500][2] <= 1)


def main() -> int:
    if not importlib.util.find_spec("casadi"):
        print("Install casadi to run this benchmark.")
        return 0
    torch.set_num_threads(1)
    names = sys.argv[1:]
    met = [names == ["slots"] or on_held_out(names), (bool(names) and names != ["slots"]) or on_flights()]
    return int(not all(met))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        sys.exit(main())
