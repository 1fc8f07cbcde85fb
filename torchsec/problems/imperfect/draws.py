"""A function of a problem and a solution, on many draws of some of the problem's channels."""

import copy
from collections.abc import Callable, Collection
from typing import Any

from torch import Tensor

from torchsec.core.problem import Problem
from torchsec.core.tree import tree_map
from torchsec.modelling import Program
from torchsec.modelling.statement import Traced, trace
from torchsec.problems.scenarios import run_on_scenarios

Function = Callable[[Problem, Any], Tensor]
# The pairs of an instance and a draw that are evaluated at a time take about this much. More fall out of the cache.
PAIRS_BYTES = 2**25


def _shared_statement(function: Function, problem: Problem) -> Traced | None:
    """The statement whose objective the function is, if that is the same graph for every instance and draw."""
    if function is not Program._value or 0 in problem.batch_shape:
        return None
    return None if (traced := trace(problem)).statement.pinned else traced


def pair_bytes(function: Function, problem: Problem, names: Collection[str]) -> int:
    """Roughly the memory for one instance and one draw of the named channels."""
    # A statement that is too large is not traced for an estimate.
    if (whole := problem.value_bytes()) > PAIRS_BYTES or (traced := _shared_statement(function, problem)) is None:
        return whole
    nodes = traced.statement.objective_graph.nodes
    entries = sum(x.shape.numel() for node in nodes if not node.sources.isdisjoint(names) for x in node.outputs)
    return 16 * (entries + 3 * sum(problem.shape_of(problem.fields[name].axes).numel() for name in names))


def for_each_draw(function: Function, problem: Any, drawn: dict[str, Tensor], solution: Any) -> Tensor:
    """[B, D], with the draws [B, D, ...] in place of those fields."""
    count, problem = next(iter(drawn.values())).shape[1], copy.copy(problem)
    vars(problem).update({name: x[:, 0] for name, x in drawn.items()})
    if (traced := _shared_statement(function, problem)) is not None:
        return run_on_scenarios(traced.statement.objective_graph, traced, problem, drawn, solution)[0]

    def copied(x: Tensor) -> Tensor:
        """The copies of a single instance take no memory."""
        return x[:, None].expand(-1, count, *x.shape[1:]).flatten(0, 1)

    many = problem.map_fields(lambda _, x: copied(x))
    vars(many).update({name: x.flatten(0, 1) for name, x in drawn.items()})
    return function(many, tree_map(copied, solution)).view(len(problem), count)
