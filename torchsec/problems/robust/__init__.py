"""A MIMO relay that sends artificial noise, against eavesdroppers whose channels are known within a ball."""

from torchsec.problems.robust.model import RelayDesign, RobustRelay, RobustRelaySecrecy

__all__ = ["RelayDesign", "RobustRelay", "RobustRelaySecrecy"]
