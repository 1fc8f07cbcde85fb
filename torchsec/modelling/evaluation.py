"""A statement's outputs and their gradient at given points, in the user's own variables, on a tape or in torch.

A point is the n real numbers in the free variables' entries. Outputs are vectors as in `differences.py`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchsec.kernels import batch
from torchsec.kernels.tape import Inputs, Tape
from torchsec.modelling.analysis import Analysis, joined
from torchsec.modelling.caching import cached
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.graph import Graph, Value
from torchsec.modelling.instance import VARIABLE, tracing
from torchsec.modelling.kinks import Kink
from torchsec.modelling.lowering import Lowering
from torchsec.modelling.precision import in_double
from torchsec.modelling.statement import Traced, run_batch
from torchsec.modelling.variable import Variable


class InputSlots(NamedTuple):
    """On a tape: the slots of each input, and of each value that torch computes beforehand."""

    named: dict[str, np.ndarray]
    hosted: Graph
    hosted_slots: list[np.ndarray]

    @classmethod
    def of(cls, graph: Graph, lowering: Lowering, named: dict[str, np.ndarray], renumbered: np.ndarray) -> "InputSlots":
        hosted = graph.giving([value for value, _ in lowering.hosted])
        return cls({k: renumbered[x] for k, x in named.items()}, hosted, [renumbered[x] for _, x in lowering.hosted])

    def filled(self, traced: Traced, problem: Any) -> Inputs:
        given = problem.stated_fields() | {VARIABLE + k: problem.typed(k, x) for k, x in problem.held().items()}
        tensors = [(slots, given[k], len(problem.batch_shape)) for k, slots in self.named.items() if k in given]
        tensors += [(self.named[name], x, 0) for name, x in traced.captured.items() if name in self.named]
        if self.hosted_slots:
            flat = problem.flatten().in_double()
            with torch.no_grad():
                hosted = run_batch(self.hosted.run, flat.graph_inputs(flat.held()), traced.captured)
            tensors += [(slots, x, 1) for slots, x in zip(self.hosted_slots, hosted, strict=True)]
        return _as_inputs(tensors)


def _as_inputs(tensors: Sequence[tuple[np.ndarray, Tensor, int]]) -> Inputs:
    """From each input's slots, its values, and the number of their batch axes."""
    groups: list[tuple[list[np.ndarray], list[np.ndarray]]] = [([np.zeros(0, np.int64)], []) for _ in range(2)]
    for slots, tensor, rank in tensors:
        is_complex = len(slots) > tensor.shape[rank:].numel()
        rows = batch.field_rows(in_double(tensor), tensor.ndim - rank, complex if is_complex else float)
        groups[len(rows) > 1][0].append(slots)
        groups[len(rows) > 1][1].append(rows.reshape(len(rows), -1).view(float))
    joined = ((np.concatenate(x)[None], np.concatenate(values or [np.zeros((1, 0))], 1)) for x, values in groups)
    return Inputs(*(x for pair in joined for x in pair))


class Lowered(NamedTuple):
    """A graph on a tape. Each array of slots has a leading axis of length 1."""

    tape: Tape
    inputs: InputSlots
    point_slots: np.ndarray
    output_slots: np.ndarray
    kinks: np.ndarray  # the given number of each kink on the tape

    def read(self, inputs: Inputs, points: np.ndarray, weights: tuple[np.ndarray, np.ndarray] | None = None) -> Any:
        """At points [B, P, n]. Weights [B, ·] of the kinks and [B, Q, m] of the outputs ask for Q gradients too."""
        from torchsec.kernels.evaluation import Evaluation, Readings

        (count, many, size), width = points.shape, self.output_slots.size
        points = np.require(points, float, ["C", "W"])
        on_kinks, on_outputs = map(np.ascontiguousarray, weights or (np.zeros((1, 0)), np.zeros((1, 0, width))))
        shapes = (many, width), (on_outputs.shape[1], width), (on_outputs.shape[1], size)
        answer = Readings(*(np.empty((count, *shape)) for shape in shapes))
        batch.run(
            Evaluation(self.tape, inputs, self.point_slots, self.output_slots, points, on_kinks, on_outputs),
            answer,
            count,
        )
        return answer


def lowered(graph: Graph, varying: Sequence[str], kinks: Mapping[Value, np.ndarray]) -> Lowered:
    """A complex output takes two slots."""
    lowering, values, slots = Lowering(frozenset(varying), kinks), {}, {}
    for name in dict.fromkeys([*varying, *graph.inputs]):
        value = graph.inputs[name]
        values[name], slots[name] = lowering.new_input(value.shape, value.dtype.is_complex, name in varying)
    outputs = np.concatenate([lowering.real_slots(x).ravel() for x in lowering.lower(graph, values)])
    builder, none = lowering.arithmetic.builder, np.zeros(0, np.int64)
    inputs = np.concatenate([none, *slots.values(), *(x for _, x in lowering.hosted)])
    tape, renumbered, numbers = builder.finish(inputs, outputs, none)
    point = np.concatenate([none, *(slots.pop(name) for name in varying)])
    placed = InputSlots.of(graph, lowering, slots, renumbered)
    return Lowered(tape, placed, renumbered[point][None], renumbered[outputs][None], numbers)


def tape_giving(analysis: Analysis, point: np.ndarray, slots: np.ndarray) -> Lowered:
    """For reading some of the slots of an analysis, with those of `point` as the point."""
    lowering, none = analysis.lowering, joined([])
    named = {name: x.ravel() for name, x in analysis.inputs.items() if name not in analysis.variables}
    inputs = joined([point, *named.values(), *(x for _, x in lowering.hosted)])
    tape, renumbered, _ = lowering.arithmetic.builder.finish(inputs, slots, none)
    placed = InputSlots.of(analysis.graph, lowering, named, renumbered)
    return Lowered(tape, placed, renumbered[point][None], renumbered[slots][None], none)


def on_kernel(graph: Graph, inputs: Mapping[str, Tensor]) -> list[Tensor]:
    """The one output of a graph, for finding the operation at which the kernel differs from it."""
    varying = [name for name in graph.inputs if name.startswith(VARIABLE)]
    found = lowered(graph, varying, {})
    tensors = [(slots, inputs[name], 0) for name, slots in found.inputs.named.items()]
    tensors += [(x, y, 0) for x, y in zip(found.inputs.hosted_slots, found.inputs.hosted.run(inputs), strict=True)]
    point = packed([inputs[name].numpy(force=True) for name in varying] or [np.zeros(0)], 1)[None]
    outputs = torch.from_numpy(found.read(_as_inputs(tensors), point).outputs.ravel())
    return [
        (outputs.view(torch.complex128) if graph.outputs[0].dtype.is_complex else outputs).view(graph.outputs[0].shape)
    ]


def packed(parts: Sequence[np.ndarray], count: int) -> np.ndarray:
    """The points [B, n] that these variables make."""
    return np.concatenate([np.ascontiguousarray(x).reshape(count, -1).view(float) for x in parts], 1)


def unpacked(points: np.ndarray, variables: Sequence[Variable]) -> list[np.ndarray]:
    ends = np.cumsum([x.real_size for x in variables])
    parts = zip(np.split(points, ends[:-1], 1), variables, strict=True)
    return [part.copy().view(complex if x.is_complex else float).reshape(-1, *x.shape) for part, x in parts]


class Evaluator(Protocol):
    """For a flat batch of B instances."""

    def at(self, points: np.ndarray) -> np.ndarray:
        """The outputs [B, P, m] at the points [B, P, n]."""

    def linearised(self, points: np.ndarray, on_kinks: np.ndarray, on_outputs: np.ndarray) -> Sequence[np.ndarray]:
        """The same; and at the first point, with these weights for the kinks, the outputs and their sum's gradient."""


@cached(lambda formulation: (formulation,))
def _in_own_variables(formulation: Formulation) -> Lowered:
    graph, varying = formulation.statement.graph, [VARIABLE + name for name in formulation.names]
    reordered = graph._replace(outputs=(graph.outputs[0], *graph.outputs[1::2], *graph.outputs[2::2]))
    with tracing(torch.device("cpu")):
        return lowered(reordered, varying, formulation.kinks)


class OnTape:
    def __init__(self, formulation: Formulation, traced: Traced, problem: Any) -> None:
        self.lowered = _in_own_variables(formulation)
        self.inputs = self.lowered.inputs.filled(traced, problem)

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.lowered.read(self.inputs, points).outputs

    def linearised(self, points: np.ndarray, on_kinks: np.ndarray, on_outputs: np.ndarray) -> Sequence[np.ndarray]:
        found = self.lowered.read(self.inputs, points, (on_kinks.take(self.lowered.kinks, 1), on_outputs[:, None]))
        return found.outputs, found.weighted_outputs[:, 0], found.gradient[:, 0]


def _with_weights(kink: Kink, weights: Tensor) -> tuple[Tensor, Tensor]:
    allowed = kink.nearest_weights(weights.nan_to_num(0.0), weights.new_ones(()))
    return kink.value(allowed).where(~weights[..., 0].isnan(), kink.exact), allowed


class InTorch:
    def __init__(self, formulation: Formulation, traced: Traced, problem: Any) -> None:
        self.formulation, self.traced = formulation, traced
        self.problem = problem.map_fields(lambda _, x: x.detach().clone())
        self.variables = list(formulation.variables(problem).values())

    def _tensor(self, x: np.ndarray) -> Tensor:
        return torch.tensor(x, device=self.problem.device)

    def _parts(self, point: np.ndarray) -> list[Tensor]:
        return list(map(self._tensor, unpacked(point, self.variables)))

    def _outputs(self, parts: Sequence[Tensor], *rule: Any) -> Tensor:
        solution = self.problem.held() | dict(zip(self.formulation.names, parts, strict=True))
        objective, used, limit, _ = self.formulation.run_at(self.traced, self.problem, solution, *rule)
        return torch.cat([objective[:, None], used, limit], 1)

    @torch.no_grad()
    def at(self, points: np.ndarray) -> np.ndarray:
        return torch.stack([self._outputs(self._parts(x)) for x in points.swapaxes(0, 1)], 1).numpy(force=True)

    @torch.enable_grad()
    def linearised(self, points: np.ndarray, on_kinks: np.ndarray, on_outputs: np.ndarray) -> Sequence[np.ndarray]:
        parts = [x.requires_grad_() for x in self._parts(points[:, 0])]
        outputs = self._outputs(parts, _with_weights, self._tensor(on_kinks))
        gradient = torch.autograd.grad(outputs, parts, self._tensor(on_outputs), materialize_grads=True)
        # As in the kernel, a root has no slope at zero.
        slopes = packed([x.nan_to_num(0.0, 0.0, 0.0).numpy(force=True) for x in gradient], len(points))
        return self.at(points), outputs.numpy(force=True), slopes
