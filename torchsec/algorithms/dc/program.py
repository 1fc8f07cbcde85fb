"""A DC program that the user states."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from torch import Tensor

from torchsec.algorithms.dc.statement import Constraint, Statement
from torchsec.algorithms.dc.term import Term
from torchsec.algorithms.dc.unknowns import named_tuple
from torchsec.convex.layer import CVXPY_LOCK
from torchsec.core.errors import InputError, unknown
from torchsec.core.fields import Field, as_tensor
from torchsec.core.problem import Problem
from torchsec.core.transforms import outside_transforms, uncompiled

_PREFIX = "data."


class DCProgram(Problem[Any]):
    """Minimise a DC function over a convex set, subject to DC constraints, for a batch of data.

        minimise objective(x)  subject to  x in feasible,  each of constraints(x) ≤ 0

    Args:
        variable: a CVXPY variable, real, complex or Hermitian, of any shape; the solution's `x`. Or a list of named
            variables: the solution, and the `x` of the torch functions, then have a field for each.
        objective: a `Term`.
        feasible: a list of convex CVXPY constraints, or a differentiable torch function `(x, data)` that projects onto
            the set. A projection needs an objective with `rho` and without `convex`.
        constraints: a list of `Term`s, `MatrixTerm`s and `Product`s.
        data: tensors by name, each with one leading batch axis, which may have length 1; or plain numbers. A CVXPY
            parameter takes the tensor of its name, and the torch functions read each as `data.name` or `data["name"]`.

    `violation` is about the share by which x would have to move, so units do not matter. `project` reaches `feasible`
    but not the DC constraints.

    Example:
        >>> import torchsec as ts
        >>> import cvxpy as cp
        >>> x = cp.Variable(1)
        >>> objective = ts.algorithms.Term(convex=cp.sum_squares(x), subtracted=lambda x, data: 2 * x.abs().sum(1))
        >>> round(ts.solve(DCProgram(x, objective)).value.item(), 3)
        -1.0
    """

    name = "dc-program"
    minimise = True
    value_name = "objective"
    value_unit = "linear"

    @uncompiled
    def __init__(
        self,
        variable: Any,
        objective: Term,
        *,
        feasible: Sequence[Any] | Callable[[Any, Any], Any] = (),
        constraints: Sequence[Constraint] = (),
        data: Mapping[str, Any] | None = None,
    ) -> None:
        with CVXPY_LOCK, outside_transforms():
            self.statement = Statement(variable, objective, feasible, constraints)
        self.solution_type, self.solution_axes = self.statement.unknowns.solution_type, self.statement.unknowns.axes
        self._take_data(data or {})

    def _take_data(self, data: Mapping[str, Any]) -> None:
        named_tuple("data", tuple(data))
        tensors = {_PREFIX + name: as_tensor(_PREFIX + name, value) for name, value in data.items()}
        for parameter in self.statement.conic.parameters:
            _check_parameter(parameter, tensors.get(_PREFIX + parameter.name()))
        # `_one` gives a program without data something to carry the batch shape.
        self.fields = {"_one": Field("budget", swept=False)} | {
            name: Field("data", tuple(f"{name}[{axis}]" for axis in range(1, x.ndim))) for name, x in tensors.items()
        }
        super().__init__({"_one": 1.0} | tensors)

    def replace(self, **changes: Any) -> Self:
        """The same program with some of its data changed. It shares the compiled layers."""
        data = self.named_data()._asdict()
        for name in changes:
            if name not in data:
                raise unknown("data", name, data)
        changed = copy.copy(self)
        changed._take_data(data | changes)
        return changed

    def batch_key(self) -> Any:
        return super().batch_key(), self.statement

    def named_data(self) -> Any:
        names = tuple(name.removeprefix(_PREFIX) for name in self.fields if name.startswith(_PREFIX))
        return named_tuple("data", names)(*(getattr(self, _PREFIX + name) for name in names))

    def _value(self, solution: Any) -> Tensor:
        return self.statement.objective(self.statement.unknowns.coordinates(solution), self.named_data())

    def _violation(self, solution: Any) -> Tensor:
        z, data = self.statement.unknowns.coordinates(solution), self.named_data()
        return self.statement.distance(z, data).maximum(self.statement.violation(z, data))

    def _project(self, solution: Any) -> Any:
        unknowns = self.statement.unknowns
        return unknowns.solution(self.statement.nearest(unknowns.coordinates(solution), self.named_data()))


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
