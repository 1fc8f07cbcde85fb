"""The default solver of `OFDMAJamming`: its own kernel, whose step costs a fixed multiple of users × jammers."""

from typing import Any

import numpy as np
import torch

from torchsec.core.method import Outcome
from torchsec.kernels.batch import WIDTH, field_rows
from torchsec.kernels.method import SCREENING_STEPS, Answer, CompiledMethod, Part, reported
from torchsec.kernels.plan import Round, make_plan, thinning
from torchsec.problems.multiuser.ofdma import OFDMAJamming
from torchsec.problems.search import FamilySearch


class JammingSearch(FamilySearch, CompiledMethod):
    """`tol` bounds the gradient. `inner_iterations` counts the steps of the search for the start."""

    tol = 1e-4
    max_steps = 600

    def relative_tolerance(self) -> float:
        return self.tol**2

    def finished(self, problem: OFDMAJamming, outcome: Outcome) -> Outcome:
        """A user who gains no secrecy is left silent and unjammed."""
        flat, solution = problem.with_solution(outcome.solution)
        tidy = flat.apply_flat(lambda one, x: one.decode(one.encode(x)), solution)
        report = outcome.constraints
        prices = report.layout.by_name(report.multipliers)["jammer_power"]
        return super().finished(problem, outcome._replace(solution=tidy))._replace(prices=prices, constraints=None)

    def kernel_bytes(self, problem: OFDMAJamming) -> int:
        return 256 * (self.starts or WIDTH) * problem.sizes["Q"] * problem.subcarriers * (1 + problem.sizes["J"])

    def kernel_input(self, problem: OFDMAJamming) -> tuple[Any, tuple[Part, ...], int]:
        from torchsec.problems.multiuser.ofdma_kernel import Jammers

        fields = [field_rows(x, len(problem.fields[name].axes)) for name, x in problem.field_tensors().items()]
        users, jammers, starts = problem.sizes["Q"], problem.sizes["J"], self.starts or WIDTH
        channels, mutants = users * problem.subcarriers, [Round(1, WIDTH, 12), Round(WIDTH, WIDTH, 12)]
        rounds = [Round(starts, starts, 15), *thinning(starts, 15), *mutants * (2 if starts > 1 else 0)]
        plan = make_plan(rounds, self.seed, (channels + 1) * (jammers + 1), (self.tol, 1.0), self.max_steps)
        parts = (float, channels), (float, jammers * channels)
        return Jammers._make((*fields, problem.subcarriers, plan)), parts, users + jammers

    def kernel_details(self, problem: OFDMAJamming, answer: Answer, outcome: Outcome) -> Outcome:
        limits, shape = field_rows(problem.jammer_power, 1), problem.batch_shape
        prices = answer.multipliers[:, -limits.shape[1] :] / np.where(limits > 0, limits, np.inf)
        searched = reported(answer, SCREENING_STEPS, shape, np.int64)
        return outcome._replace(prices=torch.from_numpy(prices.reshape(*shape, -1)), inner_iterations=searched)
