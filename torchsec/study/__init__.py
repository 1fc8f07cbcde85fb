"""Comparing solvers on the same channels."""

from torchsec.study.comparison import Comparison, compare
from torchsec.study.statistics import Summary

__all__ = ["Comparison", "Summary", "compare"]
