"""Finding, reading and checking a config."""

import copy
import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

from torchsec import models
from torchsec.channels import Distribution, Scenario
from torchsec.channels.reading import anchored, read_scenario
from torchsec.configs.geometry import links_of
from torchsec.configs.modules import import_named
from torchsec.configs.parsing import check_extent, parse
from torchsec.configs.schema import CompareSection, TrainSection, build, section
from torchsec.core.errors import InputError, check_count, unknown
from torchsec.core.files import decode_text
from torchsec.core.origin import is_ours
from torchsec.core.problem import Problem
from torchsec.core.units import numbers_in_text
from torchsec.modelling import Program
from torchsec.problems import FromPilots
from torchsec.problems.names import problem_class
from torchsec.problems.uncertain import Uncertain

FORMAT_VERSION = 1

_SHIPPED = Path(__file__).parent
_KEYS = ("version", "description", "problem", "fields", "geometry", "realisations", "seed", "train", "compare")


@dataclasses.dataclass(frozen=True)
class Config:
    """A checked config. `fields` are as written, and paths in them are relative to `folder`.

    Example:
        >>> import torchsec as ts
        >>> ts.configs.load("wiretap", {"fields.power": "20 dB"}).scenario().sample(3).power.tolist()
        [100.0, 100.0, 100.0]
    """

    name: str
    folder: Path
    description: str
    problem: type[Problem]
    fields: dict[str, Any]
    realisations: str | None
    seed: int
    train: TrainSection | None
    compare: CompareSection
    geometry: dict[str, Any] | None = None
    # The `train` section as it is written, if that leaves the model open.
    open_train: dict[str, Any] | None = dataclasses.field(default=None, repr=False, compare=False)

    def scenario(self, overrides: Mapping[str, Any] | None = None) -> Scenario:
        return self._scenario(overrides, ())

    def _scenario(self, overrides: Mapping[str, Any] | None, priors: tuple[Path | str, ...]) -> Scenario:
        """`priors` are the configs that have led to this one."""
        fields = {**self.fields, **(overrides or {})}
        built = {
            name: build(Distribution, value, f"fields.{name}") if isinstance(value, dict) else value  # type: ignore[type-abstract]
            for name, value in fields.items()
        }
        if issubclass(self.problem, FromPilots) and isinstance(prior := built.get("prior"), str):
            source = prior if prior in names() else (self.folder / prior).resolve()
            if source in priors:
                raise InputError(f"prior: {prior} leads back to itself; name the config of the channels")
            built["prior"] = load(source)._scenario(None, (*priors, source))
        links = {} if self.geometry is None else links_of(self.geometry)
        return read_scenario(self.problem, links | built, self.folder, self.realisations)

    def for_training(self) -> "Config":
        """With a `train` section. A `Program`, also under errors, and a design from pilots have one by default."""
        if self.train is None and not _default_model(self.problem):
            raise InputError(f"train: config {self.name!r} has no such section")
        return self if self.train else dataclasses.replace(self, train=_train_section(self.problem, {}), open_train={})

    def with_model(self, name: str) -> "Config":
        """For a config that leaves the model open. What it does not set takes that model's defaults."""
        settings = {"model": {"class_path": name}} | (self.open_train or {})
        return dataclasses.replace(self, train=_train_section(self.problem, settings), open_train=None)

    def training_scenarios(self) -> list[Scenario]:
        """That of `train.fields`, and then those of `train.mixture`."""
        assert self.train is not None
        axes = {axis for field in self.problem.fields.values() for axis in field.axes}
        return [
            self.scenario(self.train.fields | {name: x for name, x in changes.items() if name not in axes}).resized(
                {name: check_count(f"train.mixture: {name}", x, 1) for name, x in changes.items() if name in axes}
            )
            for changes in ({}, *self.train.mixture)
        ]

    def resolved(self) -> dict[str, Any]:
        """The settings with all defaults filled in and all paths absolute, which `load` reads back."""
        train: Any = self.train and dataclasses.asdict(self.train) | {"fields": self._anchored(self.train.fields)}
        is_shipped = is_ours(self.problem)
        if train:
            train["mixture"] = [self._anchored(changes) for changes in train["mixture"]]
        if train and train["teacher_cache"]:
            train["teacher_cache"] = str((self.folder / train["teacher_cache"]).resolve())
        return {
            "version": FORMAT_VERSION,
            "description": self.description,
            "problem": self.problem.name if is_shipped else f"{self.problem.__module__}.{self.problem.__qualname__}",
            "fields": self._anchored(self.fields),
            **({} if self.geometry is None else {"geometry": self.geometry}),
            "realisations": self.realisations,
            "seed": self.seed,
            "train": train,
            "compare": dataclasses.asdict(self.compare),
        }

    def _anchored(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {name: anchored(value, self.folder) for name, value in fields.items()}


def names() -> list[str]:
    """The names of the shipped configs."""
    return sorted(path.stem for path in _SHIPPED.glob("*.yaml"))


def load(source: str | os.PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> Config:
    """Read a shipped config by name, a YAML file, or a mapping, whose `problem` may be a class.

    `overrides` has dotted keys, like `train.steps`.
    """
    check_extent("config", (source, overrides))
    if isinstance(source, Mapping):
        name, folder, settings = (
            str(getattr(source.get("problem"), "name", source.get("problem"))),
            Path(),
            copy.deepcopy(dict(source)),
        )
    else:
        path = _locate(source)
        name, folder, settings = path.stem, Path() if path.parent == _SHIPPED else path.parent, _parse(path)
    for dotted, value in (overrides or {}).items():
        settings = _with(settings, dotted.split("."), value)
    for key in settings:
        if key not in _KEYS:
            raise unknown("config key", key, _KEYS)
    if numbers_in_text(settings.get("version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(
            f"version: this torchsec reads configs of version {FORMAT_VERSION}, not {settings['version']!r}"
        )
    if not isinstance(settings.get("problem"), str | type):
        raise InputError("problem: the config must name one, as `torchsec list` shows them")
    fields = settings.get("fields") or {}
    if not isinstance(fields, dict):
        raise InputError("fields: expected a mapping from field names to numbers, files or distributions")
    import_named(settings, folder)
    return Config(
        name=name,
        folder=folder,
        description=str(settings.get("description", "")),
        problem=(problem := problem_class(settings["problem"])),
        fields={str(key): value for key, value in fields.items()},
        realisations=settings.get("realisations"),
        seed=check_count("seed", settings.get("seed", 0)),
        train=_train_section(problem, settings["train"]) if settings.get("train") else None,
        compare=section(CompareSection, settings.get("compare") or {}, "compare"),
        geometry=settings.get("geometry"),
        open_train=train if isinstance(train := settings.get("train"), dict) and "model" not in train else None,
    )


def _default_model(problem: type[Problem]) -> str | None:
    if issubclass(cast(Any, problem).wrapped if issubclass(problem, Uncertain) else problem, Program):
        return "BeamNetwork"
    return "PilotPredictor" if issubclass(problem, FromPilots) else None


def _train_section(problem: type[Problem], settings: Any) -> TrainSection:
    """A model of ours may have defaults of its own."""
    if isinstance(settings, dict):
        settings = ({"model": {"class_path": name}} if (name := _default_model(problem)) else {}) | settings
        path = str(settings["model"].get("class_path")) if isinstance(settings.get("model"), dict) else ""
        kind = getattr(models, path.removeprefix(f"{models.__name__}."), None)
        settings = getattr(kind, "training_defaults", {}) | settings
    return section(TrainSection, settings, "train")


def _with(settings: Any, keys: list[str], value: Any) -> dict[str, Any]:
    """A copy with one setting changed. YAML aliases share their mappings, so nothing is changed in place."""
    settings = settings if isinstance(settings, dict) else {}
    return settings | {keys[0]: _with(settings.get(keys[0]), keys[1:], value) if keys[1:] else value}


def _locate(source: str | os.PathLike[str]) -> Path:
    if isinstance(source, str) and source in names():
        return _SHIPPED / f"{source}.yaml"
    path = Path(source)
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"config {path}: no such file")
    raise unknown("config", str(source), names())


def _parse(path: Path) -> dict[str, Any]:
    settings = parse(f"config {path}", decode_text(path.read_bytes()).replace("\xa0", " ").rstrip("\x1a"))
    if not isinstance(settings, dict):
        raise InputError(f"config {path}: expected a mapping with the keys {', '.join(_KEYS)}")
    return settings
