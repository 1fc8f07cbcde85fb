"""A statement's default search. It compresses a large unitary matrix, and relaxes, rounds and swaps a selection."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsec.core.errors import collected_warnings
from torchsec.core.method import Outcome
from torchsec.core.tree import best_rows, put, repeat, rows_of, select, take, tree_map
from torchsec.kernels.batch import WIDTH
from torchsec.modelling.choices import discrete_variables, losses, solved_at, with_bound
from torchsec.modelling.compression import Compression
from torchsec.modelling.convex_search import ProvingSearch
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.relaxation import relaxed
from torchsec.modelling.search import ProgramSearch
from torchsec.modelling.statement import Traced, by_statement, trace

# Without the kernel, a selection tries so many neighbours at a time, so many times at most.
_NEIGHBOURS, _ROUNDS = 32, 12
# The kernel polishes its best swap for so many steps, since a search with the choice held follows.
_SWAPPING_STEPS = 50


def _selections(problem: Any) -> list[str]:
    return [name for name, x in problem.free_variables().items() if x.is_selection]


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
        if _selections(problem) or Compression.spans(trace(problem), problem):
            return None
        return super().run_plainly(problem, progress, start)

    def run(self, problem: Any, start: Any) -> Outcome:
        if compression := self._compression(problem, start):
            outcome = self.run(compression.problem, compression.start)
            return outcome._replace(solution=compression.lifted(outcome.solution))
        if not _selections(problem):
            return super().run(problem, start)
        # `steps` and `history` are those of the last search, with the choice made.
        chosen = by_statement(SelectionSearch(**vars(self) | {"steps": None, "history": False}).best, problem, start)
        if self.steps is None and not self.history:
            return chosen
        last = solved_at(self.resumed(), problem, _choice(problem, chosen.solution), _finite(chosen.solution))
        return with_bound(problem, last, chosen.bound, self.tol)


class SelectionSearch(ProgramSearch):
    """Each choice that it keeps has had its continuous variables solved with the choice held."""

    def _at(self, problem: Any, solution: Any, is_warm: bool) -> Any:
        search = DefaultSearch(**vars(self) | {"sees_whole_batch": False, "starts": None if is_warm else self.starts})
        with collected_warnings():
            found = solved_at(search, problem, _choice(problem, solution), _finite(solution) if is_warm else None)
        return found._replace(bound=None)

    def _better(self, problem: Any, old: Any, new: Any) -> Any:
        """Of two that are as good, one that has converged."""
        before, after = losses(problem, old), losses(problem, new)
        margin = 100 * self.tol * after.abs() * torch.where(new.status < old.status, -1, 1)
        return select(after + margin < before, new, old)

    def best(self, traced: Traced, problem: Any, start: Any) -> Outcome:
        bound = None
        if start is None:
            with torch.no_grad(), collected_warnings():
                loose = DefaultSearch(**vars(self) | {"starts": self.starts or WIDTH}).run(relaxed(problem), None)
            start, bound = loose.solution, loose.bound
        outcome, host = self._at(problem, _finite(start), True), self._on_host(problem)
        if self.compilation(Formulation.of(trace(host).statement, host), host) is None:
            outcome = self._swapped_in_torch(problem, outcome)
        else:
            with torch.no_grad(), collected_warnings():
                search = ProgramSearch(
                    **vars(self)
                    | {"starts": None, "sees_whole_batch": False, "max_steps": min(self.max_steps, _SWAPPING_STEPS)}
                )
                swapped = search.run(problem, _finite(outcome.solution)).solution
            outcome = self._better(problem, outcome, self._at(problem, _finite(swapped), True))
        if len(discrete_variables(problem)) < len(problem.free_variables()):
            outcome = self._better(problem, outcome, self._at(problem, _finite(outcome.solution), False))
        return with_bound(problem, outcome, bound, self.tol)

    def _swapped_in_torch(self, problem: Any, outcome: Any) -> Any:
        """An instance ends once all its neighbours have been tried in vain."""
        variables, names = discrete_variables(problem), _selections(problem)
        idle, moves = torch.zeros_like(outcome.status), len(names) * max(variables[x].move_count for x in names)
        for number in range(_ROUNDS):
            if not len(rows := rows_of(idle < moves)):
                break
            name, before = names[number % len(names)], take(outcome, rows)
            numbers = number // len(names) * _NEIGHBOURS + torch.arange(_NEIGHBOURS, device=rows.device)
            starts = repeat(_finite(before.solution), _NEIGHBOURS)
            moved = variables[name].neighbours(getattr(starts, name)[::_NEIGHBOURS], numbers).flatten(0, 1)
            found = self._at(problem[rows.repeat_interleave(_NEIGHBOURS)], starts._replace(**{name: moved}), True)
            kept = self._better(problem, before, take(found, best_rows(losses(problem, found).view(-1, _NEIGHBOURS))))
            has_gained = losses(problem, kept) < losses(problem, before)
            outcome, idle = put(outcome, rows, kept), (idle + _NEIGHBOURS).index_fill(0, rows[has_gained], 0)
        return outcome
