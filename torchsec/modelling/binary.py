"""Variables of zeros and ones."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from torchsec.core.errors import InputError, check_count, unknown
from torchsec.core.problem import Problem
from torchsec.modelling.variable import Axis, Variable
from torchsec.modelling.variables import Real


class Binary(Real):
    """Real zeros and ones, such as the antennas that are switched on.

    Args:
        axes: as for `Complex`.
        count: so many along the last axis are 1. It is a number, or the name of an option, a field or an axis.

    Example:
        >>> Binary("Nt", count=4)
        Binary('Nt', count=4)
    """

    # x = sin²y, so each quarter turn of its coordinate is a level.
    levels, low, high = 4, 0.0, 1.0
    is_selection = True
    is_convex = is_power = can_shrink = False

    def __init__(self, *axes: Axis, count: int | str | None = None) -> None:
        Variable.__init__(self, *axes)
        if count is not None and not axes:
            raise InputError("Binary: a count needs an axis, as in Binary('Nt', count=4)")
        self.count = count if count is None or isinstance(count, str) else check_count("count", count)

    @property
    def pinned_fields(self) -> tuple[str, ...]:
        return (self.count,) if isinstance(self.count, str) else ()

    def resolved(self, problem: Problem) -> Self:
        """Its count is a tensor where the instances differ in it."""
        changed = Variable.resolved(self, problem)
        if not isinstance(name := self.count, str):
            return changed
        if name not in (known := {**problem.sizes, **problem.option_values, **problem.fields}):
            raise unknown("count", name, known)
        changed.count = getattr(problem, name) if name in problem.fields else known[name]
        if isinstance(changed.count, Tensor):
            if problem.fields[name].axes:
                raise InputError(f"{name}: has axes, so it cannot be the count of {self!r}")
            counts = changed.count.real.long().reshape(*problem.batch_shape, *[1] * len(self.axes))
            changed.count = counts if len(distinct := counts.unique()) > 1 else int(distinct.sum())
        return changed

    def check(self, name: str, problem: Problem) -> None:
        own, label = self.resolved(problem), self.count if isinstance(self.count, str) else "count"
        given = getattr(problem, label) if label in problem.fields else own.count
        for count in given.unique().tolist() if isinstance(given, Tensor) else [given] * (given is not None):
            whole = int(count) if isinstance(count, float) and count.is_integer() else count
            if check_count(label, whole) > own.shape[-1]:
                raise InputError(f"{label}: is {count:g}, but {name!r} has only {own.shape[-1]} along its last axis")

    def project(self, x: Tensor) -> Tensor:
        """The largest entries become 1, and of equal ones the first."""
        if self.count is None:
            return (x.real > 0.5) + 0 * x.real
        ranks = x.real.detach().argsort(dim=-1, descending=True, stable=True).argsort(dim=-1)
        return (ranks < self.count) + 0 * x.real

    def retract(self, x: Tensor, step: Tensor) -> Tensor:
        return x + 0 * step

    def on_levels(self, z: Tensor) -> Tensor:
        return self.project(z)

    def sums(self, x: Tensor) -> list[tuple[Tensor, Any]]:
        return [] if self.count is None else [(x.sum(-1), self.count)]

    def first_point(self, turns: Tensor, is_alone: bool) -> Tensor:
        return (1.0 if self.count is None else 2 * self.count / self.shape[-1]) * (1 + 0.05 * turns.sin())

    def _rows(self) -> tuple[int, int]:
        """How many there are along the last axis, and the choices of each."""
        if self.count is None:
            return math.prod(self.shape), 2
        return math.prod(self.shape[:-1]), math.comb(self.shape[-1], self.count)

    @property
    def choice_count(self) -> int:
        rows, each = self._rows()
        return int(each**rows)

    def choices(self, numbers: Tensor) -> Tensor:
        rows, each = self._rows()
        digits = numbers[:, None] // each ** torch.arange(rows, device=numbers.device) % each
        if self.count is None:
            return digits.view(-1, *self.shape).double()
        # A row's digit counts the subsets before it. Those with a 1 in the next place come first.
        size, left, places = self.shape[-1], torch.full_like(digits, self.count), []
        for place in range(size):
            subsets = [0, *(min(math.comb(size - place - 1, k), each) for k in range(self.count))]
            with_one = digits.new_tensor(subsets)[left]
            places.append(is_one := digits < with_one)
            digits, left = digits - with_one * ~is_one, left - is_one.long()
        return torch.stack(places, -1).view(-1, *self.shape).double()

    def neighbours(self, x: Tensor, numbers: Tensor) -> Tensor:
        """[B, k, ...], for moves [B, k] that are numbered round and round.

        A move swaps a 1 and a 0 in one row. Without a count, all entries are one row, and single flips come first.
        """
        rows = x.reshape(len(x), -1, self.width if self.count is None else self.shape[-1])
        size, ones = rows.shape[2], rows[:, :1].sum(2).long()
        row, rest = numbers % rows.shape[1], numbers // rows.shape[1] - size * (self.count is None)
        on, off = rest % ones.clamp(min=1), ones + rest // ones.clamp(min=1) % (size - ones).clamp(min=1)
        ranks = torch.stack([on, off], 2).where(rest[..., None] >= 0, numbers[..., None]).clamp(max=size - 1)
        places = (
            rows.argsort(dim=2, descending=True, stable=True)
            .flatten(1)
            .gather(1, (size * row[..., None] + ranks).flatten(1))
        )
        flips = x.new_zeros(*numbers.shape, self.width).scatter(2, size * row[..., None] + places.view_as(ranks), 1.0)
        return (x[:, None] - flips.view(*numbers.shape, *self.shape)).abs()

    def move_counts(self, x: Tensor) -> Tensor:
        """[B]."""
        rows = x.reshape(len(x), -1, self.width if self.count is None else self.shape[-1])
        return ((rows.sum(2) * (1 - rows).sum(2)).sum(1) + self.width * (self.count is None)).long()
