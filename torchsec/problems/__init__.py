"""The problems. Importing a family registers it."""

from torchsec.problems.wiretap import Covariance, MimoWiretap, WiretapMinPower

__all__ = ["Covariance", "MimoWiretap", "WiretapMinPower"]
