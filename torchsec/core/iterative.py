"""The base class of iterative solvers, with the three backward modes."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsec.core.errors import check_choice, check_count, check_number
from torchsec.core.implicit import attach_fixed_point
from torchsec.core.loop import Observer, Stopping, Trace, Verdict, iterate
from torchsec.core.result import History
from torchsec.core.solver import Outcome, Solver
from torchsec.core.tree import leaves, needs_gradient, put, tree_map, with_gradient_of

BACKWARD_MODES = ("unroll", "truncated", "implicit")


class IterativeSolver(Solver):
    """A solver that repeats a step. A subclass gives `prepare`, `init`, `step`, `terminate` and `output`.

    Data and states are nested tuples of tensors with one batch axis, so that the loop can drop finished instances.

    Args:
        steps: run exactly this many steps on every instance.
        tol: without `steps`, an instance stops once its error is this small.
        max_steps: without `steps`, no instance takes more steps.
        backward: `"unroll"` differentiates every step, `"truncated"` only `backward_steps` of them, and `"implicit"`
            the fixed-point equation at the last iterate.
        backward_steps: see `backward`.
    """

    default_tol: ClassVar[float] = 1e-6
    default_max_steps: ClassVar[int] = 200
    patience: ClassVar[int] = 8
    # For Newton methods: how many more steps take a converged state to its fixed point. The step's own Jacobian
    # vanishes there, so the implicit gradient is that of one last step and needs no linear solve.
    settling_steps: ClassVar[int | None] = None

    def __init__(
        self,
        *,
        steps: int | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
        backward: str = "unroll",
        backward_steps: int = 5,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.steps = None if steps is None else check_count("steps", steps)
        self.tol = self.default_tol if tol is None else check_number("tol", tol, above=0)
        self.max_steps = self.default_max_steps if max_steps is None else check_count("max_steps", max_steps)
        self.backward = check_choice("backward", backward, BACKWARD_MODES)
        self.backward_steps = check_count("backward_steps", backward_steps, 1)

    def prepare(self, problem: Any) -> Any:
        """The normalised data on which the steps work."""
        raise NotImplementedError

    def init(self, data: Any, start: Any) -> Any:
        """The first state, from the feasible solution `start` if that is not None."""
        raise NotImplementedError

    def survey(self, data: Any, state: Any) -> Any:
        """Whatever `step` and `terminate` both need at this state, so that it is computed once."""
        return None

    def step(self, data: Any, state: Any, local: Any) -> Any:
        raise NotImplementedError

    def terminate(self, data: Any, state: Any, local: Any) -> Verdict:
        raise NotImplementedError

    def output(self, data: Any, state: Any) -> Any:
        """The state as a feasible solution of the problem."""
        raise NotImplementedError

    def details(self, data: Any, state: Any) -> dict[str, Any]:
        """Further fields of the result."""
        return {}

    def settle(self, data: Any, state: Any) -> Any:
        """The map whose fixed point a converged state is. Override it where `step` also advances a schedule."""
        return self.step(data, state, self.survey(data, state))

    def run(self, problem: Any, start: Any) -> Outcome:
        return self.run_prepared(self.prepare(problem), start)

    def run_prepared(self, data: Any, start: Any) -> Outcome:
        recorder = _Recorder(self)
        trace, solution = self._trace(data, start, recorder if self.history else None)
        outcome = Outcome(solution, trace.status, trace.iterations, trace.verdict.bound, recorder.history())
        return outcome._replace(**self.details(data, trace.state))

    def follow(self, data: Any, start: Any) -> tuple[Trace, History | None]:
        """The plain loop, for a solver that attaches its gradient itself."""
        recorder = _Recorder(self)
        trace = iterate(self, data, self.init(data, start), self._stopping(), recorder if self.history else None)
        return trace, recorder.history()

    def _kept_steps(self) -> int:
        return {"unroll": self.steps or 1, "truncated": self.backward_steps}.get(self.backward, 1)

    def _stopping(self) -> Stopping:
        exact = self.steps is not None
        return Stopping(self.tol, self.max_steps if self.steps is None else self.steps, exact, self.patience)

    def _trace(self, data: Any, start: Any, observe: Observer | None) -> tuple[Trace, Any]:
        """The end of the loop, and its solution with the gradient that `backward` asks for."""
        stopping = self._stopping()
        unrolled = self.backward == "unroll" or not needs_gradient((data, start, *self.parameters()))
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
            state = self.step(data, early.state, self.survey(data, early.state))
        trace = iterate(self, data, state, stopping._replace(steps=self.backward_steps), observe)
        return trace._replace(iterations=trace.iterations + lead)

    def _continued(self, data: Any, state: Any) -> Any:
        """A state near the last one that carries a gradient. Which steps would be the last was not known in advance."""
        if self.backward == "truncated":
            for _ in range(self.backward_steps):
                state = self.settle(data, state)
            return state
        if self.settling_steps is None:
            return attach_fixed_point(lambda point: self.settle(data, point), state)
        with torch.no_grad():
            for _ in range(self.settling_steps):
                state = self.settle(data, state)
        return self.settle(data, state)


class _Recorder:
    """Collects the history. An instance that has left the working set keeps its last entry."""

    def __init__(self, solver: IterativeSolver) -> None:
        self.solver, self.frames = solver, list[History]()

    def __call__(self, rows: Tensor, data: Any, state: Any, verdict: Verdict) -> None:
        frame = History(self.solver.output(data, state), verdict.value, verdict.error)
        self.frames.append(put(self.frames[-1], rows, frame) if self.frames else frame)

    def history(self) -> History | None:
        return tree_map(lambda *series: torch.stack(series, 1).detach(), *self.frames) if self.frames else None
