"""The robust relay's problems (Yang et al., (38) and Remark 5)."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import overspend, shrinkage
from torchsec.core.errors import check_choice
from torchsec.core.fields import Field
from torchsec.core.linalg import abs2, hermitian_part, matvec, outer, safe_divide, safe_sqrt, trace
from torchsec.core.problem import Problem, with_precision
from torchsec.core.result import History
from torchsec.core.spectral import eigenvalues, positive_part
from torchsec.core.tree import detach, select, spread, tree_map, with_gradient_of
from torchsec.problems.robust.link import Link, combine, split_gain
from torchsec.problems.robust.worst_case import worst_sinr


class RelayDesign(NamedTuple):
    """The source's power [...], the relay's matrix W [..., N, N], and the covariance Ψ of its artificial noise."""

    source_power: Tensor
    relay_matrix: Tensor
    noise_covariance: Tensor


_NETWORK = {
    "h_sr": Field("channel", ("N",), "channel from the source to the relay"),
    "h_rd": Field("channel", ("N",), "channel from the relay to the destination"),
    "h_se": Field("channel", ("K",), "estimated channels from the source to the eavesdroppers"),
    "h_re": Field("channel", ("K", "N"), "estimated channels from the relay to the eavesdroppers"),
    "power": Field("budget", (), "the relay's power"),
    "source_power": Field("budget", (), "the most power that the source may send", swept=False),
    "error_se": Field("budget", ("K",), "squared radius of the error in h_se", swept=False, error_of="h_se"),
    "error_re": Field(
        "budget", ("K",), "squared radius of the error in each row of h_re", swept=False, error_of="h_re"
    ),
    "noise_relay": Field("noise", (), "noise variance at each antenna of the relay"),
    "noise_dest": Field("noise", (), "noise variance at the destination"),
    "noise_eve": Field("noise", ("K",), "noise variance at the eavesdroppers"),
}


class RobustModel(Problem[RelayDesign]):
    solution_type = RelayDesign
    solution_axes = {"source_power": (), "relay_matrix": ("N", "N"), "noise_covariance": ("N", "N")}

    h_sr: Tensor
    h_rd: Tensor
    h_se: Tensor
    h_re: Tensor
    power: Tensor
    source_power: Tensor
    error_se: Tensor
    error_re: Tensor
    noise_relay: Tensor
    noise_dest: Tensor
    noise_eve: Tensor
    combining: str

    def worst_leakage(self, solution: RelayDesign) -> Tensor:
        """Each eavesdropper's exact largest rate over its error balls, in bits, [..., K]."""
        return self.apply_flat(type(self)._leaked_bits, solution)

    def _leaked_bits(self, solution: RelayDesign) -> Tensor:
        return self._leaked(solution).log1p() / math.log(2)

    def _limit(self) -> Tensor | None:
        return None

    def _direct(self) -> Tensor:
        return (safe_sqrt(abs2(self.h_se)) + safe_sqrt(self.error_se)).square() / self.noise_eve

    def link(self) -> Link:
        h_sr, h_rd, h_re = (h.to(torch.complex128) for h in (self.h_sr, self.h_rd, self.h_re))
        at_eves = self.power[:, None] / self.noise_eve
        return Link(
            *split_gain(h_sr * self.noise_relay.rsqrt()[:, None]),
            split_gain(h_rd.conj() * self.noise_dest.rsqrt()[:, None])[0],
            abs2(h_rd).sum(1) * self.power / self.noise_dest,
            h_re.conj() * safe_sqrt(at_eves)[..., None],
            self.error_re * at_eves,
            self._direct(),
            self.source_power,
            self.power,
            safe_sqrt(self.power / self.noise_relay),
            self._limit(),
            self.combining,
            (safe_sqrt(abs2(h_re).sum(2)) + safe_sqrt(self.error_re)).square() * at_eves,
        )

    def without_errors(self) -> "RobustModel":
        """The same problem as a designer sees it who trusts the estimates."""
        trusting = copy.copy(self)
        trusting.error_se, trusting.error_re = 0 * self.error_se, 0 * self.error_re
        return trusting

    def _sent(self, solution: RelayDesign) -> tuple[Tensor, Tensor]:
        """The relay's beam for a unit of source power, and the covariance of all the noise that it sends."""
        matrix = solution.relay_matrix.to(torch.complex128)
        noise = self.noise_relay[:, None, None] * outer(matrix) + hermitian_part(solution.noise_covariance)
        return matvec(matrix, self.h_sr), noise

    def _spent(self, solution: RelayDesign) -> Tensor:
        beam, noise = self._sent(solution)
        return solution.source_power.real * abs2(beam).sum(1) + trace(noise)

    def sinr(self, solution: RelayDesign) -> Tensor:
        beam, noise = self._sent(solution)
        masking = (matvec(noise, self.h_rd.conj()) * self.h_rd).sum(1).real
        return solution.source_power.real * abs2((self.h_rd * beam).sum(1)) / (masking + self.noise_dest)

    def _leaked(self, solution: RelayDesign) -> Tensor:
        """Each eavesdropper's worst SINR over both hops."""
        (beam, noise), power = self._sent(solution), solution.source_power.real[:, None]
        centres = self.h_re.conj().to(torch.complex128) * self.noise_eve.rsqrt()[..., None]
        second = worst_sinr(beam, noise, centres, self.error_re / self.noise_eve)
        return combine(self.combining, power * self._direct(), power * second)

    def _violation(self, solution: RelayDesign) -> Tensor:
        power, noise = solution.source_power.real, solution.noise_covariance
        improper = (-eigenvalues(hermitian_part(noise))[:, 0]).maximum((noise - noise.mH).abs().amax((1, 2)))
        faults = [
            overspend(power, self.source_power),
            overspend(self.source_power - power, self.source_power),
            overspend(self._spent(solution), self.power),
            overspend(self.power + improper, self.power),
        ]
        if (limit := self._limit()) is not None:
            faults.append(overspend(self._leaked(solution).amax(1), limit))
        return torch.stack(faults).amax(0)

    def _project(self, solution: RelayDesign) -> RelayDesign:
        power, noise = solution.source_power.real, solution.noise_covariance.to(torch.complex128)
        noise = select(eigenvalues(hermitian_part(noise.detach()))[:, 0] < 0, positive_part(noise), noise)
        power = power.relu().minimum(self.source_power)
        return self.within_limits(RelayDesign(power, solution.relay_matrix.to(torch.complex128), hermitian_part(noise)))

    def within_limits(self, solution: RelayDesign) -> RelayDesign:
        """Scale the relay down to its budget. Then scale the source down, to which all leakage is proportional."""
        share = spread(shrinkage(self._spent(solution), self.power), solution.relay_matrix)
        solution = RelayDesign(solution[0], safe_sqrt(share) * solution[1], share * solution[2])
        if (limit := self._limit()) is None:
            return solution
        return solution._replace(source_power=solution[0] * shrinkage(self._leaked(solution).amax(1), limit))

    def _invariants(self, solution: RelayDesign) -> tuple[Tensor, ...]:
        beam, noise = self._sent(solution)
        return solution.source_power, outer(beam[..., None]), noise

    def _from_unconstrained(self, raw: RelayDesign) -> RelayDesign:
        link = self.link()
        source_power = link.most_source_power() * raw.source_power.real.sigmoid()
        matrix = raw.relay_matrix * (1 + source_power * link.first_gain).rsqrt()[:, None, None]
        return physical(link, source_power, matrix, outer(raw.noise_covariance))

    def _rounded(self, solution: RelayDesign, dtype: torch.dtype) -> RelayDesign:
        # A deep null magnifies rounding, so the source's power is fitted to the rounded relay.
        rounded = tree_map(lambda x: with_precision(x, torch.float64), super()._rounded(solution, dtype))
        allowed = shrinkage(self._leaked(rounded).amax(1), self._leaked(solution).amax(1))
        power = rounded.source_power * (1 if self._limit() is None else allowed.detach())
        return super()._rounded(rounded._replace(source_power=power), dtype)

    def or_silence(self, solution: RelayDesign) -> RelayDesign:
        """The solution, or silence where its value is not positive."""
        return select(self._value(detach(solution)) <= 0, tree_map(torch.zeros_like, solution), solution)

    @torch.no_grad()
    def with_values(self, history: History) -> History:
        """The history with this problem's values, in place of those of the program that was solved for it."""
        frames = zip(*(part.unbind(1) for part in history.solution), strict=True)
        return detach(history._replace(value=torch.stack([self._value(RelayDesign(*x)) for x in frames], 1)))

    def finish(self, link: Link, source_power: Tensor, matrix: Tensor, noise: Tensor) -> RelayDesign:
        """The physical solution of a normalised one, made exactly feasible without touching its gradient."""
        solution = physical(link, source_power, matrix, noise)
        with torch.no_grad():
            fitted = self.or_silence(self._project(solution))
            kept = safe_divide(fitted.source_power, solution.source_power)
        return tree_map(lambda exact, x: with_gradient_of(exact, spread(kept, x) * x), fitted, solution)


def physical(link: Link, source_power: Tensor, matrix: Tensor, noise: Tensor) -> RelayDesign:
    return RelayDesign(source_power, link.amplitude[:, None, None] * matrix, link.power[:, None, None] * noise)


class RobustRelay(RobustModel):
    """Maximise the destination's SINR while no eavesdropper, wherever its channels lie in their balls, learns too much.

    The relay hears z = h_sr·s + n and sends W z + v, where v has the covariance Ψ. With the source's power p, a
    receiver with channel h and noise σ² gets

        SINR = p·|hᵀ W h_sr|² / (noise_relay·‖hᵀW‖² + hᵀ Ψ h* + σ²).

    An eavesdropper also hears the source, and ½ log2(1 + its SINR over both hops) must not pass `leakage`.

    Args:
        h_sr: from the source to the relay, [..., N].
        h_rd: from the relay to the destination, [..., N].
        h_se: estimates, from the source to the eavesdroppers, [..., K].
        h_re: estimates, from the relay to the eavesdroppers, [..., K, N].
        source_power: the most that the source may send, a number or [...].
        power: the relay's budget for signal, forwarded noise and artificial noise.
        leakage: the limit in bit/s/Hz.
        error_se: the squared radius of the error in `h_se`, a number or [..., K].
        error_re: the same for each row of `h_re`.
        noise_relay: the noise variance at each of the relay's antennas.
        noise_dest: the same at the destination.
        noise_eve: the same at the eavesdroppers, a number or [..., K].
        combining: an eavesdropper takes the better hop (`"selection"`), or adds their SINRs (`"mrc"`).

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("robust-relay").scenario().sample(2)
        >>> ts.solve(problem).solution.relay_matrix.shape
        torch.Size([2, 3, 3])
    """

    name = "robust-relay"
    value_name = "SINR"
    value_unit = "linear"
    fields = _NETWORK | {
        "leakage": Field("target", (), "the most rate that an eavesdropper may get", swept=False, decibels=False)
    }

    leakage: Tensor

    def __init__(
        self,
        h_sr: Any,
        h_rd: Any,
        h_se: Any,
        h_re: Any,
        source_power: Any,
        power: Any,
        leakage: Any,
        *,
        error_se: Any = 0.0,
        error_re: Any = 0.0,
        noise_relay: Any = 1.0,
        noise_dest: Any = 1.0,
        noise_eve: Any = 1.0,
        combining: str = "selection",
    ) -> None:
        given = locals()
        combining = check_choice("combining", combining, ("selection", "mrc"))
        super().__init__({name: given[name] for name in self.fields}, combining=combining)

    def _limit(self) -> Tensor:
        # No SINR in double precision tells a larger limit from none.
        return (2 * math.log(2) * self.leakage.clamp(max=100)).expm1()

    def _leaked_bits(self, solution: RelayDesign) -> Tensor:
        return super()._leaked_bits(solution) / 2

    def _value(self, solution: RelayDesign) -> Tensor:
        return self.sinr(solution)


class RobustRelaySecrecy(RobustModel):
    """Maximise log2(1 + the destination's SINR) − the worst eavesdropper's rate, with no half-duplex factor.

    The model and the arguments are those of `RobustRelay`, without `leakage`.

    Args:
        combining: an eavesdropper's rate is the sum of its two hops' rates (`"sum"`, as in the paper), or comes from
            `"selection"` or `"mrc"`.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("robust-relay-secrecy").scenario().sample(2)
        >>> ts.solve(problem).solution.relay_matrix.shape
        torch.Size([2, 3, 3])
    """

    name = "robust-relay-secrecy"
    fields = _NETWORK

    def __init__(
        self,
        h_sr: Any,
        h_rd: Any,
        h_se: Any,
        h_re: Any,
        source_power: Any,
        power: Any,
        *,
        error_se: Any = 0.0,
        error_re: Any = 0.0,
        noise_relay: Any = 1.0,
        noise_dest: Any = 1.0,
        noise_eve: Any = 1.0,
        combining: str = "sum",
    ) -> None:
        given = locals()
        combining = check_choice("combining", combining, ("sum", "selection", "mrc"))
        super().__init__({name: given[name] for name in self.fields}, combining=combining)

    def _value(self, solution: RelayDesign) -> Tensor:
        return self.sinr(solution).log1p() / math.log(2) - self._leaked_bits(solution).amax(1)
