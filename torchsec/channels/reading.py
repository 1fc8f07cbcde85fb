"""Problems whose fields are numbers or files, as users write them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchsec.channels.axes import arrange
from torchsec.channels.distributions import Distribution
from torchsec.channels.files.source import IMAGINARY, Array, read_source, split_source
from torchsec.channels.scenario import Scenario
from torchsec.core.errors import InputError
from torchsec.core.fields import Field, convert, number_from_text, numbers_in
from torchsec.core.problem import Problem
from torchsec.core.units import Level, parse_complex, parse_quantity, unit_of
from torchsec.problems.names import problem_class


def read_array(source: str | os.PathLike[str]) -> np.ndarray:
    """One numeric array, named like `data.mat:H[:, 0:2]@2,0,1`. Its axes stay as the file and the steps have them."""
    array = read_source(os.fspath(source))
    if array.axis_names is not None:
        raise InputError(f"{source}: axes have names only in a problem's field; reorder them with a step like @2,0,1")
    return array.values


def read_problem(problem: type[Problem] | str, *, realisations: str | None = None, **fields: Any) -> Problem:
    """A problem whose fields may name files, as `read_array` takes them, and their axes, as in `h.mat:He[Ne,Nt,K]`.

    Args:
        problem: its class or its name.
        realisations: where the batch axes lie in the files: `"first"`, `"last"` or `"none"`. By default,
            the one way under which the fields fit together. If several ways fit, that is an error.
        fields: the problem's arguments.
    """
    return read_scenario(problem_class(problem), fields, Path(), realisations).sample()


def read_scenario(kind: type[Problem], given: Mapping[str, Any], folder: Path, realisations: str | None) -> Scenario:
    values = {name: _read_argument(kind, name, value, folder) for name, value in given.items()}
    arrays = {name: value for name, value in values.items() if isinstance(value, Array)}
    others = {
        name: _shape(name, kind.fields[name], x)
        for name, x in values.items()
        if arrays and name in kind.fields and name not in arrays and x is not None
    }
    arranged, notes = arrange(kind.fields, arrays, others, realisations)
    scenario = Scenario(kind, **values | arranged)
    scenario.notes = notes
    return scenario


def _shape(name: str, field: Field, value: Any) -> tuple[int, ...]:
    is_drawn = isinstance(value, Distribution)
    return tuple((value.for_field(name, field, 1.0).sample() if is_drawn else convert(name, field, value)).shape)


def _read_argument(kind: type[Problem], name: str, value: Any, folder: Path) -> Any:
    if not isinstance(value, str | os.PathLike):
        return value
    if name in kind.fields:
        return read_field(name, kind.fields[name], os.fspath(value), folder)
    # An option may be an array too, such as the points of a constellation.
    path = split_source(os.fspath(value), folder)[0]
    return _from_file(name, os.fspath(value), folder).values.squeeze() if path.suffix and path.is_file() else value


def read_field(name: str, field: Field, text: str, folder: Path = Path()) -> Any:
    """A field given as a number, a number in dB, such numbers between commas, or a file."""
    if parse_quantity(text) is not None:
        level = Level(number_from_text(name, field, text))
        level.unit = unit_of(text)
        return level
    if all(parse_quantity(item) is not None or parse_complex(item) is not None for item in text.split(",")):
        if "," in text and not field.axes:
            raise InputError(f"{name}: expected one number with a decimal point, got {text!r}")
        return numbers_in(name, field, text.split(",") if "," in text else text)
    path = split_source(text, folder)[0]
    if not path.suffix[1:2].isalpha() and not os.path.exists(path):  # noqa: PTH110  (it never raises)
        raise InputError(f"{name}: {text!r} is neither a number (like 10, 1e-3 or 10dB) nor a file")
    return _from_file(name, text, folder)


def _from_file(name: str, text: str, folder: Path) -> Array:
    try:
        return read_source(text, folder, name)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def files_in(text: str, folder: Path = Path()) -> list[Path]:
    return [path for part in text.split(IMAGINARY) if os.path.isfile(path := split_source(part, folder)[0])]  # noqa: PTH113


def anchored(value: Any, folder: Path) -> Any:
    """The value, with absolute paths for the files that it names."""
    if not isinstance(value, str):
        return value
    parts = [(part, *split_source(part, folder)) for part in value.split(IMAGINARY)]
    return IMAGINARY.join(f"{path.resolve()}{rest}" if files_in(part, folder) else part for part, path, rest in parts)
