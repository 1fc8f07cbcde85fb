"""A comparison as tables: as text, as LaTeX, and as cells for the page."""

import io
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from torchsec.core.problem import Problem, with_unit
from torchsec.core.status import Status
from torchsec.study.labels import as_latex
from torchsec.study.measurements import Measurements
from torchsec.study.statistics import RunningStats, Summary

# In ASCII, so that `print` works in any code page.
_RULED = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)


class Table(NamedTuple):
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def as_text(self) -> str:
        table = RichTable(box=_RULED, show_edge=False, pad_edge=False, collapse_padding=True)
        for index, heading in enumerate(self.header):
            table.add_column(Text(heading), justify="right" if index else "left")
        for row in self.rows:
            table.add_row(*map(Text, row))
        stream = io.StringIO()
        Console(file=stream, width=1000, force_terminal=False, force_jupyter=False).print(table)
        return f"{self.caption}\n\n{stream.getvalue()}"

    def as_latex(self) -> str:
        header, *rows = (" & ".join(map(as_latex, row)) + r" \\" for row in (self.header, *self.rows))
        opening = [r"\begin{table}", r"\centering", rf"\caption{{{as_latex(self.caption)}}}"]
        opening += [rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}", r"\hline", header, r"\hline"]
        return "\n".join([*opening, *rows, r"\hline", r"\end{tabular}", r"\end{table}", ""])


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "us")
    return f"{seconds * scale:.{0 if seconds * scale >= 100 else 1}f} {unit}"


def number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _share(value: float) -> str:
    """Rounded down, so that 100% means all."""
    return f"{math.floor(1000 * value + 1e-9) / 10:.1f}%"


def _converged(row: Summary, running: RunningStats) -> str:
    return _share(row.converged) if running.claims_convergence else "-"


def _outage_share(value: float) -> str:
    return f"{100 * value:.3g}%"


def _at_target(problem: Problem, target: float) -> str:
    return f" at {target:g} {problem.value_unit}".rstrip() if math.isfinite(target) else ""


def outage_name(problem: Problem, target: float) -> str:
    return f"outage probability{_at_target(problem, target)}"


def _outage_columns(comparison: Measurements, at: Any = None) -> dict[str, dict[str, str]]:
    return {
        "outage" + f" at {target:g}" * math.isfinite(target): {name: _outage_share(x) for name, x in shares.items()}
        for target, shares in comparison.outages(at).items()
    }


def _has_outage(comparison: Measurements, at: Any, name: str) -> bool:
    return any(shares[name] for shares in comparison.outages(at).values())


def _main_table(comparison: Measurements, caption: str) -> Table:
    """It has no columns for gaps without a bound, and none for an outage that nobody has or asked for."""

    def column(attribute: str, form: str) -> dict[str, str]:
        return {name: number(getattr(row, attribute), form) for name, row in rows.items()}

    rows = comparison.rows
    columns = {"solver": {name: row.label for name, row in rows.items()}}
    columns |= {"mean": column("mean", "#.6g"), "95% CI ±": column("interval", ".2g")}
    if is_bounded(comparison):
        columns |= {"mean gap": column("mean_gap", ".1e"), "worst gap": column("worst_gap", ".1e")}
    columns["feasible"] = {name: _share(row.feasible) for name, row in rows.items()}
    columns["converged"] = {name: _converged(row, comparison.statistics[name]) for name, row in rows.items()}
    if comparison.asked_outages or any(row.outage for row in rows.values()):
        columns |= _outage_columns(comparison)
    columns["time each"] = {name: duration(row.seconds) for name, row in rows.items()}
    lines = [[cells[name] for cells in columns.values()] for name in rows]
    if bound := comparison.bounds.get(None):
        lines.append(
            [bound.solver, number(bound.mean, "#.6g"), number(bound.interval, ".2g"), *"-" * (len(columns) - 3)]
        )
    return Table(caption, list(columns), lines)


def is_bounded(comparison: Measurements) -> bool:
    return any(row.mean_gap >= 0 for row in comparison.rows.values())


def _counted(rows: dict[str, Summary]) -> str:
    count = next(iter(rows.values())).instances
    return f"{count:,} instance{'s' * (count != 1)}"


def solver_order(comparison: Measurements) -> list[str]:
    return list(dict.fromkeys([*comparison.rows, *(name for at in comparison.sweep.values() for name in at)]))


def bound_name(comparison: Measurements) -> str | None:
    return next((x.solver for place, x in comparison.bounds.items() if place is not None), None)


def swept_bounds(comparison: Measurements) -> list[float]:
    return [comparison.bounds[x].mean if x in comparison.bounds else math.nan for x in comparison.sweep]


def place_labels(comparison: Measurements) -> list[str]:
    return [] if comparison.plan is None else list(map(comparison.plan.text, comparison.sweep))


def tables(comparison: Measurements) -> list[Table]:
    problem = comparison.problem
    sizes = ", ".join(f"{axis}={size}" for axis, size in problem.sizes.items())
    quantity = with_unit(problem.value_name, problem)
    main = _main_table(comparison, f"{problem.name}, {_counted(comparison.rows)} ({sizes}): {quantity}")
    return [main, *(table for swept in (comparison, *comparison.further) for table in _sweep_tables(swept, quantity))]


def _sweep_tables(comparison: Measurements, quantity: str) -> list[Table]:
    if comparison.plan is None or not any(comparison.sweep.values()):
        return []
    rows = [
        [name, *(number(at[name].mean, "#.4g") if name in at else "-" for at in comparison.sweep.values())]
        for name in solver_order(comparison)
    ]
    if name := bound_name(comparison):
        rows.append([name, *(number(x, "#.4g") for x in swept_bounds(comparison))])
    counted = _counted(next(filter(None, comparison.sweep.values())))
    header, across = ["solver", *place_labels(comparison)], f"against {comparison.swept_field}, {counted}"
    shown, points = [Table(f"Mean {quantity} {across}", header, rows)], comparison.swept_statistics
    shares = [
        [name, *(_converged(comparison.sweep[x][name], at[name]) if name in at else "-" for x, at in points.items())]
        for name in solver_order(comparison)
    ]
    if short := [row for row in shares if set(row[1:]) - {"-", "100.0%"}]:
        shown.append(Table(f"Share that converged {across}, where it is not all", header, short))
    outages = [
        [name, label, number(at[name].mean, "#.4g"), *(x[name] for x in _outage_columns(comparison, place).values())]
        for name in solver_order(comparison)
        for label, (place, at) in zip(header[1:], comparison.sweep.items(), strict=True)
        if name in at and _has_outage(comparison, place, name)
    ]
    if outages:
        headings = ["solver", comparison.plan.name, "mean", *_outage_columns(comparison)]
        shown.append(Table(f"Outage {across}, where there is any", headings, outages))
    return shown


def outage_rule(comparison: Measurements) -> list[str]:
    problem, sweeps = comparison.problem, (comparison, *comparison.further)
    if not any(_has_outage(x, at, name) for x in sweeps for at in (None, *x.sweep) for name in x.sweep.get(at, x.rows)):
        return ["No instance had an outage."] * bool(comparison.asked_outages)
    if problem.minimise and not comparison.asked_outages:
        return ["An outage is an instance that is not solved feasibly."]
    side = "at least" if problem.minimise else "at most"
    return [f"An outage is a {problem.value_name} of {side} the target, or no feasible solution."]


def remarks(comparison: Measurements) -> list[str]:
    lines = ["Gaps are to the best proven bound." if is_bounded(comparison) else "No solver proved a bound."]
    lines += [*outage_rule(comparison), *(f"Left out {name}: {reason}" for name, reason in comparison.skipped.items())]
    if any(row.feasible < 1 for rows in (comparison.rows, *comparison.sweep.values()) for row in rows.values()):
        lines.append("Each mean is over the instances that its solver solved feasibly.")
    for name, running in comparison.statistics.items():
        unfinished = (Status.MAX_STEPS, Status.STALLED, Status.NUMERICAL_ERROR)
        if counts := [f"{running.statuses[x]:,} {x.name}" for x in unfinished if running.statuses[x]]:
            lines.append(f"{name} ended with {' and '.join(counts)}.")
    return lines + about_the_models(comparison) + comparison.notes


def about_the_models(comparison: Measurements) -> list[str]:
    """Each beside its untrained self and its classical rival, on the first chunk."""
    lines = []
    for name, rival in comparison.rivals.items():
        model, before = comparison.timed[name], comparison.untrained.get(name)
        if before is None:
            lines.append(f"{name} could not be built again without its training, so what that adds is not known.")
        else:
            solved = f", on the {_share(before.feasible)} that it solved" * (before.feasible < 1)
            lines.append(
                f"Training took {name} to {number(model.mean, '#.6g')}, from {number(before.mean, '#.6g')}{solved}."
            )
        kind = "best classical run in the same time" if rival.seconds <= model.seconds else "fastest classical run"
        ahead = (rival.mean - model.mean) * (-1 if comparison.problem.minimise else 1) > 0
        lines.append(
            f"Rival of {name}, the {kind}: {rival.label}, {number(rival.mean, '#.6g')} in {duration(rival.seconds)}, "
            f"which is {'better' if ahead else 'no better'} than {number(model.mean, '#.6g')} "
            f"in {duration(model.seconds)}."
        )
    return lines


def as_text(comparison: Measurements) -> str:
    return "\n".join([*(table.as_text() for table in tables(comparison)), *remarks(comparison)])
