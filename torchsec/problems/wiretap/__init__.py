"""The Gaussian MIMO wiretap channel."""

from torchsec.core.registry import register
from torchsec.problems.wiretap import min_power
from torchsec.problems.wiretap.barrier import Barrier
from torchsec.problems.wiretap.baselines import Eigenbeams, Gsvd, Isotropic, Waterfilling
from torchsec.problems.wiretap.dca import DCA
from torchsec.problems.wiretap.model import Covariance, MimoWiretap, WiretapMinPower
from torchsec.problems.wiretap.newton import Newton

__all__ = ["Covariance", "MimoWiretap", "WiretapMinPower"]

register(
    MimoWiretap,
    {
        "newton": Newton,
        "barrier": Barrier,
        "dca": DCA,
        "eigenbeams": Eigenbeams,
        "gsvd": Gsvd,
        "waterfilling": Waterfilling,
        "isotropic": Isotropic,
    },
)
register(
    WiretapMinPower,
    {
        "newton": min_power.NewtonMinPower,
        "barrier": min_power.BarrierMinPower,
        "dca": min_power.DCAMinPower,
        "gsvd": min_power.GsvdMinPower,
        "waterfilling": min_power.WaterfillingMinPower,
        "isotropic": min_power.IsotropicMinPower,
    },
)
