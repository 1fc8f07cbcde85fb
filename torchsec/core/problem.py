"""The base class of all problems."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, Self

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from torchsec.core import fields as checks
from torchsec.core.errors import InputError, unknown
from torchsec.core.fields import Field
from torchsec.core.linalg import abs2, safe_sqrt
from torchsec.core.origin import is_ours
from torchsec.core.result import SolutionT
from torchsec.core.spelling import accept_minimize, warn_of_near_misses
from torchsec.core.summary import Sections, axes_text, summary
from torchsec.core.transforms import uncompiled
from torchsec.core.tree import tree_map
from torchsec.core.units import decibel_offset, unit_of


def with_precision(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """The tensor in the precision of the real `dtype`, still complex if it was. A mask stays one."""
    return tensor if tensor.dtype == torch.bool else tensor.to(dtype.to_complex() if tensor.is_complex() else dtype)


class Problem(ABC, Generic[SolutionT]):
    """A batch of optimisation problems of one kind.

    Each field is an attribute, broadcast to `batch_shape` followed by its own axes. `dtype` is the real precision of
    the channels, in which results come back, and `sizes` maps each axis name to its length.

    A subclass declares its fields and its solution, and implements `_value`, `_violation` and `_project`. Those see
    every tensor in double precision, with exactly one batch axis.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.problems.MimoWiretap(h_bob=[[2.0, 0.0]], h_eve=[[0.0, 1.0]], power=[0.25, 0.75])
        >>> problem.replace(power=1.0).violation([[2.0, 0.0], [0.0, 0.0]]).tolist()
        [1.0, 1.0]
    """

    name: ClassVar[str]
    fields: Mapping[str, Field]
    solution_type: type
    solution_axes: Mapping[str, tuple[str | int, ...]]
    minimise: ClassVar[bool] = False
    value_name: ClassVar[str] = "secrecy rate"
    value_unit: ClassVar[str] = "bit/s/Hz"
    # What a figure calls the length of an axis.
    axis_names: ClassVar[Mapping[str, str]] = {}
    # The unit of each field that was written in decibels, which figures then use.
    written_units: Mapping[str, str] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not hasattr(cls, "name") and not is_ours(cls):
            cls.name = cls.__name__
        warn_of_near_misses(cls, cls._hooks())
        accept_minimize(cls)

    @classmethod
    def _hooks(cls) -> tuple[str, ...]:
        """The names that a subclass may set."""
        attributes = "fields", "solution_type", "solution_axes", "minimise", "value_name", "value_unit", "axis_names"
        optional = "_worst_case_terms", "_constraints", "_invariants", "_from_unconstrained", "_infeasible", "_rounded"
        return *attributes, "_value", "_violation", "_project", *optional

    @classmethod
    def solvable_as(cls) -> list[type]:
        """The classes whose solvers apply to it, the nearest first."""
        return list(cls.__mro__)

    @uncompiled
    def __init__(self, tensors: Mapping[str, Any], **options: Any) -> None:
        for name, value in tensors.items():
            if value is None and not self.fields[name].optional:
                raise InputError(f"{name}: is required, got None")
        given = {name: value for name, value in tensors.items() if value is not None}
        self.device = checks.common_device(given)
        converted = {name: checks.convert(name, self.fields[name], value) for name, value in given.items()}
        self.sizes = checks.axis_sizes(self.fields, converted)
        self.batch_shape = checks.batch_shape(self.fields, converted)

        kinds = {name: self.fields[name].kind for name in converted}
        precisions = {x.dtype.to_real() for name, x in converted.items() if kinds[name] in ("channel", "data")}
        self.dtype = torch.float32 if precisions == {torch.float32} else torch.float64
        self.has_complex_channels = any(x.is_complex() and kinds[name] == "channel" for name, x in converted.items())
        self.option_values = options
        self.written_units = {name: unit for name, x in given.items() if (unit := unit_of(x))}
        vars(self).update(dict.fromkeys(tensors), **options)
        for name, tensor in converted.items():
            shape = self.batch_shape + self.shape_of(self.fields[name].axes)
            setattr(self, name, (tensor if tensor.device == self.device else tensor.to(self.device)).expand(shape))

    def value(self, solution: SolutionT | Tensor) -> Tensor:
        """The objective of each instance at `solution`, feasible or not."""
        return self.apply_flat(type(self)._value, solution)

    def violation(self, solution: SolutionT | Tensor) -> Tensor:
        """The worst relative constraint violation of each instance: 0 for a feasible solution."""
        return self.apply_flat(type(self)._violation, solution)

    def project(self, solution: SolutionT | Tensor) -> SolutionT:
        """A feasible solution near the one given, though not always the nearest. A feasible one stays as it is."""
        return self.apply_flat(type(self)._project, solution)

    def replace(self, **changes: Any) -> Self:
        """The same problem with some fields changed."""
        return type(self)(**self._arguments_before(changes) | changes)

    def _arguments_before(self, changes: Mapping[str, Any], **further: Any) -> dict[str, Any]:
        """The constructor's arguments as they stand, among which must be every name in `changes`."""
        arguments = {name: getattr(self, name) for name in self.fields} | self.option_values | further
        for name in changes:
            if name not in arguments:
                raise unknown("field", name, arguments)
        return arguments

    def at_sweep_point(self, fields: Mapping[str, Any], changed: Mapping[str, Any]) -> Self:
        """As `replace`, where a sweep has made all `fields` anew for the changes in `changed`."""
        return self.replace(**fields)

    @classmethod
    def drawing(cls, fields: Mapping[str, Any], distributions: Mapping[str, Any]) -> Callable[..., "Problem"]:
        """For a scenario with these arguments, the function from one draw of them and a seed to a problem."""
        return lambda values, seed: cls(**values)

    def as_seen(self) -> Self:
        """The problem without what a design may not use."""
        return self

    @uncompiled
    def to(self, *arguments: Any, **options: Any) -> Self:
        """The same problem on another `device`, or in another precision. It takes the arguments of `Tensor.to`.

        `torch.float32` and `torch.complex64` both mean single precision: complex fields stay complex.
        """
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*arguments, **options)
        if dtype not in (None, torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise InputError(f"dtype: a problem is in single or double precision, not {dtype}")
        moved = self.map_fields(lambda _, tensor: tensor.to(device, non_blocking=non_blocking))
        moved.device = next(iter(moved.field_tensors().values())).device
        if dtype is None:
            return moved
        cast = moved.map_fields(lambda _, tensor: with_precision(tensor, dtype.to_real()))
        cast.dtype = dtype.to_real()
        for (name, before), after in zip(moved.field_tensors().items(), cast.field_tensors().values(), strict=True):
            if not after.isfinite().all() or (before.any() and after.abs().max() < torch.finfo(cast.dtype).tiny):
                raise InputError(f"{name}: its size, {before.abs().max():.3g}, is outside the range of {dtype}")
        return cast

    def flatten(self) -> Self:
        """The same instances along one batch axis."""
        count, rank = self.batch_shape.numel(), len(self.batch_shape)
        return self.map_fields(lambda _, tensor: tensor.reshape(count, *tensor.shape[rank:]))

    def __getitem__(self, rows: int | slice | Tensor) -> Self:
        """The instances at these positions of the first batch axis."""
        if not self.batch_shape:
            raise IndexError("the problem has no batch axis")
        if isinstance(rows, tuple):
            raise IndexError("index one batch axis at a time, or flatten the problem first")
        return self.map_fields(lambda _, tensor: tensor[rows])

    def __len__(self) -> int:
        """The length of the first batch axis."""
        if not self.batch_shape:
            raise TypeError("the problem has no batch axis, and so no length")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        sizes = "".join(f", {axis}={size}" for axis, size in self.sizes.items())
        return f"{type(self).__name__}(batch_shape={tuple(self.batch_shape)}{sizes})"

    def __str__(self) -> str:
        return summary(repr(self), self._sections())

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        """What IPython and notebooks show."""
        printer.text(str(self))

    def _sections(self) -> Sections:
        aim = "minimise" if self.minimise else "maximise", with_unit(self.value_name, self)
        fields = [
            (name, axes_text(self.fields[name].axes), self._level_text(name, x), self.fields[name].help)
            for name, x in self.field_tensors().items()
        ]
        options = [(name, repr(x)) for name, x in self.option_values.items() if isinstance(x, str | int | float)]
        variables = [(name, axes_text(axes)) for name, axes in self.solution_axes.items()]
        return {"objective": [aim], "fields": fields, "options": options, "variables": variables}

    def _level_text(self, name: str, tensor: Tensor) -> str:
        kind, unit = self.fields[name].kind, self.written_units.get(name, "")
        if kind in ("channel", "data") or not tensor.numel() or tensor.is_meta:
            return kind
        ends = tensor.detach().aminmax()
        shown = (f"{10 * x.log10() + decibel_offset(unit):.4g} {unit}" if unit else f"{x:.4g}" for x in ends)
        return f"{kind} {' to '.join(dict.fromkeys(shown))}"

    @abstractmethod
    def _value(self, solution: SolutionT) -> Tensor: ...

    @abstractmethod
    def _violation(self, solution: SolutionT) -> Tensor: ...

    @abstractmethod
    def _project(self, solution: SolutionT) -> SolutionT: ...

    def _worst_case_terms(self, solution: SolutionT) -> Tensor | None:
        """Smooth terms [B, K] whose worst is the value, or [B, G, K] where it is the sum of G such worst cases."""
        return None

    def _constraints(self, solution: SolutionT) -> Tensor | None:
        """Smooth functions [B, C] of size 1, none of which is positive at a feasible solution."""
        return None

    def _sides(self, solution: SolutionT) -> tuple[Tensor, Tensor]:
        """For a problem with named constraints: what each entry uses, and its limit, [B, C]."""
        raise NotImplementedError

    def _worst_case(self, solution: SolutionT) -> Any:
        """For a problem with bounded errors, the `WorstCase` of a solution."""
        return None

    def _infeasible(self) -> Tensor | None:
        """The instances that provably have no solution, where the problem can tell whatever the solver."""
        return None

    def _rounded(self, solution: SolutionT, dtype: torch.dtype) -> SolutionT:
        """The solution in single precision. Override it where plain rounding would leave the objective's domain."""
        return tree_map(lambda tensor: with_precision(tensor, dtype), solution)

    def _invariants(self, solution: SolutionT) -> tuple[Tensor, ...]:
        """Tensors that describe a solution, and that equivalent solutions share.

        Override it where they are not unique.
        """
        return tuple(solution)

    def _from_unconstrained(self, raw: SolutionT) -> SolutionT:
        """A solution of the right kind and about the right size, from any complex tensors of its shapes."""
        return raw if self.has_complex_channels else tree_map(lambda x: x.real, raw)

    def _definition(self) -> list[Any]:
        """Tensors and text that change whenever what is asked for does. By default, the functions at a few points."""
        found: list[Any] = [self.minimise]
        generator = torch.Generator("cpu").manual_seed(0)
        for level in (0.01, 1.0, 100.0):
            shapes = (self.shape_of(axes) for axes in self.solution_axes.values())
            drawn = (torch.randn(x, generator=generator, dtype=torch.complex128, device="cpu") for x in shapes)
            raw = self.solution_type(*(level * x.to(self.device).expand(len(self), *x.shape) for x in drawn))
            solution = self._project(point := self._from_unconstrained(raw))
            found += [solution, self._value(solution), self._violation(point), self._constraints(solution)]
        return found

    def value_bytes(self) -> int:
        """Roughly the memory that one instance's value, violation or projection takes."""
        shapes = [*self.solution_axes.values(), *(self.fields[name].axes for name in self.field_tensors())]
        # A receiver's rate comes from a matrix over its antennas, for each message.
        received = [
            (*axes[:-1], axes[-2]) + ("I",) * ("I" in self.sizes and axes.count("I") < 2)
            for axes in shapes[len(self.solution_axes) :]
            if axes[-2:-1] in (("Nr",), ("Nb",), ("Ne",))
        ]
        return 96 * sum(self.shape_of(axes).numel() for axes in (*shapes, *received))

    def shared_bytes(self) -> int:
        """What that takes besides, whatever the number of instances."""
        return 0

    def mean_level(self, name: str) -> Tensor:
        """Each instance's mean of a field, as a power."""
        field, tensor = self.fields[name], getattr(self, name)
        powers = abs2(tensor) if field.kind == "channel" and not field.is_gain else tensor.abs()
        return powers.double().reshape(*self.batch_shape, self.shape_of(field.axes).numel()).mean(-1)

    def budget_amplitude(self) -> Tensor:
        """The root of the first budget, or 1 without one."""
        budgets = [
            name for name in self.field_tensors() if self.fields[name].kind == "budget" and self.fields[name].swept
        ]
        return (
            safe_sqrt(self.mean_level(budgets[0]))
            if budgets
            else torch.ones(self.batch_shape, device=self.device).double()
        )

    def shape_of(self, axes: tuple[str | int, ...]) -> torch.Size:
        try:
            return torch.Size(axis if isinstance(axis, int) else self.sizes[axis] for axis in axes)
        except KeyError as error:
            raise InputError(
                f"axis {error}: no field of {type(self).__name__} gives its length. Write the length in its place, or "
                f"set self.sizes[{error}] after super().__init__"
            ) from None

    def field_tensors(self) -> dict[str, Tensor]:
        return {name: tensor for name in self.fields if (tensor := getattr(self, name)) is not None}

    def map_fields(self, function: Callable[[Field, Tensor], Tensor]) -> Self:
        """A copy with every field transformed and nothing checked again."""
        changed = copy.copy(self)
        for name, tensor in self.field_tensors().items():
            tensor = function(self.fields[name], tensor)
            setattr(changed, name, tensor)
            changed.batch_shape = tensor.shape[: tensor.ndim - len(self.fields[name].axes)]
        return changed

    def in_double(self, is_complex: bool = False) -> Self:
        """A copy in double precision, with all channels complex if one is."""
        is_complex = is_complex or self.has_complex_channels
        channel_dtype = torch.complex128 if is_complex else torch.float64
        changed = self.map_fields(
            lambda field, x: x.to(channel_dtype) if field.kind == "channel" else with_precision(x, torch.float64)
        )
        changed.dtype, changed.has_complex_channels = torch.float64, is_complex
        return changed

    def _note_other_fields(self) -> None:
        """For a copy whose fields are not those that its constructor saw."""

    def batch_key(self) -> Any:
        """What problems must share to be stacked into one batch."""
        options = {name: x.tolist() if hasattr(x, "tolist") else x for name, x in self.option_values.items()}
        return type(self), options, {name: x.shape for name, x in self.field_tensors().items()}

    def stand_in(self) -> Self:
        """One instance of the same sizes, in double precision and with every entry 1."""
        rank = len(self.batch_shape)
        return self.map_fields(lambda _, tensor: tensor.new_ones(1, *tensor.shape[rank:])).in_double()

    def with_solution(self, solution: Any, label: str = "solution") -> tuple[Self, SolutionT]:
        """The problem and a checked solution, broadcast to one batch shape."""
        names = list(self.solution_axes)
        parts = list(solution) if isinstance(solution, tuple) else [solution]
        if len(parts) != len(names):
            raise InputError(f"{label}: expected the fields ({', '.join(names)}), got {len(parts)} values")
        batch, tensors = self.batch_shape, []
        for name, part in zip(names, parts, strict=True):
            tensor, shape = checks.as_tensor(f"{label}.{name}", part), self.shape_of(self.solution_axes[name])
            leading = tensor.shape[: tensor.ndim - len(shape)]
            fits = all(a == b or 1 in (a, b) for a, b in zip(reversed(batch), reversed(leading), strict=False))
            if leading + shape != tensor.shape or not fits:
                raise InputError(f"{label}.{name}: expected shape {tuple(batch + shape)}, got {tuple(tensor.shape)}")
            batch = checks.broadcast(batch, leading)
            tensors.append((tensor.to(self.device), shape))
        problem = self.map_fields(lambda field, tensor: tensor.expand(batch + self.shape_of(field.axes)))
        return problem, self.solution_type(*(tensor.expand(batch + shape) for tensor, shape in tensors))

    @uncompiled
    def apply_flat(self, method: Callable[[Any, SolutionT], Any], solution: Any) -> Any:
        problem, checked = self.with_solution(solution)
        batch = problem.batch_shape
        flat = tree_map(
            lambda x: with_precision(x.reshape(batch.numel(), *x.shape[len(batch) :]), torch.float64), checked
        )
        answer = method(problem.flatten().in_double(any(part.is_complex() for part in flat)), flat)
        return tree_map(lambda x: with_precision(x.reshape(batch + x.shape[1:]), self.dtype), answer)


def _collate(problems: Sequence[Problem], **_: Any) -> Problem:
    """The problems along a new first batch axis, as a `DataLoader` joins them."""
    first = problems[0]
    if any(problem.batch_key() != first.batch_key() for problem in problems):
        raise InputError("problems: only those of one kind, with the same sizes and options, can form a batch")
    columns = zip(*(problem.field_tensors().values() for problem in problems), strict=True)
    stacked = first.map_fields(lambda _, tensor: torch.stack(next(columns)))
    stacked._note_other_fields()
    stacked.has_complex_channels = any(problem.has_complex_channels for problem in problems)
    stacked.dtype = torch.float64 if any(x.dtype == torch.float64 for x in problems) else torch.float32
    return stacked


# PyTorch documents this table as the way to extend its default collation.
default_collate_fn_map[Problem] = _collate


def with_unit(quantity: str, problem: Problem | type[Problem]) -> str:
    """The label of a quantity that has the unit of the problem's value."""
    return f"{quantity} ({problem.value_unit})" if problem.value_unit else quantity
