"""The worst errors for a design: those of its objective, and of each entry of its constraints."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.tree import detach, tree_map
from torchsec.modelling.statement import Traced
from torchsec.problems.bounded import adversary, exact
from torchsec.problems.bounded.balls import Balls
from torchsec.problems.bounded.terms import Terms
from torchsec.problems.scenarios import run_on_scenarios


class Worst(NamedTuple):
    points: Tensor  # [B, 1 + C, width], in the unit balls: for the objective, and for each entry
    value: Tensor
    used: Tensor
    limit: Tensor
    is_proven: Tensor


def sides_at(traced: Traced, problem: Any, balls: Balls, u: Tensor, solution: Any) -> tuple[Tensor, ...]:
    """The objective [B, S], and what is used and its limit [B, S, C]."""
    objective, *sides = run_on_scenarios(traced.statement.graph, traced, problem, balls.fields(u), solution)
    return objective, *(torch.cat([u[..., :0], *sides[k::2]], 2) for k in (0, 1))


@torch.inference_mode(False)
@torch.no_grad()
def worst_scenarios(traced: Traced, problem: Any, balls: Balls, solution: Any) -> tuple[Tensor, Tensor]:
    """Points [B, S, width] among which all worst errors are, and whether that is proven."""
    problem = problem.map_fields(lambda _, x: x.detach().clone())
    balls, solution = tree_map(Tensor.clone, detach((balls, solution)))
    terms, like = Terms.of(traced, problem, balls.splits), balls.radii[0]
    is_exact = torch.tensor([x.is_exact for x in terms.terms], dtype=torch.bool, device=like.device)
    points, is_proven = like.new_zeros(len(like), len(is_exact), balls.width), is_exact.all().expand(len(like))
    if len(like) and is_exact.any():
        points[:, is_exact], is_solved = exact.worst_points(terms, traced, problem, balls, solution)
        is_proven = is_proven & is_solved
    if len(like) and not is_exact.all():
        points[:, ~is_exact] = adversary.worst_points(terms, traced, problem, balls, solution)
    members = like.new_tensor([[k in own for k in range(len(is_exact))] for own in terms.scenarios])
    return members @ (points * like.new_tensor(terms.coordinates())), is_proven


@torch.no_grad()
def worst_among(traced: Traced, problem: Any, balls: Balls, u: Tensor, is_proven: Tensor, solution: Any) -> Worst:
    """NaN is worse than any number."""
    objective, used, limit = sides_at(traced, problem, balls, u, solution)
    excess = traced.statement.constraints.excess(*traced.statement.constraints.finite_sides(used, limit))
    losses = torch.cat([(objective if problem.minimise else -objective)[..., None], excess], 2)
    worst = losses.nan_to_num(math.inf, math.inf, -math.inf).argmax(1, keepdim=True)
    sides = (x.gather(1, worst[..., 1:])[:, 0] for x in (used, limit))
    return Worst._make([u.take_along_dim(worst.mT, 1), objective.gather(1, worst[..., 0])[:, 0], *sides, is_proven])


def worst_case(traced: Traced, problem: Any, balls: Balls, solution: Any) -> Worst:
    return worst_among(traced, problem, balls, *worst_scenarios(traced, problem, balls, solution), solution)
