import csv
import math

import lightning
import pytest
import torch

import torchsec as ts
from helpers import close, wiretap
from torchsec.training import PrecoderModule, ScenarioData, train
from torchsec.training.losses import teacher_loss

SHORT = {"train.steps": 45, "train.batch_size": 32, "train.validation_size": 64, "train.validate_every": 20}


def short(name, **more):
    return ts.configs.load(name, SHORT | {f"train.{key}": value for key, value in more.items()})


@pytest.mark.parametrize(
    ("name", "teacher"),
    [
        ("demo", None),
        ("demo", "newton"),
        ("wiretap-unrolled", None),
        ("wiretap-unrolled", "newton"),
        ("wiretap-min-power", None),
    ],
)
def test_training_closes_part_of_the_gap(tmp_path, name, teacher):
    run = train(short(name, teacher=teacher), tmp_path)
    assert 1 - run.share < 0.8 * (1 - run.untrained_share) and run.skipped_steps == 0
    with (tmp_path / "metrics.csv").open() as stream:
        shares = [float(row["share"]) for row in csv.DictReader(stream) if row["share"]]
    assert len(shares) == 4 and max(shares) == pytest.approx(run.share)


def test_the_saved_config_repeats_the_run(tmp_path):
    first = train(short("demo", steps=5), tmp_path / "first")
    second = train(tmp_path / "first" / "config.yaml", tmp_path / "second")
    for ours, theirs in zip(first.model.parameters(), second.model.parameters(), strict=True):
        assert torch.equal(ours, theirs)


def test_an_earlier_run_is_not_lost(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (train(short("demo", steps=1)) for _ in range(2))
    assert [run.weights.parent.name for run in (first, second)] == ["demo", "demo-2"]
    kept = first.weights.read_bytes()
    with pytest.raises(ts.InputError, match="already holds a run"):
        train("demo", first.weights.parent)
    with pytest.raises(ts.InputError, match=r"train\.trainer: .*speed"):
        train(short("demo", trainer={"speed": 11}), first.weights.parent, overwrite=True)
    assert first.weights.read_bytes() == kept


def test_batches_are_fresh():
    data = ScenarioData(ts.configs.load("demo").scenario(), steps=2, batch_size=4, validation_size=4)
    firsts = [batch.h_bob[0, 0, 0].item() for batch in (*data.train_dataloader(), *data.val_dataloader())]
    assert len(set(firsts)) == 3


def test_the_teacher_loss_is_a_relative_distance():
    taught = ts.solve(wiretap())
    close(teacher_loss(ts.solve(wiretap(), lambda _: taught.solution.covariance / 2), taught), 0.4, 1e-12)


@pytest.mark.filterwarnings("ignore")
def test_a_gradient_that_is_not_finite_is_skipped():
    model = ts.models.UnrolledDCA(1)
    model.log_relaxation.register_hook(lambda gradient: gradient * math.nan)
    module = PrecoderModule(model)
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True)
    trainer.fit(module, ScenarioData(ts.configs.load("demo").scenario(), steps=3, batch_size=4, validation_size=4))
    assert module.skipped_steps == 3 and not any(parameter.any() for parameter in model.parameters())
