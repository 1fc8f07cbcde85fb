"""The values, against the signal models that the closed formulas come from."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsec as ts
from helpers import close, multicast_fields, randn, relay_fields
from torchsec.problems import AFRelay, CooperativeJamming, DFRelay, MulticastRelay, MulticastWeights
from torchsec.problems.relay.base import decode, encode
from torchsec.problems.relay.surrogates import Fractions, split_curvatures

PROBLEMS = {
    "af": AFRelay(**relay_fields("h_sr", 4, 3, 2, source_power=3.0, power=4.0, relay_power=[1, 2, 3], noise=0.5)),
    "df": DFRelay(**relay_fields("", 4, 3, 2, relay_power=2.0, noise=0.5)),
    "jamming": CooperativeJamming(**relay_fields("h_sd h_se", 4, 3, 2, source_power=3.0, power=4.0, noise=0.5)),
    "rank-1": MulticastRelay(**multicast_fields(4, 5, 3, rank=1), noise=0.5),
    "rank-2": MulticastRelay(**multicast_fields(4, 5, 3), noise=0.5),
}
EACH = pytest.mark.parametrize("name", PROBLEMS)


def random_solution(problem, seed, size=1.0):
    if isinstance(problem, MulticastRelay):
        gain = randn(4, seed=seed + 1, real=True).abs()
        return MulticastWeights(size * randn(4, 2, 3, seed=seed), size * gain, size * randn(4, 2, seed=seed + 2))
    return size * randn(4, 3, seed=seed)


def secrecy(snr):
    return np.log2(1 + snr[0]) - np.log2(1 + max(snr[1:]))


def test_secrecy_values_by_hand():
    w = randn(3, seed=5).numpy()
    af, df, jamming = (PROBLEMS[name][0] for name in ("af", "df", "jamming"))
    links = [np.vstack([problem.h_rd, problem.h_re]) for problem in (af, df, jamming)]
    gain = w / np.sqrt(3 * abs(af.h_sr.numpy()) ** 2 + 0.5)
    snr = [3 * abs(sum(h * gain * af.h_sr.numpy())) ** 2 / (0.5 + 0.5 * sum(abs(h * gain) ** 2)) for h in links[0]]
    close(af.value(w), secrecy(snr), 1e-12)
    close(df.value(w), secrecy(abs(links[1] @ w) ** 2 / 0.5), 1e-12)
    direct = np.append(10 * jamming.h_sd.numpy(), jamming.h_se.numpy())
    expected = secrecy(3 * abs(direct) ** 2 / (0.5 + abs(links[2] @ w) ** 2))
    close(jamming.replace(h_sd=direct[0]).value(w), expected, 1e-12)
    assert expected > 0 and jamming.replace(h_sd=0.0).value(w) == 0


def test_the_multicast_value_against_the_four_time_slots():
    """(2.1) to (2.4) as a linear map from the symbols and the noises to what one destination hears."""
    problem = MulticastRelay(**multicast_fields(1, 1, 3), noise=0.5)[0]
    solution = MulticastWeights(*(part[0] for part in random_solution(problem, 3)))
    (w1, w2), p1, (p3, p4) = (part.numpy() for part in solution)
    f, h, g = problem.h_sr.numpy(), problem.h_sd.numpy()[0], problem.h_rd.numpy()[0]

    def received(s1, s2, first_noise=0, second_noise=0):
        r1, r2 = f * p1 * s1 + first_noise, f * p1 * np.conj(s2) + np.conj(second_noise)
        third = g @ (w1 * r1 + w2 * r2.conj()) + h * (p3 * s1 + p4 * s2)
        fourth = g @ (-w2 * r1.conj() + w1 * r2) + h * (-p4 * np.conj(s1) + p3 * np.conj(s2))
        return np.array([h * p1 * s1, np.conj(h * p1 * np.conj(s2)), third, np.conj(fourth)])

    noises = np.stack([received(0, 0, unit[:3], unit[3:]) for unit in np.eye(6)], 1)
    covariance = 0.5 * (np.eye(4) + noises @ noises.conj().T)
    snr = (received(1, 0).conj() @ np.linalg.solve(covariance, received(1, 0))).real
    close(problem.value(solution), np.log2(1 + snr) / 2, 1e-12)


@EACH
@given(st.integers(0, 999), st.floats(-2, 2))
def test_projection_and_the_normalised_network(name, seed, decades):
    problem = PROBLEMS[name]
    solution, network = problem.project(random_solution(problem, seed, 10**decades)), problem.network()
    assert problem.violation(solution).max() < 1e-12
    close(problem.project(solution)[0], solution[0], 1e-12)
    point = encode(network, solution)
    close(network.bits(point), problem.value(solution).relu(), 1e-10)
    assert network.budgets.excess(point).max() < 1e-12
    close(problem.value(decode(network, point)), problem.value(solution).relu(), 1e-10)


@EACH
def test_derivatives_against_autograd(name):
    problem = PROBLEMS[name][:1]
    network = problem.network()
    point = encode(PROBLEMS[name].network(), PROBLEMS[name].project(random_solution(problem, 1)))[:1]
    weights = randn(*network.evaluate(point).shape, real=True).abs()
    count = network.objectives
    cases = [(network.losses, network.expand_losses(point, weights[:, :count]), weights[:, :count])]
    cases.append((network.budgets.excess, network.budgets.expand(point, weights[:, count:]), weights[:, count:]))
    if network.is_multicast:
        model = Fractions.at(network, point * 1.001)
        cases.append((model.evaluate, model.expand(point, weights), weights))
    for function, (values, jacobian, hessian), by in cases:
        close(values, function(point), 1e-12)
        close(jacobian[0], torch.autograd.functional.jacobian(function, point)[0, :, 0], 1e-10)
        close(
            hessian[0],
            torch.autograd.functional.hessian(lambda x, f=function, w=by: (w * f(x)).sum(), point)[0, :, 0],
            1e-9,
        )


@EACH
@given(st.integers(0, 999), st.floats(-2, 1))
def test_the_split_bounds_every_loss(name, seed, decades):
    problem, network = PROBLEMS[name], PROBLEMS[name].network()
    centre, other = (encode(network, problem.project(random_solution(problem, seed + i, 10**decades))) for i in (0, 7))
    values, slopes, _ = network.expand_losses(centre, torch.zeros(4, network.objectives).double())
    move = other - centre
    square = move[:, : move.shape[1] - network.is_multicast].square().sum(1, keepdim=True)
    bound = values + (slopes @ move[..., None])[..., 0] + split_curvatures(network, False) / 2 * square
    assert (network.losses(other) <= bound + 1e-10).all()


def test_rank_one_forbids_the_second_stream():
    solution = random_solution(PROBLEMS["rank-1"], 0, 1e-2)
    assert PROBLEMS["rank-1"].violation(solution).min() > 0.01 and PROBLEMS["rank-2"].violation(solution).max() == 0


@pytest.mark.parametrize(
    ("name", "changes", "solver", "message"),
    [
        ("af", {"h_sr": np.ones(4)}, None, "has M=3, but h_sr has M=4"),
        ("af", {"power": None, "relay_power": None}, None, "power: no budget"),
        ("af", {"h_re": np.ones((3, 3))}, "dca-nullspace", "h_re: a null-space design needs more relays"),
        ("af", {"h_re": np.ones((4, 3))}, "sdr-nullspace", "got M=3 and K=4"),
        ("jamming", {"h_rd": np.ones(1), "h_re": np.ones((2, 1))}, "subopt", "h_rd: a null-space design"),
        ("jamming", {"h_se": np.ones(3)}, None, "has K=2, but h_se has K=3"),
        ("df", {}, "eigen", "h_re: 'eigen' needs one eavesdropper"),
        ("df", {"h_re": np.ones((1, 3))}, "eigen", "relay_power: 'eigen' handles a total budget"),
        ("rank-2", {"rank": 3}, None, "rank: expected 1 or 2"),
        ("rank-2", {"power": None, "source_power": None}, None, "power: give it"),
    ],
)
def test_bad_input(name, changes, solver, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(PROBLEMS[name].replace(**changes), solver)
