"""Secure precoding from channel statistics alone, in a cognitive network."""

from abc import abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.gqmp.function import MatrixFunction
from torchsec.algorithms.gqmp.model import Layout, MatrixStatement
from torchsec.algorithms.gqmp.problem import Budget
from torchsec.core.errors import InputError, check_count, check_seed
from torchsec.core.fields import Field
from torchsec.core.linalg import hermitian_part
from torchsec.core.matrices import check_semidefinite, semidefinite
from torchsec.core.spectral import eigenvalues
from torchsec.core.tree import concatenate
from torchsec.information.gaussian import ErgodicGaussian
from torchsec.information.sampling import Estimate, sample_information
from torchsec.information.terms import correlation_root, faded_channel
from torchsec.problems.precoding.base import NOISE, POWER, Precoder, Precoding


class _Listener(NamedTuple):
    correlation: Tensor
    receivers: int | Tensor


class SecurePrecoding(Precoding):
    fields = {
        "corr_bob": Field("channel", ("I", "Nt", "Nt"), "transmit correlations of the receivers", role="gain"),
        "corr_eve": Field("channel", ("J", "Nt", "Nt"), "transmit correlations of the eavesdroppers", role="gain"),
        "corr_primary": Field(
            "channel",
            ("K", "Nt", "Nt"),
            "transmit correlations of the primary users",
            optional=True,
            role="gain",
            limit="interference",
        ),
        "rx_corr_bob": Field(
            "channel", ("I", "Nb", "Nb"), "receive correlations of the receivers", optional=True, role="shape"
        ),
        "rx_corr_eve": Field(
            "channel", ("J", "Ne", "Ne"), "receive correlations of the eavesdroppers", optional=True, role="shape"
        ),
        **POWER,
        "interference": Field(
            "budget", ("K",), "the limit on tr(Pᴴ·corr_primary·P) for each primary user", optional=True
        ),
        **NOISE,
    }

    corr_primary: Tensor | None
    rx_corr_bob: Tensor | None
    rx_corr_eve: Tensor | None
    power: Tensor
    interference: Tensor | None

    def __init__(
        self,
        corr_bob: Any,
        corr_eve: Any,
        power: Any,
        *,
        corr_primary: Any = None,
        interference: Any = None,
        bob_antennas: int | None = None,
        eve_antennas: int | None = None,
        rx_corr_bob: Any = None,
        rx_corr_eve: Any = None,
        constellation: Any = "gaussian",
        streams: int | None = None,
        noise: Any = 1.0,
    ) -> None:
        if (corr_primary is None) != (interference is None):
            raise InputError("corr_primary, interference: give both or neither")
        tensors = {"corr_bob": corr_bob, "corr_eve": corr_eve, "corr_primary": corr_primary}
        tensors |= {"rx_corr_bob": rx_corr_bob, "rx_corr_eve": rx_corr_eve}
        antennas = {"bob_antennas": bob_antennas, "eve_antennas": eve_antennas}
        antennas = {name: count if count is None else check_count(name, count, 1) for name, count in antennas.items()}
        budgets = {"power": power, "interference": interference, "noise": noise}
        super().__init__(tensors | budgets, constellation, streams, **antennas)
        given = {name: getattr(self, name) for name, value in tensors.items() if value is not None}
        check_semidefinite({name: x for name, x in given.items() if name.startswith("corr")})
        for name in given.keys() & {"rx_corr_bob", "rx_corr_eve"}:
            semidefinite(name, given[name])
        for side, axis in (("bob", "Nb"), ("eve", "Ne")):
            count = antennas[f"{side}_antennas"]
            if count is None and axis not in self.sizes:
                raise InputError(f"{side}_antennas: give the number of receive antennas, or rx_corr_{side}")
            if count is not None and self.sizes.setdefault(axis, count) != count:
                raise InputError(f"{side}_antennas: is {count}, but rx_corr_{side} is for {self.sizes[axis]} antennas")

    def value_bytes(self) -> int:
        """Gaussian input is averaged over drawn channels to each receive antenna."""
        antennas = self.sizes["I"] * self.sizes["Nb"] + self.sizes["J"] * self.sizes["Ne"]
        drawn = ErgodicGaussian.draws * antennas * self.message_count * self.stream_count * (self.symbols is None)
        return super().value_bytes() + 32 * drawn

    def _listeners(self, side: str) -> list[_Listener]:
        correlations = (
            hermitian_part(getattr(self, f"corr_{side}").to(torch.complex128)) / self.noise[:, None, None, None]
        )
        receive = getattr(self, f"rx_corr_{side}")
        if receive is None:
            return [_Listener(correlation, getattr(self, f"{side}_antennas")) for correlation in correlations.unbind(1)]
        return list(map(_Listener, correlations.unbind(1), eigenvalues(hermitian_part(receive)).relu().unbind(1)))

    @abstractmethod
    def _secrecy_rates(self, layout: Layout, bobs: list[Any], eves: list[Any]) -> list[list[Any]]:
        """The groups of the utility, from each listener's information as a function of a list of columns."""

    def statement(self, layout: Layout) -> MatrixStatement:
        def informed(listener: _Listener) -> Any:
            known: dict[tuple[int, ...], MatrixFunction] = {}
            return lambda columns: known.setdefault(tuple(columns), faded_channel(*listener, self.symbols, columns))

        bobs, eves = ([informed(listener) for listener in self._listeners(side)] for side in ("bob", "eve"))
        return MatrixStatement(self._secrecy_rates(layout, bobs, eves), optional=True)

    def budget(self) -> Budget:
        forms = None if self.corr_primary is None else hermitian_part(self.corr_primary)
        return Budget(self.power[:, None], forms, self.interference)

    def average_rate(self, solution: Precoder | Tensor, *, samples: int = 20_000, seed: int = 0) -> Estimate:
        """The true average secrecy rate, which `value` approximates, by Monte Carlo: `mean` and `standard_error`."""
        samples, seed = check_count("samples", samples, 2), check_seed("seed", seed)
        return self.apply_flat(lambda problem, flat: problem._sampled(flat, samples, seed), solution)

    def _sampled(self, solution: Precoder, samples: int, seed: int) -> Estimate:
        x, step = self.to_matrix(solution).to(torch.complex128), max(1, 2**21 // samples)
        if len(x) > step:
            pieces = (slice(first, first + step) for first in range(0, len(x), step))
            return concatenate(
                [self[rows]._sampled(Precoder(solution.precoder[rows]), samples, seed) for rows in pieces]
            )

        def informed(listener: _Listener) -> Any:
            gains, received = listener.receivers, correlation_root(listener.correlation) @ x
            gains = gains if isinstance(gains, Tensor) else x.real.new_ones(len(x), gains)
            # All listeners see the same random numbers, which steadies their differences.
            return lambda columns: (
                sample_information(received[..., columns], gains, self.symbols, samples, seed) if columns else 0
            )

        bobs, eves = ([informed(listener) for listener in self._listeners(side)] for side in ("bob", "eve"))
        total = x.real.new_zeros(len(x), samples)
        for group in self._secrecy_rates(self.layout(), bobs, eves):
            drawn = torch.stack(group, 1)
            least, worst = drawn.mean(2).min(1)
            total = total + drawn[torch.arange(len(x), device=x.device), worst] * (least > 0)[:, None]
        return Estimate.of(total)


class SecureMulticast(SecurePrecoding):
    """Maximise the average secrecy rate of one message to all receivers, from channel statistics alone.

        maximise [min over i, j of I(receiver i) − I(eavesdropper j)]₊
        subject to tr(Pᴴ P) ≤ power,  tr(Pᴴ·corr_primary[k]·P) ≤ interference[k]

    I is `torchsec.information.fading_information`, the paper's approximation. `average_rate` gives the true rate.

    Args:
        corr_bob, corr_eve, corr_primary: transmit correlations, [..., I or J or K, Nt, Nt]. Primary users are optional.
        power: a number or [...].
        interference: a number or [..., K].
        bob_antennas, eve_antennas: how many uncorrelated antennas each receiver, or eavesdropper, has.
        rx_corr_bob, rx_corr_eve: or instead, their receive correlations, [..., I or J, antennas, antennas].
        constellation, streams, noise: as for `PointToPoint`.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("secure-multicast").scenario().sample(2)
        >>> ts.solve(problem).solution.precoder.shape
        torch.Size([2, 2, 2])
    """

    name = "secure-multicast"

    def default_starts(self) -> int:
        return min(2 * self.sizes["Nt"] ** 2, 32)

    def _secrecy_rates(self, layout: Layout, bobs: list[Any], eves: list[Any]) -> list[list[Any]]:
        received, leaked = ([listener(list(range(layout.columns))) for listener in side] for side in (bobs, eves))
        return [[bob - eve for bob in received for eve in leaked]]


class SecureBroadcast(SecurePrecoding):
    """Maximise the average secrecy sum rate of one message for each receiver, from channel statistics alone.

        maximise Σ over i of [min over j of I(message i at receiver i) − I(message i at eavesdropper j)]₊

    The budgets and the arguments are those of `SecureMulticast`.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("secure-broadcast").scenario().sample(2)
        >>> ts.solve(problem).solution.precoder.shape
        torch.Size([2, 2, 2, 2])
    """

    name = "secure-broadcast"
    has_messages = True
    value_name = "secrecy sum rate"

    def _secrecy_rates(self, layout: Layout, bobs: list[Any], eves: list[Any]) -> list[list[Any]]:
        everything, groups = list(range(layout.columns)), []
        totals = [eve(everything) for eve in eves]
        for message, bob in enumerate(bobs):
            others = self.other_columns(layout, message)
            received = bob(everything) - bob(others)
            groups.append([received - (total - eve(others)) for total, eve in zip(totals, eves, strict=True)])
        return groups
