"""General DC programming (Tran, chapter 1), also in the semidefinite order (Yang et al., section III)."""

from torchsec.algorithms.dc.matrix import MatrixTerm, Product
from torchsec.algorithms.dc.program import DCProgram
from torchsec.algorithms.dc.term import Term

__all__ = ["DCProgram", "MatrixTerm", "Product", "Term"]
