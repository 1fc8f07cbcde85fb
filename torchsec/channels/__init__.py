"""Channel distributions, and users' channel files."""

from torchsec.channels.adapters import from_deepmimo, from_sionna
from torchsec.channels.distributions import (
    Directions,
    Distribution,
    ExponentialCorrelation,
    Kronecker,
    LogUniform,
    Rayleigh,
    Rician,
    Steering,
    UncertainMean,
    Uniform,
)
from torchsec.channels.geometry import Geometry
from torchsec.channels.layout import UnitSquare
from torchsec.channels.node import Node
from torchsec.channels.reading import read_array, read_problem
from torchsec.channels.scenario import Scenario

__all__ = [
    "Directions",
    "Distribution",
    "ExponentialCorrelation",
    "Geometry",
    "Kronecker",
    "LogUniform",
    "Node",
    "Rayleigh",
    "Rician",
    "Scenario",
    "Steering",
    "UncertainMean",
    "Uniform",
    "UnitSquare",
    "from_deepmimo",
    "from_sionna",
    "read_array",
    "read_problem",
]
