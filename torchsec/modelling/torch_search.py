"""The search over a statement in torch, for accelerators and for operations that the kernel lacks.

`kernels/statement/loss.py` describes the loss, and `kernels/tape_kernel.py` how kinks are smoothed.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.algorithms import multistart
from torchsec.algorithms.generic.probes import is_misleading
from torchsec.algorithms.limited_memory import minimise
from torchsec.algorithms.multistart import Stage
from torchsec.algorithms.restarts import OuterStep, RestartedSearch
from torchsec.core.derivatives import value_and_gradient
from torchsec.core.linalg import safe_divide
from torchsec.core.tree import repeat, select
from torchsec.kernels.plan import MOST_PENALTY, PENALTY_GROWTH
from torchsec.kernels.statement import layout
from torchsec.kernels.statement.tuning import TUNING
from torchsec.modelling.constraints import finite_sides, relative_excess
from torchsec.modelling.formulation import Formulation, Kink
from torchsec.modelling.statement import Traced

# With no Hessian during its first outer steps, it needs a stiffer start than the kernel does, and gentler constraints.
_FIRST_PENALTY, _LEAST_VANISHING_LIMIT = 3 * TUNING.first_penalty, 6 * TUNING.least_vanishing_limit
_SHARP, _STRAIGHT = 1e-100, 1e100
_PROBES = 8


class Instances(NamedTuple):
    """The problem stays whole while instances are repeated or leave, so `rows` says which each row is."""

    formulation: Formulation
    traced: list[Traced]
    problem: Any
    rows: Tensor
    sizes: Tensor  # [B, V], of each variable's coordinates
    floors: Tensor  # [B, C], against which a constraint is measured where its limit is zero
    knees: Tensor  # [B, C]: for a floor that is taken in logarithms, the share of it below which that turns linear
    typical: Tensor  # [B], the objective's size at the starts

    def remaining(self) -> Any:
        return self.problem[self.rows]

    @property
    def width(self) -> int:
        return sum(self.formulation.widths)

    def coordinates(self, y: Tensor) -> Tensor:
        return y * self.formulation.by_coordinate(self.sizes)

    def decode(self, problem: Any, y: Tensor) -> Any:
        """The problem may also be one that wraps the program."""
        return self.formulation.decode(getattr(problem, "problem", problem), self.coordinates(y))

    def encode(self, solution: Any) -> Tensor:
        return safe_divide(self.formulation.encode(self.remaining(), solution._asdict()), self.coordinates(1.0))  # type: ignore[arg-type]

    def run(self, y: Tensor, *rule: Any) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The objective to minimise, the constraints' two sides, and the kinks' reports."""
        value, used, limit, reports = self.formulation.run(self.traced[0], self.remaining(), self.coordinates(y), *rule)
        if (statement := self.formulation.statement).may_be_infinite:
            used, limit = finite_sides(used, limit, used.new_tensor(statement.layout.entry_senses))
        return (value if self.problem.minimise else -value), used, limit, reports

    def measured(self, used: Tensor, limit: Tensor) -> Tensor:
        senses = used.new_tensor(self.formulation.statement.layout.entry_senses)
        excess = senses * (used - limit) / (limit.square() + self.floors.square()).sqrt()
        knees = self.knees.where(self.knees > 0, 1.0)
        in_logarithms, in_roots = (
            (1 / knees).asinh() - ((1 - excess) / knees).asinh(),
            2 * excess / (1 + (1 + excess.relu()).sqrt()),
        )
        return in_logarithms.where(self.knees > 0, in_roots) * used.new_tensor(self.formulation.weights)

    def slopes(self, limit: Tensor) -> Tensor:
        """Of those measures in what is used, where it meets its limit."""
        return limit.new_tensor(self.formulation.weights) / limit.hypot(self.floors) / (1 + self.knees.square()).sqrt()

    def draws(self, count: int, seed: int) -> Tensor:
        """Random points [count, n]."""
        drawn, pieces = multistart.draw(seed, self.sizes, count, self.width), []
        variables = self.formulation.variables(self.problem).values()
        for variable, piece in zip(variables, drawn.split(self.formulation.widths, 1), strict=True):
            share = TUNING.secondary_share if variable.rank and len(variables) > 1 else 0.9
            pieces.append(variable.random_coordinates(piece, share))
        return torch.cat(pieces, 1)


def _responses(data: Instances, variable: int, exponents: Tensor) -> tuple[Tensor, Tensor]:
    """At each size [B, S] of one variable: the objective, and each constraint's balance between −1 and 1."""
    many = repeat(data, exponents.shape[1])
    sizes = many.sizes.index_copy(1, many.rows.new_tensor([variable]), 10 ** exponents.reshape(-1, 1))
    objective, used, limit, _ = many._replace(sizes=sizes).run(data.draws(1, 0).expand(len(sizes), -1))
    return objective.view(exponents.shape), safe_divide(used - limit, used.abs() + limit.abs()).unflatten(
        0, exponents.shape
    )


def _natural_size(data: Instances, variable: int, dependence: int) -> Tensor:
    """The least size at which a constraint binds or has made half of its change, or 0. Failing all, the best one."""
    grid = torch.arange(-TUNING.decades, TUNING.decades, 0.25, dtype=torch.float64, device=data.rows.device)
    grid = torch.cat([2 * grid[:1], grid])
    depends = torch.from_numpy(data.formulation.dependence[variable].clip(max=layout.DIRECT) == dependence).to(
        grid.device
    )
    if dependence and not depends.any():
        return torch.zeros_like(data.typical)
    objective, balance = _responses(data, variable, grid.expand(len(data.rows), -1))
    if not dependence:
        objective = objective.nan_to_num(torch.inf, torch.inf)
        least = objective.amin(1, keepdim=True)
        best = grid[(objective <= least + 1e-3 * least.abs()).int().argmax(1)]
        return 10 ** best.where(best.abs() < 11, 0.0)
    # Where both sides start at zero, the first trace of rounding would pass for the whole change.
    change = ((balance - balance[:, :1]) * (balance[:, :1] != 0))[..., depends].abs().nan_to_num(0.0).amax(2)
    first = (change >= change.amax(1, keepdim=True) / 2).int().argmax(1)
    return 10 ** (grid[first] - 0.125) * ((change.amax(1) > 2e-3) & (first > 1))


@torch.no_grad()
def calibrated(formulation: Formulation, traced: Traced, problem: Any) -> Instances:
    """With each variable's size, the floors of the constraints, and the size of the objective."""
    rows, variables = torch.arange(len(problem), device=problem.device), formulation.variables(problem).values()
    faint, ones = 10 ** (-2 * TUNING.decades), torch.ones_like(rows).double()
    sizes = torch.stack([ones * (math.sqrt(x.width) if x.is_bounded else faint) for x in variables], 1)
    data = Instances(formulation, [traced], problem, rows, sizes, ones[:, None], ones[:, None], ones)
    for dependence in (layout.DIRECT, layout.THROUGH_CHANNEL, layout.INDEPENDENT):
        for variable, own in enumerate(sizes.unbind(1)):
            if (own == faint).any():
                own.copy_(_natural_size(data, variable, dependence).clamp(min=faint).where(own == faint, own))
    is_scaled = rows.new_tensor([not x.is_bounded for x in variables]).bool()
    is_total = torch.from_numpy(formulation.dependence == layout.TOTAL).to(rows.device)
    sizes *= ~(is_scaled & (is_total & (data.run(data.draws(1, 0).expand(len(rows), -1))[2][:, None] == 0)).any(2))
    # The draws are all of one length, at which a difference of two powers would be zero.
    lengths = (0.1 * multistart.draw(1, sizes, _PROBES, len(variables))).exp()
    probed = repeat(data, _PROBES).run(
        (data.draws(_PROBES, 0) * formulation.by_coordinate(lengths)).repeat(len(rows), 1)
    )
    objective, used, limit = (x.unflatten(0, (-1, _PROBES)).nan_to_num(0.0, 0.0, 0.0) for x in probed[:3])
    typical, size = objective.abs().mean(1), (used.abs() + limit.abs()).mean(1)
    keeps_its_sign, is_varying = (limit > 0).all(1) | (limit < 0).all(1), (limit != limit[:, :1]).any(1)
    floors = torch.where(keeps_its_sign, TUNING.least_limit * is_varying, 1.0) * size.where(size > 0, 1.0)
    can_vanish = keeps_its_sign & (data.run(sizes.new_zeros(len(rows), data.width))[2] == 0)
    floors = floors.where(~can_vanish, _LEAST_VANISHING_LIMIT * limit.abs().mean(1))
    is_ratio = (limit > 0).all(1) & (limit.new_tensor(formulation.statement.layout.entry_senses) < 0)
    knees = is_ratio * torch.where((used > 0).all(1), size.new_tensor(TUNING.knee), TUNING.signed_knee)
    return data._replace(floors=floors, knees=knees, typical=typical.where(typical > 0, 1.0))


def _smoothed(kink: Kink, centre: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    weights = kink.nearest_weights(kink.z.detach() + width * centre, width).where(width < _STRAIGHT, centre)
    return kink.value(weights) - kink.sign * (width * (weights - centre).square()).sum(-1) / 2, weights


def _through_all(kink: Kink, probe: Tensor) -> tuple[Tensor, Tensor]:
    """The exact value, with a gradient to both sides and the probe. Reports the exact weights, plus 2 at a clip."""
    weights = kink.nearest_weights(kink.z.detach(), probe.new_tensor(_SHARP))
    both = kink.value(weights) if kink.is_norm else 2 * kink.base + kink.sign * kink.z[..., 0]
    return kink.exact.detach() + (both - both.detach()) + kink.sign * probe.sum(-1), weights + 4 * kink.is_clip


class Lagrangian(NamedTuple):
    data: Instances
    # What multiplies the objective's part: 1, or 0 while only feasibility is sought.
    weight: Tensor
    unit: Tensor
    penalty: Tensor
    multipliers: Tensor
    centres: Tensor
    widths: Tensor

    @classmethod
    def first(cls, data: Instances) -> "Lagrangian":
        ones = torch.ones_like(data.typical)
        kinks = ones.new_zeros(len(ones), data.formulation.kink_count)
        return cls(
            data, ones, data.typical, _FIRST_PENALTY * ones, torch.zeros_like(data.floors), kinks, kinks + _SHARP
        )

    def loss(self, objective: Tensor) -> Tensor:
        return self.weight * (objective.where(self.weight > 0, 0.0) / self.unit).asinh()

    def raised(self, constraints: Tensor) -> Tensor:
        return (self.multipliers + self.penalty[:, None] * constraints).relu()

    def value(self, y: Tensor) -> Tensor:
        objective, used, limit, _ = self.data.run(y, _smoothed, self.centres, self.widths)
        return self.loss(objective) + self.raised(self.data.measured(used, limit)).square().sum(1) / (2 * self.penalty)

    def expand(self, y: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = value_and_gradient(self.value, y, False)
        return value, gradient.nan_to_num(0.0, 0.0, 0.0)

    def for_outer_step(self, y: Tensor, is_first: bool, is_unclipped: bool = False) -> "Lagrangian":
        """With the unit and the kinks' widths that suit this point."""
        objective = self.data.run(y)[0].nan_to_num(0.0, 0.0, 0.0)
        unit = objective.abs().maximum(TUNING.least_unit * self.data.typical).maximum(0.3 * self.unit)
        change = self.unit.hypot(objective) / unit.hypot(objective)
        changed = self._replace(unit=unit, multipliers=self.multipliers * change[:, None])
        if not self.centres.shape[1]:
            return changed
        with torch.enable_grad():
            probe = torch.zeros_like(self.centres).requires_grad_()
            objective, used, limit, report = self.data.run(y, _through_all, probe)
            mixing = 1 + 0.01 * torch.arange(used.shape[1], device=y.device).sin()
            total = changed.loss(objective).sum() + (mixing * self.data.measured(used, limit)).sum()
            slope, is_clip = torch.autograd.grad(total, probe)[0].nan_to_num(0.0, 0.0, 0.0), report > 2
        widths = (1 / (TUNING.first_sharpness * self.penalty[:, None] * slope)).where(slope > 1e-80, _SHARP)
        is_straight, centres = is_clip & (slope < 0) & is_unclipped, report - 4 * is_clip if is_first else self.centres
        return changed._replace(
            centres=centres.masked_fill(is_straight, 1.0), widths=widths.masked_fill(is_straight, _STRAIGHT)
        )

    def renewed(self, y: Tensor) -> tuple["Lagrangian", Tensor, Tensor]:
        """With its multipliers updated; their error; and an estimate of the objective once the point is feasible."""
        smoothed, used, limit, weights = self.data.run(y, _smoothed, self.centres, self.widths)
        constraints, (exact, *sides, _) = self.data.measured(used, limit), self.data.run(y)
        multipliers, size = self.raised(constraints), self.unit.hypot(exact)
        gap = (self.weight * (exact - smoothed).abs() / size).nan_to_num(0.0)
        error = torch.cat([gap[:, None], self.data.measured(*sides), -multipliers * constraints], 1).amax(1)
        merit = (exact + smoothed) / 2 + size * (multipliers * constraints).sum(1)
        return self._replace(multipliers=multipliers, centres=weights), error, merit


class _Candidates(NamedTuple):
    loss: Lagrangian
    y: Tensor
    steps: Tensor


def _refine(steps: int, number: int, candidates: _Candidates) -> tuple[_Candidates, Tensor]:
    loss = candidates.loss.for_outer_step(candidates.y, number == 0, number < TUNING.unclipped_steps)
    y, _, taken = minimise(loss, candidates.y, steps, 1e-3)
    loss, _, merit = loss.renewed(y)
    return _Candidates(loss, y, candidates.steps + taken), merit


def restored(data: Instances, y: Tensor, outer_steps: int, steps: int, tolerance: float) -> Tensor:
    """Points that miss no constraint by more than the tolerance, where it finds them."""
    loss = Lagrangian.first(data)._replace(weight=torch.zeros_like(data.typical))
    for _ in range(outer_steps):
        if not (is_missed := (data.measured(*data.run(y)[1:3]) > tolerance).any(1)).any():
            break
        loss = loss.for_outer_step(y, True)
        y = select(is_missed, minimise(loss, y, steps, tolerance / 10)[0], y)
        loss = loss.renewed(y)[0]
    return y


def _misses(data: Instances, y: Tensor) -> tuple[Tensor, Tensor]:
    """The objective, and the worst miss as the problem measures it."""
    objective, used, limit, _ = data.run(y)
    excess = relative_excess(used, limit, used.new_tensor(data.formulation.statement.layout.entry_senses))
    return objective, pad(excess.nan_to_num(torch.inf), (0, 1)).amax(1)


def _without_negligible(data: Instances, y: Tensor, tolerance: float) -> Tensor:
    """Where both sides of a constraint fade away, only exact zeros meet it."""
    miss = _misses(data, y)[1]
    variables = data.formulation.variables(data.problem).values()
    pieces = zip(variables, data.coordinates(y).split(data.formulation.widths, 1), data.sizes.split(1, 1), strict=True)
    sizes = torch.cat([x.amplitudes(own, size) for x, own, size in pieces], 1)
    for share in TUNING.negligible_shares:
        if not (miss > tolerance).any():
            break
        objective, left = _misses(data, trial := y.masked_fill(sizes < share, 0.0))
        y, miss = select((miss > tolerance) & (left < miss / 2) & objective.isfinite(), (trial, left), (y, miss))
    return y


def made_feasible(data: Instances, y: Tensor, tolerance: float) -> Tensor:
    """As the kernel's `meet_constraints`, for points at which a search has ended."""
    y = _without_negligible(data, y, tolerance)
    limit = data.run(y)[2].abs()
    exact = data._replace(floors=data.floors.minimum(limit.where(limit > 0, TUNING.largest_final_scale)))
    return _without_negligible(data, restored(exact, y, 8, 40, tolerance), tolerance)


class TorchSearch(RestartedSearch):
    """Its data are calibrated `Instances`, and its start is [B, S, n] in the formulation's own coordinates."""

    default_starts = 16
    cheap_outer_steps = 1
    is_resumed = False

    def loss(self, data: Instances, settings: tuple[Lagrangian, Tensor]) -> Lagrangian:
        return settings[0]

    def init(self, data: Instances, start: Tensor | None) -> OuterStep:
        count = self.starts or (1 if self.is_resumed else self.default_starts)
        y = data.draws(count, self.seed).repeat(len(data.rows), 1, 1)
        if start is not None:
            given = safe_divide(start[:, :count], data.coordinates(1.0)[:, None])  # type: ignore[arg-type]
            y[:, : given.shape[1]] = given + 1e-4 * y[:, : given.shape[1]]
        many, y = repeat(data, count), y.flatten(0, 1)
        (silent, *sides, _), objective = many.run(1e-30 * y), many.run(y)[0]
        # Where silence is the better objective but misses a floor, a start would fall into it and never leave.
        is_drawn_to_silence = ((silent < objective) & (many.measured(*sides) > 1e-6).any(1)) | ~objective.isfinite()
        y = select(
            is_drawn_to_silence, restored(many, y, 6 * bool(is_drawn_to_silence.any()), 12, TUNING.start_violation), y
        )
        candidates = _Candidates(Lagrangian.first(many), y, torch.zeros_like(y[:, 0]))
        kept = (count, count, max(count // 4, 1), 1) if count > 1 or not self.is_resumed else ()
        best = multistart.search(
            candidates, len(data.rows), [Stage(partial(_refine, 25, k), x) for k, x in enumerate(kept)]
        )
        loss = best.loss.for_outer_step(best.y, not kept)
        return self.first_outer_step(data, (loss, torch.ones_like(loss.unit)), best.y, best.steps)

    def renew(self, data: Instances, outer_step: OuterStep) -> tuple[tuple[Lagrangian, Tensor], Tensor, Tensor]:
        (loss, last_error), y = outer_step.settings, outer_step.search.y
        loss, error, _ = loss.renewed(y)
        is_slow = (error > 0.1 * last_error) & (error > self.tol)
        loss = loss._replace(penalty=(loss.penalty * torch.where(is_slow, PENALTY_GROWTH, 1.0)).clamp(max=MOST_PENALTY))
        return (loss.for_outer_step(y, False), error), y, error

    def output(self, data: Instances, state: OuterStep) -> Any:
        return data.decode(data.remaining(), state.search.y)

    def is_misled(self, data: Instances) -> Tensor:
        """Whether the objective or a constraint jumps, as where phases are rounded."""
        many, (start, way) = repeat(data, _PROBES), (data.draws(_PROBES, k).repeat(len(data.rows), 1) for k in range(2))

        def everything(y: Tensor) -> Tensor:
            objective, used, limit, _ = many.run(y)
            return (objective / many.typical).asinh() + many.measured(used, limit).asinh().sum(1)

        return is_misleading(everything, start, start + 0.3 * way).view(-1, _PROBES).sum(1) > 1
