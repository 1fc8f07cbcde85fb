"""What release 0.1.0 wrote still opens, and its solvers' options still hold. That release wrote all of v1/."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsec as ts
from helpers import close
from torchsec.cli import main
from torchsec.study.execution import Store
from torchsec.study.statistics import RunningStats
from torchsec.training.teacher import Teacher

V1 = Path(__file__).parent / "v1"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "kept"), json.loads((V1 / "weights/values.json").read_text()).items())
def test_weights_give_the_same_values(name, kept):
    problem = ts.configs.load(kept["config"]).scenario().sample(2, seed=1)
    close(ts.solve(problem, V1 / f"weights/{name}.safetensors").value, kept["values"], 1e-6)


def test_a_run_resumes_from_its_checkpoint_and_its_teacher_set(tmp_path):
    folder = shutil.copytree(V1 / "run", tmp_path / "run")
    run = ts.training.train(folder / "config.yaml", folder, resume=True)
    assert torch.load(folder / "checkpoint.ckpt")["global_step"] == 4 and run.share > 0.9
    batch = ts.training.ScenarioData(ts.configs.load(folder / "config.yaml").scenario(), steps=1, batch_size=2).batch(0)
    close(Teacher("newton", folder / "teacher")(batch)[1], ts.solve(batch).value, 1e-6)
    assert len(list((folder / "teacher").iterdir())) == 1


def header(path):
    return next(csv.reader(path.read_text().splitlines()))


def test_results_and_tables_keep_their_layout(tmp_path):
    result = ts.solve(ts.configs.load(V1 / "run/config.yaml").scenario().sample(2))
    for suffix in ("npz", "mat"):
        result.save(tmp_path / f"result.{suffix}")
        for name in np.load(V1 / "result.npz").keys() - {"iterations"}:
            old, new = (ts.channels.read_array(f"{folder}/result.{suffix}:{name}") for folder in (V1, tmp_path))
            np.testing.assert_allclose(new, old, atol=1e-3, strict=True)
    result.save(tmp_path / "result.csv")
    ts.study.compare(ts.configs.load(V1 / "run/config.yaml").scenario(), ["gsvd"], channels=2, sweep=[]).save(tmp_path)
    main(["reproduce", "loyka-figure-6", "--quick", "--out", str(tmp_path)])
    for name in ("result.csv", "comparison.csv", "loyka-figure-6/reproduction.csv"):
        assert header(tmp_path / name) == header(V1 / Path(name).name)


def test_chunks_give_the_numbers_of_their_comparison():
    means = {float(row["mean"]) for row in csv.DictReader((V1 / "comparison.csv").read_text().splitlines())}
    records = [run for path in (V1 / "chunks").iterdir() for run in Store(V1).read(path, {})["full"]]
    assert {RunningStats(run["solver"]).add(run).summary().mean for run in records} == means


@pytest.mark.parametrize(("key", "defaults"), json.loads((V1 / "options.json").read_text()).items())
def test_every_option_is_taken_and_keeps_its_default(key, defaults):
    kind, name = key.split()
    kind = getattr(ts.problems, kind, None) or getattr(ts.algorithms, kind)
    plain = ts.solver(kind, name)
    ts.solver(kind, name, **defaults)
    assert json.loads(json.dumps({x: getattr(plain, x, default) for x, default in defaults.items()})) == defaults
