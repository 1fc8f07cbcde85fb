"""The default solvers: the fastest ways that we know to the best value."""

from collections.abc import Callable
from typing import Any

from torchsec.algorithms.generic.search import GenericSearch
from torchsec.algorithms.gqmp.problem import MatrixProblem
from torchsec.algorithms.gqmp.search import MatrixSearch
from torchsec.core.problem import Problem
from torchsec.core.result import Result
from torchsec.core.transforms import uncompiled
from torchsec.modelling import Program
from torchsec.modelling.default_search import DefaultSearch
from torchsec.modelling.exhaustive import Enumeration
from torchsec.problems import (
    AFRelay,
    ArtificialNoiseWiretap,
    CognitiveMimo,
    CooperativeJamming,
    DFRelay,
    DownlinkMinPower,
    MimoWiretap,
    MulticastRelay,
    OFDMAJamming,
    OFDMWiretap,
    RisWiretap,
    SecrecyEfficiency,
    SecureDownlink,
    SecureSensing,
    WiretapMinPower,
)
from torchsec.problems.artificial_noise.search import DownlinkSearch, NoiseSearch
from torchsec.problems.composed import ofdm_prices
from torchsec.problems.multiuser.cognitive_search import CognitiveSearch
from torchsec.problems.multiuser.ofdma_search import JammingSearch
from torchsec.problems.precoding.base import KnownChannels, Precoding
from torchsec.problems.precoding.search import PrecodingSearch
from torchsec.problems.relay import newton as relay
from torchsec.problems.ris.search import RisSearch
from torchsec.problems.robust.designs import SmallProgram
from torchsec.problems.robust.model import RobustModel
from torchsec.problems.search import SubspaceSearch
from torchsec.problems.wiretap import min_power
from torchsec.problems.wiretap import newton as wiretap
from torchsec.solvers.base import Classical, Iterative, at_least_one, option, positive, with_options
from torchsec.solvers.compiled import Compiled
from torchsec.solvers.stated import Holding, warn_of_misses, with_known_bound

_STARTS = "how many starts to try. With `init`, no others are tried unless this is given."


@with_options
class Newton(Compiled):
    """Newton's method.

        x⁺ = x − α·(∇²L)⁻¹·∇L,  for the Lagrangian L

    On the wiretap channel it ends at a certified global optimum, and `tol` is the proven gap: in bits, or as a share of
    the least power. For relays it runs from the best of several starts, and `tol` bounds the error of the optimality
    conditions in nats. The search for that start carries no gradient, and is not counted in `steps`.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("wiretap").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.Newton())
    """

    serves = {
        MimoWiretap: wiretap.Newton,
        WiretapMinPower: min_power.NewtonMinPower,
        AFRelay: relay.AFNewton,
        DFRelay: relay.DFNewton,
        CooperativeJamming: relay.JammingNewton,
        MulticastRelay: relay.MulticastNewton,
    }

    starts: int | None = option("for relays, " + _STARTS, at_least_one)


@with_options
class QuasiNewton(Holding, Compiled):
    """Quasi-Newton steps to a local optimum, from the best of several starts.

        x⁺ = x − α·B⁻¹·∇L,  where B estimates the Hessian of the Lagrangian L from past gradients

    `tol` bounds the error of the optimality conditions. The search for the start is not counted in `steps`. These steps
    cannot be unrolled usefully, so in every backward mode the gradient is that of the optimum.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("broadcast").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.QuasiNewton())
    """

    serves = {
        MatrixProblem: MatrixSearch,
        Precoding: PrecodingSearch,
        KnownChannels: PrecodingSearch,
        OFDMAJamming: JammingSearch,
        CognitiveMimo: CognitiveSearch,
        RisWiretap: RisSearch,
        ArtificialNoiseWiretap: NoiseSearch,
        SecureDownlink: DownlinkSearch,
        SecureSensing: SubspaceSearch,
        DownlinkMinPower: SubspaceSearch,
        SecrecyEfficiency: SubspaceSearch,
        Program: DefaultSearch,
    }

    starts: int | None = option(_STARTS, at_least_one)


@with_options
class Exhaustive(Classical):
    """The best of all choices of a statement's `Binary` variables and discrete phases.

    The default solver finds the continuous variables for each choice. Where those form a convex problem, or there are
    none, the result has a `bound`. `Result.iterations` is the number of choices.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("antenna-selection").scenario({"chains": 2}).sample(2)
        >>> ts.solve(problem, ts.solvers.Exhaustive()).iterations.tolist()
        [66, 66]
    """

    serves = {Program: Enumeration}

    max_choices: int | None = option(
        "more are refused. By default 65,536, or 4,194,304 where no variable is continuous.", at_least_one
    )
    tol: float | None = option("that of the search at each choice.", positive)

    @uncompiled
    def forward(self, problem: Problem, init: Any = None, *, progress: Callable[[int], None] | None = None) -> Result:
        return with_known_bound(problem, warn_of_misses(super().forward(problem, init, progress=progress)))


@with_options
class PriceSearch(Iterative):
    """The certified optimum of a wiretap channel with many subcarriers, by a search for the one price of power.

    `tol` is the proven gap in bits. The gradient is always that of the optimum.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ofdm-wiretap").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.PriceSearch())
    """

    serves = {OFDMWiretap: ofdm_prices.PriceSearch}


@with_options
class SDP(Iterative):
    """The robust relay's optimum from one N×N semidefinite program, whose relative gap `tol` bounds.

    Where the source's power and the leakage have to be searched for, that search is not counted in `steps`. The
    gradient is always that of the optimality conditions.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("robust-relay").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.SDP())
    """

    serves = {RobustModel: SmallProgram}


@with_options
class Generic(Iterative):
    """A local optimum of any problem, by autograd from several starts. It is the default of a problem of your own.

    It needs only the problem's value, violation and projection. `tol` bounds the error of the optimality conditions,
    relative to the value. In every backward mode the gradient is that of the optimum.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("wiretap").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.Generic(steps=2))
    """

    serves = {Problem: GenericSearch}

    starts: int | None = option(_STARTS, at_least_one)
