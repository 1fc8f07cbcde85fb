"""Rewriting a graph so that its only kinks are `maximum`, `minimum` and `norm`, and its squares are smooth."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsec.modelling import operations
from torchsec.modelling.graph import Graph, Node, Value, along_last, as_outputs, call, found_in, mapped, with_defaults
from torchsec.modelling.operations import Operation, Rule
from torchsec.modelling.ranking import Ranked
from torchsec.modelling.recording import Recorder

F = TypeVar("F")


class _Norm(NamedTuple):
    """Of these entries along their last axis, in the shape of the norm."""

    entries: Tensor


class _SquaredNorm(NamedTuple):
    entries: Tensor


class _Comparison(NamedTuple):
    larger: Any
    smaller: Any


def _key(x: Any, recorder: Recorder) -> Any:
    if isinstance(x, Tensor):
        return recorder.value_of(x) or (x.shape, x.dtype, x.numpy(force=True).tobytes())
    return tuple(_key(item, recorder) for item in x) if isinstance(x, list | tuple) else (type(x), x)


class Rewriter:
    """Computes and records a graph's nodes by their rules in `operations.py`, which its methods serve.

    Attributes:
        forms: what else a value of the new graph can be written as.
    """

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder
        self.forms: dict[Value, tuple[Any, ...]] = {}
        self._done: dict[Any, Any] = {}

    def __call__(self, node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
        """A repeated operation is done once, as where a helper is called for the objective and a constraint."""
        key = node.operation, _key((arguments, tuple(options.items())), self.recorder)
        if key not in self._done:
            self.recorder.line = node.line
            self._done[key] = self.rewritten(node, arguments, options)
        return self._done[key]

    def rule_of(self, operation: Operation) -> Rule:
        return operation.rewrite

    def rewritten(self, node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
        operation, dtype = operations.of(node), node.outputs[0].dtype
        rule, is_fraction = self.rule_of(operation), dtype.is_floating_point or dtype.is_complex
        is_empty = any(not x.numel() for x in found_in(arguments, Tensor))
        ranked = self.form(arguments[0], Ranked) if operation.rearranges and not is_empty else None
        if ranked and (moved := ranked.moved(self.recorder, node, arguments)):
            return tuple(map(self._ranked, moved, as_outputs(self.recorder.repeat(node, arguments, options))))
        if rule is None or is_empty or not (is_fraction or operation.compares):
            return self.recorder.repeat(node, arguments, options)

        def promoted(x: Tensor) -> Tensor:
            return x if x.is_complex() and not dtype.is_complex else x.to(dtype)

        given = with_defaults(node, arguments)
        if operation.promotes or options.get("dtype") is not None:
            given = mapped(given, Tensor, promoted)
        if (result := rule(self, *given, **options)) is None:
            return call(node, arguments, options)
        # A rule may drop an operand that only broadcasts or promotes.
        (first, *others), shape = as_outputs(result), node.outputs[0].shape
        if first.dtype != dtype or first.shape != shape:
            first = first.to(dtype).expand(shape)
        return (first, *others) if isinstance(result, tuple) else first

    def form(self, x: Any, kind: type[F]) -> F | None:
        value = self.recorder.value_of(x) if isinstance(x, Tensor) else None
        return found if value and isinstance(found := self.forms.get(value), kind) else None

    def noted(self, x: Tensor, form: tuple[Any, ...]) -> Tensor:
        if value := self.recorder.value_of(x):
            self.forms[value] = form
        return x

    def varies(self, x: Any) -> bool:
        return isinstance(x, Tensor) and self.recorder.is_varying(x)

    def norm(self, x: Tensor, shape: Sequence[int]) -> Tensor:
        return self.noted(self.recorder.whole(operations.norm, x).reshape(shape), _Norm(x))

    def squares(self, x: Tensor, shape: Sequence[int]) -> Tensor:
        result = self.recorder.whole(operations.squares, x).reshape(shape)
        return self.noted(result, _SquaredNorm(x.reshape(*shape, x.shape[-1])))

    def modulus(self, x: Tensor) -> Tensor:
        return self.norm(x[..., None], x.shape)

    def square(self, x: Tensor) -> Tensor:
        norm = self.form(x, _Norm)
        return self.squares(x[..., None] if norm is None else norm.entries, x.shape)

    def root(self, x: Tensor) -> Tensor:
        return x.sqrt() if (form := self.form(x, _SquaredNorm)) is None else self.norm(form.entries, x.shape)

    def power(self, x: Any, exponent: Any) -> Tensor | None:
        if isinstance(exponent, Tensor) or not isinstance(x, Tensor):
            return None
        return self.square(x) if exponent == 2 and x.is_floating_point() else self.root(x) if exponent == 0.5 else None

    def total(self, x: Tensor, axes: Any, keepdim: bool) -> Tensor | None:
        if ranked := self.form(x, Ranked):
            return ranked.total(self, axes, keepdim)
        if (form := self.form(x, _SquaredNorm)) is None or not x.ndim:
            return None
        joined, shape = along_last(form.entries, [*(axis % x.ndim for axis in axes or range(x.ndim)), x.ndim], keepdim)
        return self.squares(joined, shape[:-1] if keepdim else shape)

    def mean(self, x: Tensor, axes: Any, keepdim: bool) -> Tensor:
        entries, shape = along_last(x, axes, keepdim)
        total = ranked.total(self, axes, keepdim) if (ranked := self.form(x, Ranked)) else None
        return (entries.sum(1).reshape(shape) if total is None else total) / entries.shape[1]

    def partial_sums(self, x: Tensor, axis: int) -> Tensor:
        return torch.stack(list(itertools.accumulate(x.unbind(axis))), axis) if x.ndim else x

    def by_halves(self, pair: Callable[[Tensor, Tensor], Tensor], x: Tensor, axes: Any, keepdim: bool) -> Tensor:
        """A reduction, as a tree of pairs."""
        x, shape = along_last(x, axes, keepdim)
        while (half := x.shape[1] // 2) > 0:
            joined = pair(x[:, :half], x[:, half : 2 * half])
            x = torch.cat([joined, x[:, -1:]], 1) if x.shape[1] % 2 else joined
        return x.reshape(shape)

    def vector_norm(self, x: Tensor, order: float, axes: Any, keepdim: bool) -> Tensor | None:
        if order == 2:
            return self.norm(*along_last(x, axes, keepdim))
        if abs(order) == math.inf:
            return self.extreme(1 if order > 0 else -1, self.modulus(x), axes, keepdim)
        return self.modulus(x).pow(order).sum(axes, keepdim).pow(1 / order) if order else None

    def extreme(self, sign: int, x: Tensor, axes: Any = None, keepdim: bool = False) -> Tensor:
        """The largest entry, or for the sign −1 the least."""
        pair = torch.maximum if sign > 0 else torch.minimum
        if (ranked := self.form(x, Ranked)) and (own := ranked.extreme(sign, axes, keepdim)):
            return self._ranked(own, self.by_halves(pair, x, axes, keepdim))
        return self.by_halves(pair, x, axes, keepdim)

    def _ranked(self, ranked: Ranked | None, plain: Tensor) -> Tensor:
        """`plain` has the same numbers, and serves where sums of the largest entries cannot."""
        if ranked is None:
            return plain
        found = ranked.entries(self)
        with self.recorder.paused():
            # Two sums that hold the same infinity of a mask have no difference.
            is_lost = found is None or bool((found.isnan() & ~plain.isnan()).any())
        return self.noted(plain if is_lost or found is None else found, ranked)

    def _in_order(self, x: Tensor, axis: int, descending: bool, count: int) -> Ranked | None:
        return Ranked.of_lists(x, axis, descending, count) if self.varies(x) and x.ndim else None

    def sort(self, x: Tensor, dim: int = -1, descending: bool = False, stable: bool | None = None) -> Any:
        values, indices = x.sort(stable=True, dim=dim, descending=descending)
        return self._ranked(self._in_order(x, dim, descending, x.numel()), values), indices

    def topk(self, x: Tensor, count: int, axis: int, largest: bool) -> tuple[Tensor, Tensor]:
        values, indices = x.topk(count, axis, largest)
        return self._ranked(self._in_order(x, axis, largest, count), values), indices

    def kth_value(self, x: Tensor, rank: int, axis: int, keepdim: bool) -> tuple[Tensor, Tensor]:
        values, indices = x.kthvalue(rank, axis, keepdim)
        least = self._in_order(x, axis, False, rank)
        return self._ranked(least and least.extreme(1, axis, keepdim), values), indices

    def eigenvalues(self, x: Tensor, side: str, with_vectors: bool) -> tuple[Tensor, Tensor] | None:
        """Torch reads one triangle alone."""
        if not self.varies(x):
            return None
        triangle = x.tril(-1) if side == "L" else x.triu(1)
        matrices = triangle + triangle.mH + x.diagonal(0, -2, -1).real.diag_embed()
        values, vectors = torch.ops.aten._linalg_eigh(x, side, with_vectors)
        return self._ranked(Ranked.of_eigenvalues(matrices), values), vectors

    def singular_values(self, x: Tensor, is_full: bool, with_vectors: bool) -> tuple[Tensor, Tensor, Tensor] | None:
        if not self.varies(x):
            return None
        left, values, right = torch.ops.aten._linalg_svd(x, is_full, with_vectors)
        return left, self._ranked(Ranked.of_singular_values(x), values), right

    def constant_last(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The search knows a clip by its second side."""
        return (a, b) if self.varies(a) else (b, a)

    def extremum(self, sign: int, a: Tensor, b: Tensor) -> Tensor:
        return (torch.maximum if sign > 0 else torch.minimum)(*self.constant_last(a, b))

    def clamp(self, x: Tensor, low: Any, high: Any) -> Tensor:
        for sign, bound in ((1, low), (-1, high)):
            if isinstance(bound, Tensor) or bound not in (None, -sign * math.inf):
                x = self.extremum(sign, x, torch.as_tensor(bound, dtype=x.dtype))
        return x

    def without_nan(self, a: Tensor, b: Tensor, losing: float) -> tuple[Tensor, Tensor]:
        """NaN stays only where both sides have it. A constant side stays constant."""
        a, b = self.constant_last(a, b)
        return self.unless_nan(a, b), self.recorder.whole(operations.unless_nan, b, b.new_tensor(losing))

    def unless_nan(self, a: Tensor, b: Tensor) -> Tensor:
        return self.recorder.whole(operations.unless_nan, a, b)

    def compared(self, larger: Any, smaller: Any, result: Tensor) -> Tensor:
        return self.noted(result, _Comparison(larger, smaller))

    def choice(self, condition: Tensor, a: Tensor, b: Tensor) -> Tensor | None:
        """A choice between the two sides of its own comparison is an extremum. A comparison with NaN chooses b."""

        def same(branch: Tensor, side: Any) -> bool:
            is_constant = not any(isinstance(x, Tensor) and self.recorder.value_of(x) for x in (branch, side))
            is_alike = is_constant and torch.as_tensor(side).shape in ((), branch.shape)
            return branch is side or (is_alike and bool((branch == side).all()))

        sides = self.form(condition, _Comparison) or _Comparison(math.nan, math.nan)
        for sign, (first, second) in ((1, sides), (-1, sides[::-1])):
            if same(a, first) and same(b, second):
                return self.extremum(sign, self.unless_nan(a, b) if self.varies(a) else a, b)
        return None

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b

    def inverse(self, x: Tensor) -> Tensor:
        return self.recorder.whole(operations.invert, x)

    def solve(self, a: Tensor, b: Tensor, left: bool) -> Tensor:
        if not left:
            return self.matmul(b, self.inverse(a))
        is_vector = b.ndim == 1 or b.shape == a.shape[:-1]
        return self.matmul(self.inverse(a), b[..., None])[..., 0] if is_vector else self.matmul(self.inverse(a), b)

    def determinant(self, x: Tensor) -> Tensor:
        return self.recorder.whole(operations.determinant, x)

    def log_determinant(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The sign, and the logarithm of the modulus."""
        return self.recorder.whole(operations.determinant_sign, x), self.recorder.whole(
            operations.log_abs_determinant, x
        )


def with_primitives(
    graph: Graph,
    examples: Mapping[str, Tensor],
    variables: Collection[str] = (),
    rewriter: Callable[[Recorder], Rewriter] = Rewriter,
) -> Graph:
    with (recorder := Recorder.again({name: examples[name] for name in graph.inputs}, variables)):
        outputs = graph.run(examples, rewriter(recorder))
    return recorder.graph(list(outputs))
