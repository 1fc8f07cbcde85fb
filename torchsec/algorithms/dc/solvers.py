"""DCA and its variants for a `DCProgram`."""

import math
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.dc.conic import Multipliers, Units
from torchsec.algorithms.dc.program import DCProgram
from torchsec.algorithms.dc.starts import valid_start
from torchsec.algorithms.dc.statement import Statement, off_the_edge
from torchsec.core.errors import check_count, check_number
from torchsec.core.iterative import IterativeSolver
from torchsec.core.linalg import safe_divide
from torchsec.core.loop import Verdict
from torchsec.core.solver import FEASIBILITY_TOLERANCE, Outcome
from torchsec.core.tree import all_finite, best_rows, detach, repeat, select, take

# Where the iterates shrink to zero, steps are measured against this share of the largest iterate.
_LEAST_SIZE = 1e-6


class _Data(NamedTuple):
    statement: Statement
    data: Any
    start: Tensor
    # How much the objective changes near the start.
    scale: Tensor
    units: Units


class _State(NamedTuple):
    z: Tensor
    previous: Tensor
    # The rest carries no gradient.
    objective: Tensor
    infeasibility: Tensor  # the largest DC constraint
    excess: Tensor  # the same in the penalty's units
    violation: Tensor  # and relative
    largest: Tensor  # of the iterates' norms
    residual: Tensor
    penalty: Tensor
    run_length: Tensor


class DCA(IterativeSolver):
    """Standard DCA. DC constraints are linearised as in (1.10), which needs a start that meets them.

    `tol` is on the step, the change of the objective and the constraints, each relative to its own size.

    Args:
        starts: how many starts run as one batch. The best feasible answer is returned.
        spread: the standard deviation of the random starts, which are then projected. `init` replaces the first.
    """

    problem_type: ClassVar[Any] = DCProgram
    default_max_steps = 500
    slacks = "none"

    def __init__(self, *, starts: int = 1, spread: float = 1.0, **options: Any) -> None:
        super().__init__(**options)
        self.starts, self.spread = check_count("starts", starts, 1), check_number("spread", spread, above=0)
        self.penalty = 0.0

    def footprint(self, problem: DCProgram) -> int:
        entries = sum(math.prod(tensor.shape[1:]) for tensor in problem._tensors().values())
        return 2048 * self.starts * (entries + problem._statement.unknowns.size)

    def run(self, problem: DCProgram, start: Any) -> Outcome:
        statement, count = problem._statement, problem.batch_shape[0]
        size = self.starts, statement.unknowns.size
        # Every instance gets the same starts, so that its answer does not depend on its batch.
        drawn = torch.randn(size, generator=torch.Generator().manual_seed(self.seed), dtype=torch.float64, device="cpu")
        z = self.spread * drawn.to(problem.device).expand(count, -1, -1)
        if start is not None:
            z = torch.cat([statement.unknowns.coordinates(start)[:, None], z[:, 1:]], 1)
        data = repeat(problem._data(), self.starts)
        z = valid_start(statement, z.flatten(0, 1), data)
        outcome = self.run_prepared(_Data(statement, data, z.detach(), *statement.scales(z, data)), z)
        if self.starts == 1:
            return outcome
        with torch.no_grad():
            z = statement.unknowns.coordinates(outcome.solution)
            feasible = statement.violation(z, data) <= FEASIBILITY_TOLERANCE
            losses = statement.objective(z, data).where(feasible, torch.inf)
        return take(outcome, best_rows(losses.view(count, self.starts)))

    def init(self, data: _Data, start: Tensor) -> _State:
        zero = torch.zeros_like(data.scale)
        return _State(start, start, *self._judge(data, start), zero, zero + 1e9, zero + self.penalty, zero)

    @staticmethod
    @torch.no_grad()
    def _judge(data: _Data, z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        statement, pad = data.statement, torch.nn.functional.pad
        rows = statement.constraints(z, data.data)
        worst, excess = (pad(x, (0, 1)).amax(1) for x in (rows, rows / data.units.constraints))
        violation = statement.violation(z, data.data, rows)
        return statement.objective(z, data.data), worst, excess, violation

    def step(self, data: _Data, state: _State, local: None) -> _State:
        return self._step_from(data, state, state.z)

    def _step_from(self, data: _Data, state: _State, centre: Tensor) -> _State:
        penalty, run_length = detach((state.penalty, state.run_length))
        z, multipliers, bound = data.statement.step(centre, data.start, self.slacks, penalty, data.units, data.data)
        if not (finite := all_finite(judged := self._judge(data, z))).all():
            judged = self._judge(data, z := off_the_edge(z, data.start, finite))
        with torch.no_grad():
            (objective, *_, violation), length, size = judged, (z - centre).norm(dim=1), z.norm(dim=1)
            largest = state.largest.maximum(size)
            # A large rho makes every step short, so the gradient that the step stands for must be small as well.
            change = (bound.rho[:, 0] * length * size).maximum((objective - state.objective).abs()) / data.scale
            residual = safe_divide(length, size + _LEAST_SIZE * largest).maximum(change)
            penalty = self.next_penalty(
                penalty, length / data.units.variable, violation.minimum(state.violation), multipliers
            )
        return _State(z, state.z, *judged, largest, residual, penalty, run_length + 1)

    def next_penalty(self, penalty: Tensor, length: Tensor, infeasibility: Tensor, multipliers: Multipliers) -> Tensor:
        return penalty

    def terminate(self, data: _Data, state: _State, local: None) -> Verdict:
        return Verdict(state.objective, state.residual.maximum(state.violation))

    def output(self, data: _Data, state: _State) -> Any:
        return data.statement.unknowns.solution(state.z)

    def details(self, data: _Data, state: _State) -> dict[str, Any]:
        return {"infeasibility": state.infeasibility}


class _Penalised(DCA):
    # An iterate can stand still for many steps while its penalty grows.
    patience = 100
    slacks = "shared"

    def __init__(self, *, penalty: float = 1.0, increment: float = 10.0, **options: Any) -> None:
        super().__init__(**options)
        self.penalty = check_number("penalty", penalty, above=0)
        self.increment = check_number("increment", increment, above=0)


class DCA1(_Penalised):
    """DCA on objective + β·(largest constraint)₊, from any start. β grows while the iterates are slow and infeasible.

    Args:
        penalty: the first β.
        increment: δ, by which β grows.
    """

    def next_penalty(self, penalty: Tensor, length: Tensor, infeasibility: Tensor, multipliers: Multipliers) -> Tensor:
        return penalty + self.increment * ((penalty * length < 1) & (infeasibility > 1e-9))


class DCA2(_Penalised):
    """DCA with one slack on the linearised constraints, (1.11), from any start. β grows past the multipliers.

    Without DC constraints it is standard DCA.

    Args:
        penalty: the first β.
        increment: δ2, by which β grows. δ1 is a tenth of it.
    """

    def next_penalty(self, penalty: Tensor, length: Tensor, infeasibility: Tensor, multipliers: Multipliers) -> Tensor:
        return penalty + self.increment * ((penalty * length < 1) & (penalty < multipliers.total + self.increment / 10))


class PenaltyDCA(_Penalised):
    """Yang's Algorithm 1, from any start: each constraint has its own slack, a matrix for a `MatrixTerm`.

    The penalty τ on their traces grows by rule (30), while the steps are short and τ is not past the multipliers.

    Args:
        penalty: the first τ.
        increment: δ2, by which τ grows. δ1 is a tenth of it.
    """

    slacks = "each"

    def next_penalty(self, penalty: Tensor, length: Tensor, infeasibility: Tensor, multipliers: Multipliers) -> Tensor:
        return penalty + self.increment * (
            (penalty * length < 1) & (penalty < multipliers.largest + self.increment / 10)
        )


class AcceleratedDCA(DCA2):
    """DCA2 linearised at Nesterov's extrapolated point. A step that does not descend is dropped with its momentum."""

    def step(self, data: _Data, state: _State, local: None) -> _State:
        run_length = state.run_length.detach()
        momentum = (run_length / (run_length + 3))[:, None]
        trial = self._step_from(data, state, state.z + momentum * (state.z - state.previous))
        old, new = (point.objective + state.penalty * data.units.objective * point.excess for point in (state, trial))
        descends = (new <= old + 1e-12 * old.abs()) | (run_length == 0)
        return select(descends, trial, state._replace(run_length=0 * run_length))

    def settle(self, data: _Data, state: _State) -> _State:
        return self._step_from(data, state, state.z)
