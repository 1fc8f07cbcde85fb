"""What a statement gets without asking, held to closed forms."""

import itertools
import math
import pickle

import pytest
import torch

import torchsec as ts
from helpers import close, randn, slopes
from torchsec.core.errors import KernelWarning, SearchWarning
from torchsec.modelling import Complex, Covariance, Phases, Program, Real, at_least, at_most


class WaterFilling(Program):
    fields = {"gains": ts.Field("number", ("N",)), "power": ts.Field("budget")}
    variables = {"p": Real("N", low=0)}

    def objective(self, x):
        return (1 + self.gains * x.p).log().sum()

    def constraints(self, x):
        return {"power": at_most(x.p.sum(), self.power), "peak": at_most(x.p, 100 * self.power)}


class Surface(Program):
    fields = {"direct": ts.Field("channel"), "paths": ts.Field("channel", ("N",)), "power": ts.Field("budget")}
    variables = {"reflection": Phases("N", bits="bits"), "p": Real(low=0, high="power")}
    defaults = {"bits": None}

    def objective(self, x):
        return x.p * (self.direct + self.paths @ x.reflection).abs().square()


class Capacity(Program):
    fields = {"h": ts.Field("channel", ("Nr", "Nt")), "power": ts.Field("budget"), "noise": ts.Field("noise")}
    variables = {"q": Covariance("Nt")}

    def objective(self, x):
        received = torch.eye(len(self.h)) + self.h @ x.q @ self.h.mH / self.noise
        return torch.linalg.slogdet(received)[1] / math.log(2)

    def constraints(self, x):
        return {"power": at_most(x.q.trace().real, self.power)}


def water(**changes):
    """The level is 2, so the powers are 1.5, 1 and 0."""
    return WaterFilling(**{"gains": [2.0, 1.0, 0.25], "power": 2.5} | changes)


@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_water_filling_with_its_slacks_and_multipliers(backend):
    result = ts.solve(water(), backend=backend)
    assert result.status == ts.Status.CONVERGED
    close(result.value, math.log(8), 1e-7)
    close(result.solution.p, [1.5, 1.0, 0.0], 1e-3)
    close(result.multipliers["power"], 0.5, 1e-3)
    close(result.multipliers["peak"], [0.0, 0.0, 0.0], 1e-9)
    close(result.slack["power"], 0.0, 1e-6)
    close(result.slack["peak"], 250 - result.solution.p, 1e-9)


def test_a_covariance_reaches_the_capacity_at_every_rank_and_in_watts():
    h, power = 1e-6 * randn(3, 1, 6, 6), torch.tensor([1e-3, 0.1, 100.0]).double()
    result = ts.solve(Capacity(h=h, power=power, noise="-100 dBm"))
    close(result.value, ts.solve(ts.problems.MimoWiretap(h, 0 * h, power, noise=1e-13)).value, 1e-5)


def test_phases_line_up_and_levels_match_an_enumeration():
    direct, paths = randn(8), randn(8, 5, seed=1)
    close(
        ts.solve(Surface(direct=direct, paths=paths, power=2.0)).value,
        2 * (direct.abs() + paths.abs().sum(1)) ** 2,
        1e-5,
    )
    choices = torch.tensor(list(itertools.product([1, 1j, -1, -1j], repeat=5))).to(paths)
    result = ts.solve(Surface(direct=direct, paths=paths, power=2.0, bits=2))
    close(result.value, 2 * (direct[:, None] + paths @ choices.T).abs().square().amax(1), 1e-6)
    close(result.solution.reflection**4, torch.ones_like(paths), 1e-12)


def test_a_held_variable_keeps_its_value():
    problem = Surface(direct=randn(4), paths=randn(4, 5, seed=1), power=2.0)
    close(ts.solve(problem, hold={"reflection": 0}).value, 2 * problem.direct.abs().square(), 1e-6)
    drawn = ts.solve(problem, hold={"reflection": "random"})
    close(drawn.solution.reflection.abs(), torch.ones(4, 5), 1e-12)
    close(drawn.value, 2 * (problem.direct + (problem.paths * drawn.solution.reflection).sum(1)).abs().square(), 1e-6)
    close(ts.solve(problem.holding(p=1.0)).value, ts.solve(problem).value / 2, 1e-5)


def test_a_start_stays_on_the_kernel_and_in_its_basin():
    class TwoHills(Program):
        fields = {"tilt": ts.Field("number")}
        variables = {"t": Real(low=-2, high=2)}

        def objective(self, x):
            return self.tilt * x.t - (x.t**2 - 1) ** 2

    problem = TwoHills(tilt=0.1)
    assert ts.solve(problem).solution.t > 1
    assert -1 < ts.solve(problem, init=(torch.tensor(-1.1),), backend="kernel").solution.t < -0.9


def test_gradients_of_the_value_and_the_solution():
    gains = torch.tensor([2.0, 1.0, 0.25], dtype=torch.float64, requires_grad=True)
    power = torch.tensor(2.5, dtype=torch.float64, requires_grad=True)
    result = ts.solve(water(gains=gains, power=power))
    on_gains, on_power = torch.autograd.grad(result.value, (gains, power), retain_graph=True)
    close(on_gains, [1.5 / 4, 1 / 2, 0.0], 1e-4)
    close(on_power, 0.5, 1e-4)
    # p₀ = (P + 1/g₁ − 1/g₀) / 2
    on_gains, on_power = torch.autograd.grad(result.solution.p[0], (gains, power))
    close(on_gains, [1 / 8, -1 / 2, 0.0], 1e-3)
    close(on_power, 0.5, 1e-3)


def test_the_gradient_of_a_covariance_matches_finite_differences():
    def corner(h):
        return ts.solve(Capacity(h=h, power=3.0), tol=1e-12).solution.q[..., 0, 1].real

    close(*slopes(corner, [randn(3, 2, 3)], 1e-3), 2e-3)


def test_a_changed_statement_never_meets_a_stale_trace():
    target, settings = torch.tensor([1.0, 2.0], dtype=torch.float64), {"scale": 1.0}

    class Nearest(Program):
        fields = {"offset": ts.Field("number")}
        variables = {"t": Real(2, low=-50, high=50)}
        minimise, shift = True, 0.0

        def objective(self, x):
            return 1 + (x.t - settings["scale"] * target - self.offset - self.shift).square().sum()

    def answer():
        return ts.solve(Nearest(offset=1.0)).solution.t

    close(answer(), [2.0, 3.0], 1e-3)
    target.mul_(2)
    close(answer(), [3.0, 5.0], 1e-3)
    target = torch.tensor([0.0, -1.0], dtype=torch.float64)
    close(answer(), [1.0, 0.0], 1e-3)
    settings["scale"] = 3.0
    close(answer(), [1.0, -2.0], 1e-3)
    Nearest.shift = 4.0
    close(answer(), [5.0, 2.0], 1e-3)
    Nearest.objective = lambda self, x: 1 + (x.t + self.offset).square().sum()
    close(answer(), [-1.0, -1.0], 1e-3)


def test_a_captured_tensor_gets_its_gradient():
    weights = torch.ones(3, dtype=torch.float64, requires_grad=True)

    class Weighted(WaterFilling):
        def objective(self, x):
            return weights @ (1 + self.gains * x.p).log()

    ts.solve(Weighted(gains=[2.0, 1.0, 0.25], power=2.5)).value.backward()
    close(weights.grad, [math.log(4), math.log(2), 0.0], 1e-3)


@pytest.mark.parametrize(
    "logs",
    [
        lambda gains, p: torch.vmap(lambda a, b: (1 + a * b).log())(gains, p),
        lambda gains, p: torch.vmap(lambda a: (1 + a * p).log(), out_dims=1)(gains).diagonal(),
        lambda gains, p: torch.vmap(lambda a: a.log(), in_dims=1)((1 + gains * p)[None])[:, 0],
        lambda gains, p: torch.vmap(lambda _: (1 + gains * p).log())(gains)[1],
    ],
    ids=["pairs", "moved output", "moved input", "unused input"],
)
def test_a_statement_may_use_vmap(logs):
    class Mapped(WaterFilling):
        def objective(self, x):
            return logs(self.gains, x.p).sum()

    result = ts.solve(Mapped(gains=[2.0, 1.0, 0.25], power=2.5), backend="kernel")
    close(result.value, math.log(8), 1e-6)


def test_nested_vmaps_are_refused():
    class Nested(WaterFilling):
        def objective(self, x):
            return torch.vmap(lambda a: torch.vmap(lambda b: (1 + a * b).log())(x.p))(self.gains).trace()

    with pytest.raises(ts.InputError, match=r"test_program.py, line \d+: runs one torch.vmap inside another"):
        ts.solve(Nested(gains=[2.0, 1.0], power=1.0))


def test_a_view_of_a_captured_tensor_is_captured_too():
    weights = torch.ones(2, 3, dtype=torch.float64)
    second = weights[1]

    class Weighted(WaterFilling):
        def objective(self, x):
            return (weights[0] * second) @ (1 + self.gains * x.p).log()

    problem = Weighted(gains=[2.0, 1.0, 0.25], power=2.5)
    close(ts.solve(problem).value, math.log(8), 1e-6)
    second *= 2
    close(ts.solve(problem).value, 2 * math.log(8), 1e-6)


def test_a_branch_on_a_field_is_taken_for_each_instance():
    class Switched(WaterFilling):
        def objective(self, x):
            return super().objective(x) if self.power > 2 else x.p[0]

    close(
        ts.solve(Switched(gains=[2.0, 1.0, 0.25], power=[2.5, 1.0, 2.5])).value, [math.log(8), 1.0, math.log(8)], 1e-6
    )


@pytest.mark.parametrize(("backend", "status"), [(None, ts.Status.INFEASIBLE), ("torch", ts.Status.NOT_FOUND)])
def test_a_missed_constraint_is_named_and_never_converged(backend, status):
    class Demanding(WaterFilling):
        def constraints(self, x):
            return super().constraints(x) | {"floor": at_least(x.p[2], 3.0)}

    with pytest.warns(SearchWarning, match="is missed in 1 of 2, by up to"):
        result = ts.solve(Demanding(gains=[2.0, 1.0, 0.25], power=[2.5, 5.5]), backend=backend)
    assert result.status.tolist() == [status, ts.Status.CONVERGED]
    close(result.value[1], math.log(8 * 1.75), 1e-6)
    assert result.slack["floor"][0] + result.slack["power"][0] < -0.499


def test_a_projection_is_feasible_and_leaves_a_feasible_point_alone():
    problem, inside = water(), torch.tensor([0.5, 0.5, 0.5]).double()
    close(problem.project((inside,)).p, inside, 1e-12)
    assert problem.violation(problem.project((torch.tensor([30.0, -2.0, 5.0]),))) < 1e-8


def test_a_problem_and_its_result_survive_pickling_and_files(tmp_path):
    result = ts.solve(pickle.loads(pickle.dumps(water(power=[2.5, 4.0]))))
    close(pickle.loads(pickle.dumps(result)).slack["peak"], result.slack["peak"], 0)
    close(result.value[0], math.log(8), 1e-7)


def test_an_operation_that_the_kernel_lacks_warns_and_is_still_solved():
    class Rare(Program):
        fields = {"level": ts.Field("number")}
        variables = {"t": Real(low=1, high=3)}
        minimise = True

        def objective(self, x):
            return self.level + torch.lgamma(x.t)

    with pytest.warns(KernelWarning, match="lgamma"):
        close(ts.solve(Rare(level=1.0)).solution.t, 1.461632, 1e-3)


MISTAKES = {
    "is complex": lambda self, x: (self.h @ x.w).sum(),
    "must be one number": lambda self, x: x.w.abs(),
    "a branch from the variable 'x.w'": lambda self, x: x.w.real.sum() if x.w.real.sum() > 0 else -x.w.real.sum(),
    "takes a Python number": lambda self, x: torch.tensor(math.log(x.w.abs().sum())),
    "detaches": lambda self, x: (x.w * x.w.detach()).real.sum(),
    "draws random numbers": lambda self, x: (x.w * torch.randn(3)).real.sum(),
    "fails on one instance": lambda self, x: (self.h.T @ x.w).abs().sum(),
    "log gives NaN": lambda self, x: (-1 - x.w.abs().square().sum()).log(),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_at_its_line(message):
    class Mistaken(Program):
        fields = {"h": ts.Field("channel", ("K", "Nt"))}
        variables = {"w": Complex("Nt")}
        objective = MISTAKES[message]

        def constraints(self, x):
            return {"power": at_most(x.w.norm(), 1.0)}

    with pytest.raises(ts.InputError, match=message) as caught:
        ts.solve(Mistaken(h=randn(2, 3)))
    assert "test_program.py" in str(caught.value) and str(Mistaken.objective.__code__.co_firstlineno) in str(
        caught.value
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"variables": {"p": Real("M", low=0)}}, "M: is an axis that no field has"),
        ({"variables": WaterFilling.variables | {"spare": Real("N")}}, "uses 'spare'"),
        ({"constraints": lambda self, x: {}}, "bounds 'p'"),
        ({"constraints": lambda self, x: {"power": x.p.sum() <= self.power}}, "at_most"),
        ({"constraints": lambda self, x: [at_most(x.p, 1)]}, "must return a dict"),
    ],
)
def test_a_mistake_in_the_declaration_is_named(changes, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(type("Mistaken", (WaterFilling,), changes)(gains=[2.0, 1.0], power=1.0))


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_a_loose_tolerance_still_gives_feasible_answers(tol):
    problem = ts.configs.load("secure-sensing").scenario().sample(8)
    loose = ts.solve(problem, tol=tol)
    assert (loose.status == ts.Status.CONVERGED).all() and (problem.violation(loose.solution) < 1e-6).all()
    close(loose.value / ts.solve(problem).value, torch.ones(8), 10 * tol)


def test_an_offered_start_finds_a_peak_that_random_ones_miss():
    class Needle(Program):
        fields = {"place": ts.Field("number", ("N",))}
        variables = {"p": Real("N", low=0, high=1)}

        def objective(self, x):
            return 2 * (-1e4 * (x.p - self.place).tanh().square().sum()).exp() + x.p.mean()

    class Guided(Needle):
        def starts(self):
            return [{"p": self.place + 1e-3}]

    places = [[0.2, 0.3, 0.4, 0.5], [0.1, 0.1, 0.6, 0.2]]
    close(ts.solve(Needle(place=places)).value, [1.0, 1.0], 1e-6)
    close(ts.solve(Guided(place=places)).value, [2.35, 2.25], 1e-4)
