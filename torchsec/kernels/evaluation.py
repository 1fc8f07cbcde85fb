"""A kernel that only runs a tape: its outputs at given points, and the gradient of their weighted sum."""

from typing import NamedTuple

from torchsec.kernels import tape as op
from torchsec.kernels import tape_kernel
from torchsec.kernels.compiler import with_compiled_methods
from torchsec.kernels.numbers import WIDTH, lane, lane_numbers, lanes, where
from torchsec.kernels.tape import Inputs, Tape
from torchsec.kernels.tape_kernel import EVERYTHING, Machine
from torchsec.kernels.tape_operations import EXACT, GRADIENT, WEIGHTED
from torchsec.kernels.views import View, new_lanes

_VARYING = op.CONSTRAINTS | op.OBJECTIVE


class Readings(NamedTuple):
    outputs: View  # [P, m]
    # At the first point, with the kinks' weights in place of the kinks. Both may be empty.
    weighted_outputs: View  # [m]
    gradient: View  # [n]


@with_compiled_methods
class Evaluation(NamedTuple):
    """The evaluation."""

    tape: Tape
    inputs: Inputs
    point_slots: View  # [n]
    output_slots: View  # [m]
    points: View  # [P, n]
    kink_weights: View
    output_weights: View  # [m]

    def allocate(self, space: View) -> "Evaluator":
        return Evaluator(tape_kernel.allocate(space, self.tape), new_lanes(space, self.tape.kinks))


@with_compiled_methods
class Evaluator(NamedTuple):
    machine: Machine
    centres: View

    def solve(self, given: Evaluation, answer: Readings) -> None:
        self.machine.load(given.inputs)
        for first in range(0, len(given.points), WIDTH):
            self.read(given, answer, first, min(WIDTH, len(given.points) - first))
            if first == 0 and len(answer.gradient):
                self.differentiate(given, answer)

    def read(self, given: Evaluation, answer: Readings, first: int, count: int) -> None:
        values = self.machine.values
        for i in range(len(given.point_slots)):
            entries = lanes(given.points[first, i])
            for k in range(1, count):
                entries = where(lane_numbers() == k, given.points[first + k, i], entries)
            values[given.point_slots[i]] = entries
        self.machine.forward(_VARYING, EVERYTHING, EXACT, self.centres)
        for k in range(count):
            for j in range(len(given.output_slots)):
                answer.outputs[first + k, j] = lane(values[given.output_slots[j]], k)

    def differentiate(self, given: Evaluation, answer: Readings) -> None:
        machine = self.machine
        for kink in range(len(self.centres)):
            self.centres[kink] = given.kink_weights[kink]
        machine.forward(_VARYING * (len(self.centres) > 0), EVERYTHING, WEIGHTED, self.centres)
        machine.clear_adjoints()
        for j in range(len(given.output_slots)):
            answer.weighted_outputs[j] = lane(machine.values[given.output_slots[j]], 0)
            machine.adjoints[given.output_slots[j]] += given.output_weights[j]
        machine.backward(_VARYING, EVERYTHING, GRADIENT)
        for i in range(len(given.point_slots)):
            answer.gradient[i] = lane(machine.adjoints[given.point_slots[i]], 0)
