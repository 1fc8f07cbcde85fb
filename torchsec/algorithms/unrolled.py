"""A fixed number of DCA steps, whose extrapolation, curvature and relaxation somebody else chooses."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsec.algorithms.dca import DCA, Iterate, StepRule
from torchsec.core.linalg import safe_divide, safe_sqrt, to_real
from torchsec.core.loop import Progress
from torchsec.core.tree import select, spread

FEATURES = 6


class Controls(NamedTuple):
    """Each is [B]. The relaxation is for the step just taken, and the others are for the next."""

    relaxation: Tensor
    extrapolation: Tensor
    boldness: Tensor
    hidden: Tensor


class Controller(Protocol):
    def first(self, like: Tensor) -> Controls: ...

    def next(self, layer: int, features: Tensor, hidden: Tensor) -> Controls:
        """The features [B, FEATURES] are lengths, angles and gains, which no symmetry of the problem changes."""


class _Track(NamedTuple):
    layer: Tensor
    controls: Controls
    previous: Tensor
    last_move: Tensor
    best: Tensor
    best_utility: Tensor


def _flat(x: Tensor) -> Tensor:
    return to_real(x.reshape(len(x), -1))


def _length(x: Tensor) -> Tensor:
    return safe_sqrt(x.square().sum(1))


def _cosine(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1) / (_length(a) * _length(b) + 1e-9)


class Unrolled(StepRule):
    """With `keeps_best` the answer is the best iterate, and otherwise the last."""

    def __init__(self, split: DCA, controller: Controller, keeps_best: bool) -> None:
        super().__init__(split)
        self.controller, self.keeps_best = controller, keeps_best

    def init(self, data: Any, start: Any) -> Iterate:
        state = self.split.init(data, start)
        utility = self.split.utility(data, state.x).detach()
        track = _Track(
            0 * state.residual, self.controller.first(utility), state.x, 0 * _flat(state.x), state.x, utility
        )
        return state._replace(momentum=track)

    def step(self, data: Any, state: Iterate, local: None) -> Iterate:
        track: _Track = state.momentum
        centre = state.x
        if self.split.can_overshoot:
            centre = self.split.feasible(
                data, centre + spread(track.controls.extrapolation, centre) * (centre - track.previous)
            )
        trial = self.split.accept(data, state, *self.convex_step(data, state, centre, track.controls.boldness))
        move = _flat(trial.x - centre)
        before, reached = self.split.gain(data, state.x), self.split.gain(data, trial.x)
        gain = safe_divide(reached - before, before.abs() + 1e-2)
        angles = _cosine(move, track.last_move), _cosine(move, _flat(state.x - track.previous))
        sizes = (_length(move) + 1e-6).log() / 5 + 1, (1e3 * gain).asinh() / 4, before.asinh() / 2
        features = torch.stack([*angles, *sizes, track.controls.boldness.log() / 3], 1).nan_to_num(0.0, 0.0, 0.0)
        controls = self.controller.next(int(track.layer[0]), features, track.controls.hidden)
        relaxation = controls.relaxation if self.split.can_overshoot else controls.relaxation.clamp(max=1)
        x = trial.x
        if self.split.keeps_feasible(data):
            x = self.split.feasible(data, centre + spread(relaxation, centre) * (trial.x - centre))
        best, utility = x, track.best_utility
        if self.keeps_best:
            reached = self.split.utility(data, x).detach()
            best, utility = select(reached > utility + 1e-9, (x, reached), (track.best, utility))
        return trial._replace(x=x, momentum=_Track(track.layer + 1, controls, state.x, move, best, utility))

    def terminate(self, data: Any, state: Iterate, local: None) -> Progress:
        """It makes no claim to have converged."""
        value = (
            super().terminate(data, state._replace(x=state.momentum.best), local).value
            if self.history
            else state.residual
        )
        return Progress(value, torch.full_like(value, torch.nan))

    def output(self, data: Any, state: Iterate) -> Any:
        return super().output(data, state._replace(x=state.momentum.best))
