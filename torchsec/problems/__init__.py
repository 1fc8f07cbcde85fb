"""The problems."""

from torchsec.problems.artificial_noise import ArtificialNoiseWiretap, BeamsAndNoise, SecureDownlink, SignalAndNoise
from torchsec.problems.bounded import BoundedCSI
from torchsec.problems.composed import (
    ActiveRisDownlink,
    AntennaSelection,
    BeyondDiagonalDownlink,
    DownlinkMinPower,
    DroneTrajectory,
    HybridDownlink,
    MovableAntennas,
    OFDMWiretap,
    RisDownlink,
    SecrecyEfficiency,
    SecureRateSplitting,
    SecureSensing,
    StarRisDownlink,
)
from torchsec.problems.imperfect import ImperfectCSI
from torchsec.problems.multiuser import CognitiveMimo, OFDMAJamming, PowerProfile
from torchsec.problems.pilots import FromPilots
from torchsec.problems.precoding import (
    Broadcast,
    BroadcastMinPower,
    Interference,
    PointToPoint,
    PrecodedWiretap,
    Precoder,
    SecureBroadcast,
    SecureMulticast,
)
from torchsec.problems.relay import AFRelay, CooperativeJamming, DFRelay, MulticastRelay, MulticastWeights, Weights
from torchsec.problems.ris import RisDesign, RisWiretap
from torchsec.problems.robust import RelayDesign, RobustRelay, RobustRelaySecrecy
from torchsec.problems.wiretap import Covariance, MimoWiretap, WiretapMinPower

__all__ = [
    "AFRelay",
    "ActiveRisDownlink",
    "AntennaSelection",
    "ArtificialNoiseWiretap",
    "BeamsAndNoise",
    "BeyondDiagonalDownlink",
    "BoundedCSI",
    "Broadcast",
    "BroadcastMinPower",
    "CognitiveMimo",
    "CooperativeJamming",
    "Covariance",
    "DFRelay",
    "DownlinkMinPower",
    "DroneTrajectory",
    "FromPilots",
    "HybridDownlink",
    "ImperfectCSI",
    "Interference",
    "MimoWiretap",
    "MovableAntennas",
    "MulticastRelay",
    "MulticastWeights",
    "OFDMAJamming",
    "OFDMWiretap",
    "PointToPoint",
    "PowerProfile",
    "PrecodedWiretap",
    "Precoder",
    "RelayDesign",
    "RisDesign",
    "RisDownlink",
    "RisWiretap",
    "RobustRelay",
    "RobustRelaySecrecy",
    "SecrecyEfficiency",
    "SecureBroadcast",
    "SecureDownlink",
    "SecureMulticast",
    "SecureRateSplitting",
    "SecureSensing",
    "SignalAndNoise",
    "StarRisDownlink",
    "Weights",
    "WiretapMinPower",
]
