"""What a statement's relations, such as its equalities, make of an instance and of an answer."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.result import ConstraintReport
from torchsec.core.transforms import in_transform
from torchsec.core.tree import flattened, unflattened
from torchsec.modelling import operations
from torchsec.modelling.caching import cached
from torchsec.modelling.compiling import Optimum
from torchsec.modelling.constraints import Duals, Relation
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.graph import Graph
from torchsec.modelling.instance import example, place_of
from torchsec.modelling.statement import Traced, TracedProblem, run_batch

# A fault is sought with the variables' coordinates at each of these sizes, so that no term hides another.
_SIZES = (1e-12, 1e12)


@torch.no_grad()
def refuse_faults(traced: Traced, problem: Any) -> None:
    layout = traced.statement.layout
    for number, relation in (x for x in layout.relations if x[1].has_faults and not in_transform()):
        graph, flat, points = traced.statement.magnitudes[number], problem.flatten().in_double(), []
        for size in _SIZES:
            point = {}
            for seed, (name, variable) in enumerate(flat.variables.items()):
                own = variable.resolved(flat)
                point[name] = own.decode(size * example(own.coordinate_shape, False, flat.device, seed)).expand(
                    len(flat), *own.shape
                )
            points.append(flat.graph_inputs(point | flat.held()))
        inputs = {name: torch.cat([x[name] for x in points]) for name in points[0]}
        if cause := relation.fault(*run_batch(graph.run, inputs, traced.captured)[::2]):
            raise InputError(f"constraint {layout.names[number]!r}{place_of(problem.constraints)}: {cause}")


class _Parts(NamedTuple):
    """Of one relation in a statement."""

    operands: Graph
    unit: Graph
    kink: Any  # the value that its sides end in, if that is one


@cached(lambda statement, number: (statement, number))
def _parts(statement: TracedProblem, number: int) -> _Parts:
    nodes = statement.graph.giving([statement.graph.outputs[1 + 2 * number]]).nodes[::-1]
    unit = next(x.outputs[0] for x in nodes if operations.of(x).is_unit)
    operands = statement.operands.giving(statement.operands.outputs[1 + 2 * number : 3 + 2 * number])
    return _Parts(
        operands, statement.graph.giving([unit]), next((x.outputs[0] for x in nodes if operations.of(x).kink), None)
    )


def _evaluated(formulation: Formulation, traced: Traced, problem: Any, y: Tensor, number: int) -> tuple[Tensor, ...]:
    (operands, unit, _), flat = _parts(traced.statement, number), problem.flatten().in_double()
    inputs = flat.graph_inputs(formulation.decode(flat, flattened(y, problem.batch_shape).nan_to_num(0.0))._asdict())
    found = run_batch(lambda x: (*operands.run(x), *unit.run(x)), inputs, traced.captured)
    return unflattened(found, problem.batch_shape)


def _duals(
    formulation: Formulation, traced: Traced, problem: Any, optimum: Optimum
) -> Iterator[tuple[int, Relation, Duals, Any]]:
    """With the places of each one's weights."""
    for number, relation in traced.statement.layout.relations:
        own = formulation.constraints.places[number]
        kink = formulation.kinks.get(_parts(traced.statement, number).kink)
        sides = (x[..., own] for x in (optimum.used, optimum.limit, optimum.multipliers))
        evaluate = partial(_evaluated, formulation, traced, problem, optimum.coordinates, number)
        duals = Duals._make([*sides, None if kink is None else optimum.weights[..., kink], evaluate])
        yield number, relation, duals, kink


@torch.no_grad()
def report(formulation: Formulation, traced: Traced, problem: Any, optimum: Optimum) -> ConstraintReport:
    layout, found = traced.statement.layout, _duals(formulation, traced, problem, optimum)
    stated = tuple(x for number, relation, duals, _ in found for x in relation.report(layout.names[number], duals))
    return ConstraintReport(layout, optimum.used, optimum.limit, optimum.multipliers, stated)


def from_cones(formulation: Formulation, traced: Traced, problem: Any, optimum: Optimum) -> Optimum:
    """With the multipliers of a cone program taken into the relations' units."""
    multipliers, weights = optimum.multipliers.clone(), optimum.weights.clone()
    for number, relation, duals, kink in _duals(formulation, traced, problem, optimum):
        multipliers[:, formulation.constraints.places[number]], own = relation.from_cones(duals)
        if kink is not None and own is not None:
            weights[:, kink] = own
    return optimum._replace(multipliers=multipliers, weights=weights)
