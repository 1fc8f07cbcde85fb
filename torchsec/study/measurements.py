"""What a comparison measured, which its tables, plots and report present."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torchsec.core.errors import InputError
from torchsec.core.problem import Problem
from torchsec.study.design.choosing import Design
from torchsec.study.statistics import RunningStats, Summary
from torchsec.study.sweep import Sweep


def usual_targets(problem: Problem) -> tuple[float, ...]:
    """A rate of 0, or for a cost, no feasible solution at all."""
    return (math.inf if problem.minimise else 0.0,)


class _FirstTarget(float):
    """Tells the `outage` that `dataclasses.replace` copies from one that the caller gives."""


@dataclass(frozen=True, kw_only=True, repr=False)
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
    plan: Sweep | None
    statistics: dict[str, RunningStats]
    asked_outages: tuple[float, ...] = ()
    # The first of those. If it is given, it replaces them.
    outage: float | None = None
    swept_statistics: dict[Any, dict[str, RunningStats]] = field(default_factory=dict)
    bounds: dict[Any, Summary] = field(default_factory=dict)
    untrained: dict[str, Summary] = field(default_factory=dict)
    further: Sequence["Measurements"] = ()
    # A solver's label, and its design for one draw.
    design: tuple[str, Design] | None = None
    # For matplotlib, from the user's style and size.
    figure_settings: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.outage is not None and not isinstance(self.outage, _FirstTarget):
            object.__setattr__(self, "asked_outages", (self.outage,))
        object.__setattr__(self, "outage", next(map(_FirstTarget, self.asked_outages), None))

    @property
    def outage_targets(self) -> tuple[float, ...]:
        return self.asked_outages or usual_targets(self.problem)

    def outages(self, at: Any = None) -> dict[float, dict[str, float]]:
        """For each target, each solver's outage probability: on all the instances, or `at` a key of `sweep`."""
        if at is not None and at not in self.swept_statistics:
            raise InputError(f"at: the sweep has the points {list(self.swept_statistics)}, and not {at!r}")
        statistics = self.statistics if at is None else self.swept_statistics[at]
        return {
            target: {name: running.outage(index) for name, running in statistics.items()}
            for index, target in enumerate(self.outage_targets)
        }

    @property
    def swept_field(self) -> str | None:
        return None if self.plan is None else self.plan.name
