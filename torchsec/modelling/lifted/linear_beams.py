"""MRT, ZF and RZF for any statement: each beam follows from its receiver's channel, and the rest is optimised.

The channel is read from the statement's own graph, so it moves with a surface's phases or an antenna's place.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.linalg import abs2
from torchsec.core.method import Method, Outcome
from torchsec.core.status import Status
from torchsec.core.tree import best_rows, detach, take
from torchsec.modelling.analysis import joined
from torchsec.modelling.caching import cached
from torchsec.modelling.choices import merits
from torchsec.modelling.default_search import DefaultSearch
from torchsec.modelling.graph import Graph
from torchsec.modelling.instance import VARIABLE
from torchsec.modelling.lifted.atoms import Rate, Ratio
from torchsec.modelling.lifted.host import on_host, one_instance
from torchsec.modelling.lifted.instances import instances_of
from torchsec.modelling.lifted.roots import roots_of
from torchsec.modelling.lifted.sides import all_sides, wishes
from torchsec.modelling.lifted.turns import form_of, obstacle, with_only
from torchsec.modelling.restating import as_stated, restated, subclass
from torchsec.modelling.statement import Traced, by_statement, trace
from torchsec.modelling.variables import Real

_RIDGE = "ridge_of_the_beams"
# It gives a channel of zero a beam of zero.
_LEAST = 1e-100


class Beams(NamedTuple):
    name: str
    places: np.ndarray  # [streams, antennas], among the variable's entries
    graph: Graph
    amplitudes: np.ndarray  # each stream's at its receiver, among the entries of the graph's outputs


def _beams_in(problem: Any, name: str) -> Beams | None:
    """With the other variables held. A stream's receiver is where its power alone should be large."""
    form = form_of(problem)
    roots = roots_of(instances_of(form, trace(problem), problem))
    (wanted, unwanted), sides = wishes(roots, True)[0].any(-1), all_sides(roots)
    noted = cast(Any, form.analysis.lowering).amplitudes
    interference = joined([x.arguments[1] for x in form.atoms if isinstance(x, Rate | Ratio)])
    is_signal = wanted & ~unwanted & ~np.isin(np.arange(form.size), interference)
    for atoms in (x for x, side in sides.pressed + sides.limited if isinstance(x, Rate) and side > 0):
        is_signal[atoms.arguments[2]] = True
    found: list[set[Any]] = [set() for _ in form.coordinates]
    for entry in np.intersect1d(np.flatnonzero(is_signal), form.sums):
        pairs = form.pairs_in(entry)
        if (
            len(pairs) == 2
            and all(a == b for _, a, b in pairs)
            and len(own := {(k, noted.get(a)) for k, a, _ in pairs}) == 1
        ):
            found[pairs[0][0]].add(own.pop()[1])
    sizes = {len(x) for x in form.coordinates}
    if any(len(x) != 1 or None in x for x in found) or len(sizes) != 1 or len(found) * min(sizes) != len(form.point):
        return None
    heard = [x.pop() for x in found]
    values = list(dict.fromkeys(value for value, _ in heard))
    firsts = dict(zip(values, np.cumsum([0, *(x.shape.numel() for x in values)]), strict=False))
    places, graph = np.stack(form.coordinates)[:, ::2] // 2, form.analysis.graph.giving(values)
    return Beams(name, places, graph, np.array([firsts[value] + place for value, place in heard]))


@cached(lambda traced, problem: (traced.statement, *problem.free_variables()))
def _beams(traced: Traced, problem: Any) -> Beams | None:
    names = [k for k, x in problem.free_variables().items() if x.is_complex and x.is_convex and not x.is_power]
    alone = ((with_only(problem, [name]), name) for name in names)
    return next(filter(None, (_beams_in(*x) for x in alone if not obstacle(x[0]))), None)


def _with_beams(beams: Beams, captured: dict[str, Tensor], is_matched: bool, problem: Any, x: Any) -> Any:
    """For one instance, whose variable holds each stream's power."""
    shape, (streams, antennas) = beams.graph.inputs[VARIABLE + beams.name].shape, beams.places.shape
    inputs, order = problem.stated_fields() | captured, torch.from_numpy(beams.places.argsort(None))
    inputs |= {VARIABLE + name: own for name, own in x._asdict().items()}

    def as_variable(rows: Tensor) -> Tensor:
        return rows.reshape(-1)[order].reshape(shape)

    def heard(row: Tensor) -> Tensor:
        outputs = beams.graph.run(inputs | {VARIABLE + beams.name: as_variable(row.expand(streams, antennas))})
        return torch.cat([own.reshape(-1) for own in outputs])[torch.from_numpy(beams.amplitudes)]

    # An amplitude is linear in the beam or in its conjugate, so one of these two parts is zero.
    eye = torch.eye(antennas, dtype=torch.complex128, device=problem.device)
    plain, turned = (torch.stack([heard(turn * row) for row in eye], 1) for turn in (1, 1j))
    h = (plain - 1j * turned) + (plain + 1j * turned).conj()
    if not is_matched:
        h = h * (streams / (abs2(h).sum() + _LEAST)).sqrt()
        h = torch.linalg.inv(h @ h.mH + getattr(problem, _RIDGE) * torch.eye(streams, device=problem.device)) @ h
    return x._replace(
        **{beams.name: as_variable(h.conj() * (getattr(x, beams.name) / (abs2(h).sum(1) + _LEAST)).sqrt()[:, None])}
    )


@cached(lambda traced, kind, beams, is_matched: (traced.statement, kind, beams.name, is_matched))
def _restated(traced: Traced, kind: Any, beams: Beams, is_matched: bool) -> Any:
    def design(self: Any, x: Any) -> Any:
        return _with_beams(beams, made.captured, is_matched, self, x)

    made: Any = subclass(
        kind,
        {_RIDGE: ()},
        objective=lambda self, x: as_stated(self, kind).objective(design(self, x)),
        constraints=lambda self, x: as_stated(self, kind).constraints(design(self, x)),
        sufficient_ranks=lambda _: {},
    )
    made.design = design
    return made


class LinearBeams(Method):
    # Each is tried, as a share of the mean of the channels' gains. With none, the beams are matched to the channels.
    ridges: tuple[float, ...] = ()
    calls_autograd = honours_held = has_slow_first_call = has_rounds = True

    def _found(self, problem: Any) -> Beams:
        found: list[Any] = []
        on_host(one_instance(problem, "a linear precoder"), lambda traced, one: found.append(_beams(traced, one)))
        if found[0] is None:
            raise InputError(
                f"problem: {problem.name} has no variable of beams that each serve one receiver with one antenna"
            )
        return found[0]

    def check(self, problem: Any) -> None:
        self._found(problem)

    def footprint(self, problem: Any) -> int:
        return DefaultSearch().footprint(problem) * 4 * max(len(self.ridges), 1)

    def run(self, problem: Any, start: Any) -> Outcome:
        return by_statement(self._solved, problem)

    def _solved(self, traced: Traced, problem: Any) -> Outcome:
        beams, ridges = (
            self._found(problem),
            torch.tensor(self.ridges or (0.0,), dtype=torch.float64, device=problem.device),
        )
        kind, rows = (
            _restated(traced, problem.__class__, beams, not self.ridges),
            torch.arange(len(problem), device=problem.device),
        )
        kind.captured, variables = traced.captured, {**problem.variables, beams.name: Real(len(beams.places), low=0)}
        stated = restated(problem[rows.repeat_interleave(len(ridges))], kind, {_RIDGE: ridges.repeat(len(rows))})
        vars(stated).update(variables=variables, solution_axes={name: x.axes for name, x in variables.items()})
        # The channels stay complex, though no variable may be.
        stated.has_complex_channels = True
        found: Any = DefaultSearch(seed=self.seed, sees_whole_batch=False).run(stated, None)
        best = best_rows(merits(stated, detach(found)).view(len(rows), -1))
        found, stated = take(found, best), stated[best]
        designed = stated.per_instance(partial(_part, beams.name), found.solution)
        status = found.status.masked_fill(found.status == Status.CONVERGED, Status.FEASIBLE)
        status = status.masked_fill(status == Status.INFEASIBLE, Status.NOT_FOUND)
        return found._replace(solution=found.solution._replace(**{beams.name: designed}), status=status, bound=None)


def _part(name: str, problem: Any, x: Any) -> Tensor:
    return getattr(problem.design(x), name)


class ZeroForcing(LinearBeams):
    # It only keeps channels that are dependent finite.
    ridges = (1e-13,)

    def check(self, problem: Any) -> None:
        streams, antennas = self._found(problem).places.shape
        if streams > antennas:
            raise InputError(
                f"problem: zero forcing needs an antenna for each stream, got {streams} and {antennas}; use 'rzf'"
            )


class Regularised(LinearBeams):
    ridges = (1e-4, 1e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 10.0)
