"""The Gaussian MIMO wiretap channel."""

from torchsec.problems.wiretap.model import Covariance, MimoWiretap, WiretapMinPower

__all__ = ["Covariance", "MimoWiretap", "WiretapMinPower"]
