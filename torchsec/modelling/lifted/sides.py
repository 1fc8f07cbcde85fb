"""On which side of each atom the optimum presses, from the signs of an instance's coefficients."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchsec.modelling.lifted.atoms import Atoms
from torchsec.modelling.lifted.form import LiftedForm
from torchsec.modelling.lifted.roots import Roots


class Sides(NamedTuple):
    """Of instances that agree in them.

    Attributes:
        pressed: the atoms whose value counts, each with a side on which it does.
        limited: those that only lead to a limit, which their interval then expresses exactly.
        has_convex_levels: whether the points that reach any given objective form a convex set.
    """

    pressed: list[tuple[Atoms, int]]
    limited: list[tuple[Atoms, int]]
    has_convex_levels: bool

    @property
    def nonconvex(self) -> list[tuple[Atoms, int]]:
        return [(x, side) for x, side in self.pressed if not x.is_convex(side)]


def _passed_on(wanted: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """From [2, ...]: whether a function should be large, and whether it should be small. The same for its argument."""
    return (wanted & ~(direction <= 0)) | (wanted[::-1] & ~(direction >= 0))


def wishes(roots: Roots, counts_objective: bool) -> np.ndarray:
    """[2, 2, variables, B]: whether each is wanted large or small at all, and whether its value then counts."""
    instances, box, form = roots.instances, roots.box, roots.instances.form
    found = np.zeros((2, 2, form.size, instances.size), bool)
    for entry, side, _ in form.limits:
        found[0, int(side > 0), entry] |= np.isfinite(instances.limits[int(side > 0)][entry])
    for name, entries in form.entries.items():
        found[0, 0, entries] |= form.variables[name].has_angles
    found[: 1 + counts_objective, 0, form.objective] = True
    for level in reversed(form.levels):
        for atoms in level.atoms:
            wanted, counts = found[:, :, atoms.output]
            counts = counts | wanted & np.array([not atoms.keeps_levels(x) for x in (1, -1)])[:, None, None]
            for own, direction in zip(atoms.arguments, atoms.directions(box), strict=True):
                passed = [
                    _passed_on(x, np.asarray(direction)) for x in (wanted, counts if atoms.passes_levels else wanted)
                ]
                np.logical_or.at(found.transpose(2, 0, 1, 3), own, np.stack(passed).transpose(2, 0, 1, 3))
            found[1][:, atoms.output] = counts
        wanted, counts = found[:, :, form.sums[level.sums]]
        is_alone = ((instances.coefficients[level.terms] != 0).sum(0) == 1) & ~form.has_part[level.sums, None]
        for terms in level.terms:
            passed = [
                _passed_on(x, instances.coefficients[terms]) for x in (wanted, np.where(is_alone, counts, wanted))
            ]
            np.logical_or.at(
                found.transpose(2, 0, 1, 3), form.term_variables[terms], np.stack(passed).transpose(2, 0, 1, 3)
            )
    return found


def _chosen(form: LiftedForm, is_chosen: np.ndarray) -> list[tuple[Atoms, int]]:
    found = [(x[own[x.output]], side) for x in form.atoms for side, own in zip((1, -1), is_chosen, strict=True)]
    return [(x, side) for x, side in found if len(x.output)]


def _of_atoms(roots: Roots) -> np.ndarray:
    found, form = np.concatenate([wishes(roots, x) for x in (True, False)]), roots.instances.form
    found[:, :, np.setdiff1d(range(form.size), [k for x in form.atoms for k in x.output])] = False
    return found


def _sides(form: LiftedForm, chosen: np.ndarray) -> Sides:
    wanted, counts, _, at_levels = chosen
    has_convex_levels = all(x.is_convex(side) for x, side in _chosen(form, at_levels))
    return Sides(_chosen(form, counts), _chosen(form, wanted & ~counts), has_convex_levels)


def by_sides(roots: Roots) -> Iterator[tuple[Sides, np.ndarray]]:
    """Each group of instances that agree in their sides, with their rows."""
    found = _of_atoms(roots)
    labels = np.unique(np.packbits(found.reshape(-1, roots.instances.size), 0), axis=1, return_inverse=True)[1].ravel()
    for rows in (np.flatnonzero(labels == x) for x in range(labels.max() + 1)):
        yield _sides(roots.instances.form, found[..., rows[0]]), rows


def all_sides(roots: Roots) -> Sides:
    """Those of any instance. A side too many does a relaxation no harm."""
    return _sides(roots.instances.form, np.asarray(_of_atoms(roots).any(-1)))
