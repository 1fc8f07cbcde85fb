"""The public solver classes: their options, their names, and the same options on the command line."""

import inspect

import numpy as np
import pytest
import torch

import torchsec as ts
from helpers import close, ofdma_fields, relay_fields, wiretap
from torchsec.cli import main
from torchsec.core.registry import ENTRIES
from torchsec.solvers.names import BY_NAME


@pytest.mark.parametrize("kind", BY_NAME.values())
def test_every_option_is_typed_and_documented(kind):
    assert getattr(ts.solvers, kind.__name__) is kind and repr(kind()) == f"{kind.__name__}()"
    for name, parameter in inspect.signature(kind).parameters.items():
        assert parameter.kind == parameter.KEYWORD_ONLY and parameter.annotation is not parameter.empty
        assert f"    {name}: " in kind.__doc__


def test_a_name_is_an_alias_of_a_class():
    for problem, entry in ENTRIES.items():
        if entry.problem.__module__.startswith("torchsec."):
            assert all(type(ts.solver(problem, name)) is BY_NAME[name] for name in entry.solvers)
    assert repr(ts.solver("af-relay", "dca", steps=5)) == repr(ts.solvers.DCA(steps=5)) == "DCA(steps=5)"


def test_one_dca_serves_every_family():
    method = ts.solvers.DCA(steps=5)
    relay = ts.problems.AFRelay(**relay_fields("h_sr", 3, 3, 2, source_power=5.0, power=4.0))
    for problem in (wiretap(), relay, ts.problems.OFDMAJamming(**ofdma_fields(3, 3, 2))):
        result = ts.solve(problem, method)
        assert (result.iterations == 5).all()
        close(result.value, ts.solve(problem, "dca", steps=5).value, 1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.solvers.DCA(steps=-1), "steps"),
        (lambda: ts.solvers.Barrier(mu=1), "mu"),
        (lambda: ts.solve(wiretap(), "dca", step=5), "unknown option 'step'"),
        (lambda: ts.solve(wiretap(), ts.solvers.DCA(starts=3)), "starts: is no option of DCA for MimoWiretap"),
        (lambda: ts.solve(wiretap(), ts.solvers.WMMSE()), "WMMSE solves Broadcast, Interference, not MimoWiretap"),
    ],
)
def test_a_bad_option_is_named(call, message):
    with pytest.raises(ts.InputError, match=message):
        call()


def test_the_command_line_takes_and_lists_every_option(capsys, tmp_path):
    np.save(tmp_path / "eve.npy", [[1, 0.5]])
    fields = ["--h-rd", "1,2j", "--h-re", str(tmp_path / "eve.npy"), "--power", "4", "--out", str(tmp_path / "r.npz")]
    assert main(["solve", "df-relay", *fields, "--starts", "3", "--steps", "2"]) == 0
    assert np.load(tmp_path / "r.npz")["iterations"] == 2
    assert main(["list", "ofdma-jamming"]) == 0
    assert {"--starts", "--rule=rule1", "--max-inner"} <= set(capsys.readouterr().out.split())


class Halving(ts.solvers.IterativeSolver):
    """Halves the distance to the isotropic covariance."""

    def prepare(self, problem):
        return problem.power[:, None, None] * torch.eye(3, dtype=torch.complex128) / 3

    def init(self, data, start):
        return 0 * data

    def step(self, data, state, local):
        return (data + state) / 2

    def terminate(self, data, state, local):
        return ts.solvers.Progress(state.real.sum((1, 2)), (data - state).abs().amax((1, 2)))

    def output(self, data, state):
        return ts.problems.Covariance(state)


@pytest.mark.parametrize("backward", ["unroll", "implicit"])
def test_an_iterative_solver_of_your_own(backward):
    power = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    result = ts.solve(wiretap(2, power=power), Halving(tol=2**-20, history=True, backward=backward))
    assert (result.iterations == 20).all() and (result.status == ts.Status.CONVERGED).all()
    close(result.history.error[0], 0.5 ** torch.arange(21.0), 1e-12)
    close(torch.autograd.grad(result.solution.covariance[0, 0, 0].real, power)[0], 1 / 3, 1e-5)
