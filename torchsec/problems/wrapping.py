"""A problem that has another's fields and solution, and values that solution in its own way."""

import copy
import inspect
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsec.core.fields import Field
from torchsec.core.origin import is_ours
from torchsec.core.problem import Problem
from torchsec.core.summary import Sections


class Wrapper(Problem[Any]):
    """A subclass has a static method `of`, which gives its class for each kind of inner problem."""

    wrapped: ClassVar[type[Problem]]

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (type(self).__base__, self.wrapped), vars(self)

    def _take_form_of(self, inner: Problem, sizes: Mapping[str, int]) -> None:
        self._template, self.sizes = inner.stand_in(), inner.sizes | dict(sizes)
        self._template._note_other_fields()
        self.solution_type, self.solution_axes = inner.solution_type, inner.solution_axes
        self.written_units = {**inner.written_units, **self.written_units}

    def _sections(self) -> Sections:
        inner = self._template._sections()
        return super()._sections() | {name: inner[name] for name in ("variables", "constraints") if name in inner}

    def _inner(self) -> Any:
        inner = copy.copy(self._template)
        names = (*inner.fields, "batch_shape", "dtype", "device", "has_complex_channels")
        vars(inner).update({name: getattr(self, name) for name in names})
        return inner

    @abstractmethod
    def _constrained(self) -> Problem:
        """An inner problem that has the same feasible set."""

    def _violation(self, solution: Any) -> Tensor:
        return self._constrained()._violation(solution)

    def _project(self, solution: Any) -> Any:
        return self._constrained()._project(solution)

    def _constraints(self, solution: Any) -> Tensor | None:
        return self._constrained()._constraints(solution)

    def _definition(self) -> list[Any]:
        return self._inner()._definition()

    def _rounded(self, solution: Any, dtype: torch.dtype) -> Any:
        return self._constrained()._rounded(solution, dtype)

    def _invariants(self, solution: Any) -> tuple[Tensor, ...]:
        return self._constrained()._invariants(solution)

    def _from_unconstrained(self, raw: Any) -> Any:
        return self._constrained()._from_unconstrained(raw)


def _blank(base: Any, kind: type[Problem]) -> Any:
    return object.__new__(base.of(kind))


def wrapper_class(
    base: type, kind: type[Problem], prefix: str, fields: Mapping[str, Field], defaults: Mapping[str, Any]
) -> Any:
    """The subclass of `base` for `kind`. It takes the arguments of `kind`, and those in `defaults`."""
    every = {name: x.default for name, x in inspect.signature(kind).parameters.items()} | dict(defaults)
    parameters = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=x) for name, x in every.items()]
    attributes = {
        "name": prefix + (kind.name if is_ours(kind) else f"{kind.__module__}.{kind.__qualname__}"),
        "wrapped": kind,
        "fields": fields,
        "__signature__": inspect.Signature(parameters),
        "__module__": base.__module__,
        "__doc__": base.__doc__,
    }
    shown = {name: getattr(kind, name) for name in ("minimise", "value_name", "value_unit", "axis_names")}
    return type(base)(f"{base.__name__}[{kind.__name__}]", (base,), attributes | shown)
