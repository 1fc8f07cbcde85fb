import math

import numpy as np
import pytest
import torch

import torchsec as ts
from cases import CASES, build
from helpers import close
from torchsec.channels import Geometry, Node, Scenario
from torchsec.study.design.choosing import design_of


def at_nodes(design):
    return {signal.label: x.at_nodes() for signal, x in zip(design.signals, design.coverages(), strict=True)}


def rate(wanted, others):
    return torch.log2(1 + wanted / (1 + others))


def test_a_matched_beam_against_the_array_factor():
    h = torch.exp(1j * math.pi * math.sin(math.radians(30)) * torch.arange(8).double())[None]
    axes = ts.study.plot_design(ts.problems.MimoWiretap(h, 0 * h, "20 dBm")).axes[0]
    (angles, levels), (marked, _) = (line.get_data() for line in axes.lines)
    turn = np.pi * (np.sin(np.radians(np.asarray(angles))) - 0.5) / 2
    factor = (np.sinc(8 * turn / np.pi) / np.sinc(turn / np.pi)) ** 2
    assert 10 ** (np.asarray(levels) / 10) == pytest.approx(800 * factor, abs=1e-3)
    assert list(marked) == pytest.approx([30]) and axes.get_ylabel() == "radiated power (dBm)"


@pytest.mark.parametrize("name", ["ris-downlink", "star-ris"])
def test_the_powers_at_the_nodes_give_the_value(name):
    scenario = ts.configs.load(name).scenario()
    result = ts.solve(scenario.sample(3, seed=4), starts=8)
    powers = at_nodes(design_of(scenario, result, 2, 4))
    total = {node: sum(x[node] for x in powers.values()) for node in ("users", "eves")}
    secrecy = [
        rate(x["users"], total["users"] - x["users"])[int(label[-1]) - 1]
        - rate(x["eves"], total["eves"] - x["eves"]).max()
        for label, x in powers.items()
        if "message" in label
    ]
    close(torch.stack(secrecy).relu().sum(), result.value[2], 1e-6)
    with pytest.raises(ts.InputError, match="pass the `seed`"):
        ts.study.plot_design(scenario, result)


def test_a_result_for_other_channels_is_refused_where_the_values_are_negative():
    strong, stronger = (ts.problems.MimoWiretap([[1.0, 0.0]], [[gain, 0.0]], 1.0) for gain in (2.0, 3.0))
    result = ts.solve(strong, lambda problem: problem.solution_type(torch.eye(2) / 2))
    assert result.value < 0 and design_of(strong, result, 0, 0).signals
    with pytest.raises(ts.InputError, match="other channels"):
        design_of(stronger, result, 0, 0)


def test_the_map_is_the_mean_over_the_fading_of_a_receiver_that_stands_there():
    scenario = ts.configs.load("ris-wiretap", {"geometry.links.h_bob.k_factor": 1}).scenario()
    design = design_of(scenario, None, 0, 0)
    moved, x = scenario.moved({"bob.x": 48.5, "bob.y": -1}).sample(20000, seed=1), design.solution
    h = moved.h_bob + (moved.h_ris_bob * x.reflection) @ design.problem.h_ris
    drawn = (h @ x.covariance @ h.mH).real.flatten() / design.problem.noise
    mapped = design.coverages()[0].at_points(torch.tensor([[48.5, -1, 1.5]]).double())
    assert abs(mapped - drawn.mean()) < 4 * drawn.std() / len(drawn) ** 0.5


def test_the_nodes_stand_where_their_channels_were_drawn():
    site = Geometry(
        {"a": Node([0, 0], antennas=6), "b": Node([30, 0], count=2, radius=20), "e": Node([9, 9], radius=5)}
    )
    links = {name: site.link("a", end, k_factor=math.inf) for name, end in (("h", "b"), ("h_eve", "e"))}
    design = design_of(Scenario("secure-downlink", **links, power="0 dBm", noise="-80 dBm"), None, 3, 7)
    for coverage in design.coverages():
        for node, power in coverage.at_nodes().items():
            close(coverage.at_points(design.site.positions[node])[0], power, 1e-8)


@pytest.mark.parametrize("kind", ["af-relay", "df-relay", "cooperative-jamming"])
def test_helpers_on_a_floor_plan(kind):
    site = Geometry(
        {"s": [0, 0], "r": Node([10, 0], count=4, radius=3), "d": [20, 0], "e": Node([25, 9], count=2, radius=2)}
    )
    fields = ts.problems.names.problem_class(kind).fields
    given = {name: site.link(name[2], name[3]) for name in fields if name.startswith("h_")}
    scenario = Scenario(kind, **given, **dict.fromkeys(fields.keys() & {"power", "source_power"}, 1.0), noise=1e-6)
    result = ts.solve(scenario.sample(1))
    powers = at_nodes(design_of(scenario, result, 0, 0))
    message = powers.pop("message")
    wanted, leaked = (rate(message[node], sum(x[node] for x in powers.values())) for node in "de")
    close(wanted - leaked.max(), result.value, 1e-6)
    assert ts.study.plot_design(scenario, result).axes[0].get_title() == "message"
    with pytest.raises(ts.InputError, match="form no array"):
        ts.study.plot_design(scenario, result, view="angle")


@pytest.mark.parametrize("case", CASES)
def test_every_problem_is_drawn_or_says_why_not(case):
    problem = build(case)[:1]
    solution = problem.project(tuple(map(torch.ones_like, _shapes(problem))))
    if case == "drone" or problem.name in (
        "af-relay",
        "df-relay",
        "cooperative-jamming",
        "multicast-relay",
        "ofdma-jamming",
    ):
        with pytest.raises(ts.InputError, match=r"form no array|no beam to draw"):
            ts.study.plot_design(problem, solution)
    else:
        assert ts.study.plot_design(problem, solution).legends[0].get_texts()


def _shapes(problem):
    return [torch.empty(1, *problem.shape_of(axes), dtype=torch.float64) for axes in problem.solution_axes.values()]


def test_hybrid_beams_leave_through_the_phase_shifters():
    problem = ts.configs.load("hybrid-downlink").scenario().sample()
    sent = sum(x.covariance for x in design_of(problem, {"starts": 8}, 0, 0).signals)
    assert sent.shape[0] == problem.sizes["Nt"] and sent.trace().real.item() == pytest.approx(problem.power.item())


def test_a_movable_arrays_positions_are_shown():
    problem = ts.configs.load("movable-antennas").scenario().sample()
    result = ts.solve(problem, starts=8)
    assert np.array_equal(
        ts.study.plot_design(problem, result).axes[0].lines[0].get_xydata(), result.solution.positions
    )


def test_a_report_has_a_design_where_there_is_a_geometry():
    options = {"channels": 2, "sweep": [], "early_stops": False}
    comparison = ts.study.compare(ts.configs.load("secure-demo").scenario(), ["perfect", "lmmse"], **options)
    assert comparison.design[0] == "lmmse" and comparison.figures()["design"].axes[0].get_xlabel() == "x (m)"
    assert "design" not in ts.study.compare(ts.configs.load("wiretap").scenario(), ["gsvd"], **options).figures()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"view": "floor"}, "needs a scenario"), ({"view": "top"}, "view"), ({"instance": 6}, "instance: there are 6")],
)
def test_bad_requests(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.study.plot_design(build("wiretap-total"), **options)
