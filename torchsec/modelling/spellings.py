"""Equalities that were written as inequalities. Each keeps the slack and the multiplier of its own spelling."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsec.modelling import operations
from torchsec.modelling.constraints import Duals, real_numbers
from torchsec.modelling.equality import Equality
from torchsec.modelling.graph import Graph, Value, along_last, sources_of, with_defaults
from torchsec.modelling.recording import Recorder
from torchsec.modelling.sides import Stated, maker_of


@dataclass(frozen=True)
class _NoDistance(Equality):
    """A modulus or a norm is at most zero. The entries of each lie along the last axis."""

    def report(self, name: str, duals: Duals) -> list[tuple[str, Tensor, Tensor]]:
        miss, multiplier = self.signed(duals)
        return [(name, -miss.norm(dim=-1), multiplier.norm(dim=-1))]


@dataclass(frozen=True)
class _Pair(Equality):
    """A ceiling and a floor with the same sides."""

    ceiling: str
    floor: str

    def report(self, name: str, duals: Duals) -> list[tuple[str, Tensor, Tensor]]:
        miss, multiplier = self.signed(duals)
        return [(self.ceiling, -miss, multiplier.relu()), (self.floor, miss, (-multiplier).relu())]


def _same(graph: Graph, a: Value | Tensor, b: Value | Tensor) -> bool:
    if a.shape != b.shape or sources_of(a) != sources_of(b):
        return False
    (text, *constants), (other, *others) = (graph.giving([x]).content() for x in (a, b))
    return text == other and all(
        x.shape == y.shape and bool((x == y).all()) for x, y in zip(constants, others, strict=True)
    )


def _pairs(stated: Stated, plain: list[int]) -> dict[int, int]:
    """For the first of two constraints that bound one difference from both sides, the second."""
    (graph, layout), found = stated, dict[int, int]()
    sides = {k: graph.outputs[1 + 2 * k : 3 + 2 * k][:: layout.senses[k]] for k in plain}
    for first in plain:
        for second in (k for k in plain if k > first and {first, k}.isdisjoint([*found, *found.values()])):
            if layout.shapes[first] == layout.shapes[second] and all(
                map(_same, [graph] * 2, sides[first], sides[second][::-1])
            ):
                found[first] = second
    return found


def _distance(stated: Stated, number: int) -> tuple[Value, Any] | None:
    """What has a modulus or a norm of at most zero, and the axes of that norm."""
    used, limit = stated.graph.outputs[1 + 2 * number : 3 + 2 * number][:: stated.layout.senses[number]]
    if not isinstance(limit, Tensor) or limit.any() or not isinstance(used, Value):
        return None
    if (node := maker_of(stated.graph, used)) is None or not (axes := operations.of(node).distance_along):
        return None
    found = axes(*with_defaults(node, node.arguments))
    return None if found is None else (node.arguments[0], found)


def with_equalities(stated: Stated, examples: Mapping[str, Tensor], variables: Collection[str]) -> Stated:
    (graph, layout), relations = stated, dict(stated.layout.relations)
    plain = [k for k in range(len(layout.names)) if k not in relations and graph.outputs[1 + 2 * k].shape.numel()]
    distances, pairs = {k: x for k in plain if (x := _distance(stated, k))}, _pairs(stated, plain)
    if not (distances or pairs):
        return stated
    with (recorder := Recorder.again({name: examples[name] for name in graph.inputs}, variables)):
        objective, *found = graph.giving([*graph.outputs, *(x for x, _ in distances.values())]).run(
            examples, recorder.repeat
        )
        sides = [found[2 * k : 2 * k + 2] for k in range(len(layout.names))]
        for (number, (_, axes)), miss in zip(distances.items(), found[2 * len(sides) :], strict=True):
            entries = along_last(miss, axes, False)[0] if axes else miss.reshape(-1, 1)
            relations[number] = _NoDistance((*layout.shapes[number], entries.shape[1]), miss.is_complex())
            sides[number] = [left := real_numbers(entries), torch.zeros(left.shape, dtype=torch.float64)]
    for first, second in pairs.items():
        names = (layout.names[k] for k in (first, second)[:: layout.senses[first]])
        relations[first] = _Pair(layout.shapes[first], False, *names)
    kept = [k for k in range(len(sides)) if k not in pairs.values()]
    changed = dataclasses.replace(
        layout,
        names=tuple(layout.names[k] for k in kept),
        shapes=tuple(tuple(sides[k][0].shape) if k in relations else layout.shapes[k] for k in kept),
        senses=tuple(1 if k in relations else layout.senses[k] for k in kept),
        relations=tuple((place, relations[k]) for place, k in enumerate(kept) if k in relations),
    )
    return Stated(recorder.graph([objective, *(x for k in kept for x in sides[k])]), changed)
