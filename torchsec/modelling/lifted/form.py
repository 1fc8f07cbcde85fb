"""A statement's lifted form, which all its instances share.

It has real semidefinite blocks X, and a vector y. Each entry of y is a real variable's entry, a *sum* of ⟨A, X⟩ and of
other entries, or an atom of sums. The objective is one entry, and each constraint is a limit on one.
"""

import collections
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from torchsec.kernels.tape import ONE
from torchsec.modelling.analysis import joined
from torchsec.modelling.caching import cached
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.instance import VARIABLE
from torchsec.modelling.lifted import algebra, atoms
from torchsec.modelling.lifted.algebra import PAIR, SCALAR, UNIT, Sum, combined, number, plus
from torchsec.modelling.lifted.gates import gated_coordinates
from torchsec.modelling.lifted.parsing import Parser, analysis_of, is_lifted, one_column
from torchsec.modelling.terms import AffineMap, Writer, linear

# What a block's last coordinate is, if it stands for the number 1.
BORDER = -1


class Pieces(NamedTuple):
    """The parts of some sums' matrices in one block, which all have the same coordinates of it."""

    block: int
    support: np.ndarray
    sums: np.ndarray
    first: int  # among an instance's numbers

    @property
    def end(self) -> int:
        return self.first + len(self.sums) * len(self.support) ** 2

    def of(self, numbers: np.ndarray) -> np.ndarray:
        """A view [B, sums, support, support]."""
        return numbers[:, self.first : self.end].reshape(len(numbers), len(self.sums), *[len(self.support)] * 2)


class Blocks:
    """Their sizes, and the pieces of all sums."""

    def __init__(self, sizes: Sequence[int], pieces: Sequence[Pieces]) -> None:
        self.sizes, self.pieces, self.starts = list(sizes), list(pieces), np.cumsum([0, *sizes])
        self.count = pieces[-1].end if pieces else 0

    def split(self, entries: np.ndarray) -> list[np.ndarray]:
        """Each matrix [N, size, size], from all their entries [·, N]."""
        parts = np.split(entries.T, np.cumsum([x * x for x in self.sizes], dtype=int), 1)
        return [x.reshape(len(x), size, size) for x, size in zip(parts, self.sizes, strict=False)]


class Level(NamedTuple):
    """Sums, and then atoms, that need only the levels before them. Each sum's terms are padded to one length."""

    sums: np.ndarray
    terms: np.ndarray  # [length, sums], the numbers of terms; the last term of all is a zero
    atoms: list[atoms.Atoms]


class Coefficients:
    """Constant sums, as their values for each instance."""

    def __init__(self) -> None:
        self.sums = list[Sum]()

    def add(self, terms: Sum) -> int:
        self.sums.append(terms)
        return len(self.sums) - 1

    def finish(self) -> None:
        terms = [(k, factors, weight) for k, own in enumerate(self.sums) for (_, factors), weight in own]
        self.slots = sorted({slot for _, factors, _ in terms for slot, _ in factors})
        places, longest = {x: k for k, x in enumerate(self.slots)}, max([1, *(len(x[1]) for x in terms)])
        self.factors = np.full((longest, len(terms)), 4 * len(places))
        for column, (_, factors, _) in enumerate(terms):
            self.factors[: len(factors), column] = [taken * len(places) + places[slot] for slot, taken in factors]
        rows, _, weights = zip(*terms, strict=True)
        self.weights = csr_array((weights, (rows, range(len(terms)))), (len(self.sums), len(terms)))

    def of(self, constants: np.ndarray) -> np.ndarray:
        """[sums, B], from the values [slots, B]. A mask's zero outweighs an infinity."""
        table = np.concatenate(
            [constants, 1 / constants, constants != 0, constants == 0, np.ones((1, constants.shape[1]))]
        )
        factors = table[self.factors]
        return np.asarray(self.weights @ np.where((factors == 0).any(0), 0.0, factors.prod(0)))


class LiftedForm:
    """
    Attributes:
        sums: each one's entry of y.
        term_sums, term_variables, term_numbers: of their terms in y, and each coefficient's place in `coefficients`.
        limits: rows of an entry of y, 1 for a ceiling or −1 for a floor, and the limit's place in `coefficients`.
        coordinates: for each block, its places among the real numbers of the lifted variables.
        entries: for each variable that has them, the entries of y that are its own or the numbers of its levels.
        gates: for each such place, the entry of y that switches it on, or −1.
        is_auxiliary: the entries of y that only serve a `MatrixFunction`.
    """

    def __init__(self, formulation: Formulation, problem: Any, gates: tuple[str, ...]) -> None:
        self.analysis = analysis = analysis_of(formulation, problem)
        self.variables = one_column(formulation, problem)
        self.lifted = [k for k, x in self.variables.items() if k not in gates and is_lifted(analysis, k, x)]
        self.parser = parser = Parser(analysis, self.lifted, gates, formulation.constraints.senses, problem.minimise)
        self.point = joined([self.slots(x) for x in self.lifted])
        self.coefficients, self.size, self.entries = Coefficients(), 0, dict[str, np.ndarray]()
        self._of_symbols, self._of_sums, self._limits = dict[int, int](), dict[Sum, int](), list[tuple[int, ...]]()
        self._sums, self._atoms, self._depths = list[tuple[int, Sum]](), list[tuple[int, Any, list[int]]](), list[int]()
        self.lines = dict[int, str]()
        self.objective = self._variable(parser.objective)
        for excess in (x for x in parser.excesses if algebra.split(x)[1]):
            self._limit(excess)
        for name in self.variables:
            self._add_set(name)
        for zero in parser.zeros:
            self._limit(zero, is_equal=True)
        self.diagonals = np.array(list(map(self._variable, parser.diagonals)), int)
        self._find_amplitudes(gates)
        self._find_blocks()
        self._arrange()

    @staticmethod
    @cached(lambda formulation, problem, gates=(): (formulation, problem.minimise, gates))
    def of(formulation: Formulation, problem: Any, gates: tuple[str, ...] = ()) -> "LiftedForm":
        return LiftedForm(formulation, problem, gates)

    def slots(self, name: str) -> np.ndarray:
        return self.analysis.inputs[VARIABLE + name].ravel()

    def is_extra(self, block: int) -> bool:
        """Whether it only serves a `MatrixFunction`."""
        return bool(self.coordinates[block][0] >= len(self.point))

    def _terms_of(self, entry: int) -> Sum:
        return next(terms for own, terms in self._sums if own == entry)

    def pairs_in(self, entry: int) -> list[tuple[int, ...]]:
        """Of a sum: each product's block and its two amplitudes."""
        symbols = dict.fromkeys(x for (x, _), _ in self._terms_of(entry) if self._is_pair(x))
        return [(self._owners[x], *self.parser.algebra.symbols[x].arguments) for x in symbols]

    def slots_in(self, entry: int) -> list[tuple[list[int], bool]]:
        """Of each term of a sum: the slots that it multiplies, and whether it is just their product."""
        found = []
        for (symbol, factors), _ in self._terms_of(entry):
            amplitudes = self.parser.algebra.symbols[symbol].arguments if self._is_pair(symbol) else ()
            is_plain = (symbol == UNIT or bool(amplitudes)) and all(x == algebra.PLAIN for _, x in factors)
            found.append(([*amplitudes, *(slot for slot, _ in factors)], is_plain))
        return found

    def slots_of_limits(self) -> list[list[int]]:
        return [
            [slot for slot, _ in factors]
            for place in self.limits[:, 2]
            for (_, factors), _ in self.coefficients.sums[place]
        ]

    def is_sum_of_squares(self, entry: int, moves: np.ndarray) -> bool:
        """Whether its products are squares with positive coefficients, and none of these slots is in its constant."""
        for (symbol, factors), weight in self._terms_of(entry):
            if self._is_pair(symbol):
                a, b = self.parser.algebra.symbols[symbol].arguments
                if a != b or weight < 0 or not all(self.parser.algebra.is_nonnegative(slot) for slot, _ in factors):
                    return False
            elif any(moves[slot] for slot, _ in factors):
                return False
        return True

    def _new(self, needs: Sequence[int] = (), step: int = 0) -> int:
        self._depths.append(max((self._depths[x] for x in needs), default=0) + step)
        self.size += 1
        return self.size - 1

    def _of_symbol(self, number: int) -> int:
        if number not in self._of_symbols:
            symbol = self.parser.algebra.symbols[number]
            arguments = [] if symbol.kind == SCALAR else list(map(self._variable, symbol.arguments))
            self._of_symbols[number] = entry = self._new(arguments, symbol.kind != SCALAR)
            if arguments:
                self._atoms.append((entry, symbol, arguments))
                self.lines[entry] = self.parser.lines.get(number, "")
        return self._of_symbols[number]

    def _is_pair(self, symbol: int) -> bool:
        return bool(self.parser.algebra.symbols[symbol].kind == PAIR)

    def _variable(self, terms: Sum) -> int:
        others = [x for (x, _), _ in terms if x != UNIT and not self._is_pair(x)]
        if others and terms == algebra.bare(others[0]):
            return self._of_symbol(others[0])
        if terms not in self._of_sums:
            self._of_sums[terms] = entry = self._new(list(map(self._of_symbol, others)))
            self._sums.append((entry, terms))
        return self._of_sums[terms]

    def _limit(self, excess: Sum, is_equal: bool = False) -> None:
        """Its first weight becomes 1, so that a floor and a ceiling on one sum share an entry."""
        offset, rest = algebra.split(excess)
        weight = rest[0][1]
        entry = self._variable(tuple((key, x / weight) for key, x in rest))
        place = self.coefficients.add(combined([(-1 / weight, offset)]))
        self._limits += [(entry, side, place) for side in ((1, -1) if is_equal else (1 if weight > 0 else -1,))]

    def _add_set(self, name: str) -> None:
        variable, slots, parser = self.variables[name], self.slots(name).tolist(), self.parser
        if variable.has_angles:
            for real, imaginary in zip(slots[::2], slots[1::2], strict=True):
                squares = plus(parser.pair(real, real), parser.pair(imaginary, imaginary))
                self._limit(plus(squares, number(-1.0)), is_equal=True)
        if variable.has_angles and variable.levels:
            parts = zip(*(map(parser.of, slots[k::2]) for k in range(2)), strict=True)
            own = [parser.algebra.symbol(atoms.PhaseLevel, x, variable.levels) for x in parts]
        elif variable.is_selection or name not in self.lifted:
            own = list(map(parser.of, slots))
        else:
            return
        self.entries[name] = np.array(list(map(self._variable, own)))
        if variable.is_selection and name in self.lifted:
            for slot, x in zip(slots, own, strict=True):
                self._limit(plus(parser.pair(slot, slot), x, -1.0), is_equal=True)
        for first in range(0, len(own), variable.shape[-1]) if variable.count is not None else ():
            total = combined((1.0, x) for x in own[first : first + variable.shape[-1]])
            self._limit(plus(total, number(-1.0 * variable.count)), is_equal=True)

    def _find_amplitudes(self, gates: tuple[str, ...]) -> None:
        """Each one's coefficients on the coordinates, and last its offset. Further blocks follow the variables."""
        analysis, symbols, extra = self.analysis, self.parser.algebra.symbols, sum(self.parser.extra_blocks)
        self.pairs = sorted({x for _, terms in self._sums for (x, _), _ in terms if self._is_pair(x)})
        slots = np.unique(
            [
                ONE,
                *(slot for x in self.pairs for slot in symbols[x].arguments),
                *range(analysis.size, analysis.size + extra),
            ]
        )
        self.sides = {x: np.searchsorted(slots, symbols[x].arguments) for x in self.pairs}
        writer, switches = Writer(analysis.size + extra), joined([self.slots(x) for x in gates])
        writer.put(switches, linear(1, np.full(len(switches), ONE)))
        writer.steps(analysis)
        self.map = AffineMap(analysis, writer, np.r_[self.point, analysis.size : analysis.size + extra], slots)
        homogeneous = analysis.degrees({VARIABLE + x: 1 for x in self.lifted}).homogeneous
        has_offset = np.r_[homogeneous, np.ones(extra)][slots] != 1
        self.supports = np.zeros((len(slots), self.map.width + 1), bool)
        self.supports[self.map.rows, self.map.columns] = True
        self.supports[:, BORDER] = has_offset
        self.gates = np.full(self.map.width + 1, -1)
        if gates:
            pairs = [symbols[x].arguments for x in self.pairs]
            found = gated_coordinates(self.parser, writer, self.lifted, gates, self.point, pairs)
            entries = joined([self.entries[x] for x in gates])
            self.gates[: len(found)] = np.where(found < 0, -1, entries[found])

    def _find_blocks(self) -> None:
        """Coordinates that meet in a product share a block, and so do the two parts of a complex number."""
        width, sides = self.map.width, np.array(list(self.sides.values()), int).reshape(-1, 2)
        used = self.supports[sides].any(1)
        is_complex = joined([np.full(len(self.slots(x)), self.variables[x].is_complex) for x in self.lifted]) > 0
        twins = np.flatnonzero(np.r_[is_complex, np.ones(width - len(is_complex), bool)]).reshape(-1, 2)
        meets = csr_array(1.0 * used[:, :width])
        links = csr_array((np.ones(len(twins)), twins.T), (width, width)) + meets.T @ meets
        labels = connected_components(links, directed=False)[1] if width else np.zeros(0, int)
        kept, self.coordinates = np.flatnonzero(used[:, :width].any(0)), list[np.ndarray]()
        owners = np.searchsorted(np.unique(labels[kept]), labels[used[:, :width].argmax(1)]) if len(kept) else kept
        for block, label in enumerate(np.unique(labels[kept])):
            own = kept[labels[kept] == label]
            self.coordinates.append(np.r_[own, BORDER] if used[owners == block, BORDER].any() else own)
        self._owners, self._used = (
            dict(zip(self.pairs, map(int, owners), strict=True)),
            dict(zip(self.pairs, used, strict=True)),
        )
        for block in (k for k, x in enumerate(self.coordinates) if x[-1] == BORDER):
            one = self.parser.algebra.symbol(PAIR, (ONE, ONE), block)[0][0][0]
            self.sides[one], self._owners[one], self._used[one] = np.zeros(2, int), block, self.supports[0]
            self._limit(plus(algebra.bare(one), number(-1.0)), is_equal=True)

    def _arrange(self) -> None:
        terms, products = [], collections.defaultdict[tuple[int, int], list[tuple[int, int]]](list)
        self.offsets = np.array([self.coefficients.add(algebra.split(x)[0]) for _, x in self._sums])
        for row, (_, own) in enumerate(self._sums):
            for symbol, group in itertools.groupby(algebra.split(own)[1], lambda x: x[0][0]):
                place = self.coefficients.add(tuple(((UNIT, factors), x) for (_, factors), x in group))
                if self._is_pair(symbol):
                    products[self._owners[symbol], row].append((symbol, place))
                else:
                    terms.append((row, self._of_symbols[symbol], place))
        self.sums, self.limits = np.array([x for x, _ in self._sums], int), np.array(self._limits, int).reshape(-1, 3)
        terms.append((0, 0, self.coefficients.add(())))
        self.term_sums, self.term_variables, self.term_numbers = np.array(terms).T
        self.coefficients.add(number(1.0))
        self.coefficients.finish()
        self._arrange_pieces(products)
        self.levels = [self._level(depth) for depth in range(max(self._depths) + 1)]
        self.atoms = [x for level in self.levels for x in level.atoms]
        self.is_auxiliary, self.has_part = np.zeros(self.size, bool), np.zeros(len(self.sums), bool)
        for piece in self.blocks.pieces:
            self.has_part[piece.sums] = True
            self.is_auxiliary[self.sums[piece.sums]] |= self.is_extra(piece.block)

    def _arrange_pieces(self, products: dict[tuple[int, int], list[tuple[int, int]]]) -> None:
        """`products` lists the pairs in each block and sum, with their coefficients' places."""
        groups = collections.defaultdict[tuple[int, tuple[int, ...]], list[int]](list)
        for (block, row), own in sorted(products.items()):
            is_used = np.any([self._used[x] for x, _ in own], 0)[self.coordinates[block]]
            groups[block, tuple(np.flatnonzero(is_used))].append(row)
        pieces, self.products, zero = list[Pieces](), list[np.ndarray](), self.term_numbers[-1]
        for (block, support), rows in groups.items():
            pieces.append(Pieces(block, np.array(support), np.array(rows), pieces[-1].end if pieces else 0))
            table = np.tile([0, 0, zero], (len(rows), max(len(products[block, x]) for x in rows), 1))
            for own, row in zip(table, rows, strict=True):
                own[: len(products[block, row])] = [(*self.sides[x], place) for x, place in products[block, row]]
            self.products.append(np.moveaxis(table, 2, 0))
        self.blocks = Blocks(list(map(len, self.coordinates)), pieces)

    def _level(self, depth: int) -> Level:
        rows = np.flatnonzero(np.array(self._depths)[self.sums] == depth)
        own = [np.flatnonzero(self.term_sums[:-1] == x) for x in rows]
        terms = np.full((max(map(len, own), default=0), len(rows)), len(self.term_sums) - 1)
        for column, numbers in enumerate(own):
            terms[: len(numbers), column] = numbers
        groups = collections.defaultdict[Any, list[list[int]]](list)
        for entry, symbol, arguments in (x for x in self._atoms if self._depths[x[0]] == depth + 1):
            groups[symbol.kind, symbol.parameter, symbol.has_domain, len(arguments)].append([entry, *arguments])
        found = [kind(np.array(x)[:, 0], np.array(x).T[1:], *options[:2]) for (kind, *options), x in groups.items()]
        return Level(rows, terms, found)
