"""The namespace `m` of the formulas in `primitives.py`, for single numbers."""

from math import erf, erfc

from numpy import arctan2, cos, exp, expm1, log, log1p, logaddexp, power, sin, sqrt, tanh

from torchsec.kernels.numbers import where

__all__ = [
    "arctan2",
    "cos",
    "erf",
    "erfc",
    "exp",
    "expm1",
    "log",
    "log1p",
    "logaddexp",
    "power",
    "sin",
    "sqrt",
    "tanh",
    "where",
]
