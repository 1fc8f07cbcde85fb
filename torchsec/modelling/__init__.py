"""State a problem once, in plain torch. Its checks, its compiled solver and its gradients follow."""

from torchsec.modelling.constraints import at_least, at_most
from torchsec.modelling.equality import equal
from torchsec.modelling.matrix_inequality import semidefinite
from torchsec.modelling.program import Program
from torchsec.modelling.variables import Complex, Covariance, Phases, Real

__all__ = ["Complex", "Covariance", "Phases", "Program", "Real", "at_least", "at_most", "equal", "semidefinite"]
