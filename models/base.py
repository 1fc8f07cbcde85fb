"""The base class of learned precoders."""

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchsec.core.errors import InputError, collected_warnings
from torchsec.core.method import Outcome
from torchsec.core.origin import is_ours, shipped_ancestor
from torchsec.core.problem import Problem, with_precision
from torchsec.core.registry import entry_for
from torchsec.core.solver import Solver
from torchsec.core.transforms import with_state
from torchsec.modelling import Program
from torchsec.models.coverage import Coverage


class Trial(NamedTuple):
    """An answer in training, which nothing has repaired."""

    solution: Any
    value: Tensor
    # The sum of the relative violations, [B].
    shortfall: Tensor


class Model(Solver):
    """A solver with parameters to train.

    Args:
        init_args: the arguments that build this architecture again. They are saved as JSON with the weights.

    Attributes:
        notes: what was saved with the weights, such as the config and the measured result.

    Example:
        >>> import torchsec as ts
        >>> ts.solver("mimo-wiretap", "learned").notes["config"]["problem"]
        'mimo-wiretap'
    """

    # Whether weights trained on one of the classes in `problem_type` also serve the others.
    transfers: ClassVar[bool] = False
    # What a config's `train` section has by default, where the usual values would not suit it.
    training_defaults: ClassVar[dict[str, Any]] = {}
    # The axes whose length makes no difference to it.
    free_axes: ClassVar[tuple[str, ...]] = ()

    def __init__(self, init_args: dict[str, Any], **options: Any) -> None:
        super().__init__(**options)
        self.init_args = init_args
        self.notes: dict[str, Any] = {}
        self.coverage: Coverage | None = None

    def adapt(self, problem: Problem) -> None:
        """Called with a sample before training, for a model whose shape depends on the problem's."""

    def prediction(self, problem: Any, start: Any = None) -> Any:
        """The solution that `export` keeps: that of `run`, short of any repair that loops until it is done."""
        return self.run(problem, start).solution

    def take_fixed_parts(self, earlier: "Model") -> None:
        """From a model that the same config built, perhaps when the shipped weights were others."""

    def trial(self, problem: Any) -> Trial | None:
        """For a model that learns to meet the constraints itself. Any other is trained on its `Result`."""
        return None

    def serves_too(self, trained_on: str, problem: Problem) -> bool:
        return self.transfers

    def completed_state(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """The weights from a file, with any that a later release added."""
        return state

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        own = {name.removeprefix(prefix): x for name, x in state.items() if name.startswith(prefix)}
        state.update({prefix + name: x for name, x in self.completed_state(own).items()})
        super()._load_from_state_dict(state, prefix, *others)

    def check(self, problem: Any) -> None:
        super().check(problem)
        shipped = shipped_ancestor(type(problem))
        kinds = self.problem_type if isinstance(self.problem_type, tuple) else (self.problem_type,)
        is_general = Problem in kinds or Program in kinds
        if not is_general and getattr(problem, "variables", {}).keys() != getattr(shipped, "variables", {}).keys():
            raise InputError(f"problem: {type(self).__name__} knows only the variables of {shipped.__name__}")
        if self.coverage is not None:
            transfers = self.serves_too(self.coverage.problem, problem)
            self.coverage.check(problem, transfers, self.free_axes, self._kept_share)

    @torch.no_grad()
    def _kept_share(self, problem: Problem) -> float | None:
        """Its share of the default solver's mean, over that in validation. None if that cannot be measured."""
        tried, entry = with_state(self, Tensor.detach).eval(), entry_for(problem)
        tried.coverage, tried.history = None, False
        try:
            with collected_warnings():
                ours, best = tried(problem).value, entry.solvers[entry.default]()(problem).value
        except InputError:
            return None
        solvable = best.isfinite()
        share = share_of_best(problem, ours[solvable], best[solvable]).nan_to_num(1.0).item()
        return share / min(max(self.notes.get("validation_share", 1.0), 1e-9), 1.0)

    def solve_batch(self, problem: Problem, init: Any, progress: Any) -> tuple[Tensor, Outcome]:
        """The work is done in double precision and on the problem's device, however the weights are kept."""
        if all(x.dtype.to_real() == torch.float64 and x.device == problem.device for x in self.parameters()):
            return super().solve_batch(problem, init, progress)
        buffers = {id(buffer) for buffer in self.buffers()}
        cast: list[tuple[Tensor, Tensor]] = []

        def for_work(tensor: Tensor) -> Tensor:
            if not (tensor.is_floating_point() or tensor.is_complex()):
                return tensor.to(problem.device)
            cast.append((tensor, with_precision(tensor.to(problem.device), torch.float64)))
            return cast[-1][1]

        answer = Solver.solve_batch(with_state(self, for_work, _is_users_model), problem, init, progress)
        for kept, used in cast if self.training else ():
            if id(kept) in buffers:
                kept.copy_(used.detach())
        return answer


def share_of_best(problem: Problem, ours: Tensor, best: Tensor) -> Tensor:
    """The ratio of the means over the instances that were solved, times the share of those."""
    solved = ours.isfinite()
    value, reference = ours[solved].sum(), best[solved].sum()
    ratio = reference / value if problem.minimise else value / reference
    return ratio.where(value != reference, 1.0) * solved.double().mean()


def _is_users_model(module: nn.Module) -> bool:
    """Such a model has chosen its own precision."""
    return isinstance(module, Model) and not is_ours(type(module).run)
