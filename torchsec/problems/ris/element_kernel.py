"""The sweep over a surface's elements for one beam and receivers with one antenna, compiled."""

import math

import numpy as np

from torchsec.kernels.compiler import callable_from_python, compiled


@compiled
def _power(x: complex) -> float:
    return x.real * x.real + x.imag * x.imag


@callable_from_python
def sweep_amplitudes(heard: np.ndarray, paths: np.ndarray, phases: np.ndarray, no_effect: float) -> None:
    """In place, for the amplitudes [B, 2] at Bob and Eve, and each element's part [B, 2, N] in them."""
    for row in range(len(phases)):
        bob, eve = heard[row, 0], heard[row, 1]
        for n in range(phases.shape[1]):
            to_bob, to_eve, v = paths[row, 0, n], paths[row, 1, n], phases[row, n]
            bob, eve = bob - v * to_bob, eve - v * to_eve
            b = 2 * to_bob * bob.conjugate() / (1 + _power(bob) + _power(to_bob))
            d = 2 * to_eve * eve.conjugate() / (1 + _power(eve) + _power(to_eve))
            square, half = 1 - _power(d), 1 - (b * d.conjugate()).real
            best = b - d * ((half + math.sqrt(max(half * half - square * (1 - _power(b)), 0.0))) / square)
            if _power(b) + _power(d) > no_effect and 0 < _power(best) < math.inf:
                phases[row, n] = v = best.conjugate() * (1 / math.sqrt(_power(best)))
            bob, eve = bob + v * to_bob, eve + v * to_eve
