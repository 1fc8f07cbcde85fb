"""Designing for many antennas in few dimensions.

A total budget looks alike in every direction, and so do the errors of estimates. So a design within any subspace that
holds the channels, or their estimates, has exactly the value that it has in that smaller problem. A class says so
with `_is_isotropic`, which its subclasses do not inherit.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.multistart import draw
from torchsec.core.linalg import identity, safe_divide, trace
from torchsec.core.method import Outcome
from torchsec.core.problem import Problem

# Under errors, so many directions stand for all those in which no estimate lies.
_SPARE = 12
# With fewer antennas, finding the subspace costs more than it saves.
_LEAST_ANTENNAS = 12


def _transmitted(problem: Problem) -> dict[str, Tensor]:
    return {name: x for name, x in problem.field_tensors().items() if problem.fields[name].axes[-1:] == ("Nt",)}


def _narrowed(problem: Any, channels: dict[str, Tensor], size: int) -> Any:
    has_streams = "streams" in problem.option_values
    return problem.replace(**channels, **({"streams": min(problem.streams or size, size)} if has_streams else {}))


class Subspace(NamedTuple):
    full: Any
    reduced: Any
    basis: Tensor  # [B, Nt, size], with the spare directions last

    @staticmethod
    def size_for(problem: Any) -> int | None:
        """None unless it saves at least half of the dimensions."""
        kind = getattr(problem, "wrapped", type(problem))
        if not vars(kind).get("_is_isotropic") or getattr(problem, "antenna_power", None) is not None:
            return None
        if (antennas := problem.sizes["Nt"]) < _LEAST_ANTENNAS:
            return None
        rows = sum(problem.shape_of(problem.fields[name].axes[:-1]).numel() for name in _transmitted(problem))
        return size if 2 * (size := rows + _SPARE * (kind is not type(problem))) <= antennas else None

    @classmethod
    def of(cls, problem: Any) -> "Subspace | None":
        if (size := cls.size_for(problem)) is None:
            return None
        channels = _transmitted(problem)
        rows = torch.cat([x.flatten(1, -2) for x in channels.values()], 1)
        unit = torch.nn.functional.pad(
            safe_divide(rows, rows.norm(dim=2, keepdim=True)), (0, 0, 0, size - rows.shape[1])
        )
        # A trace of fixed directions keeps the rank full where channels vanish or repeat.
        basis = torch.linalg.qr((unit + 1e-9 * draw(0, rows, size, rows.shape[2])).mH)[0]
        projected = {name: (x.flatten(1, -2) @ basis).view(*x.shape[:-1], -1) for name, x in channels.items()}
        return cls(problem, _narrowed(problem, projected, size), basis)

    @staticmethod
    def any_of_size(problem: Any, size: int) -> Any:
        """A problem as large as the reduced one, for an estimate of its memory."""
        return _narrowed(problem, {name: x[..., :size] for name, x in _transmitted(problem).items()}, size)

    def _mapped(self, solution: Any, matrix: Tensor, target: Problem) -> Any:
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

    def lifted_outcome(self, outcome: Outcome) -> Outcome:
        history = outcome.history and outcome.history._replace(solution=self.lifted(outcome.history.solution))
        return outcome._replace(solution=self.lifted(outcome.solution), history=history)

    def with_even_noise(self, solution: Any) -> Any:
        """A lifted solution, with the artificial noise in the spare directions spread over all that they stand for."""
        known, noise = self.basis[..., :-_SPARE], solution.noise_covariance
        inside = known @ (known.mH @ noise @ known) @ known.mH
        level = (trace(noise) - trace(inside)) / (known.shape[1] - known.shape[2])
        return solution._replace(noise_covariance=inside + level[:, None, None] * (identity(noise) - known @ known.mH))
