"""Designing for many antennas in few dimensions.

The errors look alike in every direction, and so does a total budget. So a design within any subspace that holds the
estimates has exactly the value that it has in that smaller problem.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.multistart import draw
from torchsec.core.linalg import identity, safe_divide, trace
from torchsec.problems import precoding, ris, wiretap
from torchsec.problems.artificial_noise import ArtificialNoiseWiretap, SecureDownlink
from torchsec.problems.imperfect.model import ImperfectCSI

# So many directions stand for all those in which no estimate lies.
_SPARE = 12
_ISOTROPIC = (
    wiretap.MimoWiretap,
    ArtificialNoiseWiretap,
    SecureDownlink,
    ris.RisWiretap,
    precoding.PointToPoint,
    precoding.PrecodedWiretap,
    precoding.Broadcast,
)


def _transmitted(problem: ImperfectCSI) -> dict[str, Tensor]:
    return {name: x for name, x in problem.field_tensors().items() if problem.fields[name].axes[-1:] == ("Nt",)}


class Subspace(NamedTuple):
    full: Any
    reduced: Any
    basis: Tensor  # [B, Nt, size], with the spare directions last

    @classmethod
    def of(cls, problem: Any) -> "Subspace | None":
        """None unless it saves at least half of the dimensions."""
        if problem.wrapped not in _ISOTROPIC or getattr(problem, "antenna_power", None) is not None:
            return None
        channels = _transmitted(problem)
        rows = torch.cat([x.flatten(1, -2) for x in channels.values()], 1)
        if 2 * (size := rows.shape[1] + _SPARE) > problem.sizes["Nt"]:
            return None
        # A trace of fixed directions keeps the rank full where estimates vanish or repeat.
        unit = torch.nn.functional.pad(safe_divide(rows, rows.norm(dim=2, keepdim=True)), (0, 0, 0, _SPARE))
        basis = torch.linalg.qr((unit + 1e-9 * draw(0, rows, size, rows.shape[2])).mH)[0]
        changes: dict[str, Any] = {
            name: (x.flatten(1, -2) @ basis).view(*x.shape[:-1], -1) for name, x in channels.items()
        }
        if "streams" in problem.option_values:
            changes["streams"] = min(problem.problem.stream_count, size)
        return cls(problem, problem.replace(**changes), basis)

    def _mapped(self, solution: Any, matrix: Tensor, target: ImperfectCSI) -> Any:
        parts = []
        for part, axes in zip(solution, target.solution_axes.values(), strict=True):
            places = [place - len(axes) for place, axis in enumerate(axes) if axis == "Nt"]
            for place, factor in zip(places, (matrix, matrix.conj()), strict=False):
                moved = part.movedim(place, -1).to(matrix.dtype)
                part = (moved.flatten(1, -2) @ factor.mT).view(*moved.shape[:-1], -1).movedim(-1, place)
            # Only a precoder's number of streams can differ.
            parts.append(torch.nn.functional.pad(part, (0, target.shape_of(axes)[-1] - part.shape[-1])))
        return target.solution_type(*parts)

    def restricted(self, solution: Any) -> Any:
        return self._mapped(solution, self.basis.mH, self.reduced)

    def lifted(self, solution: Any) -> Any:
        return self._mapped(solution, self.basis, self.full)

    def with_even_noise(self, solution: Any) -> Any:
        """A lifted solution, with the artificial noise in the spare directions spread over all that they stand for."""
        known, noise = self.basis[..., :-_SPARE], solution.noise_covariance
        inside = known @ (known.mH @ noise @ known) @ known.mH
        level = (trace(noise) - trace(inside)) / (known.shape[1] - known.shape[2])
        return solution._replace(noise_covariance=inside + level[:, None, None] * (identity(noise) - known @ known.mH))
