"""The default solver of `CognitiveMimo`. Nulls and limits on peaks need a statement of their own."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsec.core.fields import Field
from torchsec.core.linalg import abs2, hermitian_part, identity, inner, safe_divide
from torchsec.core.method import Outcome
from torchsec.core.status import Status
from torchsec.core.tree import by_group, detach, rows_of, take
from torchsec.information.gaussian import is_below_alignment
from torchsec.modelling import Covariance, Program, at_most
from torchsec.modelling.constraints import Constraint
from torchsec.modelling.search import continued
from torchsec.problems.multiuser.cognitive import CognitiveMimo, Links, Network
from torchsec.problems.search import FamilySearch

# Once a sender at full power would pass a primary user's limit by this factor, the plain statement is too slow.
_STIFF = 2e4
# Such an instance gets this many times the tolerance, since rounding hides a smaller error, and the default steps.
_STIFF_TOLERANCE, _STIFF_STEPS = 100, 10
_PLAIN, _SHAPED, _SHAPED_AND_STIFF = range(3)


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

    def _patience(self) -> Tensor:
        one = self.h.real.new_ones(())
        return torch.where(is_below_alignment(self.h, one, one), 1.0, 4.0)


class _WithPeaks(_Normalised):
    """The largest eigenvalue has a kink where several meet. In its place, a semidefinite slack fills each limit."""

    fields = _Normalised.fields | {"peak": Field("data", ("I", "Nf", "Nt"))}
    variables = _Normalised.variables | {"slack": Covariance("I", "Nf")}

    def constraints(self, x: Any) -> dict[str, Constraint]:
        excess = torch.view_as_real(self.peak @ x.covariance @ self.peak.mH + x.slack - identity(x.slack))
        return super().constraints(x) | {"above": at_most(1 + excess, 1.0), "below": at_most(1 - excess, 1.0)}

    def sufficient_ranks(self) -> dict[str, int]:
        return {"covariance": self.sizes["Nt"], "slack": self.sizes["Nf"]}


def _forms(problem: CognitiveMimo) -> Tensor:
    """How each instance is posed. It is shaped by a limit on a peak, or by a limit of zero."""
    limits = (x for x in (problem.interference, problem.soft_limit) if x is not None)
    is_shaped = (torch.cat([*limits], -1) == 0).any(-1) | (problem.null is not None or problem.peak is not None)
    at_full_power = (abs2(problem.h_primary).sum((-2, -1)) * problem.power[..., None, :]).amax(-1)
    is_stiff = ((at_full_power > _STIFF * problem.interference) & (problem.interference > 0)).any(-1)
    return torch.where(is_stiff, _SHAPED_AND_STIFF, _SHAPED * is_shaped)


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

    def run_plainly(
        self, problem: CognitiveMimo, progress: Callable[[int], None] | None, start: Any = None
    ) -> Outcome | None:
        return None if _forms(problem).any() else super().run_plainly(problem, progress, start)

    def run(self, problem: CognitiveMimo, start: Any) -> Outcome:
        forms, rows = _forms(problem), torch.arange(len(problem), device=problem.device)
        if self.history and forms.any():
            return self._run_as(int(forms.max()), problem, start)
        return by_group(forms, lambda form, x: self._run_as(form, problem[x[0]], x[1]), (rows, start))

    def _run_as(self, form: int, problem: CognitiveMimo, start: Any) -> Outcome:
        if form == _PLAIN:
            return super().run(problem, start)
        network = problem.network()
        stated = _normalised(network).in_double()

        def physical(x: Tensor, transform: Tensor = network.transform) -> Any:
            return problem.solution_type(hermitian_part(transform @ x @ transform.mH))

        if start is not None:
            x = network.inverse @ start.covariance.to(torch.complex128) @ network.inverse.mH
            peaks = [] if network.peak is None else [network.peak @ x @ network.peak.mH]
            start = stated.solution_type(x, *(identity(peak) - peak for peak in peaks))
        engine = self.engine()
        if form == _SHAPED_AND_STIFF:
            engine.tol *= _STIFF_TOLERANCE
            engine.max_steps *= _STIFF_STEPS if self.max_steps == CognitiveSearch.max_steps else 1
        outcome: Any = engine.run(stated, start)
        if self.steps is None and not self.history and len(rows := rows_of(outcome.status == Status.STALLED)):
            # A new start sizes the variables afresh, which is often all that a stiff instance lacks.
            engine.starts = None
            outcome = continued(outcome, rows, engine.run(stated[rows], detach(take(outcome.solution, rows))))
        report, history = outcome.constraints, outcome.history
        return outcome._replace(
            solution=physical(network.shrink(outcome.solution.covariance)),
            history=history and history._replace(solution=physical(history.solution[0], network.transform[:, None])),
            prices=safe_divide(report.layout.by_name(report.multipliers)["interference"], problem.interference),
            constraints=None,
        )
