"""Small linear matrix inequalities in batches: minimise cost·x subject to constant + Σ x[i]·A[i] ⪰ 0.

The method is primal-dual, with the HKM direction and Mehrotra's corrector. The matrix is block diagonal, and is held as
groups [B, J, n, n] of J blocks of one size. A start that is feasible stays so.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsec.core.linalg import add_diagonal, cholesky, diagonal, gram, hermitian_part, identity, solve_lower
from torchsec.core.loop import Progress, Stopping, iterate
from torchsec.core.spectral import eigenvalues
from torchsec.core.tree import all_finite, detach, needs_gradient, select, spread, tree_map, with_gradient_of

Blocks = tuple[Tensor, ...]

_CENTRING_STEPS = 4


class Inequalities(Protocol):
    """A program, as a named tuple of tensors with one batch axis."""

    @property
    def cost(self) -> Tensor: ...

    @property
    def constant(self) -> Blocks: ...

    def apply(self, x: Tensor) -> Blocks:
        """Σ x[i]·A[i]."""

    def adjoint(self, blocks: Blocks) -> Tensor:
        """Re tr(A[i] M) for Hermitian M."""

    def schur(self, left: Blocks, right: Blocks) -> Tensor:
        """Re tr(A[i] L A[j] R) for Hermitian L and R."""


def _reals(tensor: Tensor, leading: int) -> Tensor:
    return (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).flatten(leading)


def _times(a: Tensor, b: Tensor) -> Tensor:
    return a * b if a.shape[-1] == 1 else a @ b


class Dense(NamedTuple):
    """A program that stores every A[i], as groups [B, i, J, n, n]."""

    cost: Tensor
    constant: Blocks
    slopes: Blocks

    @classmethod
    def of(cls, cost: Tensor, affine: Callable[[Tensor], Blocks]) -> "Dense":
        """From the function that maps several points [B, S, i] to their blocks [B, S, J, n, n]."""
        images = affine(torch.cat([identity(cost), torch.zeros_like(cost[:1])]).expand(len(cost), -1, -1))
        return cls(cost, tuple(x[:, -1] for x in images), tuple(x[:, :-1] - x[:, -1:] for x in images))

    def apply(self, x: Tensor) -> Blocks:
        return tuple((x[:, None].to(a.dtype) @ a.flatten(2)).view_as(a[:, 0]) for a in self.slopes)

    def adjoint(self, blocks: Blocks) -> Tensor:
        parts = [_reals(a, 2) @ _reals(m, 1)[..., None] for a, m in zip(self.slopes, blocks, strict=True)]
        return torch.stack(parts).sum(0)[..., 0]

    def schur(self, left: Blocks, right: Blocks) -> Tensor:
        groups = zip(self.slopes, left, right, strict=True)
        parts = [_reals(a, 2) @ _reals(_times(_times(p[:, None], a), q[:, None]), 2).mT for a, p, q in groups]
        return torch.stack(parts).sum(0)


class Point(NamedTuple):
    x: Tensor
    slack: Blocks
    dual: Blocks

    def gap(self) -> Tensor:
        return _inner(self.slack, self.dual)

    def mu(self) -> Tensor:
        return self.gap() / sum(blocks.shape[1] * blocks.shape[2] for blocks in self.slack)

    def moved(self, move: "Point", primal: Tensor, dual: Tensor) -> "Point":
        x, slack = tree_map(lambda a, b: a + spread(primal, b) * b, self[:2], move[:2])
        return Point(x, slack, tree_map(lambda a, b: a + spread(dual, b) * b, self.dual, move.dual))


def _inner(a: Blocks, b: Blocks) -> Tensor:
    return torch.stack([torch.linalg.vecdot(_reals(p, 1), _reals(q, 1)) for p, q in zip(a, b, strict=True)]).sum(0)


def _whitener(blocks: Tensor) -> Tensor:
    return blocks.rsqrt() if blocks.shape[-1] == 1 else solve_lower(cholesky(blocks), identity(blocks))


def _inverse(whitener: Tensor) -> Tensor:
    return whitener.square() if whitener.shape[-1] == 1 else gram(whitener)


def _longest(whiteners: Blocks, changes: Blocks, share: Tensor) -> Tensor:
    """The step, at most 1, that goes this share of the way to the cone's boundary."""
    turned = [_times(_times(w, change), w.mH) for w, change in zip(whiteners, changes, strict=True)]
    least = torch.cat([x[..., 0, 0].real if x.shape[-1] == 1 else eigenvalues(x)[..., 0] for x in turned], 1)
    return share / (-least.amin(1)).maximum(share)


def _sandwich(left: Blocks, middle: Blocks, right: Blocks) -> Blocks:
    return tree_map(lambda a, b, c: hermitian_part(_times(_times(a, b), c)), left, middle, right)


def _factor(program: Inequalities, dual: Blocks, inverse: Blocks) -> Tensor:
    schur = program.schur(dual, inverse)
    return cholesky(add_diagonal(schur, 1e-14 * diagonal(schur)))


def _primal_residual(program: Inequalities, point: Point) -> Blocks:
    return tree_map(lambda a, b, slack: a + b - slack, program.constant, program.apply(point.x), point.slack)


def _direction(
    program: Inequalities, point: Point, residual: Blocks, inverse: Blocks, factor: Tensor, goal: Blocks
) -> Point:
    """Newton's step to the point whose multipliers are `goal`, which on the central path is μ·slack⁻¹."""
    right = program.adjoint(tree_map(torch.sub, goal, _sandwich(point.dual, residual, inverse))) - program.cost
    in_x = torch.cholesky_solve(right[..., None], factor)[..., 0]
    in_slack = tree_map(torch.add, program.apply(in_x), residual)
    in_dual = tree_map(lambda a, b, c: a - b - c, goal, point.dual, _sandwich(point.dual, in_slack, inverse))
    return Point(in_x, in_slack, in_dual)


class PathFollowing:
    """The iteration. Its error is the duality gap and the residuals' worth, relative to the cost."""

    def evaluate(self, data: Inequalities, state: Point) -> Blocks:
        return _primal_residual(data, state)

    def terminate(self, data: Inequalities, state: Point, local: Blocks) -> Progress:
        value = torch.linalg.vecdot(data.cost, state.x)
        faults = ((data.adjoint(state.dual) - data.cost) * state.x).abs().sum(1)
        faults = faults + _inner(*tree_map(Tensor.abs, (local, state.dual)))
        # Rounding puts a floor under the residuals, and to chase it would only drive the gap into the noise.
        return Progress(value, state.gap().maximum(faults / 100) / value.abs().clamp(min=1e-14))

    def step(self, data: Inequalities, state: Point, local: Blocks) -> Point:
        whiteners = tree_map(_whitener, (state.slack, state.dual))
        inverse = tree_map(_inverse, whiteners[0])
        factor = _factor(data, state.dual, inverse)

        def towards(goal: Blocks, share: Tensor) -> tuple[Point, Tensor, Tensor]:
            move = _direction(data, state, local, inverse, factor, goal)
            return move, _longest(whiteners[0], move.slack, share), _longest(whiteners[1], move.dual, share)

        guess, *lengths = towards(tree_map(torch.zeros_like, inverse), torch.ones_like(state.x[:, 0]))
        # A short predictor step shows a point far from the central path, which then gets a more careful step.
        trust = torch.minimum(*lengths)
        centring = (state.moved(guess, *lengths).gap() / state.gap()).clamp(1e-2, 1) ** (2 * trust.square()).clamp(
            min=1
        )
        mu, curvature = centring * state.mu(), _sandwich(guess.dual, guess.slack, inverse)
        goal = tree_map(lambda a, b: spread(mu, a) * a - b, inverse, curvature)
        return state.moved(*towards(goal, 0.88 + 0.1 * trust))


def start_inside(program: Inequalities, x: Tensor) -> Point:
    """The centred start at a strictly feasible x."""
    slack = tree_map(torch.add, program.constant, program.apply(x))
    return Point(x, slack, tree_map(lambda blocks: _inverse(_whitener(blocks)), slack))


def start_anywhere(program: Inequalities) -> Point:
    """A start for a program whose data and solution are of size 1."""
    eyes = tree_map(lambda blocks: identity(blocks).expand_as(blocks), program.constant)
    return Point(torch.zeros_like(program.cost), eyes, eyes)


@torch.no_grad()
def solve_inequalities(program: Inequalities, start: Point, tol: float) -> Point:
    """The optimum and its multipliers, to a relative gap of `tol` where rounding allows."""
    return iterate(PathFollowing(), detach(program), detach(start), Stopping(tol, 80, patience=20)).state


def with_gradient(program: Inequalities, point: Point) -> Point:
    """A point near the optimum, with the gradient of the optimality conditions."""
    if not needs_gradient(program):
        return point
    with torch.no_grad():
        centre = centred(program, point)
        inverse = tree_map(lambda blocks: _inverse(_whitener(blocks)), centre.slack)
        factor = _factor(program, centre.dual, inverse)
        sound = all_finite((factor, centre, inverse))
        factor = select(sound, factor, identity(factor).expand_as(factor))
        dual, inverse = tree_map(lambda x: x.where(spread(sound, x), 0.0), (centre.dual, inverse))
    residual = _primal_residual(program, centre)
    move = _direction(program, centre._replace(dual=dual), residual, inverse, factor, dual)
    return tree_map(lambda exact, x: with_gradient_of(exact, x * spread(sound, x)), point, move)


@torch.no_grad()
def centred(program: Inequalities, point: Point) -> Point:
    """The point of the central path with the same gap. Off that path, Newton's system tends to the wrong limit."""
    mu = point.mu()
    share = torch.full_like(mu, 0.9)
    for _ in range(_CENTRING_STEPS):
        whiteners = tree_map(_whitener, (point.slack, point.dual))
        inverse = tree_map(_inverse, whiteners[0])
        goal, factor = tree_map(lambda a: spread(mu, a) * a, inverse), _factor(program, point.dual, inverse)
        move = _direction(program, point, _primal_residual(program, point), inverse, factor, goal)
        moved = point.moved(move, _longest(whiteners[0], move.slack, share), _longest(whiteners[1], move.dual, share))
        point = select(all_finite(moved), moved, point)
    return point
