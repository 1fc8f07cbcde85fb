"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn

_LOG_SECONDS = 10.0


@contextmanager
def progress_bar(activity: str) -> Iterator[Callable[[str, float], None]]:
    """Yields a function that takes what is running and the share that is done."""
    console = Console(stderr=True)
    if not console.is_terminal:
        last = time.monotonic()

        def log(activity: str, share: float) -> None:
            nonlocal last
            if time.monotonic() - last >= _LOG_SECONDS:
                last = time.monotonic()
                print(f"{share:4.0%} {activity}", file=sys.stderr, flush=True)

        yield log
        return
    text = TextColumn("{task.description}", markup=False)
    columns = SpinnerColumn(), BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), text
    with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(activity, total=1.0)
        yield lambda activity, share: bar.update(task, description=activity, completed=share)


@contextmanager
def counting_bar(activity: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes how many more of `total` are done."""
    done = 0
    with progress_bar(activity) as show:

        def advance(count: int) -> None:
            nonlocal done
            done += count
            show(activity, done / total)

        yield advance
