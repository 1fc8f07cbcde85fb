"""The base class of a problem that is stated in plain torch."""

import copy
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import overspend
from torchsec.core.errors import InputError, check_count, unknown
from torchsec.core.fields import Field, as_tensor, broadcast, check_finite
from torchsec.core.origin import is_ours, shipped_ancestor
from torchsec.core.problem import Problem, with_precision
from torchsec.core.summary import Sections, axes_text
from torchsec.core.transforms import uncompiled
from torchsec.core.tree import spread
from torchsec.modelling import declaration, relations
from torchsec.modelling.attributes import noting_derived, of_one_instance
from torchsec.modelling.budgets import budgets_of, has_only_budgets, within_budgets
from torchsec.modelling.constraints import Constraint, Related
from torchsec.modelling.instance import VARIABLE, example
from torchsec.modelling.projection import restored
from torchsec.modelling.statement import Traced, by_statement, joined_sides, run_batch, trace
from torchsec.modelling.variable import Variable

# The prefix of the field that keeps a held variable's value.
HELD = "held_"


class Program(Problem[Any]):
    """A problem that is given by its fields, its variables, an objective and constraints.

    `objective` and `constraints` see one instance, with no batch axis: the fields are attributes of `self`, and the
    variables are attributes of `x`. The objective is maximised unless `minimise` is set. The constructor takes the
    fields and the options by keyword, with any batch axes.

    Attributes:
        fields: a `Field` for each input.
        variables: a `Complex`, `Real`, `Phases`, `Covariance`, `Binary` or `Unitary` for each part of the solution.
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
    # Those that may be given by position.
    _positional: ClassVar[tuple[str, ...]] = ()
    # Its ancestors that state the same problem, or none.
    _alike: ClassVar[list[type]] = []
    # A subclass that replaces one of these states another problem.
    _statement_parts: ClassVar[tuple[str, ...]] = ("variables", "objective", "constraints", "minimise")
    # The attributes that the constructor computed from the fields, and whether each is unfit for one instance.
    _derived: Mapping[str, bool] = {}

    if TYPE_CHECKING:
        # Fields and options become attributes.
        def __getattr__(self, name: str) -> Any: ...

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        shipped = shipped_ancestor(cls)
        # The name finds the shipped models, which still serve a subclass that states the same problem.
        is_shipped_problem = shipped is not cls and hasattr(shipped, "_keywords")
        if "name" not in vars(cls) and not (is_shipped_problem and declaration.states_the_same(cls, shipped)):
            cls.name = cls.__name__
        if hasattr(cls, "fields") and hasattr(cls, "variables"):
            declaration.declare(cls)
            cls.__signature__ = declaration.signature(cls) if cls.__init__ is Program.__init__ else None  # type: ignore[attr-defined]
        if not hasattr(cls.__init__, "notes_derived") and not is_ours(cls.__init__):
            cls.__init__ = noting_derived(cls.__init__)  # type: ignore[method-assign]
        if not declaration.states_the_same(cls, shipped):
            declaration.drop_shortcuts(cls, Program)
        # `issubclass` with a class that is still being made would corrupt its parent's cache in `abc`.
        changed = [x for x in cls.__mro__ if hasattr(x, "_keywords") and not declaration.states_the_same(cls, x)]
        cls._alike = [x for x in cls.__mro__ if x in Program.__mro__ or not any(x in y.__mro__ for y in changed)]

    @classmethod
    def _hooks(cls) -> tuple[str, ...]:
        return *super()._hooks(), *cls._statement_parts, "defaults", "check", "starts", "sufficient_ranks"

    @classmethod
    def solvable_as(cls) -> list[type]:
        """A solver that was written for one statement does not serve a changed one."""
        return cls._alike or super().solvable_as()

    @classmethod
    def follows_statement(cls) -> bool:
        """False where a subclass gives its own value or feasible set, through the hooks of `Problem`."""
        return all(is_ours(getattr(cls, name)) for name in declaration.DEFINING_HOOKS)

    def has_statement(self) -> bool:
        """Whether the search over a statement can take it. That has no real covariances, and no finite alphabets."""
        is_plain = getattr(self, "symbols", None) is None and not getattr(self, "real_signalling", False)
        return self.follows_statement() and (is_plain or shipped_ancestor(type(self)) is Program)

    @uncompiled
    @noting_derived
    def __init__(self, *positional: Any, **arguments: Any) -> None:
        kind = type(self)
        if not hasattr(kind, "_keywords"):
            raise InputError(f"{kind.__name__}: declare its `fields` and its `variables`")
        if len(positional) > len(kind._positional):
            keywords = ", ".join(name for name in kind._keywords if name not in kind._positional)
            raise InputError(
                f"{kind.__name__}: takes {'its' if not kind._positional else 'these'} arguments by keyword ({keywords})"
            )
        for name in (name for name in kind._positional[: len(positional)] if name in arguments):
            raise InputError(f"{name}: is given twice, by position and by keyword")
        arguments |= zip(kind._positional, positional, strict=False)
        for name in (name for name in arguments if name not in kind._keywords):
            raise unknown(f"{kind.__name__} field", name, kind._keywords)
        values, shipped = kind._keywords | arguments, shipped_ancestor(kind)
        if kind.__init__ is not Program.__init__ and shipped._positional:
            # A subclass's own constructor may set its further fields itself.
            values = {k: x for k, x in values.items() if x is not declaration.REQUIRED or k in shipped._keywords}
        for name in (name for name, x in values.items() if x is declaration.REQUIRED):
            known = sorted({axis for field in kind.fields.values() for axis in field.axes if isinstance(axis, str)})
            why = f"is an axis that no field has (they have {', '.join(known)}), so give its length as {name}=..."
            is_axis = name not in kind.fields and any(name in x.axes for x in kind.variables.values())
            raise InputError(f"{name}: {why if is_axis else f'is required by {kind.__name__}'}")
        vars(self).get("_given_fields", []).extend(values[name] for name in kind.fields if name in values)
        super().__init__({name: values.pop(name) for name in kind.fields if name in values}, **values)
        if shaped := self._shaped_variables():
            plain = shipped.variables
            vars(self)["variables"] = {
                k: shaped.get(k, x) if x is plain.get(k) else x for k, x in kind.variables.items()
            }
            self.solution_axes = {name: x.axes for name, x in self.variables.items()}
        self._complete_sizes()
        self.check()

    def _shaped_variables(self) -> Mapping[str, Variable]:
        """The variables whose axes depend on an option in another way than by its name."""
        return {}

    def _complete_sizes(self) -> None:
        for name, variable in self.variables.items():
            for axis in (axis for axis in variable.axes if isinstance(axis, str) and axis not in self.sizes):
                if axis not in self.option_values:
                    raise InputError(f"{name}: its axis {axis} has no length, since the fields that have it are None")
                self.sizes[axis] = check_count(axis, self.option_values[axis], 1)
            variable.check(name, self)

    def check(self) -> None:
        """Raise `InputError` for fields or options that make no sense. They still have their batch axes here."""

    def objective(self, x: Any) -> Tensor:
        """One real number."""
        raise InputError(f"{type(self).__name__}: define objective(self, x)")

    def constraints(self, x: Any) -> Mapping[str, Constraint | Related]:
        """An `at_most`, `at_least`, `equal` or `semidefinite` under each name."""
        return {}

    def starts(self) -> list[Mapping[str, Tensor]]:
        """Solutions of one instance that the search tries beside its own, each with a tensor for every variable."""
        return []

    def sufficient_ranks(self) -> Mapping[str, int]:
        """For any covariance, a rank that some optimum is known not to pass. The search finds the others' by trial."""
        return {}

    def _patience(self) -> Tensor | float | None:
        """How long to search each instance, where the family knows how many optima to expect. The usual is 1."""
        return None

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
        changed.fields = {**self.fields, **{name: Field("data", x.axes) for name, (_, x) in held.items()}}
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
        one = object.__new__(type(self))
        vars(one).update(of_one_instance(self), **tensors, batch_shape=torch.Size())
        return one

    def _note_other_fields(self) -> None:
        self._derived = dict.fromkeys(self._derived, True)

    def typed(self, name: str, x: Tensor) -> Tensor:
        return x.to(torch.complex128) if self.variables[name].is_complex else x.real.double()

    def graph_inputs(self, solution: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return self.stated_fields() | {VARIABLE + name: self.typed(name, x) for name, x in solution.items()}

    def functions(self, traced: Traced, solution: Any) -> tuple[Tensor, Tensor]:
        """The objective [B], and each constraint's excess [B, C] relative to its limit."""
        graph, inputs = traced.statement.graph, self.graph_inputs(solution._asdict())
        objective, used, limit = run_batch(lambda x: joined_sides(graph.run(x)), inputs, traced.captured)
        return objective, traced.statement.constraints.relative_excess(used, limit)

    def sides(self, traced: Traced, solution: Any) -> tuple[Tensor, Tensor]:
        """What each constraint uses, and its limit, [B, C]."""
        graph, inputs = traced.statement.constraint_graph, self.graph_inputs(solution._asdict())
        used, limit = run_batch(lambda x: joined_sides(graph.run(x))[1:], inputs, traced.captured)
        traced.statement.checks.at_answers(self, solution, traced.captured, (None, used, limit))
        return used, limit

    def per_instance(self, method: Callable[[Any, Any], Tensor], solution: Any) -> Tensor:
        """For a flat batch, `method(problem, x)` of each instance, as `objective` would see it."""

        def one(inputs: dict[str, Tensor]) -> tuple[Tensor]:
            x = self.solution_type(*(inputs.pop(VARIABLE + name) for name in self.variables))
            return (method(self.as_instance(inputs), x),)

        return run_batch(one, self.graph_inputs(solution._asdict()), {})[0]

    def over_instances(self, method: Callable[[Any, Any], Tensor], solution: Any) -> Tensor:
        """The same for any batch shape, with the solution checked."""
        return self.apply_flat(lambda flat, x: flat.per_instance(method, x), solution)

    def _value(self, solution: Any) -> Tensor:
        def value(traced: Traced, part: Program, x: Any) -> Tensor:
            (found,) = run_batch(traced.statement.objective_graph.run, part.graph_inputs(x._asdict()), traced.captured)
            traced.statement.checks.at_answers(part, x, traced.captured, (found, None, None))
            return found

        return by_statement(value, self, solution)

    def _sides(self, solution: Any) -> tuple[Tensor, Tensor]:
        return by_statement(lambda traced, part, x: part.sides(traced, x), self, solution)

    def _constraints(self, solution: Any) -> Tensor:
        def excess(traced: Traced, part: Program, x: Any) -> Tensor:
            used, limit = part.sides(traced, x)
            return traced.statement.constraints.relative_excess(used, limit)

        return by_statement(excess, self, solution)

    def _violation(self, solution: Any) -> Tensor:
        return by_statement(_violation, self, solution)

    def violation_with(self, sides: tuple[Tensor, Tensor], solution: Any) -> Tensor:
        """With these in place of its constraints' own sides."""
        return by_statement(_violation, self, solution, sides)

    def _project(self, solution: Any) -> Any:
        held = self.held()
        parts = (
            self.typed(name, held[name]) if name in held else variable.resolved(self).project(x)
            for (name, variable), x in zip(self.variables.items(), solution, strict=True)
        )
        return by_statement(_projected, self, self.solution_type(*parts))

    def _rounded(self, solution: Any, dtype: torch.dtype) -> Any:
        return self.solution_type(
            *(v.rounded(x, dtype) for v, x in zip(self.variables.values(), solution, strict=True))
        )

    def _invariants(self, solution: Any) -> tuple[Tensor, ...]:
        return tuple(v.resolved(self).invariant(x) for v, x in zip(self.variables.values(), solution, strict=True))

    def _from_unconstrained(self, raw: Any) -> Any:
        pairs, amplitude = zip(self.variables.values(), raw, strict=True), self.budget_amplitude()
        return self.solution_type(*(v.resolved(self).from_unconstrained(x, spread(amplitude, x)) for v, x in pairs))

    def _definition(self) -> list[Any]:
        if not self.follows_statement():
            return super()._definition()
        found: list[Any] = [self.minimise, repr(self.variables)]

        def note(traced: Traced, part: Program) -> Tensor:
            found.extend([repr(traced.statement.layout), *traced.statement.graph.content(), *traced.captured.values()])
            return torch.zeros(len(part), device=part.device)

        by_statement(note, self)
        return found

    def constrained_fields(self) -> frozenset[str]:
        statement = trace(self).statement
        return statement.pinned.union(*statement.constraint_sources())

    def _sections(self) -> Sections:
        variables = [(name, repr(x), "held" * (name in self.held())) for name, x in self.variables.items()]
        try:
            statement = trace(self if self.batch_shape.numel() else self.stand_in()).statement
        except InputError as error:
            return {**super()._sections(), "variables": variables, "its statement fails": [(str(error),)]}
        layout, constraints = statement.layout, []
        for number, (name, sources) in enumerate(zip(layout.names, statement.constraint_sources(), strict=True)):
            involved = [x for x in self.variables if VARIABLE + x in sources] + [x for x in self.fields if x in sources]
            kind, shape = "a ceiling" if layout.senses[number] > 0 else "a floor", layout.shapes[number]
            if relation := dict(layout.relations).get(number):
                kind, shape = relation.description, relation.shape
            constraints.append((name, axes_text(shape), kind, f"involves {', '.join(involved)}"))
        return {**super()._sections(), "variables": variables, "constraints": constraints}

    def value_bytes(self) -> int:
        declared = super().value_bytes()
        # Tracing holds one instance's values, so a statement that is plainly too large is not traced.
        if declared > 2**30:
            return declared
        return max(declared, trace(self).statement.value_bytes)


def _violation(traced: Traced, problem: Program, solution: Any, sides: Any = None) -> Tensor:
    relations.refuse_faults(traced, problem)
    (used, limit), layout, held = sides or problem.sides(traced, solution), traced.statement.layout, problem.held()
    violations = list(layout.by_name(traced.statement.constraints.relative_excess(used, limit).relu()).values())
    sent: dict[str, Tensor] = {}
    for budget in budgets_of(traced, problem):
        spent, most = (layout.by_name(x)[layout.names[budget.number]] for x in (used, limit))
        if budget.is_definite:
            violations[budget.number] = violations[budget.number].maximum(
                overspend(spent, most.nan_to_num(posinf=1e300))
            )
        sent |= dict.fromkeys(budget.owners if spent.ndim == 1 else (), spent.abs())
    for (name, variable), x in zip(problem.variables.items(), solution, strict=True):
        own = variable.resolved(problem)
        if name in held:
            size = own.norm(held[name])
            violations.append((x - held[name]).abs() / size.where(size > 0, 1.0))
        else:
            violations.append(own.violation(x + 0j if own.is_complex else x, sent.get(name)))
    return torch.cat([Variable.flat(x) for x in violations], 1).amax(1)


def _projected(traced: Traced, problem: Program, solution: Any) -> Any:
    solution = within_budgets(traced, problem, solution)
    if has_only_budgets(traced, problem) and all(x.is_definite for x in budgets_of(traced, problem)):
        return solution
    return restored(traced, problem, problem.solution_type(*map(problem.typed, problem.variables, solution)))


def _drawn(problem: Program, name: str, seed: int) -> Tensor:
    """The same for all instances, so that an answer ignores its batch."""
    variable = problem.variables[name].resolved(problem)
    if not variable.is_bounded:
        raise InputError(f"{name}: only phases and variables with two bounds can be held at random values")
    point = variable.decode(100 * example(variable.coordinate_shape, False, problem.device, seed))
    return variable.project(point)
