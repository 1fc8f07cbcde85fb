"""What a lifted statement asks for all errors: limits on received powers, and on ratios of two, each in one ball."""

from typing import NamedTuple

import numpy as np

from torchsec.modelling.analysis import joined
from torchsec.modelling.lifted.atoms import Rate, Ratio
from torchsec.modelling.lifted.form import LiftedForm
from torchsec.modelling.lifted.roots import Roots
from torchsec.modelling.lifted.sides import all_sides, wishes
from torchsec.problems.bounded.balls import Balls


class Condition(NamedTuple):
    """side·(above − ratio·below) ≥ 0, with the ratio at the end of an entry of y. Without `below`, that is 1."""

    ball: int
    side: int
    entry: int
    above: int
    below: int | None = None
    is_rate: bool = False


def balls_of_sums(form: LiftedForm, balls: Balls) -> dict[int, int] | None:
    """For each sum that an error moves, its ball. None unless each is a quadratic in one ball."""
    analysis, firsts = form.analysis, np.cumsum([0, *(x.count for x in balls.splits)])
    splits = [(x, first) for x, first in zip(balls.splits, firsts, strict=False) if x.name in analysis.inputs]
    labels = [np.broadcast_to(first + x.numbers()[..., None], analysis.inputs[x.name].shape) for x, first in splits]
    least, most = analysis.label_ranges(joined([analysis.inputs[x.name] for x, _ in splits]), joined(labels))
    degrees, found = analysis.degrees({x.name: 1 for x, _ in splits}).polynomial, dict[int, int]()
    if any(degrees[slots].any() for slots in form.slots_of_limits()) or any(
        x[0].sources & {s.name for s, _ in splits} for x in analysis.lowering.hosted
    ):
        return None
    for entry in form.sums:
        terms = [(np.array(x, int), is_plain) for x, is_plain in form.slots_in(entry)]
        moving = [x[degrees[x] > 0] for x, _ in terms]
        if (
            any(degrees[x].sum() > (2 if is_plain else 0) for x, is_plain in terms)
            or len(own := {*least[joined(moving)], *most[joined(moving)]}) > 1
        ):
            return None
        found |= dict.fromkeys([entry] * len(own), next(iter(own), 0))
    return found


def conditions_of(roots: Roots, of_sums: dict[int, int]) -> list[Condition] | None:
    """None unless they say all that the errors do, at each level of the objective."""
    form, found, (wanted, counts) = roots.instances.form, [], np.asarray(wishes(roots, False).any(-1))
    ratios = [(x, k) for x in form.atoms if isinstance(x, Rate | Ratio) for k in range(len(x.output))]
    covered: set[int] = set()
    for atoms, k in ratios:
        entry, arguments = atoms.output[k], atoms.arguments[:, k]
        if not (own := {of_sums[x] for x in arguments if x in of_sums}):
            continue
        if len(own) > 1 or counts[:, entry].any() or not np.isin(arguments, form.sums).all():
            return None
        is_rate, covered = isinstance(atoms, Rate), covered | {*arguments}
        above, below = arguments[2 if is_rate else 0], arguments[1]
        found += [
            Condition(min(own), side, entry, above, below, is_rate) for side in np.array([1, -1])[wanted[:, entry]]
        ]
    for entry, ball in of_sums.items():
        is_limited = entry in form.limits[:, 0] or entry == form.objective
        is_shared = any(entry in x.arguments for x in form.atoms if not isinstance(x, Rate | Ratio))
        if (entry not in covered and counts[:, entry].any()) or (entry in covered and (is_shared or is_limited)):
            return None
        if entry not in covered:
            found += [Condition(ball, side, entry, entry) for side in np.array([1, -1])[wanted[:, entry]]]
    return found if all_sides(roots).has_convex_levels else None
