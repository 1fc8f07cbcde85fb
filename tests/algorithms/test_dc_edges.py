"""A user's DC program: gradients through every cone, physical units, domains and threads."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsec as ts
from helpers import close, randn, slopes
from torchsec.algorithms import DCProgram, MatrixTerm, Term
from torchsec.convex import cone_solver

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["moreau", "without moreau"])
def either_solver(request, monkeypatch):
    if request.param != "moreau":
        monkeypatch.setattr(cone_solver, "_moreau", lambda: None)


def uniform(*shape, seed=0):
    return 0.5 + torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def converged(program, *arguments, **options):
    result = ts.solve(program, *arguments, **options)
    assert (result.status == ts.Status.CONVERGED).all(), result.status_counts()
    return result


CONES = {
    "log": lambda x, a: -a @ cp.log(x),
    "entropy": lambda x, a: -cp.sum(cp.entr(x)) + a @ x,
    "log-sum-exp": lambda x, a: cp.log_sum_exp(cp.multiply(a, x)),
    "norm": lambda x, a: cp.norm(cp.hstack([x - a, np.ones(1)])),
    "kink": lambda x, a: cp.norm1(x - a),
    "power": lambda x, a: -a @ cp.power(x, 0.3, approx=False),
    "log-det": lambda x, a: -cp.log_det(cp.diag(x + a) + np.ones((3, 3))),
    "eigenvalue": lambda x, a: cp.lambda_max(cp.diag(cp.multiply(a, x)) + np.ones((3, 3))),
}


@settings(max_examples=20)
@given(st.sets(st.sampled_from(sorted(CONES)), min_size=1, max_size=3), st.integers(0, 999), st.booleans())
@pytest.mark.slow
def test_gradients_of_random_programs_match_finite_differences(cones, seed, ball):
    x, a, c, size = cp.Variable(3), *(cp.Parameter(3, nonneg=True, name=n) for n in "ac"), cp.Parameter(name="size")
    convex = sum(CONES[name](x, a) for name in sorted(cones)) + 0.2 * cp.sum_squares(x) - c @ x
    inputs = [uniform(4, 3, seed=seed), 2 * uniform(4, 3, seed=seed + 1), 2 * uniform(4, seed=seed + 2)]
    feasible = [x >= 0.01, (cp.norm(x) if ball else cp.sum(x)) <= size]
    program = DCProgram(
        x, Term(convex=convex), feasible=feasible, data=dict(zip(("a", "c", "size"), inputs, strict=True))
    )

    def loss(a, c, size):
        result = converged(program.replace(a=a, c=c, size=size))
        return result.solution.x @ uniform(3) + result.value

    close(*slopes(loss, inputs, 1e-5), 2e-4)


@pytest.mark.parametrize("budget", [1e-9, 3.0, 1e6])
@pytest.mark.sampled(2)
def test_fair_shares_follow_their_weights_from_any_start(budget, either_solver):
    x, w = cp.Variable(4), cp.Parameter(4, nonneg=True, name="w")
    weights = (4 * uniform(24, 4)).round().requires_grad_()
    program = DCProgram(x, Term(convex=-w @ cp.log(x)), feasible=[cp.sum(x) <= budget], data={"w": weights})
    ours, exact = converged(program).solution.x / budget, weights / weights.sum(1, keepdim=True)
    close(ours, exact, 1e-8)
    close(*(torch.autograd.grad(shares[:, 0].sum(), weights)[0] for shares in (ours, exact)), 1e-7)


def secrecy_tones(gain, watt):
    """Maximise Σ ln(1 + b·p) − ln(1 + e·p), with the gains and the powers in other units."""
    p, bob, noise = cp.Variable(3), cp.Parameter(3, nonneg=True, name="bob"), gain * watt
    loss = Term(
        convex=-cp.sum(cp.log(noise + cp.multiply(bob, p))),
        subtracted=lambda p, data: -(noise + data["eve"] * p).log().sum(1),
    )
    data = {"bob": 4 * gain * uniform(3, 3), "eve": gain * uniform(3, 3, seed=1)}
    return DCProgram(p, loss, feasible=[p >= 0, cp.sum(p) <= 2 * watt], data=data)


@pytest.mark.parametrize(("gain", "watt"), [(1e-13, 1.0), (1e-10, 1e-3), (1.0, 1e-12), (1e9, 1e4)])
@pytest.mark.sampled(6)
def test_units_change_neither_the_answer_nor_its_gradient(gain, watt, either_solver):
    def solved(gain, watt):
        program, factor = secrecy_tones(gain, watt), torch.ones(3, 3, dtype=torch.float64, requires_grad=True)
        result = converged(program.replace(bob=factor * program.named_data().bob), backward="implicit")
        powers = result.solution.x / watt
        return powers, result.value, torch.autograd.grad(powers[:, 0].sum() + result.value.sum(), factor)[0]

    for ours, plain in zip(solved(gain, watt), solved(1.0, 1.0), strict=True):
        close(ours, plain, 1e-4)


@pytest.mark.parametrize("solver", ["dca2", "dca1", "penalty-dca", "accelerated"])
@pytest.mark.parametrize("noise", [1e-16, 1e-13, 1e-10, 1e-5])
@pytest.mark.sampled(3)
def test_the_least_power_for_an_snr_in_watts(solver, noise):
    w, h = cp.Variable(3, complex=True), 1e-6 * randn(2, 3)
    snr = Term(subtracted=lambda w, data: (data.h * w).sum(1).abs().square() - 10 * noise)
    program = DCProgram(w, Term(convex=cp.sum_squares(w)), constraints=[snr], data={"h": h})
    result = converged(program, solver)
    close(result.value * h.abs().square().sum(1) / noise, 10, 1e-5)
    assert (program.violation(0.99 * result.solution.x) > 1e-3).all()


@pytest.mark.parametrize("gain", [1e-13, 1.0])
def test_a_log_determinant_and_an_interference_limit_in_watts(gain):
    q, gains = cp.Variable((2, 2), symmetric=True), gain**0.5 * np.diag([2.0, 1.0])
    rate = Term(convex=-cp.log_det(gain * np.eye(2) + gains @ q @ gains))
    result = converged(DCProgram(q, rate, feasible=[q >> 0, gain * cp.trace(q) <= 2 * gain]))
    close(result.solution.x, [[1.375, 0], [0, 0.625]], 1e-6)


@pytest.mark.parametrize("size", [1e-13, 1e-6, 1e7])
def test_tiny_and_huge_norms_and_matrix_limits(size):
    x, target = cp.Variable(2), cp.Parameter(2, name="target")
    data = {"target": size * torch.tensor([[3.0, 4.0]]).double()}
    for feasible in ([cp.norm(x) <= size], [cp.sum_squares(x) <= size**2]):
        result = converged(DCProgram(x, Term(convex=cp.sum_squares(x - target)), feasible=feasible, data=data))
        close(result.solution.x / size, [0.6, 0.8], 1e-6)
    loose = DCProgram(x, Term(convex=cp.sum_squares(x - target)), feasible=[x <= 1e9, x >= -1e9], data=data)
    close(converged(loose).solution.x / size, [3, 4], 1e-6)
    outside = MatrixTerm(affine=size * np.eye(1), subtracted=lambda x, data: size * x.square().sum(1)[:, None, None])
    program = DCProgram(x, Term(convex=cp.sum_squares(x - [0.3, 0.4])), constraints=[outside])
    close(converged(program, "penalty-dca", init=[0.1, 0.1]).solution.x, [0.6, 0.8], 1e-5)


def test_what_cannot_be_solved_is_not_called_converged():
    x = cp.Variable(2)
    crawling = Term(smooth=lambda x, data: 1e-13 * (x - 5).square().sum(1), rho=1.0)
    assert ts.solve(DCProgram(x, crawling), max_steps=20).status != ts.Status.CONVERGED
    # CVXPY adds 1 to this root's argument, which rounds the constant away.
    spoilt = Term(convex=-cp.sum(cp.sqrt(3e-16 + 1e-16 * x)) + 2e-9 * cp.sum(x))
    assert ts.solve(DCProgram(x, spoilt, feasible=[x >= 0])).status != ts.Status.CONVERGED
    impossible = DCProgram(x, Term(convex=cp.sum(x)), feasible=[1e-13 * x >= 2e-13, 1e-13 * x <= 1e-13])
    assert ts.solve(impossible).status == ts.Status.NOT_FOUND


X = cp.Variable(3)
DOMAINS = {
    "shifted log": (Term(convex=cp.sum(X - cp.log(X - 7))), [], 8.0),
    "entropy": (Term(convex=-cp.sum(cp.entr(X))), [], np.exp(-1)),
    "torch log": (
        Term(convex=cp.sum_squares(X) - 5 * cp.sum(X), subtracted=lambda x, data: -2 * x.log().sum(1)),
        [X >= 1],
        2.0,
    ),
    "torch log, no bound": (
        Term(convex=cp.sum(X) - 3 * cp.sum(cp.log(X)), subtracted=lambda x, data: -x.log().sum(1)),
        [],
        2.0,
    ),
    "torch root at its edge": (Term(convex=cp.sum(X), subtracted=lambda x, data: -x.sqrt().sum(1)), [X >= 0], 0.0),
    "smooth": (Term(smooth=lambda x, data: (x - x.log()).sum(1), rho=30.0), [X >= 0.2], 1.0),
    "smooth, no bound": (Term(smooth=lambda x, data: (x - (-x).log() - 2 * x).sum(1), rho=8.0), [], -1.0),
}


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.sampled(2)
def test_a_start_is_found_inside_the_domain(name):
    objective, feasible, expected = DOMAINS[name]
    close(converged(DCProgram(X, objective, feasible=feasible), starts=2).solution.x, expected, 1e-4)


def test_a_start_is_found_inside_the_semidefinite_cone():
    q = cp.Variable((2, 2), symmetric=True)
    loss = Term(convex=cp.trace(q) - 3 * cp.log_det(q), subtracted=lambda q, data: -q.logdet())
    close(converged(DCProgram(q, loss), seed=3).solution.x, 2 * torch.eye(2), 1e-4)


def test_a_gradient_that_does_not_exist_is_warned_of():
    x, limit = cp.Variable(2), cp.Parameter(name="limit")
    level = torch.ones(1, dtype=torch.float64, requires_grad=True)
    program = DCProgram(x, Term(convex=cp.sum(x)), feasible=[x >= 0, cp.sum(x) >= limit], data={"limit": level})
    result = ts.solve(program)
    close(torch.autograd.grad(result.value.sum(), level, retain_graph=True)[0], 1, 1e-8)
    with pytest.warns(RuntimeWarning, match="many solutions"):
        result.solution.x[:, 0].sum().backward()


def test_an_unknown_name_in_data_is_named():
    program = DCProgram(X, Term(convex=cp.sum_squares(X), subtracted=lambda x, data: data["gian"]), data={"gain": 1.0})
    with pytest.raises(ts.InputError, match=r"unknown data 'gian' .did you mean 'gain'"):
        ts.solve(program)


def test_threads_share_a_program_and_its_layers():
    program = secrecy_tones(1.0, 1.0)

    def solve(count):
        bob = (4 * uniform(count, 3, seed=count)).requires_grad_()
        value = ts.solve(program.replace(bob=bob, eve=uniform(1, 3)), steps=3).value
        return torch.cat([value, torch.autograd.grad(value.sum(), bob)[0].flatten()])

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, range(1, 9)))
    close(torch.cat(together), torch.cat(list(map(solve, range(1, 9)))), 1e-12)
