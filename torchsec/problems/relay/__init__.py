"""Relays and friendly jammers."""

from torchsec.problems.relay.multicast import MulticastRelay, MulticastWeights
from torchsec.problems.relay.secrecy import AFRelay, CooperativeJamming, DFRelay, Weights

__all__ = ["AFRelay", "CooperativeJamming", "DFRelay", "MulticastRelay", "MulticastWeights", "Weights"]
