"""The base class of the problems that the GQMP solvers take."""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.gqmp.model import Layout, MatrixStatement, Model, stack
from torchsec.convex.diagonal_budgets import excess, overspend, shrinkage, within_budget
from torchsec.core.device import require_memory
from torchsec.core.linalg import (
    abs2,
    add_diagonal,
    cholesky,
    identity,
    inner,
    safe_divide,
    safe_sqrt,
    solve_upper,
    trace,
)
from torchsec.core.problem import Problem
from torchsec.core.result import SolutionT

# A quadratic limit of zero is taken as this share of what the power budget could put there, which keeps an interior.
LEAST_LIMIT = 1e-12


class Budget(NamedTuple):
    """X's rows fall into equal parts, each with its `power` [B, parts], and tr(Xᴴ·forms_k·X) ≤ levels_k.

    If the power is not `binding`, it only says what size X should be expected to have.
    """

    power: Tensor
    forms: Tensor | None = None
    levels: Tensor | None = None
    binding: bool = True

    def effective_levels(self) -> Tensor:
        assert self.forms is not None and self.levels is not None
        return self.levels.maximum(LEAST_LIMIT * self.power.amax(1, keepdim=True) * trace(self.forms))


class MatrixProblem(Problem[SolutionT]):
    """A problem in one complex matrix X, stated by GQMP functions of it."""

    @abstractmethod
    def statement(self, layout: Layout) -> MatrixStatement: ...

    @abstractmethod
    def budget(self) -> Budget: ...

    @abstractmethod
    def layout(self, lean: bool = False) -> Layout:
        """X's shape. A `lean` one may drop columns that no optimum needs."""

    @abstractmethod
    def to_matrix(self, solution: SolutionT) -> Tensor: ...

    @abstractmethod
    def from_matrix(self, x: Tensor) -> SolutionT: ...

    def default_starts(self) -> int:
        """How many starts the default solver tries."""
        return 32

    def finish(self, model: Model, z: Tensor) -> SolutionT:
        """The solution at a solver's point."""
        return self.from_matrix(model.transform @ model.matrix(model.shrink(z)))

    def reported(self, utility: Tensor) -> Tensor:
        """The problem's value, given the utility of its statement."""
        return utility

    def model(self, lean: bool = False) -> Model:
        """In coordinates in which the feasible set is about a unit ball."""
        budget, layout = self.budget(), self.layout(lean)
        parts = budget.power.shape[1]
        # Estimates of memory build a model too, so it must refuse for itself.
        require_memory(48 * parts * layout.rows**2, "solver: GQMP's matrices", "Use fewer antennas", self.device)
        transform = safe_sqrt(budget.power).repeat_interleave(layout.rows // parts, 1).diag_embed() + 0j
        limits = identity(budget.power).repeat_interleave(layout.rows // parts, 1).diag_embed() + 0j
        limits = limits[: parts if budget.binding else 0].expand(len(transform), -1, -1, -1)
        if budget.forms is not None:
            forms = safe_divide(
                transform[:, None] @ (budget.forms + 0j) @ transform[:, None],
                budget.effective_levels()[..., None, None],
            )
            whitener = solve_upper(cholesky(add_diagonal(forms.sum(1), 1.0)), identity(transform))
            limits, transform = (
                whitener.mH[:, None] @ torch.cat([limits, forms], 1) @ whitener[:, None],
                transform @ whitener,
            )
        model = stack(self.statement(layout), layout, limits, transform)
        squares = [(abs2(b.terms.matrices).sum((2, 3)), b.terms.measure.rooted) for b in model.blocks]
        sizes = torch.cat([square if rooted else safe_sqrt(square) for square, rooted in squares], 1)
        strength = (model.weights[:, : model.groups * model.members] * sizes[:, None]).amax((1, 2))
        return model._replace(unit=strength.clamp(1e-6, 1))

    def plain_model(self) -> Model:
        """In the physical X, without its limits."""
        layout = self.layout()
        eye = torch.eye(layout.rows, dtype=torch.complex128, device=self.device).expand(self.batch_shape[0], -1, -1)
        return stack(self.statement(layout), layout, eye[:, None][:, :0], eye)

    def function_values(self, solution: SolutionT) -> tuple[Model, Tensor]:
        model = self.plain_model()
        return model, model.functions(model.layout.coordinates(self.to_matrix(solution).to(torch.complex128)))

    def _value(self, solution: SolutionT) -> Tensor:
        model, functions = self.function_values(solution)
        return self.reported(model.utility(functions))

    def _worst_case_terms(self, solution: SolutionT) -> Tensor | None:
        model, functions = self.function_values(solution)
        if model.constraints or self.minimise:
            return None
        terms = functions.unflatten(1, (model.groups, model.members))
        # Where there is a choice of groups, one that is not served counts as zero.
        return terms.where(terms.amin(2, keepdim=True) > 0, 0.0) if model.optional and model.groups > 1 else terms

    def _constraints(self, solution: SolutionT) -> Tensor | None:
        x, budget = self.to_matrix(solution).to(torch.complex128), self.budget()
        if not budget.binding or self.statement(self.layout()).constraints:
            return None
        pairs = [(self._part_powers(x, budget), budget.power)]
        if budget.forms is not None:
            pairs.append((inner(x[:, None], (budget.forms + 0j) @ x[:, None]), budget.effective_levels()))
        return excess(*pairs)

    def _part_powers(self, x: Tensor, budget: Budget) -> Tensor:
        return abs2(x).sum(2).unflatten(1, (budget.power.shape[1], -1)).sum(2)

    def _violation(self, solution: SolutionT) -> Tensor:
        x, budget = self.to_matrix(solution).to(torch.complex128), self.budget()
        worst = overspend(self._part_powers(x, budget), budget.power).amax(1)
        if budget.forms is not None:
            used = inner(x[:, None], (budget.forms + 0j) @ x[:, None])
            # A zero limit is met as well as rounding can tell.
            rounding = 1e-14 * abs2(x).sum((1, 2))[:, None] * trace(budget.forms)
            worst = worst.maximum(overspend(used - rounding, budget.effective_levels()).amax(1))
        return worst

    def _project(self, solution: SolutionT) -> SolutionT:
        x, budget = self.to_matrix(solution), self.budget()
        parts = x.unflatten(1, (budget.power.shape[1], -1))
        x = within_budget(parts, self._part_powers(x, budget), budget.power).flatten(1, 2)
        if budget.forms is not None:
            used = inner(x[:, None] + 0j, (budget.forms + 0j) @ (x[:, None] + 0j))
            x = x * safe_sqrt(shrinkage(used, budget.effective_levels()).amin(1))[:, None, None]
        return self.from_matrix(x)

    def step_bytes(self, coarse: bool = False) -> int:
        """Roughly the bytes for one step on one start."""
        model = self.stand_in().model()
        size, functions = model.layout.size, model.objectives + model.constraints + model.weights.shape[2]
        functions += model.limits.shape[1]
        blocks = (model.coarse() if coarse else model).blocks
        terms = sum(b.terms.measure.term_bytes(b.terms, len(own)) for b in blocks for own in b.columns)
        return terms + 100 * size * (size + functions)
