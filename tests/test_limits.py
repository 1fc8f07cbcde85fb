"""Work that is too large or too slow is refused or left out, and nothing that failed is hidden."""

import io
import sys

import pytest
import torch

import torchsec as ts
from helpers import randn, wiretap
from torchsec.cli import main


def test_too_large_an_instance_is_refused_with_a_solver_that_fits(monkeypatch):
    monkeypatch.setenv("TORCHSEC_MAX_MEMORY", "2e9")
    with pytest.raises(ts.InputError, match=r"needs about [\d.]+ GB .*Nt=64.* limit is 2.0 GB. The solver '\w+' fits"):
        ts.solve(wiretap(1, (64, 64, 64)), "barrier")


@pytest.mark.parametrize("solver", ["newton", "dca", "gsvd", "learned"])
def test_too_large_a_batch_is_refused_before_it_is_expanded(solver):
    problem = ts.problems.MimoWiretap(randn(10_000, 1, 2, 64), randn(2, 64), torch.ones(100_000))
    with pytest.raises(ts.InputError, match=r"TB of memory for 1,000,000,000 instances.*in slices"):
        ts.solve(problem, solver)


def test_a_long_unrolling_and_a_large_chunk_are_refused(monkeypatch):
    monkeypatch.setenv("TORCHSEC_MAX_MEMORY", "2e7")
    with pytest.raises(ts.InputError, match="backward='implicit'"):
        ts.solve(wiretap(100, power=torch.ones((), requires_grad=True)), "dca", steps=10_000)
    with pytest.raises(ts.InputError, match="Lower chunk_size"):
        ts.solve(wiretap(10_000), chunk_size=10_000)


def test_a_comparison_leaves_out_what_is_too_large_or_too_slow(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHSEC_MAX_MEMORY", "5e7")
    solvers = {"newton": None, "barrier": "barrier", "endless": {"name": "dca", "steps": 10**9}}
    options = {"sweep": [1.0], "store": tmp_path, "early_stops": False}
    comparison = ts.study.compare(wiretap(2, (16, 16, 16)), solvers, time_limit=0.05, **options)
    assert list(comparison.rows) == list(comparison.sweep[1.0]) == ["newton"]
    assert "of memory" in comparison.skipped["barrier"] and "over 0.05 s" in comparison.skipped["endless"]
    assert "over 0.1 s" in str(ts.study.compare(wiretap(2, (16, 16, 16)), solvers, time_limit=0.1, **options))


def test_a_comparison_shows_what_did_not_converge(tmp_path):
    solvers = ["newton", {"name": "dca", "max_steps": 1}, "gsvd"]
    comparison = ts.study.compare(wiretap(4, power=1e3), solvers, sweep=[1e3], early_stops=False)
    rows = {line.split()[0]: line.split() for line in str(comparison).splitlines()[4:7]}
    assert [rows[name][6] for name in ("newton", "dca", "gsvd")] == ["100.0%", "0.0%", "-"]
    page = comparison.save(tmp_path)[0].read_text()
    assert all(text in page for text in ("converged", "dca ended with 4 MAX_STEPS", "Share that converged"))


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_survives_a_narrow_code_page(encoding, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    assert main(["list"]) == 0
    stream.flush()
    assert b"mimo-wiretap" in stream.buffer.getvalue() and b"?" not in stream.buffer.getvalue()
    str(ts.study.compare(wiretap(2), ["gsvd"], sweep=[])).encode("cp1252")


@pytest.mark.parametrize("decibels", [40, 60])
def test_the_cognitive_default_converges_at_a_high_snr(decibels):
    problem = ts.problems.CognitiveMimo(randn(6, 3, 3, 2, 4), randn(6, 1, 3, 1, 4, seed=1), 10 ** (decibels / 10), 2.0)
    assert (ts.solve(problem).status == ts.Status.CONVERGED).all()


def test_a_layer_too_large_to_compile_is_refused_and_left_out(monkeypatch):
    monkeypatch.setenv("TORCHSEC_MAX_MEMORY", "5e8")
    problem, layered = wiretap(1, (11, 11, 11)), {"name": "dca", "backend": "cvxpylayers"}
    with pytest.raises(ts.InputError, match=r"compiling .* GB of memory.*backend='native'"):
        ts.solve(problem, "dca", backend="cvxpylayers")
    assert "compiling" in ts.study.compare(problem, ["gsvd", layered], sweep=[]).skipped["dca"]


def test_channels_too_large_are_refused_before_they_are_drawn():
    scenario = ts.configs.load("ris-wiretap").scenario()
    with pytest.raises(ts.InputError, match=r"h_ris: drawing 1 instance needs about .* TB"):
        ts.study.compare(scenario, ["no-ris"], over="N", sweep=[10**10])
    for source in (ts.channels.Rayleigh((4, 4)), ts.channels.UnitSquare("jd", 4, 4), ts.channels.Kronecker((2, 2))):
        with pytest.raises(ts.InputError, match="batch: drawing"):
            source.sample(10**12)


def test_a_seed_that_torch_would_cut_is_refused():
    first, wrapped = (torch.rand(2, generator=torch.Generator().manual_seed(seed)) for seed in (1, 1 + 2**32))
    assert first.equal(wrapped)
    for call in (ts.channels.Rayleigh((2,)).sample, ts.solvers.DCA, ts.Solver):
        with pytest.raises(ts.InputError, match="seed: must be below 2"):
            call(seed=2**32)
    scenario = ts.configs.load("wiretap").scenario()
    assert not scenario.sample(seed=1).h_bob.equal(scenario.sample(seed=1 + 2**32).h_bob)
