"""The MIMO wiretap channel on many subcarriers, with one budget for all."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsec.core.fields import Field
from torchsec.modelling import Covariance, Program, at_most
from torchsec.modelling.constraints import Constraint


class OFDMWiretap(Program):
    """Maximise the mean secrecy rate over the subcarriers of a MIMO wiretap channel.

        maximise    the mean over f of log2 det(I + Hb[f] Q[f] Hb[f]ᴴ / noise) − log2 det(I + He[f] Q[f] He[f]ᴴ / noise)
        subject to  Q[f] ⪰ 0,  Σ_f tr Q[f] ≤ power

    Example:
        >>> import torchsec as ts
        >>> problem = OFDMWiretap(h_bob=[[[1.0]], [[1.0]]], h_eve=[[[0.0]], [[2.0]]], power=3.0)
        >>> round(ts.solve(problem).value.item(), 6)
        1.0
    """

    name = "ofdm-wiretap"
    fields = {
        "h_bob": Field("channel", ("F", "Nb", "Nt"), "channel to the receiver on each subcarrier"),
        "h_eve": Field("channel", ("F", "Ne", "Nt"), "channel to the eavesdropper on each subcarrier"),
        "power": Field("budget", (), "total transmit power, over all subcarriers"),
        "noise": Field("noise", (), "noise variance at every receive antenna, on one subcarrier"),
    }
    variables = {"covariance": Covariance("F", "Nt")}
    value_name, value_unit = "secrecy rate", "bit/s/Hz"
    axis_names = {"F": "number of subcarriers", "Nt": "number of transmit antennas"}

    def objective(self, x: Any) -> Tensor:
        def rate(h: Tensor) -> Tensor:
            return torch.linalg.slogdet(torch.eye(h.shape[1]) + (h / self.noise) @ x.covariance @ h.mH)[1]

        return (rate(self.h_bob) - rate(self.h_eve)).mean() / math.log(2)

    def constraints(self, x: Any) -> dict[str, Constraint]:
        return {"power": at_most(x.covariance.diagonal(dim1=1, dim2=2).real.sum(), self.power)}
