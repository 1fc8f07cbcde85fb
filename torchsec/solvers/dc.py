"""The DC algorithm and its variants."""

from torchsec.algorithms.dc import DCProgram
from torchsec.algorithms.dc import solvers as program
from torchsec.convex.layer import BACKENDS
from torchsec.core.method import Method
from torchsec.core.problem import Problem
from torchsec.problems import (
    AFRelay,
    CooperativeJamming,
    DFRelay,
    MimoWiretap,
    MulticastRelay,
    OFDMAJamming,
    RisWiretap,
    WiretapMinPower,
)
from torchsec.problems.artificial_noise.dca import NoiseDCA
from torchsec.problems.artificial_noise.model import NoisyTransmitter
from torchsec.problems.multiuser import dca as jamming
from torchsec.problems.relay import dca as relay
from torchsec.problems.relay.secrecy import SecrecyRelay
from torchsec.problems.ris.dca import RisDCA
from torchsec.problems.robust import penalty as robust
from torchsec.problems.robust.model import RobustModel
from torchsec.problems.wiretap.dca import WiretapDCA
from torchsec.problems.wiretap.min_power import DCAMinPower
from torchsec.solvers import accelerated
from torchsec.solvers.base import Iterative, at_least_one, one_of, option, positive, with_options
from torchsec.solvers.published import Citable

BACKEND = "`native` or `cvxpylayers`, for the convex step."
_STARTS = "how many starts run as one batch. The best feasible answer is returned."
_SPREAD = "the standard deviation of the random starts, which are then projected. `init` replaces the first."
_RHO = "the first ρ. It falls after a step that gains, and rises in place of one that would lose."
_MAX_INNER = "the most price updates in one step. The iterates are feasible however few they are."


@with_options
class DCA(Citable):
    """The DC algorithm: replace the concave part by its tangent, solve the convex problem that is left, and repeat.

    `tol` is the proven gap on the wiretap channel. For relays and jammers it is on ρ·‖step‖, which measures the
    gradient. With a surface or artificial noise it is on a step's gain in bits.
    For a `DCProgram` it is on the step, the objective's change and the constraints, each relative to its own
    size; the start must then meet the DC constraints. The robust relay gets the steps of `PenaltyDCA`.
    """

    serves = {
        MimoWiretap: WiretapDCA,
        WiretapMinPower: DCAMinPower,
        SecrecyRelay: relay.RelayDCA,
        DFRelay: relay.DFRelayDCA,
        MulticastRelay: relay.RelayDCA,
        OFDMAJamming: jamming.DistributedDCA,
        RisWiretap: RisDCA,
        NoisyTransmitter: NoiseDCA,
        RobustModel: robust.PenaltyDCA,
        DCProgram: program.ProgramDCA,
    }

    backend: str | None = option(BACKEND, one_of(*BACKENDS))
    starts: int | None = option("for a `DCProgram`, " + _STARTS, at_least_one)
    spread: float | None = option("for a `DCProgram`, " + _SPREAD, positive)

    def our_method(self, kind: type[Problem]) -> type[Method]:
        is_layered = issubclass(kind, OFDMAJamming) and self.backend == "cvxpylayers"
        return jamming.CentralisedDCA if is_layered else super().our_method(kind)


@with_options
class NullSpaceDCA(Citable):
    """`DCA` in the null space of the eavesdroppers' channels, or for jamming, of the destination's."""

    serves = {AFRelay: relay.NullSpaceDCA, CooperativeJamming: relay.NullSpaceDCA}

    backend: str = option(BACKEND, one_of(*BACKENDS), default="native")


@with_options
class CCCP(Citable):
    """The convex-concave procedure, which linearises each destination's signal power. `tol` is on a step's length."""

    serves = {MulticastRelay: relay.CCCP}


@with_options
class CentralisedDCA(Citable):
    """Tran's DCAC: each step is one quadratic program for all users, solved by a cvxpylayer."""

    serves = {OFDMAJamming: jamming.CentralisedDCA}

    rho: float = option(_RHO, positive, default=jamming.CentralisedDCA.rho)


@with_options
class DistributedDCA(Citable):
    """Tran's DCAD: the jammers set prices, and each user projects on a box and a half-space."""

    serves = {OFDMAJamming: jamming.DistributedDCA}

    rho: float = option(_RHO, positive, default=jamming.DistributedDCA.rho)
    max_inner: int = option(_MAX_INNER, at_least_one, default=jamming.DistributedDCA.max_inner)


@with_options
class _Penalised(Iterative):
    """DCA with a penalty on the DC constraints, so that it runs from any start."""

    penalty: float | None = option("the first penalty.", positive)
    increment: float | None = option("by how much the penalty grows.", positive)
    starts: int | None = option(_STARTS, at_least_one)
    spread: float | None = option(_SPREAD, positive)


@with_options
class DCA1(_Penalised):
    """DCA on objective + β·(largest constraint)₊, from any start.

    β grows while the iterates are slow and infeasible.
    """

    serves = {DCProgram: program.DCA1}


@with_options
class DCA2(_Penalised):
    """DCA with one slack on the linearised constraints, from any start. Its penalty grows past the multipliers."""

    serves = {DCProgram: program.DCA2}


@with_options
class AcceleratedDCA(_Penalised):
    """`DCA` from an extrapolated point, with a line search past each convex step and a ρ that adapts. No step loses.

    `tol` means what it does for `DCA`. OFDMA jamming gets the split of `CentralisedSCA`, which needs no ρ.
    A `DCProgram` or the robust relay gets the extrapolation alone, with a penalty.
    """

    serves = {
        MimoWiretap: accelerated.Wiretap,
        WiretapMinPower: accelerated.MinPower,
        SecrecyRelay: accelerated.Relay,
        MulticastRelay: accelerated.Relay,
        OFDMAJamming: accelerated.Jamming,
        RisWiretap: accelerated.Ris,
        NoisyTransmitter: accelerated.Noise,
        RobustModel: accelerated.Robust,
        DCProgram: program.AcceleratedDCA,
    }

    backend: str | None = option(BACKEND, one_of(*BACKENDS))


@with_options
class PenaltyDCA(_Penalised, Citable):
    """The penalised DC method of Yang et al., from any start: each constraint has its own slack, which may be a matrix.

    For the robust relay, `tol` is on the constraints and the objective's relative change. Any leakage past the limit
    that the last iterate leaves is removed by lowering the source's power.
    """

    serves = {DCProgram: program.PenaltyDCA, RobustModel: robust.PenaltyDCA}

    points: int | None = option(
        "for the robust relay, how many source powers to start from, where that power is a trade-off. For the secrecy "
        "rate, the first runs at SNRs of at most 10 and 20 dB, and each later one 10 dB higher.",
        at_least_one,
    )
