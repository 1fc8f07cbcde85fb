"""Maximise ln det(I + H Q Hᴴ) − tr(C Q) over Q ⪰ 0 with A·diag(Q) ≤ 1, natively or through cvxpylayers.

At multipliers μ ≥ 0 on the budgets the answer is water-filling after whitening by C + diag(Aᵀ μ). The multipliers
minimise the dual function, by Newton's method, and take their gradient from the budgets that bind.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import element_multipliers, factor_loads, loads, shrink
from torchsec.convex.layer import Program, real_embedding, solve_program
from torchsec.convex.nonnegative_qp import nonnegative_qp, solve_on_support
from torchsec.core.hermitian import Coordinates
from torchsec.core.implicit import attach_gradient
from torchsec.core.linalg import (
    EPS,
    TINY,
    add_diagonal,
    cholesky,
    gram,
    identity,
    matvec,
    outer,
    solve_lower,
    trace,
)
from torchsec.core.spectral import divided_differences, generalised_eigh, matrix_function, positive_part
from torchsec.core.tree import detach, needs_gradient, put, rows_of, select, take, with_gradient_of


class _Task(NamedTuple):
    gain: Tensor  # Hᴴ H
    cost: Tensor
    weights: Tensor

    def priced_cost(self, multipliers: Tensor) -> Tensor:
        return add_diagonal(self.cost, element_multipliers(self.weights, multipliers))


class _Dual(NamedTuple):
    multipliers: Tensor
    value: Tensor
    gradient: Tensor
    hessian: Tensor
    factor: Tensor


def _level(gains: Tensor) -> Tensor:
    return 1 - gains.clamp(min=1).reciprocal()


def _level_slope(gains: Tensor) -> Tensor:
    return (gains > 1) / gains.clamp(min=1).square()


def _whitener(matrix: Tensor) -> Tensor:
    return solve_lower(cholesky(matrix), identity(matrix))


def _water_fill(task: _Task, multipliers: Tensor) -> Tensor:
    whitener = _whitener(task.priced_cost(multipliers))
    return whitener.mH @ matrix_function(whitener @ task.gain @ whitener.mH, _level, _level_slope)[0] @ whitener


def _dual(task: _Task, multipliers: Tensor) -> _Dual:
    gains, beams = generalised_eigh(task.gain, task.priced_cost(multipliers))
    levels = _level(gains)
    factor = beams * levels.sqrt()[:, None]
    coupling = divided_differences(gains, lambda s: (s - 1).relu(), lambda s: (s > 1).to(s.dtype))
    shares = (beams.mH[:, None] @ (task.weights[..., None] * beams[:, None])).flatten(2)
    hessian = ((shares * coupling.flatten(1)[:, None]) @ shares.mH).real
    value = (gains.clamp(min=1).log() - levels).sum(1) + multipliers.sum(1)
    return _Dual(multipliers, value, 1 - factor_loads(task.weights, factor), hessian, factor)


def _newton_direction(dual: _Dual, scale: Tensor) -> Tensor:
    # Where no power is spent the dual is flat. The damping then limits the step, and it vanishes at the optimum.
    unfinished = dual.gradient.abs().where((dual.multipliers > 0) | (dual.gradient < 0), 0.0).amax(1, keepdim=True)
    hessian = add_diagonal(dual.hessian, 0.1 * unfinished.clamp(max=1) / scale[:, None] + TINY)
    return (
        nonnegative_qp(hessian, matvec(hessian, dual.multipliers) - dual.gradient, dual.multipliers > 0)
        - dual.multipliers
    )


def _minimise_dual(task: _Task, guess: Tensor, scale: Tensor) -> _Dual:
    """Each round tries one point for an instance: a new Newton step after a success, a shorter one otherwise."""
    answer = best = _dual(task, guess)
    rows, length = torch.arange(len(guess), device=guess.device), torch.ones_like(scale)
    for _ in range(500):
        miss = best.gradient.abs().where(best.multipliers > 0, -best.gradient).amax(1)
        pending = (miss > 1e-12 + 64 * EPS * (1 + trace(task.gain) + 1 / scale)) & (length > 1e-12)
        if not pending.all():
            answer = put(answer, rows, best)
            rows, task, best, length, scale = take((rows, task, best, length, scale), rows_of(pending))
        if not len(rows):
            return answer
        move = length[:, None] * _newton_direction(best, scale)
        trial = _dual(task, (best.multipliers + move).relu())
        # Near the optimum the value is too flat to compare. By convexity, a slope that is still downhill is as good.
        slope, new_slope = (best.gradient * move).sum(1), (trial.gradient * move).sum(1)
        rounding = 16 * EPS * (1 + best.value + trace(task.gain))
        better = (new_slope <= 0) | ((trial.value <= best.value + 1e-4 * slope + rounding) & (new_slope < -4 * slope))
        best, length = select(better, trial, best), (length / 2).masked_fill(better, 1.0)
    return put(answer, rows, best)


def maximise_natively(channel: Tensor, cost: Tensor, weights: Tensor, guess: Tensor | None) -> tuple[Tensor, Tensor]:
    """The optimal Q, and its multipliers without gradient, which make a good `guess` for a nearby problem."""
    gain = gram(channel)
    strength = trace(gain).detach()
    scale = strength.clamp(min=TINY, max=1)
    # The floor keeps the whitening defined when no budget binds and the cost is singular.
    floor = 1e-11 * scale + 8 * EPS * (strength + trace(cost).detach()) + TINY
    task = _Task(gain, add_diagonal(cost, floor[:, None]), weights)
    with torch.no_grad():
        if guess is None:
            guess = (scale / (4 * weights.shape[1]))[:, None].expand(weights.shape[:2])
        dual = _minimise_dual(detach(task), guess.detach(), scale)
    covariance = shrink(weights.detach(), outer(dual.factor))
    if needs_gradient(task):
        spent = loads(weights, _water_fill(task, dual.multipliers))
        binding = dual.multipliers > 0
        multipliers = attach_gradient(
            dual.multipliers, 1 - spent, lambda slack: solve_on_support(dual.hessian, slack, binding)
        )
        covariance = with_gradient_of(covariance, _water_fill(task, multipliers))
    return covariance, dual.multipliers


def _program(receivers: int, antennas: int, budgets: int, is_complex: bool) -> Program:
    import cvxpy as cp

    sent, received = (n * n if is_complex else n * (n + 1) // 2 for n in (antennas, receivers))
    covariance = cp.Variable(sent)
    # H Q Hᴴ is not DPP in H, so the linear map from Q to it is the parameter.
    transfer, noise = cp.Parameter((received, sent)), cp.Parameter(received)
    cost, usage = cp.Parameter(sent), cp.Parameter((budgets, sent))
    argument = real_embedding(receivers, is_complex, transfer @ covariance + noise)
    objective = cp.log_det(argument) / (2 if is_complex else 1) - cost @ covariance
    constraints = [real_embedding(antennas, is_complex, covariance) >> 0, usage @ covariance <= 1]
    return Program(cp.Problem(cp.Maximize(objective), constraints), [transfer, noise, cost, usage], [covariance])


def maximise_with_layer(channel: Tensor, cost: Tensor, weights: Tensor) -> Tensor:
    """The optimal Q. The cone solver is most exact in bases where all matrices are of size 1."""
    receivers, antennas = channel.shape[1:]
    with torch.no_grad():
        scale = trace(gram(channel)).clamp(1e-12, 1)
        sending = _whitener(add_diagonal(cost, scale[:, None])).mH * scale.sqrt()[:, None, None]
        receiving = _whitener(add_diagonal(outer(channel @ sending), 1.0))
    received, sent = Coordinates.full(receivers, channel), Coordinates.full(antennas, channel)
    transfer = received.hessian(receiving @ channel @ sending, sent) / received.squared_norms()[:, None]
    usage = weights @ sent.hessian(sending, sent)[:, :antennas]
    parameters = transfer, received.of(outer(receiving)), sent.gradient(sending.mH @ cost @ sending), usage
    (coordinates,) = solve_program(_program, (receivers, antennas, weights.shape[1], channel.is_complex()), *parameters)
    whitened = sent.assemble(coordinates)
    return shrink(weights, sending @ with_gradient_of(positive_part(whitened.detach()), whitened) @ sending.mH)
