"""Where a node is split: at the atom whose relaxation is furthest off, or at a discrete variable."""

import math

import numpy as np

from torchsec.modelling.analysis import joined
from torchsec.modelling.lifted.atoms import Extremum, PhaseLevel
from torchsec.modelling.lifted.boxes import Box
from torchsec.modelling.lifted.roots import Roots
from torchsec.modelling.lifted.sides import Sides
from torchsec.modelling.lifted.subproblem import Solved

# An interval that is narrower than this share of the root's is not split.
_NARROWEST = 1e-9


class Branching:
    """`continuous` and `integers` are the entries of y that it may split."""

    def __init__(self, roots: Roots, sides: Sides) -> None:
        self.form, self.atoms, self.sizes = roots.instances.form, sides.nonconvex, roots.sizes
        self.blocks, self.coefficients = roots.instances.blocks, roots.instances.coefficients
        self.continuous = np.unique(joined([x.to_branch(side) for x, side in self.atoms]))
        self.integers = joined([x for name, x in self.form.entries.items() if self.form.variables[name].levels])

    def round_inwards(self, box: Box) -> None:
        own = self.integers
        box.low[own], box.high[own] = np.ceil(box.low[own] - 1e-6), np.floor(box.high[own] + 1e-6)

    def is_whole(self, box: Box) -> np.ndarray:
        return np.asarray((box.high[self.integers] - box.low[self.integers] < 0.5).all(0))

    def widths(self, box: Box) -> np.ndarray:
        return np.minimum(box.high[self.continuous] - box.low[self.continuous], 1e300)

    def _prices(self, roots: np.ndarray, solved: Solved, y: np.ndarray) -> np.ndarray:
        """A side of a maximum may have no price in the relaxation, and yet be the largest at the true values y."""
        found, passed = solved.prices.copy(), np.zeros(y.shape)
        for level in reversed(self.form.levels):
            for atoms in (x for x in level.atoms if isinstance(x, Extremum)):
                true, relaxed, total = y[atoms.arguments], solved.y[atoms.arguments], solved.y[atoms.output]
                shares = np.nan_to_num((true - total) / (true - relaxed)).clip(0, 1) * (
                    atoms.parameter * (true - total) > 0
                )
                np.add.at(passed, atoms.arguments, shares * np.maximum(found, passed)[atoms.output])
            weights = abs(self.coefficients[:, roots][level.terms]) * passed[self.form.sums[level.sums]]
            if weights.any():
                np.add.at(passed, self.form.term_variables[level.terms], weights)
        return np.asarray(np.maximum(found, passed))

    def _errors(self, shares: np.ndarray, solved: Solved, prices: np.ndarray) -> np.ndarray:
        """What the bound owes to the atoms that each variable's interval decides."""
        found, nodes = np.zeros(shares.shape), np.arange(shares.shape[1])
        for atoms, side in self.atoms:
            errors = side * (solved.y[atoms.output] - atoms.value(solved.y[atoms.arguments])) * prices[atoms.output]
            own = atoms.to_branch(side)
            widest = own[shares[own].argmax(0), np.arange(own.shape[1])[:, None]]
            np.add.at(found, (widest, nodes), np.nan_to_num(errors, posinf=1e300).clip(0))
        return found

    def _fractions(self, solved: Solved, y: np.ndarray) -> np.ndarray:
        """How far each discrete variable is from a level. For one that switches beams, that is their power."""
        found = 0.5 - abs(y - 0.5)
        for atoms in (x for x in self.form.atoms if isinstance(x, PhaseLevel)):
            angles, (real, imaginary) = y[atoms.output].round() * 2 * math.pi / atoms.parameter, y[atoms.arguments]
            found[atoms.output] = 1 - real * np.cos(angles) - imaginary * np.sin(angles)
        found[self.form.gates[self.form.gates >= 0]] = 0.0
        for coordinates, matrix in zip(self.form.coordinates, self.blocks.split(solved.matrices), strict=True):
            gates = self.form.gates[coordinates]
            np.add.at(found, gates[gates >= 0], matrix.diagonal(0, 1, 2).T[gates >= 0])
        return np.nan_to_num(found[self.integers]).clip(0)

    def splits(
        self, box: Box, roots: np.ndarray, solved: Solved, y: np.ndarray, beats: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each node's variable or −1, and the new ends [2, N] of its children.

        Where the lifted point `beats` the threshold, no tighter atom could close the node.
        """
        nodes, shares = np.arange(len(roots)), (box.high - box.low) / self.sizes[:, roots]
        scores = np.full(shares.shape, -1.0)
        own = self.continuous
        scores[own] = np.where(
            shares[own] > _NARROWEST,
            self._errors(shares, solved, self._prices(roots, solved, y))[own] + 1e-200 * shares[own].clip(0, 1e9),
            -1.0,
        )
        is_discrete = ~self.is_whole(box) & (beats | (scores.max(0) < 1e-100))
        scores[:, is_discrete] = -1.0
        is_open = box.high[self.integers] - box.low[self.integers] > 0.5
        scores[self.integers] = np.where(
            is_open & is_discrete, self._fractions(solved, y), np.where(is_open, scores[self.integers], -1.0)
        )
        chosen = scores.argmax(0), nodes
        low, high, size = box.low[chosen], box.high[chosen], self.sizes[chosen[0], roots]
        point = np.clip(np.nan_to_num(solved.y[chosen]), low, high)
        middle = (
            np.where(low > -math.inf, low, point - 4 * (size + abs(point)))
            + np.where(high < math.inf, high, point + 4 * (size + abs(point)))
        ) / 2
        # A logarithm's chord is as far off on both sides of the geometric mean.
        split = np.where((low > 0) & (high < math.inf), np.sqrt(low * high), middle)
        for atoms, _ in self.atoms:
            split = atoms.split(box, chosen[0], split)
        whole = np.floor(middle + 1e-6)
        ends = np.where(np.isin(chosen[0], self.integers), [whole, whole + 1], split)
        return np.where(scores[chosen] < 0, -1, chosen[0]), ends
