import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsec as ts
from helpers import close, numpy_rate, randn, wiretap, wiretap_channels
from torchsec.problems import MimoWiretap, WiretapMinPower

EYE = np.eye(2)


def test_value_is_the_secrecy_rate():
    h_bob, h_eve = wiretap_channels(5, (2, 3, 4))
    factor = randn(5, 4, 4, seed=7)
    covariance = factor @ factor.mH
    problem = MimoWiretap(h_bob, h_eve, 1.0, noise=4.0)
    close(problem.value(covariance), numpy_rate(h_bob / 2, h_eve / 2, covariance), 1e-12)


def test_real_signalling_halves_the_rate():
    h_bob, h_eve = wiretap_channels(5, (2, 2, 2), real=True)
    half, full = (ts.solve(MimoWiretap(h_bob, h_eve, 3.0, real_signalling=real)) for real in (True, False))
    close(2 * half.value, full.value, 1e-6)
    assert half.solution.covariance.dtype == full.solution.covariance.dtype == torch.float64


@pytest.mark.parametrize(
    ("covariance", "violation"),
    [([[1, 0], [0, 1]], 0), ([[1.5, 0], [0, 1.5]], 0.5), ([[0, 0], [0, 1.8]], 0.2), ([[1, 0], [0, -1]], 0.5)],
)
def test_violation_is_relative(covariance, violation):
    close(MimoWiretap(EYE, EYE, 2.0, antenna_power=1.5).violation(covariance), violation, 1e-12)


def test_a_matrix_that_is_not_hermitian_is_infeasible():
    assert MimoWiretap(EYE, EYE, 9.0).violation([[1, 1], [-1, 1]]) > 0.5


@given(st.integers(0, 999), st.sampled_from(["total", "antenna", "both"]), st.floats(-3, 3))
def test_projection_is_feasible_and_leaves_feasible_points_alone(seed, kind, decades):
    problem = wiretap(kind=kind)
    projected = problem.project(10**decades * randn(6, 3, 3, seed=seed))
    assert problem.violation(projected).max() < 1e-12
    close(problem.project(projected).covariance, projected.covariance, 1e-12)


@given(st.integers(0, 999))
def test_projection_reaches_the_rate(seed):
    problem = WiretapMinPower(*wiretap_channels(6, (2, 2, 3)), rate=3.0)
    projected = problem.project(randn(6, 3, 3, seed=seed))
    assert problem.violation(projected).max() < 1e-9
    assert (numpy_rate(problem.h_bob, problem.h_eve, projected.covariance) > 3 - 1e-8).all()


def test_budgets_broadcast_against_channels():
    h_bob, h_eve = wiretap_channels(4, (2, 2, 2))
    powers = torch.tensor([0.5, 5.0, 50.0])
    swept = ts.solve(MimoWiretap(h_bob.numpy(), h_eve[0].tolist(), powers[:, None]))
    assert swept.value.shape == (3, 4)
    close(swept.value[1], ts.solve(MimoWiretap(h_bob, h_eve[0], 5.0)).value, 1e-9)


def test_awkward_arrays_and_decibels():
    big_endian = np.array([[0, 2]], dtype=">i4")[:, ::-1]
    big_endian.flags.writeable = False
    close(ts.solve(MimoWiretap(big_endian, np.zeros((1, 2)), "30 dBm")).value, math.log2(5), 1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"h_bob": np.ones(2)}, r"h_bob: expected shape \[..., Nb, Nt\]"),
        ({"h_eve": np.ones((2, 3))}, "h_eve: .* has Nt=3, but h_bob has Nt=2"),
        ({"h_bob": np.ones((0, 2))}, "h_bob: axis Nb is empty"),
        ({"h_bob": np.ones((3, 2, 2)), "power": [1, 2]}, r"do not broadcast: h_bob has \(3,\), power has \(2,\)"),
        ({"h_eve": [[1, math.nan]]}, r"h_eve: must be finite.* at index \[0, 1\]"),
        ({"h_eve": [[1, 2], [3]]}, "h_eve: expected a rectangular array"),
        ({"h_eve": None}, "h_eve: is required"),
        ({"h_eve": {"a": 1}}, "h_eve: expected numbers"),
        ({"power": -1}, "power: must not be negative"),
        ({"power": math.inf}, "power: must be finite"),
        ({"power": 1j}, "power: must be real"),
        ({"power": "ten"}, "power: 'ten' is not a number"),
        ({"power": None}, "power: no budget"),
        ({"antenna_power": [1, 2, 3]}, "antenna_power: .* has Nt=3"),
        ({"noise": 0}, "noise: must be positive"),
        ({"h_bob": 1j * EYE, "real_signalling": True}, "h_bob: has imaginary parts"),
    ],
)
def test_bad_input_names_the_field(changes, message):
    with pytest.raises(ts.InputError, match=message):
        MimoWiretap(**{"h_bob": EYE, "h_eve": EYE, "power": 1.0} | changes)


def test_bad_rates_and_solutions():
    with pytest.raises(ts.InputError, match="rate: is not a power"):
        WiretapMinPower(EYE, EYE, "3 dB")
    with pytest.raises(ts.InputError, match=r"solution.covariance: expected shape \(2, 2\), got \(3, 3\)"):
        MimoWiretap(EYE, EYE, 1.0).value(np.eye(3))
