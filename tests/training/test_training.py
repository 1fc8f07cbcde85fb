import csv
import functools
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import lightning
import numpy as np
import pytest
import safetensors.torch
import torch
import yaml
from lightning.pytorch.loggers import Logger

import torchsec as ts
from helpers import close, multicast_fields, randn, relay_fields, secure_fields, wiretap
from torchsec.core.registry import ENTRIES
from torchsec.training import PrecoderModule, ScenarioData, train
from torchsec.training.estimates import estimate
from torchsec.training.losses import teacher_loss
from torchsec.training.teacher import Teacher

SHORT = {"train.steps": 45, "train.batch_size": 32, "train.validation_size": 64, "train.validate_every": 20}
TESTS = str(Path(__file__).parents[1])


def short(name, **more):
    more = ({"model": {"class_path": "BeamPredictor", "init_args": {"width": 16}}} if name == "demo" else {}) | more
    return ts.configs.load(name, SHORT | {f"train.{key}": value for key, value in more.items()})


def column(folder, name):
    with (folder / "metrics.csv").open() as stream:
        return [float(row[name]) for row in csv.DictReader(stream) if row[name]]


def same_weights(first, second):
    return all(map(torch.equal, first.parameters(), second.parameters()))


@pytest.mark.parametrize(
    ("name", "teacher"),
    [("demo", None), ("demo", "newton"), ("wiretap-unrolled", None), ("wiretap-min-power", None), ("af-relay", None)],
)
@pytest.mark.sampled(4)
def test_training_closes_part_of_the_gap(tmp_path, name, teacher):
    run = train(short(name, teacher=teacher), tmp_path)
    assert 1 - run.share < 0.8 * (1 - run.untrained_share) and run.skipped_steps == 0
    shares = column(tmp_path, "share")
    assert len(shares) == 4 and max(shares) == pytest.approx(run.share)


@functools.cache
def trainable_configs():
    return {c.problem.name: x for x in reversed(ts.configs.names()) if (c := ts.configs.load(x)).train}


@pytest.mark.parametrize("problem", ENTRIES)
@pytest.mark.sampled(6)
def test_every_problem_has_a_config_that_trains(tmp_path, problem):
    config = short(trainable_configs()[problem], steps=2, batch_size=3, validation_size=1)
    if config.train.model["class_path"] in ("GraphPredictor", "BeamNetwork"):
        config.train.model["init_args"] = {"layers": 2}
    run = train(config, tmp_path)
    assert run.skipped_steps == 0 and all(map(math.isfinite, column(tmp_path, "loss")))
    moments = torch.load(tmp_path / "checkpoint.ckpt", weights_only=True)["optimizer_states"][0]["state"].values()
    assert any(state["exp_avg"].any() for state in moments)


@pytest.mark.parametrize(
    "model",
    [
        {"class_path": "MLP", "init_args": {"width": 16}},
        {"class_path": "TangentPredictor", "init_args": {"width": 4}},
        {"class_path": "own_modules.Diagonal", "init_args": {"antennas": 4}},
        {
            "class_path": "WarmStart",
            "init_args": {"model": {"class_path": "MLP"}, "solver": "dca", "solver_options": {"steps": 1}},
        },
    ],
    ids=lambda model: model["class_path"],
)
def test_each_kind_of_model_improves_and_reloads(tmp_path, model):
    # A network that knows no symmetry needs more channels before it beats its untrained self.
    steps, size, rate = (60, 64, 1e-2) if "MLP" in str(model) else (8, 8, 3e-3)
    config = short(
        "demo",
        model=model,
        steps=steps,
        batch_size=size,
        validation_size=size,
        validate_every=steps,
        learning_rate=rate,
    )
    run, problem = train(config, tmp_path), config.scenario().sample(2)
    assert run.share > run.untrained_share
    close(ts.solve(problem, run.weights).value, ts.solve(problem, run.model).value, 1e-12)


def test_training_leaves_the_users_generators_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "manual_seed_all", pytest.fail)
    before = [torch.get_rng_state(), *torch.cuda.get_rng_state_all()]
    train(short("demo", steps=2), tmp_path)
    assert all(map(torch.equal, before, [torch.get_rng_state(), *torch.cuda.get_rng_state_all()]))


def test_the_saved_config_repeats_the_run(tmp_path):
    first = train(short("demo", steps=5), tmp_path / "first")
    assert same_weights(first.model, train(tmp_path / "first" / "config.yaml", tmp_path / "second").model)


def test_an_earlier_run_is_not_lost(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (train(short("demo", steps=1)) for _ in range(2))
    assert [run.weights.parent.name for run in (first, second)] == ["demo", "demo-2"]
    kept, folder = first.weights.read_bytes(), first.weights.parent
    with pytest.raises(ts.InputError, match="already holds a run"):
        train("demo", folder)
    with pytest.raises(ts.InputError, match=r"train\.trainer: .*speed"):
        train(short("demo", trainer={"speed": 11}), folder, overwrite=True)
    with pytest.raises(ts.InputError, match=r"resume: .* another train"):
        train(short("demo", steps=2), folder, resume=True)
    assert train(short("demo", steps=1), folder, resume=True).share == first.share
    (folder / "checkpoint.ckpt").write_bytes(b"PK\x03\x04")
    with pytest.raises(ts.InputError, match="damaged"):
        train(short("demo", steps=1), folder, resume=True)
    assert first.weights.read_bytes() == kept


def start(tmp_path, config, **environment):
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config.resolved()))
    command = [sys.executable, "-m", "torchsec", "train", tmp_path / "config.yaml", "--out", tmp_path / "run"]
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": TESTS, "OMP_NUM_THREADS": "1"} | environment)


def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    config = short("demo", steps=150, batch_size=8, validate_every=10)
    process = start(tmp_path, config)
    while not (tmp_path / "run" / "checkpoint.ckpt").exists():
        assert process.poll() is None
        time.sleep(0.02)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    resumed, whole = train(config, tmp_path / "run", resume=True), train(config, tmp_path / "whole")
    assert same_weights(resumed.model, whole.model) and resumed.untrained_share == whole.untrained_share
    assert column(tmp_path / "run", "share") == column(tmp_path / "whole", "share")


def test_two_processes_see_different_channels(tmp_path):
    model = {"class_path": "own_modules.Witness", "init_args": {"folder": str(tmp_path)}}
    config = short("demo", model=model, steps=4, batch_size=2, validation_size=3, trainer={"devices": 2})
    assert start(tmp_path, config, GLOO_SOCKET_IFNAME="lo").wait(timeout=200) == 0
    seen = [np.loadtxt(tmp_path / f"rank-{rank}.txt") for rank in range(2)]
    assert len({*seen[0][:, 0], *seen[1][:, 0]}) == 8
    assert (seen[0][:, 1] == seen[1][:, 1]).all() and len(set(seen[0][:, 1])) == 4


def test_any_lightning_logger_gets_the_metrics(tmp_path):
    class Memory(Logger):
        name, version, seen = "memory", 0, set()

        def log_metrics(self, metrics, step=None):
            self.seen.update(metrics)

        def log_hyperparams(self, params):
            pass

    train(short("demo", steps=2), tmp_path / "a", logger=Memory())
    assert {"loss", "share", "value"} <= Memory.seen and not (tmp_path / "a" / "metrics.csv").exists()
    logger = {"class_path": "lightning.pytorch.loggers.CSVLogger", "init_args": {"save_dir": str(tmp_path / "logs")}}
    train(short("demo", steps=2, logger=logger), tmp_path / "b")
    assert len(column(next((tmp_path / "logs").glob("*/*")), "share")) == 2


def test_batches_are_fresh():
    data = ScenarioData(ts.configs.load("demo").scenario(), steps=2, batch_size=4, validation_size=4)
    firsts = [batch.h_bob[0, 0, 0].item() for batch in (*data.train_dataloader(), *data.val_dataloader())]
    assert len(set(firsts)) == 3


def test_files_hold_out_whole_packets(tmp_path):
    packets = randn(10, 6, 2, 2)
    packets[..., 0, 0] = torch.arange(10)[:, None] + 1j * torch.arange(6)
    np.save(tmp_path / "bob.npy", packets)
    config = ts.configs.load(
        "demo", SHORT | {"fields.h_bob": str(tmp_path / "bob.npy"), "fields.h_eve.init_args.shape": [1, 2]}
    )
    data = ScenarioData(config.scenario(config.train.fields), steps=6, batch_size=8)
    trained = torch.cat([batch.h_bob[:, 0, 0] for batch in data.train_dataloader()])
    assert len(set(trained.tolist())) == 48 and set(trained.real.tolist()) == set(range(8))
    assert set(data.validation.h_bob[:, 0, 0].real.tolist()) == {8, 9} and data.validation.batch_shape == (12,)
    run = train(config, tmp_path / "run")
    assert run.share > run.untrained_share


def test_the_teacher_solves_each_batch_once(tmp_path, monkeypatch):
    config = short("demo", teacher="gsvd", teacher_batches=3, steps=7, teacher_cache=str(tmp_path / "cache"))
    train(config, tmp_path / "first")
    files = sorted((tmp_path / "cache").iterdir())
    kind, calls = type(ts.solver("mimo-wiretap", "gsvd")), []
    monkeypatch.setattr(kind, "run", lambda *given, run=kind.run: calls.append(1) or run(*given))
    files[0].write_bytes(files[0].read_bytes()[:-5])
    train(config, tmp_path / "second")
    assert column(tmp_path / "second", "share") == column(tmp_path / "first", "share")
    assert len(set(column(tmp_path / "first", "share"))) > 1 and (len(files), len(calls)) == (3, 1)
    config.train.teacher = "isotropic"
    train(config, tmp_path / "third")
    assert len(list((tmp_path / "cache").iterdir())) == 6


def distance(problem, ours, theirs):
    return teacher_loss(problem, ours, theirs, torch.ones(problem.batch_shape, dtype=torch.bool))


def test_the_teacher_loss_is_a_relative_distance():
    taught = ts.solve(wiretap()).solution
    close(distance(wiretap(), taught.covariance / 2, taught), 0.4, 1e-12)


def test_the_teacher_loss_ignores_phase_and_rotation():
    turn, phase = torch.linalg.qr(randn(2, 2)).Q, np.exp(0.7j)
    relay = ts.problems.DFRelay(**relay_fields("", 3, 3, 1, power=1.0))
    gaussian = ts.problems.PointToPoint(randn(3, 2, 2), 1.0)
    finite = ts.problems.SecureMulticast(**secure_fields(3, constellation="qpsk"))
    multicast = ts.problems.MulticastRelay(**multicast_fields(3, 3, 2))
    weights, precoder, design = randn(3, 3), randn(3, 2, 2, seed=1), ts.solve(multicast, starts=1).solution
    network = multicast.network()
    x, p = network.budgets.split(multicast.encode(network, design))
    mixed = multicast.decode(network, network.budgets.join(turn @ x, p))
    close(multicast.value(mixed), multicast.value(design), 1e-12)
    same = [(relay, weights, phase * weights), (gaussian, precoder, precoder @ turn), (multicast, design, mixed)]
    for case in (*same, (finite, precoder, phase * precoder.flip(2))):
        assert distance(*case) < 1e-20
    assert distance(finite, precoder, precoder @ turn) > 1e-3 and distance(relay, weights, weights.flip(1)) > 0.1


def test_estimates_have_the_stated_error_and_stay_valid():
    problem = wiretap(2000).replace(h_eve=1e-3 * wiretap(2000).h_eve)
    seen = estimate(problem, 0.01, 1)
    for name in ("h_bob", "h_eve"):
        true = getattr(problem, name)
        close((getattr(seen, name) - true).abs().square().mean() / true.abs().square().mean() * 100, 1, 0.03)
    for name in ("secure-multicast", "ofdma-jamming"):
        problem = ts.configs.load(name).scenario().sample(2)
        field = next(iter(problem.fields))
        assert 0 < (getattr(estimate(problem, 0.1, 1), field) / getattr(problem, field) - 1).abs().mean() < 1


def test_noisy_estimates_are_scored_on_the_true_channels():
    model, problem = ts.models.BeamPredictor(4), wiretap(64)
    noisy, exact = (PrecoderModule(model, estimation_error=error).score(problem) for error in ("-5 dB", 0))
    assert noisy["share"] < 0.9 * exact["share"] and noisy["plug_in_share"] < 0.9 and "plug_in_share" not in exact


@pytest.mark.filterwarnings("ignore")
def test_a_gradient_that_is_not_finite_is_skipped():
    model = ts.models.UnrolledDCA(1)
    model.log_relaxation.register_hook(lambda gradient: gradient * math.nan)
    module, before = PrecoderModule(model), [parameter.clone() for parameter in model.parameters()]
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True)
    trainer.fit(module, ScenarioData(ts.configs.load("demo").scenario(), steps=3, batch_size=4, validation_size=4))
    assert module.skipped_steps == 3 and all(map(torch.equal, before, model.parameters()))


def test_a_loss_that_is_not_finite_is_skipped_and_reported(tmp_path):
    config = short("demo", model={"class_path": "own_modules.Unsteady"}, steps=6)
    with pytest.warns(RuntimeWarning, match="3 of 6 steps were skipped"):
        run = train(config, tmp_path)
    assert run.skipped_steps == 3 and all(parameter.isfinite().all() for parameter in run.model.parameters())


@pytest.mark.filterwarnings("ignore:the model has learned next to nothing")
def test_a_run_that_collapses_says_that_it_kept_the_untrained_weights(tmp_path):
    with pytest.warns(RuntimeWarning, match="training gained nothing.*untrained weights"):
        run = train(short("demo", steps=3, learning_rate=30.0), tmp_path)
    assert run.share == run.untrained_share > column(tmp_path, "share")[-1]


def test_a_teacher_set_of_format_1_is_found_and_read(tmp_path):
    problem = ts.problems.MimoWiretap([[[2.0]]], [[[1.0]]], 1.0)
    stored = {"covariance": torch.full((1, 1, 1, 1), 0.25), "value": torch.full((1, 1), 0.5)}
    safetensors.torch.save_file(
        stored, tmp_path / "394abda97e30a61eb5f4ad6573084fb1.safetensors", {"torchsec-teacher": '{"version": 1}'}
    )
    solution, value = Teacher("newton", tmp_path)(problem)
    assert (solution.covariance.item(), value.item()) == (0.25, 0.5)
