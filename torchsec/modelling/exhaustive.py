"""Trying every choice of a statement's discrete variables."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsec.core.deadline import check_deadline
from torchsec.core.errors import InputError, collected_warnings
from torchsec.core.memory import fitting_chunk
from torchsec.core.method import Method, Outcome
from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.core.tree import rows_of, take
from torchsec.modelling.choices import discrete_variables, losses, solved_at, with_bound
from torchsec.modelling.default_search import DefaultSearch
from torchsec.modelling.instance import VARIABLE
from torchsec.modelling.statement import Traced, by_statement, joined_sides, run_batch

# By default there may be so many choices where each is only evaluated, and so many where each needs a search.
_MOST_EVALUATED, _MOST_SEARCHED = 2**22, 2**16


def numbered_choices(problem: Any, numbers: Tensor) -> dict[str, Tensor]:
    found = {}
    for name, variable in discrete_variables(problem).items():
        found[name], numbers = variable.choices(numbers % variable.choice_count), numbers // variable.choice_count
    return found


def is_allowed(traced: Traced, problem: Any, choice: dict[str, Tensor]) -> Tensor:
    """By the constraints in which no continuous variable has a part."""
    statement, others = traced.statement, {VARIABLE + x for x in problem.free_variables() if x not in choice}
    outputs = list(statement.constraint_graph.outputs)
    for number in (k for k, sources in enumerate(statement.constraint_sources()) if sources & others):
        outputs[1 + 2 * number : 3 + 2 * number] = [
            torch.zeros(outputs[1 + 2 * number].shape, device="cpu").double()
        ] * 2
    graph, inputs = statement.graph.giving(outputs), problem.graph_inputs(problem.held() | choice)
    used, limit = run_batch(lambda x: joined_sides(graph.run(x))[1:], inputs, traced.captured)
    return (statement.constraints.relative_excess(used, limit) <= FEASIBILITY_TOLERANCE).all(1)


class Enumeration(Method):
    """The default search solves for the continuous variables at each choice."""

    max_choices: int | None = None
    tol = DefaultSearch.tol
    calls_autograd = honours_held = True

    def _search(self) -> DefaultSearch:
        return DefaultSearch(tol=self.tol, seed=self.seed, sees_whole_batch=False)

    def check(self, problem: Any) -> None:
        name = type(problem).__name__
        if not problem.has_statement():
            raise InputError(f"problem: exhaustive works from the statement, and {name} has its own value or set")
        if not discrete_variables(problem):
            raise InputError(f"problem: exhaustive needs a Binary variable or Phases with bits, and {name} has none")
        if problem.batch_shape.numel():
            by_statement(
                lambda _, part: torch.full((len(part),), self._count(part[:1]), device=part.device), problem.flatten()
            )

    def _count(self, problem: Any) -> int:
        variables = discrete_variables(problem)
        count = math.prod(x.choice_count for x in variables.values())
        most = self.max_choices or (
            _MOST_SEARCHED if len(variables) < len(problem.free_variables()) else _MOST_EVALUATED
        )
        if count > min(most, 2**62):
            written = f"{count:,}" if count < 10**20 else f"about 10^{math.log10(count):.0f}"
            raise InputError(
                f"max_choices: {' and '.join(map(repr, variables))} can be chosen in {written} ways, and {most:,} are "
                "allowed. Raise max_choices, or use the default solver"
            )
        return count

    def footprint(self, problem: Any) -> int:
        return self._search().footprint(problem)

    def run(self, problem: Any, start: Any) -> Outcome:
        return by_statement(self._enumerated, problem)

    def _enumerated(self, traced: Traced, problem: Any) -> Outcome:
        with torch.no_grad():
            best, least = self._scan(traced, problem, count := self._count(problem))
        outcome = solved_at(self._search(), problem, numbered_choices(problem, best))
        outcome = outcome._replace(iterations=torch.full_like(best, count))
        return with_bound(problem, outcome, least if problem.minimise else -least, self.tol)

    def _scan(self, traced: Traced, problem: Any, count: int) -> tuple[Tensor, Tensor]:
        """The number of each instance's best choice, and a bound below the loss of all of them."""
        best = torch.zeros(len(problem), dtype=torch.long, device=problem.device)
        reached, least = torch.full((2, len(problem)), math.inf, dtype=torch.float64, device=problem.device)
        size = fitting_chunk(self.footprint(problem), problem.device)
        for first in range(0, count * len(problem), size):
            check_deadline()
            pairs = torch.arange(first, min(first + size, count * len(problem)), device=problem.device)
            choice = numbered_choices(problem, pairs % count)
            if not len(kept := rows_of(is_allowed(traced, problem[pairs // count], choice))):
                continue
            rows, numbers = pairs[kept] // count, pairs[kept] % count
            with collected_warnings():
                found = solved_at(self._search(), problem[rows], {k: take(x, kept) for k, x in choice.items()})
            loss, before = losses(problem, found), reached.clone()
            bounds = (
                torch.full_like(loss, -math.inf)
                if found.bound is None
                else found.bound * (1 if problem.minimise else -1)
            )
            least.scatter_reduce_(0, rows, bounds.nan_to_num(-math.inf, math.inf, -math.inf), "amin")
            reached.scatter_reduce_(0, rows, loss, "amin")
            winners = rows_of((loss == reached[rows]) & (loss < before[rows]))
            best.scatter_reduce_(0, rows[winners], numbers[winners], "amin", include_self=False)
        return best, least
