"""The figures of a comparison, sized for one or both columns of a page. Marks and dashes tell lines apart in grey."""

import itertools
import math
from collections.abc import Container, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, MaxNLocator

from torchsec.core.problem import with_unit
from torchsec.study.measurements import Measurements
from torchsec.study.statistics import Summary
from torchsec.study.table import solver_order

# Type 42 fonts are what publishers' checks accept.
STYLE: Any = {"font.size": 8, "pdf.fonttype": 42, "text.usetex": False, "axes.formatter.useoffset": False}

_MARKERS, _DASHES = "osD^vP*Xph", ("-", "--", "-.", ":")
# A smaller gap is drawn at this level, which a logarithmic axis needs.
_LEAST_GAP = 1e-10


def line_style(index: int) -> dict[str, Any]:
    marks = {"marker": _MARKERS[index % 10], "markersize": 4.5, "fillstyle": "none"}
    return {"color": f"C{index % 10}", "linestyle": _DASHES[index % 4], "linewidth": 1.1, **marks}


def panels(
    labels: Sequence[str], *axis_names: tuple[str, str], only: Container[str] | None = None
) -> tuple[Figure, list[Axes]]:
    """The legend shows `only` these labels, each in the style of its place among all."""
    figure = Figure(figsize=(7.16 if len(axis_names) > 1 else 3.5, 3.0), layout="constrained")
    every = list(figure.subplots(1, len(axis_names), squeeze=False)[0])
    for axes, (across, up) in zip(every, axis_names, strict=True):
        axes.set_xlabel(across, parse_math=False)
        axes.set_ylabel(up, parse_math=False)
        axes.grid(alpha=0.3)
    handles = [Line2D([], [], **line_style(i)) for i, label in enumerate(labels) if only is None or label in only]
    labels = [label for label in labels if only is None or label in only]
    columns = max(1, min(len(labels), 45 * len(every) // (max(map(len, labels)) + 7)))
    legend = figure.legend(handles, ["."] * len(labels), loc="outside lower center", ncols=columns, frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return figure, every


def cumulative(axes: Axes, counts: Sequence[tuple[float, int]], total: int, style: dict[str, Any]) -> None:
    if counts:
        places, numbers = zip(*counts, strict=True)
        shares = [0.0, *(x / total for x in itertools.accumulate(numbers))]
        axes.step([places[0], *places], shares, where="post", markevery=0.15, **style)


class Figures:
    def __init__(self, comparison: Measurements) -> None:
        self.comparison, self.problem, self.solvers = comparison, comparison.problem, solver_order(comparison)
        self.bounded = any(row.mean_gap >= 0 for row in comparison.rows.values())
        self.quantity = with_unit(self.problem.value_name, self.problem)
        self.gap_name = with_unit(f"mean gap to the {'bound' if self.bounded else 'best solver'}", self.problem)

    def all(self) -> dict[str, tuple[Figure, str]]:
        """By file name, each figure and its caption."""
        value = self.problem.value_name.split()[-1].lower()
        figures: dict[str, tuple[Figure, str]] = {}
        for swept in (self.comparison, *self.comparison.further):
            if swept.plan is not None:
                across = "".join(filter(str.isalnum, swept.plan.name.split("_")[-1]))
                caption = "Means with 95% confidence bands, and the probability of any outage."
                name = f"{value}-vs-{across}"
                figures[name + f"-{len(figures) + 1}" * (name in figures)] = Figures(swept).sweep(), caption
        figures["distribution"] = self.distribution(), "The distribution of the value, and its tail as an outage curve."
        if self.comparison.early:
            figures["convergence"] = self.convergence(), "The gap after a fixed number of steps, and the steps needed."
        figures[f"{value}-vs-time"] = (
            self.time(),
            "Filled marks are whole runs; hollow ones stop after 0, 1, 2, 4, … steps.",
        )
        return figures

    def _styled(self, solvers: Iterable[str]) -> list[tuple[str, dict[str, Any]]]:
        return [(name, line_style(self.solvers.index(name))) for name in solvers]

    def _gaps(self, rows: list[Summary]) -> list[float]:
        """The gaps to the bound, or without one, to the best mean of a whole run on the same chunk."""
        means = [row.mean for row in self.comparison.timed.values() if not math.isnan(row.mean)] or [math.nan]
        best = min(means) if self.problem.minimise else max(means)
        gaps = [row.mean_gap if self.bounded else abs(best - row.mean) for row in rows]
        return [gap if math.isnan(gap) else max(gap, _LEAST_GAP) for gap in gaps]

    def _runs(self, solver: str) -> list[Summary]:
        return [*(row for row in self.comparison.early if row.solver == solver), self.comparison.timed[solver]]

    def _value_scale(self, axes: Axes) -> None:
        if self.problem.minimise:
            _logarithmic(axes)

    def sweep(self) -> Figure:
        plan, points = self.comparison.plan, self.comparison.sweep
        assert plan is not None
        across = (plan.label or plan.name.replace("_", " ")) + f" ({plan.unit})" * bool(plan.unit)
        has_outage = any(row.outage for at in points.values() for row in at.values())
        names = [(across, f"mean {self.quantity}"), (across, "outage probability")]
        figure, (left, *outages) = panels(self.solvers, *names[: 1 + has_outage])
        named = any(isinstance(place, str) for place in points)
        places = [i if named else 10 * math.log10(x) if plan.in_decibels else x for i, x in enumerate(points)]
        for solver, style in self._styled(self.solvers):
            mean, interval, outage = (
                [getattr(at[solver], name) if solver in at else math.nan for at in points.values()]
                for name in ("mean", "interval", "outage")
            )
            low = [max(m - x, m / 10 if self.problem.minimise else 0) for m, x in zip(mean, interval, strict=True)]
            left.fill_between(
                places, low, list(map(sum, zip(mean, interval, strict=True))), color=style["color"], alpha=0.1, lw=0
            )
            left.plot(places, mean, **style)
            for axes in outages:
                axes.plot(places, outage, **style)
        for axes in (left, *outages):
            if named:
                axes.set_xticks(places, list(points), parse_math=False)
            elif all(isinstance(place, int) for place in points):
                axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        self._value_scale(left)
        return figure

    def distribution(self) -> Figure:
        names = (self.quantity, "share of the instances at or below"), (f"target {self.quantity}", "outage probability")
        figure, (left, right) = panels(self.solvers, *names)
        for solver, style in self._styled(self.comparison.rows):
            counts, total = self.comparison.statistics[solver].value_counts(), self.comparison.rows[solver].instances
            cumulative(left, counts, total, style)
            served = list(itertools.accumulate(count for _, count in counts))
            missed = [total - x if self.problem.minimise else total - served[-1] + x for x in served]
            shares = [x / total or math.nan for x in missed]
            right.step([value for value, _ in counts], shares, where="post", markevery=0.15, **style)
        _logarithmic(right)
        if self.problem.minimise and any(row.mean > 0 for row in self.comparison.rows.values()):
            left.set_xscale("log")
            right.set_xscale("log")
        return figure

    def convergence(self) -> Figure:
        names = ("steps", self.gap_name), ("steps taken", "share of the instances at or below")
        iterative = dict.fromkeys(row.solver for row in self.comparison.early)
        figure, (left, right) = panels(self.solvers, *names, only=iterative)
        for solver, style in self._styled(iterative):
            runs, counts = self._runs(solver), sorted(self.comparison.statistics[solver].iterations.items())
            left.plot([row.iterations for row in runs], self._gaps(runs), **style)
            cumulative(right, counts, self.comparison.rows[solver].instances, style)
        for axes in (left, right):
            axes.set_xscale("symlog", linthresh=1, linscale=0.3)
            axes.xaxis.set_major_locator(FixedLocator([0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 2000]))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.set_xlim(left=-0.1)
        _logarithmic(left)
        return figure

    def time(self) -> Figure:
        across = "time for an instance (s)"
        figure, (left, right) = panels(self.solvers, (across, f"mean {self.quantity}"), (across, self.gap_name))
        for solver, style in self._styled(self.comparison.timed):
            # A default that is stopped early leaves its kernel, and is slower than its whole run.
            runs = [row for row in self._runs(solver) if row.seconds <= 2 * self.comparison.timed[solver].seconds]
            for axes, heights in ((left, [row.mean for row in runs]), (right, self._gaps(runs))):
                axes.plot([row.seconds for row in runs], heights, **style)
                axes.plot(runs[-1].seconds, heights[-1], zorder=3, **style)[0].set_fillstyle("full")
                if not math.isnan(heights[-1]):
                    axes.set_xscale("log")
        _logarithmic(right)
        self._value_scale(left)
        return figure


def _logarithmic(axes: Axes) -> None:
    if any((np.asarray(line.get_ydata()) > 0).any() for line in axes.lines):
        axes.set_yscale("log")
