from torchsec.problems.wiretap.model import MimoWiretap, WiretapMinPower
