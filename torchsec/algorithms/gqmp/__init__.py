"""Generalised quadratic matrix programming (Jin, Zheng, Chen and Xiao)."""

from torchsec.algorithms.gqmp.function import MatrixFunction, composite, quadratic
from torchsec.algorithms.gqmp.gradient import Gradient
from torchsec.algorithms.gqmp.program import GQMProgram
from torchsec.algorithms.gqmp.search import Search
from torchsec.algorithms.gqmp.successive import GQMP, GQMPSubsets
from torchsec.core.registry import register

__all__ = ["GQMProgram", "MatrixFunction", "composite", "quadratic"]

register(
    GQMProgram, {"gqmp": GQMP, "gqmp-subsets": GQMPSubsets, "quasi-newton": Search, "gradient": Gradient}, listed=False
)
