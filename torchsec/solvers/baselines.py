"""Closed forms and relaxations to compare against."""

from torchsec.core.errors import check_count
from torchsec.problems import (
    AFRelay,
    ArtificialNoiseWiretap,
    CooperativeJamming,
    DFRelay,
    MimoWiretap,
    MulticastRelay,
    OFDMAJamming,
    PointToPoint,
    RisWiretap,
    SecureDownlink,
    WiretapMinPower,
)
from torchsec.problems.artificial_noise import baselines as noise
from torchsec.problems.artificial_noise.relaxation import NoiseRelaxation
from torchsec.problems.artificial_noise.search import NoNoise as NoNoiseSearch
from torchsec.problems.multiuser import ofdma_baselines
from torchsec.problems.precoding import designs as precoding
from torchsec.problems.precoding.base import Precoding
from torchsec.problems.relay import closed_forms, relaxation
from torchsec.problems.relay.multicast_relaxation import MulticastRelaxation
from torchsec.problems.ris import alternating as surface
from torchsec.problems.robust import designs as robust
from torchsec.problems.robust.model import RobustModel
from torchsec.problems.robust.relaxation import RelaxationSearch
from torchsec.problems.wiretap import baselines as wiretap
from torchsec.problems.wiretap import min_power
from torchsec.solvers.base import Classical, Iterative, at_least_one, flag, option, positive, with_options
from torchsec.solvers.compiled import Compiled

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
    """Semidefinite relaxation, then randomisation.

    For AF and DF relays and for artificial noise, `bound` is the relaxation's value. With a surface, the relaxation
    alternates with the best beam (Cui, Zhang and Zhang). Its `bound` ignores Eve unless Nt is 1.
    """

    serves = {
        AFRelay: relaxation.AFRelaxation,
        DFRelay: relaxation.DFRelaxation,
        MulticastRelay: MulticastRelaxation,
        RisWiretap: surface.RisRelaxation,
        ArtificialNoiseWiretap: NoiseRelaxation,
    }

    draws: int = option(_DRAWS, check_count, default=relaxation.Relaxation.draws)
    points: int | None = option(
        "how many caps on the leakage, or for multicast, source powers, are tried.", at_least_one
    )
    tol: float | None = option("with a surface, the gain in bits at which the rounds stop.", positive)
    max_steps: int | None = option("with a surface, the most rounds.", check_count)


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
    """A design in a null space.

    The robust relay sends a beam in that of the eavesdroppers' estimated channels, as strong as their errors allow.
    Artificial noise fills that of the receiver's channel, at the best split of the power (Goel and Negi).
    """

    serves = {RobustModel: robust.NullSpace, ArtificialNoiseWiretap: noise.NullSpaceNoise}


@with_options
class NonRobust(Iterative):
    """The optimum for the estimates, as if they were exact. Where it breaks the leakage limit, it is `VIOLATED`."""

    serves = {RobustModel: robust.NonRobust}


@with_options
class Alternating(Iterative):
    """The best covariance for the phases, then each element's best phase in turn (Yu, Xu and Schober).

    `tol` is on a round's gain in bits. It starts from phases that add up at the receiver.
    """

    serves = {RisWiretap: surface.Alternating}


@with_options
class IgnoreEve(Iterative):
    """`Alternating` for the receiver's rate alone."""

    serves = {RisWiretap: surface.IgnoreEve}


@with_options
class NoRis(Classical):
    """The secrecy capacity of the direct channels. Its reflection is zero."""

    serves = {RisWiretap: surface.NoRis}


@with_options
class RandomPhases(Classical):
    """Phases drawn once from `seed`, with the best covariance for them."""

    serves = {RisWiretap: surface.RandomPhases}


@with_options
class NoNoise(Compiled):
    """The default search, with all the power in the signal."""

    serves = {ArtificialNoiseWiretap: NoNoiseSearch}

    starts: int | None = option("how many starts to try.", at_least_one)


@with_options
class _FixedBeams(Classical):
    """Beams of equal power."""

    artificial_noise: bool = option(
        "spread the best share of the power as noise over the null space of the users' channels.", flag, default=False
    )


@with_options
class MRT(_FixedBeams):
    """Maximum-ratio transmission: beams of equal power along the users' channels."""

    serves = {SecureDownlink: noise.MRT}


@with_options
class ZF(_FixedBeams):
    """Zero forcing: beams of equal power, each in the null space of the other users' channels."""

    serves = {SecureDownlink: noise.ZF}


@with_options
class RZF(_FixedBeams):
    """Regularised zero forcing: beams of equal power along the columns of Hᴴ(H Hᴴ + I·users·noise/power)⁻¹."""

    serves = {SecureDownlink: noise.RZF}
