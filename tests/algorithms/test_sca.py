import math

import pytest
import torch

import torchsec as ts
from helpers import automatic_slope, close, randn, slopes
from torchsec.algorithms import MultiuserProgram

SOLVERS = ["sca-dual", "sca-primal", "sca-centralised"]
GAINS = torch.tensor([[4.0, 2.0, 0.2], [1.0, 1.0, 1.0]], dtype=torch.float64)


def rates(x, data):
    return (data["gains"] * x[..., 0]).log1p()


def filling(gains=GAINS, keep=True, **more):
    """Water-filling, with one unit of power between three users."""
    arguments = {"coupling": torch.ones(3, 1, 1), "limit": 1.0, "lower": 0.0, "upper": 2.0, "data": {"gains": gains}}
    convex = (lambda x, centre, data: -rates(x, data)) if keep else None
    return MultiuserProgram(lambda x, data: -rates(x, data).sum(1), convex=convex, **arguments | more)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("options", [{}, {"rule": "rule2"}, {"rule": "constant", "step_size": 0.9}, {"inexact": True}])
def test_water_filling_and_its_price(solver, options):
    result = ts.solve(filling(), solver, **options)
    assert (result.status == ts.Status.CONVERGED).all() and (result.inner_iterations > result.iterations).all()
    close(result.solution.x[..., 0], [[0.625, 0.375, 0], [1 / 3] * 3], 1e-4)
    close(result.prices[:, 0], [8 / 7, 3 / 4], 1e-4)


@pytest.mark.parametrize(
    ("options", "lengths"),
    [
        ({"rule": "constant"}, [0.5, 0.5, 0.5]),
        ({"rule": "rule1", "epsilon": 0.5}, [0.5, 0.375, 0.375 * (1 - 0.1875)]),
        ({"rule": "rule2", "betas": (0.1, 0.5)}, [0.5, 0.4, 0.25]),
    ],
)
def test_the_step_rules(options, lengths):
    # With next to no proximal term every response is the optimum, and a step leaves 1 − γ of the way.
    result = ts.solve(filling(GAINS[:1]), steps=3, step_size=0.5, proximal=1e-9, init=torch.zeros(3, 1), **options)
    close(result.solution.x[0, 0], 0.625 * (1 - math.prod(1 - length for length in lengths)), 1e-6)


def test_inexact_steps_take_fewer_rounds():
    exact, rough = (ts.solve(filling(), steps=3, inexact=inexact).inner_iterations for inexact in (False, True))
    assert (rough < exact).all()


@pytest.mark.parametrize(
    "options", [{"steps": 2}, {"backward": "implicit", "tol": 1e-8}, {"backward": "truncated", "steps": 8}]
)
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.sampled(4)
def test_gradients(solver, options):
    close(*slopes(lambda gains: ts.solve(filling(gains), solver, **options).solution.x[:, 0, 0], [GAINS], 1e-4), 1e-4)


def test_the_layer_gives_the_same_steps_and_gradients():
    def first(backend):
        return lambda gains: ts.solve(filling(gains, False), steps=2, proximal=5.0, backend=backend).solution.x[:, 0, 0]

    close(first("cvxpylayers")(GAINS), first("native")(GAINS), 1e-6)
    close(automatic_slope(first("cvxpylayers"), [GAINS]), automatic_slope(first("native"), [GAINS]), 1e-4)


def test_a_concave_objective_ends_at_a_vertex():
    program = MultiuserProgram(
        lambda x, data: -x.square().sum((1, 2)), coupling=torch.ones(2, 1, 1), limit=1.5, lower=0.0, upper=1.0
    )
    close(ts.solve(program, init=[[0.6], [0.3]]).solution.x, [[1.0], [0.5]], 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: filling(lower=3.0), "lower, upper"),
        (lambda: filling(limit=0.0), "interior: give a point"),
        (lambda: filling(coupling=torch.ones(3)), "coupling: expected shape"),
        (lambda: filling(coupling=randn(3, 1, 1)), "coupling: must be real"),
        (lambda: ts.solve(filling(), backend="cvxpylayers"), "no conic form"),
        (lambda: ts.solve(filling(), step_size=2), "step_size: must be at most 1"),
        (lambda: ts.solve(filling(), betas=(0.5, 0.1)), "betas"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ts.InputError, match=message):
        call()
