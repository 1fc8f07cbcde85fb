"""One transmitter that sends artificial noise beside its messages."""

from torchsec.problems.artificial_noise.model import (
    ArtificialNoiseWiretap,
    BeamsAndNoise,
    SecureDownlink,
    SignalAndNoise,
)

__all__ = ["ArtificialNoiseWiretap", "BeamsAndNoise", "SecureDownlink", "SignalAndNoise"]
