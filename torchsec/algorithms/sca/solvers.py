"""Best-response SCA: Algorithms 1 to 3 of Alvarado, Scutari and Pang, and their primal decomposition."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.sca import steps
from torchsec.algorithms.sca.conic import minimise_with_layer
from torchsec.algorithms.sca.model import Model, Subproblem
from torchsec.convex.layer import BACKENDS
from torchsec.core.errors import InputError, check_choice, check_count, check_number
from torchsec.core.iterative import IterativeSolver
from torchsec.core.loop import Verdict
from torchsec.core.problem import Problem
from torchsec.core.result import SolutionT
from torchsec.core.tree import detach, needs_gradient, with_gradient_of


class MultiuserProblem(Problem[SolutionT]):
    """A problem that best-response SCA can solve."""

    @abstractmethod
    def _model(self) -> Model: ...

    @abstractmethod
    def _encode(self, solution: SolutionT | None) -> Tensor:
        """The model's point for a feasible solution, or for an even allocation."""

    def _first_point(self, start: SolutionT | None) -> Tensor:
        return self._encode(start)

    @abstractmethod
    def _decode(self, x: Tensor) -> SolutionT: ...

    @abstractmethod
    def _prices(self, prices: Tensor) -> Tensor:
        """The model's prices, in units of the value for each unit of a shared limit."""


class Task(NamedTuple):
    """The problem stays whole while finished instances leave, so `rows` says which remain."""

    model: Model
    rows: Tensor
    problem: Any

    @classmethod
    def of(cls, problem: MultiuserProblem) -> "Task":
        model = problem._model()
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


class PricedSolver(IterativeSolver):
    """What the solvers with prices and an inner loop share."""

    problem_type: ClassVar[type[Problem]] = MultiuserProblem  # type: ignore[type-abstract]
    calls_autograd = True

    def prepare(self, problem: Any) -> Any:
        return Task.of(problem)

    def terminate(self, data: Any, state: State, local: None) -> Verdict:
        problem = data.remaining()
        return Verdict(problem._value(problem._decode(state.x)), state.error)

    def output(self, data: Any, state: State) -> Any:
        return data.remaining()._decode(state.x)

    def details(self, data: Any, state: State) -> dict[str, Tensor]:
        return {"prices": data.remaining()._prices(state.prices).detach(), "inner_iterations": state.rounds.long()}


class SCA(PricedSolver):
    """Move part of the way to the users' best response, again and again. `tol` is on the distance to that response.

    Args:
        proximal: τ, the weight of ½‖step‖² in each subproblem.
        rule: the step length γ is `"constant"`, or diminishes by the paper's `"rule1"` (12) or `"rule2"` (13).
        step_size: the first γ.
        epsilon: ε of rule 1.
        betas: β1 and β2 of rule 2.
        inexact: solve each subproblem only roughly at first, and more exactly as the steps go on.
        max_inner: the most rounds spent on one subproblem. The iterates are feasible however few they are.
    """

    default_tol = 1e-4
    default_max_steps = 300
    patience = 20
    advance: ClassVar[steps.Round]

    def __init__(
        self,
        *,
        proximal: float = 1e-2,
        rule: str = "rule1",
        step_size: float = 1.0,
        epsilon: float = 1e-2,
        betas: tuple[float, float] = (1e-6, 1e-4),
        inexact: bool = False,
        max_inner: int = 200,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.proximal, self.inexact = check_number("proximal", proximal, above=0), bool(inexact)
        self.rule = check_choice("rule", rule, ("constant", "rule1", "rule2"))
        self.step_size, self.epsilon = _share("step_size", step_size), _share("epsilon", epsilon)
        if (
            not isinstance(betas, tuple | list)
            or len(betas) != 2
            or _share("betas", betas[0]) > _share("betas", betas[1])
        ):
            raise InputError(f"betas: expected (β1, β2) with β1 ≤ β2, got {betas!r}")
        self.betas, self.max_inner = tuple(betas), check_count("max_inner", max_inner, 1)

    def footprint(self, problem: MultiuserProblem) -> int:
        users, size = problem._stand_in()._encode(None).shape[1:]
        return 256 * users * size**2

    def init(self, data: Task, start: Any) -> State:
        return State.first(data.problem._first_point(start), torch.zeros_like(data.model.limit), self.step_size)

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


def _share(name: str, value: float) -> float:
    if check_number(name, value, above=0) > 1:
        raise InputError(f"{name}: must be at most 1, got {value}")
    return float(value)


class DualSCA(SCA):
    """SCA whose users answer to common prices for the shared limits. Its options are those of `SCA`."""

    advance = steps.dual_round


class PrimalSCA(SCA):
    """SCA whose users each get a share of the limits, so that even the inner iterates are feasible."""

    advance = steps.primal_round


class CentralisedSCA(SCA):
    """SCA that solves each subproblem for all users at once.

    Args:
        backend: `"native"` or `"cvxpylayers"`.
    """

    advance = steps.centralised_round

    def __init__(self, *, backend: str = "native", **options: Any) -> None:
        super().__init__(**options)
        self.backend = check_choice("backend", backend, BACKENDS)

    def respond(self, sub: Subproblem, mu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self.backend == "native":
            return super().respond(sub, mu)
        x, prices = minimise_with_layer(sub)
        return with_gradient_of(sub.model.restore(x), x), prices.detach(), torch.ones_like(mu)


SOLVERS = {"sca-dual": DualSCA, "sca-primal": PrimalSCA, "sca-centralised": CentralisedSCA}
