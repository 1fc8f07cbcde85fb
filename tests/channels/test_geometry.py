import math

import pytest
import torch

import torchsec as ts
from helpers import close
from torchsec.channels import Geometry, Node, Scenario
from torchsec.study.plots import Figures


def test_path_loss_and_the_rician_factor():
    geometry = Geometry({"a": Node([0, 0], antennas=2, gain="3 dB"), "b": [30, 40]})
    h = geometry.link("a", "b", 3, "20 dB", k_factor=3).sample(20000) / (10**0.3 * 50**-3 / 100) ** 0.5
    close(h.abs().square().mean(), 1, 0.02)
    close(h.mean(0).abs().square(), 0.75, 0.02)


def test_the_line_of_sight_follows_from_the_elements_distances():
    nodes = {"a": Node([0, 0, 5], antennas=3), "b": Node([3000, 4000, 900], antennas=[2, 2], direction=[1, 0])}
    h = Geometry(nodes, wavelength=0.2).link("a", "b", 0, "0 dB", math.inf).sample()
    sending = torch.tensor([[0, 0.1 * k, 5] for k in range(3)], dtype=torch.float64)
    receiving = torch.tensor([[3000 + x, 4000, 900 + z] for x in (0, 0.1) for z in (0, 0.1)], dtype=torch.float64)
    close(h, torch.exp(-2j * math.pi * (receiving[:, None] - sending).norm(dim=2) / 0.2), 1e-3)


def test_all_links_of_a_draw_share_one_layout():
    geometry = Geometry({"a": [0, 0], "b": [100, 0], "relays": Node([50, 0], count=3, box=[40, 0]), "e": [0, 9]})
    links = {"h_sr": ("a", "relays"), "h_rd": ("relays", "b"), "h_re": ("relays", "e")}
    links = {name: geometry.link(*ends, 2, "0 dB", "inf") for name, ends in links.items()}
    problem = Scenario("af-relay", **links, source_power=1, power=1).sample(50)
    close(1 / problem.h_sr.abs() + 1 / problem.h_rd.abs(), 100, 1e-9)
    assert problem.sizes == {"M": 3, "K": 1} and (1 / problem.h_sr.abs()).std() > 5


def test_a_disc_is_filled_evenly():
    radii = Geometry({"a": Node([0, 0], radius=10)}).positions("a", (20000,), 0).norm(dim=-1)
    close((radii < 5).double().mean(), 0.25, 0.01)
    assert radii.max() <= 10


def test_each_eavesdropper_has_its_own_noise():
    eves = Node([[10, 0], [0, 10]], noise=["-90 dBm", "-100 dBm"])
    geometry = Geometry({"a": Node([0, 0], antennas=4), "b": [-10, 0], "e": eves})
    links = {"h_bob": geometry.link("a", "b"), "h_eve": geometry.link("a", "e", k_factor="inf")}
    problem = Scenario("artificial-noise-wiretap", **links, power="0 dBm", noise="-80 dBm").sample()
    snr = problem.h_eve.abs().square().mean((1, 2)) * problem.power / problem.noise
    close(10 * snr.log10(), [40, 50], 1e-9)
    assert problem.sizes == {"Nt": 4, "Nb": 1, "K": 2, "Ne": 1}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"geometry.nodes.bob.position": [0, 0, 10]}, "'alice' and 'bob' stand at one point"),
        ({"geometry.links.h_bob.to": "bop"}, "h_bob.*bop"),
        ({"geometry.links.h_bob.reference_loss": 30}, "reference_loss"),
        ({"geometry.links.h_bob.exponet": 3}, "exponet"),
        ({"geometry.nodes.eve.position": [1]}, "'eve': position"),
        ({"geometry.nodes.eve.radious": 1}, "'eve'.*radious"),
        ({"geometry.nodes.eve.count": 2, "geometry.nodes.eve.antennas": 2}, "h_eve.*eve's count"),
    ],
)
def test_a_bad_geometry_is_named(change, words):
    with pytest.raises(ts.InputError, match=words):
        ts.configs.load("ris-wiretap", change).scenario().sample()


def test_sweeps_over_a_coordinate_and_the_elements(tmp_path):
    scenario = ts.configs.load("ris-wiretap").scenario()
    options = {"over": "bob.x", "sweep": [20, "49"], "further_sweeps": {"N": [8, 80]}, "early_stops": False}
    comparison = ts.study.compare(scenario, ["quasi-newton", "no-ris"], channels=8, **options)
    assert comparison.sweep[49]["no-ris"].mean == pytest.approx(comparison.rows["no-ris"].mean)
    assert comparison.sweep[20]["no-ris"].mean > comparison.sweep[49]["no-ris"].mean + 2
    few, many = comparison.further[0].sweep.values()
    assert (
        few["no-ris"].mean == pytest.approx(many["no-ris"].mean)
        and many["quasi-newton"].mean > few["quasi-newton"].mean
    )
    labels = [Figures(x).sweep().axes[0].get_xlabel() for x in (comparison, *comparison.further)]
    assert labels == ["x coordinate of bob (m)", "number of surface elements"]
    assert {"rate-vs-bobx.png", "rate-vs-N.png"} <= {path.name for path in comparison.save(tmp_path)}


@pytest.mark.parametrize(("over", "label"), [(None, "point"), ("h_bob", "point"), ("distance (m)", "distance (m)")])
def test_points_with_at_are_not_labelled_as_power(over, label):
    points = [{"at": metres, "h_bob": (10 / metres) ** 3} for metres in (10, 100)]
    scenario = ts.configs.load("wiretap").scenario()
    axes = Figures(ts.study.compare(scenario, ["gsvd"], channels=2, over=over, sweep=points)).sweep().axes[0]
    assert axes.get_xlabel() == label and list(axes.lines[0].get_xdata()) == [10, 100]
