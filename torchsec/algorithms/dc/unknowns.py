"""The user's CVXPY variables as one real vector z, both in torch and in CVXPY."""

from collections import namedtuple
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.errors import InputError, unknown
from torchsec.core.hermitian import Coordinates
from torchsec.core.linalg import from_real, hermitian_part, to_real

_SELF_ADJOINT = ("symmetric", "hermitian", "PSD", "NSD")
_SUPPORTED = ("complex", "nonneg", "nonpos", "bounds", *_SELF_ADJOINT)


class Point(NamedTuple):
    """The variable's value, of shape [..., *variable.shape]."""

    x: Tensor


def _item(self: Any, key: Any) -> Any:
    if not isinstance(key, str):
        return tuple.__getitem__(self, key)
    if key not in self._fields:
        raise unknown(type(self).__name__.lower(), key, self._fields)
    return getattr(self, key)


@lru_cache
def named_tuple(kind: str, names: tuple[str, ...]) -> Any:
    """A named tuple that can also be indexed by name."""
    try:
        return type(kind.title(), (namedtuple(kind.title(), names),), {"__slots__": (), "__getitem__": _item})
    except ValueError as error:
        raise InputError(
            f"{kind}: each needs its own name, an identifier with no leading underscore ({error})"
        ) from None


class _Part(NamedTuple):
    shape: tuple[int, ...]
    is_complex: bool
    self_adjoint: bool

    def frame(self, device: torch.device | str) -> Coordinates:
        like = torch.zeros((), dtype=torch.complex128 if self.is_complex else torch.float64, device=device)
        return Coordinates.full(self.shape[0], like)

    @property
    def size(self) -> int:
        return self.frame("cpu").dimension if self.self_adjoint else int(np.prod(self.shape)) * (1 + self.is_complex)

    def value(self, z: Tensor) -> Tensor:
        if self.self_adjoint:
            return self.frame(z.device).assemble(z)
        return from_real(z, self.is_complex).reshape(len(z), *self.shape)

    def coordinates(self, x: Tensor, label: str) -> Tensor:
        if x.is_complex() and not self.is_complex:
            raise InputError(f"{label}: is complex, but the variable is real")
        x = x.to(torch.complex128 if self.is_complex else torch.float64)
        return self.frame(x.device).of(hermitian_part(x)) if self.self_adjoint else to_real(x.reshape(len(x), -1))

    def expression(self, z: Any) -> Any:
        import cvxpy as cp

        if self.self_adjoint:
            basis = self.value(torch.eye(self.size, dtype=torch.float64, device="cpu")).flatten(1).T.numpy()
            halves = [basis.real @ z, basis.imag @ z]
        else:
            halves = [z[: z.size // 2], z[z.size // 2 :]] if self.is_complex else [z]
        halves = [cp.reshape(half, self.shape, order="C") for half in halves]
        return halves[0] + 1j * halves[1] if self.is_complex else halves[0]


class Unknowns:
    """One variable, which torch functions see as a tensor, or a list of them, which they see as a named tuple."""

    def __init__(self, given: Any) -> None:
        import cvxpy as cp

        self.several = isinstance(given, Sequence) and len(given) > 0
        self.variables = list(given) if self.several else [given]
        for variable in self.variables:
            if not isinstance(variable, cp.Variable):
                raise InputError(
                    f"variable: expected a cvxpy.Variable or a list of them, got {type(variable).__name__}"
                )
            for name, setting in variable.attributes.items():
                if name not in _SUPPORTED and setting is not None and setting is not False:
                    raise InputError(
                        f"variable: {name}=True is not supported; state it as a constraint under `feasible`"
                    )
        self.parts = [
            _Part(tuple(x.shape), x.is_complex(), any(x.attributes[name] for name in _SELF_ADJOINT))
            for x in self.variables
        ]
        self.sizes = [part.size for part in self.parts]
        self.size = sum(self.sizes)
        self.solution_type = (
            named_tuple("variables", tuple(x.name() for x in self.variables)) if self.several else Point
        )
        self.axes = {name: part.shape for name, part in zip(self.solution_type._fields, self.parts, strict=True)}

    def solution(self, z: Tensor) -> Any:
        return self.solution_type(*map(_Part.value, self.parts, z.split(self.sizes, 1)))

    def value(self, z: Tensor) -> Any:
        """What the user's torch functions get."""
        return self.solution(z) if self.several else self.solution(z).x

    def coordinates(self, solution: Sequence[Tensor], label: str = "") -> Tensor:
        return torch.cat(list(map(_Part.coordinates, self.parts, solution, [label or name for name in self.axes])), 1)

    def identity(self, like: Tensor) -> Tensor:
        """The points whose square matrices are I, and whose other entries are 1."""
        shapes = [part.shape for part in self.parts]
        values = [like.new_ones(x[0]).diag() if len(x) == 2 and x[0] == x[1] else like.new_ones(x) for x in shapes]
        return self.coordinates([value[None] for value in values]).expand_as(like)

    def expressions(self, z: Any) -> dict[int, Any]:
        """For `tree_copy`: each variable as an expression in the CVXPY vector z."""
        ends = np.cumsum(self.sizes)
        spans = zip(self.variables, self.parts, ends - self.sizes, ends, strict=True)
        return {id(variable): part.expression(z[first:last]) for variable, part, first, last in spans}
