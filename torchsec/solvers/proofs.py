"""The solvers that rest on a relaxation, and so may prove a bound."""

import contextlib

from torchsec.core.errors import InputError, check_count
from torchsec.core.method import Method
from torchsec.core.problem import Problem
from torchsec.modelling import Program
from torchsec.modelling.lifted import branch_and_bound, sdr
from torchsec.problems import AFRelay, ArtificialNoiseWiretap, BoundedCSI, DFRelay, MulticastRelay, RisWiretap
from torchsec.problems.artificial_noise.relaxation import NoiseRelaxation
from torchsec.problems.relay import relaxation
from torchsec.problems.relay.multicast_relaxation import MulticastRelaxation
from torchsec.problems.ris.alternating import RisRelaxation
from torchsec.solvers.base import at_least_one, option, positive, with_options
from torchsec.solvers.robust import WorstCaseRelaxation
from torchsec.solvers.stated import Holding


@with_options
class SDR(Holding):
    """Semidefinite relaxation, then randomisation.

        w·wᴴ  becomes  X ⪰ 0,    then  w ~ CN(0, X),  made feasible

    For any statement the relaxation is derived. Where it is convex, or is so at each level of the objective, `bound` is
    its proven value. Otherwise it is solved by SCA. Variables that multiply each other take turns, with no bound.

    The relays, artificial noise and the surface have their papers' own relaxations, which can be differentiated. With a
    surface, that alternates with the best beam (Cui, Zhang and Zhang), and its `bound` ignores Eve unless Nt is 1.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("downlink-min-power").scenario().sample(2)
        >>> bool(ts.solve(problem, ts.solvers.SDR()).gap.max() < 1e-3)
        True
    """

    serves = {
        AFRelay: relaxation.AFRelaxation,
        DFRelay: relaxation.DFRelaxation,
        MulticastRelay: MulticastRelaxation,
        RisWiretap: RisRelaxation,
        ArtificialNoiseWiretap: NoiseRelaxation,
        Program: sdr.SemidefiniteRelaxation,
        BoundedCSI: WorstCaseRelaxation,
    }
    own_options = ("chunk_size", "hold")

    draws: int = option("how many Gaussian draws are tried.", check_count, default=relaxation.Relaxation.draws)
    points: int | None = option(
        "how many caps on the leakage, or for multicast, source powers, are tried.", at_least_one
    )
    rounds: int | None = option(
        "where variables take turns, the most rounds. They stop at a gain of 1e-3.", check_count
    )

    def method_for(self, problem: Problem) -> Method:
        """The derived relaxation takes over what a paper's own does not cover."""
        method = super().method_for(problem)
        if isinstance(problem, Program) and not isinstance(method, sdr.SemidefiniteRelaxation):
            with contextlib.suppress(InputError):
                method.check(problem)
                if not problem.held():
                    return method
            return sdr.SemidefiniteRelaxation(**vars(method))
        return method


@with_options
class BranchAndBound(Holding):
    """The global optimum of a statement to a relative gap, with `bound` as its proof.

    The default solver gives the first design. Each node is a semidefinite relaxation, with chords for the terms that
    are not convex, and `Result.iterations` counts them. The status is `CONVERGED` where the gap is closed. Elsewhere
    `Result.gap_causes()` says why it is not.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.problems.SecureDownlink(h=[[1.0, 0.0], [1.0, 1.0]], h_eve=[[0.0, 1.0]], power=10.0)
        >>> result = ts.solve(problem, ts.solvers.BranchAndBound(gap=0.01))
        >>> bool(result.gap <= 0.01 * result.value)
        True
    """

    serves = {Program: branch_and_bound.BranchAndBound}
    improves_start = True

    gap: float | None = option("the share of the value by which the bound may exceed it.", positive)
    time_limit: float | None = option("the seconds for the batch, or each chunk. By default, 60 an instance.", positive)
