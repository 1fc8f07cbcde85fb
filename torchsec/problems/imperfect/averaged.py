"""A program's own statement under a mean over errors, which the kernel solves like any other."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchsec.core.fields import Field
from torchsec.core.problem import Problem
from torchsec.modelling import Program
from torchsec.problems.artificial_noise import SecureDownlink
from torchsec.problems.composed.downlink import Downlink
from torchsec.problems.imperfect.model import ImperfectCSI

_DRAWN, _AXIS = "drawn_", "draws of the errors"


@cache
def _averaging(kind: type[Program], uncertain: tuple[str, ...]) -> type[Program]:
    def objective(self: Program, x: Any) -> Tensor:
        drawn = {name: getattr(self, _DRAWN + name) for name in uncertain}
        return torch.vmap(lambda channels: kind.objective(self.as_instance(channels), x))(drawn).mean()

    fields = {_DRAWN + name: Field("channel", (_AXIS, *kind.fields[name].axes)) for name in uncertain}
    members = {
        "fields": {**kind.fields, **fields},
        "objective": objective,
        # A rank that suffices for one channel need not suffice for many.
        "sufficient_ranks": Program.sufficient_ranks,
        # A user's statement is looked at anew on each call, and ours is not.
        "__module__": kind.__module__,
    }
    return type(kind)(kind.__name__, (kind,), members)  # type: ignore[misc]


def has_statement(kind: type[Problem]) -> bool:
    return issubclass(kind, Program) or kind is SecureDownlink


def averaged(problem: ImperfectCSI, count: int, seed: int) -> Program:
    """The inner program with a field [B, count, ...] of true channels beside each estimate."""
    inner: Any = problem.problem
    inner.__class__ = _averaging(Downlink if problem.wrapped is SecureDownlink else problem.wrapped, (*problem.error,))
    inner.sizes = inner.sizes | {_AXIS: count}
    for name, drawn in problem.true_channels(count, f"design {seed}").items():
        setattr(inner, _DRAWN + name, drawn)
    return inner
