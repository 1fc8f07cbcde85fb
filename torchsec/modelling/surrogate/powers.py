"""Cutting a statement at the powers of its streams: the values that are quadratic forms of its beams.

A covariance's factor is a beam with several columns, and a transmit power is the square of a beam with one entry.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

from torch import Tensor

from torchsec.modelling import operations
from torchsec.modelling.graph import Graph, Node, Value, found_in

AMPLITUDE, POWER = 1, 2


class Power(NamedTuple):
    value: Value
    # Whether a channel has a part in it. Otherwise it is a power that is sent.
    is_received: bool
    # Whether its last two axes are the covariance at a receiver with several antennas.
    is_matrix: bool


def _is_data(x: Value | Tensor) -> bool:
    return x.dtype.is_floating_point or x.dtype.is_complex


def _adds_a_constant(node: Node, varying: frozenset[str]) -> bool:
    operation = operations.of(node)
    terms = [x for k, x in enumerate(node.arguments) if k != operation.constant_operand]
    if (operation.summands or operation.constant_operand is not None) and any(found_in(terms, int | float | complex)):
        return True
    constants = (x for x in found_in(terms, Value | Tensor) if _is_data(x))
    return any(x.any() if isinstance(x, Tensor) else varying.isdisjoint(x.sources) for x in constants)


def _inverted_values(graph: Graph) -> set[Value]:
    """The square matrices that add up to one whose inverse or determinant is taken."""
    found = set[Value]()
    for node in reversed(graph.nodes):
        operation, size = operations.of(node), node.outputs[0].shape[-2:]
        if operation.inverts:
            found.update(node.operands())
        elif node.outputs[0] in found and (operation.is_linear or operation.multiplies == "entries"):
            found.update(x for x in node.operands() if x.shape[-2:] == size)
    return found


class PowerCut:
    """`degrees` gives each input that holds streams its degree, and `channels` names the inputs that carry them.

    Attributes:
        powers: the last values that are quadratic forms, before one is read twice, or meets noise or another variable.
        outer_nodes: those that lead from there to the graph's outputs.
    """

    def __init__(self, graph: Graph, degrees: Mapping[str, int], channels: Collection[str]) -> None:
        self._varying, self._channels = frozenset(degrees), channels
        self._transmit_powers = {name for name, degree in degrees.items() if degree == POWER}
        self._degrees = {graph.inputs[name]: degree for name, degree in degrees.items()}
        self._readers = Counter(x for node in graph.nodes for x in set(node.operands()))
        self._matrices, self.outer_nodes, read = _inverted_values(graph), list[Node](), list(graph.outputs)
        for node in graph.nodes:
            if degree := self._degree_after(node):
                self._degrees.update(dict.fromkeys(node.outputs, degree))
            else:
                read += node.operands()
            if degree != POWER:
                self.outer_nodes.append(node)
        values = dict.fromkeys(x for x in read if isinstance(x, Value) and self._degrees.get(x) == POWER)
        found = (Power(x, self._is_received(x), x in self._matrices) for x in values)
        self.powers = sorted(found, key=lambda x: not x.is_received)

    def _is_received(self, x: Value) -> bool:
        return not x.sources.isdisjoint(self._channels)

    def _may_go_on(self, power: Value) -> bool:
        """A received power that two operations read ends there, so that its slope is the sum over both."""
        is_unfinished = power.dtype.is_complex and power not in self._matrices
        return is_unfinished or self._readers[power] == 1 or not self._is_received(power)

    def _degree_after(self, node: Node) -> int | None:
        operation = operations.of(node)
        operands = [x for x in node.operands() if x.sources & self._varying]
        degrees, streams = [self._degrees.get(x) for x in operands], {x.sources & self._varying for x in operands}
        if len(set(degrees)) != 1 or not all(map(_is_data, node.outputs)) or (degree := degrees[0]) is None:
            return None
        is_merged = len(streams) > 1 and any(map(self._is_received, operands))
        if degree == POWER and (is_merged or not all(map(self._may_go_on, operands))):
            return None
        if operation.multiplies:
            total = degree * (2 if operation.multiplies == "itself" else len(operands))
            return total if total <= POWER else None
        if node.operation is operations.root:
            is_plain = degree == POWER and streams.pop() <= self._transmit_powers and not self._is_received(operands[0])
            return AMPLITUDE if is_plain else None
        fixed = () if operation.constant_operand is None else (node.arguments[operation.constant_operand],)
        is_linear = operation.is_linear and not any(x is y for x in fixed for y in operands)
        return degree if is_linear and not _adds_a_constant(node, self._varying) else None
