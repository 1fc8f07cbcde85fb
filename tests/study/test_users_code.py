"""What is stored belongs to the code that made it, and a user's baseline is judged as it was given."""

import dataclasses
import math
import warnings

import cvxpy as cp
import pytest
import torch

import torchsec as ts
from helpers import close, randn
from torchsec.core.errors import RepairWarning
from torchsec.core.fingerprint import fingerprint, users_code
from torchsec.modelling import Complex, Program, at_most
from torchsec.training import teacher
from torchsec.training.teacher import Teacher

SETTINGS = {"cap": 50.0, "share": 1.0}


class Beam(Program):
    fields = {"h": ts.Field("channel", ("Nt",)), "power": ts.Field("budget")}
    variables = {"w": Complex("Nt")}

    def objective(self, x):
        return (1 + (self.h @ x.w).abs().square()).log2().clamp(max=SETTINGS["cap"])

    def constraints(self, x):
        return {"power": at_most(x.w.abs().square().sum(), SETTINGS["share"] * self.power)}


def matched(share):
    return lambda p: p.solution_type(p.h.conj() * (share * p.power / p.h.abs().square().sum(1)).sqrt()[:, None])


def compared(solvers, **options):
    scenario = ts.channels.Scenario(Beam, h=ts.channels.Rayleigh((3,)), power=10.0)
    return ts.study.compare(scenario, solvers, **{"channels": 8, "sweep": [], "early_stops": False} | options)


@pytest.mark.parametrize("change", [{"cap": 1.0}, {"share": 2.0}])
def test_an_edited_statement_is_measured_and_taught_again(change, tmp_path, monkeypatch):
    problem = Beam(h=randn(4, 3), power=10.0)
    for reused in (0, 1):
        assert compared(["default"], store=tmp_path).reused_chunks == reused
        Teacher("default", tmp_path)(problem)
    monkeypatch.setitem(SETTINGS, *next(iter(change.items())))
    assert compared(["default"], store=tmp_path).reused_chunks == 0
    gains = SETTINGS["share"] * 10 * problem.h.abs().square().sum(1)
    close(Teacher("default", tmp_path)(problem)[1], (1 + gains).log2().clamp(max=SETTINGS["cap"]), 1e-6)


def test_so_is_an_edited_solver(tmp_path):
    def solver(share):
        class Matched(ts.Solver):
            def run(self, problem, start):
                return ts.Outcome(matched(share)(problem))

        return {"mine": Matched()}

    assert [compared(solver(x), store=tmp_path).reused_chunks for x in (1.0, 1.0, 0.5)] == [0, 1, 0]


def test_wrappers_and_engines_stand_for_the_users_functions_too(monkeypatch):
    def program(weight):
        x = cp.Variable(1)
        term = ts.algorithms.Term(convex=cp.sum_squares(x), subtracted=lambda x, data: weight * x.abs().sum(1))
        return ts.algorithms.DCProgram(x, term)

    assert users_code(program(1.0), []) == users_code(program(1.0), []) != users_code(program(2.0), [])
    uncertain = ts.problems.ImperfectCSI(Beam(h=randn(2, 3), power=1.0), {"h": 0.1})
    before = users_code(uncertain, [])
    monkeypatch.setitem(SETTINGS, "cap", 60.0)
    assert users_code(uncertain, []) != before
    shipped = ts.configs.load("imperfect-csi").scenario().sample(1)
    assert users_code(shipped, [ts.solver(shipped)]) == ()


@pytest.mark.parametrize(("share", "is_kept"), [(1.0, True), (2.0, False)])
def test_a_teacher_set_under_its_earlier_name_is_kept_if_it_still_holds(share, is_kept, tmp_path, monkeypatch):
    problem = Beam(h=randn(4, 3), power=10.0)
    stored = matched(1.0)(problem)
    teacher._write(tmp_path / f"{fingerprint(problem, 'default')}.safetensors", (stored, problem.value(stored)), {})
    monkeypatch.setitem(SETTINGS, "share", share)
    solution, value = Teacher("default", tmp_path)(problem)
    assert torch.equal(solution.w, stored.w) == is_kept
    close(value, problem.value(matched(share)(problem)), 1e-6)


def test_a_feasible_baseline_is_untouched_and_a_repair_gives_its_size():
    problem = Beam(h=randn(4, 3), power=10.0)
    with warnings.catch_warnings(action="error"):
        assert torch.equal(ts.solve(problem, matched(1 + 1e-7)).solution.w, matched(1 + 1e-7)(problem).w)
    with pytest.warns(RepairWarning, match=r"in 4 of 4 instances, .* up to 3\. .* by up to 0.5 of their size"):
        close(ts.solve(problem, matched(4.0)).value, problem.value(matched(1.0)(problem)), 1e-9)
    assert any("violation of up to 3" in note for note in compared({"loud": matched(4.0)}).notes)


def test_the_result_of_another_problem_is_valued_in_this_one():
    problem = ts.problems.MimoWiretap(h_bob=[[2.0, 0.0]], h_eve=[[1.0, 0.0]], power=1.0)
    ignoring = ts.solve(problem, lambda p: ts.solve(p.replace(h_eve=0 * p.h_eve)))
    close(ignoring.value, math.log2(5 / 2), 1e-6)
    assert ignoring.status == ts.Status.FEASIBLE and ignoring.bound is None
    assert ts.solve(problem, lambda p: ts.solve(p.replace(power=2.0))).status == ts.Status.VIOLATED
    assert ts.solve(problem, ts.solve).bound is not None


def test_gaps_have_one_reference():
    shares = {"first": 1.0, "second": 0.95, "third": 0.5, "fourth": 0.48}
    comparison = compared({name: matched(x) for name, x in shares.items()}, sweep=["20 dB", "60 dB"])
    gaps = {line.get_label(): line.get_ydata()[-1] for line in comparison.figures()["gap-vs-power"].axes[0].lines}
    assert gaps == pytest.approx({name: -math.log2(x) for name, x in shares.items()}, abs=1e-4)


def test_both_released_ways_to_give_a_comparison_its_outage():
    comparison = compared({"mine": matched(1.0)}, outage=[1.0, 3.0])
    assert comparison.outage == 1.0 and dataclasses.replace(comparison, notes=[]).outage_targets == (1.0, 3.0)
    assert dataclasses.replace(comparison, outage=2.0).outage_targets == (2.0,)
    assert dataclasses.replace(comparison, asked_outages=(4.0,)).outage == 4.0
