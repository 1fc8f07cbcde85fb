"""The light predictor for any statement with streams."""

import math
import shutil
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import statements
import torchsec as ts
from cases import build
from helpers import check_exported, close, randn, slopes
from torchsec.modelling import Complex, Covariance, Phases, Program, Real, at_most
from torchsec.modelling.statement import trace
from torchsec.modelling.surrogate.batch_last import solve_definite, to_batch_last
from torchsec.modelling.surrogate.beam_step import Iteration
from torchsec.modelling.surrogate.instances import instances_of
from torchsec.modelling.surrogate.streams import Streams
from torchsec.models import BeamNetwork

# The network computes in single precision.
SINGLE = 2e-4


def plain(layers=None):
    return BeamNetwork(layers).requires_grad_(False)


def shaken(layers=3):
    """With weights as after some training."""
    model, generator = BeamNetwork(layers, 8).requires_grad_(False), torch.Generator().manual_seed(0)
    for parameter in model.parameters():
        parameter += 0.05 * torch.randn(parameter.shape, generator=generator)
    return model


class Columns(Program):
    """The sum rate, with a beam in each column, a loop over the users, and a budget for each antenna."""

    fields = {"h": ts.Field("channel", ("N", "K")), "power": ts.Field("budget")}
    variables = {"w": Complex("N", "K")}

    def objective(self, x):
        heard = [[torch.vdot(h, w).abs() ** 2 for w in x.w.T] for h in self.h.T]
        return sum(torch.log2(1 + p[k] / (1 + sum(p[:k] + p[k + 1 :]))) for k, p in enumerate(heard))

    def constraints(self, x):
        return {"each": at_most(x.w.abs().square().sum(1), self.power)}


class Link(Program):
    fields = {"h": ts.Field("channel", ("R", "N")), "power": ts.Field("budget")}
    variables = {"q": Covariance("N")}

    def covariance(self, x):
        return x.q

    def objective(self, x):
        return torch.logdet(torch.eye(len(self.h)) + self.h @ self.covariance(x) @ self.h.mH).real

    def constraints(self, x):
        return {"power": at_most(torch.trace(self.covariance(x)).real, self.power)}


class PrecodedLink(Link):
    variables = {"v": Complex("N", "N")}

    def covariance(self, x):
        return x.v @ x.v.mH


class ParallelLink(Link):
    variables = {"p": Real("N", low=0)}

    def covariance(self, x):
        return torch.diag(x.p + 0j)


@pytest.mark.parametrize("kind", [Link, PrecodedLink, ParallelLink], ids=lambda kind: kind.__name__)
def test_untrained_it_approaches_water_filling(kind):
    level = (3 + 1 / 4 + 1) / 2
    problem = kind(h=torch.diag(torch.tensor([2, 1, 0.3 + 0j], dtype=torch.complex128)), power=3.0)
    close(plain(30)(problem).value, math.log(4 * level) + math.log(level), 2e-3)


def test_a_beam_in_each_column_is_a_stream():
    problem = Columns(h=randn(8, 4, 3), power=5.0)
    assert plain(12)(problem).value.mean() > 0.95 * ts.solve(problem).value.mean()


@given(st.integers(0, 1000))
@settings(max_examples=5)
def test_each_streams_matrix_is_the_weighted_sum_of_its_receivers(seed):
    problem = ts.problems.SecureSensing(
        h=randn(2, 2, 3, seed=seed), h_eve=randn(2, 1, 3), steering=[[1, 1j, 1]], gain=0.1, power=2.0
    ).in_double()
    data = instances_of(trace(problem), problem, False)
    state = Iteration(streams := Streams.of(data.form, problem), data, randn(2, data.form.width, seed=seed, real=True))
    weights, given = randn(len(streams.edges.owners), 2, seed=seed + 1, real=True), state._given()
    _, gradient, matrix, noise_gradient, noise_matrix = streams.stream_terms(weights, weights, *given)
    powers = streams.evaluate(torch.ones(1, 2).double(), 0 * weights, *given)[0]
    forms = 0
    for x, pull, own in zip(state.point.values(), (gradient, noise_gradient), (matrix, noise_matrix), strict=True):
        close(torch.einsum("sijb,sjkb->sikb", own, x), pull, 1e-10)
        forms = forms + (x.conj() * pull).real.sum((0, 1, 2))
    close(forms, (weights * powers).sum(0), 1e-10)


@pytest.mark.parametrize(("size", "count"), [(1, 3), (4, 3), (4, 130), (17, 130)])
def test_elimination_agrees_with_lapack(size, count):
    factor, right, ridge = (
        randn(count, 2, size, size),
        randn(count, 2, size, 3, seed=1),
        torch.full((2, 1, 1, count), 0.1),
    )
    expected = torch.linalg.solve(factor @ factor.mH + ridge[0, 0, 0, 0] * torch.eye(size), right)
    close(
        solve_definite(to_batch_last(factor @ factor.mH), ridge.double(), to_batch_last(right)).movedim(-1, 0),
        expected,
        1e-9,
    )


@pytest.mark.parametrize("kind", statements.ALL[1:], ids=lambda kind: kind.__name__)
@pytest.mark.sampled(4)
def test_its_answer_is_feasible_on_any_statement_with_streams(kind):
    result = shaken()(problem := kind.draw(3))
    assert (result.status == ts.Status.FEASIBLE).all() and problem.violation(result.solution).max() < 1e-6


@pytest.mark.parametrize("case", ["ris-downlink", "sensing", "ofdm"])
def test_it_ignores_the_order_along_every_axis(case):
    problem, model = build(case)[:2], shaken()
    fields = problem.field_tensors()
    rolled = {k: x.roll([1] * (x.ndim - 1), [*range(1, x.ndim)]) if x.ndim > 1 else x for k, x in fields.items()}
    close(model(problem.replace(**rolled)).value, model(problem).value, SINGLE)


def test_it_ignores_the_units():
    model, problem = shaken(), build("sensing")[:2]
    milliwatts = problem.replace(h=1e-6 * problem.h, h_eve=1e-6 * problem.h_eve, power=4e3, gain=4e3, noise=1e-9)
    close(model(milliwatts).solution.beams, 1e3**0.5 * model(problem).solution.beams, SINGLE)
    problem = build("downlink-min-power")[:2]
    close(1e9 * model(problem.replace(noise=1e-9)).value, model(problem).value, SINGLE)


def test_an_answer_ignores_its_batch():
    problem, model = ts.configs.load("ris-downlink").scenario().sample(130), shaken()
    close(model(problem).value[:2], model(problem[:2]).value, SINGLE)


@pytest.mark.parametrize(("case", "name"), [("ris-downlink", "h_ris"), ("ofdm", "h_bob"), ("sensing", "h")])
@pytest.mark.sampled(2)
def test_its_gradient_in_the_channels_is_true(case, name):
    model, problem = shaken(2), build(case)[:2]
    close(*slopes(lambda h: model(problem.replace(**{name: h})).value, [getattr(problem, name)], 3e-4), 1e-2)


def test_degenerate_instances_get_an_answer():
    problem = ts.problems.SecureDownlink(
        h=randn(3, 2, 3) * torch.tensor([0, 1, 1])[:, None, None], h_eve=randn(1, 3), power=[1.0, 0.0, 1.0]
    )
    result = shaken()(problem)
    assert (result.status == ts.Status.FEASIBLE).all() and (result.value[:2] == 0).all()
    assert shaken()(problem[:0]).value.shape == (0,)


def test_it_says_when_it_has_no_feasible_answer():
    result = shaken()(build("sensing", gain=torch.tensor([[4.0], [1e3]] * 3))[:2])
    assert result.status.tolist() == [ts.Status.FEASIBLE, ts.Status.NOT_FOUND] and result.value[1] == -torch.inf


def test_discrete_phases_are_on_their_levels_and_held_variables_stay():
    problem = build("ris-downlink", phase_bits=2)[:2]
    close(shaken()(problem).solution.reflection ** 4, 1.0, 1e-9)
    assert not shaken()(problem.holding(noise_covariance=0)).solution.noise_covariance.any()


def test_under_errors_it_beats_the_design_that_trusts_the_estimates():
    estimate = ts.problems.SecureDownlink(h=randn(8, 2, 4), h_eve=randn(8, 2, 4, seed=1), power=300.0)
    problem = ts.problems.ImperfectCSI(estimate, {"h_eve": 0.3}, draws=256)
    value = plain(8)(problem).value.mean()
    trusting, best = (ts.solve(problem, name).value.mean() for name in ("plug-in", None))
    assert best - value < (best - trusting) / 2


def test_errors_add_their_variance_to_each_edges_gain():
    problem = Columns(h=randn(2, 4, 3), power=5.0).in_double()
    data = instances_of(trace(problem), problem, False)
    state = Iteration(streams := Streams.of(data.form, problem), data, randn(2, data.form.width, real=True))
    state.expect_errors([{"h": 0.3 * randn(2, 4, 3, seed=1).sgn()}])
    edges = streams.edges
    close(
        state.error_gains[: edges.received],
        0.09 * (edges.of_streams[: edges.received] > 0).sum(1, keepdim=True).clamp(max=2).double(),
        1e-9,
    )


_RAYLEIGH = {"class_path": "Rayleigh", "init_args": {"shape": [3, 3]}}
_BRIEFLY = {"batch_size": 16, "validation_size": 16}


@pytest.mark.parametrize("problem", ["columns", "imperfect"])
def test_it_is_the_default_model_and_training_helps(tmp_path, problem):
    config = {"problem": Columns, "fields": {"h": _RAYLEIGH, "power": 30}}
    if problem == "imperfect":
        fields = {"h": _RAYLEIGH, "h_eve": _RAYLEIGH, "power": 30, "error_h": 0.03, "draws": 64}
        config = {"problem": "imperfect-secure-downlink", "fields": fields}
    run = ts.training.train(config | {"train": _BRIEFLY | {"steps": 40}}, tmp_path)
    assert isinstance(run.model, BeamNetwork) and 1 - run.share < 0.7 * (1 - run.untrained_share)


@pytest.mark.filterwarnings("ignore:training gained nothing")
def test_training_teaches_it_to_meet_a_floor(tmp_path):
    train = _BRIEFLY | {"model": {"class_path": "BeamNetwork", "init_args": {"layers": 6}}, "steps": 50}
    run = ts.training.train(ts.configs.load("downlink-min-power", {"train": train}), tmp_path)
    problem, last = run.validation.in_double(), torch.load(tmp_path / "checkpoint.ckpt")["state_dict"]
    run.model.load_state_dict({name.removeprefix("model."): x for name, x in last.items()})
    assert run.model.trial(problem).shortfall.mean() < plain(6).trial(problem).shortfall.mean() / 2


class SurfaceLinks(Program):
    """Its powers mostly lie at their bounds, so many of the network's outputs hardly matter."""

    fields = {"d": ts.Field("channel", ("K", "K")), "a": ts.Field("channel", ("K", "N"))}
    fields |= {"b": ts.Field("channel", ("N", "K")), "power": ts.Field("budget")}
    variables = {"p": Real("K", low=0, high="power"), "v": Phases("N")}

    def objective(self, x):
        heard = (self.d + (self.a * x.v) @ self.b).abs().square() * x.p
        return (1 + heard.diag() / (1 + heard.sum(1) - heard.diag())).log2().sum()


@pytest.mark.slow
def test_training_helps_with_bounded_powers_and_phases(tmp_path):
    shapes = {"d": [3, 3], "a": [3, 8], "b": [8, 3]}
    fields = {name: _RAYLEIGH | {"init_args": {"shape": shape}} for name, shape in shapes.items()} | {"power": 1}
    train = {"steps": 40, "batch_size": 64, "validation_size": 128}
    run = ts.training.train({"problem": SurfaceLinks, "fields": fields, "train": train}, tmp_path)
    assert run.share > run.untrained_share + 0.02


class Placement(Program):
    fields = {"users": ts.Field("data", ("K", "xy"))}
    variables = {"place": Real("xy")}

    def objective(self, x):
        return (1 + 1 / (1 + (self.users.real - x.place).square().sum(1))).log().sum()


class Epigraph(Columns):
    variables = Columns.variables | {"t": Real()}

    def objective(self, x):
        return x.t

    def constraints(self, x):
        return super().constraints(x) | {"t": at_most(x.t, Columns.objective(self, x))}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("kind", "fields", "reason"),
    [
        (Placement, {"users": _RAYLEIGH}, "no received power"),
        (Epigraph, {"h": _RAYLEIGH, "power": 3}, "'t' has no part"),
    ],
    ids=["no streams", "auxiliary"],
)
@pytest.mark.sampled(2)
def test_the_graph_predictor_stands_in_with_a_note(tmp_path, kind, fields, reason):
    config = {"problem": kind, "fields": fields, "train": {"steps": 1, "batch_size": 2, "validation_size": 2}}
    with pytest.warns(UserWarning, match=f"GraphPredictor is trained.*{reason}"):
        assert isinstance(ts.training.train(config, tmp_path).model, ts.models.GraphPredictor)


def test_a_statement_without_streams_is_refused():
    with pytest.raises(ts.InputError, match="BeamNetwork cannot serve it, because the statement has no received power"):
        plain()(Placement(users=randn(3, 2, real=True)))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_run_that_began_with_the_earlier_default_resumes(tmp_path):
    kept = Path(__file__).parents[1] / "released" / "v4"
    folder = shutil.copytree(kept / "run", tmp_path / "run")
    run = ts.training.train(kept / "open.yaml", folder, resume=True)
    assert (
        isinstance(run.model, ts.models.GraphPredictor) and torch.load(folder / "checkpoint.ckpt")["global_step"] == 2
    )


@pytest.mark.slow
def test_it_is_exported_for_any_batch_size(tmp_path):
    check_exported(shaken(2), build("ris-downlink"), tmp_path, rtol=1e-3, atol=1e-3)
