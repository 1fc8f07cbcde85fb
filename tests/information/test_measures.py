import itertools
import math

import numpy as np
import pytest
import scipy.integrate
import scipy.special
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsec as ts
from helpers import close, exponential, randn, slopes
from torchsec.information import average_information, fading_information, mmse_matrix, mutual_information
from torchsec.information.alphabet import constellation_points

OWN = [0, 1, 2j, -1 - 1j, 3]


def pam_information(levels, amplitude):
    """The bits that real levels carry in noise of variance ½, by adaptive integration of the output's entropy."""
    centres = amplitude * np.asarray(levels)

    def entropy(y):
        return scipy.special.entr(np.exp(-((y - centres) ** 2)).mean() / math.sqrt(math.pi))

    span = centres.max() + 8
    nats = scipy.integrate.quad(entropy, -span, span, points=centres, limit=400)[0] - math.log(math.pi * math.e) / 2
    return nats / math.log(2)


@pytest.mark.parametrize(
    ("name", "levels", "axes"),
    [("bpsk", [-1, 1], 1), ("qpsk", np.array([-1, 1]) / 2**0.5, 2), ("16qam", np.array([-3, -1, 1, 3]) / 10**0.5, 2)],
)
@pytest.mark.sampled(2)
def test_parallel_streams_against_adaptive_integration(name, levels, axes):
    amplitudes = 10 ** (torch.tensor([-20.0, 0, 3, 6, 9, 14, 19, 45]).double() / 20)
    each = torch.tensor([axes * pam_information(levels, a) for a in amplitudes.tolist()])
    close(mutual_information(amplitudes[:, None, None], name) - each, 0, 2e-4)
    for turn in (torch.eye(2), torch.linalg.qr(randn(2, 2)).Q):
        close(mutual_information(amplitudes[:, None, None] * turn, name) - 2 * each, 0, 2e-3)
    if name != "16qam":
        close(mutual_information(amplitudes[:, None, None] * torch.eye(3), name) - 3 * each, 0, 2e-2)


def vectors_of(constellation, streams):
    return np.array(list(itertools.product(constellation_points(constellation), repeat=streams)))


@pytest.mark.parametrize(
    ("constellation", "shape"), [("8psk", (2, 2)), (OWN, (1, 2)), ("qpsk", (4, 2)), ("bpsk", (2, 3))]
)
def test_against_plain_monte_carlo(constellation, shape):
    channel, random, count = 1.5 * randn(*shape).numpy(), np.random.default_rng(0), 100_000
    vectors = vectors_of(constellation, shape[1])
    sent, noise = vectors[random.integers(len(vectors), size=count)], randn(count, shape[0], seed=1).numpy()
    logits = -(abs((sent @ channel.T + noise)[:, None] - vectors @ channel.T) ** 2).sum(2)
    bits = (np.log(len(vectors)) - scipy.special.logsumexp(logits, 1) - (abs(noise) ** 2).sum(1)) / np.log(2)
    assert abs(mutual_information(channel, constellation).item() - bits.mean()) < 4 * bits.std() / count**0.5
    error = sent - scipy.special.softmax(logits, 1) @ vectors
    close(mmse_matrix(channel, constellation), error.T @ error.conj() / count, 1e-2)


@pytest.mark.parametrize("constellation", ["gaussian", "qpsk", OWN])
@pytest.mark.parametrize("gain", [1.0, 60.0])
def test_the_mmse_matrix_is_the_gradient(constellation, gain):
    channel = randn(2, 2, 2) * torch.tensor([gain, 1.0])
    channel.requires_grad_()
    (gradient,) = torch.autograd.grad(mutual_information(channel, constellation).sum() * math.log(2), channel)
    close(gradient, 2 * channel @ mmse_matrix(channel, constellation), 5e-3)
    close(*slopes(lambda x: mutual_information(x, constellation), [channel.detach()]), 1e-7)


@given(
    st.sampled_from(["bpsk", "qpsk", "8psk"]),
    st.integers(1, 3),
    st.integers(1, 2),
    st.floats(-2, 3),
    st.integers(0, 99),
)
def test_information_lies_below_both_of_its_ceilings(name, outputs, streams, decades, seed):
    channel = 10**decades * randn(3, outputs, streams, seed=seed)
    ceiling = mutual_information(channel).clamp(max=streams * math.log2(len(constellation_points(name))))
    value = mutual_information(channel, name)
    assert (value > 0).all() and (value <= ceiling + 2e-3).all()


def test_chunks_precision_and_seeds():
    channel = randn(5, 40, 2, 2).requires_grad_()
    together = mutual_information(channel, "8psk")
    close(together[3, 7], mutual_information(channel[3, 7], "8psk"), 1e-12)
    gradients = [
        torch.autograd.grad(x, channel)[0][3, 7] for x in (together.sum(), mutual_information(channel[3, 7], "8psk"))
    ]
    close(*gradients, 1e-12)
    assert mutual_information(channel[0].cfloat(), "bpsk").dtype == torch.float32
    assert mutual_information(channel[:0], "bpsk").shape == (0, 40)
    first, again, other = (mutual_information(randn(3, 3), "bpsk", seed=seed) for seed in (0, 0, 1))
    assert first == again != other


@pytest.mark.parametrize("constellation", ["bpsk", "16qam", "8psk", OWN, np.arange(12) ** 1.5 + 1j])
@pytest.mark.parametrize("receive", [2, exponential(0.6)[0]])
def test_the_fading_approximation_against_its_double_sum(constellation, receive):
    precoder, correlation = randn(2, 2), exponential(0.7)[0] + 0j
    vectors = vectors_of(constellation, 2)
    gaps = (vectors[:, None] - vectors) @ precoder.numpy().T
    distances = np.einsum("mni,ij,mnj->mn", gaps.conj(), correlation.numpy(), gaps).real
    kernel = np.prod([1 / (1 + r * distances / 2) for r in ([1, 1] if isinstance(receive, int) else [0.4, 1.6])], 0)
    expected = np.log2(len(vectors)) - np.log2(kernel.sum(1)).mean()
    close(fading_information(precoder, correlation, receive, constellation), expected, 1e-12)
    close(*slopes(lambda x: fading_information(x, correlation, receive, constellation), [precoder[None]]), 1e-7)


def test_averages_against_the_rayleigh_closed_form():
    exact = math.exp(1 / 4) * scipy.special.exp1(1 / 4) / math.log(2)
    mean, error = average_information([[2.0]], [[1.0]], 1)
    assert abs(mean - exact) < 4 * error < 0.04
    close(fading_information([[2.0]], [[1.0]], 1), exact, 5e-3)


def test_the_monte_carlo_average_and_its_standard_error():
    precoder, correlation = 1.5 * randn(2, 2), exponential(0.7)[0]
    channels = ts.channels.Kronecker((1, 2), transmit=correlation).sample(20_000)
    exact = mutual_information(channels @ precoder, "bpsk").mean()
    runs = [average_information(precoder, correlation, 1, "bpsk", samples=2000, seed=seed) for seed in range(40)]
    means, errors = (torch.stack(part) for part in zip(*runs, strict=True))
    assert abs(means.mean() - exact) < 0.02 and 0.7 < means.std() / errors.mean() < 1.4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mutual_information(randn(2, 8), "16qam"), "4,294,967,296 symbol vectors, and the limit is 4,096"),
        (lambda: mutual_information(randn(2, 2), "64psk"), "unknown constellation '64psk'"),
        (lambda: mutual_information(randn(2, 2), [1, 1]), "at least two different points"),
        (lambda: mutual_information(randn(2), "bpsk"), "channel: expected matrices"),
        (lambda: fading_information(randn(2, 2), [[1, 2], [2, 1]], 1), "correlation: must be positive semidefinite"),
        (lambda: fading_information(randn(3, 2), np.eye(2), 1), "correlation: is for 2 antennas"),
        (lambda: fading_information(randn(3, 2, 2), np.ones((2, 2, 2)), np.int64(1)), "precoder has .3,., correlation"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ts.InputError, match=message):
        call()
