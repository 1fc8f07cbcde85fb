import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsec as ts
from helpers import close, exponential, probe, randn, slopes
from torchsec.algorithms import GQMProgram, composite, quadratic
from torchsec.information import channel_function, fading_function

INDEFINITE = randn(3, 3) + randn(3, 3).mH


def trace_exp(w):
    return torch.matrix_exp(w).diagonal(dim1=-2, dim2=-1).real.sum(-1)


FUNCTIONS = {
    "increasing": composite(lambda w: trace_exp(w / 8), INDEFINITE, increasing=True),
    "decreasing": composite(lambda w: trace_exp(-w / 8), INDEFINITE, increasing=False),
    "quadratic": quadratic(INDEFINITE),
    "gaussian": channel_function(randn(2, 3), 2),
    "finite": channel_function(randn(2, 3), 2, "qpsk"),
    "fading": fading_function(INDEFINITE @ INDEFINITE / 9, exponential(0.5)[0], 2, "qpsk"),
    "ergodic": fading_function(INDEFINITE @ INDEFINITE / 9, 2, 2),
}
FUNCTIONS["mixed"] = 2 * FUNCTIONS["increasing"] - FUNCTIONS["decreasing"] - 0.5 * FUNCTIONS["gaussian"] + 1


@pytest.mark.parametrize("name", FUNCTIONS)
@given(st.integers(0, 999), st.floats(-2, 0))
@pytest.mark.sampled(2)
def test_the_bounds_are_bounds_of_the_right_curvature(name, seed, decades):
    function, centre = FUNCTIONS[name], 0.7 * randn(3, 2, seed=seed)
    ends = centre + 10**decades * randn(2, 4, 3, 2, seed=seed + 1)
    x, slack = torch.cat([ends, ends.mean(0, keepdim=True)]), 2e-3 if name == "finite" else 1e-10
    with torch.no_grad():
        value, lower, upper = function.value(x), function.lower_bound(x, centre), function.upper_bound(x, centre)
    # NaN marks a point outside a bound's domain, where the bound is infinite.
    assert not (lower > value + slack).any() and not (upper < value - slack).any()
    assert not (lower[2] < lower[:2].mean(0) - 1e-10).any() and not (upper[2] > upper[:2].mean(0) + 1e-10).any()
    assert decades > -1.5 or (lower + upper).isfinite().all()


@pytest.mark.parametrize("name", FUNCTIONS)
@given(st.integers(0, 999))
def test_the_bounds_are_tangent(name, seed):
    function, centre = FUNCTIONS[name], 0.7 * randn(3, 2, seed=seed)
    x = centre.clone().requires_grad_()
    value = function.value(x)
    (gradient,) = torch.autograd.grad(value, x)
    for bound in (function.lower_bound(x, centre), function.upper_bound(x, centre)):
        close(bound, value, 1e-12)
        close(torch.autograd.grad(bound, x)[0], gradient, 1e-10)


def test_the_bounds_are_the_papers():
    values, vectors = torch.linalg.eigh(INDEFINITE)
    plus, minus = ((vectors * part) @ vectors.mH for part in (values.relu(), -(-values).relu()))
    x, x0 = randn(3, 2, seed=1), randn(3, 2, seed=2)

    def mixed(kept, linearised):
        return x.mH @ kept @ x + x.mH @ linearised @ x0 + x0.mH @ linearised @ x - x0.mH @ linearised @ x0

    w0 = x0.mH @ INDEFINITE @ x0
    for name, sign, (first, second) in (("increasing", 1, (plus, minus)), ("decreasing", -1, (minus, plus))):
        slope = sign / 8 * torch.matrix_exp(sign * w0 / 8)
        close(FUNCTIONS[name].upper_bound(x, x0), trace_exp(sign * mixed(first, second) / 8), 1e-10)
        lower = trace_exp(sign * w0 / 8) + ((mixed(second, first) - w0) @ slope).trace().real
        close(FUNCTIONS[name].lower_bound(x, x0), lower, 1e-10)


@pytest.mark.parametrize("solver", ["gqmp", "quasi-newton", "gradient"])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_own_function_of_an_indefinite_form_reaches_the_top_eigenvalue(solver, sign):
    # sign·exp(sign·xᴴ A x / 4) rises with the form, and is convex for one sign and concave for the other.
    matrices = randn(3, 3, 3) + randn(3, 3, 3).mH
    objective = sign * composite(lambda w: trace_exp(sign * w / 4), matrices, increasing=sign > 0)
    result = ts.solve(GQMProgram((3, 1), objective, power=2.0), solver, tol=1e-10)
    close(result.value, sign * (sign * torch.linalg.eigvalsh(matrices)[:, -1] / 2).exp(), 1e-6)


def least_power(level):
    """−‖x‖² is largest, with xᴴ A x ≥ level, at the top eigenvector."""
    return GQMProgram((3, 1), -quadratic(torch.eye(3)), constraints=[quadratic(INDEFINITE) - level], power=4.0)


@pytest.mark.parametrize(
    ("solver", "options"), [("gqmp", {}), ("gqmp", {"backend": "cvxpylayers"}), ("quasi-newton", {})]
)
def test_a_nonconvex_constraint_from_an_infeasible_start(solver, options):
    top = torch.linalg.eigvalsh(INDEFINITE)[-1]
    program, start = least_power(torch.stack([top, 5 * top])), 0.1 * randn(3, 1)
    assert program.violation(start).min() > 0.5
    result = ts.solve(program, solver, init=start, max_steps=60, tol=1e-9, **options)
    assert result.status.tolist() == [ts.Status.CONVERGED, ts.Status.NOT_FOUND]
    close(result.value, [-1, -math.inf], 1e-6)


def test_the_least_of_several_with_a_limit():
    parts = [quadratic(torch.tensor(diagonal).diag()) for diagonal in ([1.0, 0.0], [0.0, 3.0])]
    program = GQMProgram((2, 1), parts, power=4.0, limits=[(torch.tensor([1.0, 0.0]).diag(), [2.0, 9.0, 0.0])])
    result = ts.solve(program, history=True)
    close(result.value, [2, 3, 0], 1e-5)
    assert result.history.value.diff().min() > -1e-9 and (result.status == ts.Status.CONVERGED).all()


def test_subsets_find_the_group_that_algorithm_2_never_serves():
    first, second = (quadratic(torch.tensor(diagonal).diag()) for diagonal in ([1.0, -1.0], [-2.0, 2.0]))
    program, start = GQMProgram((2, 1), [[first], [second, second + 1]], power=1.0), [[0.9], [0.1]]
    close(ts.solve(program, "gqmp", init=start).value, 1, 1e-5)
    close(ts.solve(program, "gqmp-subsets", init=start).value, 2, 1e-5)
    close(ts.solve(program, "quasi-newton").value, 2, 1e-5)


@pytest.mark.parametrize(
    "options", [{"steps": 2}, {"backward": "implicit"}, {"backward": "truncated", "backward_steps": 40}]
)
@pytest.mark.sampled(2)
def test_gradients_in_every_backward_mode(options):
    def function(matrices, power):
        form = matrices + matrices.mH + torch.tensor([6.0, 0.0]).diag()
        objective = -composite(lambda w: trace_exp(-w / 8), form, increasing=False)
        result = ts.solve(GQMProgram((2, 1), objective, power=power), tol=1e-13, **options)
        return probe(result) if "steps" in options else result.value + result.solution.x[:, 0, 0].abs()

    close(*slopes(function, [randn(2, 2, 2), torch.ones(2).double()], 1e-3), 1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: quadratic(randn(2, 2)), "matrix: must be Hermitian"),
        (lambda: GQMProgram((2, 1), FUNCTIONS["quadratic"], power=1), "shape: X has 2 rows"),
        (lambda: GQMProgram((3, 1), FUNCTIONS["finite"], power=1), "shape: .* 2 streams"),
        (lambda: GQMProgram((3, 1), trace_exp, power=1), "objective: expected functions"),
        (
            lambda: GQMProgram((3, 1), FUNCTIONS["quadratic"], power=1, limits=[(INDEFINITE, 1)]),
            r"limits\[0\]: must be positive",
        ),
        (lambda: GQMProgram((3, 1), FUNCTIONS["quadratic"], power=1, limits=[1.0]), "expected a pair"),
        (lambda: composite(lambda w: w, INDEFINITE, increasing=True).value(randn(3, 2)), "g: must map"),
        (lambda: ts.solve(least_power(1.0), "gqmp-subsets"), "is for a sum of positive parts"),
        (
            lambda: ts.solve(GQMProgram((3, 2), FUNCTIONS["finite"], power=1), backend="cvxpylayers"),
            "without a conic form",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ts.InputError, match=message):
        call()
