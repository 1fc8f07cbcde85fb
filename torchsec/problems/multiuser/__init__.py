"""Users who share jammers or interference limits."""

from torchsec.algorithms.sca.solvers import SOLVERS
from torchsec.core.registry import register
from torchsec.problems.multiuser.cognitive import CognitiveMimo
from torchsec.problems.multiuser.cognitive_search import CognitiveSearch
from torchsec.problems.multiuser.dca import CentralisedDCA, DistributedDCA
from torchsec.problems.multiuser.ofdma import OFDMAJamming, PowerProfile
from torchsec.problems.multiuser.ofdma_baselines import NoJamming, UniformJamming
from torchsec.problems.multiuser.ofdma_search import JammingSearch

__all__ = ["CognitiveMimo", "OFDMAJamming", "PowerProfile"]

register(
    OFDMAJamming,
    {
        "quasi-newton": JammingSearch,
        **SOLVERS,
        "dca-distributed": DistributedDCA,
        "dca-centralised": CentralisedDCA,
        "uniform-jamming": UniformJamming,
        "no-jamming": NoJamming,
    },
)
register(CognitiveMimo, {"quasi-newton": CognitiveSearch, **SOLVERS})
