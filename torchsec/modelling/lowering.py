"""Turning a graph into a tape. What only moves entries is done once, on the slots' numbers."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.kernels import tape as op
from torchsec.kernels.tape import ONE, ZERO, Operand
from torchsec.modelling.arithmetic import Arithmetic, Slots
from torchsec.modelling.graph import Graph, Node, Value, as_outputs, found_in, mapped, with_defaults
from torchsec.modelling.products import Factor, Multiplier, Product

# Each entry of their result is an entry of an operand, or zero.
MOVES = frozenset(
    "alias cat clone constant_pad_nd detach diag_embed diagonal diagonal_copy expand flip gather gathered index "  # noqa: SIM905
    "index_put index_select lift_fresh permute repeat reshape roll select slice split split_with_sizes squeeze stack t "
    "transpose tril triu unbind unfold unsqueeze block_diag take".split()
)
_MOST_WHOLE_POWER = 16
# Torch's softplus jumps to a straight line at its threshold. From its default on, the jump is negligible.
_SOFTPLUS_THRESHOLD = 20


class Unsupported(Exception):
    """The tape has no such operation."""


class Lowering:
    """A method `on_name` gives the operation of that name. Whatever else depends on no variable is left to torch.

    Attributes:
        hosted: the values that torch must compute, with the slots that take them.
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
                results = self._node(node, known)
            except Unsupported:
                if node.sources & self.varying:
                    raise Unsupported(f"{node.name.strip('_')} ({node.line})") from None
                results = [self._host(value) for value in node.outputs]
            known.update(zip(node.outputs, results, strict=True))
        return [known[x] if isinstance(x, Value) else self.slots(x) for x in graph.outputs]

    def _host(self, value: Value) -> Slots:
        tensor, slots = self.new_input(value.shape, value.dtype.is_complex)
        self.hosted.append((value, slots))
        return tensor

    def slots(self, x: Any) -> Slots:
        if isinstance(x, Slots | Product):
            return self.multiplier.entries(x) if isinstance(x, Product) else x
        return self.arithmetic.number((x.numpy(force=True) if isinstance(x, Tensor) else np.asarray(x)) * 1.0)

    def _node(self, node: Node, known: dict[Value, Any]) -> Sequence[Any]:
        output, name = node.outputs[0], node.name.strip("_")
        if not is_known(node):
            raise Unsupported
        if name in MOVES:
            return self._moved(node, known)
        self.node, method = node, getattr(self, f"on_{name}")
        keeps_products = name in ("mm", "bmm", "conj", "conj_physical")
        for value in (x for x in node.operands() if not keeps_products):
            known[value] = self.slots(known[value])
        arguments, options = mapped((with_defaults(node, node.arguments), node.options), Value, known.__getitem__)
        result = (name == "mul" and self._with_diagonal(*arguments)) or method(*arguments, **options)
        if isinstance(result, Product):
            return [result._replace(array=result.array.reshape(output.shape))]
        result = result if isinstance(result, Slots) else Slots(result)
        result = self.arithmetic.plain(result) if output.dtype.is_complex and not result.is_complex else result
        return [result._replace(array=np.broadcast_to(result.array, output.shape))]

    def _moved(self, node: Node, known: dict[Value, Any]) -> list[Any]:
        def is_data(x: Value | Tensor) -> bool:
            return x.dtype.is_floating_point or x.dtype.is_complex

        tensors = list(found_in(node.arguments, Value | Tensor))
        is_filled = node.name == "constant_pad_nd" and any(node.arguments[2:])
        is_added = node.name == "index_put" and any(node.arguments[3:])
        if is_filled or is_added or any(isinstance(x, Value) and not is_data(x) for x in tensors):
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

    def on_mm(self, a: Any, b: Any) -> Product:
        sides = (x if isinstance(x, Product) else self.slots(x) for x in (a, b))
        left, right = (x._replace(array=x.array[None]) if x.array.ndim == 2 else x for x in sides)
        if not (left.array.size and right.array.size):
            raise Unsupported
        return Product.of(self.multiplier.factors(left) + self.multiplier.factors(right))

    on_bmm = on_mm

    def _with_diagonal(self, a: Any, b: Any) -> Product | None:
        """A matrix whose rows or columns are scaled by a variable, as a product with a diagonal."""
        for matrix, vector in ((a, b), (b, a)):
            if not (
                isinstance(matrix, Slots) and isinstance(vector, Slots) and matrix.is_complex and vector.is_complex
            ):
                return None
            shape, own = matrix.array.shape, (1, 1, *vector.array.shape)[-2:]
            if (
                len(shape) == 2
                and vector.array.ndim <= 2
                and vector.array.size > 1
                and self.arithmetic.varies(vector.array)
            ):
                diagonal = Factor(vector._replace(array=vector.array.reshape(1, -1)), True)
                factors = diagonal, Factor(matrix._replace(array=matrix.array[None]))
                if own in ((shape[0], 1), (1, shape[1])):
                    return Product.of(factors if own[1] == 1 else factors[::-1])
        return None

    def on_conj(self, x: Slots | Product) -> Slots | Product:
        return x.conjugate()

    on_conj_physical = on_conj

    def on_converted(self, x: Any, dtype: torch.dtype) -> Slots | np.ndarray:
        x = self.slots(x)
        return x if dtype.is_complex or not x.is_complex else self.arithmetic.pairs(x)[..., 0]

    def on_as_real_pairs(self, x: Slots) -> np.ndarray:
        return self.arithmetic.pairs(x)

    def on_view_as_complex(self, x: Slots) -> Slots:
        return self.arithmetic.packed(x.array)

    def on_complex(self, real: Any, imaginary: Any) -> Slots:
        return self.arithmetic.packed(
            np.stack(np.broadcast_arrays(self.slots(real).array, self.slots(imaginary).array), -1)
        )

    def on_polar(self, size: Any, angle: Any) -> Slots:
        return self.on_mul(self.arithmetic.phasor(self.slots(angle).array), size)

    def on_add(self, a: Any, b: Any, alpha: Any = 1) -> Slots:
        return self.arithmetic.add(self.slots(a), self.on_mul(b, alpha) if alpha != 1 else self.slots(b))

    def on_sub(self, a: Any, b: Any, alpha: Any = 1) -> Slots:
        return self.arithmetic.add(self.slots(a), self.on_mul(b, alpha) if alpha != 1 else self.slots(b), -1)

    def on_rsub(self, a: Any, b: Any, alpha: Any = 1) -> Slots:
        return self.on_sub(b, a, alpha)

    def on_neg(self, x: Slots) -> Slots:
        return self.on_sub(0.0, x)

    def on_mul(self, a: Any, b: Any) -> Slots:
        return self.arithmetic.multiply(self.slots(a), self.slots(b))

    def on_div(self, a: Any, b: Any, rounding_mode: str | None = None) -> Slots:
        if rounding_mode is not None:
            raise Unsupported
        return self.arithmetic.divide(self.slots(a), self.slots(b))

    def on_reciprocal(self, x: Slots) -> Slots:
        return self.on_div(1.0, x)

    def on_sum(self, x: Slots, axes: Any = None, keepdim: bool = False, dtype: Any = None) -> Slots | np.ndarray:
        reduced = sorted({axis % x.array.ndim for axis in axes or range(x.array.ndim)}) if x.array.ndim else []
        shape, entries = self.node.outputs[0].shape, np.moveaxis(x.array, reduced, range(-len(reduced), 0))
        entries = entries.reshape(*shape, math.prod(x.array.shape[axis] for axis in reduced))
        if not x.is_complex:
            return self.arithmetic.total(entries)
        total = self.arithmetic.total(self.arithmetic.pairs(Slots(entries, True)).swapaxes(-1, -2))
        return self.arithmetic.packed(total)._replace(is_conjugated=x.is_conjugated)

    def on_squares(self, x: Slots) -> np.ndarray:
        return self.arithmetic.squares(x)

    def _kinks(self, count: int) -> np.ndarray:
        return self.kinks.get(self.node.outputs[0], np.full(count, -1))

    def on_norm(self, x: Slots) -> np.ndarray:
        return self.arithmetic.norm(x, self._kinks(x.array.size * (1 + x.is_complex)))

    def on_maximum(self, a: Any, b: Any, sign: int = 1) -> np.ndarray:
        kinks = self._kinks(self.node.outputs[0].shape.numel())
        return self.arithmetic.extremum(self.slots(a).array, self.slots(b).array, sign, kinks)

    def on_minimum(self, a: Any, b: Any) -> np.ndarray:
        return self.on_maximum(a, b, -1)

    def on_where(self, condition: Any, a: Any, b: Any) -> Slots | np.ndarray:
        chooser, sides = self.slots(condition).array, (self.slots(a), self.slots(b))
        is_complex = self.node.outputs[0].dtype.is_complex
        first, second = (self.arithmetic.pairs(x) if is_complex else x.array for x in sides)
        chooser = chooser[..., None] if is_complex else chooser
        known = np.where(chooser == ONE, first, np.where(chooser == ZERO, second, -1))
        chosen = self.arithmetic.each(op.SELECT, first, second, chooser, known=known)
        return self.arithmetic.packed(chosen) if is_complex else chosen

    def on_masked_fill(self, x: Any, mask: Any, value: Any) -> Slots | np.ndarray:
        return self.on_where(mask, value, x)

    def on_exp(self, x: Slots) -> Slots:
        return self.arithmetic.exp(x)

    def on_exp2(self, x: Slots) -> Slots:
        return self.on_pow(2.0, x)

    def on_expm1(self, x: Slots) -> Slots:
        return Slots(self.arithmetic.each(op.EXPM1, self._real(x)))

    def on_log(self, x: Slots) -> Slots:
        return self.arithmetic.log(x)

    def on_log2(self, x: Slots) -> Slots:
        return self.on_mul(self.on_log(x), 1 / math.log(2))

    def on_log10(self, x: Slots) -> Slots:
        return self.on_mul(self.on_log(x), 1 / math.log(10))

    def on_log1p(self, x: Slots) -> Slots:
        return Slots(self.arithmetic.each(op.LOG1P, self._real(x), width=2))

    def on_sqrt(self, x: Slots) -> Slots:
        return self.on_pow(x, 0.5) if x.is_complex else Slots(self.arithmetic.each(op.SQRT, x.array))

    def on_rsqrt(self, x: Slots) -> Slots:
        return self.on_reciprocal(self.on_sqrt(x))

    def on_pow(self, x: Any, exponent: Any) -> Slots:
        if isinstance(exponent, Tensor) and not exponent.ndim:
            exponent = exponent.item()
        is_number, base = isinstance(exponent, int | float), self.slots(x)
        if is_number and abs(exponent) <= _MOST_WHOLE_POWER and exponent == round(exponent):
            if exponent and exponent % 2 == 0 and not base.is_complex:
                base, exponent = Slots(self.arithmetic.squares(Slots(base.array[..., None]))), exponent // 2
            return self.arithmetic.whole_power(base, int(exponent))
        if base.is_complex or self.slots(exponent).is_complex:
            return self.on_exp(self.on_mul(self.on_log(self.arithmetic.plain(base)), exponent))
        if isinstance(x, int | float) and x > 0:
            return self.on_exp(self.on_mul(exponent, math.log(x)))
        return Slots(self.arithmetic.each(op.POWER, base.array, self.slots(exponent).array))

    def on_unless_nan(self, x: Any, otherwise: Any) -> np.ndarray:
        return self.arithmetic.each(op.UNLESS_NAN, self._real(x), self._real(otherwise))

    def _real(self, x: Any) -> np.ndarray:
        if self.slots(x).is_complex:
            raise Unsupported
        return self.slots(x).array

    def on_cos(self, x: Slots) -> np.ndarray:
        return self.arithmetic.phasor(self._real(x)).array

    def on_sin(self, x: Slots) -> np.ndarray:
        return self.on_cos(x) + 1

    def on_tan(self, x: Slots) -> np.ndarray:
        cosine = self.on_cos(x)
        return self.arithmetic.over(cosine + 1, cosine)

    def on_atan2(self, y: Any, x: Any) -> np.ndarray:
        return self.arithmetic.each(op.ANGLE, self._real(y), self._real(x))

    def on_atan(self, x: Slots) -> np.ndarray:
        return self.on_atan2(x, 1.0)

    def on_asin(self, x: Slots) -> np.ndarray:
        return self.on_atan2(x, self.on_sqrt(self.on_sub(1.0, self.on_mul(x, x))))

    def on_acos(self, x: Slots) -> np.ndarray:
        return self.on_atan2(self.on_sqrt(self.on_sub(1.0, self.on_mul(x, x))), x)

    def on_angle(self, x: Slots) -> np.ndarray:
        return self.arithmetic.angle(x)

    def on_sgn(self, x: Slots) -> Slots:
        if not x.is_complex:
            raise Unsupported
        return self.on_div(x, self.on_sqrt(Slots(self.arithmetic.squares(x._replace(array=x.array[..., None])))))

    def on_tanh(self, x: Slots) -> Slots:
        return Slots(self.arithmetic.each(op.TANH, self._real(x)))

    def on_sigmoid(self, x: Slots) -> Slots:
        return Slots(self.arithmetic.each(op.SIGMOID, self._real(x)))

    def on_softplus(self, x: Slots, beta: float, threshold: float) -> Slots:
        if threshold < _SOFTPLUS_THRESHOLD:
            raise Unsupported
        return self.on_div(self.on_logaddexp(self.on_mul(x, beta), 0.0), beta)

    def on_logaddexp(self, a: Any, b: Any) -> Slots:
        return Slots(self.arithmetic.each(op.LOG_ADD_EXP, self._real(a), self._real(b)))

    def _inverted(self, x: Slots) -> np.ndarray:
        size = x.array.shape[-1]
        lists = self.arithmetic.plain(x).array.reshape(-1, size * size)
        key = ("inverse", lists.shape, lists.tobytes())
        if key not in self.multiplier.known:
            operand = Operand(lists, 2, np.arange(len(lists)))
            self.multiplier.known[key] = self.arithmetic.builder.emit(op.INVERT, operand, width=3 + 2 * size * size)
        return self.multiplier.known[key].reshape(x.array.shape[:-2])

    def on_log_abs_determinant(self, x: Slots) -> np.ndarray:
        return self._inverted(x)

    def on_determinant(self, x: Slots) -> Slots:
        return Slots(self._inverted(x) + 1, x.is_complex)

    def on_determinant_sign(self, x: Slots) -> Slots:
        """The matrix is scaled first, so that its determinant cannot overflow."""
        scale = self.on_exp(self.on_mul(Slots(self._inverted(x)), -1 / x.array.shape[-1]))
        return self.on_determinant(self.on_mul(x, Slots(scale.array[..., None, None])))

    def on_invert(self, x: Slots) -> Slots:
        size = x.array.shape[-1]
        return Slots(
            self._inverted(x)[..., None, None] + 3 + 2 * np.arange(size * size).reshape(size, size), x.is_complex
        )


def is_known(node: Node) -> bool:
    name, dtype = node.name.strip("_"), node.outputs[0].dtype
    return (dtype.is_floating_point or dtype.is_complex) and (name in MOVES or hasattr(Lowering, f"on_{name}"))
