"""`torchsec compare`."""

import argparse
import inspect
from pathlib import Path
from typing import Any

from torchsec import configs
from torchsec.channels.reading import anchored
from torchsec.cli import arguments as shared
from torchsec.cli.progress import progress_bar
from torchsec.core.errors import unknown
from torchsec.core.problem import Problem
from torchsec.core.registry import ENTRIES
from torchsec.problems.names import WRAPPERS
from torchsec.solving import solver_names
from torchsec.study.comparison import TIME_LIMIT
from torchsec.study.configured import located, located_style, run_config


def _split(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _values(text: str) -> list[Any]:
    return [int(item) if item.isdecimal() else item for item in _split(text)]


def _numbers(text: str) -> list[float]:
    try:
        return [float(item) for item in _split(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers between commas, got {text!r}") from None


def _model(text: str) -> str | dict[str, str]:
    label, equals, file = text.partition("=")
    return {"name": file, "label": label} if equals and not Path(text).exists() else text


def _source(word: str) -> str | dict[str, str]:
    if word in configs.names() or Path(word).is_file() or Path(word).suffix.lower() in (".yaml", ".yml"):
        return word
    if word in ENTRIES or "." in word or word.startswith(tuple(WRAPPERS)):
        return {"problem": word}
    raise unknown("config or problem", word, dict.fromkeys([*configs.names(), *ENTRIES]))


def _is_whole_problem(kind: type[Problem], given: dict[str, Any]) -> bool:
    required = [name for name, x in inspect.signature(kind).parameters.items() if x.default is x.empty]
    swept = [name for name, field in kind.fields.items() if field.kind in ("budget", "target") and field.swept]
    return all(name in given for name in required) and any(name in given for name in swept)


def _add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", help="a YAML file, a shipped config, or a problem; put --help after it for its fields"
    )
    parser.add_argument("--solvers", type=_split, metavar="A,B", help="the solvers to run (default: all)")
    parser.add_argument(
        "--model", action="append", default=[], metavar="[LABEL=]FILE", help="add a trained .safetensors file"
    )
    parser.add_argument("--channels", type=int, help="how many to draw from distributions; files are used whole")
    parser.add_argument(
        "--over", metavar="NAME", help="the field, option, axis or coordinate to sweep (default: all budgets together)"
    )
    parser.add_argument("--sweep", type=_values, metavar="A,B", help="its values; '' for no sweep")
    parser.add_argument(
        "--outage", type=_numbers, metavar="A,B", help="the values at which an outage begins (default: 0)"
    )
    parser.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help=f"leave out a solver that takes longer on a chunk (default: {TIME_LIMIT:g} where none are named)",
    )
    parser.add_argument("--style", type=_split, metavar="A,B", help="matplotlib styles or .mplstyle files")
    parser.add_argument("--figure-size", type=_numbers, metavar="W,H", help="of each panel, in inches (default: 3.5,3)")
    shared.add_workers(parser)
    shared.add_config_overrides(parser)
    shared.add_device(parser)
    parser.add_argument("--out", type=Path, default=Path("report"), help="the folder to write (default: report)")


def run(parser: argparse.ArgumentParser, words: list[str]) -> None:
    _add_options(parser)
    source = _source(shared.subject(parser, words))
    kind = configs.load(source).problem
    shared.add_fields(parser, kind)
    arguments = parser.parse_args(words)
    arguments.style = located_style(arguments.style, Path())

    flags = {
        name: f"compare.{name}"
        for name in ("channels", "over", "sweep", "outage", "time_limit", "style", "figure_size")
    }
    overrides = shared.config_overrides(arguments, realisations="realisations", **flags)
    # What a flag replaces must not stay half in force.
    if arguments.over is not None:
        overrides.setdefault("compare.sweep", None)
    if arguments.over is not None or arguments.sweep is not None:
        overrides.setdefault("compare.further_sweeps", None)
    if arguments.channels is not None:
        overrides.setdefault("compare.sweep_channels", None)
    given = shared.given_fields(arguments, kind)
    if arguments.config in ENTRIES and _is_whole_problem(kind, given):
        # A problem and a config may share a name. The config's own budgets must not join the user's.
        overrides = {"fields": {}, "geometry": None} | overrides
    overrides |= {f"fields.{name}": anchored(x, Path()) for name, x in given.items()}
    config = configs.load(source, overrides)
    if config.geometry is None and configs.load(source).geometry is not None:
        # Its sweeps move nodes that are no longer there.
        config = configs.load(source, {"compare": {}} | overrides)
    listed = [located(name, config.folder) for name in config.compare.solvers or solver_names(kind)]
    chosen = arguments.solvers if arguments.solvers is not None else listed
    if config.compare.time_limit is None and arguments.solvers is None and config.compare.solvers is None:
        config.compare.time_limit = TIME_LIMIT
    config.compare.solvers = [located(name, Path()) for name in (*chosen, *map(_model, arguments.model))]
    shared.check_writable(arguments.out)
    device = shared.checked_device(arguments.device)

    with progress_bar("comparing") as show:
        comparison, written = run_config(config, arguments.out, workers=arguments.workers, device=device, progress=show)
    print(comparison)
    if comparison.reused_chunks:
        print(f"{comparison.reused_chunks:,} finished chunks were reused, with their times.")
    print(f"\nwrote {written[0]}, with its tables and figures beside it")
