"""Generalised quadratic matrix programming (Jin, Zheng, Chen and Xiao)."""

from torchsec.algorithms.gqmp.function import MatrixFunction, composite, quadratic
from torchsec.algorithms.gqmp.program import GQMProgram

__all__ = ["GQMProgram", "MatrixFunction", "composite", "quadratic"]
