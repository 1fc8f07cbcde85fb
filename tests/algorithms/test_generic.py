"""The generic solver, on problems that register nothing and have known optima."""

import sys
from typing import ClassVar, NamedTuple

import pytest
import torch

import torchsec as ts
from helpers import close, randn, relay_fields, ris_fields, slopes, wiretap
from torchsec.core.errors import GradientWarning, SearchWarning


class Powers(NamedTuple):
    powers: torch.Tensor


class Subcarriers(ts.Problem):
    """Water-filling."""

    fields: ClassVar = {"h": ts.Field("channel", ("N",)), "power": ts.Field("budget")}
    solution_type, solution_axes = Powers, {"powers": ("N",)}

    def __init__(self, h, power):
        super().__init__({"h": h, "power": power})

    def rates(self, solution):
        return (1 + self.h.abs().square() * solution.powers.real).log2()

    def _value(self, solution):
        return self.rates(solution).sum(1)

    def _violation(self, solution):
        shares = solution.powers.real / self.power[:, None]
        return (shares.sum(1) - 1).maximum(-shares.amin(1)).relu()

    def _project(self, solution):
        powers = solution.powers.real.relu()
        return Powers(powers / (powers.sum(1) / self.power).clamp(min=1)[:, None])


class Weakest(Subcarriers):
    """Channel inversion."""

    def _value(self, solution):
        return self.rates(solution).amin(1)


class StatedWeakest(Weakest):
    def _worst_case_terms(self, solution):
        return self.rates(solution)


def water_filling(h, power):
    floors = h.abs().pow(-2).sort(1).values
    level = ((power[:, None] + floors.cumsum(1)) / torch.arange(1, h.shape[1] + 1)).amin(1, keepdim=True)
    return (level / floors).log2().relu().sum(1)


POWERS = 10 ** torch.linspace(0, 3, 12).double()


@pytest.mark.parametrize("loss", [1.0, 1e-6])
def test_it_finds_water_filling_from_0_to_30_decibels(loss):
    result = ts.solve(Subcarriers(loss * randn(12, 6), POWERS / loss**2))
    assert ts.solver_names(Subcarriers) == ["generic"] and (result.status == ts.Status.CONVERGED).all()
    close(result.value, water_filling(randn(12, 6), POWERS), 1e-6)


def test_a_stated_worst_case_converges():
    result = ts.solve(StatedWeakest(randn(12, 4), POWERS))
    assert (result.status == ts.Status.CONVERGED).all()
    close(result.value, (1 + POWERS / randn(12, 4).abs().pow(-2).sum(1)).log2(), 1e-5)


def test_a_kink_is_not_called_converged_and_its_gradient_warns():
    h = randn(3, 4).requires_grad_()
    result = ts.solve(Weakest(h, 10.0), max_steps=100)
    assert (result.status != ts.Status.CONVERGED).all()
    with pytest.warns(GradientWarning, match="_worst_case_terms"):
        result.value.sum().backward()


@pytest.mark.parametrize("kind", [Subcarriers, StatedWeakest])
def test_gradients_match_finite_differences(kind):
    def answer(h, power):
        result = ts.solve(kind(h, power), tol=1e-7, starts=2)
        return result.value + result.solution.powers[:, 0]

    close(*slopes(answer, [randn(3, 3), POWERS[2:5]], 1e-4), 1e-3)


def test_the_seed_fixes_the_starts():
    first, again, other = (ts.solve(Subcarriers(randn(2, 6), 5.0), steps=0, starts=1, seed=x).value for x in (1, 1, 2))
    assert first.equal(again) and not first.equal(other)


def test_it_matches_our_own_defaults():
    relay = ts.problems.DFRelay(**relay_fields("", 4, 3, 2, power=4.0, relay_power=[1.0, 2.0, 3.0]))
    for problem in (wiretap(4, kind="both"), relay):
        close(ts.solve(problem, "generic").value, ts.solve(problem).value, 1e-4)


class Blind(torch.nn.Module):
    """Ignores the channel, and sends `level` on every subcarrier."""

    def __init__(self, level: float) -> None:
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(level))

    def forward(self, problem):
        return self.level * torch.ones_like(problem.h.real)


def test_training_reports_its_share_and_warns_when_that_is_small(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mine", sys.modules[__name__])
    fields = {"h": {"class_path": "Rayleigh", "init_args": {"shape": [3]}}, "power": 10}
    train = {"model": {"class_path": "mine.Blind", "init_args": {"level": 0.01}}, "steps": 1, "validation_size": 16}
    config = ts.configs.load({"problem": "mine.Subcarriers", "fields": fields, "train": train})
    with pytest.warns(RuntimeWarning, match="next to nothing.*'generic'"):
        assert 0 < ts.training.train(config, tmp_path / "run").share < 0.05
    rows = ts.study.compare(config.scenario(), {"generic": None, "blind": Blind(10.0)}, channels=8).rows
    assert 0.7 < rows["blind"].mean / rows["generic"].mean < 1


class Vector(NamedTuple):
    x: torch.Tensor


def own(value, project, h, **hooks):
    """A problem with one complex or real vector, from plain functions of the channel and that vector."""
    members = {
        "fields": {"h": ts.Field("channel", ("K", "N"))},
        "solution_type": Vector,
        "solution_axes": {"x": ("N",)},
    }
    members |= {name: (lambda self, s, f=f: f(self.h, s.x)) for name, f in (hooks | {"_value": value}).items()}
    members["_project"] = lambda self, s: Vector(project(s.x))
    members["_violation"] = lambda self, s: (s.x - project(s.x)).abs().amax(1)
    members["__init__"] = lambda self, h: ts.Problem.__init__(self, {"h": h})
    return type("Own", (ts.Problem,), members)(h)


def gains(h, x):
    return (h * x[:, None]).sum(2).abs().square()


def margin(h, x):
    return (1 + gains(h, x)[:, 0]).log2() - (1 + 25 * gains(h, x)[:, 1:].sum(1)).log2()


def in_ball(x):
    return x / (x.norm(dim=1, keepdim=True) / 20).clamp(min=1)


@pytest.mark.parametrize(
    "positive", [torch.relu, lambda x: x.clamp(min=0), lambda x: torch.maximum(torch.zeros_like(x), x)]
)
@pytest.mark.parametrize("in_terms", [False, True])
@pytest.mark.filterwarnings("error")
def test_a_positive_part_does_not_hide_the_optimum(positive, in_terms):
    h = randn(3, 4, 4)
    hooks = {"_worst_case_terms": lambda h, x: positive(margin(h, x))[:, None]} if in_terms else {}
    result = ts.solve(own(lambda h, x: positive(margin(h, x)), in_ball, h, **hooks), starts=4)
    close(result.value, ts.solve(ts.problems.MimoWiretap(h[:, :1], 5 * h[:, 1:], 400.0)).value, 1e-4)


def test_a_flat_value_is_said_aloud():
    problem = own(lambda h, x: margin(h, x) * (margin(h, x) > 0), in_ball, randn(1, 5, 4) * torch.arange(1, 6)[:, None])
    with pytest.warns(SearchWarning, match="no slope"):
        assert ts.solve(problem, starts=2).status == ts.Status.FEASIBLE


def aligned_rate(h, v):
    return (1 + (2 + (h[:, 0] * v).sum(1)).abs().square()).log2()


@pytest.mark.filterwarnings("error")
def test_wrapped_angles_pass_through_zero():
    h = randn(2, 1, 12)
    problem = own(lambda h, x: aligned_rate(h, torch.exp(2j * torch.pi * x.real)), lambda x: x.real % 1, h)
    close(ts.solve(problem, starts=2).value, (1 + (2 + h.abs().sum((1, 2))) ** 2).log2(), 1e-5)


def on_eight_levels(v):
    return torch.exp(0.25j * torch.pi * (4 * v.angle() / torch.pi).round())


@pytest.mark.parametrize(
    "project",
    [
        on_eight_levels,
        lambda v: v.sgn() + (on_eight_levels(v) - v.sgn()).detach(),
        lambda v: v.abs().clamp(max=1) * on_eight_levels(v),
    ],
    ids=["rounded", "straight through", "with a free modulus"],
)
def test_rounding_is_never_called_converged(project):
    with pytest.warns(SearchWarning, match="jumps"):
        result = ts.solve(own(aligned_rate, project, randn(2, 1, 12)), starts=2, max_steps=20)
    assert (result.status == ts.Status.FEASIBLE).all()


def test_constraints_do_not_drop_the_projection():
    class Stated(ts.problems.RisWiretap):
        """Its `_constraints` hold the power alone."""

    fields = ris_fields(2, (1, 1, 2), 8)
    result = ts.solve(Stated(**fields), "generic", starts=8)
    close(result.value, ts.solve(ts.problems.RisWiretap(**fields)).value, 1e-3)


def test_an_axis_that_no_field_has_is_named():
    class Placed(Subcarriers):
        solution_axes: ClassVar = {"powers": ("M",)}

    with pytest.raises(ts.InputError, match=r"axis 'M'.*self.sizes\['M'\]"):
        ts.solve(Placed(randn(3), 1.0))
