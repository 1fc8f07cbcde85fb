"""The outer function's tangent, with an auxiliary variable for each maximum that must stay small.

Such a maximum gets a variable t, and a row "side ≤ t" for each of its sides. A maximum that should be large is replaced
by its largest side, which is a lower bound. Which of the two holds is read from the slopes, for each instance.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.core.linalg import safe_divide
from torchsec.modelling.surrogate.decomposition import Decomposition
from torchsec.modelling.surrogate.splitting import FINITE_INFINITY

# An entry this large comes from an infinite mask.
MASKED = FINITE_INFINITY**0.6


class Tangent(NamedTuple):
    """At one point of each instance, for m rows and Y maxima."""

    terms: Tensor
    rows: Tensor  # [B, m]
    maxima: Tensor  # [B, Y]
    limits: Tensor
    in_terms: Tensor  # [B, m, terms]
    in_maxima: Tensor  # [B, m, Y]


class Rows(NamedTuple):
    """Each is constant + on_terms·Δterms + on_maxima·t, in units that make it of size 1.

    The first is the change of the loss, and none of the others may be positive.
    """

    constant: Tensor  # [B, m]
    on_terms: Tensor  # [B, m, terms]
    on_maxima: Tensor  # [B, m, Y]
    mixing: Tensor  # [B, m, m]: as multiples of the tangent's rows


def kink_sides(form: Decomposition, rows: Tensor) -> list[Tensor]:
    """From [B, m], for each kink [B, count, sides]."""
    pieces = rows.split([form.function_count, *(x.count * x.sides for x in form.kinks)], 1)[1:]
    return [piece.unflatten(1, kink[:2]) for piece, kink in zip(pieces, form.kinks, strict=True)]


def largest_sides(form: Decomposition, tangent: Tangent, leak: Tensor) -> list[Tensor]:
    """For each kink, a weight on each side. Where a positive part is flat, its argument counts with `leak` [B]."""
    found = []
    for kink, sides in zip(form.kinks, kink_sides(form, tangent.rows), strict=True):
        is_largest = (sides >= sides.amax(2, keepdim=True)).double()
        if kink.is_clip:
            found.append(pad(is_largest[..., :1].maximum(leak[:, None, None]), (0, 1)))
        else:
            found.append(is_largest / is_largest.sum(2, keepdim=True))
    return found


def rows_of_tangent(form: Decomposition, tangent: Tangent, weights: Tensor, followed: list[Tensor]) -> Rows:
    """`weights` [B, functions] multiply the functions. `followed` weighs the sides that replace each maximum."""
    mixing, count = weights.diag_embed(), weights.shape[1]
    constants, columns, first = [pad((tangent.rows[:, :count] * weights)[:, 1:], (1, 0))], list[Tensor](), 0
    for kink, sides, shares in zip(form.kinks, kink_sides(form, tangent.rows), followed, strict=True):
        own, known, added = slice(first, first + kink.count), mixing.shape[1], kink.count * kink.sides
        slopes = mixing @ tangent.in_maxima[:, :known, own]
        rising = slopes.relu()
        importance = rising.sum(1)
        replaced = ((slopes - rising)[..., None] * shares[:, None]).flatten(2)
        below = pad(importance.repeat_interleave(kink.sides, 1).diag_embed(), (known, 0))
        mixing = torch.cat([torch.cat([mixing, replaced], 2), below], 1)
        gaps = (sides - tangent.maxima[:, own, None]) * importance[..., None]
        # The rows of a variable that nothing uses always hold, and so does that of a masked side.
        constants.append(gaps.where((importance[..., None] > 0) & (gaps > -MASKED), -1.0).flatten(1))
        bounding = -(importance > 0).double().diag_embed().repeat_interleave(kink.sides, 1)
        column = torch.cat([safe_divide(rising, importance[:, None]), bounding], 1)
        columns, first = [*columns, pad(column, (0, 0, 0, form.row_count - known - added))], own.stop
    on_maxima = torch.cat([tangent.in_maxima[..., :0], *columns], 2)
    return Rows(torch.cat(constants, 1), mixing @ tangent.in_terms, on_maxima, mixing)


def harmful(form: Decomposition, weights: Tensor) -> Tensor:
    """Of weights [..., terms], those under which a term is convex."""
    return weights.where(weights * form.convexity >= 0, 0.0)


def extents(form: Decomposition, tangent: Tangent) -> Tensor:
    """By about how much each term [B, terms] changes with a move of length 1."""
    sizes = tangent.terms[:, : form.term_count].abs()
    return sizes.masked_fill(form.is_logarithm, 1.0).masked_fill(sizes > MASKED, 0.0)


def row_scales(form: Decomposition, tangent: Tangent) -> Tensor:
    """By about how much each row [B, m] changes with such a move. For a constraint with a limit, that limit."""
    scales = sizes = tangent.in_terms.abs() @ extents(form, tangent)[..., None]
    gaps = [x - x.amax(2, keepdim=True) for x in kink_sides(form, tangent.rows)]
    for _ in form.kinks:
        by_kink = [
            own[..., 0] if kink.is_clip else (own * safe_divide(gap, own).softmax(2)).sum(2)
            for kink, own, gap in zip(form.kinks, kink_sides(form, scales[..., 0]), gaps, strict=True)
        ]
        scales = sizes + tangent.in_maxima.abs() @ torch.cat(by_kink, 1)[..., None]
    limits = pad(tangent.limits.abs(), (1, form.row_count - form.function_count))
    scales = limits.where(limits > 0, scales[..., 0])
    return scales.where(scales > 0, 1.0)


def worst_violation(form: Decomposition, rows: Tensor, limits: Tensor, least_scales: Tensor) -> Tensor:
    """With a limit of zero the violation is absolute, unless the constraint's own units are smaller."""
    units = least_scales.expand_as(rows)[:, 1 : form.function_count]
    units = limits.abs().where(limits != 0, units.clamp(max=1).where(units > 0, 1.0))
    return pad(rows[:, 1 : form.function_count] / units, (0, 1)).amax(1)
