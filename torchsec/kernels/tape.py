"""A tape of arithmetic on numbered slots, and building one. `tape_kernel.py` runs it forwards and backwards.

A slot holds one real number. A complex number takes two in a row, and goes by the first. An instruction applies one
primitive to many elements, and each element is a row of four integers: its output, and up to three operands. An
operand is a slot, or the start of a list of slots. The last place of a kink holds its number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchsec.core.device import require_memory
from torchsec.kernels.primitives import NORM, PRIMITIVES, TOP_EIGENVALUES, Primitive

# What finding a tape's blocks takes at its peak, for each slot that an element reads.
_BYTES_FOR_A_READ = 100

ZERO, ONE = 0, 2
# The columns of an instruction. `PARTS` holds a bit for each part of the tape that it belongs to, and `CURVED` one for
# each variable in which it is a power or a phasor.
OPCODE, FIRST_ROW, LAST_ROW, LENGTH, FLAG, TRAITS, PARTS, CURVED = range(8)
# The bits of `TRAITS`. An operand is fixed if it is constant in all elements. A kink that was given no number, as in a
# variable's own decoding, stays exact, so the search does not count it as one. What only leads to a unit runs in exact
# forward passes alone.
FIRST_IS_FIXED, SECOND_IS_FIXED, ONLY_FIRST_OUTPUT, IS_KINK, IS_RATE, IS_LOGARITHM = (1 << k for k in range(6))
IS_NORM, IS_SPECTRAL, FOR_UNITS = (1 << k for k in range(6, 9))
# What depends on no variable, what the constraints need, and the rest; the kinks and all that follows them; and what
# follows a power or a phasor. Each further bit is the part that leads from one variable to their amplitudes.
CONSTANTS, CONSTRAINTS, OBJECTIVE, FROM_KINKS, AFTER_POWERS, FIRST_VARIABLE = (1 << k for k in range(6))
# Any further variables share the last bit.
LAST_BIT = 50


class Tape(NamedTuple):
    """Each array has a leading axis of length 1, since all instances share it."""

    code: np.ndarray
    rows: np.ndarray
    lists: np.ndarray
    fixed: np.ndarray  # the slots of the constants that are held outside the lanes
    literal_slots: np.ndarray
    literals: np.ndarray
    slots: int
    first_varying: int
    kinks: int
    largest_matrix: int  # that is inverted
    scratch: int  # the lanes that any instruction needs


class Inputs(NamedTuple):
    """The slots and the values that all instances share, and those that each has of its own."""

    shared_slots: np.ndarray
    shared_values: np.ndarray
    own_slots: np.ndarray
    own_values: np.ndarray


def varying_code(tape: Tape) -> np.ndarray:
    """The instructions that run at each point, and not just once for an instance."""
    return tape.code[0][(tape.code[0, :, PARTS] & CONSTANTS) == 0]


class Operand(NamedTuple):
    """For each element one slot, or with `picks` one of the lists [count, length] of slots."""

    slots: np.ndarray
    width: int = 1
    picks: np.ndarray | None = None

    def read(self, elements: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The first slot of each entry that these elements read, [elements, length]."""
        return self.slots[elements, None] if self.picks is None else self.slots[self.picks[elements]]


class Instruction(NamedTuple):
    primitive: Primitive
    out: np.ndarray
    width: int
    operands: tuple[Operand, ...]
    flag: int
    kinks: np.ndarray | None

    @property
    def outputs(self) -> np.ndarray:
        """All slots that each element writes, [elements, width]."""
        return self.out[:, None] + np.arange(self.width)


class Builder:
    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.is_varying = np.zeros(0, bool)
        self.literals: dict[complex, int] = {}
        self.reads = 0
        self.literal(np.array([0.0, 1.0]))

    def require_room(self, reads: int) -> None:
        """For a tape that reads so many more slots."""
        needed = _BYTES_FOR_A_READ * (self.reads + reads)
        require_memory(needed, "statement: its compiled form", "Make the problem smaller")

    def allocate(self, count: int, is_varying: bool | np.ndarray) -> np.ndarray:
        first = len(self.is_varying)
        self.is_varying = np.concatenate([self.is_varying, np.broadcast_to(is_varying, count)])
        return np.arange(first, first + count)

    def literal(self, values: np.ndarray) -> np.ndarray:
        """The slots of these numbers, each of which also serves as a complex one."""
        distinct, places = np.unique(values, return_inverse=True)
        # One list, since NaN is found only as the same object.
        numbers = distinct.tolist()
        new = [x for x in numbers if x not in self.literals]
        self.literals.update(zip(new, self.allocate(2 * len(new), False)[::2].tolist(), strict=True))
        return np.array([self.literals[x] for x in numbers], np.int64)[places].reshape(np.shape(values))

    def emit(
        self,
        primitive: Primitive,
        *operands: Operand,
        width: int | None = None,
        flag: int = 0,
        kinks: np.ndarray | None = None,
        is_paired: bool = False,
    ) -> np.ndarray:
        """The first slot of each element's output. Its slots all vary if one of its operands does.

        With `is_paired`, each two elements are the parts of a complex number, and stay side by side.
        """
        reads = sum(x.slots.size if x.picks is None else len(x.picks) * x.slots.shape[1] for x in operands)
        self.require_room(reads)
        self.reads += reads
        varies = [
            self.is_varying[x.slots] if x.picks is None else self.is_varying[x.slots].any(1)[x.picks] for x in operands
        ]
        varying = np.logical_or.reduce(varies)
        if is_paired:
            varying = np.repeat(varying.reshape(-1, 2).any(1), 2)
        width = width or primitive.width
        out = self.allocate(width * len(varying), np.repeat(varying, width))[::width]
        self.instructions.append(Instruction(primitive, out, width, operands, flag, kinks))
        return out

    def needed(self, outputs: np.ndarray, with_units: bool = True) -> tuple[np.ndarray, list[np.ndarray]]:
        """The slots that these outputs need, and each instruction's elements that give them."""
        needed, elements = np.zeros(len(self.is_varying), bool), []
        needed[outputs] = True
        for instruction in reversed(self.instructions):
            elements.append(
                live := needed[instruction.outputs].any(1) & (with_units or not instruction.primitive.is_unit)
            )
            for operand in instruction.operands if live.any() else ():
                read = operand.slots[live if operand.picks is None else np.unique(operand.picks[live])]
                needed[read] = needed[read + (operand.width - 1)] = True
        return needed, elements[::-1]

    def finish(
        self, inputs: np.ndarray, objective: np.ndarray, constraints: np.ndarray, marks: Sequence[np.ndarray] = ()
    ) -> tuple[Tape, np.ndarray, np.ndarray]:
        """The tape without what no output needs, each slot's new number, and the number given to each kink on it.

        `marks` holds for each instruction its elements' bits [elements, 2] for the variables, in `PARTS` and `CURVED`.
        """
        (read, live), early = self.needed(np.concatenate([objective, constraints])), self.needed(constraints)[1]
        moving = self.needed(np.concatenate([objective, constraints]), with_units=False)[1]
        marks = marks or [np.zeros((len(x.out), 2), np.int64) for x in self.instructions]
        kept = read.copy()
        kept[inputs] = kept[: ONE + 2] = True
        for instruction, elements in zip(self.instructions, live, strict=True):
            kept[instruction.outputs[elements]] = True
        order = np.concatenate([np.flatnonzero(kept & ~self.is_varying), np.flatnonzero(kept & self.is_varying)])
        renumbered = np.zeros(len(kept), np.int64)
        renumbered[order] = np.arange(len(order))
        writer = _Writer(renumbered, read, int((kept & ~self.is_varying).sum()))
        for part in (CONSTANTS, CONSTRAINTS, OBJECTIVE):
            for instruction, elements, is_early, moves, bits in zip(
                self.instructions, live, early, moving, marks, strict=True
            ):
                parts = np.where(
                    self.is_varying[instruction.out], np.where(is_early, CONSTRAINTS, OBJECTIVE), CONSTANTS
                )
                if len(chosen := np.flatnonzero(moves & (parts == part))):
                    writer.write(instruction, chosen, *np.bitwise_or.reduce(bits[chosen]) | (part, 0))
                if len(chosen := np.flatnonzero(elements & ~moves & (parts == part))):
                    writer.write(instruction, chosen, part, 0, for_units=True)
        slots = np.array(list(self.literals.values()))[:, None] + np.arange(2)
        values = np.array(list(self.literals), complex).view(float).reshape(-1, 2)
        tape = Tape(
            np.array(writer.code, np.int64).reshape(1, -1, CURVED + 1),
            _joined(writer.rows, (4,)),
            _joined(writer.lists),
            _joined(writer.fixed),
            renumbered[slots[kept[slots]]][None],
            values[kept[slots]][None],
            len(order),
            writer.first_varying,
            sum(map(len, writer.kinks)),
            writer.largest_matrix,
            writer.scratch,
        )
        return tape, renumbered, _joined(writer.kinks)[0]


def _joined(parts: Sequence[np.ndarray], shape: tuple[int, ...] = ()) -> np.ndarray:
    return np.concatenate([np.zeros((0, *shape), np.int64), *parts])[None]


class _Writer:
    def __init__(self, renumbered: np.ndarray, is_read: np.ndarray, first_varying: int) -> None:
        self.renumbered, self.is_read, self.first_varying = renumbered, is_read, first_varying
        self.largest_matrix = self.scratch = 0
        self.code: list[tuple[int, ...]] = []
        self.rows, self.lists, self.fixed, self.kinks = (list[np.ndarray]() for _ in range(4))

    def write(
        self, instruction: Instruction, elements: np.ndarray, parts: int, curved: int, for_units: bool = False
    ) -> None:
        primitive, length, is_constant = instruction.primitive, 0, parts & CONSTANTS
        if is_constant:
            primitive = primitive.without_table or primitive
        rows, reads = np.full((len(elements), 4), -1), []
        rows[:, 0] = self.renumbered[instruction.out[elements]]
        for column, operand in enumerate(instruction.operands, 1):
            if operand.picks is None:
                rows[:, column] = self.renumbered[operand.slots[elements]]
                reads.append(rows[:, column])
                continue
            table = self.fixed if primitive.without_table and column == 1 else self.lists
            (used, places), length = np.unique(operand.picks[elements], return_inverse=True), operand.slots.shape[1]
            rows[:, column] = sum(map(len, table)) + length * places
            table.append(self.renumbered[operand.slots[used]].ravel())
            reads.append(table[-1])
        is_kink = False
        if instruction.kinks is not None and not is_constant:
            numbers = instruction.kinks[elements].reshape(len(elements), -1)
            rows[:, 3] = sum(map(len, self.kinks)) + numbers.shape[1] * np.arange(len(elements))
            self.kinks.append(numbers.ravel())
            is_kink = bool((numbers >= 0).all())
        if primitive.commutes:
            # Constants have the lowest numbers, so they come second.
            rows[:, 1:3] = -np.sort(-rows[:, 1:3], 1)
        is_fixed = [(x < self.first_varying).all() for x in reads]
        traits = {
            FIRST_IS_FIXED: is_fixed[0],
            SECOND_IS_FIXED: is_fixed[-1],
            ONLY_FIRST_OUTPUT: not self.is_read[instruction.outputs[elements, 1:]].any(),
            IS_KINK: is_kink,
            IS_RATE: primitive.is_rate,
            IS_LOGARITHM: primitive.is_logarithm or primitive.inverts,
            IS_NORM: primitive is NORM,
            IS_SPECTRAL: is_kink and primitive is TOP_EIGENVALUES,
            FOR_UNITS: for_units,
        }
        if primitive.without_table:
            rows = rows[np.argsort(rows[:, 2], kind="stable")]
        self.largest_matrix = max(self.largest_matrix, instruction.flag * primitive.inverts)
        self.scratch = max(self.scratch, 4 * length * (primitive.inverts or primitive.ranks))
        first, bits = sum(map(len, self.rows)), sum(bit for bit, holds in traits.items() if holds)
        opcode = PRIMITIVES.index(primitive)
        self.code.append((opcode, first, first + len(rows), length, instruction.flag, bits, parts, curved))
        self.rows.append(rows)
