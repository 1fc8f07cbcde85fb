"""Three ways to solve one subproblem. Each follows the central path of its barrier, so they end at the same point.

A user's Newton system is its own. What the users share is a P×P matrix: how their demands answer to the prices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.sca.model import Subproblem
from torchsec.core import implicit
from torchsec.core.deadline import check_deadline
from torchsec.core.linalg import add_diagonal, matvec, solve
from torchsec.core.search import backtrack
from torchsec.core.tree import put, rows_of, take

LEAST_MU = 1e-9
_SHRINK = 0.1


class Point(NamedTuple):
    x: Tensor
    prices: Tensor  # [B, P]
    shares: Tensor  # [B, I, P], each user's allocation in the primal method
    mu: Tensor
    # The weight for which x was last centred. Its Hessian makes the first step at a new weight follow the path.
    last_mu: Tensor
    rounds: Tensor


Round = Callable[[Subproblem, Point], tuple[Point, Tensor]]


def _solve_blocks(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, right).result


def _responses(sub: Subproblem, x: Tensor, mu: Tensor, last_mu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each user's gradient, its Newton step at zero prices, and by how much a unit of each price lowers that."""
    gradient = sub.gradient(x, mu)
    both = _solve_blocks(sub.hessian(x, last_mu), torch.cat([-gradient[..., None], sub.model.coupling.mT], 3))
    return gradient, both[..., 0], both[..., 1:]


def _length(cost: Callable[[Any, Tensor], Tensor], data: Any, decrement: Tensor, mu: Tensor) -> Tensor:
    """Armijo's rule for `cost(data, length)`, with room for rounding."""
    before = cost(data, torch.zeros_like(mu))

    def falls(trial: tuple[Any, Tensor, Tensor], length: Tensor) -> Tensor:
        return cost(trial[0], length) <= trial[1] - 0.1 * length * trial[2]

    return backtrack(falls, (data, before + 1e-12 * (1 + before.abs()), decrement), tries=30)


def _joint_cost(data: tuple[Subproblem, Tensor, Tensor, Tensor], length: Tensor) -> Tensor:
    sub, x, move, mu = data
    x = x + length[:, None, None] * move
    return sub.value(x, mu).sum(1) - mu * sub.model.slack(x).log().sum(1)


def centralised_round(sub: Subproblem, point: Point) -> tuple[Point, Tensor]:
    """One Newton step for all users. Like every round, it also returns its squared Newton decrement."""
    x, mu, model = point.x, point.mu, sub.model
    (gradient, free, response), slack = _responses(sub, x, mu, point.last_mu), model.slack(x)
    softness = slack.square() / point.last_mu[:, None]
    demand = model.loads(free).sum(1) + softness * mu[:, None] / slack
    prices = solve(add_diagonal((model.coupling @ response).sum(1), softness), demand)
    move = free - matvec(response, prices[:, None])
    decrement = -(gradient * move).sum((1, 2)) - (mu[:, None] / slack * model.loads(move).sum(1)).sum(1)
    length = _length(_joint_cost, (sub, x, move, mu), decrement, mu)
    return point._replace(x=x + length[:, None, None] * move, prices=prices), decrement


def _allocated_cost(data: tuple[Subproblem, Point, Tensor, Tensor], length: Tensor) -> Tensor:
    sub, point, move, transfer = data
    x, shares = point.x + length[:, None, None] * move, point.shares + length[:, None, None] * transfer
    return sub.value(x, point.mu).sum(1) - point.mu / x.shape[1] * (shares - sub.model.loads(x)).log().sum((1, 2))


def primal_round(sub: Subproblem, point: Point) -> tuple[Point, Tensor]:
    """(19) and (20): each user works within its share, and shares move to the users who value them most."""
    x, model, users = point.x, sub.model, point.x.shape[1]
    (gradient, free, response), room = _responses(sub, x, point.mu, point.last_mu), point.shares - model.loads(x)
    values, softness = point.mu[:, None, None] / users / room, users * room.square() / point.last_mu[:, None, None]
    # User i would value its share at the prices λ if it were given demand[i] − elasticity[i]·λ more.
    elasticity, demand = add_diagonal(model.coupling @ response, softness), model.loads(free) + softness * values
    prices = solve(elasticity.sum(1), demand.sum(1))
    transfer, move = demand - matvec(elasticity, prices[:, None]), free - matvec(response, prices[:, None])
    transfer = transfer - transfer.mean(1, keepdim=True)
    decrement = (values * (transfer - model.loads(move))).sum((1, 2)) - (gradient * move).sum((1, 2))
    length = _length(_allocated_cost, (sub, point, move, transfer), decrement, point.mu)[:, None, None]
    return point._replace(x=x + length * move, shares=point.shares + length * transfer, prices=prices), decrement


def _priced_cost(sub: Subproblem, point: Point, x: Tensor) -> Tensor:
    return sub.value(x, point.mu) + (sub.model.loads(x) * point.prices[:, None]).sum(2)


def _best_responses(sub: Subproblem, point: Point) -> Tensor:
    """(15): every user's optimum at these prices, by Newton's method with a line search of its own."""
    x, charge = point.x, matvec(sub.model.coupling.mT, point.prices[:, None])
    for _ in range(30):
        gradient = sub.gradient(x, point.mu) + charge
        move = -_solve_blocks(sub.hessian(x, point.mu), gradient[..., None])[..., 0]
        decrement, before = -(gradient * move).sum(2), _priced_cost(sub, point, x)
        length = (decrement > 1e-3 * point.mu[:, None]).double()
        if not length.any():
            return x + move
        for _ in range(30):
            after = _priced_cost(sub, point, x + length[..., None] * move)
            refused = ~(after <= before + 1e-12 * (1 + before.abs()) - 0.1 * length * decrement) & (length > 0)
            if not refused.any():
                break
            length = length.where(~refused, length / 3)
        x = x + length.masked_fill(refused, 0.0)[..., None] * move
    return x


def dual_round(sub: Subproblem, point: Point) -> tuple[Point, Tensor]:
    """(17), scaled by the users' elasticities: the prices take a Newton step, and the users answer."""
    x, mu, prices, model = point.x, point.mu[:, None], point.prices, sub.model
    _, free, response = _responses(sub, x, point.mu, point.last_mu)
    drift = free - matvec(response, prices[:, None])
    excess = mu / prices - model.slack(x + drift)
    change = solve(add_diagonal((model.coupling @ response).sum(1), point.last_mu[:, None] / prices.square()), excess)
    move = drift - matvec(response, change[:, None])
    # The prices move only as far as the users' predicted answers stay inside their sets.
    length = backtrack(_stays_inside, (sub, point, 1.05 * move, 1.05 * change), tries=30)
    point = point._replace(x=x + length[:, None, None] * move, prices=prices + length[:, None] * change)
    return point._replace(x=_best_responses(sub, point)), (excess * change).sum(1)


def _stays_inside(data: tuple[Subproblem, Point, Tensor, Tensor], length: Tensor) -> Tensor:
    sub, point, move, change = data
    inside = sub.value(point.x + length[:, None, None] * move, point.mu).sum(1).isfinite()
    return inside & (point.prices + length[:, None] * change > 0).all(1)


@torch.no_grad()
def follow_path(advance: Round, sub: Subproblem, final_mu: Tensor, most_rounds: int) -> Point:
    """Rounds until each instance is centred for its `final_mu`."""
    model, mu = sub.model, torch.ones_like(final_mu)
    slack, x = model.slack(model.interior), model.interior
    point = Point(x, 1 / slack, model.loads(x) + slack[:, None] / x.shape[1], mu, mu, torch.zeros_like(mu))
    if advance is dual_round:
        point = point._replace(x=_best_responses(sub, point))
    rows, answer = torch.arange(len(mu), device=mu.device), point
    for _ in range(most_rounds):
        check_deadline()
        point, decrement = advance(sub, point)
        mu, last = point.mu, point.mu <= final_mu
        centred = ~(decrement > mu * torch.where(last, 1e-3, 0.5)) & (point.last_mu == mu)
        lowered = (_SHRINK * mu).maximum(final_mu).where(centred, mu)
        point = point._replace(mu=lowered, last_mu=mu, rounds=point.rounds + 1)
        answer = put(answer, rows, point)
        if (centred & last).any():
            rows, sub, point, final_mu = take((rows, sub, point, final_mu), rows_of(~(centred & last)))
        if not len(rows):
            break
    return answer._replace(mu=answer.last_mu)


def attach_gradient(sub: Subproblem, point: Point) -> Tensor:
    """The point's x, with the gradient of the conditions of the central path."""
    x, model, prices = point.x, sub.model, point.prices
    with torch.no_grad():
        hessian = sub.hessian(x, point.mu)
        response = _solve_blocks(hessian, model.coupling.mT)
        softness = point.mu[:, None] / prices.square().clamp(min=1e-30)
        elasticity = add_diagonal((model.coupling @ response).sum(1), softness)
    miss = sub.gradient(x, point.mu) + matvec(model.coupling.mT, prices[:, None])

    def inverse(residual: Tensor) -> Tensor:
        """By blocks: first each user's own system, then that of the prices."""
        own, slack = residual.tensor_split([x[0].numel()], 1)
        free = _solve_blocks(hessian, own.reshape(*x.shape, 1))[..., 0]
        change = solve(elasticity, matvec(model.coupling.detach(), free).sum(1) + slack)
        return free - matvec(response, change[:, None])

    return implicit.attach_gradient(x, torch.cat([miss.flatten(1), model.slack(x)], 1), inverse)
