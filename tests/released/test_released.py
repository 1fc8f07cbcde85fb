"""What past releases wrote still opens, and their options and members still hold. Release 0.N wrote the folder vN."""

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

V1, V2, V4 = (Path(__file__).parent / name for name in ("v1", "v2", "v4"))


def listed(name, *releases):
    tables = {release: json.loads((release / name).read_text()) for release in releases}
    return [pytest.param(x, key, kept, id=f"{x.name}-{key}") for x in releases for key, kept in tables[x].items()]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("release", "name", "kept"), listed("weights/values.json", V1, V2, V4))
def test_weights_give_the_same_values(release, name, kept):
    problem = ts.configs.load(kept["config"]).scenario().sample(2, seed=1)
    close(ts.solve(problem, release / f"weights/{name}.safetensors").value, kept["values"], 1e-6)


@pytest.mark.parametrize(("release", "teacher"), [(V1, "newton"), (V2, "quasi-newton")], ids=["v1", "v2"])
def test_a_run_resumes_from_its_checkpoint_and_its_teacher_set(release, teacher, tmp_path):
    folder = shutil.copytree(release / "run", tmp_path / "run")
    run = ts.training.train(folder / "config.yaml", folder, resume=True)
    assert torch.load(folder / "checkpoint.ckpt")["global_step"] == 4 and run.share > 0.9
    batch = ts.training.ScenarioData(ts.configs.load(folder / "config.yaml").scenario(), steps=1, batch_size=2).batch(0)
    close(Teacher(teacher, folder / "teacher")(batch)[1], ts.solve(batch).value, 1e-6)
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


@pytest.mark.parametrize("path", sorted((V2 / "results").iterdir()), ids=lambda path: path.stem)
def test_a_stored_solution_keeps_its_value_and_todays_is_no_worse(path, tmp_path):
    problem, old = ts.configs.load(path.stem).scenario().sample(2, seed=1), np.load(path)
    (result := ts.solve(problem)).save(tmp_path / path.name)
    new = np.load(tmp_path / path.name)
    assert all((new[name].shape, new[name].dtype) == (x.shape, x.dtype) for name, x in old.items())
    solution = problem.solution_type(*(torch.as_tensor(old[name]) for name in result.solution._fields))
    close(problem.value(solution), old["value"], 1e-6)
    assert problem.violation(solution).max() < 1e-6
    shortfall = (old["value"] - new["value"]) / abs(old["value"]) * (-1 if problem.minimise else 1)
    assert shortfall.max() < 1e-3


def test_chunks_give_the_numbers_of_their_comparison():
    means = {float(row["mean"]) for row in csv.DictReader((V1 / "comparison.csv").read_text().splitlines())}
    records = [run for path in (V1 / "chunks").iterdir() for run in Store(V1).read(path, {})["full"]]
    assert {RunningStats(run["solver"]).add(run).summary().mean for run in records} == means


@pytest.mark.parametrize(("release", "name", "members"), listed("members.json", V2))
def test_every_problem_keeps_its_public_members(release, name, members):
    assert set(members) <= set(dir(getattr(ts.problems, name, ts.Problem)))


@pytest.mark.parametrize(("release", "key", "defaults"), listed("options.json", V1, V2))
def test_every_option_is_taken_and_keeps_its_default(release, key, defaults):
    kind, name = key.split()
    kind = getattr(ts.problems, kind, None) or getattr(ts.algorithms, kind)
    plain = ts.solver(kind, name)
    ts.solver(kind, name, **defaults)
    assert json.loads(json.dumps({x: getattr(plain, x, default) for x, default in defaults.items()})) == defaults
