"""What the public solver classes share: options that check and document themselves, and the choice of a method."""

import copy
import dataclasses
import inspect
import textwrap
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import torch
from torch import Tensor

from torchsec.core.errors import InputError, check_choice, check_count, check_number, check_seed, collected_warnings
from torchsec.core.iterative import BACKWARD_MODES
from torchsec.core.method import Method, Outcome
from torchsec.core.origin import is_ours
from torchsec.core.problem import Problem
from torchsec.core.solver import Solver
from torchsec.modelling import Program
from torchsec.modelling.confirmation import confirmed
from torchsec.modelling.search import ProgramSearch

Check = Callable[[str, Any], Any]
C = TypeVar("C", bound=type)

positive: Check = partial(check_number, above=0)
at_least_one: Check = partial(check_count, least=1)


def one_of(*known: str) -> Check:
    return partial(check_choice, known=known)


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name}: expected True or False, got {value!r}")
    return bool(value)


def option(text: str, check: Check, *, default: Any = None) -> Any:
    """An option. A default of None leaves the choice to the problem."""
    return dataclasses.field(default=default, metadata={"text": text, "check": check})


@dataclass_transform(kw_only_default=True, eq_default=False)
def with_options(kind: C) -> C:
    """Gives a class one signature and one docstring with all its options, its own first."""
    made: Any = dataclasses.dataclass(kw_only=True, eq=False, repr=False)(kind)
    made.options = {x.name: x for base in made.__mro__ for x in dataclasses.fields(made) if x.name in _declared(base)}
    lines = [f"{name}: {x.metadata['text']}" for name, x in made.options.items()]
    listed = "\n".join(textwrap.fill(line, 116, initial_indent=" " * 4, subsequent_indent=" " * 8) for line in lines)
    served = f"\n\nIt serves {_names(made.serves)}." if made.serves else ""
    text, heading, example = inspect.cleandoc(made.__doc__).partition("\nExample:")
    made.__doc__ = f"{text.rstrip()}{served}\n\nArgs:\n{listed}\n{heading}{example}"
    return made


def _declared(kind: type) -> Mapping[str, Any]:
    return vars(kind).get("__annotations__") or inspect.get_annotations(kind)


def _names(serves: Mapping[type, Any]) -> str:
    """The public problems among these classes and their subclasses."""

    def public(kind: type) -> list[str]:
        if kind is Problem or hasattr(kind, "of"):
            return ["any problem" if kind is Problem else kind.__name__]
        children: list[type] = kind.__subclasses__()
        ours = [child for child in children if is_ours(child)]
        return [kind.__name__] * (
            vars(kind).get("name", kind.__name__) != kind.__name__ or kind.__name__.endswith("Program")
        ) + [name for child in ours for name in public(child)]

    return ", ".join(dict.fromkeys(name for kind in serves for name in public(kind)))


@with_options
class Classical(Solver):
    """A method that needs no training."""

    # For each kind of problem, the method in that problem's terms.
    serves: ClassVar[Mapping[type, type[Method]]] = {}
    # Those that the solver itself acts on, whatever the method.
    own_options: ClassVar[tuple[str, ...]] = ("chunk_size",)
    options: ClassVar[dict[str, dataclasses.Field[Any]]]

    history: bool = option("record the iterates in `Result.history`.", flag, default=False)
    seed: int = option("fixes any random start.", check_seed, default=0)
    chunk_size: int | None = option("how many instances are solved at a time; by default, by memory.", at_least_one)

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in self.options}
        super().__init__()
        self._defaults = {name: x.default for name, x in self.options.items()}
        for name, value in given.items():
            is_open = value is None and self._defaults[name] is None
            vars(self)[name] = value if is_open else self.options[name].metadata["check"](name, value)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={x!r}" for name in self.options if (x := getattr(self, name)) != self._defaults[name])

    @classmethod
    def serving(cls, kind: type[Problem]) -> type[Method] | None:
        return next((cls.serves[ancestor] for ancestor in kind.solvable_as() if ancestor in cls.serves), None)

    def method_class(self, kind: type[Problem]) -> type[Method]:
        if (method := self.serving(kind)) is None:
            raise InputError(f"problem: {type(self).__name__} solves {_names(self.serves)}, not {kind.__name__}")
        return method

    def options_for(self, kind: type[Problem]) -> dict[str, Any]:
        """The options that apply to this kind of problem, with their values there."""
        method, chosen = self.method_class(kind), {}
        for name, declared in self.options.items():
            value = getattr(self, name)
            if hasattr(method, name) or name in self.own_options:
                chosen[name] = getattr(method, name, None) if value is None else value
            elif value != declared.default:
                raise InputError(f"{name}: is no option of {type(self).__name__} for {kind.__name__}")
        return chosen

    def with_defaults_of(self, kind: type[Problem]) -> Self:
        """A copy whose open options have the values that they take for this kind of problem."""
        filled = {name: x for name, x in self.options_for(kind).items() if getattr(self, name) is None}
        changed = copy.copy(self)
        vars(changed).update(filled, _defaults=self._defaults | filled)
        return changed

    def method_for(self, problem: Problem) -> Method:
        return self.method_class(type(problem))(**self.options_for(type(problem))).for_problem(problem)

    def check(self, problem: Any) -> None:
        method = self.method_for(problem)
        if isinstance(problem, Program) and problem.held() and not method.honours_held:
            raise InputError(f"problem: {type(self).__name__} cannot hold a variable fixed; use 'quasi-newton'")
        method.check(problem)

    def footprint(self, problem: Any) -> int:
        return self.method_for(problem).footprint(problem)

    def run(self, problem: Any, start: Any) -> Outcome:
        return self.method_for(problem).run(problem, start)


@with_options
class Iterative(Classical):
    """A method that repeats a step."""

    improves_start = True

    steps: int | None = option("run exactly this many steps on every instance.", check_count)
    tol: float | None = option("without `steps`, an instance stops once its error is this small.", positive)
    max_steps: int | None = option("without `steps`, no instance takes more steps.", check_count)
    backward: str | None = option(
        "`unroll` differentiates every step, `truncated` only the last few, and `implicit` the optimality conditions.",
        one_of(*BACKWARD_MODES),
    )
    backward_steps: int = option("how many steps `truncated` differentiates.", at_least_one, default=5)

    def needs_confirming(self) -> bool:
        """Whether `CONVERGED` stands for an optimum of the whole problem, whose conditions the method never checks."""
        return self.improves_start

    def _is_confirmed_by_search(self, problem: Any, bound: Tensor | None) -> bool:
        return bound is None and self.needs_confirming() and isinstance(problem, Program) and problem.has_statement()

    def load_kernel(self, problem: Problem) -> None:
        """Compiles or loads any kernel now, so that no later call's time includes that."""
        if problem.batch_shape.numel() and self._is_confirmed_by_search(problem, None):
            brief, first = copy.copy(self), problem.flatten()[:1].in_double()
            brief.steps = 0
            with torch.no_grad(), collected_warnings():
                if brief(first).bound is None:
                    ProgramSearch().load_statement_kernel(first)

    def run(self, problem: Any, start: Any) -> Outcome:
        method: Any = self.method_for(problem)
        outcome = method.run(problem, start)
        if outcome.status is None or not self._is_confirmed_by_search(problem, outcome.bound):
            return outcome
        status = confirmed(problem, outcome.solution, outcome.status, method.tol, self.steps is None)
        return outcome._replace(status=status)
