"""Stated problems against SLSQP and IPOPT, alone and in a batch, and how they grow. Exits with 1 on a miss."""

import argparse
import importlib.util
import sys
import time
import warnings

import numpy as np
import torch
from statement_peers import PEERS
from threadpoolctl import threadpool_limits
from timing import SEED, draw, fastest, row, shown

import torchsec as ts
from torchsec.modelling.compiling import compiled
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.statement import trace

INSTANCES, BATCH, IPOPT_INSTANCES = 16, 128, 3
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


def ours(config: str, **options) -> tuple[float, float, torch.Tensor]:
    """The time alone and in a batch, and the values alone."""
    problem = draw(config, INSTANCES)
    with threadpool_limits(1):
        runs = [fastest(from_numpy(problem[index], **options), most=3) for index in range(INSTANCES)]
    torch.set_num_threads(2)
    batched = fastest(from_numpy(draw(config, BATCH), **options), most=3)[0] / BATCH
    return np.mean([seconds for seconds, _ in runs]), batched, torch.stack([result.value for _, result in runs])


def race(config: str) -> bool:
    """Where the default is better than SLSQP's one start, a second row stops after the first starts."""
    problem = draw(config, INSTANCES)
    first, _ = fastest(from_numpy(problem[0]), most=1)
    peers = [PEERS[config](problem[index]) for index in range(INSTANCES)]
    starts = [peer.start(np.random.default_rng(SEED + index)) for index, peer in enumerate(peers)]
    alone, batched, values = ours(config)
    with threadpool_limits(1):
        settings = []
        for tolerance in TOLERANCES:
            began = time.perf_counter()
            points = [peer.slsqp(start, tolerance) for peer, start in zip(peers, starts, strict=True)]
            seconds = (time.perf_counter() - began) / INSTANCES
            settings.append(
                (seconds, share(problem, [x.solution(z) for x, z in zip(peers, points, strict=True)], values))
            )
        slsqp, kept = min(x for x in settings if x[1] >= 0.999 * max(kept for _, kept in settings))
        ipopt = ["not installed", ""]
        if importlib.util.find_spec("casadi"):
            solvers, began = [peer.ipopt() for peer in peers[:IPOPT_INSTANCES]], time.perf_counter()
            solutions = [
                peer.solution(solve(start)) for peer, solve, start in zip(peers, solvers, starts, strict=False)
            ]
            seconds, few = (time.perf_counter() - began) / IPOPT_INSTANCES, slice(IPOPT_INSTANCES)
            ipopt = [shown(seconds), f"{share(problem[few], solutions, values[few]):.1%}"]

    def report(label: str, alone: float, batched: float, kept: float, *rest: str) -> bool:
        leads = f"{slsqp / alone:.1f}×", f"{slsqp / batched:.1f}×"
        row(label, *map(shown, (first, alone, batched, slsqp)), f"{kept:.1%}", *leads, *rest)
        return first <= FIRST_SECONDS and kept < 1.0001 and slsqp >= ALONE * alone and slsqp >= BATCHED * batched

    is_met = report(f"`{config}`", alone, batched, kept, *ipopt)
    if kept < 0.99:
        alone, batched, fewer = ours(config, starts=8)
        is_met |= report("with `starts=8`", alone, batched, kept * (values.mean() / fewer.mean()).item())
    return is_met


def growth(config: str) -> None:
    """The operations and the slots are those of one pass over the statement."""
    figures = []
    for sizes in ({}, LARGER[config]):
        problem = ts.configs.load(config).scenario().resized(sizes).sample(4, seed=SEED)
        tape = compiled(Formulation.of(trace(problem).statement, problem), problem).tape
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
