"""A statement whose fields are estimates with bounded errors."""

import math
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor

from torchsec.algorithms.multistart import draw
from torchsec.core.errors import InputError, unknown
from torchsec.core.fields import Field, as_tensor
from torchsec.core.linalg import abs2, phase_of, safe_sqrt
from torchsec.core.origin import shipped_ancestor
from torchsec.core.problem import Problem, with_precision
from torchsec.core.result import WorstCase
from torchsec.core.tree import detach
from torchsec.modelling import Program
from torchsec.modelling.statement import Traced, by_statement, trace
from torchsec.problems.bounded.balls import Balls, Split
from torchsec.problems.bounded.cutting_sets import cutting_sets
from torchsec.problems.bounded.terms import Terms
from torchsec.problems.bounded.worst_case import Worst, sides_at, worst_case
from torchsec.problems.relay import MulticastRelay
from torchsec.problems.scenarios import projected
from torchsec.problems.uncertain import Uncertain
from torchsec.problems.wrapping import wrapper_class

PREFIX = "bounded-"
_RADIUS, _RELATIVE, _SHAPING = "radius_", "relative_radius_", "shaping_"
# The axes that count receivers in the shipped problems.
_RECEIVERS = ("I", "J", "K", "P", "Q")
# A projection's scenarios lie further out than a design's, so that it needs few rounds.
_PROJECTING_TOL, _PROJECTING_ROUNDS = 0.05, 24


class BoundedCSI(Uncertain):
    """Design for the worst case, where each true field is within a distance of its estimate.

        maximise    the least of the inner problem's value over all errors
        subject to  each entry of each of its constraints, for all errors
        where       ‖true − estimate‖ ≤ radius, in the Euclidean or the Frobenius norm

    `value` and `violation` find the worst errors of any design. That is exact where the statement shows a quadratic or
    a ratio of quadratics in each ball, and is otherwise a search from several starts. `worst_case` gives them.

    Configs and the command line name it `bounded-` and the inner problem's name. It then has the inner problem's
    fields, `radius_h`, `relative_radius_h` and `shaping_h` and so on for each of them, and `each`.

    Args:
        problem: a `Program` whose fields are the estimates.
        radius: maps a field's name to its radius, a number or [...]. It may be a channel, or real such as a position.
        each: the axes whose indices each have a ball of their own. A shipped problem has one for each receiver.
        relative: whether each radius is a share of the norm of its ball's estimate, or the names for which it is.
        shaping: maps a field's name to a matrix S over its last axis, or one for each of its rows. The errors are then
            e·S with ‖e‖ ≤ radius, which is an ellipsoid.

    Example:
        >>> import torchsec as ts
        >>> estimate = ts.problems.SecureDownlink(h=[[2.0, 0.0]], h_eve=[[0.0, 0.0]], power=3.0)
        >>> round(ts.solve(BoundedCSI(estimate, radius={"h": 1.0})).value.item(), 4)
        2.0
    """

    name = "bounded-csi"
    each: tuple[str, ...] | None

    def __new__(cls, *arguments: Any, **fields: Any) -> Any:
        inner = arguments[0] if arguments else fields.get("problem")
        if cls is not BoundedCSI:
            return super().__new__(cls)
        if not isinstance(inner, Problem):
            raise InputError(f"problem: expected the problem whose fields are the estimates, got {inner!r:.60}")
        return super().__new__(cls.of(type(inner)))

    def __init__(
        self,
        problem: Any = None,
        radius: Mapping[str, Any] | None = None,
        each: str | Iterable[str] | None = None,
        *,
        relative: bool | Collection[str] = False,
        shaping: Mapping[str, Any] | None = None,
        **flat: Any,
    ) -> None:
        own = {name: flat.pop(name, None) for name in self.fields if name not in self.wrapped.fields}
        if problem is not None and flat:
            raise unknown("argument", next(iter(flat)), ("problem", "radius", "each", "relative", "shaping"))
        inner: Any = self.wrapped(**flat) if problem is None else problem
        if not inner.has_statement():
            raise InputError(f"problem: the worst case needs a statement, and {inner.name} has its own value or set")
        own |= self._named(radius, relative, shaping)
        for name in (name for name, x in own.items() if name.startswith(_SHAPING) and x is not None):
            own[name] = _for_each_row(name, own[name], len(self.fields[name].axes))
        axes = None if each is None else tuple(each.replace(",", " ").split() if isinstance(each, str) else each)
        super().__init__(
            {name: getattr(inner, name) for name in self.wrapped.fields} | own, **inner.option_values, each=axes
        )
        self._take_form_of(inner, {})
        self._check(inner)
        self._note_constraints(inner, self.radius)

    @staticmethod
    @cache
    def of(kind: Any) -> type["BoundedCSI"]:
        """The class for estimates of this kind of problem, which takes its fields and the radii side by side."""
        if not issubclass(kind, Program):
            raise InputError(f"problem: the worst case needs a statement, and {kind.__name__} is no Program")
        own = {}
        for name, field in ((k, x) for k, x in kind.fields.items() if x.kind in ("channel", "data", "number")):
            distance: dict[str, Any] = {"optional": True, "swept": False, "signed": False}
            own[_RADIUS + name] = Field("number", (), f"the most by which {name} is off", error_of=name, **distance)
            own[_RELATIVE + name] = Field("number", (), f"the same as a share of the norm of {name}", **distance)
            if field.axes:
                axes = (*field.axes, field.axes[-1])
                own[_SHAPING + name] = Field("data", axes, f"multiplies each row of the error in {name}", True)
        for name in (
            x
            for x in kind._keywords
            if x in (*own, "each", "relative", "shaping") or (hasattr(BoundedCSI, x) and not hasattr(kind, x))
        ):
            raise InputError(f"{kind.__name__}: {name!r} names something that BoundedCSI has; choose another name")
        made = wrapper_class(BoundedCSI, kind, PREFIX, {**kind.fields, **own}, dict.fromkeys([*own, "each"]))
        return made

    def _named(self, radius: Any, relative: Any, shaping: Any) -> dict[str, Any]:
        """The constructor's mappings as fields."""
        known, found = [x.removeprefix(_RADIUS) for x in self.fields if x.startswith(_RADIUS)], dict[str, Any]()
        for label, given in (("radius", radius or {}), ("shaping", shaping or {})):
            if not isinstance(given, Mapping):
                raise InputError(f"{label}: expected a mapping from the names of fields, got {given!r:.60}")
            for name in (x for x in given if f"{label}_{x}" not in self.fields):
                raise InputError(f"{label}: {unknown('field', name, known)}")
        shares = [relative] if isinstance(relative, str) else radius or () if relative is True else relative or ()
        for name in (x for x in shares if x not in (radius or ())):
            raise InputError(f"relative: {name!r} has no radius")
        for name, x in (radius or {}).items():
            found |= {
                _RADIUS + name: None,
                _RELATIVE + name: None,
                (_RELATIVE if name in shares else _RADIUS) + name: x,
            }
        return found | {_SHAPING + name: x for name, x in (shaping or {}).items()}

    def _check(self, inner: Any) -> None:
        if not (radii := self.radius):
            raise InputError("radius: give that of at least one field, as in {'h_eve': 0.1}")
        for name in self.wrapped.fields:
            absolute, share, shaping = (getattr(self, x + name, None) for x in (_RADIUS, _RELATIVE, _SHAPING))
            if absolute is not None and share is not None:
                raise InputError(f"{_RADIUS}{name}: give it or {_RELATIVE}{name}, and not both")
            if name in radii and getattr(self, name) is None:
                raise InputError(f"radius: {name} is None, so it has no error")
            if shaping is not None and name not in radii:
                raise InputError(f"shaping: {name} has no radius")
            if shaping is not None and shaping.is_complex() and not inner.is_complex_field(name):
                raise InputError(f"shaping: {name} is real, so its matrix must be real too")
            if name in radii and self._apart() is None and len(axes := self.fields[name].axes) > 1:
                raise InputError(
                    f"each: {name} has the axes {axes}. Give each={axes[:1]} for a ball around each {name}[k], or "
                    "each=() for one ball around the whole"
                )
        named = [axis for name in radii for axis in self.fields[name].axes if isinstance(axis, str)]
        for axis in (x for x in self.each or () if x not in named):
            raise InputError(f"each: no uncertain field has the axis {axis!r}. They have {sorted(set(named))}")

    def _apart(self) -> Collection[str] | None:
        if self.each is not None or shipped_ancestor(self.wrapped) is Program:
            return self.each
        return ("M",) if issubclass(self.wrapped, MulticastRelay) else _RECEIVERS

    def replace(self, **changes: Any) -> Self:
        relative = changes.pop("relative", [x for x in changes.get("radius", ()) if self._is_relative(x)])
        named = self._named(changes.pop("radius", None), relative, changes.pop("shaping", None))
        return super().replace(**changes | named)

    def _is_relative(self, name: str) -> bool:
        return getattr(self, _RELATIVE + name, None) is not None

    @property
    def radius(self) -> dict[str, Tensor]:
        """For each uncertain field, as it was given."""
        found = {
            k: getattr(self, (_RELATIVE if self._is_relative(k) else _RADIUS) + k, None) for k in self.wrapped.fields
        }
        return {name: x for name, x in found.items() if x is not None}

    def in_double(self, is_complex: bool = False) -> Self:
        changed = self.map_fields(lambda _, tensor: with_precision(tensor, torch.float64))
        vars(changed).update((inner := Program.in_double(self.problem, is_complex)).field_tensors())
        changed.dtype, changed.has_complex_channels = torch.float64, inner.has_complex_channels
        return changed

    def balls(self) -> Balls:
        """For a flat batch in double precision."""
        found, inner = [], self.problem
        for name, radius in self.radius.items():
            estimate, axes = getattr(self, name), self.fields[name].axes
            apart = tuple(k for k, axis in enumerate(axes) if axis in (self._apart() or ()))
            split = Split(name, tuple(estimate.shape[1:]), apart, inner.is_complex_field(name))
            sizes = safe_sqrt(abs2(split.by_ball(estimate)).sum(2)) if self._is_relative(name) else 1.0
            radii = (radius[:, None] * sizes).expand(-1, split.count)
            found.append((split, estimate, radii, getattr(self, _SHAPING + name, None)))
        return Balls(*zip(*found, strict=True))

    def typical_errors(self, count: int) -> dict[str, Tensor]:
        balls, parts = self.balls(), []
        for seed, x in enumerate(balls.splits):
            drawn = phase_of(draw(seed, balls.radii[0] + 0j, count, x.count * x.size // (1 + x.is_complex)))
            entries = torch.view_as_real(drawn).flatten(1) if x.is_complex else drawn.real.sign()
            parts.append(entries / math.sqrt(x.size // (1 + x.is_complex)))
        return balls.errors(torch.cat(parts, 1).expand(len(self), -1, -1))

    def worst_case(self, solution: Any) -> WorstCase:
        """The errors at which this design's value, and each entry of its constraints, is worst."""
        return self.apply_flat(type(self)._worst_case, solution)

    def _worst(self, solution: Any) -> Worst:
        return self._judgement(solution, lambda: by_statement(worst_case, self.problem, self.balls(), solution))

    def _at_worst(self, solution: Any, rows: slice) -> tuple[Tensor, ...] | None:
        """With the gradient, which by Danskin's theorem is that at fixed errors. None if none is wanted."""
        if not self._needs_gradient(solution):
            return None
        points = self._worst(solution).points[:, rows].clone()
        return by_statement(sides_at, self.problem, self.balls(), points, solution)

    def _value(self, solution: Any) -> Tensor:
        found = self._at_worst(solution, slice(1))
        return self._worst(solution).value if found is None else found[0][:, 0]

    def _sides(self, solution: Any) -> tuple[Tensor, Tensor]:
        if (found := self._at_worst(solution, slice(1, None))) is None:
            return self._worst(solution)[2:4]
        return found[1].diagonal(0, 1, 2), found[2].diagonal(0, 1, 2)

    def _worst_case(self, solution: Any) -> WorstCase:
        worst, layout = self._worst(solution), trace(self.problem).statement.layout
        errors = detach(self.balls()).errors(worst.points)

        def of(name: str, x: Tensor) -> Tensor:
            entries = layout.by_name(x[:, 1:].movedim(1, -1))[name]
            return entries.movedim(tuple(range(1, x.ndim - 1)), tuple(range(2 - x.ndim, 0)))

        found = [("value", tuple((k, x[:, 0]) for k, x in errors.items()))]
        found += [(name, tuple((k, of(name, x)) for k, x in errors.items())) for name in self.uncertain_constraints]
        return WorstCase(tuple(found), worst.is_proven)

    def _project(self, solution: Any) -> Any:
        if not self.uncertain_constraints:
            return super()._project(solution)

        def alike(traced: Traced, part: Any, balls: Balls, x: Any) -> Any:
            return cutting_sets(
                traced, part, balls, x, projected, _PROJECTING_TOL, _PROJECTING_ROUNDS, False
            ).design.solution

        return self._where_violated(
            solution, lambda rows, x: by_statement(alike, self[rows].problem, self[rows].balls(), x)
        )

    def value_bytes(self) -> int:
        one = (self.flatten()[:1] if self.batch_shape.numel() else self.stand_in()).in_double()
        balls, traced = one.balls(), trace(one.problem)
        terms, size = Terms.of(traced, one.problem, balls.splits), max(x.size for x in balls.splits) + 1
        points = 1 + len(traced.statement.constraints.senses) + 2 * size * len(terms.scenarios)
        quadratics = 128 * size**2 * sum(x.is_exact for x in terms.terms)
        return int(quadratics + 48 * points * balls.width + max(size, len(terms.terms)) * one.problem.value_bytes())


def _for_each_row(name: str, given: Any, rank: int) -> Tensor:
    """One matrix stands for all rows."""
    matrix = as_tensor(name, given)
    return matrix[(None,) * (rank - 2)] if matrix.ndim == 2 else matrix
