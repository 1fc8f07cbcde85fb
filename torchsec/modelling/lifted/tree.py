"""Branch and bound on a lifted form, with the nodes of several instances solved together.

A node is a box for y. Only points that beat a *threshold*, the best value plus the gap, are looked for, so the bound of
an instance is that threshold or the bound of a node that is still open.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torchsec.core.device import has_room
from torchsec.core.status import FEASIBILITY_TOLERANCE, OpenGap
from torchsec.modelling.lifted.boxes import Box
from torchsec.modelling.lifted.branching import Branching
from torchsec.modelling.lifted.optimum import INFEASIBLE, Lifted, lifted_optimum, merits
from torchsec.modelling.lifted.roots import Roots
from torchsec.modelling.lifted.rounding import lifted_point
from torchsec.modelling.lifted.sides import all_sides
from torchsec.modelling.lifted.subproblem import Solved, outer_rows, solve

# A value below this share of the objective's range counts as zero. Its gap is then relative to the second share.
_ZERO, _UNIT_AT_ZERO = 1e-9, 1e-3
# Each round takes this share of an instance's best nodes, but at least so many.
_SHARE_TAKEN, _LEAST_TAKEN = 0.25, 64
# The nodes that are solved at a time should take about so long.
_SECONDS = 0.2
# A program needs no more digits than these shares of the gap, and of its distance from the threshold.
_SHARE_OF_GAP, _SHARE_OF_ROOM, _LEAST_TOL = 0.01, 0.05, 1e-8
# Intervals are tightened by programs until none shrinks by this share.
_LEAST_SHRINKING = 0.1


class Nodes(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    roots: np.ndarray
    # Not in the box, where a cap on the objective would take the price from every atom.
    bounds: np.ndarray
    # Whether programs have tightened its intervals or an ancestor's, as they do once no discrete variable is open.
    is_tightened: np.ndarray

    @property
    def box(self) -> Box:
        return Box(self.low, self.high)

    def take(self, chosen: np.ndarray) -> "Nodes":
        return Nodes(*self.box.nodes(chosen), *(x[chosen] for x in self[2:]))

    @staticmethod
    def joined(parts: list["Nodes"]) -> "Nodes":
        return Nodes._make(np.concatenate(x, -1) for x in zip(*parts, strict=True))


class Tree:
    """
    Args:
        owners: each root's instance. Several roots of one are the choices of a variable that is enumerated.
        values: each instance's best so far.
        improve: takes roots with a lifted point of each, and returns the best values.
    """

    def __init__(
        self,
        roots: Roots,
        owners: np.ndarray,
        values: np.ndarray,
        gap: float,
        improve: Callable[[np.ndarray, Lifted], np.ndarray],
    ) -> None:
        self.roots, self.owners, self.values, self.gap, self.improve = roots, owners, values, gap, improve
        self.instances, self.objective, self.sides = roots.instances, roots.instances.form.objective, all_sides(roots)
        self.branching = Branching(roots, self.sides)
        # The best lifted value that has been rounded to a design, and the bound of nodes given up.
        self.tried, self.given_up, self.thresholds = np.full((3, len(values)), -math.inf)
        self.counts, self.rounds, self.batch = np.zeros(len(values), int), 0, _LEAST_TAKEN
        self.sizes = self._largest(roots.sizes[self.objective], np.arange(len(owners)))
        self._raise_thresholds()
        self.open = Nodes(
            *roots.box.copy(),
            np.arange(len(owners)),
            roots.box.high[self.objective].copy(),
            np.zeros(len(owners), bool),
        )
        self.ceilings = self._largest(roots.box.high[self.objective], self.open.roots)

    def _largest(self, numbers: np.ndarray, roots: np.ndarray) -> np.ndarray:
        found = np.full(len(self.values), -math.inf)
        np.maximum.at(found, self.owners[roots], numbers)
        return found

    def units(self, values: np.ndarray) -> np.ndarray:
        """Of the gap."""
        return np.where(abs(values) < _ZERO * self.sizes, _UNIT_AT_ZERO * self.sizes, abs(values))

    def above(self, values: np.ndarray, share: float) -> np.ndarray:
        """By this share of the gap."""
        return np.where(values > -math.inf, values + share * self.gap * self.units(values), -math.inf)

    def _raise_thresholds(self) -> None:
        """They never fall, since nodes have been closed against them."""
        is_loose = self.tried > self.above(self.values, 0.9)
        self.thresholds = np.maximum(self.thresholds, self.above(np.where(is_loose, self.tried, self.values), 0.999))

    def bounds(self) -> np.ndarray:
        found = np.maximum.reduce([self.thresholds, self.given_up, self._largest(self.open.bounds, self.open.roots)])
        return np.asarray(np.maximum(np.minimum(found, self.ceilings), self.values))

    def _tightened(self, nodes: Nodes) -> Nodes:
        """By intervals alone, which for a rate are the bounds of monotonic programming."""
        nodes.low[self.objective] = np.maximum(nodes.low[self.objective], self.thresholds[self.owners[nodes.roots]])
        for _ in range(1 + bool(len(self.branching.integers))):
            self.instances.tighten(nodes.box, nodes.roots)
            self.branching.round_inwards(nodes.box)
        return nodes.take(~nodes.box.is_empty() & (nodes.bounds >= nodes.low[self.objective]))

    def _solved(self, nodes: Nodes, cutoff: np.ndarray, cost: np.ndarray | None = None) -> Solved:
        """A node that cannot be split has only this program to close it."""
        rows, sizes = outer_rows(self.sides.pressed + self.sides.limited, nodes.box), self.roots.sizes[:, nodes.roots]
        is_last = self.branching.is_whole(nodes.box) & (not len(self.branching.continuous))
        tol, share = np.where(is_last, _LEAST_TOL, _SHARE_OF_GAP * self.gap), _SHARE_OF_ROOM * ~is_last * (cost is None)
        return solve(
            self.instances, nodes.roots, rows, nodes.box, sizes, cost, tol=tol, cutoff=cutoff, share_of_room=share
        )

    def _evaluate_points(self, nodes: Nodes, solved: Solved, points: np.ndarray) -> None:
        """Where all variables are discrete and fixed, the program has no interior, so its answer is made exact."""
        if not len(points):
            return
        form, roots, design = self.instances.form, self.roots.take(nodes.roots[points]), {}
        for name, variable in form.variables.items():
            levels = torch.from_numpy(nodes.low[form.entries[name]][:, points].T)
            design[name] = variable.decode(levels * (2 * math.pi / variable.levels))
        solved.parts[:, points], solved.y[:, points] = lifted_point(roots, design)
        is_feasible = roots.instances.violation(solved.y[:, points], roots.sizes) <= FEASIBILITY_TOLERANCE
        solved.bound[points], solved.slopes[:, points] = (
            np.where(is_feasible, solved.y[self.objective, points], -math.inf),
            0.0,
        )

    def _offer(self, roots: np.ndarray, point: Lifted, is_whole: np.ndarray) -> None:
        """A point whose discrete variables are still open is tried ever more rarely."""
        owners, values = self.owners[roots], merits(point.y[self.objective], point.violation)
        is_occasion = not self.rounds & (self.rounds - 1)
        known = self.values if is_occasion else np.maximum(self.values, self.tried)
        is_new = (values > np.maximum(self.above(known, 0.25)[owners], INFEASIBLE)) & (is_whole | is_occasion)
        order = np.flatnonzero(is_new)[np.lexsort((-values[is_new], ~is_whole[is_new]))]
        if len(best := order[np.unique(owners[order], return_index=True)[1]]):
            self.values, whole = self.improve(roots[best], point.take(best)), best[is_whole[best]]
            self.tried = np.maximum(self.tried, self._largest(values[whole], roots[whole]))
            self._raise_thresholds()

    def _children(self, nodes: Nodes) -> Nodes:
        if not len((nodes := self._tightened(nodes)).roots):
            return nodes
        floor = nodes.low[self.objective].copy()
        # A program that falls just short of the floor is far easier to solve than to refute.
        nodes.low[self.objective] -= self.roots.sizes[self.objective, nodes.roots]
        solved = self._solved(nodes, floor)
        nodes.low[self.objective] = floor
        np.add.at(self.counts, self.owners[nodes.roots], 1)
        if all(x.levels for x in self.instances.form.variables.values()):
            self._evaluate_points(nodes, solved, np.flatnonzero(self.branching.is_whole(nodes.box)))
        kept = np.flatnonzero(~(solved.bound < floor) & (solved.bound > -math.inf))
        nodes, solved, floor = nodes.take(kept), Solved._make(x[..., kept] for x in solved), floor[kept]
        y = self.instances.values(solved.parts, solved.y, nodes.roots)
        violation = self.instances.violation(y, self.roots.sizes[:, nodes.roots], nodes.roots)
        was_whole = self.branching.is_whole(nodes.box)
        self._offer(nodes.roots, Lifted(y, solved.matrices, violation, solved.bound, kept), was_whole)
        # The dual point that gave the bound also tells how far each variable can be from its best end.
        reach, low, high = (solved.bound - floor) / solved.slopes, nodes.low.copy(), nodes.high.copy()
        nodes.box.narrow(
            np.arange(len(low)),
            np.where(solved.slopes > 0, high - reach, math.nan),
            np.where(solved.slopes < 0, low - reach, math.nan),
        )
        nodes.bounds[:] = np.fmin(np.minimum(nodes.bounds, nodes.high[self.objective]), solved.bound)
        is_due = was_whole & ~nodes.is_tightened & bool(len(self.branching.continuous))
        beats = merits(y[self.objective], violation) > np.maximum(self.thresholds[self.owners[nodes.roots]], INFEASIBLE)
        variables, ends = self.branching.splits(nodes.box, nodes.roots, solved, y, beats)
        is_stuck, is_split = (variables < 0) & was_whole & ~is_due, (variables >= 0) & ~is_due
        self.given_up = np.maximum(self.given_up, self._largest(nodes.bounds[is_stuck], nodes.roots[is_stuck]))
        lower, upper, own = nodes.take(is_split), nodes.take(is_split), (variables[is_split], np.arange(is_split.sum()))
        lower.high[own], upper.low[own] = ends[:, is_split]
        # The dual point may have fixed the last discrete variables.
        again = nodes.take((variables < 0) & ~was_whole)
        return Nodes.joined([lower, upper, again, self._tightened_by_programs(nodes.take(is_due))])

    def _tightened_by_programs(self, nodes: Nodes) -> Nodes:
        """There is one for each end of each interval that may be split. A node is tightened until it hardly shrinks."""
        if not len(nodes.roots):
            return nodes
        own, before = self.branching.continuous, self.branching.widths(nodes.box)
        cost = np.tile(np.kron(np.eye(len(nodes.low))[:, own], [1.0, -1.0]), len(nodes.roots))
        many = nodes.take(np.repeat(np.arange(len(nodes.roots)), 2 * len(own)))
        cutoff = np.where(cost > 0, many.low, np.where(cost < 0, -many.high, 0.0)).sum(0)
        bounds = self._solved(many, cutoff, cost).bound.reshape(-1, len(own), 2).T
        np.add.at(self.counts, self.owners[nodes.roots], 2 * len(own))
        nodes.box.narrow(own, -bounds[1], bounds[0])
        return nodes._replace(is_tightened=~(self.branching.widths(nodes.box) < (1 - _LEAST_SHRINKING) * before).any(0))

    def _solve_roots(self) -> None:
        """Where the levels are convex, only discrete variables are left to branch on."""
        point = lifted_optimum(self.roots)
        self.open.bounds[:] = np.minimum(self.open.bounds, point.bound)
        self.ceilings = self._largest(self.open.bounds, self.open.roots)
        self.counts += np.bincount(self.owners, point.programs, len(self.values)).astype(int)
        self._offer(self.open.roots, point, self.branching.is_whole(self.open.box))

    def _round(self, deadline: float) -> None:
        bounds, owners = self.open.bounds, self.owners[self.open.roots]
        order, sizes = np.lexsort((-bounds, owners)), np.bincount(owners, minlength=len(self.values))
        ranks = np.arange(len(order)) - (sizes.cumsum() - sizes)[owners[order]]
        is_taken = ranks < np.maximum(_SHARE_TAKEN * sizes, _LEAST_TAKEN)[owners[order]]
        taken, parts = order[is_taken][np.argsort(ranks[is_taken], kind="stable")], [self.open.take(order[~is_taken])]
        while len(taken) and (began := time.monotonic()) < deadline:
            work = np.where(self.open.is_tightened[taken], 1, 1 + len(self.branching.continuous)).cumsum()
            own, taken = np.split(taken, [np.searchsorted(work, self.batch) + 1])
            parts.append(self._children(self.open.take(own)))
            self.batch = int(np.clip(_SECONDS * work[len(own) - 1] / (time.monotonic() - began), _LEAST_TAKEN, 1024))
        self.open, self.rounds = Nodes.joined([*parts, self.open.take(taken)]), self.rounds + 1

    def run(self, deadline: float, report: Callable[["Tree"], None]) -> np.ndarray:
        """Returns why each instance's gap is open."""
        if self.sides.has_convex_levels:
            self._solve_roots()
        cause = OpenGap.TIME_LIMIT
        while len(self.open.roots) and time.monotonic() < deadline:
            if not has_room(8 * self.open.low.nbytes):
                cause = OpenGap.MEMORY
                break
            self._round(deadline)
            report(self)
        is_closed = self.bounds() <= self.above(self.values, 1.0)
        has_nodes, is_stuck = (
            np.isin(range(len(self.values)), self.owners[self.open.roots]),
            self.given_up > self.thresholds,
        )
        return np.select([is_closed, has_nodes, is_stuck], [OpenGap.NONE, cause, OpenGap.PRECISION], OpenGap.NOT_TIGHT)
