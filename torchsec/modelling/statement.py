"""A program's statement as a checked graph, traced once for each function that its code turns out to compute.

The code runs again on small examples whenever it is used. If it makes the same calls, the graph is still right.
"""

import threading
import traceback
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property, lru_cache
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.origin import is_ours
from torchsec.core.result import ConstraintLayout
from torchsec.core.transforms import outside_transforms
from torchsec.core.tree import concatenate, needs_gradient, rows_of, take
from torchsec.modelling.constraints import Constraint
from torchsec.modelling.graph import Graph, sources_of
from torchsec.modelling.primitives import with_primitives
from torchsec.modelling.recording import CallLog, Recorder, in_double, users_line
from torchsec.modelling.sides import two_sided

# The prefix of a variable's name among a graph's inputs, where a field may have the same name.
VARIABLE = "x."
_MOST_KEPT = 128


class Statement:
    """The graph's outputs are the objective, and then the two sides of each constraint.

    Attributes:
        written: the graph as the code wrote it, before `with_primitives`.
        pinned: the inputs whose numbers the code read, so that the graph holds for those numbers alone.
        derived: what has been built from the graph.
    """

    def __init__(self, graph: Graph, written: Graph, layout: ConstraintLayout, pinned: frozenset[str]) -> None:
        self.graph, self.written, self.layout, self.pinned = graph, written, layout, pinned
        self.derived: dict[Any, Any] = {}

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

    def constraint_sources(self) -> list[frozenset[str]]:
        sides = self.graph.outputs[1:]
        return [sources_of(a) | sources_of(b) for a, b in zip(sides[::2], sides[1::2], strict=True)]


class Traced(NamedTuple):
    statement: Statement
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


@contextmanager
def tracing(device: torch.device, *, uses_transforms: bool = False) -> Iterator[None]:
    """For building what is kept. It switches `torch.func` off, unless the work itself needs that."""
    with ExitStack() as stack:
        if not uses_transforms:
            stack.enter_context(outside_transforms())
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        if torch.get_default_device() != device:
            stack.enter_context(device)
        yield


@lru_cache(maxsize=256)
def example(shape: tuple[int, ...], is_complex: bool, device: torch.device, seed: int = 0) -> Tensor:
    """Numbers that no ordinary formula fails on."""
    drawn = np.random.default_rng(seed).uniform(0.1, 0.9, (2, *shape))
    return torch.tensor(drawn[0] + 1j * (drawn[1] - 0.5) if is_complex else drawn[0], device=device)


def examples(problem: Any, actual: Collection[str]) -> dict[str, Tensor]:
    """Of one instance. The fields named as `actual` are the first instance's."""
    inputs, first = {}, (0,) * len(problem.batch_shape)
    for seed, (name, tensor) in enumerate(problem.stated_fields().items()):
        is_complex = problem.is_complex_field(name)
        if name in actual and tensor.numel():
            inputs[name] = tensor[first].detach().to(torch.complex128 if is_complex else torch.float64, copy=True)
        else:
            inputs[name] = example(tuple(tensor.shape[len(first) :]), is_complex, problem.device, seed).clone()
    for seed, (name, variable) in enumerate(problem.variables.items(), 100):
        point = example(tuple(problem.shape_of(variable.axes)), variable.is_complex, problem.device, seed)
        inputs[VARIABLE + name] = point @ point.mH if variable.axes != variable.declared_axes else point.clone()
    return inputs


def _real(label: str, x: Any) -> Tensor:
    if not isinstance(x, Tensor | int | float | np.ndarray | np.number | list | tuple):
        raise InputError(f"{label}: must be a tensor or a number, got {type(x).__name__}")
    if isinstance(x, list | tuple) and _holds_tensors(x):
        x = torch.stack(x)
    tensor = x if isinstance(x, Tensor) else torch.tensor(np.array(x) * 1.0)
    if tensor.is_complex():
        raise InputError(f"{label}: is complex. Take its .real if it is real in truth, or else its .abs()")
    return tensor.double()


def _holds_tensors(x: Any) -> bool:
    return isinstance(x, list | tuple) and bool(x) and isinstance(x[0], Tensor)


def _where(method: Any) -> str:
    code = getattr(method, "__code__", None)
    return f" ({code.co_filename.rpartition('/')[2]}, line {code.co_firstlineno})" if code else ""


def _evaluated(problem: Any, inputs: Mapping[str, Tensor]) -> tuple[list[Tensor], ConstraintLayout]:
    one = problem.as_instance({name: x for name, x in inputs.items() if not name.startswith(VARIABLE)})
    x = problem.solution_type(*(inputs[VARIABLE + name] for name in problem.variables))
    label = f"objective{_where(one.objective)}"
    if (objective := _real(label, one.objective(x))).numel() != 1:
        raise InputError(f"{label}: must be one number, but has shape {tuple(objective.shape)}; take a sum or an amin")
    stated, outputs, shapes = one.constraints(x), [objective.reshape(())], []
    if not isinstance(stated := {} if stated is None or (isinstance(stated, list) and not stated) else stated, Mapping):
        raise InputError(f"constraints{_where(one.constraints)}: must return a dict like {{'power': at_most(a, b)}}")
    for name, constraint in stated.items():
        label = f"constraint {name!r}{_where(one.constraints)}"
        if not isinstance(constraint, Constraint):
            raise InputError(f"{label}: write it as at_most(used, limit) or at_least(reached, floor)")
        sides = _real(label, constraint.amount), _real(label, constraint.limit)
        try:
            shapes.append(np.broadcast_shapes(*(side.shape for side in sides)))
        except ValueError:
            raise InputError(f"{label}: its sides have the shapes {[tuple(side.shape) for side in sides]}") from None
        outputs += [side.expand(shapes[-1]).reshape(-1) for side in sides]
    return outputs, ConstraintLayout(tuple(map(str, stated)), tuple(shapes), tuple(x.sense for x in stated.values()))


def _run(problem: Any, actual: Collection[str], recorder: Recorder | None, pinned: Collection[str]) -> Any:
    """The key that stands for the function, the inputs, the outputs and their layout."""
    inputs = examples(problem, actual)
    log = CallLog(inputs, recorder, pinned)
    with ExitStack() as stack:
        if recorder is not None:
            for name in (name for name in inputs if name not in pinned):
                recorder.add_input(name, inputs[name])
            stack.enter_context(recorder)
        with log:
            outputs, layout = _evaluated(problem, inputs)
        ends = log.described(outputs)
    shapes = tuple((name, x.shape, x.dtype) for name, x in inputs.items())
    return (shapes, tuple(log.calls), ends, layout), inputs, log.captured, outputs, layout


def _numbers(names: Collection[str], tensors: Mapping[str, Tensor]) -> tuple[Any, ...]:
    return tuple((name, tensors[name].numpy(force=True).tobytes()) for name in sorted(names) if name in tensors)


def _attempt(problem: Any, recorded: bool, pinned: frozenset[str]) -> tuple[Recorder | None, Any]:
    """On examples, or on the first instance if the code rejects those."""
    variables = [VARIABLE + name for name in problem.variables]
    try:
        recorder = Recorder(variables) if recorded else None
        return recorder, _run(problem, pinned, recorder, pinned)
    except InputError:
        raise
    except Exception:
        pass
    try:
        recorder = Recorder(variables)
        return recorder, _run(problem, problem.fields, recorder, pinned)
    except InputError:
        raise
    except Exception as error:
        line = users_line(reversed(list(traceback.walk_tb(error.__traceback__))))
        raise InputError(f"{line}: the statement fails on one instance, with no batch axis: {error}") from error


def _traced(problem: Any) -> Traced:
    key, inputs, captured, _, _ = _attempt(problem, False, frozenset())[1]
    pinned, first_key = _PINNED.get(key) or frozenset(), key
    if pinned:
        key, inputs, captured, _, _ = _attempt(problem, False, pinned)[1]
    if (statement := _STATEMENTS.get((key, _numbers(pinned, inputs | captured)))) is not None:
        return Traced(statement, captured)
    while True:
        recorder, (key, inputs, captured, outputs, layout) = _attempt(problem, True, pinned)
        assert recorder is not None
        if not recorder.read:
            break
        pinned |= recorder.read
    given = {name: in_double(x.detach()) for name, x in (inputs | captured).items()}
    written = two_sided(recorder.graph(outputs), given, recorder.variables)
    graph = with_primitives(written, given, recorder.variables)
    for name in (name for name in problem.variables if VARIABLE + name not in graph.inputs):
        raise InputError(
            f"variables: neither the objective nor any constraint of {type(problem).__name__} uses {name!r}"
        )
    for node in (
        node for node in graph.nodes if node.name == "detach" and any(x.startswith(VARIABLE) for x in node.sources)
    ):
        raise InputError(f"{node.line}: detaches something that depends on a variable, which hides it from the solver")
    statement = Statement(graph, written, layout, pinned)
    _PINNED.put(first_key, pinned)
    _STATEMENTS.put((key, _numbers(pinned, inputs | captured)), statement)
    return Traced(statement, captured)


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


def trace(problem: Any) -> Traced:
    """The statement of the first instance."""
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
