"""The graph on which `GraphPredictor` passes messages: its members, their neighbourhoods and their features.

A member is an entry of a variable, a term, or a row. No feature depends on the units, on a phase or on an order.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.core.linalg import safe_divide
from torchsec.modelling.caching import cached
from torchsec.modelling.instance import tracing
from torchsec.modelling.surrogate.decomposition import Decomposition, real_count
from torchsec.modelling.surrogate.instances import Instances
from torchsec.modelling.surrogate.measures import Measures
from torchsec.modelling.surrogate.newton import State
from torchsec.modelling.surrogate.rows import extents, kink_sides
from torchsec.models.layers import soft_log

# Variables, constraints, axes and terms each have so many learned descriptions. Any further ones share them.
_PLACES = 8
_VARIABLE, _CONSTRAINT, _AXIS, _TERM = (k * _PLACES for k in range(4))
_CLIP, _MAXIMUM, _TENSOR = range(4 * _PLACES, KINDS := 4 * _PLACES + 3)
_ENTRY_FEATURES, _TERM_FEATURES, _ROW_FEATURES, _COMMON_FEATURES = 6, 3, 3, 4
FEATURES = _ENTRY_FEATURES + _TERM_FEATURES + _ROW_FEATURES + _COMMON_FEATURES


class Members(NamedTuple):
    """A neighbourhood is a whole tensor, or the entries of all variables at one place of a named axis."""

    counts: tuple[int, int, int]  # of the entries, the terms and the rows
    kinds: Tensor  # [members]
    entry_of: Tensor  # [n]: each coordinate's entry
    entry_counts: Tensor  # [entries]: of each entry's variable
    is_amplitude: Tensor  # [n]: whether the coordinate is no angle
    means: Tensor  # [neighbourhoods, members]: rows that average
    neighbours: Tensor  # [members, neighbourhoods]
    neighbourhood_kinds: Tensor
    overall: Tensor  # [members]: weights that give each tensor an equal say

    @staticmethod
    @cached(lambda form: (form,))
    def of(form: Decomposition) -> "Members":
        with tracing(form.device):
            return _members(form)


def _members(form: Decomposition) -> Members:
    variables = list(form.variables.values())
    sizes = [math.prod(x.shape) for x in variables]
    tensors = [(size, _VARIABLE + k % _PLACES) for k, size in enumerate(sizes)]
    tensors += [(real_count(x), _TERM + k % _PLACES) for k, x in enumerate(form.cut.terms)]
    tensors += [(size, _CONSTRAINT + k % _PLACES) for k, size in enumerate(form.function_counts)]
    tensors += [(x.count * x.sides, _CLIP if x.is_clip else _MAXIMUM) for x in form.kinks]
    lengths, kinds = np.array([x for x in tensors if x[0]]).T
    owners = np.repeat(np.arange(len(lengths)), lengths)
    along: dict[tuple[str | int, int], np.ndarray] = {}
    for number, variable in enumerate(variables):
        places = np.flatnonzero(owners == number).reshape(variable.shape)
        for place, axis in enumerate(variable.axes):
            for index, own in enumerate(np.moveaxis(places, place, 0)):
                along.setdefault((axis, index), np.zeros(len(owners)))[own] += 1 / own.size
    axes = list(dict.fromkeys(axis for axis, _ in along))
    weights = np.array([*(owners == k for k in range(len(lengths))), *along.values()], float)
    found = (
        kinds[owners],
        np.arange(sum(sizes)).repeat(np.repeat([x.parts for x in variables], sizes)),
        np.repeat(sizes, sizes) * 1.0,
        np.repeat([not x.has_angles for x in variables], form.widths) * 1.0,
        weights / weights.sum(1, keepdims=True),
        (weights.T > 0) * 1.0,
        np.array([_TENSOR] * len(lengths) + [_AXIS + axes.index(axis) % _PLACES for axis, _ in along]),
        1 / (lengths[owners] * len(lengths)),
    )
    return Members((sum(sizes), form.term_count, form.row_count), *(torch.from_numpy(x).to(form.device) for x in found))


def _of_entries(members: Members, state: State, last_move: Tensor) -> Tensor:
    y, move = state.y * members.is_amplitude, state.move
    products = torch.stack(
        [y * y, move * move, state.gradient.square(), move * last_move, move * y, state.stiffness], 2
    )
    sums = products.new_zeros(len(y), members.counts[0], products.shape[2]).index_add(1, members.entry_of, products)
    sums, stiffness = sums[..., :5] * members.entry_counts[:, None], sums[..., 5:]
    overlaps = (sums[..., 3:] / (torch.stack([sums[..., 1], sums[..., 0]], 2) + 1e-5)).tanh()
    return torch.cat([soft_log(torch.cat([sums[..., :3], stiffness.relu()], 2) + 1e-4), overlaps], 2)


def _of_terms(data: Instances, state: State, local: Measures, last: Measures) -> Tensor:
    form, count = data.form, data.form.term_count
    terms, extent, at_zero = local.tangent.terms[:, :count], extents(form, local.tangent), data.terms_at_zero[:, :count]
    floors = at_zero.abs().where(at_zero != 0, 1.0)
    above = (terms - form.orders * floors.log()).where(form.is_logarithm, ((terms - at_zero) / floors).asinh()) * (
        at_zero != 0
    )
    # The excess of a constraint that binds is zero, and no measure of its size.
    extent = extent.where(form.is_logarithm, extent.maximum((terms - at_zero).abs()))
    change = safe_divide(terms - last.tangent.terms[:, :count], extent)
    return torch.stack([(10 * state.on_terms * extent).asinh(), above / 3, (2 * change).asinh()], 2)


def _of_rows(data: Instances, state: State, local: Measures, measures: Tensor) -> Tensor:
    form, levels, gaps = data.form, [pad(measures[:, 1:], (1, 0))], []
    for sides, scales in zip(kink_sides(form, local.tangent.rows), kink_sides(form, local.scales), strict=True):
        scaled = sides / scales.mean((1, 2), keepdim=True)
        levels.append((scaled - scaled.mean(1, keepdim=True)).flatten(1))
        gaps.append((scaled - scaled.mean(2, keepdim=True)).flatten(1))
    gap = torch.cat([(100 * levels[0]).asinh() / 10, *gaps], 1)
    return (3 * torch.stack([torch.cat(levels, 1), gap, state.multipliers], 2)).asinh()


def features(data: Instances, state: State, last_move: Tensor, local: Measures, last: Measures) -> Tensor:
    """[B, members, FEATURES]."""
    members, measures = Members.of(data.form), local.now()[0]
    own = (
        _of_entries(members, state, last_move),
        _of_terms(data, state, local, last),
        _of_rows(data, state, local, measures),
    )
    starts = np.cumsum([0, _ENTRY_FEATURES, _TERM_FEATURES])
    joined = torch.cat(
        [pad(x, (k, FEATURES - _COMMON_FEATURES - k - x.shape[2])) for x, k in zip(own, starts.tolist(), strict=True)],
        1,
    )
    gain = (last.tangent.rows[:, :1] - local.tangent.rows[:, :1]) / local.scales[:, :1]
    violation = pad(measures[:, 1:], (1, 0)).amax(1, keepdim=True)
    common = torch.cat(
        [(10 * state.damping).log() / 2, state.length.log(), (20 * torch.cat([gain, violation], 1)).asinh() / 2], 1
    )
    return torch.cat([joined, common[:, None].expand(-1, joined.shape[1], -1)], 2).nan_to_num(0.0).clamp(-6, 6)
