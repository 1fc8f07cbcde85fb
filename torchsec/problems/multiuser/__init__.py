"""Users who share jammers or interference limits."""

from torchsec.problems.multiuser.cognitive import CognitiveMimo
from torchsec.problems.multiuser.ofdma import OFDMAJamming, PowerProfile

__all__ = ["CognitiveMimo", "OFDMAJamming", "PowerProfile"]
