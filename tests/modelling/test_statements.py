"""Problems in physical units, with no hints, against answers found another way."""

import itertools

import pytest
import torch

import statements
import torchsec as ts
from helpers import close, randn
from torchsec.modelling import Complex, Program, at_most


@pytest.mark.parametrize("kind", statements.ALL, ids=lambda kind: kind.__name__)
def test_answers_are_feasible_by_the_statement_itself(kind):
    problem = kind.draw(2)
    result = ts.solve(problem, backend="kernel")
    assert (result.status <= ts.Status.STALLED).all()
    for row in range(2):
        one = problem.as_instance({name: x[row] for name, x in problem.in_double().stated_fields().items()})
        solution = type(result.solution)(*(x[row] for x in result.solution))
        close(one.objective(solution) / result.value[row], 1.0, 1e-7)
        for constraint in one.constraints(solution).values():
            assert (constraint.sense * (constraint.amount - constraint.limit) <= 1e-6 * constraint.limit).all()


def test_least_power_matches_the_dual_uplink():
    """As in Wiesel, Eldar and Shamai, "Linear precoding via conic optimization for fixed MIMO receivers"."""
    problem = statements.Targets.draw(8)
    h, sinr = problem.h / problem.noise.sqrt()[:, None, None], problem.sinr[:, None]
    powers = torch.zeros(8, 5, dtype=torch.float64)
    for _ in range(200):
        others = torch.eye(6) + torch.einsum("kj,bj,bjm,bjn->bkmn", 1 - torch.eye(5).to(h), powers + 0j, h.conj(), h)
        powers = sinr / (h * torch.linalg.solve(others, h.conj())).sum(2).real
    close(ts.solve(problem).value / powers.sum(1), torch.ones(8), 1e-5)


def test_power_control_beats_every_choice_of_on_and_off():
    problem = statements.PowerControl.draw(8, links=6)
    corners = torch.tensor(list(itertools.product([0.0, 0.1], repeat=6)), dtype=torch.float64)
    assert (ts.solve(problem).value > problem.value((corners[:, None],)).amax(0) - 1e-6).all()


def test_fair_power_control_matches_the_perron_root():
    problem = statements.FairPowerControl.draw(8, links=5)
    direct = problem.gains.diagonal(dim1=1, dim2=2)[..., None]
    cross, floors = problem.gains / direct - torch.eye(5), (problem.noise / problem.power)[:, None, None] / direct
    roots = [torch.linalg.eigvals(cross + floors * unit).real.amax(1) for unit in torch.eye(5)]
    close(ts.solve(problem).value / (1e7 * (1 + 1 / torch.stack(roots).amax(0)).log2()), torch.ones(8), 1e-4)


@pytest.mark.parametrize("kind", [statements.SubcarriersInEpigraph, statements.BoxedEpigraph])
@pytest.mark.parametrize(("backend", "count"), [("kernel", 128), ("torch", 2)])
def test_limits_that_vanish_at_the_optimum_leave_water_filling(kind, backend, count):
    problem = kind.draw(count)
    result, optimum = ts.solve(problem, backend=backend), problem.optimum()
    assert (problem.violation(result.solution) <= 1e-6).all() and (result.value <= optimum + 1e-5).all()
    is_converged = result.status == ts.Status.CONVERGED
    assert is_converged.double().mean() > 0.97 and result.value.mean() > 0.9999 * optimum.mean()
    close(result.value[is_converged], optimum[is_converged], 1e-4)


def test_powers_in_order_leave_out_the_weak_subcarriers():
    """With the gains in order too, the best powers are in order by themselves."""

    class Ordered(statements.Subcarriers):
        def constraints(self, x):
            return super().constraints(x) | {"order": at_most(x.p[1:], x.p[:-1])}

    problem = Ordered.draw(64)
    problem = problem.replace(bob=problem.bob.sort(descending=True)[0], eve=problem.eve.sort()[0])
    result = ts.solve(problem)
    assert (result.status <= ts.Status.STALLED).all()
    close(result.value, problem.optimum(), 1e-5)


def test_the_gradient_of_an_epigraph_form_is_that_of_water_filling():
    problem = statements.SubcarriersInEpigraph.draw(4)
    bob, move = problem.bob.clone().requires_grad_(), problem.bob * randn(4, 6, seed=5, real=True)
    ts.solve(problem.replace(bob=bob)).value.sum().backward()
    ahead, behind = (problem.replace(bob=problem.bob + step * move).optimum() for step in (1e-5, -1e-5))
    close((bob.grad * move).sum(1), (ahead - behind) / 2e-5, 1e-3)


@pytest.mark.parametrize("power", [1.0, 1e5])
@pytest.mark.parametrize("exponent", [1, 2])
def test_a_null_leaves_the_projected_channel(power, exponent):
    class Nulling(Program):
        fields = {name: ts.Field("channel", ("Nt",)) for name in ("h", "g")} | {"power": ts.Field("budget")}
        variables = {"w": Complex("Nt")}

        def objective(self, x):
            return (self.h @ x.w).abs().square().log1p()

        def constraints(self, x):
            null = at_most((self.g @ x.w).abs() ** exponent, 0.0)
            return {"power": at_most(x.w.abs().square().sum(), self.power), "null": null}

    h, g = randn(16, 4), randn(16, 4, seed=1)
    result, gain = ts.solve(Nulling(h=h, g=g, power=power)), h.norm(dim=1) ** 2
    close(result.value, (power * (gain - (h * g.conj()).sum(1).abs() ** 2 / g.norm(dim=1) ** 2)).log1p(), 1e-2)
    assert exponent == 2 or (result.status == ts.Status.CONVERGED).all()


def test_a_ball_of_no_radius_leaves_the_wiretap_capacity():
    problem = statements.WorstCaseBeam.draw(4)
    problem = problem.replace(h_eve=problem.h_eve[:, :1], radius=0.0)
    wiretap = ts.problems.MimoWiretap(problem.h[:, None], problem.h_eve, 1.0, noise=1e-12)
    close(ts.solve(problem).value, ts.solve(wiretap).value, 1e-5)


def test_a_full_load_is_reached_at_a_high_snr():
    """Zero forcing is a lower bound. From plain random starts, a search gives up a user and ends below it."""
    h = randn(16, 4, 4, seed=3)
    none = torch.zeros(4, 1, dtype=h.dtype)
    problem = ts.problems.RisDownlink(h=h, h_ris=none.T, h_ris_users=none, power=1e5)
    beams = torch.nn.functional.normalize(torch.linalg.inv(h).mT, dim=2) * (1e5 / 4) ** 0.5
    assert (ts.solve(problem).value >= problem.value((beams, torch.zeros(4, 4), torch.ones(1))) - 1e-6).all()


def test_many_antennas_give_the_value_of_the_channels_span():
    """A block of 70 antennas is preconditioned in few directions, and 700 coordinates get no dense Hessian."""
    small = statements.Targets.draw(2)
    basis = torch.linalg.qr(randn(70, 6))[0]
    close(ts.solve(small.replace(h=small.h @ basis.mH)).value / ts.solve(small).value, torch.ones(2), 1e-5)


def test_a_warm_start_moves_a_variable_that_is_both_a_limit_and_the_objective():
    class Epigraph(ts.modelling.Program):
        fields = {"h": ts.Field("channel", ("N",))}
        variables = {"w": ts.modelling.Complex("N"), "t": ts.modelling.Real()}

        def objective(self, x):
            return x.t

        def constraints(self, x):
            power, gain = x.w.abs().square().sum(), (self.h @ x.w).abs().square()
            return {"power": ts.modelling.at_most(power, 1.0), "gain": ts.modelling.at_least(gain, x.t)}

    result = ts.solve(Epigraph(h=[3.0, 4j]), init=([1.0, 0.0], 4.0))
    assert result.status == ts.Status.CONVERGED and abs(result.value - 25) < 1e-5
