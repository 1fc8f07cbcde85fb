import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import close, randn, slopes
from torchsec.convex.logdet import maximise_natively, maximise_with_layer
from torchsec.convex.nonnegative_qp import nonnegative_qp
from torchsec.convex.water_filling import share_power


@given(st.integers(1, 12), st.integers(0, 999))
def test_nonnegative_qp_against_scipy(size, seed):
    design, target = randn(4, size + 1, size, seed=seed, real=True), randn(4, size + 1, seed=seed + 1, real=True)
    expected = np.stack([scipy.optimize.nnls(a, b)[0] for a, b in zip(design.numpy(), target.numpy(), strict=True)])
    close(nonnegative_qp(design.mT @ design, (design.mT @ target[..., None])[..., 0]), expected, 1e-7)


def test_nonnegative_qp_gradient():
    def function(design, linear):
        return nonnegative_qp(design.mT @ design, linear).square().sum(1)

    close(*slopes(function, [randn(5, 8, 4, real=True), randn(5, 4, seed=1, real=True)]), 1e-7)


@given(st.floats(-8, 8), st.integers(0, 999))
def test_shared_power_meets_the_optimality_conditions(decades, seed):
    bob, eve = (randn(16, 5, seed=seed + i).abs() ** 2 for i in range(2))
    bob[:, 0], eve[:4] = eve[:, 0] + 0.1, 0
    powers = share_power(bob, eve, torch.full((16,), 10.0**decades, dtype=torch.float64))
    close(powers.sum(1) / 10.0**decades, 1, 1e-12)
    marginal = (bob - eve) / ((1 + bob * powers) * (1 + eve * powers))
    close((marginal / marginal.amax(1, keepdim=True))[powers > 0], 1, 1e-7)


@pytest.mark.parametrize("gain", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("cost_rank", [0, 1, 3])
@pytest.mark.parametrize("per_antenna", [False, True])
def test_the_native_step_against_the_conic_one(gain, cost_rank, per_antenna):
    channel, root = gain**0.5 * randn(4, 3, 3), min(gain, 2) ** 0.5 * randn(4, 3, cost_rank, seed=1)
    weights = torch.cat([2 * torch.eye(3)] * per_antenna + [torch.ones(1, 3)]).double().expand(4, -1, -1)
    native = maximise_natively(channel, root @ root.mH, weights, None)[0]
    close(native, maximise_with_layer(channel, root @ root.mH, weights), 1e-5)
