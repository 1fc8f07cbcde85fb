"""What users do on a GPU, against the CPU. The contract tests compare every solver's values there."""

import math

import numpy as np
import pytest
import torch

import related
import statements
import torchsec as ts
from cases import CASES, build
from helpers import close, without_range_check
from torchsec.cli import main
from torchsec.core.tree import leaves

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
GPU = "cuda"
OWN = pytest.mark.parametrize("statement", statements.ALL, ids=lambda x: x.__name__)


def is_on_gpu(result):
    return all(x.device.type == GPU for x in leaves((result.value, result.status, result.solution)))


def value_and_gradient(case, device, *solver, **options):
    channels = []

    def leaf(channel):
        channels.append(channel[:2].clone().requires_grad_())
        return channels[-1]

    value = ts.solve(build(case, leaf).to(device), *solver, **options).value
    return value.detach().cpu(), torch.cat([x.flatten() for x in torch.autograd.grad(value.sum(), channels)])


@pytest.mark.parametrize("case", CASES)
def test_the_defaults_gradient(case):
    for here, there in zip(value_and_gradient(case, "cpu"), value_and_gradient(case, GPU), strict=True):
        close(there, here, 1e-3)


@pytest.mark.parametrize("case", ["wiretap-total", "af", "downlink", "ris-downlink", "sensing"])
@pytest.mark.parametrize("backend", ["native", "cvxpylayers"])
def test_the_gradient_through_dca(case, backend):
    both = (value_and_gradient(case, device, "dca", steps=2, backend=backend) for device in ("cpu", GPU))
    for here, there in zip(*both, strict=True):
        close(there, here, 1e-3)


@pytest.mark.parametrize("case", ["wiretap-total", "af", "jamming", "multicast", "broadcast", "ris", "sensing"])
def test_the_torch_path_stays_on_the_device(case):
    result = ts.solve(build(case).to(GPU), backend="torch")
    assert is_on_gpu(result) and result.value.mean() > 0.99 * ts.solve(build(case)).value.mean()


@OWN
def test_a_statement_of_ones_own(statement):
    problem = statement.draw(3)
    result = ts.solve(problem.to(GPU))
    assert is_on_gpu(result)
    close(result.value.cpu(), ts.solve(problem).value, 1e-9)


@pytest.mark.parametrize("statement", [statements.PowerControl, statements.NoisyMimo, statements.Harvest])
def test_the_dca_of_a_statement_of_ones_own(statement):
    problem = statement.draw(3)
    close(ts.solve(problem.to(GPU), "dca", steps=3).value.cpu(), ts.solve(problem, "dca", steps=3).value, 1e-5)


@pytest.mark.parametrize(("solver", "options"), [(None, {}), (None, {"backend": "torch", "starts": 8}), ("dca", {})])
@pytest.mark.parametrize("build", [related.water_filling, related.below_a_mask, related.worst_case_beams])
def test_equalities_and_matrix_inequalities(build, solver, options):
    problem, best = build(count=2)
    result = ts.solve(problem.to(GPU), solver, **options)
    assert is_on_gpu(result)
    close(result.value.cpu(), best, 1e-3)


@pytest.mark.parametrize("config", ["imperfect-csi", "ris-pilots", "secure-pilots"])
def test_designs_from_imperfect_knowledge(config):
    problem = ts.configs.load(config).scenario().sample(2, seed=0)
    for name in ts.solver_names(problem):
        here, there = (without_range_check(ts.solver(problem, name))(x) for x in (problem, problem.to(GPU)))
        assert is_on_gpu(there), name
        close(there.value.cpu(), here.value, 1e-2)


@pytest.mark.parametrize("config", ["ris-downlink", "secure-sensing", "ofdm-wiretap", "star-ris"])
def test_a_batch_that_takes_the_networks_own_elimination(config):
    problem = ts.configs.load(config).scenario().sample(256, seed=0)
    here, there = (ts.solve(x, "learned").value.cpu() for x in (problem, problem.to(GPU)))
    close(there.mean(), here.mean(), 1e-4)


def test_a_projection_and_its_gradient():
    problem = build("downlink-min-power")
    point = tuple(0.01 * x for x in ts.solve(problem).solution)
    found = []
    for device in ("cpu", GPU):
        given = tuple(x.to(device, copy=True).requires_grad_() for x in point)
        value = problem.to(device).value(problem.to(device).project(given))
        found.append((value, torch.autograd.grad(value.sum(), given[0])[0]))
    for here, there in zip(*found, strict=True):
        close(there.cpu(), here, 1e-3)


def test_a_batch_beyond_the_eigensolvers_limit():
    problem = ts.configs.load("wiretap").scenario().sample(70_000, seed=0)
    close(ts.solve(problem.to(GPU), "learned").value[-50:].cpu(), ts.solve(problem[-50:], "learned").value, 1e-5)


@pytest.mark.parametrize(
    "config", ["demo", "wiretap-teacher", "wiretap-unrolled", "af-relay", "ris-downlink", "imperfect-csi", "ris-pilots"]
)
@pytest.mark.filterwarnings("ignore:training gained nothing")
def test_weights_trained_on_a_gpu_run_on_the_cpu(config, tmp_path):
    short = {"steps": 3, "batch_size": 8, "validation_size": 8, "trainer": {"accelerator": GPU}}
    config = ts.configs.load(config, {f"train.{key}": value for key, value in short.items()})
    run, problem = ts.training.train(config, tmp_path), config.scenario().sample(4, seed=0)
    assert run.skipped_steps == 0 and math.isfinite(run.share)
    saved, returned = map(without_range_check, (ts.solver(problem, run.weights), run.model))
    close(saved(problem).value, returned(problem.to(GPU)).value.cpu(), 1e-4)
    close(saved(problem).value, returned.to(GPU)(problem).value, 1e-4)


def test_the_command_line(tmp_path):
    assert main(["compare", "demo", "--device", GPU, "--channels", "8", "--out", str(tmp_path)]) == 0
    assert (tmp_path / "report.html").is_file()


def test_a_result_is_saved_from_the_device(tmp_path):
    result = ts.solve(build("downlink").to(GPU))
    result.save(tmp_path / "result.npz")
    with np.load(tmp_path / "result.npz") as saved:
        assert saved["value"].tolist() == result.value.tolist()
