import math

import pytest
import torch

import torchsec as ts
from helpers import close
from torchsec.channels import Kronecker, LogUniform, Rayleigh, Rician, Scenario

MANY = 40_000


@pytest.mark.parametrize("source", [Rayleigh((2, 3)), Rician((2, 3), 2), Kronecker((2, 3), 0.5), LogUniform(1, 9)])
def test_a_seed_fixes_the_draw_and_leaves_global_state_alone(source):
    before = torch.get_rng_state()
    with torch.device("meta"):
        first = source.sample((4, 5), seed=1)
    assert first.shape[:2] == (4, 5) and torch.equal(before, torch.get_rng_state())
    assert torch.equal(first, source.sample((4, 5), seed=1)) and not torch.equal(first, source.sample((4, 5), seed=2))


def test_rayleigh_is_circular_with_the_given_gain():
    h = Rayleigh((2, 2), gain="-60 dB").sample(MANY) * 1e3
    close((h.abs() ** 2).mean(0), 1, 0.02)
    close((h**2).mean(0), 0, 0.03)


def test_rician_has_a_steered_mean_and_unit_power():
    h = Rician((1, 3), k_factor=3, angles=(0, 30)).sample(MANY)
    close(h.mean(0)[0], math.sqrt(0.75) * torch.tensor([1, 1j, -1]), 0.01)
    close((h.abs() ** 2).mean(0), 1, 0.02)
    singular = torch.linalg.svdvals(Rician((3, 4), k_factor=1e12).sample(5))
    close(singular, torch.tensor([12**0.5, 0, 0]), 1e-5)


def test_kronecker_has_the_given_correlations():
    transmit = torch.tensor([[1, 0.6j], [-0.6j, 1]])
    h = Kronecker((3, 2), receive=0.5, transmit=transmit).sample(MANY)
    close((h @ h.mH).mean(0) / 2, [[1, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 1]], 0.02)
    close((h.mH @ h).mean(0) / 3, transmit, 0.02)


def test_log_uniform_is_uniform_in_decibels():
    decibels = 10 * LogUniform("-10 dB", "30 dB").sample(MANY).log10()
    close(decibels.quantile(torch.tensor([0, 0.25, 1]).double()), [-10, 0, 30], 0.3)


def test_each_field_has_its_own_stream():
    first = Scenario("mimo-wiretap", h_bob=Rayleigh((2, 2)), h_eve=Rayleigh((2, 2)), power=1).sample(5)
    second = Scenario("mimo-wiretap", h_eve=Rayleigh((3, 2)), h_bob=Rayleigh((2, 2)), antenna_power=LogUniform(1, 2))
    assert torch.equal(first.h_bob, second.sample(5).h_bob) and not torch.equal(first.h_bob, first.h_eve)
    assert second.sample(2).antenna_power.diff().abs().max() == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Rayleigh((2, 0)), "shape: expected a whole number"),
        (lambda: Rician((2, 2), -1), "k_factor: must not be negative"),
        (lambda: Kronecker((2, 2), receive=1.5), "receive: a correlation coefficient"),
        (lambda: Kronecker((2, 2), transmit=[[1, 2], [2, 1]]), "transmit: .* positive semidefinite"),
        (lambda: Scenario("mimo-wiretap", h_bob=1), "h_eve: is required"),
        (lambda: Scenario("mimo-wiretap", h_bobs=1), "did you mean 'h_bob'"),
        (lambda: Scenario("mimo-wiretap", h_bob=Rayleigh([2]), h_eve=[[1, 1]], power=1).sample(3), "h_bob: the distr"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ts.InputError, match=message):
        build()


def test_uncertain_mean_has_the_thesis_powers():
    close((ts.channels.UncertainMean((3,)).sample(MANY).abs() ** 2).mean(), 1 / 10 + 10 / 11, 0.01)
    close(ts.channels.UncertainMean((3,), 1e-8).sample(9).abs(), 1e4, 1e-6)
