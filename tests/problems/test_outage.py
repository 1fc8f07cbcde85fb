"""Constraints with an outage probability, and an outage level as the objective."""

import math

import pytest
import torch
from scipy import stats

import torchsec as ts
from helpers import close, randn, slopes
from related import abs2, stated
from torchsec.modelling import Complex, Program, Real, at_least, at_most
from torchsec.problems import ImperfectCSI
from torchsec.problems.imperfect.outage import allowed_misses
from uncertain import LeastPower, by_bernstein, sinrs


def downlink(outage=0.05, gain=1.0, count=3, **options):
    nominal = LeastPower(h=gain * randn(count, 3, 4), sinr=3.0, noise=gain**2)
    return ImperfectCSI(nominal, {"h": 0.004 * gain**2}, outage, **options)


def outages(h, w):
    return (sinrs(h + 0.004**0.5 * randn(100_000, *h.shape, seed=7), w) < 3).double().mean(0)


@pytest.mark.parametrize(("outage", "gain"), [(0.05, 1.0), (0.01, 1e-6)])
def test_each_user_holds_on_fresh_draws_with_less_power_than_bernsteins_restriction(outage, gain):
    result = ts.solve(problem := downlink(outage, gain))
    missed = outages(problem.h / gain, result.solution.w)
    assert missed.max() < 1.05 * outage and missed.min() > 0.7 * outage and (result.status == ts.Status.FEASIBLE).all()
    assert (1.05 * result.value < by_bernstein(problem.h / gain, 3.0, 0.004, outage)).all()
    assert problem.violation(result.solution).max() == 0 and (result.slack["sinr"] >= 0).all()


def test_an_entry_at_the_outage_passes_no_more_often_than_the_confidence_allows():
    misses = allowed_misses(8192, 0.05, 0.99)
    assert stats.binom.cdf(misses, 8192, 0.05) <= 0.01 < stats.binom.cdf(misses + 1, 8192, 0.05)
    sure, even = (ts.solve(downlink(confidence=x)).value for x in (0.999, 0.5))
    assert (sure > even).all() and downlink().replace(confidence=0.5).confidence == 0.5


def test_a_channel_with_no_estimate_needs_the_power_of_rayleigh_fading():
    nominal = stated(
        {"p": Real(low=0)}, lambda _, x: x.p, lambda s, x: {"snr": at_least(x.p * abs2(s.h), 1.0)}, True, h=("", 0j)
    )
    power = ts.solve(ImperfectCSI(nominal, {"h": 1.0}, 0.1)).value
    assert 1 < power * -math.log(0.9) < 1.2


def test_a_beam_does_not_aim_between_its_own_draws():
    """With no estimate of the primary user, all directions leak alike, so the best beam is along the channel."""

    class Cognitive(Program):
        fields = {"h": ts.Field("channel", ("N",)), "g": ts.Field("channel", ("N",))}
        variables = {"w": Complex("N")}

        def objective(self, x):
            return (self.h @ x.w).abs().square()

        def constraints(self, x):
            return {"interference": at_most((self.g @ x.w).abs().square(), 1.0)}

    h = randn(2, 3)
    value = ts.solve(ImperfectCSI(Cognitive(h=h, g=0 * h), {"g": 1.0}, 0.1)).value
    share = value * math.log(10) / h.abs().square().sum(1)
    assert ((share > 0.88) & (share < 1)).all()


def test_an_outage_level_runs_in_the_kernel_and_has_its_closed_form():
    nominal = stated(
        {"w": Complex("N")},
        lambda self, x: abs2(self.h @ x.w),
        lambda _, x: {"power": at_most(abs2(x.w).sum(), 1.0)},
        h=("N", randn(3, 4)),
    )
    result = ts.solve(ImperfectCSI(nominal, {"h": 0.1}, 0.05, draws=8192), held_out=0)
    close(result.value, 0.05 * stats.ncx2.ppf(0.05, 2, 20 * abs2(nominal.h).sum(1)), 2e-2)
    assert (result.status == ts.Status.CONVERGED).all()


def test_a_level_under_an_outage_constraint():
    nominal = stated(
        {"w": Complex("N")},
        lambda self, x: abs2(self.h @ x.w).log1p(),
        lambda self, x: {"power": at_most(abs2(x.w).sum(), 10.0), "leak": at_most(abs2(self.h_eve @ x.w), 0.5)},
        h=("N", randn(2, 4)),
        h_eve=("N", randn(2, 4, seed=1)),
    )
    result = ts.solve(ImperfectCSI(nominal, {"h": 0.05, "h_eve": 0.05}, 0.1))
    heard, leaked = (
        abs2(((h + 0.05**0.5 * randn(50_000, 2, 4)) * result.solution.w).sum(2)) for h in (nominal.h, nominal.h_eve)
    )
    assert ((leaked > 0.5).double().mean(0) - 0.09).abs().max() < 0.012
    close(result.value, heard.log1p().quantile(0.1, 0), 2e-2)


def test_the_baselines_and_dca():
    problem = downlink()
    best, trusting, perfect, by_dca = (ts.solve(problem, x) for x in (None, "plug-in", "perfect", "dca"))
    assert (trusting.status == ts.Status.VIOLATED).all() and outages(problem.h, trusting.solution.w).min() > 0.4
    close(perfect.value, trusting.value, 1e-9)
    close(by_dca.value / best.value, 1.0, 1e-2)
    assert problem.violation(problem.project(trusting.solution)).max() < 1e-6


def test_dca_maximises_a_mean():
    problem = ImperfectCSI(
        ts.problems.SecureDownlink(h=randn(2, 1, 3), h_eve=randn(2, 1, 3, seed=1), power=10.0), {"h_eve": 0.1}
    )
    close(ts.solve(problem, "accelerated-dca").value, ts.solve(problem).value, 2e-2)


def test_the_values_gradient_is_near_that_of_the_calibrated_design():
    problem = downlink()
    close(*slopes(lambda h: ts.solve(problem.replace(h=h)).value.log(), [problem.h], 3e-2), 0.1)


def test_a_design_that_cannot_exist_is_named():
    with pytest.warns(RuntimeWarning, match="'sinr' is missed in 1 of 2"):
        result = ts.solve(downlink(count=2).replace(error={"h": [0.004, 0.5]}))
    assert result.status.tolist() == [ts.Status.FEASIBLE, ts.Status.NOT_FOUND]


def test_batches_and_precision():
    problem = downlink(count=4)
    together = ts.solve(problem).value
    shaped = problem.replace(h=problem.h.view(2, 2, 3, 4), sinr=3.0, noise=1.0, error_h=0.004)
    close(ts.solve(shaped, chunk_size=3).value.flatten(), together, 1e-9)
    with torch.inference_mode(), torch.device("meta"):
        single = ts.solve(problem.to(torch.float32))
    close(single.value, together, 1e-4)
    assert ts.solve(problem[:0]).value.shape == (0,)


def test_an_uncertain_constraint_needs_an_outage():
    with pytest.raises(ts.InputError, match="Or give `outage`"):
        downlink(None)


def test_a_comparison_does_not_stop_its_rounds_early():
    comparison = ts.study.compare(downlink(), ["sample-average", "plug-in"], sweep=[])
    assert [row.feasible for row in comparison.rows.values()] == [1, 0] and not comparison.early


def test_a_design_that_is_far_off_is_projected():
    problem = downlink()[:1]
    alike = problem.solution_type(randn(1, 1, 4).expand(1, 3, 4) + 1e-3 * randn(1, 3, 4))
    assert problem.violation(problem.project(alike)).max() <= 1e-6
