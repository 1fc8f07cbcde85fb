"""One convex step on one block of variables. It is repeated with a larger ρ for each row whose bound did not hold."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.convex.quadratic import Quadratics
from torchsec.core.tree import put, rows_of, select, take
from torchsec.modelling.surrogate.curvature import Block
from torchsec.modelling.surrogate.decomposition import Decomposition
from torchsec.modelling.surrogate.instances import Instances
from torchsec.modelling.surrogate.majorant import Along, Majorant
from torchsec.modelling.surrogate.rows import Rows, Tangent, largest_sides, row_scales, rows_of_tangent, worst_violation
from torchsec.modelling.surrogate.taping import taped

# A point is feasible up to this share of each limit, and a step aims a fifth of that inside.
ALLOWED_VIOLATION = 5e-9
# The penalty from the first feasible point on. No multiplier comes near it, so the constraints then hold.
FINAL_PENALTY = 1e6
# Of the slack, for a constraint that holds already.
_LEAST_SHARE = 1e-3
# A constraint is measured against its limit, or else its own terms. Where those vanish, as for a power that has reached
# its bound of zero, its row would be too steep to solve for.
_STEEPEST = 1e3
# ρ is zero or a power of two. So it does not move with the data, and the steps' gradient is true.
_LEAST_RHO, _MOST_RHO, _MOST_TRIES = 2.0**-10, 2.0**40, 12


class Centre(NamedTuple):
    y: Tensor
    step_factor: Tensor


def _with_slack(form: Decomposition, program: Quadratics, penalty: Tensor) -> Quadratics:
    """With a penalised slack for all constraints but budgets and bounds, shared in proportion to their violations.

    The slack cannot grow. Otherwise a small penalty would let a least-power problem fall to zero, and stay there.
    """
    if form.has_only_budgets:
        return program
    is_soft = pad(form.is_soft, (0, form.row_count - form.function_count))
    is_soft = (is_soft & ((program.gradients != 0).any(2) | (program.on_auxiliaries != 0).any(2))).double()
    violations = program.constant.relu() * is_soft
    worst = violations.amax(1, keepdim=True) + ALLOWED_VIOLATION
    shares = is_soft * (violations + _LEAST_SHARE * worst + ALLOWED_VIOLATION) / (worst * penalty[:, None])
    # The new auxiliary is the penalty times the slack. Two new rows keep the slack within the worst violation.
    one = torch.ones_like(worst)
    column = torch.cat([one, -shares[:, 1:], -one, 1 / (worst * penalty[:, None])], 1)

    def longer(x: Tensor) -> Tensor:
        return torch.cat([x, x.new_zeros(len(x), 2, *x.shape[2:])], 1)

    constant = torch.cat([program.constant + ALLOWED_VIOLATION / 5 * is_soft, 0 * one, -one], 1)
    on_auxiliaries = torch.cat([longer(program.on_auxiliaries), column[..., None]], 2)
    gradients, hessians, on_directions = map(longer, (program.gradients, program.hessians, program.on_directions))
    return Quadratics(constant, gradients, hessians, program.directions, on_directions, on_auxiliaries)


def _row_values(form: Decomposition, rows: Rows, changes: Tensor) -> Tensor:
    """After these changes [B, m], with each auxiliary as small as its own rows allow."""
    values, row, column = rows.constant + changes, form.row_count, rows.on_maxima.shape[2]
    for kink in form.kinks[::-1]:
        row, column = row - kink.count * kink.sides, column - kink.count
        least = values.narrow(1, row, kink.count * kink.sides).unflatten(1, kink[:2]).amax(2, keepdim=True)
        values = values + (rows.on_maxima.narrow(2, column, kink.count) @ least)[..., 0]
    return values


def _true_changes(data: Instances, tangent: Tangent, rows: Rows, y: Tensor) -> Tensor:
    """What the move to y adds to each row, while the auxiliaries stay."""
    terms, values, maxima, _ = data.form.outer_rows(data.point(y), *data.fields)
    in_terms, in_maxima = (terms - tangent.terms)[:, : data.form.term_count, None], (maxima - tangent.maxima)[..., None]
    bent = (values - tangent.rows)[..., None] - tangent.in_terms @ in_terms - tangent.in_maxima @ in_maxima
    return (rows.on_terms @ in_terms + rows.mixing @ bent)[..., 0]


@taped
def _verdict(
    data: Instances,
    tangent: Tangent,
    rows: Rows,
    majorant: Majorant,
    along: Along,
    y: Tensor,
    rho: Tensor,
    step_factor: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The gain that was promised, the next ρ before it is rounded up, and the rows whose bound did not hold."""
    changes, distances = majorant.changes(along, rho, torch.ones_like(step_factor)), majorant.distances(along)
    errors, room = _true_changes(data, tangent, rows, y) - changes, (-_row_values(data.form, rows, changes)).relu()
    # The loss may fall short of half its gain, and a constraint may use most of its room.
    is_broken = ~(errors <= pad(0.4 * room[:, 1:], (1, 0)) + room / 2 + ALLOWED_VIOLATION / 10) & rows.mixing.any(2)
    raised = (rho + 2 * errors / distances).nan_to_num(0.0, 0.0).maximum(rho * (2 + 6 * errors.isnan()))
    raised = raised.clamp(_LEAST_RHO, _MOST_RHO).where(is_broken, rho)
    lowered = (rho / 2 * (rho > _LEAST_RHO)).where(errors + rho / 2 * distances <= 0, rho)
    gain = -_row_values(data.form, rows, majorant.changes(along, rho, step_factor))[:, 0]
    return gain, select(is_broken.any(1), raised, lowered), is_broken


@taped
def _linearised(data: Instances, y: Tensor, penalty: Tensor) -> tuple[Tangent, Rows, Tensor]:
    """With the loss's unit."""
    form, tangent = data.form, data.tangent(y)
    units = row_scales(form, tangent)
    is_violated = worst_violation(form, tangent.rows, tangent.limits, data.least_scales) > ALLOWED_VIOLATION
    # A positive part that is flat could not lead to a floor.
    followed = largest_sides(form, tangent, (is_violated & (penalty < FINAL_PENALTY)).double())
    return tangent, rows_of_tangent(form, tangent, 1 / units[:, : form.function_count], followed), units[:, 0]


class _Local(NamedTuple):
    data: Instances
    centre: Centre
    penalty: Tensor
    tangent: Tangent
    rows: Rows
    majorant: Majorant

    def attempt(self, block: Block, solve: Callable[[Quadratics], Tensor], rho: Tensor) -> tuple[Tensor, ...]:
        """The new point, the gain that was promised, the next ρ, and whether every bound held."""
        data, centre, majorant = self.data, self.centre, self.majorant
        program = majorant.with_rho(rho, centre.step_factor)
        move = solve(_with_slack(data.form, program.no_steeper_than(_STEEPEST), self.penalty).without_idle_parts())
        y = centre.y + block.parts.scattered(move.unflatten(1, block.parts.coordinates.shape))
        with torch.no_grad():
            gain, rho, is_broken = _verdict(
                data, self.tangent, self.rows, majorant, majorant.along(move), y, rho, centre.step_factor
            )
            rho, is_bound = rho.log2().ceil().exp2(), ~is_broken.any(1)
        return select(is_bound, data.within_sets(y), centre.y), gain, rho, is_bound


def block_step(
    data: Instances, block: Block, centre: Centre, rho: Tensor, penalty: Tensor, solve: Callable[[Quadratics], Tensor]
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The new point, the next ρ [B, m], the gain that was promised, and the loss's scale, both in the loss's units."""
    tangent, rows, unit = _linearised(data, centre.y, penalty)
    local = _Local(data, centre, penalty, tangent, rows, Majorant.at(data, block, centre.y, tangent, rows))
    *found, is_bound = local.attempt(block, solve, rho)
    left = rows_of(~is_bound & found[1].isfinite())
    for _ in range(_MOST_TRIES):
        if not len(left):
            break
        *again, is_bound = take(local, left).attempt(block, solve, found[2][left])
        found, left = list(put(tuple(found), left, tuple(again))), left[rows_of(~is_bound)]
    return found[0], found[2], found[1] * unit.detach(), unit.detach()
