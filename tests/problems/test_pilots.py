import copy
import math
import pickle

import numpy as np
import pytest
import torch

import torchsec as ts
from helpers import close, randn, slopes
from torchsec.channels import Geometry, Kronecker, Node, Rayleigh, Rician, Scenario
from torchsec.cli import main
from torchsec.models import PilotPredictor
from torchsec.problems import FromPilots, RisDownlink, SecureDownlink
from torchsec.problems.pilots import estimates
from torchsec.problems.pilots.evidence import Evidence

LINKS = ("h", "h_eve", "h_ris", "h_ris_users", "h_ris_eve")


def site(users=None, k_factor=10, **fields):
    nodes = {"base": Node([30, -30, 0], antennas=2), "ris": Node([0, 0, 0], antennas=(2, 2))}
    nodes |= {"users": users or Node([8, 0, -5], count=2, box=[6, 20]), "eve": Node([8, 12, -5], radius=3)}
    link = Geometry(nodes).link
    links = {x: link("base", y, 4, k_factor=0.5, distance_phase=False) for x, y in (("h", "users"), ("h_eve", "eve"))}
    hops = {"h_ris": ("base", "ris"), "h_ris_users": ("ris", "users"), "h_ris_eve": ("ris", "eve")}
    links |= {name: link(*ends, 2, "15 dB", k_factor, False) for name, ends in hops.items()}
    given = {"power": "20 dBm", "noise": "-70 dBm", "frames": 3, "pilot_power": "15 dBm"}
    return Scenario("pilots-ris-downlink", **links | given | fields)


def direct(**fields):
    given = {"h": Rayleigh((2, 3), 2.0), "h_eve": Rayleigh((1, 3)), "power": 10.0, "frames": 2, "pilot_power": 0.5}
    return Scenario("pilots-secure-downlink", **given | fields)


def shaken(**options):
    torch.manual_seed(0)
    model = PilotPredictor(layers=2, width=6, fineness=0.1, **options)
    model.adapt(site().sample(1))
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    return model


SOLVERS = {
    "posterior": lambda: ts.solvers.Posterior(samples=4, tol=1e-6),
    "lmmse": ts.solvers.LMMSE,
    "least-squares": ts.solvers.LeastSquares,
    "model": shaken,
}
EVERY = pytest.mark.parametrize("solver", SOLVERS)
BOTH = pytest.mark.parametrize("scenario", [site, direct])


def effective(problem, reflection, channels=None):
    links = channels or problem.field_tensors()
    return links["h"] + torch.einsum("...in,n,...nt->...it", links["h_ris_users"], reflection, links["h_ris"])


def test_the_pilots_are_the_effective_channels_in_noise():
    problem = site(pilot_noise="-75 dBm").sample(2000)
    noise = problem.received - torch.stack([effective(problem, v) for v in problem.training_phases], 1)
    close(noise.abs().square().mean() / (10**-10.5 / (2 * 10**-1.5)), 1.0, 0.03)
    assert problem.pilots == 6 and (noise[:, 0] * noise[:, 1].conj()).mean().abs() < 0.05 * noise.var()
    assert torch.equal(problem.replace(pilots=10).received[:, :3], problem.received)
    assert not torch.equal(
        site().sample(1, seed=1).replace(**{x: getattr(problem, x)[:1] for x in LINKS}).received, problem.received[:1]
    )


@BOTH
@EVERY
def test_a_design_never_sees_the_true_channels(scenario, solver):
    problem, other = scenario().sample(3), scenario().sample(3, seed=1)
    swapped = other.replace(received=problem.received)
    first, second = (SOLVERS[solver]()(x) for x in (problem, swapped))
    assert all(map(torch.equal, first.solution, second.solution))
    close(second.value, other.problem.value(first.solution), 1e-12)
    assert problem.violation(first.solution).max() < 1e-8 and (first.status <= ts.Status.STALLED).all()


def test_a_users_own_design_gets_no_true_channels():
    problem, seen = site().sample(2), []

    class Network(torch.nn.Module):
        def forward(self, given):
            seen.append(given)
            return ts.solve(given, "lmmse").solution

    for design in (Network(), ts.models.Custom(Network()), lambda x: seen.append(x) or ts.solve(x, "lmmse")):
        close(ts.solve(problem, design).value, ts.solve(problem, "lmmse").value, 1e-9)
    assert len(seen) == 3 and all(getattr(x, name) is None for x in seen for name in (*LINKS, "problem"))
    with pytest.raises(ts.InputError, match="needs the true channels"):
        ts.solve(seen[0], "perfect")


def test_without_a_surface_the_estimates_have_closed_forms():
    problem, variance = direct().sample(2), 1 / (2 * 0.5)
    mean, shrink = problem.received.mean(1), 2.0 / (2.0 + variance / 2)
    close(estimates.least_squares(None, problem.received)[:, :, 0], mean, 1e-12)
    for is_joint in (False, True):
        found = estimates.lmmse(
            problem.prior_channels(), problem.phases, problem.received, problem.pilot_variance, is_joint
        )
        close(found[:, :, 0], shrink * mean, 1e-12)
    drawn = problem.drawn_channels(4000, "test")
    close(drawn["h"].mean(1), shrink * mean, 0.05)
    close(drawn["h"].var(1), shrink * variance / 2, 0.04)
    close(drawn["h_eve"].var(1), 1.0, 0.06)


@pytest.mark.parametrize("is_joint", [False, True])
def test_lmmse_is_the_regression_over_many_draws(is_joint):
    problem = site().sample(40000)
    truth = torch.cat([problem.h[:, 0, None], problem.h_ris_users[:, 0, :, None] * problem.h_ris], 1)
    x, y = (z - z.mean(0) for z in (truth, problem.received[:, :, 0]))
    x, y = (z.flatten(1) if is_joint else z.mT.flatten(0, 1) for z in (x, y))
    regressed = (y @ torch.linalg.lstsq(y, x).solution)[: 50 if is_joint else 100]
    regressed = (regressed.view(50, 5, 2) if is_joint else regressed.view(50, 2, 5).mT) + truth.mean(0)
    few = problem[:50]
    ours = estimates.lmmse(few.prior_channels(), few.phases, few.received, few.pilot_variance, is_joint)[:, 0]
    assert (ours - regressed).norm() < 0.03 * ours.norm()


@pytest.mark.parametrize("users", [None, Node([[8, -6, -5], [8, 5, -5]], radius=4)], ids=["one region", "two"])
def test_the_likelihoods_are_those_of_dense_gaussians(users):
    problem = site(users, pilot_power=[0.01, 0.1]).sample()
    prior, phases = problem.prior_channels(0.02), problem.phases
    ours = Evidence(prior, phases, problem.received, problem.pilot_variance).log_likelihoods()[1, 1]
    group, expected = prior.users, []
    for p in range(len(ours)):
        mean = group.direct[-1, p] + (phases @ group.cascade[-1, p])[:, None] * torch.eye(2)[0]
        errors, total = problem.received[1, :, 1] @ prior.basis - mean, 0
        for error, scattered in zip(errors.T, group.scattered[-1, p], strict=True):
            covariance = (
                scattered * phases @ phases.mH + group.direct_variance[-1, p] + problem.pilot_variance[1] * torch.eye(3)
            )
            total -= (error.conj() @ torch.linalg.solve(covariance, error)).real + covariance.slogdet()[1]
        expected.append(total)
    close(ours.log_softmax(0), torch.stack(expected).log_softmax(0), 1e-7)


@pytest.mark.parametrize("k_factor", [10, 0])
def test_the_truth_looks_like_one_more_posterior_draw(k_factor):
    problem, reflection = site(k_factor=k_factor).sample(600), torch.exp(1j * torch.arange(4.0).double())
    drawn = torch.cat(
        [
            effective(problem[x], reflection, problem[x].drawn_channels(24, str(k)))
            for k, x in enumerate(torch.arange(600).split(20))
        ]
    )
    missed = (effective(problem, reflection) - drawn.mean(1)).abs().square().mean()
    close(missed / (drawn.var(1).mean() * (1 + 1 / 24)), 1.0, 0.12)


@BOTH
def test_with_strong_pilots_and_no_eavesdropper_every_design_nears_perfect_knowledge(scenario):
    far = {"h_eve": None, "h_ris_eve": None} if scenario is site else {"h_eve": Rayleigh((1, 3), 1e-9)}
    problem = scenario(frames=8, pilot_power=1e6, **far).sample(4)
    best = ts.solve(problem.problem).value
    for name in ts.solver_names(problem)[:4]:
        close(ts.solve(problem, name).value, best, 0.02)


def test_the_papers_setting_gives_its_figures():
    """Jiang, Cheng and Yu print 3.36 for LMMSE, and 5.45 for an ascent with perfect knowledge. Both are samples too."""
    problem = ts.configs.load("ris-pilots").scenario().sample(256)
    start = ts.solve(problem.problem, hold={"reflection": "random"}).solution
    for ours, printed in (
        (ts.solve(problem, "lmmse").value, 3.36),
        (ts.solve(problem.problem, init=start).value, 5.45),
    ):
        assert abs(ours.mean() - printed) < 3 * ours.std() * (2 / len(ours)) ** 0.5
    assert ts.solve(problem, "learned").value.mean() > 0.91 * ts.solve(problem, "perfect").value.mean()


def test_the_shipped_secure_model_passes_the_posterior():
    problem = ts.configs.load("secure-pilots").scenario().sample(48)
    assert ts.solve(problem, "learned").value.mean() > ts.solve(problem, samples=16).value.mean()
    assert all(
        x.stat().st_size < 4e6 for x in ts.models.storage.SHIPPED["pilots-ris-downlink"].parent.glob("*-pilots.*")
    )


@EVERY
def test_batches_units_and_precision_change_nothing(solver):
    problem, run = site().sample((2, 2)), SOLVERS[solver]()
    expected = run(problem).value
    close(run(problem[1][0]).value, expected[1, 0], 1e-5)
    assert run(problem[:0]).value.shape == (0, 2)
    single = run(problem.to(torch.float32)).value
    assert single.dtype == torch.float32
    close(single, expected, 5e-3)
    louder = problem.replace(
        power=1e6 * problem.power, noise=1e6 * problem.noise, pilot_power=1e6 * problem.pilot_power
    )
    close(run(pickle.loads(pickle.dumps(louder))).value, expected, 1e-4)
    with torch.device("meta"):
        without_strays = run(problem).value
    close(without_strays, expected, 1e-9)


@pytest.mark.parametrize("solver", ["lmmse", "posterior", "model"])
def test_the_gradient_in_the_pilots(solver):
    problem = direct().sample(2) if solver != "model" else site().sample(2)
    run = SOLVERS[solver]()
    close(
        *slopes(
            lambda x: run(problem.replace(received=problem.received * (1 + x))).value, [0 * problem.received], 1e-4
        ),
        5e-3,
    )


def test_the_model_ignores_the_order_of_the_users_and_runs_for_any_number():
    problem, model = site().resized({"I": 4}).sample(3), shaken()
    order = [2, 0, 3, 1]
    other = problem.replace(**{x: getattr(problem, x)[..., order, :] for x in ("h", "h_ris_users", "received")})
    first, second = model(problem).solution, model(other).solution
    close(second.beams, first.beams[:, order], 1e-9)
    close(second.reflection, first.reflection, 1e-9)


def test_learned_phases_are_used_only_where_they_are_open():
    problem, model = site().sample(3), shaken(own_frames=2)
    phases = model.training_phases(3).detach()
    sent = problem.replace(training_phases=phases)
    close(model.posed(problem).received / sent.received, 1.0, 1e-9)
    close(model(problem).value, model(sent).value, 1e-9)
    for fixed in (sent, problem.replace(training_phases="random"), problem.replace(received=problem.received)):
        assert model.posed(fixed) is fixed


def test_training_helps_and_the_model_exports(tmp_path, monkeypatch):
    changes = {"train.steps": 30, "train.validation_size": 8, "train.model.init_args.layers": 2}
    run = ts.training.train(ts.configs.load("secure-demo", changes), tmp_path)
    assert run.share > run.untrained_share + 0.05
    monkeypatch.setattr(torch.export, "export", lambda program, *_, **__: program)
    problem = run.model.posed(run.validation)
    seen = problem.as_seen()
    answer = ts.models.export(run.model, run.validation)(**seen.field_tensors())
    assert answer.pop("feasible").all()
    close(problem.value(tuple(answer.values())), run.model(run.validation).value, 1e-7)


def test_measured_pilots_get_a_design_and_an_expected_value(tmp_path, capsys):
    scenario = ts.configs.load("secure-demo").scenario()
    problem = scenario.sample(48)
    np.save(tmp_path / "y.npy", problem.received.numpy())
    levels = {"power": "25 dBm", "noise": "-85 dBm", "pilot_power": "15 dBm", "pilot_noise": "-100 dBm"}
    measured = FromPilots(RisDownlink, received=problem.received, prior=scenario, **levels)
    result, true = ts.solve(measured, "lmmse"), ts.solve(problem, "lmmse")
    assert measured.problem is None and all(map(torch.equal, result.solution, true.solution))
    assert abs((result.value - true.value).mean()) < 3 * (result.value - true.value).std() / math.sqrt(48)
    flags = [f"--{name.replace('_', '-')}={x}" for name, x in levels.items()] + [
        "--solver=lmmse",
        "--prior=secure-demo",
    ]
    assert main(["solve", "pilots-ris-downlink", f"--received={tmp_path / 'y.npy'}", *flags]) == 0
    assert f"{result.value.mean():.6g}"[:5] in capsys.readouterr().out
    from_config = ts.configs.load("secure-demo", {"fields.received": str(tmp_path / "y.npy")}).scenario().sample()
    assert from_config.problem is None and torch.equal(from_config.received, problem.received)


@pytest.mark.parametrize(
    ("over", "sweep"), [("pilots", [2, 32]), ("pilot_power", ["-15 dBm", "25 dBm"]), ("I", [1, 3])]
)
def test_sweeps_simulate_the_pilots_again(over, sweep):
    solvers = {"lmmse": "lmmse", "ceiling": "perfect", "model": shaken()}
    found = ts.study.compare(
        site(h_eve=None, h_ris_eve=None), solvers, channels=24, over=over, sweep=sweep, early_stops=False
    )
    low, high = found.sweep.values()
    assert found.rivals["model"].solver == "lmmse"
    if over == "I":
        assert high["ceiling"].mean > low["ceiling"].mean > low["lmmse"].mean > 0.8 * low["ceiling"].mean
    else:
        assert high["lmmse"].mean > 1.1 * low["lmmse"].mean and high["ceiling"].mean == low["ceiling"].mean


def test_a_stored_chunk_belongs_to_its_prior(tmp_path):
    problem = direct().sample(2)
    for gain, reused in ((2.0, 0), (2.0, 1), (0.1, 0)):
        changed = copy.deepcopy(problem).replace(prior=direct(h=Rayleigh((2, 3), gain)))
        assert ts.study.compare(changed, ["lmmse"], sweep=[], store=tmp_path).reused_chunks == reused


TRUE = SecureDownlink(randn(2, 3), randn(1, 3), 1.0)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: FromPilots(TRUE, pilots=5, pilot_power=1), "pilots: must be a multiple of the 2 users"),
        (lambda: FromPilots(TRUE, pilot_power=1), "pilots: is required"),
        (lambda: FromPilots(TRUE, pilots=4), "pilot_power: is required"),
        (lambda: FromPilots(TRUE, pilots=4, pilot_power=0), "pilot_power: must be positive"),
        (
            lambda: FromPilots(TRUE, pilots=4, pilot_power=1, received=randn(3, 2, 3)),
            "received gives 3 and pilots gives 2",
        ),
        (lambda: ts.solve(FromPilots(TRUE, pilots=4, pilot_power=1)), "prior: this needs"),
        (lambda: FromPilots(SecureDownlink, received=randn(3, 2, 3), power=1, pilot_power=1), "prior: is required"),
        (lambda: FromPilots(TRUE, pilots=4, pilot_power=1, prior={"h": Rayleigh((2, 3))}), "no distribution for h_eve"),
        (lambda: FromPilots(TRUE, pilots=4, pilot_power=1, prior=site()), "prior: has"),
        (lambda: FromPilots(ts.problems.MimoWiretap([[1.0]], [[1.0]], 1.0)), "expected a downlink"),
        (lambda: FromPilots(ts.problems.StarRisDownlink), "no surface or a passive one"),
        (lambda: ts.solve(direct(h=Kronecker((2, 3))).sample()), "prior: h: this Kronecker is no prior"),
        (lambda: ts.solve(direct(h=Rician((2, 3), 1.0)).sample()), "Rician ones with fixed angles"),
        (lambda: site(training_phases=torch.rand(3, 4)).sample(), "modulus 1"),
        (lambda: site(training_phases=torch.ones(4, 3)).sample(), r"expected shape \[F, N\]"),
        (lambda: ts.study.compare(site(), ["lmmse"], over="h", sweep=[2.0]), "the prior would not follow h"),
        (lambda: ts.study.compare(site().sample(2).as_seen(), ["lmmse"], over="pilots", sweep=[2]), "measured pilots"),
        (lambda: ts.problems.ImperfectCSI(site().sample(), {"h": 0.1}), "no complex channels"),
        (lambda: ts.solve(site(frames=3000).sample(2)), "memory|GB"),
    ],
)
def test_bad_input_is_named(work, message):
    with pytest.raises(ts.InputError, match=message):
        work()
