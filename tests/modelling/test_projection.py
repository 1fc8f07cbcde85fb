"""`project` as the last layer of a network, and starts that need none."""

import pytest
import torch

import demanding
import torchsec as ts
from cases import build
from helpers import close, randn, slopes
from torchsec.modelling import Complex, Program, Real, at_least, at_most
from torchsec.modelling.nearest import nearest


def arbitrary(problem, size=1.0):
    parts = enumerate(problem.variables.values())
    return [size * randn(len(problem), *problem.shape_of(x.axes), seed=k, real=not x.is_complex) for k, x in parts]


class Gain(Program):
    fields = {"h": ts.Field("channel", ("N",)), "floor": ts.Field("budget")}
    variables = {"w": Complex("N")}

    def objective(self, x):
        return (self.h @ x.w).abs().square()

    def constraints(self, x):
        return {"floor": at_least(self.objective(x), self.floor)}


def test_the_nearest_point_has_its_closed_form():
    problem, w = Gain(h=randn(4, 3), floor=30.0).in_double(), randn(4, 3, seed=1)
    heard = (problem.h * w).sum(1, keepdim=True)
    expected = w + problem.h.conj() * heard * (30**0.5 / heard.abs() - 1) / problem.h.norm(dim=1, keepdim=True) ** 2
    close(nearest(problem, problem.solution_type(w)).w, expected, 1e-5)


@pytest.mark.parametrize("size", [1.0, 1e-4, 0.0])
@pytest.mark.parametrize("name", ["rate splitting", "downlink-min-power", "broadcast-min-power"])
@pytest.mark.filterwarnings("ignore::torchsec.core.errors.GradientWarning")
@pytest.mark.sampled(2)
def test_any_output_becomes_feasible_and_has_a_finite_gradient(name, size):
    problem = demanding.RateSplitting.draw(4) if " " in name else ts.configs.load(name).scenario().sample(4)
    raw = [x.requires_grad_() for x in arbitrary(problem, size)]
    projected = problem.project(tuple(raw))
    assert problem.violation(projected).max() <= 1e-6
    assert all(x.isfinite().all() for x in torch.autograd.grad(problem.value(projected).sum(), raw))


def test_the_gradient_through_the_nearest_point_is_true():
    problem = demanding.RateSplitting.draw(4)
    close(*slopes(lambda *raw: problem.value(problem.project(raw)), arbitrary(problem), 1e-4), 1e-3)


class Island(Program):
    """Its constraint has a local optimum at zero that is far from feasible."""

    fields = {"centre": ts.Field("number")}
    variables = {"t": Real(low=-1, high=10)}

    def objective(self, x):
        return x.t

    def constraints(self, x):
        return {"near": at_most(torch.minimum(x.t**2 + 2, (x.t - self.centre) ** 2), 1.0)}


def test_where_a_local_search_is_trapped_the_default_solver_leads_the_way():
    close(Island(centre=7.0).project(torch.tensor(0.1).double()).t, 6.0, 1e-5)


def test_without_a_feasible_point_it_returns_and_the_violation_tells():
    problem = build("sensing", gain=1e3)[:2]
    assert (problem.violation(problem.project(tuple(arbitrary(problem)))) > 0.5).all()


@pytest.mark.parametrize("case", ["sensing", "downlink-min-power", "ris-downlink"])
def test_a_start_from_nearby_channels_goes_straight_to_the_kernel(case, monkeypatch):
    problem = build(case)[:3]
    first, moved = ts.solve(problem), problem.replace(h=problem.h * (1 + 0.01 * randn(*problem.h.shape, seed=7)))
    expected = ts.solve(moved, init=first, chunk_size=3).value
    monkeypatch.setattr(Program, "_project", lambda *_: pytest.fail("the start was projected"))
    close(ts.solve(moved, init=first).value, expected, 1e-6)
    again = ts.solve(problem, init=first)
    assert (again.status == first.status).all()
    assert ((again.value - first.value) * (-1 if problem.minimise else 1) >= -1e-12 * first.value).all()
