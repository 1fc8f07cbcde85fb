"""Accelerated DCA, and the papers' own variants."""

import pytest
import torch

import torchsec as ts
from helpers import close, probe, slopes, wiretap


def draw(config, count=6, **fields):
    return ts.configs.load(config).scenario(fields).sample(count, seed=1)


@pytest.mark.parametrize(
    "config", ["wiretap", "af-relay", "df-relay", "jamming", "multicast", "ris-wiretap", "secure-downlink"]
)
@pytest.mark.sampled(4)
def test_it_ascends_converges_and_overtakes_plain_dca(config):
    problem = draw(config, 4, **({"power": "30 dB"} if config == "wiretap" else {}))
    result = ts.solve(problem, "accelerated-dca", history=True)
    assert (result.status == ts.Status.CONVERGED).all() and (result.history.value.diff() > -1e-8).all()
    assert result.value.mean() >= ts.solve(problem, "dca", steps=int(result.iterations.max())).value.mean() - 1e-4
    assert result.value.mean() >= 0.97 * ts.solve(problem).value.mean()


def test_the_jamming_answer_never_falls():
    problem = draw("ofdma-jamming", 3)
    result = ts.solve(problem, "accelerated-dca", steps=8, history=True)
    assert (result.history.value.diff() > -1e-6).all() and result.value.mean() > 0.97 * ts.solve(problem).value.mean()


@pytest.mark.parametrize(
    ("backward", "options"), [("unroll", {"steps": 4}), ("implicit", {"tol": 1e-8}), ("truncated", {"steps": 3})]
)
def test_its_solution_has_a_gradient_in_every_mode(backward, options):
    problem = wiretap(3, power=3.0)

    def answer(h):
        return probe(ts.solve(problem.replace(h_eve=h), "accelerated-dca", backward=backward, **options))

    close(*slopes(answer, [problem.h_eve], 1e-3 if backward == "implicit" else 1e-6), 2e-3)


def test_published_wiretap_dca_starts_isotropic_and_stops_on_the_rate():
    problem = wiretap()
    result = ts.solve(problem, "dca", as_published=True, history=True, tol=1e-4)
    close(result.history.value[:, 0], ts.solve(problem, "isotropic").value, 1e-12)
    gains = result.history.value.diff()
    assert all(gains[k, n - 1] <= 1e-4 and (gains[k, 1 : n - 1] > 1e-4).all() for k, n in enumerate(result.iterations))


def test_published_barrier_reaches_loykas_example():
    h_bob, h_eve = [[0.77, -0.30], [-0.32, -0.64]], [[0.54, -0.11], [-0.93, -1.71]]
    result = ts.solve(ts.problems.MimoWiretap(h_bob, h_eve, 10.0), "barrier", as_published=True)
    assert result.status == ts.Status.CONVERGED and abs(result.value - 1.0355193) < 1e-4


@pytest.mark.parametrize("solver", ["sca-dual", "dca-distributed"])
def test_published_jamming_methods_start_from_zero_power(solver):
    history = ts.solve(draw("ofdma-jamming", 2), solver, as_published=True, steps=2, history=True).history
    assert not history.solution.source_power[:, 0].any() and (history.value[:, 2] > history.value[:, 1]).all()


def test_published_dcad_takes_the_step_of_proposition_3_1():
    problem = ts.problems.OFDMAJamming([2.0], [1.0], [[0.5]], [1.5], 3.0, 3.0)
    first = ts.solve(problem, "dca-distributed", as_published=True, steps=1).solution.source_power
    close(first, (2 - 1) / (2 * 2**2 * (1 + 2 + 4) ** 0.5), 1e-12)


@pytest.mark.parametrize(
    ("config", "solver"),
    [("multicast", "dca"), ("af-relay", "dca"), ("multicast", "cccp"), ("secure-multicast", "gqmp")],
)
@pytest.mark.sampled(2)
def test_published_methods_ascend_and_stay_below_the_default(config, solver):
    problem = draw(config, 2)
    result = ts.solve(problem, solver, as_published=True, max_steps=20, history=True)
    assert (result.history.value.diff() > -1e-7).all() and (result.value <= ts.solve(problem).value + 1e-6).all()
    assert not torch.equal(result.value, ts.solve(problem, solver, max_steps=20).value)
