"""What the relay solvers share."""

from typing import Any

from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.iterative import IterativeMethod
from torchsec.core.method import Method, Outcome
from torchsec.problems.relay.multicast import MulticastRelay, MulticastWeights
from torchsec.problems.relay.network import Network
from torchsec.problems.relay.secrecy import AFRelay, CooperativeJamming, SecrecyRelay, Weights

RelayProblem = SecrecyRelay | MulticastRelay
RelaySolution = Weights | MulticastWeights


def decode(network: Network, point: Tensor) -> RelaySolution:
    """The problem's solution at a point, which is first made feasible."""
    return (MulticastRelay if network.is_multicast else SecrecyRelay).decode(network, network.budgets.shrink(point))


def encode(network: Network, solution: Any) -> Tensor:
    return (MulticastRelay if network.is_multicast else SecrecyRelay).encode(network, solution)


def has_null_space(problem: RelayProblem) -> bool:
    """Whether the thesis has a null-space design for this problem, and there are enough relays for it."""
    if isinstance(problem, CooperativeJamming):
        return problem.sizes["M"] > 1
    return isinstance(problem, AFRelay) and problem.sizes["M"] > problem.sizes["K"]


class NeedsNullSpace(Method):
    def check(self, problem: RelayProblem) -> None:
        if has_null_space(problem):
            return
        if isinstance(problem, CooperativeJamming):
            raise InputError("h_rd: a null-space design needs at least 2 helpers, got M=1; use the default solver")
        raise InputError(
            f"h_re: a null-space design needs more relays than eavesdroppers, got M={problem.sizes['M']} and "
            f"K={problem.sizes['K']}; use the default solver"
        )


def working_bytes(problem: RelayProblem) -> int:
    """Roughly what one Newton step on one start takes."""
    size = 2 * problem.sizes["M"] if isinstance(problem, SecrecyRelay) else 2 * problem.rank * (problem.sizes["R"] + 1)
    return 100 * size * (size + sum(problem.sizes.values()))


def forms_bytes(problem: RelayProblem) -> int:
    """What a few copies of every receiver's two Hermitian forms take."""
    sizes = problem.sizes
    receivers, elements = (sizes["K"], sizes["M"]) if isinstance(problem, SecrecyRelay) else (sizes["M"], sizes["R"])
    return 128 * (receivers + 1) * (elements + 1) ** 2


class RelayMethod(IterativeMethod):
    prefers_inference = True

    def prepare(self, problem: RelayProblem) -> Any:
        return problem.network()

    def footprint(self, problem: RelayProblem) -> int:
        return working_bytes(problem)


class RelayDesign(Method):
    """A solver that finds its point in one go."""

    def design(self, problem: Any, network: Network) -> tuple[Tensor, Tensor | None]:
        """The point, and a proven bound in bits if there is one."""
        raise NotImplementedError

    def run(self, problem: RelayProblem, start: Any) -> Outcome:
        network = problem.network()
        point, bound = self.design(problem, network)
        return Outcome(decode(network, point), bound=bound)
