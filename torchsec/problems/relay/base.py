"""What the relay solvers share."""

from typing import Any, ClassVar

from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.iterative import IterativeSolver
from torchsec.core.solver import Outcome, Solver
from torchsec.problems.relay.multicast import MulticastRelay
from torchsec.problems.relay.network import Network
from torchsec.problems.relay.secrecy import CooperativeJamming, SecrecyRelay

RelayProblem = SecrecyRelay | MulticastRelay


def decode(network: Network, point: Tensor) -> Any:
    """The problem's solution at a point, which is first made feasible."""
    return (MulticastRelay if network.is_multicast else SecrecyRelay)._decode(network, network.budgets.shrink(point))


def encode(network: Network, solution: Any) -> Tensor:
    return (MulticastRelay if network.is_multicast else SecrecyRelay)._encode(network, solution)


def require_null_space(problem: RelayProblem) -> None:
    relays = problem.sizes["M"]
    if isinstance(problem, CooperativeJamming) and relays < 2:
        raise InputError("h_rd: a null-space design needs at least 2 helpers, got M=1; use the default solver")
    if not isinstance(problem, CooperativeJamming) and relays <= problem.sizes["K"]:
        raise InputError(
            f"h_re: a null-space design needs more relays than eavesdroppers, got M={relays} and "
            f"K={problem.sizes['K']}; use the default solver"
        )


def working_bytes(problem: RelayProblem) -> int:
    """Roughly what one Newton step on one start takes."""
    size = 2 * problem.sizes["M"] if isinstance(problem, SecrecyRelay) else 2 * problem.rank * (problem.sizes["R"] + 1)
    return 100 * size * (size + sum(problem.sizes.values()))


class RelaySolver(IterativeSolver):
    problem_type: ClassVar[Any] = (SecrecyRelay, MulticastRelay)

    def prepare(self, problem: RelayProblem) -> Any:
        return problem._network()

    def footprint(self, problem: RelayProblem) -> int:
        return working_bytes(problem)


class RelayDesign(Solver):
    """A solver that finds its point in one go."""

    def design(self, problem: Any, network: Network) -> tuple[Tensor, Tensor | None]:
        """The point, and a proven bound in bits if there is one."""
        raise NotImplementedError

    def run(self, problem: RelayProblem, start: Any) -> Outcome:
        network = problem._network()
        point, bound = self.design(problem, network)
        return Outcome(decode(network, point), bound=bound)
