"""A constraint in the standard form a − b ≤ 0 becomes a ≤ b, whose violation does not depend on the units."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.result import ConstraintLayout
from torchsec.modelling import operations
from torchsec.modelling.graph import Graph, Node, Value, found_in
from torchsec.modelling.recording import Recorder


class Stated(NamedTuple):
    """The graph's outputs are the objective, and then the two sides of each constraint."""

    graph: Graph
    layout: ConstraintLayout


def maker_of(graph: Graph, value: Value) -> Node | None:
    """The last node before it that does more than reshape."""
    makers = {x: node for node in graph.nodes for x in node.outputs}
    node = makers.get(value)
    while node is not None and operations.only_reshapes(node):
        node = makers.get(node.arguments[0])
    return node


class _Difference(NamedTuple):
    """first − sign·second, each a value of the graph or a constant."""

    first: Any
    second: Any
    sign: int
    shape: torch.Size


def _difference(graph: Graph, used: Any, limit: Any, variables: Collection[str]) -> _Difference | None:
    """What is used, if the limit is written as zero. A sum counts too, where one of its terms has no variable."""
    if not isinstance(limit, Tensor) or limit.any() or not isinstance(used, Value):
        return None
    node = maker_of(graph, used)
    if node is None or node.options or len(node.arguments) != 2 or not (signs := operations.of(node).summands):
        return None
    (a, b), shape = node.arguments, node.outputs[0].shape
    a_varies, b_varies = (isinstance(x, Value) and not x.sources.isdisjoint(variables) for x in (a, b))
    if min(signs) < 0:
        return _Difference(a, b, 1, shape) if signs[0] > 0 else _Difference(b, a, 1, shape)
    if a_varies == b_varies:
        return None
    return _Difference(a, b, -1, shape) if a_varies else _Difference(b, a, -1, shape)


def two_sided(stated: Stated, examples: Mapping[str, Tensor], variables: Collection[str]) -> Stated:
    (graph, layout), count = stated, len(stated.graph.outputs)
    plain = (k for k in range(1, count, 2) if k // 2 not in dict(layout.relations))
    found = {k: _difference(graph, graph.outputs[k], graph.outputs[k + 1], variables) for k in plain}
    if not (differences := {k: x for k, x in found.items() if x is not None}):
        return stated
    operands = list(found_in([x[:2] for x in differences.values()], Value))
    with (recorder := Recorder.again({name: examples[name] for name in graph.inputs}, variables)):
        results = graph.giving([*graph.outputs, *operands]).run(examples, recorder.repeat)
        outputs, known = list(results[:count]), dict(zip(operands, results[count:], strict=True))
        for k, difference in differences.items():
            sides = (known[x] if isinstance(x, Value) else x for x in difference[:2])
            first, second = (torch.as_tensor(x, dtype=torch.float64).expand(difference.shape) for x in sides)
            outputs[k : k + 2] = first.reshape(-1), (second if difference.sign > 0 else -second).reshape(-1)
    return Stated(recorder.graph(outputs), layout)
