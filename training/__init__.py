"""Training learned precoders with Lightning."""

from torchsec.training.data import ScenarioData
from torchsec.training.module import PrecoderModule
from torchsec.training.run import Run, train

__all__ = ["PrecoderModule", "Run", "ScenarioData", "train"]
