"""Unitary matrices."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsec as ts
from helpers import close, randn, slopes
from related import abs2, stated
from torchsec.modelling import Unitary


def one_user(groups, size, symmetric, gain=1.0, count=2):
    """Each group can turn what arrives to any direction, so the gain is (Σ ‖h‖·‖g‖)² over the groups."""
    h, g = gain * randn(count, groups, size), randn(count, groups, size, seed=1)
    problem = stated(
        {"theta": Unitary("G", "M", symmetric=symmetric)},
        lambda self, x: abs2((self.h[:, None] @ x.theta @ self.h_in[..., None]).sum()),
        h=("G M", h),
        h_in=("G M", g),
    )
    return problem, (h.norm(dim=2) * g.norm(dim=2)).sum(1) ** 2


def procrustes():
    """No thin matrix hides any part of it. The optimum is the nuclear norm."""
    h = randn(2, 4, 4)
    problem = stated({"u": Unitary("N")}, lambda self, x: (self.h @ x.u).trace().real, h=("N N2", h))
    return problem, torch.linalg.svdvals(h).sum(1)


def is_unitary(x, symmetric):
    close(x @ x.mH, torch.eye(x.shape[-1]), 1e-12)
    return not symmetric or (x - x.mT).abs().max() < 1e-12


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(("groups", "size", "gain"), [(1, 64, 1e-6), (4, 2, 1.0), (2, 8, 1e3), (5, 1, 1.0)])
def test_one_user_reaches_the_closed_form(groups, size, gain, symmetric):
    problem, best = one_user(groups, size, symmetric, gain)
    result = ts.solve(problem, backend="kernel")
    close(result.value / best, 1.0, 1e-7)
    close(problem.value(result.solution) / best, 1.0, 1e-7)
    assert is_unitary(result.solution.theta, symmetric) and (result.status == ts.Status.CONVERGED).all()


@pytest.mark.parametrize(
    ("solver", "options"),
    [(None, {}), (None, {"backend": "torch", "starts": 8}), ("dca", {}), ("dca", {"backend": "cvxpylayers"})],
)
@pytest.mark.sampled(2)
def test_each_solver_finds_the_polar_factor(solver, options):
    problem, best = procrustes()
    close((result := ts.solve(problem, solver, **options)).value, best, 1e-3)
    assert is_unitary(result.solution.u, False)


@given(st.integers(0, 99), st.integers(1, 6), st.booleans(), st.integers(-9, 9))
@settings(max_examples=15)
def test_projecting_gives_the_nearest_one_and_its_coordinates_give_it_back(seed, size, symmetric, exponent):
    variable, x = Unitary(size, symmetric=symmetric), 10.0**exponent * randn(3, size, size, seed=seed)
    left, _, right = torch.linalg.svd((x + x.mT) / 2 if symmetric else x)
    close(variable.project(x), left @ right, 1e-9)
    close(variable.decode(variable.encode(left @ right)), left @ right, 1e-9)


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_singular_matrix_is_projected_too(symmetric):
    problem, _ = one_user(1, 3, symmetric)
    singular = torch.stack([torch.zeros(1, 3, 3), torch.ones(1, 3, 3)])
    assert (problem.violation((singular,)) > 0.1).all() and is_unitary(problem.project((singular,)).theta, symmetric)


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_large_one_keeps_its_start_and_has_a_gradient(symmetric):
    problem, best = one_user(1, 12, symmetric)
    close(ts.solve(problem, init=ts.solve(problem).solution, max_steps=1).value, best, 1e-7)
    close(*slopes(lambda h: ts.solve(problem.replace(h=h)).value, [problem.h], 1e-4), 1e-4)


def test_a_surface_with_more_connections_is_no_worse():
    problem = ts.configs.load("bd-ris").scenario().sample(2)
    diagonal = ts.problems.RisDownlink(**problem.field_tensors())
    single, grouped, full = (ts.solve(problem.replace(group_size=x)).value for x in (1, 4, None))
    close(single.mean(), ts.solve(diagonal).value.mean(), 2e-2)
    assert (single < grouped).all() and (grouped < full).all()
    assert (ts.solve(problem, hold={"scattering": "random"}).value < single).all()
    with pytest.raises(ts.InputError, match="group_size: must divide"):
        problem.replace(group_size=7)
