"""The iteration that `BeamNetwork` steers. With all controls at zero it is a plain fixed-point method.

With the Lagrangian's slope s in each edge's power, each stream X aims at X − M⁻¹·∇/2. M is the sum of s·hᴴh over the
edges that it harms, budgets included, as in WMMSE. Any other variable takes a normalised gradient step with momentum.
Every tensor has the batch axis last.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.core.linalg import TINY, abs2
from torchsec.modelling.surrogate.batch_last import solve_definite, to_batch_last
from torchsec.modelling.surrogate.instances import Instances
from torchsec.modelling.surrogate.multipliers import ConstraintControls, KinkControls, Multipliers
from torchsec.modelling.surrogate.streams import Point, Streams

# As shares of the edges' effects: the least price of the budgets, and the ridge that keeps M definite.
_LEAST_PRICE, _RIDGE = 0.01, 0.003
# A stream keeps the first share of its direction. Its norm follows its target's to the second power, falls with the
# violations that it causes at the third rate, and grows by the last share, so that it fills the budgets.
_INERTIA, _GROWTH, _POWER_CONTROL, _SURPLUS = 0.25, 0.25, 0.5, 0.02
# Another variable's first step, as a share of an entry's size. A real one, such as a position, takes a shorter one.
_RATE, _REAL_RATE, _MOMENTUM = 0.6, 0.06, 0.5
# Discrete phases are rounded from this share of the steps on.
_ROUNDING_SHARE = 0.7


class EdgeControls(NamedTuple):
    """The logarithms of factors [received, B] on the slopes, for the steps of the streams and of the others."""

    for_streams: Tensor
    for_others: Tensor


class PriceControls(NamedTuple):
    """The logarithms of factors [B]."""

    price: Tensor
    least_price: Tensor
    ridge: Tensor


class StreamControls(NamedTuple):
    """Each is [streams, B]."""

    inertia: Tensor
    growth: Tensor
    power_control: Tensor
    surplus: Tensor


class GradientControls(NamedTuple):
    """Each is [B]. With more `evenness`, all entries move about as far."""

    rate: Tensor
    momentum: Tensor
    evenness: Tensor


def real_products(a: Tensor, b: Tensor, kept: int = 0) -> Tensor:
    """Re aᴴb, over all axes but the batch and so many leading ones."""
    if not a.is_complex():
        return (a * b).reshape(*a.shape[:kept], -1, a.shape[-1]).sum(-2)
    parts = (torch.view_as_real(a) * torch.view_as_real(b)).reshape(*a.shape[:kept], -1, a.shape[-1], 2).sum(-3)
    return parts[..., 0] + parts[..., 1]


def squashed(x: Tensor, limit: float = 1.0) -> Tensor:
    """Like limit·tanh(x / limit), and several times as fast."""
    return x * (1 + x.square() / limit**2).rsqrt()


class Iteration:
    """A step calls `evaluate`, `weigh`, `linearise`, `reweigh`, `move_other`, `aim` and `move_streams`.

    Attributes:
        sizes: the typical squared norm of each stream [streams, B], which `norms` holds for the point.
        gains: the powers [T, B] for isotropic streams of norm 1. Errors in the channels add `error_gains` on average.
        slopes: of the Lagrangian without its budgets, in the powers [T, B].
        effects: each edge's power times its slope, [E, B]. `unit` [B] is the sum of their sizes for one stream.
        benefit: by how much the Lagrangian would fall [B], to first order, if all powers doubled.
        pushes: the effects of the constraints alone, each weighted by its violation.
    """

    def __init__(self, streams: Streams, data: Instances, y: Tensor) -> None:
        self.streams, self.edges, self.form, self.progress = streams, streams.edges, data.form, 0.0
        self._fields = tuple(map(to_batch_last, data.fields))
        self._lows, self._highs = (data.form.pieces(x) for x in (data.low, data.high))
        self._find_sizes(data.form.pieces(data.scale.abs()))
        self.point = dict(zip(data.form.variables, streams.from_chart(to_batch_last(data.point(y))), strict=True))
        self._meet_budgets()
        (self.gains,) = streams.gains(*self._given())
        self.error_gains: Tensor | None = None
        self._on_loss = pad(y.new_ones(1, len(y)), (0, 0, 0, streams.function_count - 1))
        least_units = data.least_scales.T if data.form.has_vanishing_limits else 0 * self._on_loss
        self.multipliers = Multipliers(streams, least_units.index_select(0, streams.soft), self._loads)
        self.moves = {name: torch.zeros_like(self.point[name]) for name in streams.others}
        self.is_first = True

    def _find_sizes(self, scales: Mapping[str, Tensor]) -> None:
        sizes, self._steps = [], {}
        for name, scale in scales.items():
            variable, mean = self.form.variables[name], scale.unsqueeze(-1).flatten(1).mean(1)
            if (layout := self.streams.layouts.get(name)) is not None:
                count = len(layout.entries)
                sizes.append((mean / count**0.5 if layout.is_power else mean.square() / count).expand(count, -1))
            else:
                is_box = variable.has_linear_chart and not variable.is_complex
                self._steps[name] = (to_batch_last(scale) if is_box else mean) * (
                    variable.parts / variable.width
                ) ** 0.5
        self.sizes = torch.cat(sizes) + TINY

    def _given(self) -> tuple[Tensor, ...]:
        return *self.point.values(), *self._fields

    def _meet_budgets(self) -> None:
        self._loads, *parts = self.streams.within_budgets(*self._given())
        self.point = dict(zip(self.point, parts, strict=True))
        self.norms = self._stream_products(self.point, self.point)

    def _stream_products(self, a: Point, b: Point) -> Tensor:
        return torch.cat([real_products(a[name], b[name], 1) for name in self.streams.layouts])

    def _in_own_set(self, name: str, x: Tensor) -> Tensor:
        variable, low, high = self.form.variables[name], *(y[name].movedim(0, -1) for y in (self._lows, self._highs))
        if name in self.streams.layouts:
            return x if variable.high is None else x.abs().minimum((high + TINY).sqrt().reshape(x.shape))
        if variable.has_linear_chart and not (variable.levels and self.progress >= _ROUNDING_SHARE):
            return x if variable.is_complex else x.clamp(low, high)
        if variable.has_angles and not (variable.levels and self.progress >= _ROUNDING_SHARE):
            return x * (abs2(x) + TINY).rsqrt()
        return to_batch_last(variable.project(x.movedim(-1, 0)))

    def expect_errors(self, errors: Sequence[Mapping[str, Tensor]]) -> None:
        """From draws of the errors in some fields. With both signs of each, the terms of first order cancel."""
        total = -2 * len(errors) * self.gains
        for drawn, sign in ((x, sign) for x in errors for sign in (1, -1)):
            pairs = zip(self.form.fields, self._fields, strict=True)
            fields = (x.add(drawn[name].movedim(0, -1), alpha=sign) if name in drawn else x for name, x in pairs)
            total = total + self.streams.gains(*self.point.values(), *fields)[0]
        self.error_gains = total / (2 * len(errors))

    def evaluate(self) -> None:
        """The first step takes the streams for isotropic, so that their first directions do not count."""
        edges, self.edge_norms = self.edges, self.edges.of_streams @ self.norms
        added = self.gains * self.is_first
        added = (added if self.error_gains is None else added + self.error_gains) * edges.spread(self.edge_norms)
        kept = self._on_loss[:1] * (not self.is_first)
        self.powers, functions, self._limits, *self._sides = self.streams.evaluate(kept, added, *self._given())
        # Where the loss is not defined, as under the logarithm of a negative rate, only the constraints count.
        self._on_defined_loss = self._on_loss * functions[0].isfinite()
        self._loss, self.shares = functions[0].nan_to_num(0.0, 0.0, 0.0), self.norms / self.sizes
        self.level = self.shares.mean(0) + TINY
        self.multipliers.measure(functions, self._limits)

    def _pulled(self, on_functions: Tensor) -> tuple[Tensor, ...]:
        first, *rest = self.streams.slopes(self.powers, on_functions, *self._on_sides, *self._given())
        return first.nan_to_num(0.0, 0.0, 0.0), *rest

    def _effects(self, on_functions: Tensor) -> Tensor:
        return self.edges.sums(self._pulled(on_functions)[0] * self.powers)

    def weigh(self, kinks: KinkControls, constraints: ConstraintControls | None) -> None:
        streams, multipliers = self.streams, self.multipliers
        self._on_sides, self.pushes = multipliers.on_sides(self._sides, kinks, self.progress), None
        self._weights = self._on_defined_loss.index_add(
            0, streams.budgets, multipliers.on_budgets(self._loads, self._limits, kinks)
        )
        if constraints is None:
            return
        if self.is_first:
            # The loss itself may be zero, as a positive part is.
            self._least_loss = 0.01 * self._effects(self._on_loss).abs().sum(0) + TINY
        weights = multipliers.on_constraints(self._loss.abs() + self._least_loss, constraints, self.is_first)
        self._weights = self._weights.index_add(0, streams.soft, weights)
        self.pushes = self._effects(
            (0 * self._on_loss).index_add(0, streams.soft, weights * squashed(multipliers.violations))
        )

    def linearise(self) -> None:
        found, count = self._pulled(self._weights), 1 + len(self.streams.direct)
        (self.slopes, *direct), self._of_budgets = found[:count], found[count:]
        self._direct = dict(zip(self.streams.direct, direct, strict=True))
        self.effects = self.edges.sums(self.slopes * self.powers)
        self.unit = self.effects[: self.edges.received].abs().sum(0) / len(self.norms) + TINY
        self.benefit = -self.effects.sum(0)
        for name in (name for name in self._direct if name in self.streams.layouts):
            self.benefit = self.benefit - real_products(self._direct[name], self.point[name]) / 2
        self.load = pad(self._loads, (0, 0, 0, 1)).amax(0).clamp(max=1)
        self.stream_violations = torch.zeros_like(self.norms)
        if self.pushes is not None:
            members, count = self.edges.of_streams[: self.edges.received].T, self.edges.received
            self.stream_violations = (
                members @ self.pushes[:count] / (members @ self.effects[:count].abs() + 1e-3 * self.unit)
            )

    def reweigh(self, edges: EdgeControls, prices: PriceControls) -> None:
        """The budgets get the price at which scaling all streams would gain nothing, if they are spent."""
        least = _LEAST_PRICE * len(self.norms) * self.unit * prices.least_price.exp()
        price = (self.benefit + self.benefit.hypot(least)) / 2 * prices.price.exp() * self.load.square()
        in_powers, *direct = (price * x for x in self._of_budgets)
        self._direct = {name: x + y for (name, x), y in zip(self._direct.items(), direct, strict=True)}
        self._ridges = _RIDGE * self.unit * prices.ridge.exp() / (self.level * self.sizes)

        def tilted(tilts: Tensor) -> Tensor:
            factors = pad(tilts, (0, 0, 0, len(self.effects) - len(tilts))).exp()
            return in_powers.addcmul(self.slopes, self.edges.spread(factors))

        self._for_streams = tilted(edges.for_streams)
        self.gradients = self._other_gradients(tilted(edges.for_others)) if self.moves and not self.is_first else {}

    def _other_gradients(self, weights: Tensor) -> Point:
        """In units of an entry's size and of `unit`. That of phases lies along their circles."""
        found = {}
        for name, gradient in zip(self.moves, self.streams.other_gradients(weights, *self._given()), strict=True):
            gradient = (gradient + self._direct[name] if name in self._direct else gradient) * (
                self._steps[name] / self.unit
            )
            x = self.point[name]
            found[name] = (gradient - gradient.conj() * x * x) / 2 if self.form.variables[name].has_angles else gradient
        return found

    def move_other(self, name: str, direction: Tensor, controls: GradientControls) -> None:
        """Against a direction whose entries have the mean square 1."""
        rate = (_RATE if direction.is_complex() else _REAL_RATE) * (1.1 - self.progress) * (controls.rate / 2).exp()
        evened = ((abs2(direction) + 0.1).log() * (controls.evenness - 1).sigmoid() / -2).exp()
        self.moves[name] = self.moves[name] * (_MOMENTUM + controls.momentum / 4) - direction * (evened * rate)
        self.point[name] = self._in_own_set(name, self.point[name] + self.moves[name] * self._steps[name])
        if any(name in budget.owners for budget in self.form.budgets):
            self._meet_budgets()

    def aim(self) -> None:
        """Finds each stream's target, the logarithm of their norms' ratio, and the cosine between them."""
        streams, edges, weights, ridges = self.streams, self.edges, self._for_streams, self._ridges
        self.gains, *terms = streams.stream_terms(
            weights, weights * edges.spread(edges.traces(weights) > 0), *self._given()
        )
        gradients = dict(zip(streams.layouts, terms[::2], strict=True))
        gradients |= {name: gradients[name] + x / 2 for name, x in self._direct.items() if name in gradients}
        if self.error_gains is not None:
            by_edge = edges.sums(weights * self.error_gains)
            pulls, ridges = (
                streams.by_variable(edges.of_streams.T @ by_edge),
                ridges + edges.of_streams.T @ by_edge.relu(),
            )
            gradients = {name: x + pulls[name] * self.point[name] for name, x in gradients.items()}
        self._targets = {
            name: self.point[name] - solve_definite(matrix, ridge, gradients[name])
            for (name, ridge), matrix in zip(streams.by_variable(ridges).items(), terms[1::2], strict=True)
        }
        reached, norms = self._stream_products(self._targets, self._targets) + TINY, self.norms + TINY
        self.log_ratios = (reached / norms).log() / 2
        self.cosines = self._stream_products(self._targets, self.point) * (reached * norms).rsqrt()

    def move_streams(self, controls: StreamControls) -> None:
        """Each turns towards its target, and gets its new norm apart from that."""
        kept, follows = (
            x * (not self.is_first) for x in (_INERTIA + controls.inertia / 4, _GROWTH + controls.growth / 6)
        )
        relief = _POWER_CONTROL * (controls.power_control / 4).exp() * squashed(self.stream_violations)
        growth = (squashed(self.log_ratios, 2) * follows - relief + controls.surplus / 4 + _SURPLUS).exp()
        growth = growth * (1 + 2 * kept * (1 - kept) * (self.cosines - 1) + 1e-12).rsqrt()
        on_point, on_target = map(
            self.streams.by_variable, (kept * growth, (1 - kept) * growth * (-self.log_ratios).exp())
        )
        for name, target in self._targets.items():
            self.point[name] = self._in_own_set(
                name, (self.point[name] * on_point[name]).addcmul(target, on_target[name])
            )
        self._meet_budgets()
        self.is_first = False

    def solution(self) -> dict[str, Tensor]:
        """With the batch axis first."""
        parts = self.streams.decoded(*self.point.values())
        return {name: x.movedim(-1, 0).contiguous() for name, x in zip(self.point, parts, strict=True)}
