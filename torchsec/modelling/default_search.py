"""The default search of a statement: a large unitary matrix is compressed first, and a selection is refined last."""

from collections.abc import Callable
from typing import Any

import torch

from torchsec.core.errors import collected_warnings
from torchsec.core.method import Outcome
from torchsec.core.status import Status
from torchsec.core.tree import best_rows, detach, put, repeat, rows_of, select, take
from torchsec.modelling.acceptance import is_improved
from torchsec.modelling.choices import discrete_variables, losses, solved_at
from torchsec.modelling.compression import Compression
from torchsec.modelling.convex_search import ProvingSearch
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.statement import Traced, by_statement, trace

# Without the kernel, a selection tries so many neighbours at a time, so many times at most.
_NEIGHBOURS, _ROUNDS = 32, 12


def _selections(problem: Any) -> list[str]:
    return [name for name, x in problem.free_variables().items() if x.is_selection]


class DefaultSearch(ProvingSearch):
    def _is_whole(self) -> bool:
        return self.steps is None and not self.history

    def _compression(self, problem: Any, start: Any = None) -> Compression | None:
        return Compression.of(trace(problem), problem, start) if self._is_whole() else None

    def load_statement_kernel(self, problem: Any) -> None:
        compression = self._compression(problem)
        super().load_statement_kernel(compression.problem if compression else problem)

    def run_plainly(self, problem: Any, progress: Callable[[int], None] | None, start: Any = None) -> Outcome | None:
        is_mixed = 0 < len(_selections(problem)) < len(problem.free_variables())
        if is_mixed or Compression.spans(trace(problem), problem):
            return None
        return super().run_plainly(problem, progress, start)

    def run(self, problem: Any, start: Any) -> Outcome:
        if compression := self._compression(problem, start):
            outcome = self.run(compression.problem, compression.start)
            return outcome._replace(solution=compression.lifted(outcome.solution))
        outcome = super().run(problem, start)
        return by_statement(self._refined, problem, outcome) if _selections(problem) and self._is_whole() else outcome

    def _at(self, problem: Any, choice: dict[str, Any], start: Any, like: Outcome) -> Outcome:
        """A choice that is best for its own continuous variables is not proven best."""
        with collected_warnings():
            found: Any = solved_at(
                DefaultSearch(**vars(self) | {"sees_whole_batch": False, "starts": None}), problem, choice, start
            )
        status = found.status.masked_fill(found.status == Status.CONVERGED, Status.FEASIBLE)
        return found._replace(
            status=status.masked_fill(status == Status.INFEASIBLE, Status.NOT_FOUND), bound=like.bound
        )

    def _refined(self, traced: Traced, problem: Any, outcome: Any) -> Outcome:
        """The continuous variables get a whole search of their own."""
        host = self._on_host(problem)
        if self.compilation(Formulation.of(trace(host).statement, host), host, False) is None:
            outcome = self._swapped(problem, outcome)
        choice = {
            name: getattr(outcome.solution, name).detach().nan_to_num(0.0) for name in discrete_variables(problem)
        }
        if len(choice) == len(problem.free_variables()):
            return outcome  # type: ignore[no-any-return]
        rest = self._at(problem, choice, None, outcome)
        rest = rest._replace(iterations=outcome.iterations, inner_iterations=outcome.inner_iterations)
        is_settled = (outcome.status > Status.FEASIBLE) & (rest.status == Status.FEASIBLE)
        is_settled &= losses(problem, rest) <= losses(problem, outcome) + 1e-6 * outcome.value.detach().abs()
        return select(is_improved(problem, detach(rest), detach(outcome), self.tol) | is_settled, rest, outcome)

    def _swapped(self, problem: Any, outcome: Any) -> Outcome:
        """What the kernel does in its lanes. An instance ends once all its neighbours have been tried in vain."""
        variables, names = discrete_variables(problem), _selections(problem)
        idle, moves = torch.zeros_like(outcome.status), len(names) * max(variables[x].move_count for x in names)
        for number in range(_ROUNDS):
            if not len(rows := rows_of(idle < moves)):
                break
            name, before = names[number % len(names)], take(outcome, rows)
            numbers = number // len(names) * _NEIGHBOURS + torch.arange(_NEIGHBOURS, device=rows.device)
            starts = repeat(detach(before.solution), _NEIGHBOURS)
            choice = {x: getattr(starts, x) for x in variables}
            choice[name] = variables[name].neighbours(getattr(before.solution, name).detach(), numbers).flatten(0, 1)
            found = self._at(problem[rows.repeat_interleave(_NEIGHBOURS)], choice, starts, before._replace(bound=None))
            found = take(found, best_rows(losses(problem, found).view(-1, _NEIGHBOURS)))
            better = rows_of(is_improved(problem, detach(found), detach(before), self.tol))
            outcome = put(outcome, rows[better], take(found._replace(bound=before.bound), better))
            idle = (idle + _NEIGHBOURS).index_fill(0, rows[better], 0)
        return outcome  # type: ignore[no-any-return]
