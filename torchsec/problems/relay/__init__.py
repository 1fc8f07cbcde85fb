"""Relays and friendly jammers."""

from torchsec.core.registry import register
from torchsec.problems.relay import newton, relaxation
from torchsec.problems.relay.closed_forms import Eigen, JammingSubOpt
from torchsec.problems.relay.dca import CCCP, NullSpaceDCA, RelayDCA
from torchsec.problems.relay.multicast import MulticastRelay, MulticastWeights
from torchsec.problems.relay.multicast_relaxation import MulticastRelaxation
from torchsec.problems.relay.secrecy import AFRelay, CooperativeJamming, DFRelay, Weights

__all__ = ["AFRelay", "CooperativeJamming", "DFRelay", "MulticastRelay", "MulticastWeights", "Weights"]

register(
    AFRelay,
    {
        "newton": newton.AFNewton,
        "dca": RelayDCA,
        "dca-nullspace": NullSpaceDCA,
        "sdr": relaxation.AFRelaxation,
        "sdr-nullspace": relaxation.AFNullSpaceRelaxation,
        "subopt": relaxation.AFSubOpt,
    },
)
register(DFRelay, {"newton": newton.DFNewton, "dca": RelayDCA, "sdr": relaxation.DFRelaxation, "eigen": Eigen})
register(
    CooperativeJamming,
    {"newton": newton.JammingNewton, "dca": RelayDCA, "dca-nullspace": NullSpaceDCA, "subopt": JammingSubOpt},
)
register(MulticastRelay, {"newton": newton.MulticastNewton, "dca": RelayDCA, "cccp": CCCP, "sdr": MulticastRelaxation})
