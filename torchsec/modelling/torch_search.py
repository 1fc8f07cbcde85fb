"""A statement for the general search in torch: on an accelerator, and for operations that the kernel lacks.

`kernels/statement/loss.py` describes the loss, and `kernels/tape_operations.py` how kinks are smoothed.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.algorithms import multistart
from torchsec.algorithms.generic.probes import is_misleading
from torchsec.algorithms.lagrangian import Lagrangian
from torchsec.algorithms.limited_memory import minimise
from torchsec.algorithms.multiplier_search import MultiplierSearch, OuterStep
from torchsec.core.linalg import safe_divide
from torchsec.core.tree import repeat, select
from torchsec.kernels.batch import WIDTH
from torchsec.kernels.statement.tuning import TUNING, Tuning
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.kinks import Kink, TopEigenvalues
from torchsec.modelling.statement import Traced
from torchsec.modelling.surrogate.instances import with_sizes
from torchsec.modelling.variable import Variable

# With no preconditioner, it needs gentler constraints than the kernel does.
_LEAST_VANISHING_LIMIT = 6 * TUNING.least_vanishing_limit
_SHARP, _STRAIGHT = 1e-100, 1e100
_PROBES = 8


class Instances(NamedTuple):
    """The problem stays whole while instances are repeated or leave, so `rows` says which each row is."""

    formulation: Formulation
    traced: list[Traced]
    problem: Any
    rows: Tensor
    sizes: Tensor  # [B, V], of each variable's coordinates
    least_scales: Tensor  # [B, C], by which a constraint's excess is divided where its limit is zero
    knees: Tensor  # [B, C]: for a floor that is taken in logarithms, the share of it below which that turns linear
    typical: Tensor  # [B], the objective's size at the starts
    # For one outer step: the loss's unit, or infinity while only feasibility is sought, and the kinks' smoothing.
    unit: Tensor
    centres: Tensor
    widths: Tensor
    may_unclip: Any = None  # [B]: whether its first outer steps ignore a positive part
    units: tuple[Tensor, ...] = ()  # of the relations, for one outer step
    # The centre [B, n] and the weight [B] of a proximal term, as in `kernels/statement/polishing.py`.
    anchor: tuple[Tensor, ...] = ()

    def remaining(self) -> Any:
        return self.problem[self.rows]

    @property
    def width(self) -> int:
        return sum(self.formulation.widths)

    def variables(self) -> list[Variable]:
        return list(self.formulation.variables(self.problem).values())

    def slices(self) -> Tensor:
        """Each coordinate's place [2, n] along its variable's first and last axis, numbered through all variables."""
        numbers, count = [], 0
        for x in self.variables():
            first, last = np.indices((*x.coordinate_shape, 1)).reshape(-1, x.width)[[0, max(len(x.shape) - 1, 0)]]
            numbers.append(count + np.stack([first, last + (first.max() + 1) * (len(x.shape) > 1)]))
            count = int(numbers[-1].max()) + 1
        return torch.from_numpy(np.concatenate(numbers, 1)).to(self.rows.device)

    def pieces(self, y: Tensor) -> Iterator[tuple[Variable, Tensor, Tensor]]:
        """Each variable, with its coordinates and its size."""
        pieces = self.coordinates(y).split(self.formulation.widths, 1)
        return zip(self.variables(), pieces, self.sizes.split(1, 1), strict=True)

    def revived(self, y: Tensor) -> Tensor:
        pieces = [x.revived(own, TUNING.least_amplitude * size) for x, own, size in self.pieces(y)]
        return safe_divide(torch.cat(pieces, 1), self.formulation.by_coordinate(self.sizes))

    def coordinates(self, y: Tensor) -> Tensor:
        return y * self.formulation.by_coordinate(self.sizes)

    def decode(self, problem: Any, y: Tensor) -> Any:
        """The problem may also be one that wraps the program."""
        return self.formulation.decode(getattr(problem, "problem", problem), self.coordinates(y))

    def encode(self, solution: Any) -> Tensor:
        return safe_divide(self.formulation.encode(self.remaining(), solution._asdict()), self.coordinates(1.0))  # type: ignore[arg-type]

    def run(self, y: Tensor, *rule: Any) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The objective to minimise, the constraints' two sides, and the kinks' reports."""
        given = self.traced[0], self.remaining(), self.coordinates(y)
        value, used, limit, reports = self.formulation.run(*given, *rule, units=self.units if rule else ())
        if self.formulation.statement.may_be_infinite:
            used, limit = self.formulation.constraints.finite_sides(used, limit)
        return (value if self.problem.minimise else -value), used, limit, reports

    def units_at(self, y: Tensor) -> tuple[Tensor, ...]:
        return self.formulation.units_at(
            self.traced[0], self.remaining(), self.coordinates(y), self.formulation.held_units
        )

    def measured(self, used: Tensor, limit: Tensor) -> Tensor:
        return self.formulation.constraints.penalised(used, limit, self.least_scales, self.knees)

    def loss(self, objective: Tensor) -> Tensor:
        return (objective.where(self.unit < torch.inf, 0.0) / self.unit).asinh()

    def functions(self, y: Tensor) -> tuple[Tensor, Tensor]:
        if y.requires_grad:
            # As in the kernel, a root has no slope at zero.
            y.register_hook(lambda gradient: gradient.nan_to_num(0.0, 0.0, 0.0))
        objective, used, limit, _ = self.run(y, _smoothed, self.centres, self.widths)
        loss = self.loss(objective)
        if self.anchor:
            loss = loss + self.anchor[1] / 2 * (y - self.anchor[0]).square().sum(1)
        return loss[:, None, None], self.measured(used, limit)

    def draws(self, count: int, seed: int) -> Tensor:
        """Random points [count, n]. Their variables, and the slices of those, differ in size."""
        variables, slices, pieces = self.variables(), self.slices()[0], []
        drawn = multistart.draw(seed, self.sizes, count, 2 * self.width + len(variables))
        normal, levels, factors = drawn.split([self.width, self.width, len(variables)], 1)
        levels = (TUNING.slice_spread * levels[:, slices % self.width]).exp()
        own = zip(variables, *(x.split(self.formulation.widths, 1) for x in (normal, levels)), factors.T, strict=True)
        for variable, piece, level, factor in own:
            usual = TUNING.secondary_share if variable.rank and len(variables) > 1 else TUNING.start_share
            share = (usual * (TUNING.variable_spread * factor[:, None]).exp()).clamp(max=TUNING.start_share)
            pieces.append(variable.random_coordinates(piece * level, share))
        return torch.cat(pieces, 1)


@torch.no_grad()
def calibrated(formulation: Formulation, traced: Traced, problem: Any) -> Instances:
    """With each variable's size, the constraints' scales, and the size of the objective."""
    rows, variables = torch.arange(len(problem), device=problem.device), formulation.variables(problem).values()
    chart, ones = with_sizes(traced, problem, False)[0], torch.ones_like(rows).double()
    scales = (x[:, 0].abs() for x in chart.scale.split(chart.form.widths, 1))
    sizes = torch.stack([x.coordinate_size(scale) for x, scale in zip(variables, scales, strict=True)], 1)
    kinks = ones.new_zeros(len(ones), formulation.kink_count)
    data = Instances(
        formulation, [traced], problem, rows, sizes, ones[:, None], ones[:, None], ones, ones, kinks, kinks + _SHARP
    )
    probed = repeat(data, _PROBES).run(data.draws(_PROBES, 0).repeat(len(rows), 1))
    objective, used, limit = (x.unflatten(0, (-1, _PROBES)).nan_to_num(0.0, 0.0, 0.0) for x in probed[:3])
    typical, size = objective.abs().mean(1), (used.abs() + limit.abs()).mean(1)
    keeps_its_sign, is_varying = (limit > 0).all(1) | (limit < 0).all(1), (limit != limit[:, :1]).any(1)
    least_scales = torch.where(keeps_its_sign, TUNING.least_limit * is_varying, 1.0) * size.where(size > 0, 1.0)
    can_vanish = keeps_its_sign & (data.run(sizes.new_zeros(len(rows), data.width))[2] == 0)
    least_scales = least_scales.where(~can_vanish, _LEAST_VANISHING_LIMIT * limit.abs().mean(1))
    knees = formulation.constraints.knees(used, limit, TUNING.knee, TUNING.signed_knee)
    typical = typical.where(typical > 0, 1.0)
    return data._replace(
        least_scales=least_scales,
        knees=knees,
        typical=typical,
        unit=typical,
        units=data.units_at(data.draws(1, 0).expand(len(rows), -1)),
    )


def tuning_of(formulation: Formulation) -> Tuning:
    return TUNING.for_matrix_inequalities if formulation.has_matrix_inequalities else TUNING


def _smoothed(kink: Kink, centre: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    weights = kink.nearest_weights(kink.z.detach() + width * centre, width).where(width < _STRAIGHT, centre)
    return kink.value(weights) - kink.sign * (width * (weights - centre).square()).sum(-1) / 2, weights


def _through_all(kink: Kink, probe: Tensor) -> tuple[Tensor, Tensor]:
    """The exact value, with a gradient to both sides and the probe. Reports the exact weights, plus 4 at a clip."""
    weights = kink.nearest_weights(kink.z.detach(), probe.new_tensor(_SHARP))
    both = kink.through_all_sides(weights)
    return kink.exact.detach() + (both - both.detach()) + kink.sign * probe.sum(-1), weights + 4 * kink.is_clip


def _for_outer_step(loss: Lagrangian, y: Tensor, is_first: bool, is_unclipped: Tensor) -> Lagrangian:
    """With the unit and the kinks' widths that suit this point."""
    (data, multipliers), objective = loss, loss.data.run(y)[0].nan_to_num(0.0, 0.0, 0.0)
    unit = objective.abs().maximum(TUNING.least_unit * data.typical).maximum(TUNING.unit_decay * data.unit)
    change = (data.unit.hypot(objective) / unit.hypot(objective)).nan_to_num(1.0)
    data, multipliers = (
        data._replace(unit=unit, units=data.units_at(y)),
        multipliers._replace(constraints=multipliers.constraints * change[:, None]),
    )
    if not data.centres.shape[1]:
        return Lagrangian(data, multipliers)
    with torch.enable_grad():
        probe = torch.zeros_like(data.centres).requires_grad_()
        objective, used, limit, report = data.run(y, _through_all, probe)
        mixing = 1 + 0.01 * torch.arange(used.shape[1], device=y.device).sin()
        total = data.loss(objective).sum() + (mixing * data.measured(used, limit)).sum()
        slope, is_clip = torch.autograd.grad(total, probe)[0].nan_to_num(0.0, 0.0, 0.0), report > 2
    widths = (1 / (TUNING.first_sharpness * multipliers.penalty[:, None] * slope)).where(slope > 1e-80, _SHARP)
    is_straight, centres = (
        is_clip & (slope < 0) & is_unclipped[:, None],
        report - 4 * is_clip if is_first else data.centres,
    )
    centres, widths = centres.masked_fill(is_straight, 1.0), widths.masked_fill(is_straight, _STRAIGHT)
    return Lagrangian(data._replace(centres=centres, widths=widths), multipliers)


def _anchored(loss: Lagrangian, y: Tensor, is_screening: bool) -> Lagrangian:
    (data, multipliers), formulation = loss, loss.data.formulation
    spectral = sum(issubclass(x, TopEigenvalues) for x in formulation.kink_kinds)
    if not (spectral or formulation.constraints.is_equality.any()):
        return loss
    squares = multipliers.constraints.square() @ y.new_tensor(formulation.constraints.is_equality)
    weight = TUNING.proximal_factor * (squares + spectral / TUNING.first_sharpness) / multipliers.penalty
    # Far from feasible it would hold the point back while the multipliers, and so its own weight, grow without end.
    is_near = data.measured(*data.run(y)[1:3]).amax(1) < TUNING.trusted_error
    return loss._replace(data=data._replace(anchor=(y, weight * is_near * (not is_screening))))


def renewed(loss: Lagrangian, y: Tensor) -> tuple[Lagrangian, Tensor]:
    """With the multipliers of its constraints and of its kinks updated, and their error."""
    data = loss.data
    smoothed, used, limit, weights = data.run(y, _smoothed, data.centres, data.widths)
    constraints, (exact, *sides, _) = data.measured(used, limit), data.run(y)
    multipliers = loss.multipliers.updated(data.loss(smoothed)[:, None, None], constraints)
    gap = ((exact - smoothed).abs() / data.unit.hypot(exact)).nan_to_num(0.0)
    error = torch.cat([gap[:, None], data.measured(*sides), -multipliers.constraints * constraints], 1).amax(1)
    if data.anchor:
        error = error.maximum(data.anchor[1] * (y - data.anchor[0]).square().sum(1))
    return Lagrangian(data._replace(centres=weights), multipliers), error


def restored(data: Instances, y: Tensor, outer_steps: int, steps: int, tolerance: float) -> Tensor:
    """Points that violate no constraint by more than the tolerance, where it finds them."""
    data = data._replace(unit=data.unit + torch.inf, anchor=())
    loss = Lagrangian.first(data, y, TorchSearch.first_penalty)
    for _ in range(outer_steps):
        if not (is_violated := (data.measured(*data.run(y)[1:3]) > tolerance).any(1)).any():
            break
        loss = _for_outer_step(loss, y, True, torch.zeros_like(is_violated))
        y = select(is_violated, minimise(loss, y, steps, tolerance / 10)[0], y)
        loss = renewed(loss, y)[0]
    return y


def _violations(data: Instances, y: Tensor) -> tuple[Tensor, Tensor]:
    """The objective, and the worst violation as the problem measures it."""
    objective, used, limit, _ = data.run(y)
    excess = data.formulation.constraints.relative_excess(used, limit)
    return objective, pad(excess.nan_to_num(torch.inf), (0, 1)).amax(1)


def _without_negligible(data: Instances, y: Tensor, tolerance: float) -> Tensor:
    """Where both sides of a constraint tend to zero, only exact zeros meet it."""
    violation = _violations(data, y)[1]
    sizes = torch.cat([x.amplitudes(own, size) for x, own, size in data.pieces(y)], 1)
    for share in TUNING.negligible_shares:
        if not (violation > tolerance).any():
            break
        objective, left = _violations(data, trial := y.masked_fill(sizes < share, 0.0))
        y, violation = select(
            (violation > tolerance) & (left < violation / 2) & objective.isfinite(), (trial, left), (y, violation)
        )
    return y


def made_feasible(data: Instances, y: Tensor, tolerance: float) -> Tensor:
    """As the kernel's `meet_constraints`, for points at which a search has ended."""
    y = _without_negligible(data, y, tolerance)
    limit = data.run(y)[2].abs()
    exact = data._replace(least_scales=data.least_scales.minimum(limit.where(limit > 0, TUNING.largest_final_scale)))
    return _without_negligible(data, restored(exact, y, 8, 40, tolerance), tolerance)


class TorchSearch(MultiplierSearch):
    """Its data are calibrated `Instances`, and its start is [B, S, n] in the formulation's own coordinates."""

    first_penalty = TUNING.feasible_first_penalty
    default_starts = 32
    kept_shares = (1.0, 1.0, 0.25, 0.125, 0.0)
    screening_steps = 40
    cheap_outer_steps = 1
    is_resumed = False

    def start_count(self, start: Any) -> int:
        return self.starts or (1 if self.is_resumed else self.default_starts)

    def generations(self, data: Instances) -> int:
        return TUNING.most_generations // 2 * (self.start_count(None) > WIDTH)

    def _as_starts(self, data: Instances, y: Tensor) -> tuple[Instances, Tensor]:
        """For points [B, count, n]. A quarter keep their positive parts, below which the powers could tend to zero."""
        count, y = y.shape[1], y.flatten(0, 1)
        may_unclip = (torch.arange(count, device=y.device) % 4 < 3) & (count > 1)
        many = repeat(data, count)._replace(may_unclip=may_unclip.repeat(len(data.rows)))
        # Where transmitting nothing is the better objective but violates a floor, a start would fall to zero and stay.
        (at_zero, *sides, _), objective = many.run(1e-30 * y), many.run(y)[0]
        is_attracted = ((at_zero < objective) & (many.measured(*sides) > 1e-6).any(1)) | ~objective.isfinite()
        steps = max(12, (tuning := tuning_of(data.formulation)).start_restoring_steps)
        return many, select(
            is_attracted, restored(many, y, 6 * bool(is_attracted.any()), steps, tuning.start_violation), y
        )

    def first_points(self, data: Instances, count: int, start: Tensor | None) -> tuple[Instances, Tensor]:
        y = data.draws(count, self.seed).repeat(len(data.rows), 1, 1)
        if start is not None:
            given = safe_divide(start[:, :count], data.coordinates(1.0)[:, None])  # type: ignore[arg-type]
            y[:, : given.shape[1]] = given + TUNING.start_noise * y[:, : given.shape[1]]
        return self._as_starts(data, y)

    def further_points(self, data: Instances, best: Tensor, count: int, generation: int) -> tuple[Instances, Tensor]:
        """Half are restarts with some slices off. The others draw one slice of the best afresh, and switch one off."""
        seed, slices = (self.seed + 1 + generation) % 2**63, data.slices()
        fresh, normal = data.draws(count, seed), multistart.draw(seed + 1, best, count, int(slices.max()) + 1)
        can_vanish = data.formulation.by_coordinate(best.new_tensor([x.can_vanish for x in data.variables()])) > 0
        off = (TUNING.off_amplitude * fresh).where(can_vanish, fresh)
        thresholds = torch.linspace(*TUNING.off_thresholds, count, device=best.device)[:, None]
        restarts = off.where(normal[:, slices[0]] < thresholds, fresh)
        is_drawn, is_dropped = ((slices == x(normal, 1)[:, None, None]).any(1) for x in (torch.argmax, torch.argmin))
        mutants = fresh.where(is_drawn, off.where(is_dropped, best[:, None]))
        return self._as_starts(data, mutants.where(torch.arange(count, device=best.device)[:, None] % 2 == 0, restarts))

    def begin(self, loss: Lagrangian, y: Tensor, number: int | None) -> tuple[Lagrangian, Tensor]:
        is_early = number is not None and number < TUNING.unclipped_steps
        y = loss.data.revived(y) if number else y
        return _anchored(
            _for_outer_step(loss, y, number == 0, loss.data.may_unclip & is_early), y, number is not None
        ), y

    def end(self, loss: Lagrangian, y: Tensor) -> tuple[Lagrangian, Tensor]:
        return renewed(loss, y)

    def merit(self, loss: Lagrangian, y: Tensor) -> Tensor:
        """A cautious estimate of the objective once the point is feasible."""
        objective, used, limit, _ = loss.data.run(y)
        constraints = loss.data.measured(used, limit)
        worst = pad(constraints, (0, 1)).amax(1)
        price = (loss.multipliers.constraints * constraints.relu()).sum(1) + (worst - TUNING.trusted_error).relu()
        return objective + loss.data.unit.hypot(objective) * price

    def output(self, data: Instances, state: OuterStep) -> Any:
        return data.decode(data.remaining(), state.search.y)

    def is_misled(self, data: Instances) -> Tensor:
        """Whether the objective or a constraint jumps, as where phases are rounded."""
        many, (start, way) = repeat(data, _PROBES), (data.draws(_PROBES, k).repeat(len(data.rows), 1) for k in range(2))

        def everything(y: Tensor) -> Tensor:
            objective, used, limit, _ = many.run(y)
            return (objective / many.typical).asinh() + many.measured(used, limit).asinh().sum(1)

        return is_misleading(everything, start, start + 0.3 * way).view(-1, _PROBES).sum(1) > 1
