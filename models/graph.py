"""One learned precoder for every `Program`."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchsec.core.errors import check_count
from torchsec.core.method import Outcome
from torchsec.core.tree import repeat
from torchsec.modelling import Program
from torchsec.modelling.statement import Traced, by_statement
from torchsec.modelling.surrogate import newton
from torchsec.modelling.surrogate.decomposition import Decomposition
from torchsec.modelling.surrogate.instances import (
    Instances,
    check_is_stated,
    instances_of,
    projected_where_violated,
    starting_point,
)
from torchsec.modelling.surrogate.measures import Measures
from torchsec.models.base import Model
from torchsec.models.layers import is_steadied, linear, observed, softly_within, steering
from torchsec.models.members import FEATURES, KINDS, Members, features

# For each entry of a variable, each term and each row.
_OUTPUTS = 3
# A schedule is one number, and a head adds up many, so the schedules need longer steps to keep up.
_SCHEDULE_SCALE = 4.0
# The first layers choose among local optima, of which a gradient knows nothing, so the network has less say there.
_FIRST_FREEDOM = 0.1
_RESTORING_STEPS = 3
# Where variables multiply each other, one start in ten gives up a user that the optimum serves.
_MANY_STARTS = 3
# Discrete phases are rounded after this share of the layers, and the rest fit the other variables to them.
_ROUNDING_SHARE = 0.7


class GraphPredictor(Model):
    """A learned precoder for any `Program`, derived from its statement.

    Each layer takes a damped Gauss-Newton step on all variables, within the linearised constraints. A graph network
    steers it: the damping, length and momentum of each entry, the weight and curvature of each received power, and the
    priority of each user and constraint. Entries exchange messages along the named axes, and with the powers and the
    constraints. So it runs at any size, and ignores the order along every axis and the units.

    Its answer is feasible, or else has the status `NOT_FOUND`. `Result.iterations` is the number of layers.

    Args:
        layers: the number of steps.
        width: the number of hidden features.
        starts: how many starts run, of which the best is returned. By default 3 where variables multiply each other,
            as beams and a surface do, and otherwise 1. Training runs one.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ofdm-wiretap").scenario().sample(2)
        >>> ts.solve(problem, GraphPredictor(layers=2)).status_counts()
        {<Status.FEASIBLE: 1>: 2}
    """

    problem_type = Program
    calls_autograd = has_slow_first_call = True
    training_defaults: ClassVar = {
        "steps": 160,
        "batch_size": 16,
        "learning_rate": 8e-3,
        "validation_size": 64,
        "validate_every": 40,
    }

    def __init__(self, layers: int = 12, width: int = 16, starts: int | None = None, **options: Any) -> None:
        starts = starts if starts is None else check_count("starts", starts, 1)
        super().__init__(
            {"layers": check_count("layers", layers, 1), "width": check_count("width", width, 1)}, **options
        )
        self.layers, self.width, self.starts, self.init_args["starts"] = layers, width, starts, starts
        self.descriptions = nn.Parameter(torch.randn(KINDS, width, dtype=torch.float64) / 2)
        self.clock = nn.Parameter(torch.zeros(layers, width, dtype=torch.float64))
        self.read, self.mix = linear(FEATURES, width), linear(2 * width, width)
        self.overall, self.think = linear(width, width), linear(width, width)
        # Of these two, the last entry is common to all layers.
        self.schedules = nn.Parameter(torch.zeros(layers + 1, KINDS, _OUTPUTS, dtype=torch.float64))
        self.heads = nn.ModuleList(linear(width, 3 * _OUTPUTS, zero=True) for _ in range(layers + 1))

    def check(self, problem: Any) -> None:
        super().check(problem)
        check_is_stated(problem, "GraphPredictor")

    def footprint(self, problem: Any) -> int:
        def of_a_step(form: Decomposition) -> int:
            members = form.width + form.term_count + form.row_count
            return self._start_count(form) * (newton.footprint(form) + 128 * self.width * members)

        return Decomposition.footprint(problem, False, of_a_step)

    def _start_count(self, form: Decomposition) -> int:
        return self.starts or (_MANY_STARTS if form.cut.multiplied else 1)

    def kept_steps(self) -> int:
        return 4 * self.layers

    def _passed(self, layer: int, members: Members, seen: Tensor, hidden: Tensor) -> Tensor:
        """The hidden features [B, members, width] after one round of messages."""
        near = members.neighbours @ ((members.means @ hidden) * self.descriptions[members.neighbourhood_kinds])
        own = self.read(seen) + self.descriptions[members.kinds] + self.clock[layer]
        mixed = own + self.mix(torch.cat([hidden, near], 2)) + self.overall(members.overall @ hidden)[:, None]
        return self.think(nn.functional.silu(mixed)).tanh()

    def _controls(self, layer: int, members: Members, hidden: Tensor) -> newton.Controls:
        outputs = (self.heads[layer](hidden) + self.heads[-1](hidden)).split(members.counts, 1)
        outputs = torch.cat([x.narrow(2, k * _OUTPUTS, _OUTPUTS) for k, x in enumerate(outputs)], 1)
        outputs = outputs + _SCHEDULE_SCALE * (self.schedules[layer] + self.schedules[-1])[members.kinds]
        freedom = _FIRST_FREEDOM + (1 - _FIRST_FREEDOM) * ((layer + 1) / self.layers) ** 2
        entries, terms, rows = steering(freedom * softly_within(outputs, 6)).movedim(2, 0).split(members.counts, 2)
        (damping, length, momentum), (weight, harmful, useful) = entries[..., members.entry_of], terms
        return newton.Controls(damping, length / 4, momentum / 2, weight / 2, harmful / 2, useful, rows[0] / 2)

    def _layers(self, data: Instances, y: Tensor) -> Tensor:
        members, state, frozen = Members.of(data.form), newton.first_state(data, y), None
        hidden, last_move, last = y.new_zeros(len(y), sum(members.counts), self.width), state.move, None
        for layer in range(self.layers):
            local = Measures.at(data, state.y)
            hidden = self._passed(
                layer, members, observed(features(data, state, last_move, local, last or local)), hidden
            )
            last_move, last, progress = state.move, local, (layer + (self.layers == 1)) / max(self.layers - 1, 1)
            state = newton.advance(data, state, local, self._controls(layer, members, hidden), progress, frozen)
            if layer == int(_ROUNDING_SHARE * self.layers):
                rounded, frozen = newton.on_levels(data, state.y)
                state = state._replace(y=rounded)
        for _ in range(0 if data.form.has_only_budgets else _RESTORING_STEPS):
            state = newton.restored(data, state, frozen)
        return state.y

    def prediction(self, problem: Any, start: Any = None) -> Any:
        def alike(traced: Traced, part: Program, given: Any) -> Any:
            data = instances_of(traced, part, False)
            count = 1 if is_steadied() and self.training else self._start_count(data.form)
            if given is not None:
                return data.solution(self._layers(data, data.encode(given)))
            points = [starting_point(data, part, self.seed * count + k) for k in range(count)]
            y = self._layers(many := repeat(data, count), torch.stack(points, 1).flatten(0, 1))
            return data.solution(newton.best_of(many, y, count) if count > 1 else y)

        return by_statement(alike, problem, start)

    def run(self, problem: Any, start: Any) -> Outcome:
        solution = projected_where_violated(problem, self.prediction(problem, start))
        return Outcome(solution, iterations=torch.full((len(problem),), self.layers, device=problem.device))
