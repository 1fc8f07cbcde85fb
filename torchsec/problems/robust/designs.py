"""The default solver, and the two baselines that share its search."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.convex.inequalities import Blocks, PathFollowing, Point, centred, solve_inequalities, with_gradient
from torchsec.core.iterative import IterativeMethod
from torchsec.core.linalg import abs2, matvec, orthonormal_span, outer, safe_divide, safe_sqrt
from torchsec.core.loop import Progress
from torchsec.core.method import Method, Outcome
from torchsec.core.spectral import matrix_function
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.tree import detach, needs_gradient
from torchsec.problems.robust.hop_program import Cut, HopProgram
from torchsec.problems.robust.link import Link, split_gain
from torchsec.problems.robust.model import RelayDesign, RobustModel, physical
from torchsec.problems.robust.settings import STATIONARY, Cutter, HopSinr, attach_angles, best_angles, slope


def _solved(link: Link, strictness: Tensor, tol: float) -> tuple[HopProgram, Point]:
    program = HopProgram.of(link, strictness)
    return program, solve_inequalities(program, detach(program).start(), tol)


def _cut(link: Link, strictness: Tensor, tol: float) -> Cut:
    program, point = _solved(link, strictness, tol)
    # Off the central path the multipliers, and so the cut's slope, are only as exact as the gap's square root.
    return program.cut((centred(program, point) if tol < 1e-6 else point).dual)


def _hop_sinr(link: Link, strictness: Tensor) -> Tensor:
    program, point = _solved(link, strictness, 1e-9)
    return -torch.linalg.vecdot(program.cost, with_gradient(program, point).x)


def best_design(link: Link, source_power: Tensor, strictness: Tensor) -> tuple[Tensor, Tensor]:
    """The normalised relay matrix and Ψ at one setting, with their gradients."""
    program, point = _solved(link, strictness, 1e-8)
    beam, noise = program.design(with_gradient(program, point).x)
    return link.relay_matrix(source_power, beam), noise


def _best_setting(link: Link, cutter: Cutter, hop_sinr: HopSinr) -> tuple[Tensor, Tensor, Tensor]:
    """The angles, the source's power and θ."""
    angles = attach_angles(link, hop_sinr, best_angles(link, cutter))
    setting = link.setting(angles[:, None])
    return angles, setting.source_power[:, 0], link.strictness(setting)[:, 0]


def _program_size(problem: RobustModel) -> int:
    """Nothing need be sent outside the span of the channels. A gradient, though, turns that span."""
    size = problem.sizes["N"]
    return size if needs_gradient(tuple(problem.field_tensors().values())) else min(size, problem.sizes["K"] + 1)


def _in_span(link: Link) -> tuple[Link, Tensor]:
    channels = torch.cat([link.towards[:, None], link.eves], 1).mT
    basis = orthonormal_span(channels)
    channels = basis.mH @ channels
    return link._replace(towards=channels[..., 0], eves=channels[..., 1:].mT), basis


class _Task(NamedTuple):
    link: Link
    source_power: Tensor
    program: HopProgram
    basis: Tensor | None

    def design(self, x: Tensor) -> tuple[Link, Tensor, Tensor, Tensor]:
        beam, noise = self.program.design(x)
        if self.basis is not None:
            beam, noise = matvec(self.basis, beam), self.basis @ noise @ self.basis.mH
        return self.link, self.source_power, self.link.relay_matrix(self.source_power, beam), noise


class SmallProgram(IterativeMethod):
    """The optimum from one N×N semidefinite program, whose relative gap `tol` bounds. Every iterate is feasible.

    Where the source's power and the leakage have to be searched for, that search comes first and is not counted in
    `steps`. The gradient is always that of the optimality conditions.
    """

    prefers_inference = True
    tol = 1e-8
    max_steps = 80
    patience = 20

    def footprint(self, problem: RobustModel) -> int:
        size, eves = _program_size(problem), problem.sizes["K"]
        return (
            256 * problem.sizes["N"] ** 2
            + 64 * (2 * size**2 + eves) ** 2
            + 1024 * eves * size**2
            + 16384 * (size**2 + eves) * _searches(problem)
        )

    def init(self, data: _Task, start: Any) -> Point:
        return data.program.start()

    def evaluate(self, data: _Task, state: Point) -> Blocks:
        return PathFollowing().evaluate(data.program, state)

    def step(self, data: _Task, state: Point, local: Blocks) -> Point:
        return PathFollowing().step(data.program, state, local)

    def terminate(self, data: _Task, state: Point, local: Blocks) -> Progress:
        return PathFollowing().terminate(data.program, state, local)

    def output(self, data: _Task, state: Point) -> RelayDesign:
        return physical(*data.design(state.x))

    def run(self, problem: RobustModel, start: Any) -> Outcome:
        link, basis = problem.link(), None
        if _program_size(problem) < problem.sizes["N"]:
            link, basis = _in_span(link)
        angles, source_power, strictness = _best_setting(link, _cut, _hop_sinr)
        task = _Task(link, source_power, HopProgram.of(link, strictness), basis)
        with torch.no_grad():
            trace, history = self.follow(task, None)
        solution = problem.finish(*task.design(with_gradient(task.program, trace.state).x))
        with torch.no_grad():
            cut, value = task.program.cut(trace.state.dual), problem._value(solution)
            bound = link.sinr(source_power[:, None], cut.hop_sinr(strictness[:, None]))[:, 0]
            proven = problem.sinr(solution) >= bound * (1 - max(100 * self.tol, 1e-6))
            if link.free_angles:
                proven = (proven & (slope(link, cut, angles)[1].abs().amax(1) <= STATIONARY)) | (value == 0)
            short = trace.status.masked_fill(trace.status != Status.MAX_STEPS, Status.STALLED)
            history = history and problem.with_values(history)
        status = short.masked_fill(proven, Status.CONVERGED)
        return Outcome(solution, status, trace.iterations, None if link.free_angles else bound, history)


def _searches(problem: RobustModel) -> bool:
    return problem.combining == "mrc" or "leakage" not in problem.fields


class NonRobust(SmallProgram):
    """The optimum for the estimates, as if they were exact. Where it breaks the leakage limit, it is `VIOLATED`."""

    def run(self, problem: RobustModel, start: Any) -> Outcome:
        outcome = super().run(problem.without_errors(), start)
        leaks = problem._violation(detach(outcome.solution)) > FEASIBILITY_TOLERANCE
        status = torch.full_like(leaks, Status.FEASIBLE, dtype=torch.int64).masked_fill(leaks, Status.VIOLATED)
        return outcome._replace(solution=problem.or_silence(outcome.solution), status=status, bound=None)


class _Nulled(NamedTuple):
    """The destination's direction within the null space of the estimates, and the radii that remain."""

    aimed: Tensor
    errors: Tensor

    @classmethod
    def of(cls, link: Link, *_: Any) -> "_Nulled":
        directions = safe_divide(link.eves, safe_sqrt(abs2(link.eves).sum(2, keepdim=True)))
        projector = matrix_function(outer(directions.mT), lambda x: (x < 1e-13).double(), torch.zeros_like)[0]
        return cls(matvec(projector, link.towards), link.errors)

    def power(self, strictness: Tensor) -> Tensor:
        return (strictness * self.errors[:, None]).amax(2).clamp(min=1).reciprocal()

    def hop_sinr(self, strictness: Tensor) -> Tensor:
        return abs2(self.aimed).sum(1, keepdim=True) * self.power(strictness)


class NullSpace(Method):
    """A beam in the null space of the estimated channels, as strong as their errors allow, and no artificial noise.

    With as many eavesdroppers as antennas there is no such beam, and the relay stays silent.
    """

    def footprint(self, problem: RobustModel) -> int:
        return 1024 * problem.sizes["K"] * (problem.sizes["N"] ** 2 + 32 * _searches(problem))

    def run(self, problem: RobustModel, start: Any) -> Outcome:
        link = problem.link()
        link = link._replace(loudest=link.errors)
        _, source_power, strictness = _best_setting(link, _Nulled.of, lambda x, at: _Nulled.of(x).hop_sinr(at[:, None]))
        nulled = _Nulled.of(link)
        direction, gain = split_gain(nulled.aimed)
        matrix = link.relay_matrix(
            source_power, direction * nulled.power(strictness[:, None]).sqrt() * (gain > 0)[:, None]
        )
        return Outcome(problem.finish(link, source_power, matrix, torch.zeros_like(matrix)))
