"""Solvers of `WiretapMinPower`, which has the optimal covariance of `MimoWiretap` at the right power."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.dca import DCA, StepRule
from torchsec.core.iterative import IterativeMethod
from torchsec.core.linalg import TINY, identity, safe_divide, trace
from torchsec.core.loop import Progress
from torchsec.core.method import Method, Outcome
from torchsec.core.status import Status
from torchsec.core.tree import select
from torchsec.problems.wiretap.barrier import Barrier
from torchsec.problems.wiretap.base import WiretapMethod
from torchsec.problems.wiretap.certificate import certify_covariance
from torchsec.problems.wiretap.dca import WiretapDCA
from torchsec.problems.wiretap.link import Link
from torchsec.problems.wiretap.model import Covariance, WiretapMinPower
from torchsec.problems.wiretap.newton import Newton
from torchsec.problems.wiretap.parallel import waterfilling_streams
from torchsec.problems.wiretap.rate_targets import gsvd_for_rate, rate_ceiling, scale_to_rate, streams_for_rate


class Target(NamedTuple):
    """The link at unit power and the rate in nats, which is zero for the instances that cannot reach theirs."""

    link: Link
    nats: Tensor
    unreachable: Tensor

    @classmethod
    def of(cls, problem: WiretapMinPower) -> "Target":
        link, nats = problem.link(), problem.target_nats()
        unreachable = (nats > 0) & (nats >= rate_ceiling(link))
        return cls(link, nats.masked_fill(unreachable, 0.0), unreachable)

    def cheaper(self, current: Tensor, candidate: Tensor) -> Tensor:
        """The candidate scaled to the rate, unless that takes more power than `current`, give or take rounding."""
        scaled, reached = scale_to_rate(self.link, candidate, self.nats)
        return select(reached & (trace(scaled) <= trace(current) * (1 + 1e-7)), scaled, current)

    def outcome(self, covariance: Tensor) -> Outcome:
        status = torch.full_like(self.nats, Status.FEASIBLE, dtype=torch.int64)
        return Outcome(Covariance(covariance), status.masked_fill(self.unreachable, Status.INFEASIBLE))


class _PowerDescent(IterativeMethod):
    """Raise the rate at the current power with `improver`, then lower the power until the rate is just met.

    Every iterate is feasible and the power never rises. `tol` is the proven gap as a share of the power.
    """

    max_steps = 50
    patience = 2

    def improver(self) -> WiretapMethod:
        raise NotImplementedError

    def footprint(self, problem: Any) -> int:
        return self.improver().footprint(problem)

    def run(self, problem: WiretapMinPower, start: Covariance | None) -> Outcome:
        target = Target.of(problem)
        outcome = self.run_prepared(target, start)
        assert outcome.status is not None and outcome.bound is not None
        return outcome._replace(
            status=outcome.status.masked_fill(target.unreachable, Status.INFEASIBLE),
            bound=outcome.bound.masked_fill(target.unreachable, torch.inf),
        )

    def init(self, data: Target, start: Covariance | None) -> Tensor:
        if start is None:
            return gsvd_for_rate(data.link, data.nats)[0]
        return scale_to_rate(data.link, start.covariance, data.nats)[0]

    def step(self, data: Target, state: Tensor, local: None) -> Tensor:
        improved = (
            self.improver().run_prepared(data.link.amplified(trace(state)), Covariance(state)).solution.covariance
        )
        return data.cheaper(state, improved)

    def terminate(self, data: Target, state: Tensor, local: None) -> Progress:
        """The capacity lies below a line in the power, so the power at which that line meets the rate is a bound."""
        power = trace(state)
        line = certify_covariance(data.link.amplified(power), safe_divide(state, power[:, None, None]))
        saving = ((line.bound - data.nats) / line.slope.clamp(min=TINY)).clamp(0, 1).where(power > 0, 0.0)
        return Progress(power, saving, power * (1 - saving))

    def output(self, data: Target, state: Tensor) -> Covariance:
        return Covariance(state)


class NewtonMinPower(_PowerDescent):
    """Newton's method to a certified least power. `tol` is the proven gap as a share of the power."""

    def improver(self) -> WiretapMethod:
        return Newton(steps=3)


class BarrierMinPower(_PowerDescent):
    """The paper's dual problem (57). A step is one whole run of the barrier method."""

    tol = 1e-5
    t, mu, alpha, beta = Barrier.t, Barrier.mu, Barrier.alpha, Barrier.beta

    def improver(self) -> WiretapMethod:
        return Barrier(tol=1e-7, backward="implicit", t=self.t, mu=self.mu, alpha=self.alpha, beta=self.beta)


class DCAMinPower(_PowerDescent):
    """The DC algorithm. A step is one convex step at the current power, and then a cut in the power."""

    tol = 1e-5
    max_steps = 500
    patience = 8
    backend = "native"
    rule: Callable[[DCA], StepRule] | None = None

    def improver(self) -> WiretapMethod:
        """Momentum does not outlast a cut in the power, so with a rule a step is several convex steps."""
        return WiretapDCA(steps=1 if self.rule is None else 12, backend=self.backend, rule=self.rule)


class _Design(Method):
    def design(self, link: Link, nats: Tensor) -> Tensor:
        """The covariance at the least power that reaches the rate, or zero if none does."""
        raise NotImplementedError

    def run(self, problem: WiretapMinPower, start: Covariance | None) -> Outcome:
        target = Target.of(problem)
        return target.outcome(self.design(target.link, target.nats))


class GsvdMinPower(_Design):
    """The GSVD design, at the least power that reaches the rate."""

    def design(self, link: Link, nats: Tensor) -> Tensor:
        return gsvd_for_rate(link, nats)[0]


class WaterfillingMinPower(_Design):
    """Water-filling for Bob alone, at the least power that reaches the rate, if any does."""

    def design(self, link: Link, nats: Tensor) -> Tensor:
        return streams_for_rate(link, waterfilling_streams(link), nats)[0]


class IsotropicMinPower(_Design):
    """Equal power on all antennas, at the least power that reaches the rate, if any does."""

    def design(self, link: Link, nats: Tensor) -> Tensor:
        return scale_to_rate(link, identity(link.bob).expand_as(link.basis), nats)[0]
