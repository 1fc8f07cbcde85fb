import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsec as ts
from helpers import close, ofdma_fields, randn, slopes
from torchsec.algorithms.sca import steps
from torchsec.algorithms.sca.model import Subproblem
from torchsec.problems import CognitiveMimo, OFDMAJamming
from torchsec.problems.multiuser.dca import project_on_box_and_half_space

SCA = ["sca-dual", "sca-primal", "sca-centralised"]
LINKS = {"h": randn(2, 2, 2, 2, 3), "h_primary": randn(2, 2, 2, 1, 3, seed=1), "power": 3.0, "interference": 1.0}
SHAPING = {
    "null": randn(2, 2, 3, 1, seed=2),
    "soft": randn(2, 2, 3, 2, seed=3),
    "soft_limit": 1.0,
    "peak": randn(2, 2, 3, 2, seed=4),
    "peak_limit": 0.3,
    "noise_covariance": torch.tensor([[[2.0, 0.5], [0.5, 1.0]]] * 2),
}
CASES = {
    "ofdma": OFDMAJamming(**ofdma_fields(2, 3, 2)),
    "subcarriers": OFDMAJamming(**ofdma_fields(2, 3, 2), subcarriers=2),
    "cognitive": CognitiveMimo(**LINKS),
    "shaped": CognitiveMimo(**LINKS, **SHAPING),
}


@pytest.mark.parametrize("case", CASES)
def test_dual_primal_centralised_and_layer_steps_agree(case):
    layer = ts.solve(CASES[case], "sca-centralised", steps=1, backend="cvxpylayers")
    for solver in SCA:
        result = ts.solve(CASES[case], solver, steps=1)
        close(result.solution[-1], layer.solution[-1], 1e-3)
        close(result.value, layer.value, 1e-4)
        close(result.prices, layer.prices, 1e-3)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("rounds", [1, 3, 8])
def test_early_stops_are_feasible(case, rounds):
    problem = CASES[case]
    for solver in ["sca-dual"] + ["dca-distributed"] * isinstance(problem, OFDMAJamming):
        assert problem.violation(ts.solve(problem, solver, steps=3, max_inner=rounds).solution).max() < 1e-9
    flat = problem.in_double()
    sub = Subproblem.at(flat.model(), flat.encode(None), 0.01)
    inner = steps.follow_path(steps.primal_round, sub, torch.full((2,), 1e-9, dtype=torch.float64), rounds)
    assert (sub.model.loads(inner.x) < inner.shares).all()
    close(inner.shares.sum(1), 1, 1e-12)


@pytest.mark.parametrize("case", CASES)
def test_sca_cannot_improve_the_default(case):
    best = ts.solve(CASES[case])
    assert (best.status == ts.Status.CONVERGED).all()
    polished = ts.solve(CASES[case], "sca-centralised", init=best, steps=2)
    close(polished.value, best.value, 1e-4)


@pytest.mark.parametrize(("case", "field"), [("ofdma", "jammer_power"), ("shaped", "interference")])
def test_prices_are_the_values_slopes(case, field):
    problem = CASES[case].replace(**{field: 0.05})
    limit = getattr(problem, field).clone().requires_grad_()
    result = ts.solve(problem.replace(**{field: limit}), tol=1e-6)
    result.value.sum().backward()
    more = ts.solve(problem.replace(**{field: 0.05 + 1e-4}), tol=1e-6).value
    close(result.prices.sum(1), (more - result.value) / 1e-4, 1e-2)
    close(limit.grad, result.prices, 1e-2)


@pytest.mark.parametrize(("case", "field"), [("ofdma", "g_jd"), ("shaped", "h"), ("shaped", "null")])
@pytest.mark.parametrize(
    ("solver", "options"),
    [("sca-dual", {"steps": 2}), ("sca-centralised", {"steps": 1, "backend": "cvxpylayers"}), (None, {"tol": 1e-7})],
)
@pytest.mark.sampled(2)
def test_gradients(case, field, solver, options):
    def read(tensor):
        result = ts.solve(CASES[case].replace(**{field: tensor}), solver, **options)
        return result.value + result.solution[-1].abs().square().flatten(1).sum(1)

    close(*slopes(read, [getattr(CASES[case], field).clone()], 1e-3), 5e-3)


@pytest.mark.parametrize("case", ["ofdma", "subcarriers"])
def test_dcad_and_dcac_agree_and_ascend(case):
    def value(solver):
        return lambda gains: ts.solve(CASES[case].replace(g_sd=gains), solver, steps=4).value

    runs = [ts.solve(CASES[case], solver, steps=8, history=True) for solver in ("dca-distributed", "dca-centralised")]
    close(runs[0].solution.jam_power, runs[1].solution.jam_power, 1e-5)
    assert (runs[0].value > runs[0].history.value[:, 0]).all()
    for solver in ("dca-distributed", "dca-centralised"):
        close(*slopes(value(solver), [CASES[case].g_sd.clone()], 1e-4), 1e-3)


@given(st.integers(0, 999))
def test_the_box_and_half_space_projection_is_the_nearest_point(seed):
    point, normal = 0.5 + randn(20, 4, seed=seed, real=True), randn(20, 4, seed=seed + 1, real=True)
    others = randn(500, 20, 4, seed=seed + 2, real=True).mul(3).sigmoid()
    level = (normal * others[0]).sum(1)
    x = project_on_box_and_half_space(point, normal, level)
    assert ((normal * x).sum(1) > level - 1e-9).all() and x.min() >= 0 and x.max() <= 1
    assert ((point - x) * (others - x)).sum(2)[(normal * others).sum(2) >= level].max() < 1e-9


def test_one_user_and_one_jammer_against_a_grid():
    problem = OFDMAJamming([2.0], [3.0], [[0.2]], [2.0], 5.0, 50.0)
    jam = torch.linspace(0, 50, 100_001, dtype=torch.float64)
    best = ((1 + 10 / (1 + 0.2 * jam)) / (1 + 15 / (1 + 2 * jam))).log2().max()
    for solver in (None, "sca-dual", "dca-distributed"):
        close(ts.solve(problem, solver).value, best, 1e-4)
    assert ts.solve(problem, "no-jamming").value == 0
    close(ts.solve(problem, "uniform-jamming").value, math.log2((1 + 10 / 11) / (1 + 15 / 101)), 1e-12)


@pytest.mark.parametrize("solver", ts.solver_names(OFDMAJamming))
def test_a_hopeless_user_is_silent(solver):
    problem = OFDMAJamming([3.0, 0.1], [1.0, 5.0], [[0.1, 9.0]], [1.0], 2.0, 2.0)
    result = ts.solve(problem, solver, **({"steps": 3} if "ca-" in solver else {}))
    assert result.solution.source_power[1] == 0 and result.solution.jam_power[0, 1] == 0 and result.value > 0
    assert result.status <= ts.Status.STALLED


def test_a_user_who_needs_all_of_one_jammer_is_served():
    problem = OFDMAJamming([1.5], [4.0], [[5.0], [200.0], [0.66]], [6.7, 0.004, 2.3], 10.0, 10.0)
    assert ts.solve(problem).value >= math.log2((1 + 15 / 7.6) / (1 + 40 / 24)) - 1e-6


def test_subcarriers_without_jammers_share_the_power_evenly():
    problem = OFDMAJamming([3.0], [1.0], [[1.0]], [1.0], 6.0, 0.0, subcarriers=3)
    result = ts.solve(problem)
    close(result.solution.source_power, [[2.0] * 3], 1e-3)
    close(result.value, 3 * math.log2(7 / 3), 1e-6)


@settings(max_examples=8)
@given(st.integers(0, 999), st.integers(-30, 30), st.integers(1, 2))
def test_the_default_is_a_quasi_equilibrium_above_the_baselines(seed, decibels, subcarriers):
    problem = OFDMAJamming(**ofdma_fields(3, 4, 2, seed), subcarriers=subcarriers, noise=10 ** (-decibels / 10))
    result = ts.solve(problem)
    assert problem.equilibrium_residual(result.solution).median() < 1e-2
    for baseline in ("uniform-jamming", "no-jamming"):
        assert (result.value >= ts.solve(problem, baseline).value - 1e-6).all()


def test_the_residual_sees_unspent_power():
    problem = OFDMAJamming([3.0], [1.0], [[1.0]], [0.0], 2.0, 0.0)
    close(problem.equilibrium_residual(([1.0], [[0.0]])), (3 / 4 - 1 / 2) / math.log(2), 1e-12)


@pytest.mark.parametrize("solver", [None, *SCA])
@pytest.mark.parametrize(
    ("fields", "powers"),
    [
        ({}, [1.375, 0.625]),
        ({"interference": 0.5}, [0.5, 1.5]),
        ({"interference": 0.0}, [0.0, 2.0]),
        ({"null": [[[0.0], [1.0]]]}, [2.0, 0.0]),
        ({"soft": [[[0.0], [2.0]]], "soft_limit": 1.0}, [1.75, 0.25]),
        ({"peak": torch.eye(2)[None], "peak_limit": 1.2}, [1.2, 0.8]),
        ({"noise_covariance": [[[4.0, 0.0], [0.0, 1.0]]]}, [1.0, 1.0]),
    ],
)
@pytest.mark.sampled(2)
def test_one_diagonal_link_in_closed_form(solver, fields, powers):
    link = {"h": [[[[2.0, 0.0], [0.0, 1.0]]]], "h_primary": [[[[1.0, 0.0]]]], "power": 2.0, "interference": 9.0}
    result = ts.solve(CognitiveMimo(**link | fields), solver)
    close(result.solution.covariance[0], torch.diag(torch.tensor(powers)), 1e-3)


def test_the_layout_is_shared_between_the_links():
    problem = ts.configs.load("ofdma-jamming").scenario().sample(4000)
    # An eavesdropper in the middle of the square is near to sources and jammers alike.
    assert np.corrcoef(problem.g_se.log().mean(1), problem.g_je.log().mean(1))[0, 1] > 0.15
    places = np.random.default_rng(0).random((2, 200_000, 2))
    close(problem.g_sd.mean(), np.mean(1 / np.maximum(np.square(places[0] - places[1]).sum(1), 0.01)), 0.05)


def test_prices_are_saved(tmp_path):
    result = ts.solve(CASES["cognitive"])
    result.save(tmp_path / "result.npz")
    stored = np.load(tmp_path / "result.npz")
    close(result.prices, stored["prices"], 0)
    assert stored["inner_iterations"].tolist() == result.inner_iterations.tolist()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CASES["ofdma"].replace(g_se=[-1.0, 1, 1]), "g_se: must not be negative"),
        (lambda: CASES["ofdma"].replace(g_je=randn(2)), "g_je: must be real"),
        (lambda: CASES["ofdma"].replace(subcarriers=0), "subcarriers"),
        (lambda: CASES["cognitive"].replace(peak_limit=1.0), "give both or neither"),
        (lambda: CASES["cognitive"].replace(noise_covariance=torch.ones(2, 2, 2) - torch.eye(2)), "positive definite"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ts.InputError, match=message):
        call()
