"""A kernel that only runs a statement's tape, forwards and backwards, at one point."""

from typing import NamedTuple

import numpy as np

from torchsec.kernels import batch, tape_kernel
from torchsec.kernels import tape as op
from torchsec.kernels.compiler import with_compiled_methods
from torchsec.kernels.numbers import lane
from torchsec.kernels.tape import Tape
from torchsec.kernels.views import View
from torchsec.modelling.compiling import compiled, kernel_arguments
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.search import ProgramSearch
from torchsec.modelling.statement import trace


class Readings(NamedTuple):
    value: View
    gradient: View


@with_compiled_methods
class Probe(NamedTuple):
    """The probe."""

    tape: Tape
    slots: View
    values: View
    point: View
    objective: int

    def allocate(self, space):
        return Reader(tape_kernel.allocate(space, self.tape))


@with_compiled_methods
class Reader(NamedTuple):
    machine: tape_kernel.Machine

    def solve(self, given, answer):
        machine = self.machine
        for i in range(len(given.slots)):
            machine.values[given.slots[i]] = given.values[i]
        machine.compute_constants()
        for i in range(len(given.point)):
            machine.values[given.tape.first_varying + i] = given.point[i]
        machine.forward(op.CONSTRAINTS | op.OBJECTIVE, tape_kernel.EVERYTHING, tape_kernel.EXACT, machine.widths)
        machine.clear_adjoints()
        machine.adjoints[given.objective] = 1.0
        machine.backward(op.CONSTRAINTS | op.OBJECTIVE, tape_kernel.EVERYTHING, tape_kernel.GRADIENT)
        answer.value[0] = lane(machine.values[given.objective], 0)
        for i in range(len(given.point)):
            answer.gradient[i] = lane(machine.adjoints[given.tape.first_varying + i], 0)


def on_kernel(problem, point):
    """The objective and its gradient in the coordinates, for a problem with one instance."""
    traced = trace(problem)
    compilation = compiled(Formulation.of(traced.statement, problem), problem)
    given, layout = kernel_arguments(ProgramSearch(), compilation, traced, problem, None, False)[0], compilation.layout
    slots, values = np.hstack([given.shared_slots, given.own_slots]), np.hstack([given.shared_values, given.own_values])
    answer = Readings(np.zeros((1, 1)), np.zeros(point.shape))
    batch.run(Probe(given.tape, slots, values, point.numpy(), layout.objective), answer, 1)
    return answer
