"""A program's statement as a checked graph, traced once for each function that its code turns out to compute.

The code runs again on small examples whenever it is used. If it makes the same calls, the graph is still right.
"""

import threading
import traceback
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from types import FunctionType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.origin import is_ours
from torchsec.core.tree import concatenate, needs_gradient, rows_of, take
from torchsec.modelling import operations
from torchsec.modelling.call_log import CAPTURED
from torchsec.modelling.constraints import Entries
from torchsec.modelling.graph import Graph, Value, found_in, sources_of
from torchsec.modelling.instance import VARIABLE, Run, examples, logged_run, new_recorder, tracing
from torchsec.modelling.precision import in_double
from torchsec.modelling.recording import Recorder, users_line
from torchsec.modelling.rewriting import with_primitives
from torchsec.modelling.sides import Stated, two_sided
from torchsec.modelling.spellings import with_equalities
from torchsec.modelling.units import with_magnitudes, with_units
from torchsec.modelling.verification import Checks

_MOST_KEPT = 128


def _with_primitives(stated: Stated, examples: Mapping[str, Tensor], variables: Collection[str]) -> Stated:
    return stated._replace(graph=with_primitives(stated.graph, examples, variables))


# What makes a statement's graph of its recording, in order. Each takes it with its example inputs and its variables.
# All that follows reads the result and is `cached`: `budgets.py`, `formulation.py`, `compiling.py` and `surrogate/`.
PASSES = (with_equalities, two_sided, _with_primitives, with_units)


class TracedProblem:
    """The graph's outputs are the objective, and then the two sides of each constraint.

    Attributes:
        written: the graph as the code wrote it, before `with_primitives`. A `Relation` still has its operands there.
        operands: the same after `with_primitives`.
        magnitudes: for each relation's number, its two operands, and then the size of the terms in each.
        pinned: the inputs whose numbers the code read, so that the graph holds for those numbers alone.
        checks: what holds the graph to the code.
    """

    def __init__(
        self, recorded: Stated, examples: Mapping[str, Tensor], variables: Collection[str], pinned: frozenset[str]
    ) -> None:
        stages = [recorded]
        for apply in PASSES:
            stages.append(apply(stages[-1], examples, variables))
        *_, (self.written, _), (self.operands, _), (self.graph, self.layout) = stages
        self.pinned, self.constraints, first = pinned, Entries(self.layout), None
        self.magnitudes = {
            k: with_magnitudes(self.operands.giving(self.operands.outputs[1 + 2 * k : 3 + 2 * k]), examples, variables)
            for k, _ in self.layout.relations
        }
        if self.layout.relations:
            first = Checks(with_primitives(recorded.graph, examples, variables), *recorded, pinned)
        self.checks = Checks(self.graph, self.graph if first else self.written, self.layout, pinned, first)

    @cached_property
    def may_be_infinite(self) -> bool:
        """Whether a mask or a limit can bring in an infinity."""
        given = [x.arguments for x in self.graph.nodes], self.graph.outputs
        is_written = any(torch.as_tensor(x, device="cpu").isinf().any() for x in found_in(given, Tensor | float))
        return is_written or any(name.startswith(CAPTURED) for name in self.graph.inputs)

    @cached_property
    def value_bytes(self) -> int:
        return 16 * sum(x.shape.numel() for node in self.graph.nodes for x in node.outputs) + 16 * sum(
            x.shape.numel() for x in self.graph.inputs.values()
        )

    @cached_property
    def objective_graph(self) -> Graph:
        return self.graph.giving(self.graph.outputs[:1])

    @cached_property
    def constraint_graph(self) -> Graph:
        """With a zero in the objective's place."""
        return self.graph.giving([torch.zeros((), dtype=torch.float64, device="cpu"), *self.graph.outputs[1:]])

    @cached_property
    def units(self) -> list[Value]:
        """That of each relation."""
        return [node.outputs[0] for node in self.graph.nodes if operations.of(node).is_unit]

    def constraint_sources(self) -> list[frozenset[str]]:
        sides = self.graph.outputs[1:]
        return [sources_of(a) | sources_of(b) for a, b in zip(sides[::2], sides[1::2], strict=True)]


class Traced(NamedTuple):
    statement: TracedProblem
    captured: dict[str, Tensor]


class _Cache:
    def __init__(self) -> None:
        self.entries, self.lock = OrderedDict[Any, Any](), threading.Lock()

    def get(self, key: Any) -> Any:
        with self.lock:
            if (found := self.entries.get(key)) is not None:
                self.entries.move_to_end(key)
            return found

    def put(self, key: Any, value: Any) -> None:
        with self.lock:
            self.entries[key] = value
            if len(self.entries) > _MOST_KEPT:
                self.entries.popitem(last=False)


_STATEMENTS, _PINNED = _Cache(), _Cache()
# Each entry also holds its problem, so that the identities in its key stay in use.
_OF_THIS_CALL = ContextVar[dict[Any, tuple[Traced, Any]] | None]("traced", default=None)


@contextmanager
def traced_once() -> Iterator[None]:
    """Within one call of a solver the code stays the same, so it need not run again for each part of a batch."""
    token = _OF_THIS_CALL.set({})
    try:
        yield
    finally:
        _OF_THIS_CALL.reset(token)


def _numbers(names: Collection[str], tensors: Mapping[str, Tensor]) -> tuple[Any, ...]:
    return tuple((name, tensors[name].numpy(force=True).tobytes()) for name in sorted(names) if name in tensors)


def _attempt(problem: Any, recorded: bool, pinned: frozenset[str]) -> tuple[Recorder | None, Run]:
    """On examples, or on the first instance if the code rejects those."""
    try:
        recorder = new_recorder(problem) if recorded else None
        return recorder, logged_run(problem, examples(problem, pinned), recorder, pinned)
    except InputError:
        raise
    except Exception:
        pass
    try:
        recorder = new_recorder(problem)
        return recorder, logged_run(problem, examples(problem, problem.fields), recorder, pinned)
    except InputError:
        raise
    except Exception as error:
        line = users_line(reversed(list(traceback.walk_tb(error.__traceback__))))
        if "numpy" in str(error).lower() or "ndarray" in str(error):
            raise InputError(
                f"{line}: mixes NumPy with torch ({error!s:.200}). Use torch.as_tensor on arrays"
            ) from error
        raise InputError(f"{line}: the statement fails on one instance, with no batch axis: {error}") from error


def _traced(problem: Any) -> Traced:
    run = _attempt(problem, False, frozenset())[1]
    declared = {name for x in problem.variables.values() for name in x.pinned_fields if name in problem.fields}
    pinned, first_key = (_PINNED.get(run.key) or frozenset()) | declared, run.key
    if pinned:
        run = _attempt(problem, False, pinned)[1]
    statement = _STATEMENTS.get((run.key, _numbers(pinned, run.inputs | run.captured)))
    if statement is not None and statement.checks.still_hold(run):
        return Traced(statement, run.captured)
    while True:
        recorder, run = _attempt(problem, True, pinned)
        assert recorder is not None
        if not recorder.read:
            break
        pinned |= recorder.read
    given = {name: in_double(x.detach()) for name, x in (run.inputs | run.captured).items()}
    statement = TracedProblem(Stated(recorder.graph(run.outputs), run.layout), given, recorder.variables, pinned)
    statement.checks.at_test_points(problem, run.captured)
    _refuse_hidden_variables(statement.graph, problem)
    _PINNED.put(first_key, pinned)
    _STATEMENTS.put((run.key, _numbers(pinned, run.inputs | run.captured)), statement)
    return Traced(statement, run.captured)


def _refuse_hidden_variables(graph: Graph, problem: Any) -> None:
    for name in (name for name in problem.variables if VARIABLE + name not in graph.inputs):
        raise InputError(
            f"variables: neither the objective nor any constraint of {type(problem).__name__} uses {name!r}"
        )
    for node in (
        node
        for node in graph.nodes
        if operations.of(node).detaches and any(x.startswith(VARIABLE) for x in node.sources)
    ):
        raise InputError(f"{node.line}: detaches something that depends on a variable, which hides it from the solver")


def _own_key(problem: Any) -> Any:
    """Our own statements read nothing from outside, so their code need not run again. Others get None."""
    kind = type(problem)
    if not is_ours(kind) or not vars(kind).keys().isdisjoint(
        vars(problem).keys() - {"fields", "variables", "solution_axes"}
    ):
        return None
    classes = [x for x in kind.__mro__ if x.__module__.startswith("torchsec.problems.")]
    methods = tuple(x for ancestor in classes for x in vars(ancestor).values() if isinstance(x, FunctionType))
    if not all(is_ours(method) for method in methods):
        return None
    fields = tuple((name, problem.is_complex_field(name)) for name in problem.stated_fields())
    return (
        kind,
        methods,
        fields,
        repr([getattr(problem, name) for name in problem.option_values]),
        *problem.sizes.items(),
    )


def _copy_key(problem: Any) -> Any:
    """What the parts of a batch share."""
    fields = tuple((name, problem.is_complex_field(name)) for name in problem.stated_fields())
    others = vars(problem).keys() - problem.fields.keys() - {"batch_shape", "dtype", "has_complex_channels"}
    return type(problem), problem.device, fields, *problem.sizes.items(), *((k, id(vars(problem)[k])) for k in others)


def trace(problem: Any) -> Traced:
    """The statement of the first instance."""
    if (known := _OF_THIS_CALL.get()) is None:
        return _checked_trace(problem)
    if (key := _copy_key(problem)) not in known or known[key][0].statement.pinned:
        known[key] = _checked_trace(problem), problem
    return known[key][0]


def _checked_trace(problem: Any) -> Traced:
    if (key := _own_key(problem)) is not None and (found := _STATEMENTS.get(key)) is not None:
        return found
    with tracing(problem.device):
        traced = _traced(problem)
    if key is not None:
        _STATEMENTS.put(key, traced)
    tensors = problem.field_tensors() | traced.captured
    for name in (name for name in traced.statement.pinned if name in tensors and needs_gradient(tensors[name])):
        raise InputError(
            f"{name}: the statement reads it as a Python number or as an index, so it can have no gradient"
        )
    return traced


def by_statement(function: Callable[..., Any], problem: Any, *trees: Any) -> Any:
    """`function(traced, problem, *trees)` for a flat batch, whose instances may differ in their graphs."""
    traced = trace(problem)
    if not traced.statement.pinned or len(problem) < 2:
        return function(traced, problem, *trees)
    left, groups, answers = torch.arange(len(problem), device=problem.device), [], []
    while len(left):
        rest = problem[left]
        traced, is_alike = trace(rest), torch.ones_like(left, dtype=torch.bool)
        for tensor in (x for name, x in rest.field_tensors().items() if name in traced.statement.pinned):
            is_alike &= (tensor == tensor[0]).reshape(len(left), -1).all(1)
        is_alike[0] = True
        groups.append(left[rows_of(is_alike)])
        answers.append(function(traced, problem[groups[-1]], *take(trees, groups[-1])))
        left = left[rows_of(~is_alike)]
    return take(concatenate(answers), torch.cat(groups).argsort())


def run_batch(
    function: Callable[..., Any], inputs: dict[str, Tensor], captured: dict[str, Tensor], *others: Tensor
) -> Any:
    """`function(inputs, *others)` of one instance, for tensors with one batch axis. The captured ones have none."""
    shared = {name: in_double(x) for name, x in captured.items()}
    count = len(next(iter(inputs.values())))
    if count > 1:
        return torch.vmap(lambda own, *rest: function(own | shared, *rest))(inputs, *others)
    # An empty batch takes its shapes from a stand-in.
    first = (lambda x: x[0]) if count else (lambda x: x.sum(0) + 1)
    outputs = function({name: first(x) for name, x in inputs.items()} | shared, *map(first, others))
    return tuple(x[None][:count] for x in outputs)


def joined_sides(outputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor, Tensor]:
    """From a graph's outputs: the objective, and all that is used and all limits, each as one vector."""
    nothing = outputs[0].new_zeros(0)
    return outputs[0], torch.cat([nothing, *outputs[1::2]]), torch.cat([nothing, *outputs[2::2]])
