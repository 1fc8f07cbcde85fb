"""The functions of one or two numbers that a term can apply: the elementary ones, and what other primitives need."""

from torchsec.kernels import primitives
from torchsec.kernels.primitives import Primitive

PRODUCT = Primitive("product", lambda m, a, b: a * b, lambda m, a, b, y: (b, a), lambda m, a, b, y: (0.0, 1.0, 0.0))
QUOTIENT = Primitive(
    "quotient",
    lambda m, a, b: a / b,
    lambda m, a, b, y: (1.0 / b, -y / b),
    lambda m, a, b, y: (0.0, -1.0 / (b * b), 2.0 * y / (b * b)),
)
LOG1P = Primitive(
    "log1p", lambda m, x: m.log1p(x), lambda m, x, y: (1.0 / (1.0 + x),), lambda m, x, y: (-1.0 / (1.0 + x) ** 2,)
)
COSINE = Primitive("cosine", lambda m, x: m.cos(x), lambda m, x, y: (-m.sin(x),), lambda m, x, y: (-y,))
SINE = Primitive("sine", lambda m, x: m.sin(x), lambda m, x, y: (m.cos(x),), lambda m, x, y: (-y,))
LARGER = Primitive("larger", lambda m, a, b: m.where(a < b, b, a), lambda m, a, b, y: (1.0 * (a > b), 1.0 * (a <= b)))
SMALLER = Primitive("smaller", lambda m, a, b: m.where(a > b, b, a), lambda m, a, b, y: (1.0 * (a < b), 1.0 * (a >= b)))
# a, where b is not zero or is zero. Elsewhere they are zero, whatever a is.
IF = Primitive("if", lambda m, a, b: m.where(b == 0.0, 0.0, a), lambda m, a, b, y: (1.0 * (b != 0.0), 0.0))
UNLESS = Primitive("unless", lambda m, a, b: m.where(b == 0.0, a, 0.0), lambda m, a, b, y: (1.0 * (b == 0.0), 0.0))

# A function's place here is its number. The loops treat the first apart, since most terms are products.
FUNCTIONS = (
    PRODUCT,
    QUOTIENT,
    LOG1P,
    COSINE,
    SINE,
    LARGER,
    SMALLER,
    IF,
    UNLESS,
    *(x for x in primitives.PRIMITIVES if x.value),
)
