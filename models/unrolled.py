"""DCA, GQMP and SCA with a fixed number of steps, and with what they leave open learned."""

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsec.algorithms.dca import DCA
from torchsec.algorithms.gqmp.split import GQMPSplit
from torchsec.algorithms.sca.solvers import MultiuserProblem
from torchsec.algorithms.sca.split import SCASplit
from torchsec.algorithms.unrolled import FEATURES, Controls, Unrolled
from torchsec.convex.layer import BACKENDS
from torchsec.core.errors import InputError, check_choice, check_count
from torchsec.core.linalg import outer
from torchsec.core.method import Outcome
from torchsec.core.problem import Problem
from torchsec.core.status import Status
from torchsec.models import storage
from torchsec.models.base import Model
from torchsec.models.building import build, describe
from torchsec.models.generic import as_model
from torchsec.models.layers import Cell, schedule, softly_within
from torchsec.models.precoding import LearnedStarts
from torchsec.models.wiretap import least_power
from torchsec.problems import MimoWiretap, OFDMAJamming, WiretapMinPower
from torchsec.problems.multiuser.dca import LogSplit
from torchsec.problems.precoding.base import Precoding
from torchsec.problems.wiretap.beams import start_factor, typical_stream_power
from torchsec.problems.wiretap.dca import WiretapDCA
from torchsec.problems.wiretap.link import Link, in_row_space
from torchsec.problems.wiretap.min_power import DCAMinPower
from torchsec.problems.wiretap.model import Covariance
from torchsec.solvers import dc

_SHIPPED_START = "learned"
# A step that is too bold spoils all later ones, so the network must learn more slowly than the schedules.
_OUTPUT_SCALE = 0.25


class UnrolledModel(Model):
    """A subclass gives its split, and each layer's boldness and relaxation. A small recurrent network corrects both."""

    # Run only this many of the layers.
    steps: int | None = None

    def __init__(self, layers: int, backend: str, width: int, start: Any, **options: Any) -> None:
        self.layers, self.backend = check_count("layers", layers, 1), check_choice("backend", backend, BACKENDS)
        super().__init__({"layers": layers, "backend": backend, "width": check_count("width", width, 1)}, **options)
        vars(self)["_given_start"] = start

    def _add_networks(self) -> None:
        """These come after a subclass's own parameters, which are all that release 0.1 stored."""
        width, given = self.init_args["width"], vars(self).pop("_given_start")
        self.network = Cell(FEATURES, width, width, 3, self.layers)
        self.start: Model | None = None
        self.init_args["start"] = _SHIPPED_START if isinstance(given, str) and given == _SHIPPED_START else None
        if given is not None and self.init_args["start"] is None:
            self._take_start(as_model(given) if isinstance(given, nn.Module) else build(given, "start"))

    def _take_start(self, model: Model) -> None:
        self.start, self.init_args["start"] = model, describe(model)

    def completed_state(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """An untrained network changes nothing, so a file without one keeps its values."""
        if any(name.startswith("network.") for name in state):
            return state
        return state | self.network.state_dict(prefix="network.")

    def take_fixed_parts(self, earlier: Model) -> None:
        if self.init_args["start"] == _SHIPPED_START and isinstance(earlier, UnrolledModel) and earlier.start:
            self._take_start(copy.deepcopy(earlier.start).requires_grad_(False))

    def adapt(self, problem: Problem) -> None:
        if self.init_args["start"] == _SHIPPED_START:
            if problem.name not in storage.SHIPPED:
                raise InputError(f"start: there is no shipped model for {problem.name}")
            self.start = storage.load(storage.SHIPPED[problem.name]).requires_grad_(False)
            self.start.coverage = None
        if self.start is not None:
            self.start.adapt(problem)
            self._take_start(self.start)

    def train(self, mode: bool = True) -> Any:
        """A start that does not learn behaves as it will in use."""
        super().train(mode)
        if self.start is not None and not any(x.requires_grad for x in self.start.parameters()):
            self.start.eval()
        return self

    def split(self, problem: Problem) -> type[DCA]:
        raise NotImplementedError

    def schedules(self) -> tuple[Tensor, Tensor]:
        """Each layer's boldness and relaxation."""
        raise NotImplementedError

    def own_start(self, problem: Any) -> Any:
        return None

    def first(self, like: Tensor) -> Controls:
        hidden = like.new_zeros(len(like), self.init_args["width"])
        return Controls(torch.ones_like(like), torch.zeros_like(like), self.schedules()[0][0].expand_as(like), hidden)

    def next(self, layer: int, features: Tensor, hidden: Tensor) -> Controls:
        hidden, outputs = self.network(layer, list(features.unbind(1)), hidden, hidden)
        further, ahead, bolder = _OUTPUT_SCALE * outputs
        boldness, relaxation = self.schedules()
        boldness = boldness[min(layer + 1, self.layers - 1)] * softly_within(bolder, 8).exp()
        return Controls(relaxation[layer] * softly_within(further, 6).exp(), softly_within(ahead, 4), boldness, hidden)

    def method(self, problem: Problem) -> DCA:
        steps = self.layers if self.steps is None else min(self.steps, self.layers)
        options = {"backend": self.backend, "history": self.history, "seed": self.seed, "backward": "unroll"}
        keeps_best = self.start is not None and not self.training
        rule = partial(Unrolled, controller=self, keeps_best=keeps_best)
        return self.split(problem)(rule=rule, steps=steps, **options)

    def check(self, problem: Any) -> None:
        if isinstance(problem, Problem) and self.init_args["start"] == _SHIPPED_START:
            self.adapt(problem)
        super().check(problem)
        self.method(problem).check(problem)
        if self.start is not None:
            self.start.check(problem)

    def footprint(self, problem: Problem) -> int:
        return self.method(problem).footprint(problem) + (0 if self.start is None else self.start.footprint(problem))

    def first_solution(self, problem: Any, start: Any) -> Any:
        if start is not None:
            return start
        return self.own_start(problem) if self.start is None else self.start.run(problem, None).solution

    def run(self, problem: Any, start: Any) -> Outcome:
        return _without_claims(self.method(problem).run(problem, self.first_solution(problem, start)))


def _without_claims(outcome: Outcome) -> Outcome:
    assert outcome.status is not None
    return outcome._replace(status=outcome.status.masked_fill(outcome.status <= Status.STALLED, Status.FEASIBLE))


class UnrolledDCA(UnrolledModel):
    """A few steps of DCA, for any problem that `dca` solves. Before training it equals `dca` with that many steps.

    Each layer extrapolates, takes the convex step with a learned curvature or weight on the tangent, and relaxes it:

        y = x + β·(x − x_previous),    x⁺ = project(y + ω·(step(y; ρ/c) − y))

    A small network corrects β, c and ω for each instance from the lengths, angles and gains of the steps so far. So
    it runs at any size. `Result.iterations` is the number of layers.

    Args:
        layers: the number of steps.
        backend: `"native"` or `"cvxpylayers"`, for the convex step.
        width: the number of hidden features.
        start: a model for the first point, or its `class_path` and `init_args`, which is trained along. `"learned"`
            takes a fixed copy of the shipped one. With a start, the answer is the best iterate. Without, the steps
            begin where `dca` does, and on the wiretap channel learn the power at which its eigenbeams are taken.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("df-relay").scenario().sample(4)
        >>> ts.solve(problem, UnrolledDCA(layers=3)).iterations
        tensor([3, 3, 3, 3])
    """

    problem_type = tuple(dc.DCA.serves)
    calls_autograd = True

    def __init__(
        self, layers: int = 2, backend: str = "native", width: int = 16, start: Any = None, **options: Any
    ) -> None:
        super().__init__(layers, backend, width, start, **options)
        self.log_stream_power = nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.log_tangent_weight, self.log_relaxation = schedule(layers, 0.0), schedule(layers, 0.0)
        self._add_networks()

    def serves_too(self, trained_on: str, problem: Problem) -> bool:
        return {trained_on, problem.name} == {MimoWiretap.name, WiretapMinPower.name}

    def split(self, problem: Problem) -> Any:
        method = dc.DCA(backend=self.backend).method_class(type(problem))
        return WiretapDCA if method is DCAMinPower else method

    def schedules(self) -> tuple[Tensor, Tensor]:
        return self.log_tangent_weight.exp(), self.log_relaxation.exp()

    def _on_link(self, problem: Problem, link: Link, start: Covariance | None) -> Outcome:
        if start is None:
            factor = start_factor(link, typical_stream_power(link) * self.log_stream_power.exp())
            start = Covariance(link.to_physical(outer(factor)))
        return _without_claims(self.method(problem).run_prepared(link, start))

    def run(self, problem: Any, start: Any) -> Outcome:
        if self.split(problem) is not WiretapDCA:
            return super().run(problem, start)
        if isinstance(problem, MimoWiretap):
            return self._on_link(problem, in_row_space(problem.link()), self.first_solution(problem, start))
        return least_power(problem, lambda link: self._on_link(problem, link, None).solution.covariance)


class UnrolledGQMP(UnrolledModel):
    """A few steps of GQMP from a learned start, each extrapolated and relaxed as in `UnrolledDCA`.

    Args:
        layers, backend, width, start: as for `UnrolledDCA`. Without a start, it learns one precoder to begin from.

    Example:
        >>> import torchsec as ts
        >>> ts.solve(ts.configs.load("secure-multicast").scenario().sample(2), UnrolledGQMP(layers=1)).iterations
        tensor([1, 1])
    """

    problem_type = Precoding
    calls_autograd = True

    def __init__(
        self, layers: int = 2, backend: str = "native", width: int = 16, start: Any = None, **options: Any
    ) -> None:
        super().__init__(layers, backend, width, start, **options)
        self.log_relaxation, self.starts = schedule(layers, 0.0), LearnedStarts(1)
        self._add_networks()

    def split(self, problem: Problem) -> type[DCA]:
        return GQMPSplit

    def schedules(self) -> tuple[Tensor, Tensor]:
        return torch.ones_like(self.log_relaxation), self.log_relaxation.exp()

    def own_start(self, problem: Precoding) -> Any:
        program = problem.model()
        return problem.from_matrix(program.transform @ program.matrix(self.starts(problem, program)))


class UnrolledSCA(UnrolledModel):
    """A few steps of centralised SCA, each with a learned length and a learned weight on its linearised part.

    For OFDMA jamming the steps are also extrapolated, as in `UnrolledDCA`.

    Args:
        layers, backend, width, start: as for `UnrolledDCA`.

    Example:
        >>> import torchsec as ts
        >>> ts.solve(ts.configs.load("ofdma-jamming").scenario().sample(2), UnrolledSCA(layers=1)).iterations
        tensor([1, 1])
    """

    problem_type = MultiuserProblem
    calls_autograd = True

    def __init__(
        self, layers: int = 2, backend: str = "native", width: int = 16, start: Any = None, **options: Any
    ) -> None:
        super().__init__(layers, backend, width, start, **options)
        self.log_tangent_weight, self.logit_length = schedule(layers, 0.0), schedule(layers, 3.0)
        self._add_networks()

    def split(self, problem: Problem) -> type[DCA]:
        return LogSplit if isinstance(problem, OFDMAJamming) else SCASplit

    def schedules(self) -> tuple[Tensor, Tensor]:
        return self.log_tangent_weight.exp(), self.logit_length.sigmoid()
