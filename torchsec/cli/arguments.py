"""Arguments that several commands share."""

import argparse
import inspect
import os
from pathlib import Path
from typing import Any

import torch

from torchsec.channels.axes import ORDERS
from torchsec.channels.reading import anchored
from torchsec.configs.parsing import parse
from torchsec.core.errors import InputError
from torchsec.core.problem import Problem

FIELD_FORMS = (
    "each a number, a number in dB, FILE or FILE:VARIABLE. A file is .npy, .npz, .pt, .safetensors, HDF5, MATLAB or "
    "text. Add [:,0:2] to slice it, and names like [Ne,Nt,batch] to say what its axes are"
)


def subject(parser: argparse.ArgumentParser, words: list[str]) -> str:
    """The first word, which says what the other flags can be. Without one, the parser prints its help or an error."""
    if not words or words[0].startswith("-"):
        parser.parse_known_args([word for word in words if word in ("-h", "--help")])
    return words[0]


def add_fields(parser: argparse.ArgumentParser, problem: type[Problem]) -> None:
    """A flag for each argument of the problem."""
    group = parser.add_argument_group(f"fields of {problem.name}", FIELD_FORMS)
    group.add_argument("--realisations", choices=ORDERS, help="where the files have them, if that is in doubt")
    for name, parameter in inspect.signature(problem).parameters.items():
        flag = "--" + name.replace("_", "-")
        default = "" if parameter.default in (None, parameter.empty) else f" (default: {parameter.default})"
        if name in problem.fields:
            field = problem.fields[name]
            shape = f", {field.layout}" if field.axes else ""
            group.add_argument(flag, metavar="VALUE", help=field.help + shape + default)
        elif isinstance(parameter.default, bool):
            group.add_argument(flag, action=argparse.BooleanOptionalAction, help=default)
        else:
            group.add_argument(flag, type=parse_yaml, metavar="VALUE", help=default)


def given_fields(arguments: argparse.Namespace, problem: type[Problem]) -> dict[str, Any]:
    values = {name: getattr(arguments, name) for name in inspect.signature(problem).parameters}
    return {name: value for name, value in values.items() if value is not None}


def parse_yaml(text: str) -> Any:
    try:
        return parse(f"{text!r:.60}", text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, got {text!r}")
    return key.strip(), parse_yaml(value)


def add_config_overrides(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, help="replaces the config's seed")
    parser.add_argument(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change any setting of the config",
    )


def config_overrides(arguments: argparse.Namespace, **flags: str) -> dict[str, Any]:
    """The settings from `--set`, `--seed`, and the flags named here with their keys."""
    values = {key: getattr(arguments, flag) for flag, key in {"seed": "seed", **flags}.items()}
    settings = {key: anchored(value, Path()) if "fields." in key else value for key, value in arguments.set}
    return settings | {key: value for key, value in values.items() if value is not None}


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="where to compute, such as cpu or cuda (default: cpu)")


def add_workers(parser: argparse.ArgumentParser) -> None:
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--workers", type=int, metavar="N", help="run on this many local Dask workers")
    either.add_argument("--scheduler", dest="workers", metavar="ADDRESS", help="run on this Dask scheduler's workers")


def checked_device(name: str) -> torch.device:
    try:
        probe = torch.zeros(1, dtype=torch.float64, device=name)
        probe.item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device: cannot compute on {name!r}: {str(error).splitlines()[0]:.160}") from None
    return probe.device


def check_writable(folder: Path) -> None:
    """Refuse now a folder that could not be written after the work."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"out: {existing} is a file, not a folder")
    if not os.access(existing, os.W_OK):
        raise InputError(f"out: no permission to write in {existing}")
