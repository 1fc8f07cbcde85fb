"""Products with a statement's Gauss-Newton matrix, from how a small move changes the amplitudes on its tape."""

from typing import NamedTuple

from torchsec.kernels import tape as op
from torchsec.kernels.compiler import compiled
from torchsec.kernels.numbers import Lanes, abs2, conj, join, lanes, larger, sqrt, where
from torchsec.kernels.tape import Tape
from torchsec.kernels.tape_kernel import EVERYTHING, GRADIENT, SMOOTH, Machine, instruction
from torchsec.kernels.tape_operations import add_complex, complex_at
from torchsec.kernels.views import View, as_complex, copy, new_lanes, part


class Base(NamedTuple):
    """The varying slots at the point where the matrix is taken."""

    values: View
    weights: View


@compiled
def allocate(space: View, tape: Tape) -> Base:
    return Base(new_lanes(space, tape.slots - tape.first_varying), new_lanes(space, tape.slots - tape.first_varying))


@compiled
def remember(base: Base, machine: Machine) -> None:
    copy(base.values, machine.varying(machine.values))
    copy(base.weights, machine.varying(machine.adjoints))


@compiled
def _change(base: Base, machine: Machine, slot: int) -> Lanes:
    place = slot - machine.tape.first_varying
    return machine.values[slot] - base.values[place] if place >= 0 else lanes(0.0)


@compiled
def _add_change(base: Base, machine: Machine, target: int, weight: Lanes, source: int) -> None:
    change = join(_change(base, machine, source), _change(base, machine, source + 1))
    add_complex(machine.adjoints, target, weight * change)


@compiled
def _weigh_gram(base: Base, machine: Machine, weights: View, entries: View) -> None:
    size, trace = len(weights), lanes(0.0)
    columns = len(entries) // size
    for i in range(size):
        trace += weights[i, i].real
    for i in range(size):
        for j in range(size):
            weight = (weights[i, j] + conj(weights[j, i])) * where(trace < 0, -1.0, 1.0)
            for k in range(columns):
                _add_change(base, machine, entries[i * columns + k], weight, entries[j * columns + k])


@compiled
def multiply(base: Base, machine: Machine, variable: int, centres: View) -> None:
    """Leaves in a variable's adjoints the matrix times its move from the base."""
    tape, g, lists = machine.tape, machine.adjoints, machine.tape.lists
    own = op.FIRST_VARIABLE << min(variable, op.LAST_BIT)
    machine.forward(own, EVERYTHING, SMOOTH, centres)
    machine.clear_adjoints()
    for number in range(len(tape.code)):
        kind, rows, length, size = instruction(tape, number)
        for e in range(len(rows) if tape.code[number, op.CURVED] & own else 0):
            out, a, b = rows[e, 0] - tape.first_varying, rows[e, 1], rows[e, 2]
            if kind == op.SQUARES or kind == op.NORM:
                weight = 2.0 * abs(base.weights[out])
                if kind == op.NORM:
                    weight *= 0.5 / larger(abs(base.values[out]), machine.widths[rows[e, 3]])
                for k in range(length):
                    g[lists[a + k]] += weight * _change(base, machine, lists[a + k])
            elif kind == op.PHASOR:
                g[a] += sqrt(abs2(complex_at(base.weights, out))) * _change(base, machine, a)
            elif kind == op.GRAM:
                weights = as_complex(part(base.weights, out, 2 * size * size), (size, size))
                _weigh_gram(base, machine, weights, part(lists, a, length))
            else:
                for k in range(length):
                    _add_change(base, machine, lists[a + k], complex_at(base.weights, out), lists[b + k])
                    _add_change(base, machine, lists[b + k], conj(complex_at(base.weights, out)), lists[a + k])
    machine.backward(own, EVERYTHING, GRADIENT)
