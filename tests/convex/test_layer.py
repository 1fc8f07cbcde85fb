"""What we rely on in cvxpylayers, diffcp, Clarabel, SCS and Moreau."""

import copy
import math

import cvxpy as cp
import pytest
import torch

import torchsec as ts
from helpers import close, probe, randn, wiretap
from torchsec.convex import cone_solver
from torchsec.convex.layer import Program, solve_program


def interval():
    x, low = cp.Variable(1), cp.Parameter(1)
    return Program(cp.Problem(cp.Minimize(cp.sum(x)), [cp.diag(cp.hstack([x - low, 1 - x])) >> 0]), [low], [x])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("bad", [2.0, math.nan])
@pytest.mark.parametrize("with_gradient", [False, True])
def test_a_failed_semidefinite_instance_is_nan_and_spares_the_rest(bad, with_gradient):
    low = torch.tensor([[0.5], [bad], [-3.0]], dtype=torch.float64, requires_grad=with_gradient)
    (answer,) = solve_program(interval, (), low)
    assert answer[1].isnan().all()
    close(answer[::2], low[::2], 1e-8)
    if with_gradient:
        close(torch.autograd.grad(answer[::2].sum(), low)[0][::2], 1, 1e-6)


def nearest(size):
    x, target = cp.Variable((size, size), symmetric=True), cp.Parameter((size, size))
    return Program(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >> 0]), [target], [x])


@pytest.mark.parametrize("size", [3, 4, 6])
@pytest.mark.parametrize("clarabel_alone", [False, True])
def test_a_semidefinite_projection_and_its_gradient_match_the_eigenvalues(size, clarabel_alone, monkeypatch):
    if clarabel_alone:
        monkeypatch.setattr(cone_solver, "_QUICK_STEPS", 1)
        monkeypatch.setattr(cone_solver, "_POLISHING_STEPS", 1)
    target, weights = randn(3, size, size).real.requires_grad_(), randn(3, size, size, seed=1).real
    values, vectors = torch.linalg.eigh((target + target.mT) / 2)
    expected = vectors * values.relu()[:, None] @ vectors.mT
    (answer,) = solve_program(nearest, (size,), target)
    tolerance = 1e-3 if clarabel_alone else 1e-6
    close(answer, expected, tolerance / 10)
    close(*(torch.autograd.grad((weights * x).sum(), target)[0] for x in (answer, expected)), tolerance)


def test_other_users_of_diffcp_keep_their_own_solver():
    solve_program(nearest, (3,), torch.eye(3, dtype=torch.float64)[None])
    problem, (target,), (x,), *_ = nearest(2)
    target.value = torch.tensor([[2.0, 0], [0, -1]]).numpy()
    problem.solve(cp.DIFFCP, solve_method="SCS", eps=1e-9)
    close(torch.from_numpy(x.value), [[2, 0], [0, 0]], 1e-6)


@pytest.mark.parametrize("scale", [1e-14, 1.0, 1e8])
def test_gradients_are_linear_in_the_upstream_gradient(scale):
    problem = wiretap(2, (2, 2, 2))

    def gradient(backend, factor):
        h_eve = problem.h_eve.clone().requires_grad_()
        result = ts.solve(problem.replace(h_eve=h_eve), "dca", steps=1, backend=backend)
        return torch.autograd.grad(factor * probe(result).sum(), h_eve)[0] / factor

    close(gradient("cvxpylayers", scale), gradient("native", 1.0), 1e-6)


@pytest.mark.parametrize("backward", ["truncated", "implicit"])
def test_the_other_backward_modes_run_through_the_layer(backward):
    problem = wiretap(2, (2, 2, 2), power=2.0)

    def gradient(backend):
        h_eve = problem.h_eve.clone().requires_grad_()
        result = ts.solve(problem.replace(h_eve=h_eve), "dca", steps=8, backend=backend, backward=backward)
        return torch.autograd.grad(probe(result).sum(), h_eve)[0]

    close(gradient("cvxpylayers"), gradient("native"), 1e-5)


def test_a_used_solver_holds_no_layer():
    problem = wiretap(2, (2, 1, 2), real=True)
    solver = ts.solver(problem, "dca", steps=1, backend="cvxpylayers")
    with torch.device("meta"), torch.inference_mode():
        value = solver(problem).value
    assert not solver.state_dict()
    close(copy.deepcopy(solver)(problem).value, value, 1e-12)


def orthant():
    x, target = cp.Variable(2), cp.Parameter(2)
    limit = x >= 0
    return Program(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [limit]), [target], [x, limit.dual_variables[0]])


def test_moreau_keeps_a_constraint_on_a_bare_variable_and_returns_its_multiplier():
    answer, multiplier = solve_program(orthant, (), torch.tensor([[-3.0, 2.0]], dtype=torch.float64))
    close(answer, [[0, 2]], 1e-9)
    close(multiplier, [[6, 0]], 1e-8)
    assert not answer.requires_grad
