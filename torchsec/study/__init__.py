"""Comparing solvers on the same channels, and drawing their designs."""

from torchsec.study.comparison import Comparison, compare
from torchsec.study.design.api import plot_design
from torchsec.study.statistics import Summary

__all__ = ["Comparison", "Summary", "compare", "plot_design"]
