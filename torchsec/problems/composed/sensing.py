"""The secure downlink that also lights up targets, or powers harvesters."""

from typing import Any

from torchsec.core.fields import Field
from torchsec.modelling import at_least
from torchsec.modelling.constraints import Constraint
from torchsec.problems.downlink import Downlink, received_power


class SecureSensing(Downlink):
    """Maximise the secrecy sum rate, with at least some power in the direction of each sensing target.

        subject to  tr R ≤ power,  a·R·aᴴ ≥ gain[t] for each row a of `steering`
        where       R = Σ beams[i]·beams[i]ᴴ + Z

    With harvesters' channels as the rows, it is secure power transfer.

    Example:
        >>> import torchsec as ts
        >>> problem = SecureSensing(h=[[1.0, 0.0]], h_eve=[[0.0, 0.0]], steering=[[0.0, 1.0]], gain=1.0, power=4.0)
        >>> round(ts.solve(problem).value.item(), 6)
        2.0
    """

    name = "secure-sensing"
    _is_isotropic = True
    fields = Downlink.fields | {
        "steering": Field("channel", ("T", "Nt"), "steering vectors of the targets", role="shape"),
        "gain": Field("budget", ("T",), "the least power towards each target", swept=False),
    }

    def constraints(self, x: Any) -> dict[str, Constraint]:
        return super().constraints(x) | {"gain": at_least(received_power(self.steering, x), self.gain)}
