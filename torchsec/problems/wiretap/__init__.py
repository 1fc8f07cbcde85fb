from torchsec.problems.wiretap.model import *
