"""The default solver. Its kernel is the Gaussian network's, with the noise as one more message that nobody wants."""

import math
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms.generic.coordinates import Coordinates, Part
from torchsec.algorithms.generic.lagrangian import Program
from torchsec.algorithms.generic.search import GenericSearch
from torchsec.core.linalg import safe_sqrt, to_real
from torchsec.core.method import Outcome
from torchsec.core.origin import is_ours
from torchsec.information import links
from torchsec.information.topology import topology
from torchsec.kernels.batch import field_rows, optional_rows, stacked_rows
from torchsec.kernels.method import Answer, CompiledMethod
from torchsec.problems.artificial_noise.model import NoisyTransmitter, SecureDownlink

_NO_LIMITS = np.empty((1, 0))


@lru_cache(maxsize=32)
def _layout(antennas: tuple[int, ...], streams: tuple[int, ...], users: int, is_mean: bool) -> tuple[Any, np.ndarray]:
    """The topology, and the coefficients of its losses."""
    eves = range(users, len(antennas))
    if is_mean:
        losses, signs = [[[(0, 0), *((k, 0) for k in eves)]]], [-1.0] + [1 / len(eves)] * len(eves)
    else:
        losses, signs = [[[(i, i), (k, i)] for k in eves] for i in range(users)], [-1.0, 1.0] * users * len(eves)
    return topology(antennas, streams, [0] * len(streams), losses, users > 1), np.array([signs])


def _shape(problem: NoisyTransmitter) -> tuple[int, int, int, int, int]:
    """The users and their antennas, the eavesdroppers and theirs, and the transmitter's antennas."""
    sizes = problem.sizes
    return sizes.get("I", 1), sizes.get("Nb", 1), sizes["K"], sizes.get("Ne", 1), sizes["Nt"]


class NoiseSearch(GenericSearch, CompiledMethod):
    max_steps = 2000
    sends_noise: ClassVar[bool] = True

    def _streams(self, problem: NoisyTransmitter) -> tuple[int, int]:
        """Of each message, and of the noise. Noise is of use only in directions that the eavesdroppers hear."""
        _, outputs, eves, overheard, antennas = _shape(problem)
        return min(outputs, antennas), min(antennas, eves * overheard) * self.sends_noise

    def kernel_bytes(self, problem: NoisyTransmitter) -> int:
        (users, outputs, eves, overheard, antennas), (streams, noise) = _shape(problem), self._streams(problem)
        rows = users * outputs + eves * overheard
        return links.network_bytes(users * streams + noise, rows, antennas, self.starts or 64)

    def kernel_input(self, problem: Any) -> tuple[Any, Any, int]:
        (users, outputs, eves, overheard, antennas), (streams, noise) = _shape(problem), self._streams(problem)
        layout, signs = _layout(
            (outputs,) * users + (overheard,) * eves,
            (streams,) * users + (noise,) * bool(noise),
            users,
            problem.eavesdroppers == "mean",
        )
        names = [name for name, field in problem.fields.items() if field.is_link]
        rows = [field_rows(getattr(problem, name), len(problem.fields[name].axes), complex) for name in names]
        channels = stacked_rows([h.reshape(len(h), -1, antennas) for h in rows], 1)[:, None]
        budgets = field_rows(problem.noise, 0), optional_rows(problem.power, 0), _NO_LIMITS
        # Users compete for the room that the others and the eavesdroppers leave.
        room = math.inf if users == 1 else 0.85 * (min(users, antennas) + noise)
        counts = (8, 8) if users == 1 else (32, 32)
        tolerances = math.sqrt(self.tol) / 30, self.tol / 10
        return links.network_input(self, layout, channels, budgets, signs, room, tolerances, counts)

    def kernel_solution(self, problem: NoisyTransmitter, answer: Answer) -> tuple[np.ndarray, ...]:
        count, users, streams = len(answer.report), _shape(problem)[0], self._streams(problem)[0]
        rows = answer.solution[0].reshape(count, -1, problem.sizes["Nt"])
        if not isinstance(problem, SecureDownlink):
            return links.covariances(rows[:, :streams]), links.covariances(rows[:, streams:])
        # A silent user's beam still masks the other messages, so it becomes noise.
        beams = rows[:, :users] * answer.multipliers[:, :-1].reshape(count, users, -1).any(2, keepdims=True)
        rows[:, :users] -= beams
        return beams, links.covariances(rows)

    def is_known(self, problem: Any) -> bool:
        return is_ours(type(problem))

    def coordinates(self, problem: Any) -> Coordinates:
        antennas, power = problem.sizes["Nt"], problem.power
        noise = Part.whole("gram", [antennas, antennas], power * self.sends_noise)
        if isinstance(problem, SecureDownlink):
            return Coordinates((Part.whole("plain", [problem.sizes["I"], antennas], safe_sqrt(power)), noise))
        return Coordinates((Part.whole("gram", [antennas, self._streams(problem)[0]], power), noise))

    def points(self, program: Program, count: int, seed: int) -> Tensor:
        factors = program.problem[program.rows].network().starts(count, seed)
        return torch.cat([to_real(factor.flatten(2)) for factor in factors], 2)


class NoNoise(NoiseSearch):
    sends_noise = False

    def run(self, problem: Any, start: Any) -> Outcome:
        return super().run(problem, start and start._replace(noise_covariance=0 * start.noise_covariance))
