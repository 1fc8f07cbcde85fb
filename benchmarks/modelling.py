"""Stated problems against SLSQP and IPOPT, alone and in a batch, and how they grow. Exits with 1 on a miss."""

import argparse
import importlib.util
import sys
import time
import warnings
from functools import partial

import numpy as np
import torch
from statement_peers import PEERS
from threadpoolctl import threadpool_limits
from timing import SEED, draw, fastest, row, shown, warm_up

import torchsec as ts
from torchsec.modelling.compiling import compiled
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.statement import trace

INSTANCES, BATCH, IPOPT_INSTANCES, REPEATS = 16, 128, 3, 2
FIRST_SECONDS, ALONE, BATCHED = 2.0, 10, 30
# SLSQP gets the loosest of these at which it keeps 99.9% of its own best value.
TOLERANCES = (1e-8, 1e-6, 1e-5, 1e-4, 1e-3)
# The axis that grows, at ten times its length.
LARGER = {"secure-sensing": {"Nt": 80}, "downlink-min-power": {"Nt": 60}, "ris-downlink": {"N": 320}}


def share(problem: ts.Problem, solutions: list, ours: torch.Tensor) -> float:
    """Of our mean value. An infeasible answer counts as 0."""
    solution = tuple(map(np.stack, zip(*solutions, strict=True)))
    values = problem.value(solution).where(problem.violation(solution) < 1e-3, torch.inf if problem.minimise else 0.0)
    return ((ours / values).mean() if problem.minimise else values.mean() / ours.mean()).item()


def from_numpy(problem: ts.Problem, **options):
    fields = {name: x.item() if x.ndim == 0 else x.numpy().copy() for name, x in problem.field_tensors().items()}
    solver = ts.solver(problem, **options) if options else None
    return lambda: ts.solve(type(problem)(**fields, **problem.option_values), solver)


def loosest(problem: ts.Problem, peers: list, starts: list, values: torch.Tensor) -> tuple[float, float]:
    """SLSQP's tolerance, and its share there."""
    shares = []
    for tolerance in TOLERANCES:
        solutions = [peer.solution(peer.slsqp(start, tolerance)) for peer, start in zip(peers, starts, strict=True)]
        shares.append(share(problem, solutions, values))
    return max(x for x in zip(TOLERANCES, shares, strict=True) if x[1] >= 0.999 * max(shares))


def in_turns(config: str, peer_runs: list, **options) -> tuple[float, float, float]:
    """Our time alone and in a batch, and the peer's. Taking turns keeps a slow spell of the machine off one side."""
    problem, batch, times = draw(config, INSTANCES), from_numpy(draw(config, BATCH), **options), []
    for _ in range(REPEATS):
        with threadpool_limits(1):
            pairs = [(from_numpy(problem[index], **options), run) for index, run in enumerate(peer_runs)]
            alone, peer = np.mean([[fastest(work, most=2)[0] for work in pair] for pair in pairs], 0)
        torch.set_num_threads(2)
        times.append((alone, fastest(batch, most=2)[0] / BATCH, peer))
    return tuple(np.min(times, 0))


def ipopt(problem: ts.Problem, peers: list, starts: list, values: torch.Tensor) -> list[str]:
    if not importlib.util.find_spec("casadi"):
        return ["not installed", ""]
    solvers, began = [peer.ipopt() for peer in peers[:IPOPT_INSTANCES]], time.perf_counter()
    solutions = [peer.solution(solve(start)) for peer, solve, start in zip(peers, solvers, starts, strict=False)]
    seconds, few = (time.perf_counter() - began) / IPOPT_INSTANCES, slice(IPOPT_INSTANCES)
    return [shown(seconds), f"{share(problem[few], solutions, values[few]):.1%}"]


def race(config: str) -> bool:
    """Where the default misses a lead but beats SLSQP's value, a second row stops after the first starts."""
    problem = draw(config, INSTANCES)
    first, _ = fastest(from_numpy(problem[0]), most=1)
    warm_up(problem)
    values, peers = ts.solve(problem).value, [PEERS[config](problem[index]) for index in range(INSTANCES)]
    starts = [peer.start(np.random.default_rng(SEED + index)) for index, peer in enumerate(peers)]
    with threadpool_limits(1):
        (tolerance, kept), others = loosest(problem, peers, starts, values), ipopt(problem, peers, starts, values)
    runs = [partial(peer.slsqp, start, tolerance) for peer, start in zip(peers, starts, strict=True)]

    def report(label: str, kept: float, *rest: str, **options) -> bool:
        alone, batched, slsqp = in_turns(config, runs, **options)
        leads = f"{slsqp / alone:.1f}×", f"{slsqp / batched:.1f}×"
        row(label, *map(shown, (first, alone, batched, slsqp)), f"{kept:.1%}", *leads, *rest)
        return first <= FIRST_SECONDS and kept < 1.0001 and slsqp >= ALONE * alone and slsqp >= BATCHED * batched

    if (is_met := report(f"`{config}`", kept, *others)) or kept > 0.99:
        return is_met
    fewer = ts.solve(problem, starts=8).value
    return report("with `starts=8`", kept * (values.mean() / fewer.mean()).item(), starts=8)


def growth(config: str) -> None:
    """The operations and the slots are those of one pass over the statement."""
    figures = []
    for sizes in ({}, LARGER[config]):
        problem = ts.configs.load(config).scenario().resized(sizes).sample(4, seed=SEED)
        tape = compiled(Formulation.of(trace(problem).statement, problem), problem).lowered.tape
        seconds, result = fastest(lambda problem=problem: ts.solve(problem), most=2)
        steps = (result.iterations + result.inner_iterations).sum().item()
        figures.append([tape.lists.size + tape.rows.size, tape.slots, seconds, seconds / steps])
    row(
        f"`{config}`",
        *(f"{name} = {x}" for name, x in LARGER[config].items()),
        *(f"{b / a:.1f}×" for a, b in zip(*figures, strict=True)),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=list(PEERS))
    configs = parser.parse_args().configs
    # Loads the kernel, which all statements share.
    ts.solve(draw("secrecy-efficiency", 1))
    row(
        "config",
        "first solve",
        "alone",
        "in a batch",
        "SLSQP",
        "its share",
        "lead alone",
        "in a batch",
        "IPOPT",
        "its share",
    )
    met = [race(config) for config in configs]
    row("config", "size", "arithmetic", "memory", "time", "time for a step")
    for config in (config for config in configs if config in LARGER):
        growth(config)
    return int(not all(met))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        sys.exit(main())
