"""A light learned precoder for any statement that has beams, covariances or transmit powers."""

import copy
import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchsec.core.errors import InputError, check_count
from torchsec.core.method import Outcome
from torchsec.core.problem import Problem
from torchsec.modelling import Program
from torchsec.modelling.instance import VARIABLE
from torchsec.modelling.statement import Traced, by_statement, trace
from torchsec.modelling.surrogate.beam_step import (
    EdgeControls,
    GradientControls,
    Iteration,
    PriceControls,
    StreamControls,
    squashed,
)
from torchsec.modelling.surrogate.decomposition import Decomposition
from torchsec.modelling.surrogate.first_point import first_point
from torchsec.modelling.surrogate.instances import Instances, instances_of, projected_where_violated, starting_point
from torchsec.modelling.surrogate.multipliers import ConstraintControls, KinkControls
from torchsec.modelling.surrogate.streams import Edges, Streams
from torchsec.models import beam_features as features
from torchsec.models.base import Model, Trial
from torchsec.models.layers import linear, observed, steering
from torchsec.problems import BoundedCSI, ImperfectCSI
from torchsec.problems.uncertain import Uncertain

_LAYERS, _LAYERS_FOR_STREAMS_ALONE = 8, 4
# A bias is one number, and a weight adds up many, so the biases need longer steps to keep up.
_BIAS_SCALE = 3.0
# The draws from which the errors' mean powers are found, and the least on which training values a design.
_ERROR_DRAWS, _TRAINING_DRAWS = 8, 64
# Training aims this far inside each constraint. Below the second share of a floor, its logarithm turns linear.
_MARGIN, _KNEE = 0.005, 1e-3


def _affine(weight: Tensor, bias: Tensor, x: Tensor) -> Tensor:
    """For x [..., inputs, B]."""
    weight, bias = weight.float(), bias.float()[:, None]
    return torch.addmm(bias, weight, x) if x.ndim == 2 else torch.baddbmm(bias, weight.expand(len(x), -1, -1), x)


class _Dense(nn.Module):
    """It reads features, in single precision, and hidden states. Each layer has a bias of its own."""

    def __init__(self, inputs: int, width: int, layers: int) -> None:
        super().__init__()
        self.shared, self.clock = linear(inputs, width), nn.Parameter(torch.zeros(layers, width, dtype=torch.float64))

    def forward(self, layer: int, hidden: Tensor, seen: list[Tensor] | None = None) -> Tensor:
        if seen:
            own = torch.stack([observed(x).float() for x in seen], -2)
            hidden = torch.cat([own, hidden.expand(*own.shape[:-2], -1, -1)], -2)
        return _affine(self.shared.weight, self.shared.bias + self.clock[layer], hidden)


class _Head(nn.Module):
    """It starts at zero. Its last weights are common to all layers."""

    def __init__(self, width: int, controls: Any, layers: int) -> None:
        super().__init__()
        self.controls, count = controls, len(controls._fields)
        self.weight = nn.Parameter(torch.zeros(layers + 1, count, width, dtype=torch.float64))
        self.bias = nn.Parameter(torch.zeros(layers + 1, count, dtype=torch.float64))

    def forward(self, layer: int, hidden: Tensor, clips: bool) -> Any:
        outputs = _affine(
            self.weight[layer] + self.weight[-1], _BIAS_SCALE * (self.bias[layer] + self.bias[-1]), hidden
        )
        outputs = steering(outputs.movedim(-1, 0), keeps_scale=True).movedim(0, -1) if clips else outputs
        return self.controls(*squashed(outputs, 6).double().unbind(-2))


def _neighbourhoods(edges: Edges) -> tuple[Tensor, Tensor]:
    """The edges [received, G] of each stream, at each receiver, and of the whole; and the means [G, received]."""
    members = torch.cat([edges.of_streams[: edges.received], edges.at_receivers], 1)
    members = nn.functional.pad(members, (0, 1), value=1.0).float()
    return members, (members / members.sum(0).clamp(min=1e-9)).T


def _stated(problem: Any) -> Any:
    return problem.problem if isinstance(problem, Uncertain) else problem


def _streams(problem: Program) -> Streams:
    one = (problem.flatten()[:1] if problem.batch_shape.numel() else problem.stand_in()).in_double()
    return Streams.of(Decomposition.of(trace(one), one, False), one)


def obstacle(problem: Problem) -> str | None:
    """Why `BeamNetwork` cannot serve this problem."""
    if not (isinstance(stated := _stated(problem), Program) and stated.has_statement()):
        return f"{type(stated).__name__} has a value or a set that is not that of a statement"
    if not _streams(stated).received_sources:
        return "the statement has no received power that is quadratic in a beam, or linear in a covariance or a power"
    return None


def drawback(problem: Any) -> str | None:
    """Why it cannot, or would do badly. It has no step for an auxiliary variable, such as a share of a rate."""
    if reason := obstacle(problem):
        return reason
    idle = [name for name in problem.free_variables() if VARIABLE + name not in _streams(problem).received_sources]
    return f"the variable {idle[0]!r} has no part in any received power" if idle else None


class BeamNetwork(Model):
    """A light learned precoder for any `Program` with beams, covariances or transmit powers, also under errors.

    Each pair of a receiver and a stream is an edge of a graph, with the slope of the Lagrangian in the power that
    arrives there. In each layer a small network scales those slopes. Each stream then solves one linear system of the
    size of its antennas, as in WMMSE, and gets its power from the network. Phases and positions take a gradient step,
    and the multipliers of floors and caps a step of ascent. So it runs at any size, and ignores the units and the
    order along every axis, up to the single precision of the network.

    Its answer is feasible, or else has the status `NOT_FOUND`. `Result.iterations` is the number of layers.

    Args:
        layers: the number of steps. By default 4 where there are only streams and budgets, and otherwise 8.
        width: the number of hidden features.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("secrecy-efficiency").scenario().sample(2)
        >>> ts.solve(problem, BeamNetwork()).status_counts()
        {<Status.FEASIBLE: 1>: 2}
    """

    problem_type = (Program, ImperfectCSI, BoundedCSI)
    has_slow_first_call = True
    training_defaults: ClassVar = {
        "steps": 600,
        "batch_size": 128,
        "learning_rate": 8e-3,
        "validation_size": 256,
        "validate_every": 100,
    }

    def __init__(self, layers: int | None = None, width: int = 16, **options: Any) -> None:
        layers = layers if layers is None else check_count("layers", layers, 1)
        super().__init__({"layers": layers, "width": check_count("width", width, 1)}, **options)
        self.layers, self.width, count = layers, width, layers or _LAYERS

        def dense(further: int = 0) -> _Dense:
            return _Dense(width + further, width, count)

        self.read_edges, self.mix_edges = dense(features.OF_EDGES), dense()
        self.from_streams, self.from_receivers, self.from_all = dense(), dense(), dense(features.OVERALL)
        self.read_streams, self.mix_streams = dense(features.OF_STREAMS), dense()
        self.read_constraints, self.mix_constraints = dense(features.OF_CONSTRAINTS), dense()
        self.read_gradients = dense(features.OF_GRADIENTS)
        self.on_edges, self.on_streams = _Head(width, EdgeControls, count), _Head(width, StreamControls, count)
        self.on_kinks, self.on_prices = _Head(width, KinkControls, count), _Head(width, PriceControls, count)
        self.on_constraints = _Head(width, ConstraintControls, count)
        self.on_gradients = _Head(width, GradientControls, count)

    def check(self, problem: Any) -> None:
        super().check(problem)
        if reason := obstacle(problem):
            raise InputError(f"problem: BeamNetwork cannot serve it, because {reason}")

    def footprint(self, problem: Any) -> int:
        stated = _stated(problem)

        def of_a_step(_: Decomposition) -> int:
            return _streams(stated).footprint(self.width) + problem.value_bytes()

        return Decomposition.footprint(stated, False, of_a_step)

    def kept_steps(self) -> int:
        return 4 * (self.layers or _LAYERS)

    def _layer_count(self, streams: Streams) -> int:
        return self.layers or (_LAYERS if streams.others or len(streams.soft) else _LAYERS_FOR_STREAMS_ALONE)

    def _iterate(self, state: Iteration) -> None:
        (members, means), layers = _neighbourhoods(state.edges), self._layer_count(state.streams)
        count, batch = state.norms.shape
        on_edges, overall = members.new_zeros(len(members), self.width, batch), members.new_zeros(self.width, batch)
        # Steps of phases give some instances wild gradients. But clipping those would hide a rare missed constraint.
        clips = bool(state.streams.others) and not len(state.streams.soft)

        def control(head: _Head, hidden: Tensor) -> Any:
            return head(layer, hidden, clips)

        for layer in range(layers):
            state.progress, constraints = layer / (layers - 1) if layers > 1 else 1.0, None
            state.evaluate()
            if len(state.streams.soft):
                hidden = silu(self.read_constraints(layer, overall, features.of_constraints(state)))
                constraints = control(self.on_constraints, silu(self.mix_constraints(layer, hidden)))
            state.weigh(control(self.on_kinks, overall), constraints)
            state.linearise()

            hidden = silu(self.read_edges(layer, on_edges, features.of_edges(state)))
            pooled = (means @ hidden.flatten(1)).unflatten(1, (-1, batch))
            overall = self.from_all(layer, pooled[-1], features.overall(state))
            messages = (
                self.from_streams(layer, pooled[:count]),
                self.from_receivers(layer, pooled[count:-1]),
                overall[None],
            )
            on_edges = silu(self.mix_edges(layer, hidden).flatten(1).addmm(members, torch.cat(messages).flatten(1)))
            on_streams, on_edges = (x.unflatten(1, (-1, batch)) for x in (means[:count] @ on_edges, on_edges))
            overall = silu(overall) + on_streams.mean(0)
            state.reweigh(control(self.on_edges, on_edges), control(self.on_prices, overall))

            for name in state.gradients:
                direction, seen = features.of_gradient(state, name)
                state.move_other(
                    name, direction, control(self.on_gradients, silu(self.read_gradients(layer, overall, seen)))
                )
            state.aim()
            hidden = silu(self.read_streams(layer, on_streams + overall, features.of_streams(state)))
            state.move_streams(control(self.on_streams, silu(self.mix_streams(layer, hidden))))

    def _answer(self, problem: Any, start: Any, measures: bool) -> tuple[Any, Tensor]:
        """The solution, and if it `measures` that, how far it is from meeting its constraints with a margin."""
        errors = problem.typical_errors(_ERROR_DRAWS) if isinstance(problem, Uncertain) else {}

        def alike(traced: Traced, part: Program, given: Any, *own: Tensor) -> tuple[Any, Tensor]:
            streams = Streams.of((data := instances_of(traced, part, False)).form, part)
            first = _start(streams, data, part, self.seed) if given is None else data.encode(given)
            state = Iteration(streams, data, first)
            if errors:
                state.expect_errors(
                    [dict(zip(errors, x, strict=True)) for x in zip(*(x.unbind(1) for x in own), strict=True)]
                )
            self._iterate(state)
            solution = part.solution_type(**{k: part.typed(k, x) for k, x in part.held().items()}, **state.solution())
            return solution, _shortfall(state) if measures and len(state.streams.soft) else 0 * first[:, 0]

        return by_statement(alike, _stated(problem), start, *errors.values())

    def prediction(self, problem: Any, start: Any = None) -> Any:
        return self._answer(problem, start, False)[0]

    def trial(self, problem: Any) -> Trial:
        solution, shortfall = self._answer(problem, None, True)
        if isinstance(problem, Uncertain) and problem.uncertain_constraints:
            excess: Any = problem._constraints(solution)
            shortfall = shortfall + (excess + _MARGIN).relu().log1p().sum(1)
        if isinstance(problem, ImperfectCSI):
            problem, outage = copy.copy(problem), problem.outage_probability or 0.5
            problem.draws = min(problem.draws, max(_TRAINING_DRAWS, math.ceil(10 / min(outage, 1 - outage))))
        return Trial(solution, problem._value(solution), shortfall)

    def run(self, problem: Any, start: Any) -> Outcome:
        solution, streams = self.prediction(problem, start), _streams(stated := _stated(problem))
        if not streams.form.has_only_budgets or not all(x.is_definite for x in streams.form.budgets):
            solution = projected_where_violated(
                problem if getattr(problem, "uncertain_constraints", ()) else stated, solution
            )
        return Outcome(
            solution, iterations=torch.full((len(problem),), self._layer_count(streams), device=problem.device)
        )


def _start(streams: Streams, data: Instances, problem: Program, seed: int) -> Tensor:
    """For the seed 0, a matrix would have equal columns, which no step could part."""
    first = starting_point(data, problem, seed + 1)
    if not streams.others:
        return first
    places = torch.as_tensor(data.form.coordinates_of(streams.others), device=first.device)
    return first.index_copy(1, places, first_point(data.form, problem, seed, first).index_select(1, places))


def _shortfall(state: Iteration) -> Tensor:
    """In logarithms, so that sending nothing is no cheap way out of a floor."""
    state.evaluate()
    violations = (state.multipliers.violations + _MARGIN).relu()
    of_floors = math.asinh(1 / _KNEE) - ((1 - violations) / _KNEE).asinh()
    return of_floors.where(state.form.is_floor[state.streams.soft, None], violations.log1p()).sum(0)
