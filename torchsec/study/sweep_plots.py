"""The figures of one sweep: its means, the gaps between curves that coincide, and its outage."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchsec.core.problem import with_unit
from torchsec.study.measurements import Measurements
from torchsec.study.styling import BOUND_STYLE, line_panels, line_style, text
from torchsec.study.table import bound_name, outage_name, solver_order, swept_bounds

# Curves coincide if they are nowhere farther apart than this share of the figure's height.
_COINCIDING = 0.015
# Where no target was asked for, outage has a figure if this share of the points has any.
_NOTABLE_SHARE = 0.2
# Up to so many evenly spaced points get a tick each.
_MOST_TICKS = 7


def logarithmic(axes: Axes) -> None:
    if any((np.asarray(line.get_ydata()) > 0).any() for line in axes.lines):
        axes.set_yscale("log")


class SweepFigures:
    def __init__(self, comparison: Measurements, solvers: list[str]) -> None:
        """Each solver keeps the style of its place in `solvers`."""
        assert comparison.plan is not None
        self.comparison, self.plan, self.problem = comparison, comparison.plan, comparison.problem
        self.solvers = list(dict.fromkeys([*solvers, *solver_order(comparison)]))
        self.is_named = any(isinstance(place, str) for place in comparison.sweep)
        self.places = [i if self.is_named else self.plan.in_unit(x) for i, x in enumerate(comparison.sweep)]
        self.means = self._curves("mean")

    def _curves(self, attribute: str) -> dict[str, np.ndarray]:
        points = self.comparison.sweep.values()
        return {
            name: np.array([getattr(at[name], attribute) if name in at else math.nan for at in points])
            for name in solver_order(self.comparison)
        }

    def _drawn(self, panels: Mapping[str, Mapping[str, np.ndarray]], bound: str | None = None) -> Figure:
        """A panel for each quantity, with each solver's heights."""
        across = (self.plan.label or self.plan.name.replace("_", " ")) + f" ({self.plan.unit})" * bool(self.plan.unit)
        shown = {name for curves in panels.values() for name in curves}
        figure, every = line_panels(self.solvers, *((across, up) for up in panels), only=shown, bound=bound)
        for axes, curves in zip(every, panels.values(), strict=True):
            for name, heights in curves.items():
                axes.plot(self.places, heights, label=text(name), **line_style(self.solvers.index(name)))
            if bound:
                axes.plot(self.places, swept_bounds(self.comparison), label=text(bound), **BOUND_STYLE)
            axes.update_datalim([(x, 0) for x in self.places], updatey=False)
            if self.is_named:
                axes.set_xticks(self.places, list(map(text, self.comparison.sweep)))
            elif self.plan.is_logarithmic:
                axes.set_xscale("log")
            elif len(self.places) <= _MOST_TICKS and len({round(x, 9) for x in np.diff(self.places)}) == 1:
                axes.set_xticks(self.places)
            elif all(isinstance(place, int) for place in self.comparison.sweep):
                axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        return figure

    def values(self) -> Figure:
        figure = self._drawn(
            {f"mean {with_unit(self.problem.value_name, self.problem)}": self.means}, bound_name(self.comparison)
        )
        axes = figure.axes[0]
        for line, mean, interval in zip(
            axes.lines, self.means.values(), self._curves("interval").values(), strict=False
        ):
            low = np.maximum(mean - interval, np.where(mean < 0, -np.inf, mean / 10 * self.problem.minimise))
            axes.fill_between(self.places, low, mean + interval, color=line.get_color(), alpha=0.1, linewidth=0)
        if self.problem.minimise:
            logarithmic(axes)
        return figure

    def coinciding(self) -> dict[str, np.ndarray]:
        """For each curve that another one hides, its gap to the best of all curves."""
        means = np.stack(list(self.means.values()))
        heights = np.log(np.where(means > 0, means, np.nan)) if self.problem.minimise else means
        span = np.fmax.reduce(heights, None) - np.fmin.reduce(heights, None)
        is_near = np.fmax.reduce(abs(heights[:, None] - heights), 2) <= _COINCIDING * span
        best = (np.fmin if self.problem.minimise else np.fmax).reduce(means)
        gaps = {name: abs(best - self.means[name]) for name, x in zip(self.means, is_near, strict=True) if x.sum() > 1}
        differ = any(np.fmax.reduce(abs(gaps[a] - gaps[b])) > 0 for a in gaps for b in gaps)
        return gaps if differ else {}

    def gaps(self) -> Figure:
        gaps = self.coinciding()
        figure = self._drawn({with_unit("gap to the best", self.problem): gaps})
        positive = np.concatenate([x[x > 0] for x in gaps.values()])
        # The axis is linear below this, so that the best curve shows at zero.
        least = 10 ** math.floor(math.log10(max(positive.min(), 1e-5 * positive.max())))
        figure.axes[0].set_yscale("symlog", linthresh=least, linscale=0.5)
        figure.axes[0].set_ylim(-0.3 * least, max(2 * positive.max(), 10 * least))
        return figure

    def outages(self) -> dict[str, dict[str, np.ndarray]]:
        """For each target at which it is not all but zero, the outage of each solver that has any."""
        notable, points = {}, [self.comparison.outages(place) for place in self.comparison.sweep]
        for target in self.comparison.outage_targets:
            shares = {name: np.array([at[target].get(name) or math.nan for at in points]) for name in self.means}
            is_seen = np.stack(list(shares.values())) > 0
            if is_seen.any() and (self.comparison.asked_outages or is_seen.mean() >= _NOTABLE_SHARE):
                notable[outage_name(self.problem, target)] = {k: x for k, x in shares.items() if (x > 0).any()}
        return notable

    def outage(self) -> Figure:
        outages = self.outages()
        figure = self._drawn(outages)
        least = min(np.nanmin(x) for curves in outages.values() for x in curves.values())
        for axes in figure.axes:
            axes.set(yscale="log", ylim=(min(least / 1.5, 0.08), 1.3))
        return figure
