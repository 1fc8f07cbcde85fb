"""DCA and its variants for a `DCProgram`."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms import multistart
from torchsec.algorithms.dc import curvature
from torchsec.algorithms.dc.conic import Multipliers, Units
from torchsec.algorithms.dc.program import DCProgram
from torchsec.algorithms.dc.starts import valid_start
from torchsec.algorithms.dc.statement import Statement, Surrogate, off_the_edge
from torchsec.algorithms.dca import DCA, Iterate
from torchsec.core.linalg import safe_divide
from torchsec.core.loop import Progress
from torchsec.core.method import Outcome
from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.core.tree import all_finite, detach, repeat, select

# Where the iterates shrink to zero, steps are measured against this share of the largest iterate.
_LEAST_SIZE = 1e-6


class _Data(NamedTuple):
    statement: Statement
    data: Any
    start: Tensor
    # How much the objective changes near the start.
    scale: Tensor
    units: Units


class _Memory(NamedTuple):
    objective: Tensor
    infeasibility: Tensor  # the largest DC constraint
    excess: Tensor  # the same in the penalty's units
    violation: Tensor  # and relative
    largest: Tensor  # of the iterates' norms
    penalty: Tensor
    run_length: Tensor
    # The only part with a gradient, for extrapolation.
    previous: Tensor
    # For each term, the rho [B, m] that backtracking has found, or None where the user gave one.
    rhos: tuple[Tensor | None, ...]


class ProgramDCA(DCA):
    """Standard DCA. DC constraints are linearised as in (1.10), which needs a start that meets them."""

    starts, spread = 1, 1.0
    slacks = "none"
    can_overshoot = False

    def footprint(self, problem: DCProgram) -> int:
        entries = sum(math.prod(tensor.shape[1:]) for tensor in problem.field_tensors().values())
        return 2048 * self.starts * (entries + problem.statement.unknowns.size)

    def run(self, problem: DCProgram, start: Any) -> Outcome:
        statement, count = problem.statement, problem.batch_shape[0]
        drawn = multistart.draw(self.seed, vars(problem)["_one"], self.starts, statement.unknowns.size)
        z = self.spread * drawn.expand(count, -1, -1)
        if start is not None:
            z = torch.cat([statement.unknowns.coordinates(start)[:, None], z[:, 1:]], 1)
        data = repeat(problem.named_data(), self.starts)
        z = valid_start(statement, z.flatten(0, 1), data)
        outcome = self.run_prepared(_Data(statement, data, z.detach(), *statement.scales(z, data)), z)
        if self.starts == 1:
            return outcome
        with torch.no_grad():
            z = statement.unknowns.coordinates(outcome.solution)
            feasible = statement.violation(z, data) <= FEASIBILITY_TOLERANCE
            losses = statement.objective(z, data).where(feasible, torch.inf)
        return multistart.best(outcome, count, losses)

    def init(self, data: _Data, start: Tensor) -> Iterate:
        zero, rhos = torch.zeros_like(data.scale), curvature.first_rhos(data.statement, start, data.data)
        penalty = zero + getattr(self, "penalty", 0.0)
        return Iterate.first(start, _Memory(*self._judge(data, start), zero, penalty, zero, start, rhos))

    @staticmethod
    @torch.no_grad()
    def _judge(data: _Data, z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        statement, pad = data.statement, torch.nn.functional.pad
        rows = statement.constraints(z, data.data)
        worst, excess = (pad(x, (0, 1)).amax(1) for x in (rows, rows / data.units.constraints))
        violation = statement.violation(z, data.data, rows)
        return statement.objective(z, data.data), worst, excess, violation

    def linearise(self, data: _Data, centre: Tensor, memory: _Memory) -> Surrogate:
        return data.statement.surrogate(centre, data.start, data.data, detach(memory.rhos))

    def minimise(self, data: _Data, surrogate: Surrogate, memory: _Memory) -> tuple[Tensor, Multipliers]:
        return data.statement.minimise(surrogate, self.slacks, memory.penalty.detach(), data.units, data.data)

    def backtrack(self, data: _Data, surrogate: Surrogate, x: Tensor, memory: _Memory) -> _Memory | None:
        rhos = curvature.raised(data.statement, surrogate, x, data.data, memory.rhos)
        return None if rhos is None else memory._replace(rhos=rhos)

    def accept(self, data: _Data, state: Iterate, surrogate: Surrogate, x: Tensor, multipliers: Multipliers) -> Iterate:
        old: _Memory = detach(state.memory)
        if not (finite := all_finite(judged := self._judge(data, x))).all():
            judged = self._judge(data, x := off_the_edge(x, data.start, finite))
        with torch.no_grad():
            (objective, *_, violation), length, size = judged, (x - surrogate.centre).norm(dim=1), x.norm(dim=1)
            largest, rho = old.largest.maximum(size), surrogate.terms[0].rho[:, 0]
            # A large rho makes every step short, so the gradient that the step stands for must be small as well.
            change = (rho * length * size).maximum((objective - old.objective).abs()) / data.scale
            residual = safe_divide(length, size + _LEAST_SIZE * largest).maximum(change)
            infeasibility = violation.minimum(old.violation)
            penalty = self.next_penalty(old.penalty, length / data.units.variable, infeasibility, multipliers)
            rhos = curvature.lowered(old.rhos, residual)
        return Iterate(x, _Memory(*judged, largest, penalty, old.run_length + 1, state.x, rhos), residual)

    def feasible(self, data: _Data, x: Tensor) -> Tensor:
        return x

    def utility(self, data: _Data, x: Tensor) -> Tensor:
        return -data.statement.objective(x, data.data) / data.scale

    def next_penalty(self, penalty: Tensor, length: Tensor, infeasibility: Tensor, multipliers: Multipliers) -> Tensor:
        return penalty

    def terminate(self, data: _Data, state: Iterate, local: None) -> Progress:
        return Progress(state.memory.objective, state.residual.maximum(state.memory.violation))

    def output(self, data: _Data, state: Iterate) -> Any:
        return data.statement.unknowns.solution(state.x)

    def details(self, data: _Data, state: Iterate) -> dict[str, Any]:
        return {"infeasibility": state.memory.infeasibility}


class _Penalised(ProgramDCA):
    # An iterate can stand still for many steps while its penalty grows.
    patience = 100
    slacks = "shared"
    penalty, increment = 1.0, 10.0


class DCA1(_Penalised):
    """DCA on objective + β·(largest constraint)₊, from any start.

    β grows while the iterates are slow and infeasible.
    """

    def next_penalty(self, penalty: Tensor, length: Tensor, infeasibility: Tensor, multipliers: Multipliers) -> Tensor:
        return penalty + self.increment * ((penalty * length < 1) & (infeasibility > 1e-9))


class DCA2(_Penalised):
    """DCA with one slack on the linearised constraints, (1.11), from any start. β grows past the multipliers.

    Without DC constraints it is standard DCA.
    """

    def next_penalty(self, penalty: Tensor, length: Tensor, infeasibility: Tensor, multipliers: Multipliers) -> Tensor:
        return penalty + self.increment * ((penalty * length < 1) & (penalty < multipliers.total + self.increment / 10))


class PenaltyDCA(_Penalised):
    """Yang's Algorithm 1, from any start: each constraint has its own slack, a matrix for a `MatrixTerm`.

    The penalty τ on their traces grows by rule (30), while the steps are short and τ is not past the multipliers.
    """

    slacks = "each"

    def next_penalty(self, penalty: Tensor, length: Tensor, infeasibility: Tensor, multipliers: Multipliers) -> Tensor:
        return penalty + self.increment * (
            (penalty * length < 1) & (penalty < multipliers.largest + self.increment / 10)
        )


class AcceleratedDCA(DCA2):
    """DCA2 linearised at Nesterov's extrapolated point. A step that does not descend is dropped with its momentum."""

    def step(self, data: _Data, state: Iterate, local: None) -> Iterate:
        memory: _Memory = state.memory
        run_length = memory.run_length.detach()
        momentum = (run_length / (run_length + 3))[:, None]
        trial = self.step_from(data, state, state.x + momentum * (state.x - memory.previous))
        old, new = (x.objective + memory.penalty * data.units.objective * x.excess for x in (memory, trial.memory))
        descends = (new <= old + 1e-12 * old.abs()) | (run_length == 0)
        return select(descends, trial, state._replace(memory=memory._replace(run_length=0 * run_length)))

    def fixed_point_step(self, data: _Data, state: Iterate) -> Iterate:
        return self.step_from(data, state, state.x)
