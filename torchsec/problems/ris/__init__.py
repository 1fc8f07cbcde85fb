"""The wiretap channel with a reflecting surface."""

from torchsec.problems.ris.model import RisDesign, RisWiretap

__all__ = ["RisDesign", "RisWiretap"]
