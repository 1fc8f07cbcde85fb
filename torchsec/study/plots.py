"""The figures of a comparison, each under the name of its file."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from torchsec.core.problem import with_unit
from torchsec.study.design.plots import draw
from torchsec.study.measurements import Measurements
from torchsec.study.statistics import Summary
from torchsec.study.styling import line_panels, line_style, text
from torchsec.study.sweep_plots import SweepFigures, logarithmic
from torchsec.study.table import is_bounded, solver_order

# What draws a figure, and its caption.
Drawing = tuple[Callable[[], Figure], str]

# A smaller gap is drawn at this level, which a logarithmic axis needs.
_LEAST_GAP = 1e-10
_FLOOR_PLAN = (
    "The map is the mean power that one antenna would get at each place, over its own fading. Each receiver's mark has "
    "the colour of what it really gets."
)


def cumulative(axes: Axes, counts: Sequence[tuple[float, int]], total: int, style: dict[str, Any]) -> None:
    if counts:
        places, numbers = zip(*counts, strict=True)
        shares = [0.0, *(x / total for x in itertools.accumulate(numbers))]
        axes.step([places[0], *places], shares, where="post", markevery=0.15, **style)


class Figures:
    def __init__(self, comparison: Measurements) -> None:
        self.comparison, self.problem, self.solvers = comparison, comparison.problem, solver_order(comparison)
        self.bounded = is_bounded(comparison)
        self.quantity = with_unit(self.problem.value_name, self.problem)
        self.gap_name = with_unit(f"mean gap to the {'bound' if self.bounded else 'best solver'}", self.problem)

    def all(self) -> dict[str, Drawing]:
        """The first is the main one."""
        value = "".join(filter(str.isalnum, self.problem.value_name.split()[-1].lower())) or "value"
        figures: dict[str, Drawing] = {}
        for swept in (self.comparison, *self.comparison.further):
            if swept.plan is not None:
                across = "".join(filter(str.isalnum, swept.plan.name.split("_")[-1]))
                across += f"-{len(figures) + 1}" * (f"{value}-vs-{across}" in figures)
                figures |= {f"{name}-vs-{across}": x for name, x in self._of_sweep(swept, value).items()}
        times = {
            f"{value}-vs-time": (self.time, "Filled marks are whole runs; hollow ones stop after 0, 1, 2, 4, … steps.")
        }
        # Without a sweep, this is the figure that sets the solvers apart.
        figures = figures or dict(times)
        if (example := self.comparison.design) is not None:
            caption = f"The design of {example[0]} for one draw. " + _FLOOR_PLAN * (example[1].site is not None)
            figures["design"] = lambda: draw(example[1], None), caption.strip()
        figures["distribution"] = self.distribution, "The distribution of the value, and its tail as an outage curve."
        if self.comparison.early:
            figures["convergence"] = self.convergence, "The gap after a fixed number of steps, and the steps needed."
        return figures | times

    def _of_sweep(self, swept: Measurements, value: str) -> dict[str, Drawing]:
        drawn = SweepFigures(swept, self.solvers)
        figures: dict[str, Drawing] = {value: (drawn.values, "Means with 95% confidence bands.")}
        if hidden := drawn.coinciding():
            gaps = {"gap": (drawn.gaps, f"The curves that coincide, as gaps to the best of all: {', '.join(hidden)}.")}
            figures = gaps | figures if len(hidden) == len(drawn.means) else figures | gaps
        if drawn.outages():
            figures["outage"] = drawn.outage, "The outage probability. A point with no outage is left out."
        return figures

    def _styled(self, solvers: Iterable[str]) -> list[tuple[str, dict[str, Any]]]:
        return [(name, line_style(self.solvers.index(name)) | {"label": text(name)}) for name in solvers]

    def _gaps(self, rows: list[Summary]) -> list[float]:
        """The gaps to the bound, or without one, to the best mean of a whole run on the same chunk."""
        means = [row.mean for row in self.comparison.timed.values() if not math.isnan(row.mean)] or [math.nan]
        best = min(means) if self.problem.minimise else max(means)
        gaps = [row.mean_gap if self.bounded else abs(best - row.mean) for row in rows]
        return [gap if math.isnan(gap) else max(gap, _LEAST_GAP) for gap in gaps]

    def _runs(self, solver: str) -> list[Summary]:
        return [*(row for row in self.comparison.early if row.solver == solver), self.comparison.timed[solver]]

    def distribution(self) -> Figure:
        names = (self.quantity, "share of the instances at or below"), (f"target {self.quantity}", "outage probability")
        figure, (left, right) = line_panels(self.solvers, *names)
        for solver, style in self._styled(self.comparison.rows):
            counts, total = self.comparison.statistics[solver].value_counts(), self.comparison.rows[solver].instances
            cumulative(left, counts, total, style)
            served = list(itertools.accumulate(count for _, count in counts))
            missed = [total - x if self.problem.minimise else total - served[-1] + x for x in served]
            shares = [x / total or math.nan for x in missed]
            right.step([value for value, _ in counts], shares, where="post", markevery=0.15, **style)
        logarithmic(right)
        if self.problem.minimise and any(row.mean > 0 for row in self.comparison.rows.values()):
            left.set_xscale("log")
            right.set_xscale("log")
        return figure

    def convergence(self) -> Figure:
        names = ("steps", self.gap_name), ("steps taken", "share of the instances at or below")
        iterative = dict.fromkeys(row.solver for row in self.comparison.early)
        figure, (left, right) = line_panels(self.solvers, *names, only=iterative)
        for solver, style in self._styled(iterative):
            runs, counts = self._runs(solver), sorted(self.comparison.statistics[solver].iterations.items())
            left.plot([row.iterations for row in runs], self._gaps(runs), **style)
            cumulative(right, counts, self.comparison.rows[solver].instances, style)
        for axes in (left, right):
            axes.set_xscale("symlog", linthresh=1, linscale=0.3)
            axes.xaxis.set_major_locator(FixedLocator([0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 2000]))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.set_xlim(left=-0.1)
        logarithmic(left)
        return figure

    def time(self) -> Figure:
        across = "time for an instance (s)"
        figure, (left, right) = line_panels(self.solvers, (across, f"mean {self.quantity}"), (across, self.gap_name))
        for solver, style in self._styled(self.comparison.timed):
            # A default that is stopped early leaves its kernel, and is slower than its whole run.
            runs = [row for row in self._runs(solver) if row.seconds <= 2 * self.comparison.timed[solver].seconds]
            for axes, heights in ((left, [row.mean for row in runs]), (right, self._gaps(runs))):
                axes.plot([row.seconds for row in runs], heights, **style)
                axes.plot(runs[-1].seconds, heights[-1], **style)[0].set(fillstyle="full", zorder=3, label=None)
                if not math.isnan(heights[-1]):
                    axes.set_xscale("log")
        logarithmic(right)
        if self.problem.minimise:
            logarithmic(left)
        return figure
