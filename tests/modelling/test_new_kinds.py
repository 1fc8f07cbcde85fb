"""Kinds of variable and of constraint that the package does not know."""

import math
from typing import NamedTuple

import pytest
import torch

import torchsec as ts
from helpers import close, randn
from torchsec.modelling import Program, Real, at_most
from torchsec.modelling.variable import Variable


class Sphere(Variable):
    """Complex vectors of length 1, along the last axis."""

    def decode(self, coordinates):
        return self.project(torch.complex(*coordinates.unbind(-1)))

    def encode(self, x):
        return torch.stack([x.real, x.imag], -1)

    def project(self, x):
        return x / x.abs().square().sum(-1, keepdim=True).sqrt()


class Directions(Program):
    """Each subcarrier has a beam's direction and a power, and the powers share a budget."""

    fields = {"h": ts.Field("channel", ("F", "Nt")), "h_eve": ts.Field("channel", ("F", "Nt"))}
    variables = {"beams": Sphere("F", "Nt"), "powers": Real("F", low=0)}

    def objective(self, x):
        bob, eve = (1 + x.powers * (h * x.beams).sum(-1).abs().square() for h in (self.h, self.h_eve))
        return (bob / eve).log2().sum()

    def constraints(self, x):
        return {"power": at_most(x.powers, 3.0)}


@pytest.mark.parametrize(
    ("solver", "options", "tolerance"),
    [(None, {}, 1e-7), (None, {"backend": "torch"}, 1e-6), ("dca", {}, 2e-3), ("accelerated-dca", {}, 2e-3)],
)
def test_a_point_on_a_sphere(solver, options, tolerance):
    h, h_eve = randn(3, 2, 4), randn(3, 2, 4, seed=1)
    bob, eve = (torch.eye(4) + 3 * x.conj()[..., None] * x[..., None, :] for x in (h, h_eve))
    capacity = torch.linalg.eigvals(torch.linalg.solve(eve, bob)).real.amax(-1).log().sum(1) / math.log(2)
    result = ts.solve(Directions(h=h, h_eve=h_eve), solver, **options)
    close(result.value, capacity, tolerance)
    close(result.solution.beams.norm(dim=-1), torch.ones(3, 2), 1e-12)
    assert (result.status == ts.Status.CONVERGED).all()


class Near(NamedTuple):
    point: torch.Tensor
    centre: float

    def inequality(self):
        return at_most((self.point - self.centre).norm(), 1.0)


@pytest.mark.parametrize("solver", [None, "dca"])
def test_a_ball_as_a_constraint(solver):
    class Linear(Program):
        fields, variables = {"c": ts.Field("number", (3,))}, {"p": Real(3)}

        def objective(self, x):
            return self.c @ x.p

        def constraints(self, x):
            return {"ball": Near(x.p, 0.5)}

    close(ts.solve(Linear(c=[1.0, 2.0, 2.0]), solver).value, 2.5 + 3.0, 1e-4)
