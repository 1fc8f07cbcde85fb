"""One training run, from a config to a folder."""

import csv
import dataclasses
import io
import itertools
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import lightning
import torch
import yaml
from lightning.fabric.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.rank_zero import rank_zero_only
from lightning.pytorch.loggers import CSVLogger, Logger

from torchsec import configs
from torchsec.channels.scenario import derive_seed
from torchsec.configs import schema
from torchsec.core.errors import InputError
from torchsec.core.files import write_text
from torchsec.core.problem import Problem
from torchsec.modelling import Program
from torchsec.models import BeamNetwork, GraphPredictor, Model, building, load
from torchsec.models.beam_network import drawback
from torchsec.models.coverage import Coverage
from torchsec.solving import solver, solver_names
from torchsec.training.best_weights import CHECKPOINT, METRICS, STATE_KEY, WEIGHTS, BestWeights, read_checkpoint
from torchsec.training.data import ScenarioData
from torchsec.training.module import PrecoderModule

_CONFIG = "config.yaml"
# A design that ignores the channels often does this well.
_POOR_SHARE = 0.5


@dataclass(frozen=True, kw_only=True)
class Run:
    """A finished run: the model that validated best, its file, and its share of the default solver's mean value.

    `validation` holds the instances on which the shares were measured.

    Example:
        >>> import torchsec as ts
        >>> run = ts.training.train(ts.configs.load("demo", {"train.steps": 2, "train.validation_size": 8}))
        >>> run.weights.name
        'model.safetensors'
    """

    model: Model
    weights: Path
    share: float
    untrained_share: float
    skipped_steps: int
    validation: Problem | None = field(default=None, repr=False)


def train(
    config: configs.Config | str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    logger: Logger | None = None,
    progress: Callable[[int], None] | None = None,
) -> Run:
    """Train the config's model, and write `model.safetensors`, `config.yaml`, `checkpoint.ckpt` and `metrics.csv`.

    Args:
        config: a config, or anything that `torchsec.configs.load` takes.
        out: the folder to write. By default, a new one under `runs/`.
        overwrite: replace an earlier run in `out`.
        resume: go on from the last checkpoint in `out`, if there is one. The config must be the same.
        logger: a Lightning logger, in place of the config's or of `metrics.csv`.
        progress: called with the number of steps that have just been done.
    """
    config = (config if isinstance(config, configs.Config) else configs.load(config)).for_training()
    config = with_suitable_model(config, out if resume else None)
    section = config.train
    assert section is not None
    scenario, *mixture = config.training_scenarios()
    data = ScenarioData(
        scenario,
        mixture=mixture,
        steps=section.steps,
        batch_size=section.batch_size,
        validation_size=section.validation_size,
        held_out=section.held_out,
        distinct_batches=(section.teacher and section.teacher_batches) or None,
        seed=config.seed,
    )
    folder = _choose_folder(config, out, overwrite, resume, _is_first_process(section))
    checkpoint = read_checkpoint(folder) if resume and (folder / CHECKPOINT).exists() else None
    best_weights = BestWeights(folder, config.resolved(), section.validate_every, progress)

    gpus = range(torch.cuda.device_count() if section.trainer.get("accelerator") != "cpu" else 0)
    with torch.random.fork_rng(gpus, device_type="cuda"), warnings.catch_warnings(), _without_lightnings_remarks():
        # Batches are drawn in microseconds, so loader processes would only add work. The callback validates.
        warnings.filterwarnings("ignore", ".*(does not have many workers|`IterableDataset` has `__len__`).*")
        warnings.filterwarnings(
            "ignore", ".*(LeafSpec|Experiment logs directory|lr_scheduler.step|resuming from a checkpoint).*"
        )
        warnings.filterwarnings(
            "ignore", ".*(`srun` command is available|GPU available but not used|in eval mode at).*"
        )
        # `torch.manual_seed` would also seed the generators that are not put back.
        for generator in (torch.default_generator, *(torch.cuda.default_generators[k] for k in gpus)):
            generator.manual_seed(derive_seed(config.seed, "model"))
        module, trainer = (
            _module(config, section, data, folder, checkpoint is not None),
            _trainer(section, folder, best_weights, logger),
        )
        if _is_first_process(section):
            _prepare(folder, best_weights.config, checkpoint)
        if checkpoint is None or checkpoint["global_step"] < section.steps:
            trainer.fit(module, data, ckpt_path=folder / CHECKPOINT if checkpoint else None, weights_only=True)

    # Under spawned processes, the files are all that this one learns of the run.
    checkpoint = read_checkpoint(best_weights.folder)
    kept, skipped = checkpoint["callbacks"][STATE_KEY], checkpoint["torchsec"]["skipped_steps"]
    if skipped:
        message = f"{skipped} of {section.steps} steps were skipped, because their loss or gradient was not finite"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    model = load(weights := best_weights.folder / WEIGHTS)
    if model.notes["step"] == 0:
        warnings.warn(
            f"training gained nothing: no validation beat the untrained model's {kept['best']:.3%}, so {weights} holds "
            "the untrained weights. Try a lower train.learning_rate, or more steps",
            RuntimeWarning,
            stacklevel=2,
        )
    if kept["best"] < _POOR_SHARE:
        warnings.warn(
            f"the model has learned next to nothing: it reaches {kept['best']:.1%} of the mean of "
            f"{solver_names(config.problem)[0]!r}. Try a model built on the problem's symmetries, or more steps",
            RuntimeWarning,
            stacklevel=2,
        )
    return Run(
        model=model,
        weights=weights,
        share=kept["best"],
        untrained_share=kept["untrained"],
        skipped_steps=skipped,
        validation=data.validation,
    )


def with_suitable_model(config: configs.Config, resumed: str | os.PathLike[str] | None) -> configs.Config:
    """`GraphPredictor` takes the default's place where that cannot serve, or where the resumed run began with it."""
    is_open = config.open_train is not None and issubclass(config.problem, Program)
    if not is_open or config.train != config.with_model(BeamNetwork.__name__).train:
        return config
    other, scenario = config.with_model(GraphPredictor.__name__), config.training_scenarios()[0]
    earlier = configs.load(path).train if resumed and (path := Path(resumed, _CONFIG)).exists() else None
    if earlier and other.train and earlier.model == other.train.model:
        return other
    first = torch.zeros(1, dtype=torch.int64, device="cpu")
    if reason := drawback(scenario.take_rows(first) if scenario.fixed_batch else scenario.sample(1)):
        warnings.warn(f"GraphPredictor is trained in place of BeamNetwork, because {reason}", stacklevel=3)
        return other
    return dataclasses.replace(config, open_train=None)


@contextmanager
def _without_lightnings_remarks() -> Iterator[None]:
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(max(level, logging.WARNING))
    try:
        yield
    finally:
        logger.setLevel(level)


def _starts_its_own_processes(section: schema.TrainSection) -> bool:
    """Lightning takes Slurm's tasks for the ranks of one run, though they are usually a sweep, or not started."""
    chosen = section.trainer
    by_slurm = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1 and chosen.get("devices", 1) != 1
    by_user = chosen.get("num_nodes", 1) != 1 or "plugins" in chosen
    return not (by_slurm or by_user or TorchElasticEnvironment.detect())


def _is_first_process(section: schema.TrainSection) -> bool:
    """Under `torchrun` or Slurm, every process runs `train`."""
    if _starts_its_own_processes(section):
        return os.environ.get("LOCAL_RANK", "0") == "0"
    return getattr(rank_zero_only, "rank", 0) == 0


def _module(
    config: configs.Config, section: schema.TrainSection, data: ScenarioData, folder: Path, resumes: bool
) -> PrecoderModule:
    building.import_classes(section.model)
    model = building.build(section.model, "train.model")
    if resumes and (folder / WEIGHTS).exists():
        model.take_fixed_parts(load(folder / WEIGHTS))
    model.adapt(data.validation)
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise InputError("train.model: it has no parameters to train")
    if section.teacher is not None:
        solver(config.problem, section.teacher).check(data.validation)
    module = PrecoderModule(
        model,
        teacher=section.teacher,
        teacher_cache=folder / "teacher" if section.teacher_cache is None else config.folder / section.teacher_cache,
        estimation_error=section.estimation_error,
        learning_rate=section.learning_rate,
        seed=config.seed,
    )
    # Trying everything once finds a bad config before an earlier run is overwritten.
    samples = [part.typical() for part in (data, *data.mixture)]
    for sample in samples:
        module(sample[:1])
    model.coverage = Coverage.of(*samples)
    return module


def _choose_folder(
    config: configs.Config, out: str | os.PathLike[str] | None, overwrite: bool, resume: bool, is_first: bool
) -> Path:
    if resume and (out is None or overwrite):
        raise InputError("resume: name the run's folder as out, and do not ask to overwrite it")
    if out is None:
        names = (config.name if number == 1 else f"{config.name}-{number}" for number in itertools.count(1))
        return next(folder for name in names if not (folder := Path("runs", name)).exists())
    folder = Path(out)
    if resume and (folder / _CONFIG).exists():
        earlier, now = configs.load(folder / _CONFIG).resolved(), config.resolved()
        if changed := [
            key
            for key in ("problem", "fields", "geometry", "realisations", "seed", "train")
            if earlier.get(key) != now.get(key)
        ]:
            raise InputError(f"resume: {folder} holds a run with another {changed[0]}; resume with its {_CONFIG}")
    elif not overwrite and is_first and any((folder / x).exists() for x in (WEIGHTS, _CONFIG, METRICS)):
        raise InputError(f"out: {out} already holds a run; choose another folder, or ask to resume or overwrite it")
    return folder


def _prepare(folder: Path, config: dict[str, Any], checkpoint: dict[str, Any] | None) -> None:
    earlier = folder / f"{METRICS}.earlier"
    if checkpoint is None:
        for path in (folder / CHECKPOINT, earlier):
            path.unlink(missing_ok=True)
    elif checkpoint["global_step"] < config["train"]["steps"] and (folder / METRICS).exists() and not earlier.exists():
        header, *rows = csv.reader(io.StringIO((folder / METRICS).read_text()))
        step, last = header.index("step"), checkpoint["global_step"]
        kept = [row for row in rows if len(row) == len(header) and row[step] and int(row[step]) <= last]
        write_text(earlier, "".join(",".join(row) + "\n" for row in (header, *kept)))
    write_text(folder / _CONFIG, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))


def _trainer(
    section: schema.TrainSection, folder: Path, best_weights: BestWeights, logger: Logger | None
) -> lightning.Trainer:
    if logger is None and section.logger is not None:
        logger = schema.build(Logger, section.logger, "train.logger")  # type: ignore[type-abstract]
    defaults: dict[str, Any] = {
        # Apple's GPUs have no double precision, so "auto" would be a trap.
        "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
        "devices": 1,
        "max_steps": section.steps,
        "max_epochs": -1,
        "limit_val_batches": 0,
        "log_every_n_steps": min(10, section.steps, section.validate_every),
        "gradient_clip_val": 1.0,
        "logger": logger or CSVLogger(folder, name="", version=""),
        "default_root_dir": folder,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    if section.trainer.get("devices", 1) != 1:
        defaults["strategy"] = "ddp_spawn_find_unused_parameters_true"
    if _starts_its_own_processes(section):
        defaults["plugins"] = [LightningEnvironment()]
    try:
        return lightning.Trainer(**defaults | section.trainer, callbacks=[best_weights])
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise InputError(f"train.trainer: {error}") from None
