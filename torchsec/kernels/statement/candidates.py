"""Random starts, and mutants of a good point. Both work on slices of the variables, such as one user's beam.

A lane's normal draws hold one for each coordinate, each slice and each variable, and then `CHOICES` more.
"""

import math
from typing import Any, NamedTuple

from torchsec.kernels.angles import nearest_whole, phasor
from torchsec.kernels.compiler import compiled
from torchsec.kernels.linalg import TINY, inner, overlap
from torchsec.kernels.numbers import (
    WIDTH,
    Lanes,
    abs2,
    conj,
    exp,
    lane,
    lane_numbers,
    lanes,
    larger,
    smaller,
    sqrt,
    where,
)
from torchsec.kernels.statement.layout import BOXED, CHOICES, FACTOR_SHARE, PHASES, SCALED, Layout
from torchsec.kernels.statement.loss import Loss
from torchsec.kernels.views import View, as_complex, clear, new_lanes, new_reals, part

# The deviations of the logarithms of a slice's size and of a variable's, at a start.
_SLICE_SPREAD, _VARIABLE_SPREAD = 0.4, 0.7
# What is left of a slice that is switched off. At a high SNR, more would grow back at once.
_OFF = 1e-5
# No coordinate begins an outer step nearer than this to where its gradient vanishes, so that it can come back.
_LEAST_SHARE = 1e-3
# A slice counts as off below this share of the mean power.
_WEAK = 3e-3
# A mutant draws a slice afresh, which is seldom one that is on already, and switches another off. Some do only one.
_ON_ALREADY, _NONE_DRAWN, _NONE_DROPPED = 0.2, 0.1, 0.2


class Slices(NamedTuple):
    weights: View  # [2, slices]
    mutants: View  # [1]: how many there have been


@compiled
def allocate(space: View, layout: Layout) -> Slices:
    return Slices(new_lanes(space, (2, layout.slice_count)), new_reals(space, 1))


@compiled
def choice(draws: View, number: int) -> Lanes:
    """Nearly uniform in (0, 1)."""
    return 1.0 / (1.0 + exp(-1.7 * draws[len(draws) - CHOICES + number]))


@compiled
def draw(loss: Loss, slices: Slices, y: View, draws: View, is_sparse: bool) -> None:
    """Random points. Sparse ones have up to half of their slices switched off."""
    variables, levels, least_on = loss.layout.variables, slices.weights[0], 2.0 * choice(draws, 0) - 1.8
    for k in range(len(levels)):
        normal = draws[len(y) + k]
        levels[k] = where(normal < (least_on if is_sparse else lanes(-math.inf)), _OFF, exp(_SLICE_SPREAD * normal))
    for v in range(len(loss.sizes)):
        own, first, is_scaled = loss.of_variable(y, v), variables.first[v], variables.behaviour[v] == SCALED
        for i in range(len(own)):
            level = levels[loss.layout.slices[0, first + i]]
            own[i] = draws[first + i] * (
                level if is_scaled else where(level * variables.switches[v] == _OFF, _OFF, 10.0)
            )
        share = exp(_VARIABLE_SPREAD * draws[len(y) + len(levels) + v]) * (
            FACTOR_SHARE if variables.is_minor[v] else 0.9
        )
        factor = smaller(share, 0.9) * loss.sizes[v] / sqrt(inner(own, own))
        for i in range(len(own) * is_scaled):
            own[i] *= factor


@compiled
def drop_one(loss: Loss, y: View, number: Lanes) -> Any:
    """Switches off the beam with this number, in the first variable that has several. Returns where there was one."""
    variables = loss.layout.variables
    for v in range(len(loss.sizes)):
        own, slices = loss.of_variable(y, v), loss.of_variable(loss.layout.slices[0], v)
        if variables.parts[v] > 1 and len(own) > 2 * variables.columns[v] * variables.block[v] > 2:
            for i in range(len(own)):
                own[i] *= where(number == slices[i] - slices[0], 0.0, 1.0)
            return number >= 0
    return lanes(0.0) > 1


@compiled
def revive(loss: Loss, variable: int, scale: Lanes, mask: Any) -> None:
    own, behaviour = loss.of_variable(loss.state.y, variable), loss.layout.variables.behaviour[variable]
    least = where(mask, scale * (_LEAST_SHARE / math.sqrt(len(own))), 0.0)
    for i in range(len(own) * (behaviour != PHASES)):
        rest = own[i] - nearest_whole(own[i] * (2 / math.pi)) * (math.pi / 2) if behaviour == BOXED else own[i]
        own[i] += where(abs(rest) < least, where(rest < 0, -least, least) - rest, 0.0)


@compiled
def _separate_streams(columns: View, mask: Any) -> None:
    """Makes a factor's columns nearly orthogonal, by two sweeps of Jacobi's rotations."""
    for sweep in range(2 * len(columns)):
        first = columns[sweep % len(columns)]
        for other in range(sweep % len(columns) + 1, len(columns)):
            second = columns[other]
            shared, half = overlap(second, first), 0.5 * (inner(first, first) - inner(second, second))
            root = where(half < 0, -1.0, 1.0) * sqrt(half * half + abs2(shared) + TINY)
            tangent = where(mask, shared / (half + root), 0.0)
            cosine = 1.0 / sqrt(1.0 + abs2(tangent))
            for i in range(len(first)):
                a, b = first[i], second[i]
                first[i], second[i] = cosine * (a + tangent * b), cosine * (b - conj(tangent) * a)


@compiled
def _find_off(loss: Loss, slices: Slices, mask: Any) -> None:
    """Leaves as the slices' first weights 1 where they are off, and as their second 1 where they can be dropped."""
    variables, y, margins = loss.layout.variables, loss.state.y, slices.weights[0]
    clear(slices.weights)
    for v in range(len(loss.sizes)):
        own, first, columns = loss.of_variable(y, v), variables.first[v], variables.columns[v]
        for matrix in range(len(own) // (2 * columns * variables.block[v]) * (columns > 1)):
            _separate_streams(
                part(
                    as_complex(own, (len(own) // (2 * variables.block[v]), variables.block[v])),
                    matrix * columns,
                    columns,
                ),
                mask,
            )
        unit = len(own) / larger(inner(own, own), loss.sizes[v] ** 2 + TINY)
        for i in range(len(own) * variables.switches[v]):
            amplitude = own[i] if variables.behaviour[v] == SCALED else phasor(own[i]).imag
            margin = amplitude * amplitude * (unit if variables.behaviour[v] == SCALED else lanes(1.0)) - _WEAK
            for side in range(2):
                margins[loss.layout.slices[side, first + i]] += margin
    for k in range(1, len(margins)):
        slices.weights[0, k], slices.weights[1, k] = where(margins[k] > 0, 0.0, 1.0), where(margins[k] < 0, 0.0, 1.0)


@compiled
def leaves_some_off(loss: Loss, slices: Slices) -> bool:
    """Whether the first lane's point has chosen among the slices of a variable."""
    _find_off(loss, slices, lanes(0.0) < 1)
    variables = loss.layout.variables
    for v in range(len(loss.sizes)):
        for side in range(2 * (variables.switches[v] and not variables.is_minor[v])):
            own = loss.of_variable(loss.layout.slices[side], v)
            for i in range(len(own)):
                if lane(slices.weights[0, own[i]], 0) != lane(slices.weights[0, own[0]], 0):
                    return True
    return False


@compiled
def _pick(weights: View, place: Lanes, none: Lanes) -> Lanes:
    """The index on which the fractional part of `place` falls, or −1 for the share `none` of all places."""
    total, chosen = lanes(0.0), lanes(-1.0)
    for k in range(len(weights)):
        total += weights[k]
    left = (place - nearest_whole(place) + 0.5) * total / (1.0 - none)
    for k in range(len(weights)):
        chosen, left = where((left >= 0) & (left < weights[k]), k, chosen), left - weights[k]
    return chosen


@compiled
def mutate(loss: Loss, slices: Slices, draws: View, mask: Any) -> None:
    variables, y, fresh, numbers = loss.layout.variables, loss.state.y, loss.state.vectors[2], loss.layout.slices
    draw(loss, slices, fresh, draws, False)
    _find_off(loss, slices, mask)
    for k in range(1, slices.weights.shape[1]):
        slices.weights[0, k] = larger(slices.weights[0, k], _ON_ALREADY)
    # Roberts's even sequence in the plane, so that few pairs of slices are tried twice.
    count, slices.mutants[0] = slices.mutants[0] + lane_numbers(), slices.mutants[0] + WIDTH - 1
    drawn = _pick(slices.weights[0], 0.7548776662 * count, lanes(_NONE_DRAWN))
    dropped = _pick(slices.weights[1], 0.5698402910 * count, where(drawn > 0, _NONE_DROPPED, 0.0))
    for v in range(len(loss.sizes)):
        own, new, first = loss.of_variable(y, v), loss.of_variable(fresh, v), variables.first[v]
        is_scaled = variables.behaviour[v] == SCALED
        gain = larger(sqrt(inner(own, own) / (inner(new, new) + TINY)), 1.0) if is_scaled else lanes(1.0)
        for i in range(len(own)):
            a, b = numbers[0, first + i], numbers[1, first + i]
            own[i] = where(
                mask & ((dropped == a) | (dropped == b)), new[i] * (_OFF if variables.switches[v] else 1.0), own[i]
            )
            own[i] = where(mask & ((drawn == a) | (drawn == b)), gain * new[i], own[i])


@compiled
def turn_phases(loss: Loss, draws: View, mask: Any, is_rounded: bool) -> None:
    """Gives a few phases a neighbouring level. Before they are rounded, all of them also turn together."""
    variables = loss.layout.variables
    for v in range(len(loss.sizes)):
        own, normal, levels = loss.of_variable(loss.state.y, v), loss.of_variable(draws, v), variables.levels[v]
        for i in range(len(own) * (levels > 0)):
            is_turned = len(own) / (1.0 + exp(1.7 * abs(normal[i]))) < 0.5 + 1.5 * choice(draws, 0)
            step = where(is_turned, where(normal[i] < 0, -2 * math.pi, 2 * math.pi), 0.0)
            own[i] += where(mask, (step if is_rounded else step + draws[len(draws) - 1]) / levels, 0.0)
