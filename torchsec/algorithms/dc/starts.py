"""A start for a DC program that lies in its feasible set and in the domain of all its functions."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms.dc.statement import Statement
from torchsec.core.tree import detach, put, rows_of, take

_DRAWS = 16


def _candidates(statement: Statement, z: Tensor, data: Any) -> Iterator[Tensor]:
    """CVXPY knows the domain of its own parts. That of a torch function has to be found by trial."""
    centre = statement.interior(z, data)
    for share in (0.5, 0.05):
        yield centre.lerp(z, share)
    yield centre
    positive = z.abs() + 0.1 * z.abs().amax(1, keepdim=True).where(z.any(1, keepdim=True), 1.0)
    drawn = torch.randn(_DRAWS, z.shape[1], generator=torch.Generator().manual_seed(0), dtype=z.dtype, device="cpu")
    sizes = [10.0**power for power in (0, -1, 1, -3, 3, -6, 6, -9, -12, -15)]
    guesses = [size * point for size in sizes for point in (positive, statement.unknowns.identity(z), -positive)]
    for guess in (*guesses, *(row.to(z.device).expand_as(z) for row in drawn)):
        nearest = statement.nearest(guess, data)
        yield nearest
        yield nearest.lerp(centre, 0.1)


def valid_start(statement: Statement, z: Tensor, data: Any) -> Tensor:
    """The nearest feasible point to z, or another where a function or its gradient is not finite there."""
    z = statement.nearest(z, data)
    with torch.no_grad():
        rows = rows_of(~statement.is_defined(z, data))
        if not len(rows):
            return z
        best, own = take(detach((z, data)), rows)
        found = torch.zeros_like(rows, dtype=torch.bool)
        for candidate in _candidates(statement, best, own):
            valid = ~found & statement.is_defined(candidate, own)
            best, found = candidate.where(valid[:, None], best), found | valid
            if found.all():
                break
    return put(z, rows, best)
