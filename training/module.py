"""The Lightning module that trains any model on any problem."""

from typing import Any

import lightning
import torch
from torch import Tensor

from torchsec.core.errors import check_number
from torchsec.core.problem import Problem
from torchsec.core.result import Result
from torchsec.solving import SolverLike, solve
from torchsec.training.losses import objective_loss, teacher_loss


class PrecoderModule(lightning.LightningModule):
    """Trains `model` with Adam and a cosine schedule. A batch is a problem.

    It logs `loss`, and on validation `value`, the mean objective, and `share`, its share of the default solver's.

    Args:
        model: a module that `torchsec.solve` accepts as a solver.
        teacher: a solver whose solutions the model imitates. Without one, it trains on the objective itself.
        learning_rate: the first learning rate.
    """

    def __init__(self, model: torch.nn.Module, *, teacher: SolverLike = None, learning_rate: float = 3e-3) -> None:
        super().__init__()
        self.model, self.teacher = model, teacher
        self.learning_rate = check_number("learning_rate", learning_rate, above=0)
        self.skipped_steps = 0

    def forward(self, problem: Problem) -> Result:
        return solve(problem, self.model)

    def training_step(self, problem: Problem, index: int) -> Tensor:
        if self.teacher is None:
            loss = objective_loss(problem, self(problem))
        else:
            with torch.no_grad():
                taught = solve(problem, self.teacher)
            loss = teacher_loss(self(problem), taught)
        self.log("loss", loss, batch_size=problem.batch_shape.numel())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [parameter.grad for parameter in self.model.parameters() if parameter.grad is not None]
        if not all(gradient.isfinite().all() for gradient in gradients):
            self.skipped_steps += 1
            optimizer.zero_grad(set_to_none=True)

    def validation_step(self, problem: Problem, index: int) -> None:
        ours, best = self(problem).value, solve(problem).value
        value, reference = ours[best.isfinite()].mean(), best[best.isfinite()].mean()
        share = reference / value if problem.minimise else value / reference
        metrics = {"value": value, "share": share.where(value != reference, 1.0)}
        self.log_dict(metrics, batch_size=problem.batch_shape.numel(), sync_dist=True)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.model.parameters(), lr=self.learning_rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, int(self.trainer.estimated_stepping_batches))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
