"""DCA and the graph predictor on the nine composed systems, against the default. Exits with 1 on a miss.

`predictors` trains a model for each system with `torchsec train`, unless the folder `--runs` already holds it.
"""

import argparse
import sys
import warnings
from pathlib import Path

import torch
from timing import SEED, draw, fastest, row, shown

import torchsec as ts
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


def doubled(config: str, count: int) -> ts.Problem:
    sizes, scenario = draw(config, 1).sizes, ts.configs.load(config).scenario(DOUBLED_OPTIONS.get(config))
    return scenario.resized({axis: 2 * sizes[axis] for axis in SYSTEMS[config].split()}).sample(count, seed=SEED)


def predictors(arguments: argparse.Namespace) -> bool:
    met = True
    row("config", "training", "untrained", "trained", "twice the size", "time", "the default's")
    for config in arguments.systems:
        with torch.enable_grad():
            model = ts.training.train(config, arguments.runs / config, resume=True).model
        problem, minutes = draw(config, 64), model.notes["training_seconds"] / 60
        before = share_of_best(problem, untrained(model, problem)(problem).value, ts.solve(problem).value).item()
        share, seconds, _ = measured(problem, model)
        larger = doubled(config, 12)
        twice = share_of_best(larger, model(larger).value, ts.solve(larger).value)
        shares = (f"{x:.2%}" for x in (before, share, twice))
        row(f"`{config}`", f"{minutes:.0f} min", *shares, shown(seconds), shown(measured(problem, None)[1]))
        met &= config == EXEMPT or bool(share >= 0.95 and twice >= 0.9 and 1 - share <= (1 - before) / 2)
    return met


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
    parts = {part.__name__: part for part in (dca, predictors, unrolled)}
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
