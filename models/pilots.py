"""A design straight from pilots."""

import copy
import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchsec.core.errors import InputError, check_count, check_number
from torchsec.core.linalg import abs2, identity, outer, safe_sqrt
from torchsec.core.method import Outcome
from torchsec.core.problem import Problem
from torchsec.models.base import Model
from torchsec.models.layers import Cell, observed, soft_log, softly_within
from torchsec.models.pilot_belief import Belief
from torchsec.models.pilot_step import SILENT, SMALL, Controls, Design, Step, unit
from torchsec.problems import FromPilots, RisDownlink, SecureDownlink
from torchsec.problems.pilots.observation import random_phases

# The unit of the learned phases. They must move farther than the network's weights do.
_RADIANS = 8.0


class PilotPredictor(Model):
    """A design from the pilots of a secure downlink, with or without a surface.

    It weighs each position of each user by the pilots. Its layers then take steps on the mean rate under those weights,
    in the beams, the artificial noise and the surface. A small network, which all users share, sets whom to serve, how
    much to fear the eavesdropper and how far to step. So it ignores the users' order, and runs for any number of them.

    Args:
        layers: the number of steps.
        width: of the network.
        fineness: how many positions it weighs, as a multiple of the prior's usual number.
        positions: how many of those its layers keep for each user.
        own_frames: in so many frames it learns the surface's training phases too. It uses those where pilots are
            simulated and the problem names no phases. Any other pilots it takes as they are.
        elements: of the surface with those phases. Training sets it.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ris-pilots").scenario().sample(4)
        >>> ts.solve(problem, PilotPredictor(layers=2)).solution.reflection.shape
        torch.Size([4, 100])
    """

    problem_type = FromPilots
    free_axes = ("pilots", "frames")
    prefers_inference = True
    training_defaults: ClassVar[dict[str, Any]] = {
        "batch_size": 64,
        "learning_rate": 0.01,
        "validation_size": 64,
        "validate_every": 500,
    }

    def __init__(
        self,
        layers: int = 4,
        width: int = 32,
        fineness: float = 1.0,
        positions: int = 8,
        own_frames: int = 0,
        elements: int | None = None,
        **options: Any,
    ) -> None:
        arguments = {
            "layers": layers,
            "width": width,
            "fineness": fineness,
            "positions": positions,
            "own_frames": own_frames,
        }
        super().__init__(arguments | {"elements": elements}, **options)
        self.layers, self.width = check_count("layers", layers, 1), check_count("width", width, 1)
        self.fineness, self.own_frames = (
            check_number("fineness", fineness, above=0),
            check_count("own_frames", own_frames),
        )
        self.positions = check_count("positions", positions, 1)
        self.opening = Cell(6, 2 * width, width, 2, 2)
        self.cell = Cell(Step.FEATURES, 2 * width, width, len(Controls._fields), layers)
        self.turns = None if elements is None else nn.Parameter(torch.zeros(own_frames, elements, dtype=torch.float64))

    def adapt(self, problem: Any) -> None:
        self.check(problem)
        if self.own_frames and self.turns is None:
            if problem.training_phases is None:
                raise InputError(f"own_frames: {problem.wrapped.name} has no surface")
            self.init_args["elements"] = problem.sizes["N"]
            self.turns = nn.Parameter(random_phases(self.own_frames, problem.sizes["N"]).angle() / _RADIANS)

    def training_phases(self, frames: int) -> Tensor:
        """[frames, N], with which pilots serve it best. Those past `own_frames` are random."""
        if self.turns is None:
            raise InputError("own_frames: this model has learned no training phases")
        own = torch.exp(1j * _RADIANS * self.turns[: check_count("frames", frames, 1)].double())
        return torch.cat([own, random_phases(frames, own.shape[1])[len(own) :].to(own.device)])

    def posed(self, problem: Any) -> Problem:
        """The problem with the pilots that the model really sees."""
        is_open = (
            isinstance(problem, FromPilots)
            and problem.is_simulated
            and problem.option_values["training_phases"] is None
        )
        if not is_open or self.turns is None or problem.sizes.get("N") != self.turns.shape[1]:
            return problem
        return problem.with_training_phases(self.training_phases(problem.frames))

    def solve_batch(self, problem: Problem, init: Any, progress: Any) -> tuple[Tensor, Outcome]:
        if (posed := self.posed(problem)) is problem:
            return super().solve_batch(problem, init, progress)
        # Its training range is that of the problems as they were given.
        self.check(problem)
        checked = copy.copy(self)
        checked.coverage = None
        return Model.solve_batch(checked, posed, init, progress)

    def check(self, problem: Any) -> None:
        if isinstance(problem, FromPilots):
            if not {SecureDownlink, RisDownlink} & set(problem.wrapped.solvable_as()):
                raise InputError(
                    f"problem: PilotPredictor serves SecureDownlink and RisDownlink, not {problem.wrapped.name}"
                )
            problem.require_prior()
        super().check(problem)

    def footprint(self, problem: Any) -> int:
        users, antennas, elements = problem.sizes["I"], problem.sizes["Nt"], problem.sizes.get("N", 1)
        kept = users * (self.positions + problem.frames) * (elements + antennas + problem.frames)
        return (
            problem.evidence_bytes(self.fineness) + 48 * kept + 256 * (users + antennas) ** 2 + 64 * users * self.width
        )

    def run(self, problem: Any, start: Any) -> Outcome:
        belief = Belief(problem, self.fineness, self.positions)
        weights = problem.weights if "weights" in problem.fields else torch.ones_like(belief.weights[..., 0])
        importance = weights / (weights.amax(1, keepdim=True) + SMALL)
        (design, hidden), doubt = self._first(belief, importance), torch.zeros_like(importance)
        for layer in range(self.layers):
            step = Step(belief, importance, design, doubt)
            hidden, outputs = _think(self.cell, layer, step.features(), hidden)
            controls = Controls(*outputs)
            design, doubt = step.taken(controls, layer < self.layers - 1), controls.doubt
        powers = design.levels.softmax(1) * problem.power[:, None]
        beams = safe_sqrt(powers[:, :-1, None]) * design.beams @ belief.basis.mT
        parts = {"beams": beams, "noise_covariance": powers[:, -1, None, None] * outer(belief.basis @ design.noise)}
        if "reflection" in problem.solution_axes:
            parts["reflection"] = (
                problem.wrapped.variables["reflection"].resolved(problem).project(design.surface[:, 0])
            )
        return Outcome(problem.solution_type(**parts))

    def _first(self, belief: Belief, importance: Tensor) -> tuple[Design, Tensor]:
        """Focuses the surface on each user alone, and lets the network mix those."""
        weights, others = belief.weights, abs2(belief.direct).sum(2)
        focus = unit(belief.slopes_through_first(weights * belief.along, weights.shape[1]))
        focused = abs2(belief.on_first(focus))
        gain = (weights * (1 + focused + others[..., None]).log()).sum(2)
        sizes = others, (weights * focused).sum(2), weights.square().sum(2)
        features = [gain / 2, gain - gain.amax(1, keepdim=True), *map(soft_log, sizes), importance]
        hidden = weights.new_zeros(*gain.shape, self.width)
        for layer in range(2):
            hidden, (favour, levels) = _think(self.opening, layer, features, hidden)
        surface = ((4 * importance * gain + favour).softmax(1)[..., None] * focus).sum(1, keepdim=True)
        reflection = unit(surface)
        mean = belief.common(reflection) + (weights * belief.on_first(reflection)).sum(2, keepdim=True) * belief.first
        levels = nn.functional.pad(levels, (0, 1), value=-1.0 if belief.eavesdroppers else SILENT)
        noise = (identity(mean) / math.sqrt(mean.shape[2])).expand(len(mean), -1, -1)
        return Design(unit(mean.conj(), (2,)), noise, levels.log_softmax(1), surface), hidden


def _think(cell: Cell, layer: int, features: list[Tensor], hidden: Tensor) -> tuple[Tensor, Tensor]:
    contexts = hidden.mean(1, keepdim=True), hidden.amax(1, keepdim=True)
    hidden, outputs = cell(layer, [observed(x) for x in features], hidden, *contexts)
    return hidden, softly_within(outputs, 8.0)
