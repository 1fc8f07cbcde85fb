"""Best-response successive convex approximation, for users who share limits."""

from torchsec.algorithms.sca.program import MultiuserProgram

__all__ = ["MultiuserProgram"]
