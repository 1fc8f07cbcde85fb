"""Turning a graph into a tape. What only moves entries is done once, on the slots' numbers."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.kernels import primitives
from torchsec.kernels.primitives import Primitive
from torchsec.kernels.tape import ONE, ZERO, Operand
from torchsec.modelling import operations
from torchsec.modelling.arithmetic import Arithmetic, Slots
from torchsec.modelling.graph import Graph, Node, Value, as_outputs, found_in, mapped, with_defaults
from torchsec.modelling.products import Factor, Multiplier, Product

_MOST_WHOLE_POWER = 16


class Unsupported(Exception):
    """The tape has no such operation."""


class Inversion(NamedTuple):
    logarithm: Slots  # ln|det|
    determinant: Slots
    inverse: Slots


class Lowering:
    """Emits a graph's nodes by their rules in `operations.py`, which its methods serve.

    Attributes:
        hosted: the values that depend on no variable and have no rule, with their slots. Torch must compute those.
    """

    def __init__(self, varying: frozenset[str], kinks: Mapping[Value, np.ndarray]) -> None:
        self.varying, self.kinks = varying, kinks
        self.arithmetic = Arithmetic()
        self.multiplier = Multiplier(self.arithmetic)
        self.hosted: list[tuple[Value, np.ndarray]] = []

    def new_input(self, shape: Sequence[int], is_complex: bool, is_varying: bool = False) -> tuple[Slots, np.ndarray]:
        """The tensor, and all the slots that it takes."""
        slots = self.arithmetic.builder.allocate(math.prod(shape) * (1 + is_complex), is_varying)
        return Slots(slots[:: 1 + is_complex].reshape(shape), is_complex), slots

    def lower(self, graph: Graph, inputs: Mapping[str, Slots | Product]) -> list[Any]:
        known: dict[Value, Any] = {value: inputs[name] for name, value in graph.inputs.items()}
        for node in graph.nodes:
            try:
                results = self.emit(node, known)
            except Unsupported:
                is_varying = bool(node.sources & self.varying)
                results = self.unsupported(node, known) if is_varying else list(map(self._host, node.outputs))
            known.update(zip(node.outputs, results, strict=True))
        return [known[x] if isinstance(x, Value) else self.slots(x) for x in graph.outputs]

    def unsupported(self, node: Node, known: Mapping[Value, Any]) -> Sequence[Slots]:
        raise Unsupported(f"{node.name} ({node.line})") from None

    def _host(self, value: Value) -> Slots:
        tensor, slots = self.new_input(value.shape, value.dtype.is_complex)
        self.hosted.append((value, slots))
        return tensor

    def slots(self, x: Any) -> Slots:
        if isinstance(x, Slots | Product):
            return self.multiplier.entries(x) if isinstance(x, Product) else x
        return self.arithmetic.number((x.numpy(force=True) if isinstance(x, Tensor) else np.asarray(x)) * 1.0)

    def real_slots(self, x: Any) -> np.ndarray:
        """With a last axis for the one or two real numbers of each entry."""
        return self.arithmetic.pairs(x) if (x := self.slots(x)).is_complex else x.array[..., None]

    def emit(self, node: Node, known: dict[Value, Any]) -> Sequence[Any]:
        """A chain of products that it multiplies out stays so in `known`."""
        operation, self._output = operations.of(node), node.outputs[0]
        if not operations.is_lowered(node):
            raise Unsupported
        if operation.lower is None:
            return self._moved(node, known)
        for value in (x for x in node.operands() if not operation.keeps_chains):
            known[value] = self.slots(known[value])
        arguments, options = mapped((with_defaults(node, node.arguments), node.options), Value, known.__getitem__)
        if (result := operation.lower(self, *arguments, **options)) is None:
            raise Unsupported
        if isinstance(result, Product):
            return [result._replace(array=result.array.reshape(self._output.shape))]
        result = result if isinstance(result, Slots) else Slots(result)
        result = self.arithmetic.plain(result) if self._output.dtype.is_complex and not result.is_complex else result
        return [result._replace(array=np.broadcast_to(result.array, self._output.shape))]

    def _moved(self, node: Node, known: dict[Value, Any]) -> list[Any]:
        def is_data(x: Value | Tensor) -> bool:
            return x.dtype.is_floating_point or x.dtype.is_complex

        tensors, moves = list(found_in(node.arguments, Value | Tensor)), operations.of(node).moves
        if not (moves and moves(*with_defaults(node, node.arguments))) or not all(map(is_data, node.operands())):
            raise Unsupported
        parts = [known[x] if isinstance(x, Value) else self.slots(x) for x in tensors if is_data(x)]
        if len(parts) > 1:
            parts = [self.slots(x) for x in parts]
            parts = [self.arithmetic.plain(x) for x in parts] if node.outputs[0].dtype.is_complex else parts
        remaining = iter(parts)

        def numbers(x: Value | Tensor) -> Tensor:
            return torch.from_numpy(np.array(next(remaining).array, order="C")) if is_data(x) else x.cpu()  # type: ignore[union-attr]

        results = as_outputs(node.operation(*mapped(node.arguments, Value | Tensor, numbers), **node.options))
        return [parts[0]._replace(array=x.numpy()) for x in results]

    def apply(self, primitive: Primitive, *arguments: Any) -> Slots:
        """A real function, entry by entry."""
        operands = [self.slots(x) for x in arguments]
        if any(x.is_complex for x in operands):
            raise Unsupported
        return Slots(self.arithmetic.each(primitive, *(x.array for x in operands)))

    def unit(self, x: Slots, neutral: float, is_held: bool) -> Slots:
        return self.apply(primitives.UNIT, x) if is_held else x

    def real_part(self, x: Any) -> np.ndarray:
        return self.real_slots(x)[..., 0]

    def joined(self, real: Any, imaginary: Any) -> Slots:
        return self.arithmetic.packed(
            np.stack(np.broadcast_arrays(self.slots(real).array, self.slots(imaginary).array), -1)
        )

    def add(self, a: Any, b: Any, alpha: Any = 1, sign: int = 1) -> Slots:
        return self.arithmetic.add(self.slots(a), self.multiply(b, alpha) if alpha != 1 else self.slots(b), sign)

    def subtract(self, a: Any, b: Any, alpha: Any = 1) -> Slots:
        return self.add(a, b, alpha, -1)

    def multiply(self, a: Any, b: Any) -> Slots:
        return self.arithmetic.multiply(self.slots(a), self.slots(b))

    def divide(self, a: Any, b: Any) -> Slots:
        return self.arithmetic.divide(self.slots(a), self.slots(b))

    def total(self, x: Slots, axes: Any) -> Slots | np.ndarray:
        reduced = sorted({axis % x.array.ndim for axis in axes or range(x.array.ndim)}) if x.array.ndim else []
        entries = np.moveaxis(x.array, reduced, range(-len(reduced), 0))
        entries = entries.reshape(*self._output.shape, math.prod(x.array.shape[axis] for axis in reduced))
        if not x.is_complex:
            return self.arithmetic.total(entries)
        total = self.arithmetic.total(self.arithmetic.pairs(Slots(entries, True)).swapaxes(-1, -2))
        return self.arithmetic.packed(total)._replace(is_conjugated=x.is_conjugated)

    def matrix_product(self, a: Any, b: Any) -> Product | None:
        sides = (x if isinstance(x, Product) else self.slots(x) for x in (a, b))
        left, right = (x._replace(array=x.array[None]) if x.array.ndim == 2 else x for x in sides)
        if not (left.array.size and right.array.size):
            return None
        return Product.of(self.multiplier.factors(left) + self.multiplier.factors(right))

    def with_diagonal(self, a: Any, b: Any) -> Product | None:
        """A matrix whose rows or columns are scaled by a variable, as a product with a diagonal."""
        if not all(isinstance(x, Slots) and x.is_complex for x in (a, b)):
            return None
        for matrix, vector in ((a, b), (b, a)):
            shape, own = matrix.array.shape, (1, 1, *vector.array.shape)[-2:]
            fits = len(shape) == 2 and vector.array.ndim <= 2 and own in ((shape[0], 1), (1, shape[1]))
            if fits and vector.array.size > 1 and self.arithmetic.varies(vector.array):
                diagonal = Factor(vector._replace(array=vector.array.reshape(1, -1)), True)
                factors = diagonal, Factor(matrix._replace(array=matrix.array[None]))
                return Product.of(factors if own[1] == 1 else factors[::-1])
        return None

    def _kinks(self, count: int) -> np.ndarray:
        return self.kinks.get(self._output, np.full(count, -1))

    def norm(self, x: Slots) -> np.ndarray:
        return self.arithmetic.norm(x, self._kinks(x.array.size * (1 + x.is_complex)))

    def extremum(self, sign: int, a: Any, b: Any) -> Slots:
        kinks = self._kinks(self._output.shape.numel())
        return Slots(self.arithmetic.extremum(self.slots(a).array, self.slots(b).array, sign, kinks))

    def top_sum(self, x: Slots, count: int) -> np.ndarray:
        return self.arithmetic.top_sum(primitives.TOP_SUM, x.array, count, self._kinks(x.array.size))

    def top_eigenvalues(self, x: Slots, count: int) -> np.ndarray:
        entries, size = self.arithmetic.pairs(x).reshape(*x.array.shape[:-2], -1), x.array.shape[-1]
        return self.arithmetic.top_sum(primitives.TOP_EIGENVALUES, entries, count, self._kinks(entries.size), size)

    def largest(self, x: Slots) -> Slots:
        return functools.reduce(
            functools.partial(self.extremum, 1), map(Slots, map(np.asarray, np.moveaxis(x.array, -1, 0)))
        )

    def select(self, condition: Any, a: Any, b: Any) -> Slots | np.ndarray:
        chooser, sides, is_complex = (
            self.slots(condition).array,
            (self.slots(a), self.slots(b)),
            self._output.dtype.is_complex,
        )
        first, second = (self.arithmetic.pairs(x) if is_complex else x.array for x in sides)
        chooser = chooser[..., None] if is_complex else chooser
        known = np.where(chooser == ONE, first, np.where(chooser == ZERO, second, -1))
        chosen = self.arithmetic.each(primitives.SELECT, first, second, chooser, known=known)
        return self.arithmetic.packed(chosen) if is_complex else chosen

    def exp(self, x: Slots) -> Slots:
        return self.arithmetic.exp(x)

    def log(self, x: Slots) -> Slots:
        return self.arithmetic.log(x)

    def x_log_y(self, x: Any, y: Any) -> Slots | np.ndarray:
        x, y = self.slots(x), self.slots(y)
        if np.array_equal(x.array, y.array):
            return self.apply(primitives.X_LOG_X, x)
        return self.select(x, self.multiply(x, self.log(y)), 0.0)

    def phasor(self, angle: Any) -> Slots:
        return self.apply(primitives.PHASOR, angle)._replace(is_complex=True)

    def sqrt(self, x: Slots) -> Slots:
        return self.power(x, 0.5) if x.is_complex else self.apply(primitives.SQRT, x)

    def power(self, x: Any, exponent: Any) -> Slots:
        if isinstance(exponent, Tensor) and not exponent.ndim:
            exponent = exponent.item()
        is_number, base = isinstance(exponent, int | float), self.slots(x)
        if is_number and abs(exponent) <= _MOST_WHOLE_POWER and exponent == round(exponent):
            if exponent and exponent % 2 == 0 and not base.is_complex:
                base, exponent = self.arithmetic.squared_modulus(base), exponent // 2
            return self.arithmetic.whole_power(base, int(exponent))
        if base.is_complex or self.slots(exponent).is_complex:
            return self.exp(self.multiply(self.log(self.arithmetic.plain(base)), exponent))
        if isinstance(x, int | float) and x > 0:
            return self.exp(self.multiply(exponent, math.log(x)))
        return self.apply(primitives.POWER, base, exponent)

    def inverted(self, x: Slots) -> Inversion:
        size = x.array.shape[-1]
        lists = self.arithmetic.plain(x).array.reshape(-1, size * size)
        if (key := (primitives.INVERT, lists.shape, lists.tobytes())) not in self.multiplier.known:
            operand, builder = Operand(lists, 2, np.arange(len(lists))), self.arithmetic.builder
            self.multiplier.known[key] = builder.emit(primitives.INVERT, operand, width=3 + 2 * size * size, flag=size)
        first = self.multiplier.known[key].reshape(x.array.shape[:-2])
        inverse = first[..., None, None] + 3 + 2 * np.arange(size * size).reshape(size, size)
        return Inversion(Slots(first), Slots(first + 1, x.is_complex), Slots(inverse, x.is_complex))

    def determinant_sign(self, x: Slots) -> Slots:
        """The matrix is scaled first, so that its determinant cannot overflow."""
        scale = self.exp(self.multiply(self.inverted(x).logarithm, -1 / x.array.shape[-1]))
        return self.inverted(self.multiply(x, Slots(scale.array[..., None, None]))).determinant
