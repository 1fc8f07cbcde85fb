"""The base class of a problem that is stated in plain torch."""

import collections
import copy
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor

from torchsec.core.errors import InputError, check_count, unknown
from torchsec.core.fields import Field, as_tensor, broadcast, check_finite
from torchsec.core.problem import Problem, with_precision
from torchsec.core.transforms import uncompiled
from torchsec.core.tree import spread
from torchsec.modelling.constraints import Constraint, relative_excess
from torchsec.modelling.projection import restored
from torchsec.modelling.statement import VARIABLE, Traced, by_statement, example, joined_sides, run_batch, trace
from torchsec.modelling.variables import Real, Variable

# The prefix of the field that keeps a held variable's value.
HELD = "held_"

_REQUIRED = inspect.Parameter.empty
# What every problem has, and no field or option can be called.
_RESERVED = ("name", "fields", "variables", "defaults", "minimise", "sizes", "batch_shape", "device", "dtype", "value")


class Program(Problem[Any]):
    """A problem that is given by its fields, its variables, an objective and constraints.

    `objective` and `constraints` see one instance, with no batch axis: the fields are attributes of `self`, and the
    variables are attributes of `x`. The objective is maximised unless `minimise` is set. The constructor takes the
    fields and the options by keyword, with any batch axes.

    Attributes:
        fields: a `Field` for each input.
        variables: a `Complex`, `Real`, `Phases` or `Covariance` for each part of the solution.
        defaults: the default of any field, and of each option. An axis that no field has is an option too.

    Example:
        >>> import torchsec as ts
        >>> from torchsec.modelling import Complex, Program, at_most
        >>> class Multicast(Program):
        ...     fields = {"h": ts.Field("channel", ("K", "Nt")), "power": ts.Field("budget")}
        ...     variables = {"beam": Complex("Nt")}
        ...     def objective(self, x):
        ...         return torch.log2(1 + (self.h @ x.beam).abs().square()).amin()
        ...     def constraints(self, x):
        ...         return {"power": at_most(x.beam.abs().square().sum(), self.power)}
        >>> round(ts.solve(Multicast(h=[[1.0, 0.0], [0.0, 1.0]], power=6.0)).value.item(), 6)
        2.0
    """

    variables: ClassVar[Mapping[str, Variable]]
    defaults: ClassVar[Mapping[str, Any]] = {}
    value_name: ClassVar[str] = "objective"
    value_unit: ClassVar[str] = ""
    # The keywords of the constructor, with their defaults.
    _keywords: ClassVar[dict[str, Any]]

    if TYPE_CHECKING:
        # Fields and options become attributes.
        def __getattr__(self, name: str) -> Any: ...

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" not in vars(cls):
            cls.name = cls.__name__
        if hasattr(cls, "fields") and hasattr(cls, "variables"):
            _declare(cls)

    @uncompiled
    def __init__(self, *positional: Any, **arguments: Any) -> None:
        kind = type(self)
        if not hasattr(kind, "_keywords"):
            raise InputError(f"{kind.__name__}: declare its `fields` and its `variables`")
        if positional:
            raise InputError(f"{kind.__name__}: takes its arguments by keyword ({', '.join(kind._keywords)})")
        for name in (name for name in arguments if name not in kind._keywords):
            raise unknown(f"{kind.__name__} field", name, kind._keywords)
        values = kind._keywords | arguments
        for name in (name for name, x in values.items() if x is _REQUIRED):
            known = sorted({axis for field in kind.fields.values() for axis in field.axes})
            why = f"is an axis that no field has (they have {', '.join(known)}), so give its length as {name}=..."
            raise InputError(f"{name}: {f'is required by {kind.__name__}' if name in kind.fields else why}")
        super().__init__({name: values.pop(name) for name in kind.fields}, **values)
        self._complete_sizes()
        self.check()

    def _complete_sizes(self) -> None:
        for name, variable in self.variables.items():
            for axis in (axis for axis in variable.axes if isinstance(axis, str) and axis not in self.sizes):
                if axis not in self.option_values:
                    raise InputError(f"{name}: its axis {axis} has no length, since the fields that have it are None")
                self.sizes[axis] = check_count(axis, self.option_values[axis], 1)
            if isinstance(variable, Real) and variable.low is not None and variable.high is not None:
                own: Any = variable.resolved(self)
                if torch.as_tensor(own.low > own.high, device=self.device).any():
                    raise InputError(f"{name}: its bound {variable.low!r} lies above {variable.high!r}")

    def check(self) -> None:
        """Raise `InputError` for fields or options that make no sense. They still have their batch axes here."""

    def objective(self, x: Any) -> Tensor:
        """One real number."""
        raise InputError(f"{type(self).__name__}: define objective(self, x)")

    def constraints(self, x: Any) -> Mapping[str, Constraint]:
        """An `at_most` or an `at_least` under each name."""
        return {}

    def starts(self) -> list[Mapping[str, Tensor]]:
        """Solutions of one instance that the search tries beside its own, each with a tensor for every variable."""
        return []

    def sufficient_ranks(self) -> Mapping[str, int]:
        """For any covariance, a rank that some optimum is known not to pass. The search finds the others' by trial."""
        return {}

    def holding(self, **values: Any) -> Self:
        """The same problem with these variables fixed, each at an array with any batch axes, a number or `"random"`.

        A held variable need not lie in its own set: a reflection of 0 stands for no surface.
        """
        changed, batch, held = copy.copy(self), self.batch_shape, {}
        for seed, (name, given) in enumerate(values.items()):
            if name not in self.variables:
                raise InputError(f"hold: {unknown('variable', name, self.variables)}")
            variable = self.variables[name].resolved(self)
            tensor = (
                _drawn(self, name, seed) if isinstance(given, str) and given == "random" else as_tensor(name, given)
            )
            check_finite(name, tensor)
            rank = max(tensor.ndim - len(variable.shape), 0)
            try:
                batch = broadcast(batch, tensor.shape[:rank])
                held[HELD + name] = tensor.to(self.device).expand(tensor.shape[:rank] + variable.shape), variable
            except (ValueError, RuntimeError):
                raise InputError(
                    f"{name}: expected shape {(*batch, *variable.shape)}, got {tuple(tensor.shape)}"
                ) from None
            if tensor.is_complex() and not variable.is_complex:
                raise InputError(f"{name}: must be real, got {tensor.dtype}")
        changed.fields = {**self.fields, **{name: Field("data", x.axes) for name, (_, x) in held.items()}}  # type: ignore[arg-type]
        vars(changed).update({name: tensor for name, (tensor, _) in held.items()})
        if not changed.free_variables():
            raise InputError("hold: leave at least one variable free, or call problem.value(solution)")
        return changed.map_fields(lambda field, x: x.expand(batch + self.shape_of(field.axes)))

    def held(self) -> dict[str, Tensor]:
        return {name: getattr(self, HELD + name) for name in self.variables if HELD + name in self.fields}

    def free_variables(self) -> dict[str, Variable]:
        return {name: x for name, x in self.variables.items() if HELD + name not in self.fields}

    def stated_fields(self) -> dict[str, Tensor]:
        return {name: x for name in type(self).fields if (x := getattr(self, name)) is not None}

    def replace(self, **changes: Any) -> Self:
        held = {name: changes.pop(HELD + name, x) for name, x in self.held().items()}
        arguments = {name: getattr(self, name) for name in type(self).fields} | self.option_values
        for name in (name for name in changes if name not in arguments):
            raise unknown("field", name, arguments)
        changed = type(self)(**arguments | changes)
        return changed.holding(**held) if held else changed

    def is_complex_field(self, name: str) -> bool:
        """A link is complex wherever a variable or another link is, so that the two can be multiplied."""
        field = self.fields[name]
        if field.kind != "channel" or field.is_gain:
            return getattr(self, name).is_complex()
        return self.has_complex_channels or any(x.is_complex for x in self.variables.values())

    def in_double(self, is_complex: bool = False) -> Self:
        changed = self.map_fields(lambda _, tensor: with_precision(tensor, torch.float64))
        changed.dtype, changed.has_complex_channels = torch.float64, is_complex or self.has_complex_channels
        for name in (name for name in self.stated_fields() if changed.is_complex_field(name)):
            setattr(changed, name, getattr(changed, name).to(torch.complex128))
        return changed

    def as_instance(self, tensors: Mapping[str, Tensor]) -> Self:
        """A copy with no batch axis, whose fields are these."""
        one = copy.copy(self)
        vars(one).update(tensors, batch_shape=torch.Size())
        return one

    def typed(self, name: str, x: Tensor) -> Tensor:
        return x.to(torch.complex128) if self.variables[name].is_complex else x.real.double()

    def graph_inputs(self, solution: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return self.stated_fields() | {VARIABLE + name: self.typed(name, x) for name, x in solution.items()}

    def functions(self, traced: Traced, solution: Any) -> tuple[Tensor, Tensor]:
        """The objective [B], and each constraint's excess [B, C] relative to its limit."""
        graph, inputs = traced.statement.graph, self.graph_inputs(solution._asdict())
        objective, used, limit = run_batch(lambda x: joined_sides(graph.run(x)), inputs, traced.captured)
        return objective, relative_excess(used, limit, used.new_tensor(traced.statement.layout.entry_senses))

    def _functions(self, solution: Any) -> tuple[Tensor, Tensor]:
        return by_statement(lambda traced, part, x: part.functions(traced, x), self, solution)

    def _value(self, solution: Any) -> Tensor:
        return self._functions(solution)[0]

    def _constraints(self, solution: Any) -> Tensor:
        return self._functions(solution)[1]

    def _violation(self, solution: Any) -> Tensor:
        misses, held = [self._constraints(solution).relu()], self.held()
        for (name, variable), x in zip(self.variables.items(), solution, strict=True):
            own = variable.resolved(self)
            if name in held:
                size = own.norm(held[name])
                misses.append(own.flat((x - held[name]).abs() / size.where(size > 0, 1.0)))
            else:
                misses.append(own.violation(x + 0j if own.is_complex else x)[:, None])
        return torch.cat(misses, 1).amax(1)

    def _project(self, solution: Any) -> Any:
        held = self.held()
        parts = (
            self.typed(name, held[name]) if name in held else variable.resolved(self).project(self.typed(name, x))
            for (name, variable), x in zip(self.variables.items(), solution, strict=True)
        )
        return by_statement(restored, self, self.solution_type(*parts))

    def _rounded(self, solution: Any, dtype: torch.dtype) -> Any:
        return self.solution_type(
            *(v.rounded(x, dtype) for v, x in zip(self.variables.values(), solution, strict=True))
        )

    def _invariants(self, solution: Any) -> tuple[Tensor, ...]:
        return tuple(v.resolved(self).invariant(x) for v, x in zip(self.variables.values(), solution, strict=True))

    def _from_unconstrained(self, raw: Any) -> Any:
        pairs, amplitude = zip(self.variables.values(), raw, strict=True), self.budget_amplitude()
        return self.solution_type(*(v.resolved(self).from_unconstrained(x, spread(amplitude, x)) for v, x in pairs))

    def constrained_fields(self) -> frozenset[str]:
        statement = trace(self).statement
        return statement.pinned.union(*statement.constraint_sources())

    def value_bytes(self) -> int:
        declared = super().value_bytes()
        # Tracing holds one instance's values, so a statement that is plainly too large is not traced.
        if declared > 2**30:
            return declared
        return max(declared, trace(self).statement.value_bytes)


def _drawn(problem: Program, name: str, seed: int) -> Tensor:
    """The same for all instances, so that an answer ignores its batch."""
    variable = problem.variables[name].resolved(problem)
    if not variable.is_bounded:
        raise InputError(f"{name}: only phases and variables with two bounds can be held at random values")
    point = variable.decode(100 * example(variable.shape, False, problem.device, seed))
    return variable.project(point)


def _declare(cls: Any) -> None:
    """Derives the solution's type and the constructor's keywords."""
    for label, kind in (("fields", Field), ("variables", Variable)):
        declared = getattr(cls, label)
        if not isinstance(declared, Mapping) or not all(isinstance(x, kind) for x in declared.values()):
            wanted = "ts.Field(...)" if kind is Field else "Complex(...), Real(...), Phases(...) or Covariance(...)"
            raise InputError(f"{cls.__name__}.{label}: expected a dict from names to {wanted}")
        for name in (name for name in declared if not name.isidentifier() or name.startswith("_")):
            raise InputError(f"{cls.__name__}.{label}: {name!r} must be a Python name that starts with a letter")
    cls.solution_axes = {name: x.axes for name, x in cls.variables.items()}
    inherited = getattr(cls, "solution_type", None)
    if inherited is None or inherited._fields != tuple(cls.variables):
        cls.solution_type = collections.namedtuple("Solution", list(cls.variables), module=cls.__module__)  # type: ignore[misc]
        cls.solution_type.__qualname__ = f"{cls.__qualname__}.solution_type"
    keywords = {
        x: 1.0 if field.kind == "noise" else None if field.optional else _REQUIRED for x, field in cls.fields.items()
    }
    given = {axis for field in cls.fields.values() for axis in field.axes}
    for variable in cls.variables.values():
        keywords |= {x: getattr(cls, x, _REQUIRED) for x in variable.axes if isinstance(x, str) and x not in given}
        named = (getattr(variable, option, None) for option in ("low", "high", "bits"))
        keywords |= {x: getattr(cls, x) for x in named if isinstance(x, str) and x not in keywords and hasattr(cls, x)}
    cls._keywords = keywords | dict(cls.defaults)
    for name in (name for name in cls._keywords if name in _RESERVED or callable(getattr(cls, name, None))):
        raise InputError(f"{cls.__name__}: {name!r} already names something that the class has; choose another name")
    parameters = [inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY, default=y) for x, y in cls._keywords.items()]
    cls.__signature__ = inspect.Signature(parameters) if cls.__init__ is Program.__init__ else None
