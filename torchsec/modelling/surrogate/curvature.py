"""Gradients and Gauss-Newton matrices of weighted sums of terms, in a block of variables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.modelling import operations
from torchsec.modelling.analysis import chart_graphs, joined
from torchsec.modelling.caching import cached
from torchsec.modelling.graph import Node, Value, call
from torchsec.modelling.instance import VARIABLE, tracing
from torchsec.modelling.operations import as_real_pairs
from torchsec.modelling.surrogate.decomposition import Decomposition, as_reals
from torchsec.modelling.surrogate.replay import Replayed
from torchsec.modelling.surrogate.sparsity import parts_of
from torchsec.modelling.surrogate.taping import taped

# An amplitude is linear in each coordinate, so a difference is its slope. Phases and positions need a short one.
_DIFFERENCE = 1e-5


def _flat(x: Tensor, leading: int) -> Tensor:
    return (as_real_pairs(x) if x.is_complex() else x[..., None]).flatten(leading)


def _is_square(node: Node) -> bool:
    return operations.of(node).multiplies == "itself"


def _is_entrywise(node: Node) -> bool:
    return operations.of(node).multiplies == "entries"


def _cells(node: Node, first: int) -> list[np.ndarray]:
    """For each operand, the cell of each entry. The entries of one cell multiply each other."""
    shape = node.arguments[0].shape if _is_square(node) else node.outputs[0].shape
    if _is_square(node) or _is_entrywise(node):
        return [first + np.arange(shape.numel()).reshape(shape)] * len(node.arguments)
    left, right = (x.shape for x in node.arguments)
    inner = first + np.arange(left[:-2].numel() * left[-1]).reshape(*left[:-2], left[-1])
    return [np.broadcast_to(inner[..., None, :], left), np.broadcast_to(inner[..., None], right)]


def _groups(squaring: list[tuple[Node, frozenset[str]]]) -> dict[frozenset[str], list[Node]]:
    """The nodes, by the sets of variables that they join. The last product in h(v)·Z·h(v)ᴴ squares v alone."""
    groups: dict[frozenset[str], list[Node]] = {}
    for node, shared in squaring:
        joined = [names for names in groups if names & shared]
        groups[shared.union(*joined)] = [*(x for names in joined for x in groups.pop(names)), node]
    return groups


class Derivatives(NamedTuple):
    """Of weighted sums of terms, in y = z / scale, by parts. A logarithm counts as its tangent in the power."""

    gradients: Tensor  # [B, k, C, s]
    bends: Tensor  # alike: half the second derivative that a phase's circle adds
    hessians: Tensor  # [B, j, C, s, s]: H of the quadratic part dᵀ·H·d
    slopes: Tensor  # [B, C, E, s]: of the amplitudes that are squared, times the difference
    weights: Tensor  # [B, j, C, E]: of their squares, over the difference squared


class Block:
    """Some variables that move together. It `is_exact` if each of its terms is the quadratic that it is taken for."""

    def __init__(self, form: Decomposition, names: Sequence[str]) -> None:
        self.form, self.names = form, list(names)
        own = {VARIABLE + name for name in names}
        self.groups = _groups([(node, shared & own) for node, shared in form.cut.squaring if shared & own])
        self.nodes = [node for nodes in self.groups.values() for node in nodes]
        self.phases = [name for name in names if form.variables[name].has_angles]
        self.is_exact = all(form.variables[name].has_linear_chart for name in names) and own.isdisjoint(
            form.cut.inexact
        )
        self.is_exact &= not any(pair <= own for pair in form.cut.multiplied)
        self._find_parts()
        self._replayed = [Replayed(x) for x in (self._gradients, self._derivatives, self._amplitudes)]

    @staticmethod
    @cached(lambda form, names: (form, *names))
    def of(form: Decomposition, names: Sequence[str]) -> "Block":
        with tracing(form.device, uses_transforms=True):
            return Block(form, names)

    def footprint(self, gradients: int, hessians: int) -> int:
        """The bytes for so many of each, and for a convex step on them. The factors are rough."""
        (count, size), entries = self.parts.coordinates.shape, self.parts.entries.shape[1]
        passes = (gradients + hessians + size) * self.form.value_bytes
        return passes + 48 * (hessians * count * size * (size + entries) + gradients * (gradients + count * size))

    @taped
    def gradients(self, z: Tensor, scale: Tensor, weights: Tensor, fields: Sequence[Tensor]) -> Tensor:
        """For weights [B, k, terms]."""
        return self._replayed[0](z, scale, weights, *fields)[0]

    def derivatives(
        self, z: Tensor, scale: Tensor, on_gradients: Tensor, on_hessians: Tensor, fields: Sequence[Tensor]
    ) -> Derivatives:
        """For weights [B, k, terms] and [B, j, terms]."""
        gradients, bends, slopes, weights, *crossed = self._first_order(z, scale, on_gradients, on_hessians, fields)
        hessians = (weights.transpose(1, 2)[..., None, :] * slopes.mT[:, :, None].contiguous()).flatten(2, 3) @ slopes
        hessians = hessians.unflatten(2, (on_hessians.shape[1], -1))
        if crossed:
            halves = (crossed[1].mT @ crossed[0]).view_as(hessians)
            hessians = hessians.add_(halves).add_(halves.mT)
        return Derivatives(gradients, bends, hessians.transpose(1, 2).contiguous(), slopes, weights)

    @taped
    def _first_order(
        self, z: Tensor, scale: Tensor, on_gradients: Tensor, on_hessians: Tensor, fields: Sequence[Tensor]
    ) -> tuple[Tensor, ...]:
        return self._replayed[1](z, scale, on_gradients, on_hessians, *fields)

    @taped
    def _amplitude_changes(self, z: Tensor, end: Tensor, fields: Sequence[Tensor]) -> Tensor:
        return self._replayed[2](z, end, *fields)[0]

    def amplitude_errors(
        self, z: Tensor, end: Tensor, move: Tensor, local: Derivatives, fields: Sequence[Tensor]
    ) -> Tensor:
        """The gradient [B, C, s] that arises because the amplitudes at `end` are not those that the move predicts."""
        predicted = local.slopes @ self.parts.gathered(move)[..., None] / _DIFFERENCE
        errors = self._amplitude_changes(z, end, fields)[..., None] - predicted
        return 2 * _DIFFERENCE * (local.slopes.mT @ (errors * local.weights[:, 0, ..., None]))[..., 0]

    def _changes(self, z: Tensor, moves: Tensor, fields: Sequence[Tensor]) -> Iterator[list[Tensor]]:
        """For each node, how its operands change with each of the moves [s, n]."""
        still, points = self.form.inputs(z, fields), z + torch.cat([moves, 0 * moves[:1]])
        moved = {VARIABLE + name: x for name, x in self.form.factors(points).items()}
        for names, nodes in self.groups.items():
            operands = self.form.graph.giving([x for node in nodes for x in node.arguments])
            run = torch.vmap(lambda own, graph=operands: graph.run(still | own))
            values = iter(run({name: moved[name] for name in sorted(names)}))
            for node in nodes:
                changes = [(x := next(values))[:-1] - x[-1] for _ in node.arguments]
                if _is_entrywise(node):
                    shape, dtype = node.outputs[0].shape, node.outputs[0].dtype
                    changes = [x.reshape(len(x), *[1] * (len(shape) + 1 - x.ndim), *x.shape[1:]) for x in changes]
                    changes = [x.expand(len(x), *shape).to(dtype) for x in changes]
                yield changes

    def _find_parts(self) -> None:
        form, moving = self.form, self.form.coordinates_of(self.names)
        cells, entries = dict[Value, list[np.ndarray]](), [np.zeros(0, int)]
        for node in self.nodes:
            cells[node.outputs[0]] = own = _cells(node, max(x.max(initial=-1) + 1 for x in entries))
            is_complex = (node.arguments[0] if _is_square(node) else node.outputs[0]).dtype.is_complex
            entries.append(own[0].flatten().repeat(1 + is_complex))
        # The vertices are the moving coordinates, then the cells, and then the slots that lie between, for each group.
        first, links = len(moving) + max(x.max(initial=-1) + 1 for x in entries), [np.zeros((2, 0), int)]
        decoders = chart_graphs(form.variables, lambda x, z: x.factor(z))
        for names, nodes in self.groups.items():
            analysis = form.analysis([x for node in nodes for x in node.arguments], None, decoders)
            moves, edges = analysis.dependence(names, joined(analysis.outputs))
            for name in names:
                places = np.searchsorted(moving, form.coordinates_of([name.removeprefix(VARIABLE)]))
                links.append(np.stack([places, first + analysis.inputs[name].ravel()]))
            for slots, cell in zip(
                analysis.outputs, (x for node in nodes for x in cells[node.outputs[0]]), strict=True
            ):
                pairs = np.stack(np.broadcast_arrays(len(moving) + cell[..., None], slots)).reshape(2, -1)
                links.append(pairs[:, moves[pairs[1]]] + [[0], [first]])
            links, first = [*links, first + edges], first + analysis.size
        self.parts = parts = parts_of(
            moving, form.width, np.concatenate(links, 1), np.concatenate(entries), form.device
        )
        is_square = np.repeat(np.array(list(map(_is_square, self.nodes)), bool), [len(x) for x in entries[1:]])
        self._squared, self._crossed, size = parts.among(is_square), parts.among(~is_square), parts.coordinates.shape[1]
        self.moves = (
            (parts.places % size == torch.arange(size)[:, None]) & (parts.places < parts.coordinates.numel())
        ).double()

    def _pulled(self, z: Tensor, weights: Tensor, fields: Sequence[Tensor]) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The slopes in z, in the phases' moduli, and in the nodes' results."""
        form, outputs = self.form, [node.outputs[0] for node in self.nodes]

        def terms(point: Tensor, moduli: Tensor, *probes: Tensor) -> Tensor:
            added: dict[Value, Tensor] = dict(zip(outputs, probes, strict=True))

            def apply(node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
                result = call(node, arguments, options)
                return result + added[node.outputs[0]] if node.outputs[0] in added else result

            inputs, pieces = form.inputs(point, fields), form.pieces(moduli)
            inputs |= {VARIABLE + name: inputs[VARIABLE + name] * pieces[name] for name in self.phases}
            return as_reals(form.inner.run(inputs, apply), point)

        pull = torch.func.vjp(terms, z, torch.ones_like(z), *(torch.zeros(x.shape, dtype=x.dtype) for x in outputs))[1]
        in_z, in_moduli, *in_nodes = torch.vmap(pull)(pad(weights, (0, form.inner_count - weights.shape[1])))
        return in_z, in_moduli, in_nodes

    def _gradients(self, z: Tensor, scale: Tensor, weights: Tensor, *fields: Tensor) -> tuple[Tensor]:
        return (self.parts.gathered(self._pulled(z, weights, fields)[0] * scale),)

    def _derivatives(
        self, z: Tensor, scale: Tensor, on_gradients: Tensor, on_hessians: Tensor, *fields: Tensor
    ) -> tuple[Tensor, ...]:
        count, parts = len(on_gradients), self.parts
        in_z, in_moduli, in_nodes = self._pulled(
            z, torch.cat([on_gradients, pad(on_hessians, (0, on_gradients.shape[1] - on_hessians.shape[1]))]), fields
        )
        slopes, weights = [self.moves.T[:0]], [on_hessians.T[:0]]
        lefts, rights = list[Tensor](), list[Tensor]()
        changes = self._changes(z, _DIFFERENCE * self.moves * scale, fields)
        for node, adjoint, (left, *right) in zip(self.nodes, in_nodes, changes, strict=True):
            adjoint = adjoint[count:] / _DIFFERENCE**2
            (slopes if _is_square(node) else lefts).append(flat := _flat(left, 1).T)
            if _is_square(node):
                # Of a difference of powers, the concave side is left out.
                own = (adjoint.relu() if self.form.has_differences else adjoint).reshape(len(adjoint), -1).T
                weights.append(own[:, None].expand(-1, len(flat) // len(own), -1).flatten(0, 1))
            elif _is_entrywise(node):
                rights.append(_flat(adjoint[:, None] / 2 * right[0].conj(), 2).movedim(2, 0))
            else:
                product = torch.einsum("k...pq,s...rq->ks...pr", adjoint / 2, right[0].conj())
                rights.append(_flat(product, 2).movedim(2, 0))
        bends = parts.gathered(-in_moduli[:count] * scale.square() / 2) if self.phases else z.new_zeros(count, 1, 1)
        squared = self._squared.by_entry(slopes), self._squared.by_entry(weights).movedim(2, 0)
        crossed = (self._crossed.by_entry(lefts), self._crossed.by_entry(rights).flatten(2)) if lefts else ()
        return parts.gathered(in_z[:count] * scale), bends, *squared, *crossed

    def _amplitudes(self, z: Tensor, end: Tensor, *fields: Tensor) -> tuple[Tensor]:
        """How what is squared changes from z to `end`, [C, E]."""
        graph = self.form.graph.giving([node.arguments[0] for node in self.nodes if _is_square(node)])
        ends = torch.vmap(lambda x: (x[:0], *graph.run(self.form.inputs(x, fields))))(torch.stack([z, end]))[1:]
        return (self._squared.by_entry([z[:0], *(_flat(x[1] - x[0], 0) for x in ends)]),)


def blocks_of(form: Decomposition) -> list[Block]:
    """Those on which DCA alternates, and if there are several, last their union. Discrete phases are in none."""
    names = [VARIABLE + name for name, x in form.variables.items() if x.is_selection or not x.levels]
    groups = form.cut.blocks(names)
    groups += [names] * (len(groups) > 1)
    return [Block.of(form, [name.removeprefix(VARIABLE) for name in own]) for own in groups]
