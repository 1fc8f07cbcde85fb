"""What the GQMP solvers share: their data, their starts, and the choice among several runs."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.gqmp.model import Model
from torchsec.algorithms.gqmp.problem import MatrixProblem
from torchsec.algorithms.multistart import draw
from torchsec.convex.diagonal_budgets import within_budget
from torchsec.core.iterative import IterativeMethod
from torchsec.core.linalg import matvec, safe_divide
from torchsec.core.tree import detach


class Task(NamedTuple):
    """The model, and the instance of the chunk's problem that each of its rows belongs to."""

    model: Model
    problem: Any
    rows: Tensor

    @classmethod
    def of(cls, problem: MatrixProblem, lean: bool = False) -> "Task":
        return cls(problem.model(lean), problem, torch.arange(problem.batch_shape[0], device=problem.device))

    def encode(self, solution: Any) -> Tensor:
        model, x = self.model, self.problem[self.rows].to_matrix(solution).to(torch.complex128)
        # The transform is triangular, and its rows are zero where the power is.
        silent = model.transform.diagonal(dim1=1, dim2=2) == 0
        x = torch.linalg.solve_triangular(model.transform + silent.diag_embed(), x, upper=True)
        return model.layout.coordinates(x) / model.scale[:, None]

    def reported(self, functions: Tensor) -> Tensor:
        return self.problem[self.rows].reported(self.model.utility(functions))


def merit(model: Model, functions: Tensor) -> Tensor:
    """Lower is better: the utility's negative, with a steep price on missed constraints."""
    return -model.utility(functions) / model.unit + 1e3 * model.shortfall(functions)


def random_points(model: Model, count: int, seed: int, unevenness: float = 0.0) -> Tensor:
    """Points [B, count, size] on the edge of the limits. Every instance gets the same draws.

    `unevenness` is the deviation of the logarithm of each column's size. Many optima favour some streams over others.
    """
    generator = torch.Generator().manual_seed(seed)
    drawn = draw(generator, model.scale, count, model.layout.size)
    sizes = draw(generator, model.scale, count, 1, model.layout.columns)
    drawn = model.layout.coordinates(model.layout.matrix(drawn) * (unevenness * sizes).exp())
    drawn = (drawn / drawn.norm(dim=1, keepdim=True)).expand(len(model.scale), -1, -1)
    if not model.limits.shape[1]:
        return drawn
    x = model.layout.matrix(drawn)[:, :, None]
    loads = (x.conj() * (model.limits[:, None] @ x)).real.sum((3, 4)).amax(2, keepdim=True)
    return within_budget(drawn, loads, fill=True)


def at_best_level(model: Model, z: Tensor) -> Tensor:
    """z, turned down in steps of 6 dB if that is better. With a finite alphabet, rates are flat at too high a power."""
    with torch.no_grad():
        rough, levels = detach(model).coarse(), 0.5 ** torch.arange(12, dtype=torch.float64, device=z.device)
        terms = torch.stack([rough.signed_terms(level * z) for level in levels], 1)
        merits = torch.stack([merit(rough, matvec(rough.weights, at) + rough.offsets) for at in terms.unbind(1)], 1)
        merits = merits - merit(rough, rough.functions(0 * z))[:, None]
        least, order = merits.amin(1, keepdim=True), torch.arange(len(levels), device=z.device)
        # Of levels that are all but equal, the lowest has the most gradient.
        best = ((merits <= least + 1e-3 * least.abs()) * order).amax(1)
        # Where no level beats silence, take the highest at which the terms still respond to the power.
        response = terms.diff(dim=1).abs().sum(2)
        lively = (response >= 0.5 * response.amax(1, keepdim=True)).int().argmax(1)
        chosen = best.where(least[:, 0] < -1e-12, lively)
    return z * levels[chosen][:, None]


def subsets(model: Model) -> Tensor:
    """All the non-empty sets of groups, as rows of ones and zeros, the full set first."""
    numbers = torch.arange(2**model.groups - 1, 0, -1, device=model.scale.device)
    return (numbers[:, None] >> torch.arange(model.groups, device=numbers.device) & 1).double()


def rescaled(model: Model, z: Tensor) -> tuple[Model, Tensor]:
    """The same point, with the model's scale changed so that it has length 1, unless it is zero."""
    length = z.detach().norm(dim=1)
    length = length.where(length > 0, 1.0)
    return model._replace(scale=model.scale * length), safe_divide(z, length[:, None])


class MatrixMethod(IterativeMethod):
    calls_autograd = True

    def footprint(self, problem: MatrixProblem) -> int:
        bounds = (b.terms.measure.bound_bytes(b.terms, len(b.columns[0])) for b in problem.stand_in().model().blocks)
        return max(problem.step_bytes(), *bounds, 0)

    def prepare(self, problem: MatrixProblem) -> Task:
        return Task.of(problem)

    def first_point(self, data: Task, start: Any) -> Tensor:
        if start is not None:
            return data.encode(start)
        return at_best_level(data.model, random_points(data.model, 1, self.seed)[:, 0])

    def output(self, data: Task, state: Any) -> Any:
        return data.problem[data.rows].finish(data.model, state.z)
