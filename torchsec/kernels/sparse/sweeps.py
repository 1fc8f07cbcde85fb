"""The loops over a statement's terms: values, partial derivatives, tangents and adjoints."""

from typing import Any, NamedTuple

import numpy as np

from torchsec.kernels.compiler import callable_from_python, compiled, entry_point, switch
from torchsec.kernels.sparse import functions, scalars

# The columns of a term's partial derivatives.
IN_A, IN_B, IN_AA, IN_AB, IN_BB = range(5)
_IS_EXTREMUM = np.array([x in (functions.LARGER, functions.SMALLER) for x in functions.FUNCTIONS])


class Terms(NamedTuple):
    """Each of N nodes is a sum of terms c·f(a, b), of slots that come before it. There are T terms."""

    slots: np.ndarray  # [N], which it writes
    starts: np.ndarray  # [N + 1], of its terms
    # [N]: whether it is an auxiliary variable, to which its terms only give a start.
    is_free: np.ndarray
    functions: np.ndarray  # [T]
    arguments: np.ndarray  # [T, 2]
    coefficients: np.ndarray  # [T]


def _loops(function: Any) -> tuple[Any, Any]:
    is_unary = function.value.__code__.co_argcount == 2
    value, derivative = compiled(function.value), compiled(function.derivative)
    second = compiled(function.second or (lambda m, a, b, y: (0.0, 0.0, 0.0)))

    def unary_value(a: float, b: float, out: np.ndarray) -> None:
        out[0] = value(scalars, a)

    def binary_value(a: float, b: float, out: np.ndarray) -> None:
        out[0] = value(scalars, a, b)

    def unary_partials(a: float, b: float, out: np.ndarray) -> None:
        y = value(scalars, a)
        out[IN_A], out[IN_AA] = derivative(scalars, a, y)[0], second(scalars, a, y)[0]

    def binary_partials(a: float, b: float, out: np.ndarray) -> None:
        y = value(scalars, a, b)
        out[IN_A], out[IN_B] = derivative(scalars, a, b, y)
        out[IN_AA], out[IN_AB], out[IN_BB] = second(scalars, a, b, y)

    loops = (unary_value, unary_partials) if is_unary else (binary_value, binary_partials)
    return compiled(loops[0]), compiled(loops[1])


_value, _partials = map(switch, zip(*map(_loops, functions.FUNCTIONS), strict=True))


@entry_point
def evaluate(terms: Terms, values: np.ndarray, margins: np.ndarray) -> None:
    """With a margin for each slot, the auxiliary variables get their starts plus that. With none, they stay."""
    result, is_start = np.empty(1), len(margins) > 0
    for node in range(len(terms.slots)):
        if is_start or not terms.is_free[node]:
            total = margins[terms.slots[node]] if is_start else 0.0
            for t in range(terms.starts[node], terms.starts[node + 1]):
                a, b = values[terms.arguments[t, 0]], values[terms.arguments[t, 1]]
                if terms.functions[t]:
                    _value(terms.functions[t], (a, b, result))
                total += terms.coefficients[t] * (result[0] if terms.functions[t] else a * b)
            values[terms.slots[node]] = total


@entry_point
def linearise(terms: Terms, values: np.ndarray, partials: np.ndarray) -> None:
    """A derivative that is not finite counts as zero: it is one in a constant, or in an entry that a mask hides."""
    found = np.empty(IN_BB + 1)
    for t in range(len(terms.functions)):
        a, b = values[terms.arguments[t, 0]], values[terms.arguments[t, 1]]
        found[IN_A], found[IN_B], found[IN_AA], found[IN_AB], found[IN_BB] = b, a, 0.0, 1.0, 0.0
        if terms.functions[t]:
            _partials(terms.functions[t], (a, b, found))
        for k in range(len(found)):
            partials[t, k] = terms.coefficients[t] * found[k] if abs(found[k]) < np.inf else 0.0


@callable_from_python
def push_forward(terms: Terms, partials: np.ndarray, tangents: np.ndarray) -> None:
    for node in range(len(terms.slots)):
        if not terms.is_free[node]:
            total = 0.0
            for t in range(terms.starts[node], terms.starts[node + 1]):
                total += partials[t, IN_A] * tangents[terms.arguments[t, 0]]
                total += partials[t, IN_B] * tangents[terms.arguments[t, 1]]
            tangents[terms.slots[node]] = total


@callable_from_python
def pull_back(terms: Terms, partials: np.ndarray, adjoints: np.ndarray, is_start: bool) -> None:
    for node in range(len(terms.slots) - 1, -1, -1):
        adjoint = adjoints[terms.slots[node]]
        if adjoint and (is_start or not terms.is_free[node]):
            for t in range(terms.starts[node], terms.starts[node + 1]):
                adjoints[terms.arguments[t, 0]] += adjoint * partials[t, IN_A]
                adjoints[terms.arguments[t, 1]] += adjoint * partials[t, IN_B]


@callable_from_python
def magnitudes(terms: Terms, values: np.ndarray, partials: np.ndarray, sizes: np.ndarray) -> None:
    """From the variables' sizes, by how much each node changes when they move by those, if no changes cancel."""
    for node in range(len(terms.slots)):
        total = 0.0
        for t in range(terms.starts[node], terms.starts[node + 1]):
            a, b = sizes[terms.arguments[t, 0]], sizes[terms.arguments[t, 1]]
            total += (partials[t, IN_A] * a) ** 2 + (partials[t, IN_B] * b) ** 2
        sizes[terms.slots[node]] = np.sqrt(total)


@callable_from_python
def influences(terms: Terms, partials: np.ndarray, effects: np.ndarray) -> None:
    """Like adjoints, but the largest along any one path, and through both sides of a function that chooses one."""
    for node in range(len(terms.slots) - 1, -1, -1):
        for t in range(terms.starts[node], terms.starts[node + 1]):
            for side in range(2):
                slope, slot = abs(partials[t, side]), terms.arguments[t, side]
                slope = 1.0 if _IS_EXTREMUM[terms.functions[t]] else slope
                effects[slot] = max(effects[slot], effects[terms.slots[node]] * slope)
