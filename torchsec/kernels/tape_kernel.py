"""Running a tape in lanes: its values forwards, its gradient backwards, and products with its Gauss-Newton matrix."""

from typing import NamedTuple

from torchsec.kernels import tape as op
from torchsec.kernels import tape_operations as loops
from torchsec.kernels.compiler import compiled, with_compiled_methods
from torchsec.kernels.numbers import lane
from torchsec.kernels.tape import Inputs, Tape
from torchsec.kernels.tape_operations import EXACT, GRADIENT, MAGNITUDES, SHARP, SMOOTH, Base, Step, complex_at
from torchsec.kernels.views import View, clear, copy, new_complexes, new_lanes, part

EVERYTHING = -1


@compiled
def allocate(space: View, tape: Tape) -> "Machine":
    return Machine(
        tape,
        new_lanes(space, tape.slots),
        new_lanes(space, tape.slots),
        new_complexes(space, len(tape.fixed)),
        new_lanes(space, tape.kinks),
        new_lanes(space, tape.kinks),
        new_lanes(space, tape.scratch),
    )


@compiled
def allocate_base(space: View, tape: Tape) -> Base:
    count = tape.slots - tape.first_varying
    return Base(new_lanes(space, count), new_lanes(space, count), tape.first_varying)


@with_compiled_methods
class Machine(NamedTuple):
    tape: Tape
    values: View
    adjoints: View
    fixed: View
    # For each kink.
    widths: View
    weights: View
    scratch: View

    def load(self, inputs: Inputs) -> None:
        """Takes one instance's inputs, and computes all that depends on no variable."""
        tape, values = self.tape, self.values
        for i in range(len(inputs.shared_slots)):
            values[inputs.shared_slots[i]] = inputs.shared_values[i]
        for i in range(len(inputs.own_slots)):
            values[inputs.own_slots[i]] = inputs.own_values[i]
        for i in range(len(tape.literals)):
            values[tape.literal_slots[i]] = tape.literals[i]
        for kink in range(tape.kinks):
            self.widths[kink] = SHARP
        self.forward(op.CONSTANTS, EVERYTHING, EXACT, self.widths)
        for i in range(len(tape.fixed)):
            self.fixed[i] = lane(complex_at(values, tape.fixed[i]), 0)

    def belongs(self, number: int, parts: int, within: int) -> bool:
        """Whether an instruction belongs to one of the `parts`, and also to one of `within`."""
        return self.tape.code[number, op.PARTS] & parts != 0 and self.tape.code[number, op.PARTS] & within != 0

    def is_for_units(self, number: int) -> bool:
        return self.tape.code[number, op.TRAITS] & op.FOR_UNITS != 0

    def has_units(self) -> bool:
        found = False
        for number in range(len(self.tape.code)):
            found |= self.is_for_units(number)
        return found

    def step(self, number: int, mode: int, centres: View) -> Step:
        code = self.tape.code[number]
        rows = part(self.tape.rows, code[op.FIRST_ROW], code[op.LAST_ROW] - code[op.FIRST_ROW])
        return Step(
            code[op.OPCODE],
            rows,
            code[op.LENGTH],
            code[op.FLAG],
            code[op.TRAITS],
            mode,
            self.tape.lists,
            self.fixed,
            self.scratch,
            self.widths,
            self.weights,
            centres,
        )

    def forward(self, parts: int, within: int, mode: int, centres: View) -> None:
        for number in range(len(self.tape.code)):
            if self.belongs(number, parts, within) and (mode == EXACT or not self.is_for_units(number)):
                step = self.step(number, mode, centres)
                loops.forward(step.opcode, (step, self.values))

    def varying(self, slots: View) -> View:
        return part(slots, self.tape.first_varying, self.tape.slots - self.tape.first_varying)

    def clear_adjoints(self) -> None:
        clear(self.varying(self.adjoints))

    def backward(self, parts: int, within: int, mode: int) -> None:
        """From the outputs' adjoints."""
        for number in range(len(self.tape.code) - 1, -1, -1):
            if self.belongs(number, parts, within) and not self.is_for_units(number):
                step, adjoints = self.step(number, mode, self.widths), self.adjoints
                for e in range(len(step.rows) if mode == MAGNITUDES and step.traits & op.IS_LOGARITHM else 0):
                    adjoints[step.rows[e, 0]] = abs(adjoints[step.rows[e, 0]])
                loops.backward(step.opcode, (step, self.values, adjoints))

    def remember(self, base: Base) -> None:
        copy(base.values, self.varying(self.values))
        copy(base.adjoints, self.varying(self.adjoints))

    def gauss_newton(self, base: Base, variable: int, centres: View) -> None:
        """Leaves in a variable's adjoints the matrix at the base, times the variable's move from there."""
        own = op.FIRST_VARIABLE << min(variable, op.LAST_BIT)
        self.forward(own, EVERYTHING, SMOOTH, centres)
        self.clear_adjoints()
        for number in range(len(self.tape.code)):
            if self.tape.code[number, op.CURVED] & own:
                step = self.step(number, SMOOTH, centres)
                loops.gauss_newton(step.opcode, (step, self.values, self.adjoints, base))
        self.backward(own, EVERYTHING, GRADIENT)
