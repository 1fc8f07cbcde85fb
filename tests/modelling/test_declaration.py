"""Fields and class attributes as users write them."""

import warnings

import numpy as np
import pytest
import scipy.io
import torch

import torchsec as ts
from helpers import close, randn
from torchsec.core.errors import SpellingWarning
from torchsec.modelling import Complex, Program, Real, at_least


class LeastPower(Program):
    fields = {"h": ts.Field("channel", (3,)), "snr": ts.Field("target")}
    variables = {"w": Complex(3)}
    minimize = True

    def objective(self, x):
        return x.w.abs().square().sum()

    def constraints(self, x):
        return {"snr": at_least((self.h @ x.w).abs().square(), self.snr)}


def test_minimize_a_numbered_axis_and_a_target_in_decibels():
    h = randn(5, 3)
    close(ts.solve(LeastPower(h=h, snr="20 dB")).value, 100 / h.abs().square().sum(1), 1e-6)
    assert "[3]" in str(LeastPower(h=h, snr=1.0))


def test_the_nearest_spelling_decides():
    assert not type("Back", (LeastPower,), {"minimise": False}).minimise
    assert type("Same", (LeastPower,), {}).minimise
    with pytest.raises(ts.InputError, match="different values"):
        type("Both", (LeastPower,), {"minimise": False, "minimize": True})


def test_a_numbered_axis_is_checked_drawn_swept_and_read(tmp_path):
    with pytest.raises(ts.InputError, match=r"h: expected shape \[..., 3\], got \(4,\)"):
        LeastPower(h=randn(4), snr=1.0)
    scenario = ts.channels.Scenario(LeastPower, h=ts.channels.Rayleigh((3,)), snr="10 dB")
    comparison = ts.study.compare(scenario, ["default"], channels=4, early_stops=False)
    assert comparison.plan.unit == "dB" and comparison.plan.in_unit(min(comparison.sweep)) == -10
    scipy.io.savemat(tmp_path / "h.mat", {"h": (h := randn(5, 3)).T.numpy()})
    for steps in ("", "[3,batch]"):
        close(ts.channels.read_problem(LeastPower, h=f"{tmp_path}/h.mat{steps}", snr="3dB").h, h, 0)


def test_a_numbered_axis_bounds_a_variable():
    class Corner(Program):
        fields = {"size": ts.Field("number", (2,))}
        variables = {"q": Real(2, low=0, high="size")}

        def objective(self, x):
            return x.q.prod()

    close(ts.solve(Corner(size=[[2.0, 3.0], [1.0, 5.0]])).value, [6.0, 5.0], 1e-6)


def test_a_rate_takes_no_decibels():
    with pytest.raises(ts.InputError, match=r"rate: .* cannot be given in dB"):
        ts.problems.WiretapMinPower(h_bob=[[1.0]], h_eve=[[0.0]], rate="3 dB")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"kind": "power"}, "unknown kind of field"), ({"kind": "channel", "role": "gains"}, "did you mean 'gain'")],
)
def test_an_unknown_kind_of_field_is_refused(arguments, message):
    with pytest.raises(ts.InputError, match=message):
        ts.Field(**arguments)


@pytest.mark.parametrize(
    ("base", "name", "value", "meant"),
    [
        (LeastPower, "constraint", lambda self, x: {}, "constraints"),
        (LeastPower, "subject_to", lambda self, x: {}, "constraints"),
        (LeastPower, "start", lambda self: [], "starts"),
        (LeastPower, "maximize", True, "minimise"),
        (LeastPower, "Minimise", False, "minimise"),
        (LeastPower, "default", {}, "defaults"),
        (LeastPower, "value_units", "W", "value_unit"),
        (ts.problems.RisDownlink, "link", lambda self, x: None, "links"),
        (ts.Problem, "_worst_case_term", lambda self, x: None, "_worst_case_terms"),
        (ts.solvers.IterativeSolver, "default_tols", 1e-3, "default_tol"),
    ],
)
def test_a_near_miss_gets_a_warning(base, name, value, meant):
    with pytest.warns(SpellingWarning, match=f"Mine.{name}: .* did you mean '{meant}'"):
        type("Mine", (base,), {name: value})


def test_a_helper_with_a_like_name_gets_none():
    with warnings.catch_warnings(action="error"):

        class Helped(LeastPower):
            start = torch.zeros(2)

            def constraint(self, x):
                return at_least(x.w.real.sum(), 1.0)

            def objective(self, x):
                return self.constraint(x).amount

    assert Helped.starts is Program.starts


def test_matlabs_order_of_axes_is_named():
    with pytest.raises(ts.InputError, match=r"do not broadcast.*MATLAB's order"):
        ts.problems.MimoWiretap(np.ones((2, 4, 100)), np.ones((3, 4, 100)), power=1.0)
    with pytest.raises(ts.InputError, match=r"Nt=.*MATLAB's order"):
        ts.problems.MimoWiretap(np.ones((2, 4, 100)), np.ones((3, 4)), power=1.0)
    with pytest.raises(ts.InputError, match=r"h_eve has \(6,\)$"):
        ts.problems.MimoWiretap(np.ones((5, 2, 4)), np.ones((6, 3, 4)), power=1.0)


def test_tied_weights_are_saved(tmp_path):
    ts.models.save(ts.models.Custom(Tied()), tmp_path / "tied.safetensors")
    loaded = next(x for x in ts.models.load(tmp_path / "tied.safetensors").modules() if isinstance(x, Tied))
    assert loaded.first.weight is loaded.second.weight


class Tied(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.first = self.second = torch.nn.Linear(2, 2)
