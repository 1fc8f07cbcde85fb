"""Whether two expressions are the same rational function of a graph's inputs.

They are compared in exact arithmetic modulo a large prime, with a random residue for each input. Any function that is
not rational gives a new residue for each set of arguments, so no range of values can mislead the test. By the lemma of
Schwartz and Zippel, it takes different polynomials of degree d for equal with a probability below d / 2⁶⁴.
"""

import math
import random
from collections import defaultdict
from typing import Any

import numpy as np

from torchsec.kernels.primitives import OPAQUE
from torchsec.modelling.analysis import Analysis

_PRIME = 2**64 - 59
# A root of −1, since 2 is no square modulo this prime.
_J = pow(2, (_PRIME - 1) // 4, _PRIME)


def _residue(x: float) -> int:
    numerator, denominator = float(x).as_integer_ratio()
    return numerator * pow(denominator, -1, _PRIME) % _PRIME


def _inverted(matrix: np.ndarray) -> np.ndarray:
    """The determinant, and then the inverse's entries."""
    size, determinant = len(matrix), 1
    work = np.c_[matrix, np.eye(size, dtype=int).astype(object)] % _PRIME
    for k in range(size):
        if (pivot := k + int((work[k:, k] != 0).argmax())) != k:
            work[[k, pivot]], determinant = work[[pivot, k]], -determinant
        determinant, row = determinant * work[k, k], work[k] * pow(work[k, k], _PRIME - 2, _PRIME) % _PRIME
        work = (work - work[:, k, None] * row) % _PRIME
        work[k] = row
    return np.r_[np.array([determinant], object), work[:, size:].ravel()]


def _complex_inversion(pairs: np.ndarray) -> np.ndarray:
    """The same in real pairs. Each sign of the root of −1 maps the complex numbers onto the residues."""
    size = math.isqrt(len(pairs) // 2)
    plus, minus = (_inverted((pairs[::2] + j * pairs[1::2]).reshape(size, size)) for j in (_J, -_J))
    return np.stack([(plus + minus) * pow(2, -1, _PRIME), (plus - minus) * pow(2 * _J, -1, _PRIME)], 1).ravel()


def residues(analysis: Analysis) -> list[np.ndarray]:
    """Of the outputs. Where two are equal, so are their functions."""
    generator = random.Random(0)
    found = np.array([generator.randrange(_PRIME) for _ in range(analysis.size)], object)
    symbols: dict[Any, int] = defaultdict(lambda: generator.randrange(_PRIME))
    for slot, x in analysis.literals.items():
        found[slot] = _residue(x) if math.isfinite(x) else symbols[x]
    for primitive, outputs, arguments in analysis.steps:
        given, exponents = found[arguments], primitive.exponents
        if isinstance(primitive.coefficients, np.ndarray):
            found[outputs[:, 0]] = (given * primitive.coefficients.astype(int).astype(object)).sum(1) % _PRIME
        elif isinstance(exponents, float) and exponents.is_integer():
            found[outputs[:, 0]] = given.prod(1) ** int(exponents) % _PRIME
        elif primitive.inverts:
            found[outputs[:, 1:]] = [_complex_inversion(x) % _PRIME for x in given]
        elif primitive is not OPAQUE:
            found[outputs] = [[symbols[primitive, k, *x] for k in range(outputs.shape[1])] for x in given]
    return [found[x] for x in analysis.outputs]
