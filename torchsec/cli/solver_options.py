"""Solvers' options on the command line, taken from their signatures."""

import argparse
import inspect
from typing import Any, NamedTuple

from torchsec.cli.arguments import parse_yaml
from torchsec.core.problem import Problem
from torchsec.core.registry import entry_for
from torchsec.core.units import numbers_in_text
from torchsec.solvers.base import Classical
from torchsec.solvers.names import BY_NAME, parameters_of


class Option(NamedTuple):
    default: Any
    text: str


def options_by_solver(problem: type[Problem]) -> dict[str, dict[str, Option]]:
    found, unlisted = {}, {x: BY_NAME[x] for x in ("sdr", "branch-and-bound", "generic") if BY_NAME[x].serving(problem)}
    for name, kind in {**entry_for(problem).solvers, **unlisted}.items():
        if issubclass(kind, Classical):
            applying = kind().options_for(problem)
            found[name] = {key: Option(x, kind.options[key].metadata["text"]) for key, x in applying.items()}
        else:
            found[name] = {key: Option(x.default, "") for key, x in parameters_of(kind).items()}
    return found


def flag_for(option: str, problem: type[Problem]) -> str:
    """An option that has the name of one of the problem's own arguments gets a prefix."""
    is_taken = option in (*inspect.signature(problem).parameters, "solver", "device", "out", "realisations", "help")
    return "--" + "solver-" * is_taken + option.replace("_", "-")


def _value(text: str) -> Any:
    parsed = parse_yaml(f"[{text}]" if "," in text and not text.startswith("[") else text)
    return numbers_in_text(parsed)


def add_options(parser: argparse.ArgumentParser, problem: type[Problem]) -> None:
    group = parser.add_argument_group("options of the solvers", f"`torchsec list {problem.name}` shows whose they are")
    merged = {key: x for options in reversed(options_by_solver(problem).values()) for key, x in options.items()}
    for name, (default, text) in ({"backend": Option(None, "")} | merged).items():
        how: dict[str, Any] = {"type": _value, "metavar": "VALUE"}
        how = {"action": argparse.BooleanOptionalAction} if isinstance(default, bool) else how
        group.add_argument(flag_for(name, problem), dest=f"option.{name}", help=text.replace("%", "%%"), **how)


def given_options(arguments: argparse.Namespace) -> dict[str, Any]:
    pairs = vars(arguments).items()
    return {key.removeprefix("option."): x for key, x in pairs if key.startswith("option.") and x is not None}
