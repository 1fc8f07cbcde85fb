"""The worst case over bounded errors."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsec as ts
from cases import CASES, build
from helpers import close, randn, robust_fields, slopes
from related import abs2, stated
from torchsec.algorithms import trust_region
from torchsec.cli import main
from torchsec.modelling import Complex, Covariance, Program, Real, at_most, equal
from torchsec.problems import ArtificialNoiseWiretap, BoundedCSI, SecureDownlink
from uncertain import LeastPower, by_li_and_ma, by_s_procedure, sinrs


def least_power(gain=1.0, count=3, radius=0.1):
    return BoundedCSI(LeastPower(h=gain * randn(count, 3, 4), sinr=3.0, noise=gain**2), {"h": gain * radius}, "I")


def one_link(objective, count=3):
    return stated(
        {"w": Complex("N")},
        lambda self, x: objective(self.h @ x.w),
        lambda _, x: {"power": at_most(abs2(x.w).sum(), 1.0)},
        h=("N", randn(count, 4)),
    )


def on_spheres(radius, *shape, dims=-1):
    drawn = randn(*shape, seed=5)
    return radius * drawn / torch.linalg.vector_norm(drawn, dim=dims, keepdim=True)


@given(
    st.integers(0, 99), st.integers(1, 5), st.sampled_from([0.0, 1e-9, 0.1, 10.0]), st.sampled_from([-3.0, 0.0, 3.0])
)
def test_a_trust_regions_point_meets_the_conditions_of_a_global_maximum(seed, size, slope, shift):
    drawn = randn(4, size + 1, size + 1, seed=seed, real=True)
    quadratic = drawn + drawn.mT + shift * torch.eye(size + 1)
    quadratic[:, 0] *= slope
    quadratic[:, :, 0] = quadratic[:, 0].clone()
    u, matrix = trust_region.largest(quadratic), quadratic[:, 1:, 1:]
    gradient = (matrix @ u[..., None])[..., 0] + quadratic[:, 0, 1:]
    price = (gradient * u).sum(1)
    close(gradient, price[:, None] * u, 1e-5)
    assert (u.norm(dim=1) <= 1 + 1e-12).all() and (price > torch.linalg.eigvalsh(matrix)[:, -1].relu() - 1e-5).all()


@pytest.mark.parametrize("gain", [1.0, 1e-6])
def test_the_least_power_is_that_of_the_s_procedure(gain):
    result = ts.solve(problem := least_power(gain))
    close(result.value / by_s_procedure(problem.h / gain, 3.0, 0.1), 1.0, 5e-4)
    assert (result.status == ts.Status.CONVERGED).all() and result.worst_case.is_proven.all()
    assert sinrs(problem.h / gain + on_spheres(0.1, 5000, 3, 3, 4), result.solution.w).min() > 3
    errors = result.worst_case.errors["sinr"]["h"] / gain
    assert errors.shape == (3, 3, 3, 4) and errors.norm(dim=3).max() < 0.1 + 1e-12
    worst = sinrs(problem.h[:, None] / gain + errors, result.solution.w[:, None]).diagonal(0, 1, 2)
    close(worst - 3, result.slack["sinr"], 1e-9)


def test_artificial_noise_reaches_li_and_mas_optimum():
    h, eves = randn(2, 1, 3), randn(2, 2, 2, 3, seed=1)
    result = ts.solve(BoundedCSI(ArtificialNoiseWiretap(h, eves, power=30.0), {"h_eve": 0.3}))
    close(result.value, [by_li_and_ma(a[0], b, 30.0, 0.3) for a, b in zip(h.numpy(), eves.numpy(), strict=True)], 1e-3)
    assert not result.worst_case.is_proven.any() and "searched and not proven" in repr(result)


class Relay(Program):
    """Yang et al.'s relay, as if its channels were known."""

    fields = {name: ts.problems.RobustRelay.fields[name] for name in ("h_sr", "h_rd", "h_se", "h_re")}
    variables = {"p": Real(low=0, high=4.0), "w": Complex("N", "N"), "z": Covariance("N")}

    def sinr(self, h, x):
        return x.p * abs2(h @ x.w @ self.h_sr) / (abs2(h @ x.w).sum(1) + (h @ x.z @ h.mH).diagonal().real + 1)

    def objective(self, x):
        return self.sinr(self.h_rd[None], x)

    def constraints(self, x):
        return {
            "power": at_most(x.p * abs2(x.w @ self.h_sr).sum() + abs2(x.w).sum() + x.z.trace().real, 10.0),
            "leakage": at_most(torch.maximum(x.p * abs2(self.h_se), self.sinr(self.h_re, x)), 1.0),
        }


def test_a_nominal_relay_reaches_the_robust_relays_proven_optimum():
    fields = robust_fields(4, 3, 2)
    proven = ts.solve(ts.problems.RobustRelay(**fields, leakage=0.5, combining="selection"))
    nominal = Relay(**{name: fields[name] for name in Relay.fields})
    result = ts.solve(BoundedCSI(nominal, {"h_se": 0.02**0.5, "h_re": 0.1**0.5}, each="K"))
    close(result.value / proven.bound, 1.0, 1e-3)
    assert (result.value <= proven.bound).all() and result.worst_case.is_proven.all()


@pytest.mark.parametrize(
    ("objective", "is_proven"),
    [
        (abs2, True),
        (lambda y: y.abs(), True),
        (lambda y: (1 + abs2(y)).log2() - (2 + abs2(y)).log2(), True),
        (lambda y: 1 - (-abs2(y)).exp(), True),
        (lambda y: abs2(y) + abs2(y).log1p(), False),
    ],
    ids=["power", "modulus", "logarithms", "exponential", "searched"],
)
def test_one_link_loses_the_radius_from_its_norm(objective, is_proven):
    problem = BoundedCSI(one_link(objective), {"h": 0.3})
    result = ts.solve(problem)
    close(result.value, objective(problem.h.norm(dim=1) - 0.3), 1e-4)
    assert (result.worst_case.is_proven == is_proven).all()


def test_a_relative_radius_and_an_ellipsoid():
    nominal, w, shaping = one_link(abs2), randn(3, 4, seed=1), randn(4, 4, seed=2)
    heard = (nominal.h * w).sum(1).abs()
    relative = BoundedCSI(nominal, {"h": 0.05}, relative=True)
    close(relative.value(w), (heard - 0.05 * nominal.h.norm(dim=1) * w.norm(dim=1)).relu() ** 2, 1e-10)
    close(relative.replace(radius={"h": 0.0}).value(w), heard**2, 1e-12)
    ellipsoid = BoundedCSI(nominal, {"h": [0.01, 0.05, 9.0]}, shaping={"h": shaping})
    close(ellipsoid.value(w), (heard - ellipsoid.radius["h"] * (w @ shaping.T).norm(dim=1)).relu() ** 2, 1e-10)


def test_an_uncertain_position_is_at_its_furthest():
    users = torch.tensor([[-100.0, 0.0], [100.0, 0.0]], dtype=torch.float64)
    nominal = stated(
        {"q": Real(2)}, lambda s, x: (1 / (2500 + (s.users - x.q).square().sum(1))).amin(), users=("K xy", users)
    )
    result = ts.solve(BoundedCSI(nominal, {"users": 20.0}, each="K"))
    close(1 / result.value, 2500 + 120**2, 1e-3)
    assert result.worst_case.is_proven and not result.worst_case.errors["value"]["users"].is_complex()


STATED = [x for x in CASES if isinstance(build(x), Program) and build(x).has_statement()]


@pytest.mark.parametrize("case", STATED)
@pytest.mark.sampled(5)
def test_no_drawn_error_is_worse_than_the_worst_case(case):
    nominal = build(case)[:2]
    names = [name for name, x in nominal.field_tensors().items() if nominal.fields[name].is_link]
    problem, design = BoundedCSI(nominal, dict.fromkeys(names, 0.05), relative=True), ts.solve(nominal).solution
    value, violation, sign = problem.value(design), problem.violation(design), -1 if nominal.minimise else 1
    errors = problem.worst_case(design).errors["value"]
    close(
        nominal.replace(**{name: getattr(nominal, name) + x for name, x in errors.items()}).value(design), value, 1e-9
    )
    factors = {name: 0.05 * torch.sgn(randn(64, *x.shape, real=not x.is_complex())) for name, x in errors.items()}
    true = nominal.replace(**{name: getattr(nominal, name) * (1 + x) for name, x in factors.items()})
    assert (sign * (true.value(design) - value) > -1e-9).all() and (true.violation(design) < violation + 1e-9).all()


@given(st.integers(0, 99))
@settings(max_examples=5)
def test_a_larger_ball_is_no_better(seed):
    nominal = SecureDownlink(h=randn(2, 3, seed=seed), h_eve=randn(2, 3, seed=seed + 1), power=10.0)
    values = BoundedCSI(nominal, {"h": [0.0, 0.05, 0.2], "h_eve": [0.0, 0.1, 0.2]}).value(
        result := ts.solve(nominal).solution
    )
    close(values[0], nominal.value(result), 1e-9)
    assert (values.diff() <= 0).all()


def test_the_baselines():
    problem = least_power()
    robust, trusting, perfect = (ts.solve(problem, name) for name in ("cutting-set", "plug-in", "perfect"))
    assert (trusting.status == ts.Status.VIOLATED).all() and (perfect.status == ts.Status.CONVERGED).all()
    close(trusting.value, perfect.value, 1e-9)
    assert (robust.value > perfect.value).all() and (problem.violation(trusting.solution) > 0.05).all()
    close(ts.solve(problem, "dca").value / robust.value, 1.0, 2e-3)


def test_a_design_that_cannot_exist_is_named():
    with pytest.warns(RuntimeWarning, match="'sinr' is missed in 1 of 2"):
        result = ts.solve(least_power(count=2, radius=torch.tensor([0.1, 1.0])))
    assert result.status.tolist() == [ts.Status.CONVERGED, ts.Status.NOT_FOUND] and result.value[1] == math.inf


def test_projecting_starting_and_holding():
    problem = least_power()
    best, trusting = ts.solve(problem), ts.solve(problem, "plug-in").solution
    assert problem.violation(problem.project(trusting)).max() < 1e-6
    close(ts.solve(problem, init=trusting).value / best.value, 1.0, 1e-3)
    assert (ts.solve(problem, init=best).value <= best.value).all()
    noisy = BoundedCSI(SecureDownlink(h=randn(2, 1, 3), h_eve=randn(2, 2, 3, seed=1), power=30.0), {"h_eve": 0.4})
    quiet = ts.solve(noisy, hold={"noise_covariance": 0})
    assert not quiet.solution.noise_covariance.any() and (quiet.value < ts.solve(noisy).value).all()


def test_the_value_has_a_gradient_and_the_design_refuses_one():
    problem = least_power()
    given = [problem.h, problem.radius["h"]]
    close(*slopes(lambda h, r: ts.solve(problem.replace(h=h, radius_h=r), tol=1e-6).value, given, 1e-3), 3e-3)
    w = ts.solve(problem).solution.w
    close(*slopes(lambda h, x: problem.replace(h=h).violation(x), [problem.h, 0.5 * w]), 1e-6)
    with pytest.raises(NotImplementedError, match=r"Differentiate result\.value"):
        ts.solve(problem.replace(h=problem.h.clone().requires_grad_())).solution.w.real.sum().backward()


def test_batches_precision_copies_and_devices():
    problem, together = least_power(count=4), ts.solve(least_power(count=4))
    shaped = ts.solve(problem.replace(h=problem.h.view(2, 2, 3, 4), sinr=3.0, noise=1.0, radius_h=0.1), chunk_size=3)
    close(shaped.value.flatten(), together.value, 1e-9)
    assert shaped.worst_case.errors["sinr"]["h"].shape == (2, 2, 3, 3, 4) and ts.solve(problem[:0]).value.shape == (0,)
    single = ts.solve(problem.to(torch.float32))
    assert single.solution.w.dtype == torch.complex64 and single.worst_case.is_proven.dtype == torch.bool
    close(single.value, together.value, 1e-4)
    with torch.inference_mode():
        close(ts.solve(pickle.loads(pickle.dumps(problem))).value, together.value, 1e-9)
    with torch.device("meta"):
        result = ts.solve(problem)
    close(result.value, together.value, 1e-9)


def test_the_command_line_saves_the_worst_errors_and_sweeps_the_radius(tmp_path, capsys):
    for name, x in (("h", randn(2, 1, 3)), ("eve", randn(2, 2, 3, seed=1))):
        np.save(tmp_path / name, x)
    channels = [
        "--h",
        f"{tmp_path}/h.npy",
        "--h-eve",
        f"{tmp_path}/eve.npy",
        "--realisations",
        "first",
        "--power",
        "10",
    ]
    main(
        [
            "solve",
            "bounded-secure-downlink",
            *channels,
            "--radius-h-eve",
            "0.2",
            "--each",
            "K",
            "--out",
            f"{tmp_path}/r.npz",
        ]
    )
    saved = np.load(tmp_path / "r.npz")
    assert saved["worst_case_is_proven"].all() and saved["worst_error_h_eve_for_value"].shape == (2, 2, 3)
    fields = {"h": randn(1, 3), "h_eve": ts.channels.Rayleigh((2, 3)), "power": 10, "radius_h_eve": 0.1}
    scenario = ts.channels.Scenario("bounded-secure-downlink", **fields)
    solvers = ["cutting-set", "plug-in", "perfect"]
    assert "radius_h_eve" in str(ts.study.compare(scenario, solvers, channels=2, over="radius_h_eve", sweep=[0.1, 0.3]))


@pytest.mark.parametrize("config", ["worst-case-noise", "outage-downlink"])
@pytest.mark.filterwarnings("ignore:training gained nothing")
@pytest.mark.sampled(2)
def test_a_shipped_config_trains(tmp_path, config):
    train = {"steps": 2, "batch_size": 2, "validation_size": 2}
    run = ts.training.train(ts.configs.load(config, {"train": train}), tmp_path)
    assert run.skipped_steps == 0 and run.validation.violation(run.model(run.validation).solution).max() < 1e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"radius": {"h": 0.1}}, r"each: h has the axes \('I', 'Nt'\)"),
        ({"radius": {"h": 0.1}, "each": "K"}, "no uncertain field has the axis 'K'"),
        ({"radius": {"g": 0.1}, "each": "I"}, "radius: .*'g'"),
        ({"radius": {"h": -0.1}, "each": "I"}, "radius_h: must not be negative"),
        ({"radius": 0.1}, "radius: expected a mapping"),
        ({}, "radius: give that of at least one field"),
        ({"radius": {"h": 0.1}, "each": "I", "relative": ["w"]}, "relative: 'w' has no radius"),
        ({"radius": {"h": 0.1}, "each": "I", "shaping": {"h": torch.eye(3)}}, "shaping_h: shape"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ts.InputError, match=message):
        BoundedCSI(least_power().problem, **arguments)


def test_what_has_no_worst_case_is_refused():
    nulled = stated(
        {"w": Complex("N")}, lambda _, x: x.w[0].real, lambda s, x: {"null": equal(s.h @ x.w, 0)}, h=("N", randn(3))
    )
    with pytest.raises(ts.InputError, match="'null': is an equality in an uncertain field"):
        BoundedCSI(nulled, {"h": 0.1})
    with pytest.raises(ts.InputError, match="needs a statement"):
        BoundedCSI(build("robust"), {"h_re": 0.1})
