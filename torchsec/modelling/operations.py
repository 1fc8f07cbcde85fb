"""The table of operations: all that is known of each of torch's, and of those that the rewritten graphs add.

An operation reaches the tape's primitives in two steps, and takes its derivative, sign, monotonicity, curvature and
range from theirs. In the rules, `r` is a `Rewriter`, `s` is DCA's `Splitter`, `n` is an `InNumbers`, `t` is a
`Lowering`, and `g` is a `BatchLast`. A rule takes the operation's own arguments, and a rewriting rule that returns
None leaves it as it is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.core.fields import broadcast
from torchsec.core.linalg import abs2, diagonal, safe_sqrt
from torchsec.kernels import primitives
from torchsec.modelling import kinks
from torchsec.modelling.graph import Node, Value, as_outputs, call, found_in, name_of

aten = torch.ops.aten
Rule = Callable[..., Any] | None

# Torch's softplus jumps to a straight line at its threshold. From its default on, the jump is negligible.
_SOFTPLUS_THRESHOLD = 20
# Keeps the slope of a norm finite at zero.
_LEAST_SQUARE = 1e-200


@dataclass(frozen=True)
class Operation:
    """
    Attributes:
        record: from its result's type and its arguments, the function and the arguments to record in its place.
        rewrite: gives it by other operations, so that the only kinks are `maximum`, `minimum` and `norm`.
        split: does that for DCA, where `rewrite` would hide a received power.
        in_numbers: does that with 1 and 0 in place of true and false, and with torch's own slopes at zero.
        lower: gives it on the tape, or returns None if the tape cannot.
        moves: from its arguments, whether each entry of its result is an entry of an operand, or zero.
        on_batches: gives it with the batch axis last, or returns None to leave that to `vmap`.
        exported_as: the overload that takes its place in an exported model.
    """

    record: Rule = None
    rewrite: Rule = None
    split: Rule = None
    in_numbers: Rule = None
    lower: Rule = None
    moves: Rule = None
    on_batches: Rule = None
    exported_as: Any = None

    # Recording. It reads only its argument's shape; torch tags its shape as dynamic, though no value decides it; it
    # sets every entry in place; or it cuts the gradient.
    reads_only_shape: bool = False
    has_static_shape: bool = False
    overwrites: bool = False
    detaches: bool = False
    # Unlike other operations, it does not promote its operands.
    needs_one_type: bool = False
    # Rewriting. Its rule needs all operands in the result's type; it compares; an infinite argument is an option.
    promotes: bool = False
    compares: bool = False
    takes_infinity: bool = False
    # Lowering. Its rule takes a chain of matrix products that has not been multiplied out.
    keeps_chains: bool = False

    # It is linear in all its operands together, while the one at `constant_operand` is constant.
    is_linear: bool = False
    constant_operand: int | None = None
    # It moves entries, and adds no zeros; it keeps their order too; it adds up entries; or it is a sum of two operands
    # with these signs.
    rearranges: bool = False
    keeps_order: bool = False
    reduces: bool = False
    summands: tuple[int, int] | None = None
    multiplies: Literal["entries", "matrices", "itself"] | None = None
    denominator: int | None = None
    is_logarithm: bool = False
    # It comes from inverting a matrix, as a determinant does.
    inverts: bool = False
    is_cone_distance: bool = False
    # DCA takes its result for an amplitude, as of a position or a power, and leaves its curvature to ρ.
    gives_amplitude: bool = False
    is_periodic: Callable[[Node], bool] = lambda node: False
    is_unit: bool = False
    # Torch sorts NaN last, but the rewritten graph is NaN as a whole where an entry is.
    sorts: bool = False
    # It is zero only where all of its first argument is, along the axes that this gives. None stands for no such thing.
    distance_along: Rule = None
    kink: type[kinks.Kink] | None = None
    # For DCA, it is a maximum along the last axis, whose second entry may be a constant.
    is_largest: bool = False
    is_clip: bool = False

    @property
    def is_matrix_term(self) -> bool:
        """Whether DCA bounds it in the entries of its matrix."""
        return (self.is_logarithm and self.inverts) or self.is_cone_distance


OPERATIONS: dict[str, Operation] = {}
_UNKNOWN = Operation()


def named(function: Any) -> Operation:
    """Of a torch overload, or of one of this file's functions."""
    return OPERATIONS.get(name_of(function), _UNKNOWN)


def of(node: Node) -> Operation:
    return named(node.operation)


def reads_numbers(overload: Any) -> bool:
    """Whether the truth or the shape of its result depends on them."""
    is_dynamic = torch.Tag.dynamic_output_shape in overload.tags and not named(overload).has_static_shape
    return is_dynamic or torch.Tag.data_dependent_output in overload.tags


def is_indexed(overload: Any) -> bool:
    return any(x.name in ("index", "indices") for x in overload._schema.arguments)


def is_lowered(node: Node) -> bool:
    dtype = node.outputs[0].dtype
    return (dtype.is_floating_point or dtype.is_complex) and bool(of(node).moves or of(node).lower)


def only_reshapes(node: Node) -> bool:
    """Whether its result has the entries of its one operand, in their order."""
    if not (of(node).rearranges or of(node).reduces) or len(node.outputs) > 1:
        return False
    (given, *others), result = found_in(node.arguments, Value | Tensor), node.outputs[0]
    if others or given is not node.arguments[0]:
        return False
    if (given.shape.numel(), given.dtype) != (result.shape.numel(), result.dtype):
        return False
    order = torch.arange(given.shape.numel(), device="cpu")
    return as_outputs(call(node, (order.view(given.shape), *node.arguments[1:]), {}))[0].flatten().equal(order)


def _define(names: str, **facts: Any) -> None:
    for name in names.split():
        assert name not in OPERATIONS, name
        OPERATIONS[name] = Operation(**facts)


def _own(**facts: Any) -> Callable[[Any], Any]:
    """For a function that is recorded as one operation."""
    return lambda function: _define(function.__name__, **facts) or function  # type: ignore[func-returns-value]


def _always(*_: Any, **__: Any) -> bool:
    return True


def as_complex(pairs: Tensor) -> Tensor:
    """A view alone fails on a slice that starts at an odd place."""
    return torch.view_as_complex(pairs.clone(memory_format=torch.contiguous_format))


def _lu_solve(factors: Tensor, pivots: Tensor, right: Tensor, left: bool = True, adjoint: bool = False) -> Tensor:
    """Under `vmap`, torch gives wrong numbers unless its operands have the same leading axes."""
    shape = broadcast(factors.shape[:-2], right.shape[:-2])
    # Adding it gives each operand any batch axis that another has.
    zero = 0 * (factors.sum() + right.sum()).isnan()
    ranks = (factors, 2), (pivots, 1), (right, 2)
    given = ((x + zero).expand(shape + x.shape[-rank:]).to(x.dtype) for x, rank in ranks)
    return torch.linalg.lu_solve(*given, left=left, adjoint=adjoint)


# Shapes, types and memory.


@_own(
    is_linear=True,
    in_numbers=lambda n, x, dtype: 1 - n.equal(x, 0.0) if dtype == torch.bool else None,
    lower=lambda t, x, dtype: t.slots(x) if dtype.is_complex else t.real_part(x),
)
def converted(x: Tensor, dtype: torch.dtype) -> Tensor:
    return x != 0 if dtype == torch.bool else (x.real if x.is_complex() and not dtype.is_complex else x).to(dtype)


@_own(is_linear=True, lower=lambda t, x: t.arithmetic.pairs(x), on_batches=lambda g, x: g.real_pairs(x))
def as_real_pairs(x: Tensor) -> Tensor:
    return torch.stack([x.real, x.imag], -1)


_MOVES: dict[str, Any] = {"moves": _always, "is_linear": True}
_REARRANGES = _MOVES | {"rearranges": True}
_define("alias expand reshape", **_REARRANGES, keeps_order=True)
_define("clone diagonal flip index_select permute select slice", **_REARRANGES)
_define("split split_with_sizes squeeze t transpose unbind unsqueeze", **_REARRANGES)
_define("block_diag diag_embed diagonal_copy gather repeat roll take tril triu unfold", **_MOVES)
_define("lift_fresh", **_REARRANGES, exported_as=aten.clone.default)
_define("detach", **_REARRANGES, keeps_order=True, detaches=True)
_define("index", **_REARRANGES, has_static_shape=True)
_define("cat", **_REARRANGES, promotes=True, rewrite=lambda r, parts, axis: torch.cat(parts, axis))
_define("stack", **_REARRANGES, promotes=True, rewrite=lambda r, parts, axis: torch.stack(parts, axis))
_define("diagonal_backward select_backward slice_backward", **_MOVES)
_define(
    "constant_pad_nd",
    is_linear=True,
    in_numbers=lambda n, x, widths, value: pad(x, widths) + pad(torch.zeros_like(x), widths, value=value),
    moves=lambda x, widths, value: not value,
)
_define(
    "index_put",
    is_linear=True,
    in_numbers=lambda n, x, indices, values, accumulate: n.accumulated(x, indices, values) if accumulate else None,
    moves=lambda x, indices, values, accumulate: not accumulate,
)
_define(
    "index_add",
    in_numbers=lambda n, x, axis, index, values: n.accumulated(x, [*[None] * (axis % x.ndim), index], values),
)
_define("zeros_like ones_like empty_like full_like new_zeros new_ones new_full new_empty", reads_only_shape=True)
_define("copy fill zero", overwrites=True)
# On a batch these need to copy, or are not for calling directly.
_define(
    "view unsafe_view",
    record=lambda _, x, to: None if isinstance(to, torch.dtype) else (aten.reshape.default, x, to),
    exported_as=aten.reshape.default,
)
_define("neg_view", record=lambda _, x: (aten.neg.default, x), exported_as=aten.neg.default)
_define("to_copy", record=lambda result, x, **_: (converted, x, result))
_define("view_as_real", record=lambda _, x: (as_real_pairs, x))
_define(
    "view_as_complex",
    is_linear=True,
    lower=lambda t, x: t.arithmetic.packed(x.array),
    on_batches=lambda g, x: g.packed(x),
)
_define(
    "complex",
    is_linear=True,
    lower=lambda t, real, imaginary: t.joined(real, imaginary),
    on_batches=lambda g, real, imaginary: g.joined(real, imaginary),
)
_CONJUGATES: dict[str, Any] = {"is_linear": True, "keeps_chains": True, "lower": lambda t, x: x.conjugate()}
_define("conj", **_CONJUGATES, on_batches=lambda g, x: g.conjugate(x), exported_as=aten.conj_physical.default)
_define("conj_physical", **_CONJUGATES)


@_own(**_MOVES)
def gathered(places: Tensor, *parts: Tensor) -> Tensor:
    """Entries of the parts, counted through all of them."""
    return torch.cat([part.reshape(-1) for part in parts])[places]


# Sums and products.

_define(
    "add",
    is_linear=True,
    summands=(1, 1),
    split=lambda s, a, b, alpha=1: s.add(a, b, alpha),
    lower=lambda t, a, b, alpha=1: t.add(a, b, alpha),
)
_define("sub", is_linear=True, summands=(1, -1), lower=lambda t, a, b, alpha=1: t.subtract(a, b, alpha))
_define("rsub", is_linear=True, summands=(-1, 1), lower=lambda t, a, b, alpha=1: t.subtract(b, a, alpha))
_define("neg", is_linear=True, lower=lambda t, x: t.subtract(0.0, x))
_define(
    "sum",
    is_linear=True,
    reduces=True,
    rewrite=lambda r, x, axes=None, keepdim=False, dtype=None: r.total(x, axes, keepdim),
    lower=lambda t, x, axes=None, keepdim=False, dtype=None: t.total(x, axes),
    on_batches=lambda g, x, axes=None, keepdim=False, dtype=None: None if dtype else g.reduced(torch.sum, x, axes),
)
_define("mean", rewrite=lambda r, x, axes=None, keepdim=False, dtype=None: r.mean(x, axes, keepdim))
_define("trace", rewrite=lambda r, x: x.diagonal().sum())
_define("cumsum", rewrite=lambda r, x, axis, dtype=None: r.partial_sums(x, axis))
_define(
    "mul",
    multiplies="entries",
    rewrite=lambda r, a, b: r.power(a, 2) if a is b else None,
    split=lambda s, a, b: s.multiply(a, b),
    lower=lambda t, a, b: t.with_diagonal(a, b) or t.multiply(a, b),
)
_define("prod", rewrite=lambda r, x, axis=None, keepdim=False, dtype=None: r.by_halves(torch.mul, x, axis, keepdim))
_define(
    "addcmul",
    rewrite=lambda r, base, a, b, value=1: (
        base + value * (r.power(a, 2) if a is b and a.is_floating_point() else a * b)
    ),
)
_define(
    "div",
    is_linear=True,
    constant_operand=1,
    denominator=1,
    split=lambda s, a, b, rounding_mode=None: None if rounding_mode else s.divide(a, b),
    lower=lambda t, a, b, rounding_mode=None: None if rounding_mode else t.divide(a, b),
)
_define("reciprocal", denominator=0, split=lambda s, x: s.reciprocal(x), lower=lambda t, x: t.divide(1.0, x))
_define("pow", rewrite=lambda r, x, exponent: r.power(x, exponent), lower=lambda t, x, exponent: t.power(x, exponent))
_define("sqrt", rewrite=lambda r, x: r.root(x), lower=lambda t, x: t.sqrt(x))
_define("rsqrt", lower=lambda t, x: t.divide(1.0, t.sqrt(x)))


@_own(multiplies="itself", lower=lambda t, x: t.arithmetic.squares(x))
def squares(x: Tensor) -> Tensor:
    """The squared norm along the last axis."""
    return abs2(x).sum(-1)


@_own(gives_amplitude=True, lower=lambda t, x: t.sqrt(x))
def root(x: Tensor) -> Tensor:
    return (x + _LEAST_SQUARE).sqrt()


# Matrices. An output that nothing can use, such as an LU factor, gets the matrix itself.

_define(
    "mm bmm",
    multiplies="matrices",
    needs_one_type=True,
    keeps_chains=True,
    split=lambda s, a, b: s.note_product(a, b),
    in_numbers=lambda n, a, b: None if a.numel() and b.numel() else a.new_zeros(*a.shape[:-1], b.shape[-1]),
    lower=lambda t, a, b: t.matrix_product(a, b),
    on_batches=lambda g, a, b: g.matrix_product(a, b),
)
_define("einsum inner linalg_matmul linalg_solve linalg_vecdot matmul rmatmul tensordot", needs_one_type=True)
_define("mv", needs_one_type=True, rewrite=lambda r, a, b: r.matmul(a, b[:, None])[:, 0])
_define("dot", needs_one_type=True, rewrite=lambda r, a, b: (a[None] @ b[:, None])[0, 0])
_define("vdot", needs_one_type=True, rewrite=lambda r, a, b: (a.conj()[None] @ b[:, None])[0, 0])
_define("addmm", rewrite=lambda r, c, a, b, beta=1, alpha=1: beta * c + alpha * (a @ b) if beta else alpha * (a @ b))
_define("linalg_det", rewrite=lambda r, x: (r.determinant(x), x, x))
_define("linalg_slogdet", rewrite=lambda r, x: (*r.log_determinant(x), x, x))
_define("linalg_inv_ex", rewrite=lambda r, x, check_errors=False: (r.inverse(x), torch.linalg.inv_ex(x)[1]))
_define(
    "linalg_solve_ex",
    rewrite=lambda r, a, b, left=True, check_errors=False: (r.solve(a, b, left), a, a, torch.linalg.inv_ex(a)[1]),
)
_define("linalg_lu_solve", record=lambda _, *given, left=True, adjoint=False: (_lu_solve, *given, left, adjoint))
_define("linalg_lstsq", has_static_shape=True)


@_own(inverts=True, lower=lambda t, x: t.inverted(x).inverse)
def invert(x: Tensor) -> Tensor:
    return torch.linalg.inv_ex(x)[0]


@_own(inverts=True, lower=lambda t, x: t.inverted(x).determinant)
def determinant(x: Tensor) -> Tensor:
    return torch.linalg.det(x)


@_own(inverts=True, is_logarithm=True, lower=lambda t, x: t.inverted(x).logarithm)
def log_abs_determinant(x: Tensor) -> Tensor:
    return torch.linalg.slogdet(x)[1]


@_own(inverts=True, lower=lambda t, x: t.determinant_sign(x))
def determinant_sign(x: Tensor) -> Tensor:
    return torch.linalg.slogdet(x)[0]


# Exponentials, logarithms and angles.

_define("exp", gives_amplitude=True, is_periodic=lambda x: x.outputs[0].dtype.is_complex, lower=lambda t, x: t.exp(x))
_define("exp2", lower=lambda t, x: t.power(2.0, x))
_define("log", split=lambda s, x: s.log(x), lower=lambda t, x: t.log(x))
_define("log2", split=lambda s, x: s.log(x, 2), lower=lambda t, x: t.multiply(t.log(x), 1 / math.log(2)))
_define("log10", split=lambda s, x: s.log(x, 10), lower=lambda t, x: t.multiply(t.log(x), 1 / math.log(10)))
_define("log1p", split=lambda s, x: s.log(s.add(x, 1.0)), lower=lambda t, x: t.apply(primitives.LOG1P, x))
_define("sigmoid", gives_amplitude=True, lower=lambda t, x: t.apply(primitives.SIGMOID, x))
_define("xlogy", lower=lambda t, x, y: t.x_log_y(x, y))
_define("logsumexp", promotes=True, rewrite=lambda r, x, axes, keepdim: r.by_halves(torch.logaddexp, x, axes, keepdim))
_define("softmax", rewrite=lambda r, x, axis, _: (x - r.by_halves(torch.logaddexp, x, axis, True)).exp())
_define(
    "softplus",
    lower=lambda t, x, beta, threshold: (
        t.divide(t.apply(primitives.LOG_ADD_EXP, t.multiply(x, beta), 0.0), beta)
        if threshold >= _SOFTPLUS_THRESHOLD
        else None
    ),
)
_TURNS: dict[str, Any] = {"gives_amplitude": True, "is_periodic": _always}
_define("cos", **_TURNS, lower=lambda t, x: t.phasor(x).array)
_define("sin", **_TURNS, lower=lambda t, x: t.phasor(x).array + 1)
_define("polar", **_TURNS, lower=lambda t, size, angle: t.multiply(t.phasor(angle), size))
_define("tan", lower=lambda t, x: t.arithmetic.over((cosine := t.phasor(x).array) + 1, cosine))
_define("atan", lower=lambda t, x: t.apply(primitives.ANGLE, x, 1.0))
_define("asin", lower=lambda t, x: t.apply(primitives.ANGLE, x, t.sqrt(t.subtract(1.0, t.multiply(x, x)))))
_define("acos", lower=lambda t, x: t.apply(primitives.ANGLE, t.sqrt(t.subtract(1.0, t.multiply(x, x))), x))
_define("angle", lower=lambda t, x: t.arithmetic.angle(x))
_define(
    "sgn",
    in_numbers=lambda n, x: n.sign(x),
    lower=lambda t, x: t.divide(x, t.sqrt(t.arithmetic.squared_modulus(x))) if x.is_complex else None,
)


@_own(is_logarithm=True, lower=lambda t, x: t.log(x))
def logarithm(x: Tensor) -> Tensor:
    """Both sides of a positive quotient may be negative."""
    return x.abs().log()


# Norms, extrema and choices.

_define(
    "abs",
    distance_along=lambda x: [],
    rewrite=lambda r, x: r.modulus(x),
    in_numbers=lambda n, x: None if x.is_complex() else x * n.sign(x),
)
_define("hypot", rewrite=lambda r, a, b: r.vector_norm(torch.stack(torch.broadcast_tensors(a, b), -1), 2, -1, False))
_define(
    "linalg_vector_norm",
    takes_infinity=True,
    distance_along=lambda x, order, axes, *_: (axes or list(range(len(x.shape)))) if order == 2 else None,
    rewrite=lambda r, x, order, axes, keepdim, dtype=None: r.vector_norm(x, order, axes, keepdim),
)
_define(
    "maximum",
    kink=kinks.Maximum,
    promotes=True,
    rewrite=lambda r, a, b: r.extremum(1, a, b),
    lower=lambda t, a, b: t.extremum(1, a, b),
)
_define(
    "minimum",
    kink=kinks.Minimum,
    promotes=True,
    rewrite=lambda r, a, b: r.extremum(-1, a, b),
    lower=lambda t, a, b: t.extremum(-1, a, b),
)
_define("fmax", promotes=True, rewrite=lambda r, a, b: r.extremum(1, *r.without_nan(a, b, -math.inf)))
_define("fmin", promotes=True, rewrite=lambda r, a, b: r.extremum(-1, *r.without_nan(a, b, math.inf)))
_define(
    "amax",
    rewrite=lambda r, x, axes, keepdim: r.extreme(1, x, axes, keepdim),
    on_batches=lambda g, x, axes, keepdim: g.reduced(torch.amax, x, axes),
)
_define("amin", rewrite=lambda r, x, axes, keepdim: r.extreme(-1, x, axes, keepdim))
_define("max", rewrite=lambda r, x, *along: (r.extreme(1, x, *along), x.argmax(*along)) if along else r.extreme(1, x))
_define("min", rewrite=lambda r, x, *along: (r.extreme(-1, x, *along), x.argmin(*along)) if along else r.extreme(-1, x))
_CLAMPS: dict[str, Any] = {"promotes": True, "takes_infinity": True}
_define("clamp hardtanh", **_CLAMPS, rewrite=lambda r, x, low, high: r.clamp(x, low, high))
_define("clamp_min", **_CLAMPS, rewrite=lambda r, x, low: r.clamp(x, low, None))
_define("clamp_max", **_CLAMPS, rewrite=lambda r, x, high: r.clamp(x, None, high))
_define("relu", rewrite=lambda r, x: r.clamp(x, 0.0, None))
_define("lerp", in_numbers=lambda n, a, b, share: a + share * (b - a))
_define("nan_to_num", in_numbers=lambda n, x, *substitutes: n.finite(x, *substitutes))
_define(
    "gt", compares=True, rewrite=lambda r, a, b: r.compared(a, b, a > b), in_numbers=lambda n, a, b: n.greater(a, b)
)
_define(
    "ge", compares=True, rewrite=lambda r, a, b: r.compared(a, b, a >= b), in_numbers=lambda n, a, b: n.at_least(a, b)
)
_define(
    "lt", compares=True, rewrite=lambda r, a, b: r.compared(b, a, a < b), in_numbers=lambda n, a, b: n.greater(b, a)
)
_define(
    "le", compares=True, rewrite=lambda r, a, b: r.compared(b, a, a <= b), in_numbers=lambda n, a, b: n.at_least(b, a)
)
_define("eq", in_numbers=lambda n, a, b: n.equal(a, b))
_define("ne", in_numbers=lambda n, a, b: 1 - n.equal(a, b))
_define("isnan", in_numbers=lambda n, x: 1 - n.equal(x, x))
_define("bitwise_not logical_not", in_numbers=lambda n, x: 1 - x)
_define("bitwise_and logical_and", in_numbers=lambda n, a, b: a * b)
_define("bitwise_or logical_or", in_numbers=lambda n, a, b: n.greater(a + b, 0.0))
_define("any", in_numbers=lambda n, x, *along: n.greater((1 - n.equal(x, 0.0)).sum(*along), 0.0))
_define("all", in_numbers=lambda n, x, *along: n.equal(n.equal(x, 0.0).sum(*along), 0.0))
_define(
    "where",
    is_linear=True,
    constant_operand=0,
    rewrite=lambda r, condition, a, b: r.choice(condition, a, b),
    in_numbers=lambda n, condition, a, b: n.select(condition, a, b),
    lower=lambda t, condition, a, b: t.select(condition, a, b),
)
_define(
    "masked_fill",
    is_linear=True,
    constant_operand=1,
    in_numbers=lambda n, x, mask, value: n.select(mask, value, x),
    lower=lambda t, x, mask, value: t.select(mask, value, x),
)


@_own(lower=lambda t, condition, a, b: t.select(condition, a, b))
def selected(condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """For a condition of ones and zeros."""
    return torch.where(condition != 0, a, b)


@_own(kink=kinks.Norm, lower=lambda t, x: t.norm(x))
def norm(x: Tensor) -> Tensor:
    """Along the last axis."""
    return torch.linalg.vector_norm(x, dim=-1)


_define("sort", sorts=True, rewrite=lambda r, x, *along, **options: r.sort(x, *along, **options))
_define("topk", sorts=True, rewrite=lambda r, x, count, axis, largest, _: r.topk(x, count, axis, largest))
_define("kthvalue", sorts=True, rewrite=lambda r, x, rank, axis, keepdim: r.kth_value(x, rank, axis, keepdim))
_define("linalg_eigh", rewrite=lambda r, x, side, with_vectors: r.eigenvalues(x, side, with_vectors))
_define(
    "linalg_svd", rewrite=lambda r, x, is_full, with_vectors, driver=None: r.singular_values(x, is_full, with_vectors)
)


@_own(kink=kinks.TopSum, lower=lambda t, x, count: t.top_sum(x, count))
def top_sum(x: Tensor, count: int) -> Tensor:
    """Of the largest entries along the last axis."""
    return x.topk(count).values.sum(-1)


@_own(kink=kinks.TopEigenvalues, lower=lambda t, x, count: t.top_eigenvalues(x, count))
def top_eigenvalues(x: Tensor, count: int) -> Tensor:
    """The sum of the largest ones, for complex Hermitian matrices."""
    values, vectors = kinks.eigenbasis(x)
    weights = (torch.arange(x.shape[-1], device=x.device) >= x.shape[-1] - count).double()
    return kinks.spectral_sum(vectors.mH @ x @ vectors, values, weights)


@_own(is_cone_distance=True)
def cone_distance(x: Tensor) -> Tensor:
    """Squared, from Hermitian matrices to the semidefinite ones."""
    values, vectors = kinks.eigenbasis(x)
    rotated, slopes = vectors.mH @ x @ vectors, 2 * values.clamp(max=0)
    own = diagonal(rotated)
    return (own.clamp(max=0).square() - slopes * own).sum(-1) + kinks.spectral_sum(rotated, values, slopes)


@_own(is_largest=True, lower=lambda t, x: t.largest(x))
def largest(x: Tensor) -> Tensor:
    """Along the last axis."""
    return x.amax(-1)


@_own(is_largest=True, is_clip=True, lower=lambda t, x: t.largest(x))
def clipped(x: Tensor) -> Tensor:
    """The same, for a pair whose second entry is a constant."""
    return x.amax(-1)


@_own(lower=lambda t, x: t.sqrt(t.arithmetic.squared_modulus(t.slots(x))))
def modulus(x: Tensor) -> Tensor:
    """For a magnitude, where it is no kink."""
    return x.abs()


@_own(lower=lambda t, x: t.sqrt(x))
def magnitude_root(x: Tensor) -> Tensor:
    """Exactly zero at zero, and with no slope there."""
    return safe_sqrt(x)


@_own(is_unit=True, lower=lambda t, x, neutral, is_held: t.unit(x, neutral, is_held))
def unit(x: Tensor, neutral: float, is_held: bool) -> Tensor:
    """The unit in which a constraint is measured. The number `neutral` in its place gives the same constraint.

    One that is held has no gradient, and stays as it is within each outer step of a search.
    """
    return x.detach() if is_held else x.clone()


def unless_nan(x: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(x.isnan(), otherwise, x)


def is_greater(a: Tensor, b: Tensor) -> Tensor:
    return (a > b).double()


def is_equal(a: Tensor, b: Tensor) -> Tensor:
    return (a == b).double()


# Any other elementary function is its primitive.
for _primitive in (x for x in primitives.PRIMITIVES if x.value and x.name not in OPERATIONS):
    _define(_primitive.name, lower=lambda t, *x, primitive=_primitive: t.apply(primitive, *x))
