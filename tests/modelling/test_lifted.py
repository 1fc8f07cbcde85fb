"""The derived relaxation, branch and bound, and the other baselines of any statement."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import torchsec as ts
from helpers import close, randn, ris_fields, slopes
from related import abs2, by_cvxpy, stated
from torchsec.modelling import Binary, Complex, Covariance, Phases, Real, at_least, at_most, equal, semidefinite
from torchsec.modelling.lifted import branch_and_bound
from torchsec.problems import BoundedCSI, RisWiretap, SecureDownlink
from uncertain import LeastPower, by_s_procedure, sinrs

PROOF = "branch-and-bound"


def sent(_, x):
    return abs2(x.w).sum()


def budget(self, x):
    return {"power": at_most(sent(self, x), self.power)}


def downlink(utility, h, power=10.0, **further):
    def objective(self, x):
        return utility(torch.log2(1 + sinrs(self.h, x.w)))

    return stated({"w": Complex("I", "N")}, objective, budget, h=("I N", h), power=("", power), **further)


def multicast(h):
    return stated({"w": Complex("N")}, lambda s, x: abs2(s.h @ x.w).amin(), budget, h=("K N", h), power=("", 2.0))


def sum_rate(gains, p):
    own = gains.diagonal(0, -2, -1) * p
    return torch.log2(1 + own / (1 + (gains @ p[..., None])[..., 0] - own)).sum(-1)


def power_control(gains):
    return stated({"p": Real("I", low=0, high=1)}, lambda s, x: sum_rate(s.gains, x.p), gains=("I I", gains))


def is_proven(result, best, gap=1e-3):
    assert (result.status == ts.Status.CONVERGED).all() and not result.gap_causes()
    assert ((result.value / best - 1).abs() <= gap).all() and (result.gap <= gap * result.value.abs()).all()
    assert ((result.bound - best) * (result.bound - result.value) >= -1e-9 * best.square()).all()


@pytest.mark.parametrize("gain", [1.0, 1e-6])
def test_a_tight_relaxation_gives_the_optimum_in_any_units(gain):
    h = randn(3, 3, 4)
    result = ts.solve(LeastPower(h=gain * h, sinr=3.0, noise=gain**2), "sdr")
    is_proven(result, by_s_procedure(h, 3.0, 1e-7), 1e-4)
    assert result.slack["sinr"].abs().max() < 1e-4 and result.multipliers["sinr"].isnan().all()


def test_a_relaxation_that_is_not_tight_has_its_bound_and_says_so():
    def relaxed(h):
        x, least = cp.Variable((3, 3), hermitian=True), cp.Variable()
        return cp.Maximize(least), [x >> 0, cp.real(cp.trace(x)) <= 2, cp.real(cp.diag(h @ x @ h.conj().T)) >= least]

    problem = multicast(h := randn(2, 16, 3))
    drawn, strongest, proof = ts.solve(problem, "sdr"), ts.solve(problem, "sdr", draws=0), ts.solve(problem, PROOF)
    for result in (drawn, proof):
        close(result.bound, by_cvxpy(relaxed, h), 1e-5)
        assert (result.status == ts.Status.FEASIBLE).all() and "not tight" in repr(result)
    assert (strongest.value < drawn.value).all() and (drawn.value <= proof.value).all()


def test_a_ratio_is_bounded_by_its_levels():
    def secrecy(self, x):
        return (torch.log2(1 + abs2(self.h @ x.w)) - torch.log2(1 + abs2(self.h_eve @ x.w))).relu()

    h, g = randn(3, 4), randn(3, 4, seed=1)
    problem = stated({"w": Complex("N")}, secrecy, budget, h=("N", h), h_eve=("N", g), power=("", 5.0))
    above, below = (torch.eye(4) + 5 * x.conj()[..., None] * x[:, None] for x in (h, g))
    is_proven(ts.solve(problem, "sdr"), torch.linalg.eigvals(below.inverse() @ above).real.amax(1).log2(), 1e-4)


def test_the_least_sinr_is_that_whose_least_power_is_the_budget():
    result = ts.solve(downlink(torch.amin, h := randn(2, 3, 3)), "sdr")
    assert (result.status == ts.Status.CONVERGED).all()
    for row, bound in zip(h, result.bound, strict=True):
        close(by_s_procedure(row[None], 2 ** bound.item() - 1, 1e-7), [10.0], 1e-3)


def test_a_precoder_under_a_determinant_reaches_water_filling():
    def rate(self, x):
        return torch.logdet(torch.eye(2) + (self.h @ x.w) @ (self.h @ x.w).mH).real / math.log(2)

    problem = stated({"w": Complex("N", "K")}, rate, budget, h=("K N", h := randn(2, 2, 3)), power=("", 10.0))
    is_proven(ts.solve(problem, "sdr"), ts.solve(ts.problems.MimoWiretap(h, 0 * h, 10.0), "waterfilling").value, 1e-4)


def test_a_determinant_that_may_be_negative_gives_no_bound():
    def objective(self, x):
        return torch.linalg.slogdet(torch.eye(2) - (self.h @ x.w) @ (self.h @ x.w).mH)[1]

    problem = stated({"w": Complex("N", "K")}, objective, budget, h=("K N", randn(1, 2, 3)), power=("", 10.0))
    assert ts.solve(problem, "sdr").bound is None
    with pytest.raises(ts.InputError, match="not proven"):
        ts.solve(problem, PROOF)


def test_a_matrix_inequality_and_an_equality_lift():
    def constraints(self, x):
        leak = self.h_mask @ x.w
        return {"mask": semidefinite(torch.eye(3) - torch.outer(leak, leak.conj()))}

    h, g = randn(2, 3), randn(2, 3, 3, seed=1)
    gain = lambda s, x: abs2(s.h @ x.w)  # noqa: E731
    masked = stated({"w": Complex("N")}, gain, constraints, h=("N", h), h_mask=("N N", g))
    close(ts.solve(masked, "sdr").bound / abs2(torch.linalg.solve(g.mT, h)).sum(1), 1.0, 1e-3)
    steady = stated({"w": Complex("N")}, gain, lambda _, x: {"modulus": equal(abs2(x.w), 2.0)}, h=("N", h))
    is_proven(ts.solve(steady, "sdr"), 2 * h.abs().sum(1).square(), 1e-4)


def test_a_sum_rate_takes_convex_steps_and_claims_no_bound():
    problem = downlink(torch.sum, randn(3, 2, 4))
    result = ts.solve(problem, "sdr")
    assert result.bound is None and (result.value > 0.99 * ts.solve(problem).value).all()


def test_variables_that_multiply_take_turns_and_only_a_held_one_has_a_bound():
    problem = RisWiretap(**ris_fields(2, (2, 1, 2), 3))
    result = ts.solve(problem, "sdr", rounds=2)
    assert result.bound is None and (result.value > 0.9 * ts.solve(problem).value).all()
    problem, hold = RisWiretap(**ris_fields(2, (1, 1, 2), 3)), {"reflection": 1.0}
    is_proven(ts.solve(problem, "sdr", hold=hold), ts.solve(problem, hold=hold).value, 1e-4)


@pytest.mark.parametrize("solver", ["sdr", PROOF])
def test_what_cannot_be_met_is_refuted(solver):
    def constraints(self, x):
        return budget(self, x) | {"sinr": at_least(sinrs(self.h, x.w), 3.0)}

    problem = stated({"w": Complex("I", "N")}, sent, constraints, True, h=("I N", randn(2, 2)), power=("", [1e-2, 1e4]))
    with pytest.warns(RuntimeWarning, match="proven"):
        assert ts.solve(problem, solver).status.tolist() == [ts.Status.INFEASIBLE, ts.Status.CONVERGED]


def test_the_s_procedure_is_derived():
    h = randn(2, 2, 3)
    is_proven(
        ts.solve(BoundedCSI(LeastPower(h=h, sinr=2.0), {"h": 0.1}, "I"), "sdr"), by_s_procedure(h, 2.0, 0.1), 1e-4
    )
    result = ts.solve(BoundedCSI(multicast(h[:, :1]), {"h": 0.2}, "K"), "sdr")
    is_proven(result, 2 * (h[:, 0].norm(dim=1) - 0.2).square())


def test_a_worst_case_outside_the_s_procedure_has_no_bound():
    problem = BoundedCSI(downlink(torch.sum, randn(1, 2, 2)), {"h": 0.05}, "I")
    result = ts.solve(problem, "sdr")
    assert result.bound is None and result.value > 0.99 * ts.solve(problem).value


def test_two_links_are_best_at_a_corner():
    gains, corners = 30 * abs2(randn(20, 2, 2)), torch.tensor([[0.0, 1], [1, 0], [1, 1]]).double()
    is_proven(ts.solve(power_control(gains), PROOF), sum_rate(gains[:, None], corners).amax(1))


def test_the_tree_improves_a_poor_design(monkeypatch):
    problem = downlink(torch.sum, randn(2, 4, 2), 30.0)
    best, local = ts.solve(problem, starts=128).value, branch_and_bound.BranchAndBound._local
    monkeypatch.setattr(
        branch_and_bound.BranchAndBound,
        "_local",
        lambda self, part, _, search: local(
            self, part, part.solution_type(0 * part.h + 1e-3), search.resumed(max_steps=0)
        ),
    )
    is_proven(ts.solve(problem, PROOF), best)


def test_the_secure_downlink_is_proven_whatever_its_batch():
    problem = SecureDownlink(h=randn(2, 2, 3), h_eve=randn(2, 2, 3, seed=1), power=30.0)
    result = ts.solve(problem, PROOF, gap=0.01)
    is_proven(result, ts.solve(problem, starts=64).value, 0.01)
    assert ts.solve(problem[1], PROOF, gap=0.01).iterations == result.iterations[1]


@pytest.mark.parametrize(
    "variable", [Phases("N", bits=1), Phases("N", bits=2), Binary("N"), Binary("N", count=2)], ids=repr
)
def test_discrete_variables_match_enumeration(variable):
    h = randn(3, 5, 3)
    problem = stated({"v": variable}, lambda s, x: abs2(1 + (x.v + 0j) @ s.h).sum(), h=("N M", h))
    levels = [1, 1j, -1, -1j][:: 3 - variable.bits] if isinstance(variable, Phases) else [0, 1 + 0j]
    every = torch.tensor([x for x in itertools.product(levels, repeat=5) if variable.count in (None, sum(x))]) + 0j
    is_proven(ts.solve(problem, PROOF), abs2(1 + every.to(h.dtype) @ h).sum(2).amax(1))


@pytest.mark.parametrize("form", ["product", "big-M", "enumerated"])
def test_antenna_selection_matches_enumeration(form):
    def constraints(self, x):
        gates = {"product": x.s, "big-M": 1.0, "enumerated": x.s.square()}[form]
        switches = {"on": at_most(abs2(x.w).sum(0), 100 * x.s)} if form == "big-M" else {}
        return switches | {"sinr": at_least(sinrs(self.h * gates, x.w), 2.0)}

    h = randn(1, 2, 5)
    problem = stated({"w": Complex("I", "N"), "s": Binary("N", count=3)}, sent, constraints, True, h=("I N", h))
    subsets = torch.stack([h[0][:, list(x)] for x in itertools.combinations(range(5), 3)])
    is_proven(ts.solve(problem, PROOF), ts.solve(LeastPower(h=subsets, sinr=2.0)).value.amin(0, True))


def test_the_time_limit_leaves_a_true_bound_and_progress_shows_the_gap(monkeypatch, capsys):
    monkeypatch.setattr(branch_and_bound, "_SECONDS_BETWEEN_REPORTS", 0.0)
    problem = power_control(abs2(randn(1, 16, 16)) * (3 + 97 * torch.eye(16)))
    ts.solve(problem, PROOF, time_limit=1e-3)
    result = ts.solve(problem, PROOF, time_limit=1.0)
    assert result.status == ts.Status.MAX_STEPS and "time_limit" in result.gap_causes()[0]
    assert 1.001 * result.value < result.bound < math.inf and "has a gap of" in capsys.readouterr().err


def test_a_proven_value_has_the_optimums_gradient_and_a_relaxed_one_refuses():
    power = torch.tensor([5.0], dtype=torch.float64, requires_grad=True)
    exact, numeric = slopes(lambda x: ts.solve(downlink(torch.sum, randn(2, 2), x), PROOF).value, [power], 1e-2)
    close(exact, numeric, 1e-4)
    for solver in ("sdr", "gradient"):
        with pytest.raises(NotImplementedError, match="not differentiated"):
            ts.solve(downlink(torch.sum, randn(2, 2), power), solver).value.backward()


@pytest.mark.parametrize(
    ("build", "solver", "words"),
    [
        (lambda: RisWiretap(**ris_fields(1, (1, 1, 2), 3)), PROOF, r"line \d+.*two variables multiply.*'sdr'"),
        (lambda: stated({"p": Real(low=0, high=1)}, lambda s, x: (s.a * x.p).sin(), a=("", 3.0)), "sdr", r"line \d+"),
        (
            lambda: stated({"p": Real(low=0, high=1)}, lambda s, x: x.p / (s.a - 2 * x.p), a=("", 1.0)),
            PROOF,
            "not proven",
        ),
        (lambda: ts.problems.MimoWiretap(randn(2, 2), randn(2, 2, seed=1), 1.0), PROOF, "not convex where it stands"),
        (lambda: multicast(randn(3, 2)), "mrt", "each serve one receiver"),
        (lambda: downlink(torch.sum, randn(3, 2)), "zf", "an antenna for each stream"),
        (lambda: stated({"s": Binary(3)}, lambda s, x: s.a * x.s.sum(), a=("", 1.0)), "gradient", "discrete"),
    ],
)
def test_what_is_outside_the_class_is_refused(build, solver, words):
    with pytest.raises(ts.InputError, match=words):
        ts.solve(build(), solver)


def test_a_covariance_in_two_factors_is_not_taken_for_one_of_rank_one():
    """tr(Q·Q) is least at the identity, where it is 1 / n of (tr Q)²."""
    problem = stated(
        {"q": Covariance(3)},
        lambda s, x: s.a * (x.q @ x.q).trace().real,
        lambda _, x: {"trace": at_least(x.q.trace().real, 3.0)},
        True,
        a=("", 1.0),
    )
    bound = ts.solve(problem, "sdr").bound
    assert bound is None or bound <= 3 + 1e-6


@pytest.mark.parametrize("conjugates", [False, True])
def test_linear_precoders_follow_from_the_statement(conjugates):
    def constraints(self, x):
        return {"sinr": at_least(sinrs(self.h, x.w.mH if conjugates else x.w.T), 0.5)}

    h = randn(2, 2, 4)
    problem = stated({"w": Complex("N", "I")}, sent, constraints, True, h=("I N", h))
    values = {name: ts.solve(problem, name) for name in ("mrt", "zf", "rzf", "default")}
    close(values["zf"].value, 0.5 * abs2(torch.linalg.pinv(h)).sum((1, 2)), 1e-5)
    matched = values["mrt"].solution.w.mH if conjugates else values["mrt"].solution.w.mT
    close((h * matched).sum(2).abs(), h.norm(dim=2) * matched.norm(dim=2), 1e-7)
    assert (values["default"].value <= values["rzf"].value).all() and (values["rzf"].value < values["zf"].value).all()


def test_zero_forcing_moves_with_a_surface():
    problem = ts.configs.load("ris-downlink").scenario().resized({"N": 4}).sample(1)
    result = ts.solve(problem, "zf")
    links = problem.h + (problem.h_ris_users * result.solution.reflection[:, None]) @ problem.h_ris
    heard = abs2(links @ result.solution.beams.mT)[0]
    assert (heard - heard.diagonal().diag()).max() < 1e-9 * heard.max()
    assert result.value > ts.solve(problem.holding(reflection="random"), "zf").value


def test_gradient_ascent_aligns_phases():
    h = randn(2, 6)
    result = ts.solve(
        stated({"v": Phases("N")}, lambda s, x: abs2(1 + s.h @ x.v), h=("N", h)), "gradient", history=True
    )
    close(result.value, (1 + h.abs().sum(1)).square(), 1e-4)
    assert (result.history.value.diff() >= 0).all()


def test_a_comparison_has_the_bound_as_a_curve(tmp_path):
    solvers = {"held": {"name": "sdr", "hold": {"noise_covariance": 0}}, "proof": {"name": PROOF, "gap": 0.05}}
    problem = SecureDownlink(h=randn(2, 1, 2), h_eve=randn(2, 3, 2, seed=1), power=30.0)
    comparison = ts.study.compare(problem, solvers, sweep=[10.0, 30.0], early_stops=False)
    close(ts.solve(problem, PROOF, gap=0.05).bound.mean(), comparison.bounds[None].mean, 1e-9)
    line = comparison.figures()["rate-vs-power"].axes[0].lines[-1]
    assert line.get_label() == "upper bound" and line.get_ydata()[-1] == comparison.bounds[None].mean
    comparison.save(tmp_path)
    assert (tmp_path / "comparison.csv").read_text().count("upper bound") == 3
    assert (tmp_path / "table.tex").read_text().count("upper bound") == 2


UTILITIES = [
    lambda r, leak, power: r.sum(),
    lambda r, leak, power: r.amin(),
    lambda r, leak, power: r.amax() - 0.5 * r.amin(),
    lambda r, leak, power: (r - leak).relu().sum(),
    lambda r, leak, power: r.sum() / (1 + power),
    lambda r, leak, power: (r + 0.1).log().sum() - leak.square(),
    lambda r, leak, power: r[0] * r[1] - power.sqrt(),
    lambda r, leak, power: (-r).exp().sum().neg(),
]


@settings(max_examples=8, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.sampled_from(UTILITIES), st.integers(0, 2), st.booleans(), st.booleans(), st.integers(0, 99))
def test_no_feasible_point_passes_a_bound(utility, limit, selects, minimise, seed):
    def parts(self, x):
        w = x.w * x.s if selects else x.w
        return torch.log1p(sinrs(self.h, w)), torch.log1p(abs2(w @ self.h_eve).sum()), sent(self, x)

    def constraints(self, x):
        rates, leak, _ = parts(self, x)
        return budget(self, x) | [{}, {"floor": at_least(rates, 0.1)}, {"cap": at_most(leak, 0.5)}][limit]

    variables, sign = {"w": Complex("I", "N")} | ({"s": Binary("N", count=2)} if selects else {}), 1 - 2 * minimise
    fields = {"h": ("I N", randn(2, 3, seed=seed)), "h_eve": ("N", randn(3, seed=seed + 1)), "power": ("", 4.0)}
    problem = stated(variables, lambda s, x: sign * utility(*parts(s, x)), constraints, minimise, **fields)
    results = [ts.solve(problem, PROOF, gap=0.01, time_limit=1.0), ts.solve(problem, "sdr", rounds=1)]
    results += [ts.solve(problem, starts=64), *([ts.solve(problem, "exhaustive")] if selects else [])]
    w = randn(4096, 2, 3) * torch.rand(4096, 2, 1, generator=torch.Generator().manual_seed(seed))
    choices = [1 - torch.eye(3)[np.arange(4096) % 3]] * selects
    drawn = problem.solution_type(w * (2 / w.norm(dim=(1, 2), keepdim=True)).clamp(max=1), *choices)
    reached = (sign * problem.value(drawn))[problem.violation(drawn) <= 1e-9].tolist() + [
        sign * x.value for x in results
    ]
    assert all(sign * x.bound >= max(reached) - 1e-5 for x in results if x.bound is not None)
    assert results[0].bound.isfinite()
