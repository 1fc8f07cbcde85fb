"""Free real coordinates for a problem's solution, found by watching what its projection does to random points."""

import itertools
import warnings
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.multistart import draw
from torchsec.core.linalg import abs2, diagonal, from_real, hermitian_part, outer, safe_divide, safe_sqrt, to_real
from torchsec.core.problem import Problem
from torchsec.core.spectral import eigenvalues, square_factor
from torchsec.core.tree import spread, take

_PROBES = 8
# Beyond any budget, and below any, whatever the units.
_HUGE, _SMALL = 1e20, 1e-20


class Part(NamedTuple):
    """One field of the solution: `size`·support·u, for u = v, v² or v·vᴴ, with free v.

    The budget binds near ‖v‖ = 1.
    """

    form: Literal["plain", "square", "gram"]
    is_complex: bool
    shape: list[int]
    size: Tensor  # [B]
    support: Tensor  # 0 for the entries that the projection always clears

    @property
    def width(self) -> int:
        return torch.Size(self.shape).numel() * (1 + self.is_complex)

    def decode(self, y: Tensor) -> Tensor:
        free = from_real(y, self.is_complex).reshape(len(y), *self.shape)
        shaped = {"plain": lambda v: v, "square": torch.square, "gram": outer}[self.form](free)
        return shaped * spread(self.size, shaped) * self.support

    def encode(self, x: Tensor) -> Tensor:
        x = safe_divide(x.to(torch.complex128) if self.is_complex else x.real, spread(self.size, x))
        free = {"plain": lambda v: v, "square": safe_sqrt, "gram": square_factor}[self.form](x)
        return to_real(free.reshape(len(x), -1))


class Coordinates(NamedTuple):
    parts: tuple[Part, ...]

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    def decode(self, problem: Problem, y: Tensor) -> Any:
        pieces = y.split([part.width for part in self.parts], 1)
        return problem.solution_type(*(part.decode(piece) for part, piece in zip(self.parts, pieces, strict=True)))

    def encode(self, solution: Any) -> Tensor:
        return torch.cat([part.encode(x) for part, x in zip(self.parts, solution, strict=True)], 1)

    def on_spheres(self, y: Tensor) -> Tensor:
        """Each part at length 1."""
        pieces = y.split([part.width for part in self.parts], -1)
        return torch.cat([piece / piece.norm(dim=-1, keepdim=True) for piece in pieces], -1)


def _probes(problem: Problem, kinds: tuple[bool, ...]) -> list[Tensor]:
    """Random parts [B·probes, ...], in pairs of opposite sign, for a problem that is repeated likewise."""
    like, probes = torch.zeros(0, dtype=torch.complex128, device=problem.device), []
    for index, (axes, is_complex) in enumerate(zip(problem.solution_axes.values(), kinds, strict=True)):
        half = draw(index, like if is_complex else like.real, _PROBES // 2, *problem.shape_of(axes))
        probes.append(torch.cat([half, -half] * (len(problem) // _PROBES)))
    return probes


def _complex_parts(problem: Problem) -> tuple[bool, ...]:
    """The parts that may be complex. A problem with real channels has a real solution, unless it says otherwise."""
    count = len(problem.solution_axes)
    has_links = any(field.is_link and not field.is_gain for field in problem.fields.values())
    usual = problem._from_unconstrained(problem.solution_type(*_probes(problem, (True,) * count)))
    allowed = [(True, False) if part.is_complex() or not has_links else (False,) for part in usual]
    failure: Exception | None = None
    for kinds in (*sorted(itertools.product(*allowed), key=sum, reverse=True), (True,) * count):
        try:
            with warnings.catch_warnings(action="ignore"):
                projected = problem._project(problem.solution_type(*_probes(problem, kinds)))
                if not (problem._value(projected).is_complex() or problem._violation(projected).is_complex()):
                    return tuple(x.is_complex() and bool((x.imag.abs() > 0).any()) for x in projected)
        except (RuntimeError, TypeError) as error:
            failure = failure or error
    raise failure or TypeError("_value and _violation must return real tensors")


def _form(projected: Tensor) -> Literal["plain", "square", "gram"]:
    x = projected.nan_to_num(0.0, 0.0, 0.0)
    if x.ndim > 2 and x.shape[-1] == x.shape[-2] > 1:
        rounding = 1e-9 * diagonal(x).abs().sum(-1)
        is_hermitian = ((x - x.mH).abs().amax((-2, -1)) <= rounding).all()
        if is_hermitian and (eigenvalues(hermitian_part(x))[..., 0] >= -rounding).all():
            return "gram"
    return "plain" if x.is_complex() or (x < 0).any() else "square"


def _size(problem: Problem, parts: list[Part], index: int) -> Tensor:
    """Where the projection stops a large part, or else where it lifts a small one to, or else 1."""
    like, own = parts[index].size, parts[index]
    points = [draw(k, like, _PROBES, part.width).repeat(len(problem) // _PROBES, 1) for k, part in enumerate(parts)]

    def projected(level: float) -> Tensor:
        scaled = [part.decode(y) * (level if part is own else _SMALL) for part, y in zip(parts, points, strict=True)]
        x = problem._project(problem.solution_type(*scaled))[index]
        entries = diagonal(x) if own.form == "gram" else abs2(x) if own.form == "plain" else x.real
        total = entries.reshape(len(x) // _PROBES, _PROBES, -1).sum(2).mean(1)
        return total.sqrt() if own.form == "plain" else total

    large, small = projected(_HUGE), projected(_SMALL)
    unbounded = small.where((small > 1e4 * _SMALL) & (small < torch.inf), 1.0)
    # So large a number has no digits left for a remainder.
    return large.where((large < 1e-4 * _HUGE) & (large >= small / 4), unbounded)


@torch.no_grad()
def coordinates_for(problem: Problem) -> Coordinates:
    rows = torch.arange(len(problem), device=problem.device)
    many = problem[rows.repeat_interleave(_PROBES)]
    kinds = _complex_parts(many)
    projected, ones = many._project(many.solution_type(*_probes(many, kinds))), torch.ones_like(rows).double()
    # Beside zero, a power stays small. An angle that is wrapped into one turn jumps to its end.
    near_zero = [many._project(many.solution_type(*(level * x for x in _probes(many, kinds)))) for level in (_SMALL, 0)]
    parts = []
    for x, is_complex, small, zero in zip(projected, kinds, *near_zero, strict=True):
        x = x if is_complex else x.real
        form, support = _form(x), (x != 0).unflatten(0, (-1, _PROBES)).any(1).double()
        is_wrapped = (small.real > x.real.max() / 2).any() and not zero.any() and (small.abs() < 1e4 * _SMALL).any()
        form = "plain" if form == "square" and is_wrapped else form
        support = support if form == "plain" else torch.ones_like(support)
        parts.append(Part(form, is_complex, list(x.shape[1:]), ones, support))
    repeated = list(take(tuple(parts), rows.repeat_interleave(_PROBES)))
    return Coordinates(tuple(part._replace(size=_size(many, repeated, k)) for k, part in enumerate(parts)))
