"""The semidefinite relaxation of a worst case, by the S-procedure.

A condition [1, u]·M(X)·[1, u]ᵀ ≥ 0 holds for all ‖u‖ ≤ 1 just where M(X) − λ·diag(1, −I) ⪰ 0 for some λ ≥ 0.
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsec.modelling.analysis import joined
from torchsec.modelling.lifted.boxes import Box
from torchsec.modelling.lifted.form import BORDER, Blocks, LiftedForm, Pieces
from torchsec.modelling.lifted.instances import Instances, instances_of
from torchsec.modelling.lifted.optimum import Lifted, lifted_optimum
from torchsec.modelling.lifted.roots import Roots, rescaled, roots_of
from torchsec.modelling.lifted.sides import all_sides
from torchsec.modelling.lifted.subproblem import outer_rows, solve
from torchsec.modelling.statement import Traced
from torchsec.problems.bounded.balls import Balls
from torchsec.problems.bounded.conditions import Condition, balls_of_sums, conditions_of

_TOL, _LEVEL_TOL, _MOST_LEVELS = 1e-9, 1e-5, 30


def _probes(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Points u, and the weights on a quadratic's values there that give the upper triangle of its M."""
    (i, j), eye = np.triu_indices(size + 1), np.eye(size + 1)[:, 1:]
    points = np.where((i == j)[:, None], -eye[i], (eye[i] + eye[j]))
    lifted = np.c_[np.ones(len(points)), points]
    return points, np.linalg.inv(lifted[:, i] * lifted[:, j] * np.where(i == j, 1, 2))


class Inequality(NamedTuple):
    """The upper triangle of M(X), for errors with so many real numbers."""

    size: int
    matrices: dict[int, np.ndarray]  # [B, entries, n, n] for each block
    offsets: np.ndarray  # [entries, B]
    terms: list[tuple[int, np.ndarray]]  # of its corner: an entry of y, and its coefficient


class _Extension:
    """A lifted form with a block W and a λ for each inequality, and sums that hold W = M(X) − λ·diag(1, −I)."""

    def __init__(self, roots: Roots) -> None:
        self.roots, nominal = roots, roots.instances
        self.pieces, self.blocks, self.matrices = (
            list(nominal.blocks.pieces),
            list(nominal.blocks.sizes),
            [nominal.matrices],
        )
        self.offsets, self.traces, self.sums = [nominal.offsets], [nominal.traces], [nominal.form.sums]
        self.highs, self.terms = [roots.box.high], list[tuple[int, int, np.ndarray]]()

    def _add_pieces(self, block: int, support: Any, rows: Any, numbers: np.ndarray) -> None:
        self.pieces.append(Pieces(block, np.asarray(support), np.asarray(rows), self.pieces[-1].end))
        self.matrices.append(numbers.reshape(len(numbers), -1))

    def add(self, inequality: Inequality) -> None:
        (size, matrices, offsets, terms), nominal = inequality, self.roots.instances
        (i, j), price, norms = (
            np.triu_indices(size + 1),
            sum(map(len, self.highs)),
            {k: np.linalg.norm(x, axis=(2, 3)).T for k, x in matrices.items()},
        )
        rows, sizes = sum(map(len, self.sums)) + np.arange(len(i)), (abs(offsets) + sum(norms.values()))[i == j]
        # The corner and the rest differ by the square of the radius.
        units = np.stack([sizes[0], *[sizes[1:].mean(0) + 1e-12 * sizes[0]] * size])
        factors = 1 / np.sqrt(units[i] * units[j])
        for block, x in matrices.items():
            self._add_pieces(block, range(self.blocks[block]), rows, x * factors.T[..., None, None])
        for row, a, b in zip(rows, i, j, strict=True):
            entry = [[-1.0]] if a == b else [[0.0, -0.5], [-0.5, 0.0]]
            self._add_pieces(len(self.blocks), np.unique([a, b]), [row], np.tile(entry, (nominal.size, 1, 1)))
        self.terms += [(row, price, (1 if k else -1) * units[1] / units[k]) for k, row in enumerate(rows[i == j])]
        self.terms += [(rows[0], variable, x * factors[0]) for variable, x in terms]
        most = (abs(offsets) + sum(np.where(x > 0, x * nominal.traces[k], 0.0) for k, x in norms.items()))[i == j]
        most[0] += sum(abs(x) * np.maximum(*map(abs, self.roots.box.of(variable))) for variable, x in terms)
        self.highs.append(np.r_[most[:1] / units[1], np.zeros(offsets.shape)])
        self.traces.append((most / units).sum(0, keepdims=True) + size * most[0] / units[1])
        self.blocks.append(size + 1)
        self.offsets.append(offsets * factors)
        self.sums.append(price + 1 + np.arange(len(i)))


def _extended(roots: Roots, inequalities: list[Inequality]) -> tuple[Instances, Box, np.ndarray]:
    found, nominal, form = _Extension(roots), roots.instances, copy.copy(roots.instances.form)
    for inequality in inequalities:
        found.add(inequality)
    (term_sums, term_variables, coefficients), high = zip(*found.terms, strict=True), np.concatenate(found.highs)
    form.coordinates = [*form.coordinates, *(np.full(x, BORDER) for x in found.blocks[len(form.coordinates) :])]
    form.sums, form.term_sums = joined(found.sums), np.r_[form.term_sums[:-1], term_sums, 0]
    form.term_variables, further = np.r_[form.term_variables[:-1], term_variables, 0], np.zeros(high[form.size :].shape)
    extended = nominal._replace(
        form=form,
        blocks=Blocks(found.blocks, found.pieces),
        matrices=np.concatenate(found.matrices, 1),
        coefficients=np.r_[nominal.coefficients[:-1], coefficients, nominal.coefficients[-1:]],
        offsets=np.concatenate(found.offsets),
        traces=np.concatenate(found.traces),
    )
    return extended, Box(np.r_[roots.box.low, further], high), np.r_[roots.sizes, further + 1]


class SProcedure:
    """For a flat batch on the CPU. `conditions` is None where it does not apply."""

    def __init__(self, form: LiftedForm, traced: Traced, problem: Any, balls: Balls) -> None:
        self.form, self.roots = form, roots_of(instances_of(form, traced, problem))
        self.of_sums = balls_of_sums(form, balls)
        self.conditions = (
            None if self.of_sums is None or len(form.diagonals) else conditions_of(self.roots, self.of_sums)
        )
        self.sizes = [x.size for x in balls.splits for _ in range(x.count)]
        self.traced, self.problem, self.balls = traced, problem, balls

    def _expansion(self, ball: int) -> Instances:
        """For each instance in turn, the entries of M in place of instances."""
        (points, weights), first = _probes(self.sizes[ball]), sum(self.sizes[:ball])
        u = np.zeros((len(self.problem), len(points), self.balls.width))
        u[..., first : first + self.sizes[ball]] = points
        rows = np.repeat(np.arange(len(self.problem)), len(points))
        many = self.problem[torch.from_numpy(rows)]
        vars(many).update({name: x.flatten(0, 1) for name, x in self.balls.fields(torch.from_numpy(u)).items()})
        found = rescaled(instances_of(self.form, self.traced, many), self.roots.instances.scales[:, rows])
        matrices, offsets = (weights @ x.reshape(*u.shape[:2], -1) for x in (found.matrices, found.offsets.T))
        return found._replace(matrices=matrices, offsets=offsets)

    def _limits(self, level: np.ndarray) -> tuple[Box, np.ndarray]:
        """The intervals that hold for every error, and where all denominators are known to be positive."""
        instances, form = self.roots.instances, self.form
        parts, box = instances.parts.copy(), instances.limits.copy()
        moves = form.analysis.degrees({x.name: 1 for x in self.balls.splits}).polynomial > 0
        for row in np.flatnonzero(np.isin(form.sums, list(self.of_sums or ()))):
            parts.low[row], parts.high[row] = (
                0.0 if form.is_sum_of_squares(form.sums[row], moves) else -math.inf,
                math.inf,
            )
        instances = instances._replace(parts=parts)
        is_proven = instances.forward(box)
        box.low[form.objective] = np.maximum(box.low[form.objective], level)
        instances.backward(box)
        return box, is_proven

    def _inequality(self, condition: Condition, expansion: Instances, limits: Box) -> Inequality:
        """A condition whose limit is infinite becomes 1 ≥ 0."""
        (ball, side, entry, above, below, is_rate), nominal, form = condition, self.roots.instances, self.form
        end, count = limits[int(side < 0)][entry], expansion.offsets.shape[1]
        ratio, is_known = np.expm1(end) if is_rate else end, np.isfinite(end)
        weights, constant = np.outer(form.sums == above, side * is_known), np.where(is_known, -side * ratio, 1.0)
        if below is not None:
            weights, constant = weights + np.outer(form.sums == below, constant * is_known), 1.0 * ~is_known
        matrices = dict[int, np.ndarray]()
        for x in (x for x in nominal.blocks.pieces if weights[x.sums].any()):
            whole = matrices.setdefault(x.block, np.zeros((nominal.size, count, *[nominal.blocks.sizes[x.block]] * 2)))
            own = expansion.matrices[..., x.first : x.end].reshape(nominal.size, count, len(x.sums), len(x.support), -1)
            whole[..., x.support[:, None], x.support] += np.einsum("bpsij,sb->bpij", own, weights[x.sums])
        offsets = np.einsum("bps,sb->pb", expansion.offsets, weights) + constant * (np.arange(count) == 0)[:, None]
        terms = weights[form.term_sums] * nominal.coefficients
        return Inequality(
            self.sizes[ball],
            matrices,
            offsets,
            [(form.term_variables[k], terms[k]) for k in np.flatnonzero(terms.any(1))],
        )

    def _at_level(self, expansions: dict[int, Instances], level: np.ndarray) -> Lifted:
        """Its bound is −∞ where no design reaches the level for all errors."""
        (limits, is_proven), nominal, objective = self._limits(level), self.roots, self.form.objective
        inequalities = [self._inequality(x, expansions[x.ball], limits) for x in self.conditions or ()]
        (extended, box, sizes), sides = _extended(nominal, inequalities), all_sides(nominal)
        floor = box.low[objective] - _LEVEL_TOL * nominal.sizes[objective]
        rows, everyone = outer_rows(sides.pressed + sides.limited, nominal.box), np.arange(nominal.instances.size)
        solved = solve(extended, everyone, rows, box, sizes, tol=_TOL, cutoff=floor)
        y = nominal.instances.values(solved.parts, solved.y[: self.form.size])
        bound = np.where((solved.bound < floor) | limits.is_empty(), -math.inf, solved.bound)
        matrices = solved.matrices[: sum(x * x for x in nominal.instances.blocks.sizes)]
        return Lifted(
            y,
            matrices,
            np.zeros(len(bound)),
            np.where(is_proven & nominal.is_proven, bound, math.inf),
            1 + 0 * everyone,
        )

    def optimum(self, has_uncertain_objective: bool) -> Lifted:
        expansions = {x: self._expansion(x) for x in {x.ball for x in self.conditions or ()}}
        best = self._at_level(expansions, np.full(self.roots.instances.size, -math.inf))
        if not (has_uncertain_objective or all_sides(self.roots).nonconvex):
            return best
        # Bisection, between what the estimates allow and the objective's least value.
        best.bound[:], low = (
            np.minimum(best.bound, lifted_optimum(self.roots).bound),
            self.roots.box.low[self.form.objective],
        )
        best.bound[~self._limits(low)[1]] = math.inf
        low = np.where(
            low > -math.inf, low, best.bound - 10 * (abs(best.bound) + self.roots.sizes[self.form.objective])
        )
        for _ in range(_MOST_LEVELS):
            is_open = best.bound - low > _LEVEL_TOL * np.maximum(
                abs(best.bound), 1e-3 * self.roots.sizes[self.form.objective]
            )
            if not (is_open := is_open & np.isfinite(best.bound)).any():
                break
            found = self._at_level(expansions, level := np.where(is_open, (low + best.bound) / 2, -math.inf))
            is_reached = is_open & (found.bound >= level)
            best.bound[is_open & ~is_reached], low = level[is_open & ~is_reached], np.where(is_reached, level, low)
            best.put(
                np.flatnonzero(is_reached), found._replace(bound=best.bound, programs=best.programs).take(is_reached)
            )
            best.programs[is_open] += 1
        return best
