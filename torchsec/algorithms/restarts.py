"""Quasi-Newton steps within outer steps, each of which renews the multipliers of the loss."""

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms import limited_memory, newton
from torchsec.algorithms.limited_memory import Smooth
from torchsec.core.iterative import IterativeMethod
from torchsec.core.loop import Progress
from torchsec.core.tree import by_group, put, rows_of, take

# Past this many variables, a Hessian by differences costs more than the steps that it saves.
_MOST_NEWTON_VARIABLES = 512


class OuterStep(NamedTuple):
    search: limited_memory.State
    settings: Any  # what stays fixed during an outer step
    number: Tensor
    age: Tensor
    drift: Tensor  # how much the settings moved after the last outer step
    screening_steps: Tensor


class RestartedSearch(IterativeMethod):
    """A subclass gives its `loss`, how to `renew` it, and an `init` that ends with `first_outer_step`."""

    starts: int | None = None
    tol = 1e-4
    max_steps = 600
    backward = "implicit"
    calls_autograd = True
    patience = 200
    default_starts: ClassVar[int] = 6
    inner_steps: ClassVar[int] = 60
    # An early outer step need not be exact, since the loss is still to change.
    first_inner_tol: ClassVar[float] = 1e-2
    # The curvature grows with the SNR. An instance that this many outer steps leave open gets Newton steps.
    cheap_outer_steps: ClassVar[float] = 4

    def loss(self, data: Any, settings: Any) -> Smooth:
        raise NotImplementedError

    def renew(self, data: Any, outer_step: OuterStep) -> tuple[Any, Tensor, Tensor]:
        """The next settings and first point, and the drift, which must be within `tol` for the search to end."""
        raise NotImplementedError

    def value(self, data: Any, state: OuterStep) -> Tensor:
        """The problem's value, for the history."""
        problem = data.remaining()
        return problem._value(self.output(data, state))

    def start_count(self, start: Any) -> int:
        return self.starts or (self.default_starts if start is None else 1)

    def first_outer_step(self, data: Any, settings: Any, y: Tensor, screening_steps: Tensor) -> OuterStep:
        zeros = torch.zeros_like(y[:, 0])
        search = limited_memory.begin(self.loss(data, settings), y, padded=True)
        return OuterStep(search, settings, zeros, zeros, zeros + 1, screening_steps)

    def step(self, data: Any, state: OuterStep, local: None) -> OuterStep:
        is_stiff = (state.number >= self.cheap_outer_steps) & (state.search.y.shape[1] <= _MOST_NEWTON_VARIABLES)
        search = by_group(is_stiff, self._advance, (data, state.settings, state.search))
        state = state._replace(search=search, age=state.age + 1)
        over = search.is_done((self.first_inner_tol * 0.1**state.number).clamp(min=self.tol))
        rows = rows_of(over | (state.age >= self.inner_steps))
        return put(state, rows, self._next_outer_step(*take((data, state), rows))) if len(rows) else state

    def _advance(self, is_stiff: int, group: tuple[Any, Any, limited_memory.State]) -> limited_memory.State:
        return (newton if is_stiff else limited_memory).advance(self.loss(*group[:2]), group[2])

    def _next_outer_step(self, data: Any, state: OuterStep) -> OuterStep:
        settings, y, drift = self.renew(data, state)
        ended = state._replace(drift=drift)
        rows = rows_of(~(_error(ended) <= self.tol))
        if not len(rows):
            return ended
        data, settings, y, old = take((data, settings, y, ended), rows)
        fresh = self.first_outer_step(data, settings, y, old.screening_steps)
        # The outer step that has just begun must be run before the search can end.
        return put(ended, rows, fresh._replace(number=old.number + 1, drift=old.drift.clamp(min=2 * self.tol)))

    def terminate(self, data: Any, state: OuterStep, local: None) -> Progress:
        return Progress(self.value(data, state) if self.history else state.search.loss, _error(state))


def _error(state: OuterStep) -> Tensor:
    return state.search.gradient.abs().amax(1).maximum(state.drift)
