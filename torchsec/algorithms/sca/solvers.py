"""Best-response SCA: Algorithms 1 to 3 of Alvarado, Scutari and Pang, and their primal decomposition."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.sca import steps
from torchsec.algorithms.sca.conic import minimise_with_layer
from torchsec.algorithms.sca.model import Model, Subproblem
from torchsec.core.iterative import IterativeMethod
from torchsec.core.loop import Progress
from torchsec.core.problem import Problem
from torchsec.core.result import SolutionT
from torchsec.core.tree import detach, needs_gradient, with_gradient_of


class MultiuserProblem(Problem[SolutionT]):
    """A problem that best-response SCA can solve."""

    @abstractmethod
    def model(self) -> Model: ...

    @abstractmethod
    def encode(self, solution: SolutionT | None) -> Tensor:
        """The model's point for a feasible solution, or for an even allocation."""

    def first_point(self, start: SolutionT | None) -> Tensor:
        return self.encode(start)

    @abstractmethod
    def decode(self, x: Tensor) -> SolutionT: ...

    @abstractmethod
    def physical_prices(self, prices: Tensor) -> Tensor:
        """The model's prices, in units of the value for each unit of a shared limit."""


class Task(NamedTuple):
    """The problem stays whole while finished instances leave, so `rows` says which remain."""

    model: Model
    rows: Tensor
    problem: Any

    @classmethod
    def of(cls, problem: MultiuserProblem) -> "Task":
        model = problem.model()
        return cls(model, torch.arange(len(model.limit), device=problem.device), problem)

    def remaining(self) -> MultiuserProblem:
        return self.problem[self.rows]


class State(NamedTuple):
    x: Tensor
    # The rest carries no gradient.
    prices: Tensor
    length: Tensor
    taken: Tensor
    rounds: Tensor
    error: Tensor

    @classmethod
    def first(cls, x: Tensor, prices: Tensor, length: float) -> "State":
        zeros = x.new_zeros(len(x))
        return cls(x, prices, zeros + length, zeros, zeros, zeros + 1e9)


class PricedMethod(IterativeMethod):
    """What the solvers with prices and an inner loop share."""

    calls_autograd = True

    def prepare(self, problem: MultiuserProblem) -> Task:
        return Task.of(problem)

    def terminate(self, data: Task, state: State, local: None) -> Progress:
        problem = data.remaining()
        return Progress(problem._value(problem.decode(state.x)), state.error)

    def output(self, data: Task, state: State) -> Any:
        return data.remaining().decode(state.x)

    def details(self, data: Task, state: State) -> dict[str, Tensor]:
        return {
            "prices": data.remaining().physical_prices(state.prices).detach(),
            "inner_iterations": state.rounds.long(),
        }


class SCA(PricedMethod):
    """Move part of the way to the users' best response, again and again. `tol` is on the distance to that response."""

    tol = 1e-4
    max_steps = 300
    patience = 20
    advance: ClassVar[steps.Round]
    proximal = 1e-2
    rule = "rule1"
    step_size, epsilon, betas = 1.0, 1e-2, (1e-6, 1e-4)
    inexact = False
    max_inner = 200

    def footprint(self, problem: MultiuserProblem) -> int:
        users, size = problem.stand_in().encode(None).shape[1:]
        limits = problem.sizes.get("P", problem.sizes.get("J", 1))
        return 256 * users * size * (size + limits) + 64 * limits**2

    def init(self, data: Task, start: Any) -> State:
        return State.first(data.problem.first_point(start), torch.zeros_like(data.model.limit), self.step_size)

    def respond(self, sub: Subproblem, mu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The subproblem's solution, its prices, and the number of rounds taken."""
        point = steps.follow_path(type(self).advance, detach(sub), mu, self.max_inner)
        x = steps.attach_gradient(sub, point) if needs_gradient(sub) else point.x
        # A solved subproblem is feasible already, and at its limits `restore` would put a kink into the gradient.
        restored = sub.model.restore(x)
        solved = (point.rounds < self.max_inner)[:, None, None]
        return with_gradient_of(restored, x.where(solved, restored)), point.prices, point.rounds

    def step(self, data: Task, state: State, local: None) -> State:
        count, length = state.taken.detach() + 1, state.length.detach()
        mu = torch.full_like(count, steps.LEAST_MU)
        mu = mu.maximum(1e-2 * (0.7**count).minimum(state.error.detach().square())) if self.inexact else mu
        response, prices, rounds = self.respond(Subproblem.at(data.model, state.x, self.proximal), mu)
        move = response - state.x
        error = move.detach().abs().amax((1, 2)).maximum(mu - steps.LEAST_MU)
        x = state.x + length[:, None, None] * move
        return State(x, prices, self._next_length(length, count), count, state.rounds.detach() + rounds, error)

    def _next_length(self, length: Tensor, count: Tensor) -> Tensor:
        if self.rule == "rule2":
            return (length + self.betas[0]) / (1 + self.betas[1] * count)
        return length * (1 - self.epsilon * length) if self.rule == "rule1" else length


class DualSCA(SCA):
    """SCA whose users answer to common prices for the shared limits."""

    advance = steps.dual_round


class PrimalSCA(SCA):
    """SCA whose users each get a share of the limits, so that even the inner iterates are feasible."""

    advance = steps.primal_round


class CentralisedSCA(SCA):
    """SCA that solves each subproblem for all users at once."""

    advance = steps.centralised_round
    backend = "native"

    def respond(self, sub: Subproblem, mu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self.backend == "native":
            return super().respond(sub, mu)
        x, prices = minimise_with_layer(sub)
        return with_gradient_of(sub.model.restore(x), x), prices.detach(), torch.ones_like(mu)
