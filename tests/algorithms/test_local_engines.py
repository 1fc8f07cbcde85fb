"""The interior-point and quasi-Newton engines, on programs whose optima are known in closed form."""

from typing import NamedTuple

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import close, randn
from torchsec.algorithms import interior_point, limited_memory, multistart, quasi_newton


class Farthest(NamedTuple):
    """Minimise the largest ‖x − centre‖², within a ball about the origin."""

    centres: torch.Tensor  # [B, K, n]
    radius: torch.Tensor
    subspace: None = None

    @property
    def objectives(self):
        return self.centres.shape[1]

    def evaluate(self, x):
        return torch.cat(
            [(x[:, None] - self.centres).square().sum(2), (x.square().sum(1) - self.radius**2)[:, None]], 1
        )

    def linearise(self, x):
        return self.evaluate(x), 2 * torch.cat([x[:, None] - self.centres, x[:, None]], 1)

    def expand(self, x, multipliers):
        return *self.linearise(x), 2 * multipliers.sum(1)[:, None, None] * torch.eye(x.shape[1])


def by_newton(model, x):
    return interior_point.minimise(model, interior_point.begin(model, x, 0.1), 1e-11, 100).x


def by_secants(model, x):
    return quasi_newton.attach_gradient(
        model, quasi_newton.minimise(model, quasi_newton.begin(model, x, 0.1), 1e-11, 200).point
    )


ENGINES = pytest.mark.parametrize("engine", [by_newton, by_secants])


@ENGINES
@given(seed=st.integers(0, 1000))
def test_two_centres_meet_at_their_midpoint(engine, seed):
    centres = randn(3, 2, 4, seed=seed, real=True)
    x = engine(Farthest(centres, torch.full((3,), 9.0).double()), randn(3, 4, seed=seed + 1, real=True))
    close(x, centres.mean(1), 1e-4)


@ENGINES
def test_a_binding_ball_gives_the_projection_and_its_gradient(engine):
    centre = (3 + randn(4, 1, 3, real=True)).requires_grad_()
    x = engine(Farthest(centre, torch.ones(4).double()), 2 * randn(4, 3, seed=1, real=True))
    exact = centre[:, 0] / centre.norm(dim=2)
    close(x, exact, 1e-5)
    close(*(torch.autograd.grad(point[:, 0].sum(), centre)[0] for point in (x, exact)), 1e-5)


class Rosenbrock(NamedTuple):
    a: torch.Tensor

    def expand(self, y):
        first, valley = y[:, 0], y[:, 1] - y[:, 0] ** 2
        gradient = torch.stack([2 * (first - self.a) - 400 * first * valley, 200 * valley], 1)
        return (first - self.a) ** 2 + 100 * valley**2, gradient


def test_limited_memory_follows_a_curved_valley():
    a = torch.tensor([0.5, 1.0, -1.5]).double()
    y = limited_memory.minimise(Rosenbrock(a), torch.tensor([[-1.2, 1.0]]).double().expand(3, 2), 400, 1e-9)[0]
    close(y, torch.stack([a, a**2], 1), 1e-6)


def test_stages_keep_each_instances_best():
    stages = [multistart.Stage(lambda x: (x, x.abs()), 2), multistart.Stage(lambda x: (x, -x))]
    assert multistart.search(torch.tensor([5.0, -1, 2, 9, -3, -4, 8, torch.nan]), 2, stages).tolist() == [2, -3]
