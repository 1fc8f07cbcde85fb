"""One DC function, and the convex bound on its torch parts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.errors import InputError, check_number
from torchsec.core.linalg import matvec
from torchsec.core.tree import leaves, tree_map


@dataclass(frozen=True, kw_only=True, eq=False)
class Term:
    """The function convex(x) − subtracted(x) + smooth(x). Any part may be left out.

    A torch function takes `(x, data)`, where x and each attribute of `data` have one leading batch axis. It returns a
    real [B], or [B, m] for m constraints at once, and must treat the instances independently.

    Attributes:
        convex: a convex CVXPY expression, which every step keeps whole.
        subtracted: a convex torch function, which every step replaces by its tangent.
        smooth: a torch function for which rho/2·‖x‖² − smooth(x) is convex. That difference is replaced by its tangent.
        rho: a number, or a function from `data` to [B] or [B, m]. Without `smooth`, it adds a proximal term.
            If `smooth` has none, it is found by backtracking.

    Example:
        >>> import torchsec as ts
        >>> import cvxpy as cp
        >>> x = cp.Variable(3)
        >>> sparse = ts.algorithms.Term(convex=cp.norm1(x), subtracted=lambda x, data: x.norm(dim=1))
    """

    convex: Any = None
    subtracted: Callable[[Any, Any], Tensor] | None = None
    smooth: Callable[[Any, Any], Tensor] | None = None
    rho: float | Callable[[Any], Tensor] | None = None

    @property
    def backtracks(self) -> bool:
        return self.smooth is not None and self.rho is None

    @property
    def is_curved(self) -> bool:
        return self.smooth is not None or self.rho is not None


class Tangent(NamedTuple):
    """The bound constant + slope·z + rho/2·‖z‖² on a term's torch parts, in real coordinates z, with m rows."""

    constant: Tensor
    slope: Tensor
    rho: Tensor


def check_term(label: str, term: Any) -> None:
    if not isinstance(term, Term):
        raise InputError(f"{label}: expected a Term, got {type(term).__name__}")
    for part in ("subtracted", "smooth"):
        if getattr(term, part) is not None and not callable(getattr(term, part)):
            raise InputError(f"{label}.{part}: expected a torch function of (x, data)")
    if term.convex is None and term.subtracted is None and term.smooth is None:
        raise InputError(f"{label}: is empty; give convex, subtracted or smooth")
    if term.rho is not None and not callable(term.rho):
        check_number(f"{label}.rho", term.rho, above=0)


def _rows(label: str, output: Any, count: int) -> Tensor:
    if not isinstance(output, Tensor) or output.is_complex() or output.ndim not in (1, 2) or len(output) != count:
        got = f"{output.dtype} of shape {tuple(output.shape)}" if isinstance(output, Tensor) else type(output).__name__
        raise InputError(f"{label}: must return a real tensor [B] or [B, m], with B={count} here, but gave {got}")
    return output.reshape(count, -1).double()


def torch_parts(label: str, term: Term, x: Any, data: Any) -> Tensor:
    """smooth − subtracted, as [B, m]."""
    first = leaves(x)[0]
    total = first.real.new_zeros(len(first), 1 if term.convex is None else term.convex.size)
    for part, sign in (("smooth", 1), ("subtracted", -1)):
        if (function := getattr(term, part)) is not None:
            rows = _rows(f"{label}.{part}", function(x, data), len(first))
            if 1 not in (rows.shape[1], total.shape[1]) and rows.shape != total.shape:
                raise InputError(f"{label}.{part}: gives {rows.shape[1]} values, but the term has {total.shape[1]}")
            total = total + sign * rows
    return total


def jacobian(function: Callable[[Tensor, Any], Tensor], z: Tensor, data: Any) -> tuple[Tensor, Tensor]:
    """The values [B, m] and the Jacobian [B, m, n] of a function of (z, data)."""
    differentiable, inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    # Lightning validates in inference mode, whose tensors autograd refuses.
    with torch.inference_mode(False), torch.set_grad_enabled(differentiable):
        z, data = tree_map(Tensor.clone, (z, data)) if inference else (z, data)
        values, pullback = torch.func.vjp(lambda point: function(point, data), z)[:2]
        rows = torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
        return values, torch.stack([pullback(row.expand_as(values))[0] for row in rows], 1)


def tangent(
    label: str, term: Term, z: Tensor, data: Any, as_variable: Callable[[Tensor], Any], found: Tensor | None
) -> Tangent:
    """The bound that touches at z, with the rho that backtracking has `found`, if any."""
    values, slope = jacobian(lambda point, own: torch_parts(label, term, as_variable(point), own), z, data)
    if callable(term.rho):
        rho = _rows(f"{label}.rho", term.rho(data), len(z)).expand_as(values)
        if (rho <= 0).any():
            raise InputError(f"{label}.rho: must be positive, got {rho.min().item():g}")
    else:
        rho = torch.full_like(values, term.rho or 0.0) if found is None else found
    constant = values - matvec(slope, z) + rho / 2 * z.square().sum(1, keepdim=True)
    return Tangent(constant, slope - rho[..., None] * z[:, None], rho)
