"""What the default solvers share: the gradient of the answer."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms.restarts import Lap, RestartedSearch
from torchsec.algorithms.sca import steps
from torchsec.algorithms.sca.model import Subproblem
from torchsec.algorithms.sca.solvers import SCA, MultiuserProblem
from torchsec.core.implicit import attach_fixed_point
from torchsec.core.method import Outcome
from torchsec.core.tree import detach, needs_gradient
from torchsec.kernels.method import SCREENING_STEPS, Answer, CompiledMethod, reported


class MultiuserSearch(RestartedSearch, CompiledMethod):
    """`iterations` counts the steps from the best start, and `inner_iterations` those of the search for it.

    In every backward mode the gradient is that of the answer as a fixed point of SCA.
    """

    def point(self, data: Any, state: Lap) -> Tensor:
        """The state as a feasible point of the problem's SCA model."""
        raise NotImplementedError

    def prices(self, data: Any, state: Lap) -> Tensor:
        raise NotImplementedError

    def shared_limits(self, problem: Any) -> np.ndarray:
        """The limits that have prices. They are the last of the constraints."""
        raise NotImplementedError

    def kernel_details(self, problem: Any, answer: Answer, outcome: Outcome) -> Outcome:
        limits, shape = self.shared_limits(problem), problem.batch_shape
        prices = answer.multipliers[:, -limits.shape[1] :] / np.where(limits > 0, limits, np.inf)
        searched = reported(answer, SCREENING_STEPS, shape, np.int64)
        return outcome._replace(prices=torch.from_numpy(prices.reshape(*shape, -1)), inner_iterations=searched)

    def output(self, data: Any, state: Lap) -> Any:
        return data.remaining().decode(self.point(data, state))

    def run(self, problem: MultiuserProblem, start: Any) -> Outcome:
        with torch.no_grad():
            data = self.prepare(problem)
            trace, history = self.follow(data, None if start is None else problem.encode(start))
            x, prices = self.point(data, trace.state), problem.physical_prices(self.prices(data, trace.state))
        x = as_fixed_point(problem, x) if needs_gradient(tuple(problem.field_tensors().values())) else x
        searched = trace.state.screening_steps.long()
        return Outcome(problem.decode(x), trace.status, trace.iterations, None, history, prices, searched)


def as_fixed_point(problem: MultiuserProblem, x: Tensor) -> Tensor:
    model = problem.model()

    def respond(centre: Tensor) -> Tensor:
        sub, mu = Subproblem.at(model, centre, SCA.proximal), torch.full_like(model.limit[:, 0], steps.LEAST_MU)
        return steps.attach_gradient(sub, steps.follow_path(steps.centralised_round, detach(sub), mu, 200))

    return attach_fixed_point(respond, x)
