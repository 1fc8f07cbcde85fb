"""Statements that are proven convex, against CVXPY and closed forms."""

import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsec as ts
from convex_statements import CONVEX, forms, powers
from demanding import Sidelobes
from helpers import close, randn
from torchsec.core.errors import SearchWarning
from torchsec.modelling import Complex, Covariance, Phases, Program, Real, at_least, at_most

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:Power atom")
# With a single step the kernel cannot finish, so the cone solver must.
WAYS = {"kernel": {}, "cones": {"max_steps": 1}}


def stated(variables, objective, constraints, minimise=False, **given):
    fields = {k: ts.Field("channel" if x.is_complex() else "number", tuple(x.shape[1:])) for k, x in given.items()}
    body = {"fields": fields, "variables": variables, "minimise": minimise}
    return type("Stated", (Program,), body | {"objective": objective, "constraints": constraints})(**given)


def is_proven(problem, result, optima, tolerance=1e-6):
    sign = 1 if problem.minimise else -1
    assert (result.status == ts.Status.CONVERGED).all() and (problem.violation(result.solution) <= 1e-6).all()
    close(result.value / optima, 1.0, tolerance)
    assert (sign * (result.bound - optima) <= 2e-7 * abs(optima)).all() and (result.gap <= 1.1e-5 * abs(optima)).all()
    return True


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", CONVEX)
def test_it_has_cvxpys_optimum_and_a_bound(name, way):
    problem = CONVEX[name].problem(3)
    assert is_proven(problem, ts.solve(problem, **WAYS[way]), CONVEX[name].optima(problem))


@pytest.mark.parametrize("name", CONVEX)
@pytest.mark.sampled(3)
def test_both_ways_give_the_same_multipliers_and_gradients(name):
    found = []
    for options in WAYS.values():
        fields = CONVEX[name].draw(2, 0)
        first = next(iter(fields.values())).requires_grad_()
        with warnings.catch_warnings(action="error"):
            (result := ts.solve(CONVEX[name].kind(**fields), **options)).value.sum().backward()
        found.append([first.grad, *result.multipliers.values()])
    for ours, theirs in zip(*found, strict=True):
        close(ours, theirs, 2e-3)


@pytest.mark.parametrize("name", CONVEX)
@pytest.mark.sampled(3)
def test_the_bound_from_a_tangent_holds_at_any_point(name):
    from torchsec.modelling.convex_search import ProvingSearch
    from torchsec.modelling.statement import trace

    problem = CONVEX[name].problem(3).in_double()
    optima, sign = CONVEX[name].optima(problem), 1 if problem.minimise else -1
    for steps in (0, 1, 3, 10):
        ((search, _),) = ProvingSearch(max_steps=steps)._proofs(trace(problem), problem)
        assert (sign * (search.search(problem, None).bound - optima) <= 2e-7 * optima.abs()).all()


@pytest.mark.parametrize(("antennas", "edge"), [(16, 1.1), (32, 0.5), (9, 2.2)])
def test_the_lowest_sidelobes_are_chebyshevs(antennas, edge):
    problem, optimum = Sidelobes.of(antennas, edge)
    assert is_proven(problem, ts.solve(problem), optimum, 1e-5)


@given(st.integers(-7, 4), st.sampled_from(list(WAYS)))
def test_units_do_not_matter(decades, way):
    usual, scale = CONVEX["least_power"].problem(1), 10.0**decades
    problem = usual.replace(h=scale * usual.h)
    assert is_proven(problem, ts.solve(problem, **WAYS[way]), ts.solve(usual).value / scale**2)


@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_infeasibility_is_proven_just_past_the_edge(scale):
    """Three users on one antenna can share an SINR below 1/2."""
    h, targets = scale * randn(3, 1), torch.tensor([0.3, 0.499, 0.501, 5.0])
    with pytest.warns(SearchWarning, match="proven that there is none for 2"):
        result = ts.solve(CONVEX["least_power"].kind(h=h, target=targets))
    assert result.status.tolist() == [ts.Status.CONVERGED] * 2 + [ts.Status.INFEASIBLE] * 2
    close(result.value[:2] / (powers(h).reciprocal().sum() * targets / (1 - 2 * targets))[:2], 1.0, 1e-4)
    assert result.value[2:].tolist() == result.bound[2:].tolist() == [math.inf] * 2
    assert "'sinr' is missed in 2 of 4" in result.missed()[0] and "Lower a floor" in repr(result)


@pytest.mark.filterwarnings("ignore:no feasible")
def test_an_infeasible_covariance_is_proven_so():
    h = randn(4).expand(2, 4)
    most = torch.tensor([0.99, 1.01]) * powers(h).sum(1)

    def limits(s, x):
        return {"power": at_most(x.q.trace().real, 1.0), "gain": at_least(forms(s.h[None], x.q), s.floor)}

    problem = stated({"q": Covariance(4)}, lambda s, x: x.q[0, 0].real, limits, h=h, floor=most)
    assert ts.solve(problem).status.tolist() == [ts.Status.CONVERGED, ts.Status.INFEASIBLE]


def test_a_weights_sign_is_checked_on_each_instance():
    usual = CONVEX["weighted_water_filling"].problem(3)
    weights = usual.b.clone()
    weights[1, 0] = -1.0
    for options in ({}, {"chunk_size": 1}):
        result = ts.solve(usual.replace(b=weights), **options)
        assert result.bound.isfinite().tolist() == [True, False, True] and "for 2 of them" in repr(result)
    assert ts.solve(usual.replace(b=weights)[1]).bound is None


LOG_DETERMINANTS = ["logdet(m).real", "linalg.slogdet(m)[1]", "det(m).abs().log()", "det(m).log().real"]


@pytest.mark.parametrize("text", LOG_DETERMINANTS)
def test_capacity_is_proven_however_it_is_written(text):
    def rate(s, x):
        return eval("torch." + text, {"torch": torch, "m": torch.eye(2) + s.h @ x.q @ s.h.mH})

    h = torch.tensor([[[2, 0], [0, 1j]]], dtype=torch.complex128)
    problem = stated({"q": Covariance(2)}, rate, lambda s, x: {"power": at_most(x.q.trace().real, 1.25)}, h=h)
    assert is_proven(problem, ts.solve(problem), math.log(5 * 1.25))


def test_a_determinant_is_concave_only_where_its_matrix_is_semidefinite():
    def rate(s, x):
        return torch.linalg.slogdet(torch.eye(3) + s.h @ x.q @ s.g.mH)[1]

    h = randn(3, 3)
    given = {"h": h.expand(3, 3, 3), "g": torch.stack([h, -h, randn(3, 3, seed=1)])}
    problem = stated({"q": Covariance(3)}, rate, lambda s, x: {"power": at_most(x.q.trace().real, 9.0)}, **given)
    assert ts.solve(problem).bound.isfinite().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("variable", "text"),
    [
        (Complex(3), "powers(s.h @ x.w).sum()"),
        (Complex(3), "(s.h @ x.w).abs().min()"),
        (Complex(3), "-(powers(x.w - 2).sum() - 0.5).sqrt()"),
        (Complex(3), "-(powers(x.w).sum() - 2 * powers(x.w[0]) + 3).sqrt()"),
        (Complex(3), "-powers(x.w - 2).sum() / (1 + powers(x.w[0]))"),
        (Complex(3), "torch.logdet(torch.eye(3) + x.w[:, None] * x.w.conj()).real"),
        (Phases(3), "(s.h @ x.w).real.sum()"),
        (Real(3), "-(x.w**3).sum()"),
        (Real(3), "-(1 / (x.w + 0.1)).clamp(-9, 9).sum()"),
        (Real(3), "torch.where(s.h.real[0] > 9, (x.w + 0.1).log(), -x.w).sum()"),
        (Real(3), "torch.linalg.slogdet(torch.diag(x.w) + 0.1)[1]"),
    ],
)
def test_what_is_not_proven_convex_has_no_bound(variable, text):
    def objective(s, x):
        return eval(text, globals(), {"s": s, "x": x})

    problem = stated(
        {"w": variable}, objective, lambda s, x: {"power": at_most(powers(x.w).sum(), 3.0)}, h=randn(1, 3, 3)
    )
    assert (result := ts.solve(problem)).bound is None and result.value.isfinite().all()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_statement_is_told_from_its_opposite(sign):
    def objective(s, x):
        return sign * powers(s.h @ x.w - 1).sum()

    h = randn(1, 300, 40)
    problem = stated({"w": Complex(40)}, objective, lambda s, x: {"power": at_most(x.w.norm(), 9.0)}, True, h=h)
    result, fit = ts.solve(problem), torch.linalg.lstsq(h[0], 1 + 0 * h[0, :, 0]).solution
    assert is_proven(problem, result, powers(h @ fit - 1).sum()) if sign > 0 else result.bound is None


@pytest.mark.parametrize("way", WAYS)
def test_holding_a_variable_can_make_it_convex(way):
    def limits(s, x):
        return {"power": at_most(x.w.norm(), 2.0), "none": at_most(x.w.abs(), math.inf)}

    variables, h = {"w": Complex(4), "v": Phases(4)}, randn(2, 4)
    problem = stated(variables, lambda s, x: (s.h * x.v * x.w).sum().real, limits, h=h)
    assert ts.solve(problem).bound is None
    assert is_proven(problem, ts.solve(problem, hold={"v": "random"}, **WAYS[way]), 2 * h.norm(dim=1))


@pytest.mark.parametrize("way", WAYS)
def test_bounds_that_are_fields_and_a_start(way):
    a, cap = randn(2, 3, 5, real=True), torch.tensor([[0.5], [1.5]]).double().expand(2, 3)
    fields = {"a": ts.Field("number", ("N",)), "cap": ts.Field("budget")}
    body = {"fields": fields, "variables": {"p": Real("N", low=-0.2, high="cap")}, "minimise": True}
    problem = type("Nearest", (Program,), body | {"objective": lambda s, x: (x.p - s.a).norm() + 1})(a=a, cap=cap)
    optima = (a - a.clamp(min=-0.2).minimum(cap[..., None])).norm(dim=2) + 1
    assert is_proven(problem, ts.solve(problem, **WAYS[way]), optima)
    assert is_proven(problem, ts.solve(problem, init=(0 * a,), **WAYS[way]), optima, 1e-5)


def test_the_solutions_gradient_after_the_cone_solver():
    def beam(h):
        return ts.solve(CONVEX["robust_peak_power"].kind(h=h, g=g), max_steps=1).solution.w.real.sum()

    h, g, direction = randn(2, 10).requires_grad_(), randn(4, 10, seed=1), randn(2, 10, seed=2)
    slope = (torch.autograd.grad(beam(h), h)[0].conj() * direction).real.sum()
    close(slope, (beam(h + 1e-5 * direction) - beam(h - 1e-5 * direction)) / 2e-5, 2e-3)
