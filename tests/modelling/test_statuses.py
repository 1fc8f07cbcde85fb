"""`CONVERGED` is earned, and a feasible start is never lost."""

import math
from types import SimpleNamespace

import pytest
import torch

import torchsec as ts
from cases import build
from helpers import close, randn
from torchsec.core.errors import SearchWarning
from torchsec.modelling import Complex, Covariance, Program, Real, at_least, at_most
from torchsec.modelling.evaluation import InTorch, OnTape
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.optimality import Examination, Verdict
from torchsec.modelling.statement import trace

CONVERGED = ts.Status.CONVERGED
SOLVERS = pytest.mark.parametrize(
    "options",
    [{}, {"backend": "torch", "max_steps": 100}, {"solver": "accelerated-dca", "max_steps": 20}],
    ids=["kernel", "torch", "dca"],
)


def stated(variables, objective, constraints=lambda s, x: {}, **members):
    members |= {"variables": variables, "objective": objective, "constraints": constraints}
    return type("Stated", (Program,), {"fields": {"c": ts.Field("data", ("N",))}} | members)


def power(x):
    return x.abs().square()


WATER = stated(
    {"p": Real("N", low=0)}, lambda s, x: (1 + s.c * x.p).log().sum(), lambda s, x: {"sum": at_most(x.p.sum(), 2.5)}
)
CAPACITY = stated(
    {"q": Covariance("N")},
    lambda s, x: torch.logdet(torch.eye(3) + s.c.sqrt()[:, None] * x.q * s.c.sqrt()).real,
    lambda s, x: {"sum": at_most(x.q.trace().real, 2.5)},
)
WORST = stated({"t": Real(low=-9, high=9)}, lambda s, x: torch.minimum(s.c[0] * x.t, s.c[1] * (3 - x.t)))
FAR = stated({"q": Real("N")}, lambda s, x: 1 / (1 + (x.q - 1e7 * s.c).square().sum()))
SATURATING = stated({"t": Real(low=0)}, lambda s, x: s.c[0] - 1 / (1 + x.t), lambda s, x: {"loose": at_most(-x.t, 1.0)})
FLAT = stated({"q": Real("N", low=-9, high=9)}, lambda s, x: (1 - (x.q - s.c).square().sum()).relu())
NAN = [math.nan]
POINTS = {
    "the optimum": (WATER, [1.5, 1.0, 0.0], [0.5], [], Verdict.OPTIMAL),
    "a wrong multiplier": (WATER, [1.5, 1.0, 0.0], [0.6], [], Verdict.NOT_STATIONARY),
    "a multiplier on a slack constraint": (WATER, [0.5, 0.0, 0.0], [1.0], [], Verdict.NOT_STATIONARY),
    "a negative multiplier": (
        stated({"p": Real(low=0)}, lambda s, x: -s.c[0] * x.p, lambda s, x: {"sum": at_most(x.p, 2.5)}),
        *(2.5, [-2.0], [], Verdict.NOT_STATIONARY),
    ),
    "a bound that should not bind": (WATER, [2.5, 0.0, 0.0], [1 / 3], [], Verdict.NOT_STATIONARY),
    "the best covariance": (CAPACITY, torch.diag(torch.tensor([1.5, 1, 0])), [0.5], [], Verdict.OPTIMAL),
    "too low a rank": (CAPACITY, torch.diag(torch.tensor([2.5, 0, 0])), [1 / 3], [], Verdict.NOT_STATIONARY),
    "a tie": (WORST, 1.0, [], [1 / 3], Verdict.OPTIMAL),
    "weights without a tie": (WORST, 2.0, [], [1 / 3], Verdict.NOT_STATIONARY),
    "a faint slope": (FAR, [1.0, 1.0, 1.0], [], [], Verdict.NOT_STATIONARY),
    "ever less gain": (SATURATING, 1e12, [0.0], [], Verdict.RUNS_AWAY),
    "a flat region": (FLAT, [5.0, 5.0, 5.0], [], NAN, Verdict.FLAT),
}


@pytest.mark.parametrize("evaluator", [OnTape, InTorch])
@pytest.mark.parametrize("case", POINTS)
def test_the_verdict_on_a_given_point(case, evaluator):
    kind, point, multipliers, weights, verdict = POINTS[case]
    problem, solution = kind(c=[[2.0, 1.0, 0.25]]).with_solution(point)
    solution = problem.solution_type(problem.typed(next(iter(kind.variables)), solution[0]))
    offered = {"multipliers": multipliers, "weights": weights}
    offered = SimpleNamespace(**{name: torch.tensor([x], dtype=torch.float64) for name, x in offered.items()})
    formulation = Formulation.of((traced := trace(problem)).statement, problem)
    examination = Examination(formulation, evaluator(formulation, traced, problem), problem, solution, offered, 1e-8)
    assert examination.verdicts.tolist() == [verdict]


@SOLVERS
@pytest.mark.filterwarnings("ignore")
def test_an_unbounded_problem_never_converges(options):
    kind = stated(
        {"w": Complex("N")}, lambda s, x: power(s.c @ x.w).log1p(), lambda s, x: {"first": at_most(power(x.w[0]), 1.0)}
    )
    assert (ts.solve(kind(c=randn(2, 3)), **options).status != CONVERGED).all()


@pytest.mark.parametrize("distance", [1e3, 1e5, 1e7])
def test_the_search_goes_on_to_a_far_optimum(distance):
    kind = stated({"q": Real("N")}, lambda s, x: (1e6 / (2500 + (x.q - s.c).square().sum())).log1p())
    result = ts.solve(kind(c=[distance, -distance / 2]))
    close(result.value, math.log(401), 1e-6)
    assert result.status == CONVERGED


@pytest.mark.parametrize("centre", [[0.0, 0.0], [1.0, -2.0]])
def test_an_optimum_of_zero_converges(centre):
    result = ts.solve(stated({"q": Real("N")}, lambda s, x: (x.q - s.c).square().sum(), minimise=True)(c=centre))
    assert result.status == CONVERGED and result.value < 1e-15


def test_a_dca_that_stops_where_nothing_moves_has_not_converged():
    kind = stated(
        {"w": Complex("N")}, lambda s, x: 1 + power(s.c @ x.w), lambda s, x: {"sum": at_most(power(x.w).sum(), 1.0)}
    )
    assert ts.solve(kind(c=randn(3)), "dca", init=torch.zeros(3)).status == ts.Status.STALLED


class LeastPower(Program):
    fields, variables, minimise = {"h": ts.Field("channel", ("M", "I", "Nt"))}, {"w": Complex("I", "Nt")}, True

    def objective(self, x):
        return power(x.w).sum()

    def constraints(self, x):
        received = power(self.h @ x.w.T)
        own = received.diagonal(0, 1, 2)
        return {"sinr": at_least(own / (received.sum(2) - own + 1), 2.0)}


def test_a_start_that_just_misses_a_copy_of_a_constraint_stays_near():
    h = randn(16, 1, 2, 3)
    start = ts.solve(LeastPower(h=h)).solution
    problem = LeastPower(h=torch.cat([h, h + 0.01 * randn(16, 1, 2, 3, seed=1)], 1))
    best = ts.solve(problem).value
    assert (problem.value(problem.project(start)) < 1.5 * best).all()
    for init in (start, 1e5 * torch.linalg.pinv(h[:, 0]).mT):
        result = ts.solve(problem, init=init)
        close(result.value / best, 1.0, 1e-5)
        assert (result.status == CONVERGED).all()


@pytest.mark.parametrize("options", [{"max_steps": 1, "starts": 2}, {"backend": "torch", "steps": 1}], ids=repr)
def test_a_feasible_start_comes_back_with_its_own_slack_and_gradient(options):
    kind = stated(
        {"p": Real("N", low=0)}, lambda s, x: (s.c * x.p).amin(), lambda s, x: {"sum": at_most(x.p.sum(), 7.0)}
    )
    gains = torch.tensor([1.0, 0.5, 0.25], dtype=torch.float64, requires_grad=True)
    start = torch.tensor([1.0 - 1e-9, 2.0, 4.0], dtype=torch.float64)
    result = ts.solve(kind(c=gains), init=start, **options)
    assert result.value >= 1 - 1e-9 and result.status != ts.Status.NOT_FOUND
    close(result.slack["sum"], 7 - result.solution.p.sum(), 1e-12)


@pytest.mark.parametrize(
    ("case", "solver"),
    [("sensing", "dca"), ("af", "dca"), ("broadcast", "gradient"), ("ofdma", "sca-dual"), ("ris", "alternating")],
)
def test_no_iterative_solver_loses_a_feasible_start(case, solver):
    best = ts.solve(problem := build(case))
    assert (ts.solve(problem, solver, init=best, max_steps=1).value >= best.value * (1 - 1e-7)).all()


def test_a_solver_that_ends_infeasible_returns_the_start():
    class Lost(ts.Solver):
        improves_start = True

        def run(self, problem, start):
            return ts.Outcome(problem.solution_type(10 + start.p))

    start = torch.tensor([1.0, 0.5, 0.0], dtype=torch.float64, requires_grad=True)
    result = Lost()(WATER(c=[2.0, 1.0, 0.25]), start)
    assert result.status == ts.Status.STALLED and torch.equal(result.solution.p, start)
    close(torch.autograd.grad(result.value, start)[0][:2], [2 / 3, 2 / 3], 1e-12)


def test_a_baseline_keeps_to_its_own_scheme():
    best = ts.solve(problem := build("noise"))
    assert not ts.solve(problem, "no-noise", init=best).solution.noise_covariance.any()


def test_a_miss_that_no_constraint_shows_is_still_explained():
    kind = stated({"t": Real(low=0, high=1)}, lambda s, x: x.t, lambda s, x: {"tiny": at_most(s.c * x.t.exp(), 0)})
    with pytest.warns(SearchWarning, match="no feasible solution was found: the last point misses a limit of zero"):
        ts.solve(kind(c=[1e-12]))


class MixedScales(Program):
    fields, variables, minimise = {"target": ts.Field("data", ("N",))}, {"q": Real("N")}, True

    def objective(self, x):
        return 1 + (x.q / self.target - 1).square().sum()


@pytest.mark.parametrize("solver", ["quasi-newton", "generic"])
def test_a_stiff_entry_hides_no_slope_in_another(solver):
    start = torch.tensor([1.00000001e-6, 1.00001, 4.75], dtype=torch.float64)
    result = ts.solve(MixedScales(target=[1e-6, 1.0, 1e6]), solver, init=start)
    assert result.status != ts.Status.CONVERGED or result.value < 1.001


class Valley(Program):
    fields, variables, minimise = {"stiffness": ts.Field("number")}, {"q": Real(2)}, True

    def objective(self, x):
        return 1 + self.stiffness * (x.q[1] - x.q[0] ** 2) ** 2 + (1 - x.q[0]) ** 2


def test_steep_walls_excuse_no_gain_along_a_valley():
    result = ts.solve(Valley(stiffness=[1e2, 1e6]), "generic")
    assert result.status[0] == ts.Status.CONVERGED
    assert result.status[1] != ts.Status.CONVERGED or result.value[1] < 1.002
