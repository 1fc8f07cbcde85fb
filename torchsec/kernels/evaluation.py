"""A kernel that only runs a tape: its outputs at given points, and the gradient of their weighted sum."""

from typing import NamedTuple

from torchsec.kernels import tape as op
from torchsec.kernels import tape_kernel
from torchsec.kernels.compiler import compiled, with_compiled_methods
from torchsec.kernels.numbers import WIDTH, Lanes, lane, lane_numbers, lanes, where
from torchsec.kernels.tape import Inputs, Tape
from torchsec.kernels.tape_kernel import EVERYTHING, Machine
from torchsec.kernels.tape_operations import EXACT, GRADIENT, WEIGHTED
from torchsec.kernels.views import View, new_lanes

_VARYING = op.CONSTRAINTS | op.OBJECTIVE


class Readings(NamedTuple):
    outputs: View  # [P, m]
    # At the first Q points, with any weights that are given for the kinks in place of the kinks.
    weighted_outputs: View  # [Q, m]
    gradient: View  # [Q, n]


@with_compiled_methods
class Evaluation(NamedTuple):
    """The evaluation."""

    tape: Tape
    inputs: Inputs
    point_slots: View  # [n]
    output_slots: View  # [m]
    points: View  # [P, n]
    kink_weights: View
    output_weights: View  # [Q, m]

    def allocate(self, space: View) -> "Evaluator":
        return Evaluator(tape_kernel.allocate(space, self.tape), new_lanes(space, self.tape.kinks))


@compiled
def _in_lanes(table: View, first: int, count: int, column: int) -> Lanes:
    """So many rows of a column. The first of them also fills the lanes that are left."""
    entries = lanes(table[first, column])
    for k in range(1, count):
        entries = where(lane_numbers() == k, table[first + k, column], entries)
    return entries


@compiled
def _write(table: View, first: int, count: int, values: View, slots: View) -> None:
    for column in range(len(slots)):
        entries = values[slots[column]]
        for k in range(count):
            table[first + k, column] = lane(entries, k)


@with_compiled_methods
class Evaluator(NamedTuple):
    machine: Machine
    centres: View

    def solve(self, given: Evaluation, answer: Readings) -> None:
        machine = self.machine
        machine.load(given.inputs)
        for first in range(0, len(given.points), WIDTH):
            count = min(WIDTH, len(given.points) - first)
            for i in range(len(given.point_slots)):
                machine.values[given.point_slots[i]] = _in_lanes(given.points, first, count, i)
            machine.forward(_VARYING, EVERYTHING, EXACT, self.centres)
            _write(answer.outputs, first, count, machine.values, given.output_slots)
            if first < len(given.output_weights):
                self.differentiate(given, answer, first, min(WIDTH, len(given.output_weights) - first))

    def differentiate(self, given: Evaluation, answer: Readings, first: int, count: int) -> None:
        machine = self.machine
        for kink in range(len(given.kink_weights)):
            self.centres[kink] = given.kink_weights[kink]
        machine.forward(_VARYING * (len(given.kink_weights) > 0), EVERYTHING, WEIGHTED, self.centres)
        _write(answer.weighted_outputs, first, count, machine.values, given.output_slots)
        machine.clear_adjoints()
        for j in range(len(given.output_slots)):
            machine.adjoints[given.output_slots[j]] += _in_lanes(given.output_weights, first, count, j)
        machine.backward(_VARYING, EVERYTHING, GRADIENT)
        _write(answer.gradient, first, count, machine.adjoints, given.point_slots)
