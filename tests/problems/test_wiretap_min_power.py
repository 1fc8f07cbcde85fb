import math

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsec as ts
from helpers import close, numpy_rate, randn, wiretap, wiretap_channels
from torchsec.problems import WiretapMinPower

SOLVERS = ts.solver_names(WiretapMinPower)


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_antenna_by_hand(solver):
    # (1 + 4p) / (1 + p) = 2^rate, which cannot pass 4.
    result = ts.solve(WiretapMinPower([[2.0]], [[1.0]], [0.0, 1.0, math.log2(3.9), 2.0, 5.0]), solver)
    close(result.value, [0, 0.5, 29, math.inf, math.inf], 1e-8)
    assert (result.status[:3] <= ts.Status.FEASIBLE).all() and (result.status[3:] == ts.Status.INFEASIBLE).all()
    assert not result.solution.covariance[3:].any()


@given(st.tuples(st.integers(1, 4), st.integers(1, 4), st.integers(1, 5)), st.integers(-30, 30), st.integers(0, 999))
def test_it_inverts_the_capacity(sizes, decibels, seed):
    forward = wiretap(8, sizes, power=10 ** (decibels / 10), seed=seed)
    rate = ts.solve(forward, tol=1e-10).value
    result = ts.solve(WiretapMinPower(forward.h_bob, forward.h_eve, rate))
    assert (result.status == ts.Status.CONVERGED).all()
    close(result.value / forward.power, (rate > 0).double(), 1e-5)
    assert (result.bound <= forward.power * (1 + 1e-7)).all()


@pytest.mark.parametrize("solver", ["barrier", "dca"])
def test_the_named_solvers_reach_the_optimum(solver):
    problem = WiretapMinPower(*wiretap_channels(4, (3, 2, 4)), 4.0)
    result = ts.solve(problem, solver, history=True)
    assert (result.status == ts.Status.CONVERGED).all() and result.history.value.diff().max() < 1e-6
    close(result.value, ts.solve(problem).value, 1e-5)
    close(numpy_rate(problem.h_bob, problem.h_eve, result.solution.covariance), 4.0, 1e-9)


def test_the_ceiling_separates_reachable_from_unreachable():
    h_bob, h_eve = wiretap_channels(8, (3, 4, 3))
    grams = [(h.mH @ h).numpy() for h in (h_bob, h_eve)]
    ceiling = np.array([np.log2(scipy.linalg.eigvalsh(a, b).clip(1)).sum() for a, b in zip(*grams, strict=True)])
    result = ts.solve(WiretapMinPower(h_bob, h_eve, np.stack([0.999 * ceiling, 1.001 * ceiling + 1e-9])))
    assert (result.status[0] == ts.Status.CONVERGED).all() and (result.status[1] == ts.Status.INFEASIBLE).all()
    assert result.gap.isfinite().all()


def test_degenerate_channels():
    h = randn(2, 3)
    h_bob, h_eve = torch.stack([0 * h, h, 2 * h, 2 * h, h]), torch.stack([h, h, h, h, 0 * h])
    result = ts.solve(WiretapMinPower(h_bob, h_eve, [1.0, 0.1, 3.9, 4.1, 30.0]))
    assert [ts.Status(code).name[0] for code in result.status.tolist()] == list("IICIC")


def test_a_baseline_that_falls_short_does_not_call_the_rate_unreachable():
    problem = WiretapMinPower(np.diag([2.0, 0.1]), np.diag([1.0, 3.0]), 1.5)
    result = ts.solve(problem, "isotropic")
    assert result.status == ts.Status.NOT_FOUND and result.value == math.inf
    assert ts.solve(problem).status == ts.Status.CONVERGED
