"""The Lightning module that trains any model on any problem."""

import math
import os
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Timer
from torch import Tensor

from torchsec.channels.scenario import derive_seed
from torchsec.core.errors import InputError, check_count, check_number
from torchsec.core.fields import Field, convert
from torchsec.core.fingerprint import fingerprint
from torchsec.core.problem import Problem
from torchsec.core.result import Result
from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.core.tree import unflattened
from torchsec.models.base import Model, Trial, share_of_best
from torchsec.models.layers import steadying_gradients
from torchsec.solving import SolverLike, solve
from torchsec.training.estimates import estimate
from torchsec.training.losses import objective_loss, shortfall_loss, teacher_loss
from torchsec.training.teacher import Teacher

CHECKPOINT_VERSION = 1


class PrecoderModule(lightning.LightningModule):
    """Trains `model` with Adam and a cosine schedule. A batch is a problem.

    It logs `loss` and `skipped_steps`, and on validation `value`, the mean objective, `share`, its share of the default
    solver's, and `feasible`, the share of instances solved.

    Args:
        model: a module that `torchsec.solve` accepts as a solver.
        teacher: a solver whose solutions the model imitates. Without one, it trains on the objective itself.
        teacher_cache: a folder that keeps the teacher's solutions.
        estimation_error: the model sees channels with this relative mean squared error, linear or like "-20 dB". Its
            answers are projected and scored on the true ones.
        learning_rate: the first learning rate.
        seed: fixes the estimation errors.

    Example:
        >>> import torchsec as ts
        >>> module = PrecoderModule(ts.models.BeamPredictor())
        >>> sorted(module.score(ts.configs.load("wiretap").scenario().sample(8)))
        ['feasible', 'share', 'value']
    """

    def __init__(
        self,
        model: torch.nn.Module,
        *,
        teacher: SolverLike = None,
        teacher_cache: str | os.PathLike[str] | None = None,
        estimation_error: float | str = 0.0,
        learning_rate: float = 3e-3,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.model, self.teacher = model, None if teacher is None else Teacher(teacher, teacher_cache)
        self.estimation_error = convert("estimation_error", Field("budget"), estimation_error).item()
        self.learning_rate, self.seed = check_number("learning_rate", learning_rate, above=0), check_count("seed", seed)
        self.skipped_steps = 0
        self._references: dict[str, dict[str, Tensor]] = {}

    def forward(self, problem: Problem) -> Result:
        return solve(problem, self.model)

    def _seen(self, problem: Problem, *labels: str | int) -> Problem:
        error = self.estimation_error
        return estimate(problem, error, derive_seed(self.seed, "estimate", *labels)) if error else problem

    def _attempt(self, problem: Problem) -> Result | Trial:
        trial = self.model.trial(problem.flatten().in_double()) if isinstance(self.model, Model) else None
        return self(problem) if trial is None else unflattened(trial, problem.batch_shape)

    def _true_value(self, problem: Problem, result: Result | Trial) -> Tensor:
        if not self.estimation_error:
            return result.value
        solution = problem.project(result.solution)
        value, missed = problem.value(solution), problem.violation(solution) > FEASIBILITY_TOLERANCE
        return value.masked_fill(missed, torch.inf if problem.minimise else -torch.inf)

    def training_step(self, problem: Problem, index: int) -> Tensor:
        with steadying_gradients():
            result = self._attempt(self._seen(problem, self.global_step, index, self.global_rank))
        if self.teacher is None:
            loss = objective_loss(problem, self._true_value(problem, result))
            unit = 1.0 if problem.minimise else loss.detach().abs()
        else:
            taught, value = self.teacher(problem)
            loss, unit = teacher_loss(problem, result.solution, taught, value.isfinite()), 1.0
        if isinstance(result, Trial):
            loss = loss + unit * shortfall_loss(result.shortfall)
        if not loss.requires_grad:
            raise InputError("train.model: the loss does not depend on its parameters")
        # A loss over no usable instance is no loss at all.
        loss = loss * (1 if result.value.isfinite().any() else math.nan)
        self._loss_is_finite = loss.isfinite()
        self.log_dict(
            {"loss": loss, "skipped_steps": float(self.skipped_steps)}, batch_size=problem.batch_shape.numel()
        )
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [parameter.grad for parameter in self.model.parameters() if parameter.grad is not None]
        sound = torch.stack([self._loss_is_finite, *(gradient.sum().isfinite() for gradient in gradients)]).all()
        if not self.trainer.strategy.reduce_boolean_decision(bool(sound)):
            self.skipped_steps += 1
            optimizer.zero_grad(set_to_none=True)

    @torch.no_grad()
    def score(self, problem: Problem) -> dict[str, Tensor]:
        """The validation metrics.

        With estimation errors, `plug_in_share` is the default solver's on the same estimates.
        """
        seen, key = self._seen(problem, "validation"), fingerprint(problem)
        if key not in self._references:
            self._references[key] = {"best": solve(problem).value}
            if self.estimation_error:
                self._references[key]["plug_in_share"] = self._true_value(problem, solve(seen))
        values = self._references[key] | {"share": self._true_value(problem, self(seen))}
        best = values.pop("best").to(problem.device)
        solvable = best.isfinite()
        metrics = {
            name: share_of_best(problem, x.to(best.device)[solvable], best[solvable]) for name, x in values.items()
        }
        ours = values["share"][solvable]
        return metrics | {"value": ours[ours.isfinite()].mean(), "feasible": ours.isfinite().double().mean()}

    def validation_step(self, problem: Problem, index: int) -> None:
        self.log_dict(self.score(problem), batch_size=problem.batch_shape.numel(), sync_dist=True)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.model.parameters(), lr=self.learning_rate)
        schedule: torch.optim.lr_scheduler.LRScheduler
        if 0 < (steps := self.trainer.estimated_stepping_batches) < math.inf:
            schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, int(steps))
        else:
            schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: self._share_of_the_rate())
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _share_of_the_rate(self) -> float:
        """Without a number of steps, the cosine runs over the trainer's `max_time`, or else the rate is constant."""
        for timer in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
                spent = self.trainer.strategy.broadcast(timer.time_elapsed() / max(timer.time_elapsed() + left, 1e-9))
                return (1 + math.cos(math.pi * min(spent, 1))) / 2
        return 1.0

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchsec"] = {"version": CHECKPOINT_VERSION, "skipped_steps": self.skipped_steps}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps = checkpoint["torchsec"]["skipped_steps"]
        # Parameters that a later release added to the model come last, and start without a history.
        for optimizer in checkpoint.get("optimizer_states", ()):
            optimizer["param_groups"][0]["params"] = list(range(len(list(self.model.parameters()))))
