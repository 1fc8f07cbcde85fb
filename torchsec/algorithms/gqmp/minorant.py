"""The concave subproblem (31), for the native solver and as a cvxpylayer."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.gqmp.model import Model
from torchsec.convex.layer import Program, solve_program
from torchsec.core.derivatives import value_and_gradient
from torchsec.core.linalg import add_diagonal, cholesky, identity, matvec
from torchsec.core.tree import needs_gradient


class Minorant(NamedTuple):
    """Each term is its tangent at `centre` plus its remainder. The objectives also pay proximal/2·‖step‖²."""

    model: Model
    centre: Tensor
    values: Tensor
    gradients: Tensor
    anchors: tuple[tuple[Tensor, ...], ...]
    proximal: float

    @classmethod
    def at(cls, model: Model, centre: Tensor, proximal: float) -> "Minorant":
        x, differentiable = model.matrix(centre), needs_gradient((model, centre))
        anchors = tuple(b.terms.measure.anchor(b.terms, b.pick(x), differentiable) for b in model.blocks)
        return cls(model, centre, *model.expand_terms(centre), anchors, proximal)

    @property
    def objectives(self) -> int:
        return self.model.objectives

    def _remainders(self, steps: Tensor) -> Tensor:
        """From a step [B, T, size] for each term."""
        x, parts = (
            self.model.matrix(self.centre),
            zip(self.model.blocks, self.anchors, self.model.copies_by_block(steps), strict=True),
        )
        return torch.cat([b.terms.measure.remainder(b.terms, b.pick(x), anchor, move) for b, anchor, move in parts], 1)

    def _assemble(self, z: Tensor, remainders: Tensor) -> Tensor:
        step = z - self.centre
        rows = self.model.assemble(z, self.values + matvec(self.gradients, step) + remainders)
        return rows + self.proximal / 2 * step.square().sum(1, keepdim=True) * self._is_objective(rows)

    def _is_objective(self, rows: Tensor) -> Tensor:
        return torch.arange(rows.shape[1], device=rows.device) < self.objectives

    def evaluate(self, x: Tensor) -> Tensor:
        return self._assemble(x, self._remainders((x - self.centre)[:, None].expand_as(self.gradients)))

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        steps = (x - self.centre)[:, None].expand_as(self.gradients)
        remainders, gradients = value_and_gradient(self._remainders, steps, needs_gradient((self, x)))
        jacobian = self.model.assemble_jacobian(x, self.gradients + gradients)
        proximal_gradient = self.proximal * (x - self.centre)[:, None] * self._is_objective(jacobian)[:, None]
        return self._assemble(x, remainders), jacobian + proximal_gradient


def _quadratic_forms(minorant: Minorant, index: int, moves: Tensor) -> Tensor:
    """The matrices [B, T, size, size] of a block's quadratic remainders, by polarisation."""
    block, anchor = minorant.model.blocks[index], minorant.anchors[index]
    terms = block.terms._replace(matrices=block.terms.matrices[:, :, None, None])
    terms = terms._replace(extras=None if terms.extras is None else terms.extras[:, :, None, None])
    x = block.pick(minorant.model.matrix(minorant.centre))[:, :, None, None]
    widened = tuple(part[:, :, None, None] for part in anchor)
    sums = terms.measure.remainder(terms, x, widened, moves[:, :, :, None] + moves[:, :, None])
    squares = sums.diagonal(dim1=2, dim2=3) / 4
    return (sums - squares[..., :, None] - squares[..., None, :]) / 2


def _program(size: int, rows: int, objectives: int, curved: tuple[tuple[Any, int, int, int], ...]) -> Program:
    """`curved` holds each curved block's measure, number of terms, number of columns and length of argument."""
    import cvxpy as cp

    step, worst, count = cp.Variable(size), cp.Variable(), sum(terms for _, terms, _, _ in curved)
    values, slopes, roots = cp.Parameter(rows), cp.Parameter((rows, size)), cp.Parameter((rows * size, size))
    bounds = (
        values
        + slopes @ step
        + cp.hstack([cp.sum_squares(roots[j * size : (j + 1) * size] @ step) for j in range(rows)])
    )
    parameters, constraints, objective = [values, slopes, roots], [], worst
    if count:
        remainders, uses, index = cp.Variable(count), cp.Parameter((rows, count)), 0
        # The reward pins the remainders that no active function uses.
        bounds, objective = bounds + uses @ remainders, worst - 1e-9 * cp.sum(remainders)
        parameters.append(uses)
        for measure, terms, columns, length in curved:
            base, change = cp.Parameter(terms * length), cp.Parameter((terms * length, size))
            offset, tangent, arguments = cp.Parameter(terms), cp.Parameter((terms, size)), cp.Variable(terms * length)
            parameters += [base, change, offset, tangent]
            each = cp.hstack([measure.conic(arguments[t * length : (t + 1) * length], columns) for t in range(terms)])
            constraints += [
                arguments == base + change @ step,
                remainders[index : index + terms] <= each + offset - tangent @ step,
            ]
            index += terms
    constraints += [bounds[:objectives] <= worst] + ([bounds[objectives:] <= 0] if rows > objectives else [])
    return Program(cp.Problem(cp.Minimize(objective), constraints), parameters, [step], refined=True)


def minimise_with_layer(minorant: Minorant) -> Tensor:
    model, centre = minorant.model, minorant.centre
    units, x = model.layout.matrix(identity(centre) * model.scale[:, None, None]), model.matrix(centre)
    uses = model.to_losses(model.weights).split([len(block.columns) for block in model.blocks], 2)
    forms = centre.new_zeros(len(centre), uses[0].shape[1], *identity(centre).shape)
    curved, curved_uses, parameters = [], [], []
    for index, (block, use) in enumerate(zip(model.blocks, uses, strict=True)):
        terms, moves = block.terms, block.pick(units)
        if terms.measure.is_curved(terms.sign):
            form = terms.measure.conic_form(terms, block.pick(x), minorant.anchors[index], moves)
            curved.append((terms.measure, *form.base.shape[1:2], moves.shape[-1], form.base.shape[2]))
            curved_uses.append(use)
            parameters += [form.base.flatten(1), form.slopes.flatten(1, 2), form.offset, form.tangent]
        else:
            forms = forms + torch.einsum("bjt,btpq->bjpq", use, _quadratic_forms(minorant, index, moves))
    limits = torch.einsum("bpnr,bknm,bqmr->bkpq", units.conj(), model.limits, units).real
    forms = torch.cat([forms, limits], 1)
    roots = cholesky(
        add_diagonal(forms, 1e-10 + minorant.proximal / 2 * minorant._is_objective(forms)[:, None].double())
    ).mT
    values, slopes = model.assemble(centre, minorant.values), model.assemble_jacobian(centre, minorant.gradients)
    values = values - values[:, : model.objectives].detach().amax(1, keepdim=True) * minorant._is_objective(values)
    if curved:
        parameters.insert(0, torch.nn.functional.pad(torch.cat(curved_uses, 2), (0, 0, 0, model.limits.shape[1])))
    shape = centre.shape[1], values.shape[1], model.objectives, tuple(curved)
    return centre + solve_program(_program, shape, values, slopes, roots.flatten(1, 2), *parameters)[0]
