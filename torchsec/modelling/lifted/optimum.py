"""The optimum of a lifted statement: in one program, by a search over its levels, or by successive convex steps."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsec.modelling.lifted.atoms import Clamp, Rows, Term
from torchsec.modelling.lifted.boxes import Box
from torchsec.modelling.lifted.roots import Roots
from torchsec.modelling.lifted.sides import Sides, by_sides
from torchsec.modelling.lifted.subproblem import Solved, outer_rows, solve

_PROGRAM_TOL, _BOUND_TOL, _SCA_TOL, _FEASIBLE = 1e-8, 1e-6, 1e-4, 1e-5
_MOST_LEVELS, _MOST_STEPS = 40, 30
# What a step pays for missing a linearised row by its whole size, in units of the objective.
_PENALTY = 100.0
# The merit of an infeasible point is below this.
INFEASIBLE = -1e200


class Lifted(NamedTuple):
    """The best point so far, with the instances along the last axis."""

    y: np.ndarray
    matrices: np.ndarray
    violation: np.ndarray
    bound: np.ndarray  # −∞ where nothing is feasible, and ∞ where the relaxation is not solved
    programs: np.ndarray

    def take(self, rows: np.ndarray) -> "Lifted":
        return Lifted._make(x[..., rows] for x in self)

    def put(self, rows: np.ndarray, part: "Lifted") -> None:
        for own, new in zip(self, part, strict=True):
            own[..., rows] = new


def merits(objective: np.ndarray, violation: np.ndarray) -> np.ndarray:
    """An infeasible point comes after all others, by how much it misses."""
    return np.nan_to_num(np.where(violation <= _FEASIBLE, objective, INFEASIBLE * (2 + violation)), nan=-math.inf)


def _reached(roots: Roots, solved: Solved) -> Lifted:
    y = roots.instances.values(solved.parts, solved.y[: len(roots.sizes)])
    return Lifted(y, solved.matrices, roots.instances.violation(y, roots.sizes), solved.bound, np.ones(y.shape[1], int))


def _improve(best: Lifted, rows: np.ndarray, found: Lifted, objective: int) -> None:
    old, new = (merits(x.y[objective], x.violation) for x in (best.take(rows), found))
    found = found._replace(bound=best.bound[rows], programs=best.programs[rows])
    best.put(rows[new > old], found.take(new > old))
    best.programs[rows] += 1


def _relaxed(roots: Roots, sides: Sides, level: np.ndarray | None = None) -> Solved:
    """With a level, the rows hold only for points that reach it, so the bound is at least that level."""
    instances, cut, objective = roots.instances, roots.box.copy(), roots.instances.form.objective
    if level is not None:
        cut.low[objective] = np.maximum(cut.low[objective], level)
        instances.backward(cut)
        instances.forward(cut)
    rows, floor = outer_rows(sides.pressed + sides.limited, cut), cut.low[objective]
    floor = floor - _BOUND_TOL * roots.sizes[objective] * (level is None)
    # A real variable that only the level bounds would leave the dual point nothing to stand on.
    box = roots.box.copy()
    for own in instances.form.entries.values():
        room = roots.sizes[own]
        box.low[own], box.high[own] = (
            np.maximum(box.low[own], cut.low[own] - room),
            np.minimum(box.high[own], cut.high[own] + room),
        )
    solved = solve(instances, np.arange(instances.size), rows, box, roots.sizes, tol=_PROGRAM_TOL, cutoff=floor)
    bound = np.minimum(solved.bound, roots.box.high[objective])
    return solved._replace(bound=np.where(cut.is_empty() | (bound < floor), -math.inf, bound))


def _is_closed(roots: Roots, best: Lifted, tol: float) -> np.ndarray:
    objective = roots.instances.form.objective
    value, least = best.y[objective], _BOUND_TOL * roots.sizes[objective]
    return np.asarray(
        (best.bound == -math.inf)
        | (best.violation <= _FEASIBLE) & (best.bound - value <= tol * np.maximum(abs(value), least))
    )


def _by_levels(roots: Roots, sides: Sides, best: Lifted) -> None:
    """Bisection. Each program is also a step of Dinkelbach's method, so a level just above the best often ends it."""
    objective, shares = roots.instances.form.objective, np.full(len(best.bound), 0.5)
    tried = np.full_like(shares, -math.inf)
    for _ in range(_MOST_LEVELS):
        low, size = (
            np.fmax(best.y[objective], tried),
            np.fmax(abs(best.y[objective]), _BOUND_TOL * roots.sizes[objective]),
        )
        if not len(rows := np.flatnonzero(best.bound - low > _BOUND_TOL * size)):
            break
        level = (low + np.maximum(shares * np.minimum(best.bound - low, 10 * size), _BOUND_TOL * size / 2))[rows]
        solved = _relaxed(part := roots.take(rows), sides, level)
        _improve(best, rows, _reached(part, solved), objective)
        best.bound[rows] = np.minimum(best.bound[rows], np.maximum(solved.bound, level))
        tried[rows] = np.where(solved.bound < level, tried[rows], level)
        shares[rows] = np.where(solved.bound < level, shares[rows] / 8, 0.5)


def _convex_step(roots: Roots, sides: Sides, y: np.ndarray, penalty: np.ndarray, is_first: bool) -> Solved:
    """Each linearised row has a slack, so any point is a start. A positive part counts at first, or it never would."""
    form, count = roots.instances.form, y.shape[1]
    rows = outer_rows([x for x in sides.pressed if x[0].is_convex(x[1])] + sides.limited, roots.box)
    sizes = [roots.sizes]
    for atoms, side in sides.nonconvex:
        at = y.copy()
        if isinstance(atoms, Clamp):
            at[atoms.arguments[0]] += atoms.parameter * (
                math.inf if is_first else _FEASIBLE * roots.sizes[atoms.output]
            )
        terms, offset = atoms.inner(at, roots.sizes, side)
        rows.append(Rows([*terms, Term(sum(map(len, sizes)) + np.arange(len(atoms.output)), 1.0)], offset))
        sizes.append(roots.sizes[terms[0].variables])
    whole = np.concatenate(sizes)
    cost = -penalty * roots.sizes[form.objective] / whole
    cost[: form.size] = (np.arange(form.size) == form.objective)[:, None]
    extra = (len(whole) - form.size, count)
    box = Box(np.r_[roots.box.low, np.zeros(extra)], np.r_[roots.box.high, np.full(extra, math.inf)])
    whole[form.size :] /= penalty * extra[0]
    return solve(roots.instances, np.arange(count), rows, box, whole, cost, tol=_SCA_TOL / 1e3)


def _by_sca(roots: Roots, sides: Sides, best: Lifted, y: np.ndarray) -> None:
    objective, rows = roots.instances.form.objective, np.flatnonzero(best.bound > -math.inf)
    y, penalty = y[:, rows], np.full(len(rows), _PENALTY)
    for step in range(_MOST_STEPS):
        if not len(rows):
            break
        found = _reached(part := roots.take(rows), _convex_step(part, sides, y, penalty, step == 0))
        _improve(best, rows, found, objective)
        is_missed = found.violation > _FEASIBLE
        is_moving = abs(found.y[objective] - y[objective]) > _SCA_TOL * abs(y[objective])
        going = (is_moving | (is_missed & (penalty < _PENALTY**4)) | (step == 0)) & np.isfinite(found.y[objective])
        rows, y, penalty = rows[going], found.y[:, going], np.where(is_missed, 10 * penalty, penalty)[going]


def lifted_optimum(roots: Roots, start: Any = None) -> Lifted:
    """`start` is a point y for the convex steps, where those are needed."""
    whole: Any = None
    for sides, rows in by_sides(roots):
        part = roots.take(rows)
        best = _reached(part, _relaxed(part, sides))
        if sides.has_convex_levels:
            _by_levels(part, sides, best)
        else:
            _by_sca(part, sides, best, best.y.copy() if start is None else start[:, rows])
        best.bound[~(part.is_proven & _is_closed(part, best, 1e3 * _BOUND_TOL))] = math.inf
        whole = whole or Lifted._make(np.empty((*x.shape[:-1], roots.instances.size), x.dtype) for x in best)
        whole.put(rows, best)
    return whole
