"""What is known before any solve: the unit of each block, and the interval and the size of each entry of y."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchsec.modelling.lifted.boxes import Box
from torchsec.modelling.lifted.definite import has_definite_matrices
from torchsec.modelling.lifted.form import BORDER
from torchsec.modelling.lifted.instances import Instances

# An eigenvalue within this share of the largest is the rounding of a zero.
_ROUNDING = 1e-13


class Roots(NamedTuple):
    instances: Instances
    box: Box
    sizes: np.ndarray  # [variables, B]
    # Whether every denominator is known to be positive, and every number is finite. Otherwise there is no bound.
    is_proven: np.ndarray

    def take(self, rows: np.ndarray) -> "Roots":
        return Roots(self.instances.take(rows), self.box.nodes(rows), self.sizes[:, rows], self.is_proven[rows])


def _spectra(instances: Instances) -> np.ndarray:
    """The least and the largest eigenvalue of each sum in each block, with zero between them: [2, blocks, sums, B]."""
    found = np.zeros((2, len(instances.traces), *instances.offsets.shape))
    for pieces in instances.blocks.pieces:
        values = np.linalg.eigvalsh(pieces.of(instances.matrices))[..., [0, -1]].T
        values = np.where(abs(values) > _ROUNDING * abs(values).max(0), values, 0.0)
        found[:, pieces.block, pieces.sums] = np.minimum(values[0], 0.0), np.maximum(values[1], 0.0)
    return found


def _with_parts(instances: Instances, spectra: np.ndarray) -> Instances:
    ends = np.where(spectra == 0, 0.0, spectra * instances.traces[:, None] * (1 + 1e3 * _ROUNDING)).sum(1)
    return instances._replace(parts=Box(*ends))


def _largest_traces(instances: Instances, box: Box, spectra: np.ndarray) -> np.ndarray:
    """[blocks, B], without the borders. Each ⟨A, X⟩ ≤ c with a semidefinite A gives one, and so does their sum."""
    form, found = instances.form, np.full(instances.traces.shape, math.inf)
    others = np.zeros(instances.offsets.shape)
    ends = np.where(instances.coefficients > 0, *box.of(form.term_variables))
    np.add.at(others, form.term_sums, np.where(instances.coefficients == 0, 0.0, instances.coefficients * ends))
    room = (box.high[form.sums] - instances.offsets - others) * (1 + 1e3 * _ROUNDING)
    weights = np.where((spectra[0] == 0).all(0) & (room > 0), 1 / room, 0.0)
    for block, size in enumerate(instances.blocks.sizes):
        is_free, total, count = form.coordinates[block] != BORDER, np.zeros((instances.size, size, size)), 0.0
        for pieces in (x for x in instances.blocks.pieces if x.block == block and is_free[x.support].all()):
            own = weights[pieces.sums].T
            if own.any():
                scaled = pieces.of(instances.matrices) * own[..., None, None]
                total[:, pieces.support[:, None], pieces.support] += scaled.sum(1)
                count = count + (own > 0).sum(1)
                if len(pieces.support) == is_free.sum():
                    found[block] = np.minimum(found[block], _over_least(scaled).min(1))
        found[block] = np.fmin(found[block], count * _over_least(total[:, is_free][..., is_free]))
    return found


def _over_least(matrices: np.ndarray) -> np.ndarray:
    """One over the least eigenvalue, which is infinite where that may be zero."""
    values = np.linalg.eigvalsh(matrices)
    return np.asarray(1 / np.maximum(values[..., 0] - _ROUNDING * values[..., -1], 0.0))


def _needed_traces(instances: Instances, box: Box, spectra: np.ndarray) -> np.ndarray:
    """Without a bound, the geometric mean of the traces at which it would match the constants in its sums."""
    low, high = (np.where(np.isfinite(x), abs(x), 0.0) for x in box.of(instances.form.sums))
    logarithms = np.log(np.maximum.reduce([abs(instances.offsets), low, high]) / abs(spectra).max(0))
    is_known = np.isfinite(logarithms)
    return np.asarray(np.exp(np.where(is_known, logarithms, 0.0).sum(1) / np.maximum(is_known.sum(1), 1)))


def rescaled(instances: Instances, scales: np.ndarray) -> Instances:
    matrices = instances.matrices.copy()
    for pieces in instances.blocks.pieces:
        own = scales[instances.blocks.starts[pieces.block] + pieces.support].T
        pieces.of(matrices)[:] *= own[:, None, :, None] * own[:, None, None, :]
    return instances._replace(matrices=matrices, scales=instances.scales * scales)


def _part_sizes(instances: Instances) -> np.ndarray:
    found = np.zeros(instances.offsets.shape)
    for pieces in instances.blocks.pieces:
        found[pieces.sums] += np.linalg.norm(pieces.of(instances.matrices), axis=(2, 3)).T / len(pieces.support) ** 0.5
    return found


def _sizes(instances: Instances, box: Box) -> np.ndarray:
    """An interval's width, or where it has no end, the size of its terms."""
    form, parts = instances.form, _part_sizes(instances)
    ends = np.maximum(*(np.where(np.isfinite(x), abs(x), 0.0) for x in box))
    sizes = np.where(ends > 0, ends, 1.0)
    for level in form.levels:
        terms = abs(instances.coefficients[level.terms]) * sizes[form.term_variables[level.terms]]
        own = terms.sum(0) + parts[level.sums] + abs(instances.offsets[level.sums])
        sizes[form.sums[level.sums]] = np.where(own > 0, np.maximum(own, ends[form.sums[level.sums]]), 1.0)
        for atoms in level.atoms:
            sizes[atoms.output] = np.fmax(atoms.size_at(sizes[atoms.arguments]), ends[atoms.output])
    width = box.high - box.low
    return np.where(np.isfinite(width) & (width > 1e-9 * sizes), width, sizes)


def _by_coordinate(instances: Instances, of_block: Callable[[int, np.ndarray], Any]) -> np.ndarray:
    found = (of_block(k, x) + np.zeros((len(x), instances.size)) for k, x in enumerate(instances.form.coordinates))
    return np.concatenate([instances.scales[:0], *found])


def _in_own_units(instances: Instances, box: Box, spectra: np.ndarray) -> Instances:
    """Each block's unit is its largest trace, where it has one."""
    form, traces = instances.form, _largest_traces(instances, box, spectra)
    is_extra = np.array([form.is_extra(k) for k in range(len(traces))], bool)[:, None]
    has_border = np.array([x[-1] == BORDER for x in form.coordinates], bool)[:, None]
    units = np.where(is_extra, 1.0, np.where(np.isfinite(traces), traces, _needed_traces(instances, box, spectra)))
    scales = _by_coordinate(instances, lambda k, own: np.where(own[:, None] == BORDER, 1.0, np.sqrt(units[k])))
    instances = rescaled(instances, scales)._replace(traces=np.where(is_extra, math.inf, traces / units + has_border))
    return _with_parts(instances, _spectra(instances) if has_border.any() else spectra * units[:, None])


def _with_extra_units(instances: Instances, box: Box) -> Instances:
    """A block that stands for a matrix takes the units of that matrix's diagonal, which may also bound it."""
    form, sizes, traces = instances.form, _sizes(instances, box), instances.traces.copy()

    def scales(block: int, own: np.ndarray) -> Any:
        if not form.is_extra(block):
            return 1.0
        diagonal, first = form.diagonals[own - len(form.point)], own[0] - len(form.point)
        if form.parser.is_below_diagonal[first]:
            traces[block] = (box.high[diagonal] / sizes[diagonal]).mean(0)
        return np.sqrt(sizes[diagonal] * len(own))

    instances = rescaled(instances, _by_coordinate(instances, scales))._replace(traces=traces)
    return _with_parts(instances, _spectra(instances))


def roots_of(instances: Instances, least: np.ndarray | None = None) -> Roots:
    """For the points whose objective is at least so large, which can bound what no budget does."""
    form, box = instances.form, instances.limits.copy()
    is_finite = np.isfinite(instances.matrices).all(1) & np.isfinite(
        np.r_[instances.coefficients, instances.offsets]
    ).all(0)
    instances = instances._replace(matrices=np.where(is_finite[:, None], instances.matrices, 0.0))
    instances = _with_parts(instances, spectra := _spectra(instances))
    is_proven = instances.forward(box) & is_finite & has_definite_matrices(instances)
    if least is not None:
        box.low[form.objective] = np.fmax(box.low[form.objective], least)
    instances.backward(box)
    instances = _in_own_units(instances, box, spectra)
    instances.tighten(box)
    instances = _with_extra_units(instances, box) if len(form.diagonals) else instances
    instances.tighten(box)
    return Roots(instances, box, _sizes(instances, box), is_proven & ~np.isnan(np.stack(box)).any((0, 1)))
