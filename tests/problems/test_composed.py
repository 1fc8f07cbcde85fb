"""The stated systems reduce to problems that have solvers of their own."""

import numpy as np
import pytest
import torch

import torchsec as ts
from cases import build
from helpers import close, randn
from torchsec import problems
from torchsec.cli import main


def downlink(problem):
    return ts.solve(problems.SecureDownlink(problem.h, problem.h_eve, problem.power)).value


@pytest.mark.parametrize(
    ("case", "held"), [("ris-downlink", "reflection"), ("active-ris", "gains"), ("star-ris", "coefficients")]
)
def test_a_surface_gains_over_none_which_is_the_plain_downlink(case, held):
    problem = build(case)
    close(ts.solve(problem, hold={held: 0}).value, downlink(problem), 1e-4)
    assert (ts.solve(problem).value > downlink(problem)).all()


def test_sensing_without_a_demand_is_the_plain_downlink():
    problem = build("sensing", gain=1e-9)
    close(ts.solve(problem).value, downlink(problem), 1e-4)


def test_a_chain_for_each_antenna_is_the_plain_downlink():
    problem = build("hybrid", chains=3)
    close(ts.solve(problem).value, downlink(problem), 1e-3)


def test_efficiency_is_the_best_ratio_over_the_powers():
    problem, powers = build("efficiency"), torch.logspace(-1.4, 0, 60).double()[:, None] * 4
    ratios = ts.solve(problems.SecureDownlink(problem.h, problem.h_eve, powers)).value / (2 * powers + 1)
    close(ts.solve(problem).value, ratios.amax(0), 1e-3)


def test_least_power_for_one_user_and_a_deaf_eavesdropper():
    h = randn(4, 1, 3)
    result = ts.solve(problems.DownlinkMinPower(h=h, h_eve=0 * h, rate=2.0, leakage=0.5))
    close(result.value, 3 / h.abs().square().sum((1, 2)), 1e-6)


def test_movable_antennas_find_where_two_paths_add_up():
    gains, directions = randn(4, 1, 2), [[[0.5, 0.0], [-0.5, 0.0]]]
    problem = problems.MovableAntennas(
        **{"h_paths": gains, "directions": directions, "h_eve_paths": 0 * gains, "eve_directions": directions},
        **{"antennas": 2, "region": 1.0, "spacing": 0.5, "power": 3.0},
    )
    close(ts.solve(problem).value, (1 + 6 * gains.abs().sum((1, 2)).square()).log2(), 1e-5)


def test_subcarriers_are_one_block_diagonal_wiretap_channel():
    problem = build("ofdm")
    bob, eve = (torch.stack([torch.block_diag(*x) for x in h]) for h in (problem.h_bob, problem.h_eve))
    capacity, result = ts.solve(problems.MimoWiretap(bob, eve, 4.0)).value / 3, ts.solve(problem)
    close(result.value, capacity, 1e-6)
    close(result.bound, capacity, 1e-6)
    close(ts.solve(problem, "quasi-newton").value, capacity, 1e-5)


def test_the_command_line_stores_slacks_and_multipliers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = build("sensing")
    np.savez("channels.npz", h=problem.h, h_eve=problem.h_eve, steering=problem.steering)
    files = [x for name in ("h", "h_eve", "steering") for x in (f"--{name.replace('_', '-')}", f"channels.npz:{name}")]
    assert main(["solve", "secure-sensing", *files, "--gain", "4", "--power", "4", "--out", "result.npz"]) == 0
    stored, result = np.load("result.npz"), ts.solve(problem)
    close(torch.tensor(stored["slack_gain"]), result.slack["gain"], 1e-5)
    close(torch.tensor(stored["multiplier_power"]), result.multipliers["power"], 1e-4)


def test_a_configs_baselines_lie_below_its_default():
    config = ts.configs.load("ris-downlink")
    solvers = {"default": None, "none": ts.solvers.QuasiNewton(hold={"reflection": 0})}
    assert "none" in str(ts.study.compare(config.scenario(), solvers, channels=2, sweep=[], early_stops=False))
    problem = config.scenario().sample(2, seed=0)
    assert (ts.solve(problem).value > ts.solve(problem, solvers["none"]).value).all()


def test_estimates_without_error_leave_the_plain_design():
    problem = build("sensing")[:2]
    estimated = problems.ImperfectCSI(problem, error={"h_eve": 1e-14}, draws=8)
    close(ts.solve(estimated, "plug-in").value, ts.solve(problem).value, 1e-4)


@pytest.mark.parametrize("config", ["secure-sensing", "downlink-min-power", "secrecy-efficiency"])
def test_many_antennas_lose_nothing_in_the_span_of_the_channels(config):
    problem = ts.configs.load(config).scenario().resized({"Nt": 20}).sample(3)
    reduced = ts.solve(problem)
    whole = ts.solve(type("Whole", (type(problem),), {})(**problem.field_tensors()))
    close(reduced.value, whole.value, 1e-6)
    close(problem.value(reduced.solution), reduced.value, 1e-9)
    assert problem.violation(reduced.solution).max() < 1e-6 and reduced.slack.keys() == whole.slack.keys()
