"""A multiuser program that the user states."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.sca.model import Convex, Logs, Model
from torchsec.algorithms.sca.solvers import MultiuserProblem
from torchsec.core.derivatives import hessian, value_and_gradient
from torchsec.core.errors import InputError
from torchsec.core.fields import Field, as_tensor
from torchsec.core.linalg import identity, matvec
from torchsec.core.tree import needs_gradient


class Strategies(NamedTuple):
    """Each user's variables, [..., I, n]."""

    x: Tensor


def _checked(name: str, value: Any, shape: torch.Size, layout: str) -> Tensor:
    if not isinstance(value, Tensor) or value.shape != shape or value.is_complex():
        raise InputError(f"{name}: must return a real tensor {layout}, got {getattr(value, 'shape', value)!r:.60}")
    return value


class _Named(dict[str, Tensor]):
    def __getattr__(self, name: str) -> Tensor:
        if name not in self:
            raise AttributeError(f"data has no {name!r}")
        return self[name]


class _Given(NamedTuple):
    function: Callable[..., Tensor]
    convex: Callable[..., Tensor] | None
    names: list[str]
    tensors: tuple[Tensor, ...]

    @property
    def data(self) -> dict[str, Tensor]:
        return _Named(zip(self.names, self.tensors, strict=True))

    def value(self, x: Tensor) -> Tensor:
        return _checked("objective", self.function(x, self.data), x.shape[:1], "[B]")

    def kept(self, centre: Tensor) -> Convex:
        nothing = centre[:, :, None][:, :, :0]
        return Logs(nothing[..., 0], nothing) if self.convex is None else _Kept(self.convex, self, centre)


class _Kept(NamedTuple):
    function: Callable[..., Tensor]
    given: _Given
    centre: Tensor

    def value(self, x: Tensor) -> Tensor:
        return _checked("convex", self.function(x, self.centre, self.given.data), x.shape[:2], "[B, I]")

    def gradient(self, x: Tensor) -> Tensor:
        return value_and_gradient(self.value, x, needs_gradient((self, x)))[1]

    def hessian(self, x: Tensor) -> Tensor:
        # The zero keeps the gradient of a linear function differentiable.
        blocks = hessian(
            lambda flat: self.value(flat.view(x.shape)).flatten() + 0 * flat.square().sum(1), x.flatten(0, 1)
        )
        return blocks.unflatten(0, x.shape[:2])


class MultiuserProgram(MultiuserProblem[Strategies]):
    """Minimise a smooth function of I users' real variables, for a batch of data.

        minimise objective(x)  subject to  lower ≤ x ≤ upper,  Σ_i coupling[i]·x[i] ≤ limit

    Args:
        objective: a torch function of `(x, data)`, from x [B, I, n] to [B]: the sum of the users' DC functions.
        coupling: [..., I, P, n], for P shared limits.
        limit: a number or [..., P].
        lower, upper: numbers or [..., I, n].
        convex: a torch function of `(x, centre, data)` to [B, I]. Entry i is the convex part that user i keeps, of
            x[:, i] alone, with the others at `centre`. Without it, the whole objective is linearised.
        interior: a strictly feasible x. By default a point near `lower`, which must then leave room in every limit.
        data: named tensors, each with one leading batch axis, which may have length 1. The functions read them as
            `data.name` or `data["name"]`.

    Example:
        >>> import torchsec as ts
        >>> def objective(x, data):
        ...     return (x - 1).square().sum((1, 2))
        >>> program = MultiuserProgram(objective, coupling=torch.ones(2, 1, 1), limit=1, lower=0, upper=1)
        >>> round(ts.solve(program, proximal=2.0).value.item(), 3)
        0.5
    """

    name = "multiuser-program"
    solution_type = Strategies
    minimise = True
    value_name = "objective"
    value_unit = "linear"

    coupling: Tensor
    limit: Tensor
    lower: Tensor
    upper: Tensor
    interior: Tensor | None

    def __init__(
        self,
        objective: Callable[..., Tensor],
        *,
        coupling: Any,
        limit: Any,
        lower: Any,
        upper: Any,
        convex: Callable[..., Tensor] | None = None,
        interior: Any = None,
        data: Mapping[str, Any] | None = None,
    ) -> None:
        if not callable(objective) or not (convex is None or callable(convex)):
            raise InputError("objective, convex: expected torch functions")
        point, self._names = Field("number", ("I", "n")), list(data or {})
        fields = {"coupling": Field("channel", ("I", "P", "n")), "limit": Field("number", ("P",))}
        fields |= {"lower": point, "upper": point, "interior": Field("number", ("I", "n"), optional=True)}
        tensors = {"coupling": coupling, "limit": limit, "lower": lower, "upper": upper, "interior": interior}
        for name, given in (data or {}).items():
            label = f"data[{name}]"
            tensors[label] = as_tensor(label, given)
            fields[label] = Field("data", tuple(f"{label} axis {k}" for k in range(1, tensors[label].ndim)))
        self.fields, self._objective, self._convex = fields, objective, convex
        self.solution_axes = {"x": ("I", "n")}
        super().__init__(tensors)
        if self.has_complex_channels:
            raise InputError("coupling: must be real")
        flat = self.flatten().in_double()
        inside = flat._interior()
        if not (self.lower < self.upper).all():
            raise InputError("lower, upper: each lower bound must be below its upper bound")
        if not ((flat._slack(inside) > 0).all() and (inside > flat.lower).all() and (inside < flat.upper).all()):
            raise InputError("interior: give a point that is strictly within the bounds and the limits")

    def replace(self, **changes: Any) -> "MultiuserProgram":
        raise InputError("a MultiuserProgram cannot be changed; state a new one, which costs next to nothing")

    def batch_key(self) -> Any:
        return super().batch_key(), self._objective, self._convex

    def _slack(self, x: Tensor) -> Tensor:
        return self.limit - matvec(self.coupling, x).sum(1)

    def _interior(self) -> Tensor:
        if self.interior is not None:
            return self.interior
        room = self._slack(self.lower)
        overload = ((room - self._slack(self.upper)) / room).amax(1).clamp(min=1)
        return self.lower + (self.upper - self.lower) / (2 * overload[:, None, None])

    def model(self) -> Model:
        tensors = tuple(getattr(self, f"data[{name}]") for name in self._names)
        slopes = torch.cat([identity(self.lower), -identity(self.lower)]).expand(*self.lower.shape[:2], -1, -1)
        box = Logs(torch.cat([-self.lower, self.upper], 2), slopes)
        given = _Given(self._objective, self._convex, self._names, tensors)
        return Model(given, box, self.coupling, self.limit, self._interior())

    def encode(self, solution: Strategies | None) -> Tensor:
        return self._interior() if solution is None else solution.x

    def decode(self, x: Tensor) -> Strategies:
        return Strategies(x)

    def physical_prices(self, prices: Tensor) -> Tensor:
        return prices

    def _value(self, solution: Strategies) -> Tensor:
        return self.model().objective.value(solution.x)

    def _violation(self, solution: Strategies) -> Tensor:
        outside = (self.lower - solution.x).maximum(solution.x - self.upper) / (self.upper - self.lower)
        overload = -self._slack(solution.x) / self._slack(self._interior())
        return outside.amax((1, 2)).maximum(overload.amax(1)).relu()

    def _project(self, solution: Strategies) -> Strategies:
        return Strategies(self.model().restore(solution.x.clamp(self.lower, self.upper)))
