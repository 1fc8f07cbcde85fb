import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsec as ts
from helpers import automatic_slope, close, numpy_rate, probe, randn, slopes
from torchsec.problems import ArtificialNoiseWiretap, Broadcast, MimoWiretap, SecureDownlink


def wiretap(count=4, bob=1, eves=3, eve=1, antennas=3, power=30.0, **more):
    return ArtificialNoiseWiretap(randn(count, bob, antennas), randn(count, eves, eve, antennas, seed=1), power, **more)


def downlink(count=4, users=2, eves=2, antennas=3, power=30.0):
    return SecureDownlink(randn(count, users, antennas), randn(count, eves, antennas, seed=1), power)


@pytest.mark.parametrize("rule", ["worst", "mean"])
def test_the_wiretap_value_by_eigenvalues(rule):
    problem = wiretap(bob=2, eve=2, eavesdroppers=rule)
    signal, noise = problem.project((randn(4, 3, 3), randn(4, 3, 3, seed=2)))
    pair = problem.h_bob, problem.h_eve.transpose(0, 1)
    margins = numpy_rate(*pair, signal + noise) - numpy_rate(*pair, noise)
    close(problem.value((signal, noise)), margins.amin(0) if rule == "worst" else margins.mean(0), 1e-12)


def test_the_downlink_value_by_sinrs():
    problem, beams, masking = downlink(1, 3)[0], randn(3, 3, seed=3).numpy(), randn(3, 2, seed=4).numpy() / 4

    def rate(h, message):
        powers = abs(beams @ h) ** 2
        return np.log2(1 + powers[message] / (1 + powers.sum() - powers[message] + (abs(h @ masking) ** 2).sum()))

    expected = [
        max(rate(h, i) - max(rate(g, i) for g in problem.h_eve.numpy()), 0) for i, h in enumerate(problem.h.numpy())
    ]
    close(problem.rates((beams, masking @ masking.conj().T)), expected, 1e-12)


@pytest.mark.parametrize("solver", [None, "no-noise"])
def test_one_known_eavesdropper_gains_nothing_from_noise(solver):
    problem = wiretap(8, 2, 1, 2)
    close(ts.solve(problem, solver).value, ts.solve(MimoWiretap(problem.h_bob, problem.h_eve[:, 0], 30.0)).value, 1e-5)


def test_the_downlink_without_eavesdroppers_is_the_broadcast_channel():
    problem = downlink(8, 3)
    plain = ts.solve(Broadcast(problem.h[:, :, None], 30.0, streams=1)).value
    close(ts.solve(problem.replace(h_eve=0 * problem.h_eve)).value, plain, 1e-5)


def test_the_default_reaches_the_relaxations_optimum():
    problem = wiretap(eve=2)
    best, relaxed = ts.solve(problem), ts.solve(problem, "sdr")
    close(relaxed.value, best.value, 1e-3)
    assert (relaxed.bound >= best.value - 1e-7).all() and relaxed.gap.max() < 0.25
    close(
        ts.solve(SecureDownlink(problem.h_bob, problem.h_eve[:, :, 0], 30.0)).value,
        ts.solve(problem.replace(h_eve=problem.h_eve[:, :, :1])).value,
        1e-5,
    )


def test_null_space_noise_has_the_best_split():
    problem = wiretap(8)
    along = problem.h_bob.mH @ problem.h_bob / problem.h_bob.abs().square().sum((1, 2), keepdim=True)
    shares = torch.linspace(0, 1, 2001).double()[:, None, None, None]
    tried = problem.value((30 * shares * along, 15 * (1 - shares) * (torch.eye(3) - along))).amax(0)
    result = ts.solve(problem, "nullspace")
    assert (result.value >= tried - 1e-9).all() and (result.value - tried).max() < 2e-3
    close(*slopes(lambda h: probe(ts.solve(problem.replace(h_eve=h), "nullspace")), [problem.h_eve]), 1e-3)


def test_the_downlinks_fixed_beams():
    problem = downlink(antennas=4)
    h, eye = problem.h, torch.eye(2).double()
    for name, columns in {
        "mrt": h.mH,
        "zf": torch.linalg.pinv(h),
        "rzf": h.mH @ (h @ h.mH + eye * 2 / 30).inverse(),
    }.items():
        plain, masked = (ts.solve(problem, name, artificial_noise=x) for x in (False, True))
        close(plain.solution.beams, (columns / columns.norm(dim=1, keepdim=True)).mT * 15**0.5, 1e-9)
        close((h @ masked.solution.noise_covariance).abs(), 0, 1e-9)
        assert (masked.value >= plain.value - 1e-12).all() and (masked.value > plain.value + 0.01).any()
    with pytest.raises(ts.InputError, match="I=4 and Nt=3"):
        ts.solve(downlink(users=4), "zf")


def test_a_user_without_secrecy_is_left_silent():
    problem = downlink()
    result = ts.solve(problem.replace(h_eve=torch.cat([2 * problem.h[:, :1], problem.h_eve], 1)))
    assert not result.solution.beams[:, 0].any() and (result.value > 0).all()


@pytest.mark.parametrize(
    "problem", [wiretap(2, 2, 2, 1, 2, 4.0), wiretap(2, eavesdroppers="mean"), downlink(2, power=4.0)], ids=repr
)
@pytest.mark.sampled(2)
def test_dca_ascends_and_unrolls_on_both_backends(problem):
    assert (ts.solve(problem, "dca", steps=4, history=True).history.value.diff() > -1e-7).all()

    def run(backend):
        return lambda h: ts.solve(problem.replace(h_eve=h), "dca", steps=2, backend=backend).value

    native, differences = slopes(run("native"), [problem.h_eve], 1e-4)
    close(native, differences, 1e-4)
    close(run("cvxpylayers")(problem.h_eve), run("native")(problem.h_eve), 1e-4)
    close(automatic_slope(run("cvxpylayers"), [problem.h_eve]), native, 5e-3)


@pytest.mark.parametrize("problem", [wiretap(2), downlink(2)], ids=repr)
def test_the_defaults_solution_has_its_gradient(problem):
    def answer(h):
        solution = ts.solve(problem.replace(h_eve=h), tol=1e-9).solution
        return (solution[0][:, 0, 0].abs() + solution.noise_covariance[:, 0, 1].real) / 10

    close(*slopes(answer, [problem.h_eve], 1e-3), 5e-3)


@settings(max_examples=10)
@given(st.integers(1, 4), st.integers(1, 4), st.integers(1, 5), st.integers(-20, 40))
def test_no_fixed_beams_beat_the_default(users, eves, antennas, decibels):
    problem = downlink(4, users, eves, antennas, 10 ** (decibels / 10))
    result = ts.solve(problem)
    close(result.value, problem.value(result.solution), 1e-9)
    assert (result.value >= ts.solve(problem, "rzf", artificial_noise=True).value - 1e-5).all()


def test_a_degraded_receiver_gets_exact_silence():
    problem = ts.problems.ArtificialNoiseWiretap(randn(4, 1, 4), 30 * torch.eye(4)[None], 100.0)
    result = ts.solve(problem)
    assert not result.value.any() and not any(part.any() for part in result.solution)


def test_many_antennas_are_solved_in_the_channels_span():
    narrow = ts.problems.SecureDownlink(randn(3, 2, 4), randn(3, 2, 4, seed=1), 30.0)
    rows = torch.linalg.qr(randn(24, 4, seed=2))[0].mH
    wide = narrow.replace(h=narrow.h @ rows, h_eve=narrow.h_eve @ rows)
    result = ts.solve(wide)
    close(result.value, ts.solve(narrow).value, 1e-6)
    close(result.value, wide.value(result.solution), 1e-9)


def test_an_overloaded_downlink_reaches_what_many_starts_find():
    problem = ts.problems.SecureDownlink(randn(12, 6, 4), randn(12, 3, 4, seed=1), 1000.0)
    assert ts.solve(problem).value.mean() > 0.999 * ts.solve(problem, starts=128, seed=1).value.mean()
