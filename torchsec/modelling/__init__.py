"""State a problem once, in plain torch. Its checks, its compiled solver and its gradients follow."""

from torchsec.modelling.binary import Binary
from torchsec.modelling.constraints import at_least, at_most
from torchsec.modelling.equality import equal
from torchsec.modelling.matrix_inequality import semidefinite
from torchsec.modelling.program import Program
from torchsec.modelling.unitary import Unitary
from torchsec.modelling.variables import Complex, Covariance, Phases, Real

__all__ = [
    "Binary",
    "Complex",
    "Covariance",
    "Phases",
    "Program",
    "Real",
    "Unitary",
    "at_least",
    "at_most",
    "equal",
    "semidefinite",
]
