"""Every compiled default against its torch path, and what a kernel promises about batches, threads and bad input."""

import math
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsec as ts
from helpers import close, randn, secure_fields
from torchsec.core.errors import KernelWarning
from torchsec.kernels import batch

CONFIGS = {
    "wiretap": {},
    "af-relay": {},
    "df-relay": {},
    "jamming": {},
    "multicast": {},
    "secure-multicast": {},
    "ofdma-jamming": {},
    "cognitive-mimo": {},
    "broadcast": {},
    "interference": {},
    "point-to-point": {"constellation": "bpsk"},
    "ris-wiretap": {},
    "artificial-noise": {},
    "secure-downlink": {},
}
EVERY = pytest.mark.parametrize("config", CONFIGS)


def draw(config, count):
    return ts.configs.load(config).scenario(CONFIGS[config]).sample(count, seed=3)


@EVERY
@pytest.mark.sampled(4)
def test_the_kernel_is_as_good_as_the_torch_path(config):
    problem = draw(config, 4)
    compiled, reference = (ts.solve(problem, backend=backend) for backend in ("kernel", "torch"))
    close(compiled.value, problem.value(compiled.solution), 1e-8)
    assert problem.violation(compiled.solution).max() < 1e-9
    # Both keep the best of their own local optima.
    assert compiled.value.mean() >= reference.value.mean() * (1 - (1e-7 if config == "wiretap" else 5e-3))


@EVERY
def test_an_answer_ignores_its_batch_and_the_threads(config):
    problem = draw(config, 24)
    try:
        torch.set_num_threads(3)
        together = ts.solve(problem)
    finally:
        torch.set_num_threads(1)
    for row in (0, 7, 23):
        alone = ts.solve(problem[row])
        assert alone.value.equal(together.value[row]) and alone.iterations == together.iterations[row]


@pytest.mark.parametrize(
    "problem",
    [
        ts.problems.Broadcast(randn(3, 2, 1, 2), 4.0, weights=randn(3, 2, real=True).abs()),
        ts.problems.Broadcast(
            randn(3, 2, 1, 2), 4.0, weights=randn(3, 2, real=True).abs(), constellation="bpsk", streams=1
        ),
        ts.problems.SecureMulticast(**secure_fields(3, constellation="bpsk", rx_corr_bob=secure_fields(3)["corr_eve"])),
    ],
    ids=["weights", "alphabet weights", "receive correlations"],
)
def test_every_field_may_differ_between_instances(problem):
    together = ts.solve(problem)
    close(together.value, problem.value(together.solution), 1e-8)
    close(together.value, torch.stack([ts.solve(problem[row]).value for row in range(3)]), 1e-12)


@EVERY
@pytest.mark.sampled(2)
def test_degenerate_instances_get_their_statuses(config):
    problem = draw(config, 4)

    def spoil(field, x):
        if not field.is_link:
            return x
        return torch.stack([0 * x[0], x[1].flatten()[0].abs().expand_as(x[1]).to(x.dtype), torch.nan * x[2], x[3]])

    spoilt = problem.map_fields(spoil)
    result = ts.solve(spoilt)
    assert result.value[0].abs() < 1e-20 and (result.status[:2] <= ts.Status.STALLED).all()
    assert result.status[2] == ts.Status.NUMERICAL_ERROR
    close(result.value[1], spoilt[1].value(tuple(part[1] for part in result.solution)), 1e-7)
    close(result.value[3], ts.solve(problem[3]).value, 1e-12)
    assert ts.solve(problem[:0]).value.shape == (0,)


def test_ctrl_c_stops_a_long_batch():
    problem, done = draw("multicast", 1), []
    ts.solve(problem)
    many = problem.replace(noise=torch.linspace(1, 2, 4000).double())

    def interrupt(count):
        if not done:
            threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
        done.append(count)

    # A job that runs in the background inherits a handler that ignores the signal.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ts.solve(many, progress=interrupt)
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert sum(done) < 2000


def test_the_kernel_says_why_it_cannot_run():
    with pytest.raises(ts.InputError, match=r"backend.*steps"):
        ts.solve(draw("wiretap", 1), backend="kernel", steps=2)


@pytest.mark.slow
def test_a_folder_that_cannot_be_written_falls_back_to_the_users_cache(tmp_path):
    site = tmp_path / "site"
    for name in ("torchsec", "models", "configs"):
        target = site / "torchsec" / name.replace("torchsec", "")
        shutil.copytree(Path(__file__).parents[2] / name, target, ignore=shutil.ignore_patterns("__pycache__"))
    # Root may write anywhere, so a file stands where the cache's folder would be.
    (site / "torchsec/kernels/__pycache__").touch()
    script = (
        "import sys, torchsec as ts; problem = ts.problems.MimoWiretap([[2.0, 0]], [[0, 1.0]], 0.75); ts.solvers;"
        "print('site' in ts.__file__, 'numba' in sys.modules, round(ts.solve(problem).value.item(), 6))"
    )
    environment = {k: x for k, x in os.environ.items() if k != "NUMBA_CACHE_DIR"} | {
        "XDG_CACHE_HOME": str(tmp_path / "cache")
    }
    runs = [
        subprocess.run([sys.executable, "-c", script], cwd=site, env=environment, capture_output=True, text=True)
        for _ in range(2)
    ]
    assert [run.stdout for run in runs] == ["True False 2.0\n"] * 2
    assert runs[0].stderr.count("\n") == runs[0].stderr.count("compiling") == 1 and not runs[1].stderr


def test_a_kernel_that_fails_is_said_aloud(monkeypatch):
    def failing(given, answer, count, progress):
        answer.report[:] = math.nan

    problem = draw("wiretap", 2)
    expected = ts.solve(problem).value
    monkeypatch.setattr(batch, "run", failing)
    for backend in (None, "kernel"):
        with pytest.warns(KernelWarning, match="failed on 2 of"), np.errstate(invalid="ignore"):
            close(ts.solve(problem, backend=backend).value, expected, 1e-6)


def test_without_numbas_compiler_torch_answers():
    script = (
        "import torchsec as ts\n"
        "for name in ('wiretap', 'secure-multicast', 'secure-downlink'):\n"
        "    print(ts.solve(ts.configs.load(name).scenario().sample(), starts=None if name == 'wiretap' else 2).status)"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True
    )
    assert run.stdout == b"tensor(0)\n" * 3, run.stderr
