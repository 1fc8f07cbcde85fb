import math

import pytest
import torch

import torchsec as ts
from helpers import close
from torchsec.channels import Geometry, Node, Scenario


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
    labels = [x.axes[0].get_xlabel() for x in map(comparison.figures().get, ("rate-vs-bobx", "rate-vs-N"))]
    assert labels == ["x coordinate of bob (m)", "number of surface elements"]
    assert {"rate-vs-bobx.png", "rate-vs-N.png"} <= {path.name for path in comparison.save(tmp_path)}


@pytest.mark.parametrize(("over", "label"), [(None, "point"), ("h_bob", "point"), ("distance (m)", "distance (m)")])
def test_points_with_at_are_not_labelled_as_power(over, label):
    points = [{"at": metres, "h_bob": (10 / metres) ** 3} for metres in (10, 100)]
    scenario = ts.configs.load("wiretap").scenario()
    figures = ts.study.compare(scenario, ["gsvd"], channels=2, over=over, sweep=points).figures()
    axes = next(iter(figures.values())).axes[0]
    assert axes.get_xlabel() == label and list(axes.lines[0].get_xdata()) == [10, 100]


@pytest.mark.parametrize("name", ["secure-downlink", "df-relay"])
def test_a_receivers_antennas_never_become_the_transmitters(name):
    site = Geometry({"a": [0, 0], "b": Node([9, 0], count=2, antennas=4)})
    field = {"secure-downlink": "h_eve", "df-relay": "h_re"}[name]
    with pytest.raises(ts.InputError, match=f"{field}: .*cannot hold b's count, b's antennas"):
        site.link("a", "b").for_field(field, ts.configs.load(name).problem.fields[field], 1.0)


def test_axes_follow_their_names_and_antennas_are_not_users_in_silence():
    site = Geometry({"a": Node([0, 0], antennas=4), "b": Node([9, 0], count=2), "c": Node([0, 9], antennas=2)})
    link = site.link("a", "b")
    assert link.for_field("h", ts.Field("channel", ("Nt", "K")), 1.0).sample().equal(link.sample().T)
    with pytest.warns(UserWarning, match="each antenna of 'c' counts as a receiver"):
        Scenario("secure-downlink", h=link, h_eve=site.link("a", "c"), power=1)


def correlation(a, b):
    a, b = a.flatten() - a.mean(), b.flatten() - b.mean()
    return (a.conj() @ b).abs() / (a.norm() * b.norm())


def test_links_share_nothing_but_one_geometrys_layout():
    sites = [Geometry({"a": [0, 0], "b": Node([30, 0], radius=20)}) for _ in range(2)]

    def channels(other, k_factor):
        links = {"h_bob": sites[0].link("a", "b", k_factor=k_factor), "h_eve": other.link("a", "b", k_factor=k_factor)}
        problem = Scenario("mimo-wiretap", **links, power=1).moved({"a.y": 1}).sample(3000)
        return problem.h_bob, problem.h_eve

    assert correlation(*channels(sites[1], 0)) < 0.06 and correlation(*channels(sites[0], 0)) < 0.06
    assert correlation(*(h.abs() for h in channels(sites[1], "inf"))) < 0.06
    close(*channels(sites[0], "inf"), 1e-12)


def test_a_nodes_own_noise_reaches_its_errors_also_in_a_sweep():
    def scenario(own, noise, error=1e-7):
        site = Geometry({"a": Node([0, 0], antennas=2), "b": Node([20, 0], noise=own), "e": Node([0, 30], noise=own)})
        links = {"h_bob": site.link("a", "b"), "h_eve": site.link("a", "e")}
        return Scenario("imperfect-mimo-wiretap", **links, power=0.1, noise=noise, error_h_eve=error, draws=64)

    def swept(source, over, sweep):
        found = ts.study.compare(source, ["plug-in"], channels=4, over=over, sweep=sweep, early_stops=False).sweep
        return [rows["plug-in"].mean for rows in found.values()]

    plain, scaled = scenario(None, 1e-9), scenario(1e-9, 1e-6)
    close(*(ts.solve(x.sample(4), "plug-in").value for x in (plain, scaled)), 1e-7)
    assert swept(scaled, "error_h_eve", [1e-8, 1e-6]) == pytest.approx(swept(plain, "error_h_eve", [1e-8, 1e-6]))
    assert swept(scaled, "noise", [1e-8, 1e-3]) == pytest.approx(2 * swept(plain, "noise", [1e-9]))


def test_noise_where_it_means_nothing():
    with pytest.raises(ts.InputError, match=r"h_ris: .*'ris' can have none"):
        ts.configs.load("ris-wiretap", {"geometry.nodes.ris.noise": "-70 dBm"}).scenario()
    field = ts.problems.CognitiveMimo.fields["h_primary"]
    links = (Geometry({"a": [0, 0], "p": Node([9, 0], noise=x)}).link("a", "p") for x in (None, 1e-3))
    close(*(link.for_field("h_primary", field, 1.0).sample(3) for link in links), 1e-12)
