"""A statement's default search. It compresses a large unitary matrix, and relaxes, rounds and swaps a selection."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsec.core.errors import collected_warnings
from torchsec.core.method import Outcome
from torchsec.core.status import Status
from torchsec.core.tree import best_rows, put, repeat, rows_of, select, take, tree_map
from torchsec.kernels.batch import WIDTH
from torchsec.modelling.choices import discrete_variables, merits, solved_at, with_bound
from torchsec.modelling.compression import Compression
from torchsec.modelling.convex_search import ProvingSearch
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.instance import VARIABLE
from torchsec.modelling.relaxation import relaxed
from torchsec.modelling.search import ProgramSearch
from torchsec.modelling.statement import Traced, by_statement, trace
from torchsec.modelling.switches import Switches, switches_of

# So many neighbours of a choice are solved at a time, so many times at most.
_NEIGHBOURS, _ROUNDS = 16, 24
# A choice is polished for so many steps while it is only ranked, and the relaxation for so many before it is rounded.
_BRIEF_STEPS, _RELAXED_STEPS = 50, 400


def _selections(problem: Any) -> list[str]:
    return [name for name, x in problem.free_variables().items() if x.is_selection]


def _switches(problem: Any) -> Switches | None:
    """Instances with graphs of their own may differ in these."""
    return None if (traced := trace(problem)).statement.pinned else switches_of(traced, problem)


def _choice(problem: Any, solution: Any) -> dict[str, Tensor]:
    return {name: x.project(getattr(solution, name).detach()) for name, x in discrete_variables(problem).items()}


def _finite(solution: Any) -> Any:
    return tree_map(lambda x: x.detach().nan_to_num(0.0, 0.0, 0.0), solution)


class DefaultSearch(ProvingSearch):
    def _compression(self, problem: Any, start: Any = None) -> Compression | None:
        return Compression.of(trace(problem), problem, start) if self.steps is None and not self.history else None

    def load_statement_kernel(self, problem: Any) -> None:
        compression = self._compression(problem)
        super().load_statement_kernel(compression.problem if compression else problem)

    def run_plainly(self, problem: Any, progress: Callable[[int], None] | None, start: Any = None) -> Outcome | None:
        if _selections(problem) or _switches(problem) or Compression.spans(trace(problem), problem):
            return None
        return super().run_plainly(problem, progress, start)

    def run(self, problem: Any, start: Any) -> Outcome:
        if compression := self._compression(problem, start):
            outcome = self.run(compression.problem, compression.start)
            return outcome._replace(solution=compression.lifted(outcome.solution))
        if not _selections(problem):
            if switches := _switches(problem):
                return switches.lifted(super().run(switches.restated(problem), start))
            return super().run(problem, start)
        # `steps` and `history` are those of the last search, with the choice made.
        search = SelectionSearch(**vars(self) | {"steps": None, "history": False, "finishes": False})
        chosen = by_statement(search.best, problem, start)
        if self.steps is None and not self.history:
            return chosen
        last = solved_at(self.resumed(), problem, _choice(problem, chosen.solution), _finite(chosen.solution))
        return with_bound(problem, last, chosen.bound, self.tol)


def _is_coupled(traced: Traced, problem: Any) -> bool:
    """Whether some constraint has both a selection and a continuous variable."""
    selections = {VARIABLE + x for x in _selections(problem)}
    others = {VARIABLE + x for x in problem.free_variables() if x not in discrete_variables(problem)}
    return any(x & selections and x & others for x in traced.statement.constraint_sources())


class SelectionSearch(ProgramSearch):
    """Each choice that it keeps has had its continuous variables solved with the choice held.

    Only the relaxation and the last choice are worth the second-order method.
    """

    def _at(self, problem: Any, solution: Any, is_warm: bool, **changes: Any) -> Any:
        options = {"sees_whole_batch": False, "starts": None if is_warm else self.starts} | changes
        with collected_warnings():
            start = _finite(solution) if is_warm else None
            found = solved_at(DefaultSearch(**vars(self) | options), problem, _choice(problem, solution), start)
        return found._replace(bound=None)

    def _better(self, problem: Any, old: Any, new: Any) -> Any:
        """Of two that are as good, one that has converged."""
        before, after = merits(problem, old), merits(problem, new)
        margin = 100 * self.tol * after.abs() * torch.where(new.status < old.status, -1, 1)
        return select(after + margin < before, new, old)

    def best(self, traced: Traced, problem: Any, start: Any) -> Outcome:
        bound, switches = None, _switches(problem)
        if start is None:
            with torch.no_grad(), collected_warnings():
                options = {"starts": self.starts or WIDTH, "max_steps": min(self.max_steps, _RELAXED_STEPS)}
                loose = DefaultSearch(**vars(self) | options | {"finishes": True}).run(relaxed(problem), None)
            start, bound = switches.by_use(_finite(loose.solution)) if switches else loose.solution, loose.bound
        outcome, host = self._at(problem, _finite(start), True), self._on_host(problem)
        if has_kernel := self.compilation(Formulation.of(trace(host).statement, host), host) is not None:
            with torch.no_grad(), collected_warnings():
                search = ProgramSearch(**vars(self.resumed(max_steps=min(self.max_steps, _BRIEF_STEPS))))
                swapped = search.run(switches.restated(problem) if switches else problem, _finite(outcome.solution))
            outcome = self._better(problem, outcome, self._at(problem, _finite(swapped.solution), True))
        # The kernel ranks its swaps after a few steps, which cannot tell whether they will be feasible.
        if not has_kernel or _is_coupled(traced, problem):
            outcome = self._among_neighbours(problem, outcome, has_kernel)
        if len(discrete_variables(problem)) < len(problem.free_variables()):
            outcome = self._better(problem, outcome, self._at(problem, _finite(outcome.solution), False))
            if len(rows := rows_of(outcome.status > Status.FEASIBLE)):
                before = take(outcome, rows)
                finished = self._at(problem[rows], _finite(before.solution), True, finishes=True)
                outcome = put(outcome, rows, self._better(problem, before, finished))
        return with_bound(problem, outcome, bound, self.tol)

    def _among_neighbours(self, problem: Any, outcome: Any, has_kernel: bool) -> Any:
        """An instance ends once all its neighbours have been solved in vain."""
        variables, names = discrete_variables(problem), _selections(problem)
        tried = outcome.status.new_zeros(len(names), len(problem))
        # A user who is switched on has no beam to start from.
        briefly = {"starts": WIDTH, "max_steps": min(self.max_steps, _BRIEF_STEPS)} if has_kernel else {}
        for number, name in list(enumerate(names)) * _ROUNDS:
            if not len(rows := rows_of(tried[number] < variables[name].move_counts(getattr(outcome.solution, name)))):
                continue
            before, numbers = (
                take(outcome, rows),
                tried[number, rows, None] + torch.arange(_NEIGHBOURS, device=rows.device),
            )
            moved = variables[name].neighbours(getattr(before.solution, name).detach(), numbers).flatten(0, 1)
            starts = repeat(_finite(before.solution), _NEIGHBOURS)._replace(**{name: moved})
            with torch.no_grad():
                found = self._at(problem[rows.repeat_interleave(_NEIGHBOURS)], starts, not has_kernel, **briefly)
            nearby = take(found, best_rows(merits(problem, found).view(-1, _NEIGHBOURS))).solution
            kept = self._better(problem, before, self._at(problem[rows], nearby, True))
            has_moved = (getattr(kept.solution, name) != getattr(before.solution, name)).reshape(len(rows), -1).any(1)
            outcome = put(outcome, rows, kept)
            tried[number] += _NEIGHBOURS
            tried[:, rows[has_moved]] = 0
        return outcome
