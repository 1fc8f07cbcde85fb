"""Problems, solvers and models behave as PyTorch's own objects do, or say that they cannot."""

import lightning
import pytest
import torch
from torch.autograd import forward_ad

import torchsec as ts
from helpers import close, randn, wiretap
from torchsec.core import device, linalg, spectral

CONFIGS = ["wiretap", "wiretap-min-power", "af-relay", "jamming", "secure-multicast", "ofdma-jamming", "robust-relay"]
RUNS = [(name, None) for name in CONFIGS] + [(name, "learned") for name in CONFIGS[:-1]] + [("wiretap", "gsvd")]


def sample(name, count=2):
    return ts.configs.load(name).scenario().sample(count)


def of_noise(name, solver):
    problem = sample(name)
    field = next(name for name, field in problem.fields.items() if field.kind == "noise")
    return lambda gain: ts.solve(problem.replace(**{field: gain * getattr(problem, field)}), solver).value.sum()


def one():
    return torch.ones((), dtype=torch.float64)


@pytest.mark.parametrize(("name", "solver"), RUNS)
@pytest.mark.sampled(2)
def test_first_derivatives_under_transforms_and_an_error_for_all_others(name, solver):
    function, x = of_noise(name, solver), one().requires_grad_()
    (slope,) = torch.autograd.grad(function(x) + x**2, x, create_graph=True)
    close(torch.func.grad(function)(one()), slope - 2, 1e-9)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(slope, x)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.func.grad(torch.func.grad(function))(one())
    with pytest.raises(NotImplementedError, match="forward-mode"), forward_ad.dual_level():
        function(forward_ad.make_dual(one(), one()))
    with pytest.raises(NotImplementedError, match="forward-mode"):
        torch.func.jvp(function, (one(),), (one(),))


def test_jacobians_layers_and_a_models_parameters_under_torch_func():
    problem, powers = wiretap(3), torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)

    def rates(power):
        return ts.solve(problem.replace(power=power), "dca", steps=2, backend="cvxpylayers").value

    close(torch.func.jacrev(rates)(powers), torch.autograd.functional.jacobian(rates, powers), 1e-9)
    model = ts.solver(problem, "learned")
    ours = torch.func.grad(lambda x: torch.func.functional_call(model, x, (problem,)).value.sum())(
        dict(model.named_parameters())
    )
    model(problem).value.sum().backward()
    for name, parameter in model.named_parameters():
        close(ours[name], 0 if parameter.grad is None else parameter.grad, 1e-9)


def test_a_solver_in_plain_torch_keeps_its_second_derivatives():
    class Isotropic(ts.Solver):
        def run(self, problem, start):
            return ts.Outcome(ts.problems.Covariance(problem.power[:, None, None]))

    def rate(power):
        return ts.solve(ts.problems.MimoWiretap([[1.0]], [[0.0]], power), Isotropic()).value

    close(torch.autograd.functional.hessian(rate, one()), -1 / 4 / torch.tensor(2.0).log(), 1e-6)


@pytest.mark.parametrize(("name", "solver"), [("af-relay", None), ("secure-multicast", "learned")])
@pytest.mark.sampled(2)
def test_inside_torch_compile(name, solver):
    function, x = of_noise(name, solver), one().requires_grad_()
    values = torch.compile(lambda x: function(2 * x).sin(), backend="aot_eager")(x), function(2 * x).sin()
    close(*values, 1e-9)
    close(*(torch.autograd.grad(value, x)[0] for value in values), 1e-9)


@pytest.mark.parametrize("name", CONFIGS)
def test_casting_a_problem_keeps_it_complex(name):
    problem = sample(name)
    for single in (problem.to(torch.float32), problem.to("cpu", torch.complex64), problem.to(dtype=torch.float32)):
        assert single.dtype == torch.float32 and single.to(torch.float64).dtype == torch.float64
        for before, after in zip(problem.field_tensors().values(), single.field_tensors().values(), strict=True):
            assert after.dtype == (torch.complex64 if before.is_complex() else torch.float32)
    close(ts.solve(single).value, ts.solve(problem).value, 1e-3)


def test_a_cast_that_would_lose_a_field_is_refused():
    with pytest.raises(ts.InputError, match=r"noise: its size, 1e-50"):
        wiretap().replace(noise=1e-50).to(torch.float32)
    with pytest.raises(ts.InputError, match="dtype"):
        wiretap().to(torch.float16)


@pytest.mark.parametrize("name", CONFIGS[:-1])
def test_a_model_in_single_precision_runs_and_trains(name):
    problem = sample(name, 4)
    model = ts.solver(problem, "learned").float()
    value = model(problem).value
    close(value, ts.solve(problem, "learned").value, 1e-3)
    value.sum().backward()
    assert {x.grad.dtype for x in model.parameters() if x.grad is not None} == {torch.float32}
    close(model.double()(problem).value, value, 1e-12)


def test_a_problem_is_a_data_set():
    problem = wiretap(7, kind="both")
    assert len(problem) == 7 and problem[0] and problem[:0]
    batches = list(torch.utils.data.DataLoader(problem, batch_size=3, num_workers=1))
    assert [len(batch) for batch in batches] == [3, 3, 1]
    close(torch.cat([ts.solve(batch).value for batch in batches]), ts.solve(problem).value, 1e-9)
    with pytest.raises(TypeError, match="no batch axis"):
        len(problem[0])
    with pytest.raises(ts.InputError, match="same sizes"):
        torch.utils.data.default_collate([problem[0], wiretap()[0]])


@pytest.mark.filterwarnings("ignore")
def test_a_trainer_with_a_time_limit_anneals_over_that_time():
    data = ts.training.ScenarioData(ts.configs.load("demo").scenario(), steps=50, batch_size=4, validation_size=4)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_time={"seconds": 1}, **quiet)
    trainer.fit(ts.training.PrecoderModule(ts.models.BeamPredictor(width=4), learning_rate=0.01), data)
    assert trainer.global_step > 0 and trainer.optimizers[0].param_groups[0]["lr"] < 0.005


@pytest.mark.parametrize("task", ["0", "2"])
def test_each_slurm_task_trains_its_own_model(task, tmp_path, monkeypatch):
    for name, value in {"NTASKS": "4", "JOB_NAME": "a", "PROCID": task, "LOCALID": task, "NODEID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    config = ts.configs.load("demo", {"train.steps": 2, "train.validation_size": 4})
    assert ts.training.train(config, tmp_path).share > 0.9 and (tmp_path / "config.yaml").exists()


@pytest.mark.parametrize("name", ["wiretap", "af-relay", "secure-multicast", "robust-relay"])
def test_the_path_for_accelerators_gives_the_same_answers(name, monkeypatch):
    problem = sample(name, 6)
    problem = problem.replace(h_bob=randn(6, 1, 4), h_eve=randn(6, 2, 4, seed=1)) if name == "wiretap" else problem
    expected = ts.solve(problem)
    for module in (device, linalg):
        monkeypatch.setattr(module, "is_asynchronous", lambda tensor: True)
    monkeypatch.setattr(spectral, "_MOST_MATRICES", 4)
    result = ts.solve(problem)
    close(result.value, expected.value, 1e-6)
    assert torch.equal(result.status, expected.status)
