"""Cutting a graph at its *terms*: the received powers, their logarithms, and whatever else is at most quadratic.

The inner part leads from the variables to the terms, and the outer part from the terms to the loss and the constraints.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch

from torchsec.modelling import operations
from torchsec.modelling.graph import Graph, Node, Value, sources_of


class _Degrees(NamedTuple):
    """Of an inner value, in each variable."""

    by_variable: dict[str, int]
    is_squared: bool = False
    is_logarithm: bool = False

    @property
    def is_amplitude(self) -> bool:
        return max(self.by_variable.values()) == 1 and not self.is_squared


class Cut:
    """`variables` are the names of the graph's inputs that vary.

    Attributes:
        terms: the inner values that the outer part reads.
        logarithms: the nodes that give those terms which are logarithms. A distance from a cone counts as one.
        squaring: the nodes that multiply a variable by itself, each with those variables.
        quadratic: the inner values that follow from a product such as F·Fᴴ, and from no squared norm.
        multiplied: the pairs of variables that multiply each other.
        inexact: the variables in which some amplitude is not linear, each with a node that makes it so.
        kinks, nonlinear: the outer part's extrema, and its other nodes that are not linear.
        under_nonlinear: the values that those depend on.
    """

    def __init__(self, graph: Graph, variables: Iterable[str]) -> None:
        self.graph, self.varying = graph, frozenset(variables)
        self._degrees = {graph.inputs[name]: _Degrees({name: 1}) for name in self.varying}
        self.multiplied: set[frozenset[str]] = set()
        self.inexact: dict[str, Node] = {}
        inner, outer = [], []
        for node in (node for node in graph.nodes if node.sources & self.varying):
            if (degrees := self._degrees_after(node)) is None:
                outer.append(node)
            else:
                inner.append(node)
                self._degrees.update(dict.fromkeys(node.outputs, degrees))
        read = [*(x for node in outer for x in node.operands()), *graph.outputs]
        self.terms: list[Value] = list(dict.fromkeys(x for x in read if isinstance(x, Value) and x in self._degrees))
        self.logarithms = {node.outputs[0]: node for node in inner if self._degrees[node.outputs[0]].is_logarithm}
        self.kinks = [node for node in outer if operations.of(node).is_largest]
        self.nonlinear = [node for node in outer if not (operations.of(node).is_largest or self._is_linear(node))]
        self.under_nonlinear: set[Value] = set()
        for node in reversed(outer):
            if any(node is x for x in self.nonlinear) or not self.under_nonlinear.isdisjoint(node.outputs):
                self.under_nonlinear.update(node.operands())
        self.squaring = self._squaring(inner)
        self.quadratic = {x for x, own in self._degrees.items() if not (own.is_amplitude or own.is_squared)}
        constant = [node for node in graph.nodes if not node.sources & self.varying]
        self.outer_nodes = constant + outer

    def _varying(self, x: object) -> frozenset[str]:
        return sources_of(x) & self.varying if isinstance(x, Value) else frozenset()

    def is_linear(self, term: Value) -> bool:
        """In each variable by itself."""
        return self._degrees[term].is_amplitude

    def _is_linear(self, node: Node) -> bool:
        operation = operations.of(node)
        if operation.multiplies:
            return not all(map(self._varying, node.arguments))
        if operation.constant_operand is not None:
            return not self._varying(node.arguments[operation.constant_operand]) and not any(node.options.values())
        dtypes = [x.dtype for x in (*node.outputs, *filter(self._varying, node.operands()))]
        return operation.is_linear and all(x in (torch.float64, torch.complex128) for x in dtypes)

    def _degrees_after(self, node: Node) -> _Degrees | None:
        """None for an outer node."""
        operation = operations.of(node)
        found = [self._degrees.get(x) for x in node.operands() if self._varying(x)]
        operands = [x for x in found if x is not None and not x.is_logarithm]
        if len(operands) < len(found):
            return None
        names, is_squared = self._varying(node.outputs[0]), any(x.is_squared for x in operands)
        each = {name: [x.by_variable.get(name, 0) for x in operands] for name in names}
        if (is_last := operation.is_logarithm or operation.is_cone_distance) or self._is_linear(node):
            return _Degrees({name: max(x) for name, x in each.items()}, is_squared, is_last)
        if operation.multiplies == "itself" and not is_squared:
            self.inexact |= {name: node for name, x in each.items() if max(x) > 1}
            return _Degrees(dict.fromkeys(names, 2), True)
        if operation.multiplies in ("entries", "matrices") and not (is_squared and max(map(sum, each.values())) > 2):
            left, right = map(self._varying, node.arguments)
            self.multiplied |= {frozenset((a, b)) for a in left for b in right if a != b and left != right}
            self.inexact |= {name: node for name, x in each.items() if sum(x) > 2}
            return _Degrees({name: sum(x) for name, x in each.items()}, is_squared)
        if operation.gives_amplitude and all(x.is_amplitude for x in operands):
            self.inexact |= dict.fromkeys(names, node)
            return _Degrees(dict.fromkeys(names, 1))
        return None

    def _squaring(self, inner: list[Node]) -> list[tuple[Node, frozenset[str]]]:
        """What lies inside a square counts as its amplitude, as in the Gauss-Newton method."""
        reached, found = set(self.terms), []
        for node in reversed(inner):
            if reached.isdisjoint(node.outputs):
                continue
            if (multiplies := operations.of(node).multiplies) == "itself":
                found.append((node, self._varying(node.outputs[0])))
                continue
            reached.update(node.operands())
            if multiplies and (shared := frozenset.intersection(*map(self._varying, node.arguments))):
                degrees = self._degrees[node.outputs[0]].by_variable
                found += [(node, shared)] if all(degrees[name] == 2 for name in shared) else []
        return found[::-1]

    def blocks(self, names: list[str]) -> list[list[str]]:
        """As few groups as a first fit finds, in each of which no variable multiplies another."""
        groups: list[list[str]] = []
        for name in names:
            free = (x for x in groups if not any(frozenset((name, other)) in self.multiplied for other in x))
            if (group := next(free, None)) is None:
                groups.append(group := [])
            group.append(name)
        return groups
