"""Small semidefinite programs in batches: maximise tr(C X) subject to tr(A_i X) ≤ b_i and X ⪰ 0.

The method is primal-dual, with the HKM direction and Mehrotra's corrector. It carries no gradient.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.core.linalg import (
    TINY,
    abs2,
    add_diagonal,
    cholesky,
    diagonal,
    gram,
    hermitian_part,
    identity,
    inner,
    solve_lower,
    solve_upper,
)
from torchsec.core.loop import Stopping, Verdict, iterate
from torchsec.core.spectral import eigenvalues


class Semidefinite(NamedTuple):
    objective: Tensor  # C [B, n, n]
    constraints: Tensor  # A [B, m, n, n]
    limits: Tensor  # b [B, m]

    def apply(self, matrix: Tensor) -> Tensor:
        """Re tr(A_i X)."""
        return (self.constraints.flatten(2) @ matrix.mT.flatten(1)[..., None])[..., 0].real

    def adjoint(self, prices: Tensor) -> Tensor:
        return (prices[:, None].to(self.objective.dtype) @ self.constraints.flatten(2)).view(self.objective.shape)

    def bound(self, prices: Tensor, largest_trace: Tensor) -> Tensor:
        """An upper bound on the optimum from any prices ≥ 0, however inexact, given a bound on tr X."""
        uncovered = eigenvalues(self.objective - self.adjoint(prices))[:, -1].relu()
        return (prices * self.limits).sum(1) + uncovered * largest_trace


class _Point(NamedTuple):
    matrix: Tensor
    slack: Tensor
    dual: Tensor
    prices: Tensor

    def gap(self) -> Tensor:
        return inner(self.matrix, self.dual) + (self.slack * self.prices).sum(1)

    def moved(self, move: "_Point", primal: Tensor, dual: Tensor) -> "_Point":
        return _Point(
            self.matrix + primal[:, None, None] * move.matrix,
            self.slack + primal[:, None] * move.slack,
            self.dual + dual[:, None, None] * move.dual,
            self.prices + dual[:, None] * move.prices,
        )


def _longest(whitener: Tensor, change: Tensor, positive: Tensor, its_change: Tensor) -> Tensor:
    falling = (-eigenvalues(whitener @ change @ whitener.mH)[:, 0]).maximum((-its_change / positive).amax(1))
    return 0.97 / falling.clamp(min=0.97)


class _Method:
    def survey(self, data: Semidefinite, state: _Point) -> tuple[Tensor, Tensor]:
        """The primal and the dual residual."""
        return data.limits - data.apply(state.matrix) - state.slack, data.adjoint(
            state.prices
        ) - data.objective - state.dual

    def terminate(self, data: Semidefinite, state: _Point, local: tuple[Tensor, Tensor]) -> Verdict:
        value = inner(data.objective, state.matrix)
        faults = (local[0].abs() * state.prices).sum(1) + abs2(local[1]).sum((1, 2)).sqrt() * diagonal(
            state.matrix
        ).sum(1)
        return Verdict(value, (state.gap() + faults) / value.abs().clamp(min=1e-9))

    def step(self, data: Semidefinite, state: _Point, local: tuple[Tensor, Tensor]) -> _Point:
        (matrix, slack, dual, prices), (primal_residual, dual_residual) = state, local
        root = cholesky(matrix)
        whiteners = solve_lower(root, identity(root)), solve_lower(cholesky(dual), identity(root))
        inverse = gram(whiteners[1])
        halves = (data.constraints.flatten(1, 2) @ root).view(data.constraints.shape)
        halves = (halves.mT.flatten(1, 2) @ whiteners[1].mT).view(*prices.shape, -1)
        halves = torch.view_as_real(halves).flatten(2) if halves.is_complex() else halves
        schur = halves @ halves.mT
        schur = cholesky(add_diagonal(schur, slack / prices + 1e-14 * diagonal(schur)))

        def towards(goal: Tensor, slack_goal: Tensor) -> tuple[_Point, Tensor, Tensor]:
            right = data.apply(goal - matrix @ dual_residual @ inverse) + slack_goal - primal_residual
            in_prices = solve_upper(schur, solve_lower(schur, right[..., None]))[..., 0]
            in_dual = data.adjoint(in_prices) + dual_residual
            in_matrix, in_slack = (
                hermitian_part(goal - matrix @ in_dual @ inverse),
                slack_goal - slack * in_prices / prices,
            )
            primal = _longest(whiteners[0], in_matrix, slack, in_slack)
            return (
                _Point(in_matrix, in_slack, in_dual, in_prices),
                primal,
                _longest(whiteners[1], in_dual, prices, in_prices),
            )

        guess, *lengths = towards(-matrix, -slack)
        centring = (state.moved(guess, *lengths).gap() / state.gap()).clamp(1e-2, 1).square()
        mu = (centring * state.gap() / (matrix.shape[1] + slack.shape[1]))[:, None]
        goal = add_diagonal(-guess.matrix @ guess.dual, mu) @ inverse - matrix
        return state.moved(*towards(goal, (mu - guess.slack * guess.prices) / prices - slack))


@torch.no_grad()
def solve_semidefinite(program: Semidefinite, tol: float = 1e-8, metric: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """X, to a relative gap of `tol` where rounding allows, and the prices of the constraints.

    `metric` is a positive definite matrix for which tr(metric·X) should come out near 1. It only improves the scaling.
    """
    if metric is not None:
        turn = solve_lower(cholesky(metric), identity(metric))
        constraints = turn[:, None] @ program.constraints @ turn.mH[:, None]
        matrix, prices = solve_semidefinite(
            Semidefinite(turn @ program.objective @ turn.mH, constraints, program.limits), tol
        )
        return turn.mH @ matrix @ turn, prices
    size = abs2(program.objective).sum((1, 2)).sqrt().clamp(min=TINY)
    sizes = (abs2(program.constraints).sum((2, 3)) + program.limits.square()).sqrt().clamp(min=TINY)
    scaled = Semidefinite(
        program.objective / size[:, None, None], program.constraints / sizes[..., None, None], program.limits / sizes
    )
    eye, ones = identity(scaled.objective).expand_as(scaled.objective), torch.ones_like(sizes)
    point = iterate(_Method(), scaled, _Point(eye, ones, eye, ones), Stopping(tol, 60, patience=20)).state
    return point.matrix, point.prices * size[:, None] / sizes
