"""Errors and warnings, and the checks that options share."""

import difflib
import math
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from numbers import Integral, Real


class InputError(ValueError):
    """Bad input. The message names the field or option, and the cause."""


class TooLargeError(InputError):
    """Work that would not fit in memory, refused before it starts."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones."""
    known = list(known)
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return InputError(f"unknown {kind} {name!r}{hint}; choose from: {', '.join(known)}")


def check_choice(name: str, value: str, known: Iterable[str]) -> str:
    known = list(known)
    if value not in known:
        raise unknown(name, value, known)
    return value


def check_count(name: str, value: object, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}: expected a whole number of at least {least}, got {value!r}")
    return int(value)


class DerivedSeed(int):
    """A hash of a seed and some labels. All its bits are random, so any 32 of them will do."""


def check_seed(name: str, value: object) -> int:
    if not isinstance(value, DerivedSeed) and check_count(name, value) >= 2**32:
        raise InputError(f"{name}: must be below 2**32, since torch would drop its higher bits; got {value}")
    return value if isinstance(value, DerivedSeed) else check_count(name, value)


def check_number(name: str, value: object, *, above: float = -math.inf, below: float = math.inf) -> float:
    """A finite number strictly between the limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        limits = [f" {word} {limit:g}" for word, limit in (("above", above), ("below", below)) if math.isfinite(limit)]
        raise InputError(f"{name}: expected a finite number{' and'.join(limits)}, got {value!r}")
    return float(value)


class GradientWarning(RuntimeWarning):
    """A gradient could not be made exact. The message says why."""


class ReadingWarning(UserWarning):
    """A file or a geometry was read in a way that its author may not have meant. The message says how."""


class KernelWarning(RuntimeWarning):
    """A compiled kernel left work to the slower torch path. The message says why."""


class SearchWarning(RuntimeWarning):
    """A problem is stated in a way that can mislead the search. The message says how."""


class SpellingWarning(UserWarning):
    """A class has a name that is nearly that of a hook. The message gives both."""


class RepairWarning(UserWarning):
    """A design was infeasible, and a feasible one took its place. The message says how far apart they are."""


_COLLECTED: ContextVar[set[str] | None] = ContextVar("collected", default=None)


def is_collecting() -> bool:
    return _COLLECTED.get() is not None


def warn(message: str, category: type[Warning]) -> None:
    """Warn, or within `collected_warnings` keep the message."""
    if (collected := _COLLECTED.get()) is None:
        warnings.warn(message, category, stacklevel=3)
    else:
        collected.add(message)


@contextmanager
def collected_warnings() -> Iterator[set[str]]:
    """The messages of this thread's warnings. Python's own filters are global, so only the main thread uses them."""
    collected: set[str] = set()
    token, is_main = _COLLECTED.set(collected), threading.current_thread() is threading.main_thread()
    try:
        with warnings.catch_warnings(record=True, action="always") if is_main else nullcontext(None) as caught:
            yield collected
        collected.update(str(x.message) for x in caught or () if issubclass(x.category, UserWarning))
    finally:
        _COLLECTED.reset(token)
