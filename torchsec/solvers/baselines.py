"""Closed forms and relaxations to compare against."""

from torchsec.core.errors import check_count
from torchsec.modelling import Program
from torchsec.modelling.lifted import linear_beams
from torchsec.problems import (
    AFRelay,
    AntennaSelection,
    ArtificialNoiseWiretap,
    CooperativeJamming,
    DFRelay,
    DroneTrajectory,
    MimoWiretap,
    OFDMAJamming,
    PointToPoint,
    RisWiretap,
    SecureDownlink,
    WiretapMinPower,
)
from torchsec.problems.artificial_noise import baselines as noise
from torchsec.problems.artificial_noise.search import NoNoise as NoNoiseSearch
from torchsec.problems.composed import baselines as composed
from torchsec.problems.multiuser import ofdma_baselines
from torchsec.problems.precoding import designs as precoding
from torchsec.problems.precoding.base import Precoding
from torchsec.problems.relay import closed_forms, relaxation
from torchsec.problems.ris import alternating as surface
from torchsec.problems.robust import designs as robust
from torchsec.problems.robust.model import RobustModel
from torchsec.problems.robust.relaxation import RelaxationSearch
from torchsec.problems.wiretap import baselines as wiretap
from torchsec.problems.wiretap import min_power
from torchsec.solvers.base import Classical, Iterative, at_least_one, flag, option, with_options
from torchsec.solvers.compiled import Compiled

_DRAWS = "how many Gaussian vectors are drawn from the relaxed solution, beside its leading eigenvectors."


@with_options
class Eigenbeams(Classical):
    """Generalised eigenbeams, with the power shared as if they did not interfere.

        (I + c·Wb)·v = λ·(I + c·We)·v,  with W = HᴴH / noise and c the power of a stream

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("wiretap").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.Eigenbeams())
    """

    serves = {MimoWiretap: wiretap.Eigenbeams}


@with_options
class GSVD(Classical):
    """Beams from the generalised SVD, with the best sharing of power.

        Q = V·diag(p)·Vᴴ,  with Vᴴ Wb V and Vᴴ We V both diagonal

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("wiretap").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.GSVD())
    """

    serves = {MimoWiretap: wiretap.Gsvd, WiretapMinPower: min_power.GsvdMinPower}


@with_options
class Waterfilling(Classical):
    """Water-filling for the receiver's rate with Gaussian input. It ignores any eavesdropper.

        p_i = [level − noise / σ_i²]₊,  on the right singular vectors of the channel

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("wiretap").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.Waterfilling())
    """

    serves = {
        MimoWiretap: wiretap.Waterfilling,
        WiretapMinPower: min_power.WaterfillingMinPower,
        PointToPoint: precoding.Waterfilling,
    }


@with_options
class Isotropic(Classical):
    """Independent signals of equal power on all antennas.

        Q = power / Nt · I

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("wiretap").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.Isotropic())
    """

    serves = {MimoWiretap: wiretap.Isotropic, WiretapMinPower: min_power.IsotropicMinPower}


@with_options
class Eigen(Classical):
    """The top generalised eigenvector, which is the optimum for one eavesdropper under a total budget.

        w ∝ the top eigenvector of (I / power + gᴴg / noise)⁻¹·(I / power + hᴴh / noise)

    Example:
        >>> import torchsec as ts
        >>> result = ts.solve(ts.problems.DFRelay([1.0, 1.0], [[0.0, 1.0]], power=3.0), ts.solvers.Eigen())
    """

    serves = {DFRelay: closed_forms.Eigen}


@with_options
class NullSpaceSDR(Classical):
    """The relaxation in the null space of the eavesdroppers' channels, where it is exact.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("af-relay").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.NullSpaceSDR())
    """

    serves = {AFRelay: relaxation.AFNullSpaceRelaxation}

    draws: int = option(_DRAWS, check_count, default=relaxation.Relaxation.draws)


@with_options
class SubOpt(Classical):
    """Tran's suboptimal designs. Relays treat the forwarded noise as signal, and jammers aim at one eavesdropper.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("af-relay").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.SubOpt())
    """

    serves = {AFRelay: relaxation.AFSubOpt, CooperativeJamming: closed_forms.JammingSubOpt}

    draws: int | None = option("for relays, " + _DRAWS, check_count)


@with_options
class GaussianDesign(Classical):
    """Optimise for Gaussian input, and use that precoder with the real constellation.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("jin-example-1").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.GaussianDesign())
    """

    serves = {Precoding: precoding.GaussianDesign}

    starts: int | None = option("how many starts the search for Gaussian input tries.", at_least_one)


@with_options
class UniformJamming(Classical):
    """Every source at full power, and each jammer's power shared equally among all users.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ofdma-jamming").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.UniformJamming())
    """

    serves = {OFDMAJamming: ofdma_baselines.UniformJamming}


@with_options
class NoJamming(Classical):
    """Every source that gains secrecy on its own, at full power.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ofdma-jamming").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.NoJamming())
    """

    serves = {OFDMAJamming: ofdma_baselines.NoJamming}


@with_options
class SDRSearch(Classical):
    """The benchmark of Yang et al.: their N²×N² relaxation over a grid of source powers, and of leakages if need be.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("robust-relay").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.SDRSearch(points=2))
    """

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

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("artificial-noise").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.NullSpace())
    """

    serves = {RobustModel: robust.NullSpace, ArtificialNoiseWiretap: noise.NullSpaceNoise}


@with_options
class NonRobust(Iterative):
    """The optimum for the estimates, as if they were exact. Where it breaks the leakage limit, it is `VIOLATED`.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("robust-relay").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.NonRobust())
    """

    serves = {RobustModel: robust.NonRobust}
    improves_start = False


@with_options
class Alternating(Iterative):
    """The best covariance for the phases, then each element's best phase in turn (Yu, Xu and Schober).

        v[n] ← argmax over |v| = 1 of  (a + Re(b·v)) / (c + Re(d·v)),  which is the ratio of the two determinants

    `tol` is on a round's gain in bits. It starts from phases that add up at the receiver.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ris-wiretap").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.Alternating(steps=2))
    """

    serves = {RisWiretap: surface.Alternating}


@with_options
class IgnoreEve(Iterative):
    """`Alternating` for the receiver's rate alone.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ris-wiretap").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.IgnoreEve(steps=2))
    """

    serves = {RisWiretap: surface.IgnoreEve}
    improves_start = False


@with_options
class NoRis(Classical):
    """The secrecy capacity of the direct channels. Its reflection is zero.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ris-wiretap").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.NoRis())
    """

    serves = {RisWiretap: surface.NoRis}


@with_options
class RandomPhases(Classical):
    """Phases drawn once from `seed`, with the best covariance for them.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ris-wiretap").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.RandomPhases())
    """

    serves = {RisWiretap: surface.RandomPhases}


@with_options
class NoNoise(Compiled):
    """The default search, with all the power in the signal.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("artificial-noise").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.NoNoise())
    """

    serves = {ArtificialNoiseWiretap: NoNoiseSearch}
    improves_start = False

    starts: int | None = option("how many starts to try.", at_least_one)


@with_options
class Strongest(Classical):
    """The antennas with the strongest channels to the users, and the default search for the beams and the noise.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("antenna-selection").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.Strongest())
    """

    serves = {AntennaSelection: composed.StrongestAntennas}


@with_options
class StraightFlight(Classical):
    """A straight path at an even speed, and the default search for the powers and the schedule.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("drone").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.StraightFlight())
    """

    serves = {DroneTrajectory: composed.StraightFlight}


@with_options
class EqualPower(Classical):
    """The same power in every slot, and the default search for the path and the schedule.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("drone").scenario({"slots": 12, "stride": 100}).sample(2)
        >>> result = ts.solve(problem, ts.solvers.EqualPower())
    """

    serves = {DroneTrajectory: composed.EqualPower}


@with_options
class _FixedBeams(Classical):
    """Beams of equal power."""

    artificial_noise: bool = option(
        "spread the best share of the power as noise over the null space of the users' channels.", flag, default=False
    )


@with_options
class MRT(_FixedBeams):
    """Maximum-ratio transmission: beams of equal power along the users' channels.

    On any other statement the powers and the other variables are optimised.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("secure-downlink").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.MRT())
    """

    serves = {SecureDownlink: noise.MRT, Program: linear_beams.LinearBeams}


@with_options
class ZF(_FixedBeams):
    """Zero forcing: beams of equal power, each in the null space of the other users' channels.

    On any other statement the powers and the other variables are optimised.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("secure-downlink").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.ZF())
    """

    serves = {SecureDownlink: noise.ZF, Program: linear_beams.ZeroForcing}


@with_options
class RZF(_FixedBeams):
    """Regularised zero forcing: beams of equal power along the columns of Hᴴ(H Hᴴ + I·users·noise/power)⁻¹.

    On any other statement it takes the best of eight regularisers, with the powers and the other variables optimised.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("secure-downlink").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.RZF())
    """

    serves = {SecureDownlink: noise.RZF, Program: linear_beams.Regularised}
