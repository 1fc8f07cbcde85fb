"""The default solvers: the fastest ways that we know to the best value."""

from torchsec.algorithms.generic.search import GenericSearch
from torchsec.algorithms.gqmp.problem import MatrixProblem
from torchsec.algorithms.gqmp.search import Search
from torchsec.core.problem import Problem
from torchsec.problems import (
    AFRelay,
    CognitiveMimo,
    CooperativeJamming,
    DFRelay,
    MimoWiretap,
    MulticastRelay,
    OFDMAJamming,
    RisWiretap,
    WiretapMinPower,
)
from torchsec.problems.artificial_noise.model import NoisyTransmitter
from torchsec.problems.artificial_noise.search import NoiseSearch
from torchsec.problems.multiuser.cognitive_search import CognitiveSearch
from torchsec.problems.multiuser.ofdma_search import JammingSearch
from torchsec.problems.precoding.base import Precoding
from torchsec.problems.precoding.search import PrecodingSearch
from torchsec.problems.relay import newton as relay
from torchsec.problems.ris.search import RisSearch
from torchsec.problems.robust.designs import SmallProgram
from torchsec.problems.robust.model import RobustModel
from torchsec.problems.wiretap import min_power
from torchsec.problems.wiretap import newton as wiretap
from torchsec.solvers.base import Iterative, at_least_one, option, with_options
from torchsec.solvers.compiled import Compiled

_STARTS = "how many starts to try. With `init`, no others are tried unless this is given."


@with_options
class Newton(Compiled):
    """Newton's method.

    On the wiretap channel it ends at a certified global optimum, and `tol` is the proven gap: in bits, or as a share of
    the least power. For relays it runs from the best of several starts, and `tol` bounds the error of the optimality
    conditions in nats. The search for that start carries no gradient, and is not counted in `steps`.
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
class QuasiNewton(Compiled):
    """Quasi-Newton steps to a local optimum, from the best of several starts.

    `tol` bounds the error of the optimality conditions. The search for the start is not counted in `steps`. These steps
    cannot be unrolled usefully, so in every backward mode the gradient is that of the optimum.
    """

    serves = {
        MatrixProblem: Search,
        Precoding: PrecodingSearch,
        OFDMAJamming: JammingSearch,
        CognitiveMimo: CognitiveSearch,
        RisWiretap: RisSearch,
        NoisyTransmitter: NoiseSearch,
    }

    starts: int | None = option(_STARTS, at_least_one)


@with_options
class SDP(Iterative):
    """The robust relay's optimum from one N×N semidefinite program, whose relative gap `tol` bounds.

    Where the source's power and the leakage have to be searched for, that search is not counted in `steps`. The
    gradient is always that of the optimality conditions.
    """

    serves = {RobustModel: SmallProgram}


@with_options
class Generic(Iterative):
    """A local optimum of any problem, by autograd from several starts. It is the default of a problem of your own.

    It needs only the problem's value, violation and projection. `tol` bounds the error of the optimality conditions,
    relative to the value. In every backward mode the gradient is that of the optimum.
    """

    serves = {Problem: GenericSearch}

    starts: int | None = option(_STARTS, at_least_one)
