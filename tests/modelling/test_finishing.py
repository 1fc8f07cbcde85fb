"""What the fast search cannot finish by itself: the second-order method, starts from the data, grids and nesting."""

import itertools

import numpy as np
import pytest
import torch

import demanding
import operations
import statements
import torchsec as ts
from classics import CLASSICS
from helpers import close, randn
from torchsec.kernels.sparse import newton_system
from torchsec.kernels.sparse.newton_system import Pattern
from torchsec.modelling import Complex, Program, Real, at_most
from torchsec.modelling.formulation import Formulation, full_ranks
from torchsec.modelling.nesting import start_counts, step_counts
from torchsec.modelling.places import Places
from torchsec.modelling.scaled_program import Charts, ScaledProgram
from torchsec.modelling.smooth_form import SmoothForm
from torchsec.modelling.statement import trace
from torchsec.modelling.torch_search import calibrated


def converged(problem, **options):
    result = ts.solve(problem, **options)
    assert (result.status == ts.Status.CONVERGED).all() and (problem.violation(result.solution) <= 1e-6).all()
    return result


def at_a_random_point(problem):
    problem = problem.flatten().in_double()[:1]
    formulation = Formulation.of((traced := trace(problem)).statement, problem, full_ranks(problem))
    form, data = SmoothForm.of(formulation, problem), calibrated(formulation, traced, problem)
    charts = Charts.of(formulation, problem, data.coordinates(data.draws(1, 0)[0]), data.sizes)
    pattern = Pattern(form.terms, form.size, form.variables, form.rows, 1e9)
    constants, guess = form.constants.of(traced, problem)[0], np.ones(len(form.excess))
    with np.errstate(all="ignore"):
        return ScaledProgram(form, pattern, constants, Charts(*(x[0] for x in charts)), guess), pattern


@pytest.mark.parametrize("lifts", [False, True])
@pytest.mark.parametrize(
    "kind",
    [*(x for x in statements.ALL if x is not statements.Harvest), demanding.Bernstein, demanding.PinchingDownlink],
)
@pytest.mark.sampled(2)
def test_a_newton_step_solves_the_equations_of_finite_differences(kind, lifts, monkeypatch):
    if lifts:
        monkeypatch.setattr(newton_system, "_ALWAYS_DENSE", 0)
        monkeypatch.setattr(newton_system, "_WIDEST", 6)
    program, pattern = at_a_random_point(kind.draw(1))
    random, size = np.random.default_rng(0), len(program.low)
    (multipliers, weights), right = random.uniform(size=(2, len(program.tolerances))), random.normal(size=size)

    def gradient(x):
        program.evaluate(x)
        program.linearise()
        return program.gradient(multipliers, 1.0)

    slope = gradient(np.zeros(size))
    program.assemble(multipliers, weights)
    shift = next(x for x in 10.0 ** np.arange(1, 14) if program.factor(np.full(size, x), 0.0))
    step = program.solve(right)
    barrier, move = program.gradient(weights * program.tangents(step)[1], 0.0), 1e-8 / np.abs(step).max()
    curved = (gradient(move * step) - gradient(-move * step)) / (2 * move)
    assert np.abs(curved + barrier + shift * step - right).max() < 1e-3 * np.abs(curved).max()
    ahead, behind = (program.evaluate(sign * move * step) for sign in (1, -1))
    change = (ahead[0] - behind[0] + multipliers @ (ahead[1] - behind[1])) / (2 * move)
    assert change == pytest.approx(slope @ step, rel=1e-3) and bool(len(pattern.lifted)) == lifts


@pytest.mark.parametrize("text", [x for x in operations.ON_KERNEL if x not in operations.RANKS])
@pytest.mark.sampled(8)
def test_the_terms_of_each_operation_have_its_value(text):
    class Expression(Program):
        fields = {"c": ts.Field("number", (3, 3))}
        variables = {"a": Real(3, 3, low=0.3, high=0.9), "b": Real(3, 3, low=0.3, high=0.9), "z": Complex(3, 3)}

        def objective(self, x):
            found = operations.evaluate(text, *x, self.c) + 0j
            return (found.real + 0.7 * found.imag).sum() + x.a.sum() + x.b.sum()

        def constraints(self, x):
            return {"size": at_most(x.z.abs().square().sum(), 4.0)}

    from torchsec.kernels.sparse import sweeps

    program, _ = at_a_random_point(problem := Expression(c=0.3 + randn(3, 3, real=True).sigmoid() / 2))
    sweeps.evaluate(program.terms, program.values, np.zeros(program.form.size))
    a, b, z = torch.from_numpy(program.values[program.form.variables[:36]]).split([9, 9, 18])
    wanted = problem.value((a.view(3, 3), b.view(3, 3), torch.view_as_complex(z.view(3, 3, 2))))
    close(-torch.tensor(program.values[program.form.loss]), wanted, 1e-9)


def test_the_work_of_a_step_on_a_path_is_linear_in_the_slots():
    for kind in (demanding.Hover, demanding.EfficientFlight, demanding.Tour):
        short, long = (at_a_random_point(kind.of(slots))[1].matrix.nnz for slots in (100, 400))
        assert long < 4.2 * short


@pytest.mark.parametrize("slots", [50, 500])
def test_a_long_flight_goes_straight_to_its_user(slots):
    problem = demanding.Hover.of(slots)
    close(converged(problem).value, problem.value((problem.best_path(),)), 1e-6)


@pytest.mark.parametrize("slots", [40, pytest.param(160, marks=pytest.mark.slow)])
def test_a_flight_with_a_schedule_beats_a_plain_tour(slots):
    problem = demanding.Tour.of(slots)
    assert converged(problem).value > problem.value(problem.visiting()) > 0


def test_a_path_starts_as_a_tour_of_its_places():
    problem = demanding.Tour.of(200).flatten().in_double()
    formulation = Formulation.of((traced := trace(problem)).statement, problem)
    path = Places.of(formulation, problem).starts(traced, problem, 0)[0, 0, :400].view(200, 2)
    assert torch.cdist(problem.users[0], path).amin(1).max() < 15 and path.diff(dim=0).norm(dim=1).max() < 15


def test_a_position_starts_near_a_place_where_its_rate_is_not_flat():
    class Perch(Program):
        fields, variables = {"user": demanding.PLACE, "eves": ts.Field("number", ("K", "xy"))}, {"q": Real(2)}

        def objective(self, x):
            near, others = (torch.log2(1 + 1e6 / (100 + (x.q - k).square().sum(-1))) for k in (self.user, self.eves))
            return (near - others.max()).relu()

    user = torch.tensor([5000.0, -3000.0]).double()
    problem = Perch(user=user, eves=user + 40 * torch.tensor([[1.0, 0], [-1, 0], [0, 1], [0, -1]]))
    close(converged(problem).value, problem.value((user,)), 1e-6)


def test_deep_nulls_reach_the_dual_uplinks_power():
    problem = demanding.DeepNulls.draw(6)
    gram, uplink = problem.h @ problem.h.mH / problem.noise[:, None, None], torch.ones(6, 4).double()
    for _ in range(50):
        errors = torch.linalg.inv(torch.eye(4) + uplink[..., None] * gram).diagonal(dim1=1, dim2=2).real
        uplink = uplink * problem.sinr.view(6, -1) / (1 / errors - 1)
    close(converged(problem).value / uplink.sum(1), 1.0, 1e-5)


def test_max_min_at_70_db_is_no_worse_than_zero_forcing():
    problem = demanding.LoudMaxMin.draw(6)
    nulled = problem.power / torch.linalg.pinv(problem.h).abs().square().sum((1, 2))
    close(converged(problem).value / nulled, 1.0, 1e-4)


@pytest.mark.parametrize(("low", "variance"), [(0, 0.002), (None, 0.002), (None, 0.01)])
def test_an_auxiliary_variable_needs_no_bound(low, variance):
    def value(top):
        body = {"variables": demanding.Bernstein.variables | {"top": top}, "variance": variance}
        return converged(type("Bernstein", (demanding.Bernstein,), body)(h=1.5 * randn(3, 3, 5))).value

    close(value(Real("K", low=low)), value(Real("K", low=0, high=1)), 1e-5)


def test_the_gradient_after_the_second_order_method():
    problem, step = demanding.Hover.of(100), torch.tensor([0.3, -0.2]).double()
    user = problem.user.clone().requires_grad_()
    ts.solve(problem.replace(user=user)).value.backward()
    ahead, behind = (problem.replace(user=problem.user + sign * step) for sign in (1, -1))
    close(user.grad @ step / ((ahead.value((ahead.best_path(),)) - behind.value((behind.best_path(),))) / 2), 1.0, 1e-2)


@pytest.mark.parametrize("as_vector", [False, True])
@pytest.mark.parametrize("name", [name for name in CLASSICS if name != "hs13"])
@pytest.mark.sampled(2)
def test_a_classic_has_its_published_optimum(name, as_vector):
    # From its first starts, this one ends at its other local optimum.
    options = {"starts": 32} if name == "hs15" else {}
    close(converged(CLASSICS[name].problem(as_vector), **options).value, CLASSICS[name].optimum, 2e-6)


@pytest.mark.parametrize("seed", [0, 2, 11, 12])
def test_a_start_past_a_stated_bound_does_not_end_where_a_product_is_zero(seed):
    result = ts.solve(CLASSICS["hs93"].problem(as_vector=True), seed=seed)
    assert result.status <= ts.Status.STALLED


def test_an_optimum_without_multipliers_is_approached():
    result = ts.solve(CLASSICS["hs13"].problem())
    assert result.status <= ts.Status.STALLED and abs(result.value - 1) < 0.03


def test_rate_splitting_is_never_below_its_special_case():
    problem = demanding.RateSplitting.draw(6)
    assert (ts.solve(problem).value >= ts.solve(problem, hold={"common": 0}).value * (1 - 1e-6)).all()


def test_pinching_antennas_beat_a_grid_search():
    problem, grid = demanding.Pinching.draw(3), torch.linspace(0, 20, 20001).double()
    z = torch.linspace(4, 16, 5).double().expand(3, 5)
    for _, k in itertools.product(range(2), range(5)):
        trials = z.repeat(len(grid), 1, 1).index_copy(2, torch.tensor([k]), grid[:, None, None].expand(-1, 3, 1))
        rates = [torch.log2(1 + 50 * problem.gain(trials, x)) for x in (problem.user, problem.eve)]
        values = (rates[0] - rates[1]).masked_fill(trials.sort().values.diff().amin(2) < 0.005, -1)
        z = trials[values.argmax(0), range(3)]
    assert (ts.solve(problem).value >= values.amax(0)).all()


def test_each_effort_contains_all_smaller_ones():
    for count in range(1, 300):
        assert set(start_counts(count)) <= set(start_counts(count + 1))
        assert count / 2 - 1 < max(step_counts(count, 50)) <= count
        assert set(step_counts(count - 1, 50)) <= set(step_counts(count, 50))


@pytest.mark.parametrize(
    "kind", [statements.PowerControl, statements.SurfaceMulticast, demanding.Pinching, demanding.LoudMaxMin]
)
@pytest.mark.parametrize(("option", "levels"), [("starts", (1, 3, 8, 9, 40)), ("max_steps", (5, 40, 300, 1100, 3000))])
@pytest.mark.sampled(3)
def test_more_effort_never_hurts(kind, option, levels):
    values = torch.stack([ts.solve(kind.draw(4), **{option: x}).value for x in levels])
    assert (values[1:] >= values[:-1] - 1.1e-5 * values[:-1].abs()).all()


def test_one_bounded_number():
    class Nearest(Program):
        fields, variables, minimise = {"centre": ts.Field("number")}, {"t": Real(low=-1, high=10)}, True

        def objective(self, x):
            return 1 + (x.t - self.centre) ** 2

    close(ts.solve(Nearest(centre=12.0)).value, 5.0, 1e-7)
