"""Equalities and matrix inequalities, and the functions that rank eigenvalues."""

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import related
import torchsec as ts
from helpers import close, randn, slopes
from related import abs2, stated
from torchsec.modelling import Complex, Covariance, Real, at_least, at_most, equal, semidefinite

RELATED = related.EQUALITIES + related.MATRIX_INEQUALITIES


def reaches(problem, best, tolerance, *solver, **options):
    result = ts.solve(problem, *solver, **options)
    close(result.value / best, 1.0, tolerance)
    assert problem.violation(result.solution).max() <= 1e-6
    return result


@pytest.mark.parametrize("gain", [1.0, 1e-6, 1e5])
@pytest.mark.parametrize("build", RELATED + related.RANKS)
@pytest.mark.sampled(2)
def test_the_kernel_reaches_the_optimum_in_any_units(build, gain):
    assert (reaches(*build(gain), 2e-5, backend="kernel").status == ts.Status.CONVERGED).all()


@pytest.mark.parametrize(
    "build", [related.distortionless, related.water_filling, related.worst_case_power, *related.RANKS[::2]]
)
def test_a_convex_statement_has_a_bound(build):
    problem, best = build()
    bound = ts.solve(problem).bound
    assert ((bound / best - 1) * (-1 if problem.minimise else 1) > -1e-7).all()
    close(bound / best, 1.0, 3e-5)


@pytest.mark.parametrize("build", [related.water_filling, related.weakest_direction, related.below_a_mask])
@pytest.mark.sampled(3)
def test_the_torch_path_reaches_it_with_no_stray_tensor(build):
    problem, best = build(1e-6, count=2)
    with torch.device("meta"):
        result = ts.solve(problem, backend="torch", starts=8)
    close(result.value / best, 1.0, 1e-4)


@pytest.mark.parametrize("backend", [None, "cvxpylayers"])
@pytest.mark.parametrize("build", [related.null_steering, related.water_filling, related.below_a_mask])
@pytest.mark.sampled(3)
def test_dca_reaches_it(build, backend):
    reaches(*build(1e-3, count=2), 1e-3, "dca", **{"backend": backend} if backend else {})


@pytest.mark.parametrize("model", [ts.models.BeamNetwork, ts.models.GraphPredictor, ts.models.UnrolledDCA])
@pytest.mark.parametrize("build", [related.null_steering, related.below_a_mask])
@pytest.mark.sampled(4)
def test_a_model_meets_it(build, model):
    problem, best = build(count=2)
    result = model()(problem)
    assert problem.violation(result.solution).max() <= 1e-6 and (result.value <= best + 1e-5).all()


@pytest.mark.parametrize("build", RELATED)
@pytest.mark.sampled(3)
def test_projecting_and_starting_from_the_optimum(build):
    problem, best = build(1e-3)
    optimum = ts.solve(problem).solution
    moved = tuple(x * (0.9 + 0.1 * randn(*x.shape, real=not x.is_complex())) for x in optimum)
    assert problem.violation(moved).min() > 1e-4 and problem.violation(problem.project(moved)).max() <= 1e-6
    reaches(problem, best, 2e-5, init=optimum)


@pytest.mark.parametrize("build", RELATED + related.RANKS)
@pytest.mark.sampled(3)
def test_gradients_match_finite_differences(build):
    problem, _ = build(count=2)
    name = next(iter(problem.fields))
    field = getattr(problem, name)

    def value(step):
        return ts.solve(problem.replace(**{name: field * (1 + step)})).value

    # A redundant equality has no solution once its rows move apart, so they move together.
    shape = (len(field), 1, field.shape[-1]) if build is related.distortionless else field.shape
    close(*slopes(value, [field.new_zeros(shape)], 1e-3), 2e-3)


def test_the_solutions_gradient_keeps_to_an_equality():
    problem, _ = related.distortionless()
    step = problem.h.new_zeros(4, 1, 5)
    close(
        *slopes(lambda x: ts.solve(problem.replace(h=problem.h * (1 + x))).solution.w.real.sum(1), [step], 1e-3), 2e-3
    )


@given(st.integers(0, 99), st.integers(-8, 8), st.integers(-8, 8))
@settings(max_examples=10)
def test_a_least_norm_under_linear_equalities(seed, left, right):
    h, wanted = 10.0**left * randn(2, 3, 5, seed=seed), 10.0**right * randn(2, 3, seed=seed + 1)
    problem = related.distortionless()[0].replace(h=h, wanted=wanted)
    reaches(problem, abs2(torch.linalg.pinv(h) @ wanted[..., None]).sum((1, 2)), 2e-5)


def test_an_equalitys_multiplier_is_the_values_slope_in_its_right_side():
    h, wanted = randn(3, 2, 5), randn(3, 2, seed=1)
    result = ts.solve(related.distortionless()[0].replace(h=h, wanted=wanted))
    close(result.multipliers["response"], -2 * torch.linalg.solve(h @ h.mH, wanted), 1e-4)
    assert result.slack["response"].shape == (3, 2) and (result.slack["response"] <= 0).all()
    close(result.slack["response"], 0.0, 1e-6)


def test_a_matrix_inequalitys_multiplier_is_its_dual_matrix(tmp_path):
    problem, _ = related.below_a_mask()
    result, h, mask = ts.solve(problem), problem.h, problem.root @ problem.root.mH
    close(result.multipliers["mask"], h.mH @ torch.linalg.solve(torch.eye(3) + h @ mask @ h.mH, h), 2e-3)
    close(result.slack["mask"], torch.linalg.eigvalsh(mask - result.solution.q)[:, 0], 1e-9)
    for suffix in ("npz", "mat", "csv"):
        result.save(tmp_path / f"result.{suffix}")
    for saved in (np.load(tmp_path / "result.npz"), scipy.io.loadmat(tmp_path / "result.mat")):
        assert np.array_equal(saved["multiplier_mask"], result.multipliers["mask"])
    table = np.genfromtxt(tmp_path / "result.csv", delimiter=",", names=True)
    close(torch.tensor(table["multiplier_mask_2_1_imag"].copy()), result.multipliers["mask"][:, 2, 1].imag, 1e-12)


def test_a_held_variable_may_stand_in_a_matrix_inequality():
    problem, best = related.worst_case_power()
    reaches(problem, best, 1e-4, hold={"prices": ts.solve(problem).solution.prices})


def test_a_start_that_is_kept_has_its_own_slacks():
    problem, best = related.null_steering()
    result = reaches(problem, best, 1e-6, init=ts.solve(problem).solution, max_steps=1)
    assert result.slack["null"].shape == result.multipliers["null"].shape == (4, 2)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda a, b: at_most((a - b).abs(), 0),
        lambda a, b: at_most((a - b).norm(), 0),
        lambda a, b: at_least(0, torch.linalg.vector_norm(b - a)),
    ],
    ids=["modulus", "norm", "mirrored"],
)
def test_a_distance_of_at_most_zero_is_an_equality(spelling):
    result = reaches(*related.distortionless(1e-6, spelling), 2e-5)
    assert (result.status == ts.Status.CONVERGED).all() and result.bound is not None


def test_a_pair_of_inequalities_is_an_equality_and_keeps_its_names():
    def constraints(self, x):
        return {"most": at_most(x.p.sum(), self.total), "least": at_least(x.p.sum(), self.total)}

    total = torch.tensor([2e-9, -4e-9], dtype=torch.float64)
    problem = stated({"p": Real(2)}, lambda _, x: x.p.square().sum(), constraints, True, total=("", total))
    result = reaches(problem, total**2 / 2, 1e-5)
    close(1e9 * result.multipliers["least"], [2.0, 0.0], 1e-4)
    close(1e9 * result.multipliers["most"], [0.0, 4.0], 1e-4)
    assert "an equality" in str(problem)


def test_equalities_that_contradict_each_other_are_infeasible():
    problem, _ = related.distortionless()
    with pytest.warns(RuntimeWarning, match="'response' is missed"):
        result = ts.solve(problem.replace(wanted=torch.tensor([1.0, 0.0, 2.0])))
    assert (result.status == ts.Status.INFEASIBLE).all()


def test_a_matrix_inequality_that_cannot_hold_is_infeasible():
    def constraints(self, x):
        return {"above": semidefinite(x.q - torch.eye(2)), "power": at_most(x.q.trace().real, self.power)}

    problem = stated({"q": Covariance(2)}, lambda _, x: x.q[0, 0].real, constraints, power=("", torch.tensor([1.9, 3])))
    with pytest.warns(RuntimeWarning, match="is missed"):
        result = ts.solve(problem)
    assert result.status.tolist() == [ts.Status.INFEASIBLE, ts.Status.CONVERGED] and abs(result.value[1] - 2) < 1e-5


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda h, w: h @ w == 1, r"equal\("),
        (lambda h, w: abs2(w).sum() <= 1, r"at_most\("),
        (lambda h, w: abs2(w).sum() >= 1, r"at_least\("),
        (lambda h, w: equal(w, h[0, :2]), "its sides have the shapes"),
        (lambda h, w: equal(w, "zero"), "equal: right: must be a tensor or a number"),
        (lambda h, w: semidefinite(h * w), "expected square matrices"),
        (lambda h, w: semidefinite(torch.eye(3) - w[:, None] * w), "'rule'.*not Hermitian"),
    ],
)
def test_a_wrong_relation_is_an_error_that_says_what_to_write(constraint, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(
            stated(
                {"w": Complex("N")},
                lambda self, x: abs2(self.h @ x.w).sum(),
                lambda self, x: {"rule": constraint(self.h, x.w)},
                h=("K N", randn(2, 3)),
            )
        )


@pytest.mark.slow
def test_the_torch_path_converges_under_a_redundant_equality():
    assert (
        reaches(*related.distortionless(count=1), 1e-6, backend="torch", starts=8).status == ts.Status.CONVERGED
    ).all()


def test_a_matrix_inequality_in_a_beam_bounds_that_beam_by_itself():
    """I − a·aᴴ is semidefinite just where ‖a‖ ≤ 1. Its diagonal's imaginary part is mere rounding."""

    class Masked(ts.modelling.Program):
        fields = {"h": ts.Field("channel", ("N",)), "g": ts.Field("channel", ("N", "N"))}
        variables = {"w": Complex("N")}

        def objective(self, x):
            return abs2(self.h @ x.w)

        def constraints(self, x):
            return {"mask": semidefinite(torch.eye(3) - torch.outer(self.g @ x.w, (self.g @ x.w).conj()))}

    h, g = randn(4, 3), randn(4, 3, 3, seed=1)
    reaches(Masked(h=h, g=g), abs2(torch.linalg.solve(g.mT, h)).sum(1), 2e-5)
