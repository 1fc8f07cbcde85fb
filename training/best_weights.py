"""What a run writes as it goes: the best weights, and a checkpoint to resume from."""

import csv
import math
import pickle
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger

from torchsec.core.errors import InputError
from torchsec.models import save
from torchsec.training.module import CHECKPOINT_VERSION

WEIGHTS, CHECKPOINT, METRICS = "model.safetensors", "checkpoint.ckpt", "metrics.csv"
# The name under which checkpoints of format 1 hold the callback's state.
STATE_KEY = "Keeper"


def read_checkpoint(folder: Path) -> dict[str, Any]:
    path = folder / CHECKPOINT
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint["torchsec"]["version"]
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, TypeError, IndexError, OSError):
        raise InputError(f"resume: {path} is damaged, or is not a torchsec checkpoint") from None
    if version != CHECKPOINT_VERSION:
        raise InputError(f"resume: {path} has format version {version}; upgrade torchsec to read it")
    return checkpoint


class BestWeights(lightning.Callback):
    """After `every` steps, saves the weights if they validate best, and then the whole state. Both are atomic."""

    def __init__(
        self, folder: Path, config: dict[str, Any], every: int, progress: Callable[[int], None] | None
    ) -> None:
        self.folder, self.config, self.every, self.progress = folder, config, every, progress
        self._kept_step = self._shown_step = 0
        self.best, self.untrained, self.seconds, self._since = -math.inf, math.nan, 0.0, time.time()

    @property
    def state_key(self) -> str:
        return STATE_KEY

    def __getstate__(self) -> dict[str, Any]:
        """A spawned process cannot report to this one's progress bar."""
        return vars(self) | {"progress": None}

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "untrained": self.untrained, "seconds": self.seconds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.folder = trainer.strategy.broadcast(self.folder)
        self._kept_step = trainer.global_step
        self._advance(trainer)
        if not trainer.global_step:
            self.untrained = self._validate(trainer, module)

    def setup(self, trainer: lightning.Trainer, module: Any, stage: str) -> None:
        earlier = self.folder / f"{METRICS}.earlier"
        if trainer.is_global_zero and isinstance(trainer.logger, CSVLogger) and earlier.exists():
            # Lightning's logger starts its file anew, so the rows from before the checkpoint are logged again.
            with earlier.open(newline="") as stream:
                for row in csv.DictReader(stream):
                    metrics: dict[str, Any] = {
                        name: float(text) for name, text in row.items() if text and name != "step"
                    }
                    trainer.logger.log_metrics(metrics, int(row["step"]))
            trainer.logger.save()
            earlier.unlink()

    def _advance(self, trainer: lightning.Trainer) -> None:
        if self.progress is not None:
            self.progress(trainer.global_step - self._shown_step)
        self._shown_step = trainer.global_step

    def _validate(self, trainer: Any, module: Any) -> float:
        module.eval()
        data = trainer.datamodule
        scores = [module.score(part.validation.to(module.device)) for part in (data, *data.mixture)]
        metrics = {name: sum(score[name].item() for score in scores) / len(scores) for name in scores[0]}
        module.train()
        for logger in trainer.loggers:
            logger.log_metrics(metrics, trainer.global_step)
            logger.save()
        self._keep_if_best(trainer, module, metrics)
        return metrics["share"]

    def _keep_if_best(self, trainer: lightning.Trainer, module: Any, metrics: Mapping[str, float]) -> None:
        self.seconds, self._since = self.seconds + time.time() - self._since, time.time()
        share = metrics["share"] if math.isfinite(metrics["share"]) else 0.0
        if share > self.best:
            self.best = share
            notes = {"config": self.config, "step": trainer.global_step, "validation_share": share}
            if trainer.is_global_zero:
                save(module.model, self.folder / WEIGHTS, notes=notes | {"training_seconds": round(self.seconds)})

    def _checkpoint(self, trainer: lightning.Trainer, module: Any) -> None:
        self._validate(trainer, module)
        partial = self.folder / f".{CHECKPOINT}.partial"
        trainer.save_checkpoint(partial, weights_only=False)
        if trainer.is_global_zero:
            partial.replace(self.folder / CHECKPOINT)
        trainer.strategy.barrier()
        self._kept_step = trainer.global_step

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        self._advance(trainer)
        if trainer.global_step >= self._kept_step + self.every:
            self._checkpoint(trainer, module)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.global_step > self._kept_step:
            self._checkpoint(trainer, module)
