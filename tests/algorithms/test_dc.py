import runpy
from pathlib import Path

import cvxpy as cp
import pytest
import torch

import torchsec as ts
from helpers import close, probe, randn, slopes
from torchsec.algorithms import DCProgram, Term

SOLVERS = ts.solver_names(DCProgram)


def power(x, data):
    return (data.A @ x[..., None]).abs().square().sum((1, 2))


def onto_ball(x, data):
    return x / torch.linalg.vector_norm(x, dim=1, keepdim=True).clamp(min=1)


def top_singular(form, matrices):
    """Minimise −‖A x‖² over the unit ball, stated in each of the ways that a user can."""
    x = cp.Variable(matrices.shape[2], complex=matrices.is_complex())
    split = Term(smooth=lambda x, data: -power(x, data), rho=lambda data: data.A.abs().square().sum((1, 2)) / 4)
    objective = split if form.startswith("split") else Term(subtracted=power)
    return DCProgram(
        x, objective, feasible=onto_ball if form == "split-projection" else [cp.norm(x) <= 1], data={"A": matrices}
    )


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("solver", ["dca", "dca2", "accelerated"])
@pytest.mark.sampled(2)
def test_a_smooth_term_finds_its_own_rho(size, solver):
    x, centre = cp.Variable(3), 2 + randn(4, 3, real=True).requires_grad_()
    objective = Term(smooth=lambda x, data: size * (x - data.centre).square().sum(1).square())
    result = ts.solve(
        DCProgram(x, objective, feasible=[cp.norm(x) <= 1], data={"centre": centre}), solver, history=True
    )
    exact = centre / centre.norm(dim=1, keepdim=True)
    assert (result.status == ts.Status.CONVERGED).all() and result.history.value.diff().max() < 1e-7 * size
    close(result.solution[0], exact, 1e-4)
    close(*(torch.autograd.grad(point[:, 0].sum(), centre)[0] for point in (result.solution[0], exact)), 2e-3)


@pytest.mark.parametrize("form", ["conic", "split-conic", "split-projection"])
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("solver", ["dca", "accelerated"])
def test_descent_to_the_top_singular_value(form, real, solver):
    matrices = randn(4, 2, 3, real=real)
    result = ts.solve(top_singular(form, matrices), solver, history=True)
    close(result.value, -(torch.linalg.svdvals(matrices)[:, 0] ** 2), 1e-8)
    assert (result.status == ts.Status.CONVERGED).all() and result.history.value.diff().max() < 1e-8


@pytest.mark.parametrize("form", ["conic", "split-conic", "split-projection"])
@pytest.mark.parametrize("options", [{"steps": 3}, {"backward": "implicit", "tol": 1e-9}])
def test_gradients_match_finite_differences(form, options):
    program = top_singular(form, randn(3, 2, 3, real=True))
    close(*slopes(lambda a: probe(ts.solve(program.replace(A=a), **options)), [randn(3, 2, 3, real=True)], 1e-4), 1e-4)


def test_the_projection_and_the_layer_take_the_same_steps():
    conic, projected = (
        ts.solve(top_singular(form, randn(3, 2, 3)), steps=4) for form in ("split-conic", "split-projection")
    )
    close(conic.solution.x, projected.solution.x, 1e-7)


def test_acceleration_saves_steps():
    eigenvalues = torch.linspace(0.9, 1, 6).double().diag()[None]
    program = top_singular("split-projection", eigenvalues)
    plain, fast = (ts.solve(program, solver, max_steps=5000) for solver in ("dca", "accelerated"))
    assert fast.status == ts.Status.CONVERGED and fast.iterations < plain.iterations / 3


def outside_the_ball(targets):
    """The nearest point to a target inside the unit ball that lies outside it: the target scaled to length 1."""
    x, target = cp.Variable(2), cp.Parameter(2, name="target")
    outside = Term(subtracted=lambda x, data: x.square().sum(1) - 1)
    return DCProgram(x, Term(convex=20 * cp.sum_squares(x - target)), constraints=[outside], data={"target": targets})


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_dc_constraint_with_a_known_optimum(solver):
    targets = torch.tensor([[0.3, 0.4], [-0.6, 0.0]], dtype=torch.float64, requires_grad=True)
    # The first penalty is far below the multiplier, and only standard DCA gets a feasible start.
    init = torch.tensor([2.0, 0.1] if solver == "dca" else [0.1, 0.1])
    result = ts.solve(outside_the_ball(targets), solver, init=init, backward="implicit", tol=1e-8)
    lengths = targets.norm(dim=1, keepdim=True)
    assert (result.status == ts.Status.CONVERGED).all()
    close(result.solution.x, targets / lengths, 1e-6)
    close(*(torch.autograd.grad(x.sum(), targets)[0] for x in (result.value, 20 * (1 - lengths) ** 2)), 1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_impossible_instance_is_a_status(solver):
    x = cp.Variable(1)
    far = Term(subtracted=lambda x, data: x[:, 0] ** 2 - data.least)
    program = DCProgram(
        x, Term(convex=cp.sum(x)), feasible=[x >= 0, x <= 2], constraints=[far], data={"least": [1.0, 9.0]}
    )
    result = ts.solve(program, solver, init=[1.5], max_steps=20)
    assert result.status.tolist() == [ts.Status.CONVERGED, ts.Status.NOT_FOUND]
    close(result.value, [1, torch.inf], 1e-6)


def test_an_unbounded_subproblem_does_not_converge():
    x = cp.Variable(2)
    result = ts.solve(DCProgram(x, Term(subtracted=lambda x, data: x.square().sum(1)), feasible=[x >= 1]), max_steps=20)
    assert result.status != ts.Status.CONVERGED


def test_several_starts_find_the_deeper_well():
    x, tilt = cp.Variable(), cp.Parameter(name="tilt")
    wells = Term(convex=cp.square(x) / 2 + tilt * x, subtracted=lambda x, data: x.abs())
    program = DCProgram(x, wells, data={"tilt": [0.2, -0.2]})
    close(ts.solve(program, init=1.0).solution.x, [0.8, 1.2], 1e-7)
    close(ts.solve(program, init=1.0, starts=8).solution.x, [-1.2, 1.2], 1e-7)


def test_vector_constraints_and_a_nonnegative_variable():
    x = cp.Variable(3, nonneg=True)
    binary = Term(convex=x, subtracted=lambda x, data: x**2)
    program = DCProgram(x, Term(convex=cp.sum_squares(x - [0.9, -0.5, 0.2])), feasible=[x <= 1], constraints=[binary])
    close(ts.solve(program, init=[0.9, 0.1, 0.2]).solution.x, [1, 0, 0], 1e-6)


def test_a_semidefinite_complex_matrix_variable():
    x, cost = cp.Variable((2, 2), complex=True), cp.Parameter((2, 2), complex=True, name="C")
    matrices = randn(2, 2, 2) + randn(2, 2, 2).mH
    pure = Term(convex=cp.real(cp.trace(cost @ x)), subtracted=lambda x, data: 0.1 * x.abs().square().sum((1, 2)))
    program = DCProgram(x, pure, feasible=[x == x.H, x >> 0, cp.real(cp.trace(x)) == 1], data={"C": matrices})
    close(ts.solve(program).value, torch.linalg.eigvalsh(matrices)[:, 0] - 0.1, 1e-6)


@pytest.mark.parametrize("form", ["conic", "split-projection"])
def test_single_precision_inference_mode_and_devices(form):
    program = top_singular(form, randn(3, 2, 3).to(torch.complex64))
    with torch.inference_mode(), torch.device("meta"):
        result = ts.solve(program, starts=2, chunk_size=2)
    assert result.solution.x.dtype == torch.complex64
    close(result.value, ts.solve(program).value, 1e-5)
    assert ts.solve(program[:0]).value.shape == (0,)


def test_the_example():
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "dc_program.py")
    close(example["result"].value, example["optimum"], 1e-6)
    close(example["ours"], example["exact"], 1e-4)


X, P, Q = cp.Variable(2, name="x"), cp.Parameter(2, name="p"), cp.Parameter(name="q")
BOWL = Term(convex=cp.sum_squares(X))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"objective": Term(convex=cp.sum_squares(X) - cp.norm1(X))},
            r"objective.convex: the term `-.?norm1\(x\).?` is concave.*subtracted",
        ),
        ({"objective": Term(convex=cp.norm1(X) + X[0] * X[1])}, r"the term `x\[0\] . x\[1\]` is not convex.*smooth"),
        ({"objective": Term(convex=cp.norm1(X) + Q * (P @ X))}, r"the term `q . .?p @ x.?` is not DPP.*in torch"),
        ({"constraints": [BOWL, Term(convex=cp.sqrt(X[0]))]}, r"constraints\[1\].convex: .* is concave"),
        ({"feasible": [X >= 0, cp.norm(X) >= 1]}, r"feasible\[1\]: .* is not convex. State it as a Term"),
        ({"feasible": [X / Q <= 1]}, r"feasible\[0\]: .* is not DPP"),
        ({"feasible": [cp.Variable(name="t") >= X]}, "a second variable, t"),
        ({"feasible": onto_ball}, "feasible: a projection solves only"),
        ({"feasible": [X <= P], "data": {}}, "data.p: is missing"),
        ({"feasible": [X <= P], "data": {"p": [1.0, 2.0]}}, r"data.p: expected shape \[B, 2\]"),
        ({"data": {"p": [1.0, torch.nan]}}, "data.p: must be finite"),
        ({"objective": Term(subtracted=power)}, "objective: .* a step is unbounded"),
        (
            {"objective": Term(convex=BOWL.convex, subtracted=lambda x, data: x.sum())},
            "objective.subtracted: must return",
        ),
        ({"objective": Term(convex=cp.square(X))}, "objective: must be one number"),
        ({"variable": cp.Variable(2, integer=True)}, "variable: integer=True is not supported"),
    ],
)
def test_a_bad_program_says_which_term_and_what_to_do(arguments, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(DCProgram(**{"variable": X, "objective": BOWL, "data": {"p": [[1.0, 2.0]], "q": 1.0}} | arguments))
