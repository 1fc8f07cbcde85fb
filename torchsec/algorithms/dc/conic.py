"""The CVXPY side of a DC program: its copy in real variables, its values, and the layers built from it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms.dc.diagnosis import check_constraint, check_expression
from torchsec.algorithms.dc.term import Tangent, Term
from torchsec.convex.layer import Program, solve_program
from torchsec.core.errors import InputError
from torchsec.core.tree import needs_gradient, with_gradient_of

_PLAIN_ATTRIBUTES = ("complex", "nonneg", "nonpos", "bounds")


class ConicModel:
    """The user's expressions over private real leaves. Term 0 is the objective, and the others are constraints."""

    def __init__(self, variable: Any, terms: dict[str, Term], feasible: Sequence[Any]) -> None:
        import cvxpy as cp

        for name, setting in variable.attributes.items():
            if name not in _PLAIN_ATTRIBUTES and setting is not None and setting is not False:
                raise InputError(f"variable: {name}=True is not supported; state it as a constraint under `feasible`")
        parts = {f"{label}.convex": term.convex for label, term in terms.items() if term.convex is not None}
        for label, expression in parts.items():
            check_expression(label, expression)
        for index, constraint in enumerate(feasible):
            check_constraint(f"feasible[{index}]", constraint)
            parts[f"feasible[{index}]"] = constraint
        for label, part in parts.items():
            if others := [other.name() for other in part.variables() if other is not variable]:
                raise InputError(
                    f"{label}: uses a second variable, {others[0]}; stack all unknowns into one, and slice it"
                )

        self.z = cp.Variable(variable.size * (1 + variable.is_complex()))
        halves = [
            cp.reshape(self.z[i : i + variable.size], variable.shape, order="C")
            for i in range(0, self.z.size, variable.size)
        ]
        swaps = {id(variable): halves[0] + 1j * halves[1] if variable.is_complex() else halves[0]}
        self.parameters = list({id(p): p for part in parts.values() for p in part.parameters()}.values())
        self.leaves = []
        for parameter in self.parameters:
            signs = {} if parameter.is_complex() else {"nonneg": parameter.is_nonneg(), "nonpos": parameter.is_nonpos()}
            pair = [cp.Parameter(parameter.shape, **signs) for _ in range(1 + parameter.is_complex())]
            swaps[id(parameter)] = pair[0] + 1j * pair[1] if parameter.is_complex() else pair[0]
            self.leaves += pair
        self.convex = [None if term.convex is None else term.convex.tree_copy(swaps) for term in terms.values()]
        self.feasible = [constraint.tree_copy(swaps) for constraint in (*feasible, *variable.domain)]
        self.curved = [term.rho is not None for term in terms.values()]

    def inputs(self, data: Any) -> list[Tensor]:
        """The value of each real leaf."""
        values = []
        for parameter in self.parameters:
            tensor = getattr(data, parameter.name())
            imaginary = tensor.imag if tensor.is_complex() else torch.zeros_like(tensor)
            values += [tensor.real, imaginary] if parameter.is_complex() else [tensor]
        return values

    def _each(self, z: Tensor, data: Any, read: Callable[[], Any]) -> Tensor:
        """CVXPY's own evaluation, one instance at a time, as [B, m]."""
        rows, arrays = [], [tensor.numpy(force=True) for tensor in (z, *self.inputs(data))]
        with np.errstate(all="ignore"):
            for values in zip(*arrays, strict=True):
                for leaf, value in zip((self.z, *self.leaves), values, strict=True):
                    leaf.save_value(np.nan_to_num(value))
                rows.append(np.ravel(np.real(read())))
        return torch.from_numpy(np.stack(rows).astype(np.float64)).to(z.device)

    def term_values(self, index: int, z: Tensor, data: Any) -> Tensor:
        expression = self.convex[index]
        if expression is None:
            return torch.zeros_like(z[:, :1])
        values = self._each(z, data, lambda: expression.value)
        if index == 0 and needs_gradient((z, *self.inputs(data))):
            return with_gradient_of(values, self._solve(_pinned_objective, (), data, z)[0])
        return values

    def violation(self, z: Tensor, data: Any) -> Tensor:
        if not self.feasible:
            return torch.zeros_like(z[:, 0])
        return self._each(z, data, lambda: max(np.max(constraint.violation()) for constraint in self.feasible))[:, 0]

    def nearest(self, z: Tensor, data: Any) -> Tensor:
        return self._solve(_projection, (), data, z)[0]

    def step(self, tangents: list[Tangent], penalty: Tensor | None, data: Any) -> tuple[Tensor, Tensor]:
        """The subproblem's solution, and the sum of the multipliers of its linearised constraints."""
        own = [tangents[0].slope] + [part for tangent in tangents[1:] for part in (tangent.slope, tangent.constant)]
        own += [tangent.rho for tangent, curved in zip(tangents, self.curved, strict=True) if curved]
        rows = tuple(tangent.constant.shape[1] for tangent in tangents)
        slack = [penalty[:, None]] if penalty is not None and len(rows) > 1 else []
        z, *duals = self._solve(_subproblem, (rows, bool(slack)), data, *own, *slack)
        return z, sum((dual.detach().abs().sum(1) for dual in duals), torch.zeros_like(z[:, 0]))

    def _solve(
        self, build: Callable[..., Program], shape: tuple[Any, ...], data: Any, *own: Tensor
    ) -> tuple[Tensor, ...]:
        used = _used_leaves(self, build)
        inputs = [value for leaf, value in zip(self.leaves, self.inputs(data), strict=True) if id(leaf) in used]
        return solve_program(build, (self, *shape), *own, *inputs)


def _used_leaves(model: ConicModel, build: Callable[..., Program]) -> dict[int, Any]:
    parts = {_projection: model.feasible, _pinned_objective: model.convex[:1]}.get(build, model.convex + model.feasible)
    used = {id(leaf) for part in parts if part is not None for leaf in part.parameters()}
    return {id(leaf): leaf for leaf in model.leaves if id(leaf) in used}


def _projection(model: ConicModel) -> Program:
    import cvxpy as cp

    target = cp.Parameter(model.z.size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(model.z) - 2 * target @ model.z), model.feasible)
    return Program(problem, [target, *_used_leaves(model, _projection).values()], [model.z])


def _pinned_objective(model: ConicModel) -> Program:
    """The objective's convex part at a given point, as a layer, since that is what can differentiate it."""
    import cvxpy as cp

    point, value = cp.Parameter(model.z.size), cp.Variable(1)
    problem = cp.Problem(cp.Minimize(cp.sum(value)), [model.convex[0] <= value, model.z == point])
    return Program(problem, [point, *_used_leaves(model, _pinned_objective).values()], [value])


def _subproblem(model: ConicModel, rows: tuple[int, ...], has_slack: bool) -> Program:
    """(1.10), or with the slack (1.11)."""
    import cvxpy as cp

    z, slopes = model.z, [cp.Parameter((count, model.z.size)) for count in rows]
    constants = [cp.Parameter(count) for count in rows[1:]]
    rhos = {index: cp.Parameter(count, nonneg=True) for index, count in enumerate(rows) if model.curved[index]}
    penalty, slack = cp.Parameter(1, nonneg=True), cp.Variable(1)

    def bound(index: int) -> Any:
        total = slopes[index] @ z + (0 if model.convex[index] is None else model.convex[index])
        return total + rhos[index] / 2 * cp.sum_squares(z) if index in rhos else total

    limits = [bound(i) + constant <= (slack[0] if has_slack else 0) for i, constant in enumerate(constants, 1)]
    objective = cp.sum(bound(0)) + (penalty @ slack if has_slack else 0)
    problem = cp.Problem(cp.Minimize(objective), limits + model.feasible + ([slack >= 0] if has_slack else []))
    own = [slopes[0], *(part for pair in zip(slopes[1:], constants, strict=True) for part in pair), *rhos.values()]
    parameters = [*own, *([penalty] if has_slack else []), *_used_leaves(model, _subproblem).values()]
    return Program(problem, parameters, [z, *(limit.dual_variables[0] for limit in limits)])
