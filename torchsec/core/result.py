"""What a solver returns."""

import math
import os
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsec.core.result_files import write_result
from torchsec.core.status import FEASIBILITY_TOLERANCE, OpenGap, Status
from torchsec.core.summary import aligned, axes_text

SolutionT = TypeVar("SolutionT", bound=tuple)


class History(NamedTuple, Generic[SolutionT]):
    """The start and every iterate, along the axis after the batch axes. A finished instance repeats its last entry."""

    solution: SolutionT
    value: Tensor
    error: Tensor


@dataclass(frozen=True)
class ConstraintLayout:
    """The named constraints, whose entries lie side by side. A sense is 1 for a ceiling and −1 for a floor.

    A constraint that is no plain inequality, such as an equality, has its `Relation` among the `relations`.
    """

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    senses: tuple[int, ...]
    relations: tuple[tuple[int, Any], ...] = field(default=(), repr=False)

    @cached_property
    def entry_senses(self) -> list[int]:
        return [sense for sense, shape in zip(self.senses, self.shapes, strict=True) for _ in range(math.prod(shape))]

    def by_name(self, entries: Tensor) -> dict[str, Tensor]:
        parts = zip(self.names, entries.split([math.prod(x) for x in self.shapes], -1), self.shapes, strict=False)
        return {name: part.reshape(entries.shape[:-1] + shape) for name, part, shape in parts}


class ConstraintReport(NamedTuple):
    """For each entry of the constraints, [..., C]."""

    layout: ConstraintLayout
    used: Tensor
    limit: Tensor
    multipliers: Tensor
    # The name, the slack and the multiplier of each that is not a plain inequality, in the form in which it was stated.
    stated: tuple[tuple[str, Tensor, Tensor], ...] = ()

    def slack(self) -> Tensor:
        return (self.limit - self.used) * self.used.new_tensor(self.layout.entry_senses)

    def slack_by_name(self) -> dict[str, Tensor]:
        return self.layout.by_name(self.slack()) | {name: x for name, x, _ in self.stated}

    def multipliers_by_name(self) -> dict[str, Tensor]:
        return self.layout.by_name(self.multipliers) | {name: x for name, _, x in self.stated}


class WorstCase(NamedTuple):
    """The worst errors for a design.

    Attributes:
        errors: maps `"value"`, and the name of each constraint that an error moves, to each uncertain field's error. A
            constraint has one for each of its entries, with those axes before the field's.
        is_proven: for each instance, whether they are exact. Otherwise they are the worst that a search has found.
    """

    found: tuple[tuple[str, tuple[tuple[str, Tensor], ...]], ...]
    is_proven: Tensor

    @property
    def errors(self) -> dict[str, dict[str, Tensor]]:
        return {name: dict(x) for name, x in self.found}


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Generic[SolutionT]):
    """A batch of answers. Every tensor has the problem's batch axes first.

    Attributes:
        solution: the problem's own NamedTuple.
        value: the objective at `solution`. Where no feasible solution was found, it is infinitely bad.
        bound: a proven bound on the optimum, or None if the solver proves none. It is infinite for an instance
            without one, and carries no gradient.
        status: a `Status` code.
        iterations: the number of steps taken.
        history: the iterates, if the solver ran with `history=True`. They carry no gradient.
        prices: from multiuser solvers, what a unit more of each shared limit is worth. They carry no gradient.
        inner_iterations: from multiuser solvers, the rounds spent within all the steps.
        infeasibility: from DC solvers, the largest violation of a DC constraint that the last iterate left.
        constraints: what `slack`, `multipliers` and `missed()` are taken from. They carry no gradient.
        worst_case: under bounded errors, the worst of them and whether that is proven. They carry no gradient.
        open_gap: from a relaxation or branch and bound, a code for why the gap is open, or 0. See `gap_causes()`.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.problems.MimoWiretap(h_bob=[[2.0, 0.0]], h_eve=[[0.0, 1.0]], power=[0.25, 0.75])
        >>> ts.solve(problem).status_counts()
        {<Status.CONVERGED: 0>: 2}
    """

    solution: SolutionT
    value: Tensor
    bound: Tensor | None
    status: Tensor
    iterations: Tensor
    history: History[SolutionT] | None = None
    prices: Tensor | None = None
    inner_iterations: Tensor | None = None
    infeasibility: Tensor | None = None
    constraints: ConstraintReport | None = None
    worst_case: WorstCase | None = None
    open_gap: Tensor | None = None

    def __repr__(self) -> str:
        count, is_solved = self.value.numel(), self.value.isfinite()
        values, rows = self.value.detach()[is_solved], []
        if len(values) > 1:
            among = f" over the {len(values):,} solved" * (len(values) < count)
            rows.append(("value", f"mean {values.mean():.6g}{among}, from {values.min():.4g} to {values.max():.4g}"))
        elif len(values):
            rows.append(("value", f"{values[0]:.6g}"))
        if self.gap is not None and len(gaps := self.gap[is_bounded := is_solved & self.gap.isfinite()]):
            among, share = (
                f", for {len(gaps):,} of them" * (len(gaps) < len(values)),
                gaps / self.value[is_bounded].abs(),
            )
            relative = f" ({100 * share.max():.2g}%)" * bool(1e-4 <= share.max() < 1)
            rows.append(("gap", f"at most {gaps.max():.2g}{relative} to a proven bound{among}"))
        rows += [("open gap", sentence) for sentence in self.gap_causes()]
        rows.append(("status", ", ".join(f"{x:,} {status.name}" for status, x in self.status_counts().items())))
        if self.worst_case is not None:
            searched = int((~self.worst_case.is_proven).sum())
            rows.append(("worst case", f"searched and not proven, for {searched:,}" if searched else "exact"))
        parts = self.solution._asdict().items()  # type: ignore[attr-defined]
        rows.append(("solution", ", ".join(f"{name} {axes_text(x.shape)}".strip() for name, x in parts)))
        rows += [("missed", sentence) for sentence in self.missed()]
        rows += [(status.name, status.message) for status in self.status_counts() if status > Status.FEASIBLE]
        return "\n".join([f"Result for {count:,} instance{'s' * (count != 1)}", *aligned(rows, 2)])

    @property
    def slack(self) -> dict[str, Tensor] | None:
        """For each constraint of a `Program`, the room that is left in its own units. It is negative where missed."""
        return None if self.constraints is None else self.constraints.slack_by_name()

    @property
    def multipliers(self) -> dict[str, Tensor] | None:
        """For each constraint of a `Program`, how much better the value gets for each unit more of room."""
        return None if self.constraints is None else self.constraints.multipliers_by_name()

    def missed(self) -> list[str]:
        """A sentence for each constraint that the instances without a feasible solution miss, and by how much."""
        if self.constraints is None:
            return []
        layout, unsolved = (
            self.constraints.layout,
            (self.status == Status.NOT_FOUND) | (self.status == Status.INFEASIBLE),
        )
        unsolved = unsolved.flatten()
        slack, limit = (
            x.reshape(len(unsolved), x.shape[-1])[unsolved] for x in (self.constraints.slack(), self.constraints.limit)
        )
        sentences = []
        units = limit.abs().where((limit != 0) & limit.isfinite(), 1.0)
        for name, share in layout.by_name(-slack / units).items():
            if count := int(share.isnan().reshape(len(share), math.prod(share.shape[1:])).any(1).sum()):
                sentences.append(f"{name!r} is NaN in {count:,} of {len(unsolved):,}")
            if (is_missed := share > FEASIBILITY_TOLERANCE).any():
                worst, count = (
                    share.nan_to_num(0.0).flatten().argmax(),
                    int(is_missed.reshape(len(share), -1).any(1).sum()),
                )
                amount, level = (layout.by_name(x)[name].flatten()[worst] for x in (-slack, limit))
                extent = f"{amount:.3g} (its limit is {level:.3g})"
                if any(name == x[0] for x in self.constraints.stated):
                    extent = f"{share.flatten()[worst]:.3g} times the size of its terms"
                sentences.append(f"{name!r} is missed in {count:,} of {len(unsolved):,}, by up to {extent}")
        return sentences

    def gap_causes(self) -> list[str]:
        """A sentence for each reason why a relaxation or branch and bound has left a gap open."""
        codes = [] if self.open_gap is None else self.open_gap.flatten().tolist()
        return [f"for {codes.count(x):,} of {len(codes):,}, {x.message}" for x in OpenGap if x and x in codes]

    @property
    def gap(self) -> Tensor | None:
        """How far `value` can be from the optimum, or None without a bound."""
        if self.bound is None:
            return None
        return (self.bound - self.value.detach()).abs().where(self.bound != self.value, 0.0)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution's fields, `value`, `bound`, `status` and `iterations`, atomically.

        The suffix chooses the format: .npz, .mat, or .csv with a row for each instance. A missing bound is NaN.
        `prices`, `inner_iterations`, `infeasibility` and `open_gap` are stored if there are any, and so are
        `slack_NAME` and `multiplier_NAME` for each constraint, and `worst_error_FIELD_for_NAME` with
        `worst_case_is_proven`. The history is left out.
        """
        bound = torch.full_like(self.value, torch.nan) if self.bound is None else self.bound
        tensors = {"value": self.value, "bound": bound, "status": self.status, "iterations": self.iterations}
        tensors |= self.solution._asdict()  # type: ignore[attr-defined]
        extras = {"prices": self.prices, "inner_iterations": self.inner_iterations, "infeasibility": self.infeasibility}
        extras["open_gap"] = self.open_gap
        groups = [("slack", self.slack), ("multiplier", self.multipliers)]
        if self.worst_case is not None:
            extras["worst_case_is_proven"] = self.worst_case.is_proven.long()
            by_output = self.worst_case.errors.items()
            groups.append(("worst_error", {f"{k} for {name}": x for name, own in by_output for k, x in own.items()}))
        for label, named in groups:
            extras |= {f"{label}_{re.sub(r'[^0-9A-Za-z]+', '_', name)}": x for name, x in (named or {}).items()}
        write_result(path, {name: x.numpy(force=True) for name, x in (tensors | extras).items() if x is not None})

    def status_counts(self) -> dict[Status, int]:
        """How many instances ended with each status that occurs."""
        codes, counts = self.status.unique(return_counts=True)
        return {Status(code): count for code, count in zip(codes.tolist(), counts.tolist(), strict=True)}
