"""Python code that runs a graph of one instance on a batch, whose axis comes last.

An instance's own axes are short. With the batch last, every inner loop of torch runs over it, in vector instructions.
What only moves entries is done once, on their numbers, and a chain of such operations becomes one copy or none.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.modelling import operations
from torchsec.modelling.graph import Graph, Node, Value, as_outputs, found_in, mapped, with_defaults

# Up to so many entries, a value's places are listed. Up to so many multiplications, a product needs no BLAS.
_MOST_LISTED, _MOST_MULTIPLICATIONS = 2**14, 2**10
_LARGE_BATCH, _MOST_ELIMINATED = 128, 16


class _Stored(NamedTuple):
    """A tensor in the code, with the batch axis after `shape`."""

    node: Any
    shape: tuple[int, ...]
    dtype: torch.dtype


class _Product(NamedTuple):
    """Of two matrices. It is computed when its entries are read, since often only its diagonal is."""

    left: "_Moved"
    right: "_Moved"
    shape: tuple[int, ...]
    dtype: torch.dtype


class _Moved(NamedTuple):
    """A value whose entries are the rows of some sources, counted through all of them."""

    sources: tuple[_Stored | _Product | Tensor, ...]
    places: np.ndarray
    dtype: torch.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape


def _size(x: Any) -> int:
    return math.prod(x.shape)


def _are_listed(*values: Any) -> bool:
    return all(_size(x) <= _MOST_LISTED for x in values)


def _only_selects(factors: np.ndarray) -> bool:
    """Whether each sum along the last axis has at most one term, whose factor is 1."""
    return bool(((factors == 0) | (factors == 1)).all() and ((factors != 0).sum(-1) <= 1).all())


def _sum_of_products(a: Tensor, b: Tensor) -> Tensor:
    """Over the first axis. In a large batch, all the products at once would not fit in the cache."""
    if a.shape[-1] < _LARGE_BATCH:
        return (a * b).sum(0)
    (first, *rest) = zip(a.unbind(), b.unbind(), strict=True)
    total = torch.mul(*first)
    for pair in rest:
        total.addcmul_(*pair)
    return total


def to_batch_last(x: Tensor) -> Tensor:
    return x.movedim(0, -1).contiguous()


def solve_definite(matrix: Tensor, ridge: Tensor, right: Tensor) -> Tensor:
    """(matrix + ridge·I)⁻¹·right, for matrices [S, n, n, B]. In a large batch, elimination is faster than LAPACK."""
    size, rows = matrix.shape[1], torch.cat([matrix, right], 2)
    rows.diagonal(0, 1, 2).add_(ridge[:, 0, 0, :, None])
    if size > 1 and (size > _MOST_ELIMINATED or rows.shape[-1] < _LARGE_BATCH or rows.requires_grad):
        return to_batch_last(torch.linalg.solve_ex(*rows.movedim(-1, 0).tensor_split([size], -1))[0])
    if size == 1:
        return right / rows[:, :, :1]
    for k in range(size):
        pivot_row = rows[:, k, k + 1 :] * rows[:, k, k, None].real.reciprocal()
        rows[:, :, k + 1 :].addcmul_(rows[:, :, k, None], pivot_row[:, None], value=-1)
        rows[:, k, k + 1 :] = pivot_row
    return rows[:, :, size:]


def _under_vmap(node: Node) -> Callable[..., list[Tensor]]:
    """The node's operation, as a function of the tensors and values among its arguments."""
    axes = tuple(-1 if isinstance(x, Value) else None for x in found_in(node.arguments, Value | Tensor))
    is_small = _are_listed(*node.operands(), *node.outputs)

    def of_one(*tensors: Tensor) -> Any:
        remaining = iter(tensors)
        return node.operation(*mapped(node.arguments, Value | Tensor, lambda _: next(remaining)), **node.options)

    def under_vmap(*tensors: Tensor) -> list[Tensor]:
        found = as_outputs(torch.vmap(of_one, axes, -1)(*tensors))
        # A large value does as well with the batch first in memory, where BLAS wants it.
        return [x.contiguous() if is_small else x for x in found]

    return under_vmap


class BatchLast:
    """`function` takes and returns tensors with the batch axis last. The other methods serve `Operation.on_batches`."""

    def __init__(self, graph: Graph, count: int) -> None:
        self._code, self._constants, self._done = torch.fx.Graph(), dict[str, Tensor](), dict[Any, Any]()
        arguments = [self._code.placeholder(f"input_{k}") for k in range(count)]
        self._batch = self._code.call_method("size", (arguments[0], -1))
        self._known: dict[Value, _Stored | _Moved] = {
            x: _Stored(self._call(Tensor.contiguous, arguments[int(name)]), tuple(x.shape), x.dtype)
            for name, x in graph.inputs.items()
        }
        for node in graph.nodes:
            self._output = node.outputs[0]
            self._known.update(zip(node.outputs, self._emit(node), strict=True))
        outputs = (self._known[x] if isinstance(x, Value) else self._moved(x) for x in graph.outputs)
        self._code.output(tuple(map(self._tensor, outputs)))
        self.function = torch.fx.GraphModule(self._constants, self._code).forward

    def _call(self, function: Any, *arguments: Any, **options: Any) -> Any:
        if (key := (function, repr((arguments, options)))) not in self._done:
            is_method = getattr(Tensor, function.__name__, None) is function
            add = self._code.call_method if is_method else self._code.call_function
            self._done[key] = add(function.__name__ if is_method else function, arguments, options)
        return self._done[key]

    def _constant(self, x: Tensor) -> Any:
        if (key := (x.shape, x.dtype, x.numpy(force=True).tobytes())) not in self._done:
            self._constants[name := f"constant_{len(self._constants)}"] = x.resolve_conj().contiguous()
            self._done[key] = self._code.get_attr(name)
        return self._done[key]

    def _moved(self, x: _Stored | _Product | _Moved | Tensor) -> _Moved:
        return x if isinstance(x, _Moved) else _Moved((x,), np.arange(_size(x)).reshape(x.shape), x.dtype)

    def _reshaped(self, x: _Stored, shape: Sequence[int]) -> Any:
        return x.node if x.shape == tuple(shape) else self._call(torch.reshape, x.node, (*shape, self._batch))

    def _rows(self, source: _Stored | _Product | Tensor, places: np.ndarray, dtype: torch.dtype) -> _Stored:
        if isinstance(source, Tensor):
            chosen = self._constant(source.flatten()[torch.from_numpy(places)].to(dtype)[:, None])
            return _Stored(self._call(Tensor.expand, chosen, -1, self._batch), places.shape, dtype)
        if isinstance(source, _Product):
            is_few = 2 * len(places) <= _size(source)
            found = self._product_rows(source, places) if is_few else self._multiplied_out(source)
            return self._rows(found, np.arange(len(places)) if is_few else places, dtype)
        steps = np.diff(places)
        if len(places) == _size(source) and (steps == 1).all():
            found = source
        elif (step := int(steps.max(initial=1))) == steps.min(initial=step):
            chosen = slice(int(places[0]), int(places[-1]) + 1, step)
            found = _Stored(self._call(operator.getitem, self._reshaped(source, [-1]), chosen), places.shape, dtype)
        else:
            index = self._constant(torch.tensor(places))
            found = _Stored(self._call(torch.index_select, self._reshaped(source, [-1]), 0, index), places.shape, dtype)
        return found if source.dtype == dtype else found._replace(node=self._call(Tensor.to, found.node, dtype))

    def _gathered(self, x: _Moved) -> Any:
        ends, places = np.cumsum([0, *map(_size, x.sources)]), x.places.ravel()
        if not len(places):
            return self._reshaped(self._rows(torch.zeros(0), places, x.dtype), x.shape)
        owners = np.searchsorted(ends, places, "right") - 1
        used = list(dict.fromkeys(owners.tolist()))
        pieces = [self._rows(x.sources[k], places[owners == k] - ends[k], x.dtype) for k in used]
        if len(pieces) == 1:
            return self._reshaped(pieces[0], x.shape)
        joined = self._call(torch.cat, [self._reshaped(piece, [_size(piece)]) for piece in pieces])
        order = np.concatenate([np.flatnonzero(owners == k) for k in used]).argsort()
        return self._reshaped(self._rows(_Stored(joined, order.shape, x.dtype), order, x.dtype), x.shape)

    def _compact(self, x: Any) -> Any:
        """In the code, with the length 1 along each axis on which it is only repeated, and for a constant's batch."""
        if isinstance(x, Tensor):
            return self._constant(x[..., None] if x.ndim else x)
        if isinstance(x, _Stored):
            return x.node
        is_repeated = [size > 1 and not np.diff(x.places, axis=k).any() for k, size in enumerate(x.shape)]
        return self._gathered(x._replace(places=x.places[(*(slice(1 if y else None) for y in is_repeated), ...)]))

    def _tensor(self, x: _Stored | _Moved) -> Any:
        return x.node if isinstance(x, _Stored) else self._gathered(x)

    def _result(self, node: Any) -> _Stored:
        return _Stored(node, tuple(self._output.shape), self._output.dtype)

    def _emit(self, node: Node) -> Sequence[_Stored | _Moved]:
        operation = operations.of(node)
        arguments, options = mapped((node.arguments, node.options), Value, self._known.__getitem__)
        if operations.only_reshapes(node) and isinstance(given := arguments[0], _Stored):
            return [self._result(self._reshaped(given, self._output.shape))]
        if _are_listed(*node.operands(), *node.outputs) and (found := self._moving(node)):
            return found
        if operation.on_batches and (result := operation.on_batches(self, *with_defaults(node, arguments), **options)):
            return [result]
        if torch.Tag.pointwise in getattr(node.operation, "tags", ()) and len(node.outputs) == 1:
            return [self._entrywise(node.operation, *arguments, **options)]
        tensors = tuple(map(self._whole, found_in(node.arguments, Value | Tensor)))
        results = self._code.call_function(_under_vmap(node), tensors)
        outputs = enumerate(node.outputs)
        return [_Stored(self._call(operator.getitem, results, k), tuple(x.shape), x.dtype) for k, x in outputs]

    def _whole(self, x: Value | Tensor) -> Any:
        return self._tensor(self._known[x]) if isinstance(x, Value) else self._constant(x)

    def _moving(self, node: Node) -> list[_Moved] | None:
        def is_data(x: Value | Tensor) -> bool:
            is_first = isinstance(x, Value) and x is node.arguments[0]
            return x.dtype.is_floating_point or x.dtype.is_complex or is_first or operations.of(node).promotes

        moves = operations.of(node).moves
        if not (moves and moves(*with_defaults(node, node.arguments)) and all(map(is_data, node.operands()))):
            return None
        sources: list[_Stored | _Product | Tensor] = [torch.zeros(1)]

        def numbers(x: Value | Tensor) -> Tensor:
            if isinstance(x, Tensor) and not is_data(x):
                return x.cpu()
            moved, first = self._moved(self._known[x] if isinstance(x, Value) else x), sum(map(_size, sources))
            sources.extend(moved.sources)
            return torch.tensor(moved.places + first, device="cpu")

        results = as_outputs(node.operation(*mapped(node.arguments, Value | Tensor, numbers), **node.options))
        return [_Moved(tuple(sources), x.numpy(), y.dtype) for x, y in zip(results, node.outputs, strict=True)]

    def _entrywise(self, function: Any, *arguments: Any, **options: Any) -> _Stored:
        operands = [x for x in arguments if isinstance(x, _Stored | _Moved | Tensor)]
        is_full = any(tuple(x.shape) == self._output.shape and not isinstance(x, _Moved) for x in operands)
        convert = self._compact if is_full else lambda x: self._compact(x) if isinstance(x, Tensor) else self._tensor(x)
        given = (convert(x) if isinstance(x, _Stored | _Moved | Tensor) else x for x in arguments)
        return self._result(self._call(function, *given, **options))

    def conjugate(self, x: _Stored | _Moved) -> _Stored:
        return self._entrywise(torch.conj_physical, x)

    def real_pairs(self, x: _Stored | _Moved) -> _Moved | None:
        if not _are_listed(self._output):
            return None
        node, places = self._tensor(x), np.arange(_size(x)).reshape(x.shape)
        parts = tuple(_Stored(self._call(f, node), x.shape, self._output.dtype) for f in (torch.real, torch.imag))
        return _Moved(parts, np.stack([places, places + _size(x)], -1), self._output.dtype)

    def packed(self, pairs: _Stored | _Moved) -> _Stored:
        if not _are_listed(pairs):
            return self._result(
                self._call(torch.complex, *(self._call(torch.select, self._tensor(pairs), -2, k) for k in range(2)))
            )
        pairs = self._moved(pairs)
        return self.joined(*(pairs._replace(places=pairs.places[..., k]) for k in range(2)))

    def joined(self, real: Any, imaginary: Any) -> _Stored:
        return self._entrywise(torch.complex, real, imaginary)

    def reduced(self, function: Callable[..., Tensor], x: _Stored | _Moved, axes: Any) -> _Stored | _Moved:
        """Over these axes, or over all if none is given."""
        if _size(x) == _size(self._output):
            return (moved := self._moved(x))._replace(places=moved.places.reshape(self._output.shape))
        axes = [k % len(x.shape) for k in axes or range(len(x.shape))]
        kept = tuple(size for k, size in enumerate(x.shape) if k not in axes)
        found = _Stored(self._call(function, self._tensor(x), axes), kept, self._output.dtype)
        return self._result(self._reshaped(found, self._output.shape))

    def matrix_product(self, a: Any, b: Any) -> _Stored | _Moved | None:
        if not 0 < a.shape[-2] * a.shape[-1] * b.shape[-1] <= _MOST_MULTIPLICATIONS or not _are_listed(
            a, b, self._output
        ):
            return None
        left, right, shape = self._moved(a), self._moved(b), tuple(self._output.shape)
        rows, columns = np.broadcast_arrays(left.places[..., None, :], right.places.swapaxes(-1, -2)[..., None, :, :])
        for matrix, own, other, places in ((a, rows, right, columns), (b, columns, left, rows)):
            if isinstance(matrix, Tensor) and _only_selects(factors := matrix.numpy(force=True).ravel()[own]):
                chosen = np.where(factors.any(-1), (places * factors.real).sum(-1) + 1, 0).astype(int)
                return _Moved((torch.zeros(1), *other.sources), chosen, other.dtype)
        return self._moved(_Product(left, right, shape, self._output.dtype))

    def _product_rows(self, product: _Product, places: np.ndarray) -> _Stored:
        left, right, shape, dtype = product
        *leading, rows, columns = np.unravel_index(places, shape)
        sides = left.places[(*leading, rows)], right.places.swapaxes(-1, -2)[(*leading, columns)]
        pair = (self._gathered(x._replace(places=own.T)) for x, own in zip((left, right), sides, strict=True))
        return _Stored(self._call(_sum_of_products, *pair), places.shape, dtype)

    def _multiplied_out(self, product: _Product) -> _Stored:
        left, right, shape, dtype = product
        sides = np.moveaxis(left.places, -1, 0)[..., None], np.moveaxis(right.places, -2, 0)[..., None, :]
        pair = (self._gathered(x._replace(places=own)) for x, own in zip((left, right), sides, strict=True))
        return _Stored(self._call(_sum_of_products, *pair), shape, dtype)
