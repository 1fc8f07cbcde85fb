"""Damped Gauss-Newton steps on all variables at once. Each takes the same operations, whatever the numbers.

DCA takes a few for its start. The graph predictor chooses their `Controls`, which are otherwise zero.
No length or weight is picked from a list: a jump would be hidden from the gradient, and training would drift.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.core.linalg import add_diagonal, diagonal
from torchsec.core.spectral import positive_part
from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.core.tree import best_rows, repeat, take
from torchsec.modelling.surrogate.curvature import Block, Derivatives
from torchsec.modelling.surrogate.decomposition import Decomposition
from torchsec.modelling.surrogate.instances import Instances
from torchsec.modelling.surrogate.measures import Measures
from torchsec.modelling.surrogate.quadratic_step import Step, constrained_step
from torchsec.modelling.surrogate.rows import Rows, harmful, kink_sides, largest_sides

_FIRST_DAMPING, _LEAST_DAMPING = 0.3, 1e-3
# A whole step lowers the damping by this factor, and a shorter one raises it in proportion.
_RELAXING, _SHORTEST = 0.6, 0.1
# A long step that spoils a null may lose this much at first, since the next step restores the null.
_ALLOWED_LOSS = 0.3
# A logarithm is concave in a useful power. This share of the power's own curvature stands for that.
_USEFUL_SHARE = 0.3
# This share of the steps are early ones. They leave out positive parts, and count the weakest of them most, so that no
# user is given up. They also discount the interference at an eavesdropper, which would trap them short of a null.
_EARLY_SHARE, _FADING_SHARE, _FAIRNESS, _UNMASKING = 0.7, 0.45, 3.0, 3.0
# While a constraint is violated, all others bend the step this much, so that a chain of them moves as one.
_COUPLING = 0.1
# A step may violate a constraint by this share of the worst violation so far, for each unit of its multiplier.
_SOFTNESS, _LEAST_VIOLATION = 0.05, 1e-4
# Restoring steps aim this far inside the constraints.
_MARGIN = 1e-6


class Controls(NamedTuple):
    """But for the momentum, each is the logarithm of a factor."""

    damping: Tensor  # [B, n]
    length: Tensor  # [B, n]
    momentum: Tensor  # [B, n]
    weight: Tensor  # [B, terms]: of each term in the gradient
    harmful_curvature: Tensor  # [B, terms]
    useful_curvature: Tensor  # [B, terms]
    row: Tensor  # [B, m]: a constraint's softness, or a positive part's slope

    @classmethod
    def none(cls, data: Instances) -> "Controls":
        widths = (*[data.form.width] * 3, *[data.form.term_count] * 3, data.form.row_count)
        return cls(*(data.scale.new_zeros(data.scale.shape[0], x) for x in widths))


class State(NamedTuple):
    y: Tensor
    reached: Tensor  # where the last step ended, before it was extrapolated to y
    multipliers: Tensor  # [B, m]
    damping: Tensor  # [B, 1]
    # The rest tell of the last step.
    move: Tensor
    length: Tensor  # [B, 1]
    gradient: Tensor  # [B, n], of the Lagrangian
    stiffness: Tensor  # [B, n]: the Hessian's diagonal
    on_terms: Tensor  # [B, terms]: the Lagrangian's slopes
    root: Tensor  # [B, C, s, s]: the Hessian's Cholesky factor


def first_state(data: Instances, y: Tensor) -> State:
    form, y = data.form, data.within_sets(y)
    on_sides = [1 / x.sides for x in form.kinks for _ in range(x.count * x.sides)]
    one, zeros = torch.ones_like(y[:, :1]), torch.zeros_like(y)
    multipliers = one * y.new_tensor([1.0, *[0.0] * (form.function_count - 1), *on_sides])
    return State(
        y, y, multipliers, _FIRST_DAMPING * one, zeros, one, zeros, zeros, 0 * one.expand(-1, form.term_count), one
    )


def _followed(data: Instances, local: Measures, tilts: Tensor, earliness: float) -> list[Tensor]:
    form = data.form
    found = largest_sides(form, local.tangent, torch.full_like(tilts[:, 0], earliness > 0))
    by_kink = (kink_sides(form, x) for x in (local.tangent.rows, local.scales, tilts))
    for number, (kink, sides, scales, tilt) in enumerate(zip(form.kinks, *by_kink, strict=True)):
        if kink.is_clip:
            leads = ((sides[..., :1] - sides[..., 1:]) / scales[..., :1].mean(1, keepdim=True)).asinh()
            found[number] = found[number] * kink.count * (tilt[..., :1] - _FAIRNESS * earliness * leads).softmax(1)
    return found


def _tilted(data: Instances, rows: Rows, tilts: Tensor, earliness: float) -> Tensor:
    """The rows' slopes in the terms. Those of the constraints stay true."""
    form = data.form
    is_masking = form.is_denominator & (rows.on_terms * form.convexity < 0)
    number = torch.arange(form.row_count, device=tilts.device)[:, None]
    exponents = tilts[:, None].sub(is_masking.double(), alpha=_UNMASKING * earliness)
    return rows.on_terms * (exponents * ((number == 0) | (number >= form.function_count))).exp()


def _worst_violation(data: Instances, rows: Rows) -> Tensor:
    return rows.constant[:, : data.form.function_count].amax(1, keepdim=True)


def _softness(data: Instances, rows: Rows, factors: Tensor) -> Tensor:
    count = data.form.function_count
    softness = _SOFTNESS * (_worst_violation(data, rows) + _LEAST_VIOLATION) * factors[:, :count]
    return pad(softness, (0, data.form.row_count - count), value=1e-6)


def _bend(data: Instances, block: Block, y: Tensor, local: Derivatives, step: Step, move: Tensor) -> Tensor:
    """What to add to the move, so that the amplitudes end where its linear model has put them."""
    projected = data.within_sets(y + move)
    errors = block.amplitude_errors(data.point(y), data.point(projected), move, local, data.fields)
    return (projected - y - move + step.along_constraints(block, errors, data.form.function_count)).nan_to_num(0, 0, 0)


def _length(data: Instances, local: Measures, ends: Tensor, step: Step, slopes: Tensor, allowed: float) -> Tensor:
    """By a parabola through the merit at both ends [B, 2, n]."""
    functions = repeat(data, 2).functions(ends.flatten(0, 1), repeat(slopes, 2))
    measures = local.of(functions.unflatten(0, (-1, 2)))[0]
    penalties = 1.5 * step.multipliers[:, None, 1 : measures.shape[2]] + 0.01
    # Where the loss is not defined, as under the logarithm of a negative rate, only the constraints count.
    before, after = (measures[..., 0].nan_to_num(1e3) + (penalties * measures[..., 1:].relu()).sum(2)).unbind(1)
    overshoot = (after - before + step.decrement / 2 - allowed).relu() / (step.decrement + 1e-9)
    return _SHORTEST + (1 - _SHORTEST) / (1 + 2 * overshoot.nan_to_num(1e3, 1e3)[:, None])


def advance(
    data: Instances, state: State, local: Measures, controls: Controls, progress: float, frozen: Tensor | None = None
) -> State:
    """`progress` runs from 0 at the first step to 1 at the last. `frozen` [n] marks coordinates that must stay."""
    form, y, earliness = data.form, state.y, min(max((_EARLY_SHARE - progress) / _FADING_SHARE, 0.0), 1.0)
    block, followed = Block.of(form, list(form.variables)), _followed(data, local, controls.row, earliness)
    rows, parts = local.rows(data, followed), block.parts
    on_terms = _tilted(data, rows, controls.weight, earliness)

    coupling = _COUPLING * _worst_violation(data, rows).tanh().expand(-1, form.function_count - 1)
    weights = (state.multipliers + pad(coupling, (1, form.row_count - form.function_count)))[:, None] @ on_terms
    harm, on_harm, on_use = harmful(form, weights), controls.harmful_curvature.exp(), controls.useful_curvature.exp()
    curved = harm * on_harm[:, None] + (harm - weights) * _USEFUL_SHARE * on_use[:, None]
    found = block.derivatives(data.point(y), data.scale, on_terms, curved, data.fields)
    hessian = found.hessians[:, 0]
    if form.has_differences:
        hessian = (1 + _USEFUL_SHARE) * positive_part(hessian) - _USEFUL_SHARE * hessian
    damping, stiffness = state.damping * controls.damping.exp() * data.metric(y), diagonal(hessian)
    damping = parts.gathered(damping if frozen is None else damping + 1e9 * frozen, 1.0)
    damping = damping + (state.multipliers[..., None, None] * found.bends).sum(1).relu() + 1e-12 * stiffness
    root = torch.linalg.cholesky_ex(2 * add_diagonal(hessian, damping))[0]
    step = constrained_step(block, root, found.gradients, rows, _softness(data, rows, controls.row.exp()))

    move = step.move * controls.length.exp()
    bend = _bend(data, block, y, found, step, move)
    move, bend = (x if frozen is None else x * ~frozen for x in (move, bend))
    # The path is trusted while it bends by less than half of its length.
    trusted = (1 + 4 * bend.square().sum(1, keepdim=True) / (move.square().sum(1, keepdim=True) + 1e-18)).rsqrt()
    ends = torch.stack([y, data.within_sets(y + trusted * (move + trusted * bend))], 1)
    lines = torch.cat([y[:, :0], *(x[..., 0] for x in followed)], 1).where(rows.on_maxima.amin(1) == 0, -1.0)
    length = trusted * _length(data, local, ends, step, lines, _ALLOWED_LOSS * (1 - progress))
    reached = y + length * (move + length * bend)
    move = reached - state.reached
    momentum = controls.momentum * length.square() * (progress < 1)
    return State(
        data.within_sets(reached + (momentum if frozen is None else momentum * ~frozen) * move),
        reached,
        step.multipliers,
        (state.damping * _RELAXING / length).clamp(min=_LEAST_DAMPING),
        move,
        length,
        parts.scattered((step.multipliers[..., None, None] * found.gradients).sum(1)),
        parts.scattered(stiffness),
        weights[:, 0],
        root,
    )


def restored(data: Instances, state: State, frozen: Tensor | None = None) -> State:
    """After the shortest move, in the last step's metric, that meets the constraints to first order."""
    form, local = data.form, Measures.at(data, state.y)
    block = Block.of(form, list(form.variables))
    rows = local.rows(data, largest_sides(form, local.tangent, torch.ones_like(state.y[:, 0])), has_loss=False)
    gradients, worst = (
        block.gradients(data.point(state.y), data.scale, rows.on_terms, data.fields),
        _worst_violation(data, rows),
    )
    # The step's own error is of second order in the violation, so it aims that much further.
    aimed = rows._replace(constant=rows.constant + _MARGIN + (worst.square() / 2).clamp(max=0.05))
    move = constrained_step(block, state.root, gradients, aimed, _softness(data, rows, 0.02 + 0 * rows.constant)).move
    move = move * (worst > _MARGIN * 1e-3)
    return state._replace(y=data.within_sets(state.y + (move if frozen is None else move * ~frozen)))


def on_levels(data: Instances, y: Tensor, with_selections: bool = True) -> tuple[Tensor, Tensor | None]:
    """With discrete variables rounded, and a mask [n] of those, or None if there are none."""
    variables = data.form.variables.values()
    chosen = [bool(x.levels) and (with_selections or not x.is_selection) for x in variables]
    if not any(chosen):
        return y, None
    pieces = zip(variables, chosen, data.form.pieces(data.point(y)).values(), strict=True)
    rounded = torch.cat([x.flat(x.on_levels(z) if is_chosen else z) for x, is_chosen, z in pieces], 1)
    is_fixed = y.new_tensor([own for x, own in zip(variables, chosen, strict=True) for _ in range(x.width)]) > 0
    return data.within_sets(data.coordinates(rounded).where(is_fixed, y)), is_fixed


def plain_steps(data: Instances, y: Tensor, progresses: Sequence[float]) -> Tensor:
    state, controls = first_state(data, y), Controls.none(data)
    for progress in progresses:
        state = advance(data, state, Measures.at(data, state.y), controls, progress)
    return state.y


def footprint(form: Decomposition) -> int:
    """The bytes that a step takes for one instance."""
    return Block.of(form, list(form.variables)).footprint(form.row_count, 1)


def best_of(data: Instances, y: Tensor, count: int) -> Tensor:
    """Of each instance's `count` points in a row. Any feasible one beats any other."""
    loss, violation = data.judged(y.detach())
    return take(y, best_rows(loss.where(violation <= FEASIBILITY_TOLERANCE, 1e100 * violation).view(-1, count)))
