"""What a solver returns."""

import os
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsec.core.result_files import write_result
from torchsec.core.status import Status

SolutionT = TypeVar("SolutionT", bound=tuple)


class History(NamedTuple, Generic[SolutionT]):
    """The start and every iterate, along the axis after the batch axes. A finished instance repeats its last entry."""

    solution: SolutionT
    value: Tensor
    error: Tensor


@dataclass(frozen=True, kw_only=True)
class Result(Generic[SolutionT]):
    """A batch of answers. Every tensor has the problem's batch axes first.

    Attributes:
        solution: the problem's own NamedTuple.
        value: the objective at `solution`. Where no feasible solution was found, it is infinitely bad.
        bound: a proven bound on the optimum, or None where the solver proves none. It carries no gradient.
        status: a `Status` code.
        iterations: the number of steps taken.
        history: the iterates, if the solver ran with `history=True`. They carry no gradient.
        prices: from multiuser solvers, what a unit more of each shared limit is worth. They carry no gradient.
        inner_iterations: from multiuser solvers, the rounds spent within all the steps.
        infeasibility: from DC solvers, the largest violation of a DC constraint that the last iterate left.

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

    @property
    def gap(self) -> Tensor | None:
        """How far `value` can be from the optimum, or None without a bound."""
        if self.bound is None:
            return None
        return (self.bound - self.value.detach()).abs().where(self.bound != self.value, 0.0)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution's fields, `value`, `bound`, `status` and `iterations`, atomically.

        The suffix chooses the format: .npz, .mat, or .csv with a row for each instance. A missing bound is NaN.
        `prices`, `inner_iterations` and `infeasibility` are stored if there are any, and the history is left out.
        """
        bound = torch.full_like(self.value, torch.nan) if self.bound is None else self.bound
        tensors = {"value": self.value, "bound": bound, "status": self.status, "iterations": self.iterations}
        tensors |= self.solution._asdict()  # type: ignore[attr-defined]
        extras = {"prices": self.prices, "inner_iterations": self.inner_iterations, "infeasibility": self.infeasibility}
        write_result(path, {name: x.numpy(force=True) for name, x in (tensors | extras).items() if x is not None})

    def status_counts(self) -> dict[Status, int]:
        """How many instances ended with each status that occurs."""
        codes, counts = self.status.unique(return_counts=True)
        return {Status(code): count for code, count in zip(codes.tolist(), counts.tolist(), strict=True)}
