import subprocess
import sys

import pytest
import torch

import torchsec as ts
from helpers import close, wiretap


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        ("barier", {}, "unknown solver 'barier' .*did you mean 'barrier'"),
        ("dca", {"step": 3}, "solver 'dca': unknown option 'step'"),
        ("gsvd", {"steps": 3}, "solver 'gsvd': unknown option 'steps'"),
        ("dca", {"steps": -1}, "steps: expected a whole number"),
        ("dca", {"tol": 0}, "tol: expected a finite number above 0"),
        ("dca", {"backend": "scs"}, "unknown backend 'scs'"),
        ("dca", {"backward": "reverse"}, "unknown backward 'reverse'"),
        ("barrier", {"mu": 1}, "mu: expected a finite number above 1"),
        ("dca", {"init": torch.eye(2)}, r"init.covariance: expected shape \(6, 3, 3\)"),
        ("dca", {"init": torch.eye(3) / 0}, "init.covariance: must be finite"),
        (lambda problem: torch.eye(3), {"steps": 2}, "steps: options apply to a solver given by name"),
        (lambda problem: torch.eye(2), {}, "the model's output.covariance: expected shape"),
        (ts.solver("robust-relay"), {}, "SDP solves RobustRelay.*, not MimoWiretap"),
    ],
)
def test_bad_requests(solver, options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(wiretap(), solver, **options)


def test_any_module_is_a_solver_whose_output_is_made_feasible():
    class Mine(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.levels = torch.nn.Parameter(torch.tensor([10.0, 20.0, 10.0]))

        def forward(self, problem):
            return self.levels.diag()

    model = Mine()
    result = ts.solve(wiretap(), model)
    close(result.solution.covariance, torch.tensor([2.5, 5.0, 2.5]).diag(), 1e-12)
    result.value.sum().backward()
    assert model.levels.grad.abs().min() > 0 and result.bound is None


def test_chunks_report_progress_and_join_their_histories():
    problem, seen = wiretap(7, (4, 4, 4)), []
    chunked = ts.solve(problem, chunk_size=3, history=True, progress=seen.append)
    assert seen == [3, 3, 1]
    close(chunked.history.value, ts.solve(problem, history=True).history.value, 1e-10)
    close(chunked.history.value[:, -1], chunked.value, 1e-10)


def test_solving_imports_no_heavy_extras():
    code = "import sys, torchsec as ts; ts.solve(ts.problems.MimoWiretap([[2]], [[1]], 1)); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "torch" in loaded and not {"lightning", "cvxpy", "matplotlib"} & set(loaded)
