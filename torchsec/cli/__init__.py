"""The `torchsec` command. Nothing heavy is imported until a command runs."""

import argparse
import codecs
import io
import os
import re
import sys
import unicodedata
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from torchsec import __version__
from torchsec.core.errors import InputError

__all__ = ["main"]

_COMMANDS = {
    "list": "show the problems, their solvers and the shipped configs",
    "solve": "solve a problem given by files and numbers",
    "train": "train a learned precoder from a config",
    "compare": "run solvers on the same channels, and write a report",
    "reproduce": "list or run the numerical experiments of the papers",
}

_SYMBOLS = {"−": "-", "≤": "<=", "≥": ">=", "×": "x", "·": "*", "±": "+-", "⪰": ">=", "─": "-", "ᴴ": "^H", "²": "^2"}


def _attach_negative_values(words: Sequence[str]) -> list[str]:
    """argparse would take the value in `--power -10dB` for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.match(r"-(\.?\d|inf)", word) and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _spelled(error: UnicodeError) -> tuple[str, int]:
    """What a console's code page lacks, in plain letters."""
    assert isinstance(error, UnicodeEncodeError)
    mark = error.object[error.start]
    plain = unicodedata.normalize("NFKD", mark).encode("ascii", "ignore").decode()
    name = unicodedata.name(mark, "?").split()
    return _SYMBOLS.get(mark) or plain or (name[-1].lower() if name[0] == "GREEK" else "?"), error.start + 1


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"torchsec: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0 on success, 2 for bad input and 1 where the system refused."""
    codecs.register_error("torchsec", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="torchsec")
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="torchsec",
        usage="torchsec COMMAND [--help] ...",
        description="Optimisers and learned precoders for physical-layer security.",
        epilog="commands:\n" + "\n".join(f"  {name:11}{text}" for name, text in _COMMANDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"torchsec {__version__}")
    parser.add_argument("command", choices=_COMMANDS, metavar="COMMAND", help="one of those below")
    command = parser.parse_args(words[:1] or ["--help"]).command
    inner = argparse.ArgumentParser(prog=f"torchsec {command}", description=_COMMANDS[command], allow_abbrev=False)
    try:
        run = import_module(f"torchsec.cli.{command}_command").run
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            run(inner, _attach_negative_values(words[1:]))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError, MemoryError) as error:
        print(f"torchsec {command}: error: {error or 'out of memory'}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print(f"torchsec {command}: interrupted", file=sys.stderr)
        return 130
    return 0
