"""Constraints such as ‖w[n]‖² ≤ M·on[n], by which a selection switches parts of other variables off.

Where the limit is zero, no multiplier makes such a constraint stationary, so a search would never finish. It runs on
the statement with those parts multiplied by zero instead. There a swap also leaves the other variables feasible.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.linalg import abs2
from torchsec.core.method import Outcome
from torchsec.modelling.budgets import analysed, as_budget
from torchsec.modelling.caching import cached
from torchsec.modelling.graph import sources_of
from torchsec.modelling.instance import VARIABLE, tracing
from torchsec.modelling.restating import as_stated, restated, subclass
from torchsec.modelling.statement import Traced, TracedProblem

# A relaxed solution uses a part that has more than this share of the largest one's power.
_LEAST_USE = 1e-8


class _Switch(NamedTuple):
    number: int  # among the constraints
    selection: str
    variable: str
    entries: Tensor  # for each part of the variable, the selection's entry that switches it, or −1 for none


def _switched(switches: list[_Switch], x: Any, batch_rank: int) -> Any:
    for _, selection, variable, entries in switches:
        on, part = getattr(x, selection), getattr(x, variable)
        on = on.reshape(*on.shape[:batch_rank], math.prod(on.shape[batch_rank:]))
        factors = torch.cat([on, on.new_ones(*on.shape[:-1], 1)], -1)[..., entries]
        x = x._replace(**{variable: part * factors.reshape(factors.shape + (1,) * (part.ndim - factors.ndim))})
    return x


class Switches(NamedTuple):
    """Its methods take a flat batch."""

    switches: list[_Switch]
    kind: type

    def restated(self, problem: Any) -> Any:
        return restated(problem, self.kind, {})

    def lifted(self, outcome: Any) -> Outcome:
        """An entry that is switched off has no multiplier."""
        layout, _, limit, multipliers, _ = report = outcome.constraints
        numbers = np.repeat(np.arange(len(layout.shapes)), [math.prod(x) for x in layout.shapes])
        is_off = (limit == 0) & limit.new_tensor(np.isin(numbers, [x.number for x in self.switches])).bool()
        report = report._replace(multipliers=multipliers.masked_fill(is_off, math.nan))
        return outcome._replace(solution=_switched(self.switches, outcome.solution, 1), constraints=report)

    def by_use(self, relaxed: Any) -> Any:
        """With its selections ranked by the power that they switch, since a large M leaves them all but arbitrary."""
        uses = {x.selection: 0 * getattr(relaxed, x.selection) for x in self.switches}
        for _, selection, variable, entries in self.switches:
            powers = abs2(getattr(relaxed, variable)).reshape(len(uses[selection]), entries.numel(), -1).sum(2)
            shares = (powers / powers.amax(1, keepdim=True)).nan_to_num(0.0) * (entries.flatten() >= 0)
            uses[selection].view(len(powers), -1).index_add_(1, entries.flatten().clamp(min=0), shares / _LEAST_USE)
        return relaxed._replace(**uses)


def _found(statement: TracedProblem, problem: Any) -> Iterator[_Switch]:
    graph, layout = statement.graph, statement.layout
    for number in (k for k in range(len(layout.names)) if k not in dict(layout.relations)):
        used, limit = graph.outputs[1 + 2 * number : 3 + 2 * number][:: layout.senses[number]]
        names = [name for name in problem.variables if VARIABLE + name in sources_of(limit)]
        if len(names) != 1 or not problem.variables[names[0]].is_selection or not sources_of(used):
            continue
        analysis = analysed(graph, limit, problem, names)[0]
        slots, (first, last, _) = analysis.outputs[0].ravel(), analysis.spans
        is_switch = (first == last) & (analysis.degrees({VARIABLE + names[0]: 1}).homogeneous > 0)
        entries = torch.tensor(np.r_[np.where(is_switch, last, -1)[slots], -1])
        analysis, variables = analysed(graph, used, problem, problem.free_variables())
        budget = as_budget(number, graph, analysis, variables)
        for name, owners in budget.owners.items() if budget.is_definite else ():
            if problem.variables[name].can_shrink and (entries[owners] >= 0).any():
                yield _Switch(number, names[0], name, entries[owners])


@cached(lambda traced, problem: (traced.statement, type(problem), repr(problem.free_variables()), problem.device))
def switches_of(traced: Traced, problem: Any) -> Switches | None:
    with tracing(problem.device):
        found, kind = list(_found(traced.statement, problem)), type(problem)
    members = {
        "objective": lambda self, x: as_stated(self, kind).objective(_switched(found, x, 0)),
        "constraints": lambda self, x: as_stated(self, kind).constraints(_switched(found, x, 0)),
    }
    return Switches(found, subclass(kind, {}, **members, starts=kind.starts)) if found else None
