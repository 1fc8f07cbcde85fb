"""The paper's Algorithm 2: the penalised DC method, through the general engine."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms import multistart
from torchsec.algorithms.dc import solvers as engine
from torchsec.algorithms.dca import Iterate
from torchsec.convex.layer import CVXPY_LOCK
from torchsec.core.method import Outcome
from torchsec.core.status import Status
from torchsec.core.tree import detach, tree_map
from torchsec.problems.robust.model import RelayDesign, RobustModel, physical
from torchsec.problems.robust.statement import Scaled, dc_program

_FIRST_SNR = 10.0


def _held_to(problem: RobustModel, snr: Tensor) -> RobustModel:
    """The problem with budgets that give the first hop at most this SNR, and the second ten times as much.

    The secrecy rate levels off with the power, whereas its steps grow too badly scaled to solve.
    """
    link, held = problem.link(), copy.copy(problem)
    first = link.source_power * link.first_gain.maximum(link.direct.amax(1))
    second = link.second_gain.maximum(link.loudest.amax(1))
    held.source_power = problem.source_power / (first / snr).clamp(min=1)
    held.power = problem.power / (second / (10 * snr)).clamp(min=1)
    return held


class PenaltyDCA(engine.PenaltyDCA):
    """Algorithm 2. Any leakage past the limit that the last iterate leaves is removed by lowering the source's power.

    `tol` is on the constraints and on the objective's relative change, since the auxiliary variables are not unique.
    """

    tol = 1e-5
    max_steps = 100
    penalty, increment, points = 2.0, 0.5, 3

    def footprint(self, problem: Any) -> int:
        return 2**14 * self.points * self.starts * problem.sizes["K"] * (problem.sizes["N"] + 1) ** 4

    def step(self, data: Any, state: Iterate, local: None) -> Iterate:
        after = super().step(data, state, local)
        old, new = state.memory.objective, after.memory.objective
        return after._replace(residual=(new - old).abs() / new.abs().clamp(min=1e-3))

    def run(self, problem: Any, start: RelayDesign | None) -> Outcome:
        searched = bool(problem.link().free_angles)
        count = self.points if start is None and searched else 1
        rows = torch.arange(len(problem.power) * count, device=problem.device)
        given, places = problem[rows // count], (rows % count).double()
        many = _held_to(given, _FIRST_SNR * 10**places) if start is None and "leakage" not in problem.fields else given
        shares = ((places + 0.7) / count).square() if searched else torch.ones_like(places)
        outcome = self._run_from(many, shares, start)
        held = (many.power < given.power) | (many.source_power < given.source_power)
        assert outcome.status is not None
        status = outcome.status.masked_fill(held & (outcome.status == Status.CONVERGED), Status.STALLED)
        outcome = outcome._replace(status=status)
        return multistart.best(outcome, len(problem.power), -many._value(detach(outcome.solution)))

    def _run_from(self, problem: RobustModel, shares: Tensor, start: RelayDesign | None) -> Outcome:
        link = problem.link()
        scaled = Scaled(link)
        with CVXPY_LOCK, torch.inference_mode(False):
            program = dc_program(problem.sizes["N"], problem.sizes["K"], link.combining, link.limit is None)
        data = {name: x for name, x in scaled.data().items() if f"data.{name}" in program.fields}
        sound = torch.stack([x.detach().reshape(len(x), -1).sum(1).isfinite() for x in data.values()]).all(0)
        program = program.replace(**{name: x.where(x.isfinite(), 0.0) for name, x in data.items()}).in_double()
        outcome = super().run(program, scaled.start(program.solution_type, shares, start))
        design = scaled.design(outcome.solution)
        solution = problem._project(RelayDesign(design[1].where(sound, torch.nan), *physical(*design)[1:]))
        history = outcome.history
        if history is not None:
            frames = zip(*(part.unbind(1) for part in history.solution), strict=True)
            designs = [physical(*scaled.design(program.solution_type(*frame))) for frame in frames]
            history = problem.with_values(history._replace(solution=tree_map(lambda *x: torch.stack(x, 1), *designs)))
        return outcome._replace(solution=problem.or_silence(solution), history=history)
