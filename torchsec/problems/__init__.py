"""The problems. Importing a family registers it."""

# isort: off
from torchsec.problems.wiretap import Covariance, MimoWiretap, WiretapMinPower
from torchsec.problems.relay import AFRelay, CooperativeJamming, DFRelay, MulticastRelay, MulticastWeights, Weights

__all__ = [
    "AFRelay",
    "CooperativeJamming",
    "Covariance",
    "DFRelay",
    "MimoWiretap",
    "MulticastRelay",
    "MulticastWeights",
    "Weights",
    "WiretapMinPower",
]
