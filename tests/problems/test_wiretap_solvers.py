import math

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsec as ts
from helpers import budgets, close, numpy_rate, randn, wiretap, wiretap_channels
from torchsec.problems import MimoWiretap
from torchsec.problems.wiretap.certificate import certify_covariance

OPTIMAL = ["newton", "barrier", "dca"]
KINDS = ["total", "antenna", "both"]
SIZES = st.tuples(st.integers(1, 5), st.integers(1, 5), st.integers(1, 6))


@pytest.mark.parametrize("solver", OPTIMAL)
def test_the_papers_example(solver):
    h_bob, h_eve = [[0.77, -0.30], [-0.32, -0.64]], [[0.54, -0.11], [-0.93, -1.71]]
    result = ts.solve(MimoWiretap(h_bob, h_eve, 10.0, real_signalling=True), solver)
    close(result.value * math.log(2), 0.358884, 2e-6)
    assert result.status == ts.Status.CONVERGED


@pytest.mark.parametrize("solver", OPTIMAL)
def test_one_receive_antenna_gives_the_top_generalised_eigenvalue(solver):
    problem = wiretap(sizes=(1, 3, 4), power=5.0)
    pencils = [np.eye(4) + 5 * (h.mH @ h).numpy() for h in (problem.h_bob, problem.h_eve)]
    expected = [max(0, math.log2(scipy.linalg.eigvalsh(a, b)[-1])) for a, b in zip(*pencils, strict=True)]
    close(ts.solve(problem, solver).value, expected, 1e-6)


@pytest.mark.parametrize("solver", [*OPTIMAL, "gsvd"])
def test_parallel_channels_match_a_general_optimiser(solver):
    bob, eve = np.array([4.0, 2.0, 1.0]), np.array([1.0, 0.2, 3.0])
    best = scipy.optimize.minimize(
        lambda p: np.log2((1 + eve * p) / (1 + bob * p)).sum(),
        np.ones(3),
        bounds=[(0, 3)] * 3,
        constraints={"type": "ineq", "fun": lambda p: 3 - p.sum()},
        tol=1e-13,
    )
    rotation = torch.linalg.qr(randn(3, 3)).Q.numpy()
    problem = MimoWiretap(np.diag(bob**0.5) @ rotation, np.diag(eve**0.5) @ rotation, 3.0)
    close(ts.solve(problem, solver).value, -best.fun, 1e-5)


@pytest.mark.parametrize("solver", [*OPTIMAL, "waterfilling"])
def test_without_eve_per_antenna_budgets_give_equal_gain_transmission(solver):
    h_bob, limits = randn(4, 1, 3), torch.tensor([1.0, 2.0, 0.5]).double()
    expected = torch.log2(1 + (h_bob[:, 0].abs() * limits.sqrt()).sum(1) ** 2)
    close(ts.solve(MimoWiretap(h_bob, np.zeros((1, 3)), antenna_power=limits), solver).value, expected, 1e-5)


def test_waterfilling_and_isotropic_by_hand():
    problem = MimoWiretap(np.diag([2.0, 1.0, 0.1]), np.zeros((1, 3)), 2.75)
    close(ts.solve(problem, "waterfilling").solution.covariance, np.diag([1.75, 1.0, 0.0]), 1e-12)
    capped = ts.solve(problem.replace(power=3.0, antenna_power=[5, 0.5, 5]), "isotropic")
    close(capped.solution.covariance, np.diag([1.0, 0.5, 1.0]), 1e-12)


def test_gsvd_reaches_capacity_at_high_snr():
    problem = wiretap(sizes=(3, 2, 4), power=1e6)
    assert (ts.solve(problem).value - ts.solve(problem, "gsvd").value).max() < 0.02


@given(SIZES, st.sampled_from(KINDS), st.integers(-30, 60), st.booleans(), st.integers(0, 999))
def test_the_default_certifies_every_instance(sizes, kind, decibels, real, seed):
    problem = wiretap(16, sizes, kind, 10 ** (decibels / 10), seed, real)
    result = ts.solve(problem)
    assert (result.status == ts.Status.CONVERGED).all() and result.gap.max() <= 1e-6
    close(numpy_rate(problem.h_bob, problem.h_eve, result.solution.covariance), result.value, 1e-7)


@given(SIZES, st.sampled_from(KINDS), st.integers(-20, 40), st.integers(-9, 0), st.integers(0, 999))
def test_the_certificate_holds_at_any_feasible_point(sizes, kind, decibels, nearness, seed):
    problem = wiretap(16, sizes, kind, 10 ** (decibels / 10), seed)
    best, link = ts.solve(problem, tol=1e-9), problem.link()
    noise = 10.0**nearness * 10 ** (decibels / 10) * randn(16, sizes[2], sizes[2], seed=seed)
    point = problem.project(best.solution.covariance + noise).covariance
    line = certify_covariance(link, link.from_physical(point))
    assert (line.bound / math.log(2) >= best.value - 1e-9).all()
    tripled = ts.solve(wiretap(16, sizes, kind, 3 * 10 ** (decibels / 10), seed))
    assert ((line.bound + 2 * line.slope) / math.log(2) >= tripled.value - 1e-9).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("sizes", "power"), [((4, 4, 4), 10.0), ((2, 3, 4), 1e4), ((3, 1, 2), 0.01)])
@pytest.mark.sampled(2)
def test_two_independent_proofs_agree(kind, sizes, power):
    problem = wiretap(4, sizes, kind, power)
    barrier, newton = ts.solve(problem, "barrier"), ts.solve(problem)
    assert (barrier.status == ts.Status.CONVERGED).all()
    assert (barrier.bound >= newton.value - 1e-9).all() and (newton.bound >= barrier.value - 1e-9).all()
    close(barrier.value, newton.value, 2e-6)


def test_the_degraded_form_agrees_with_the_minimax_form():
    h_eve = randn(4, 2, 3)
    h_bob = torch.cat([1.5 * h_eve, randn(4, 1, 3, seed=1)], 1)
    h_bob[0] = randn(3, 3, seed=2)
    problem = MimoWiretap(h_bob, h_eve, 10.0)
    short, full = (ts.solve(problem, "barrier", degraded_form=form) for form in (True, False))
    close(short.value, full.value, 2e-6)
    assert short.value[0] == pytest.approx(full.value[0].item(), abs=1e-10) and (short.value != full.value)[1:].all()


@pytest.mark.parametrize("solver", ["newton", "dca"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("power", [1e-3, 10.0, 1e4])
def test_ascent_is_monotone_and_every_iterate_feasible(solver, kind, power):
    problem = wiretap(8, (4, 3, 4), kind, power)
    history = ts.solve(problem, solver, steps=6, history=True, init=power * torch.eye(4)).history
    assert history.value.shape == (8, 7) and history.value.diff().min() > -1e-9
    assert problem.violation(history.solution.covariance.transpose(0, 1)).max() < 1e-9


@pytest.mark.parametrize("start", [np.zeros((4, 4)), np.eye(4), np.diag([9.0, 0, 0, 0])])
@pytest.mark.parametrize("solver", ["newton", "barrier"])
def test_any_start_leads_to_the_optimum(solver, start):
    problem = wiretap(8, (4, 4, 4))
    close(ts.solve(problem, solver, init=start).value, ts.solve(problem).value, 2e-6)


def test_a_warm_start_saves_steps():
    problem = wiretap(16, (4, 4, 4))
    assert ts.solve(problem, init=ts.solve(problem)).iterations.max() == 1


@pytest.mark.parametrize("solver", ts.solver_names(MimoWiretap))
@pytest.mark.parametrize("kind", ["total", "both"])
def test_channels_without_secrecy_give_zero(solver, kind):
    h = randn(2, 3)
    rotated = torch.linalg.qr(randn(2, 2)).Q @ h
    pairs = [(0 * h, 0 * h), (0 * h, h), (h, h), (h, rotated), (h, 2 * h)]
    h_bob, h_eve = (torch.stack(side) for side in zip(*pairs, strict=True))
    problem = MimoWiretap(h_bob, h_eve, **budgets(kind, 10.0, 3))
    result = ts.solve(problem, solver)
    close(result.value, 0, 1e-12)
    assert (result.status <= ts.Status.FEASIBLE).all() and (result.value >= 0).all()
    assert problem.violation(result.solution).max() < 1e-9


@pytest.mark.parametrize("solver", ts.solver_names(MimoWiretap))
def test_zero_budgets(solver):
    h_bob, h_eve = wiretap_channels(2, (2, 1, 3))
    problem = MimoWiretap(h_bob, h_eve, torch.tensor([0.0, 2.0]), antenna_power=[1.0, 0.0, 3.0])
    result = ts.solve(problem, solver)
    assert result.value[0] == 0 and not result.solution.covariance[:, 1].any()
    assert (result.status <= ts.Status.FEASIBLE).all()
    if solver in OPTIMAL:
        smaller = MimoWiretap(h_bob[1][:, ::2], h_eve[1][:, ::2], 2.0, antenna_power=[1.0, 3.0])
        close(result.value[1], ts.solve(smaller).value, 1e-5)


@pytest.mark.parametrize("solver", OPTIMAL)
@pytest.mark.parametrize("kind", ["total", "antenna"])
@pytest.mark.sampled(2)
def test_rank_deficient_and_repeated_channels(solver, kind):
    h = randn(3, 3)
    rank_one = h[:, :1] @ h[:1]
    pairs = [(rank_one, 0.3 * h), (h, rank_one), (rank_one, 0.5 * rank_one), (torch.eye(3) + 0j * h, 0 * h)]
    problem = MimoWiretap(*(torch.stack(side) for side in zip(*pairs, strict=True)), **budgets(kind, 2.0, 3))
    result = ts.solve(problem, solver)
    assert (result.status == ts.Status.CONVERGED).all()
    close(result.value, ts.solve(problem, "barrier").value, 2e-5)


def test_single_precision_never_claims_more_than_capacity():
    problem = wiretap(32, (3, 2, 4), power=1e7)
    single = problem.replace(h_bob=problem.h_bob.cfloat(), h_eve=problem.h_eve.cfloat())
    result, exact = ts.solve(single), ts.solve(single.replace(h_bob=single.h_bob.cdouble()))
    assert (result.value <= exact.bound + 1e-5).all()
    assert (result.status[result.value < exact.value - 0.01] == ts.Status.STALLED).all()
