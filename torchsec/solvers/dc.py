"""The DC algorithm and its variants."""

from typing import Any

from torchsec.algorithms.accelerated import Extrapolated
from torchsec.algorithms.dc import DCProgram
from torchsec.algorithms.dc import solvers as program
from torchsec.convex.layer import BACKENDS
from torchsec.core.errors import InputError
from torchsec.core.method import Method
from torchsec.core.problem import Problem
from torchsec.modelling import Program
from torchsec.modelling.surrogate.dca import StatementDCA
from torchsec.problems import (
    AFRelay,
    BoundedCSI,
    CooperativeJamming,
    DFRelay,
    ImperfectCSI,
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
from torchsec.solvers.robust import UncertainDCA

BACKEND = "`native` or `cvxpylayers`, for the convex step."
_STARTS = "how many starts run as one batch. The best feasible answer is returned."
_SPREAD = "the standard deviation of the random starts, which are then projected. `init` replaces the first."
_SAMPLES = "under `ImperfectCSI`, how many errors the design sees. For a mean, 64 by default."
_RHO = "the first ρ. It falls after a step that gains, and rises in place of one that would lose."
# Acceleration is no baseline that must alternate for as long as it can.
_EARLY_STALL = 1e-3
_MAX_INNER = "the most price updates in one step. The iterates are feasible however few they are."


class _Described(Iterative):
    def describe(self, problem: Problem) -> str:
        """The split that it derives from a program's statement, in sentences to print."""
        method = self.method_for(problem)
        if not isinstance(method, StatementDCA):
            raise InputError(f"problem: {type(problem).__name__} has a split of its own, which its page describes")
        self.check(problem)
        return method.describe(problem.flatten()[:1].in_double())


@with_options
class DCA(_Described, Citable):
    """The DC algorithm: replace the concave part by its tangent, solve the convex problem that is left, and repeat.

        for f = g − h:    x⁺ = argmin over the feasible set of  g(x) − ⟨∇h(x_now), x⟩

    `tol` is the proven gap on the wiretap channel. For relays and jammers it is on ρ·‖step‖, which measures the
    gradient. With a surface or artificial noise it is on a step's gain in bits.
    For a `DCProgram` it is on the step, the objective's change and the constraints, each relative to its own
    size; the start must then meet the DC constraints. The robust relay gets the steps of `PenaltyDCA`.
    Any other `Program` gets a split from its statement, which `describe(problem)` gives. `tol` is then on the gain that
    a step promises, relative to the value.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("wiretap").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.DCA(steps=2))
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
        Program: StatementDCA,
        ImperfectCSI: UncertainDCA,
        BoundedCSI: UncertainDCA,
    }

    backend: str | None = option(BACKEND, one_of(*BACKENDS))
    starts: int | None = option("for a `DCProgram`, " + _STARTS, at_least_one)
    spread: float | None = option("for a `DCProgram`, " + _SPREAD, positive)
    samples: int | None = option(_SAMPLES, at_least_one)

    def our_method(self, kind: type[Problem]) -> type[Method]:
        is_layered = issubclass(kind, OFDMAJamming) and self.backend == "cvxpylayers"
        return jamming.CentralisedDCA if is_layered else super().our_method(kind)


@with_options
class NullSpaceDCA(Citable):
    """`DCA` in the null space of the eavesdroppers' channels, or for jamming, of the destination's.

        maximise the rate  subject to the budgets and  G·w = 0

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("af-relay").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.NullSpaceDCA(steps=2))
    """

    serves = {AFRelay: relay.NullSpaceDCA, CooperativeJamming: relay.NullSpaceDCA}
    improves_start = False

    backend: str = option(BACKEND, one_of(*BACKENDS), default="native")


@with_options
class CCCP(Citable):
    """The convex-concave procedure, which linearises each destination's signal power. `tol` is on a step's length.

        x⁺ = argmin of  max over m of  noise_m(x) / (the tangent of signal_m at x_now)

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("multicast").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.CCCP(steps=2))
    """

    serves = {MulticastRelay: relay.CCCP}


@with_options
class CentralisedDCA(Citable):
    """Tran's DCAC: each step is one quadratic program for all users, solved by a cvxpylayer.

        x⁺ = project(x + ∇rate(x) / ρ)

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ofdma-jamming").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.CentralisedDCA(steps=2))
    """

    serves = {OFDMAJamming: jamming.CentralisedDCA}

    rho: float = option(_RHO, positive, default=jamming.CentralisedDCA.rho)


@with_options
class DistributedDCA(Citable):
    """Tran's DCAD: the jammers set prices, and each user projects on a box and a half-space.

        x_q = project(x_q + (∇rate_q − λ) / ρ),    λ⁺ = [λ + α·(Σ_q jam_q − budget)]₊

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ofdma-jamming").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.DistributedDCA(steps=2))
    """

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

        x⁺ = argmin of  surrogate(x) + β·max(0, linearised constraints)

    β grows while the iterates are slow and infeasible.

    Example:
        >>> import torchsec as ts
        >>> import cvxpy as cp
        >>> x, term = cp.Variable(2), ts.algorithms.Term
        >>> outside_the_disc = term(convex=cp.Constant(1.0), subtracted=lambda x, data: x.square().sum(1))
        >>> program = DCProgram(x, term(convex=cp.sum_squares(x - 0.1)), constraints=[outside_the_disc])
        >>> result = ts.solve(program, ts.solvers.DCA1())
    """

    serves = {DCProgram: program.DCA1}


@with_options
class DCA2(_Penalised):
    """DCA with one slack on the linearised constraints, from any start. Its penalty grows past the multipliers.

        x⁺ = argmin of  surrogate(x) + β·s,  with linearised constraints ≤ s and s ≥ 0

    Example:
        >>> import torchsec as ts
        >>> import cvxpy as cp
        >>> x, term = cp.Variable(2), ts.algorithms.Term
        >>> outside_the_disc = term(convex=cp.Constant(1.0), subtracted=lambda x, data: x.square().sum(1))
        >>> program = DCProgram(x, term(convex=cp.sum_squares(x - 0.1)), constraints=[outside_the_disc])
        >>> result = ts.solve(program, ts.solvers.DCA2())
    """

    serves = {DCProgram: program.DCA2}


@with_options
class AcceleratedDCA(_Described, _Penalised):
    """`DCA` from an extrapolated point, with a line search past each convex step and a ρ that adapts. No step loses.

        y = x + β·(x − x_previous),    d = DCA step from y,    x⁺ = the best of y + d, y + 2d and y + 5d

    `tol` means what it does for `DCA`. OFDMA jamming gets the split of `CentralisedSCA`, which needs no ρ.
    A `DCProgram` or the robust relay gets the extrapolation alone, with a penalty.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("wiretap").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.AcceleratedDCA(steps=2))
    """

    serves = {
        MimoWiretap: WiretapDCA,
        WiretapMinPower: DCAMinPower,
        SecrecyRelay: relay.RelayDCA,
        MulticastRelay: relay.RelayDCA,
        OFDMAJamming: jamming.LogSplit,
        RisWiretap: RisDCA,
        NoisyTransmitter: NoiseDCA,
        RobustModel: accelerated.Robust,
        DCProgram: program.AcceleratedDCA,
        Program: StatementDCA,
        ImperfectCSI: UncertainDCA,
        BoundedCSI: UncertainDCA,
    }

    backend: str | None = option(BACKEND, one_of(*BACKENDS))
    samples: int | None = option(_SAMPLES, at_least_one)

    def method_for(self, problem: Problem) -> Method:
        method: Any = super().method_for(problem)
        if not isinstance(method, program.AcceleratedDCA):
            method.rule = accelerated.BestSecrecyRate if isinstance(method, jamming.LogSplit) else Extrapolated
        if isinstance(method, StatementDCA):
            method.stalling_gain = _EARLY_STALL
        return method


@with_options
class PenaltyDCA(_Penalised, Citable):
    """The penalised DC method of Yang et al., from any start: each constraint has its own slack, which may be a matrix.

        x⁺ = argmin of  surrogate(x) + τ·Σ tr S_i,  with linearised constraint i ⪯ S_i and S_i ⪰ 0

    For the robust relay, `tol` is on the constraints and the objective's relative change. Any leakage past the limit
    that the last iterate leaves is removed by lowering the source's power.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("robust-relay").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.PenaltyDCA(steps=2))
    """

    serves = {DCProgram: program.PenaltyDCA, RobustModel: robust.PenaltyDCA}

    points: int | None = option(
        "for the robust relay, how many source powers to start from, where that power is a trade-off. For the secrecy "
        "rate, the first runs at SNRs of at most 10 and 20 dB, and each later one 10 dB higher.",
        at_least_one,
    )
