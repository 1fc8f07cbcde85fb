"""The one instance and the one solution that a figure shows."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchsec import problems
from torchsec.channels.scenario import Scenario
from torchsec.core.errors import InputError, check_count
from torchsec.core.problem import Problem, with_precision
from torchsec.core.result import Result
from torchsec.core.tree import tree_map
from torchsec.study.design.signals import Signal, kind_of, signals
from torchsec.study.design.site import Coverage, Site
from torchsec.study.solvers import labelled


class Design(NamedTuple):
    """On the CPU, in double precision, and with no batch axis."""

    problem: Any
    solution: Any
    signals: list[Signal]
    site: Site | None

    @property
    def is_movable(self) -> bool:
        return issubclass(kind_of(self.problem), problems.MovableAntennas)

    def coverages(self) -> list[Coverage]:
        if self.site is None:
            raise InputError("view: a floor plan needs a scenario whose channels all come from one geometry")
        return [Coverage(self.site, self.problem, self.solution, signal) for signal in self.signals]


@torch.no_grad()
def design_of(source: Any, answer: Any, instance: int, seed: int) -> Design:
    is_solution = isinstance(answer, tuple | list | torch.Tensor | np.ndarray)
    problem, instance = source, check_count("instance", instance)
    if isinstance(source, Scenario):
        if is_solution:
            raise InputError("design: with a scenario, give a solver or a whole result, so that the draw is certain")
        shape = answer.value.shape if isinstance(answer, Result) else (instance + 1, *source.fixed_batch)
        problem = source.sample(shape[: len(shape) - len(source.fixed_batch)], seed=seed)
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a problem or a scenario, got {source!r:.60}")
    site_problem, solution = problem, None
    if is_solution or isinstance(answer, Result):
        problem, solution = problem.with_solution(answer if is_solution else answer.solution, "design")
    if instance >= (count := problem.batch_shape.numel()):
        raise InputError(f"instance: there are {count:,}, counted from 0; got {instance}")
    one, rank = problem.flatten()[instance], len(problem.batch_shape)
    if solution is None:
        solver = next(iter(labelled(one, [answer]).values()))
        answer = solver(one.to(next(solver.parameters(), one).device))
        solution, value = answer.solution, answer.value
    else:
        solution = tree_map(lambda x: x.reshape(count, *x.shape[rank:])[instance], solution)
        value = None if is_solution else answer.value.expand(problem.batch_shape).flatten()[instance]
        if value is not None and value.isfinite():
            _check_that_it_fits(value.item(), one.value(solution).item(), seed)
    if value is not None and not value.isfinite():
        raise InputError(f"instance: number {instance} has no feasible solution to draw")
    one = one.to("cpu").in_double(True)
    solution = tree_map(lambda x: with_precision(x.detach().cpu(), torch.float64), solution)
    site = Site.of(source, site_problem, seed, instance) if isinstance(source, Scenario) else None
    return Design(one, solution, signals(one, solution), site)


def _check_that_it_fits(reported: float, found: float, seed: int) -> None:
    if abs(found - reported) > 1e-3 * abs(reported) + 1e-9:
        raise InputError(
            f"design: this result has the value {reported:.4g}, but its solution gives {found:.4g} here. It belongs to "
            f"other channels; for a scenario, pass the `seed` that drew them (now {seed})"
        )
