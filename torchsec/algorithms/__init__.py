"""Optimisation methods that know nothing of radios. State a program of your own, and pass it to `torchsec.solve`."""

from torchsec.algorithms.dc import DCProgram, Term

__all__ = ["DCProgram", "Term"]
