"""One training run, from a config to a folder."""

import itertools
import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import torch
import yaml
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.loggers import CSVLogger

from torchsec import configs
from torchsec.channels.scenario import derive_seed
from torchsec.configs.schema import TrainSection, build
from torchsec.core.errors import InputError
from torchsec.core.files import write_text
from torchsec.models import Model, load, save
from torchsec.solving import solver
from torchsec.training.data import ScenarioData
from torchsec.training.module import PrecoderModule


@dataclass(frozen=True, kw_only=True)
class Run:
    """A finished run: the model that validated best, its file, and its share of the default solver's mean value."""

    model: Model
    weights: Path
    share: float
    untrained_share: float
    skipped_steps: int


class _Keeper(lightning.Callback):
    """Saves the weights whenever they validate best, so that an interrupted run keeps them."""

    def __init__(self, path: Path, config: dict[str, Any], progress: Callable[[int], None] | None) -> None:
        self.path, self.config, self.progress = path, config, progress
        self.best = -math.inf

    def on_train_batch_end(self, *_: Any) -> None:
        if self.progress is not None:
            self.progress(1)

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        share = float(trainer.callback_metrics["share"])
        if share > self.best or self.best == -math.inf:
            self.best = share if math.isfinite(share) else 0.0
            if trainer.is_global_zero:
                notes = {"config": self.config, "step": trainer.global_step, "validation_share": self.best}
                save(module.model, self.path, notes=notes)


def train(
    config: configs.Config | str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    progress: Callable[[int], None] | None = None,
) -> Run:
    """Train the config's model, and write `model.safetensors`, `config.yaml` and `metrics.csv`.

    Args:
        config: a config, or anything that `torchsec.configs.load` takes.
        out: the folder to write. By default, a new one under `runs/`.
        overwrite: allow `out` to hold an earlier run.
        progress: called with 1 after each step.
    """
    config = config if isinstance(config, configs.Config) else configs.load(config)
    section = config.train
    if section is None:
        raise InputError(f"train: config {config.name!r} has no such section")
    scenario = config.scenario(section.fields)
    sizes = {"steps": section.steps, "batch_size": section.batch_size, "validation_size": section.validation_size}
    data = ScenarioData(scenario, **sizes, seed=config.seed)
    folder = _choose_folder(config.name, out, overwrite)
    keeper = _Keeper(folder / "model.safetensors", config.resolved(), progress)

    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        # Batches are drawn in microseconds, so loader processes would only add work.
        warnings.filterwarnings("ignore", ".*does not have many workers.*")
        warnings.filterwarnings("ignore", ".*(LeafSpec|Experiment logs directory).*")
        torch.manual_seed(derive_seed(config.seed, "model"))
        model = build(Model, section.model, "train.model")
        teacher = None if section.teacher is None else solver(config.problem, section.teacher)
        module = PrecoderModule(model, teacher=teacher, learning_rate=section.learning_rate)
        # Trying everything once finds a bad config before an earlier run is overwritten.
        module(scenario.sample(1))
        trainer = _trainer(section, folder, keeper)
        write_text(folder / "config.yaml", yaml.safe_dump(keeper.config, sort_keys=False, allow_unicode=True))
        untrained = trainer.validate(module, data, verbose=False)[0]["share"]
        trainer.fit(module, data)
        if section.steps % min(section.validate_every, section.steps):
            trainer.validate(module, data, verbose=False)
    return Run(
        model=load(keeper.path),
        weights=keeper.path,
        share=keeper.best,
        untrained_share=untrained,
        skipped_steps=module.skipped_steps,
    )


def _choose_folder(name: str, out: str | os.PathLike[str] | None, overwrite: bool) -> Path:
    if out is None:
        candidates = (Path("runs", name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
        return next(folder for folder in candidates if not folder.exists())
    if not overwrite and any(Path(out, file).exists() for file in ("model.safetensors", "config.yaml", "metrics.csv")):
        raise InputError(f"out: {out} already holds a run; choose another folder, or ask to overwrite it")
    return Path(out)


def _trainer(section: TrainSection, folder: Path, keeper: _Keeper) -> lightning.Trainer:
    defaults: dict[str, Any] = {
        # Apple's GPUs have no double precision, so "auto" would be a trap.
        "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
        "devices": 1,
        "max_epochs": 1,
        "val_check_interval": min(section.validate_every, section.steps),
        "log_every_n_steps": min(10, section.steps),
        "num_sanity_val_steps": 0,
        "gradient_clip_val": 1.0,
        "logger": CSVLogger(folder, name="", version=""),
        "default_root_dir": folder,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    try:
        return lightning.Trainer(**defaults | section.trainer, callbacks=[keeper])
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise InputError(f"train.trainer: {error}") from None
