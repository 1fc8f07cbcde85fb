import numpy as np
import pytest

import torchsec as ts
from torchsec.models.building import build


@pytest.mark.parametrize("name", ts.configs.names())
def test_shipped_configs_build_and_round_trip(name):
    config = ts.configs.load(name)
    problem = config.scenario().sample(2)
    assert problem.batch_shape == (2,) and (not config.train or build(config.train.model, "model").init_args)
    assert ts.configs.load(config.resolved()).resolved() == config.resolved()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_numbers_files_and_encodings(tmp_path, encoding):
    np.save(tmp_path / "bob.npy", np.ones((3, 1, 2)))
    text = """problem: MimoWiretap
fields: {h_bob: bob.npy, h_eve: [[1, 0]], power: 30 dBm, noise: 1e-3}
train: {model: {class_path: torchsec.models.UnrolledDCA}, learning_rate: 1e-2}
"""
    (tmp_path / "mine.yaml").write_text(text, encoding, newline="\r\n")
    config = ts.configs.load(tmp_path / "mine.yaml")
    problem = ts.configs.load(config.resolved()).scenario().sample()
    assert problem.batch_shape == (3,) and problem.power[0] == 1 and problem.noise[0] == 1e-3
    assert config.train.learning_rate == 0.01


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"version": 2}, "version: .* not 2"),
        ({"trian": {}}, "did you mean 'train'"),
        ({"problem": "relay"}, "unknown problem 'relay'"),
        ({"compare": 3}, "compare: expected a mapping"),
        ({"train.steps": 0}, "train: steps: expected a whole number"),
        ({"train.steps": "many"}, "train: .*steps"),
        ({"train.epochs": 3}, "train: .*epochs"),
        ({"fields.h_bob.class_path": "Nakagami"}, "fields.h_bob: .*Nakagami"),
        ({"fields.h_bob.init_args.gain": -1}, "fields.h_bob: gain: must not be negative"),
        ({"fields.power": -1}, "power: must not be negative"),
    ],
)
def test_bad_settings(overrides, message):
    with pytest.raises(ts.InputError, match=message):
        ts.configs.load("demo", overrides).scenario()


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"a: [", "not valid YAML"), (b"", "expected a mapping"), (b"a: 1\na: 2", "'a' stands twice")],
)
def test_bad_files(tmp_path, content, message):
    (tmp_path / "bad.yaml").write_bytes(content)
    with pytest.raises(ts.InputError, match=message):
        ts.configs.load(tmp_path / "bad.yaml")


def test_a_model_within_a_model_stays_as_written():
    def model():
        return {"class_path": "UnrolledDCA", "init_args": {"start": {"class_path": "own_modules.Diagonal"}}}

    given = model()
    assert ts.configs.load("wiretap", {"train.model": given}).train.model == model() == given
