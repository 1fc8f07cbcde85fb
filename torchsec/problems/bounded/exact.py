"""The worst errors of the terms that are quadratics, or ratios of quadratics."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms import trust_region
from torchsec.modelling.caching import cached
from torchsec.modelling.statement import Traced
from torchsec.problems.bounded.balls import Balls
from torchsec.problems.bounded.terms import Terms
from torchsec.problems.scenarios import run_on_scenarios


class _Probes:
    """A quadratic follows from its value at zero, and its gradient there and at each unit vector.

    One backward pass serves all terms of a scenario, since they share no ball. A *form* is a term's numerator or its
    denominator, and a *pass* is the same for a scenario.
    """

    def __init__(self, terms: Terms) -> None:
        self.numbers = [k for k, x in enumerate(terms.terms) if x.is_exact]
        own, places = [terms.terms[k] for k in self.numbers], terms.places
        forms = [x.parts for x in own] + [() if x.denominator is None else ((x.denominator, 1.0),) for x in own]
        firsts = [next(s for s, members in enumerate(terms.scenarios) if k in members) for k in self.numbers]
        labels = [(s, False) for s in firsts] + [(s, bool(x)) for s, x in zip(firsts, forms[len(own) :], strict=True)]
        self.passes = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
        entries = [(k, places[slot], weight) for k, form in enumerate(forms) for slot, weight in form]
        self.forms, self.places, self.weights = map(np.array, zip(*entries, strict=True))
        self.is_squared = np.array([k < len(own) and own[k].power == 2 for k in self.forms])
        self.has_slots = np.array([bool(x) for x in forms])
        self.offsets = np.array(
            [x.offsets[0] for x in own] + [1.0 if x.denominator is None else x.offsets[1] for x in own]
        )
        self.is_positive = np.array([x.denominator is None or terms.is_positive[x.denominator] for x in own])
        self.coordinates = terms.coordinates()[self.numbers]
        within = np.concatenate([np.tile(np.arange(x.size), x.count) for x in terms.splits])
        self.points = 1.0 * (np.arange(-1, self.coordinates.sum(1).max())[:, None] == within)


@cached(lambda terms: (terms,))
def _probes(terms: Terms) -> _Probes:
    return _Probes(terms)


def _expanded(terms: Terms, traced: Traced, problem: Any, balls: Balls, solution: Any) -> tuple[Tensor, Tensor]:
    """Each form's value at zero [B, forms], and each pass's gradients [B, passes, points, width]."""
    probes, like = _probes(terms), balls.radii[0]
    forms, places = (torch.as_tensor(x, device=like.device) for x in (probes.forms, probes.places))
    with torch.enable_grad():
        u = like.new_tensor(probes.points).repeat(len(like), 1, 1).requires_grad_()
        outputs = run_on_scenarios(terms.graph, traced, problem, balls.fields(u), solution)
        read = torch.cat([x.reshape(*u.shape[:2], -1) for x in outputs], 2)[..., places]
        read = like.new_tensor(probes.weights) * (read * read.where(like.new_tensor(probes.is_squared) > 0, 1.0))
        weights = like.new_tensor(probes.passes[probes.forms] == np.arange(probes.passes.max() + 1)[:, None])
        gradients = [torch.autograd.grad(read, u, x.expand_as(read), retain_graph=True)[0] for x in weights]
    values = like.new_tensor(probes.offsets).repeat(len(like), 1).index_add(1, forms, read.detach()[:, 0])
    return values, torch.stack(gradients, 1)


def worst_points(terms: Terms, traced: Traced, problem: Any, balls: Balls, solution: Any) -> tuple[Tensor, Tensor]:
    """[B, exact terms, width], and whether each instance's are proven."""
    probes, (values, gradients) = _probes(terms), _expanded(terms, traced, problem, balls, solution)
    (count, width), sizes = probes.coordinates.shape, probes.coordinates.sum(1)
    points, is_proven = values.new_zeros(len(values), count, width), torch.ones_like(values[:, 0], dtype=torch.bool)
    for size in np.unique(sizes):
        own = np.flatnonzero(sizes == size)
        columns, forms = np.nonzero(probes.coordinates[own])[1].reshape(-1, size), np.stack([own, count + own])
        slopes = gradients[:, probes.passes[forms][..., None, None], np.arange(size + 1)[:, None], columns[:, None]] / 2
        slopes = slopes * values.new_tensor(probes.has_slots[forms])[..., None, None]
        first = slopes[..., 0, :]
        rows = torch.cat([slopes[..., :1, :], slopes[..., 1:, :] - first[..., None, :]], -2)
        quadratics = torch.cat([torch.cat([values[:, forms, None], first], -1)[..., None], rows], -1)
        above, below = ((x + x.mT).flatten(0, 1) / 2 for x in quadratics.unbind(1))
        sign = below[:, :1, :1].sign()
        found, is_solved = trust_region.largest_ratio(sign * above, sign * below)
        if not probes.is_positive[own].all():
            is_solved &= trust_region.value_at(sign * below, trust_region.largest(-sign * below)) > 0
        points[:, own[:, None], columns] = found.view(len(values), len(own), size)
        is_proven &= (is_solved & found.isfinite().all(1)).view(len(values), -1).all(1)
    return points.nan_to_num(0.0), is_proven
