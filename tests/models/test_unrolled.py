import warnings

import pytest
import torch

import torchsec as ts
from helpers import close
from torchsec.models import RelayPredictor, UnrolledDCA


def draw(config, count=4, **fields):
    return ts.configs.load(config).scenario(fields).sample(count, seed=7)


@pytest.mark.parametrize(
    "config",
    ["wiretap", "af-relay", "df-relay", "jamming", "multicast", "ofdma-jamming", "ris-wiretap", "secure-downlink"],
)
def test_untrained_it_is_plain_dca_and_every_part_learns(config):
    problem, model = draw(config, 2), UnrolledDCA(layers=2)
    result = model(problem)
    close(result.value, ts.solve(problem, "dca", steps=2).value, 1e-7)
    assert (result.iterations == 2).all() and (result.status == ts.Status.FEASIBLE).all()
    result.value.sum().backward()
    for parameter in (model.log_tangent_weight, model.log_relaxation, model.network.heads[0].weight):
        assert parameter.grad.isfinite().all() and parameter.grad.any()


@pytest.mark.parametrize("name", [name for name in ts.configs.names() if name.startswith("unrolled-")])
@pytest.mark.sampled(4)
def test_the_shipped_unrollings_come_near_the_default_in_ten_layers(name):
    problem, least = (draw(name, 12), 0.97) if name.endswith(("downlink", "sensing")) else (draw(name, 24), 0.99)
    with warnings.catch_warnings(action="error", category=ts.models.RangeWarning):
        result = ts.solve(problem, "unrolled")
    assert result.value.mean() >= least * ts.solve(problem).value.mean() and 0 < result.iterations.max() <= 10


@pytest.mark.parametrize(
    ("config", "sizes", "fields", "least"),
    [
        ("ris-wiretap", {"N": 8}, {}, 0.98),
        ("ris-wiretap", {"N": 400}, {}, 0.98),
        ("artificial-noise", {}, {}, 0.99),
        ("secure-downlink", {}, {}, 0.99),
        ("af-relay", {"K": 14}, {}, 0.97),
        ("wiretap", {}, {"power": None, "antenna_power": [0.5, 1, 4, 6]}, 0.97),
        ("secure-multicast", {}, {"power": "40 dB", "interference": "20 dB"}, 0.97),
    ],
)
def test_the_shipped_predictors(config, sizes, fields, least):
    problem = ts.configs.load(config).scenario(fields).resized(sizes).sample(128, seed=7)
    assert ts.solve(problem, "learned").value.mean() >= least * ts.solve(problem).value.mean()


def test_a_start_is_trained_along_and_saved(tmp_path):
    problem, model = draw("df-relay"), UnrolledDCA(layers=2, start=RelayPredictor(layers=2, width=4))
    model(problem).value.sum().backward()
    assert model.start.relays.heads[1].weight.grad.any()
    ts.models.save(model, tmp_path / "model.safetensors")
    assert ts.solve(problem, tmp_path / "model.safetensors").value.equal(model.eval()(problem).value)


def test_training_through_cvxpylayers_agrees_with_the_native_step(tmp_path):
    def trained(backend):
        model = {"class_path": "UnrolledDCA", "init_args": {"layers": 2, "backend": backend}}
        sizes = {"steps": 6, "batch_size": 4, "validation_size": 8, "validate_every": 6, "learning_rate": 0.05}
        return ts.training.train(ts.configs.load("df-relay", {"train": {"model": model, **sizes}}), tmp_path / backend)

    native, layered = trained("native"), trained("cvxpylayers")
    assert native.share > native.untrained_share and layered.share == pytest.approx(native.share, abs=1e-5)
    close(layered.model.log_tangent_weight, native.model.log_tangent_weight, 1e-3)


def test_reports_follow_the_layers():
    comparison = ts.study.compare(draw("df-relay"), ["newton", {"name": "dca", "max_steps": 4}, "unrolled"], sweep=[])
    assert [row.steps for row in comparison.early if row.solver == "unrolled"] == [0, 1, 2, 4]


def test_a_mixture_takes_turns_and_widens_the_range(tmp_path):
    settings = {"train.steps": 2, "train.batch_size": 4, "train.validation_size": 64, "train.mixture": [{"M": 4}]}
    config = ts.configs.load("df-relay", settings)
    first, other = config.training_scenarios()
    data = ts.training.ScenarioData(first, steps=4, mixture=[other])
    assert [data.batch(k).sizes["M"] for k in range(4)] == [10, 4, 10, 4]
    model = ts.training.train(config, tmp_path).model
    with warnings.catch_warnings(action="error"):
        model(other.sample(31))
    model._kept_share = lambda _: 0.5
    with pytest.warns(ts.models.RangeWarning, match="M=6"), torch.no_grad():
        model(other.resized({"M": 6}).sample(8))
