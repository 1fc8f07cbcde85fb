"""The sections of a config, and how their text becomes objects."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jsonargparse

from torchsec.core.errors import InputError, check_count, check_number, unknown

T = TypeVar("T")


@dataclass
class TrainSection:
    """How to train. `fields` overrides the config's fields, and `trainer` holds arguments of Lightning's Trainer.

    Each entry of `mixture` changes some of those fields, or the lengths of axes. The steps take the scenarios in turn.
    """

    model: dict[str, Any]
    teacher: str | None = None
    teacher_batches: int = 64
    teacher_cache: str | None = None
    estimation_error: float | str = 0.0
    steps: int = 1000
    batch_size: int = 256
    learning_rate: float = 3e-3
    validation_size: int = 1024
    validate_every: int = 100
    held_out: float = 0.2
    fields: dict[str, Any] = field(default_factory=dict)
    mixture: list[dict[str, Any]] = field(default_factory=list)
    logger: dict[str, Any] | None = None
    trainer: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("steps", "batch_size", "validation_size", "validate_every", "teacher_batches"):
            check_count(name, getattr(self, name), 1)
        check_number("learning_rate", self.learning_rate, above=0)


@dataclass
class CompareSection:
    """What to compare. By default every solver runs, and the sweep runs either side of the config's own budget."""

    channels: int = 512
    solvers: list[Any] | None = None
    over: str | None = None
    sweep: list[Any] | None = None
    sweep_channels: int | None = None
    outage: float | list[float] | None = None
    early_stops: bool = True
    untrained: bool = False
    chunk_size: int = 1024
    time_limit: float | None = None
    further_sweeps: dict[str, list[Any]] | None = None
    style: Any = None
    figure_size: list[float] | None = None

    def __post_init__(self) -> None:
        for name in ("channels", "chunk_size"):
            check_count(name, getattr(self, name), 1)


def section(kind: type[T], settings: Any, key: str) -> T:
    """A section from its settings. Nested mappings stay as written, until the part that uses them is built."""
    if not isinstance(settings, dict):
        raise InputError(f"{key}: expected a mapping of settings, got {settings!r:.60}")
    with _blaming(key):
        parsed = _parser(kind).parse_object({"it": _copied(settings)})["it"].as_dict()
        return kind(**parsed | {name: value for name, value in settings.items() if isinstance(value, dict | list)})


def build(kind: type[T], settings: Any, key: str) -> T:
    """A subclass of `kind` from `class_path` and `init_args`, which are checked against its signature."""
    name = settings.get("class_path") if isinstance(settings, dict) else None
    if not isinstance(name, str):
        raise InputError(f"{key}: expected a mapping with class_path and, optionally, init_args")
    if "." not in name and name not in _public_subclasses(kind):
        raise InputError(f"{key}: {unknown('class', name, _public_subclasses(kind))}; or give a full import path")
    with _blaming(key):
        parser = _parser(kind)
        return parser.instantiate(parser.parse_object({"it": _copied(settings)}))["it"]


def _copied(settings: Any) -> Any:
    """The parser turns a nested mapping with a `class_path` into a type of its own, in place."""
    if isinstance(settings, dict):
        return {name: _copied(x) for name, x in settings.items()}
    return list(map(_copied, settings)) if isinstance(settings, list) else settings


def _public_subclasses(kind: type) -> list[str]:
    children: list[type] = kind.__subclasses__()
    own = [child.__name__ for child in children if not child.__name__.startswith("_")]
    return own + [name for child in children for name in _public_subclasses(child)]


def _parser(kind: type) -> jsonargparse.ArgumentParser:
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_argument("--it", type=kind, required=True)
    return parser


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except (jsonargparse.ArgumentError, TypeError, ValueError) as error:
        cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
        message = " ".join(str(cause).split())
        message = re.sub(r"""Parser key "it": |\bit\.|Validation failed: """, "", message).replace("'it'", repr(key))
        raise InputError(f"{key}: {message:.400}") from None
