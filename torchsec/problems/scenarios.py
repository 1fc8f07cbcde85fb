"""A program's own statement on several scenarios of some of its fields, which the kernel solves like any other.

A `Criterion` makes one objective of the scenarios' objectives, and one constraint of each that depends on them.
"""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.fields import Field
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.tree import detach
from torchsec.modelling import Program
from torchsec.modelling.constraints import Constraint, as_operand
from torchsec.modelling.declaration import drop_shortcuts
from torchsec.modelling.graph import Graph, sources_of
from torchsec.modelling.restating import as_stated, restated, subclass
from torchsec.modelling.statement import Traced, run_batch, trace
from torchsec.problems.artificial_noise import ArtificialNoiseWiretap
from torchsec.problems.ris import RisWiretap

_DRAWN, _AXIS = "drawn_", "draws of the errors"


@dataclass(frozen=True)
class Criterion:
    """By default the mean objective, with every constraint held in every scenario."""

    def objective(self, values: Tensor, minimise: bool) -> Tensor:
        return values.mean()

    def constraint(self, problem: Any, name: str, given: Constraint) -> Constraint:
        """The sides have the scenarios first."""
        return given


class Design(NamedTuple):
    """For some scenarios. The multipliers [B, C] are summed over them."""

    solution: Any
    status: Tensor
    value: Tensor
    multipliers: Tensor
    stated: Any = ()


def projected(stated: Any, start: Any, is_changed: bool) -> Design:
    """One round of a projection."""
    found = stated._project(start)
    is_met = stated._violation(detach(found)) <= FEASIBILITY_TOLERANCE
    blank = torch.zeros_like(is_met, dtype=torch.float64)
    return Design(found, torch.where(is_met, Status.FEASIBLE, Status.NOT_FOUND), blank, blank)


def uncertain_constraints(traced: Traced, names: Collection[str]) -> tuple[str, ...]:
    pairs = zip(traced.statement.layout.names, traced.statement.constraint_sources(), strict=True)
    return tuple(name for name, sources in pairs if not sources.isdisjoint(names))


def has_uncertain_objective(traced: Traced, names: Collection[str]) -> bool:
    return not sources_of(traced.statement.graph.outputs[0]).isdisjoint(names)


@cache
def _over_scenarios(
    kind: Any,
    criterion: Criterion,
    uncertain: tuple[str, ...],
    is_objective_uncertain: bool,
    varying: tuple[str, ...],
    further: tuple[tuple[str, tuple[int, ...]], ...],
) -> Any:
    def for_each(self: Any, function: Any) -> Any:
        drawn = {name: getattr(self, _DRAWN + name) for name in uncertain}
        return torch.vmap(lambda fields: function(as_stated(self.as_instance(fields), kind)))(drawn)

    def objective(self: Any, x: Any) -> Any:
        if not is_objective_uncertain:
            return as_stated(self, kind).objective(x)
        values = for_each(self, lambda one: one.objective(x).reshape(()))
        return criterion.objective(values.real if values.is_complex() else values, kind.minimise)

    def constraints(self: Any, x: Any) -> Any:
        def sides(one: Any) -> list[tuple[Tensor, ...]]:
            given = (one.inequality() for name, one in one.constraints(x).items() if str(name) in varying)
            return [torch.broadcast_tensors(*(as_operand("constraint", side) for side in own[:2])) for own in given]

        stated = {str(name): one for name, one in (as_stated(self, kind).constraints(x) or {}).items()}
        for name, (amount, limit) in zip(varying, for_each(self, sides) if varying else (), strict=True):
            stated[name] = criterion.constraint(self, name, Constraint(amount, limit, stated[name].inequality().sense))
        return stated

    def sufficient_ranks(self: Program) -> dict[str, int]:
        """What suffices for one channel need not for many. An exactly known receiver still limits the streams."""
        if kind not in (ArtificialNoiseWiretap, RisWiretap) or not set(uncertain) <= {"h_eve", "h_ris_eve"}:
            return {}
        return {"covariance": self.sizes["Nb"], "noise_covariance": self.sizes["Nt"]}

    own = {name: kind.fields[name] for name in uncertain}
    drawn = {_DRAWN + k: dataclasses.replace(x, axes=(_AXIS, *x.axes), limit=None) for k, x in own.items()}
    fields = {**kind.fields, **drawn, **{name: Field("number", shape) for name, shape in further}}
    made: Any = subclass(kind, {}, objective=objective, constraints=constraints, starts=kind.starts)
    made.fields = fields
    drop_shortcuts(made, Program)
    made.sufficient_ranks = sufficient_ranks
    return made


def over_scenarios(inner: Any, drawn: Mapping[str, Tensor], criterion: Criterion, **further: Tensor) -> Any:
    """For a flat batch, scenarios [B, S, ...] of some fields, and further real fields that the criterion reads."""
    traced, shapes = trace(inner), tuple((name, tuple(x.shape[1:])) for name, x in further.items())
    dependence = has_uncertain_objective(traced, drawn), uncertain_constraints(traced, drawn)
    kind = _over_scenarios(inner.__class__, criterion, (*drawn,), *dependence, shapes)
    stated = restated(inner, kind, {_DRAWN + name: x for name, x in drawn.items()} | further)
    stated.sizes = inner.sizes | {_AXIS: next(iter(drawn.values())).shape[1]}
    return stated


def scenario_count(stated: Any) -> int:
    return int(stated.sizes[_AXIS])


def run_on_scenarios(
    graph: Graph, traced: Traced, inner: Any, drawn: Mapping[str, Tensor], solution: Any
) -> tuple[Tensor, ...]:
    """Each output [B, S, ...]. What no drawn field moves, such as the beams through a surface, is computed once."""

    def of_an_instance(inputs: dict[str, Tensor], *fields: Tensor) -> Any:
        return torch.vmap(lambda own: graph.run(inputs | own))(dict(zip(drawn, fields, strict=True)))

    return run_batch(of_an_instance, inner.graph_inputs(solution._asdict()), traced.captured, *drawn.values())
