"""Convex programs with quadratic constraints, whose matrices are block diagonal but for a few shared directions."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.convex.layer import Program, solve_program
from torchsec.core.device import surely_all
from torchsec.core.linalg import add_diagonal, cholesky, diagonal, safe_divide, safe_sqrt, solve_lower, solve_upper
from torchsec.core.loop import Progress, Stopping, iterate
from torchsec.core.tree import detach, needs_gradient, put, rows_of, spread, take, tree_map, with_gradient_of

# The curvature in each t, which makes the answer unique.
ON_AUXILIARIES = 1e-6
TOLERANCE, MOST_STEPS, PATIENCE = 1e-11, 60, 10
# CVXPY's memory grows with the square of a parameter's size.
_MOST_ENTRIES = 512
_Pieces = tuple[tuple[int, ...], ...]


class Quadratics(NamedTuple):
    """Minimise the first of m functions of d [C, s] and t, while the others are not positive. Function i is

        constant[i] + gradients[i]·d + Σ_c d[c]ᵀ·hessians[i, c]·d[c] + Σ_k on_directions[i, k]·(directions[k]·d)²
        + on_auxiliaries[i]·t

    The first function's Hessians are definite, and everything is of about size 1.
    """

    constant: Tensor  # [B, m]
    gradients: Tensor  # [B, m, C·s]
    hessians: Tensor  # [B, m, C, s, s]
    directions: Tensor  # [B, R, C·s]
    on_directions: Tensor  # [B, m, R]
    on_auxiliaries: Tensor  # [B, m, Y]

    def halved_slopes(self, d: Tensor) -> Tensor:
        """Of the quadratic parts, [B, m, C·s]."""
        in_parts = torch.einsum("bmcst,bct->bmcs", self.hessians, d.unflatten(1, self.hessians.shape[2:4]))
        return in_parts.flatten(2).baddbmm(self.on_directions * (self.directions @ d[..., None]).mT, self.directions)

    def no_steeper_than(self, slope: float) -> "Quadratics":
        """The same program, with each constraint whose gradient is longer divided down to that."""
        lengths = self.gradients.detach().norm(dim=2)[:, 1:]
        return self if surely_all(lengths <= slope) else self.rescaled((slope / lengths).clamp(max=1))

    def rescaled(self, factors: Tensor) -> "Quadratics":
        """With the constraints multiplied by these factors [B, m − 1]."""
        factors = pad(factors, (1, 0), value=1.0)
        names = (name for name in self._fields if name != "directions")
        return self._replace(**{x: getattr(self, x) * spread(factors, getattr(self, x)) for x in names})

    def without_idle_parts(self) -> "Quadratics":
        """A constraint that depends on nothing counts as met."""
        parts = self.gradients, diagonal(self.hessians).flatten(2), self.on_auxiliaries
        is_used = pad(torch.cat([(x != 0).any(2, keepdim=True) for x in parts], 2).any(2)[:, 1:], (1, 0), value=True)
        kept, constant = is_used.any(0).nonzero()[:, 0], self.constant.where(is_used, -1.0)
        directions, auxiliaries = ((x[:, kept] != 0).flatten(0, 1).any(0) for x in self[4:])
        rows = (x if len(kept) == x.shape[1] else x[:, kept] for x in (constant, *self[1:3]))
        on_others = self.on_directions[:, kept][..., directions], self.on_auxiliaries[:, kept][..., auxiliaries]
        return Quadratics._make((*rows, self.directions[:, directions], *on_others))


class Point(NamedTuple):
    d: Tensor
    t: Tensor
    multipliers: Tensor  # [B, m − 1]
    slack: Tensor


class _Local(NamedTuple):
    slopes: Tensor  # [B, m, C·s]
    in_d: Tensor  # the Lagrangian's gradient
    in_t: Tensor
    primal: Tensor


class _System(NamedTuple):
    """Newton's equations, with d eliminated part by part."""

    root: Tensor
    normals: Tensor  # [B, C·s, m − 1 + R]
    factors: Tensor
    pivots: Tensor

    @classmethod
    def at(cls, program: Quadratics, point: Point, local: _Local) -> "_System":
        weights = 2 * pad(point.multipliers, (1, 0), value=1.0)[:, None]
        hessians = (weights @ program.hessians.flatten(2)).view_as(program.hessians[:, 0])
        root = cholesky(add_diagonal(hessians, 1e-13 * diagonal(hessians)))
        scaled = program.directions * (weights @ program.on_directions).sqrt().mT
        rows = torch.cat([local.slopes[:, 1:], scaled], 1).mT.unflatten(1, root.shape[1:3])
        normals, count = solve_lower(root, rows).flatten(1, 2), scaled.shape[1]
        top = add_diagonal(normals.mT @ normals, pad(point.slack / point.multipliers, (0, count), value=1.0))
        coupling = pad(program.on_auxiliaries[:, 1:], (0, 0, 0, count))
        corner = torch.full_like(point.t, 2 * ON_AUXILIARIES).diag_embed()
        matrix = torch.cat([torch.cat([top, -coupling], 2), torch.cat([coupling.mT, corner], 2)], 1)
        return cls(root, normals, *torch.linalg.lu_factor_ex(matrix)[:2])

    def move(self, point: Point, local: _Local, excess: Tensor) -> Point:
        """`excess` is by how much each product of a slack and its multiplier should fall."""
        count, size = point.slack.shape[1], self.normals.shape[2]
        pull = solve_lower(self.root, local.in_d.unflatten(1, self.root.shape[1:3])[..., None]).flatten(1, 2)
        first = pad(local.primal - excess / point.multipliers, (0, size - count))[..., None] - self.normals.mT @ pull
        found = torch.linalg.lu_solve(self.factors, self.pivots, torch.cat([first, -local.in_t[..., None]], 1))
        d = -solve_upper(self.root, (pull + self.normals @ found[:, :size]).unflatten(1, self.root.shape[1:3]))
        multipliers = found[:, :count, 0]
        slack = -(excess + point.slack * multipliers) / point.multipliers
        return Point(d.flatten(1), found[:, size:, 0], multipliers, slack)


def _longest(point: Point, move: Point, share: float) -> Tensor:
    falls = torch.cat([-move.slack / point.slack, -move.multipliers / point.multipliers], 1)
    return share / pad(falls, (0, 1), value=share).amax(1, keepdim=True)


class _PathFollowing:
    """Mehrotra's predictor and corrector, which also makes up for the constraints' curvature."""

    def evaluate(self, program: Quadratics, point: Point) -> _Local:
        halved, weights = program.halved_slopes(point.d), pad(point.multipliers, (1, 0), value=1.0)[:, None]
        values = (program.gradients + halved) @ point.d[..., None] + program.on_auxiliaries @ point.t[..., None]
        slopes = program.gradients.add(halved, alpha=2)
        in_t = (weights @ program.on_auxiliaries)[:, 0] + 2 * ON_AUXILIARIES * point.t
        return _Local(slopes, (weights @ slopes)[:, 0], in_t, (program.constant + values[..., 0])[:, 1:] + point.slack)

    def terminate(self, program: Quadratics, point: Point, local: _Local) -> Progress:
        gap, size = (point.slack * point.multipliers).sum(1), 1 + point.multipliers.sum(1)
        dual = torch.cat([local.in_d, local.in_t], 1).abs().amax(1) / size
        return Progress(0 * gap, (gap / size + local.primal.abs().sum(1) / 10).maximum(dual / 100))

    def step(self, program: Quadratics, point: Point, local: _Local) -> Point:
        system, products = _System.at(program, point, local), point.slack * point.multipliers
        guess = system.move(point, local, products)
        length = _longest(point, guess, 1.0)
        bent = (program.halved_slopes(guess.d) @ guess.d[..., None])[:, 1:, 0] * length.square()
        aim = (1 - length).square().clamp(min=1e-4) * products.mean(1, keepdim=True)
        excess = products + length * guess.slack * guess.multipliers - aim
        move = system.move(point, local._replace(primal=local.primal + bent.clamp(max=1)), excess)
        length = _longest(point, move, 0.995)
        return tree_map(lambda x, change: x.addcmul(length, change), point, move)


@torch.no_grad()
def follow_path(program: Quadratics) -> Point:
    slack = (-program.constant[:, 1:]).clamp(min=0.1)
    first = Point(0 * program.gradients[:, 0], 0 * program.on_auxiliaries[:, 0], 0.1 / slack, slack)
    return iterate(_PathFollowing(), program, first, Stopping(TOLERANCE, MOST_STEPS, patience=PATIENCE)).state


def with_implicit_gradient(program: Quadratics, optimum: Point) -> Tensor:
    """Its d [B, C·s], with the gradient of the optimality conditions."""
    if not needs_gradient(program):
        return optimum.d
    method, fixed = _PathFollowing(), detach(program)
    with torch.no_grad():
        system = _System.at(fixed, optimum, method.evaluate(fixed, optimum))
    return with_gradient_of(optimum.d, system.move(optimum, method.evaluate(program, optimum), 0 * optimum.slack).d)


def minimise_natively(program: Quadratics) -> Tensor:
    return with_implicit_gradient(program, follow_path(detach(program)))


def _program(
    size: int, directions: int, auxiliaries: int, supports: tuple[_Pieces | None, ...], normalised: bool
) -> Program:
    """For each function, `supports` lists the entries of d under each piece of its Hessian's factor.

    An affine function has None. As a cone, it would be degenerate wherever it binds.
    """
    import cvxpy as cp

    # One more direction and auxiliary, which are idle, spare the cases without any.
    d, along, t = cp.Variable(size), cp.Variable(directions + 1), cp.Variable(auxiliaries + 1)
    shared = [cp.Parameter(size) for _ in range(directions)]
    parameters, limits = list(shared), [along == cp.hstack([*(x @ d for x in shared), 0.0])]
    objective = ON_AUXILIARIES * cp.sum_squares(t)
    for number, pieces in enumerate(supports):
        parameters += (own := [cp.Parameter(), cp.Parameter(d.size), cp.Parameter(t.size)])
        affine, roots = own[0] + own[1] @ d + own[2] @ t, []
        if pieces is not None:
            weights, factors = cp.Parameter(along.size), [cp.Parameter((x[0], len(x) - 1)) for x in pieces]
            roots = [
                cp.multiply(weights, along),
                *(f @ d[np.array(x[1:])] for f, x in zip(factors, pieces, strict=True)),
            ]
            parameters += [weights, *factors]
        if not number:
            objective += affine + (cp.sum_squares(cp.hstack(roots)) if roots else 0)
        else:
            # CVXPY's own form has a further variable, which is not unique where the constraint is loose.
            limits.append(cp.SOC(0.25 - affine, cp.hstack([0.25 + affine, *roots])) if roots else affine <= 0)
    problem = cp.Problem(cp.Minimize(objective), limits)
    return Program(problem, parameters, [d], normalised, refined=True)


def _cone_sizes(program: Quadratics) -> Tensor:
    """About the most [B, m] that each function's quadratic part can be while it holds, for a move of length 1."""
    squares = program.directions.square().sum(2, keepdim=True)
    curvature = diagonal(program.hessians).sum((2, 3)) + (program.on_directions @ squares)[..., 0]
    slope = program.gradients.norm(dim=2)
    sizes = (
        program.constant.abs()
        + program.on_auxiliaries.abs().sum(2)
        + slope.minimum(safe_divide(slope.square(), curvature))
    )
    return sizes.where((sizes > 0) & (curvature > 0), 1.0)


def minimise_with_layer(program: Quadratics) -> Tensor:
    """The same d, through cvxpylayers. An instance that fails in our scaling gets the cone solver's own."""
    # A null leaves next to no room, which a cone of size 1 would lose in rounding.
    d = _through_layer(program.rescaled(1 / _cone_sizes(detach(program))[:, 1:]), True)
    failed = rows_of(d.isnan().any(1))
    return put(d, failed, _through_layer(take(program, failed), False)) if len(failed) else d


def _through_layer(program: Quadratics, normalised: bool) -> Tensor:
    size, parameters = program.hessians.shape[3], list(program.directions.unbind(1))
    supports: list[_Pieces | None] = []
    for number, hessians in enumerate(program.hessians.unbind(1)):
        parameters += [program.constant[:, number], program.gradients[:, number]]
        parameters.append(pad(program.on_auxiliaries[:, number], (0, 1)))
        if not (hessians.any() or program.on_directions[:, number].any()):
            supports.append(None)
            continue
        parameters.append(pad(safe_sqrt(program.on_directions[:, number]), (0, 1)))
        pieces: list[Any] = []
        for part, hessian in enumerate(hessians.unbind(1)):
            if len(used := (diagonal(hessian) != 0).any(0).nonzero()[:, 0]):
                hessian = hessian[:, used][..., used]
                factor = cholesky(add_diagonal(hessian, 1e-11 * diagonal(hessian).amax(1, keepdim=True) + 1e-30)).mT
                for rows in factor.split(max(_MOST_ENTRIES // len(used), 1), 1):
                    pieces, parameters = [*pieces, (rows.shape[1], *(part * size + used).tolist())], [*parameters, rows]
        supports.append(tuple(pieces))
    shape = program.gradients.shape[2], program.directions.shape[1], program.on_auxiliaries.shape[2], tuple(supports)
    return solve_program(_program, (*shape, normalised), *parameters)[0]
