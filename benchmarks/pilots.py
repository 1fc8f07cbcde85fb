"""Designs from pilots against each other, on fresh draws. Exits with 1 on a miss.

`few` trains a model for 6 pilots with `torchsec train`, unless the folder `--runs` already holds it.
"""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from timing import draw, fastest, row, shown

import torchsec as ts

FOR_SIX_PILOTS = {
    "fields.pilots": 6,
    "train.model.init_args": {"own_frames": 2},
    "train.mixture": [],
    "train.steps": 1000,
    "train.learning_rate": 0.008,
    "train.validate_every": 250,
}
SAMPLES = (1, 2, 4, 8, 16, 32)


def table(config: str, count: int, model: Any, **fields: Any) -> tuple[float, float]:
    """The model's share of perfect knowledge, and its lead over the cheapest posterior match on the same pilots."""
    problem = draw(config, count, training_phases="random", **fields)
    sent = problem.replace(training_phases=model.training_phases(problem.frames))
    best = ts.solve(problem, "perfect").value.mean()

    def measured(label: str, pilots: Any, solver: Any, **options: Any) -> tuple[float, float]:
        ts.solve(pilots[:32], solver, **options)
        seconds, result = fastest(lambda: ts.solve(pilots, solver, **options), 1.0, 3)
        mean, interval = result.value.mean(), 1.96 * result.value.std() / count**0.5
        phases = "learned" if pilots is sent else "random"
        row(label, phases, f"{mean:.2f} ± {interval:.2f}", f"{mean / best:.1%}", shown(seconds / count))
        return mean.item(), seconds

    row(f"`{config}`, {problem.pilots} pilots", "training phases", "rate", "share", "time")
    for name in ("perfect", "least-squares", "lmmse"):
        measured(f"`{name}`", problem, name)
    measured("`lmmse`, joint", problem, "lmmse", joint=True)
    measured("`posterior`", problem, "posterior")
    measured("`lmmse`, joint", sent, "lmmse", joint=True)
    for pilots in (problem, sent):
        rate, seconds = measured("the model", pilots, model)
        for samples in SAMPLES:
            matched, slower = measured(f"`posterior`, samples={samples}", pilots, "posterior", samples=samples)
            if matched >= rate:
                break
        print(f"The model is {'over ' * (matched < rate)}{slower / seconds:.0f} times as fast as a match.")
    return rate / best.item(), slower / seconds


def paper(arguments: argparse.Namespace) -> bool:
    share, lead = table("ris-pilots", arguments.instances, ts.solver(draw("ris-pilots", 1), "learned"))
    return share >= 0.91 and lead >= 30


def few(arguments: argparse.Namespace) -> bool:
    with torch.enable_grad():
        run = ts.training.train(ts.configs.load("ris-pilots", FOR_SIX_PILOTS), arguments.runs / "six", resume=True)
    return table("ris-pilots", arguments.instances, run.model, pilots=6)[0] >= 0.7


def secure(arguments: argparse.Namespace) -> bool:
    table("secure-pilots", arguments.instances, ts.solver(draw("secure-pilots", 1), "learned"))
    return True


def main() -> int:
    parts = {part.__name__: part for part in (paper, few, secure)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--instances", type=int, default=512)
    parser.add_argument("--runs", type=Path, default=Path("runs/pilots"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ts.models.RangeWarning)
    with torch.no_grad():
        return int(not all([parts[name](arguments) for name in arguments.parts]))  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
