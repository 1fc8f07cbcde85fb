"""Finding the powers and phasors on a tape, and the blocks into which their amplitudes divide each variable."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from torchsec.kernels import tape as op
from torchsec.kernels.tape import Builder, Instruction

# A block of up to so many entries is always kept whole.
_SMALL = 8
_MOST_DIRECTIONS = 24
_SQUARED = op.FIRST_VARIABLE << (op.LAST_BIT + 1)
_VARIABLES = _SQUARED - op.FIRST_VARIABLE


class Blocks(NamedTuple):
    order: np.ndarray  # the variable's coordinates, block by block
    entries: int
    directions: int


class Structure:
    """`variables` holds the slots of each variable's coordinates.

    Attributes:
        marks: as `Builder.finish` takes them.
    """

    def __init__(self, builder: Builder, variables: Sequence[np.ndarray], outputs: np.ndarray) -> None:
        self.instructions, self.variables = builder.instructions, variables
        self.sources = np.zeros(len(builder.is_varying) + 1, np.int64)
        for index, slots in enumerate(variables):
            self.sources[slots] = self._bit(index)
        curved = [
            self._follow(*pair) for pair in zip(self.instructions, builder.needed(outputs, False)[1], strict=True)
        ]
        self.is_amplitude = np.zeros(len(self.sources), bool)
        for instruction, bits in zip(self.instructions, curved, strict=True):
            for operand in instruction.operands:
                self.is_amplitude[operand.read(bits > 0)[..., None] + np.arange(operand.width)] = True
        leading = builder.needed(np.flatnonzero(self.is_amplitude), False)[1]
        self.marks = [
            np.stack([self.sources[instruction.out] & np.where(is_leading, -1, op.FIRST_VARIABLE - 1), bits], 1)
            for instruction, is_leading, bits in zip(self.instructions, leading, curved, strict=True)
        ]

    @staticmethod
    def _bit(variable: int) -> int:
        return op.FIRST_VARIABLE << min(variable, op.LAST_BIT)

    def is_power(self, slots: np.ndarray) -> np.ndarray:
        return (self.sources[slots] & _SQUARED) > 0

    def _follow(self, instruction: Instruction, is_live: np.ndarray) -> np.ndarray:
        """Notes the variables on which each element depends. Returns those in which it is curved."""
        read = []
        for slots, width, picks in instruction.operands:
            bits = self.sources[slots] | self.sources[slots + (width - 1)]
            read.append(bits if picks is None else np.bitwise_or.reduce(bits, 1)[picks])
        own = np.bitwise_or.reduce(read) * (not instruction.primitive.is_unit)
        is_curved, is_kink = instruction.primitive.is_curved, instruction.kinks is not None
        own |= (own > 0) * (
            op.FROM_KINKS * is_kink + op.AFTER_POWERS * is_curved + _SQUARED * (is_curved and not is_kink)
        )
        self.sources[instruction.outputs] = own[:, None]
        return (np.bitwise_and.reduce(read) & _VARIABLES) * (is_live & is_curved)

    def _ties(self, bit: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pairs of slots that belong to one block if both depend on the variable."""
        for instruction, marks in zip(self.instructions, self.marks, strict=True):
            is_leading, is_curved = (marks.T & bit) > 0
            yield instruction.out[is_leading, None], instruction.outputs[is_leading]
            for operand in instruction.operands:
                read = operand.read(is_leading | is_curved)
                yield read, read + (operand.width - 1)
                yield instruction.out[is_leading, None], operand.read(is_leading)
            if (products := instruction.primitive.products) and is_curved.any():
                terms = products(*(x.read(is_curved) for x in instruction.operands), instruction.flag)[0]
                yield terms[0][1:]

    def blocks(self, variable: int, parts: int) -> Blocks:
        """Blocks of several sizes are taken as one."""
        own, is_own = self.variables[variable], (self.sources & self._bit(variable)) > 0
        ties = [(own[::parts], own[parts - 1 :: parts]), *self._ties(self._bit(variable))]
        pairs = np.concatenate([np.stack(np.broadcast_arrays(*pair)).reshape(2, -1) for pair in ties], 1)
        pairs = pairs[:, is_own[pairs].all(0)]
        labels = connected_components(coo_array((np.ones(pairs.shape[1]), pairs), (len(is_own),) * 2), False)[1]
        sizes = np.unique(labels[own], return_counts=True)[1]
        labels *= sizes.min() == sizes.max()
        is_derived = self.is_amplitude & is_own
        is_derived[own] = False
        entries = int((labels[own] == labels[own[0]]).sum()) // parts
        rank = -(-np.bincount(labels[is_derived], minlength=1).max() // parts)
        is_shared = (self.sources[is_derived] & _VARIABLES != self._bit(variable)).any()
        # Where another variable can make up for a large block's stiff directions, knowing those does not pay.
        directions = 0 if is_shared else min(rank + 1, _MOST_DIRECTIONS)
        is_dense = entries <= max(3 * directions, _SMALL)
        return Blocks(np.argsort(labels[own], kind="stable"), entries, entries if is_dense else directions)
