"""The models beyond the wiretap channel: their symmetries, their limits, and the shipped weights."""

import warnings

import pytest
import torch

import torchsec as ts
from helpers import (
    close,
    first_configs,
    multicast_fields,
    ofdma_fields,
    randn,
    relay_fields,
    robust_fields,
    secure_fields,
    wiretap,
)
from torchsec import models
from torchsec.core.registry import ENTRIES
from torchsec.models.storage import SHIPPED
from torchsec.problems import (
    AFRelay,
    Broadcast,
    CooperativeJamming,
    DFRelay,
    MulticastRelay,
    OFDMAJamming,
    RobustRelay,
    SecureMulticast,
)


def scrambled(model, scale=0.2):
    with torch.no_grad():
        for seed, parameter in enumerate(model.parameters()):
            parameter.add_(scale * randn(*parameter.shape, seed=seed, real=True))
    return model.eval()


def cases(many, few):
    budgets = {"source_power": 5.0, "power": 4.0}
    return [
        (models.RelayPredictor(3, 8), AFRelay(**relay_fields("h_sr", 3, many, few, relay_power=1.5, **budgets))),
        (models.RelayPredictor(3, 8), DFRelay(**relay_fields("", 3, many, few, relay_power=1.0))),
        (models.RelayPredictor(4, 8, 2), CooperativeJamming(**relay_fields("h_sd h_se", 3, many, few, **budgets))),
        (models.RelayPredictor(4, 8, 2), MulticastRelay(**multicast_fields(3, few, many))),
        (models.RelayPredictor(4, 8), MulticastRelay(**multicast_fields(3, few, many, rank=1))),
        (models.JammingPredictor(3, 8), OFDMAJamming(**ofdma_fields(3, many, few), subcarriers=2)),
        (models.RobustPredictor(2, 8), RobustRelay(**robust_fields(3, many, few, leakage=0.5))),
        (models.PrecoderPredictor(3, 8, 2), Broadcast(randn(3, few, 1, many), 4.0, streams=1)),
        (models.PrecoderPredictor(3, 8), SecureMulticast(**secure_fields(3, constellation="bpsk"))),
    ]


@pytest.mark.parametrize("index", range(len(cases(1, 1))))
def test_any_weights_are_feasible_at_any_size_and_ignore_order(index):
    model = scrambled(cases(1, 1)[index][0])
    for sizes in (1, 1), (2, 5), (4, 3):
        problem = cases(*sizes)[index][1]
        result = ts.solve(problem, model)
        assert (result.status == ts.Status.FEASIBLE).all() and problem.violation(result.solution).max() < 1e-9

    def reversed_members(name, tensor):
        return tensor.flip([i + 1 for i, axis in enumerate(problem.fields[name].axes) if axis in "MKRQJIN"])

    shuffled = problem.replace(**{name: reversed_members(name, x) for name, x in problem.field_tensors().items()})
    assert result.value.any()
    close(ts.solve(shuffled, model).value, result.value, 1e-9)


@pytest.mark.parametrize("name", ENTRIES)
def test_the_mlp_is_feasible_on_every_problem(name):
    config = first_configs()[name]
    problem, model = config.scenario().sample(2), models.MLP(8, 1)
    model.adapt(problem)
    result = ts.solve(problem, model)
    solved = result.status == ts.Status.FEASIBLE
    # No scaling of a poor precoder may reach a rate, and the status then says so.
    assert (solved.all() or problem.minimise) and (problem.violation(result.solution)[solved] < 1e-9).all()


def test_untrained_unrolled_models_are_the_classical_steps():
    problem = SecureMulticast(**secure_fields(3, constellation="bpsk"))
    start = problem.project(randn(3, 2, 2))
    unrolled = ts.solve(problem, models.UnrolledGQMP(2), init=start)
    close(unrolled.value, ts.solve(problem, "gqmp", steps=2, init=start).value, 1e-6)
    problem = OFDMAJamming(**ofdma_fields(3, 3, 2))
    length = torch.tensor(3.0).double().sigmoid().item()
    classical = ts.solve(problem, "sca-centralised", steps=2, rule="constant", step_size=length)
    close(ts.solve(problem, models.UnrolledSCA(2)).value, classical.value, 1e-9)


@pytest.mark.parametrize(
    ("model", "problem"),
    [
        (models.UnrolledGQMP(1), SecureMulticast(**secure_fields(2, constellation="bpsk"))),
        (models.UnrolledSCA(1), OFDMAJamming(**ofdma_fields(2, 3, 2))),
        (models.TangentPredictor(4), wiretap(2)),
        (
            models.WarmStart(models.RelayPredictor(2, 4), "dca", {"steps": 1, "backend": "cvxpylayers"}),
            cases(3, 2)[1][1],
        ),
    ],
    ids=lambda x: type(x).__name__,
)
def test_parameters_get_their_gradient_through_the_solver(model, problem):
    parameters = list(scrambled(model, 0.1).parameters())
    directions = [randn(*x.shape, seed=9, real=True) for x in parameters]
    gradients = torch.autograd.grad(ts.solve(problem, model).value.sum(), parameters, materialize_grads=True)
    automatic, values = sum((g * d).sum() for g, d in zip(gradients, directions, strict=True)), []
    with torch.no_grad():
        for step in (1e-4, -2e-4):
            for parameter, direction in zip(parameters, directions, strict=True):
                parameter += step * direction
            values.append(ts.solve(problem, model).value.sum())
    assert automatic.abs() > 1e-6
    assert automatic == pytest.approx((values[0] - values[1]).item() / 2e-4, rel=2e-2)


def test_a_warm_start_reaches_the_optimum_in_fewer_steps():
    problem = wiretap(16, (4, 4, 4))
    warm = ts.solve(problem, models.WarmStart(ts.solver(problem, "learned"), "newton"))
    cold = ts.solve(problem)
    close(warm.value, cold.value, 1e-6)
    assert warm.iterations.sum() < cold.iterations.sum() and warm.gap.max() < 1e-6


@pytest.mark.parametrize(
    ("config", "share"),
    [("af-relay", 0.99), ("jamming", 0.98), ("multicast", 0.98), ("ofdma-jamming", 0.98), ("secure-multicast", 0.98)],
)
def test_the_shipped_models_reach_their_share_without_a_warning(config, share):
    problem = ts.configs.load(config).scenario().sample(96, seed=77)
    with warnings.catch_warnings(action="error"):
        model = ts.solver(problem, "learned")
        assert ts.solve(problem, model).value.mean() >= share * ts.solve(problem).value.mean()
    assert SHIPPED[problem.name].stat().st_size < 1e6
    assert {"mixture": []} | model.notes["config"]["train"] == ts.configs.load(config).resolved()["train"]


def test_a_model_says_what_it_cannot_serve():
    jamming, mlp = cases(3, 2)[2][1], models.MLP()
    with pytest.raises(ts.InputError, match="trained on af-relay, and cannot serve cooperative-jamming"):
        ts.solve(jamming, SHIPPED["af-relay"])
    with pytest.raises(ts.InputError, match="solves OFDMAJamming, not CooperativeJamming"):
        ts.solve(jamming, SHIPPED["ofdma-jamming"])
    with pytest.raises(ts.InputError, match=r"no shipped model for cognitive-mimo.*torchsec train"):
        ts.solver("cognitive-mimo", "learned")
    mlp.adapt(jamming)
    with pytest.raises(ts.InputError, match="serves only the sizes"):
        ts.solve(cases(4, 2)[2][1], mlp)


def spoilt(config):
    """The shipped model's range, around a design that always loses."""
    problem = ts.configs.load(config).scenario().sample(4)

    class Silent(models.Model):
        def run(self, problem, start):
            return ts.Outcome(problem.solution_type(*(0 * x for x in ts.solve(problem).solution)))

    model = Silent({})
    model.coverage = ts.solver(problem, "learned").coverage
    return model, problem


@pytest.mark.parametrize(
    ("config", "change", "message"),
    [
        ("af-relay", {"noise": 1e-4}, "100% of the instances have an SNR far outside.*it lost 100% against"),
        ("wiretap", {"h_eve": randn(2, 4)}, "Ne=2, against 4"),
        ("secure-multicast", {"constellation": "bpsk"}, "constellation=bpsk, against qpsk"),
        ("af-relay", {"h_re": randn(11, 10)}, "K=11, against 5"),
        ("af-relay", {"relay_power": None}, "always saw relay_power"),
        ("df-relay", {"power": 20.0}, "saw no power"),
        ("wiretap", {"h_eve": 1e-3 * randn(4, 4)}, "SNR in h_eve"),
        ("multicast", {"h_rd": torch.ones(20, 10)}, "alignment"),
        ("multicast", {"relay_power": [0.01] * 5 + [0.65] * 5}, "unevenness of relay_power"),
    ],
)
def test_a_model_that_loses_outside_its_range_warns_once(config, change, message):
    model, problem = spoilt(config)
    with pytest.warns(models.RangeWarning, match=message):
        model.check(problem.replace(**change))
    with warnings.catch_warnings(action="error"):
        model.check(problem.replace(**change))
        model.check(problem)


def test_each_comparison_holds_the_warning():
    model, problem = spoilt("df-relay")
    for _ in range(2):
        notes = ts.study.compare(problem.replace(power=20.0), [model], sweep=[], early_stops=False).notes
        assert sum("training range" in note for note in notes) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("config", "sizes"), [("wiretap", {"Nt": 8}), ("af-relay", {"K": 3}), ("jamming", {"M": 20})])
def test_a_model_that_holds_up_outside_its_range_is_quiet(config, sizes):
    problem = ts.configs.load(config).scenario().resized(sizes).sample(32)
    assert ts.solver(problem, "learned")(problem).value.mean() > 0.98 * ts.solve(problem).value.mean()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("config", ["wiretap", "af-relay", "jamming", "multicast", "ofdma-jamming", "secure-multicast"])
def test_a_model_is_quiet_in_its_own_setting(config):
    problem = ts.configs.load(config).scenario().sample(64, seed=3)
    for part in (problem, *problem[:8]):
        ts.solver(problem, "learned").check(part)
