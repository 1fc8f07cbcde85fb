"""General DC programming (Tran, chapter 1)."""

from torchsec.algorithms.dc.program import DCProgram
from torchsec.algorithms.dc.solvers import DCA, DCA1, DCA2, AcceleratedDCA
from torchsec.algorithms.dc.term import Term
from torchsec.core.registry import register

__all__ = ["DCProgram", "Term"]

register(DCProgram, {"dca2": DCA2, "dca1": DCA1, "dca": DCA, "accelerated": AcceleratedDCA}, listed=False)
