"""A statement as functions that should be small, in a form that shows its received powers.

A covariance becomes F·Fᴴ, a rate becomes a difference of logarithms, and each extremum becomes one `largest`.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.linalg import outer
from torchsec.modelling.call_log import CAPTURED
from torchsec.modelling.graph import Graph, Node, as_outputs, call, found_in, mapped
from torchsec.modelling.instance import VARIABLE
from torchsec.modelling.primitives import Rewriter, along_last, log_abs_determinant, squares
from torchsec.modelling.recording import Recorder
from torchsec.modelling.statement import Statement
from torchsec.modelling.variables import Real, Variable

# These only choose and arrange entries, so they can be applied to a quotient's two sides.
_ARRANGING = frozenset(
    "alias cat clone diagonal expand flip index index_select permute reshape select slice squeeze stack t transpose "  # noqa: SIM905
    "unbind unsqueeze".split()
)
# Keeps the slope of a norm finite at zero.
_LEAST_SQUARE = 1e-200
# It stands for infinity in masks and limits, since a convex step needs finite rows.
BEYOND_REACH = 1e100


def largest(x: Tensor) -> Tensor:
    """Along the last axis."""
    return x.amax(-1)


def clipped(x: Tensor) -> Tensor:
    """The same, for a pair whose second entry is a constant."""
    return x.amax(-1)


def logarithm(x: Tensor) -> Tensor:
    """Both sides of a positive quotient may be negative."""
    return x.abs().log()


def root(x: Tensor) -> Tensor:
    return (x + _LEAST_SQUARE).sqrt()


class _Quotient(NamedTuple):
    numerator: Tensor
    denominator: Tensor


class _Root(NamedTuple):
    square: Tensor


def _agree(a: Tensor, b: Tensor) -> bool:
    return a.numel() == b.numel() and torch.allclose(a.reshape(-1) + 0j, b.reshape(-1) + 0j, 1e-9, 0.0)


class _Splitter(Rewriter):
    """It knows a determinant or an inverse by its value on the examples, however the code arrived at it."""

    def __init__(self, recorder: Recorder, splits_quotients: bool) -> None:
        super().__init__(recorder)
        self.splits_quotients = splits_quotients
        # By a tensor's id, with the tensor: what else it can be written as.
        self.forms: dict[int, tuple[Tensor, _Quotient | _Root]] = {}
        self.determinants: list[tuple[Tensor, Tensor]] = []
        self.signs: list[Tensor] = []
        self.inverses: list[tuple[Tensor, Tensor]] = []
        # Matrices N and B of each product of N⁻¹ and B.
        self.whitened: list[tuple[Tensor, Tensor]] = []

    def _varies(self, x: Any) -> bool:
        return isinstance(x, Tensor) and self.recorder.is_varying(x)

    def form(self, x: Any) -> _Quotient | _Root | None:
        return self.forms.get(id(x), (None, None))[1]

    def _noted(self, x: Tensor, kind: Any, *parts: Any) -> Tensor:
        self.forms[id(x)] = x, kind(*(torch.as_tensor(part, dtype=x.dtype).expand(x.shape) for part in parts))
        return x

    def _rewritten(self, node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
        if not any(map(self._varies, found_in(arguments, Tensor))):
            is_plain = isinstance(node.operation, torch._ops.OpOverload)
            return call(node, arguments, options) if is_plain else super()._rewritten(node, arguments, options)
        result, first = super()._rewritten(node, arguments, options), arguments[0]
        kinds = {type(self.form(x)) for x in found_in(first, Tensor)}
        if node.name in _ARRANGING and kinds in ({_Quotient}, {_Root}):
            kind: Any = kinds.pop()
            sides = (mapped(first, Tensor, lambda x, k=k: self.forms[id(x)][1][k]) for k in range(len(kind._fields)))  # type: ignore[misc]
            arranged = [as_outputs(call(node, (side, *arguments[1:]), options)) for side in sides]
            for x, *parts in zip(as_outputs(result), *arranged, strict=True):
                self._noted(x, kind, *parts)
        return result

    def _as_quotient(self, x: Any) -> tuple[Any, Any]:
        return form if isinstance(form := self.form(x), _Quotient) else (x, 1.0)

    def _combined(self, result: Tensor, a: Any, b: Any, sides: Callable[..., tuple[Any, Any]]) -> Tensor:
        """`sides` gives the result's numerator and denominator from those of a and b."""
        numerator, denominator = sides(*self._as_quotient(a), *self._as_quotient(b))
        is_quotient = self._varies(denominator) and not result.is_complex()
        return self._noted(result, _Quotient, numerator, denominator) if is_quotient else result

    def on_div(self, a: Any, b: Any, rounding_mode: str | None = None) -> Tensor | None:
        if rounding_mode is not None:
            return None
        if not self._varies(b):
            return self._combined(a / b, a, b, lambda p, q, r, _: (p / r, q))
        return self._combined(a / b, a, b, lambda p, q, r, s: (p * s, q * r))

    def on_reciprocal(self, x: Tensor) -> Tensor:
        return self._combined(x.reciprocal(), x, None, lambda p, q, *_: (q, p))

    def on_mul(self, a: Tensor, b: Any) -> Tensor:
        square = super().on_mul(a, b)
        return self._combined(a * b, a, b, lambda p, q, r, s: (p * r, q * s)) if square is None else square

    def on_add(self, a: Any, b: Any, alpha: Any = 1) -> Tensor:
        result = torch.add(a, b, alpha=alpha)
        return self._combined(result, a, b, lambda p, q, r, s: (p * s + alpha * r * q, q * s))

    def _norm(self, x: Tensor, shape: Sequence[int]) -> Tensor:
        return self.on_sqrt(self._squares(x, shape))

    def _squares(self, x: Tensor, shape: Sequence[int]) -> Tensor:
        """A later sum stays a sum of these, so that a total less one of its parts has the rest's curvature."""
        return self.recorder.whole(squares, x).reshape(shape)

    def on_sqrt(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return x.sqrt()
        result = self._noted(self.recorder.whole(root, x), _Root, x)
        self.roots[id(result)] = result, lambda: x
        return result

    def on_amax(self, x: Tensor, axes: Any = None, keepdim: bool = False) -> Tensor:
        x, shape = along_last(x, axes, keepdim)
        return (self.recorder.whole(largest, x) if x.shape[1] > 1 else x).reshape(shape)

    def on_amin(self, x: Tensor, axes: Any = None, keepdim: bool = False) -> Tensor:
        return -self.on_amax(-x, axes, keepdim)

    def on_maximum(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = self._constant_last(a, b)
        return self.recorder.whole(
            largest if self._varies(b) else clipped, torch.stack(torch.broadcast_tensors(a, b), -1)
        )

    def on_minimum(self, a: Tensor, b: Tensor) -> Tensor:
        return -self.on_maximum(-a, -b)

    def _without_nan(self, a: Tensor, b: Tensor, losing: float) -> tuple[Tensor, Tensor]:
        """The split keeps to where the variables give numbers."""
        a, b = self._constant_last(a, b)
        return a, b if self._varies(b) else b.nan_to_num(math.copysign(BEYOND_REACH, losing))

    def _unless_undefined(self, a: Tensor, b: Tensor) -> Tensor:
        return a

    def on_linalg_det(self, x: Tensor) -> tuple[Tensor, ...]:
        results = super().on_linalg_det(x)
        self.determinants.append((results[0], x))
        return results

    def on_linalg_slogdet(self, x: Tensor) -> tuple[Tensor, ...]:
        results: Any = super().on_linalg_slogdet(x)
        self.signs.append(results[0])
        rate = self._as_rate(results[1])
        return results if rate is None else (results[0], rate, x, x)

    def on_linalg_inv_ex(self, x: Tensor, check_errors: bool = False) -> tuple[Tensor, ...]:
        results = super().on_linalg_inv_ex(x)
        self.inverses.append((results[0], x))
        return results

    def on_linalg_solve_ex(self, a: Tensor, b: Tensor, left: bool = True, check_errors: bool = False) -> Any:
        self.whitened += [(a, b[..., None] if b.shape == a.shape[:-1] else b)] * self._varies(a)
        return super().on_linalg_solve_ex(a, b, left)

    def on_mm(self, a: Tensor, b: Tensor) -> None:
        for inverse, matrix in self.inverses:
            for one, other in ((a, b), (b, a)):
                self.whitened += [(matrix.reshape(one.shape), other)] if _agree(one, inverse) else []

    on_bmm = on_mm

    def on_mv(self, a: Tensor, b: Tensor) -> Tensor:
        self.on_mm(a, b[:, None])
        return super().on_mv(a, b)

    def _totals(self) -> Iterator[tuple[Tensor, Tensor]]:
        for noise, other in self.whitened:
            for signal in (other, outer(other), outer(other.mH)):
                if signal.shape == noise.shape:
                    yield noise + signal, noise

    def _as_rate(self, value: Tensor) -> Tensor | None:
        """ln det(N + S) − ln det N, if that is what the value is."""
        for matrices in self._totals():
            total, noise = (self.recorder.whole(log_abs_determinant, x) for x in matrices)
            if _agree(value, total - noise):
                return (total - noise).reshape(value.shape)
        return None

    def _logarithm(self, x: Tensor) -> Tensor:
        if any(x is sign for sign in self.signs):
            return torch.zeros_like(x)
        value = self.recorder.whole(logarithm, x)
        for determinant, matrix in self.determinants:
            if _agree(x, determinant):
                value = self.recorder.whole(log_abs_determinant, matrix).reshape(x.shape)
        rate = self._as_rate(value)
        return value if rate is None else rate

    def on_log(self, x: Tensor) -> Tensor | None:
        if x.is_complex():
            return None
        if isinstance(form := self.form(x), _Quotient) and self.splits_quotients:
            return self._logarithm(form.numerator) - self._logarithm(form.denominator)
        return self._logarithm(x)

    def on_log1p(self, x: Tensor) -> Tensor | None:
        return self.on_log(self.on_add(x, 1.0))

    def on_log2(self, x: Tensor) -> Tensor | None:
        return None if (natural := self.on_log(x)) is None else natural / math.log(2)

    def on_log10(self, x: Tensor) -> Tensor | None:
        return None if (natural := self.on_log(x)) is None else natural / math.log(10)


def _finite(x: Any) -> Any:
    if isinstance(x, Tensor):
        return x.clamp(-BEYOND_REACH, BEYOND_REACH) if x.is_floating_point() else x
    return math.copysign(BEYOND_REACH, x) if math.isinf(x) else x


def _with_finite_constants(graph: Graph) -> Graph:
    def changed(node: Node) -> Node:
        has_own_meaning = "norm" in node.name or "clamp" in node.name
        return node if has_own_meaning else node._replace(arguments=mapped(node.arguments, Tensor | float, _finite))

    return Graph(graph.inputs, list(map(changed, graph.nodes)), mapped(graph.outputs, Tensor, _finite))


def _bounds(variable: Variable, x: Tensor) -> list[tuple[Tensor, Tensor]]:
    if not isinstance(variable, Real):
        return []
    extent = variable.high - variable.low if variable.is_bounded else 0.0
    excesses = [] if variable.low is None else [variable.low - x]
    excesses += [] if variable.high is None else [x - variable.high]
    return [(excess, torch.as_tensor(extent, dtype=x.dtype).expand(x.shape)) for excess in excesses]


def rewritten(statement: Statement, problem: Any, examples: Mapping[str, Tensor], splits_quotients: bool) -> Graph:
    """Its outputs are the loss, and then the excess and the limit of each constraint and of each variable's bounds.

    Among its inputs, a free covariance's name stands for its factor.
    """
    free = {VARIABLE + name: x for name, x in problem.free_variables().items()}
    with (recorder := Recorder.again(examples, free)):
        splitter, one = _Splitter(recorder, splits_quotients), problem.as_instance(examples)
        free = {name: x.resolved(one) for name, x in free.items()}
        inputs = {name: _finite(x) if name.startswith(CAPTURED) else x for name, x in examples.items()}
        inputs |= {name: outer(examples[name]) for name, x in free.items() if x.rank}
        objective, *sides = _with_finite_constants(statement.written).run(inputs, splitter)
        pairs = []
        for used, limit, sense in zip(sides[::2], sides[1::2], statement.layout.senses, strict=True):
            # The square of a norm is smooth at zero, and needs no bound.
            if isinstance(form := splitter.form(used), _Root) and not recorder.is_varying(limit):
                used, limit = form.square, limit * limit.abs()
            pairs.append((sense * (used - limit), limit))
        pairs += [pair for name, x in free.items() for pair in _bounds(x, examples[name])]
        loss = objective if problem.minimise else -objective
        outputs = [x.reshape(-1) for x in (loss, *(side for pair in pairs for side in pair))]
    return recorder.graph(outputs)
