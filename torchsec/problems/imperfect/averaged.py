"""A program's own statement under a mean over errors, which the kernel solves like any other."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchsec.core.fields import Field
from torchsec.modelling import Program
from torchsec.modelling.declaration import drop_shortcuts
from torchsec.problems.artificial_noise import ArtificialNoiseWiretap
from torchsec.problems.imperfect.model import ImperfectCSI
from torchsec.problems.ris import RisWiretap

_DRAWN, _AXIS = "drawn_", "draws of the errors"


@cache
def _averaging(kind: type[Program], uncertain: tuple[str, ...]) -> type[Program]:
    def objective(self: Program, x: Any) -> Tensor:
        drawn = {name: getattr(self, _DRAWN + name) for name in uncertain}
        return torch.vmap(lambda channels: kind.objective(self.as_instance(channels), x))(drawn).mean()

    def sufficient_ranks(self: Program) -> dict[str, int]:
        """What suffices for one channel need not for many. An exactly known receiver still limits the streams."""
        if kind not in (ArtificialNoiseWiretap, RisWiretap) or not set(uncertain) <= {"h_eve", "h_ris_eve"}:
            return {}
        return {"covariance": self.sizes["Nb"], "noise_covariance": self.sizes["Nt"]}

    fields = {_DRAWN + name: Field("channel", (_AXIS, *kind.fields[name].axes)) for name in uncertain}
    members = {
        "fields": {**kind.fields, **fields},
        "objective": objective,
        # A user's statement is looked at anew on each call, and ours is not.
        "__module__": kind.__module__,
    }
    averaging = type(kind)(kind.__name__, (kind,), members)  # type: ignore[misc]
    drop_shortcuts(averaging, Program)
    averaging.sufficient_ranks = sufficient_ranks
    return averaging


def has_statement(problem: ImperfectCSI) -> bool:
    return isinstance(inner := problem.problem, Program) and inner.has_statement()


def averaged(problem: ImperfectCSI, count: int, seed: int) -> Program:
    return under_a_mean(problem.problem, problem.true_channels(count, f"design {seed}"))


def under_a_mean(inner: Any, channels: dict[str, Tensor]) -> Program:
    """Gives the program a field [B, count, ...] of true channels beside each estimate."""
    inner.__class__ = _averaging(inner.__class__, (*channels,))
    for name, drawn in channels.items():
        inner.sizes = inner.sizes | {_AXIS: drawn.shape[1]}
        setattr(inner, _DRAWN + name, drawn)
    return inner
