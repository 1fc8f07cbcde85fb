"""A block-diagonal Gauss-Newton matrix for any statement, in lanes.

A rate is stiff in the amplitudes whose powers it wants small. The matrix is the curvature of all powers and phasors on
the tape, each weighted by the size of the loss's slope in it. For a beam, that is the matrix which WMMSE inverts.

No amplitude depends on two blocks of one variable, so one pass over the tape gives a product with each of its blocks.
A large block is kept only in the few stiffest directions that Lanczos's method finds.
"""

from typing import Any, NamedTuple

from torchsec.kernels.compiler import compiled
from torchsec.kernels.linalg import TINY, fixed_sign, inner, overlap, scale, solve_lower, solve_upper
from torchsec.kernels.numbers import abs2, add_product, conj, larger, sqrt, where
from torchsec.kernels.statement import outer_step
from torchsec.kernels.statement.layout import Variables
from torchsec.kernels.statement.loss import Loss
from torchsec.kernels.tape import Tape
from torchsec.kernels.tape_kernel import allocate_base
from torchsec.kernels.tape_operations import Base
from torchsec.kernels.views import View, as_complex, clear, copy, new_lanes, part, shaped

_DIFFERENCE = 1e-6


class Preconditioner(NamedTuple):
    """It multiplies each variable by its scale, and each block by the inverse of its matrix's Cholesky factor."""

    variables: Variables
    scales: View  # [V]
    # For each variable in turn: the blocks' factors, their directions, and what multiplies all other directions.
    store: View
    scratch: View
    base: Base


@compiled
def _lengths(variables: Variables, v: int) -> tuple[int, int, int, int]:
    """The blocks, their entries, the size of their matrices, and the directions that each keeps."""
    entries, size = variables.block[v], variables.directions[v]
    return variables.width[v] // (entries * variables.parts[v]), entries, size, size * (size < entries)


@compiled
def _stored(variables: Variables, v: int) -> int:
    blocks, entries, size, kept = _lengths(variables, v)
    return blocks * (size * size + kept * entries + 1) * variables.parts[v]


@compiled
def allocate(space: View, tape: Tape, variables: Variables) -> Preconditioner:
    stored, largest = 0, 0
    for v in range(len(variables.width)):
        stored, largest = stored + _stored(variables, v), max(largest, variables.directions[v])
    scales = new_lanes(space, len(variables.width))
    store, scratch = new_lanes(space, stored), new_lanes(space, 4 * largest)
    return Preconditioner(variables, scales, store, scratch, allocate_base(space, tape))


@compiled
def _opened(store: View, lengths: tuple[int, int, int, int]) -> tuple[View, View, View]:
    blocks, entries, size, kept = lengths
    first, second = blocks * size * size, blocks * (size * size + kept * entries)
    directions = shaped(part(store, first, second - first), (blocks, kept, entries))
    return shaped(store, (blocks, size, size)), directions, part(store, second, blocks)


@compiled
def _factorise(a: View, damping: float) -> None:
    """As `linalg.cholesky` for a + damping·I, but with no pivot below the damping, whatever the matrix."""
    for j in range(len(a)):
        pivot = a[j, j].real + damping
        for k in range(j):
            pivot -= abs2(a[j, k])
        is_defined = abs(pivot) < 1e30
        a[j, j] = inverse = 1.0 / sqrt(where(is_defined, larger(abs(pivot), damping), 1.0))
        for i in range(j + 1, len(a)):
            total = a[i, j]
            for k in range(j):
                total = add_product(total, -a[i, k], conj(a[j, k]))
            a[i, j] = where(is_defined, total * inverse, 0.0)


@compiled
def _next_direction(direction: View, product: View, earlier: View, number: int) -> None:
    """The part of the product that is new. A faint fixed pattern stands in where there is none."""
    faint = 1e-9 * sqrt(inner(product, product)) + 1e-100
    for i in range(len(direction)):
        direction[i] = product[i] + faint * fixed_sign(i, number)
    for j in range(2 * len(earlier)):
        other = earlier[j % len(earlier)]
        share = -overlap(other, direction)
        for i in range(len(direction)):
            direction[i] = add_product(direction[i], share, other[i])
    scale(direction, 1.0 / sqrt(inner(direction, direction) + TINY))


@compiled
def _absorb(store: View, lengths: Any, direction: View, product: View, number: int, damping: float) -> bool:
    """Takes in the product with direction `number`, and sets the next. Returns whether there is one."""
    (blocks, entries, size, _), (matrices, kept, rest) = lengths, _opened(store, lengths)
    for b in range(blocks):
        own, found = part(direction, b * entries, entries), part(product, b * entries, entries)
        if size == entries:
            for i in range(entries):
                if 0 <= number <= i:
                    matrices[b, i, number] = found[i]
                own[i] = 1.0 * (i == number + 1)
        elif number < size:
            if number >= 0:
                copy(kept[b, number], own)
            for j in range(number + 1):
                matrices[b, number, j] = overlap(found, kept[b, j])
            _next_direction(own, found, part(kept[b], 0, number + 1), number + 2)
        else:
            along = abs(inner(own, found))
            rest[b] = 1.0 / sqrt(where(along < 1e30, along + damping, 1.0))
        if number == size - (size == entries):
            _factorise(matrices[b], damping)
    return number < size - (size == entries)


@compiled
def renew(work: Preconditioner, loss: Loss) -> None:
    """At the start of an outer step."""
    machine, slots, damping = loss.machine, loss.layout.coordinates, loss.tuning.damping
    variables, stored = work.variables, 0
    outer_step.weigh_powers(loss)
    machine.remember(work.base)
    for v in range(len(work.scales)):
        count, lengths, step = variables.width[v], _lengths(variables, v), _DIFFERENCE * work.scales[v]
        own, direction, product = (
            part(slots, variables.first[v], count),
            part(loss.state.gradient, 0, count),
            loss.state.trial,
        )
        store, stored, number = part(work.store, stored, _stored(variables, v)), stored + _stored(variables, v), -1
        clear(product)
        while (
            _absorb(store, lengths, direction, product, number, damping)
            if variables.parts[v] == 1
            else _absorb(_paired(store), lengths, _paired(direction), _paired(product), number, damping)
        ):
            for i in range(count):
                machine.values[own[i]] = work.base.values[own[i] - machine.tape.first_varying] + step * direction[i]
            machine.gauss_newton(work.base, v, loss.centres)
            for i in range(count):
                product[i] = machine.adjoints[own[i]] * (work.scales[v] / _DIFFERENCE)
            number += 1
        copy(machine.varying(machine.values), work.base.values)


@compiled
def _paired(vector: View) -> View:
    return as_complex(vector, len(vector) // 2)


@compiled
def _solve(factor: View, vector: View, transposed: bool) -> None:
    if transposed:
        solve_lower(factor, shaped(vector, (len(factor), 1)))
    else:
        solve_upper(factor, shaped(vector, (len(factor), 1)))


@compiled
def _apply(store: View, lengths: Any, vector: View, scratch: View, transposed: bool) -> None:
    (blocks, entries, size, _), (factors, kept, rest) = lengths, _opened(store, lengths)
    for b in range(blocks):
        own = part(vector, b * entries, entries)
        if size == entries:
            _solve(factors[b], own, transposed)
            continue
        for j in range(size):
            scratch[j] = scratch[size + j] = overlap(kept[b, j], own)
        _solve(factors[b], scratch, transposed)
        scale(own, rest[b].real)
        for j in range(size):
            share = scratch[j] - rest[b].real * scratch[size + j]
            for i in range(entries):
                own[i] = add_product(own[i], share, kept[b, j, i])


@compiled
def apply(work: Preconditioner, vector: View, transposed: bool) -> None:
    variables, stored = work.variables, 0
    for v in range(len(work.scales)):
        own, lengths = part(vector, variables.first[v], variables.width[v]), _lengths(variables, v)
        store, stored = part(work.store, stored, _stored(variables, v)), stored + _stored(variables, v)
        if variables.parts[v] == 1:
            _apply(store, lengths, own, work.scratch, transposed)
        else:
            _apply(_paired(store), lengths, _paired(own), _paired(work.scratch), transposed)
        scale(own, work.scales[v])
