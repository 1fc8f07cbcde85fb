"""Random starts, and mutants of a good point. Both work on slices of the variables, such as one user's beam.

A lane's normal draws hold one for each coordinate, each slice and each variable, and then `CHOICES` more.
"""

import math
from typing import Any, NamedTuple

from torchsec.kernels import multistart
from torchsec.kernels.angles import nearest_whole, phasor
from torchsec.kernels.compiler import compiled
from torchsec.kernels.linalg import TINY, inner, overlap, scale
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
from torchsec.kernels.statement.layout import CHOICES, Layout, Variables
from torchsec.kernels.statement.loss import Loss
from torchsec.kernels.views import View, as_complex, clear, copy, new_lanes, new_reals, part

# The logistic function of a normal draw times this is nearly uniform.
_LOGISTIC = 1.7
# Roberts's even sequence in the plane, by which few pairs of slices are tried twice.
_EVEN_SEQUENCE = (0.7548776662, 0.5698402910)


class Slices(NamedTuple):
    weights: View  # [2, slices]
    mutants: View  # [1]: how many there have been


@compiled
def allocate(space: View, layout: Layout) -> Slices:
    return Slices(new_lanes(space, (2, layout.slice_count)), new_reals(space, 1))


@compiled
def choice(draws: View, number: int) -> Lanes:
    """Nearly uniform in (0, 1)."""
    return 1.0 / (1.0 + exp(-_LOGISTIC * draws[len(draws) - CHOICES + number]))


@compiled
def amplitude(variables: Variables, v: int, coordinate: Lanes) -> Lanes:
    """What is zero where the coordinate switches its entry off."""
    return phasor(coordinate).imag if variables.is_bounded[v] else coordinate


@compiled
def draw(loss: Loss, slices: Slices, y: View, draws: View, is_sparse: bool) -> None:
    """Random points. Sparse ones have up to half of their slices switched off."""
    variables, tuning, levels, off = loss.layout.variables, loss.tuning, slices.weights[0], loss.tuning.off_amplitude
    lowest, highest = tuning.off_thresholds[0], tuning.off_thresholds[1]
    threshold = (highest - lowest) * choice(draws, 0) + lowest if is_sparse else lanes(-math.inf)
    for k in range(len(levels)):
        levels[k] = where(draws[len(y) + k] < threshold, off, exp(tuning.slice_spread * draws[len(y) + k]))
    for v in range(len(loss.sizes)):
        own, first = loss.of_variable(y, v), variables.first[v]
        for i in range(len(own)):
            level = levels[loss.layout.slices[0, first + i]]
            if variables.is_bounded[v]:
                level = where(level * variables.switches[v] == off, off, variables.spread[v])
            own[i] = draws[first + i] * level
        usual = tuning.secondary_share if variables.is_secondary[v] else tuning.start_share
        share = smaller(exp(tuning.variable_spread * draws[len(y) + len(levels) + v]) * usual, tuning.start_share)
        if not variables.is_bounded[v]:
            scale(own, share * loss.sizes[v] / sqrt(inner(own, own)))


@compiled
def drop_one(loss: Loss, y: View, number: Lanes) -> Any:
    """Switches off the beam with this number, in the first variable that has several. Returns where there was one."""
    variables = loss.layout.variables
    for v in range(len(loss.sizes)):
        own, slices = loss.of_variable(y, v), loss.of_variable(loss.layout.slices[0], v)
        if (
            variables.switches[v]
            and variables.parts[v] > 1
            and len(own) > 2 * variables.columns[v] * variables.block[v] > 2
        ):
            for i in range(len(own)):
                own[i] *= where(number == slices[i] - slices[0], 0.0, 1.0)
            return number >= 0
    return lanes(0.0) > 1


@compiled
def revive(loss: Loss, v: int, size: Lanes, mask: Any) -> None:
    """Moves the coordinates away from where the gradient vanishes: zero, or in a bounded variable each quarter turn."""
    own, variables = loss.of_variable(loss.state.y, v), loss.layout.variables
    least = where(mask, size * (loss.tuning.least_amplitude / math.sqrt(len(own))), 0.0)
    for i in range(len(own) if variables.can_vanish[v] else 0):
        rest = own[i] - nearest_whole(own[i] * (2 / math.pi)) * (math.pi / 2) if variables.is_bounded[v] else own[i]
        own[i] += where(abs(rest) < least, where(rest < 0, -least, least) - rest, 0.0)


@compiled
def _separate_streams(columns: View, sweeps: int, mask: Any) -> None:
    """Makes a factor's columns nearly orthogonal, by Jacobi's rotations."""
    for sweep in range(sweeps * len(columns)):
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
        vectors = as_complex(own, (len(own) // (2 * variables.block[v]), variables.block[v]))
        for matrix in range(len(vectors) // columns if columns > 1 else 0):
            _separate_streams(part(vectors, matrix * columns, columns), loss.tuning.jacobi_sweeps, mask)
        unit = lanes(1.0) if variables.is_bounded[v] else len(own) / larger(inner(own, own), loss.sizes[v] ** 2 + TINY)
        for i in range(len(own) if variables.switches[v] else 0):
            size = amplitude(variables, v, own[i])
            margin = size * size * unit - loss.tuning.off_power
            for side in range(2):
                margins[loss.layout.slices[side, first + i]] += margin
    for k in range(1, len(margins)):
        slices.weights[0, k], slices.weights[1, k] = where(margins[k] > 0, 0.0, 1.0), where(margins[k] < 0, 0.0, 1.0)


@compiled
def best_selects(loss: Loss, slices: Slices) -> bool:
    """Whether the best candidate has some slices of a variable on, and others off."""
    state, variables = loss.state, loss.layout.variables
    copy(state.spare, state.candidate)
    multistart.load(state.pool, state.candidate, 0, 1)
    _find_off(loss, slices, lanes(0.0) < 1)
    copy(state.candidate, state.spare)
    for v in range(len(loss.sizes)):
        for side in range(2 * (variables.switches[v] and not variables.is_secondary[v])):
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
    variables, y, fresh, numbers = loss.layout.variables, loss.state.y, loss.state.trial_gradient, loss.layout.slices
    tuning = loss.tuning
    draw(loss, slices, fresh, draws, False)
    _find_off(loss, slices, mask)
    for k in range(1, slices.weights.shape[1]):
        slices.weights[0, k] = larger(slices.weights[0, k], tuning.on_weight)
    count, slices.mutants[0] = slices.mutants[0] + lane_numbers(), slices.mutants[0] + WIDTH - 1
    drawn = _pick(slices.weights[0], _EVEN_SEQUENCE[0] * count, lanes(tuning.draws_none))
    dropped = _pick(slices.weights[1], _EVEN_SEQUENCE[1] * count, where(drawn > 0, tuning.drops_none, 0.0))
    for v in range(len(loss.sizes)):
        own, new, first = loss.of_variable(y, v), loss.of_variable(fresh, v), variables.first[v]
        gain = lanes(1.0) if variables.is_bounded[v] else larger(sqrt(inner(own, own) / (inner(new, new) + TINY)), 1.0)
        for i in range(len(own)):
            a, b = numbers[0, first + i], numbers[1, first + i]
            own[i] = where(
                mask & ((dropped == a) | (dropped == b)),
                new[i] * (tuning.off_amplitude if variables.switches[v] else 1.0),
                own[i],
            )
            own[i] = where(mask & ((drawn == a) | (drawn == b)), gain * new[i], own[i])


@compiled
def turn_phases(loss: Loss, draws: View, mask: Any) -> None:
    """Gives a few phases a neighbouring level. Before they are rounded, all of them also turn together."""
    variables, counts, is_rounded = loss.layout.variables, loss.tuning.turned_phases, loss.mode.is_on_levels
    for v in range(len(loss.sizes)):
        own, normal, levels = loss.of_variable(loss.state.y, v), loss.of_variable(draws, v), variables.levels[v]
        for i in range(len(own) * (levels > 0 and not variables.row[v])):
            is_turned = len(own) / (1.0 + exp(_LOGISTIC * abs(normal[i]))) < counts[0] + (
                counts[1] - counts[0]
            ) * choice(draws, 0)
            step = where(is_turned, where(normal[i] < 0, -2 * math.pi, 2 * math.pi), 0.0)
            own[i] += where(mask, (step if is_rounded else step + draws[len(draws) - 1]) / levels, 0.0)
