"""Learned precoders. Each is a solver like any other."""

from torchsec.models.base import Model
from torchsec.models.storage import load, save
from torchsec.models.wiretap import BeamPredictor, UnrolledDCA

__all__ = ["BeamPredictor", "Model", "UnrolledDCA", "load", "save"]
