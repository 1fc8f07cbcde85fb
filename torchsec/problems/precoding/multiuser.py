"""Precoding one message for each of several receivers, which treat the other messages as interference."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms.gqmp.function import Atom, MatrixFunction
from torchsec.algorithms.gqmp.measures import Trace
from torchsec.algorithms.gqmp.model import Layout, MatrixStatement, Model
from torchsec.algorithms.gqmp.problem import Budget, MatrixProblem
from torchsec.core.fields import Field
from torchsec.core.linalg import abs2, identity, safe_divide
from torchsec.core.origin import overrides_nothing
from torchsec.core.search import attach_root, first_crossing
from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.core.tree import put, rows_of, take
from torchsec.information.gaussian import is_below_alignment
from torchsec.information.terms import known_channel
from torchsec.modelling import Complex, Program, at_least, at_most
from torchsec.modelling.constraints import Constraint
from torchsec.problems.precoding.base import NOISE, POWER, KnownChannels, Precoder

_CHANNELS = {"h": Field("channel", ("I", "Nr", "Nt"), "channels to the receivers")}
_WEIGHTS = {"weights": Field("target", ("I",), "the weight of each receiver's rate", swept=False, decibels=False)}


class Multiuser(KnownChannels):
    variables = {"precoder": Complex("I", "Nt", 1)}
    has_messages = True
    value_name = "weighted sum rate"

    def user_rates(self, x: Any) -> Tensor:
        """Of one instance."""
        users = self.message_count
        received = self.whitened(self.h).reshape(users, -1, *self.h.shape[-2:]) @ x.precoder
        own = received.diagonal(dim1=0, dim2=1).movedim(2, 0)
        receivers = torch.arange(users, device=own.device)
        others = received[receivers[:, None], (receivers[:, None] + receivers[1:]) % users]
        return self.information(own, others.transpose(1, 2).flatten(2) if users > 1 else None)

    def useful_streams(self) -> int:
        return self.sizes["Nr"]

    def _channels(self) -> Tensor:
        """What each receiver hears of X's rows, [B, I, Nr, n]."""
        return self.whitened(self.h)

    def _rates(self, layout: Layout) -> list[MatrixFunction]:
        """By the chain rule, (20): all the messages' information, less the others' once this one is known."""
        return [
            known_channel(channel, self.symbols, range(layout.columns))
            - known_channel(channel, self.symbols, self.other_columns(layout, i))
            for i, channel in enumerate(self._channels().unbind(1))
        ]

    def rates(self, solution: Precoder | Tensor) -> Tensor:
        """Each receiver's rate in bit/s/Hz, [..., I]."""
        if not overrides_nothing(type(self)):
            return self.over_instances(type(self).user_rates, solution)

        def each(problem: Multiuser, flat: Precoder) -> Tensor:
            return torch.stack([rate.value(problem.to_matrix(flat)) for rate in problem._rates(problem.layout())], 1)

        return self.apply_flat(each, solution)


class WeightedSumRate(Multiuser):
    defaults = {"weights": 1.0, **Multiuser.defaults}
    _positional = ("h", "power")

    def objective(self, x: Any) -> Tensor:
        return self.weights @ self.user_rates(x)

    def statement(self, layout: Layout) -> MatrixStatement:
        rates = (
            rate.weighted(weight) for rate, weight in zip(self._rates(layout), self.weights.unbind(1), strict=True)
        )
        return MatrixStatement([[sum(rates, MatrixFunction(()))]])

    def budget(self) -> Budget:
        return Budget(self.power.reshape(len(self.power), -1))


class Broadcast(WeightedSumRate):
    """Maximise the weighted sum rate of a MIMO broadcast channel with linear precoders, for any constellation.

        maximise Σ weights[i]·I(x_i; H_i Σ P_j x_j + n)  subject to  Σ tr(P_iᴴ P_i) ≤ power

    Args:
        h: the receivers' channels, [..., I, Nr, Nt].
        power: a number or [...].
        weights: a number or [..., I].
        constellation, streams, noise: as for `PointToPoint`. Each receiver gets `streams` streams.

    Example:
        >>> import torchsec as ts
        >>> problem = Broadcast(h=[[[1.0, 0.0]], [[0.0, 1.0]]], power=2.0)
        >>> round(ts.solve(problem).value.item(), 3)
        2.0
    """

    name = "broadcast"
    _is_isotropic = True
    fields = {**_CHANNELS, **POWER, **_WEIGHTS, **NOISE}

    def _patience(self) -> float | None:
        """Where users with several streams compete for the antennas, all starts can agree on a poor choice."""
        streams = min(self.sizes["Nr"], self.stream_count)
        return 2.5 if streams > 1 and self.message_count * streams > self.sizes["Nt"] >= streams else None


class Interference(WeightedSumRate):
    """Maximise the weighted sum rate of a MIMO interference channel with linear precoders, for any constellation.

        maximise Σ weights[j]·I(x_j; Σ H_ji P_i x_i + n)  subject to  tr(P_iᴴ P_i) ≤ power[i]

    Args:
        h: [..., I receivers, I transmitters, Nr, Nt].
        power: each transmitter's budget, a number or [..., I].
        weights: a number or [..., I].
        constellation, streams, noise: as for `PointToPoint`.

    Example:
        >>> import torchsec as ts
        >>> problem = Interference(h=[[[[1.0]], [[0.0]]], [[[0.0]], [[1.0]]]], power=3.0)
        >>> round(ts.solve(problem).value.item(), 3)
        4.0
    """

    name = "interference"
    fields = {
        "h": Field("channel", ("I", "I", "Nr", "Nt"), "channels to each receiver from each transmitter"),
        "power": Field("budget", ("I",), "power of each transmitter"),
        **_WEIGHTS,
        **NOISE,
    }

    def constraints(self, x: Any) -> dict[str, Constraint]:
        return {"power": at_most(x.precoder.abs().square().sum((1, 2)), self.power)}

    def _patience(self) -> Tensor:
        return torch.where(is_below_alignment(self.h, self.power, self.noise), 1.0, 6.0)

    def _channels(self) -> Tensor:
        return self.whitened(self.h).movedim(2, 3).flatten(3)

    def layout(self, lean: bool = False) -> Layout:
        """X is block diagonal."""
        antennas, columns = super().layout(lean)[:2]
        rows, streams = self.message_count * antennas, columns // self.message_count
        return Layout(
            rows,
            columns,
            [r * columns + c for r in range(rows) for c in range(columns) if r // antennas == c // streams],
        )

    def to_matrix(self, solution: Precoder) -> Tensor:
        own = torch.eye(self.message_count, dtype=torch.float64, device=self.device)[:, None, :, None]
        return (solution.precoder[:, :, :, None] * own).flatten(3).flatten(1, 2)

    def from_matrix(self, x: Tensor) -> Precoder:
        blocks = x.unflatten(2, (self.message_count, -1)).unflatten(1, (self.message_count, -1))
        return self.padded(blocks.diagonal(dim1=1, dim2=3).movedim(3, 1))


class BroadcastMinPower(Multiuser):
    """Find the least power that gives every receiver of a MIMO broadcast channel its rate, for any constellation.

        minimise Σ tr(P_iᴴ P_i)  subject to  I(x_i; H_i Σ P_j x_j + n) ≥ rate[i]

    A rate that a receiver's alphabet or a zero channel rules out is `INFEASIBLE`. Where interference seems to, the
    status is `NOT_FOUND`.

    Args:
        h: the receivers' channels, [..., I, Nr, Nt].
        rate: in bit/s/Hz, a number or [..., I].
        constellation, streams, noise: as for `PointToPoint`.

    Example:
        >>> import torchsec as ts
        >>> problem = BroadcastMinPower(h=[[[1.0, 0.0]], [[0.0, 1.0]]], rate=1.0)
        >>> round(ts.solve(problem).value.item(), 3)
        2.0
    """

    name = "broadcast-min-power"
    _is_isotropic = True
    fields = {
        **_CHANNELS,
        "rate": Field("target", ("I",), "each receiver's rate, in bit/s/Hz", decibels=False),
        **NOISE,
    }
    minimise = True
    value_name = "transmit power"
    value_unit = "linear"
    _positional = ("h", "rate")

    def objective(self, x: Any) -> Tensor:
        return x.precoder.abs().square().sum()

    def constraints(self, x: Any) -> dict[str, Constraint]:
        return {"rate": at_least(self.user_rates(x), self.rate)}

    def _infeasible(self) -> Tensor:
        ceiling = math.inf if self.symbols is None else self.stream_count * math.log2(len(self.symbols))
        return ((self.rate >= ceiling) | ((self.rate > 0) & ~self.h.flatten(2).any(2))).any(1)

    def _targets(self) -> Tensor:
        return self.rate.masked_fill(self._infeasible()[:, None], 0.0)

    def _typical_power(self) -> Tensor:
        """What Gaussian input would need if each receiver had a share of the antennas to itself."""
        streams = min(self.stream_count, self.sizes["Nr"], max(self.sizes["Nt"] / self.message_count, 1))
        gains = abs2(self._channels()).mean((2, 3))
        return safe_divide(streams * (self._targets() * math.log(2) / streams).expm1(), gains).sum(1)

    def statement(self, layout: Layout) -> MatrixStatement:
        spent = MatrixFunction.of(Atom(Trace(), identity(self._channels()).expand(len(self.rate), -1, -1)))
        share = safe_divide(torch.ones_like(self.noise), self._typical_power())
        targets = self._targets()
        # A receiver that asks for nothing gets a constraint that always holds.
        limits = [rate - targets[:, i] + (targets[:, i] == 0).double() for i, rate in enumerate(self._rates(layout))]
        return MatrixStatement([[-spent.weighted(share)]], constraints=limits)

    def budget(self) -> Budget:
        return Budget(self._typical_power()[:, None], binding=False)

    def reported(self, utility: Tensor) -> Tensor:
        return -utility * self._typical_power()

    def _value(self, solution: Precoder) -> Tensor:
        return abs2(solution.precoder).sum((1, 2, 3))

    def _violation(self, solution: Precoder) -> Tensor:
        return ((self.rate - self.rates(solution)).relu() / self.rate.clamp(min=1e-6)).amax(1)

    def finish(self, model: Model, z: Tensor) -> Precoder:
        return self.scaled_to_rates(MatrixProblem.finish(self, model, z))

    def _project(self, solution: Precoder) -> Precoder:
        """Scales the precoders up together. Where that cannot reach the rates, Gaussian input also turns them."""
        short = self._violation(solution) > 1e-12
        scaled = Precoder(self.scaled_to_rates(solution).precoder.where(short[:, None, None, None], solution.precoder))
        if not self.has_statement() or not len(rows := rows_of(self._violation(scaled) > FEASIBILITY_TOLERANCE)):
            return scaled
        return put(scaled, rows, Program._project(self[rows], take(scaled, rows)))

    def scaled_to_rates(self, solution: Precoder) -> Precoder:
        """Every rate rises with a common gain, so there is one least gain that meets them all, if any does."""
        x, layout = self.to_matrix(solution).to(torch.complex128), self.layout()
        model = self.plain_model()
        z, wanted = layout.coordinates(x), self._targets().any(1)

        def margin(data: tuple[Model, Tensor], log_gain: Tensor) -> Tensor:
            return data[0].functions(data[1] * log_gain.exp()[:, None])[:, 1:].amin(1)

        root, found = first_crossing(margin, (model, z), torch.full_like(z[:, 0], -12.0), 2.0, 12)
        gain = attach_root(margin, (model, z), root).exp().where(found, 1.0).where(wanted, 0.0)
        return Precoder(solution.precoder * gain[:, None, None, None])
