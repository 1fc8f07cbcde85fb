"""The robust relay against closed forms, sampled errors, CVXPY and the paper's relaxation."""

import dataclasses
import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsec as ts
from helpers import close, probe, randn, robust_fields, slopes
from torchsec.problems import RelayDesign, RobustRelay, RobustRelaySecrecy


def relay(count=4, antennas=3, eves=2, seed=0, **more):
    return RobustRelay(**robust_fields(count, antennas, eves, seed, **{"leakage": 0.5} | more))


def secrecy(count=3, antennas=3, eves=2, **more):
    return RobustRelaySecrecy(**robust_fields(count, antennas, eves, **more))


def any_design(count, antennas, seed=0):
    root = randn(count, antennas, antennas, seed=seed + 40)
    return RelayDesign(torch.ones(count).double(), randn(count, antennas, antennas, seed=seed + 41), root @ root.mH)


def sinr(problem, design, channels, noise):
    """(4) for channels [B, ..., N], written out."""
    rows = channels.flatten(1, -2)
    through = rows @ design.relay_matrix
    signal = (through @ problem.h_sr[..., None])[..., 0].abs() ** 2 * design.source_power[:, None]
    masking = problem.noise_relay[:, None] * through.abs().square().sum(-1)
    masking = masking + ((rows @ design.noise_covariance) * rows.conj()).sum(-1).real
    return (signal / (masking + noise)).view(channels.shape[:-1])


def sampled_leakage(problem, design, draws=4000):
    """The most bits that any eavesdropper gets, over errors drawn on the spheres."""
    errors = randn(draws, *problem.h_re.shape, seed=7).movedim(0, 1)
    errors = errors / errors.norm(dim=-1, keepdim=True) * problem.error_re[:, None, :, None].sqrt()
    second = sinr(problem, design, problem.h_re[:, None] + errors, 1.0)
    direct = problem.h_se[:, None] + errors[..., 0].sgn() * problem.error_se[:, None].sqrt()
    first = design.source_power[:, None, None] * direct.abs() ** 2
    return (1 + (first + second if problem.combining == "mrc" else first.maximum(second))).log2().amax((1, 2)) / 2


def probe_beam(result):
    """The optimal Ψ need not be unique."""
    return probe(dataclasses.replace(result, solution=result.solution[:2]))


def test_the_value_is_the_destinations_sinr():
    problem, design = relay(noise_relay=0.3, noise_dest=2.0), any_design(4, 3)
    close(problem.value(design), sinr(problem, design, problem.h_rd[:, None], 2.0)[:, 0], 1e-12)


@given(st.integers(0, 50), st.floats(1e-4, 10), st.sampled_from([0.0, 1e-3, 1.0]))
def test_the_worst_case_is_attained_by_ascent_within_the_ball(seed, error, noise):
    problem, design = relay(1, 2, 1, seed, error_re=error, error_se=0.0), any_design(1, 2, seed)
    problem, design = problem.replace(h_se=[[0.0]]), design._replace(noise_covariance=noise * design[2])
    best, width = randn(1, 1, 2), 10.0
    for round_ in range(40):
        tried = torch.cat([best, best + width * randn(1, 400, 2, seed=round_)], 1)
        tried = tried / tried.norm(dim=-1, keepdim=True)
        values = sinr(problem, design, problem.h_re + math.sqrt(error) * tried, 1.0)
        best, width = tried[:, values.argmax()][:, None], 0.7 * width
    exact, found = problem.worst_leakage(design).item(), math.log2(1 + values.max()) / 2
    assert found - 1e-12 <= exact <= found + 1e-5


@pytest.mark.parametrize("sizes", [(2, 1), (3, 2), (2, 4), (4, 1)])
@pytest.mark.parametrize("error", [0.0, 0.1])
@pytest.mark.sampled(4)
def test_the_default_equals_the_papers_relaxation(sizes, error):
    problem = relay(3, *sizes, error_re=error, error_se=error)
    ours, theirs = ts.solve(problem), ts.solve(problem, "sdr-search", points=3)
    assert (ours.status == ts.Status.CONVERGED).all() and (ours.gap < 1e-6 * ours.value).all()
    close(theirs.value, ours.value, 2e-6)
    assert problem.violation(theirs.solution).max() < 1e-9


def test_the_default_equals_the_small_program_in_cvxpy():
    problem = relay(1, 2, 2)[0]
    a, h, eves = problem.h_sr.numpy(), problem.h_rd.numpy().conj(), problem.h_re.numpy().conj()
    power = min(4.0, 1 / (problem.h_se.abs().max().item() + 0.02**0.5) ** 2)
    signal, noise = cp.Variable((2, 2), hermitian=True), cp.Variable((2, 2), hermitian=True)
    t, rho, masking = cp.Variable(), cp.Variable(2, nonneg=True), signal / (power * np.vdot(a, a).real) + noise
    limits = [signal >> 0, noise >> 0, cp.real(h.conj() @ masking @ h) + t == 1]
    for k, g in enumerate(eves):
        ball = np.c_[np.eye(2), g]
        limits.append(
            cp.diag(cp.hstack([rho[k], rho[k], t - 0.1 * rho[k]])) >> ball.conj().T @ (signal - masking) @ ball
        )
    limits.append(cp.real(cp.trace(signal + masking)) <= 10 * t)
    close(
        ts.solve(problem).value, cp.Problem(cp.Maximize(cp.real(h.conj() @ signal @ h)), limits).solve("CLARABEL"), 1e-6
    )


def test_without_a_binding_limit_the_relay_beams_with_all_its_power():
    problem = relay(leakage=30.0)
    first, second = 4 * problem.h_sr.norm(dim=1) ** 2, 10 * problem.h_rd.norm(dim=1) ** 2
    close(ts.solve(problem).value, first * second / (first + second + 1), 1e-7)


@pytest.mark.parametrize("problem", [relay(3, 2), relay(2, 2, combining="mrc"), secrecy(2, 2, 1)], ids=repr)
@pytest.mark.sampled(2)
def test_penalty_dca_comes_close_and_never_exceeds_the_default(problem):
    best, result = (
        ts.solve(problem),
        ts.solve(problem, "penalty-dca", max_steps=25 if problem.combining == "selection" else 8),
    )
    # Where the source's power is a trade-off, the method needs far more steps than these.
    share = 0.8 if problem.combining == "selection" else 0.5
    assert (result.value <= best.value * (1 + 1e-6)).all() and (result.value >= share * best.value).all()
    assert problem.violation(result.solution).max() < 1e-9 and result.infeasibility.max() < 1e-4


def test_penalty_dca_keeps_an_optimal_start():
    problem = relay(2, 2)
    best = ts.solve(problem)
    close(ts.solve(problem, "penalty-dca", init=best, steps=2, penalty=50.0).value, best.value, 1e-5)


@pytest.mark.parametrize(
    "problem", [relay(3, 2, combining="mrc"), *(secrecy(2, 2, combining=x) for x in ("sum", "selection", "mrc"))]
)
@pytest.mark.sampled(2)
def test_the_searched_optimum_is_not_below_the_papers_grid(problem):
    ours, grid = ts.solve(problem), ts.solve(problem, "sdr-search", points=4, refinements=1)
    assert (ours.value >= grid.value - 1e-7).all() and (grid.value >= 0.9 * ours.value).all()
    assert (ours.status == ts.Status.CONVERGED).all()


@pytest.mark.parametrize("combining", ["selection", "mrc"])
@pytest.mark.sampled(2)
def test_under_sampled_errors_only_the_nonrobust_design_leaks(combining):
    problem = relay(3, 3, combining=combining)
    for solver, options in ("sdp", {}), ("nullspace", {}), ("sdr-search", {"points": 2}), ("penalty-dca", {"steps": 2}):
        assert sampled_leakage(problem, ts.solve(problem, solver, **options).solution).max() <= 0.5 + 1e-9
    trusting = ts.solve(problem, "nonrobust")
    assert sampled_leakage(problem, trusting.solution).min() > 0.52
    assert (trusting.status == ts.Status.VIOLATED).all()
    close(trusting.value, ts.solve(problem.replace(error_se=0, error_re=0)).value, 1e-9)


def test_the_null_space_design_is_unheard_or_silent():
    problem = relay()
    result = ts.solve(problem, "nullspace")
    assert (problem.h_re @ result.solution.relay_matrix).abs().max() < 1e-12 and (result.value > 0).all()
    assert not ts.solve(relay(2, 2, 3), "nullspace").value.any()


def test_the_secrecy_rate_is_equation_60_and_stops_at_zero():
    problem, design = secrecy(error_re=0.0), any_design(3, 3)
    first = (1 + (problem.h_se.abs() + 0.02**0.5) ** 2).log2()
    leaked = (first + (1 + sinr(problem, design, problem.h_re, 1.0)).log2()).amax(1)
    close(problem.value(design), (1 + sinr(problem, design, problem.h_rd[:, None], 1.0)[:, 0]).log2() - leaked, 1e-12)
    hopeless = ts.solve(problem.replace(h_se=100 * problem.h_se))
    assert not hopeless.value.any() and (hopeless.status == ts.Status.CONVERGED).all()


@pytest.mark.parametrize("change", [{"leakage": 0.0}, {"power": 0.0}, {"source_power": 0.0}])
def test_nothing_to_spend_gives_zero(change):
    result = ts.solve(relay(2, **change))
    assert not result.value.any() and (result.status == ts.Status.CONVERGED).all()


@given(st.integers(0, 50), st.sampled_from(["selection", "mrc"]))
def test_projection_is_feasible_and_idempotent(seed, combining):
    problem, (power, matrix, _) = relay(seed=seed, combining=combining), any_design(4, 3, seed)
    projected = problem.project(RelayDesign(9 * power, matrix, randn(4, 3, 3, seed=seed)))
    assert problem.violation(projected).max() < 1e-9
    for again, once in zip(problem.project(projected), projected, strict=True):
        close(again, once, 1e-9)


@pytest.mark.parametrize(
    ("problem", "options", "read", "tolerance"),
    [
        (relay(3), {}, probe_beam, 2e-3),
        (relay(3, error_re=0.0), {}, probe_beam, 2e-3),
        (relay(3), {"solver": "nullspace"}, probe, 1e-5),
        (relay(2, 2, combining="mrc"), {}, probe_beam, 5e-2),
        (secrecy(2, 2), {}, lambda result: result.value, 1e-3),
        (relay(2, 2, 1), {"solver": "sdr-search", "points": 1}, lambda result: result.value, 1e-3),
        (relay(2, 2, 1), {"solver": "penalty-dca", "steps": 2}, lambda result: result.value, 2e-3),
    ],
)
@pytest.mark.sampled(4)
def test_gradients_match_finite_differences(problem, options, read, tolerance):
    names = ["h_sr", "h_rd", "h_se", "h_re", "power", "source_power"]

    def solved(*tensors):
        return read(ts.solve(problem.replace(**dict(zip(names, tensors, strict=True))), **options))

    close(
        *slopes(solved, [getattr(problem, name) for name in names], 1e-4 if problem.combining == "selection" else 2e-3),
        tolerance,
    )


def test_an_unknown_combining_is_named():
    with pytest.raises(ts.InputError, match="unknown combining 'sum'"):
        relay(combining="sum")
