"""Precoding one message on a known channel, for any input distribution."""

from typing import Any

from torch import Tensor

from torchsec.algorithms.gqmp.model import Layout, MatrixStatement
from torchsec.algorithms.gqmp.problem import Budget
from torchsec.core.fields import Field
from torchsec.information.terms import known_channel
from torchsec.problems.precoding.base import NOISE, POWER, KnownChannels


class PointToPoint(KnownChannels):
    """Maximise the mutual information of a MIMO link with a linear precoder, for any constellation.

        maximise I(x; H P x + n)  subject to  tr(Pᴴ P) ≤ power

    Args:
        h: the channel, [..., Nr, Nt].
        power: a number or [...].
        constellation: `"gaussian"`, `"bpsk"`, `"qpsk"`, `"8psk"`, `"16qam"`, or your own points.
        streams: the number of symbols sent at once. By default, Nt.
        noise: the noise variance.

    Example:
        >>> import torchsec as ts
        >>> problem = PointToPoint(h=[[1.0]], power=3.0)
        >>> round(ts.solve(problem).value.item(), 3)
        2.0
    """

    name = "point-to-point"
    _is_isotropic = True
    fields = {"h": Field("channel", ("Nr", "Nt"), "the channel"), **POWER, **NOISE}
    _positional = ("h", "power")

    def objective(self, x: Any) -> Tensor:
        return self.information(self.whitened(self.h) @ x.precoder)

    def useful_streams(self) -> int:
        return self.sizes["Nr"]

    def statement(self, layout: Layout) -> MatrixStatement:
        return MatrixStatement([[known_channel(self.whitened(self.h), self.symbols, range(layout.columns))]])

    def budget(self) -> Budget:
        return Budget(self.power[:, None])


class PrecodedWiretap(KnownChannels):
    """Maximise the secrecy rate of a MIMO wiretap channel with a linear precoder, for any constellation.

        maximise I(x; Hb P x + n) − I(x; He P x + n)  subject to  tr(Pᴴ P) ≤ power

    Args:
        h_bob: the receiver's channel, [..., Nb, Nt].
        h_eve: the eavesdropper's channel, [..., Ne, Nt].
        power, constellation, streams, noise: as for `PointToPoint`.

    Example:
        >>> import torchsec as ts
        >>> problem = PrecodedWiretap(h_bob=[[2.0, 0.0]], h_eve=[[0.0, 1.0]], power=0.75)
        >>> round(ts.solve(problem).value.item(), 3)
        2.0
    """

    name = "precoded-wiretap"
    _is_isotropic = True
    fields = {
        "h_bob": Field("channel", ("Nb", "Nt"), "channel to the receiver"),
        "h_eve": Field("channel", ("Ne", "Nt"), "channel to the eavesdropper"),
        **POWER,
        **NOISE,
    }
    value_name = "secrecy rate"
    _positional = ("h_bob", "h_eve", "power")

    def objective(self, x: Any) -> Tensor:
        wanted, leaked = (self.information(self.whitened(h) @ x.precoder) for h in (self.h_bob, self.h_eve))
        return wanted - leaked

    def useful_streams(self) -> int:
        return self.sizes["Nb"]

    def statement(self, layout: Layout) -> MatrixStatement:
        bob, eve = (
            known_channel(self.whitened(h), self.symbols, range(layout.columns)) for h in (self.h_bob, self.h_eve)
        )
        return MatrixStatement([[bob - eve]])

    def budget(self) -> Budget:
        return Budget(self.power[:, None])
