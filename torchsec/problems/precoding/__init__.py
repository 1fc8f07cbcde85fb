"""Linear precoding for finite alphabets and any other input distribution."""

from torchsec.problems.precoding.base import Precoder
from torchsec.problems.precoding.multiuser import Broadcast, BroadcastMinPower, Interference
from torchsec.problems.precoding.secure import SecureBroadcast, SecureMulticast
from torchsec.problems.precoding.single_user import PointToPoint, PrecodedWiretap

__all__ = [
    "Broadcast",
    "BroadcastMinPower",
    "Interference",
    "PointToPoint",
    "PrecodedWiretap",
    "Precoder",
    "SecureBroadcast",
    "SecureMulticast",
]
