"""Best-response successive convex approximation, for users who share limits."""

from torchsec.algorithms.sca.program import MultiuserProgram
from torchsec.algorithms.sca.solvers import SOLVERS
from torchsec.core.registry import register

__all__ = ["MultiuserProgram"]

register(MultiuserProgram, {"sca-centralised": SOLVERS["sca-centralised"]} | SOLVERS, listed=False)
