import json

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsec as ts
from helpers import close, randn, wiretap
from torchsec.models import BeamPredictor, UnrolledDCA


def scrambled(model, scale=1.0):
    with torch.no_grad():
        for seed, parameter in enumerate(model.parameters()):
            parameter.copy_(scale * randn(*parameter.shape, seed=seed, real=True))
    return model


def test_the_shipped_model_is_near_capacity():
    problem = wiretap(1024, (4, 4, 4), seed=31)
    result = ts.solve(problem, "learned")
    assert result.value.mean() / ts.solve(problem).bound.mean() > 0.9995
    assert not result.value.requires_grad and all(p.requires_grad for p in ts.solver(problem, "learned").parameters())


@given(
    st.sampled_from([BeamPredictor, UnrolledDCA]),
    st.tuples(st.integers(1, 4), st.integers(1, 4), st.integers(1, 6)),
    st.sampled_from(["total", "antenna", "both"]),
    st.integers(-30, 60),
)
def test_any_weights_give_feasible_output(kind, sizes, budget, decibels):
    problem = wiretap(4, sizes, budget, 10 ** (decibels / 10))
    result = ts.solve(problem, scrambled(kind()))
    assert (result.status == ts.Status.FEASIBLE).all() and problem.violation(result.solution).max() < 1e-9


def test_untrained_models_are_the_classical_solvers():
    problem = wiretap()
    close(ts.solve(problem, BeamPredictor()).value, ts.solve(problem, "eigenbeams").value, 1e-10)
    close(ts.solve(problem, UnrolledDCA(3)).value, ts.solve(problem, "dca", steps=3).value, 1e-10)


def test_the_predictor_turns_with_the_channel():
    problem, turn = wiretap(), torch.linalg.qr(randn(3, 3, seed=8)).Q
    turned = problem.replace(h_bob=turn @ problem.h_bob @ turn, h_eve=problem.h_eve.flip(1) @ turn)
    before, after = (ts.solve(x, "learned").solution.covariance for x in (problem, turned))
    close(after, turn.mH @ before @ turn, 1e-9)


def test_unrolled_parameters_get_the_same_gradient_from_both_backends():
    def gradient(backend):
        model = scrambled(UnrolledDCA(2, backend), 0.1)
        ts.solve(wiretap(3), model).value.sum().backward()
        return torch.cat([parameter.grad.flatten() for parameter in model.parameters()])

    assert gradient("native")[:5].abs().min() > 1e-5
    close(gradient("cvxpylayers"), gradient("native"), 1e-5)


@pytest.mark.parametrize("model", [BeamPredictor(5), UnrolledDCA(3)])
def test_saved_weights_solve_alike(tmp_path, model):
    path, before = tmp_path / "model.safetensors", torch.get_rng_state()
    ts.models.save(scrambled(model, 0.1), path)
    close(ts.solve(wiretap(), path).value, ts.solve(wiretap(), model).value, 0)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "Missing key"),
        ({"version": 3}, "format version 3; upgrade"),
        ({"class_path": "os.system"}, "not a torchsec model"),
        ({"init_args": {"depth": 1}}, "cannot build the model"),
        (None, "not written by torchsec"),
    ],
)
def test_foreign_weights_are_refused(tmp_path, changes, message):
    description = {"version": 1, "class_path": "torchsec.models.UnrolledDCA", "init_args": {}}
    metadata = None if changes is None else {"torchsec": json.dumps(description | changes)}
    safetensors.torch.save_file({"x": torch.ones(1)}, tmp_path / "w.safetensors", metadata)
    with pytest.raises(ts.InputError, match=message):
        ts.models.load(tmp_path / "w.safetensors")


def test_damaged_weights_are_refused(tmp_path):
    (tmp_path / "w.safetensors").write_bytes(ts.models.storage.SHIPPED["mimo-wiretap"].read_bytes()[:-9])
    with pytest.raises(ts.InputError, match="damaged"):
        ts.models.load(tmp_path / "w.safetensors")


class ComplexFilter(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.taps = torch.nn.Parameter(torch.randn(3, 3, dtype=torch.complex64))

    def forward(self, problem):
        return problem.h_rd.conj() @ self.taps


def test_complex_weights_are_saved_whole(tmp_path):
    model, problem = ts.models.Custom(ComplexFilter()), ts.problems.DFRelay(randn(4, 3), randn(4, 1, 3, seed=1), 2.0)
    ts.models.save(model, tmp_path / "filter.safetensors")
    assert torch.equal(ts.solve(problem, tmp_path / "filter.safetensors").value, model(problem).value)
