"""The default solver of `CognitiveMimo`. Nulls and limits on peaks need a statement of their own."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsec.core.fields import Field
from torchsec.core.linalg import hermitian_part, identity, inner, safe_divide
from torchsec.core.method import Outcome
from torchsec.core.tree import by_group
from torchsec.modelling import Covariance, Program, at_most
from torchsec.modelling.constraints import Constraint
from torchsec.problems.multiuser.cognitive import CognitiveMimo, Links, Network
from torchsec.problems.search import FamilySearch


class _Normalised(Program):
    """A `Network`, in whose coordinates a null holds by itself. No multiplier could enforce one."""

    fields = {
        "h": Field("channel", ("I", "I", "Nr", "Nt")),
        "own": Field("data", ("I", "L", "Nt", "Nt")),
        "shared": Field("data", ("I", "P", "Nt", "Nt")),
    }
    variables = {"covariance": Covariance("I", "Nt")}

    def objective(self, x: Any) -> Tensor:
        return Links(self.h).rates(x.covariance).sum() / math.log(2)

    def constraints(self, x: Any) -> dict[str, Constraint]:
        own, shared = (inner(forms, x.covariance[:, None]) for forms in (self.own, self.shared))
        return {"own": at_most(own, 1.0), "interference": at_most(shared.sum(0), 1.0)}


class _WithPeaks(_Normalised):
    """The largest eigenvalue has a kink where several meet. In its place, a semidefinite slack fills each limit."""

    fields = _Normalised.fields | {"peak": Field("data", ("I", "Nf", "Nt"))}
    variables = _Normalised.variables | {"slack": Covariance("I", "Nf")}

    def constraints(self, x: Any) -> dict[str, Constraint]:
        excess = torch.view_as_real(self.peak @ x.covariance @ self.peak.mH + x.slack - identity(x.slack))
        return super().constraints(x) | {"above": at_most(1 + excess, 1.0), "below": at_most(1 - excess, 1.0)}

    def sufficient_ranks(self) -> dict[str, int]:
        return {"covariance": self.sizes["Nt"], "slack": self.sizes["Nf"]}


def _is_shaped(problem: CognitiveMimo) -> Tensor:
    """The instances with a limit on a peak, or a limit of zero."""
    limits = (x for x in (problem.interference, problem.soft_limit) if x is not None)
    return (torch.cat([*limits], -1) == 0).any(-1) | (problem.null is not None or problem.peak is not None)


def _normalised(network: Network) -> Program:
    fields = {"h": network.links.h, "own": network.own, "shared": network.shared}
    return _Normalised(**fields) if network.peak is None else _WithPeaks(**fields, peak=network.peak)


class CognitiveSearch(FamilySearch):
    """`tol` bounds the gradient. `inner_iterations` counts the steps of the search for the start."""

    tol = 1e-4
    max_steps = 600

    def relative_tolerance(self) -> float:
        return self.tol**2

    def finished(self, problem: CognitiveMimo, outcome: Outcome) -> Outcome:
        outcome = super().finished(problem, outcome)
        report = outcome.constraints
        return outcome._replace(prices=report.layout.by_name(report.multipliers)["interference"], constraints=None)

    def run_plainly(self, problem: CognitiveMimo, progress: Callable[[int], None] | None) -> Outcome | None:
        return None if _is_shaped(problem).any() else super().run_plainly(problem, progress)

    def run(self, problem: CognitiveMimo, start: Any) -> Outcome:
        plain, shaped = super().run, self._run_shaped
        if self.history and _is_shaped(problem).any():
            return shaped(problem, start)
        rows = torch.arange(len(problem), device=problem.device)
        return by_group(_is_shaped(problem), lambda k, x: (shaped if k else plain)(problem[x[0]], x[1]), (rows, start))

    def _run_shaped(self, problem: CognitiveMimo, start: Any) -> Outcome:
        network = problem.network()
        stated = _normalised(network).in_double()

        def physical(x: Tensor, transform: Tensor = network.transform) -> Any:
            return problem.solution_type(hermitian_part(transform @ x @ transform.mH))

        if start is not None:
            x = network.inverse @ start.covariance.to(torch.complex128) @ network.inverse.mH
            peaks = [] if network.peak is None else [network.peak @ x @ network.peak.mH]
            start = stated.solution_type(x, *(identity(peak) - peak for peak in peaks))
        outcome = self.engine().run(stated, start)
        report, history = outcome.constraints, outcome.history
        return outcome._replace(
            solution=physical(network.shrink(outcome.solution.covariance)),
            history=history and history._replace(solution=physical(history.solution[0], network.transform[:, None])),
            prices=safe_divide(report.layout.by_name(report.multipliers)["interference"], problem.interference),
            constraints=None,
        )
