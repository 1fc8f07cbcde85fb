"""The loop and the backward modes, on x ← a·x + b, whose every iterate and derivative is known."""

import pytest
import torch

import torchsec as ts
from helpers import close, randn
from torchsec.core.implicit import solve_linear
from torchsec.core.iterative import IterativeSolver
from torchsec.core.loop import Progress


class Affine(IterativeSolver):
    def __init__(self, **options):
        super().__init__(**options)
        self.offset = torch.nn.Parameter(torch.ones((), dtype=torch.float64))
        self.batch_sizes = []

    def init(self, data, start):
        return torch.zeros_like(data) if start is None else start

    def step(self, data, state, local):
        self.batch_sizes.append(len(state))
        return data * state + self.offset

    def terminate(self, data, state, local):
        return Progress(state, (data * state + self.offset - state).abs())

    def output(self, data, state):
        return state


def rates(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def test_instances_stop_on_their_own_and_leave_the_working_set():
    solver = Affine(tol=2**-10, max_steps=20, history=True)
    outcome = solver.run_prepared(rates(0.99, 0.25, 0.5), None)
    assert outcome.iterations.tolist() == [20, 5, 10]
    assert outcome.status.tolist() == [ts.Status.MAX_STEPS, ts.Status.CONVERGED, ts.Status.CONVERGED]
    assert solver.batch_sizes == [3] * 5 + [2] * 5 + [1] * 10
    close(outcome.history.value[2], [2 - 2.0 ** (1 - min(n, 10)) for n in range(21)], 1e-15)


@pytest.mark.parametrize("steps", [0, 1, 30])
def test_steps_are_exact(steps):
    outcome = Affine(steps=steps).run_prepared(rates(0.0, 0.5), None)
    assert outcome.iterations.tolist() == [steps, steps]
    close(outcome.solution[1], 2 - 2.0 ** (1 - steps), 1e-15)


def test_overflow_and_cycles_are_statuses_of_their_instance():
    outcome = Affine().run_prepared(rates(1e200, -1.0, 0.5), None)
    assert outcome.status.tolist() == [ts.Status.NUMERICAL_ERROR, ts.Status.STALLED, ts.Status.CONVERGED]
    assert outcome.solution.isfinite().all()


@pytest.mark.parametrize(
    ("options", "in_offset", "in_start"),
    [
        ({"steps": 6}, 2 - 2**-5, 2**-6),
        ({"steps": 6, "backward": "truncated", "backward_steps": 2}, 1.5, 0),
        ({"steps": 2, "backward": "truncated", "backward_steps": 5}, 1.5, 0.25),
        ({"backward": "truncated", "backward_steps": 3}, 1.75, 0),
        ({"backward": "implicit"}, 2, 0),
    ],
)
def test_backward_modes_differ_in_gradient_alone(options, in_offset, in_start):
    solver, start = Affine(history=True, **options), rates(0.0)
    outcome = solver.run_prepared(rates(0.5), start)
    plain = Affine(history=True, steps=options.get("steps")).run_prepared(rates(0.5), start)
    assert outcome.solution == plain.solution and outcome.iterations == plain.iterations
    assert torch.equal(outcome.history.value, plain.history.value)
    gradients = torch.autograd.grad(outcome.solution, [solver.offset, start])
    close(gradients[0], in_offset, 1e-12)
    close(gradients[1], in_start, 1e-12)


def test_the_implicit_graph_does_not_grow_with_the_steps():
    def saved(steps):
        tensors = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: tensors.append(x) or x, lambda x: x):
            Affine(steps=steps, backward="implicit").run_prepared(rates(0.5), None)
        return len(tensors)

    assert 0 < saved(5) == saved(200)


def test_the_linear_solver_handles_each_row_on_its_own():
    matrices, right = randn(4, 6, 6, real=True), randn(4, 6, seed=1, real=True)
    matrices[1], right[2], right[3] = torch.eye(6), 0, 1e-30 * right[3]
    answer = solve_linear(lambda x: (matrices @ x[..., None])[..., 0], right)
    torch.testing.assert_close(answer, torch.linalg.solve(matrices, right), atol=0, rtol=1e-7)
