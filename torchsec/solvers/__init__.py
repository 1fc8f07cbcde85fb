"""A class for each method, whatever the problem. `torchsec.solve` takes an instance of one, or its name."""

from torchsec.core.iterative import IterativeSolver
from torchsec.core.loop import Progress
from torchsec.solvers import names as _names  # noqa: F401  (registers the problems)
from torchsec.solvers.baselines import (
    GSVD,
    SDR,
    Eigen,
    Eigenbeams,
    GaussianDesign,
    Isotropic,
    NoJamming,
    NonRobust,
    NullSpace,
    NullSpaceSDR,
    SDRSearch,
    SubOpt,
    UniformJamming,
    Waterfilling,
)
from torchsec.solvers.dc import (
    CCCP,
    DCA,
    DCA1,
    DCA2,
    AcceleratedDCA,
    CentralisedDCA,
    DistributedDCA,
    NullSpaceDCA,
    PenaltyDCA,
)
from torchsec.solvers.defaults import SDP, Generic, Newton, QuasiNewton
from torchsec.solvers.successive import GQMP, WMMSE, Barrier, CentralisedSCA, DualSCA, GQMPSubsets, Gradient, PrimalSCA

__all__ = [
    "CCCP",
    "DCA",
    "DCA1",
    "DCA2",
    "GQMP",
    "GSVD",
    "SDP",
    "SDR",
    "WMMSE",
    "AcceleratedDCA",
    "Barrier",
    "CentralisedDCA",
    "CentralisedSCA",
    "DistributedDCA",
    "DualSCA",
    "Eigen",
    "Eigenbeams",
    "GQMPSubsets",
    "GaussianDesign",
    "Generic",
    "Gradient",
    "Isotropic",
    "IterativeSolver",
    "Newton",
    "NoJamming",
    "NonRobust",
    "NullSpace",
    "NullSpaceDCA",
    "NullSpaceSDR",
    "PenaltyDCA",
    "PrimalSCA",
    "Progress",
    "QuasiNewton",
    "SDRSearch",
    "SubOpt",
    "UniformJamming",
    "Waterfilling",
]
