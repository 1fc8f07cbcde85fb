"""The convex programs of a lifted form, as the kernel takes them."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchsec.kernels import batch
from torchsec.kernels.batch import WIDTH
from torchsec.kernels.lifted_terms import LINEAR
from torchsec.modelling.caching import cached
from torchsec.modelling.lifted.atoms import Atoms, Rows
from torchsec.modelling.lifted.boxes import Box
from torchsec.modelling.lifted.form import Blocks
from torchsec.modelling.lifted.instances import Instances

if TYPE_CHECKING:
    from torchsec.kernels.lifted import Pattern


class Solved(NamedTuple):
    """Each has the programs along its last axis."""

    y: np.ndarray
    matrices: np.ndarray
    parts: np.ndarray
    bound: np.ndarray
    slopes: np.ndarray
    # What the optimum gains for each unit by which a variable may pass the rows that hold it.
    prices: np.ndarray


def _elimination(meets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places in the order of least degree, and the pattern of the factor."""
    places, later, degrees = np.zeros(len(meets), np.int64), [], meets.sum(1)
    for place in range(len(meets)):
        row = degrees.argmin()
        meets[:, row], degrees[row], places[row] = False, 2 * len(meets), place
        later.append(own := np.flatnonzero(meets[row]))
        meets[np.ix_(own, own)] = True
        degrees[own] = meets[own].sum(1)
    return places, np.cumsum([0, *map(len, later)]), np.concatenate([np.sort(places[x]) for x in later])


@cached(lambda blocks, terms, sums, rows, size: (blocks, terms.tobytes(), rows, size))
def _pattern(blocks: Blocks, terms: np.ndarray, sums: int, rows: int, size: int) -> "Pattern":
    from torchsec.kernels.lifted import Pattern

    meets, by_variable = np.eye(rows, dtype=bool), np.argsort(terms[:, 1], kind="stable")
    starts = np.searchsorted(terms[by_variable, 1], np.arange(size + 1))
    table, pieces, supports = [], list[tuple[int, ...]](), list[int]()
    for block, width in enumerate(blocks.sizes):
        first = len(pieces)
        for own in (x for x in blocks.pieces if x.block == block):
            count = len(own.support)
            pieces += [(row, count, len(supports), own.first + k * count**2) for k, row in enumerate(own.sums)]
            supports += own.support.tolist()
        table.append((width, sum(x * x for x in blocks.sizes[:block]), blocks.starts[block], first, len(pieces)))
    for together in [
        *np.split(terms[by_variable, 0], starts[1:-1]),
        *([x[0] for x in pieces[a:b]] for *_, a, b in table),
    ]:
        meets[np.ix_(own_rows := np.array(together, int), own_rows)] = True
    arrays = (
        terms,
        by_variable,
        starts,
        np.reshape(table, (-1, 5)),
        np.reshape(pieces, (-1, 4)),
        supports,
        *_elimination(meets),
    )
    return Pattern._make([*(np.array(x, np.int64, order="C")[None] for x in arrays), sums])


def _in_lanes(x: np.ndarray) -> np.ndarray:
    """From [k, N] to [packs, k, lanes]. The last program fills what is left."""
    padded = np.pad(x, ((0, 0), (0, -x.shape[1] % WIDTH)), "edge") if len(x) else np.zeros((0, WIDTH))
    return np.ascontiguousarray(padded.reshape(len(x), padded.shape[1] // WIDTH, WIDTH).swapaxes(0, 1))


def outer_rows(atoms: Iterable[tuple[Atoms, int]], box: Box) -> list[Rows]:
    return [rows for x, side in atoms for rows in x.outer(box, side)]


def _terms(instances: Instances, roots: np.ndarray, rows: Sequence[Rows]) -> tuple[np.ndarray, ...]:
    """Their table, their coefficients and parameters, and the rows' offsets. The sums come first."""
    form, count, first = instances.form, len(roots), len(instances.offsets)
    order = np.argsort(own := np.r_[:first, form.term_sums[:-1]], kind="stable")
    table = [np.stack([own, np.r_[form.sums, form.term_variables[:-1]], LINEAR + 0 * own], 1)[order]]
    coefficients = [np.concatenate([np.full((first, count), -1.0), instances.coefficients[:-1, roots]])[order]]
    parameters, offsets = [np.zeros_like(coefficients[0])], [instances.offsets[:, roots]]
    for terms, offset in rows:
        shape = len(terms[0].variables), count
        numbers = np.empty((2, len(terms), *shape))
        for k, term in enumerate(terms):
            numbers[0, k], numbers[1, k] = term.coefficient, term.parameter
            table.append(np.stack(np.broadcast_arrays(first + np.arange(shape[0]), term.variables, term.kind), 1))
        is_void = ~np.isfinite(numbers.sum((0, 1)) + offset)
        numbers[..., is_void], first = 0.0, first + shape[0]
        coefficients.append(numbers[0].reshape(-1, count))
        parameters.append(numbers[1].reshape(-1, count))
        offsets.append(np.where(is_void, 1.0, offset))
    return tuple(map(np.concatenate, (table, coefficients, parameters, offsets)))


def solve(
    instances: Instances,
    roots: np.ndarray,
    rows: Sequence[Rows],
    box: Box,
    sizes: np.ndarray,
    cost: np.ndarray | None = None,
    *,
    tol: Any,
    cutoff: Any = -math.inf,
    share_of_room: Any = 0.0,
) -> Solved:
    """For each program, `roots` has its instance. Rows may have further variables after those of the form."""
    from torchsec.kernels.lifted import Answer, Task

    form, count = instances.form, len(roots)
    if cost is None:
        cost = np.broadcast_to(1.0 * (np.arange(len(sizes)) == form.objective)[:, None], sizes.shape)
    table, coefficients, parameters, offsets = _terms(instances, roots, rows)
    pattern = _pattern(instances.blocks, table, len(form.sums), len(offsets), len(sizes))
    gates = form.gates[np.concatenate([[], *form.coordinates]).astype(int)]
    masks = np.where((gates < 0)[:, None], 1.0, 1.0 * (box.high[gates] > 0.5))[: instances.blocks.starts[-1]]
    width = box.high - box.low
    sizes = np.where(np.isfinite(width) & (cost == 0), np.maximum(width, 1e-3 * sizes), sizes)
    goals = np.stack(np.broadcast_arrays(cutoff + np.zeros(count), tol, share_of_room))
    given = masks, instances.traces[:, roots], coefficients, parameters, offsets, cost, *box, sizes, goals
    task = Task(
        pattern, instances.matrices[None], _in_lanes(roots[None].astype(np.int64))[:, 0].copy(), *map(_in_lanes, given)
    )
    packs, entries = len(task.instances), sum(x * x for x in instances.blocks.sizes)
    heights = len(sizes), entries, len(offsets), len(offsets), 1, len(sizes)
    answer = Answer(*(np.full((packs, x, WIDTH), math.nan) for x in heights))
    batch.run(task, answer, packs)
    y, matrices, parts, multipliers, bound, slopes = (
        x.swapaxes(0, 1).reshape(x.shape[1], packs * WIDTH)[:, :count] for x in answer
    )
    prices, is_held = abs(slopes), table[:, 0] >= len(form.sums)
    np.add.at(prices, table[is_held, 1], multipliers[table[is_held, 0]] * abs(coefficients[is_held]))
    return Solved(y, matrices, parts[: len(form.sums)], bound[0], slopes, prices)
