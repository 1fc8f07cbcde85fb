import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import torchsec as ts
from helpers import wiretap_channels
from torchsec.cli import main

H_BOB, H_EVE = (h.reshape(2, 3, 2, 2).numpy() for h in wiretap_channels(6, (2, 2, 2)))
FILES = "--h-bob bob.npy --h-eve data.mat:He"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("bob.npy", H_BOB)
    np.savez("bob.npz", H_BOB)
    np.save("nan.npy", np.full((2, 2), np.nan))
    scipy.io.savemat("data.mat", {"He": H_EVE, "wide": np.ones((2, 3))})

    def call(line):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return call


def test_list(run):
    code, out, _ = run("list")
    assert code == 0 and all(word in out for word in ["mimo-wiretap", "newton (default)", *ts.configs.names()])


def test_solve_writes_what_python_returns(run):
    code, out, _ = run(
        f"solve mimo-wiretap {FILES} --power -3dB --antenna-power .2,.4 --solver dca --steps 2 --out r.npz"
    )
    problem = ts.problems.MimoWiretap(H_BOB, H_EVE, 10**-0.3, antenna_power=[0.2, 0.4])
    expected = ts.solve(problem, "dca", steps=2)
    assert code == 0 and "6 instances in shape (2, 3)" in out
    with np.load("r.npz") as saved:
        np.testing.assert_allclose(saved["covariance"], expected.solution.covariance, atol=1e-12)
        np.testing.assert_allclose(saved["bound"], expected.bound, atol=1e-12)
        assert saved["iterations"].tolist() == [[2] * 3] * 2


def test_results_as_matlab_and_csv(run):
    expected = ts.solve(ts.problems.MimoWiretap(H_BOB, H_EVE, 1.0))
    assert all(run(f"solve mimo-wiretap {FILES} --power 1 --out r.{suffix}")[0] == 0 for suffix in ("mat", "csv"))
    np.testing.assert_array_equal(scipy.io.loadmat("r.mat")["covariance"], expected.solution.covariance)
    table = np.genfromtxt("r.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["covariance_0_1_imag"], expected.solution.covariance[..., 0, 1].imag.flatten())
    assert table["value"][4] == expected.value[1, 1] and (table["index_0"][4], table["format_version"][4]) == (1, 1)


def test_realisations_last_are_found_and_said(run):
    scipy.io.savemat(
        "last.mat", {"h_bob": np.moveaxis(H_BOB[0], 0, 2), "h_eve": np.moveaxis(np.tile(H_EVE[0], (2, 1)), 0, 2)}
    )
    code, out, _ = run("solve mimo-wiretap --h-bob last.mat --h-eve last.mat --power 1")
    assert code == 0 and "realisations last" in out and "3 instances" in out


def test_an_unreachable_rate_is_no_error(run):
    code, out, _ = run(f"solve wiretap-min-power {FILES} --rate 2")
    assert code == 0 and "CONVERGED" in out and "INFEASIBLE" in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve wiretap", "unknown problem 'wiretap'"),
        ("solve", "required: problem"),
        ("solve mimo-wiretap --h-bob bob.npy --power 1", "h_eve: is required"),
        (f"solve mimo-wiretap {FILES}", "power: no budget"),
        (f"solve mimo-wiretap {FILES} --power -1", "power: must not be negative"),
        (f"solve mimo-wiretap {FILES} --power 1 --solver best", "unknown solver 'best'"),
        (f"solve mimo-wiretap {FILES} --power 1 --h-eve nan.npy", "h_eve: must be finite"),
        (f"solve mimo-wiretap {FILES} --power 1 --h-eve data.mat:wide", "has Nt=2, but h_eve in data.mat"),
        (f"solve mimo-wiretap {FILES} --power 1 --device abacus", "device: cannot compute on 'abacus'"),
        (f"solve mimo-wiretap {FILES} --power 1 --out r.txt", "out: expected the path of a .npz"),
        (f"solve mimo-wiretap {FILES} --power 1 --out bob.npy/r.npz", "is a file, not a folder"),
        (f"solve mimo-wiretap {FILES} --power 1 --h-bob bob.npz --out bob.npz", "that h_bob is read from"),
        ("train nothing", "unknown config 'nothing'"),
        ("train demo --teacher nobody", "unknown solver 'nobody'"),
        ("train demo --set train.model.class_path=Net", "train.model: "),
        ("train jin-example-1 --set train.model.class_path=MLP", "training needs a distribution, or files"),
        ("compare nothing", "unknown config or problem 'nothing'"),
        ("compare demo --model gone.safetensors", "no such file"),
        ("compare demo --sweep 1,x", "sweep: 'x' is not a number"),
    ],
)
def test_bad_input_gives_one_message_and_writes_nothing(run, line, message):
    before = sorted(Path().iterdir())
    code, _, err = run(line)
    assert code == 2 and message in err and sorted(Path().iterdir()) == before


def test_train_then_compare_on_files(run):
    assert run("train demo --steps 3 --set train.validation_size=8 --out run")[0] == 0
    code, out, _ = run(f"compare mimo-wiretap {FILES} --power 0dB --solvers newton --model run/model.safetensors")
    mean = f"{ts.solve(ts.problems.MimoWiretap(H_BOB, H_EVE, 1)).value.mean():#.6g}"
    assert code == 0 and mean in out and "Rival of run/model" in out and Path("report/rate-vs-power.png").exists()
    assert mean in run("compare report/comparison.yaml --sweep '' --out again")[1]


def test_compare_runs_every_solver_of_a_config(run):
    code, out, _ = run("compare wiretap --channels 3 --power 0dB --sweep -10dB --set compare.early_stops=false")
    assert code == 0 and all(f"\n{name} " in out for name in ts.solver_names("mimo-wiretap"))


def test_a_terminal_gets_a_progress_bar(run, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert "100%" in run(f"solve mimo-wiretap {FILES} --power 1")[2]


def test_help_does_not_import_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchsec", "--help"], capture_output=True, text=True
    )
    assert "compare" in done.stdout and " torch\n" not in done.stderr


def test_a_module_beside_the_config_is_found_but_never_from_weights_alone(tmp_path, monkeypatch, capsys):
    (study := tmp_path / "study").mkdir()
    (study / "beside_the_config.py").write_text(
        "import torch\n\nclass Scaled(torch.nn.Linear):\n    def __init__(self):\n        super().__init__(1, 1)\n\n"
        "    def forward(self, problem):\n        return self.bias * problem.h_rd.conj()\n"
    )
    train = {"model": {"class_path": "beside_the_config.Scaled"}, "steps": 1, "batch_size": 2, "validation_size": 2}
    settings = {"problem": "df-relay", "fields": ts.configs.load("df-relay").fields, "train": train}
    (study / "run.yaml").write_text(json.dumps(settings))
    monkeypatch.chdir(tmp_path)
    search_path = list(sys.path)

    def in_a_fresh_process(*words):
        monkeypatch.setattr(sys, "path", list(search_path))
        sys.modules.pop("beside_the_config", None)
        return main(words)

    assert in_a_fresh_process("train", "study/run.yaml", "--out", "run") == 0
    flags = ["--model", str(tmp_path / "run/model.safetensors"), "--solvers", "newton", "--channels", "2", "--sweep="]
    assert in_a_fresh_process("compare", "study/run.yaml", *flags) == 0
    monkeypatch.chdir(study)
    assert in_a_fresh_process("compare", "df-relay", *flags) == 2
    assert "beside_the_config" not in sys.modules and "import its module first" in capsys.readouterr().err
