"""DCA with extrapolation, a line search along its direction, and a curvature that adapts. No step loses."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.dca import Iterate, StepRule
from torchsec.core.tree import detach, select, spread

# How far past the convex step's answer the line search looks, in lengths of that step.
_BOOSTS = (1.0, 4.0)
_BOLDER, _CAUTIOUS, _BOLDEST = 1.3, 0.3, 1e9
# Of the objective: about the error that a convex step leaves.
_ROUNDING = 1e-10


class _Momentum(NamedTuple):
    previous: Tensor
    # The rest carries no gradient.
    run_length: Tensor
    boldness: Tensor
    utility: Tensor
    # For a split whose objective is not quite the value: the iterate with the best value so far.
    incumbent: Tensor | None = None


class Extrapolated(StepRule):
    patience = 150

    def init(self, data: Any, start: Any) -> Iterate:
        state = self.split.init(data, start)
        utility = self.split.utility(data, state.x).detach()
        return state._replace(momentum=_Momentum(state.x, 0 * utility, 0 * utility + 1, utility))

    def _trial(self, data: Any, state: Iterate, centre: Tensor) -> tuple[Iterate, Tensor | None]:
        surrogate, x, multipliers = self.convex_step(data, state, centre, state.momentum.boldness.detach())
        with torch.no_grad():
            is_bound = self.split.is_bound(data, surrogate, x, multipliers)
        return self.split.accept(data, state, surrogate, x, multipliers), is_bound

    def step(self, data: Any, state: Iterate, local: None) -> Iterate:
        previous, (run_length, boldness, before) = state.momentum[0], detach(state.momentum[1:4])
        centre = self.split.feasible(
            data, state.x + spread(run_length / (run_length + 3), state.x) * (state.x - previous)
        )
        trial, is_bound = self._trial(data, state, centre)
        x, utility = trial.x, self.split.utility(data, trial.x).detach()
        for boost in _BOOSTS:
            further = self.split.feasible(data, trial.x + boost * (trial.x - centre))
            reached = self.split.utility(data, further).detach()
            x, utility = select(reached > utility + _ROUNDING * utility.abs(), (further, reached), (x, utility))
        if is_bound is not None:
            boldness = (boldness * torch.where(is_bound, _BOLDER, _CAUTIOUS)).clamp(1, _BOLDEST)
        gains = utility >= before - _ROUNDING * before.abs()
        # Near the optimum values are too flat to compare, but a step that turns back still shows an overshoot.
        is_onward = ((trial.x - centre).conj() * (trial.x - state.x)).real.flatten(1).sum(1) >= 0
        # A step that loses is dropped with its momentum. Without momentum, its residual still describes the iterate.
        residual = trial.residual.where(gains | (run_length == 0), state.residual)
        momentum = _Momentum(state.x, (run_length + 1) * (gains & is_onward), boldness, utility.where(gains, before))
        return Iterate(select(gains, x, state.x), trial.memory, residual, momentum)

    def fixed_point_step(self, data: Any, state: Iterate) -> Iterate:
        momentum = detach(state.momentum)
        return self._trial(data, state, state.x)[0]._replace(momentum=momentum)
