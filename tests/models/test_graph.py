"""The predictor for any statement, and exporting predictors."""

import pytest
import torch

import statements
import torchsec as ts
from cases import build
from helpers import check_exported, close, randn, slopes
from torchsec.models import GraphPredictor, export
from torchsec.models.untrained import untrained


def shaken(layers=3, **options):
    """With weights as after some training."""
    model = GraphPredictor(layers, 8, **options).requires_grad_(False)
    for parameter in model.parameters():
        parameter += 0.05 * torch.randn_like(parameter)
    return model


@pytest.mark.parametrize("kind", statements.ALL, ids=lambda kind: kind.__name__)
@pytest.mark.sampled(4)
def test_untrained_it_is_feasible_and_near_the_default_on_any_statement(kind):
    problem = kind.draw(3)
    result, best = ts.solve(problem, GraphPredictor(starts=1).requires_grad_(False)), ts.solve(problem).value.mean()
    assert (result.status == ts.Status.FEASIBLE).all() and problem.violation(result.solution).max() < 1e-6
    assert (best / result.value.mean() if kind.minimise else result.value.mean() / best) > 0.7


@pytest.mark.parametrize("case", ["ris-downlink", "hybrid", "ofdm"])
def test_it_ignores_the_order_along_every_axis(case):
    problem, model = build(case, **({"chains": 2} if case == "hybrid" else {}))[:2], shaken(starts=2)
    if case != "ofdm":
        problem = problem.replace(h_eve=randn(2, 3, 3), **({"h_ris_eve": randn(2, 3, 2)} if "ris" in case else {}))
    fields = problem.field_tensors()
    rolled = {k: x.roll([1] * (x.ndim - 1), [*range(1, x.ndim)]) if x.ndim > 1 else x for k, x in fields.items()}
    close(model(problem.replace(**rolled)).value, model(problem).value, 1e-5)


def test_it_ignores_the_units():
    model, problem = shaken(), build("sensing")[:2]
    milliwatts = problem.replace(h=1e-6 * problem.h, h_eve=1e-6 * problem.h_eve, power=4e3, gain=4e3, noise=1e-9)
    close(model(milliwatts).solution.beams, 1e3**0.5 * model(problem).solution.beams, 1e-7)
    problem = build("downlink-min-power")[:2]
    close(1e9 * model(problem.replace(noise=1e-9)).value, model(problem).value, 1e-7)


def test_gradients_in_the_channels_and_in_the_weights_are_true():
    model, problem = shaken(2, starts=1), build("ris-downlink")[:2]
    close(*slopes(lambda h: model(problem.replace(h_ris=h)).value, [problem.h_ris], 1e-5), 1e-4)

    def value(length):
        weight = model.read.weight + length * randn(*model.read.weight.shape, real=True)
        return torch.func.functional_call(model, {"read.weight": weight}, (problem[:1],)).value

    close(*slopes(value, [torch.zeros(1, 1).double()]), 1e-5)


def test_it_says_when_it_has_no_feasible_answer():
    result = shaken()(build("sensing", gain=torch.tensor([[4.0], [1e3]] * 3))[:2])
    assert result.status.tolist() == [ts.Status.FEASIBLE, ts.Status.NOT_FOUND] and result.value[1] == -torch.inf


def test_discrete_phases_are_on_their_levels():
    problem = build("ris-downlink", phase_bits=2)[:2]
    close(shaken()(problem).solution.reflection ** 4, 1.0, 1e-9)


@pytest.mark.parametrize("teacher", [None, "quasi-newton"])
@pytest.mark.sampled(2)
def test_training_helps(tmp_path, teacher):
    rayleigh = {"class_path": "Rayleigh", "init_args": {"shape": [2, 2, 2]}}
    written = {"problem": "ofdm-wiretap", "fields": {"h_bob": rayleigh, "h_eve": rayleigh, "power": 30}}
    settings = {
        "model": {"class_path": "GraphPredictor", "init_args": {"layers": 8 if teacher else 2}},
        "teacher": teacher,
    }
    run = ts.training.train(written | {"train": settings | {"steps": 16, "learning_rate": 0.01}}, tmp_path)
    assert 1 - run.share < (1 - run.untrained_share) / 2
    before = untrained(run.model, run.validation)(run.validation).value.mean()
    close(before / ts.solve(run.validation).value.mean(), run.untrained_share, 1e-9)


@pytest.mark.parametrize(
    ("config", "sizes"), [("secure-sensing", {"Nt": 16, "I": 6}), ("ris-downlink", {"N": 64, "Nt": 8})]
)
@pytest.mark.sampled(2)
def test_the_shipped_ones_serve_larger_systems(config, sizes):
    problem = ts.configs.load(config).scenario().resized(sizes).sample(4, seed=1)
    assert ts.solve(problem, "learned").value.mean() > 0.95 * ts.solve(problem).value.mean()


@pytest.mark.slow
def test_an_exported_predictor_runs_without_the_package_at_any_batch_size(tmp_path):
    check_exported(shaken(1), build("interference"), tmp_path)


@pytest.mark.parametrize(
    "case", ["wiretap-total", "af", "multicast", "ofdma", "secure-multicast", "ris", "noise", "downlink", "sensing"]
)
@pytest.mark.sampled(4)
def test_every_kind_of_predictor_can_be_listed_for_any_batch(case, monkeypatch):
    """The last step, `torch.export` itself, is slow."""
    monkeypatch.setattr(torch.export, "export", lambda program, *_, **__: program)
    problem = build(case)
    model = shaken(1) if case == "sensing" else ts.solver(problem, "learned")
    answer = export(model, problem[:1])(**problem.field_tensors())
    assert answer.pop("feasible").all()
    close(problem.value(tuple(answer.values())), model(problem).value, 1e-7)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (ts.models.UnrolledDCA(1), r"depends on the channels.*\.py, line \d+"),
        (ts.models.TangentPredictor(4), r"cannot be exported, because .*\.py, line \d+"),
        (ts.solvers.DCA(), "only a learned model"),
    ],
    ids=["loop", "layer", "classical"],
)
def test_what_cannot_be_exported_says_why(model, reason):
    with pytest.raises(ts.InputError, match=reason):
        export(model, build("wiretap-total"))
