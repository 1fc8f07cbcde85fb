"""Running one of the papers' experiments, with our numbers beside the printed ones."""

import dataclasses
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchsec.configs import Config
from torchsec.configs.papers import Experiment
from torchsec.core.files import write_csv
from torchsec.core.status import Status
from torchsec.solvers.base import Iterative
from torchsec.solvers.published import Citable
from torchsec.solving import solver
from torchsec.study.comparison import Comparison
from torchsec.study.configured import run_config
from torchsec.study.plots import Figures, cumulative
from torchsec.study.procedures import PROCEDURES
from torchsec.study.report import FORMAT_VERSION, write_page
from torchsec.study.styling import line_panels, line_style, rc_settings, styled
from torchsec.study.sweep import plan
from torchsec.study.sweep_plots import SweepFigures
from torchsec.study.table import Table, number, place_labels, solver_order

QUICK = "Quick mode: 2 channels, 2 points, and 5 steps of the published methods. It only shows that the run works."

_QUANTITIES = {"mean": "mean value", "seconds": "seconds for an instance", "iterations": "mean steps"}


def _shortened(config: Config) -> Config:
    def limited(given: Any) -> Any:
        settings = given if isinstance(given, dict) else {"name": given}
        built = solver(config.problem, settings["name"])
        is_slow = isinstance(built, Iterative) and type(built) is not type(solver(config.problem))
        return settings | {"max_steps": 5} if is_slow else given

    section = config.compare
    short = {"channels": min(section.channels, 2), "sweep": section.sweep and section.sweep[:2]}
    short["solvers"] = section.solvers and [limited(given) for given in section.solvers]
    return dataclasses.replace(config, compare=dataclasses.replace(section, **short))  # type: ignore[arg-type]


def _as_published(config: Config) -> Config:
    def published(given: Any) -> Any:
        settings = given if isinstance(given, dict) else {"name": given}
        return (
            {"as_published": True} | settings
            if isinstance(solver(config.problem, settings["name"]), Citable)
            else given
        )

    solvers = config.compare.solvers and [published(given) for given in config.compare.solvers]
    return dataclasses.replace(config, compare=dataclasses.replace(config.compare, solvers=solvers))


def _printed_by_point(experiment: Experiment, case: str, comparison: Comparison) -> dict[str, dict[Any, float]]:
    """The paper's numbers by their points, since a run may have been given others."""
    own = experiment.configs({})[case]
    swept = plan(own.scenario().sample(1), own.compare.over, own.compare.sweep)
    if (swept and swept.name) != (comparison.plan and comparison.plan.name):
        return {}
    points = list(swept.points) if swept else [""]
    return {name: dict(zip(points, numbers, strict=True)) for name, numbers in experiment.printed_for(case).items()}


def _side_by_side(experiment: Experiment, case: str, comparison: Comparison, show: str) -> Iterator[list[Any]]:
    """Rows of the case, the quantity, the solver, the point, our number and the paper's."""
    points = comparison.sweep or {"": comparison.rows}
    printed = _printed_by_point(experiment, case, comparison) if show == experiment.show else {}
    for name in solver_order(comparison):
        for label, (point, rows) in zip(place_labels(comparison) or ["all"], points.items(), strict=True):
            ours = getattr(rows[name], show) if name in rows else float("nan")
            yield [case, _QUANTITIES[show], name, label, ours, printed.get(name, {}).get(point)]


def _table(rows: list[list[Any]], across: str | None) -> Table:
    cells: dict[str, list[str]] = {}
    for _, _, name, _, ours, theirs in rows:
        cells.setdefault(name, []).append(number(ours, "#.4g") + ("" if theirs is None else f" ({theirs:g})"))
    caption = ": ".join(filter(None, rows[0][:2])) + f", against {across}" * bool(across)
    caption += "; the paper's in brackets" * any(row[5] is not None for row in rows)
    header = ["solver", *dict.fromkeys(row[3] for row in rows)]
    return Table(caption, header, [[name, *row] for name, row in cells.items()])


def _unfinished(comparisons: list[Comparison]) -> Iterator[str]:
    """A published method that runs out of steps can be far below its own optimum."""
    counts: dict[str, Counter[int]] = defaultdict(Counter)
    for comparison in comparisons:
        for at in comparison.swept_statistics.values() or [comparison.statistics]:
            for name, running in at.items():
                counts[name] += running.statuses
    for name, statuses in counts.items():
        if short := statuses[Status.MAX_STEPS] + statuses[Status.STALLED]:
            yield f"{name} ran out of steps, or stalled, in {short:,} of its {statuses.total():,} runs."


def reproduce(
    experiment: Experiment, out: Path, overrides: dict[str, Any], *, quick: bool = False, **options: Any
) -> tuple[list[Table], list[str]]:
    """Write the experiment's page into `out`, and each case's whole report into a folder there.

    Returns what it shows.
    """
    configs = {case: _as_published(_shortened(x) if quick else x) for case, x in experiment.configs(overrides).items()}
    groups, figures, notes = [], {}, [note for note in (experiment.note, QUICK * quick) if note]
    comparisons = []
    for case, config in configs.items():
        slug = re.sub(r"[^\w.]+", "-", case.lower()) or "comparison"
        if experiment.procedure is None:
            config.compare.time_limit = config.compare.time_limit or math.inf
            config.compare.early_stops = config.compare.sweep == []
            comparisons.append(comparison := run_config(config, out / slug, **options)[0])
            for show in dict.fromkeys(["mean", experiment.show]):
                groups.append((list(_side_by_side(experiment, case, comparison, show)), comparison.swept_field))
            with styled(comparison.figure_settings):
                figure = (
                    SweepFigures(comparison, []).values() if comparison.sweep else Figures(comparison).convergence()
                )
            figures[slug] = figure, f"{case or experiment.name}. The whole report is in the folder {slug}."
            continue
        samples, printed = PROCEDURES[experiment.procedure](config), experiment.printed
        passed = {name: (x > samples.threshold + 1e-9).double().mean().item() for name, x in samples.by_solver.items()}
        quantity = f"share with a {samples.quantity} above {samples.threshold:g}"
        groups.append(([["", quantity, x, "share", y, printed.get(x, [None])[0]] for x, y in passed.items()], None))
        with styled(rc_settings(config.compare.style, config.compare.figure_size)):
            figure, (axes,) = line_panels(list(passed), (samples.quantity, "share at or below"))
            for index, values in enumerate(samples.by_solver.values()):
                counts = zip(*(x.tolist() for x in values.round(decimals=3).unique(return_counts=True)), strict=True)
                cumulative(axes, list(counts), len(values), line_style(index))
        figures["distribution"] = figure, experiment.description

    notes += _unfinished(comparisons)
    numbers, shown = out / "reproduction.csv", [_table(*group) for group in groups]
    header = ["case", "quantity", "solver", "point", "ours", "paper", "format_version"]
    write_csv(numbers, [header, *([*row, FORMAT_VERSION] for rows, _ in groups for row in rows)])
    settings = {case or "config": x.resolved() | {"train": None} for case, x in configs.items()}
    write_page(out, f"{experiment.name}. {experiment.description}", shown, notes, figures, settings, numbers)
    return shown, notes
