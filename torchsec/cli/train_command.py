"""`torchsec train`."""

import argparse
from pathlib import Path

from torchsec import configs
from torchsec.cli import arguments as shared
from torchsec.cli.progress import counting_bar
from torchsec.solving import solver_names
from torchsec.study.comparison import compare
from torchsec.study.table import about_the_models

_TIMED_INSTANCES = 256


def run(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.add_argument("config", help=f"a YAML file, or one of {', '.join(configs.names())}")
    parser.add_argument("--out", type=Path, help="the folder to write (default: a new one under runs/)")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier run in that folder")
    parser.add_argument("--resume", action="store_true", help="go on from the last checkpoint in that folder")
    parser.add_argument("--steps", type=int, help="replaces the config's number of steps")
    parser.add_argument("--teacher", help="imitate this solver, instead of training on the objective")
    shared.add_config_overrides(parser)
    arguments = parser.parse_args(words)
    overrides = shared.config_overrides(arguments, steps="train.steps", teacher="train.teacher")
    config = configs.load(arguments.config, overrides).for_training()
    shared.check_writable(arguments.out or Path("runs"))

    from torchsec.training.run import train, with_suitable_model

    config = with_suitable_model(config, arguments.out if arguments.resume else None)
    with counting_bar(f"training {config.name}", config.train.steps if config.train else 1) as advance:
        outcome = train(config, arguments.out, overwrite=arguments.overwrite, resume=arguments.resume, progress=advance)
    print(
        f"On held-out channels the model reaches {outcome.share:.3%} of the default solver's mean "
        f"({outcome.untrained_share:.3%} before training). That solver is {solver_names(config.problem)[0]}."
    )
    assert outcome.validation is not None
    solvers = {solver_names(config.problem)[0]: None, "the model": outcome.model}
    print(*about_the_models(compare(outcome.validation[:_TIMED_INSTANCES], solvers, sweep=[])), sep="\n")
    print(f"wrote {outcome.weights}")
