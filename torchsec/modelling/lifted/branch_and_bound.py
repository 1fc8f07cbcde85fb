"""The global optimum of a statement, to a gap: the default search's answer, and a tree that proves or improves it."""

import math
import sys
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchsec.core.deadline import check_deadline
from torchsec.core.errors import InputError, collected_warnings
from torchsec.core.method import Method, Outcome
from torchsec.core.status import OpenGap, Status
from torchsec.core.tree import concatenate, detach, needs_gradient, put, select, take
from torchsec.modelling.choices import discrete_variables, losses, solved_at
from torchsec.modelling.default_search import DefaultSearch
from torchsec.modelling.exhaustive import is_allowed, numbered_choices
from torchsec.modelling.lifted.atoms import MatrixFunction
from torchsec.modelling.lifted.host import on_host, one_instance
from torchsec.modelling.lifted.instances import instances_of
from torchsec.modelling.lifted.optimum import Lifted
from torchsec.modelling.lifted.roots import Roots, roots_of
from torchsec.modelling.lifted.rounding import lifted_point, rounded
from torchsec.modelling.lifted.sides import all_sides
from torchsec.modelling.lifted.tree import Tree
from torchsec.modelling.lifted.turns import form_of, obstacle, with_only
from torchsec.modelling.statement import Traced, trace

_NAME = "branch-and-bound"
# So many instances share a tree. Discrete variables that do not lift may have so many choices.
_TOGETHER, _MOST_CHOICES = 16, 4096
_DRAWS, _SECONDS_EACH, _SECONDS_BETWEEN_REPORTS = 32, 60.0, 10.0


def _plan(problem: Any) -> tuple[tuple[str, ...], int]:
    """The selections that switch beams off, and the number of choices if the discrete variables must be enumerated."""
    discrete, plain = discrete_variables(problem), obstacle(problem)
    gates, rest = (
        tuple(k for k, x in discrete.items() if x.is_selection),
        problem.free_variables().keys() - discrete.keys(),
    )
    if not plain or (gates and not obstacle(problem, gates)):
        return gates if plain else (), 0
    count = math.prod(x.choice_count for x in discrete.values())
    if discrete and rest and count <= _MOST_CHOICES and not obstacle(with_only(problem, rest)):
        return (), count
    remedy = (
        "Use 'sdr', which lets variables take turns, or `hold` one of them"
        if len(problem.free_variables()) > 1
        else "Use the default solver"
    )
    raise InputError(f"problem: {_NAME} cannot bound it. {plain}. {remedy}")


def _checked(roots: Roots) -> Roots:
    form = roots.instances.form
    for atoms in (x for x, _ in all_sides(roots).nonconvex if isinstance(x, MatrixFunction)):
        raise InputError(
            f"problem: {_NAME} cannot bound it. {form.lines[atoms.output[0]]} is not convex where it stands"
        )
    if not roots.is_proven.all():
        doubtful = [form.lines[x.output[0]] for x in form.atoms if not x.has_domain or isinstance(x, MatrixFunction)]
        what = (
            f"{doubtful[0]} needs a positive denominator or matrix, and that is not proven"
            if doubtful
            else "It has numbers that are not finite"
        )
        raise InputError(f"problem: {_NAME} cannot bound it. {what}")
    return roots


class BranchAndBound(Method):
    gap = 1e-3
    time_limit: float | None = None
    hold: Mapping[str, Any] | None = None
    calls_autograd = honours_held = has_slow_first_call = has_rounds = True

    def _search(self) -> DefaultSearch:
        return DefaultSearch(seed=self.seed, sees_whole_batch=False)

    def _stated(self, traced: Traced, problem: Any) -> tuple[Any, np.ndarray, tuple[str, ...]]:
        """The problem of the roots, each root's instance, and the gates."""
        gates, count = _plan(problem)
        if not count:
            return problem, np.arange(len(problem)), gates
        pairs = torch.arange(count * len(problem), device=problem.device)
        pairs = pairs[
            is_allowed(traced, problem[pairs // count], numbered_choices(problem, pairs % count)) | (pairs % count == 0)
        ]
        return (
            problem[pairs // count].holding(**numbered_choices(problem, pairs % count)),
            (pairs // count).numpy(),
            gates,
        )

    def check(self, problem: Any) -> None:
        def checked(traced: Traced, one: Any) -> None:
            stated, _, gates = self._stated(traced, one)
            roots = roots_of(instances_of(form_of(stated[:1], gates), trace(stated), stated[:1]))
            _checked(roots._replace(is_proven=roots.is_proven | (not problem.batch_shape.numel())))

        on_host(one_instance(problem, _NAME), checked)

    def footprint(self, problem: Any) -> int:
        return self._search().footprint(problem)

    def run(self, problem: Any, start: Any) -> Outcome:
        began, parts = time.monotonic(), []
        self.reported, seconds = began, self.time_limit or _SECONDS_EACH * len(problem)
        size = 1 if _plan(one_instance(problem, _NAME))[1] else _TOGETHER
        for rows in torch.arange(len(problem), device=problem.device).split(size):
            left = began + seconds - time.monotonic()
            self.deadline = time.monotonic() + left * len(rows) / (len(problem) - int(rows[0]))
            parts.append(on_host(problem[rows], self._proven, take(start, rows)))
        outcome: Any = concatenate(parts)
        if not needs_gradient((*problem.field_tensors().values(), *trace(problem).captured.values())):
            return outcome
        choice = {name: getattr(outcome.solution, name) for name in discrete_variables(problem)}
        again = solved_at(self._search(), problem, choice, outcome.solution)
        return outcome._replace(solution=again.solution, value=again.value)

    def _report(self, tree: Tree) -> None:
        check_deadline()
        if time.monotonic() - self.reported > _SECONDS_BETWEEN_REPORTS and sys.stderr is not None:
            gaps = np.nan_to_num((tree.bounds() - tree.values) / tree.units(tree.values), nan=math.inf)
            print(
                f"torchsec: {_NAME} has a gap of {gaps.max():.3%} after {tree.counts.sum():,} nodes",
                file=sys.stderr,
                flush=True,
            )
            self.reported = time.monotonic()

    def _local(self, problem: Any, start: Any, search: DefaultSearch) -> Any:
        with collected_warnings():
            return detach(search.run(problem, start))._replace(bound=None, iterations=None, inner_iterations=None)

    def _proven(self, traced: Traced, problem: Any, start: Any) -> Outcome:
        best, (stated, owners, gates) = self._local(problem, None, self._search()), self._stated(traced, problem)
        if start is not None:
            given = self._local(problem, start, self._search())
            best = select(losses(problem, given) < losses(problem, best), given, best)
        values = -losses(problem, best).numpy()
        # The best design meets its constraints only to a tolerance, so the roots reach a little below it.
        least = (values - self.gap * abs(values))[owners]
        roots = _checked(roots_of(instances_of(form_of(stated, gates), trace(stated), stated), least))

        def improve(chosen: np.ndarray, point: Lifted) -> np.ndarray:
            nonlocal best
            rows, parts = torch.from_numpy(owners[chosen]), rounded(roots.take(chosen), point, self.seed, _DRAWS)
            part, parts = problem[rows], stated[torch.from_numpy(chosen)].held() | parts
            choice = {name: x.project(parts[name]) for name, x in discrete_variables(part).items()}
            with collected_warnings():
                found = solved_at(self._search(), part, choice, part.solution_type(**parts))
            found, before = found._replace(bound=None, iterations=None, inner_iterations=None), take(best, rows)
            best = put(best, rows, select(losses(part, found) < losses(part, before), found, before))
            return -losses(problem, best).numpy()

        if stated is problem and not gates:
            _require_same_value(roots, best.solution, values)
        tree = Tree(roots, owners, values, self.gap, improve)
        causes, bound = torch.from_numpy(tree.run(self.deadline, self._report)), torch.from_numpy(tree.bounds())
        is_feasible, is_cut_short = (
            best.status <= Status.STALLED,
            (causes == OpenGap.TIME_LIMIT) | (causes == OpenGap.MEMORY),
        )
        status = torch.where(
            causes == OpenGap.NONE, Status.CONVERGED, torch.where(is_cut_short, Status.MAX_STEPS, Status.FEASIBLE)
        )
        status = status.where(is_feasible, torch.where(bound == -math.inf, Status.INFEASIBLE, Status.NOT_FOUND))
        bound = -bound if problem.minimise else bound
        return best._replace(status=status, bound=bound, iterations=torch.from_numpy(tree.counts), open_gap=causes)


def _require_same_value(roots: Roots, solution: Any, values: np.ndarray) -> None:
    """The user's code judges the lifted form too."""
    objective = roots.instances.form.objective
    misfit = abs(lifted_point(roots, solution._asdict())[1][objective] - values)
    if (np.isfinite(values) & (misfit > 1e-5 * (abs(values) + roots.sizes[objective]))).any():
        raise InputError(
            f"problem: its lifted form differs from its code at the best design, so {_NAME} can prove nothing"
        )
