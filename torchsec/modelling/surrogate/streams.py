"""A statement as a function of the powers that its streams deliver, for `BeamNetwork`.

A *stream* is a matrix X [n, k] whose powers are linear in X·Xᴴ: a beam, a covariance's factor, or a power's root. An
*edge* is one such power, at one receiver. A *point* holds each variable's streams [S, n, k], or else its factor.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.linalg import abs2, outer, safe_sqrt
from torchsec.core.tree import rows_of, spread
from torchsec.modelling import operations
from torchsec.modelling.budgets import shares_within
from torchsec.modelling.caching import cached
from torchsec.modelling.call_log import CAPTURED
from torchsec.modelling.graph import Graph, Node, Value, call, sources_of
from torchsec.modelling.instance import VARIABLE, tracing
from torchsec.modelling.surrogate.curvature import Block
from torchsec.modelling.surrogate.decomposition import Decomposition, as_reals, from_reals, real_count
from torchsec.modelling.surrogate.powers import AMPLITUDE, POWER, Power, PowerCut
from torchsec.modelling.surrogate.replay import Replayed

Point = dict[str, Tensor]


class Layout(NamedTuple):
    """Where the streams lie in a variable."""

    entries: Tensor  # [S, n, k], among those of its factor
    is_power: bool
    # The place of each entry among the streams', unless they lie in order.
    order: Tensor | None = None

    @classmethod
    def of(cls, form: Decomposition, name: str) -> "Layout | None":
        variable = form.variables[name]
        if variable.is_power:
            size = variable.semidefinite_size or 1
            return cls(torch.arange(math.prod(variable.shape)).view(-1, size, size), not variable.is_complex)
        if not (variable.is_complex and variable.can_shrink) or (parts := Block.of(form, [name]).parts).has_gaps:
            return None
        real, imaginary = (parts.coordinates[:, k::2] - form.coordinates_of([name])[0] for k in range(2))
        order = None if (real.flatten().diff() > 0).all() else real.flatten().argsort()
        return cls(real[..., None] // 2, False, order) if imaginary.equal(real + 1) else None

    def streams(self, factor: Tensor) -> Tensor:
        flat = (safe_sqrt(factor) if self.is_power else factor).flatten()
        return (flat if self.order is None else flat[self.entries]).reshape(self.entries.shape)

    def factor(self, streams: Tensor) -> Tensor:
        flat = (streams * streams if self.is_power else streams).flatten()
        return flat if self.order is None else flat[self.order]


class Edges(NamedTuple):
    """The first `received` of the E edges pass through a channel. A matrix takes several of the T real numbers."""

    received: int
    owners: Tensor  # [T]
    is_diagonal: Tensor  # [T]
    of_streams: Tensor  # [E, streams]: each row averages over the streams in that edge
    at_receivers: Tensor  # [received, receivers], with a 1 in each row

    def sums(self, x: Tensor) -> Tensor:
        """From [T, B] to [E, B]."""
        count = len(self.of_streams)
        return x if count == len(x) else x.new_zeros(count, x.shape[1]).index_add(0, self.owners, x)

    def traces(self, x: Tensor) -> Tensor:
        return x if len(self.of_streams) == len(x) else self.sums(x * self.is_diagonal[:, None])

    def spread(self, x: Tensor) -> Tensor:
        """From [E, B] to [T, B]."""
        return x if len(self.owners) == len(x) else x.index_select(0, self.owners)


def _receivers(streams: np.ndarray) -> np.ndarray:
    """Edges that differ only in their stream share a receiver. Those of a single stream count as one."""
    kept = [k for k in range(streams.ndim) if not np.diff(streams, axis=k).any()]
    shape = [size if k in kept and len(kept) < streams.ndim else 1 for k, size in enumerate(streams.shape)]
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), streams.shape).ravel()


def _square_of(graph: Graph, name: str) -> Value:
    """F·Fᴴ, through which alone the graph reads a covariance's factor."""
    return next(x.outputs[0] for x in graph.nodes if name in x.sources and operations.of(x).multiplies)


class _Squares(torch.autograd.Function):
    """Autograd's own way back through the real and the imaginary part takes five times the operations."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return abs2(x).sum(-1)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        context.save_for_backward(*inputs)

    @staticmethod
    def backward(context: Any, slope: Tensor) -> Tensor:
        return context.saved_tensors[0] * (2 * slope[..., None])


def _differentiably(probed: str, node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
    """Under `vmap`, torch joins the probes in one product only if they are in the left factor."""
    if node.operation is operations.squares:
        return _Squares.apply(*arguments)
    if node.name == "mm" and probed not in sources_of(node.arguments[0]) and probed in node.sources:
        return (arguments[1].mT @ arguments[0].mT).mT
    return call(node, arguments, options)


def _replayed(function: Callable[..., Sequence[Tensor]]) -> Callable[..., tuple[Tensor, ...]]:
    return Replayed(function).batch_last


class Streams:
    """Its functions take batches, and last the decomposition's fields. The *functions* are the loss and the excesses.

    Attributes:
        layouts: of the variables that hold streams. No two of them multiply each other.
        budgets, soft: the places, among the functions, of the streams' budgets and of the constraints that are none.
    """

    def __init__(self, form: Decomposition, problem: Any) -> None:
        self.form, layouts = form, {name: x for name in form.variables if (x := Layout.of(form, name))}
        by_priority = sorted(layouts, key=lambda name: not form.is_total[name].any())
        chosen = next(iter(form.cut.blocks([VARIABLE + name for name in by_priority])), [])
        self.layouts = {name: x for name, x in layouts.items() if VARIABLE + name in chosen}
        self.others = [name for name in form.variables if name not in self.layouts]
        channels = {name for name, x in problem.fields.items() if x.kind in ("channel", "data")}
        channels |= {name for name in form.fields if name.startswith(CAPTURED)}
        # The variables' bounds come last, and are met by clipping.
        graph = form.graph.giving(form.graph.outputs[: 1 + 2 * form.constraint_count])
        covariances = {k: _square_of(graph, VARIABLE + k) for k in self.layouts if form.variables[k].rank}
        self._shapes = {name: x.shape for name, x in covariances.items()}
        nodes = [x for x in graph.nodes if x.outputs[0] not in covariances.values()]
        graph = Graph(graph.inputs | {VARIABLE + k: x for k, x in covariances.items()}, nodes, ()).giving(graph.outputs)
        degrees = {VARIABLE + k: POWER if form.variables[k].is_power else AMPLITUDE for k in self.layouts}
        cut = PowerCut(graph, {k: x for k, x in degrees.items() if k in graph.inputs}, channels)
        self.values = [x.value for x in cut.powers]
        self.received_sources = frozenset[str]().union(*(x.value.sources for x in cut.powers if x.is_received))
        if not self.received_sources:
            return
        self.edges, self._inner = self._edges(cut.powers), graph.giving(self.values)
        inputs = {k: x for k, x in graph.inputs.items() if x not in self.values}
        self._outer = Graph(inputs | {str(k): x for k, x in enumerate(self.values)}, cut.outer_nodes, ())
        self._outer = self._outer.giving(graph.outputs)
        self.kinks = [x for x in self._outer.nodes if operations.of(x).is_largest and x.sources & form.cut.varying]
        self.direct = [name for name in form.variables if VARIABLE + name in self._outer.inputs]
        numbers = np.repeat(np.arange(-1, form.constraint_count), form.function_counts[: 1 + form.constraint_count])
        budgets = [x.number for x in form.budgets if x.owners.keys() & self.layouts.keys()]
        self.function_count, self.soft = len(numbers), rows_of(form.is_soft[: len(numbers)])
        self.budgets = rows_of(torch.as_tensor(np.isin(numbers, budgets)))
        self._budgets = sorted(k + 1 for k in budgets)
        self._unbudgeted = [k for k in range(1 + form.constraint_count) if k not in self._budgets]
        self.evaluate, self.slopes = _replayed(self._evaluate), _replayed(self._slopes)
        self.other_gradients, self.stream_terms = _replayed(self._other_gradients), _replayed(self._stream_terms)
        self.gains = _replayed(
            lambda *given: self._stream_terms(*[torch.zeros_like(self.edges.is_diagonal)] * 2, *given)[:1]
        )
        self.within_budgets = _replayed(self._within_budgets)
        self.from_chart = _replayed(lambda z: tuple(self._point(form.factors(z)).values()))
        self.decoded = _replayed(self._decoded)

    @staticmethod
    @cached(lambda form, problem: (form,))
    def of(form: Decomposition, problem: Any) -> "Streams":
        with tracing(form.device, uses_transforms=True):
            return Streams(form, problem)

    @property
    def counts(self) -> list[int]:
        """Of each variable's streams."""
        return [len(x.entries) for x in self.layouts.values()]

    def by_variable(self, x: Tensor) -> dict[str, Tensor]:
        """From [streams, B] to [S, 1, 1, B] for each variable."""
        return dict(zip(self.layouts, x[:, None, None].split(self.counts), strict=True))

    def footprint(self, width: int) -> int:
        """The bytes for one instance, with so many features on each edge. The factors are rough."""
        probes = max(x.entries.shape[1] // x.entries.shape[2] for x in self.layouts.values())
        matrices = sum(x.entries.numel() // x.entries.shape[2] * x.entries.shape[1] for x in self.layouts.values())
        return (1 + probes // 4) * self.form.value_bytes + 64 * matrices + 16 * width * len(self.edges.of_streams)

    def _edges(self, powers: Sequence[Power]) -> Edges:
        analysis, slots, labels = self.form.analysis(self.values), [], []
        for (name, layout), first in zip(self.layouts.items(), np.cumsum([0, *self.counts]), strict=False):
            if (own := analysis.inputs.get(VARIABLE + name)) is not None:
                slots.append(own.reshape(-1, own.shape[-1])[layout.entries.numpy(force=True)].ravel())
                labels.append(first + np.arange(len(layout.entries)).repeat(len(slots[-1]) // len(layout.entries)))
        least, most = analysis.label_ranges(np.concatenate(slots), np.concatenate(labels))
        sizes, is_diagonal, ranges, receivers = [], [], [], [np.full(1, -1)]
        for power, own in zip(powers, analysis.outputs, strict=True):
            own = own if power.is_matrix else own[..., None, None, :]
            count, axes = math.prod(own.shape[:-3]), (-3, -2, -1)
            sizes += [own.size // count] * count
            is_diagonal.append(np.broadcast_to(np.eye(own.shape[-2])[..., None] * (1, 0)[: own.shape[-1]], own.shape))
            ranges.append(np.stack([least[own].min(axes), most[own].max(axes)], -1).reshape(-1, 2))
            receivers += [receivers[-1].max() + 1 + _receivers(most[own].max(axes))] * power.is_received
        (first, last), numbers = np.concatenate(ranges).T[..., None], np.arange(sum(self.counts))
        members, receiver = (first <= numbers) & (numbers <= last), np.concatenate(receivers)[1:]
        arrays = (
            np.arange(len(sizes)).repeat(sizes),
            np.concatenate([x.ravel() for x in is_diagonal]),
            members / members.sum(1, keepdims=True).clip(1),
            np.eye(receiver.max() + 1)[receiver],
        )
        return Edges(len(receiver), *map(torch.tensor, arrays))

    def _point(self, factors: Mapping[str, Tensor]) -> Point:
        return {name: self.layouts[name].streams(x) if name in self.layouts else x for name, x in factors.items()}

    def _factors(self, point: Mapping[str, Tensor]) -> dict[str, Tensor]:
        found = {name: self.layouts[name].factor(x) for name, x in point.items() if name in self.layouts}
        return {**point, **{name: x.reshape(self.form.variables[name].shape) for name, x in found.items()}}

    def _inputs(self, given: Sequence[Tensor]) -> dict[str, Tensor]:
        """From the parts of a point, and then the fields."""
        point = dict(zip(self.form.variables, given, strict=False))
        fields = dict(zip(self.form.fields, given[len(point) :], strict=True))
        return fields | self._variable_inputs(point)

    def _variable_inputs(self, point: Mapping[str, Tensor]) -> dict[str, Tensor]:
        found = self._factors(point) | {
            k: outer(x).reshape(self._shapes[k]) for k, x in point.items() if k in self._shapes
        }
        return {VARIABLE + name: x for name, x in found.items()}

    def _at_powers(self, powers: Tensor) -> dict[str, Tensor]:
        return {str(k): x for k, x in enumerate(from_reals(powers, self.values))}

    def _evaluate(self, kept: Tensor, added: Tensor, *given: Tensor) -> tuple[Tensor, ...]:
        inputs, graph, count = self._inputs(given), self._outer, len(self._outer.outputs)
        powers = added.addcmul(kept, as_reals(self._inner.run(inputs), added))
        with_sides = graph.giving([*graph.outputs, *(x.arguments[0] for x in self.kinks)])
        found = with_sides.run(inputs | self._at_powers(powers))
        return (
            powers,
            as_reals([found[0], *found[1:count:2]], powers),
            as_reals(found[:count:2], powers),
            *found[count:],
        )

    def _slopes(self, powers: Tensor, on_functions: Tensor, *given: Tensor) -> tuple[Tensor, ...]:
        weights = dict(zip((x.outputs[0] for x in self.kinks), given, strict=False))
        point, inputs = (
            dict(zip(self.form.variables, given[len(weights) :], strict=False)),
            self._inputs(given[len(weights) :]),
        )

        def apply(node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
            own = weights.get(node.outputs[0])
            return call(node, arguments, options) if own is None else (own * arguments[0]).sum(-1)

        def pulled(numbers: Sequence[int]) -> tuple[Tensor, ...]:
            graph = self._outer.giving([self._outer.outputs[max(2 * k - 1, 0)] for k in numbers])
            pieces = on_functions.split(self.form.function_counts[: 1 + self.form.constraint_count])

            def functions(at: Tensor, *direct: Tensor) -> Tensor:
                own = self._variable_inputs(dict(zip(self.direct, direct, strict=True)))
                return as_reals(graph.run(inputs | own | self._at_powers(at), apply), at)

            pull = torch.func.vjp(functions, powers, *(point[name] for name in self.direct))[1]
            return pull(as_reals([pieces[k] for k in numbers], powers))

        return *pulled(self._unbudgeted), *pulled(self._budgets)

    def _other_gradients(self, weights: Tensor, *given: Tensor) -> tuple[Tensor, ...]:
        inputs, names = self._inputs(given), [VARIABLE + name for name in self.others]

        def powers(*others: Tensor) -> Tensor:
            return as_reals(
                self._inner.run(inputs | dict(zip(names, others, strict=True)), partial(_differentiably, "")), weights
            )

        return torch.func.vjp(powers, *(inputs[name] for name in names))[1](weights)

    def _stream_terms(self, weights: Tensor, harmful: Tensor, *given: Tensor) -> tuple[Tensor, ...]:
        inputs, point, found = self._inputs(given), dict(zip(self.form.variables, given, strict=False)), []
        sizes, gains = [real_count(x) for x in self.values], dict[Value, Tensor]()
        silent = {VARIABLE + k: torch.zeros(inputs[VARIABLE + k].shape, dtype=point[k].dtype) for k in self.layouts}
        for name in self.layouts:
            values, x = [x for x in self.values if VARIABLE + name in x.sources], point[name]
            graph, eye = self._inner.giving(values), torch.eye(x.shape[1], dtype=x.dtype)
            on_all, on_harmful = (
                as_reals(
                    (y for y, value in zip(own.split(sizes), self.values, strict=True) if value in values), weights
                )
                for own in (weights, harmful)
            )

            def powers(fixed: dict[str, Tensor], streams: Tensor, name: str = name, graph: Graph = graph) -> Tensor:
                own = (
                    streams.reshape(self._shapes[name])
                    if name in self._shapes
                    else self._factors({name: streams})[name]
                )
                return as_reals(
                    graph.run(fixed | {VARIABLE + name: own}, partial(_differentiably, VARIABLE + name)), weights
                )

            if name in self._shapes:
                isotropic, pull = torch.func.vjp(partial(powers, inputs | silent), eye.repeat(len(x), 1, 1))[:2]
                slopes, matrix = (y + y.mH for y in (*pull(on_all / 2), *pull(on_harmful / 2)))
                found += [slopes @ x, matrix]
            else:
                units = eye[:, None, :, None].repeat(1, len(x), 1, 1)
                probed, pull = torch.func.vjp(torch.vmap(partial(powers, inputs | silent)), units)[:2]
                (gradient,) = torch.func.vjp(partial(powers, inputs), x)[1](on_all / 2)
                found += [gradient, pull((on_harmful / 2).expand_as(probed))[0][..., 0].permute(1, 2, 0)]
                isotropic = probed.sum(0)
            for value, own in zip(values, (isotropic / x.shape[1]).split(list(map(real_count, values))), strict=True):
                gains[value] = gains[value] + own if value in gains else own
        return as_reals((gains[x] for x in self.values), weights), *found

    def _within_budgets(self, *given: Tensor) -> tuple[Tensor, ...]:
        variables, loads = self.form.variables, {}
        factors, inputs = self._factors(dict(zip(variables, given, strict=False))), self._inputs(given)
        for budget in self.form.budgets:
            used, limit = budget.sides.run(
                inputs | {VARIABLE + k: x.from_factor(factors[k]) for k, x in variables.items()}
            )
            if budget.number + 1 in self._budgets:
                loads[budget.number] = used / limit.clamp(min=1e-300)
            for name, share in shares_within(budget, used, limit).items():
                share = share if variables[name].chart_degree == 2 else safe_sqrt(share)
                factors[name] = factors[name] * spread(share, factors[name])
        return as_reals([loads[k] for k in sorted(loads)], given[0].real), *self._point(factors).values()

    def _decoded(self, *point: Tensor) -> list[Tensor]:
        factors = self._factors(dict(zip(self.form.variables, point, strict=True)))
        return [x.from_factor(factors[name]) for name, x in self.form.variables.items()]
