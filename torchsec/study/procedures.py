"""The papers' experiments that are no comparison of values: each gives a sample for each solver, and a threshold."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.channels import Rayleigh
from torchsec.channels.scenario import derive_seed
from torchsec.configs import Config
from torchsec.core.errors import check_number
from torchsec.core.problem import with_unit
from torchsec.study.solvers import labelled

_ERROR_VARIANCE, _ERRORS_EACH = 0.05, 100


class Samples(NamedTuple):
    quantity: str
    threshold: float
    by_solver: dict[str, Tensor]


def random_starts(config: Config) -> Samples:
    """The value that each solver reaches on one instance, from Gaussian starts at full power."""
    problem = config.scenario().sample()
    drawn = Rayleigh(problem.shape_of(problem.solution_axes["precoder"])).sample(
        config.compare.channels, seed=config.seed
    )
    starts, solvers = problem.project(1e3 * drawn), labelled(problem, config.compare.solvers)
    values = {name: solver(problem, starts).value for name, solver in solvers.items()}
    return Samples(with_unit(problem.value_name, problem), check_number("outage", config.compare.outage or 0), values)


def sampled_leakage(config: Config) -> Samples:
    """Each eavesdropper's rate when the true channels are the estimates plus Gaussian errors."""
    problem: Any = config.scenario().sample(config.compare.channels, seed=config.seed)
    true = {}
    for name in ("h_se", "h_re"):
        estimate = getattr(problem, name)
        errors = Rayleigh(estimate.shape, _ERROR_VARIANCE).sample(
            _ERRORS_EACH, seed=derive_seed(config.seed, "error", name)
        )
        true[name] = estimate + errors
    actual = problem.replace(**true, error_se=0.0, error_re=0.0)
    designs = {name: solver(problem).solution for name, solver in labelled(problem, config.compare.solvers).items()}
    leakage = {name: torch.flatten(actual.worst_leakage(design)) for name, design in designs.items()}
    return Samples("leakage (bit/s/Hz)", problem.leakage[0].item(), leakage)


PROCEDURES: dict[str, Callable[[Config], Samples]] = {
    "random-starts": random_starts,
    "sampled-leakage": sampled_leakage,
}
