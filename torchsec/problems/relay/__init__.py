from torchsec.core.registry import register
from torchsec.problems.relay import newton
from torchsec.problems.relay.multicast import MulticastRelay, MulticastWeights
from torchsec.problems.relay.secrecy import AFRelay, CooperativeJamming, DFRelay, Weights
register(AFRelay,{"newton":newton.AFNewton})
register(DFRelay,{"newton":newton.DFNewton})
register(CooperativeJamming,{"newton":newton.JammingNewton})
register(MulticastRelay,{"newton":newton.MulticastNewton})
