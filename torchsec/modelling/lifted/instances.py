"""The numbers of a lifted form for a batch of instances, its value at a point, and its intervals."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsec.core.device import require_memory
from torchsec.modelling.caching import cached
from torchsec.modelling.evaluation import tape_giving
from torchsec.modelling.lifted.boxes import ROUNDING, Box, Interval
from torchsec.modelling.lifted.form import Blocks, Level, LiftedForm
from torchsec.modelling.statement import Traced

_ALL = slice(None)


class Instances(NamedTuple):
    """Each block's coordinates are in units of their `scales`, in which X is of size 1."""

    form: LiftedForm
    blocks: Blocks
    matrices: np.ndarray  # [B, ·], of the pieces
    coefficients: np.ndarray  # [terms, B]
    offsets: np.ndarray  # [sums, B]
    limits: Box  # as they are stated
    parts: Box  # of each ⟨A, X⟩
    scales: np.ndarray  # [coordinates, B]
    traces: np.ndarray  # [blocks, B], a bound on each

    @property
    def size(self) -> int:
        return len(self.matrices)

    def _terms(self, level: Level, box: Box, rows: Any) -> tuple[np.ndarray, Interval, np.ndarray]:
        """The coefficients of a level's terms, and the ends [terms + 1, sums, N] of those and of what has no y."""
        weights, offsets = self.coefficients[:, rows][level.terms], self.offsets[level.sums][:, rows]
        ends = [np.where(weights == 0, 0.0, weights * x) for x in box.of(self.form.term_variables[level.terms])]
        rest = (x[level.sums][:, rows] + offsets for x in self.parts)
        low, high = (np.concatenate([f(*ends), x[None]]) for f, x in zip((np.minimum, np.maximum), rest, strict=True))
        return weights, (low, high), abs(offsets)

    def forward(self, box: Box, rows: Any = _ALL) -> np.ndarray:
        """For nodes of the instances in these rows. Returns where all that must be positive is known to be."""
        is_proven = np.ones(box.low.shape[1], bool)
        for level in self.form.levels:
            _, ends, _ = self._terms(level, box, rows)
            box.narrow(
                self.form.sums[level.sums],
                *(x.sum(0) + sign * ROUNDING * abs(x).sum(0) for sign, x in zip((-1, 1), ends, strict=True)),
            )
            for atoms in level.atoms:
                for own in atoms.arguments[list(atoms.positive)]:
                    is_proven &= atoms.has_domain | (box.low[own] >= 0).all(0)
                    box.low[own] = np.maximum(box.low[own], 0.0)
                atoms.forward(box)
        return is_proven

    def backward(self, box: Box, rows: Any = _ALL) -> None:
        for level in reversed(self.form.levels):
            for atoms in level.atoms:
                atoms.backward(box)
            if not level.terms.size:
                continue
            weights, ends, _ = self._terms(level, box, rows)
            left = []
            for sign, total, others in zip((-1, 1), box.of(self.form.sums[level.sums]), ends[::-1], strict=True):
                is_infinite = np.isinf(others)
                finite = np.where(is_infinite, 0.0, others)
                room = total + sign * ROUNDING * (abs(total) + abs(finite).sum(0)) - finite.sum(0) + finite[:-1]
                left.append(np.where(is_infinite.sum(0) > is_infinite[:-1], sign * math.inf, room) / weights)
            low, high = (np.where(weights > 0, a, np.where(weights < 0, b, math.nan)) for a, b in (left, left[::-1]))
            is_term = level.terms < len(self.coefficients) - 1
            box.narrow(self.form.term_variables[level.terms[is_term]], low[is_term], high[is_term])

    def tighten(self, box: Box, rows: Any = _ALL) -> None:
        self.forward(box, rows)
        self.backward(box, rows)

    def values(self, parts: np.ndarray, y: np.ndarray, rows: Any = _ALL) -> np.ndarray:
        """All of y [variables, N], from each ⟨A, X⟩ and the real variables in y."""
        y, form, weights = np.nan_to_num(y), self.form, self.coefficients[:, rows]
        for level in form.levels:
            terms = np.where(weights[level.terms] == 0, 0.0, weights[level.terms] * y[form.term_variables[level.terms]])
            y[form.sums[level.sums]] = terms.sum(0) + parts[level.sums] + self.offsets[level.sums][:, rows]
            for atoms in level.atoms:
                y[atoms.output] = atoms.value(y[atoms.arguments])
        return y

    def violation(self, y: np.ndarray, sizes: np.ndarray, rows: Any = _ALL) -> np.ndarray:
        """[N], relative to each limit, or to the variable's size where that is zero."""
        own = np.unique(self.form.limits[:, 0])
        own = own[~self.form.is_auxiliary[own]]
        misses = [
            np.where(np.isinf(end), sign * -end, sign * (y[own] - end) / np.where(end == 0, sizes[own], abs(end)))
            for sign, end in zip((-1, 1), (x[own][:, rows] for x in self.limits), strict=True)
        ]
        return np.asarray(np.nan_to_num(np.maximum(*misses).max(0, initial=0.0), nan=math.inf))

    def parts_at(self, block: int, points: np.ndarray) -> np.ndarray:
        """One block's share [sums, B, D] of each ⟨A, x·xᵀ⟩, for its vectors x [B, D, size]."""
        found = np.zeros((len(self.offsets), *points.shape[:2]))
        for pieces in (x for x in self.blocks.pieces if x.block == block):
            x = points[..., pieces.support]
            found[pieces.sums] = np.einsum("bkdi,bdi->kbd", x[:, None] @ pieces.of(self.matrices), x)
        return found

    def take(self, rows: np.ndarray) -> "Instances":
        shared = (x.nodes(rows) if isinstance(x, Box) else x[:, rows] for x in self[3:])
        return Instances._make([*self[:2], self.matrices[rows], *shared])


@cached(lambda form: (form,))
def _constants(form: LiftedForm) -> Any:
    return tape_giving(form.analysis, np.zeros(0, int), np.array([0, *form.coefficients.slots], int))


def _matrices(form: LiftedForm, traced: Traced, problem: Any, numbers: np.ndarray) -> np.ndarray:
    amplitudes, found = np.zeros((len(problem), *form.supports.shape)), np.empty((len(problem), form.blocks.count))
    if form.blocks.pieces:
        amplitudes[:, form.map.rows, form.map.columns] = form.map.entries(traced, problem)
    for pieces, (left, right, places) in zip(form.blocks.pieces, form.products, strict=True):
        own = amplitudes[..., form.coordinates[pieces.block][pieces.support]]
        half = (own[:, left] * numbers.T[:, places, None]).swapaxes(2, 3) @ own[:, right]
        pieces.of(found)[:] = (half + half.swapaxes(2, 3)) / 2
    return found


def instance_bytes(form: LiftedForm) -> int:
    largest = max(
        (x[0].size * len(y.support) for x, y in zip(form.products, form.blocks.pieces, strict=True)), default=0
    )
    return 8 * (4 * form.blocks.count + form.supports.size + 3 * largest + 64 * form.size + 8 * len(form.term_sums))


def instances_of(form: LiftedForm, traced: Traced, problem: Any) -> Instances:
    """For a flat batch on the CPU. Nothing is known of X yet."""
    require_memory(len(problem) * instance_bytes(form), "problem: its relaxation", "Make the problem smaller")
    count, tape = len(problem), _constants(form)
    constants = tape.read(tape.inputs.filled(traced, problem), np.zeros((count, 1, 0))).outputs[:, 0, 1:]
    numbers = form.coefficients.of(constants.T)
    limits, parts = (
        Box(*np.full((2, size, count), math.inf) * [[[-1]], [[1]]]) for size in (form.size, len(form.sums))
    )
    for name, entries in form.entries.items():
        variable = problem.variables[name].resolved(problem)
        ends = (0, variable.levels - 1) if variable.has_angles else (x.T for x in variable.bounds(count))
        limits.low[entries], limits.high[entries] = ends
    for entry, side, place in form.limits:
        own = limits[int(side > 0)]
        own[entry] = (np.minimum if side > 0 else np.maximum)(own[entry], numbers[place])
    scales, traces = np.ones((form.blocks.starts[-1], count)), np.full((len(form.coordinates), count), math.inf)
    matrices = _matrices(form, traced, problem, numbers)
    return Instances(
        form, form.blocks, matrices, numbers[form.term_numbers], numbers[form.offsets], limits, parts, scales, traces
    )
