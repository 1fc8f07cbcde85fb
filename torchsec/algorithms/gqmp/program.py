"""A GQMP problem that the user states."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.gqmp.function import Atom, MatrixFunction
from torchsec.algorithms.gqmp.model import Layout, MatrixStatement
from torchsec.algorithms.gqmp.problem import Budget, MatrixProblem
from torchsec.core.errors import InputError, check_count
from torchsec.core.fields import Field
from torchsec.core.matrices import semidefinite


class Matrix(NamedTuple):
    """The complex matrix X, of shape [..., n, r]."""

    x: Tensor


def _functions(label: str, given: Any) -> list[MatrixFunction]:
    listed = [given] if isinstance(given, MatrixFunction) else given
    if not isinstance(listed, Sequence) or not all(isinstance(function, MatrixFunction) for function in listed):
        raise InputError(f"{label}: expected functions built from `composite`, `quadratic` or torchsec.information")
    return list(listed)


class GQMProgram(MatrixProblem[Matrix]):
    """Maximise a GQMP function of a complex matrix X, for a batch of data.

        maximise objective(X)
        subject to each of constraints(X) ≥ 0,  tr(Xᴴ X) ≤ power,  tr(Xᴴ A X) ≤ γ for (A, γ) in limits

    Args:
        shape: X's (n, r).
        objective: a function; or a list, whose least is maximised; or a list of lists, for the sum over the inner lists
            of their least, each cut off at zero.
        power: a number or a tensor of the batch shape.
        constraints: functions that must not be negative. They need not be concave, and the start need not meet them.
        limits: pairs of a positive semidefinite A [..., n, n] and a level γ.

    `violation` is absolute for the constraints, and `project` reaches the power and the limits but not the constraints.

    Example:
        >>> import torchsec as ts
        >>> program = GQMProgram((2, 1), ts.algorithms.quadratic([[2.0, 0.0], [0.0, 1.0]]), power=1.0)
        >>> round(ts.solve(program, "quasi-newton").value.item(), 3)
        2.0
    """

    name = "gqmp-program"
    solution_type = Matrix
    value_name = "objective"
    value_unit = "linear"

    def __init__(
        self,
        shape: tuple[int, int],
        objective: Any,
        *,
        power: Any,
        constraints: Sequence[MatrixFunction] = (),
        limits: Sequence[tuple[Any, Any]] = (),
    ) -> None:
        if not isinstance(shape, Sequence) or len(shape) != 2:
            raise InputError(f"shape: expected (n, r), got {shape!r}")
        self.solution_axes = {"x": tuple(check_count("shape", size, 1) for size in shape)}
        nested = isinstance(objective, Sequence) and any(isinstance(group, Sequence) for group in objective)
        groups = [_functions("objective", group) for group in (objective if nested else [objective])]
        if not all(groups):
            raise InputError("objective: has an empty list")
        self._given = MatrixStatement(groups, nested, _functions("constraints", constraints))
        self._limits, self._names = len(limits), dict[Any, str]()
        self.fields, tensors = {"power": Field("budget")}, {"power": power}

        def keep(name: str, tensor: Any, field: Field) -> None:
            self.fields[name], tensors[name] = field, tensor  # type: ignore[index]

        for index, function in enumerate(f for listed in (*groups, self._given.constraints) for f in listed):
            name = self._names.setdefault(function, f"functions[{index}].constant")
            keep(name, function.constant, Field("number"))
            for atom in (summand.atom for summand in function.summands):
                name = self._names.setdefault(atom, f"functions[{index}].matrix{len(self._names)}")
                if atom.matrix.shape[-1] != shape[0]:
                    raise InputError(
                        f"shape: X has {shape[0]} rows, but a matrix of shape {tuple(atom.matrix.shape)} acts on it"
                    )
                if atom.columns is not None and len(atom.columns) != shape[1]:
                    raise InputError(
                        f"shape: X has {shape[1]} columns, but a function is for {len(atom.columns)} streams"
                    )
                keep(name, atom.matrix, Field("data", (f"{name} rows", "n")))
                if atom.extra is not None:
                    keep(f"{name}.extra", atom.extra, Field("data", (f"{name} extras",)))
        for index, pair in enumerate(limits):
            if not isinstance(pair, Sequence) or len(pair) != 2:
                raise InputError(f"limits[{index}]: expected a pair (A, level)")
            form, level = pair
            form = semidefinite(f"limits[{index}]", form)
            keep(f"limits[{index}]", form, Field("data", ("n", "n")))
            keep(f"limits[{index}].level", level, Field("budget"))
        super().__init__(tensors)

    def replace(self, **changes: Any) -> "GQMProgram":
        raise InputError("a GQMProgram cannot be changed; state a new one, which costs next to nothing")

    def batch_key(self) -> Any:
        return super().batch_key(), self._names

    def statement(self, layout: Layout) -> MatrixStatement:
        atoms = {
            atom: replace(atom, matrix=getattr(self, name), extra=getattr(self, f"{name}.extra", None))
            for atom, name in self._names.items()
            if isinstance(atom, Atom)
        }

        def current(function: MatrixFunction) -> MatrixFunction:
            summands = tuple(summand._replace(atom=atoms[summand.atom]) for summand in function.summands)
            return MatrixFunction(summands, getattr(self, self._names[function]))

        groups = [list(map(current, group)) for group in self._given.groups]
        return MatrixStatement(groups, self._given.optional, list(map(current, self._given.constraints)))

    def budget(self) -> Budget:
        power = vars(self)["power"][:, None]
        if not self._limits:
            return Budget(power)
        forms = [getattr(self, f"limits[{index}]") + 0j for index in range(self._limits)]
        levels = [getattr(self, f"limits[{index}].level") for index in range(self._limits)]
        return Budget(power, torch.stack(forms, 1), torch.stack(levels, 1))

    def layout(self, lean: bool = False) -> Layout:
        return Layout(*self.shape_of(self.solution_axes["x"]))

    def to_matrix(self, solution: Matrix) -> Tensor:
        return solution.x

    def from_matrix(self, x: Tensor) -> Matrix:
        return Matrix(x)

    def _violation(self, solution: Matrix) -> Tensor:
        model, functions = self.function_values(solution)
        return super()._violation(solution).maximum(model.shortfall(functions))
