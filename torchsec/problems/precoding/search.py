"""The default solver of the precoding problems: the statement's search for Gaussian input, or else GQMP's."""

import math
from typing import Any

import numpy as np
import torch

from torchsec.algorithms.gqmp.search import QUADRATURE_TOL, MatrixSearch
from torchsec.core.method import Method, Outcome
from torchsec.core.origin import overrides_nothing
from torchsec.core.status import Status
from torchsec.core.tree import spread
from torchsec.kernels.method import Answer, CompiledMethod, Part
from torchsec.problems.precoding.alphabets import alphabet_bytes, alphabet_input
from torchsec.problems.precoding.base import KnownChannels, Precoder, Precoding
from torchsec.problems.precoding.secure import SecurePrecoding
from torchsec.problems.search import FamilySearch


class GaussianSearch(FamilySearch):
    tol, max_steps = MatrixSearch.tol, MatrixSearch.max_steps

    def posed(self, problem: KnownChannels, has_start: bool) -> KnownChannels:
        """With no more streams than an optimum can need."""
        streams = min(problem.useful_streams(), problem.sizes["Nt"])
        return problem if has_start or problem.stream_count <= streams else problem.with_streams(streams)

    def finished(self, problem: Any, outcome: Outcome) -> Outcome:
        def padded(solution: Precoder) -> Precoder:
            return Precoder(torch.nn.functional.pad(solution[0], (0, problem.stream_count - solution[0].shape[-1])))

        history = outcome.history and outcome.history._replace(solution=padded(outcome.history.solution))
        outcome = outcome._replace(solution=padded(outcome.solution), history=history)
        if not problem.minimise:
            return super().finished(problem, outcome)
        assert outcome.value is not None and outcome.status is not None
        is_free, precoder = ~problem.rate.any(-1), outcome.solution.precoder
        return outcome._replace(
            solution=Precoder(precoder.masked_fill(spread(is_free, precoder), 0.0)),
            value=outcome.value.masked_fill(is_free, 0.0),
            status=outcome.status.masked_fill(is_free, Status.CONVERGED),
            constraints=None,
        )


class PrecodingSearch(MatrixSearch, CompiledMethod):
    """Its kernel is for finite alphabets."""

    def for_problem(self, problem: Precoding) -> Method:
        is_stated = isinstance(problem, KnownChannels) and problem.symbols is None
        # A subclass may have changed the GQMP functions, which only this search follows.
        if is_stated and (overrides_nothing(type(problem)) or not problem.follows_statement()):  # type: ignore[attr-defined]
            return GaussianSearch(**vars(self)).for_problem(problem)
        return self

    def has_kernel(self, problem: Precoding) -> bool:
        return not problem.minimise and problem.symbols is not None

    def kernel_bytes(self, problem: Precoding) -> int:
        return alphabet_bytes(problem)

    def kernel_input(self, problem: Any) -> tuple[Any, tuple[Part, ...], int]:
        is_sampled = not isinstance(problem, SecurePrecoding)
        tol = QUADRATURE_TOL if is_sampled and self.tol == MatrixSearch.tol else self.tol
        # The value falls short by about the gradient's square, and by the multipliers' error.
        tolerances = math.sqrt(tol) / (3 if is_sampled else 10), tol * (10 if is_sampled else 1)
        return alphabet_input(self, problem, tolerances)

    def kernel_solution(self, problem: Precoding, answer: Answer) -> tuple[np.ndarray, ...]:
        beams = answer.solution[0].reshape(len(answer.report), problem.message_count, -1, problem.sizes["Nt"])
        return (np.ascontiguousarray(beams.swapaxes(2, 3)),)
