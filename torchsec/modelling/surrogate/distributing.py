"""Multiplying out, so that the analysis meets each H·F·Fᴴ·Hᴴ by itself, and knows it for a sum of squares."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchsec.modelling import operations
from torchsec.modelling.graph import Node, Value, as_outputs, call
from torchsec.modelling.recording import Recorder
from torchsec.modelling.rewriting import Rewriter


class _Sum(NamedTuple):
    """Σ c·x, over pairs of a real number c and a tensor x of the sum's shape."""

    terms: list[tuple[Any, Tensor]]


def _is_real_scalar(x: Any) -> bool:
    return x.numel() == 1 and not x.is_complex() if isinstance(x, Tensor) else not isinstance(x, complex)


class Distributor(Rewriter):
    """It takes real factors out of matrix products, and distributes those over the sums that are in `quadratic`."""

    def __init__(self, recorder: Recorder, quadratic: Collection[Value]) -> None:
        super().__init__(recorder)
        self.quadratic = quadratic

    def _terms(self, x: Tensor) -> list[tuple[Any, Tensor]]:
        return [(1.0, x)] if (form := self.form(x, _Sum)) is None else form.terms

    def _of_result(self, node: Node, arguments: Sequence[Any], options: Mapping[str, Any], index: int) -> Any:
        """The terms of one of its outputs, if it has any."""
        operation, (a, *rest), shape = operations.of(node), arguments, node.outputs[index].shape
        if operation.multiplies == "matrices":
            if not any(self.form(x, _Sum) for x in arguments):
                return None
            return [(c * d, x @ y) for (c, x), (d, y) in itertools.product(self._terms(a), self._terms(rest[0]))]
        if operation.multiplies == "entries" or operation.denominator == 1:
            x, scalar = (a, rest[0]) if operation.denominator or _is_real_scalar(rest[0]) else (rest[0], a)
            if isinstance(x, Tensor) and x.shape == shape and _is_real_scalar(scalar) and not options:
                scalar = scalar.reshape(()) if isinstance(scalar, Tensor) else scalar
                return [(c / scalar if operation.denominator else c * scalar, y) for c, y in self._terms(x)]
        if (operation.rearranges or operation.keeps_chains) and self.form(a, _Sum) is not None:
            return [(c, as_outputs(call(node, (x, *rest), options))[index]) for c, x in self._terms(a)]
        if node.outputs[index] not in self.quadratic or len(shape) < 2 or options:
            return None
        if operation.summands and all(isinstance(x, Tensor) and x.dtype == a.dtype for x in arguments):
            pairs = zip(operation.summands, arguments, strict=True)
            return [(sign * c, y.expand(shape)) for sign, x in pairs for c, y in self._terms(x)]
        if operation.reduces and rest and len(rest[0] or ()) == 1 and rest[0][0] % a.ndim < a.ndim - 2:
            return [(c, y.reshape(shape)) for c, x in self._terms(a) for y in x.unbind(rest[0][0])]
        return None

    def rewritten(self, node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
        result = super().rewritten(node, arguments, options)
        for index, x in enumerate(as_outputs(result)):
            terms = self._of_result(node, arguments, options, index)
            if not terms or terms[0][1].dtype != x.dtype:
                continue
            if operations.of(node).multiplies == "matrices":
                result = x = sum(c * y for c, y in terms)
            self.noted(x, _Sum(terms))
        return result
