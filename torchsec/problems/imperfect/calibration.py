"""Designs for outage constraints. Each entry is held at its mean plus κ deviations, and its κ is found on many draws.

So the design's shape comes from a few draws of its own. Of those that judge it, it learns one number for each entry.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.multistart import draw
from torchsec.core.deadline import check_deadline
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.tree import detach, put, rows_of, select, take
from torchsec.modelling.statement import Traced
from torchsec.problems.imperfect import outage
from torchsec.problems.imperfect.averaged import Outage, deviation_of, kappa_field
from torchsec.problems.scenarios import Design, over_scenarios

# A design first sees so many draws. If an entry's deviation on them is below this share of the true one, it has
# exploited their fourth moments, as it can where the error outweighs the estimate. It then sees the second number.
_LEAST_DRAWS, _HONEST_SHARE, MANY_DRAWS = 32, 0.85, 1024
# Each κ is this much more than was needed before, or no design would ever quite hold. It ends within the second number.
_MARGIN, _SPARE = 0.01, 0.04
# After so many rounds κ only rises, by a margin that doubles.
_FREE_ROUNDS, _MOST_ROUNDS = 5, 14


class Calibrated(NamedTuple):
    design: Design
    critical: Tensor  # [B, C], the number of each entry's critical draw
    rounds: Tensor


def moment_draws(problem: Any, seed: int, least: int = _LEAST_DRAWS) -> Tensor:
    """[N, entries]. Each row of each channel has the first three moments of CN(0, I)."""
    like, parts = torch.zeros(0, dtype=torch.complex128, device=problem.device), []
    shapes = [(1, *problem.shape_of(problem.fields[name].axes)) for name in problem.error]
    count, generator = max(least // 4, *(x[-1] for x in shapes)), torch.Generator().manual_seed(seed)
    for *rows, size in shapes:
        frames = math.sqrt(count) * torch.linalg.qr(draw(generator, like, math.prod(rows), count, size))[0]
        parts.append(frames.transpose(0, 1).flatten(1))
    return (like.new_tensor([1, 1j, -1, -1j])[:, None, None] * torch.cat(parts, 1)).flatten(0, 1)


@torch.no_grad()
def is_overfitted(traced: Traced, problem: Any, unit: Tensor, found: Calibrated) -> Tensor:
    draws = unit, next(outage.blocks(problem, outage.draw_count(problem)))
    seen, true = (
        deviation_of(outage.excess_on(traced, problem, x, found.design.solution).movedim(2, 0)) for x in draws
    )
    return ((seen < _HONEST_SHARE * true) & (found.design.multipliers != 0)).any(1)


def calibrated(
    traced: Traced,
    problem: Any,
    unit: Tensor,
    start: Any,
    solve: Callable[[Any, Any, bool], Design],
) -> Calibrated:
    """For the design's own errors `unit` [N, entries]. `solve` is as for `cutting_sets`."""
    (layout, entries), count = (traced.statement.layout, traced.statement.constraints), outage.draw_count(problem)
    rows = torch.arange(len(problem), device=problem.device)
    kappa = unit.real.new_full((len(rows), len(entries.senses)), -NormalDist().inv_cdf(problem.outage_probability))
    best: Any = None
    for number in range(_MOST_ROUNDS):
        check_deadline()
        part, named = problem[rows], layout.by_name(kappa)
        further = {kappa_field(name): named[name].reshape(len(rows), -1) for name in problem.uncertain_constraints}
        drawn = part.with_errors(part.by_channel(unit))
        design = solve(over_scenarios(part.problem, drawn, Outage(part.outage_probability), **further), start, False)
        with torch.no_grad():
            start, is_met = detach(design.solution), design.status <= Status.STALLED
            quantile, critical = outage.critical_draws(traced, part, start, count)
            seen = outage.excess_on(traced, part, unit, start).movedim(2, 0)
            deviation, mean = deviation_of(seen), seen.mean(0)
            used, limit = outage.critical_sides(traced, part, start, critical)
        # Where the deviation outweighs the limit, as in deep fading, a small step in κ is a large one in power.
        excess, step = entries.relative_excess(used, limit), (limit.abs() / deviation).clamp(max=1)
        step = step.where(step > 0, 1.0)
        # A design that has given up sends nothing, and so shows no deviation.
        needed = ((quantile - mean) / deviation).where(deviation > 0, kappa / (2 - 1.0 * is_met[:, None]))
        needed = needed.nan_to_num(0.0, 0.0, 0.0)
        is_feasible = is_met & (excess <= FEASIBILITY_TOLERANCE / 2).all(1)
        is_wasteful = ((kappa > needed + _SPARE * step) & (mean + (kappa + _SPARE) * deviation > 0)).any(1)
        found = Calibrated(design, critical, torch.full_like(rows, number + 1))
        if best is None:
            best, has_feasible = found, torch.zeros_like(is_met)
        best = put(best, rows, select(is_feasible | ~has_feasible[rows], found, take(best, rows)))
        has_feasible[rows] |= is_feasible
        # A statement that is infeasible may be so only because its κ is too high.
        is_open = (is_met & ~is_feasible) | (is_wasteful & (number < _FREE_ROUNDS))
        if not len(going := rows_of(is_open)):
            break
        late = max(number + 1 - _FREE_ROUNDS, 0)
        kappa = (needed + 2**late * _MARGIN * step).maximum(kappa if late else needed)
        rows, kappa, start = rows[going], kappa[going], take(start, going)
    return best
