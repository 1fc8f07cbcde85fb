"""Programs with quadratic constraints."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import close, randn, slopes
from torchsec.convex.quadratic import Quadratics, minimise_natively, minimise_with_layer
from torchsec.kernels import quadratic as kernel


def drawn(seed, factors=None):
    """Two constraints, and the two sides of a maximum."""
    factors = randn(3, 5, 2, 3, 3, seed=seed, real=True) if factors is None else factors
    constant = torch.tensor([0.0, -0.3, -0.1, 0.0, -0.2]).double().expand(3, -1)
    on_maximum = torch.tensor([1.0, 0, 0, -1, -1]).double().expand(3, -1)[..., None]
    gradients, directions, weights = (randn(3, *x, seed=seed + 1, real=True) for x in ((5, 6), (2, 6), (5, 2)))
    return Quadratics(
        constant, gradients, factors @ factors.mT + 0.01 * torch.eye(3), directions, weights.abs(), on_maximum
    )


def test_the_nearest_point_of_a_ball():
    target, eye = randn(4, 3, real=True), torch.eye(3).double().expand(4, 2, 1, 3, 3)
    constant, nothing = torch.tensor([0.0, -1.0]).double().expand(4, -1), torch.zeros(4, 2, 0).double()
    program = Quadratics(
        constant, torch.stack([-2 * target, 0 * target], 1), eye, target[:, None][:, :0], nothing, nothing
    )
    close(minimise_natively(program), target / target.norm(dim=1, keepdim=True).clamp(min=1), 1e-8)


@given(st.integers(0, 1000))
@settings(max_examples=8)
def test_all_backends_agree(seed):
    reference = minimise_with_layer(drawn(seed))
    close(minimise_natively(drawn(seed)), reference, 1e-6)
    close(kernel.minimise_compiled(drawn(seed)), reference, 1e-6)


def test_the_kernel_finishes_by_itself_and_leaves_a_bad_instance_alone(monkeypatch):
    program = drawn(0)
    spoilt = program._replace(gradients=program.gradients * torch.tensor([torch.nan, 1, 1])[:, None, None])
    close(kernel.minimise_compiled(spoilt)[1:], expected := minimise_natively(program)[1:], 1e-6)
    monkeypatch.setattr(kernel.quadratic, "follow_path", lambda _: pytest.fail("torch took over"))
    close(kernel.minimise_compiled(program)[1:], expected, 1e-6)


@pytest.mark.parametrize("solve", [minimise_natively, kernel.minimise_compiled, minimise_with_layer])
def test_gradients_match_finite_differences(solve):
    close(*slopes(lambda x: solve(drawn(0, x)).sin().sum(1), [randn(3, 5, 2, 3, 3, real=True)], 1e-4), 1e-4)
