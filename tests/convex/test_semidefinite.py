import cvxpy as cp
import pytest
import torch

from helpers import close, randn
from torchsec.convex.semidefinite import Semidefinite, solve_semidefinite


@pytest.mark.parametrize("real", [True, False])
def test_against_clarabel(real):
    objective, constraints = randn(3, 4, 4, real=real), randn(3, 6, 4, 4, seed=1, real=real)
    objective, constraints = objective + objective.mH, constraints + constraints.mH
    constraints[:, 0] = torch.eye(4)
    program = Semidefinite(objective, constraints, torch.ones(3, 6).double())
    matrix, prices = solve_semidefinite(program)

    expected = []
    for cost, rows in zip(objective.numpy() + 0j, constraints.numpy() + 0j, strict=True):
        x = cp.Variable((4, 4), hermitian=True)
        limits = [x >> 0, *(cp.real(cp.trace(row @ x)) <= 1 for row in rows)]
        expected.append(cp.Problem(cp.Maximize(cp.real(cp.trace(cost @ x))), limits).solve(cp.CLARABEL))
    close((objective.conj() * matrix).real.sum((1, 2)), expected, 1e-6)
    close(program.bound(prices, torch.ones(3)), expected, 1e-6)
    assert (program.bound(prices / 2, torch.ones(3)) >= torch.tensor(expected)).all()
