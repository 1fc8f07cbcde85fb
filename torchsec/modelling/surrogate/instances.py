"""A batch in coordinates y of size 1, found in a way that ignores the units and the order along every axis."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.core.errors import InputError
from torchsec.core.linalg import safe_divide
from torchsec.core.tree import put, rows_of, select, take
from torchsec.modelling.instance import VARIABLE
from torchsec.modelling.precision import in_double
from torchsec.modelling.statement import Traced
from torchsec.modelling.surrogate.decomposition import Decomposition
from torchsec.modelling.surrogate.first_point import first_point
from torchsec.modelling.surrogate.rows import Tangent, row_scales, worst_violation
from torchsec.modelling.surrogate.splitting import UNIT
from torchsec.modelling.surrogate.taping import taped
from torchsec.modelling.variable import Variable

# At this size a variable's highest power is all that counts in a term, whatever the units.
_HUGE = 1e15
# A constraint whose sides may tend to zero is measured against at least this multiple of its first size.
_LEAST_SCALE = 3.0
# An answer with a smaller relative violation is not projected.
_LEFT_ALONE = 1e-8


class Instances(NamedTuple):
    """z = offset + scale·y."""

    form: Decomposition
    fields: tuple[Tensor, ...]
    offset: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor
    terms_at_zero: Tensor  # where all variables are zero, with powers in place of their logarithms
    least_scales: Tensor  # [B, m], for the constraints whose limit is zero there

    def point(self, y: Tensor) -> Tensor:
        return self.offset.addcmul(self.scale, y)

    def setting(self, name: str) -> Tensor:
        return self.fields[self.form.fields.index(name)]

    def with_settings(self, settings: Mapping[str, Tensor]) -> "Instances":
        return self._replace(
            fields=tuple(settings.get(k, x) for k, x in zip(self.form.fields, self.fields, strict=True))
        )

    def in_units_at(self, y: Tensor) -> "Instances":
        """With each relation measured in the size that its terms have at this point."""
        if f"{UNIT}0" not in self.form.fields:
            return self
        return self.with_settings({f"{UNIT}{k}": x for k, x in enumerate(self.form.units(self.point(y), *self.fields))})

    def coordinates(self, z: Tensor) -> Tensor:
        return safe_divide(z - self.offset, self.scale)

    @taped
    def functions(self, y: Tensor, slopes: Tensor | None = None) -> Tensor:
        """The loss, and the constraints' excesses."""
        slopes = y.new_full((len(y), sum(x.count for x in self.form.kinks)), -1.0) if slopes is None else slopes
        return self.form.functions(self.point(y), slopes, *self.fields)[0]

    @taped
    def judged(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The loss, and the worst relative violation."""
        _, rows, _, limits = self.form.outer_rows(self.point(y), *self.fields)
        return rows[:, 0], worst_violation(self.form, rows, limits, self.least_scales)

    def metric(self, y: Tensor) -> Tensor:
        """For damping, [B, n]."""
        pieces = zip(self.form.variables.values(), y.split(self.form.widths, 1), strict=True)
        return torch.cat([variable.metric(own) for variable, own in pieces], 1)

    @taped
    def tangent(self, y: Tensor) -> Tangent:
        return Tangent(*self.form.linearised(self.point(y), *self.fields))

    @taped
    def within_sets(self, y: Tensor) -> Tensor:
        """Within the variables' bounds and the budgets."""
        return self.coordinates(self.form.within_sets(self.point(y), self.low, self.high, *self.fields)[0])

    def solution(self, y: Tensor) -> Any:
        given = zip(self.form.fields, self.fields, strict=True)
        held = {name.removeprefix(VARIABLE): x for name, x in given if name.startswith(VARIABLE)}
        return self.form.solution_type(**held, **self.form.decoded(self.point(y)))

    def encode(self, solution: Any) -> Tensor:
        pieces = []
        for (name, variable), size in zip(
            self.form.variables.items(), self.scale.split(self.form.widths, 1), strict=True
        ):
            x = getattr(solution, name)
            pieces.append(variable.to_chart(x.to(torch.complex128) if variable.is_complex else x.real, size[:, 0]))
        return self.coordinates(torch.cat([Variable.flat(x) for x in pieces], 1))


def _ranges(variable: Variable, like: Tensor) -> list[Tensor]:
    """The offset, the scale unless it is to be found, and the two bounds, each [B, width]."""
    low, high = variable.low, variable.high
    found = *variable.chart_frame(), -math.inf if low is None else low, math.inf if high is None else high
    return [Variable.flat(like.new_zeros(len(like), *variable.coordinate_shape) + x) for x in found]


def _rates(values: Sequence[Tensor]) -> Tensor:
    """From functions at the sizes 0, huge and twice that: 1 over the size at which each doubles or vanishes."""
    once, twice = ((x - values[0]).abs() for x in values[1:])
    degree = (twice / once).detach().log2()
    is_power = ((degree - degree.round()).abs() < 1e-3) & (degree > 0.5) & (values[0] != 0)
    ratio = once.where(is_power, 1.0) / values[0].abs().where(is_power, 1.0)
    return ratio.pow(1 / degree.round().where(is_power, 1.0)).where(is_power, 0.0) / _HUGE


def _natural_size(data: Instances, z: Tensor, direction: Tensor, is_total: Tensor) -> Tensor:
    """At which a ceiling without a channel binds, or its part in the relations is as large as the rest of them.

    Failing those, it is where the terms have doubled, as at an SNR of 1.
    """
    moduli = torch.ones_like(z[:, :1]).expand(-1, len(data.form.variables))
    found = (data.form.levels(z + size * direction, moduli, *data.fields) for size in (0.0, _HUGE, 2 * _HUGE))
    levels, excesses, magnitudes = zip(*found, strict=True)
    binds, rates = excesses[1] > excesses[0], _rates(levels)
    tightest = pad(_rates(excesses) * (binds & (excesses[0] < 0)), (0, 1)).amax(1)
    mean = safe_divide(rates.sum(1), (rates > 0).sum(1).double())
    if magnitudes[0].shape[1]:
        is_related = (related := _rates(magnitudes)) > 0
        typical = safe_divide(related.where(is_related, 1.0).log().sum(1), is_related.sum(1).double()).exp()
        mean = typical.where(is_related.any(1), mean)
    rate = tightest.where(tightest > 0, mean.where(mean > 0, 1.0))
    return rate.reciprocal().masked_fill(pad(binds & (excesses[0] == 0) & is_total, (0, 1)).any(1), 0.0)


def _least_scales(data: Instances, y: Tensor) -> Tensor:
    form = data.form
    vanishes = form.outer_rows(data.offset, *data.fields)[3] == 0
    vanishes = pad(vanishes, (1, form.row_count - form.function_count))
    return (_LEAST_SCALE * row_scales(form, data.tangent(y))).nan_to_num(0.0, 0.0).where(vanishes, 0.0)


def check_is_stated(problem: Any, who: str) -> None:
    if not problem.follows_statement():
        raise InputError(
            f"problem: {who} works from the statement, and {type(problem).__name__} has its own value or set"
        )


def projected_where_violated(problem: Any, solution: Any) -> Any:
    """For a solution whose parts lie in their own sets. Projecting the others too would only blur their gradients."""
    with torch.no_grad():
        rows = rows_of(problem._violation(solution) > _LEFT_ALONE)
    return put(solution, rows, problem[rows]._project(take(solution, rows))) if len(rows) else solution


def with_sizes(traced: Traced, problem: Any, splits_quotients: bool) -> tuple[Instances, Tensor]:
    """With only its fields, its scales and its bounds; and the first point."""
    form, held = Decomposition.of(traced, problem, splits_quotients), problem.held()
    given = problem.graph_inputs(held)
    count = next(iter(given.values())).shape[0]
    given |= {name: in_double(x).expand(count, *x.shape) for name, x in (traced.captured | form.first_settings).items()}
    fields = tuple(given[name] for name in form.fields)
    like = torch.zeros(count, 1, dtype=torch.float64, device=problem.device)
    ranges = [_ranges(problem.variables[name].resolved(problem), like) for name in form.variables]
    offset, scale, low, high = (torch.cat(x, 1) for x in zip(*ranges, strict=True))
    owners = torch.repeat_interleave(torch.tensor(form.widths, device=like.device), output_size=form.width)
    y, data = first_point(form, problem, 0, like), Instances(form, fields, offset, scale, low, high, like, like)
    sharing = [x.sources for x in form.ceilings]
    unknown = [(k, VARIABLE + name) for k, (name, x) in enumerate(form.variables.items()) if not x.is_bounded]
    waiting = [k for k, _ in unknown]
    for number, name in sorted(unknown, key=lambda x: not any(x[1] in sources for sources in sharing)):
        # Each of the variables that share a budget could take all of it.
        off = waiting + [k for k, other in unknown if any({name, other} <= sources for sources in sharing)]
        own, is_on = owners == number, ~torch.isin(owners, owners.new_tensor(off))
        direction = own * y * scale / (own * y).norm(dim=1, keepdim=True)
        size = _natural_size(data, data.point(y * is_on), direction, form.is_total[name.removeprefix(VARIABLE)])
        data = data._replace(scale=torch.where(own, size[:, None] * scale, data.scale))
        waiting.remove(number)
    return data, y


def instances_of(traced: Traced, problem: Any, splits_quotients: bool) -> Instances:
    data, y = with_sizes(traced, problem, splits_quotients)
    form, like, data = data.form, data.least_scales, data.in_units_at(y)
    at_zero = form.levels(data.offset, like.expand(-1, len(form.variables)), *data.fields)[0]
    return data._replace(
        terms_at_zero=at_zero, least_scales=_least_scales(data, y) if form.has_vanishing_limits else like
    )


def starting_point(data: Instances, problem: Any, seed: int) -> Tensor:
    """`first_point`, unless that lies in a null, as equal weights do for the channel (1, −1). No step leaves one."""
    y = first_point(data.form, problem, seed, data.scale)
    moduli = torch.ones_like(y[:, : len(data.form.widths)])
    other = y + (data.form.example() - 0.5) / data.form.width**0.5
    with torch.no_grad():
        here, there = (
            data.form.levels(data.point(x), moduli, *data.fields)[0] - data.terms_at_zero for x in (y, other)
        )
    is_power = (data.form.convexity != 0) & (there.abs() > 1e-9 * data.terms_at_zero.abs())[:, : data.form.term_count]
    return select(((here.abs() < 1e-20 * there.abs())[:, : data.form.term_count] & is_power).any(1), other, y)
