"""The subproblem of the relay DCA as a second-order cone program, for cvxpylayers.

It is written in the step from the centre, measured in units of its expected length, slope / ρ. Each budget is its
tangent plus an exact convex remainder. All numbers are then of size 1, where cone solvers are most exact.
"""

import torch
from torch import Tensor

from torchsec.convex.layer import Program, solve_program
from torchsec.core.linalg import identity, safe_sqrt
from torchsec.problems.relay.ratios import spread_over
from torchsec.problems.relay.surrogates import Majorant


def _program(size: int, losses: int, budgets: int, multicast: bool) -> Program:
    import cvxpy as cp

    free, step, square, worst = cp.Variable(size), cp.Variable(size), cp.Variable(), cp.Variable()
    values, slopes, curvatures = cp.Parameter(losses), cp.Parameter((losses, size)), cp.Parameter(losses)
    subspace, excess, normals = cp.Parameter((size, size)), cp.Parameter(budgets), cp.Parameter((budgets, size))
    weights = size - multicast
    fixed = cp.Parameter((budgets, weights))
    shares = cp.Parameter(losses)
    parameters = [subspace, values, slopes, curvatures, shares, excess, normals, fixed]
    remainders = [cp.sum_squares(cp.multiply(fixed[j], step[:weights])) for j in range(budgets)]
    constraints = [step == subspace @ free]
    if multicast:
        scaled, drift, growth = cp.Parameter((budgets, size)), cp.Parameter((budgets, size)), cp.Parameter(1)
        parameters += [scaled, drift, growth]
        ratio = cp.Variable()
        constraints.append(ratio == 1 + growth[0] * step[-1])
        for j in range(budgets):
            relative = cp.multiply(scaled[j], step) - drift[j] * step[-1]
            remainders[j] += cp.quad_over_lin(relative, ratio)
    constraints += [
        cp.sum_squares(free[:weights]) <= square,
        values + slopes @ step + curvatures * square <= shares * worst,
        excess + normals @ step + cp.hstack(remainders) <= 0,
    ]
    return Program(cp.Problem(cp.Minimize(worst), constraints), parameters, [step])


def minimise_with_layer(model: Majorant) -> Tensor:
    budgets, centre, pad = model.network.budgets, model.centre, torch.nn.functional.pad
    excess, normals, _ = budgets.expand(centre, torch.zeros_like(budgets.fixed[..., 0]))
    with torch.no_grad():
        worst, steepness = model.values.argmax(1, keepdim=True), model.slopes.norm(dim=2)
        length = (steepness / model.curvatures).gather(1, worst).clamp(1e-9, 1)
        gain = model.curvatures.gather(1, worst) * length**2
        loss_sizes = (model.values.abs() + steepness * length + model.curvatures * length**2).maximum(gain)
        budget_sizes = excess.abs() + length
    budget_shares = length**2 / budget_sizes
    parameters = [
        identity(centre).expand(len(centre), -1, -1) if model.subspace is None else model.subspace,
        model.values / loss_sizes,
        model.slopes * (length / loss_sizes)[..., None],
        model.curvatures / 2 * length**2 / loss_sizes,
        gain / loss_sizes,
        excess / budget_sizes,
        normals * (length / budget_sizes)[..., None],
        safe_sqrt(spread_over(budgets.fixed, budgets.streams) * budget_shares[..., None]),
    ]
    if budgets.scaled is not None and budgets.source is not None:
        # x²/p is its tangent at (x0, p0) plus (x − x0·p/p0)²/p.
        p = centre[:, -1:]
        scaled = torch.cat([spread_over(budgets.scaled, budgets.streams), budgets.source[..., None]], 2)
        roots = safe_sqrt(scaled * (budget_shares / p)[..., None])
        parameters += [roots * model.curved(), roots * (pad(centre[:, :-1], (0, 1), value=1) / p)[:, None], length / p]
    shape = centre.shape[1], model.objectives, budgets.fixed.shape[1], model.network.is_multicast
    return centre + length * solve_program(_program, shape, *parameters)[0]
