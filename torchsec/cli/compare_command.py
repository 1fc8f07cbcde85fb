"""`torchsec compare`."""

import argparse
from pathlib import Path

import yaml

from torchsec import configs
from torchsec.channels.scenario import derive_seed
from torchsec.cli import arguments as shared
from torchsec.cli.progress import progress_bar
from torchsec.configs.loading import anchored
from torchsec.core.errors import unknown
from torchsec.core.files import write_text
from torchsec.core.registry import ENTRIES
from torchsec.solving import solver_names
from torchsec.study import compare


def _split(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _source(word: str) -> str | dict[str, str]:
    if word in configs.names() or Path(word).suffix or Path(word).is_file():
        return word
    if word in ENTRIES:
        return {"problem": word}
    raise unknown("config or problem", word, dict.fromkeys([*configs.names(), *ENTRIES]))


def run(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.add_argument("config", help="a YAML file, a shipped config, or a problem whose fields follow as flags")
    source = _source(shared.subject(parser, words))
    kind = configs.load(source).problem
    shared.add_fields(parser, kind)
    parser.add_argument("--solvers", type=_split, metavar="A,B", help="the solvers to run (default: all)")
    parser.add_argument("--model", action="append", default=[], metavar="FILE", help="add a trained .safetensors file")
    parser.add_argument("--channels", type=int, help="how many to draw from distributions; files are used whole")
    parser.add_argument("--sweep", type=_split, metavar="A,B", help="the budgets or targets to sweep; '' for none")
    shared.add_config_overrides(parser)
    shared.add_device(parser)
    parser.add_argument("--out", type=Path, default=Path("report"), help="the folder to write (default: report)")
    arguments = parser.parse_args(words)

    overrides = shared.config_overrides(arguments, channels="compare.channels", sweep="compare.sweep")
    overrides |= {f"fields.{name}": anchored(x, Path()) for name, x in shared.given_fields(arguments, kind).items()}
    config = configs.load(source, overrides)
    listed = [_located(name, config.folder) for name in config.compare.solvers or solver_names(kind)]
    chosen = arguments.solvers if arguments.solvers is not None else listed
    config.compare.solvers = [_located(name, Path()) for name in (*chosen, *arguments.model)]
    shared.check_writable(arguments.out)
    scenario, section = config.scenario(), config.compare
    count = section.channels if scenario.random and not scenario.fixed_batch else ()
    problem = scenario.sample(count, seed=derive_seed(config.seed, "compare"))
    problem = problem.to(shared.checked_device(arguments.device))

    with progress_bar("comparing") as show:
        comparison = compare(
            problem, section.solvers, sweep=section.sweep, sweep_channels=section.sweep_channels, progress=show
        )
    print(comparison)
    settings = arguments.out / "comparison.yaml"
    written = comparison.save(arguments.out)
    write_text(settings, yaml.safe_dump(config.resolved(), sort_keys=False, allow_unicode=True))
    print("\nwrote", ", ".join(map(str, [*written, settings])))


def _located(solver: str, folder: Path) -> str:
    return str((folder / solver).resolve()) if solver.endswith(".safetensors") else solver
