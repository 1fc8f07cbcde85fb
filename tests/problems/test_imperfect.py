import math
import pickle

import pytest
import scipy.special
import torch

import torchsec as ts
from helpers import close, multicast_fields, randn, relay_fields, ris_fields, slopes, wiretap
from torchsec.cli import main
from torchsec.core.errors import KernelWarning
from torchsec.modelling import Complex, Program, at_most
from torchsec.problems import ArtificialNoiseWiretap, ImperfectCSI, MimoWiretap
from torchsec.problems.imperfect import model as imperfect_model


def noisy(count=4, eves=1, eve=2, **more):
    return ArtificialNoiseWiretap(randn(count, 1, 4), randn(count, eves, eve, 4, seed=1), 100.0, **more)


def test_the_mean_and_the_outage_level_of_a_rayleigh_eavesdropper():
    estimate = MimoWiretap([[3.0]], [[0.0]], 2.0)
    mean = math.exp(1) * scipy.special.exp1(1) / math.log(2)
    close(ImperfectCSI(estimate, {"h_eve": 0.5}).value([[2.0]]), math.log2(19) - mean, 1e-3)
    level = math.log2(19) - math.log2(1 - math.log(0.05))
    close(ImperfectCSI(estimate, {"h_eve": 0.5}, outage=0.05, draws=8192).value([[2.0]]), level, 5e-3)


@pytest.mark.parametrize(("eves", "eve", "rule"), [(1, 1, "worst"), (3, 2, "worst"), (2, 3, "mean")])
def test_the_fast_value_equals_the_plain_one(eves, eve, rule):
    problem = ImperfectCSI(noisy(2, eves, eve, eavesdroppers=rule, noise=2.0), {"h_eve": [0.1, 0.3]}, draws=64)
    solution = problem.project((randn(2, 4, 4), randn(2, 4, 4, seed=2)))
    true = (
        problem.h_eve + problem.error["h_eve"].sqrt().view(2, 1, 1, 1) * problem.errors(64, "judging")["h_eve"][:, None]
    )
    close(problem.value(solution), problem.problem.replace(h_eve=true).value(solution).mean(0), 1e-10)


def test_designs_for_the_error_beat_trusting_the_estimate():
    problem = ts.configs.load("imperfect-csi").scenario().sample(32)
    averaged, learned, trusting = (ts.solve(problem, x) for x in (None, "learned", "plug-in"))
    fresh = problem.problem.replace(h_eve=problem.h_eve + 0.1**0.5 * randn(2000, *problem.h_eve.shape, seed=5))
    for result in (averaged, learned):
        close(fresh.value(result.solution).mean(), result.value.mean(), 2e-3)
    assert (
        trusting.value.mean() < 4.2
        and averaged.value.mean() > 6
        and learned.value.mean() > 0.985 * averaged.value.mean()
    )
    assert (averaged.status == ts.Status.CONVERGED).all() and (trusting.status == ts.Status.FEASIBLE).all()


@pytest.mark.parametrize(
    ("inner", "name", "outage"),
    [
        (wiretap(2, (1, 1, 3)), "h_eve", 0.1),
        (noisy(2, 2, 1), "h_bob", None),
        (ts.problems.AFRelay(**relay_fields("h_sr", 2, 3, 2, source_power=5.0, power=4.0)), "h_re", None),
        (ts.problems.RisWiretap(**ris_fields(2, (1, 1, 2), 4)), "h_ris_eve", None),
        (ts.problems.Broadcast(randn(2, 2, 1, 2, seed=3), 30.0, streams=1), "h", None),
    ],
    ids=lambda x: getattr(x, "name", None),
)
def test_the_sample_average_serves_any_problem(inner, name, outage):
    problem = ImperfectCSI(inner, {name: "-7 dB"}, outage)
    result = ts.solve(problem, samples=128, starts=2)
    assert (result.status == ts.Status.CONVERGED).all() and problem.violation(result.solution).max() < 1e-9
    assert result.value.mean() > ts.solve(problem, "plug-in").value.mean()


def test_a_vanishing_error_gives_the_inner_optimum():
    inner = wiretap(3)
    close(ts.solve(ImperfectCSI(inner, {"h_bob": 1e-12}, draws=8), samples=4).value, ts.solve(inner).value, 1e-4)


@pytest.mark.parametrize("solver", ["sample-average", "plug-in", "learned"])
def test_the_values_gradient_reaches_estimates_and_errors(solver):
    inner = ArtificialNoiseWiretap(randn(2, 1, 2), randn(2, 1, 1, 2, seed=1), 10.0)
    options = {"samples": 16, "tol": 1e-9} if solver == "sample-average" else {}

    def value(h, level):
        return ts.solve(ImperfectCSI(inner.replace(h_bob=h), {"h_eve": 0.1 * level.exp()}), solver, **options).value

    close(*slopes(value, [inner.h_bob, torch.zeros(2).double()], 1e-3), 3e-3)


def test_it_is_a_problem_like_any_other():
    problem = ImperfectCSI(noisy().to(torch.float32), {"h_eve": 0.1}, outage=0.1)
    again = pickle.loads(pickle.dumps(problem)).replace(error={"h_eve": 0.2}, outage=None)[1:]
    assert isinstance(again, ImperfectCSI) and len(again) == 3 and again.outage_probability is None
    assert ts.solve(again, "plug-in").value.dtype == torch.float32 and ts.solve(again[:0], "plug-in").value.shape == (
        0,
    )


@pytest.mark.parametrize(
    ("inner", "error", "words"),
    [
        (wiretap(), {"h_eva": 0.1}, "h_eva"),
        (wiretap(), {"h_eve": -1}, "error_h_eve"),
        (wiretap(), {}, "at least one"),
        (ts.problems.WiretapMinPower([[2.0]], [[1.0]], 1.0), {"h_eve": 0.1}, "constraint.*h_eve.*Or give `outage`"),
        (ts.problems.MulticastRelay(**multicast_fields(1, 2, 2)), {"h_sr": 0.1}, "constraint.*h_sr"),
        (ts.configs.load("cognitive-mimo").scenario().sample(), {"h_primary": 0.1}, "constraint.*h_primary"),
        (ts.configs.load("robust-relay").scenario().sample(), {"h_re": 0.1}, "constraint.*h_re"),
        (ts.configs.load("ofdma-jamming").scenario().sample(), {"g_se": 0.1}, "no complex channels"),
    ],
)
def test_what_cannot_be_held_is_refused(inner, error, words):
    with pytest.raises(ts.InputError, match=words):
        ImperfectCSI(inner, error)


def test_the_command_line_solves_and_sweeps_over_the_error(tmp_path, capsys):
    torch.save({"h_bob": randn(1, 2), "h_eve": randn(1, 2, seed=1)}, path := str(tmp_path / "channels.pt"))
    fields = ["--h-bob", path, "--h-eve", path, "--power", "1", "--error-h-eve", "-10dB"]
    assert main(["solve", "imperfect-mimo-wiretap", *fields, "--outage-probability", "0.1"]) == 0
    flags = ["--channels", "4", "--solvers", "plug-in,learned", "--out", str(tmp_path)]
    assert main(["compare", "imperfect-csi", *flags]) == 0
    assert "against error_h_eve" in capsys.readouterr().out and "-30 dB" in (tmp_path / "report.html").read_text()


def mean_rayleigh_rate(snr):
    return math.exp(1 / snr) * scipy.special.exp1(1 / snr) / math.log(2)


@pytest.mark.parametrize(
    "inner",
    [
        MimoWiretap(torch.zeros(1, 3), torch.zeros(1, 3), 20.0),
        ArtificialNoiseWiretap(torch.zeros(1, 3), torch.zeros(1, 1, 3), 20.0),
        ts.problems.SecureDownlink(torch.zeros(2, 3), torch.zeros(1, 3), 20.0),
    ],
    ids=lambda x: x.name,
)
def test_statistics_alone_give_at_least_one_antennas_rate(inner):
    problem = ImperfectCSI(inner, {next(iter(inner.fields)): 1.0, "h_eve": 0.02})
    assert ts.solve(problem).value > mean_rayleigh_rate(20) - mean_rayleigh_rate(0.4) - 0.03


def test_an_outage_design_is_no_worse_than_a_matched_beam_or_silence():
    """Past an unknown Rayleigh eavesdropper the matched beam is best, and its outage rate has a closed form."""
    bob = randn(5, 1, 3) * torch.tensor([0.2, 0.5, 1, 2, 4]).view(5, 1, 1)
    problem = ImperfectCSI(MimoWiretap(bob, torch.zeros(1, 3), 10.0), {"h_eve": 1.0}, outage=0.05, draws=2**15)
    result, gain = ts.solve(problem, starts=2), bob.abs().square().sum((1, 2))
    close(result.value, ((1 + 10 * gain) / (1 - 10 * math.log(0.05))).log2().relu(), 0.015)
    assert (result.value >= 0).all() and not result.solution.covariance[0].any()
    assert result.status[0] == ts.Status.FEASIBLE


class Leaky(Program):
    """Under errors in `h_eve` its best beam is the regularised inverse."""

    fields = {"h": ts.Field("channel", ("Nt",)), "h_eve": ts.Field("channel", ("Nt",)), "power": ts.Field("budget")}
    variables = {"beam": Complex("Nt")}

    def objective(self, x):
        return 2 * (self.h @ x.beam).real - (self.h_eve @ x.beam).abs().square()

    def constraints(self, x):
        return {"power": at_most(x.beam.abs().square().sum(), self.power)}


class LeakyInPlace(Leaky):
    def objective(self, x):
        terms = torch.zeros(2)
        terms[0] = super().objective(x)
        return terms.sum()


class LeakyIfStrong(Leaky):
    def objective(self, x):
        return super().objective(x) if self.power > 2 else 2 * (self.h @ x.beam).real


@pytest.mark.parametrize(
    ("estimate", "uncertain"),
    [
        (ts.problems.RisWiretap(**ris_fields(3, (2, 1, 2), 5)), ("h_eve", "h_ris")),
        (ts.problems.SecureDownlink(randn(3, 2, 3).real, randn(3, 2, 3, seed=1).real, 4.0), ("h",)),
        (LeakyInPlace(h=randn(3, 2), h_eve=randn(3, 2, seed=1), power=4.0), ("h_eve",)),
        (LeakyIfStrong(h=randn(3, 2), h_eve=randn(3, 2, seed=1), power=[1.0, 4.0, 1.0]), ("h_eve",)),
    ],
    ids=["surface", "real estimates", "in place", "a branch on a field"],
)
@pytest.mark.parametrize("room", [2**25, 2**12])
def test_the_mean_of_a_statement_equals_a_loop_over_the_draws(estimate, uncertain, room, monkeypatch):
    monkeypatch.setattr(imperfect_model, "PAIRS_BYTES", room)
    problem = ImperfectCSI(estimate, dict.fromkeys(uncertain, 0.25), draws=12)
    solution, errors = ts.solve(estimate).solution, problem.errors(12, "judging")
    each = [estimate.replace(**{x: getattr(estimate, x) + 0.5 * errors[x][k] for x in uncertain}) for k in range(12)]
    close(problem.value(solution), torch.stack([true.value(solution) for true in each]).mean(0), 1e-10)


def regularised_optimum(h, h_eve, error):
    return (
        h.abs().square().sum(1) - (h * h_eve.conj()).sum(1).abs().square() / (error + h_eve.norm(dim=1) ** 2)
    ) / error


def test_the_mean_of_a_program_is_solved_and_differentiated():
    h, h_eve = randn(3, 2), randn(3, 2, seed=1)

    def value(h, h_eve):
        return ts.solve(ImperfectCSI(Leaky(h=h, h_eve=h_eve, power=1e3), {"h_eve": 0.5}), tol=1e-10).value

    close(value(h, h_eve) / regularised_optimum(h, h_eve, 0.5), 1.0, 5e-3)
    close(*slopes(value, (h, h_eve)), 1e-4)


def test_a_program_that_cannot_be_mapped_over_errors_is_solved_with_a_warning():
    h, h_eve = randn(1, 2), randn(1, 2, seed=1)
    with pytest.warns(KernelWarning, match="torch.vmap"):
        result = ts.solve(ImperfectCSI(LeakyInPlace(h=h, h_eve=h_eve, power=1e3), {"h_eve": 0.5}), starts=1)
    close(result.value / regularised_optimum(h, h_eve, 0.5), 1.0, 5e-3)


def test_discrete_phases_under_errors():
    problem = ImperfectCSI(ts.problems.RisWiretap(**ris_fields(3, (1, 1, 2), 6, phase_bits=2)), {"h_ris_eve": 1.0})
    result, trusting = ts.solve(problem, samples=64, starts=2), ts.solve(problem, "plug-in")
    assert problem.violation(result.solution).max() < 1e-9 and (result.status == ts.Status.FEASIBLE).all()
    assert (result.value > trusting.value - 0.02).all() and result.value.mean() > trusting.value.mean()


def test_many_antennas_are_designed_for_in_a_subspace():
    """With noise spread evenly, an unknown eavesdropper hears about as much of it as of a message that is as strong."""
    bob = randn(1, 96)
    problem = ImperfectCSI(ArtificialNoiseWiretap(bob, torch.zeros(1, 1, 96), 10.0), {"h_eve": 1.0}, draws=256)
    beam = bob.mH @ bob / bob.norm() ** 2
    shares = torch.linspace(0.2, 0.8, 13).double().view(-1, 1, 1)
    even = problem.value((10 * shares * beam, 10 * (1 - shares) * (torch.eye(96) - beam) / 95)).max()
    result = ts.solve(problem)
    assert result.value > even - 0.02 and problem.violation(result.solution) < 1e-9
