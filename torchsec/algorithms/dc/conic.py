"""The CVXPY side of a DC program: its copy in real variables, its values, and the layers built from it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms.dc.diagnosis import check_constraint, check_expression
from torchsec.algorithms.dc.matrix import MatrixLimit, ProductLimit
from torchsec.algorithms.dc.term import Tangent, Term
from torchsec.algorithms.dc.unknowns import Unknowns
from torchsec.convex.layer import CVXPY_LOCK, Program, solve_program
from torchsec.core.errors import InputError
from torchsec.core.linalg import trace
from torchsec.core.spectral import eigenvalues
from torchsec.core.tree import needs_gradient, spread, with_gradient_of

Limit = MatrixLimit | ProductLimit


class Multipliers(NamedTuple):
    """Of a step's linearised constraints: the sum of their traces, and λmax of their sum, added up over the sizes."""

    total: Tensor
    largest: Tensor


class Units(NamedTuple):
    """What counts as 1 in a penalty: of x and the objective [B], and of each row of the DC constraints [B, m]."""

    variable: Tensor
    objective: Tensor
    constraints: Tensor


class ConicModel:
    """The user's expressions over private real leaves. Term 0 is the objective, and the others are constraints."""

    def __init__(
        self, unknowns: Unknowns, terms: dict[str, Term], limits: list[Limit], feasible: Sequence[Any]
    ) -> None:
        import cvxpy as cp

        # Set by a caller that keeps its own data near size 1. Tolerances are then absolute.
        self.normalised = False
        parts = {f"{label}.convex": term.convex for label, term in terms.items() if term.convex is not None}
        for label, expression in parts.items():
            check_expression(label, expression)
        for index, constraint in enumerate(feasible):
            check_constraint(f"feasible[{index}]", constraint)
            parts[f"feasible[{index}]"] = constraint
        parts |= {f"{limit.label}.{name}": part for limit in limits for name, part in limit.parts.items()}
        self.z = cp.Variable(unknowns.size)
        swaps = unknowns.expressions(self.z)
        for label, part in parts.items():
            if others := [other.name() for other in part.variables() if id(other) not in swaps]:
                raise InputError(f"{label}: uses a second variable, {others[0]}; pass all the variables, as a list")

        self.parameters = list({id(p): p for part in parts.values() for p in part.parameters()}.values())
        self.leaves = []
        for parameter in self.parameters:
            signs = {} if parameter.is_complex() else {"nonneg": parameter.is_nonneg(), "nonpos": parameter.is_nonpos()}
            pair = [cp.Parameter(parameter.shape, **signs) for _ in range(1 + parameter.is_complex())]
            swaps[id(parameter)] = pair[0] + 1j * pair[1] if parameter.is_complex() else pair[0]
            self.leaves += pair
        self.convex = [None if term.convex is None else term.convex.tree_copy(swaps) for term in terms.values()]
        domains = [constraint for variable in unknowns.variables for constraint in variable.domain]
        self.feasible = [constraint.tree_copy(swaps) for constraint in (*feasible, *domains)]
        self.limits = limits
        for limit in limits:
            limit.parts = {name: part.tree_copy(swaps) for name, part in limit.parts.items()}
            if isinstance(limit, ProductLimit):
                basis = torch.eye(unknowns.size + 1, unknowns.size, dtype=torch.float64, device="cpu")
                limit.learn_factors({x: self._each(basis, None, _reader(limit.parts[x])) for x in ("left", "right")})
        self.curved = [term.is_curved for term in terms.values()]

    def inputs(self, data: Any) -> list[Tensor]:
        """The value of each real leaf."""
        values = []
        for parameter in self.parameters:
            tensor = getattr(data, parameter.name())
            imaginary = tensor.imag if tensor.is_complex() else torch.zeros_like(tensor)
            values += [tensor.real, imaginary] if parameter.is_complex() else [tensor]
        return values

    def _each(self, z: Tensor, data: Any, read: Callable[[], Any]) -> Tensor:
        """CVXPY's own evaluation, one instance at a time, as complex [B, ...]. Without data, only z is set."""
        rows, arrays = [], [tensor.numpy(force=True) for tensor in (z, *(() if data is None else self.inputs(data)))]
        with CVXPY_LOCK, np.errstate(all="ignore"):
            for values in zip(*arrays, strict=True):
                for leaf, value in zip((self.z, *self.leaves), values, strict=False):
                    leaf.save_value(np.nan_to_num(value))
                rows.append(np.atleast_1d(read()))
        return torch.from_numpy(np.stack(rows).astype(np.complex128)).to(z.device)

    def limit_values(self, limit: Limit, z: Tensor, data: Any) -> dict[str, Tensor]:
        return {name: self._each(z, data, _reader(part)) for name, part in limit.parts.items()}

    def term_values(self, index: int, z: Tensor, data: Any) -> Tensor:
        expression = self.convex[index]
        if expression is None:
            return torch.zeros_like(z[:, :1])
        values = self._each(z, data, _reader(expression)).real
        if index == 0 and needs_gradient((z, *self.inputs(data))):
            return with_gradient_of(values, self._solve(_pinned_objective, (), data, z)[0])
        return values

    def violations(self, z: Tensor, data: Any) -> Tensor:
        """By how much each row of the convex constraints is missed, [B, m]."""
        if not self.feasible:
            return z[:, :0].detach()
        return self._each(z, data, lambda: np.concatenate([np.ravel(x.violation()) for x in self.feasible])).real

    def nearest(self, z: Tensor, data: Any) -> Tensor:
        return self._solve(_projection, (), data, z)[0]

    def interior(self, z: Tensor, data: Any) -> Tensor:
        if not self.feasible and all(part is None or part.is_affine() for part in self.convex):
            return z
        return self._solve(_interior, (), data, torch.zeros_like(z))[0]

    def step(
        self, tangents: list[Tangent], matrices: list[Tensor], slacks: str, penalty: Tensor, units: Units, data: Any
    ) -> tuple[Tensor, Multipliers]:
        """The subproblem's solution, given the tangents of the terms and the matrix limits.

        `slacks` is "none", "shared" or "each".
        """
        own = [tangents[0].slope] + [part for tangent in tangents[1:] for part in (tangent.slope, tangent.constant)]
        own += [tangent.rho for tangent, curved in zip(tangents, self.curved, strict=True) if curved]
        rows = tuple(tangent.constant.shape[1] for tangent in tangents)
        slacks, price = slacks if len(rows) > 1 or self.limits else "none", (penalty * units.objective)[:, None]
        priced = {"none": [], "shared": [price, units.constraints], "each": [price / units.constraints]}[slacks]
        z, *duals = self._solve(_subproblem, (rows, slacks), data, *own, *matrices, *priced)
        shares = (units.constraints / units.objective[:, None]).split([*rows[1:], *[1] * len(self.limits)], 1)
        duals = [dual.detach().reshape(len(z), -1, *dual.shape[2:]) for dual in duals]
        duals = [dual * spread(share, dual) for dual, share in zip(duals, shares, strict=True)]
        matrices = [dual.abs().sum(1)[:, None, None] + 0j for dual in duals[: len(rows) - 1]]
        matrices += [x.multiplier(dual) for x, dual in zip(self.limits, duals[len(rows) - 1 :], strict=True)]
        sizes, zero = {len(matrix[0]) for matrix in matrices}, torch.zeros_like(penalty)
        sums = [torch.stack([matrix for matrix in matrices if len(matrix[0]) == size]).sum(0) for size in sizes]
        return z, Multipliers(sum(map(trace, sums), zero), sum((eigenvalues(x)[:, -1] for x in sums), zero))

    def _solve(
        self, build: Callable[..., Program], shape: tuple[Any, ...], data: Any, *own: Tensor
    ) -> tuple[Tensor, ...]:
        with CVXPY_LOCK:
            used = _used_leaves(self, build)
        inputs = [value for leaf, value in zip(self.leaves, self.inputs(data), strict=True) if id(leaf) in used]
        return solve_program(build, (self, *shape), *own, *inputs)


def _reader(expression: Any) -> Callable[[], Any]:
    return lambda: expression.value


def _used_leaves(model: ConicModel, build: Callable[..., Program]) -> dict[int, Any]:
    everything = model.convex + model.feasible + [part for limit in model.limits for part in limit.parts.values()]
    curved = model.feasible + [part for part in model.convex if part is not None and not part.is_affine()]
    parts = {_projection: model.feasible, _pinned_objective: model.convex[:1], _interior: curved}.get(build, everything)
    used = {id(leaf) for part in parts if part is not None for leaf in part.parameters()}
    return {id(leaf): leaf for leaf in model.leaves if id(leaf) in used}


def _projection(model: ConicModel) -> Program:
    import cvxpy as cp

    target = cp.Parameter(model.z.size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(model.z) - 2 * target @ model.z), model.feasible)
    return Program(problem, [target, *_used_leaves(model, _projection).values()], [model.z], model.normalised)


def _interior(model: ConicModel) -> Program:
    """With nothing to minimise, an interior-point method ends well inside the feasible set and the domains."""
    import cvxpy as cp

    nothing = cp.Parameter(model.z.size)
    bounded = [part <= cp.Variable(part.shape) for part in model.convex if part is not None and not part.is_affine()]
    problem = cp.Problem(cp.Minimize(nothing @ model.z), model.feasible + bounded)
    return Program(problem, [nothing, *_used_leaves(model, _interior).values()], [model.z], model.normalised)


def _pinned_objective(model: ConicModel) -> Program:
    """The objective's convex part at a given point, as a layer, since that is what can differentiate it."""
    import cvxpy as cp

    point, value = cp.Parameter(model.z.size), cp.Variable(1)
    problem = cp.Problem(cp.Minimize(cp.sum(value)), [model.convex[0] <= value, model.z == point])
    return Program(problem, [point, *_used_leaves(model, _pinned_objective).values()], [value], model.normalised)


def _subproblem(model: ConicModel, rows: tuple[int, ...], slacks: str) -> Program:
    """Tran's (1.10) without slacks and (1.11) with a shared one, or Yang's (28) with one for each constraint."""
    import cvxpy as cp

    z, slopes = model.z, [cp.Parameter((count, model.z.size)) for count in rows]
    constants = [cp.Parameter(count) for count in rows[1:]]
    rhos = {index: cp.Parameter(count, nonneg=True) for index, count in enumerate(rows) if model.curved[index]}
    ends = np.cumsum([0, *rows[1:], *[1] * len(model.limits)])
    price, weights = cp.Parameter(1, nonneg=True), cp.Parameter(max(int(ends[-1]), 1), nonneg=True)
    shared, slack = cp.Variable(1), None if slacks != "each" or len(rows) == 1 else cp.Variable(sum(rows[1:]))
    # How far each row may be missed. With a slack for each, a matrix limit brings its own.
    room: Any = weights * shared[0] if slacks == "shared" else np.zeros(ends[-1]) if slack is None else slack

    def bound(index: int) -> Any:
        total = slopes[index] @ z + (0 if model.convex[index] is None else model.convex[index])
        return total + rhos[index] / 2 * cp.sum_squares(z) if index in rhos else total

    limits = [bound(i) + constants[i - 1] <= room[ends[i - 1] : ends[i]] for i in range(1, len(rows))]
    places = list(zip(model.limits, ends[len(rows) - 1 :], strict=False))
    matrices = [limit.convexified(z, None if slacks == "each" else room[place]) for limit, place in places]
    objective, others = cp.sum(bound(0)), model.feasible + [x for matrix in matrices for x in matrix.limits]
    if slacks == "shared":
        objective, others = objective + price @ shared, [*others, shared >= 0]
    elif slacks == "each":
        objective += sum(weights[place] * matrix.excess for matrix, (_, place) in zip(matrices, places, strict=True))
        if slack is not None:
            objective, others = objective + weights[: slack.size] @ slack, [*others, slack >= 0]
    own = [slopes[0], *(part for pair in zip(slopes[1:], constants, strict=True) for part in pair), *rhos.values()]
    own += [parameter for matrix in matrices for parameter in matrix.parameters]
    own += {"none": [], "shared": [price, weights], "each": [weights]}[slacks]
    duals = [limit.dual_variables[0] for limit in (*limits, *(matrix.priced for matrix in matrices))]
    problem = cp.Problem(cp.Minimize(objective), limits + others)
    return Program(problem, [*own, *_used_leaves(model, _subproblem).values()], [z, *duals], model.normalised)
