"""Rewriting a graph so that its only kinks are `maximum`, `minimum` and `norm`, and its squares are smooth."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsec.core.linalg import abs2
from torchsec.modelling.graph import Graph, Node, as_outputs, call, found_in, mapped, with_defaults
from torchsec.modelling.recording import Recorder

KINKS = ("maximum", "minimum", "norm")
_COMPARISONS = ("gt", "ge", "lt", "le")
# Their rules need all operands in the type of the result.
_PROMOTING = ("cat", "stack", "clamp", "clamp_min", "clamp_max", "maximum", "minimum", "fmax", "fmin", "logsumexp")


def squares(x: Tensor) -> Tensor:
    """The squared norm along the last axis."""
    return abs2(x).sum(-1)


def norm(x: Tensor) -> Tensor:
    """Along the last axis."""
    return torch.linalg.vector_norm(x, dim=-1)


def invert(x: Tensor) -> Tensor:
    return torch.linalg.inv_ex(x)[0]


def log_abs_determinant(x: Tensor) -> Tensor:
    return torch.linalg.slogdet(x)[1]


def determinant(x: Tensor) -> Tensor:
    return torch.linalg.det(x)


def determinant_sign(x: Tensor) -> Tensor:
    return torch.linalg.slogdet(x)[0]


def unless_nan(x: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(x.isnan(), otherwise, x)


def along_last(x: Any, axes: Sequence[int] | int | None, keepdim: bool) -> tuple[Any, list[int]]:
    """x with the axes to reduce as one last axis, and the shape of the result."""
    listed = [axes] if isinstance(axes, int) else axes or range(x.ndim)
    reduced = sorted({axis % x.ndim for axis in listed}) if x.ndim else []
    kept = [axis for axis in range(x.ndim) if axis not in reduced]
    shape = [1 if axis in reduced else size for axis, size in enumerate(x.shape) if keepdim or axis in kept]
    return x.permute([*kept, *reduced]).reshape(math.prod(shape), math.prod(x.shape[k] for k in reduced)), shape


def _by_halves(pair: Callable[[Tensor, Tensor], Tensor], x: Tensor, axes: Any = None, keepdim: bool = False) -> Tensor:
    x, shape = along_last(x, axes, keepdim)
    while (half := x.shape[1] // 2) > 0:
        joined = pair(x[:, :half], x[:, half : 2 * half])
        x = torch.cat([joined, x[:, -1:]], 1) if x.shape[1] % 2 else joined
    return x.reshape(shape)


def _key(x: Any, recorder: Recorder) -> Any:
    if isinstance(x, Tensor):
        return recorder.value_of(x) or (x.shape, x.dtype, x.numpy(force=True).tobytes())
    return tuple(_key(item, recorder) for item in x) if isinstance(x, list | tuple) else (type(x), x)


class Rewriter:
    """A method with an operation's name replaces it, unless it returns None."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder
        # By a tensor's id: what gives the square of a norm, and the sides of a comparison, the larger first.
        self.roots: dict[int, tuple[Tensor, Callable[[], Tensor]]] = {}
        self.comparisons: dict[int, tuple[Tensor, Any, Any]] = {}
        self.done: dict[Any, Any] = {}
        self.squared: dict[int, tuple[Tensor, Tensor]] = {}

    def __call__(self, node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
        """A repeated operation is done once, as where a helper is called for the objective and a constraint."""
        key = node.operation, _key((arguments, tuple(options.items())), self.recorder)
        if key not in self.done:
            self.done[key] = self._rewritten(node, arguments, options), arguments
        return self.done[key][0]

    def _rewritten(self, node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
        self.recorder.line = node.line
        if not isinstance(node.operation, torch._ops.OpOverload):
            return self.recorder.repeat(node, arguments, options)
        rewrite, dtype = getattr(self, f"on_{node.name.lstrip('_')}", None), node.outputs[0].dtype
        is_fraction = dtype.is_floating_point or dtype.is_complex
        is_empty = any(not x.numel() for x in found_in(arguments, Tensor))
        if rewrite is None or is_empty or not (is_fraction or node.name in _COMPARISONS):
            return call(node, arguments, options)

        def promoted(x: Tensor) -> Tensor:
            return x if x.is_complex() and not dtype.is_complex else x.to(dtype)

        given = with_defaults(node, arguments)
        if node.name in _PROMOTING or options.get("dtype") is not None:
            given = mapped(given, Tensor, promoted)
        if (result := rewrite(*given, **options)) is None:
            return call(node, arguments, options)
        # A rule may drop an operand that only broadcasts or promotes.
        (first, *others), shape = as_outputs(result), node.outputs[0].shape
        if first.dtype != dtype or first.shape != shape:
            first = first.to(dtype).expand(shape)
        return (first, *others) if isinstance(result, tuple) else first

    def _norm(self, x: Tensor, shape: Sequence[int]) -> Tensor:
        result = self.recorder.whole(norm, x).reshape(shape)
        self.roots[id(result)] = result, lambda: self._squares(x, shape)
        return result

    def _squares(self, x: Tensor, shape: Sequence[int]) -> Tensor:
        result = self.recorder.whole(squares, x).reshape(shape)
        self.squared[id(result)] = result, x.reshape(*shape, x.shape[-1])
        return result

    def on_abs(self, x: Tensor) -> Tensor:
        return self._norm(x[..., None], x.shape)

    def on_pow(self, x: Any, exponent: Any) -> Tensor | None:
        if isinstance(exponent, Tensor) or not isinstance(x, Tensor):
            return None
        if exponent == 2 and x.is_floating_point():
            return self.roots[id(x)][1]() if id(x) in self.roots else self._squares(x[..., None], x.shape)
        return self.on_sqrt(x) if exponent == 0.5 else None

    def on_mul(self, a: Tensor, b: Any) -> Tensor | None:
        return self.on_pow(a, 2) if a is b else None

    def on_sqrt(self, x: Tensor) -> Tensor:
        return self._norm(self.squared[id(x)][1], x.shape) if id(x) in self.squared else x.sqrt()

    def on_sum(self, x: Tensor, axes: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor | None:
        if id(x) not in self.squared or not x.ndim:
            return None
        entries = self.squared[id(x)][1]
        joined, shape = along_last(entries, [*(axis % x.ndim for axis in axes or range(x.ndim)), x.ndim], keepdim)
        return self._squares(joined, shape[:-1] if keepdim else shape)

    def on_mean(self, x: Tensor, axes: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
        entries, shape = along_last(x, axes, keepdim)
        return entries.sum(1).reshape(shape) / entries.shape[1]

    def on_prod(self, x: Tensor, axis: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
        return _by_halves(torch.mul, x, axis, keepdim)

    def on_cumsum(self, x: Tensor, axis: int, dtype: Any = None) -> Tensor:
        if not x.ndim:
            return x
        sums = list(x.unbind(axis))
        for index in range(1, len(sums)):
            sums[index] = sums[index - 1] + sums[index]
        return torch.stack(sums, axis)

    def on_cat(self, parts: list[Tensor], axis: int) -> Tensor:
        return torch.cat(parts, axis)

    def on_stack(self, parts: list[Tensor], axis: int) -> Tensor:
        return torch.stack(parts, axis)

    def on_trace(self, x: Tensor) -> Tensor:
        return x.diagonal().sum()

    def on_linalg_vector_norm(
        self, x: Tensor, order: float = 2, axes: Any = None, keepdim: bool = False, dtype: Any = None
    ) -> Any:
        if order == 2:
            return self._norm(*along_last(x, axes, keepdim))
        if abs(order) == math.inf:
            return (self.on_amax if order > 0 else self.on_amin)(self.on_abs(x), axes, keepdim)
        return self.on_abs(x).pow(order).sum(axes, keepdim).pow(1 / order) if order else None

    def on_hypot(self, a: Tensor, b: Tensor) -> Tensor:
        both = torch.stack(torch.broadcast_tensors(a, b), -1)
        return self._norm(both, both.shape[:-1])

    def on_amax(self, x: Tensor, axes: Any = None, keepdim: bool = False) -> Tensor:
        return _by_halves(torch.maximum, x, axes, keepdim)

    def on_amin(self, x: Tensor, axes: Any = None, keepdim: bool = False) -> Tensor:
        return _by_halves(torch.minimum, x, axes, keepdim)

    def on_max(self, x: Tensor, axis: Any = None, keepdim: bool = False) -> Any:
        return self.on_amax(x) if axis is None else (self.on_amax(x, axis, keepdim), x.argmax(axis, keepdim))

    def on_min(self, x: Tensor, axis: Any = None, keepdim: bool = False) -> Any:
        return self.on_amin(x) if axis is None else (self.on_amin(x, axis, keepdim), x.argmin(axis, keepdim))

    def on_clamp(self, x: Tensor, low: Any = None, high: Any = None) -> Tensor:
        for pair, bound, idle in ((self.on_maximum, low, -math.inf), (self.on_minimum, high, math.inf)):
            if isinstance(bound, Tensor) or bound not in (None, idle):
                x = pair(x, torch.as_tensor(bound, dtype=x.dtype))
        return x

    on_hardtanh = on_clamp

    def on_maximum(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.maximum(*self._constant_last(a, b))

    def on_minimum(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.minimum(*self._constant_last(a, b))

    def on_fmax(self, a: Tensor, b: Tensor) -> Tensor:
        return self.on_maximum(*self._without_nan(a, b, -math.inf))

    def on_fmin(self, a: Tensor, b: Tensor) -> Tensor:
        return self.on_minimum(*self._without_nan(a, b, math.inf))

    def _without_nan(self, a: Tensor, b: Tensor, losing: float) -> tuple[Tensor, Tensor]:
        """NaN stays only where both sides have it. A constant side stays constant."""
        a, b = self._constant_last(a, b)
        return self.recorder.whole(unless_nan, a, b), self.recorder.whole(unless_nan, b, b.new_tensor(losing))

    def _constant_last(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The search knows a clip by its second side."""
        return (a, b) if self.recorder.is_varying(a) else (b, a)

    def on_clamp_min(self, x: Tensor, low: Any) -> Tensor:
        return self.on_clamp(x, low)

    def on_clamp_max(self, x: Tensor, high: Any) -> Tensor:
        return self.on_clamp(x, None, high)

    def on_relu(self, x: Tensor) -> Tensor:
        return self.on_clamp(x, 0.0)

    def _compared(self, larger: Any, smaller: Any, result: Tensor) -> Tensor:
        self.comparisons[id(result)] = result, larger, smaller
        return result

    def on_gt(self, a: Tensor, b: Any) -> Tensor:
        return self._compared(a, b, a > b)

    def on_ge(self, a: Tensor, b: Any) -> Tensor:
        return self._compared(a, b, a >= b)

    def on_lt(self, a: Tensor, b: Any) -> Tensor:
        return self._compared(b, a, a < b)

    def on_le(self, a: Tensor, b: Any) -> Tensor:
        return self._compared(b, a, a <= b)

    def on_where(self, condition: Tensor, a: Tensor, b: Tensor) -> Tensor | None:
        """A choice between the two sides of its own comparison is an extremum."""

        def same(branch: Tensor, side: Any) -> bool:
            is_constant = not any(isinstance(x, Tensor) and self.recorder.value_of(x) for x in (branch, side))
            is_alike = is_constant and torch.as_tensor(side).shape in ((), branch.shape)
            return branch is side or (is_alike and bool((branch == side).all()))

        _, larger, smaller = self.comparisons.get(id(condition), (None, math.nan, math.nan))
        if same(a, larger) and same(b, smaller):
            return self.on_maximum(self._unless_undefined(a, b), b)
        if same(a, smaller) and same(b, larger):
            return self.on_minimum(self._unless_undefined(a, b), b)
        return None

    def _unless_undefined(self, a: Tensor, b: Tensor) -> Tensor:
        """A comparison with NaN fails, and so chooses b."""
        return self.recorder.whole(unless_nan, a, b) if self.recorder.is_varying(a) else a

    def on_linalg_slogdet(self, x: Tensor) -> tuple[Tensor, ...] | None:
        return self.recorder.whole(determinant_sign, x), self.recorder.whole(log_abs_determinant, x), x, x

    def on_linalg_det(self, x: Tensor) -> tuple[Tensor, ...]:
        return self.recorder.whole(determinant, x), x, x

    def on_linalg_inv_ex(self, x: Tensor, check_errors: bool = False) -> tuple[Tensor, ...]:
        return self.recorder.whole(invert, x), torch.linalg.inv_ex(x)[1]

    def on_linalg_solve_ex(self, a: Tensor, b: Tensor, left: bool = True, check_errors: bool = False) -> Any:
        inverse, is_vector = self.recorder.whole(invert, a), b.ndim == 1 or b.shape == a.shape[:-1]
        result = b @ inverse if not left else (inverse @ b[..., None])[..., 0] if is_vector else inverse @ b
        return result, a, a, torch.linalg.inv_ex(a)[1]

    def on_addmm(self, bias: Tensor, a: Tensor, b: Tensor, beta: Any = 1, alpha: Any = 1) -> Tensor:
        return beta * bias + alpha * (a @ b) if beta else alpha * (a @ b)

    def on_addcmul(self, base: Tensor, a: Tensor, b: Tensor, value: Any = 1) -> Tensor:
        return base + value * (self.on_pow(a, 2) if a is b and a.is_floating_point() else a * b)

    def on_mv(self, a: Tensor, b: Tensor) -> Tensor:
        return (a @ b[:, None])[:, 0]

    def on_dot(self, a: Tensor, b: Tensor) -> Tensor:
        return (a[None] @ b[:, None])[0, 0]

    def on_vdot(self, a: Tensor, b: Tensor) -> Tensor:
        return self.on_dot(a.conj(), b)

    def on_logsumexp(self, x: Tensor, axes: Any, keepdim: bool = False) -> Tensor:
        return _by_halves(torch.logaddexp, x, axes, keepdim)

    def on_softmax(self, x: Tensor, axis: int, half_to_float: bool) -> Tensor:
        return (x - self.on_logsumexp(x, axis, True)).exp()


def with_primitives(graph: Graph, examples: Mapping[str, Tensor], variables: Collection[str] = ()) -> Graph:
    with (recorder := Recorder.again({name: examples[name] for name in graph.inputs}, variables)):
        outputs = graph.run(examples, Rewriter(recorder))
    return recorder.graph(list(outputs))
