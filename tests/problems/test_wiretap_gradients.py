import math

import pytest
import torch

import torchsec as ts
from helpers import automatic_slope, budgets, close, probe, randn, slopes, wiretap, wiretap_channels
from torchsec.problems import MimoWiretap, WiretapMinPower

# A low-rank optimum; fewer receive than transmit antennas; directions that nobody hears; real channels.
SHAPES = pytest.mark.parametrize(
    ("sizes", "real"), [((4, 4, 4), False), ((2, 3, 4), False), ((1, 2, 5), False), ((3, 1, 2), True)]
)
KINDS = pytest.mark.parametrize("kind", ["total", "both", "min-power"])


def solve_at(kind, solver, **options):
    def function(h_bob, h_eve, level, noise):
        if kind == "min-power":
            problem = WiretapMinPower(h_bob, h_eve, level / 10, noise=noise)
        else:
            problem = MimoWiretap(h_bob, h_eve, noise=noise, **budgets(kind, level, h_bob.shape[-1]))
        return ts.solve(problem, solver, **options)

    return function


def inputs(sizes, real):
    return *wiretap_channels(3, sizes, 1, real), torch.full((3,), 4.0).double(), torch.ones(3).double()


@SHAPES
@KINDS
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("newton", {}),
        ("newton", {"steps": 2}),
        ("newton", {"backward": "truncated", "tol": 1e-10}),
        ("newton", {"backward": "implicit", "tol": 1e-10}),
        ("dca", {"steps": 3}),
        ("gsvd", {}),
        ("waterfilling", {}),
        ("learned", {}),
    ],
)
@pytest.mark.sampled(6)
def test_gradients_match_finite_differences(sizes, real, kind, solver, options):
    function = solve_at(kind, solver, **options)
    # The GSVD's beams are good to 1e-7 where a direction is unheard, so its differences need a longer step.
    step, tolerance = (3e-4, 2e-3) if solver == "gsvd" else (1e-5, 1e-5)
    close(*slopes(lambda *x: probe(function(*x)), inputs(sizes, real), step), tolerance)


@KINDS
@pytest.mark.parametrize("backward", ["unroll", "truncated", "implicit"])
@pytest.mark.parametrize(("solver", "options"), [("dca", {"tol": 1e-8, "backward_steps": 60}), ("barrier", {})])
@pytest.mark.sampled(8)
def test_every_backward_mode_finds_the_optimums_gradient(kind, backward, solver, options):
    ours, exact = solve_at(kind, solver, backward=backward, **options), solve_at(kind, "newton", tol=1e-11)
    given = inputs((2, 2, 3), False)
    close(automatic_slope(lambda *x: probe(ours(*x)), given), slopes(lambda *x: probe(exact(*x)), given)[1], 1e-4)


@SHAPES
@KINDS
@pytest.mark.sampled(3)
def test_both_backends_give_the_same_iterates_and_gradients(sizes, real, kind):
    runs = [solve_at(kind, "dca", steps=3, backend=backend, history=True) for backend in ("native", "cvxpylayers")]
    native, layered = (function(*inputs(sizes, real)).history.solution.covariance for function in runs)
    close(layered, native, 1e-6)
    (ours, _), (theirs, differences) = (slopes(lambda *x, f=f: probe(f(*x)), inputs(sizes, real), 1e-4) for f in runs)
    close(theirs, ours, 1e-5)
    close(theirs, differences, 1e-4)


def test_the_first_shape_has_low_rank_optima():
    covariance = solve_at("total", "newton")(*inputs((4, 4, 4), False)).solution.covariance
    assert (torch.linalg.matrix_rank(covariance, atol=1e-9) <= 2).any()


@pytest.mark.parametrize("solver", ["newton", "dca", "barrier"])
def test_gradients_reach_the_start(solver):
    problem = wiretap(3, (3, 3, 3))

    def function(factor):
        return probe(ts.solve(problem, solver, steps=1, init=factor @ factor.mH))

    automatic, differences = slopes(function, [0.6 * randn(3, 3, 3, seed=5)])
    close(automatic, differences, 1e-5)
    assert automatic.abs().max() > 1e-3


@pytest.mark.parametrize("backward", ["unroll", "truncated", "implicit"])
def test_repeated_eigenvalues_at_an_optimal_start(backward):
    h_bob, power = torch.eye(3).double().requires_grad_(), torch.tensor(6.0).double().requires_grad_()
    result = ts.solve(MimoWiretap(h_bob, torch.zeros(1, 3), power), backward=backward)
    in_channel, in_power = torch.autograd.grad(result.value, [h_bob, power])
    close(in_power, 1 / 3 / math.log(2), 1e-9)
    close(in_channel, 4 / 3 / math.log(2) * torch.eye(3).double(), 1e-9)
