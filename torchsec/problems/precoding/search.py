"""The default solver of the precoding problems: `Search`, with a kernel for Gaussian input and one for alphabets."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from torchsec.algorithms.gqmp.search import QUADRATURE_TOL, Search
from torchsec.information import links
from torchsec.information.topology import Topology, sum_rate, topology
from torchsec.kernels.batch import field_rows, optional_rows, stacked_rows
from torchsec.kernels.method import Answer, CompiledMethod, Part
from torchsec.problems.precoding.alphabets import alphabet_bytes, alphabet_input
from torchsec.problems.precoding.base import Precoding
from torchsec.problems.precoding.multiuser import Interference, WeightedSumRate
from torchsec.problems.precoding.secure import SecurePrecoding
from torchsec.problems.precoding.single_user import PrecodedWiretap

_NO_LIMITS = np.empty((1, 0))


@lru_cache(maxsize=32)
def _wiretap(outputs: int, overheard: int, streams: int) -> Topology:
    return topology([outputs, overheard], [streams], [0], [[[(0, 0), (1, 0)]]])


class PrecodingSearch(Search, CompiledMethod):
    def has_kernel(self, problem: Precoding) -> bool:
        return not problem.minimise and not (problem.symbols is None and isinstance(problem, SecurePrecoding))

    def _streams(self, problem: Precoding) -> int:
        """Of each message."""
        return (
            problem.stream_count
            if problem.symbols
            else min(problem.stream_count, problem.useful_streams(), problem.sizes["Nt"])
        )

    def kernel_bytes(self, problem: Precoding) -> int:
        if problem.symbols is not None:
            return alphabet_bytes(problem)
        rows = problem.message_count * sum(problem.sizes.get(axis, 0) for axis in ("Nr", "Nb", "Ne"))
        return links.network_bytes(
            problem.message_count * self._streams(problem), rows, problem.sizes["Nt"], self.starts
        )

    def kernel_input(self, problem: Any) -> tuple[Any, tuple[Part, ...], int]:
        is_sampled = problem.symbols is not None and not isinstance(problem, SecurePrecoding)
        tol = QUADRATURE_TOL if is_sampled and self.tol == Search.tol else self.tol
        # The value falls short by about the gradient's square, and by the multipliers' error.
        tolerances = math.sqrt(tol) / (3 if is_sampled else 10), tol * (10 if is_sampled else 1)
        if problem.symbols is not None:
            return alphabet_input(self, problem, tolerances)
        sizes, users, streams = problem.sizes, problem.message_count, self._streams(problem)
        budgets, room = (
            (field_rows(problem.noise, 0), optional_rows(problem.power, isinstance(problem, Interference)), _NO_LIMITS),
            float(sizes["Nt"]),
        )
        if isinstance(problem, PrecodedWiretap):
            channels = stacked_rows([field_rows(h, 2, complex) for h in (problem.h_bob, problem.h_eve)], 1)[:, None]
            layout, signs = _wiretap(sizes["Nb"], sizes["Ne"], streams), np.array([[-1.0, 1.0]])
            return links.network_input(self, layout, channels, budgets, signs, room, tolerances)
        h, transmitters = field_rows(problem.h, len(problem.fields["h"].axes), complex), budgets[1].shape[1]
        if isinstance(problem, Interference):
            h, room = np.ascontiguousarray(h.swapaxes(1, 2)), links.aligned_streams(users, sizes["Nr"], sizes["Nt"])
        weights = field_rows(problem.weights, 1) if isinstance(problem, WeightedSumRate) else np.ones((1, 1))
        layout, channels = (
            sum_rate(users, sizes["Nr"], streams, transmitters),
            h.reshape(len(h), transmitters, -1, sizes["Nt"]),
        )
        return links.network_input(self, layout, channels, budgets, -weights, room, tolerances)

    def kernel_solution(self, problem: Precoding, answer: Answer) -> tuple[np.ndarray, ...]:
        shape = len(answer.report), problem.message_count
        beams = answer.solution[0].reshape(*shape, -1, problem.sizes["Nt"])
        precoders = np.zeros((*shape, problem.sizes["Nt"], problem.stream_count), complex)
        precoders[..., : beams.shape[2]] = beams.swapaxes(2, 3)
        return (precoders,)
