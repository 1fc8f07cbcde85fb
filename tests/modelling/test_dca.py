"""DCA for any statement."""

import math
import re

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import statements
import torchsec as ts
from cases import build
from helpers import close, randn, slopes
from torchsec.modelling import Complex, Covariance, Program, Real, at_least, at_most
from torchsec.modelling.statement import trace
from torchsec.modelling.surrogate import taping
from torchsec.modelling.surrogate.curvature import blocks_of
from torchsec.modelling.surrogate.instances import instances_of
from torchsec.modelling.surrogate.majorant import Majorant
from torchsec.modelling.surrogate.rows import largest_sides, rows_of_tangent


class Link(Program):
    fields = {"h": ts.Field("channel", ("Nt",)), "power": ts.Field("budget")}
    variables = {"w": Complex("Nt")}

    def objective(self, x):
        return torch.log2(1 + (self.h @ x.w).abs() ** 2)

    def constraints(self, x):
        return {"power": at_most((x.w * x.w.conj()).real.sum(), self.power)}


class Whitened(Program):
    """A rate as papers write it, with the inverse of what interferes."""

    fields = {
        "h": ts.Field("channel", ("Nr", "Nt")),
        "g": ts.Field("channel", ("Ne", "Nt")),
        "power": ts.Field("budget"),
    }
    variables = {"q": Covariance("Nt"), "z": Covariance("Nt")}

    def rate(self, h, x):
        eye = torch.eye(len(h))
        return torch.linalg.slogdet(eye + h @ x.q @ h.mH @ torch.linalg.inv(eye + h @ x.z @ h.mH))[1]

    def objective(self, x):
        return self.rate(self.h, x) - self.rate(self.g, x)

    def constraints(self, x):
        return {"power": at_most(torch.trace(x.q + x.z).real, self.power)}


def whitened(seed=0, power=10.0):
    return Whitened(h=randn(2, 2, 3, seed=seed), g=randn(2, 2, 3, seed=seed + 1), power=power)


def ascends(problem, result):
    """From the first feasible iterate on."""
    solutions = problem.solution_type(*(x.transpose(0, 1) for x in result.history.solution))
    is_feasible, values = problem.violation(solutions).T <= 1e-8, problem.value(solutions).T
    gains = values.diff() * (-1 if problem.minimise else 1) / values[:, -1:].abs()
    return (is_feasible[:, 1:] & (gains > -1e-7))[is_feasible[:, :-1]].all()


@given(st.integers(0, 1000), st.floats(-1, 5), st.floats(-2, 0.5), st.booleans())
@settings(max_examples=16)
def test_the_majorant_touches_the_loss_and_lies_above_it(seed, log_power, log_length, has_matrices):
    links = {"h": randn(2, 2, 3, seed=seed), "h_eve": randn(2, 1, 3, seed=seed + 1), "power": 10**log_power}
    problem = whitened(seed, 10**log_power) if has_matrices else ts.problems.SecureDownlink(**links)
    data = instances_of(trace(problem := problem.in_double()), problem, True)
    y, move = (randn(2, data.form.width, seed=seed + k, real=True) / data.form.width**0.5 for k in (2, 3))
    (block,), tangent = blocks_of(data.form), data.tangent(y)
    followed = largest_sides(data.form, tangent, torch.zeros(2).double())
    rows = rows_of_tangent(data.form, tangent, torch.ones(2, 2).double(), followed)
    bound = Majorant.at(data, block, y, tangent, rows).proven
    for length, slack in ((10**log_length, torch.inf), (1e-7, 1e-7)):
        d = block.parts.gathered(length * move).flatten(1)
        rise = ((bound.gradients + bound.halved_slopes(d))[:, 0] * d).sum(1)
        excess = rise - (data.functions(y + length * move) - tangent.rows[:, :2])[:, 0]
        assert (excess > -1e-8).all() and (excess < slack).all()


@pytest.mark.parametrize("h", [[1.0, -1.0], [0.3 + 1j, 2.0]])
def test_it_finds_the_matched_beam_even_from_a_null(h):
    problem = Link(h=h, power=3.0)
    result = ts.solve(problem, "dca", tol=1e-9)
    close(result.value, (1 + 3 * problem.h.abs().square().sum()).log2(), 1e-7)
    assert result.status == ts.Status.CONVERGED


@pytest.mark.parametrize(
    "case", ["active-ris", "star-ris", "efficiency", "downlink-min-power", "hybrid", "ofdm", "movable"]
)
@pytest.mark.sampled(4)
def test_acceleration_ascends_to_a_local_optimum(case):
    problem = build(case)[:2]
    result = ts.solve(problem, "accelerated-dca", history=True)
    assert (result.status == ts.Status.CONVERGED).all() and ascends(problem, result)
    close(result.value, ts.solve(problem, init=result.solution).value, 3e-3)


@pytest.mark.parametrize("kind", ["FairPowerControl", "NoisyMimo", "WorstCaseBeam", "Targets", "SurfaceMulticast"])
@pytest.mark.sampled(2)
def test_plain_steps_ascend_on_other_statements(kind):
    problem = getattr(statements, kind).draw(2)
    result = ts.solve(problem, "dca", steps=4, history=True)
    assert ascends(problem, result) and problem.violation(result.solution).max() < 1e-8
    assert (result.history.value[:, -1] != result.history.value[:, 0]).all()


@pytest.mark.parametrize(
    ("kind", "backend"), [("Subcarriers", "native"), ("Subcarriers", "cvxpylayers"), ("SubcarriersAboveZero", "native")]
)
def test_plain_steps_stay_at_the_optimum_where_powers_reach_zero(kind, backend):
    problem = getattr(statements, kind).draw(3)
    result = ts.solve(problem, "dca", steps=12, history=True, backend=backend)
    assert ascends(problem, result) and (result.solution.p < 1e-9).any()
    close(result.value, problem.optimum(), 1e-3)


@pytest.mark.parametrize("solver", [ts.solvers.AcceleratedDCA(), ts.models.GraphPredictor()], ids=["DCA", "predictor"])
def test_a_budget_that_is_a_variable_does_not_pass_for_zero(solver):
    class CharnesCooper(Program):
        fields = {name: ts.Field("channel", ("Nt",)) for name in ("h", "g")}
        variables = {"q": Covariance("Nt"), "t": Real(low=0)}

        def received(self, h, x):
            return x.t + (h @ x.q @ h.conj()).real

        def objective(self, x):
            return self.received(self.h, x)

        def constraints(self, x):
            return {"scale": at_most(self.received(self.g, x), 1.0), "power": at_most(x.q.trace().real, 100 * x.t)}

    h, g = randn(2, 3), randn(2, 3, seed=1)
    capacity = ts.solve(ts.problems.MimoWiretap(h[:, None], g[:, None], 100.0)).value
    close(ts.solve(CharnesCooper(h=h, g=g), solver).value.log2(), capacity, 1e-2)


def test_blocks_that_share_a_constraint_do_not_pass_for_converged():
    class Area(Program):
        """Neither side can grow alone. The square is the optimum."""

        fields = {"area": ts.Field("number")}
        variables = {"a": Real(low=0), "b": Real(low=0)}
        minimise = True

        def objective(self, x):
            return x.a + x.b

        def constraints(self, x):
            return {"area": at_least(x.a * x.b, self.area)}

    result = ts.solve(Area(area=4.0), "dca", init=(torch.tensor(1.0), torch.tensor(4.0)), tol=1e-8)
    close(result.value, 4.0, 1e-5)


def test_a_penalty_leads_from_an_infeasible_start():
    problem = build("downlink-min-power")[:2]
    start = problem.solution_type(0.1 * problem.h.conj(), torch.zeros(2, 3, 3).cdouble())
    method, data = ts.solvers.DCA(max_steps=60).method_for(problem), instances_of(trace(problem), problem, True)
    outcome = method.run_prepared(data, data.encode(start))
    assert (problem.violation(start) > 0.5).all() and problem.violation(outcome.solution).max() < 1e-8
    close(problem.value(outcome.solution), ts.solve(problem).value, 1e-3)


def test_a_hopeless_floor_is_reported():
    problem = build("sensing", gain=1e3)[:1]
    assert ts.solve(problem, "dca", max_steps=3).status == ts.Status.NOT_FOUND


@pytest.mark.parametrize("case", ["sensing", "ris-downlink"])
def test_the_backends_agree(case, monkeypatch):
    compiled, layered = (ts.solve(build(case)[:2], "dca", steps=2, backend=x) for x in ("native", "cvxpylayers"))
    monkeypatch.setattr("torchsec.modelling.surrogate.dca.can_compile", lambda: False)
    for native in (compiled, ts.solve(build(case)[:2], "dca", steps=2)):
        close(native.value, layered.value, 1e-6)
        close(native.solution.beams, layered.solution.beams, 1e-4)


@pytest.mark.parametrize("case", ["ris-downlink", "movable", "sensing", "ofdm", "downlink-min-power", "efficiency"])
@pytest.mark.sampled(3)
def test_the_kernels_give_the_steps_and_the_gradient_of_torch(case, monkeypatch):
    def stepped():
        channels = []
        problem = build(case, lambda x: channels.append(x[:3].clone().requires_grad_()) or channels[-1])
        result = ts.solve(problem, "dca", steps=2, history=True)
        assert (result.history.value.diff() * (-1 if problem.minimise else 1))[:, 1:].min() > -1e-9
        return result.value, torch.autograd.grad(result.value.sum(), channels[0])[0]

    tapes = []
    monkeypatch.setattr(taping, "_tape_of", lambda *x, of=taping._tape_of: tapes.append(of(*x)) or tapes[-1])
    compiled = stepped()
    assert tapes and all(tapes)
    for module in ("dca", "taping"):
        monkeypatch.setattr(f"torchsec.modelling.surrogate.{module}.can_compile", lambda: False)
    for found, wanted, tolerance in zip(compiled, stepped(), (1e-6, 1e-4), strict=True):
        close(found, wanted, tolerance)


@pytest.mark.slow
def test_the_layer_solves_steps_from_the_edge_of_a_constraint():
    problem = statements.SurfaceMulticast.draw(24)
    start = problem.project(tuple(x + 0.3 * randn(*x.shape) * x.abs().mean() for x in ts.solve(problem).solution))
    native, layered = (ts.solve(problem, "dca", init=start, steps=2, backend=x) for x in ("native", "cvxpylayers"))
    assert (layered.status <= ts.Status.STALLED).all()
    close(layered.value, native.value, 1e-3)


class Ordered(Program):
    fields = {"gains": ts.Field("channel", ("K",), role="gain"), "power": ts.Field("budget")}
    variables = {"p": Real("K", low=0)}

    def objective(self, x):
        return (self.gains * x.p).log1p().sum()

    def constraints(self, x):
        return {"power": at_most(x.p.sum(), self.power), "order": at_most(x.p[:-1] - x.p[1:], 0)}


class Null(Program):
    fields = {"h": ts.Field("channel", ("N",)), "g": ts.Field("channel", ("N",)), "power": ts.Field("budget")}
    variables = {"w": Complex("N")}

    def objective(self, x):
        return (self.h @ x.w).abs().square().log1p()

    def constraints(self, x):
        return {"power": at_most(x.w.abs().square().sum(), self.power), "null": at_most((self.g @ x.w).abs() ** 2, 0)}


def test_the_layer_copes_with_powers_in_order_and_with_a_null():
    ordered = ts.solve(Ordered(gains=[0.1, 0.2, 0.5, 4.0], power=0.3), "accelerated-dca", backend="cvxpylayers")
    h, g = randn(4, 4), randn(4, 4, seed=1)
    nulled = ts.solve(Null(h=h, g=g, power=1e4), "accelerated-dca", backend="cvxpylayers")
    assert ordered.status <= ts.Status.FEASIBLE and (nulled.status <= ts.Status.FEASIBLE).all()
    close(ordered.value, math.log(2.2), 1e-4)
    close(nulled.value, (1e4 * (h.norm(dim=1) ** 2 - ((h * g.conj()).sum(1).abs() / g.norm(dim=1)) ** 2)).log1p(), 1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 2},
        {"steps": 2, "backend": "cvxpylayers"},
        {"tol": 1e-8, "backward": "implicit"},
        {"tol": 1e-8, "backward": "truncated", "backward_steps": 30},
    ],
    ids=["unroll", "layer", "implicit", "truncated"],
)
@pytest.mark.sampled(2)
def test_the_solutions_gradient_in_every_mode(options):
    def received(h, name, **options):
        problem = ts.problems.SecureSensing(h=h, h_eve=randn(1, 2, seed=1), steering=[[1, 1j]], gain=1.2, power=1.0)
        return (ts.solve(problem, name, **options).solution.beams @ h.mT).abs().sum((1, 2))

    is_converged, h = "tol" in options, [randn(1, 1, 2, seed=2)]
    exact, measured = slopes(lambda x: received(x, "accelerated-dca" if is_converged else "dca", **options), h, 1e-5)
    if is_converged:
        # DCA stops too far from the optimum for a finite difference.
        measured = slopes(lambda x: received(x, None, tol=1e-10), h, 1e-3)[1]
    close(exact, measured, 5e-3)


@pytest.mark.parametrize("solver", [ts.solvers.DCA(steps=1), ts.models.GraphPredictor(1)], ids=["DCA", "predictor"])
def test_a_step_on_determinants_has_its_true_gradient(solver):
    problem = build("ofdm")[:2]
    close(
        *slopes(lambda h: solver(problem.replace(h_bob=h)).solution.covariance[:, 0, 0, 0].real, [problem.h_bob]), 1e-5
    )


def test_each_instance_gets_the_slopes_of_its_own_determinants():
    """Under `vmap`, torch solves with the first instance's LU factors where they broadcast."""
    problem = whitened()
    close(ts.solve(problem, "dca", steps=2).value[1], ts.solve(problem[1], "dca", steps=2).value, 1e-8)


def test_held_and_discrete_variables_stay_put():
    held = build("ris-downlink")[:2].holding(reflection=1.0)
    result = ts.solve(held, "accelerated-dca")
    assert (result.solution.reflection == 1).all()
    close(result.value, ts.solve(held, init=result.solution).value, 1e-3)
    problem = build("ris-downlink", phase_bits=1)[:2]
    result = ts.solve(problem, "accelerated-dca")
    assert (result.status == ts.Status.FEASIBLE).all() and problem.violation(result.solution).max() < 1e-8


def test_it_describes_its_split():
    text = ts.solvers.DCA().describe(build("ris-downlink"))
    assert "1. over beams and noise_covariance as F·Fᴴ\n  2. over reflection as angles" in text
    assert "2 × logarithm (downlink.py" in text and "'power':\n  1 × convex quadratic, to be small: kept" in text
    text = ts.solvers.AcceleratedDCA().describe(whitened())
    assert text.count("log-determinant") == 4 and "ρ" not in text
    assert "ρ found by backtracking:\n  div (efficiency.py" in ts.solvers.DCA().describe(build("efficiency"))
    with pytest.raises(ts.InputError, match="has a split of its own"):
        ts.solvers.DCA().describe(build("af"))


def test_its_description_cites_only_lines_of_the_statement():
    class Shared(statements.Subcarriers):
        def constraints(self, x):
            return super().constraints(x) | {"share": at_least(self.rates(self.bob, x) + 1, x.p.sum())}

    ts.solve(problem := Shared.draw(1))
    assert set(re.findall(r"(\w+)\.py", ts.solvers.DCA().describe(problem))) - {"test_dca"} == {"statements"}


def test_a_class_with_its_own_value_is_refused():
    class Hooked(Link):
        def _value(self, solution):
            return solution.w.abs().sum(1)

    for solver in (ts.solvers.DCA(), ts.models.GraphPredictor()):
        with pytest.raises(ts.InputError, match="works from the statement"):
            solver(Hooked(h=[1.0], power=1.0))


def test_an_untrained_unrolling_is_plain_dca():
    problem, model = whitened(), ts.models.UnrolledDCA(layers=2)
    result = model(problem)
    close(result.value, ts.solve(problem, "dca", steps=2).value, 1e-9)
    result.value.sum().backward()
    assert model.log_tangent_weight.grad.all() and model.log_relaxation.grad.all()


def test_a_value_without_a_bound_is_refused():
    class Unlimited(Link):
        def constraints(self, x):
            return {}

    with pytest.raises(ts.InputError, match="w"):
        ts.solve(Unlimited(h=[1.0, 2.0], power=1.0), "accelerated-dca", max_steps=20)


class Estimation(Program):
    """The least error of an estimate. The inverse has no bound of ours, and its argument's entries no sign."""

    fields = {"h": ts.Field("channel", ("Nt", "Nt"))}
    variables = {"q": Covariance("Nt")}
    minimise = True

    def objective(self, x):
        return torch.linalg.inv(self.h @ x.q @ self.h.mH).trace().real

    def constraints(self, x):
        return {"power": at_most(x.q.trace().real, 1.0)}


class Priced(Program):
    fields = {"gain": ts.Field("number")}
    variables = {"p": Real(low=0, high=3)}

    def objective(self, x):
        return torch.log(1 + self.gain * x.p) - x.p


@pytest.mark.parametrize(("solver", "tolerance"), [("accelerated-dca", 1e-3), (ts.models.GraphPredictor(), 3e-2)])
def test_closed_forms(solver, tolerance):
    problem = Estimation(h=randn(2, 3, 3))
    close(ts.solve(problem, solver).value, torch.linalg.svdvals(problem.h).reciprocal().sum(1).square(), tolerance)
    close(ts.solve(Priced(gain=[4.0, 0.5]), solver).solution.p, [0.75, 0.0], 10 * tolerance)
