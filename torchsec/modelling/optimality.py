"""The one test that a point must pass to be `CONVERGED`. It uses no scale and no tolerance of the search.

The search offers multipliers λ ≥ 0 for the constraints and weights for the kinks, and the test checks them in the
user's own variables. With the Lagrangian L and the objective f:

- complementarity: L and f differ by no more than the allowance, a share of |f|;
- stationarity: Σ |xᵢ·∂L/∂xᵢ| is small beside |f|, leaving out what a bound takes up;
- no slope persists: in each variable, the step that should gain twice the allowance does not. That finds a multiplier
  of the wrong sign on a bound, and an optimum that is far away on the scale of x;
- the point has not run away: a variable that matters is not as good at a thousand times its size;
- the objective is not flat around it.
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.kernels.statement.layout import TOTAL
from torchsec.modelling.evaluation import Evaluator, Point
from torchsec.modelling.formulation import Formulation

# The allowance is this share of the value, and so many times the solver's tolerance.
_LEAST_ALLOWANCE, _TOLERANCES = 1e-5, 100.0
# An objective of zero has no size. It counts as at least its change when each entry moves by up to this share.
_NUDGE = 1e-3
# Factors on an amplitude: far larger, and all but gone.
_GROWN, _FADED = 1e3, 1e-12
# A slope that persists is followed for so many steps, each of which should gain four times as much as the last.
_LONGER_STEPS = 24


class Verdict(IntEnum):
    OPTIMAL = 0
    NOT_STATIONARY = 1
    RUNS_AWAY = 2
    FLAT = 3


def allowance(tol: float) -> float:
    """The share of the value that a converged point may leave."""
    return _LEAST_ALLOWANCE + _TOLERANCES * tol


@lru_cache(maxsize=64)
def _nudges(shape: tuple[int, ...]) -> np.ndarray:
    return _NUDGE * np.random.default_rng(0).uniform(-1, 1, shape)


class _Outputs(NamedTuple):
    """At P points."""

    loss: np.ndarray  # [B, P]
    lagrangian: np.ndarray
    excess: np.ndarray  # [B, P, C], in each constraint's own units
    balance: np.ndarray  # the same, over the sum of its sides' sizes


class Examination:
    """Of a feasible solution of each instance, with the multipliers [..., C] and kink weights that a search offers.

    Attributes:
        verdicts: a `Verdict` for each instance of the flattened batch.
        runaways: for each variable or group of variables that no budget holds, the instances in which it runs away.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, formulation: Formulation, evaluator: Evaluator, problem: Any, solution: Any, optimum: Any, tol: float
    ) -> None:
        count, variables = problem.batch_shape.numel(), formulation.variables(problem)
        self._evaluator, self._variables, self._share = evaluator, list(variables.values()), allowance(tol)
        self._point = [getattr(solution, k).numpy(force=True).reshape(count, *x.shape) for k, x in variables.items()]
        self._sign, self._senses = 1.0 if problem.minimise else -1.0, formulation.senses
        self._multipliers = np.fmax(optimum.multipliers.numpy(force=True).reshape(count, -1), 0.0)

        groups = _growing_groups(formulation, self._variables)
        scaled = [self._scaled(group, factor) for group in groups for factor in (_GROWN, _FADED)]
        nudged = [v.nudged(x, _nudges(v.shape)) for v, x in zip(self._variables, self._point, strict=True)]
        on_sides = self._multipliers * self._senses
        outputs, weighted, self._gradient = evaluator.linearised(
            [self._point, nudged, *scaled],
            optimum.weights.numpy(force=True).reshape(count, -1),
            np.concatenate([np.full((count, 1), self._sign), on_sides, -on_sides], 1),
        )
        self._here = here = self._read(np.concatenate([outputs, weighted[:, None]], 1))
        loss, lagrangian = here.loss[:, 0], here.lagrangian[:, 0]
        size = np.fmax(abs(loss), abs(here.loss[:, 1] - loss))
        self._allowed = allowed = self._share * size + 1e-200

        gap = (self._multipliers * abs(here.excess[:, 0])).sum(1) + abs(here.lagrangian[:, -1] - lagrangian)
        slopes, steps = self._descents(2 * allowed)
        moved = self._read(evaluator.at([[*self._point[:k], x, *self._point[k + 1 :]] for k, x in enumerate(steps)]))
        self._persists = abs(lagrangian[:, None] - moved.lagrangian - 2 * allowed[:, None]) < allowed[:, None]
        self._persists &= self._keeps_constraints(moved)
        is_stationary = (gap <= allowed) & (slopes <= math.sqrt(self._share) * size) & ~self._persists.any(1)

        self.verdicts, self.runaways = np.where(is_stationary, 0, int(Verdict.NOT_STATIONARY)), {}
        for number, group in enumerate(groups, 1):
            is_no_worse = here.loss[:, 2 * number] <= loss + 1e-7 * size
            is_feasible = ~(here.balance[:, 2 * number] > FEASIBILITY_TOLERANCE).any(1)
            runs_away = is_no_worse & is_feasible & ~(here.loss[:, 2 * number + 1] <= loss + 1e-3 * size)
            self.runaways[tuple(formulation.names[k] for k in group)] = runs_away
            self.verdicts[runs_away] = Verdict.RUNS_AWAY
        if not slopes.all():
            self.verdicts[(here.loss[:, 1] == loss) & self._has_no_slope()] = Verdict.FLAT

    def _read(self, outputs: np.ndarray) -> _Outputs:
        ends = 1 + len(self._senses)
        loss, used, limit = self._sign * outputs[..., 0], outputs[..., 1:ends], outputs[..., ends:]
        excess = np.maximum(self._senses * (used - limit), -1e300)
        balance = excess / np.maximum(abs(used) + abs(limit), 1e-300)
        return _Outputs(loss, loss + (excess * self._multipliers[:, None]).sum(2), excess, balance)

    def _scaled(self, group: Sequence[int], factor: float) -> Point:
        pairs = enumerate(zip(self._variables, self._point, strict=True))
        return [v.grown(x, factor ** (1 + v.is_power)) if k in group else x for k, (v, x) in pairs]

    def _descents(self, gain: np.ndarray) -> tuple[np.ndarray, Point]:
        found = [v.descent(x, g, gain) for v, x, g in zip(self._variables, self._point, self._gradient, strict=True)]
        return reduce(np.add, (slopes for slopes, _ in found)), [step for _, step in found]

    def _keeps_constraints(self, moved: _Outputs) -> np.ndarray:
        """The Lagrangian tells nothing where a constraint that binds has been left, or another has been broken."""
        shift = np.where(self._multipliers[:, None] > 0, abs(moved.balance - self._here.balance[:, :1]), moved.balance)
        return np.logical_not((shift > math.sqrt(self._share)).any(2))

    def _has_no_slope(self) -> np.ndarray:
        """A variable that is zero as a whole, as under a budget of zero, has no surroundings on its own scale."""
        triples = zip(self._variables, self._point, self._gradient, strict=True)
        return np.all([v.rows(x).any(1) & ~v.rows(g).any(1) for v, x, g in triples], 0)

    @np.errstate(all="ignore")
    def downhill(self) -> list[torch.Tensor]:
        """Each free variable, moved down any slope that persists for as long as that gains."""
        points = [self._point]
        for number in range(_LONGER_STEPS if self._persists.any() else 0):
            steps = zip(self._persists.T, self._descents(2 * 4**number * self._allowed)[1], self._point, strict=True)
            points.append(
                [np.where(v.per_instance(x), a, b) for v, (x, a, b) in zip(self._variables, steps, strict=True)]
            )
        moved = self._read(self._evaluator.at(points))
        is_gaining = (np.diff(moved.lagrangian) < 0) & self._keeps_constraints(moved)[:, 1:]
        last = is_gaining.cumprod(1).sum(1)
        return [torch.from_numpy(np.stack(x)[last, np.arange(len(last))]) for x in zip(*points, strict=True)]


def _growing_groups(formulation: Formulation, variables: Sequence[Any]) -> list[list[int]]:
    """Each variable that no budget holds, and all of those together."""
    is_held = (formulation.bearing == TOTAL).any(1)
    free = [k for k, x in enumerate(variables) if not (x.is_bounded or is_held[k])]
    return [[k] for k in free] + [free] * (len(free) > 1)
