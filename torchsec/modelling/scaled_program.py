"""One instance of a smooth form, scaled as the interior-point method takes it."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsec.algorithms.elastic_interior import SETTINGS, Solution
from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.kernels.sparse import sweeps
from torchsec.kernels.sparse.newton_system import NewtonSystem, Pattern
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.smooth_form import SmoothForm

# The share of the tolerance on feasibility that an answer may use.
_FEASIBLE_SHARE = 0.01
# What has all but vanished keeps this share of its usual size: a variable, and a limit or the loss.
_LEAST_VARIABLE, _LEAST_OUTPUT = 1e-3, 1e-6
_HAIR = 1e-3
_NO_MARGINS = np.zeros(0)


class Charts(NamedTuple):
    """For each coordinate of the variables' charts, [B, n]."""

    points: np.ndarray
    sizes: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, formulation: Formulation, problem: Any, coordinates: Tensor, scales: Tensor) -> "Charts":
        parts = []
        for (_, variable, y), scale in zip(formulation.pieces(problem, coordinates), scales.T, strict=True):
            typical = (scale / math.sqrt(variable.width)).view(-1, *[1] * (y.ndim - 1)).expand_as(y)
            point, origin, usual = (variable.flat(variable.chart_point(x)).numpy() for x in (y, 0 * y, typical))
            (low, high), sizes = (np.resize(x, point.shape) for x in variable.bounds(len(y))), np.abs(usual - origin)
            if not variable.is_bounded:
                squares = np.square(point - origin)
                sizes = np.sqrt(squares + squares.mean(1, keepdims=True)) + _LEAST_VARIABLE * sizes
            parts.append((point, np.where(np.isfinite(high - low), high - low, sizes), low, high))
        return cls(*(np.concatenate(x, 1) for x in zip(*parts, strict=True)))


class ScaledProgram:
    """Its variables are zero at the chart's point. `multipliers` are a guess for the statement's constraints."""

    def __init__(
        self, form: SmoothForm, pattern: Pattern, constants: np.ndarray, chart: Charts, multipliers: np.ndarray
    ) -> None:
        self.form, self.terms, own = form, form.terms, form.variables[: len(chart.points)]
        self.values, self.adjoints, self.changes, margins = np.zeros((4, form.size))
        self.partials = np.zeros((len(form.terms.functions), sweeps.IN_BB + 1))
        self.values[form.constants.slots] = constants
        chart = self._with_stated_bounds(own, chart) if len(form.bounded) else chart
        self.values[own] = chart.points.clip(
            chart.low + SETTINGS.push * chart.sizes, chart.high - SETTINGS.push * chart.sizes
        )
        sweeps.evaluate(self.terms, self.values, margins)
        self.linearise()
        self.is_live = self._choose_epigraphs(multipliers) & (self.values[form.rows] != -math.inf)
        sizes, (low, high) = self._sizes(own, chart.sizes), np.full((2, form.size), [[-math.inf], [math.inf]])
        low[own], high[own] = chart.low, chart.high
        for kinks in form.epigraphs:
            margins[kinks.slots] = kinks.sign * SETTINGS.push * sizes[kinks.slots]
            low[kinks.slots[kinks.is_norm & (self.values[kinks.switches] != 0)]] = 0.0
        sweeps.evaluate(self.terms, self.values, margins)

        self.rows, self.start, self.sizes = form.rows[self.is_live], self.values[form.variables], sizes[form.variables]
        self.row_sizes, self.unit, self.system = sizes[self.rows], sizes[form.loss], NewtonSystem(pattern, sizes)
        # A variable whose bounds meet has the size zero, and stays.
        ends = [(x[form.variables] - self.start) / self.sizes for x in (low, high)]
        self.low, self.high = np.where(self.sizes > 0, ends, [[-math.inf], [math.inf]])
        allowed, limits = sizes.copy(), np.abs(self.values[form.limit])
        allowed[form.excess] = np.where(form.is_related, sizes[form.excess], np.where(limits == 0, 1.0, limits))
        self.tolerances = _FEASIBLE_SHARE * FEASIBILITY_TOLERANCE * np.minimum(allowed[self.rows] / self.row_sizes, 1.0)
        self.factor, self.solve = self.system.factor, self.system.solve

    def _with_stated_bounds(self, own: np.ndarray, chart: Charts) -> Charts:
        """A constraint on one coordinate may guard a root or a pole, so no step may pass it by more than a hair."""
        form, (low, high), self.changes[own] = self.form, (chart.low.copy(), chart.high.copy()), 1.0
        sweeps.evaluate(self.terms, self.values, _NO_MARGINS)
        self.linearise()
        sweeps.push_forward(self.terms, self.partials, self.changes)
        slopes = self.changes[form.bound_rows]
        ends = -self.values[form.bound_rows] / slopes
        ends += np.sign(slopes) * _HAIR * np.where(ends == 0, _HAIR * chart.sizes[form.bounded], np.abs(ends))
        np.fmax.at(low, form.bounded[slopes < 0], ends[slopes < 0])
        np.fmin.at(high, form.bounded[slopes > 0], ends[slopes > 0])
        low, high = np.where(low < high, [low, high], [chart.low, chart.high])
        # A start is mirrored in a bound that it passes. On the bound, a product of coordinates would have no slope.
        points = (2 * chart.points.clip(low, high) - chart.points).clip(low, high)
        return Charts(points, np.minimum(np.maximum(chart.sizes, np.abs(points)), high - low), low, high)

    def _choose_epigraphs(self, multipliers: np.ndarray) -> np.ndarray:
        """Where the analysis cannot tell, by the Lagrangian's slope at the start. Returns the rows that then count."""
        form, is_off = self.form, np.zeros(self.form.size, bool)
        self.adjoints[form.loss], self.adjoints[form.excess] = 1.0, multipliers
        sweeps.pull_back(self.terms, self.partials, self.adjoints, True)
        for kinks in form.epigraphs:
            is_pressed, is_open = kinks.sign * self.adjoints[kinks.outputs] >= 0, kinks.slots != kinks.outputs
            self.values[kinks.switches[is_open]], is_off[kinks.rows[is_open & ~is_pressed]] = is_pressed[is_open], True
        return ~is_off[form.rows]

    def _sizes(self, variables: np.ndarray, of_variables: np.ndarray) -> np.ndarray:
        """Of all slots. An output is as large as its value, and a kink as the change that would double an output."""
        form, (sizes, effects) = self.form, np.zeros((2, self.form.size))
        sizes[variables] = of_variables
        sweeps.magnitudes(self.terms, self.values, self.partials, sizes)
        sizes, used, limits = (
            np.hypot(sizes, self.values),
            np.abs(self.values[form.used]),
            np.abs(self.values[form.limit]),
        )
        least = _LEAST_OUTPUT * sizes[form.excess] * form.limit_varies
        sizes[form.excess] = np.where(limits > 0, np.maximum((used + limits) / 2, least), sizes[form.excess])
        # At a minimum of zero the slope vanishes too, so the loss is also measured at a nearby point.
        moved = self.values.copy()
        moved[variables] += SETTINGS.push / 2 * of_variables
        sweeps.evaluate(self.terms, moved, effects)
        sizes[form.loss] = (
            np.fmax(abs(self.values[form.loss]), _LEAST_OUTPUT * abs(moved[form.loss])) or sizes[form.loss]
        )
        sizes[~(np.isfinite(sizes) & (sizes > 0))], outputs = 1.0, np.r_[form.loss, form.excess]
        sizes[variables], effects[outputs] = of_variables, 1 / sizes[outputs]
        sweeps.influences(self.terms, self.partials, effects)
        for kinks in form.epigraphs:
            sizes[kinks.slots] = np.fmin(sizes[kinks.slots], 1 / effects[kinks.outputs])
            sizes[kinks.rows] = sizes[kinks.slots, None]
        return sizes

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.values[self.form.variables] = self.start + self.sizes * x
        sweeps.evaluate(self.terms, self.values, _NO_MARGINS)
        return self.values[self.form.loss] / self.unit, self.values[self.rows] / self.row_sizes

    def linearise(self) -> None:
        sweeps.linearise(self.terms, self.values, self.partials)

    def gradient(self, multipliers: np.ndarray, on_loss: float) -> np.ndarray:
        self.adjoints[:] = 0.0
        self.adjoints[self.form.loss], self.adjoints[self.rows] = on_loss / self.unit, multipliers / self.row_sizes
        sweeps.pull_back(self.terms, self.partials, self.adjoints, False)
        return self.adjoints[self.form.variables] * self.sizes

    def tangents(self, step: np.ndarray) -> tuple[float, np.ndarray]:
        self.changes[self.form.variables] = self.sizes * step
        sweeps.push_forward(self.terms, self.partials, self.changes)
        return self.changes[self.form.loss] / self.unit, self.changes[self.rows] / self.row_sizes

    def assemble(self, multipliers: np.ndarray, weights: np.ndarray) -> None:
        self.gradient(multipliers, 1.0)
        on_squares = np.zeros(len(self.is_live))
        on_squares[self.is_live] = weights / self.row_sizes**2
        self.system.assemble(self.partials, self.adjoints, on_squares)

    def answer(self, solution: Solution, kink_count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The variables, the constraints' multipliers and the kinks' weights, in the user's units."""
        self.evaluate(solution.x)
        # A kink in a variable's own decoding has the number −1.
        on_slots, weights = np.zeros(self.form.size), np.full(kink_count + 1, math.nan)
        on_slots[self.rows] = solution.multipliers * self.unit / self.row_sizes
        for kinks in self.form.epigraphs:
            total = on_slots[kinks.rows].sum(1, keepdims=True)
            shares = (
                self.values[kinks.arguments] / self.values[kinks.slots, None]
                if kinks.is_norm
                else on_slots[kinks.rows[:, :1]] / total
            )
            weights[kinks.numbers] = np.where(total > 0, shares, math.nan)
        return self.values[self.form.variables], on_slots[self.form.excess], weights[:-1]
