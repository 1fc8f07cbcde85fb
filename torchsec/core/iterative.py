"""The base class of iterative solvers, with the three backward modes."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsec.core.errors import check_choice, check_count, check_number
from torchsec.core.implicit import attach_fixed_point
from torchsec.core.loop import Observer, Progress, Stopping, Trace, iterate
from torchsec.core.method import Method, Outcome
from torchsec.core.result import History
from torchsec.core.solver import Solver
from torchsec.core.tree import leaves, needs_gradient, put, tree_map, with_gradient_of

BACKWARD_MODES = ("unroll", "truncated", "implicit")


class IterativeMethod(Method):
    """A method that repeats a step. See `IterativeSolver` for the hooks and the options."""

    steps: int | None = None
    tol = 1e-6
    max_steps = 200
    backward = "unroll"
    backward_steps = 5
    # An instance has stalled after this many steps without progress.
    patience: ClassVar[int] = 8
    # For Newton methods: how many more steps take a converged state to its fixed point. The step's own Jacobian
    # vanishes there, so the implicit gradient is that of one last step and needs no linear solve.
    polishing_steps: ClassVar[int | None] = None

    def prepare(self, problem: Any) -> Any:
        """The normalised data on which the steps work."""
        raise NotImplementedError

    def init(self, data: Any, start: Any) -> Any:
        """The first state, from the feasible solution `start` if that is not None."""
        raise NotImplementedError

    def evaluate(self, data: Any, state: Any) -> Any:
        """Whatever `step` and `terminate` both need at this state, so that it is computed once."""
        return None

    def step(self, data: Any, state: Any, local: Any) -> Any:
        """The next state. `local` is what `evaluate` gave."""
        raise NotImplementedError

    def terminate(self, data: Any, state: Any, local: Any) -> Progress:
        """The state's value, and the error that is held against `tol`."""
        raise NotImplementedError

    def output(self, data: Any, state: Any) -> Any:
        """The state as a feasible solution of the problem."""
        raise NotImplementedError

    def details(self, data: Any, state: Any) -> dict[str, Any]:
        """Further fields of the result."""
        return {}

    def fixed_point_step(self, data: Any, state: Any) -> Any:
        """The map whose fixed point a converged state is. Override it where `step` also advances a schedule."""
        return self.step(data, state, self.evaluate(data, state))

    def run(self, problem: Any, start: Any) -> Outcome:
        return self.run_prepared(self.prepare(problem), start)

    def run_prepared(self, data: Any, start: Any) -> Outcome:
        recorder = _Recorder(self)
        trace, solution = self._trace(data, start, recorder if self.history else None)
        outcome = Outcome(solution, trace.status, trace.iterations, trace.progress.bound, recorder.history())
        return outcome._replace(**self.details(data, trace.state))

    def follow(self, data: Any, start: Any) -> tuple[Trace, History | None]:
        """The plain loop, for a solver that attaches its gradient itself."""
        recorder = _Recorder(self)
        trace = iterate(self, data, self.init(data, start), self._stopping(), recorder if self.history else None)
        return trace, recorder.history()

    def trained_tensors(self) -> tuple[Tensor, ...]:
        return ()

    def kept_steps(self) -> int:
        return {"unroll": self.steps or 1, "truncated": self.backward_steps}.get(self.backward, 1)

    def _stopping(self) -> Stopping:
        exact = self.steps is not None
        return Stopping(self.tol, self.max_steps if self.steps is None else self.steps, exact, self.patience)

    def _trace(self, data: Any, start: Any, observe: Observer | None) -> tuple[Trace, Any]:
        """The end of the loop, and its solution with the gradient that `backward` asks for."""
        stopping = self._stopping()
        unrolled = self.backward == "unroll" or not needs_gradient((data, start, *self.trained_tensors()))
        if unrolled or (self.backward == "truncated" and stopping.steps <= self.backward_steps):
            trace = iterate(self, data, self.init(data, start), stopping, observe)
            return trace, self.output(data, trace.state)
        if self.backward == "truncated" and stopping.exact:
            trace = self._trace_last_steps(data, start, stopping, observe)
            solution = self.output(data, trace.state)
        else:
            with torch.no_grad():
                trace = iterate(self, data, self.init(data, start), stopping, observe)
                solution = self.output(data, trace.state)
            solution = tree_map(with_gradient_of, solution, self.output(data, self._continued(data, trace.state)))
        # These modes forget the start, so its gradient is zero rather than missing.
        zero = sum(0 * leaf.sum().real for leaf in leaves(start))
        return trace, tree_map(lambda part: part + zero, solution)

    def _trace_last_steps(self, data: Any, start: Any, stopping: Stopping, observe: Observer | None) -> Trace:
        lead = stopping.steps - self.backward_steps
        with torch.no_grad():
            early = iterate(self, data, self.init(data, start), stopping._replace(steps=lead - 1), observe)
            state = self.step(data, early.state, self.evaluate(data, early.state))
        trace = iterate(self, data, state, stopping._replace(steps=self.backward_steps), observe)
        return trace._replace(iterations=trace.iterations + lead)

    def _continued(self, data: Any, state: Any) -> Any:
        """A state near the last one that carries a gradient. Which steps would be the last was not known in advance."""
        if self.backward == "truncated":
            for _ in range(self.backward_steps):
                state = self.fixed_point_step(data, state)
            return state
        if self.polishing_steps is None:
            return attach_fixed_point(lambda point: self.fixed_point_step(data, point), state)
        with torch.no_grad():
            for _ in range(self.polishing_steps):
                state = self.fixed_point_step(data, state)
        return self.fixed_point_step(data, state)


class IterativeSolver(Solver, IterativeMethod):
    """The base class of a solver that repeats a step. It gives stopping, history and the three backward modes.

    A subclass writes these methods. Data and states are tensors, or nested tuples of them, with one batch axis, so that
    the loop can drop the instances that have finished.

    - `prepare(problem)`: the data on which the steps work.
    - `init(data, start)`: the first state, from the feasible solution `start` unless that is None.
    - `step(data, state, local)`: the next state.
    - `terminate(data, state, local)`: a `Progress`, with the value and the error that is held against `tol`.
    - `output(data, state)`: the state as a feasible solution.
    - `evaluate(data, state)`, optionally: whatever `step` and `terminate` both need. They get it as `local`.

    Args:
        steps: run exactly this many steps on every instance.
        tol: without `steps`, an instance stops once its error is this small. By default, `default_tol`.
        max_steps: without `steps`, no instance takes more steps. By default, `default_max_steps`.
        backward: `"unroll"` differentiates every step, `"truncated"` only `backward_steps` of them, and `"implicit"`
            the fixed-point equation at the last iterate.
        backward_steps: see `backward`.
        history, seed, chunk_size: as for `Solver`.

    Example:
        >>> import torchsec as ts
        >>> class Halving(ts.solvers.IterativeSolver):
        ...     default_tol = 1e-3
        >>> Halving(max_steps=20).tol
        0.001
    """

    default_tol: ClassVar[float] = IterativeMethod.tol
    default_max_steps: ClassVar[int] = IterativeMethod.max_steps

    def __init__(
        self,
        *,
        steps: int | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
        backward: str = "unroll",
        backward_steps: int = 5,
        history: bool = False,
        seed: int = 0,
        chunk_size: int | None = None,
    ) -> None:
        super().__init__(history=history, seed=seed, chunk_size=chunk_size)
        self.steps = None if steps is None else check_count("steps", steps)
        self.tol = self.default_tol if tol is None else check_number("tol", tol, above=0)
        self.max_steps = self.default_max_steps if max_steps is None else check_count("max_steps", max_steps)
        self.backward = check_choice("backward", backward, BACKWARD_MODES)
        self.backward_steps = check_count("backward_steps", backward_steps, 1)

    def trained_tensors(self) -> tuple[Tensor, ...]:
        return tuple(self.parameters())


class _Recorder:
    """Collects the history. An instance that has left the working set keeps its last entry."""

    def __init__(self, solver: IterativeMethod) -> None:
        self.solver, self.frames = solver, list[History]()

    def __call__(self, rows: Tensor, data: Any, state: Any, progress: Progress) -> None:
        frame = History(self.solver.output(data, state), progress.value, progress.error)
        self.frames.append(put(self.frames[-1], rows, frame) if self.frames else frame)

    def history(self) -> History | None:
        return tree_map(lambda *series: torch.stack(series, 1).detach(), *self.frames) if self.frames else None
