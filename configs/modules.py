"""Importing the user's own modules that a config names."""

import sys
from collections.abc import Iterator
from functools import reduce
from importlib import import_module, invalidate_caches
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from torchsec.core.errors import InputError
from torchsec.problems.names import WRAPPERS


def _class_paths(settings: Any) -> Iterator[str]:
    if isinstance(settings, dict):
        yield from (path for key in ("problem", "class_path") if isinstance(path := settings.get(key), str))
    for part in settings.values() if isinstance(settings, dict) else settings if isinstance(settings, list) else ():
        yield from _class_paths(part)


def import_named(settings: dict[str, Any], folder: Path) -> None:
    """Import what `problem` and each `class_path` name. It may lie in `folder` or in the current one.

    A folder joins the search path only if it holds such a module, and stays there for workers.
    """
    for path in _class_paths(settings):
        home = reduce(str.removeprefix, WRAPPERS, path).replace(":", ".").rpartition(".")[0]
        if not home or home.startswith(".") or (top := home.partition(".")[0]) in ("torchsec", "torch", "lightning"):
            continue
        invalidate_caches()
        places = [str(place.resolve()) for place in (folder, Path())]
        holder = next((place for place in places if PathFinder.find_spec(top, [place])), None)
        if holder is not None and holder not in sys.path and top not in sys.modules:
            sys.path.insert(0, holder)
        try:
            import_module(home)
        except ImportError as error:
            # One that is missing is reported by whatever needs it.
            if holder is not None and not (error.name == home and "." in home):
                raise InputError(f"{path}: cannot import {home} ({error})") from None
