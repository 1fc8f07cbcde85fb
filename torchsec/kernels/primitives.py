"""The primitives of a tape, each with all that is known of it.

An elementary function is one entry. It gives its torch name, its value and two derivatives, as formulas in a namespace
`m` that is NumPy for the analysis and `elementary.py` for the kernel. The other primitives have loops of their own in
`tape_operations.py`. A fact that an entry does not state is unknown.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

INCREASING, DECREASING, CONVEX, AFFINE, CONCAVE, UNKNOWN = 1.0, -1.0, 1.0, 0.0, -1.0, np.nan
_ERF_SLOPE = 2 / np.sqrt(np.pi)


class Arguments(NamedTuple):
    """The intervals of the k arguments of n elements, each [n, k]."""

    low: np.ndarray
    high: np.ndarray
    is_constant: np.ndarray

    @property
    def sign(self) -> np.ndarray:
        return np.where(self.low >= 0, 1.0, np.where(self.high <= 0, -1.0, UNKNOWN))

    @property
    def number(self) -> np.ndarray:
        """NaN, unless the interval is one point."""
        return np.where(self.low == self.high, self.low, UNKNOWN)


# A constant, or a function of the `Arguments`.
Fact = Any
Interval = tuple[Any, Any]
# The terms sign·a·b of a sum, for slots a and b [n, length].
Products = list[tuple[int, np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Primitive:
    """
    Attributes:
        value, derivative: of an elementary function. The derivative also gets the value, and gives one slope for each
            argument.
        second: its second derivative, or for two arguments those in a, in both, and in b. None if they vanish.
        products: for a sum of products, the terms of each real output, from the operands' slots and the flag. Its
            facts follow from those of a product, a square and a sum.
        coefficients: of the arguments [n, k], where it is linear in them.
        range: its interval [n]. That of a monotone function follows from its value.
        monotonicity: in each argument, [n, k].
        curvature: in all arguments together, [n].
        cone: where it is convex or concave, how a `ConeWriter` c bounds one element by a variable y, from that side.
        exponents: [n, k], if it is the product of its arguments to these powers.
        is_homogeneous: the arguments [k] with which it scales together, as a maximum does with both.
        zeros: the arguments [n, k] that must be zero for it to be zero.
    """

    name: str
    value: Callable[..., Any] | None = None
    derivative: Callable[..., Any] | None = None
    second: Callable[..., Any] | None = None
    products: Callable[..., list[Products]] | None = None
    coefficients: Fact = UNKNOWN
    range: Fact = None
    monotonicity: Fact = UNKNOWN
    curvature: Fact = UNKNOWN
    cone: Callable[..., Any] | None = None
    exponents: Fact = UNKNOWN
    is_homogeneous: Fact = False
    zeros: Fact = False
    # The slots that an element writes.
    width: int = 1
    commutes: bool = False
    is_logarithm: bool = False
    # Whether it is ln(1 + x), to which the search may give an offset.
    is_rate: bool = False
    # Whether the preconditioner takes its curvature, as that of a power or a phasor.
    is_curved: bool = False
    # Whether its outputs are ln|det|, the determinant and the inverse of a complex matrix, whose size is the flag.
    inverts: bool = False
    # Whether it is the sum of the k largest of a list, or of a Hermitian matrix's eigenvalues. k is its last argument.
    ranks: bool = False
    # Whether it gives a unit of measurement. A search holds that still within each outer step, and it has no gradient.
    is_unit: bool = False
    # For one that reads its first operand from a table of constants: what serves until that is filled.
    without_table: "Primitive | None" = None


# A primitive's place here is its opcode.
PRIMITIVES: list[Primitive] = []


def _primitive(name: str, *formulas: Any, **facts: Any) -> Primitive:
    PRIMITIVES.append(Primitive(name, *formulas, **facts))
    return PRIMITIVES[-1]


def _times(a: Interval, b: Interval) -> Interval:
    corners = [np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b]
    return np.min(corners, 0), np.max(corners, 0)


def _magnitudes(x: Arguments) -> Interval:
    return np.maximum(np.maximum(x.low, -x.high), 0.0), np.maximum(-x.low, x.high)


def _column(x: Arguments, k: int) -> Interval:
    return x.low[:, k], x.high[:, k]


def _if_nonnegative(x: Arguments) -> Any:
    return (x.low >= 0).all(1, keepdims=True)


def _hull(x: Arguments) -> Interval:
    return x.low[:, :2].min(1), x.high[:, :2].max(1)


def linear(coefficients: Any) -> dict[str, Any]:
    """The facts of Σ cᵢ·xᵢ."""
    c = np.asarray(coefficients, float)
    return {
        "coefficients": c,
        "range": lambda x: tuple(ends.sum(1) for ends in _times((c, c), (x.low, x.high))),
        "monotonicity": np.sign(c),
        "curvature": AFFINE,
        "is_homogeneous": True,
        "zeros": lambda x: (x.sign * c > 0).all(1, keepdims=True),
    }


ADD = _primitive("add", **linear(1), commutes=True)
SUBTRACT = _primitive("subtract", **linear((1, -1)))
COPY = _primitive("copy", **linear(1))
UNIT = _primitive("unit", is_unit=True)
SUM = _primitive("sum", **linear(1))
MULTIPLY = _primitive(
    "multiply",
    products=lambda a, b, _: [[(1, a, b)]],
    coefficients=lambda x: x.number[:, ::-1],
    range=lambda x: _times(_column(x, 0), _column(x, 1)),
    monotonicity=lambda x: x.sign[:, ::-1],
    curvature=lambda x: np.where(x.is_constant.any(1), AFFINE, UNKNOWN),
    exponents=1.0,
    zeros=lambda x: _magnitudes(x)[0][:, ::-1] > 0,
    commutes=True,
)
# Only the analysis has it: a product of one slot with itself.
SQUARE = Primitive(
    "square",
    range=lambda x: tuple(ends[:, 0] ** 2 for ends in _magnitudes(x)),
    monotonicity=lambda x: x.sign,
    curvature=CONVEX,
    cone=lambda c, y, x: c.squares_at_most([x], y, c.one),
    exponents=2.0,
    zeros=True,
)


def _reciprocal(x: Arguments) -> Interval:
    """Of the second argument."""
    (least, most), sign = (ends[:, 1] for ends in _magnitudes(x)), x.sign[:, 1]
    return _times((np.where(sign > 0, 1.0, -1.0), np.where(sign < 0, -1.0, 1.0)), (1 / most, 1 / least))


DIVIDE = _primitive(
    "divide",
    range=lambda x: _times(_column(x, 0), _reciprocal(x)),
    monotonicity=lambda x: x.sign[:, ::-1] * (1, -1) * np.abs(x.sign[:, 1:]),
    curvature=lambda x: np.where(x.is_constant[:, 0], x.sign.prod(1), UNKNOWN),
    cone=lambda c, y, a, b: c.quotient(y, a, b),
    exponents=(1.0, -1.0),
)


def _complex_products(a: np.ndarray, b: np.ndarray, flag: int) -> list[Products]:
    """The flag is −1 to conjugate b."""
    return [[(1, a, b), (-flag, a + 1, b + 1)], [(1, a + 1, b), (flag, a, b + 1)]]


def _gram_products(a: np.ndarray, rows: int) -> list[Products]:
    left, right = np.broadcast_arrays(a.reshape(len(a), rows, 1, -1), a.reshape(len(a), 1, rows, -1))
    return _complex_products(left.reshape(-1, left.shape[3]), right.reshape(-1, left.shape[3]), -1)


SQUARES = _primitive("squares", products=lambda a, _: [[(1, a, a)]], is_curved=True)
DOT = _primitive("dot", products=lambda a, b, _: [[(1, a, b)]])
COMPLEX_MULTIPLY = _primitive("complex multiply", products=_complex_products, width=2)
COMPLEX_DOT = _primitive("complex dot", products=_complex_products, width=2)
INNER_PRODUCT = _primitive("inner product", products=_complex_products, width=2, is_curved=True)
FIXED_DOT = _primitive("fixed dot", products=_complex_products, width=2, without_table=COMPLEX_DOT)
# A·Aᴴ, for a complex matrix whose number of rows is the flag.
GRAM = _primitive("gram", products=_gram_products, is_curved=True)
INVERT = _primitive("invert", cone=lambda c, y, *entries: c.log_determinant(y, entries), inverts=True)

# The kinks. The flag of an extremum is its sign.
MAXIMUM = _primitive(
    "maximum",
    range=lambda x: (x.low.max(1), x.high.max(1)),
    monotonicity=INCREASING,
    curvature=CONVEX,
    cone=lambda c, y, a, b: c.extremum(y, c.at_most(a, y), c.at_most(b, y)),
    is_homogeneous=True,
    zeros=_if_nonnegative,
)
MINIMUM = _primitive(
    "minimum",
    range=lambda x: (x.low.min(1), x.high.min(1)),
    monotonicity=INCREASING,
    curvature=CONCAVE,
    cone=lambda c, y, a, b: c.extremum(y, c.at_most(y, a), c.at_most(y, b)),
    is_homogeneous=True,
)
NORM = _primitive(
    "norm",
    range=lambda x: tuple(np.hypot.reduce(ends, 1) for ends in _magnitudes(x)),
    monotonicity=lambda x: x.sign,
    curvature=CONVEX,
    cone=lambda c, y, *x: c.norm(y, x),
    is_homogeneous=True,
    zeros=True,
    is_curved=True,
)
TOP_SUM = _primitive(
    "top sum",
    range=lambda x: (np.where(_if_nonnegative(x)[:, 0], 0.0, -np.inf), np.inf),
    monotonicity=INCREASING,
    curvature=CONVEX,
    cone=lambda c, y, *x: c.top_sum(y, x[:-1], x[-1]),
    ranks=True,
)
TOP_EIGENVALUES = _primitive(
    "top eigenvalues", curvature=CONVEX, cone=lambda c, y, *x: c.top_eigenvalues(y, x[:-1], x[-1]), ranks=True
)

# a where the third argument is not zero, and otherwise b.
SELECT = _primitive(
    "select",
    range=_hull,
    monotonicity=(INCREASING, INCREASING, UNKNOWN),
    curvature=lambda x: np.where(x.is_constant[:, 2], AFFINE, UNKNOWN),
    is_homogeneous=(True, True, False),
)
# exp(j·x).
PHASOR = _primitive("phasor", range=(-1.0, 1.0), width=2, is_curved=True)
# Its second slot holds the search's offset.
LOG1P = _primitive(
    "log1p",
    range=lambda x: tuple(np.log1p(np.maximum(ends, -1.0)) for ends in _column(x, 0)),
    monotonicity=INCREASING,
    curvature=CONCAVE,
    cone=lambda c, y, x: c.exp_at_most(y, c.sum(x, c.one)),
    zeros=True,
    width=2,
    is_logarithm=True,
    is_rate=True,
)
# For the analysis, an operation that the tape lacks.
OPAQUE = Primitive("opaque")

# The elementary functions. A root, a logarithm and a power get no slope at zero.
LOG = _primitive(
    "log",
    lambda m, x: m.log(x),
    lambda m, x, y: (m.where(x == 0.0, 0.0, 1.0 / x),),
    lambda m, x, y: (m.where(x == 0.0, 0.0, -1.0 / (x * x)),),
    monotonicity=INCREASING,
    curvature=CONCAVE,
    cone=lambda c, y, x: c.exp_at_most(y, x),
    is_logarithm=True,
)
EXP = _primitive(
    "exp",
    lambda m, x: m.exp(x),
    lambda m, x, y: (y,),
    lambda m, x, y: (y,),
    monotonicity=INCREASING,
    curvature=CONVEX,
    cone=lambda c, y, x: c.exp_at_most(x, y),
)
_primitive(
    "expm1",
    lambda m, x: m.expm1(x),
    lambda m, x, y: (m.exp(x),),
    lambda m, x, y: (m.exp(x),),
    monotonicity=INCREASING,
    curvature=CONVEX,
    cone=lambda c, y, x: c.exp_at_most(x, c.sum(y, c.one)),
    zeros=True,
)
SQRT = _primitive(
    "sqrt",
    lambda m, x: m.sqrt(x),
    lambda m, x, y: (m.where(y == 0.0, 0.0, 0.5 / y),),
    lambda m, x, y: (m.where(y == 0.0, 0.0, -0.25 / (x * y)),),
    range=lambda x: tuple(np.sqrt(np.maximum(ends, 0.0)) for ends in _column(x, 0)),
    monotonicity=INCREASING,
    curvature=CONCAVE,
    cone=lambda c, y, x: c.root(y, x),
    exponents=0.5,
    zeros=True,
)
SIGMOID = _primitive(
    "sigmoid",
    lambda m, x: 1.0 / (1.0 + m.exp(-x)),
    lambda m, x, y: (y * (1.0 - y),),
    lambda m, x, y: (y * (1.0 - y) * (1.0 - 2.0 * y),),
    monotonicity=INCREASING,
)
_primitive(
    "tanh",
    lambda m, x: m.tanh(x),
    lambda m, x, y: (1.0 - y * y,),
    lambda m, x, y: (2.0 * y * (y * y - 1.0),),
    monotonicity=INCREASING,
    zeros=True,
)
_primitive(
    "erf",
    lambda m, x: m.erf(x),
    lambda m, x, y: (_ERF_SLOPE * m.exp(-x * x),),
    lambda m, x, y: (-2.0 * _ERF_SLOPE * x * m.exp(-x * x),),
    range=lambda x: (-1.0 * (x.low[:, 0] < 0), 1.0 * (x.high[:, 0] > 0)),
    monotonicity=INCREASING,
    zeros=True,
)
_primitive(
    "erfc",
    lambda m, x: m.erfc(x),
    lambda m, x, y: (-_ERF_SLOPE * m.exp(-x * x),),
    lambda m, x, y: (2.0 * _ERF_SLOPE * x * m.exp(-x * x),),
    range=(0.0, 2.0),
    monotonicity=DECREASING,
)
# x·ln x. Its slope at zero is that at the least number that the kernel has.
X_LOG_X = _primitive(
    "xlogx",
    lambda m, x: m.where(x == 0.0, 0.0, x * m.log(x)),
    lambda m, x, y: (1.0 + m.log(x + 1e-290),),
    lambda m, x, y: (m.where(x == 0.0, 0.0, 1.0 / x),),
    curvature=CONVEX,
    cone=lambda c, y, x: c.entropy(y, x),
)
LOG_ADD_EXP = _primitive(
    "logaddexp",
    lambda m, a, b: m.logaddexp(a, b),
    lambda m, a, b, y: (m.exp(a - y), m.exp(b - y)),
    lambda m, a, b, y: (m.exp(a + b - 2.0 * y), -m.exp(a + b - 2.0 * y), m.exp(a + b - 2.0 * y)),
    monotonicity=INCREASING,
    curvature=CONVEX,
    cone=lambda c, y, *x: c.at_most(c.sum(*(c.exp_at_most(c.difference(a, y), c.variable()) for a in x)), c.one),
)
ANGLE = _primitive(
    "atan2",
    lambda m, a, b: m.arctan2(a, b),
    lambda m, a, b, y: (b / (a * a + b * b + 1e-290), -a / (a * a + b * b + 1e-290)),
    lambda m, a, b, y: (
        -m.sin(2.0 * y) / (a * a + b * b + 1e-290),
        -m.cos(2.0 * y) / (a * a + b * b + 1e-290),
        m.sin(2.0 * y) / (a * a + b * b + 1e-290),
    ),
    range=(-np.pi, np.pi),
)
# a, or b where a is NaN. Where it is defined it is a, but it extends a's domain, so it has no curvature.
_primitive(
    "unless_nan",
    lambda m, a, b: m.where(a == a, a, b),
    lambda m, a, b, y: (m.where(a == a, 1.0, 0.0), m.where(a == a, 0.0, 1.0)),
    range=_hull,
    is_homogeneous=True,
)
# Comparisons, which give 1 or 0.
_COMPARISON: dict[str, Any] = {"derivative": lambda m, a, b, y: (0.0 * y, 0.0 * y), "range": (0.0, 1.0)}
_primitive("is_greater", lambda m, a, b: m.where(a > b, 1.0, 0.0), **_COMPARISON)
_primitive("is_equal", lambda m, a, b: m.where(a == b, 1.0, 0.0), **_COMPARISON)


def _exponent(x: Arguments) -> np.ndarray:
    """Where it is one number, and the base is not negative."""
    return np.where(x.low[:, 0] >= 0, x.number[:, 1], UNKNOWN)


def _power_range(x: Arguments) -> Interval:
    corners = [np.abs(base) ** exponent for base in _column(x, 0) for exponent in _column(x, 1)]
    return np.where(x.low[:, 0] >= 0, np.min(corners, 0), -np.inf), np.where(
        x.low[:, 0] >= 0, np.max(corners, 0), np.inf
    )


POWER = _primitive(
    "pow",
    lambda m, a, b: m.power(a, b),
    lambda m, a, b, y: (
        m.where((a == 0.0) & (b < 1.0), 0.0, b * m.power(a, b - 1.0)),
        m.where(a == 0.0, 0.0, y * m.log(a)),
    ),
    lambda m, a, b, y: (
        m.where((a == 0.0) & (b < 2.0), 0.0, b * (b - 1.0) * m.power(a, b - 2.0)),
        m.where(a == 0.0, 0.0, y / a * (1.0 + b * m.log(a))),
        m.where(a == 0.0, 0.0, y * m.log(a) * m.log(a)),
    ),
    range=_power_range,
    monotonicity=lambda x: np.sign(_exponent(x))[:, None] * (1, UNKNOWN),
    curvature=lambda x: np.sign(_exponent(x) * (_exponent(x) - 1)),
    cone=lambda c, y, a, b: c.power(y, a, b),
    exponents=lambda x: x.number[:, 1:] * (1, 0),
    zeros=lambda x: (x.low[:, 1:] > 0) & (True, False),
)
