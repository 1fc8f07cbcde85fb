"""The problems of each training step: fresh draws, or rows of the user's files."""

from collections.abc import Iterator, Sequence
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader, IterableDataset

from torchsec.channels.scenario import Scenario, derive_seed
from torchsec.core.errors import InputError, check_count, check_number
from torchsec.core.problem import Problem

_RANGE_SAMPLE = 1024


class _Epoch(IterableDataset):
    def __init__(self, data: "ScenarioData") -> None:
        self.data = data

    def __len__(self) -> int:
        return self.data.steps

    def __iter__(self) -> Iterator[Problem]:
        trainer = self.data.trainer
        rank, ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        first = trainer.global_step * trainer.accumulate_grad_batches if trainer else 0
        for step in range(first, first + len(self)):
            yield self.data.batch(step * ranks + rank)


def _unchanged(problem: Any) -> Any:
    return problem


class ScenarioData(lightning.LightningDataModule):
    """Batches from a scenario. Batch i depends on the seed and i alone, and no two steps or ranks get the same i.

    Where the scenario has fixed fields with batch axes, such as files, the end of their first axis is held out whole.
    So the subcarriers of one packet never lie on both sides.

    Args:
        scenario: the problem's fields.
        steps: the length of an epoch.
        batch_size: the instances in a step, on each rank.
        validation_size: the most instances to validate on.
        held_out: the share of the fixed fields' first axis that is kept for validation.
        distinct_batches: repeat the batches after this many, so that a teacher solves each only once.
        seed: fixes all draws.
        mixture: further scenarios, which take turns with the first.

    Example:
        >>> import torchsec as ts
        >>> scenario = ts.configs.load("wiretap").scenario()
        >>> ScenarioData(scenario, steps=100, batch_size=32).batch(0).batch_shape
        torch.Size([32])
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        steps: int,
        batch_size: int = 256,
        validation_size: int = 1024,
        held_out: float = 0.2,
        distinct_batches: int | None = None,
        seed: int = 0,
        mixture: Sequence[Scenario] = (),
    ) -> None:
        super().__init__()
        options: dict[str, Any] = {"batch_size": batch_size, "validation_size": validation_size, "held_out": held_out}
        self.mixture = [
            ScenarioData(
                x, steps=steps, distinct_batches=distinct_batches, seed=derive_seed(seed, "mixture", k), **options
            )
            for k, x in enumerate(mixture)
        ]
        self.scenario, self.seed = scenario, check_count("seed", seed)
        self.steps, self.batch_size = check_count("steps", steps, 1), check_count("batch_size", batch_size, 1)
        self.distinct_batches = distinct_batches and check_count("distinct_batches", distinct_batches, 1)
        size, held_out = (
            check_count("validation_size", validation_size, 1),
            check_number("held_out", held_out, above=0, below=1),
        )
        shape, seed = scenario.fixed_batch, derive_seed(seed, "validation")
        if not shape:
            if not scenario.distributions:
                raise InputError("fields: training needs a distribution, or files with several realisations")
            self.training_rows, self.validation = 0, scenario.sample(size, seed=seed)
            return
        if shape[0] < 2:
            raise InputError(f"fields: the first batch axis must have at least 2 entries to hold one out, got {shape}")
        total, kept = torch.Size(shape).numel(), min(max(round(shape[0] * held_out), 1), shape[0] - 1)
        self.training_rows = total - kept * total // shape[0]
        spare = total - self.training_rows
        rows = self.training_rows + torch.arange(min(size, spare)) * spare // min(size, spare)
        self.validation = scenario.take_rows(rows, seed=seed)

    def typical(self) -> Problem:
        """Enough instances to tell the range of the training data."""
        if self.training_rows or len(self.validation) >= _RANGE_SAMPLE:
            return self.validation
        return self.scenario.sample(_RANGE_SAMPLE, seed=derive_seed(self.seed, "validation"))

    def batch(self, index: int) -> Problem:
        index, turn = divmod(index, 1 + len(self.mixture))
        if turn:
            return self.mixture[turn - 1].batch(index)
        index = index % self.distinct_batches if self.distinct_batches else index
        seed = derive_seed(self.seed, "training", index)
        if not self.training_rows:
            return self.scenario.sample(self.batch_size, seed=seed)
        size = min(self.batch_size, self.training_rows)
        lap, place = divmod(index, self.training_rows // size)
        shuffle = torch.Generator().manual_seed(derive_seed(self.seed, "order", lap))
        return self.scenario.take_rows(
            torch.randperm(self.training_rows, generator=shuffle)[place * size :][:size], seed=seed
        )

    def train_dataloader(self) -> DataLoader:
        return DataLoader(_Epoch(self), batch_size=None, collate_fn=_unchanged)

    def val_dataloader(self) -> DataLoader:
        return DataLoader([self.validation], batch_size=None, collate_fn=_unchanged)  # type: ignore[arg-type]
