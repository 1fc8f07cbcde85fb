"""DC constraints in the semidefinite order, and bilinear equalities, against known optima."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchsec as ts
from helpers import close, randn, slopes
from torchsec.algorithms import DCProgram, MatrixTerm, Product, Term


def nearest_expansion(targets):
    """The nearest X with X·Xᴴ ⪰ I, which is the target with its singular values raised to 1."""
    kind = {"complex": targets.is_complex()}
    x, target = cp.Variable((2, 2), **kind), cp.Parameter((2, 2), name="target", **kind)
    expands = MatrixTerm(affine=np.eye(2), subtracted=lambda x, data: x @ x.mH)
    return DCProgram(x, Term(convex=cp.sum_squares(x - target)), constraints=[expands], data={"target": targets})


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("solver", ["penalty-dca", "dca2"])
def test_an_infeasible_start_reaches_the_known_optimum(solver, real):
    targets = 0.6 * randn(3, 2, 2, real=real)
    result = ts.solve(nearest_expansion(targets), solver, init=targets, penalty=0.1, increment=1.0)
    left, values, right = torch.linalg.svd(targets)
    close(result.solution.x, left * values.clamp(min=1)[:, None] @ right, 1e-4)
    assert (result.status == ts.Status.CONVERGED).all() and result.infeasibility.max() < 1e-6


def test_the_penalty_stops_growing_past_the_multipliers(monkeypatch):
    target = torch.diag(torch.tensor([0.5, 2.0])).double()[None]
    program, solver = (
        nearest_expansion(target),
        ts.solver(DCProgram, "penalty-dca", penalty=0.1, increment=0.2, steps=12),
    )
    method = solver.method_class(DCProgram)
    penalties, follow = [], method.next_penalty
    monkeypatch.setattr(method, "next_penalty", lambda *state: penalties.append(follow(*state)) or penalties[-1])
    solver(program, target)
    # At the optimum 2(1 − 0.5) = 2Φ, so Φ is 0.5, and 0.7 is the first τ past Φ + δ1.
    close(penalties[-1], 0.7, 1e-6)


def test_the_remaining_infeasibility_is_reported_for_each_instance():
    x, most = cp.Variable((2, 2)), cp.Parameter(name="most", nonneg=True)
    expands = MatrixTerm(affine=np.eye(2), subtracted=lambda x, data: x @ x.mT)
    program = DCProgram(
        x,
        Term(convex=cp.sum_squares(x)),
        feasible=[cp.sigma_max(x) <= most],
        constraints=[expands],
        data={"most": [2, 0.5]},
    )
    result = ts.solve(program, "penalty-dca", init=0.4 * torch.eye(2), penalty=5.0, max_steps=20)
    assert result.status.tolist() == [ts.Status.CONVERGED, ts.Status.NOT_FOUND]
    close(result.infeasibility, [0.0, 0.75], 1e-6)


def test_a_bilinear_equality_finds_the_best_rank_one_matrix():
    whole, left, right = (
        cp.Variable(shape, name=name) for name, shape in {"m": (3, 2), "u": (3, 1), "v": (1, 2)}.items()
    )
    targets, target = randn(2, 3, 2, real=True), cp.Parameter((3, 2), name="target")
    program = DCProgram(
        [whole, left, right],
        Term(convex=cp.sum_squares(whole - target)),
        constraints=[Product(whole, left, right)],
        data={"target": targets},
    )
    result = ts.solve(program, "penalty-dca", tol=1e-5, increment=0.2)
    close(result.value, torch.linalg.svdvals(targets)[:, 1] ** 2, 1e-4)
    close(result.solution.m, result.solution.u @ result.solution.v, 1e-6)


def test_a_factor_over_a_divisor_bounds_the_squared_norm():
    bound, scale, vector = cp.Variable((2, 2), hermitian=True, name="X"), cp.Variable(name="s"), np.array([1, 2j])
    program = DCProgram(
        [bound, scale],
        Term(convex=cp.real(cp.trace(bound)) + scale),
        constraints=[MatrixTerm(affine=-bound, factor=vector, divisor=scale)],
    )
    result = ts.solve(program, "penalty-dca", penalty=5.0)
    close(result.solution.X, np.outer(vector, vector.conj()) / 5**0.5, 1e-5)


def test_unrolled_steps_have_the_right_gradient():
    program = nearest_expansion(0.6 * randn(2, 2, 2))

    def solved(targets):
        x = ts.solve(program.replace(target=targets), "penalty-dca", init=targets, steps=3, penalty=5.0).solution.x
        return (x * randn(2, 2, seed=3)).real.sum((1, 2))

    close(*slopes(solved, [0.6 * randn(2, 2, 2)], 1e-4), 1e-4)


X, Y = cp.Variable((2, 2), name="X"), cp.Variable((2, 3), name="Y")


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (MatrixTerm(affine=Y), "affine: must be square"),
        (MatrixTerm(affine=cp.square(X)), "must be an affine matrix"),
        (MatrixTerm(affine=X, factor=Y.T), "factor must be 2×q"),
        (MatrixTerm(affine=X, subtracted=lambda x, data: x.Y), r"must return a tensor \[B, 2, 2\]"),
        (Product(X, X, Y), "the shapes do not fit"),
        (Product(Y, cp.Parameter((2, 2), name="p"), Y), "must hold no parameters"),
    ],
)
def test_a_bad_constraint_is_named(constraint, message):
    with pytest.raises(ts.InputError, match=rf"constraints\[0\].*{message}"):
        ts.solve(DCProgram([X, Y], Term(convex=cp.sum_squares(X) + cp.sum_squares(Y)), constraints=[constraint]))


def test_a_stated_program_can_be_compared():
    program = nearest_expansion(2 * torch.eye(2).double().expand(2, 2, 2))
    comparison = ts.study.compare(program, ["penalty-dca"], early_stops=False)
    assert comparison.rows["penalty-dca"].feasible == 1 and not comparison.sweep
