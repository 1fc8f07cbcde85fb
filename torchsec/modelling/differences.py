"""Whether a copy of a statement differs from its code at one point, beyond rounding, and on which line.

Outputs are one vector: the objective, all that the constraints use, and all their limits.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.modelling import operations
from torchsec.modelling.graph import Graph, Node, Value, as_outputs, call, found_in
from torchsec.modelling.instance import VARIABLE, examples, logged_run, new_recorder
from torchsec.modelling.rewriting import with_primitives

# Outputs agree to this share of their size, or else to within what this much noise on every operation does to them.
_TOLERANCE, _NOISE, _NOISY_RUNS = 1e-7, 1e-10, 8
# The kernel takes smaller numbers as zero.
_LEAST = 1e-290
_OPERANDS = Value | Tensor | int | float | complex

# From a graph and its inputs to its outputs, by some other way than running it.
Copy = Callable[[Graph, Mapping[str, Tensor]], Sequence[Tensor]]


def as_vector(outputs: Sequence[Tensor]) -> np.ndarray:
    return np.concatenate([x.numpy(force=True).ravel() for x in (outputs[0], *outputs[1::2], *outputs[2::2])])


class Functions(NamedTuple):
    """The objective, and the difference between each constraint's sides, which no rewriting changes."""

    values: np.ndarray
    sizes: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, vector: np.ndarray) -> "Functions":
        used, limit = vector[1:].reshape(2, -1)
        return cls(np.append(vector[0], used - limit), np.append(abs(vector[0]), abs(used) + abs(limit)))


def _kinds_differ(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (np.isfinite(a) != np.isfinite(b)) | (np.isinf(a) & (a == -b))


@np.errstate(all="ignore")
def _differ(a: np.ndarray, b: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(a) & np.isfinite(b), abs(a - b) > allowed + _LEAST, _kinds_differ(a, b))


def _with_noise(graph: Graph, inputs: Mapping[str, Tensor], seed: int) -> tuple[Tensor, ...]:
    """Each two seeds have opposite noise, so that one of them stays inside a domain whose edge the point is on."""
    generator, noise = np.random.default_rng(seed // 2), _NOISE * (-1) ** seed

    def shaken(x: Tensor) -> Tensor:
        if not (x.is_floating_point() or x.is_complex()):
            return x
        # The rounding of a complex product is a share of its modulus, even in a part that should be zero.
        real, imaginary = generator.standard_normal((2, *x.shape))
        return x * torch.tensor(1 + noise * (real + 1j * imaginary if x.is_complex() else real), device=x.device)

    def apply(node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
        return tuple(map(shaken, as_outputs(call(node, arguments, options))))

    return graph.run({name: shaken(x) for name, x in inputs.items()}, apply)


def _noting_nan(graph: Graph, inputs: Mapping[str, Tensor]) -> tuple[tuple[Tensor, ...], bool]:
    """The outputs, and whether a NaN was sorted on the way."""
    found = []

    def apply(node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
        found.append(operations.of(node).sorts and bool(arguments[0].isnan().any()))
        return call(node, arguments, options)

    return graph.run(inputs, apply), any(found)


@np.errstate(all="ignore")
def differences(
    expected: np.ndarray,
    found: np.ndarray,
    graph: Graph,
    inputs: Mapping[str, Tensor],
    is_compared: np.ndarray | bool = True,
) -> np.ndarray:
    """For each of the `Functions`. The graph, at these inputs, tells how much rounding can do."""
    wanted, (values, sizes) = Functions.of(expected).values, Functions.of(found)
    if not (is_wrong := _differ(wanted, values, _TOLERANCE * sizes) & is_compared).any():
        return is_wrong
    outputs, has_sorted_nan = _noting_nan(graph, inputs)
    plain, is_wrong = Functions.of(as_vector(outputs)).values, is_wrong & ~(np.isnan(values) & has_sorted_nan)
    spread, is_at_an_edge = np.zeros_like(plain), np.zeros_like(is_wrong)
    for seed in range(_NOISY_RUNS):
        # Noise may take an index out of its range.
        with contextlib.suppress(RuntimeError, IndexError):
            noisy = Functions.of(as_vector(_with_noise(graph, inputs, seed))).values
            spread = np.fmax(spread, np.where(np.isfinite(noisy), abs(noisy - plain), 0))
            is_at_an_edge |= _kinds_differ(noisy, plain)
    return is_wrong & _differ(wanted, values, spread) & ~(is_at_an_edge & _kinds_differ(wanted, values))


def rewritten(graph: Graph, inputs: Mapping[str, Tensor]) -> Sequence[Tensor]:
    return with_primitives(graph, inputs, [name for name in inputs if name.startswith(VARIABLE)]).run(inputs)


def first_wrong_node(graph: Graph, inputs: Mapping[str, Tensor], copy: Copy) -> Node | None:
    """One at which the copy differs from the graph, though it does at none of the node's operands."""

    def is_wrong(value: Value) -> bool:
        part = graph.giving([value])
        expected, found = (x[0].numpy(force=True) * 1.0 for x in (part.run(inputs), copy(part, inputs)))
        return bool(_differ(expected, found, _TOLERANCE * abs(expected)).any())

    makers, node, values = {x: node for node in graph.nodes for x in node.outputs}, None, found_in(graph.outputs, Value)
    while (wrong := next((x for x in values if x in makers and is_wrong(x)), None)) is not None:
        node, values = makers[wrong], makers[wrong].operands()
    return node


def first_unsteady_node(problem: Any, inputs: Mapping[str, Tensor], pinned: frozenset[str]) -> Node | None:
    """The first whose constants differ between a recording at these inputs and one at the examples."""

    def recorded(given: dict[str, Tensor]) -> list[tuple[Node, str]]:
        run = logged_run(problem, given, recorder := new_recorder(problem), pinned)
        graph = recorder.graph(run.outputs)
        captured: dict[Any, Tensor] = {graph.inputs.get(name): x for name, x in run.captured.items()}
        operands = ([captured.get(x, x) for x in found_in(node.arguments, _OPERANDS)] for node in graph.nodes)
        constants = (repr([x.tolist() if isinstance(x, Tensor) else x for x in own]) for own in operands)
        return [(node, node.name + text) for node, text in zip(graph.nodes, constants, strict=True)]

    first, second = recorded(examples(problem, pinned)), recorded({name: x.clone() for name, x in inputs.items()})
    return next((node for (node, one), (_, other) in zip(first, second, strict=False) if one != other), None)
