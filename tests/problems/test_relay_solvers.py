import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsec as ts
from helpers import close, multicast_fields, probe, randn, relay_fields, slopes
from torchsec.problems import AFRelay, CooperativeJamming, DFRelay, MulticastRelay


def af(count=4, relays=4, eves=2, seed=0, power=8.0, **more):
    return AFRelay(**relay_fields("h_sr", count, relays, eves, seed, source_power=power, power=power, **more))


def df(count=4, relays=4, eves=2, seed=0, power=8.0, **more):
    return DFRelay(**relay_fields("", count, relays, eves, seed, power=power, **more))


def jamming(count=4, relays=4, eves=3, seed=0, power=8.0, **more):
    return CooperativeJamming(
        **relay_fields("h_sd h_se", count, relays, eves, seed, source_power=power, power=power, **more)
    )


def multicast(count=4, relays=3, destinations=5, seed=0, power=5.0, rank=2):
    return MulticastRelay(**multicast_fields(count, destinations, relays, seed, power, rank))


CASES = {
    "af": af(relay_power=[1.0, 4.0, 1.0, 4.0]),
    "af-one-eve": af(eves=1, relay_power=2.0).replace(power=None),
    "af-crowded": af(relays=3, eves=4),
    "df": df(),
    "df-one-eve": df(eves=1, relay_power=2.0).replace(power=None),
    "jamming": jamming(),
    "jamming-each": jamming(relay_power=[1.0, 4.0, 1.0, 4.0]),
    "rank-1": multicast(rank=1),
    "rank-2": multicast(),
}


def pairs(*names):
    applicable = [(case, name) for case, problem in CASES.items() for name in names if name in ts.solver_names(problem)]
    return pytest.mark.parametrize(("case", "solver"), [p for p in applicable if p != ("af-crowded", "dca-nullspace")])


@pytest.mark.parametrize("solver", [x for x in ts.solver_names(DFRelay) if x not in ("learned", "unrolled")])
def test_df_with_one_eavesdropper_gives_the_top_generalised_eigenvalue(solver):
    problem = df(eves=1)
    pencils = [np.eye(4) + 8 * (h.mH @ h).numpy() for h in (problem.h_rd[:, None], problem.h_re)]
    expected = [np.log2(scipy.linalg.eigvalsh(a, b)[-1]) for a, b in zip(*pencils, strict=True)]
    close(ts.solve(problem, solver).value, expected, 1e-6)


@pytest.mark.parametrize("solver", ["newton", "sdr", "sdr-nullspace", "dca", "dca-nullspace"])
@pytest.mark.sampled(2)
def test_af_without_eavesdroppers_gives_the_known_snr(solver):
    problem = af().replace(h_re=torch.zeros(1, 4))
    first, second = 8 * problem.h_sr.abs() ** 2, 8 * problem.h_rd.abs() ** 2
    close(ts.solve(problem, solver).value, (1 + (first * second / (1 + first + second)).sum(1)).log2(), 1e-3)


def test_jamming_one_eavesdropper_from_the_null_space():
    problem = jamming(eves=1)
    h_rd, h_re = problem.h_rd, problem.h_re[:, 0]
    reach = (h_re.abs() ** 2).sum(1) - (h_re * h_rd.conj()).sum(1).abs() ** 2 / (h_rd.abs() ** 2).sum(1)
    expected = (
        ((1 + 8 * problem.h_sd.abs() ** 2) / (1 + 8 * problem.h_se[:, 0].abs() ** 2 / (1 + 8 * reach))).log2().relu()
    )
    for solver in ("subopt", "dca-nullspace"):
        close(ts.solve(problem, solver).value, expected, 1e-9)
    assert (ts.solve(problem).value >= expected).all()


@pytest.mark.parametrize("solver", ["newton", "dca", "cccp", "sdr"])
def test_multicast_through_one_relay_by_hand(solver):
    # The source sends p1² = 2 and the relay its whole budget, so the two hops have SNRs of 2·4 and 3·1.
    problem = MulticastRelay([2.0], [0.5], [[1.0]], source_power=4.0, relay_power=3.0, rank=1)
    close(ts.solve(problem, solver).value, np.log2(1 + 2 * 0.25 + 8 * 3 / (1 + 8 + 3)) / 2, 1e-3)


@pairs("newton", "dca", "dca-nullspace", "cccp")
def test_ascent_is_monotone_and_every_iterate_feasible(case, solver):
    problem = CASES[case]
    history = ts.solve(problem, solver, steps=10, history=True).history
    assert history.value.diff().min() > -2e-7
    iterates = type(history.solution)(*(part.transpose(0, 1) for part in history.solution))
    assert problem.violation(iterates).max() < 1e-9
    close(problem.value(iterates).T, history.value, 1e-9)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sampled(4)
def test_the_default_is_best_and_within_every_bound(case):
    problem = CASES[case]
    best = ts.solve(problem)
    for solver in (ts.solver(problem, name) for name in ts.solver_names(problem)):
        try:
            solver.check(problem)
        except ts.InputError:
            continue
        solver.max_steps = 30
        result = solver(problem)
        assert (result.value <= best.value + 1e-6).all()
        assert result.bound is None or (best.value <= result.bound + 1e-8).all()


@settings(max_examples=12)
@given(st.integers(1, 10), st.integers(1, 4), st.integers(-20, 50), st.booleans(), st.integers(0, 99))
def test_df_reaches_the_relaxations_bound(relays, eves, decibels, each, seed):
    power = 10 ** (decibels / 10)
    problem = df(8, relays, eves, seed, power, relay_power=power / 2 if each else None)
    ours, relaxed = ts.solve(problem), ts.solve(problem, "sdr")
    close(ours.value, relaxed.bound, 1e-4)
    close(ours.value, relaxed.value, 1e-4)
    assert (ours.bound >= relaxed.value - 1e-8).all() and ours.gap[ours.value > 0].sum() < 1e-5


@pytest.mark.parametrize("power", [60.0, 1e5])
def test_the_df_relaxation_is_exact_at_high_snr(power):
    problem = df(24, 10, 1, relay_power=power / 10).replace(power=None)
    close(ts.solve(problem, "sdr").value, ts.solve(problem).bound, 1e-5)


def test_af_reaches_the_two_level_relaxation():
    relaxed = ts.solve(CASES["af"], "sdr", points=60)
    close(ts.solve(CASES["af"]).value, relaxed.value, 1e-3)
    assert relaxed.gap.max() < 0.02


@pytest.mark.parametrize(
    ("case", "solver"), [("af", "dca-nullspace"), ("af", "sdr-nullspace"), ("jamming", "dca-nullspace")]
)
def test_null_space_designs_null(case, solver):
    problem = CASES[case]
    w = ts.solve(problem, solver, **({"steps": 5, "init": randn(4)} if "dca" in solver else {})).solution.weights
    if case == "af":
        leak = problem.h_re @ (w * problem.h_sr / (8 * problem.h_sr.abs() ** 2 + 1).sqrt())[..., None]
    else:
        leak = (problem.h_rd * w).sum(1)
    assert leak.abs().max() < 1e-10 < w.abs().sum(1).min()


def test_the_null_space_dca_approaches_its_exact_relaxation():
    close(ts.solve(CASES["af"], "dca-nullspace").value, ts.solve(CASES["af"], "sdr-nullspace").value, 2e-3)


@settings(max_examples=10)
@given(
    st.sampled_from([af, jamming, multicast]),
    st.integers(1, 4),
    st.integers(1, 5),
    st.integers(-30, 50),
    st.integers(0, 99),
)
def test_no_random_point_beats_the_default(make, relays, others, decibels, seed):
    problem = make(3, relays, others, seed, 10 ** (decibels / 10))
    best = ts.solve(problem)
    assert (best.status <= ts.Status.FEASIBLE).all()
    for size in (1.0, 1e-2):
        moved = [
            x + size * x.abs().max() * randn(300, *x.shape, seed=i, real=not x.is_complex())
            for i, x in enumerate(best.solution)
        ]
        assert (problem.value(problem.project(tuple(moved))) <= best.value + 1e-6).all()


def through_all_fields(problem, solver, **options):
    fields = problem.field_tensors()

    def function(*tensors):
        return probe(ts.solve(problem.replace(**dict(zip(fields, tensors, strict=True))), solver, **options))

    return slopes(function, [tensor.clone() for tensor in fields.values()])


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("backward", ["unroll", "truncated", "implicit"])
def test_the_defaults_gradients(case, backward):
    close(*through_all_fields(CASES[case], None, backward=backward, tol=1e-11), 1e-4)


@pairs("dca", "dca-nullspace", "cccp")
@pytest.mark.sampled(2)
def test_unrolled_gradients_on_both_backends(case, solver):
    native, differences = through_all_fields(CASES[case], solver, steps=3)
    close(native, differences, 1e-5)
    if solver != "cccp":
        close(through_all_fields(CASES[case], solver, steps=3, backend="cvxpylayers")[0], native, 1e-4)
        runs = [
            ts.solve(CASES[case], solver, steps=3, history=True, backend=backend)
            for backend in ("native", "cvxpylayers")
        ]
        for ours, theirs in zip(*(run.history.solution for run in runs), strict=True):
            close(ours, theirs, 1e-6)


def test_the_dcas_implicit_gradient_is_the_optimums():
    problem = df(power=1.0)

    def gradient(solver, **options):
        h_re = problem.h_re.clone().requires_grad_()
        weights = ts.solve(problem.replace(h_re=h_re), solver, backward="implicit", **options).solution.weights
        return torch.autograd.grad((weights.abs() ** 2)[:, 0].sum(), h_re)[0]

    close(gradient("dca", tol=1e-7), gradient("newton"), 1e-4)


def test_gradients_reach_the_dcas_start():
    close(
        *slopes(
            lambda w: probe(ts.solve(CASES["df"], "dca", steps=2, init=w)), [ts.solve(CASES["df"]).solution.weights / 2]
        ),
        1e-5,
    )


@pytest.mark.parametrize("case", ["af", "jamming", "rank-2"])
def test_the_default_from_a_start(case):
    best = ts.solve(CASES[case])
    close(ts.solve(CASES[case], init=best).value, best.value, 1e-7)
    from_zero = ts.solve(CASES[case], init=tuple(0 * part for part in best.solution))
    assert from_zero.value.sum() > 0.9 * best.value.sum()


@pytest.mark.parametrize("make", [af, df, jamming])
def test_an_eavesdropper_beside_the_destination_gives_zero(make):
    problem = make(eves=1)
    problem = problem.replace(
        h_re=problem.h_rd[:, None], **({"h_se": problem.h_sd[:, None]} if make is jamming else {})
    )
    for solver in ts.solver_names(problem):
        result = ts.solve(problem, solver)
        close(result.value, 0, 1e-12)
        assert (result.status <= ts.Status.FEASIBLE).all(), solver


@pytest.mark.parametrize("case", ["af", "df", "jamming-each", "rank-2"])
@pytest.mark.sampled(2)
def test_zero_budgets(case):
    limits = torch.ones(4, CASES[case].h_rd.shape[-1])
    limits[:, 1] = 0
    problem = CASES[case].replace(power=[0.0, 3.0, 3.0, 3.0], relay_power=limits)
    for solver in set(ts.solver_names(problem)) - {"eigen"}:
        result = ts.solve(problem, solver, **({"steps": 3} if "dca" in solver or solver == "cccp" else {}))
        assert (result.status <= ts.Status.MAX_STEPS).all() and result.value[1:].sum() > 0, solver
        assert not result.solution.weights[0].any() and not result.solution.weights[..., 1].any()


def test_real_channels_get_complex_weights():
    # No real beam serves three destinations 60 degrees apart as well as a circular one.
    angles = torch.arange(3) * torch.pi / 3
    h_re = torch.stack([angles.cos(), angles.sin()], 1).double()
    problem = CooperativeJamming(2.0, torch.ones(3), torch.zeros(2), h_re, 1.0, 2.0)
    close(ts.solve(problem).value, np.log2(5 / (1 + 1 / 2)), 1e-6)


def test_multicast_beats_the_thesis():
    value = ts.solve(ts.configs.load("multicast").scenario().sample(24)).value
    assert value.mean() > 1.15 * 0.4615


def test_a_comparison_leaves_out_what_does_not_apply():
    comparison = ts.study.compare(
        CASES["af-crowded"], ["newton", "subopt", "dca-nullspace"], sweep=[2, 8], early_stops=False
    )
    assert list(comparison.rows) == ["newton", "subopt"] and "Left out dca-nullspace: h_re" in str(comparison)
    assert comparison.swept_field == "power"
    assert comparison.sweep[2]["newton"].mean == pytest.approx(
        ts.solve(CASES["af-crowded"].replace(power=2)).value.mean().item()
    )


@pytest.mark.parametrize("decibels", [45, 60, 80])
def test_the_screening_keeps_a_good_null(decibels):
    result = ts.solve(df(50, 9, 4, 0, 10 ** (decibels / 10)))
    assert (result.status == ts.Status.CONVERGED).all() and result.gap.max() < 1e-5
