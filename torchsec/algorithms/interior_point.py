"""A primal-dual interior-point method for: minimise max over k of f_k(x), subject to c_j(x) ≤ 0.

The functions need not be convex; then the answer is a local minimum. With t for the maximum, all constraints read
g(x, t) + slack = 0, and a step is Newton's on their barrier problem, with a shift where its matrix is not definite.
"""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsec.algorithms import optimality
from torchsec.core.linalg import EPS, add_diagonal, identity, matvec, solve_lower, solve_upper
from torchsec.core.loop import Plain, Progress, Stopping, iterate
from torchsec.core.search import backtrack
from torchsec.core.tree import detach, needs_gradient, rows_of


class Smooth(Protocol):
    """A batch of such problems, as a NamedTuple. The objectives come first among the functions."""

    @property
    def objectives(self) -> int: ...

    @property
    def subspace(self) -> Tensor | None:
        """An orthogonal projector [B, n, n] onto the directions in which x may move, or None for all."""

    def evaluate(self, x: Tensor) -> Tensor:
        """All functions [B, m], NaN outside their domain."""

    def expand(self, x: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The functions, their Jacobian [B, m, n], and the sum of their Hessians weighted by the multipliers."""


class Point(NamedTuple):
    x: Tensor
    t: Tensor
    slack: Tensor
    multipliers: Tensor
    mu: Tensor
    shift: Tensor  # what the last Newton matrix needed to be definite
    error: Tensor  # the duality gap and the Newton decrement, in the objective's units


# The weight of the squared infeasibility in the line search's augmented Lagrangian.
_PENALTY = 10.0
_LONGEST_MOVE = 0.5


def begin(model: Smooth, x: Tensor, mu: float, guess: Tensor | None = None) -> Point:
    """A point near the central path at `mu`, given a `guess` of the multipliers or not. x may be infeasible."""
    return begin_at(model.evaluate(x).detach(), model.objectives, x, mu, guess)


def begin_at(values: Tensor, count: int, x: Tensor, mu: float, guess: Tensor | None) -> Point:
    t = values[:, :count].amax(1) + mu
    room = -_relative(values, t, count)
    multipliers = mu / room.clamp(min=mu**0.5 if guess is None else 1e-2)
    if guess is None:
        weights = mu / room[:, :count]
        multipliers = torch.cat([weights / weights.sum(1, keepdim=True), multipliers[:, count:]], 1)
    else:
        multipliers = multipliers.maximum(guess.detach())
    slack = room.maximum(mu / multipliers)
    return Point(x, t, slack, multipliers, torch.full_like(t, mu), torch.zeros_like(t), torch.ones_like(t))


def _relative(values: Tensor, t: Tensor, objectives: int) -> Tensor:
    losses, constraints = values.tensor_split([objectives], 1)
    return torch.cat([losses - t.unsqueeze(1), constraints], 1)


def _definite_root(matrix: Tensor, last_shift: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of the matrix plus the least multiple of I, of those tried, that makes it definite.

    The matrix is overwritten.
    """
    shift, entries = (last_shift / 4).where(last_shift > 1e-7, 0.0), matrix.diagonal(0, 1, 2)
    entries.add_(shift[:, None].add(entries.detach(), alpha=8 * EPS) + 1e-12)
    root, failure = torch.linalg.cholesky_ex(matrix)
    if not failure.any():
        return root, shift
    rows, first, root = rows_of(failure), shift.clone(), root.detach()
    for _ in range(24):
        shift[rows] = (6 * shift[rows]).clamp(min=1e-5)
        raised = add_diagonal(matrix.detach()[rows], (shift - first)[rows, None])
        root[rows], failure = torch.linalg.cholesky_ex(raised)
        rows = rows[failure != 0]
        if not len(rows):
            break
    if needs_gradient(matrix):
        root = torch.linalg.cholesky_ex(add_diagonal(matrix, (shift - first)[:, None]))[0]
    return root, shift


def _newton_move(model: Smooth, point: Point) -> tuple[Point, Tensor, Tensor]:
    """The change in each variable, the constraints' residuals, and the squared Newton decrement."""
    count, pad = model.objectives, torch.nn.functional.pad
    values, jacobian, hessian = model.expand(point.x, point.multipliers)
    if (subspace := model.subspace) is not None:
        jacobian, hessian = jacobian @ subspace, subspace @ hessian @ subspace + identity(subspace) - subspace
    jacobian = pad(jacobian, (0, 1))
    jacobian[:, :count, -1] = -1
    residual = _relative(values, point.t, count) + point.slack
    barrier_curvature, central = point.multipliers / point.slack, point.mu[:, None] / point.slack

    root, shift = _definite_root(
        pad(hessian, (0, 1, 0, 1)).baddbmm_(jacobian.mT * barrier_curvature[:, None], jacobian), point.shift
    )
    gradient = central.addcmul(barrier_curvature, residual).unsqueeze(1).bmm(jacobian).mT
    gradient[:, -1].add_(1)
    whitened = solve_lower(root, -gradient)
    move = solve_upper(root, whitened)
    slack = -residual - jacobian.bmm(move).squeeze(2)
    multipliers = (central - point.multipliers).addcmul(barrier_curvature, slack, value=-1)
    x, t = move[:, :-1, 0], move[:, -1, 0]
    # Rounding in the stiff directions leaks out of the subspace.
    change = Point(x if subspace is None else matvec(subspace, x), t, slack, multipliers, point.mu, shift, point.error)
    decrement = (whitened * whitened).sum((1, 2)).detach()
    return change, residual.detach(), decrement


def _to_boundary(positive: Tensor, change: Tensor, share: Tensor) -> Tensor:
    return share / (-change / positive).amax(1).maximum(share)


@torch.no_grad()
def _step_lengths(model: Smooth, point: Point, move: Point, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The primal and the dual step. The merit is an augmented Lagrangian, which accepts full steps near a solution."""
    share = (1 - point.mu).clamp(0.99, 1 - 1e-6)
    longest = _to_boundary(point.slack, move.slack, share).minimum(
        _LONGEST_MOVE / torch.linalg.vector_norm(move.x, dim=1)
    )
    dual = _to_boundary(point.multipliers, move.multipliers, share)
    estimates, growth = point.multipliers.addcmul(dual.unsqueeze(1), move.multipliers), move.slack / point.slack
    before = (residual * estimates.add(residual, alpha=_PENALTY / 2)).sum(1)
    slope = move.t - point.mu * growth.sum(1) - (residual * estimates.add(residual, alpha=_PENALTY)).sum(1)
    allowed = slope * 1e-4 + slope.relu() * 2
    ceiling = before.add(point.mu, alpha=0.1).add(1 + point.t.abs(), alpha=1e-13)

    def improves(trial: tuple[Any, ...], share: Tensor) -> Tensor:
        part, x, by_x, t, by_t, slack, by_slack, mu, weights, limit, rate, most = trial
        length = share * most
        column, rise = length.unsqueeze(1), length * by_t
        values, change = part.evaluate(x.addcmul(column, by_x)), column * by_slack
        left = _relative(values, t + rise, part.objectives) + slack + change
        barrier = rise - mu * (change / slack).log1p().sum(1)
        return barrier + (left * weights.add(left, alpha=_PENALTY / 2)).sum(1) <= limit.addcmul(length, rate)

    line = point.x, move.x, point.t, move.t, point.slack, move.slack
    return longest * backtrack(
        improves, (model, *line, point.mu, estimates, ceiling, allowed * longest, longest), tries=20
    ), dual


def advance(model: Smooth, point: Point, least_mu: float) -> Point:
    """One step, after which the barrier parameter falls if the point was near its centre."""
    move, residual, decrement = _newton_move(model, point)
    primal, dual = _step_lengths(model, point, move, residual)
    slack = point.slack + primal[:, None] * move.slack
    mu, functions = point.mu.detach(), slack.shape[1]
    central = mu[:, None] / slack
    multipliers = (point.multipliers + dual[:, None] * move.multipliers).clamp(1e-6 * central, 1e6 * central)
    with torch.no_grad():
        infeasibility = (point.multipliers * residual.abs()).sum(1) + (residual - point.slack).relu().amax(1)
        near = (decrement + infeasibility <= 40 * functions * mu) & (primal > 0.3)
        lowered = (mu * (mu**0.3).clamp(0.005, 0.2)).clamp(min=least_mu)
        error = (multipliers * slack).sum(1) + decrement + infeasibility
    x, t = point.x + primal[:, None] * move.x, point.t + primal * move.t
    return Point(x, t, slack, multipliers, lowered.where(near, mu), move.shift, error)


def attach_gradient(model: Smooth, point: Point) -> Point:
    """A solution, with the gradient that the optimality conditions give its x."""
    point = detach(point)
    expansion, losses = optimality.Expansion(*model.expand(point.x, point.multipliers)), (1, model.objectives)
    x = optimality.attach_gradient(point.x, expansion, point.multipliers, point.slack, losses, model.subspace)
    return point._replace(x=x)


def least_mu(point: Point, tol: float) -> float:
    """The barrier parameter whose duality gap is safely within `tol`."""
    return tol / (4 * point.slack.shape[1])


def minimise(model: Smooth, point: Point, tol: float, max_steps: int) -> Point:
    """Step until the error is within `tol`. The answer has the gradient of the optimality conditions."""
    floor = least_mu(point, tol)
    method = Plain(lambda data, state: advance(data, state, floor), lambda state: Progress(state.t, state.error))
    with torch.no_grad():
        point = iterate(method, detach(model), detach(point), Stopping(tol, max_steps)).state
    return attach_gradient(model, point) if needs_gradient(model) else point
