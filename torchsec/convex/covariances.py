"""Maximise a sum of worst cases of concave rates over several covariances that share one budget.

    maximise    Σ over g of min over k of  Σ_t weights[g, k, t]·ln det(I + H_t S_t H_tᴴ) − Σ_m tr(C_gkm X_m) + c_gk
    subject to  X_m ⪰ 0,  Σ tr X_m ≤ 1,  where S_t = Σ_m members[t, m]·X_m.

The native method follows the central path by Newton steps in D, where X_m = L_m (I + D_m) L_mᴴ.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.convex.layer import Program, real_embedding, solve_program
from torchsec.core.hermitian import Coordinates
from torchsec.core.implicit import attach_gradient
from torchsec.core.linalg import (
    add_diagonal,
    cholesky,
    gram,
    hermitian_part,
    identity,
    inner,
    logdet_from_cholesky,
    outer,
    solve,
    solve_lower,
    trace,
)
from torchsec.core.loop import Plain, Progress, Stopping, iterate
from torchsec.core.search import backtrack
from torchsec.core.spectral import positive_part
from torchsec.core.tree import detach, needs_gradient, with_gradient_of

_FIRST_MU, _LEAST_MU, _FALL = 0.1, 1e-10, 0.1


class Structure:
    """What all instances share, as arrays: `members` [T, M] and `weights` [G, K, T]."""

    def __init__(self, members: np.ndarray, weights: np.ndarray) -> None:
        self.members, self.weights = members, weights


class Rates(NamedTuple):
    structure: Structure
    channels: Tensor  # H [B, T, r, n]
    costs: Tensor  # C [B, G, K, M, n, n]
    offsets: Tensor  # c [B, G, K]
    unit: Tensor  # [B], the size of the rates

    def tables(self) -> tuple[Tensor, Tensor]:
        return self.unit.new_tensor(self.structure.members), self.unit.new_tensor(self.structure.weights)

    def roots(self, x: Tensor) -> Tensor:
        """The Cholesky factors [B, T, r, r] of what is received."""
        sums = (self.tables()[0].to(x.dtype) @ x.flatten(2)).unflatten(2, x.shape[2:])
        return cholesky(add_diagonal(self.channels @ sums @ self.channels.mH, 1.0))

    def values(self, x: Tensor, roots: Tensor) -> Tensor:
        """The terms [B, G, K] at x [B, M, n, n], in their unit."""
        rates = (self.tables()[1] * logdet_from_cholesky(roots)[:, None, None]).sum(3)
        return (rates - inner(self.costs, x[:, None, None]).sum(3) + self.offsets) / self.unit[:, None, None]


class _Point(NamedTuple):
    factors: Tensor  # L
    worst: Tensor  # [B, G], below all of a group's terms
    mu: Tensor
    # The barrier parameter of Newton's matrix. Just after mu has fallen it is the old one, which predicts the path.
    last_mu: Tensor
    error: Tensor


def _newton_system(rates: Rates, point: _Point) -> tuple[Tensor, Tensor]:
    """The barrier function's gradient in (D, worst), and Newton's matrix."""
    (count, blocks, size), (members, weights) = point.factors.shape[:3], rates.tables()
    sent, received = (Coordinates.full(n, point.factors) for n in (size, rates.channels.shape[2]))
    x, pad = outer(point.factors), torch.nn.functional.pad
    roots, groups = rates.roots(x), weights.shape[0]
    bridges = solve_lower(roots, rates.channels)[:, :, None] @ point.factors[:, None]
    transfer = received.hessian(bridges.flatten(0, 2), sent) / received.squared_norms().sqrt()[:, None]
    transfer = (transfer.unflatten(0, bridges.shape[:3]) * members[..., None, None]).movedim(2, 3).flatten(3)
    costs = point.factors.mH[:, None, None] @ rates.costs @ point.factors[:, None, None]
    slopes = weights.flatten(0, 1) @ transfer[:, :, : received.size].sum(2)
    slopes = (slopes - sent.gradient(costs.flatten(0, 3)).view(slopes.shape)) / rates.unit[:, None, None]
    in_worst = -identity(point.worst).repeat_interleave(weights.shape[1], 0).expand(count, -1, -1)
    usage = -sent.gradient(gram(point.factors).flatten(0, 1)).view(count, 1, -1)
    slack = (rates.values(x, roots) - point.worst[..., None]).flatten(1)
    slacks = torch.cat([slack, 1 - trace(x).sum(1, keepdim=True)], 1)
    normals = torch.cat([torch.cat([slopes, in_worst], 2), pad(usage, (0, groups))], 1) / slacks[..., None]
    cone = pad(sent.gradient(identity(x)[None])[0].repeat(blocks), (0, groups))
    gradient = pad(torch.zeros_like(usage[:, 0]), (0, groups), value=1.0) + point.mu[:, None] * (normals.sum(1) + cone)
    with torch.no_grad():
        stakes = (weights.flatten(0, 1) / (slack * rates.unit[:, None])[..., None]).sum(1)
        rows = torch.cat([pad((transfer * stakes.sqrt()[..., None, None]).flatten(1, 2), (0, groups)), normals], 1)
        matrix = add_diagonal(gram(rows), pad(sent.squared_norms().repeat(blocks), (0, groups)))
    return gradient, matrix * point.last_mu[:, None, None]


def _changes(point: _Point, move: Tensor) -> tuple[Tensor, Tensor]:
    frame, groups = Coordinates.full(point.factors.shape[2], point.factors), point.worst.shape[1]
    return frame.assemble(move[:, :-groups].reshape(-1, frame.dimension)).view(point.factors.shape), move[:, -groups:]


def _moved(point: _Point, changes: tuple[Tensor, Tensor], length: Tensor) -> _Point:
    factors = point.factors @ cholesky(add_diagonal(length[:, None, None, None] * changes[0], 1.0))
    return point._replace(factors=factors, worst=point.worst + length[:, None] * changes[1])


def _barrier(rates: Rates, point: _Point) -> Tensor:
    x = outer(point.factors)
    slack = rates.values(x, rates.roots(x)) - point.worst[..., None]
    logs = slack.log().sum((1, 2)) + (1 - trace(x).sum(1)).log() + logdet_from_cholesky(point.factors).sum(1)
    return point.worst.sum(1) + point.mu * logs


def _advance(rates: Rates, point: _Point) -> _Point:
    gradient, matrix = _newton_system(rates, point)
    move = solve(matrix, gradient)
    changes, decrement = _changes(point, move), (move * gradient).sum(1)

    def gains(trial: tuple[Rates, _Point, tuple[Tensor, Tensor], Tensor, Tensor], length: Tensor) -> Tensor:
        return _barrier(trial[0], _moved(*trial[1:3], length)) >= trial[3] + 0.05 * length * trial[4]

    before = _barrier(rates, point)
    length = backtrack(gains, (rates, point, changes, before - 1e-14 * (1 + before.abs()), decrement), 0.6, 30)
    distance = (decrement / point.mu).where(length > 0, 0.0).where(point.last_mu == point.mu, torch.inf)
    mu = (_FALL * point.mu).clamp(min=_LEAST_MU).where(distance < 1, point.mu)
    error = distance.clamp(max=1).where(point.mu == _LEAST_MU, 1 + point.mu / _LEAST_MU)
    return _moved(point, changes, length)._replace(mu=mu, last_mu=point.mu, error=error)


def maximise_natively(rates: Rates) -> Tensor:
    """The optimal X [B, M, n, n], with the gradient of the optimality conditions."""
    with torch.no_grad():
        fixed, (blocks, size) = detach(rates), rates.costs.shape[3:5]
        factors = identity(rates.costs).expand(len(rates.unit), blocks, -1, -1) / (blocks * size + 1) ** 0.5
        values, mu = fixed.values(outer(factors), fixed.roots(outer(factors))), torch.full_like(rates.unit, _FIRST_MU)
        # The even start can be far off where the costs are large, and the path is entered as far out.
        mu = mu * (1 + values.amin(2).abs().sum(1))
        point = _Point(factors, values.amin(2) - mu[:, None], mu, mu, torch.ones_like(mu))
        method = Plain(_advance, lambda at: Progress(at.worst.sum(1), at.error))
        point = iterate(method, fixed, point, Stopping(1e-4, 200, patience=20)).state
    x = outer(point.factors)
    if not needs_gradient(rates):
        return x
    gradient, matrix = _newton_system(rates, point._replace(last_mu=point.mu))
    move = attach_gradient(torch.zeros_like(gradient), gradient, lambda miss: -solve(matrix, miss))
    return x + point.factors @ _changes(point, move)[0] @ point.factors.mH


def _program(structure: Structure, outputs: int, size: int) -> Program:
    import cvxpy as cp

    (terms, blocks), (groups, members) = structure.members.shape, structure.weights.shape[:2]
    x, worst, rates = cp.Variable((blocks, size**2)), cp.Variable(groups), cp.Variable(terms)
    transfer, noise = cp.Parameter((terms * outputs**2, size**2)), cp.Parameter((terms, outputs**2))
    costs, offsets = cp.Parameter((groups * members, blocks * size**2)), cp.Parameter(groups * members)
    constraints = [cp.sum(x[:, :size]) <= 1, *(real_embedding(size, True, x[m]) >> 0 for m in range(blocks))]
    for t in range(terms):
        received = transfer[t * outputs**2 : (t + 1) * outputs**2] @ (structure.members[t] @ x) + noise[t]
        rate = cp.log(received[0]) if outputs == 1 else cp.log_det(real_embedding(outputs, True, received)) / 2
        constraints.append(rates[t] <= rate)
    values = structure.weights.reshape(-1, terms) @ rates - costs @ cp.vec(x, order="C") + offsets
    constraints.append(np.eye(groups).repeat(members, 0) @ worst <= values)
    return Program(cp.Problem(cp.Maximize(cp.sum(worst)), constraints), [transfer, noise, costs, offsets], [x])


def maximise_with_layer(rates: Rates, centre: Tensor) -> Tensor:
    """The same through cvxpylayers. Each receiver is whitened at `centre`, so that its logarithm is near zero."""
    (count, terms, outputs, size), weights = rates.channels.shape, rates.tables()[1]
    sent, received = (Coordinates.full(n, centre) for n in (size, outputs))
    with torch.no_grad():
        roots = rates.roots(centre)
        whiteners = solve_lower(roots, identity(roots))
    transfer = received.hessian((whiteners @ rates.channels).flatten(0, 1), sent) / received.squared_norms()[:, None]
    offsets = rates.offsets + (weights * logdet_from_cholesky(roots)[:, None, None]).sum(3)
    parameters = (
        transfer.reshape(count, -1, size**2),
        received.of(outer(whiteners).flatten(0, 1)).view(count, terms, -1),
        sent.gradient(rates.costs.flatten(0, 3)).view(count, offsets[0].numel(), -1),
        offsets.flatten(1),
    )
    (coordinates,) = solve_program(_program, (rates.structure, outputs, size), *parameters)
    x = sent.assemble(coordinates.flatten(0, 1)).view(centre.shape)
    return hermitian_part(with_gradient_of(positive_part(x.detach()), x))
