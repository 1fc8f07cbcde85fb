"""What is kept of a solver's answers: sums and histograms, which add up over chunks in any order."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import scipy.special
import torch
from torch import Tensor

from torchsec.core.status import Status

# Values are counted in bins this wide in ratio. All below the floor count as zero.
_BIN_RATIO, _FLOOR = 1.005, 1e-12
_ZERO_BIN = -(10**6)


@dataclass(frozen=True, kw_only=True)
class Summary:
    """One solver on one set of instances. Values and gaps are over the instances that it solved feasibly.

    Attributes:
        steps: the fixed number of steps, or None for a run to the solver's own end.
        interval: half the width of the mean's 95% confidence interval.
        mean_gap: the mean distance to the best bound that any solver proved.
        feasible: the share of instances with a feasible solution.
        converged: the share whose status is `CONVERGED`.
        outage: the share that is not solved feasibly, or whose value is no better than the first outage target.
        iterations: the mean number of steps.
        seconds: the time for an instance, within its chunk.

    Example:
        >>> import torchsec as ts
        >>> scenario = ts.configs.load("wiretap").scenario()
        >>> ts.study.compare(scenario, ["newton"], channels=8, sweep=[]).rows["newton"].converged
        1.0
    """

    solver: str
    steps: int | None
    instances: int
    mean: float
    interval: float
    mean_gap: float
    worst_gap: float
    feasible: float
    converged: float
    outage: float
    iterations: float
    seconds: float

    @property
    def label(self) -> str:
        return self.solver if self.steps is None else f"{self.solver}, {self.steps} step{'s' * (self.steps != 1)}"


def histogram(labels: Tensor) -> list[list[int]]:
    return torch.stack(labels.long().unique(return_counts=True), 1).tolist()


def value_bins(values: Tensor) -> Tensor:
    return (values.clamp(min=_FLOOR).log() / math.log(_BIN_RATIO)).round().masked_fill(values < _FLOOR, _ZERO_BIN)


@dataclass
class RunningStats:
    """The records of one solver's chunks, as `measure.measure_chunk` makes them."""

    solver: str
    steps: int | None = None
    sums: list[dict[str, float]] = field(default_factory=list)
    values: Counter[int] = field(default_factory=Counter)
    iterations: Counter[int] = field(default_factory=Counter)
    statuses: Counter[int] = field(default_factory=Counter)

    def add(self, record: dict[str, Any]) -> "RunningStats":
        self.sums.append(record["sums"])
        self.values.update(dict(record["values"]))
        self.iterations.update(dict(record["iterations"]))
        self.statuses.update(dict(record.get("statuses", ())))
        return self

    def _total(self, name: str) -> float:
        """`fsum` is exact, so the order in which the chunks finished leaves no trace."""
        return math.fsum(part[name] for part in self.sums)

    def summary(self) -> Summary:
        count, solved, bounded = (self._total(name) for name in ("instances", "feasible", "bounded"))
        mean = self._total("value") / solved if solved else math.nan
        between = [x["feasible"] * (x["value"] / x["feasible"] - mean) ** 2 for x in self.sums if x["feasible"]]
        variance = (self._total("squares") + math.fsum(between)) / (solved - 1) if solved > 1 else math.nan
        return Summary(
            solver=self.solver,
            steps=self.steps,
            instances=int(count),
            mean=mean,
            interval=float(scipy.special.stdtrit(solved - 1, 0.975)) * math.sqrt(variance / max(solved, 1)),
            mean_gap=self._total("gap") / bounded if bounded else math.nan,
            worst_gap=max(part["worst_gap"] for part in self.sums) if bounded else math.nan,
            feasible=solved / count,
            converged=self._total("converged") / count,
            outage=self.outage(0),
            iterations=sum(steps * times for steps, times in self.iterations.items()) / count,
            seconds=self._total("seconds") / count,
        )

    def outage(self, index: int) -> float:
        """At the target with this place among all."""
        return self._total(f"outages{index or ''}") / self._total("instances")

    @property
    def claims_convergence(self) -> bool:
        """False for a closed form or a model, which ends `FEASIBLE`."""
        return bool(self._total("converged") or self.statuses[Status.MAX_STEPS] or self.statuses[Status.STALLED])

    def value_counts(self) -> list[tuple[float, int]]:
        """The feasible values, to a quarter of a per cent, in rising order with their counts."""
        return [(0.0 if key == _ZERO_BIN else _BIN_RATIO**key, count) for key, count in sorted(self.values.items())]
