"""Finding the rho of a smooth term by backtracking, where the user gives none."""

import torch
from torch import Tensor

from torchsec.algorithms.dc.statement import Statement, Surrogate
from torchsec.core.linalg import TINY, matvec, safe_divide

Rhos = tuple[Tensor | None, ...]

# Nearer to the optimum than this residual, rho no longer falls. The steps then contract, and so does their gradient.
_FAR = 1e-2


@torch.no_grad()
def first_rhos(statement: Statement, z: Tensor, data: object) -> Rhos:
    """Those for which a first step is about as long as z."""
    if not any(term.backtracks for term in statement.terms.values()):
        return (None,) * len(statement.terms)
    size = z.norm(dim=1, keepdim=True).where(z.any(1, keepdim=True), 1.0)
    pairs = zip(statement.terms.values(), statement.tangents(z, data)[0], strict=True)
    guesses = [bound.slope.norm(dim=2) / size if term.backtracks else None for term, bound in pairs]
    return tuple(None if rho is None else rho.where(rho > TINY, 1.0) for rho in guesses)


@torch.no_grad()
def raised(statement: Statement, surrogate: Surrogate, z: Tensor, data: object, rhos: Rhos) -> Rhos | None:
    """Larger ones for the rows whose bound fails at z, or None if none does."""
    step, answer, failed = z - surrogate.centre, list(rhos), False
    square = step.square().sum(1, keepdim=True)
    for index, (rho, bound) in enumerate(zip(rhos, surrogate.terms, strict=True)):
        if rho is None:
            continue
        before, after = (statement.torch_values(index, point, data) for point in (surrogate.centre, z))
        rise = matvec(bound.slope + bound.rho[..., None] * surrogate.centre[:, None], step)
        excess, rounding = after - before - rise, 1e-13 * (before.abs() + rise.abs())
        # A step that leaves the function's domain fails too, unless it is no point at all.
        fails = ~(excess <= rho / 2 * square + rounding) & square.isfinite()
        needed = safe_divide(2 * excess, square).nan_to_num(0.0, 0.0, 0.0).clamp(2 * rho, 100 * rho)
        answer[index], failed = needed.where(fails, rho), failed or bool(fails.any())
    return tuple(answer) if failed else None


def lowered(rhos: Rhos, residual: Tensor) -> Rhos:
    return tuple(None if rho is None else rho.where(residual[:, None] <= _FAR, rho / 2) for rho in rhos)
