"""A shipped problem is a statement, which a subclass can change. One that writes its own hooks keeps them."""

import inspect

import pytest
import torch

import torchsec as ts
from cases import CASES, build
from helpers import close, randn
from torchsec.modelling import Program, Real, at_least, at_most
from torchsec.modelling.lifted import linear_beams
from torchsec.problems import AFRelay, Broadcast, MimoWiretap, OFDMAJamming, SecureDownlink

STATED = [case for case in CASES if isinstance(build(case), Program) and case not in ("movable", "star-ris")]


def as_class(kind, problem):
    return kind(**problem.field_tensors(), **problem.option_values)


def restated(problem):
    """The same problem, of which the package knows only the statement."""

    class Same(type(problem)):
        def objective(self, x):
            return 2 * super().objective(x)

    return as_class(Same, problem)


@pytest.mark.parametrize("case", STATED)
def test_a_subclass_gets_the_kernel_and_its_parents_optimum(case):
    problem = build(case)[:3]
    changed, best = restated(problem), ts.solve(problem)
    assert ts.solver_names(changed) == ["quasi-newton", "dca", "accelerated-dca"]
    close(changed.value(best.solution), 2 * best.value, 1e-8)
    result = ts.solve(changed, backend="kernel")
    close(result.value, 2 * best.value, 2e-3)
    assert problem.violation(result.solution).max() < 1e-6


class Capped(SecureDownlink):
    fields = SecureDownlink.fields | {"antenna_power": ts.Field("budget", ("Nt",))}

    def constraints(self, x):
        sent = x.beams.abs().square().sum(0) + x.noise_covariance.diagonal().real
        return super().constraints(x) | {"antenna_power": at_most(sent, self.antenna_power)}


def test_a_subclass_adds_a_field_and_a_constraint():
    h = randn(4, 1, 3)
    result = ts.solve(Capped(h, torch.zeros(1, 3), 9.0, antenna_power=2.0))
    close(result.value, torch.log2(1 + 2 * h.abs().sum((1, 2)).square()), 1e-6)


def test_a_statement_may_use_its_parents_rates():
    class Fair(SecureDownlink):
        def objective(self, x):
            return self.rates(x).amin()

    close(ts.solve(Fair([[2.0, 0.0], [0.0, 1.0]], [[0.0, 0.0]], 3.75)).value, torch.tensor(2.0).double(), 1e-6)


def test_a_subclass_adds_a_variable_beside_one_whose_shape_is_an_option():
    class MaxMin(Broadcast):
        variables = Broadcast.variables | {"level": Real()}

        def objective(self, x):
            return x.level

        def constraints(self, x):
            return super().constraints(x) | {"rates": at_least(self.user_rates(x), x.level)}

    problem = MaxMin([[[2.0, 0.0]], [[0.0, 1.0]]], 3.75, streams=2)
    result = ts.solve(problem)
    assert result.solution.precoder.shape == (2, 2, 2) and abs(result.value - 2) < 1e-5
    with pytest.raises(ts.InputError, match="only the variables of Broadcast"):
        ts.solve(problem, ts.solver(Broadcast, "learned"))


def test_a_solver_for_one_statement_refuses_another():
    problem = build("downlink")
    with pytest.raises(ts.InputError, match="NoNoise solves"):
        ts.solvers.NoNoise()(restated(build("noise")))
    assert type(ts.solvers.RZF().method_for(restated(problem))) is linear_beams.Regularised
    with pytest.raises(ts.InputError, match="cannot hold a variable"):
        ts.solve(problem.holding(noise_covariance=0.0), "dca")
    with pytest.raises(ts.InputError, match="cannot hold a variable"):
        ts.solve(build("multicast").holding(source_gain=1.0))


@pytest.mark.parametrize(("case", "name", "held"), [("ris", "reflection", 0.0), ("ofdma", "jam_power", 0.0)])
def test_holding_a_variable_gives_the_familys_baseline(case, name, held):
    problem = build(case)
    baseline = ts.solve(problem, {"ris": "no-ris", "ofdma": "no-jamming"}[case])
    close(ts.solve(problem, hold={name: held}).value, baseline.value, 1e-5)


@pytest.mark.parametrize("case", ["downlink", "noise", "cognitive", "ofdma", "broadcast", "ris"])
@pytest.mark.sampled(2)
def test_a_subclass_with_its_own_value_is_solved_for_that(case):
    problem = build(case)[:1]

    class Costly(type(problem)):
        def _value(self, solution):
            return super()._value(solution) - 50 * solution[0].abs().flatten(1).sum(1).square()

    changed = as_class(Costly, problem)
    result = ts.solve(changed, starts=2, max_steps=40)
    close(result.value, changed.value(result.solution), 1e-9)
    assert result.value > -1e-2 and changed.value(ts.solve(problem).solution) < -1


def test_a_subclass_that_changes_nothing_keeps_the_shipped_models():
    class Mine(AFRelay):
        pass

    problem = build("af")
    assert issubclass(AFRelay, AFRelay) and Mine.name == AFRelay.name
    close(ts.solve(as_class(Mine, problem), "learned").value, ts.solve(problem, "learned").value, 1e-12)


def test_a_subclass_may_set_a_field_in_its_own_constructor():
    class Labelled(MimoWiretap):
        fields = MimoWiretap.fields | {"distance": ts.Field("number")}

        def __init__(self, h_bob, h_eve, distance):
            super().__init__(h_bob, h_eve, 0.75)
            self.distance = torch.tensor(distance)

    assert abs(ts.solve(Labelled([[2.0, 0.0]], [[0.0, 1.0]], 3.0), backend="kernel").value - 2) < 1e-6


def test_the_first_fields_go_by_position():
    parameters = inspect.signature(AFRelay).parameters.values()
    by_position = [x.name for x in parameters if x.kind == x.POSITIONAL_OR_KEYWORD]
    assert by_position == ["h_sr", "h_rd", "h_re", "source_power", "power"]
    with pytest.raises(ts.InputError, match="h_sr: is given twice"):
        AFRelay([1.0], [1.0], [[0.0]], 3.0, 2.0, h_sr=[1.0])
    with pytest.raises(ts.InputError, match="relay_power, noise"):
        AFRelay([1.0], [1.0], [[0.0]], 3.0, 2.0, 1.0)


def test_a_projection_meets_each_budget_in_turn_by_scaling():
    relay = AFRelay([1.0, 1.0], [1.0, 1.0], [[0.0, 0.0]], 1.0, 1.0, relay_power=[1.0, 9.0])
    close(relay.project([4.0, 1.0]).weights, torch.tensor([0.5, 0.5]).double().sqrt(), 1e-12)
    jammed = OFDMAJamming([1.0, 1.0], [1.0, 1.0], [[1.0, 1.0]] * 2, [1.0, 1.0], [1.0, 5.0], [2.0, 9.0])
    source, jam = jammed.project(([3.0, 3.0], [[3.0, 1.0], [2.0, -1.0]]))
    assert source.tolist() == [1.0, 3.0] and jam.tolist() == [[1.5, 0.5], [2.0, 0.0]]
    assert relay.replace(relay_power=[0.0, 1.0]).violation([1e-9, 0.0]) == torch.inf
