"""Starts that come from the data.

Where a statement squares a·x + b for one entry x of a real variable, the zero of that is a *place*, such as a user's
position. Where it squares the differences of neighbouring entries and wants them small, the variable is a *path*. A
position starts near the places, and a path starts as a tour of them.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.kernels import primitives
from torchsec.kernels.batch import WIDTH
from torchsec.modelling.analysis import Analysis, in_charts, joined
from torchsec.modelling.caching import cached
from torchsec.modelling.evaluation import tape_giving
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.statement import Traced

# A position starts this far from its place, as a share of the places' spread or of its interval.
_SCATTER = 0.03
_MOST_DIMENSIONS, _LEAST_SLOTS = 3, 4
# The step of an equality, which can fix the end of a path.
_EQUALITY = -1


class _Squares(NamedTuple):
    """The affine functions of real variables whose squares the statement may want small."""

    slots: np.ndarray
    # The first and the last coordinate that each depends on.
    first: np.ndarray
    last: np.ndarray
    steps: np.ndarray  # which step of the analysis squares it


class Track(NamedTuple):
    """One coordinate of a path. Places go by their number among the squares."""

    coordinates: np.ndarray  # [T]
    stops: np.ndarray  # [K]
    ends: list[int | None]


class Position(NamedTuple):
    coordinates: np.ndarray  # in the variable's shape
    places: np.ndarray  # [*shape, K]
    # Whether a constraint keeps its entries in order along the last axis.
    is_ordered: bool


def _squared(analysis: Analysis, hurts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found = [
        step.arguments[hurts[step.outputs[:, 0]]].ravel()
        if step.primitive in (primitives.SQUARE, primitives.NORM)
        else joined([])
        for step in analysis.steps
    ]
    slots, places = np.unique(joined(found), return_index=True)
    return slots, np.repeat(np.arange(len(found)), list(map(len, found)))[places]


def _time_axis(coordinates: np.ndarray, squares: _Squares) -> int | None:
    """The axis along which all neighbours are tied."""
    is_own = np.isin(squares.first, coordinates) & np.isin(squares.last, coordinates) & (squares.first < squares.last)
    is_own &= squares.steps != _EQUALITY
    for axis, length in enumerate(coordinates.shape):
        stride = int(np.prod(coordinates.shape[axis + 1 :]))
        gaps = (squares.last - squares.first)[is_own]
        if length >= _LEAST_SLOTS and (gaps == stride).sum() >= length - 1:
            return axis
    return None


def _track(coordinates: np.ndarray, squares: _Squares) -> Track:
    at = [
        np.flatnonzero((squares.first == i) & (squares.last == i)) for i in coordinates[[0, len(coordinates) // 2, -1]]
    ]
    at[1] = at[1][squares.steps[at[1]] != _EQUALITY]
    ends = [x[~np.isin(squares.steps[x], squares.steps[at[1]])] for x in at[::2]]
    return Track(coordinates, at[1], [int(x[0]) if len(x) else None for x in ends])


class Places:
    def __init__(self, formulation: Formulation, problem: Any) -> None:
        self.formulation, self.paths, self.positions = formulation, list[Track](), list[Position]()
        variables, firsts = list(formulation.variables(problem).values()), np.cumsum([0, *formulation.widths])
        if all(x.is_complex or x.levels or not x.has_linear_chart for x in variables):
            return
        analysis = in_charts(formulation, problem)
        point, (first, last, is_affine) = analysis.point, analysis.spans
        slots, steps = _squared(analysis, analysis.costs(problem.minimise, formulation.constraints.senses)[0])
        pinned = analysis.sides[1][formulation.constraints.is_equality]
        slots, steps = np.r_[slots, pinned], np.r_[steps, np.full_like(pinned, _EQUALITY)]
        is_kept = is_affine[slots] & (last[slots] >= 0)
        squares = _Squares(*(x[is_kept] for x in (slots, first[slots], last[slots], steps)))
        sides = np.stack(analysis.sides[1:])
        ordered = first[sides].min(0)[is_affine[sides].all(0) & (last[sides].max(0) == first[sides].min(0) + 1)]
        for variable, offset in zip(variables, firsts, strict=False):
            if variable.is_complex or variable.levels or not variable.has_linear_chart:
                continue
            own = offset + np.arange(variable.width).reshape(variable.shape)
            is_place = (squares.first == squares.last) & np.isin(squares.first, own) & (squares.steps != _EQUALITY)
            counts = np.bincount(squares.first[is_place] - offset, minlength=own.size)
            if (axis := _time_axis(own, squares)) is not None:
                self.paths += [_track(x, squares) for x in np.moveaxis(own, axis, -1).reshape(-1, own.shape[axis])]
            elif counts.min() == counts.max() and not np.isin(squares.slots[is_place], point).all():
                places = np.flatnonzero(is_place)[np.argsort(squares.first[is_place], kind="stable")]
                is_ordered = own.size > 1 and bool(np.isin(own[..., :-1], ordered).all())
                self.positions.append(Position(own, places.reshape(*own.shape, -1), is_ordered))
        if self:
            self.tape = tape_giving(analysis, point, squares.slots)

    @staticmethod
    @cached(lambda formulation, problem: (formulation, problem.minimise))
    def of(formulation: Formulation, problem: Any) -> "Places":
        return Places(formulation, problem)

    def __bool__(self) -> bool:
        return bool(self.paths or self.positions)

    @np.errstate(all="ignore")
    def starts(self, traced: Traced, problem: Any, seed: int) -> Tensor:
        """The coordinates [B, S, n], which are NaN where they are left to chance."""
        size, count = sum(self.formulation.widths), WIDTH if self.paths else WIDTH // 2
        corners = np.ascontiguousarray(np.broadcast_to([[0.0], [1.0]], (len(problem), 2, size)))
        at_zero, at_one = self.tape.read(self.tape.inputs.filled(traced, problem), corners).outputs.swapaxes(0, 1)
        places, points = at_zero / (at_zero - at_one), np.full((len(problem), count, size), np.nan)
        for length in {len(x.coordinates) for x in self.paths}:
            tracks = [x for x in self.paths if len(x.coordinates) == length]
            points[:, :, np.stack([x.coordinates for x in tracks], 1)] = _tours(tracks, places, count)
        for position in self.positions:
            points[:, :, position.coordinates] = _near(position, places, count, np.random.default_rng(seed))
        points[~np.isfinite(points)] = np.nan
        pieces = (self.formulation.pieces(problem, x) for x in torch.from_numpy(points).unbind(1))
        return torch.stack(
            [torch.cat([x.flat(x.coordinates_at(z).where(z == z, z)) for _, x, z in one], 1) for one in pieces], 1
        )


def _near(position: Position, places: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """In each start, each point of the variable takes one of its places. Entries in order stay together."""
    own, shape = places[:, position.places], position.coordinates.shape
    together = bool(shape) and (shape[-1] <= _MOST_DIMENSIONS or position.is_ordered)
    apart = (*shape[:-1], 1) if together else shape
    points = np.arange(np.prod(apart, dtype=int)).reshape(apart)
    scatter = _SCATTER * (np.ptp(own, axis=-1) + np.abs(own).mean(-1) * (np.ptp(own, axis=-1) == 0))
    starts = []
    for number in range(count):
        chosen = np.broadcast_to((number + points * (1 + number // own.shape[-1])) % own.shape[-1], own.shape[:-1])
        start = np.take_along_axis(own, chosen[..., None], -1)[..., 0] + scatter * generator.standard_normal(shape)
        starts.append(np.sort(start) if position.is_ordered else start)
    return np.stack(starts, 1)


def _tours(tracks: list[Track], places: np.ndarray, count: int) -> np.ndarray:
    """Paths [B, count, T, tracks] at an even speed: past all places, past none, and past some of them."""
    most, slots = max(len(x.stops) for x in tracks), len(tracks[0].coordinates)
    ends = np.stack(
        [[places[:, k] if k is not None else np.full(len(places), np.nan) for k in x.ends] for x in tracks]
    ).T
    level = np.nan_to_num(np.fmax(*ends.swapaxes(0, 1)))
    stops = np.stack(
        [places[:, x.stops] if len(x.stops) == most else level[:, [k] * most] for k, x in enumerate(tracks)], 2
    )
    middle = stops.mean(1, keepdims=True) if most else level[:, None]
    ends = np.where(np.isnan(ends), middle, ends)
    tour, straight = _in_short_order(stops, ends), _even(ends, slots)

    def variants() -> Iterator[np.ndarray]:
        for order in (tour, tour[:, ::-1], *(x for k in range(most) for x in (np.delete(tour, k, 1), tour[:, [k]]))):
            yield _even(np.concatenate([ends[:, :1], order, ends[:, 1:]], 1), slots)

    paths = [straight, *(x for x, _ in zip(variants(), range(count - 2), strict=False))]
    # A tour may be too long for the time.
    paths += [straight + (paths[1] - straight) * share for share in np.linspace(0, 1, count - len(paths) + 2)[1:-1]]
    return np.stack([paths[1], paths[0], *paths[2:]], 1)


def _in_short_order(stops: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each stop [B, K, D] is inserted where it lengthens the way least."""
    way = ends
    for stop in stops.swapaxes(0, 1):
        reach = np.linalg.norm(way - stop[:, None], axis=2)
        detours = reach[:, :-1] + reach[:, 1:] - np.linalg.norm(np.diff(way, axis=1), axis=2)
        order = np.argsort(np.c_[np.tile(np.arange(way.shape[1]), (len(way), 1)), detours.argmin(1) + 0.5])
        way = np.take_along_axis(np.concatenate([way, stop[:, None]], 1), order[..., None], 1)
    return way[:, 1:-1]


def _even(way: np.ndarray, slots: int) -> np.ndarray:
    """So many points between the first and the last corner of a way [B, corners, D]."""
    legs = np.diff(way, axis=1)
    lengths = np.linalg.norm(legs, axis=2)[:, None] + 1e-300
    flown = np.linspace(0, 1, slots + 2)[1:-1, None] * lengths.sum(2, keepdims=True)
    return way[:, :1] + (1 + (flown - lengths.cumsum(2)) / lengths).clip(0, 1) @ legs
