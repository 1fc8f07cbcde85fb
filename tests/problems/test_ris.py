import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsec as ts
from helpers import close, numpy_rate, probe, randn, ris_fields, slopes
from torchsec.problems import MimoWiretap, RisWiretap
from torchsec.problems.ris import enumeration


def through(problem, reflection):
    """The plain wiretap channels that a reflection makes."""
    reflected = (h @ reflection.diag_embed() @ problem.h_ris for h in (problem.h_ris_bob, problem.h_ris_eve))
    return [direct + h for direct, h in zip((problem.h_bob, problem.h_eve), reflected, strict=True)]


def test_the_value_by_eigenvalues():
    problem = RisWiretap(**ris_fields(3, (2, 3, 4), 5))
    solution = problem.project((randn(3, 4, 4), randn(3, 5)))
    close(problem.value(solution), numpy_rate(*through(problem, solution.reflection), solution.covariance), 1e-12)


@pytest.mark.parametrize("solver", [None, "no-ris", "alternating", "random-phases"])
def test_no_surface_gives_the_wiretap_capacity(solver):
    fields = ris_fields(6, (3, 2, 3), 4)
    problem = RisWiretap(**fields | ({} if solver == "no-ris" else {"h_ris": 0 * fields["h_ris"]}))
    close(ts.solve(problem, solver).value, ts.solve(MimoWiretap(fields["h_bob"], fields["h_eve"], 4.0)).value, 1e-6)


@pytest.mark.parametrize("solver", [None, "dca", "alternating", "sdr", "ignore-eve"])
def test_one_antenna_without_eve_adds_all_paths_in_phase(solver):
    fields = ris_fields(4, (1, 1, 1), 6)
    problem = RisWiretap(**fields | {name: 0 * fields[name] for name in ("h_eve", "h_ris_eve")})
    amplitude = problem.h_bob.abs().sum((1, 2)) + (problem.h_ris_bob * problem.h_ris.mT).abs().sum((1, 2))
    close(ts.solve(problem, solver).value, (1 + 4 * amplitude**2).log2(), 1e-6)


def test_the_relaxation_bounds_the_default_closely_with_one_antenna():
    problem = RisWiretap(**ris_fields(8, (1, 1, 1), 6))
    best, bound = ts.solve(problem).value, ts.solve(problem, "sdr", rounds=1).bound
    assert (bound >= best - 1e-7).all() and (bound - best).median() < 1e-3


@pytest.mark.parametrize(("bits", "elements", "sizes"), [(1, 8, (2, 2, 3)), (2, 4, (1, 1, 2)), (1, 8, (1, 2, 1))])
@pytest.mark.sampled(2)
def test_the_search_for_discrete_phases_against_every_choice(bits, elements, sizes, monkeypatch):
    monkeypatch.setattr(enumeration, "is_cheap", lambda _: False)
    # A single miss moves the mean of a few instances by more than the margin.
    problem = RisWiretap(**ris_fields(96, sizes, elements, phase_bits=bits))
    choices = torch.tensor(list(itertools.product(range(2**bits), repeat=elements))).double()
    best = ts.solve(
        MimoWiretap(*through(problem, torch.exp(2j * math.pi * choices / 2**bits)[:, None]), 4.0)
    ).value.amax(0)
    rounded = problem.project(ts.solve(problem.replace(phase_bits=None)).solution).reflection
    floor = ts.solve(MimoWiretap(*through(problem, rounded), 4.0)).value[:8].mean()
    for backend, count, least in (("kernel", 96, 0.995 * best.mean()), ("torch", 8, 0.98 * floor)):
        result = ts.solve(problem[:count], backend=backend)
        close(result.solution.reflection ** (2**bits), 1, 1e-9)
        assert result.value.mean() >= least and (result.value <= best[:count] + 1e-6).all()
        assert (result.status == ts.Status.FEASIBLE).all()


@pytest.mark.parametrize("bits", [None, 2])
def test_the_defaults_solution_has_its_gradient(bits):
    fields = ris_fields(2, (2, 1, 2), 3, phase_bits=bits)

    def answer(h_ris, h_eve):
        return probe(ts.solve(RisWiretap(**fields | {"h_ris": h_ris, "h_eve": h_eve}), tol=1e-9))

    close(*slopes(answer, [fields["h_ris"], fields["h_eve"]], 1e-3), 2e-3)


def test_dca_ascends_and_unrolls_on_both_backends():
    fields = ris_fields(2, (2, 1, 2), 3)
    assert (ts.solve(RisWiretap(**fields), "dca", steps=20, history=True).history.value.diff() > -1e-7).all()
    native, layered = (
        slopes(
            lambda h, x=x: probe(ts.solve(RisWiretap(**fields | {"h_ris": h}), "dca", steps=2, backend=x)),
            [fields["h_ris"]],
        )
        for x in ("native", "cvxpylayers")
    )
    close(*native, 1e-5)
    close(layered[0], native[0], 2e-3)


@settings(max_examples=10)
@given(st.tuples(*[st.integers(1, 4)] * 3), st.integers(1, 20), st.integers(-20, 40), st.booleans())
def test_the_default_leaves_no_gain_in_the_covariance(sizes, elements, decibels, is_blocked):
    fields = ris_fields(4, sizes, elements, power=10 ** (decibels / 10))
    problem = RisWiretap(**fields | {"h_bob": fields["h_bob"] * (not is_blocked)})
    result = ts.solve(problem)
    close(result.value, ts.solve(MimoWiretap(*through(problem, result.solution.reflection), problem.power)).value, 1e-4)
    assert problem.violation(result.solution).max() < 1e-9


def test_bad_input_is_named():
    with pytest.raises(ts.InputError, match="phase_bits"):
        RisWiretap(**ris_fields(1, (1, 1, 2), 3, phase_bits=0))


@pytest.mark.parametrize(("sizes", "elements", "bits"), [((1, 1, 3), 4, 2), ((2, 2, 1), 3, 3), ((2, 1, 2), 7, 1)])
def test_few_phase_levels_are_all_tried(sizes, elements, bits):
    fields = ris_fields(4, sizes, elements, power=300.0)
    turns = torch.cartesian_prod(*[torch.arange(2**bits).double()] * elements) / 2**bits
    through = torch.exp(2j * torch.pi * turns)[:, None, :, None] * fields["h_ris"]
    bob, eve = (fields[f"h_{x}"] + fields[f"h_ris_{x}"] @ through for x in ("bob", "eve"))
    best = ts.solve(ts.problems.MimoWiretap(bob, eve, 300.0), backend="torch").value.amax(0)
    result = ts.solve(ts.problems.RisWiretap(**fields, phase_bits=bits))
    close(result.value, best, 1e-6)
    assert (result.status == ts.Status.CONVERGED).all() and result.gap.max() < 1e-5


def test_three_streams_reach_what_many_starts_find():
    problem = ts.problems.RisWiretap(**ris_fields(12, (3, 3, 4), 32))
    problem = problem.replace(h_ris=problem.h_ris / 10, power=30.0)
    assert ts.solve(problem).value.mean() > 0.999 * ts.solve(problem, starts=128, seed=1).value.mean()


def test_the_compiled_sweep_over_the_elements_agrees_with_torch():
    problem = ts.configs.load("ris-wiretap").scenario().sample(4)
    tracked = problem.replace(h_bob=problem.h_bob.clone().requires_grad_())
    for name in ("alternating", "ignore-eve"):
        close(*(ts.solve(x, name, steps=3).solution.reflection.detach() for x in (problem, tracked)), 1e-7)
