"""Solving for the errors found so far, and adding the worst errors of that design, until those are no worse.

See Mutapcic and Boyd, "Cutting-set methods for robust convex optimization with pessimizing oracles".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.deadline import check_deadline
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.tree import detach, put, rows_of, select, take
from torchsec.modelling.statement import Traced
from torchsec.problems.bounded.balls import Balls
from torchsec.problems.bounded.worst_case import Worst, worst_among, worst_scenarios
from torchsec.problems.scenarios import Criterion, Design, over_scenarios

# The scenarios lie outside the balls by this share of `tol`, or no design would ever quite hold for all errors.
_MARGIN = 0.2
# A value that tends to zero is resolved to `tol` of this share of the first round's.
_LEAST_SHARE = 0.01


@dataclass(frozen=True)
class _WorstScenario(Criterion):
    def objective(self, values: Tensor, minimise: bool) -> Tensor:
        return values.amax() if minimise else values.amin()


class Cut(NamedTuple):
    design: Design
    worst: Worst
    rounds: Tensor
    is_finished: Tensor


def _losses(traced: Traced, problem: Any, worst: Worst) -> Tensor:
    """Infinite where some error violates a constraint."""
    excess = traced.statement.constraints.relative_excess(worst.used, worst.limit)
    loss = (worst.value if problem.minimise else -worst.value).nan_to_num(math.inf, math.inf, -math.inf)
    return loss.where((excess <= FEASIBILITY_TOLERANCE / 2).all(1), math.inf)


def _padded(points: Tensor, rounds: int) -> Tensor:
    """Each number of scenarios is a statement of its own to record, so there are only some."""
    size = 2 ** math.ceil(math.log2(rounds))
    size = 3 * size // 4 if 3 * size // 4 >= max(rounds, 3) else size
    return points[
        :, torch.arange(size * points.shape[1] // rounds, device=points.device).clamp(max=points.shape[1] - 1)
    ]


def cutting_sets(
    traced: Traced,
    problem: Any,
    balls: Balls,
    start: Any,
    solve: Callable[[Any, Any, bool], Design],
    tol: float,
    max_rounds: int,
    needs_value: bool = True,
) -> Cut:
    """The best design of any round.

    `solve` takes the statement over the scenarios, a start, and whether the scenarios have changed much. The first
    errors do that, and later ones move the optimum little.
    """
    rows, like = torch.arange(len(problem), device=problem.device), balls.radii[0]
    points = like.new_zeros(len(rows), 1, balls.width)
    if start is not None:
        points = worst_scenarios(traced, problem, balls, start)[0]
    best: Any = None
    kept = points if start is not None else points[:, :0]
    for number in range(max_rounds):
        check_deadline()
        part, own = problem[rows], take(balls, rows)
        design = solve(
            over_scenarios(part, own.fields((1 + _MARGIN * tol) * points), _WorstScenario()), start, number == 1
        )
        found, is_proven = worst_scenarios(traced, part, own, design.solution)
        worst = worst_among(traced, part, own, found, is_proven, design.solution)
        is_met = design.status <= Status.STALLED
        loss, hoped = _losses(traced, part, worst), design.value.detach() * (1 if part.minimise else -1)
        cut = Cut(design, worst, torch.full_like(rows, number + 1), torch.zeros_like(is_met))
        if best is None:
            best, least, sizes = cut, torch.full_like(loss, math.inf), _LEAST_SHARE * hoped.abs()
        is_better = (is_met & (loss < least[rows])) | least[rows].isinf()
        least[rows] = least[rows].where(~(is_better & is_met), loss)
        is_close = (
            least[rows] - hoped <= tol * hoped.abs().maximum(sizes[rows]) if needs_value else least[rows].isfinite()
        )
        cut = select(is_better, cut, take(best, rows))._replace(rounds=cut.rounds, is_finished=is_close & is_met)
        best, going = put(best, rows, cut), rows_of(is_met & ~is_close)
        if not len(going):
            break
        rows, kept, start = rows[going], torch.cat([kept, found], 1)[going], take(detach(design.solution), going)
        points = _padded(kept, kept.shape[1] // found.shape[1])
    return best
