"""What a comparison measured, which its tables, plots and report present."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torchsec.core.problem import Problem
from torchsec.study.statistics import RunningStats, Summary
from torchsec.study.sweep import Sweep


@dataclass(frozen=True, kw_only=True)
class Measurements:
    """See `Comparison` for the attributes."""

    problem: Problem
    rows: dict[str, Summary]
    sweep: dict[Any, dict[str, Summary]]
    timed: dict[str, Summary]
    early: list[Summary]
    rivals: dict[str, Summary]
    skipped: dict[str, str]
    notes: list[str]
    reused_chunks: int
    settings: dict[str, Any]
    plan: Sweep | None = field(repr=False)
    statistics: dict[str, RunningStats] = field(repr=False)
    outage: float | None = field(repr=False)
    swept_statistics: dict[Any, dict[str, RunningStats]] = field(repr=False, default_factory=dict)
    untrained: dict[str, Summary] = field(default_factory=dict)
    further: Sequence["Measurements"] = ()

    @property
    def swept_field(self) -> str | None:
        return None if self.plan is None else self.plan.name
