"""A statement in the free real coordinates of the variables that are not held."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.kernels.statement.layout import DIRECT, INDEPENDENT, THROUGH_CHANNEL, TOTAL
from torchsec.modelling import operations
from torchsec.modelling.budgets import totals_of
from torchsec.modelling.caching import cached
from torchsec.modelling.graph import Graph, Node, Value, call, sources_of
from torchsec.modelling.instance import VARIABLE
from torchsec.modelling.kinks import Kink, TopSum
from torchsec.modelling.statement import Traced, TracedProblem, joined_sides, run_batch, trace
from torchsec.modelling.variable import Variable

# A covariance starts as the product of factors with this many columns, or with as many as a matrix receiver can use.
_FIRST_RANK = 2
# A column of a factor is in use if it has this share of the power that the variable could have.
_USED_SHARE = 1e-5


class Factor(NamedTuple):
    """A covariance's factor that might do with more columns."""

    name: str
    number: int  # among the free variables
    places: slice
    shape: tuple[int, ...]


def _formulation_key(statement: TracedProblem, problem: Any, ranks: Mapping[str, int] | None = None) -> tuple[Any, ...]:
    declared = repr((problem.variables, problem.sufficient_ranks(), problem.option_values))
    return statement, declared, tuple((ranks or {}).items()), *problem.fields.items()


class Formulation:
    """`ranks` gives the number of columns in the factor of each covariance."""

    def __init__(self, statement: TracedProblem, problem: Any, ranks: Mapping[str, int]) -> None:
        self.statement, self.ranks, self.names = statement, dict(ranks), list(problem.free_variables())
        self.varying = frozenset(VARIABLE + name for name in self.names)
        self._resolved: dict[str, Variable] = {}
        variables = self.variables(problem)
        # A bound that is a field differs from one problem to the next.
        self._resolved = {name: x for name, x in variables.items() if not x.has_tensors}
        self.widths = [variable.width for variable in variables.values()]
        ends = np.cumsum([0, *self.widths])
        self.factors = [
            Factor(name, number, slice(*ends[number : number + 2]), x.coordinate_shape[:-1])
            for number, (name, x) in enumerate(variables.items())
            if 0 < x.rank < min(x.shape[-1], problem.sufficient_ranks().get(name, math.inf))
        ]
        self.kinks: dict[Value, np.ndarray] = {}
        self.kink_count, self.kink_kinds = 0, list[type[Kink]]()
        for node in statement.graph.nodes:
            if (kink := operations.of(node).kink) and node.sources & self.varying:
                self.kinks[node.outputs[0]] = self.kink_count + np.arange(kink.weight_count(node))
                self.kink_count += kink.weight_count(node)
                self.kink_kinds.append(kink)
        # Those that a search holds come first.
        units = sorted((x for x in statement.graph.nodes if operations.of(x).is_unit), key=lambda x: not x.arguments[2])
        self.units, self.held_units = [x.outputs[0] for x in units], sum(x.arguments[2] for x in units)
        self.has_matrix_inequalities = self.held_units < len(self.units)
        self.dependence = self._dependence(problem)
        self.constraints = statement.constraints

    @staticmethod
    @cached(_formulation_key)
    def of(statement: TracedProblem, problem: Any, ranks: Mapping[str, int] | None = None) -> "Formulation":
        return Formulation(statement, problem, ranks or _first_ranks(statement, problem))

    def _dependence(self, problem: Any) -> np.ndarray:
        """How each entry of the constraints depends on each variable, [V, C]."""
        channels = {name for name, field in problem.fields.items() if field.kind == "channel"}
        layout, columns = self.statement.layout, [np.zeros((len(self.names), 0), np.int64)]
        totals = totals_of(trace(problem), problem)

        def dependence(number: int, sources: frozenset[str], name: str) -> int:
            if VARIABLE + name not in sources:
                return INDEPENDENT
            if sources & channels:
                return THROUGH_CHANNEL
            return TOTAL if (number, name) in totals else DIRECT

        for number, (sources, shape) in enumerate(zip(self.statement.constraint_sources(), layout.shapes, strict=True)):
            column = [dependence(number, sources, name) for name in self.names]
            columns.append(np.repeat(np.array(column)[:, None], math.prod(shape), 1))
        return np.concatenate(columns, 1)

    def turns_a_phase(self) -> list[bool]:
        """For each variable, whether it is real and does so, as a position does. That makes for many local optima."""
        nodes, inputs = self.statement.graph.nodes, self.statement.graph.inputs
        sources = frozenset().union(*(node.sources for node in nodes if operations.of(node).is_periodic(node)))
        return [VARIABLE + name in sources and not inputs[VARIABLE + name].dtype.is_complex for name in self.names]

    def has_top_sums(self) -> bool:
        """The second-order method has no form of those."""
        return any(issubclass(kind, TopSum) for kind in self.kink_kinds)

    def has_unknown_operations(self) -> bool:
        """Whether a variable meets an operation that the tape lacks. Those that it has are all continuous."""
        return any(
            node.sources & self.varying and not operations.is_lowered(node) for node in self.statement.graph.nodes
        )

    def variables(self, problem: Any) -> dict[str, Variable]:
        resolved = {name: self._resolved.get(name) or problem.variables[name].resolved(problem) for name in self.names}
        for name, rank in self.ranks.items():
            resolved[name].rank = rank
        return resolved

    def pieces(self, problem: Any, y: Tensor) -> list[tuple[str, Variable, Tensor]]:
        pairs = zip(self.variables(problem).items(), y.split_with_sizes(self.widths, -1), strict=True)
        return [(name, x, piece.reshape(y.shape[:-1] + x.coordinate_shape)) for (name, x), piece in pairs]

    def decode(self, problem: Any, y: Tensor) -> Any:
        parts = {name: problem.typed(name, x) for name, x in problem.held().items()}
        return problem.solution_type(**parts, **{name: x.decode(piece) for name, x, piece in self.pieces(problem, y)})

    def encode(self, problem: Any, solution: Mapping[str, Tensor]) -> Tensor:
        """For a problem with one batch axis."""
        parts = (x.flat(x.encode(problem.typed(name, solution[name]))) for name, x in self.variables(problem).items())
        return torch.cat(list(parts), 1)

    def uses_all_columns(self, y: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """For each of the `factors` and each instance, [F, B]."""
        found = np.zeros((len(self.factors), len(y)), bool)
        for row, (_, number, places, shape) in zip(found, self.factors, strict=True):
            own, least = y[:, places], _USED_SHARE * scales[:, number] ** 2
            power = (own * own).sum(1)
            if (is_sent := (least < power) & (power < math.inf)).any():
                factor = own[is_sent].view(complex).reshape(-1, math.prod(shape[:-2]), *shape[-2:])
                weakest = np.linalg.eigvalsh(factor.conj().swapaxes(2, 3) @ factor)[..., 0]
                row[is_sent] = weakest.max(1) > least[is_sent]
        return found

    def norms(self, y: Tensor) -> Tensor:
        """Of each variable's coordinates, [B, V]."""
        return torch.stack([piece.norm(dim=1) for piece in y.split(self.widths, 1)], 1)

    def by_coordinate(self, by_variable: Tensor) -> Tensor:
        return by_variable.repeat_interleave(torch.tensor(self.widths, device=by_variable.device), -1)

    @cached(lambda self, count: (self, count))
    def _in_given_units(self, count: int) -> Graph:
        """The kinks on the way to a unit stay, so that each has its place among the reports."""
        graph, given = self.statement.graph, self.units[:count]
        inputs = graph.inputs | {str(k): x for k, x in enumerate(given)}
        whole = Graph(inputs, [x for x in graph.nodes if x.outputs[0] not in given], ())
        return whole.giving([*graph.outputs, *self.kinks])._replace(outputs=graph.outputs)

    def units_at(self, traced: Traced, problem: Any, y: Tensor, count: int) -> tuple[Tensor, ...]:
        """The first so many of the `units`."""
        if not count:
            return ()
        inputs = problem.graph_inputs(self.decode(problem, y)._asdict())
        return run_batch(self.statement.graph.giving(self.units[:count]).run, inputs, traced.captured)

    def run(
        self,
        traced: Traced,
        problem: Any,
        y: Tensor,
        rule: Callable[..., Any] | None = None,
        *by_kink: Tensor,
        units: Sequence[Tensor] = (),
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The objective [B], what each constraint uses and its limit [B, C], and what the rule reports [B, kinks].

        `rule(kink, *by_kink)` gives a kink's value and a report. By default each kink is exact, and the units
        are those of the point.
        """
        return self.run_at(traced, problem, self.decode(problem, y)._asdict(), rule, *by_kink, units=units)

    def run_at(
        self,
        traced: Traced,
        problem: Any,
        solution: Mapping[str, Tensor],
        rule: Callable[..., Any] | None = None,
        *by_kink: Tensor,
        units: Sequence[Tensor] = (),
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        graph = self._in_given_units(len(units)) if units else self.statement.graph

        def one(inputs: dict[str, Tensor], *given: Tensor) -> tuple[Tensor, ...]:
            reports, settings = [], given[len(units) :]
            inputs = inputs | {str(k): x for k, x in enumerate(given[: len(units)])}

            def apply(node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
                exact = call(node, arguments, options)
                if rule is None or not len(places := self.kinks.get(node.outputs[0], range(0))):
                    return exact
                is_masked, kind = None, cast(type[Kink], operations.of(node).kink)
                if self.statement.may_be_infinite:
                    is_masked, arguments = kind.masked(arguments)
                kink = kind(arguments, exact, not sources_of(node.arguments[-1]) & self.varying)
                value, report = rule(kink, *(x[places[0] : places[-1] + 1].reshape(kink.z.shape) for x in settings))
                reports.append(report.expand(kink.z.shape).reshape(-1))
                return value if is_masked is None else exact.where(is_masked, value)

            outputs = joined_sides(graph.run(inputs, apply))
            return *outputs, torch.cat([outputs[1][:0], *reports])

        return run_batch(one, problem.graph_inputs(solution), traced.captured, *units, *by_kink)


def full_ranks(problem: Any) -> dict[str, int]:
    return {name: rank for name, x in problem.free_variables().items() if (rank := x.resolved(problem).rank)}


def _first_ranks(statement: TracedProblem, problem: Any) -> dict[str, int]:
    ranks = {}
    for name, variable in problem.free_variables().items():
        if size := variable.resolved(problem).rank:
            inverted = (node for node in statement.graph.nodes if operations.of(node).inverts)
            receivers = [node.arguments[0].shape[-1] for node in inverted if VARIABLE + name in node.sources]
            ranks[name] = min(size, problem.sufficient_ranks().get(name) or max([_FIRST_RANK, *receivers]))
    return ranks


def offers_starts(problem: Any) -> bool:
    return type(problem).starts.__module__ != "torchsec.modelling.program"


def offered_starts(formulation: Formulation, problem: Any) -> Tensor | None:
    """The coordinates [B, S, n] of the starts that the statement offers."""
    if not offers_starts(problem):
        return None
    points = []
    with torch.no_grad():
        for one in (problem[row : row + 1] for row in range(len(problem))):
            offered = one.as_instance({name: x[0] for name, x in one.field_tensors().items()}).starts()
            for start in [offered] if isinstance(offered, Mapping) else offered:
                parts = start._asdict() if hasattr(start, "_asdict") else start
                if not isinstance(parts, Mapping) or not parts.keys() >= set(problem.variables):
                    raise InputError(f"starts: each must give a tensor for all of {', '.join(problem.variables)}")
                checked = one.with_solution(tuple(parts[name] for name in problem.variables), "starts")[1]
                points.append(formulation.encode(one, checked._asdict()))
    if len(points) % len(problem):
        raise InputError("starts: must offer as many for each instance")
    return torch.cat(points).view(len(problem), -1, points[0].shape[1]) if points else None
