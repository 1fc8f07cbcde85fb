"""Rewriting a graph without truth values, so that all of it can go on a tape."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.modelling import operations
from torchsec.modelling.graph import Node, mapped, with_defaults
from torchsec.modelling.lowering import Unsupported
from torchsec.modelling.rewriting import Rewriter

_LARGEST = torch.finfo(torch.float64).max


def as_number(x: Any) -> Tensor:
    x = x if isinstance(x, Tensor) else torch.tensor(1.0 * x, dtype=torch.float64)
    return x if x.is_complex() else x.double()


class InNumbers(Rewriter):
    """1 and 0 stand for true and false. Its methods serve `Operation.in_numbers`."""

    def rewritten(self, node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
        operation = operations.of(node)
        if operation.moves:
            is_served = len({x.dtype == torch.bool for x in (*node.operands(), *node.outputs)}) == 1
        else:
            is_served = bool(
                operation.in_numbers or (node.outputs[0].dtype != torch.bool and (operation.rewrite or operation.lower))
            )
            arguments = mapped(arguments, Tensor, lambda x: x.double() if x.dtype == torch.bool else x)
        if not is_served:
            raise Unsupported(node.name)
        if (
            not operation.in_numbers
            or (found := operation.in_numbers(self, *with_defaults(node, arguments), **options)) is None
        ):
            return super().rewritten(node, arguments, options)
        return found

    def greater(self, a: Any, b: Any) -> Tensor:
        return self.recorder.whole(operations.is_greater, as_number(a), as_number(b))

    def equal(self, a: Any, b: Any) -> Tensor:
        a, b = as_number(a), as_number(b)
        if a.is_complex() or b.is_complex():
            a, b = (x.to(torch.complex128) for x in (a, b))
            return self.equal(a.real, b.real) * self.equal(a.imag, b.imag)
        return self.recorder.whole(operations.is_equal, a, b)

    def at_least(self, a: Any, b: Any) -> Tensor:
        return self.greater(a, b) + self.equal(a, b)

    def select(self, condition: Tensor, a: Any, b: Any) -> Tensor:
        return self.recorder.whole(operations.selected, condition, as_number(a), as_number(b))

    def sign(self, x: Tensor) -> Tensor:
        if not x.is_complex():
            return self.greater(x, 0.0) - self.greater(0.0, x)
        size = self.modulus(x)
        return x / self.select(size, size, 1.0)

    def finite(self, x: Tensor, nan: float | None, above: float | None, below: float | None) -> Tensor | None:
        if x.is_complex():
            return None
        for infinity, substitute in ((math.inf, above), (-math.inf, below)):
            substitute = math.copysign(_LARGEST, infinity) if substitute is None else substitute
            x = self.select(self.equal(x, infinity), substitute, x)
        return self.unless_nan(x, as_number(nan or 0.0))

    def accumulated(self, x: Tensor, indices: Sequence[Tensor | None], values: Tensor) -> Tensor:
        """x with the values added at these indices, which may repeat."""
        if any(map(self.varies, indices)):
            raise Unsupported("an index that varies")
        places = torch.ops.aten.index(torch.arange(x.numel()).view(x.shape), indices)
        order, counts = places.flatten().argsort(), places.flatten().bincount(minlength=x.numel())[:, None]
        ranks = torch.arange(int(counts.max()))
        table = pad(order, (0, 1), value=len(order))[(counts.cumsum(0) - counts + ranks).where(ranks < counts, -1)]
        return x + pad(values.expand(places.shape).flatten(), (0, 1))[table].sum(1).view(x.shape)
