"""Learned precoders. Each is a solver like any other."""

from torchsec.models.base import Model
from torchsec.models.beam_network import BeamNetwork
from torchsec.models.coverage import RangeWarning
from torchsec.models.exporting import export
from torchsec.models.generic import MLP, Custom, WarmStart
from torchsec.models.graph import GraphPredictor
from torchsec.models.multiuser import JammingPredictor
from torchsec.models.pilots import PilotPredictor
from torchsec.models.precoding import PrecoderPredictor
from torchsec.models.relay import RelayPredictor
from torchsec.models.ris import RisPredictor
from torchsec.models.robust import RobustPredictor
from torchsec.models.storage import load, save
from torchsec.models.transmitter import TransmitPredictor
from torchsec.models.unrolled import UnrolledDCA, UnrolledGQMP, UnrolledSCA
from torchsec.models.wiretap import BeamPredictor, TangentPredictor

__all__ = [
    "MLP",
    "BeamNetwork",
    "BeamPredictor",
    "Custom",
    "GraphPredictor",
    "JammingPredictor",
    "Model",
    "PilotPredictor",
    "PrecoderPredictor",
    "RangeWarning",
    "RelayPredictor",
    "RisPredictor",
    "RobustPredictor",
    "TangentPredictor",
    "TransmitPredictor",
    "UnrolledDCA",
    "UnrolledGQMP",
    "UnrolledSCA",
    "WarmStart",
    "export",
    "load",
    "save",
]
