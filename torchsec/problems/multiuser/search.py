"""What the default solvers share: random starts, and the gradient of the answer."""

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.sca import steps
from torchsec.algorithms.sca.model import Subproblem
from torchsec.algorithms.sca.solvers import MultiuserProblem
from torchsec.core.errors import check_choice, check_count, check_number
from torchsec.core.implicit import attach_fixed_point
from torchsec.core.iterative import BACKWARD_MODES
from torchsec.core.solver import Outcome, Solver
from torchsec.core.status import Status
from torchsec.core.tree import detach, needs_gradient


class Found(NamedTuple):
    x: Tensor
    prices: Tensor
    error: Tensor
    steps: Tensor
    search_steps: Tensor


class MultiStart(Solver):
    """Limited-memory quasi-Newton steps from several starts, of which the best is run until it converges.

    `iterations` counts that last run's steps, and `inner_iterations` those of the search before it. In every backward
    mode the gradient is that of the answer as a fixed point of SCA.

    Args:
        starts: how many starts to try. `init` replaces the first, and is the only one unless this is given.
        tol: the error of the optimality conditions at which an instance stops.
        max_steps: the most steps of the last run.
    """

    calls_autograd = True
    default_starts: ClassVar[int]

    def __init__(
        self,
        *,
        starts: int | None = None,
        tol: float = 1e-4,
        max_steps: int = 600,
        backward: str = "implicit",
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.starts = None if starts is None else check_count("starts", starts, 1)
        self.tol, self.max_steps = check_number("tol", tol, above=0), check_count("max_steps", max_steps, 1)
        self.backward = check_choice("backward", backward, BACKWARD_MODES)

    def search(self, problem: Any, start: Tensor | None, count: int) -> Found:
        raise NotImplementedError

    def normal(self, like: Tensor, *shape: int) -> Tensor:
        """The same draws for every instance, so that an answer does not depend on its batch."""
        generator = torch.Generator().manual_seed(self.seed)
        return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)

    def run(self, problem: MultiuserProblem, start: Any) -> Outcome:
        with torch.no_grad():
            count = self.starts or (self.default_starts if start is None else 1)
            found = self.search(problem, None if start is None else problem._encode(start), count)
            status = torch.where(
                found.steps < self.max_steps, Status.STALLED, torch.full_like(found.steps, Status.MAX_STEPS)
            )
            status = status.long().masked_fill(found.error <= self.tol, Status.CONVERGED)
            prices = problem._prices(found.prices)
        x = _as_fixed_point(problem, found.x) if needs_gradient(tuple(problem._tensors().values())) else found.x
        return Outcome(problem._decode(x), status, found.steps.long(), None, None, prices, found.search_steps.long())


def _as_fixed_point(problem: MultiuserProblem, x: Tensor) -> Tensor:
    model = problem._model()

    def respond(centre: Tensor) -> Tensor:
        sub, mu = Subproblem.at(model, centre, 1e-2), torch.full_like(model.limit[:, 0], steps.LEAST_MU)
        return steps.attach_gradient(sub, steps.follow_path(steps.centralised_round, detach(sub), mu, 200))

    return attach_fixed_point(respond, x)
