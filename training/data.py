"""Fresh problems for every training step."""

from typing import Any

import lightning
from torch.utils.data import DataLoader, Dataset

from torchsec.channels.scenario import Scenario, derive_seed
from torchsec.core.errors import InputError, check_count
from torchsec.core.problem import Problem


class _Batches(Dataset):
    """Batch i depends on the seed and i alone, so a run repeats exactly and ranks can share out the indices."""

    def __init__(self, scenario: Scenario, count: int, size: int, seed: int) -> None:
        self.scenario, self.count, self.size, self.seed = scenario, count, size, seed

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Problem:
        return self.scenario.sample(self.size, seed=derive_seed(self.seed, index))


def _unchanged(problem: Any) -> Any:
    return problem


class ScenarioData(lightning.LightningDataModule):
    """One epoch of `steps` batches from a scenario, and one validation batch from a stream of its own."""

    def __init__(
        self, scenario: Scenario, *, steps: int, batch_size: int = 256, validation_size: int = 1024, seed: int = 0
    ) -> None:
        super().__init__()
        if not scenario.random or scenario.fixed_batch:
            raise InputError("fields: training draws its channels from distributions, not from a fixed batch")
        steps, batch_size = check_count("steps", steps, 1), check_count("batch_size", batch_size, 1)
        validation_size = check_count("validation_size", validation_size, 1)
        self.training = _Batches(scenario, steps, batch_size, derive_seed(seed, "training"))
        self.validation = _Batches(scenario, 1, validation_size, derive_seed(seed, "validation"))

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.training, batch_size=None, collate_fn=_unchanged)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.validation, batch_size=None, collate_fn=_unchanged)
