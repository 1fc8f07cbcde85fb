import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsec as ts
from helpers import close, exponential, probe, randn, secure_fields, slopes, wiretap_channels
from torchsec.information import average_information, fading_information, mutual_information
from torchsec.problems import (
    Broadcast,
    BroadcastMinPower,
    Interference,
    MimoWiretap,
    PointToPoint,
    PrecodedWiretap,
    SecureBroadcast,
    SecureMulticast,
)

BACKENDS = ("kernel", "torch")
CONIC = {
    "wiretap": PrecodedWiretap(*wiretap_channels(2, (2, 1, 2)), 4.0),
    "broadcast": Broadcast(randn(2, 2, 1, 2), 4.0, weights=[1.0, 2.0], streams=1),
    "min-power": BroadcastMinPower(randn(2, 2, 1, 3), [0.5, 1.0], streams=1),
    "interference": Interference(randn(2, 2, 2, 2, 2), [2.0, 4.0], streams=1),
    "multicast": SecureMulticast(**secure_fields(2, constellation="qpsk", rx_corr_bob=exponential(0.2, 0.4))),
    "secure-broadcast": SecureBroadcast(**secure_fields(2, constellation="bpsk", streams=1)),
}
CASES = CONIC | {
    "finite": PointToPoint(randn(2, 1, 2), 3.0, constellation="qpsk"),
    "finite-wiretap": PrecodedWiretap(*wiretap_channels(2, (1, 1, 2)), 3.0, constellation="bpsk"),
    "ergodic": SecureMulticast(**secure_fields(2)),
}


def example(number, **fields):
    return ts.configs.load(f"jin-example-{number}").scenario(fields).sample()


def test_gaussian_rates_by_the_interference_covariance():
    h, precoders = randn(3, 3, 2, 4), randn(3, 4, 2, seed=1)
    received = (h @ precoders).numpy()
    powers = received @ received.conj().swapaxes(2, 3)
    total = 2 * np.eye(2) + powers.sum(1)
    expected = (np.linalg.slogdet(total)[1] - np.linalg.slogdet(total - powers[range(3), range(3)])[1]) / math.log(2)
    problem = Interference(h, 1.0, weights=[1, 2, 3], streams=2, noise=2.0)
    close(problem.rates(precoders), expected, 1e-12)
    close(problem.value(precoders), expected @ [1, 2, 3], 1e-12)
    shared = Interference(h[:, :1].expand(3, 3, 2, 4), 1.0, streams=2)
    close(Broadcast(h[:, 0], 1.0, streams=2).value(precoders), shared.value(precoders), 1e-12)


def test_finite_values_by_the_public_measures():
    h, precoders = randn(2, 2, 2), randn(2, 2, 1, seed=1)
    both = torch.cat(list(precoders), 1)
    expected = [
        mutual_information(h[i] @ both, "qpsk") - mutual_information(h[i] @ precoders[1 - i], "qpsk") for i in (0, 1)
    ]
    close(Broadcast(h, 1.0, constellation="qpsk", streams=1).rates(precoders), torch.stack(expected), 1e-12)

    problem = CASES["secure-broadcast"][0].replace(eve_antennas=1)

    def message(correlation, antennas, i):
        return fading_information(both, correlation, antennas, "bpsk") - fading_information(
            precoders[1 - i], correlation, antennas, "bpsk"
        )

    rates = [(message(problem.corr_bob[i], 2, i) - message(problem.corr_eve, 1, i).max()).relu() for i in (0, 1)]
    close(problem.value(precoders), sum(rates), 1e-12)
    assert sum(rates) > 0


def test_the_true_average_rate():
    problem = example(3)
    precoder = ts.solve(problem).solution.precoder
    bob, eve = (average_information(precoder, side, 2, "qpsk", seed=5) for side in (problem.corr_bob, problem.corr_eve))
    mean, error = problem.average_rate(precoder)
    assert abs(mean - (bob.mean.min() - eve.mean.max())) < 0.03 and 0 < error < 0.01
    assert abs(mean - problem.value(precoder)) < 0.1
    several = CASES["secure-broadcast"]
    solution = ts.solve(several).solution
    close(several.average_rate(solution).mean, several.value(solution), 0.1)


@pytest.mark.parametrize("solver", ts.solver_names(PrecodedWiretap))
def test_gaussian_wiretap_precoding_reaches_the_secrecy_capacity(solver):
    channels = wiretap_channels(3, (2, 2, 2))
    capacity = ts.solve(MimoWiretap(*channels, 2.0)).value
    close(
        ts.solve(PrecodedWiretap(*channels, 2.0), solver).value,
        capacity,
        1e-3 if solver in ("gqmp", "gradient") else 1e-6,
    )


@pytest.mark.parametrize("solver", ts.solver_names(Broadcast))
def test_orthogonal_receivers_give_water_filling(solver):
    problem = Broadcast(torch.tensor([[[2.0, 0.0]], [[0.0, 1.0]]]).double(), 2.75, streams=1)
    close(ts.solve(problem, solver).value, 4, 1e-4)


@pytest.mark.parametrize("solver", ["quasi-newton", "gqmp", "gaussian-design"])
@pytest.mark.sampled(2)
def test_least_power_against_uplink_downlink_duality(solver):
    h, sinr, powers = randn(3, 3).numpy(), 2 ** np.array([1.0, 0.5, 1.5]) - 1, np.ones(3)
    for _ in range(500):
        inverse = np.linalg.inv(np.eye(3) + (h.conj().T * powers) @ h)
        powers = 1 / ((1 + 1 / sinr) * np.einsum("ij,jk,ik->i", h, inverse, h.conj()).real)
    result = ts.solve(BroadcastMinPower(h[:, None], [1.0, 0.5, 1.5], streams=1), solver)
    close(result.value, powers.sum(), 1e-3 if solver == "gqmp" else 1e-6)


def test_rates_that_cannot_be_reached():
    h = torch.ones(4, 2, 1, 1)
    h[3, 0] = 0
    problem = BroadcastMinPower(h, [[0.0, 0.0], [0.5, 0.0], [1.0, 0.1], [0.1, 0.1]], constellation="bpsk")
    result = ts.solve(problem, starts=4)
    assert result.value[0] == 0 and (result.status[2:] == ts.Status.INFEASIBLE).all()
    close(problem.rates(result.solution)[1], [0.5, 0], 1e-5)
    crowded = ts.solve(BroadcastMinPower(torch.ones(2, 1, 1), 2.0), starts=4, max_steps=30)
    assert crowded.status == ts.Status.NOT_FOUND and crowded.value == math.inf


@pytest.mark.parametrize(
    ("case", "solver"), [*((case, "gqmp") for case in CASES), ("broadcast", "wmmse"), ("interference", "wmmse")]
)
@pytest.mark.sampled(4)
def test_ascent_is_monotone_and_the_default_is_no_worse(case, solver):
    problem = CASES[case]
    best, sign = ts.solve(problem), -1 if problem.minimise else 1
    start = problem.project(best.solution.precoder + 0.3 * randn(*best.solution.precoder.shape))
    result = ts.solve(problem, solver, steps=6, init=start, history=True)
    assert (sign * result.history.value.diff()).min() > -1e-8 and (
        sign * (result.value - problem.value(start))
    ).sum() > 0
    assert problem.violation(result.history.solution.precoder.transpose(0, 1)).max() < 1e-7
    assert (sign * (best.value - result.value) > (-1e-3 if "finite" in case else -1e-6)).all()


def through_all_fields(problem, solver, read=probe, step=1e-4, **options):
    fields = problem.field_tensors()

    def function(*tensors):
        given = {name: (x + x.mH) / 2 if "corr" in name else x for name, x in zip(fields, tensors, strict=True)}
        return read(ts.solve(problem.replace(**given), solver, **options))

    return slopes(function, [tensor.clone() for tensor in fields.values()], step)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sampled(4)
def test_unrolled_gqmp_on_both_backends(case):
    native, differences = through_all_fields(CASES[case], "gqmp", steps=2)
    close(native, differences, 1e-4)
    if case in CONIC:
        # Moreau solves exponential cones to fewer digits.
        tolerance = 5e-3 if "cast" in case and case != "broadcast" else 1e-5
        close(through_all_fields(CASES[case], "gqmp", steps=2, backend="cvxpylayers")[0], native, tolerance)
        runs = [ts.solve(CASES[case], "gqmp", steps=2, backend=backend) for backend in ("native", "cvxpylayers")]
        close(runs[0].solution.precoder, runs[1].solution.precoder, tolerance)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sampled(4)
def test_the_defaults_gradients(case):
    def invariant(result):
        return result.value + result.solution.precoder.abs().square().sum(-1).flatten(1)[:, 0]

    if case.startswith("finite"):
        # Equivalent optima differ by the quadrature's error, and the kernel hops between them as the channel moves.
        runs = (
            through_all_fields(CASES[case], None, lambda x: x.value, starts=4, tol=1e-9, backend=x) for x in BACKENDS
        )
        (compiled, _), (plain, differences) = runs
        close(plain, differences, 2e-3)
        close(compiled, differences, 2e-3)
    else:
        close(*through_all_fields(CASES[case], None, invariant, 5e-4, starts=4, tol=1e-14), 1e-4)


@pytest.mark.parametrize(
    ("case", "solver"), [("interference", "wmmse"), ("broadcast", "wmmse"), ("wiretap", "gradient")]
)
def test_the_baselines_unroll(case, solver):
    close(*through_all_fields(CASES[case], solver, steps=3), 1e-5)


@settings(max_examples=10)
@given(st.sampled_from(sorted(set(CASES) - {"min-power"})), st.integers(-30, 60), st.integers(0, 99))
def test_no_random_point_beats_the_default(case, decibels, seed):
    problem = CASES[case].replace(power=10 ** (decibels / 10))
    best = ts.solve(problem)
    assert (best.status <= ts.Status.STALLED).all()
    for size in (1.0, 1e-2):
        moved = best.solution.precoder * (1 + size * randn(40, *best.solution.precoder.shape, seed=seed))
        assert (problem.value(problem.project(moved)) <= best.value * (1 + 1e-3) + 1e-9).all()


@pytest.mark.parametrize("solver", ["quasi-newton", "gqmp"])
def test_zero_budgets(solver):
    result = ts.solve(CASES["interference"].replace(power=[0.0, 3.0]), solver, max_steps=10)
    assert not result.solution.precoder[:, 0].any() and result.value.min() > 0
    aligned = SecureMulticast(
        **secure_fields(2, corr_primary=exponential(-1.0), interference=0.0, constellation="bpsk")
    )
    result = ts.solve(aligned, solver, max_steps=10)
    assert (result.status <= ts.Status.MAX_STEPS).all() and result.value.min() > 0.05
    close(result.solution.precoder[:, 0], result.solution.precoder[:, 1], 1e-5)


def test_example_1_water_filling_falls_short():
    assert ts.solve(example(1)).value > ts.solve(example(1), "waterfilling").value + 1


def test_example_2_reaches_the_best_local_optimum():
    close(ts.solve(example(2)).value, 1.781, 5e-4)


def test_example_3_has_no_secrecy_where_the_eavesdropper_equals_a_receiver():
    values = ts.solve(example(3).replace(corr_eve=exponential(0.2, 0.5, 0.8, 0.85)[:, None])).value
    assert (values.diff() < 0).all() and values[-1] == 0


@pytest.mark.parametrize("number", [4, 5])
def test_gaussian_design_falls_behind_at_high_snr(number):
    problem = example(number, power="40 dB", interference=f"{10 * (number - 2)} dB")
    assert ts.solve(problem, "gaussian-design").value < 0.5 * ts.solve(problem).value


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: Broadcast(randn(3, 2, 4), 1, constellation="qpsk"),
            "16,777,216 symbol vectors, and the limit is 4,096",
        ),
        (lambda: PointToPoint(randn(2, 2), 1, streams=0), "streams: expected a whole number"),
        (lambda: Interference(randn(2, 3, 2, 2), 1), "has I=2, but h has I=3"),
        (
            lambda: SecureMulticast(**secure_fields(1, corr_eve=exponential(1.5))),
            "corr_eve: must be positive semidefinite",
        ),
        (lambda: SecureMulticast(**secure_fields(1, bob_antennas=None)), "bob_antennas: give"),
        (lambda: SecureMulticast(**secure_fields(1, interference=None)), "give both or neither"),
        (lambda: SecureMulticast(**secure_fields(1, rx_corr_eve=torch.eye(3).repeat(2, 1, 1))), "eve_antennas: is 2"),
        (lambda: ts.solve(CASES["broadcast"].replace(constellation="bpsk"), "wmmse"), "'wmmse' is for Gaussian input"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ts.InputError, match=message):
        call()


def test_a_receiver_that_asks_for_nothing_costs_nothing():
    h = randn(3, 3, 2, 4)
    asked = ts.solve(ts.problems.BroadcastMinPower(h, [0.0, 1.0, 2.0]))
    close(asked.value, ts.solve(ts.problems.BroadcastMinPower(h[:, 1:], [1.0, 2.0])).value, 1e-5)


def test_a_transmitter_with_no_power_is_silent():
    h = randn(3, 3, 3, 2, 2)
    result = ts.solve(ts.problems.Interference(h, [0.0, 5.0, 5.0]))
    assert not result.solution.precoder[:, 0].any() and (result.status == ts.Status.CONVERGED).all()
    close(result.value, ts.solve(ts.problems.Interference(h[:, 1:, 1:], 5.0)).value, 1e-6)
