"""DCAD and DCAC (Tran, chapter 3): each step projects a gradient step on the budgets and the half-spaces (26)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.dca import DCA, Iterate
from torchsec.algorithms.sca.solvers import Task
from torchsec.algorithms.sca.split import SCASplit
from torchsec.convex.layer import Program, solve_program
from torchsec.core.linalg import safe_divide
from torchsec.core.loop import Progress
from torchsec.core.tree import detach, select, with_gradient_of
from torchsec.problems.multiuser.ofdma import JammingTask, OFDMAJamming, PowerProfile, within_budgets


def project_on_box_and_half_space(point: Tensor, normal: Tensor, level: Tensor) -> Tensor:
    """The nearest x in [0, 1]ⁿ with normal·x ≥ level, along the last axis: clamp(point + t·normal) for some t ≥ 0."""
    with torch.no_grad():
        ends = safe_divide(torch.stack([-point, 1 - point]), normal).relu()
        kinks, order = torch.cat([ends.amin(0), ends.amax(0)], -1).sort(-1)
        slopes = torch.cat([normal.square(), -normal.square()], -1).gather(-1, order).cumsum(-1)[..., :-1]
        missing, rises = level - (normal * point.clamp(0, 1)).sum(-1), slopes * kinks.diff(dim=-1)
        piece = (rises.cumsum(-1) < missing[..., None]).sum(-1, True).clamp(max=rises.shape[-1] - 1)
        inside = point + (kinks.gather(-1, piece) + kinks.gather(-1, piece + 1)) / 2 * normal
        free = (inside > 0) & (inside < 1)
    miss = level - (normal * point.where(free, inside.clamp(0, 1))).sum(-1)
    shift = safe_divide(miss, (normal * free).square().sum(-1)).where(missing > 0, 0.0)
    return (point + shift[..., None] * normal).clamp(0, 1)


class _Projection(NamedTuple):
    """The convex step: the nearest shares to `target` [B, Q, N, 1 + J] with normal·shares ≥ level."""

    centre: Tensor
    target: Tensor
    normal: Tensor
    level: Tensor


class _Memory(NamedTuple):
    prices: Tensor  # [B, J]
    length: Tensor  # 1/ρ
    rounds: Tensor


class ProjectedDCA(DCA):
    """`tol` is on the step, times ρ where that is above 1. ρ falls after a gain, and rises in place of a loss."""

    tol = 1e-4
    patience = 30
    rho = 30.0

    def footprint(self, problem: OFDMAJamming) -> int:
        return 1024 * problem.sizes["Q"] * problem.subcarriers * (1 + problem.sizes["J"])

    def prepare(self, problem: OFDMAJamming) -> JammingTask:
        return JammingTask.of(problem)

    def init(self, data: JammingTask, start: PowerProfile | None) -> Iterate:
        prices = torch.zeros_like(data.problem.jammer_power)
        return Iterate.first(
            data.problem.first_point(start), _Memory(prices, prices[:, 0] + 1 / self.rho, prices[:, 0])
        )

    def linearise(self, data: JammingTask, centre: Tensor, memory: _Memory) -> _Projection:
        gains = data.gains
        near, far = (side[:, :, None] for side in gains)
        normal, level = near[..., :1] * far - far[..., :1] * near, far[..., 0] - near[..., 0]
        size = normal.detach().abs().amax(3)
        # Only users who gain secrecy now are held to their half-space, so the step is always feasible.
        held = (gains.rates(centre) > 0) & (size > 0)
        normal = safe_divide(normal, size[..., None]).where(held[..., None], 0.0)
        target = gains.by_subcarrier(centre) + memory.length.detach()[:, None, None, None] * gains.slopes(centre)
        return _Projection(centre, target, normal, safe_divide(level, size).where(held, -1.0))

    def project(self, point: Tensor, normal: Tensor, level: Tensor, prices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The projection of shares [B, Q, N, 1 + J], the jammers' multipliers, and the rounds taken."""
        raise NotImplementedError

    def minimise(self, data: JammingTask, surrogate: _Projection, memory: _Memory) -> tuple[Tensor, _Memory]:
        prices, length, earlier = detach(memory)
        moved, prices, rounds = self.project(*surrogate[1:], length[:, None] * prices)
        x = with_gradient_of(within_budgets(moved.relu()), moved).flatten(2)
        return x, _Memory(prices.detach() / length[:, None], length, earlier + rounds)

    def accept(
        self, data: JammingTask, state: Iterate, surrogate: _Projection, x: Tensor, multipliers: _Memory
    ) -> Iterate:
        with torch.no_grad():
            gained = ~(data.gains.value(x) > data.gains.value(state.x) + 1e-9)
            residual = (x - surrogate.centre).abs().amax((1, 2)) / multipliers.length.clamp(max=1)
        memory = multipliers._replace(length=multipliers.length * torch.where(gained, 1.5, 0.25))
        return Iterate(select(gained, x, state.x), memory, residual)

    def reweighted(self, data: JammingTask, surrogate: _Projection, factor: Tensor) -> _Projection:
        centre = data.gains.by_subcarrier(surrogate.centre)
        return surrogate._replace(target=centre + factor[:, None, None, None] * (surrogate.target - centre))

    def feasible(self, data: JammingTask, x: Tensor) -> Tensor:
        return within_budgets(data.gains.by_subcarrier(x).clamp(min=0)).flatten(2)

    def utility(self, data: JammingTask, x: Tensor) -> Tensor:
        return -data.gains.value(x)

    def terminate(self, data: JammingTask, state: Iterate, local: None) -> Progress:
        return Progress(data.remaining()._value(self.output(data, state)), state.residual)

    def output(self, data: JammingTask, state: Iterate) -> PowerProfile:
        return data.remaining().decode(state.x)

    def details(self, data: JammingTask, state: Iterate) -> dict[str, Tensor]:
        prices = data.remaining().physical_prices(state.memory.prices).detach()
        return {"prices": prices, "inner_iterations": state.memory.rounds.long()}


class DistributedDCA(ProjectedDCA):
    """DCAD: the jammers set prices by accelerated gradient steps, and each user projects on a box and a half-space."""

    max_inner = 100
    backend = "native"

    def project(self, point: Tensor, normal: Tensor, level: Tensor, prices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # With several subcarriers, a source's budget has a price too.
        users, subcarriers = point.shape[1:3]
        prices = probe = torch.cat([torch.zeros_like(point[:, :, 0, 0]), prices], 1)
        rounds, momentum = torch.zeros_like(prices[:, 0]), torch.zeros_like(prices[:, :1])
        x, going = point, torch.ones_like(rounds, dtype=torch.bool)
        for _ in range(self.max_inner):
            charge = torch.cat([probe[:, :users, None], probe[:, None, users:].expand(-1, users, -1)], 2)
            answer = project_on_box_and_half_space(point - charge[:, :, None], normal, level)
            excess = torch.cat([answer[..., 0].sum(2) - 1, (answer[..., 1:].sum((1, 2)) - 1) / users], 1)
            raised = (probe + excess / subcarriers).relu()
            momentum = (momentum + 1) * (((raised - probe) * (raised - prices)).sum(1, True) > 0)
            ahead, settled = (
                raised + momentum / (momentum + 3) * (raised - prices),
                (raised - probe).abs().amax(1) < 1e-11,
            )
            x, prices, probe = select(going, (answer, raised, ahead), (x, prices, probe))
            rounds, going = rounds + going, going & ~settled
            if not going.any():
                break
        return x, prices[:, users:], rounds


def _program(users: int, subcarriers: int, width: int) -> Program:
    import cvxpy as cp

    x = cp.Variable((users * subcarriers, width))
    point, normal, level = cp.Parameter(x.shape), cp.Parameter(x.shape), cp.Parameter(x.shape[0])
    jammers = cp.sum(x[:, 1:], axis=0) <= 1
    sources = cp.sum(cp.reshape(x[:, 0], (users, subcarriers), order="C"), axis=1) <= 1
    constraints = [jammers, sources, x >= 0, cp.sum(cp.multiply(normal, x), axis=1) >= level]
    objective = cp.Minimize(cp.sum_squares(x) / 2 - cp.sum(cp.multiply(point, x)))
    return Program(cp.Problem(objective, constraints), [point, normal, level], [x, jammers.dual_variables[0]])


class CentralisedDCA(ProjectedDCA):
    """DCAC: each projection is one quadratic program, solved by a cvxpylayer."""

    backend = "cvxpylayers"

    def project(self, point: Tensor, normal: Tensor, level: Tensor, prices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, prices = solve_program(
            _program, tuple(point.shape[1:]), *(part.flatten(1, 2) for part in (point, normal, level))
        )
        return x.view(point.shape), prices, torch.ones_like(prices[:, 0])


class LogSplit(SCASplit):
    """The split (31) of Alvarado et al., which keeps the logarithms. No one ρ suits gains that span many decades."""

    can_overshoot = True

    def feasible(self, data: Task, x: Tensor) -> Tensor:
        return within_budgets(x.unflatten(2, (data.problem.subcarriers, -1)).clamp(min=0)).flatten(2)
