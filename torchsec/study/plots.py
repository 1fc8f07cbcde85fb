"""The plots of a comparison. The left panel shows the value; the right one the gap, where close solvers come apart."""

import math
from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchsec.study.comparison import Comparison
from torchsec.study.measure import Summary

_MARKERS = "osD^vP*Xph"
# A smaller gap is drawn at this level, which a logarithmic axis needs.
_LEAST_GAP = 1e-10


def _style(comparison: Comparison, solver: str) -> dict:
    index = list(comparison.rows).index(solver)
    return {"color": f"C{index % 10}", "marker": _MARKERS[index % 10], "markersize": 6, "linewidth": 1.3}


def _panels(comparison: Comparison, title: str, across: str) -> tuple[Figure, Axes, Axes]:
    problem = comparison.problem
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    figure.suptitle(title)
    left.set_ylabel(f"mean {problem.value_name} ({problem.value_unit})")
    reference = "bound" if _has_bound(comparison) else "best solver"
    right.set_ylabel(f"mean gap to the {reference} ({problem.value_unit})")
    for axes in (left, right):
        axes.set_xlabel(across)
        axes.grid(alpha=0.3)
    return figure, left, right


def _has_bound(comparison: Comparison) -> bool:
    return any(row.mean_gap >= 0 for row in comparison.rows.values())


def _gaps(comparison: Comparison, rows: list[Summary], rivals: list[Iterable[Summary]]) -> list[float]:
    """The gaps to the bound, or without one, each mean's distance from the best among its rivals."""
    if _has_bound(comparison):
        gaps = [row.mean_gap for row in rows]
    else:
        best = min if comparison.problem.minimise else max
        gaps = [abs(best(rival.mean for rival in among) - row.mean) for row, among in zip(rows, rivals, strict=True)]
    return [gap if math.isnan(gap) else max(gap, _LEAST_GAP) for gap in gaps]


def _finish(comparison: Comparison, figure: Figure, left: Axes, right: Axes, rows: list[Summary]) -> Figure:
    if any(math.isfinite(row.mean) for row in rows):
        right.set_yscale("log")
    if comparison.problem.minimise and any(row.mean > 0 for row in rows):
        left.set_yscale("log")
    handles = [Line2D([], [], **_style(comparison, solver)) for solver in comparison.rows]
    legend = figure.legend(handles, list(comparison.rows), loc="outside right center", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def plot_sweep(comparison: Comparison) -> Figure:
    """The value against the swept field, with 95% confidence bands."""
    problem, field = comparison.problem, str(comparison.swept_field)
    in_db = problem.fields[field].is_power
    across = [10 * math.log10(point) if in_db else point for point in comparison.sweep]
    title = f"{problem.name}: {comparison.sweep_channels:,} instances, with 95% confidence bands"
    figure, left, right = _panels(comparison, title, f"{field.replace('_', ' ')} ({'dB' if in_db else 'bit/s/Hz'})")
    for solver in comparison.rows:
        rows, style = [at[solver] for at in comparison.sweep.values()], _style(comparison, solver)
        left.plot(across, [row.mean for row in rows], fillstyle="none", **style)
        low = [max(row.mean - row.interval, row.mean / 10 if problem.minimise else 0) for row in rows]
        left.fill_between(
            across, low, [row.mean + row.interval for row in rows], color=style["color"], alpha=0.08, lw=0
        )
        right.plot(
            across,
            _gaps(comparison, rows, [at.values() for at in comparison.sweep.values()]),
            fillstyle="none",
            **style,
        )
    return _finish(comparison, figure, left, right, [row for at in comparison.sweep.values() for row in at.values()])


def plot_time(comparison: Comparison) -> Figure:
    """The value against the time for an instance. Hollow marks are runs stopped early."""
    problem = comparison.problem
    title = (
        f"{problem.name}: {problem.batch_shape.numel():,} instances; hollow marks are stopped after 0, 1, 2, 4, … steps"
    )
    figure, left, right = _panels(comparison, title, "time for an instance (s)")
    left.set_xscale("log")
    for solver, final in comparison.rows.items():
        rows, style = [*(row for row in comparison.early if row.solver == solver), final], _style(comparison, solver)
        gaps = _gaps(comparison, rows, [comparison.rows.values()] * len(rows))
        for axes, heights in ((left, [row.mean for row in rows]), (right, gaps)):
            axes.plot(final.seconds, heights[-1], zorder=3, **style)
            axes.plot([row.seconds for row in rows], heights, fillstyle="none", **style)
    return _finish(comparison, figure, left, right, list(comparison.rows.values()))
