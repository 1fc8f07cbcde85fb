"""Downlinks whose transmitter sees only pilots."""

from torchsec.problems.pilots.model import FromPilots

__all__ = ["FromPilots"]
