"""The comparison that a config describes."""

import dataclasses
from pathlib import Path
from typing import Any

import yaml

from torchsec.configs import Config
from torchsec.core.errors import collected_warnings
from torchsec.core.files import write_text
from torchsec.study.comparison import Comparison, compare


def located(solver: Any, folder: Path) -> Any:
    """The solver, with an absolute path if it is a weights file."""
    if isinstance(solver, dict) and "name" in solver:
        return solver | {"name": located(solver["name"], folder)}
    return str((folder / solver).resolve()) if str(solver).endswith(".safetensors") else solver


def located_style(style: Any, folder: Path) -> Any:
    if isinstance(style, list):
        return [located_style(part, folder) for part in style]
    return str((folder / style).resolve()) if isinstance(style, str) and (folder / style).is_file() else style


def run_config(config: Config, out: Path, **options: Any) -> tuple[Comparison, list[Path]]:
    """Compare, resuming from the chunks in `out`, and write the report there with the config that repeats it."""
    with collected_warnings() as doubts:
        section, scenario = dataclasses.asdict(config.compare), config.scenario()
    section["solvers"] = section["solvers"] and [located(solver, config.folder) for solver in section["solvers"]]
    section["style"] = located_style(section["style"], config.folder)
    comparison = compare(scenario, **section, seed=config.seed, store=out / "chunks", **options)
    settings = {key: x for key, x in config.resolved().items() if key != "train"} | {"compare": section}
    comparison = dataclasses.replace(
        comparison,
        settings=settings,
        notes=[*scenario.notes, *(f"Warning: {x}" for x in sorted(doubts)), *comparison.notes],
    )
    written = comparison.save(out)
    write_text(out / "comparison.yaml", yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))
    return comparison, [*written, out / "comparison.yaml"]
