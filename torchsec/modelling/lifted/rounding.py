"""Between lifted points and designs. A design is the strongest direction, or else the best of Gaussian draws."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.kernels.lifted_terms import LINEAR
from torchsec.modelling.lifted.atoms import term_values
from torchsec.modelling.lifted.form import BORDER, Blocks, LiftedForm, Pieces
from torchsec.modelling.lifted.optimum import Lifted, lifted_optimum, merits
from torchsec.modelling.lifted.roots import Roots
from torchsec.modelling.lifted.sides import all_sides
from torchsec.modelling.lifted.subproblem import outer_rows

# The strongest direction is the answer if it loses no more than this share.
_TIGHT = 1e-5
# So many of the best draws get their powers optimised.
_FINALISTS = 4
_ALIKE = 1e-3


class Point(NamedTuple):
    """Each has the instances first."""

    vectors: list[np.ndarray]  # [B, columns, size] for each block, with one column unless it is a covariance's
    y: np.ndarray  # [B, variables]
    merit: np.ndarray


def _owner(form: LiftedForm, block: int) -> Any:
    """The variable of its first coordinate."""
    ends = np.cumsum([len(form.slots(x)) for x in form.lifted])
    return form.variables[form.lifted[min(np.searchsorted(ends, form.coordinates[block][0], "right"), len(ends) - 1)]]


def _is_drawn(form: LiftedForm, block: int) -> bool:
    return not (form.is_extra(block) or _owner(form, block).semidefinite_size)


def _scales(roots: Roots) -> list[np.ndarray]:
    return [x.T[:, None] for x in np.split(roots.instances.scales, roots.instances.blocks.starts[1:-1])]


def _assembled(roots: Roots, vectors: dict[int, np.ndarray]) -> dict[str, np.ndarray]:
    """The real numbers [B, D, ·] of each lifted variable, from these blocks."""
    form, scales = roots.instances.form, _scales(roots)
    whole = np.zeros((roots.instances.size, max([1, *(x.shape[1] for x in vectors.values())]), len(form.gates)))
    for block, x in vectors.items():
        whole[..., form.coordinates[block]] = x * scales[block]
    return dict(
        zip(form.lifted, np.split(whole, np.cumsum([len(form.slots(x)) for x in form.lifted]), 2), strict=False)
    )


def _as_tensor(variable: Any, x: np.ndarray) -> Tensor:
    return torch.from_numpy(
        x.copy().view(complex if variable.is_complex else float).reshape(*x.shape[:2], *variable.shape)
    )


def _in_their_sets(roots: Roots, vectors: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    form, scales = roots.instances.form, _scales(roots)
    if all(form.variables[x].is_convex for x in form.lifted):
        return vectors
    parts = _assembled(roots, vectors)
    for name, variable in ((k, form.variables[k]) for k in form.lifted if not form.variables[k].is_convex):
        parts[name] = variable.project(_as_tensor(variable, parts[name])).flatten(2).contiguous().numpy().view(float)
    whole = np.concatenate([*parts.values(), np.ones_like(parts[name][..., :1])], 2)
    return {block: whole[..., form.coordinates[block]] / scales[block] for block in vectors}


def _factor(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows whose outer products add up to it, the strongest first, and its symmetric root."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0.0, neginf=0.0))
    rows = (vectors * np.sqrt(values.clip(0))[:, None]).swapaxes(1, 2)
    return rows[:, ::-1], vectors @ rows


def _at_its_power(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.nan_to_num(x * np.sqrt(np.trace(matrix, 0, 1, 2)[:, None] / np.square(x).sum(2))[..., None]))


def _around_the_mean(matrix: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """For a block with a border. The noise is as for a complex draw that is divided by its own last entry."""
    mean = matrix[:, -1:] / matrix[:, -1:, -1:]
    noise = normal[:, :-1] * np.sqrt(2 / np.square(normal[:, -2:]).sum(1, keepdims=True))
    x = mean + noise @ _factor(matrix - mean.swapaxes(1, 2) * mean)[1] if len(normal) else mean.repeat(2, 1)
    return np.pad(_at_its_power(x[..., :-1], matrix[:, :-1, :-1]), ((0, 0), (0, 0), (0, 1)), constant_values=1.0)


def _strongest(matrices: list[np.ndarray], block: int) -> np.ndarray:
    """Its strongest direction. Blocks that are alike, as the streams of one precoder are, also share out the next."""
    own, rows = matrices[block], _factor(matrices[block])[0]
    is_alike = [
        np.linalg.norm(x - own, axis=(1, 2)) <= _ALIKE * np.linalg.norm(own, axis=(1, 2))
        if x.shape == own.shape
        else np.zeros(len(own), bool)
        for x in matrices
    ]
    # Each complex direction is two real ones.
    shared = (
        rows[range(len(own)), 2 * np.sum(is_alike[:block], 0, int) % rows.shape[1]]
        * np.sqrt(2 * np.sum(is_alike, 0))[:, None]
    )
    return np.concatenate([_at_its_power(rows[:, :1], own), shared[:, None]], 1)


def _drawn(form: LiftedForm, matrices: list[np.ndarray], block: int, generator: Any, count: int) -> np.ndarray:
    """[B, D, size]. Without a count, two vectors that are not random."""
    matrix = matrices[block]
    normal = generator.standard_normal((count, matrix.shape[1] + 1))
    if form.coordinates[block][-1] == BORDER:
        return _around_the_mean(matrix, normal)
    return _at_its_power(normal[:, :-1] @ _factor(matrix)[1], matrix) if count else _strongest(matrices, block)


def _conditions(roots: Roots, rows: np.ndarray, y: np.ndarray, slopes: np.ndarray) -> Iterator[tuple[Any, Any]]:
    """Values at a common factor t = 1 on the powers, and their slopes in t, of what must not be negative."""
    form, box = roots.instances.form, roots.box
    is_affine = np.isin(np.arange(form.size), np.delete(form.sums, form.term_sums[:-1])) & ~form.is_auxiliary
    own = np.intersect1d(np.flatnonzero(is_affine), form.limits[:, 0])
    if len(own):
        yield y[own] - box.low[own][:, rows], slopes[own]
        yield box.high[own][:, rows] - y[own], -slopes[own]
    for terms, offset in outer_rows(all_sides(roots).limited, box):
        shape = len(terms[0].variables), box.low.shape[1]
        value, slope = np.broadcast_to(offset, shape)[:, rows], np.zeros(())
        for variables, coefficient, kind, parameter in terms:
            weight, is_own = np.broadcast_to(coefficient, shape), is_affine[variables, None] & (kind == LINEAR)
            best = np.fmax(
                *(np.where(weight == 0, 0.0, weight * term_values(kind, x, parameter)) for x in box.of(variables))
            )
            value = value + np.where(is_own, weight[:, rows] * y[variables], best[:, rows])
            slope = slope + np.where(is_own, weight[:, rows] * slopes[variables], 0.0)
        yield value, slope


def _rescaled(roots: Roots, y: np.ndarray, fixed: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, ...]:
    """For parts [sums, B, D]: the better end t [B, D] of the feasible factors on the free ones, its merit and its y."""
    instances, shape = roots.instances, fixed.shape[1:]
    rows, fixed, free = np.repeat(np.arange(shape[0]), shape[1]), *(x.reshape(len(x), -1) for x in (fixed, free))
    y, slopes = instances.values(fixed + free, y[:, rows], rows), np.zeros((len(y), len(rows)))
    slopes[instances.form.sums], low, high = free, np.zeros(len(rows)), np.full(len(rows), math.inf)
    for value, slope in _conditions(roots, rows, y, slopes) if free.any() else ():
        root = 1 - value / slope
        low = np.fmax(low, np.fmax.reduce(np.where(slope > 0, root, 0.0)))
        high = np.fmin(high, np.fmin.reduce(np.where(slope < 0, root, math.inf)))
    ends = [np.where(low > 0, low, 1.0), np.where(high < math.inf, high, 1.0)]
    # The conditions know nothing of matrices, for which the relaxation's own power is the best guess.
    ends += [np.ones_like(low)] * bool(len(instances.form.diagonals))
    factors = np.where(low <= high, np.clip(ends, low, high), 1.0)
    found = np.stack([instances.values(fixed + t * free, y, rows) for t in factors])
    scores = np.stack(
        [merits(x[instances.form.objective], instances.violation(x, roots.sizes[:, rows], rows)) for x in found]
    )
    better = scores.argmax(0), np.arange(len(rows))
    return (
        factors[better].reshape(shape),
        scores[better].reshape(shape),
        found[better[0], :, better[1]].reshape(*shape, -1),
    )


def _with_powers(roots: Roots, parts: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """The statement in one factor for each block, for parts [blocks, sums, B, D] and their points y [B, D, ·]."""
    count, shape, pieces = len(parts), parts.shape[2:], list[Pieces]()
    for block in range(count):
        rows = np.concatenate([x.sums for x in roots.instances.blocks.pieces if x.block == block])
        pieces.append(Pieces(block, np.zeros(1, int), rows, pieces[-1].end if pieces else 0))
    matrices = np.concatenate([parts[x.block, x.sums].reshape(len(x.sums), -1) for x in pieces]).T.copy()
    many = roots.take(np.repeat(np.arange(shape[0]), shape[1]))
    instances = many.instances._replace(
        blocks=Blocks([1] * count, pieces), matrices=matrices, traces=math.inf * many.instances.traces
    )
    found = lifted_optimum(many._replace(instances=instances), y.reshape(-1, y.shape[2]).T)
    scores = merits(found.y[instances.form.objective], found.violation)
    return np.nan_to_num(found.matrices).reshape(count, *shape), scores.reshape(shape), found.y.T.reshape(y.shape)


def _best(roots: Roots, lifted: Lifted, seed: int, count: int, rescales: bool = True) -> Point:
    instances, form, generator = roots.instances, roots.instances.form, np.random.default_rng(seed)
    matrices, everyone = instances.blocks.split(lifted.matrices), np.arange(instances.size)
    drawn = [k for k in range(len(matrices)) if _is_drawn(form, k)]
    vectors = {k: _drawn(form, matrices, k, generator, count) for k in drawn}
    vectors = _in_their_sets(roots, vectors)
    parts = np.zeros((len(matrices), len(form.sums), instances.size, count or 2))
    for block, matrix in enumerate(matrices):
        found = instances.parts_at(block, vectors.setdefault(block, _factor(matrix)[0]))
        parts[block] = found if block in drawn else found.sum(2, keepdims=True)
    is_free = np.array([_owner(form, k).can_shrink and x[-1] != BORDER for k, x in enumerate(form.coordinates)], bool)
    is_free &= rescales
    common, scores, y = _rescaled(roots, lifted.y, parts[~is_free].sum(0), parts[is_free].sum(0))
    kept = everyone[:, None], np.argsort(-scores, 1, kind="stable")[:, :_FINALISTS]
    factors, scores, y = np.where(is_free[:, None, None], common[kept], 1.0), scores[kept], y[kept]
    if count and is_free.sum() + len(form.entries.keys() - form.lifted) > is_free.all() and not len(form.diagonals):
        more, tried, moved = _with_powers(roots, parts[:, :, kept[0], kept[1]] * factors[:, None], y)
        factors, y = (
            factors * np.where(is_free[:, None, None] & (tried > scores), more, 1.0),
            np.where((tried > scores)[..., None], moved, y),
        )
        scores = np.maximum(tried, scores)
    best = everyone, scores.argmax(1)
    chosen = [vectors[k][everyone, kept[1][best], None] if k in drawn else vectors[k] for k in range(len(matrices))]
    return Point(
        [x * np.sqrt(t[best])[:, None, None] for x, t in zip(chosen, factors, strict=True)], y[best], scores[best]
    )


def rounded(roots: Roots, lifted: Lifted, seed: int, draws: int, rescales: bool = True) -> dict[str, Tensor]:
    """The variables of the form. A selection that is not lifted stays as the relaxation has it."""
    form, best = roots.instances.form, _best(roots, lifted, seed, 0, rescales)
    hoped = merits(lifted.y[form.objective], lifted.violation)
    if draws and len(rows := np.flatnonzero((best.merit < hoped - _TIGHT * abs(hoped)) & (lifted.bound > -math.inf))):
        found = _best(roots.take(rows), lifted.take(rows), seed, draws)
        for own, new in zip([*best.vectors, best.y], [*found.vectors, found.y], strict=True):
            own[rows[found.merit > best.merit[rows]]] = new[found.merit > best.merit[rows]]
    solution = {
        k: _as_tensor(form.variables[k], best.y[:, None, x])[:, 0]
        for k, x in form.entries.items()
        if k not in form.lifted
    }
    vectors = _assembled(roots, {k: x for k, x in enumerate(best.vectors) if _is_drawn(form, k)})
    factors = [
        _assembled(roots, {k: x}) for k, x in enumerate(best.vectors) if not (_is_drawn(form, k) or form.is_extra(k))
    ]
    for name, variable in ((k, form.variables[k]) for k in form.lifted):
        if variable.semidefinite_size:
            columns = np.concatenate([0 * vectors[name], *(x[name] for x in factors)], 1)
            solution[name] = variable.decode(torch.from_numpy(columns).unflatten(2, variable.coordinate_shape)).sum(1)
        else:
            solution[name] = _as_tensor(variable, vectors[name])[:, 0]
    return {name: x.nan_to_num(0.0, 0.0, 0.0) for name, x in solution.items()}


def lifted_point(roots: Roots, solution: Mapping[str, Tensor]) -> tuple[np.ndarray, np.ndarray]:
    """Each ⟨A, X⟩ [sums, B] and the vector y [variables, B] of a design."""
    instances, form = roots.instances, roots.instances.form
    y, parts = np.zeros((form.size, instances.size)), np.zeros(instances.offsets.shape)
    columns = max([1, *(form.variables[x].semidefinite_size for x in form.lifted)])
    whole = np.zeros((instances.size, columns, len(form.gates)))
    whole[:, 0, -1], first = 1.0, 0
    for name, variable in form.variables.items():
        x = solution[name]
        if name not in form.lifted:
            y[form.entries[name]] = x.reshape(len(x), -1).numpy().T
            continue
        if variable.semidefinite_size:
            values, vectors = torch.linalg.eigh(x.nan_to_num(0.0, 0.0, 0.0))
            x = (vectors * values.relu().sqrt()[..., None, :]).movedim(-1, 1)
        own = np.ascontiguousarray(x.numpy(force=True)).view(float).reshape(len(x), -1, len(form.slots(name)))
        whole[:, : own.shape[1], first : first + own.shape[2]], first = own, first + own.shape[2]
    for block, scales in enumerate(np.split(instances.scales, instances.blocks.starts[1:])[:-1]):
        parts += instances.parts_at(block, whole[..., form.coordinates[block]] / scales.T[:, None]).sum(2)
    return parts, instances.values(parts, y)
