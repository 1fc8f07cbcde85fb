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

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.kernels import batch
from torchsec.kernels.statement.layout import TOTAL
from torchsec.modelling.caching import cached
from torchsec.modelling.evaluation import Evaluator, packed, unpacked
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.variable import Variable

# The allowance is this share of the value, and so many times the solver's tolerance.
_LEAST_ALLOWANCE, _TOLERANCES = 1e-5, 100.0
# An objective of zero has no size. It counts as at least its change when each entry moves by up to this share.
_PERTURBATION = 1e-3
# Factors on an amplitude: far larger, and all but gone.
_GROWN, _SHRUNK = 1e3, 1e-12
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


class _Probes(NamedTuple):
    """Where to look around a point of a formulation."""

    space: Any
    # The names of each variable that no budget holds, and of all of those together.
    groups: list[tuple[str, ...]]
    # On the point [P, n]: ones, a perturbation, and for each group those that scale it up and down.
    factors: np.ndarray
    # [S, n]: the numbers that each step of the descents moves.
    moved: np.ndarray


def _bounds(variables: Iterable[Variable], count: int) -> list[np.ndarray]:
    return [batch.stacked_rows(x, 1) for x in zip(*(x.bounds(count) for x in variables), strict=True)]


@cached(lambda formulation, named, count: (formulation,))
def _probes(formulation: Formulation, named: dict[str, Variable], count: int) -> _Probes:
    from torchsec.kernels.conditions import Space

    is_held, variables = (formulation.dependence == TOTAL).any(1), list(named.values())
    free = [name for (name, x), held in zip(named.items(), is_held, strict=True) if not (x.is_bounded or held)]
    groups = [(name,) for name in free] + [tuple(free)] * (len(free) > 1)

    def scaling(group: Sequence[str], factor: float) -> list[Any]:
        return [np.full(x.shape, factor ** (1 + x.is_power) if name in group else 1.0) for name, x in named.items()]

    perturbation = [x.perturbation(_PERTURBATION * np.random.default_rng(0).uniform(-1, 1, x.shape)) for x in variables]
    factors = [scaling((), 1.0), perturbation, *(scaling(x, factor) for x in groups for factor in (_GROWN, _SHRUNK))]
    typed = [[f + 0j if x.is_complex else f for f, x in zip(row, variables, strict=True)] for row in factors]
    firsts, sizes = np.cumsum([0, *(x.real_size for x in variables)]), [k for x in variables for k in x.descent_sizes]
    space = Space(firsts, np.array([x.is_complex for x in variables], np.int64), *_bounds(variables, count))
    moved = np.eye(len(sizes), dtype=bool).repeat(sizes, 1)
    return _Probes(space, groups, np.concatenate([packed(row, 1) for row in typed]), moved)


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
        from torchsec.kernels import conditions

        count, variables = problem.batch_shape.numel(), formulation.variables(problem)
        space, groups, factors, self._moved = _probes(formulation, variables, count)
        if any(x.has_tensors for x in variables.values()):
            space = space._make([*space[:2], *_bounds(variables.values(), count)])
        sign, share = 1.0 if problem.minimise else -1.0, allowance(tol)
        x = packed([getattr(solution, name).numpy(force=True) for name in formulation.names], count)
        multipliers = np.fmax(optimum.multipliers.numpy(force=True).reshape(count, -1), 0.0, order="C")
        lagrangian = conditions.Lagrangian(sign, formulation.constraints.senses, multipliers)
        on_sides = multipliers * formulation.constraints.senses
        outputs, weighted, gradient = evaluator.linearised(
            points := conditions.multiplied(space, x, factors),
            optimum.weights.numpy(force=True).reshape(count, -1),
            np.concatenate([np.full((count, 1), sign), on_sides, -on_sides], 1),
        )
        self._variables, self._firsts = list(variables.values()), space.firsts.tolist()
        self._x, self._gradient, self._outputs = x, gradient, outputs
        slopes, ends = self._descents(share)
        gained = conditions.falls(
            lagrangian, outputs, evaluator.at(np.where(self._moved, ends[:, None], x[:, None])), share
        )
        is_stationary, self._persists = conditions.stationarity(lagrangian, outputs, weighted, slopes, gained, share)

        self.verdicts, self.runaways = np.where(is_stationary, 0, int(Verdict.NOT_STATIONARY)), {}
        if groups:
            runs_away = conditions.runaways(lagrangian, outputs, FEASIBILITY_TOLERANCE)
            # A bound on one side may have kept it from growing.
            runs_away &= (np.abs(points[:, 2::2] - x[:, None]) > np.abs(x[:, None])).any(2).T
            self.verdicts[runs_away.any(0)], self.runaways = (
                Verdict.RUNS_AWAY,
                dict(zip(groups, runs_away, strict=True)),
            )
        if not slopes.all():
            # A variable that is zero as a whole, as under a budget of zero, has no surroundings on its own scale.
            parts = unpacked(x, self._variables)
            is_sent = np.all([part.reshape(count, -1).any(1) for part in parts], 0)
            self.verdicts[(outputs[:, 1, 0] == outputs[:, 0, 0]) & is_sent & ~gradient.any(1)] = Verdict.FLAT
        self._evaluator, self._lagrangian, self._share = evaluator, lagrangian, share

    def _descents(self, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The slopes [B], and the point [B, n] where each part has moved so as to gain twice this share."""
        from torchsec.kernels import conditions

        gain, slopes, ends = conditions.gains(self._outputs, share), np.zeros(len(self._x)), np.empty_like(self._x)
        for variable, first, last in zip(self._variables, self._firsts, self._firsts[1:], strict=False):
            own, gradient = (np.ascontiguousarray(x[:, first:last]) for x in (self._x, self._gradient))
            slope, ends[:, first:last] = variable.descend(own, gradient, gain)
            slopes += slope
        return slopes, ends

    @np.errstate(all="ignore")
    def downhill(self) -> list[torch.Tensor]:
        """Each free variable, moved down any slope that persists for as long as that gains."""
        from torchsec.kernels import conditions

        moves, shares = (
            self._persists @ self._moved,
            self._share * 4.0 ** np.arange(_LONGER_STEPS * self._persists.any()),
        )
        path = [self._x, *(np.where(moves, self._descents(share)[1], self._x) for share in shares)]
        points = np.ascontiguousarray(np.stack(path, 1))
        gained = conditions.falls(self._lagrangian, self._outputs, self._evaluator.at(points), self._share)
        last = (np.diff(gained) > 0).cumprod(1).sum(1)
        return [torch.from_numpy(x) for x in unpacked(points[np.arange(len(last)), last], self._variables)]
