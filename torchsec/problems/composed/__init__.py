"""Systems that are nothing but a statement."""

from torchsec.problems.composed.active_ris import ActiveRisDownlink
from torchsec.problems.composed.antenna_selection import AntennaSelection
from torchsec.problems.composed.bd_ris import BeyondDiagonalDownlink
from torchsec.problems.composed.drone import DroneTrajectory
from torchsec.problems.composed.efficiency import SecrecyEfficiency
from torchsec.problems.composed.hybrid import HybridDownlink
from torchsec.problems.composed.min_power import DownlinkMinPower
from torchsec.problems.composed.movable import MovableAntennas
from torchsec.problems.composed.ofdm import OFDMWiretap
from torchsec.problems.composed.rate_splitting import SecureRateSplitting
from torchsec.problems.composed.ris_downlink import RisDownlink
from torchsec.problems.composed.sensing import SecureSensing
from torchsec.problems.composed.star_ris import StarRisDownlink

__all__ = [
    "ActiveRisDownlink",
    "AntennaSelection",
    "BeyondDiagonalDownlink",
    "DownlinkMinPower",
    "DroneTrajectory",
    "HybridDownlink",
    "MovableAntennas",
    "OFDMWiretap",
    "RisDownlink",
    "SecrecyEfficiency",
    "SecureRateSplitting",
    "SecureSensing",
    "StarRisDownlink",
]
