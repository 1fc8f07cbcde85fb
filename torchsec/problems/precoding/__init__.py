"""Linear precoding for finite alphabets and any other input distribution."""

from torchsec.algorithms.gqmp.gradient import Gradient
from torchsec.algorithms.gqmp.search import Search
from torchsec.algorithms.gqmp.successive import GQMP, GQMPSubsets
from torchsec.core.registry import register
from torchsec.core.solver import Solver
from torchsec.problems.precoding.base import Precoder
from torchsec.problems.precoding.designs import GaussianDesign, Waterfilling
from torchsec.problems.precoding.multiuser import Broadcast, BroadcastMinPower, Interference
from torchsec.problems.precoding.secure import SecureBroadcast, SecureMulticast
from torchsec.problems.precoding.single_user import PointToPoint, PrecodedWiretap
from torchsec.problems.precoding.wmmse import WMMSE

__all__ = [
    "Broadcast",
    "BroadcastMinPower",
    "Interference",
    "PointToPoint",
    "PrecodedWiretap",
    "Precoder",
    "SecureBroadcast",
    "SecureMulticast",
]

_SOLVERS: dict[str, type[Solver]] = {
    "quasi-newton": Search,
    "gqmp": GQMP,
    "gradient": Gradient,
    "gaussian-design": GaussianDesign,
}

register(PointToPoint, _SOLVERS | {"waterfilling": Waterfilling})
register(PrecodedWiretap, _SOLVERS)
register(Broadcast, _SOLVERS | {"wmmse": WMMSE})
register(BroadcastMinPower, _SOLVERS)
register(Interference, _SOLVERS | {"wmmse": WMMSE})
register(SecureMulticast, _SOLVERS)
register(SecureBroadcast, _SOLVERS | {"gqmp-subsets": GQMPSubsets})
