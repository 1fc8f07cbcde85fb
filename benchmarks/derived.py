"""DCA and the learned models on the nine composed systems, against the default. Exits with 1 on a miss.

`predictors` trains a model for each system with `torchsec train`, unless the folder `--runs` already holds it.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import cvxpy
import torch
from timing import SEED, draw, fastest, row, shown, warm_up

import torchsec as ts
from torchsec.convex.layer import solve_program
from torchsec.models.base import share_of_best
from torchsec.models.untrained import untrained

# For each, the axes that "twice the size" doubles.
SYSTEMS = {
    "ris-downlink": "Nt N I K",
    "active-ris": "Nt N I K",
    "star-ris": "Nt N",
    "secure-sensing": "Nt I K T",
    "secrecy-efficiency": "Nt I K",
    "downlink-min-power": "Nt I K",
    "hybrid-downlink": "Nt I K",
    "ofdm-wiretap": "F Nt Nb Ne",
    "movable-antennas": "I K",
}
DOUBLED_OPTIONS = {"hybrid-downlink": {"chains": 6}, "movable-antennas": {"antennas": 8, "region": 3}}
# One start cannot find the best positions.
EXEMPT = "movable-antennas"
WITH_FLOORS, BATCH = ("secure-sensing", "downlink-min-power", "movable-antennas"), 2048


def measured(problem: ts.Problem, solver: object, **options: object) -> tuple[float, float, ts.Result]:
    """The share of the default's mean, the seconds for each instance, and the result."""
    first = {"steps": 1} if isinstance(solver, str) and solver.endswith("dca") else {}
    ts.solve(problem[:2], solver, **first | options)
    seconds, result = fastest(lambda: ts.solve(problem, solver, **options), 0.5, 3)
    return share_of_best(problem, result.value, ts.solve(problem).value).item(), seconds / len(problem), result


def dca(arguments: argparse.Namespace) -> bool:
    met = True
    row("config", "the start", "`dca`, 10 steps", "`accelerated-dca`", "converged", "steps", "time", "the default's")
    for config in arguments.systems:
        problem = draw(config, arguments.dca_instances)
        early = (measured(problem, "dca", steps=steps)[0] for steps in (0, 10))
        share, seconds, result = measured(problem, "accelerated-dca")
        converged = (result.status == ts.Status.CONVERGED).double().mean()
        shares = (f"{x:.1%}" for x in (*early, share, converged))
        times = shown(seconds), shown(measured(problem, None)[1])
        row(f"`{config}`", *shares, f"{result.iterations.double().mean():.0f}", *times)
        met &= bool(converged >= 0.95) and (share >= 0.97 or config == EXEMPT)
    return met


class CvxpyLoop:
    """Also solves each of DCA's convex steps as a parametrised CVXPY problem. Only the calls of `solve` are timed."""

    def __init__(self) -> None:
        self.seconds, self.built = 0.0, cache(lambda build, *shape: build(*shape))

    def __call__(self, build: Callable[..., Any], shape: tuple[Any, ...], *values: torch.Tensor) -> Any:
        program = self.built(build, *shape)
        for parameter, value in zip(program.parameters, values, strict=True):
            parameter.value = value[0].numpy()
        began = time.perf_counter()
        with suppress(cvxpy.SolverError), warnings.catch_warnings(action="ignore"):
            program.problem.solve("CLARABEL")
        self.seconds += time.perf_counter() - began
        return solve_program(build, shape, *values)


def speed(arguments: argparse.Namespace) -> bool:
    met = True
    row("config", "alone", "the CVXPY loop", "lead", "cvxpylayers", "a training step", "warm start")
    for config in ("secure-sensing", "ris-downlink", "secrecy-efficiency"):
        problem, loop, model = draw(config, 16), CvxpyLoop(), ts.models.UnrolledDCA(layers=5)

        def singly(**options: Any) -> None:
            for k in range(4):
                ts.solve(problem[k : k + 1], "accelerated-dca", **options)  # noqa: B023

        @torch.enable_grad()
        def training_step() -> None:
            model(problem).value.sum().backward()  # noqa: B023

        singly()
        alone, layered = fastest(singly)[0] / 4, fastest(partial(singly, backend="cvxpylayers"), 1e3, 2)[0] / 4
        with mock.patch("torchsec.convex.quadratic.solve_program", loop):
            for _ in range(2):
                loop.seconds = 0.0
                singly(backend="cvxpylayers")
        warm_up(problem)
        start = ts.solve(problem[:1], "learned").solution
        cold, warm = (fastest(partial(ts.solve, problem[:1], init=x), 1.0, 100)[0] for x in (None, start))
        training_step()
        figures = shown(alone), shown(loop.seconds / 4), f"{loop.seconds / 4 / alone:.2g}", shown(layered)
        row(f"`{config}`", *figures, shown(fastest(training_step)[0]), f"{warm / cold:.2g}")
        met &= loop.seconds / 4 >= 10 * alone and warm <= cold
    return met


def doubled(config: str, count: int) -> ts.Problem:
    sizes, scenario = draw(config, 1).sizes, ts.configs.load(config).scenario(DOUBLED_OPTIONS.get(config))
    return scenario.resized({axis: 2 * sizes[axis] for axis in SYSTEMS[config].split()}).sample(count, seed=SEED)


def classical_runs(problem: ts.Problem, best: torch.Tensor) -> list[tuple[float, float]]:
    """The seconds for each instance and the share of the default's cheaper settings, and of the closed forms."""
    names = [x for x in ts.solver_names(problem) if not x.endswith("dca") and x not in ("learned", "unrolled")]
    settings = [{"max_steps": steps} for steps in (1, 3, 10, 30, 100)]
    if hasattr(ts.solver(problem), "starts"):
        settings = [x | {"starts": starts} for x in settings for starts in (1, 4)]
    found = []
    for solver in [*(ts.solver(problem, x) for x in names), *(ts.solver(problem, **x) for x in settings)]:
        solver(problem[:8])
        seconds, result = fastest(partial(solver, problem), 0.3, 2)
        found.append((seconds / len(problem), share_of_best(problem, result.value, best).item()))
    return found


def trained(config: ts.configs.Config, folder: Path) -> ts.models.Model:
    with torch.enable_grad():
        return ts.training.train(config, folder, resume=True).model


def predictors(arguments: argparse.Namespace) -> bool:
    met = True
    row(
        "config",
        "layers",
        "training",
        "untrained",
        "trained",
        "feasible",
        "twice the size",
        "time",
        "lead",
        "lead at equal value",
        "best classical run in its time",
    )
    for name in arguments.systems:
        config = ts.configs.load(name)
        if config.train.model["class_path"] != "BeamNetwork":
            config = ts.configs.load(name, {"train.model": {"class_path": "BeamNetwork"}})
        model, problem = trained(config, arguments.runs / name), draw(name, BATCH)
        warm_up(problem)
        slow, best = fastest(partial(ts.solve, problem), 1.0, 2)
        before = share_of_best(problem[:256], untrained(model, problem)(problem[:256]).value, best.value[:256])
        model(problem[:128])
        fast, result = fastest(partial(model, problem))
        share, feasible = share_of_best(problem, result.value, best.value), result.value.isfinite().double().mean()
        larger = doubled(name, 128)
        twice = share_of_best(larger, model(larger).value, ts.solve(larger).value)
        runs, seconds = classical_runs(problem[:256], best.value[:256]), fast / BATCH
        in_time = max((x for taken, x in runs if taken <= seconds), default=None)
        matching = min([slow / BATCH, *(taken for taken, x in runs if x >= share)])
        row(
            f"`{name}`",
            int(result.iterations[0]),
            f"{model.notes['training_seconds']:.0f} s",
            *(f"{x:.1%}" for x in (before, share, feasible, twice)),
            shown(seconds),
            f"{slow / fast:.2g}",
            f"{matching / seconds:.2g}",
            "none" if in_time is None else f"{in_time:.1%}",
        )
        least, lead = (0.95, 5) if name in WITH_FLOORS else (0.96, 10)
        met &= bool(share >= least and feasible >= 0.99 and twice >= share - 0.03 and slow / fast >= lead)
    return met


def imperfect(arguments: argparse.Namespace) -> bool:
    """Each solver's answer is valued on the same 1,024 errors. The last column leaves that time out."""
    fields = ts.configs.load("secure-downlink").resolved()["fields"] | {"error_h": "-20 dB", "error_h_eve": "-10 dB"}
    config = ts.configs.load({"problem": "imperfect-secure-downlink", "fields": fields}).for_training()
    model, problem = trained(config, arguments.runs / "imperfect"), config.scenario().sample(BATCH, seed=SEED)
    few, before = problem[:128], untrained(model, problem)
    ts.solve(few[:8])
    slow, best = fastest(partial(ts.solve, few))
    runs = {"`BeamNetwork`": (model, problem), "The same, untrained": (before, problem)}
    runs |= {"`plug-in`": (ts.solver(problem, "plug-in"), problem)}
    runs |= {f"`sample-average`, {n} samples": (ts.solver(problem, samples=n, held_out=0), few) for n in (4, 16, 64)}
    row("solver", "share", "time", "lead", "time without the value")
    figures = []
    for label, (solver, batch) in runs.items():
        solver(batch[:8])
        (seconds, result), design = fastest(partial(solver, batch)), fastest(partial(solver.run, batch, None))[0]
        figures.append((share_of_best(few, result.value[:128], best.value), slow / 128 / (seconds / len(batch))))
        row(
            label,
            f"{figures[-1][0]:.1%}",
            shown(seconds / len(batch)),
            f"{figures[-1][1]:.2g}",
            shown(design / len(batch)),
        )
    print(f"`sample-average` takes {shown(slow / 128)}. Training took {model.notes['training_seconds']:.0f} s.")
    return bool(figures[0][0] >= 0.97 and figures[0][1] >= 30)


def unrolled(arguments: argparse.Namespace) -> bool:
    met = True
    row("config", "layers", "its start", "untrained", "trained", "time", "the default's")
    for config in ("ris-downlink", "secure-sensing"):
        problem = draw(config, 64)
        model, start = ts.solver(problem, "unrolled"), ts.solver(problem, "unrolled")
        start.steps = 0
        first, before = (
            share_of_best(problem, x(problem).value, ts.solve(problem).value)
            for x in (start, untrained(model, problem))
        )
        share, seconds, _ = measured(problem, model)
        shares = (f"{x:.2%}" for x in (first, before, share))
        row(f"`{config}`", model.layers, *shares, shown(seconds), shown(measured(problem, None)[1]))
        met &= bool(share >= 0.98 and 1 - share <= (1 - before) / 2)
    return met


def main() -> int:
    parts = {part.__name__: part for part in (dca, speed, predictors, imperfect, unrolled)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--systems", nargs="+", default=list(SYSTEMS))
    parser.add_argument("--runs", type=Path, default=Path("runs/derived"))
    parser.add_argument("--dca-instances", type=int, default=20)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with torch.no_grad():
        return int(not all([parts[name](arguments) for name in arguments.parts]))  # noqa: C419


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=ts.models.RangeWarning):
        sys.exit(main())
