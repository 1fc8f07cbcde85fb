"""Closed forms and relaxations to compare against."""

from torchsec.core.errors import check_count
from torchsec.problems import (
    AFRelay,
    CooperativeJamming,
    DFRelay,
    MimoWiretap,
    MulticastRelay,
    OFDMAJamming,
    PointToPoint,
    WiretapMinPower,
)
from torchsec.problems.multiuser import ofdma_baselines
from torchsec.problems.precoding import designs as precoding
from torchsec.problems.precoding.base import Precoding
from torchsec.problems.relay import closed_forms, relaxation
from torchsec.problems.relay.multicast_relaxation import MulticastRelaxation
from torchsec.problems.robust import designs as robust
from torchsec.problems.robust.model import RobustModel
from torchsec.problems.robust.relaxation import RelaxationSearch
from torchsec.problems.wiretap import baselines as wiretap
from torchsec.problems.wiretap import min_power
from torchsec.solvers.base import Classical, Iterative, at_least_one, option, with_options

_DRAWS = "how many Gaussian vectors are drawn from the relaxed solution, beside its leading eigenvectors."


@with_options
class Eigenbeams(Classical):
    """Generalised eigenbeams, with the power shared as if they did not interfere."""

    serves = {MimoWiretap: wiretap.Eigenbeams}


@with_options
class GSVD(Classical):
    """Beams from the generalised SVD, with the best sharing of power."""

    serves = {MimoWiretap: wiretap.Gsvd, WiretapMinPower: min_power.GsvdMinPower}


@with_options
class Waterfilling(Classical):
    """Water-filling for the receiver's rate with Gaussian input. It ignores any eavesdropper."""

    serves = {
        MimoWiretap: wiretap.Waterfilling,
        WiretapMinPower: min_power.WaterfillingMinPower,
        PointToPoint: precoding.Waterfilling,
    }


@with_options
class Isotropic(Classical):
    """Independent signals of equal power on all antennas."""

    serves = {MimoWiretap: wiretap.Isotropic, WiretapMinPower: min_power.IsotropicMinPower}


@with_options
class Eigen(Classical):
    """The top generalised eigenvector, which is the optimum for one eavesdropper under a total budget."""

    serves = {DFRelay: closed_forms.Eigen}


@with_options
class SDR(Classical):
    """Semidefinite relaxation, then randomisation. For AF and DF relays, `bound` is the relaxation's value."""

    serves = {AFRelay: relaxation.AFRelaxation, DFRelay: relaxation.DFRelaxation, MulticastRelay: MulticastRelaxation}

    draws: int = option(_DRAWS, check_count, default=relaxation.Relaxation.draws)
    points: int | None = option(
        "how many caps on the leakage, or for multicast, source powers, are tried.", at_least_one
    )


@with_options
class NullSpaceSDR(Classical):
    """The relaxation in the null space of the eavesdroppers' channels, where it is exact."""

    serves = {AFRelay: relaxation.AFNullSpaceRelaxation}

    draws: int = option(_DRAWS, check_count, default=relaxation.Relaxation.draws)


@with_options
class SubOpt(Classical):
    """Tran's suboptimal designs. Relays treat the forwarded noise as signal, and jammers aim at one eavesdropper."""

    serves = {AFRelay: relaxation.AFSubOpt, CooperativeJamming: closed_forms.JammingSubOpt}

    draws: int | None = option("for relays, " + _DRAWS, check_count)


@with_options
class GaussianDesign(Classical):
    """Optimise for Gaussian input, and use that precoder with the real constellation."""

    serves = {Precoding: precoding.GaussianDesign}

    starts: int | None = option("how many starts the search for Gaussian input tries.", at_least_one)


@with_options
class UniformJamming(Classical):
    """Every source at full power, and each jammer's power shared equally among all users."""

    serves = {OFDMAJamming: ofdma_baselines.UniformJamming}


@with_options
class NoJamming(Classical):
    """Every source that gains secrecy on its own, at full power."""

    serves = {OFDMAJamming: ofdma_baselines.NoJamming}


@with_options
class SDRSearch(Classical):
    """The benchmark of Yang et al.: their N²×N² relaxation over a grid of source powers, and of leakages if need be."""

    serves = {RobustModel: RelaxationSearch}

    points: int = option("the size of the grid along each axis.", at_least_one, default=RelaxationSearch.points)
    refinements: int = option(
        "how often the grid is laid again around its best point.", check_count, default=RelaxationSearch.refinements
    )


@with_options
class NullSpace(Classical):
    """A beam in the null space of the estimated channels, as strong as their errors allow, and no artificial noise."""

    serves = {RobustModel: robust.NullSpace}


@with_options
class NonRobust(Iterative):
    """The optimum for the estimates, as if they were exact. Where it breaks the leakage limit, it is `VIOLATED`."""

    serves = {RobustModel: robust.NonRobust}
