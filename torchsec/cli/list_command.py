"""`torchsec list`."""

import argparse
import inspect

from torchsec import configs
from torchsec.core.registry import ENTRIES
from torchsec.solving import solver_names


def run(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.parse_args(words)
    print("Problems")
    for name, entry in ENTRIES.items():
        default, *others = solver_names(name)
        flags = " ".join("--" + field.replace("_", "-") for field in inspect.signature(entry.problem).parameters)
        print(f"  {name} ({entry.problem.__name__})")
        print(f"    {(inspect.getdoc(entry.problem) or '').partition(chr(10))[0]}")
        print(f"    fields:  {flags}")
        print(f"    solvers: {', '.join([f'{default} (default)', *others])}")
    print("\nConfigs, for train and compare")
    width = max(map(len, configs.names()))
    for name in configs.names():
        print(f"  {name:{width}}  {configs.load(name).description}")
