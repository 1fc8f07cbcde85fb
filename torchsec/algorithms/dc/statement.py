"""What all instances of a DC program share: its functions, and its convex step."""

from collections.abc import Sequence
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.dc.conic import ConicModel, Limit, Multipliers, Units
from torchsec.algorithms.dc.matrix import MatrixLimit, MatrixTerm, Product, ProductLimit
from torchsec.algorithms.dc.scales import Function, relative_excess, unit_for, variation
from torchsec.algorithms.dc.term import Tangent, Term, check_term, tangent, torch_parts
from torchsec.algorithms.dc.unknowns import Unknowns
from torchsec.core.errors import InputError
from torchsec.core.linalg import safe_divide
from torchsec.core.tree import all_finite, detach, leaves, put, rows_of, select, take

Constraint = Term | MatrixTerm | Product


class Surrogate(NamedTuple):
    """The convex bounds that touch at `centre`: of the terms, the objective first, and of the matrix limits."""

    centre: Tensor
    terms: tuple[Tangent, ...]
    matrices: tuple[Tensor, ...]


class Statement:
    """What is the same for all instances. Points are real coordinates z [B, n], and `data` is a named tuple."""

    def __init__(self, variable: Any, objective: Term, feasible: Any, constraints: Sequence[Constraint]) -> None:
        self.unknowns = Unknowns(variable)
        if not isinstance(constraints, Sequence) or not (callable(feasible) or isinstance(feasible, Sequence)):
            raise InputError("constraints, feasible: each is a list, though feasible may be a projection instead")
        self.terms, limits = {"objective": objective}, list[Limit]()
        is_complex = any(part.is_complex for part in self.unknowns.parts)
        for label, constraint in ((f"constraints[{i}]", x) for i, x in enumerate(constraints)):
            if isinstance(constraint, MatrixTerm):
                limits.append(MatrixLimit(label, constraint, is_complex))
            elif isinstance(constraint, Product):
                limits.append(ProductLimit(label, constraint))
            else:
                self.terms[label] = constraint
        for label, term in self.terms.items():
            check_term(label, term)
        self.projection = feasible if callable(feasible) else None
        self.conic = ConicModel(self.unknowns, self.terms, limits, () if self.projection else feasible)
        if self.projection and (
            objective.convex is not None or not objective.is_curved or constraints or self.conic.feasible
        ):
            raise InputError(
                "feasible: a projection solves only the split rho/2·‖x‖² − h(x). Give the objective a smooth part or a "
                "rho, and no convex part, with no other constraints; or state the feasible set in CVXPY"
            )
        if not (self.projection or constraints or self.conic.feasible):
            if not objective.is_curved and (objective.convex is None or objective.convex.is_affine()):
                raise InputError(
                    "objective: its convex bound is linear, so a step is unbounded; add `feasible` or a rho"
                )
            self.projection = (lambda x, data: x) if objective.convex is None else None

    def torch_values(self, index: int, z: Tensor, data: Any) -> Tensor:
        return torch_parts(*list(self.terms.items())[index], self.unknowns.value(z), data)

    def _values(self, index: int, z: Tensor, data: Any) -> Tensor:
        return self.torch_values(index, z, data) + self.conic.term_values(index, z, data)

    def objective(self, z: Tensor, data: Any) -> Tensor:
        values = self._values(0, z, data)
        if values.shape[1] != 1:
            raise InputError(f"objective: must be one number for each instance, but gives {values.shape[1]}")
        return values[:, 0]

    def constraints(self, z: Tensor, data: Any, for_scale: bool = False) -> Tensor:
        """Each row of the DC constraints [B, m], which should not be positive."""
        rows = [self._values(index, z, data) for index in range(1, len(self.terms))]
        for limit in self.conic.limits:
            values = self.conic.limit_values(limit, z, data)
            rows.append(limit.infeasibility(values, self.unknowns.value(z), data, for_scale)[:, None])
        return torch.cat([z[:, :0], *rows], 1)

    def violation(self, z: Tensor, data: Any, values: Tensor | None = None) -> Tensor:
        """The worst relative violation of the DC constraints, whose `values` at z may be known."""
        values = self.constraints(z, data) if values is None else values
        return self._relative(partial(self.constraints, for_scale=True), z, values, data)

    def _relative(self, function: Function, z: Tensor, values: Tensor, data: Any) -> Tensor:
        if self.conic.normalised:
            return torch.nn.functional.pad(values, (0, 1)).amax(1)
        return relative_excess(function, z, values, data, self.unknowns.sizes)

    def distance(self, z: Tensor, data: Any) -> Tensor:
        """The relative violation of the convex set."""
        if not self.projection:
            return self._relative(self.conic.violations, z, self.conic.violations(z, data), data)
        nearest = self.nearest(z, data)
        return safe_divide((z - nearest).abs().amax(1), z.abs().maximum(nearest.abs()).amax(1))

    @torch.no_grad()
    def scales(self, z: Tensor, data: Any) -> tuple[Tensor, Units]:
        """How much the objective changes near z, and the units in which the constraints are penalised."""

        def everything(point: Tensor, own: Any) -> Tensor:
            return torch.cat([self.objective(point, own)[:, None], self.constraints(point, own, True)], 1)

        z = z.where(z.any(1, keepdim=True), 1.0)
        values = everything(z, data)
        scales = torch.ones_like(values)
        if not self.conic.normalised:
            scales = variation(everything, z, data, self.unknowns.sizes)
            scales = scales.where(scales > 0, values.abs())
        return scales[:, 0].where(scales[:, 0] > 0, 1.0), Units(
            *map(unit_for, (z.norm(dim=1), scales[:, 0], scales[:, 1:]))
        )

    def tangents(
        self, z: Tensor, data: Any, rhos: Sequence[Tensor | None] = ()
    ) -> tuple[tuple[Tangent, ...], tuple[Tensor, ...]]:
        """Those of the terms, and those of the matrix limits."""
        terms = tuple(
            tangent(label, term, z, data, self.unknowns.value, rho)
            for (label, term), rho in zip_longest(self.terms.items(), rhos)
        )
        return terms, tuple(part for limit in self.conic.limits for part in limit.tangent(z, data, self.unknowns.value))

    def is_defined(self, z: Tensor, data: Any) -> Tensor:
        return all_finite((z, self.objective(z, data), self.constraints(z, data), self.tangents(z, data)))

    def interior(self, z: Tensor, data: Any) -> Tensor:
        """A point inside the convex set and the domains of the CVXPY parts, or z where none is known."""
        centre = z if self.projection else self.conic.interior(z, data)
        return select(all_finite(centre), centre, z)

    def nearest(self, z: Tensor, data: Any) -> Tensor:
        if self.projection:
            given = self.unknowns.value(z)
            nearest, shapes = leaves(self.projection(given, data)), [tuple(x.shape) for x in leaves(given)]
            if [tuple(x.shape) for x in nearest] != shapes:
                raise InputError(
                    f"feasible: the projection must return its input's shape, {', '.join(map(str, shapes))}"
                )
            return self.unknowns.coordinates(nearest, "feasible")
        outside = rows_of(self.distance(*detach((z, data))) > 1e-9)
        if not len(outside):
            return z
        given, own = take((z, data), outside)
        projected = self.conic.nearest(given, own)
        return put(z, outside, select(all_finite(projected), projected, given))

    def surrogate(self, z: Tensor, inside: Tensor, data: Any, rhos: Sequence[Tensor | None]) -> Surrogate:
        """`inside` is a point of the functions' domains."""
        tangents = self.tangents(z, data, rhos)
        if not (finite := all_finite(tangents)).all():
            tangents = self.tangents(off_the_edge(z, inside, finite), data, rhos)
        return Surrogate(z, *tangents)

    def minimise(
        self, surrogate: Surrogate, slacks: str, penalty: Tensor, units: Units, data: Any
    ) -> tuple[Tensor, Multipliers]:
        _, terms, matrices = surrogate
        if self.projection:
            return self.nearest(-terms[0].slope[:, 0] / terms[0].rho, data), Multipliers(0 * penalty, 0 * penalty)
        point, multipliers = self.conic.step(list(terms), list(matrices), slacks, penalty, units, data)
        return point.where(self.distance(*detach((point, data)))[:, None] <= 1e-6, torch.nan), multipliers


def off_the_edge(z: Tensor, inside: Tensor, is_defined: Tensor) -> Tensor:
    """A step can end exactly on the edge of a domain, where √x has no tangent and x·ln x no value."""
    return select(is_defined, z, z + 1e-10 * (inside - z).detach())
