"""The instances of a comparison, a chunk at a time, so that memory does not grow with their number."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch

from torchsec.channels.scenario import Scenario, derive_seed
from torchsec.core.errors import InputError, check_count
from torchsec.core.problem import Problem


class Instances:
    """A problem's own instances, a scenario's files whole, or `channels` draws from its distributions."""

    def __init__(self, source: Problem | Scenario, channels: int, seed: int) -> None:
        self.source, self.seed = source.flatten() if isinstance(source, Problem) else source, seed
        if isinstance(source, Problem):
            self.count, self.is_drawn = source.batch_shape.numel(), False
        elif isinstance(source, Scenario):
            self.is_drawn = bool(source.distributions) and not source.fixed_batch
            self.count = (
                check_count("channels", channels, 1) if self.is_drawn else torch.Size(source.fixed_batch).numel()
            )
        if not isinstance(source, Problem | Scenario) or not self.count:
            raise InputError(
                f"problem: expected a problem with at least one instance, or a scenario; got {source!r:.80}"
            )

    def grown(self, sizes: Mapping[str, int]) -> "Instances":
        """With the distributions drawing these lengths of their axes, from which every point of a sweep is cut."""
        if isinstance(self.source, Problem) or not sizes:
            return self
        return Instances(self.source.resized(sizes), self.count, self.seed)

    def coordinates(self) -> list[str]:
        return [] if isinstance(self.source, Problem) else self.source.coordinates()

    def moved(self, places: Mapping[str, float]) -> "Instances":
        if isinstance(self.source, Problem) or not places:
            return self
        return Instances(self.source.moved(places), self.count, self.seed)

    def with_tied(self, changes: Mapping[str, Any]) -> tuple["Instances", dict[str, Any]]:
        """With those of the changes made that the draws depend on, and the other changes."""
        if isinstance(self.source, Problem) or not (tied := changes.keys() & set(self.source.tied_fields())):
            return self, dict(changes)
        scenario = Scenario(self.source.problem, **self.source.fields | {name: changes[name] for name in tied})
        return Instances(scenario, self.count, self.seed), {name: x for name, x in changes.items() if name not in tied}

    def chunks(self, size: int, most: int | None = None) -> Iterator[Problem]:
        """All the instances, or `most` of them: the first that are drawn, or evenly spaced ones of a fixed set."""
        count = self.count if most is None else most if self.is_drawn else min(most, self.count)
        for index, first in enumerate(range(0, count, size)):
            rows = torch.arange(first, min(first + size, count), device="cpu") * self.count // count
            seed = derive_seed(self.seed, "compare", index)
            if isinstance(self.source, Problem):
                yield self.source[rows.to(self.source.device)]
            elif self.source.fixed_batch:
                yield self.source.take_rows(rows, seed=seed)
            else:
                yield self.source.sample(len(rows), seed=seed)
