"""A DC program that the user states."""

import copy
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchsec.algorithms.dc.conic import ConicModel
from torchsec.algorithms.dc.term import Tangent, Term, check_term, tangent, torch_parts
from torchsec.core.errors import InputError, unknown
from torchsec.core.fields import Field, as_tensor
from torchsec.core.linalg import from_real, to_real
from torchsec.core.problem import Problem
from torchsec.core.tree import detach, put, rows_of, take

_PREFIX = "data."


class Point(NamedTuple):
    """The variable's value, of shape [..., *variable.shape]."""

    x: Tensor


class Statement:
    """What is the same for all instances. Points are real coordinates z [B, n], and `data` is a named tuple."""

    def __init__(self, variable: Any, objective: Term, feasible: Any, constraints: Sequence[Term]) -> None:
        import cvxpy as cp

        if not isinstance(variable, cp.Variable):
            raise InputError(f"variable: expected a cvxpy.Variable, got {type(variable).__name__}")
        if not isinstance(constraints, Sequence) or not (callable(feasible) or isinstance(feasible, Sequence)):
            raise InputError("constraints, feasible: each is a list, though feasible may be a projection instead")
        self.shape, self.is_complex = tuple(variable.shape), variable.is_complex()
        self.terms = {"objective": objective} | {f"constraints[{i}]": term for i, term in enumerate(constraints)}
        for label, term in self.terms.items():
            check_term(label, term)
        self.projection = feasible if callable(feasible) else None
        self.conic = ConicModel(variable, self.terms, () if self.projection else feasible)
        if self.projection and (
            objective.convex is not None or objective.rho is None or constraints or self.conic.feasible
        ):
            raise InputError(
                "feasible: a projection solves only the split rho/2·‖x‖² − h(x). Give the objective a rho and no "
                "convex part, with no other constraints; or state the feasible set in CVXPY"
            )
        if not (self.projection or constraints or self.conic.feasible):
            if objective.rho is None and (objective.convex is None or objective.convex.is_affine()):
                raise InputError(
                    "objective: its convex bound is linear, so a step is unbounded; add `feasible` or a rho"
                )
            self.projection = (lambda x, data: x) if objective.convex is None else None

    def variable(self, z: Tensor) -> Tensor:
        return from_real(z, self.is_complex).reshape(len(z), *self.shape)

    def coordinates(self, x: Tensor, label: str = "x") -> Tensor:
        if x.is_complex() and not self.is_complex:
            raise InputError(f"{label}: is complex, but the variable is real")
        return to_real(x.to(torch.complex128 if self.is_complex else torch.float64).reshape(len(x), -1))

    def _values(self, index: int, z: Tensor, data: Any) -> Tensor:
        label, term = list(self.terms.items())[index]
        return torch_parts(label, term, self.variable(z), data) + self.conic.term_values(index, z, data)

    def objective(self, z: Tensor, data: Any) -> Tensor:
        values = self._values(0, z, data)
        if values.shape[1] != 1:
            raise InputError(f"objective: must be one number for each instance, but gives {values.shape[1]}")
        return values[:, 0]

    def infeasibility(self, z: Tensor, data: Any) -> Tensor:
        """The positive part of the largest DC constraint."""
        rows = [self._values(index, z, data) for index in range(1, len(self.terms))]
        return torch.cat([torch.zeros_like(z[:, :1]), *rows], 1).amax(1)

    def distance(self, z: Tensor, data: Any) -> Tensor:
        """The violation of the convex set."""
        return (z - self.nearest(z, data)).abs().amax(1) if self.projection else self.conic.violation(z, data)

    def nearest(self, z: Tensor, data: Any) -> Tensor:
        if self.projection:
            x = self.projection(self.variable(z), data)
            if not isinstance(x, Tensor) or x.shape != (len(z), *self.shape):
                raise InputError(
                    f"feasible: the projection must return a tensor of its input's shape, {(len(z), *self.shape)}"
                )
            return self.coordinates(x, "feasible")
        outside = rows_of(self.conic.violation(z, data) > 1e-9)
        return put(z, outside, self.conic.nearest(*take((z, data), outside))) if len(outside) else z

    def step(self, z: Tensor, penalty: Tensor | None, data: Any) -> tuple[Tensor, Tensor, Tangent]:
        """The minimiser of the convex bound that touches at z, its multipliers' sum, and the objective's bound."""
        tangents = [tangent(label, term, z, data, self.variable) for label, term in self.terms.items()]
        if self.projection:
            return (
                self.nearest(-tangents[0].slope[:, 0] / tangents[0].rho, data),
                torch.zeros_like(z[:, 0]),
                tangents[0],
            )
        point, multipliers = self.conic.step(tangents, penalty, data)
        # The layer reports no status, and returns some finite point for a subproblem without a solution.
        sound = self.conic.violation(*detach((point, data))) <= 1e-6
        return point.where(sound[:, None], torch.nan), multipliers, tangents[0]


@lru_cache
def _data_type(names: tuple[str, ...]) -> Any:
    return namedtuple("Data", names)


class DCProgram(Problem[Point]):
    """Minimise a DC function over a convex set, subject to DC constraints, for a batch of data.

        minimise objective(x)  subject to  x in feasible,  each of constraints(x) ≤ 0

    Args:
        variable: a CVXPY variable, real or complex, of any shape.
        objective: a `Term`.
        feasible: a list of convex CVXPY constraints, or a differentiable torch function `(x, data)` that projects onto
            the set. A projection needs an objective with `rho` and without `convex`.
        constraints: a list of `Term`s.
        data: tensors by name, each with one leading batch axis, which may have length 1; or plain numbers. A CVXPY
            parameter takes the tensor of its name, and the torch functions get them all as attributes of `data`.

    `violation` is absolute here, and `project` reaches `feasible` but not the DC constraints.
    """

    name = "dc-program"
    solution_type = Point
    minimise = True
    value_name = "objective"
    value_unit = "linear"

    def __init__(
        self,
        variable: Any,
        objective: Term,
        *,
        feasible: Sequence[Any] | Callable[[Tensor, Any], Tensor] = (),
        constraints: Sequence[Term] = (),
        data: Mapping[str, Any] | None = None,
    ) -> None:
        self._statement = Statement(variable, objective, feasible, constraints)
        self.solution_axes = {"x": self._statement.shape}
        self._take_data(data or {})

    def _take_data(self, data: Mapping[str, Any]) -> None:
        try:
            _data_type(tuple(data))
        except ValueError as error:
            raise InputError(f"data: every name must be an identifier without a leading underscore ({error})") from None
        tensors = {_PREFIX + name: as_tensor(_PREFIX + name, value) for name, value in data.items()}
        for parameter in self._statement.conic.parameters:
            _check_parameter(parameter, tensors.get(_PREFIX + parameter.name()))
        # `_one` gives a program without data something to carry the batch shape.
        self.fields = {"_one": Field("budget")} | {
            name: Field("data", tuple(f"{name}[{axis}]" for axis in range(1, x.ndim))) for name, x in tensors.items()
        }
        super().__init__({"_one": 1.0} | tensors)

    def replace(self, **changes: Any) -> Self:
        """The same program with some of its data changed. It shares the compiled layers."""
        data = self._data()._asdict()
        for name in changes:
            if name not in data:
                raise unknown("data", name, data)
        changed = copy.copy(self)
        changed._take_data(data | changes)
        return changed

    def _data(self) -> Any:
        names = tuple(name.removeprefix(_PREFIX) for name in self.fields if name.startswith(_PREFIX))
        return _data_type(names)(*(getattr(self, _PREFIX + name) for name in names))

    def _value(self, solution: Point) -> Tensor:
        return self._statement.objective(self._statement.coordinates(solution.x), self._data())

    def _violation(self, solution: Point) -> Tensor:
        z, data = self._statement.coordinates(solution.x), self._data()
        return self._statement.distance(z, data).maximum(self._statement.infeasibility(z, data))

    def _project(self, solution: Point) -> Point:
        return Point(
            self._statement.variable(self._statement.nearest(self._statement.coordinates(solution.x), self._data()))
        )


def _check_parameter(parameter: Any, tensor: Tensor | None) -> None:
    label = _PREFIX + parameter.name()
    if tensor is None:
        raise InputError(f"{label}: is missing; give each CVXPY parameter a name, and a tensor of that name")
    if tuple(tensor.shape[1:]) != parameter.shape:
        wanted = ", ".join(map(str, ("B", *parameter.shape)))
        raise InputError(f"{label}: expected shape [{wanted}] with a leading batch axis, got {tuple(tensor.shape)}")
    if tensor.is_complex() and not parameter.is_complex():
        raise InputError(f"{label}: is complex, but its parameter is real; declare that with complex=True")
    if (parameter.is_nonneg() and (tensor < 0).any()) or (parameter.is_nonpos() and (tensor > 0).any()):
        raise InputError(f"{label}: has entries of the sign that its parameter rules out")
