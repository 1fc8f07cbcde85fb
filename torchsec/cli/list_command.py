"""`torchsec list`."""

import argparse
import inspect
import textwrap

from torchsec import configs
from torchsec.cli.solver_options import flag_for, options_by_solver
from torchsec.core.registry import ENTRIES, Entry, entry_for
from torchsec.problems.names import problem_class
from torchsec.solvers.names import BY_NAME
from torchsec.solving import solver_names


def run(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.add_argument("problem", nargs="?", help="show this problem's solvers, with their options")
    if (chosen := parser.parse_args(words).problem) is not None:
        return _show_solvers(entry_for(problem_class(chosen)))
    print("Problems")
    for name, entry in ENTRIES.items():
        default, *others = solver_names(name)
        flags = " ".join("--" + field.replace("_", "-") for field in inspect.signature(entry.problem).parameters)
        print(f"  {name} ({entry.problem.__name__})")
        print(f"    {(inspect.getdoc(entry.problem) or '').partition(chr(10))[0]}")
        print(f"    fields:  {flags}")
        print(f"    solvers: {', '.join([f'{default} (default)', *others])}")
    print("  imperfect-PROBLEM (ImperfectCSI)\n    Any of those with complex channels, which are then only estimates.")
    print("    fields:  its own, --error-CHANNEL for each channel, --outage-probability --draws --confidence")
    print("    solvers: sample-average (default), plug-in, dca, perfect")
    print("  bounded-PROBLEM (BoundedCSI)\n    Any statement, in the worst case over errors of a bounded size.")
    print("    fields:  its own, --radius-FIELD --relative-radius-FIELD --shaping-FIELD for each field, --each")
    print("    solvers: cutting-set (default), dca, plug-in, perfect")
    print(
        "  pilots-PROBLEM (FromPilots)\n    A downlink, with or without a surface, whose transmitter sees only pilots."
    )
    print("    fields:  its own, --pilots --pilot-power --pilot-noise --received --training-phases --prior CONFIG")
    print("    solvers: posterior (default), lmmse, least-squares, perfect")
    print("\n`torchsec list PROBLEM` shows the options of its solvers.")
    print("\nConfigs, for train and compare")
    width = max(map(len, configs.names()))
    for name in configs.names():
        print(f"  {name:{width}}  {configs.load(name).description}")


def _show_solvers(entry: Entry) -> None:
    texts: dict[str, str] = {}
    print(f"Solvers of {entry.problem.name}, with their options and defaults")
    for name, options in options_by_solver(entry.problem).items():
        kind = entry.solvers.get(name) or BY_NAME[name]
        flags = {flag_for(key, entry.problem): option for key, option in options.items()}
        texts |= {flag: option.text for flag, option in flags.items() if flag not in texts}
        shown = [
            flag + ("" if x.default in (None, inspect.Parameter.empty) else f"={x.default}")
            for flag, x in flags.items()
        ]
        print(f"  {name} ({kind.__name__})" + ", the default" * (name == entry.default))
        for line in ((inspect.getdoc(kind) or "").partition("\n")[0], " ".join(shown)):
            print(textwrap.fill(line, 118, initial_indent=" " * 4, subsequent_indent=" " * 4, break_on_hyphens=False))
    for name, text in {"learned": "The shipped model.", "unrolled": "The shipped, trained unrolling."}.items():
        if name in solver_names(entry.problem) and name not in entry.solvers:
            print(f"  {name}\n    {text}")
    print("\nOptions")
    for flag, text in texts.items():
        print(textwrap.fill(f"  {flag:18}{text}", 118, subsequent_indent=" " * 20))
