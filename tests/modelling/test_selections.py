"""Binary variables, and the solver `exhaustive`."""

import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import torchsec as ts
from helpers import close, randn, slopes
from related import abs2, stated
from torchsec.modelling import Binary, Complex, Phases, Real, at_least, at_most, equal


def strongest(count=2, seed=0, size=6, **fields):
    """One user is best served from its strongest antennas."""
    return stated(
        {"on": Binary("N", count=count), "w": Complex("N")},
        lambda self, x: abs2(self.h @ (x.on * x.w)).log1p(),
        lambda _, x: {"power": at_most(abs2(x.w).sum(), 2.0)},
        h=("N", randn(3, size, seed=seed)),
        **fields,
    )


def best_rate(problem, count):
    return (2 * (abs2(problem.h).sort(descending=True).values * (torch.arange(6) < count)).sum(1)).log1p()


def knapsack(seed=0, size=9):
    worth, weight = (1 + abs2(randn(3, size, seed=seed + k)) for k in (0, 1))
    problem = stated(
        {"taken": Binary("N")},
        lambda self, x: self.worth @ x.taken,
        lambda self, x: {"weight": at_most(self.weight @ x.taken, 8.0)},
        worth=("N", worth),
        weight=("N", weight),
    )
    choices = torch.tensor(list(itertools.product([0.0, 1.0], repeat=size))).double().T
    return problem, ((worth @ choices) * (weight @ choices <= 8)).amax(1)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (None, {}),
        (None, {"backend": "torch", "starts": 8}),
        ("exhaustive", {}),
        ("dca", {}),
        ("accelerated-dca", {}),
        ("dca", {"backend": "cvxpylayers"}),
    ],
)
@pytest.mark.sampled(2)
def test_each_solver_finds_the_strongest_antennas(solver, options):
    result = ts.solve(problem := strongest(), solver, **options)
    # DCA makes no swaps, so of two antennas that are nearly as strong it may keep either.
    close(result.value, best_rate(problem, 2), 1e-2 if "dca" in str(solver) else 1e-4)
    assert (result.solution.on.sort().values == torch.tensor([0, 0, 0, 0, 1, 1])).all()
    assert (result.status == ts.Status.FEASIBLE).all()


def test_a_count_may_differ_between_instances():
    counts = torch.tensor([1.0, 4.0, 6.0])
    problem = strongest("chains", chains=("", counts))
    for solver in (None, "exhaustive"):
        close(ts.solve(problem, solver).value, best_rate(problem, counts[:, None]), 1e-6)
    assert (problem.project((randn(3, 6, real=True), randn(3, 6))).on.sum(1) == counts).all()


@given(st.integers(0, 99))
@settings(max_examples=8)
def test_a_knapsack_lies_between_its_answer_and_its_bound(seed):
    problem, best = knapsack(seed)
    result, proven = ts.solve(problem), ts.solve(problem, "exhaustive")
    assert (result.value <= best + 1e-9).all() and (best <= result.bound + 1e-9).all()
    close(proven.value, best, 1e-12)
    assert (proven.bound == proven.value).all() and (proven.status == ts.Status.CONVERGED).all()


def test_an_assignment_is_proven_by_its_relaxation():
    worth = abs2(randn(3, 5, 5))
    problem = stated(
        {"pairs": Binary("I", "F", count=1)},
        lambda self, x: (self.worth * x.pairs).sum(),
        lambda _, x: {"once": equal(x.pairs.sum(0), 1)},
        worth=("I F", worth),
    )
    result = ts.solve(problem)
    close(result.value, [x[linear_sum_assignment(x, maximize=True)].sum() for x in worth], 1e-12)
    assert (result.status == ts.Status.CONVERGED).all()


def test_exhaustive_has_a_bound_where_the_rest_is_convex():
    """Each subcarrier that is in use costs a circuit's power."""
    gains = 4 * abs2(randn(3, 4))
    problem = stated(
        {"on": Binary("F"), "p": Real("F", low=0)},
        lambda _, x: x.p.sum() + x.on.sum(),
        lambda self, x: {"rate": at_least((self.gains * x.p).log1p().sum(), 4.0), "off": at_most(x.p, 50 * x.on)},
        True,
        gains=("F", gains),
    )
    ranked, counts = gains.sort(descending=True).values, torch.arange(1, 5)
    levels = ((4 - ranked.log().cumsum(1)) / counts).exp()
    best = (counts * (levels + 1) - (1 / ranked).cumsum(1)).where(levels * ranked >= 1, math.inf).amin(1)
    result = ts.solve(problem, "exhaustive")
    close(result.value, best, 1e-5)
    assert (result.bound <= best + 1e-9).all() and (result.status == ts.Status.CONVERGED).all()
    close(ts.solve(problem).value, best, 1e-5)


def least_power(switched):
    """Three of six antennas give two users an SINR of 3, by a product or by a limit on each antenna's power."""

    def constraints(self, x):
        heard = abs2(self.h @ (x.w if switched else x.on[:, None] * x.w))
        floors = {"sinr": at_least(heard.diagonal() / (heard.sum(1) - heard.diagonal() + 1), 3.0)}
        return floors | ({"off": at_most(abs2(x.w).sum(1), 1e3 * x.on)} if switched else {})

    variables = {"on": Binary("N", count=3), "w": Complex("N", "K")}
    return stated(variables, lambda _, x: abs2(x.w).sum(), constraints, True, h=("K N", randn(3, 2, 6)))


def test_a_limit_that_switches_an_antenna_off_is_the_same_as_a_product():
    result, best = ts.solve(least_power(True)), ts.solve(least_power(False), "exhaustive")
    close(result.value, best.value, 1e-6)
    is_off = best.solution.on == 0
    assert not result.solution.w[is_off].any() and (result.multipliers["off"].isnan() == is_off).all()
    assert (ts.solve(least_power(True), hold={"on": best.solution.on}).status == ts.Status.CONVERGED).all()


def test_as_many_users_are_admitted_as_their_floors_allow():
    gains = abs2(randn(4, 6))
    problem = stated(
        {"on": Binary("K"), "p": Real("K", low=0)},
        lambda _, x: x.on.sum(),
        lambda self, x: {"snr": at_least(self.gains * x.p, x.on), "power": at_most(x.p.sum(), 5.0)},
        gains=("K", gains),
    )
    close(ts.solve(problem).value, ((1 / gains).sort().values.cumsum(1) <= 5).sum(1), 0)


def test_exhaustive_tries_discrete_phases():
    h = randn(3, 5)
    problem = stated({"v": Phases("N", bits=2)}, lambda self, x: abs2(self.h @ x.v), h=("N", h))
    choices = torch.tensor(list(itertools.product([1, 1j, -1, -1j], repeat=5)), dtype=h.dtype)
    close(ts.solve(problem, "exhaustive").value, abs2(h @ choices.T).amax(1), 1e-12)


def test_exhaustive_proves_that_no_choice_is_feasible():
    problem = stated({"on": Binary(3)}, lambda _, x: x.on[0], lambda s, x: {"odd": equal(x.on.sum(), s.n)}, n=("", 1.5))
    with pytest.warns(RuntimeWarning, match="'odd' is missed"):
        assert ts.solve(problem, "exhaustive").status == ts.Status.INFEASIBLE


def test_exhaustive_refuses_with_the_count():
    with pytest.raises(ts.InputError, match=f"'on' can be chosen in {math.comb(40, 20):,} ways"):
        ts.solve(strongest(20, size=40), "exhaustive")
    with pytest.raises(ts.InputError, match="in 15 ways, and 10 are allowed"):
        ts.solve(strongest(), "exhaustive", max_choices=10)
    with pytest.raises(ts.InputError, match="needs a Binary variable or Phases with bits"):
        ts.solvers.Exhaustive()(ts.problems.SecureDownlink(h=[[1.0]], h_eve=[[0.5]], power=1.0))


@given(st.integers(1, 7), st.integers(1, 7), st.integers(1, 2))
def test_each_choice_and_each_swap_has_one_number(size, count, rows):
    variable = Binary(rows, size, count=(count := min(count, size)))
    variable.shape = (rows, size)
    choices = variable.choices(torch.arange(variable.choice_count))
    assert len(choices.unique(dim=0)) == math.comb(size, count) ** rows and (choices.sum(2) == count).all()
    if moves := int(variable.move_counts(choices[:1])):
        moved = variable.neighbours(choices[:1], torch.arange(moves)[None])[0]
        assert len(moved.unique(dim=0)) == ((choices - choices[0]).abs().sum((1, 2)) == 2).sum()


def test_holding_either_variable_and_starting_from_a_choice():
    problem, on = strongest(), torch.tensor([1.0, 0, 0, 0, 0, 1])
    close(ts.solve(problem, hold={"on": on}).value, (2 * abs2(problem.h * on).sum(1)).log1p(), 1e-6)
    best = (abs2(problem.h[:, :, None] + problem.h[:, None]).triu(1) / 4).amax((1, 2)).log1p()
    close(ts.solve(problem, hold={"w": 0.5}).value, best, 1e-12)
    close(ts.solve(problem, init=(on, torch.ones(6) / 2)).value, best_rate(problem, 2), 1e-6)


@pytest.mark.parametrize("solver", [None, "exhaustive"])
def test_the_gradient_is_that_at_the_choice_made(solver):
    problem = strongest()
    close(*slopes(lambda h: ts.solve(problem.replace(h=h), solver).value, [problem.h], 1e-4), 1e-4)


@pytest.mark.parametrize("model", [ts.models.BeamNetwork, ts.models.GraphPredictor])
@pytest.mark.sampled(2)
def test_a_model_makes_a_choice(model):
    result = model()(problem := strongest())
    assert problem.violation(result.solution).max() < 1e-9 and (result.value > 0.8 * best_rate(problem, 2)).all()


@pytest.mark.parametrize(
    ("count", "message"), [(7, "is 7, but 'on' has only 6"), (-1, "count"), (1.5, "count"), ("chain", "chain")]
)
def test_a_wrong_count_is_an_error(count, message):
    with pytest.raises(ts.InputError, match=message):
        strongest(count)
