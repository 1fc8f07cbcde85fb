"""The rounds in which the kernel screens its starts."""

from functools import lru_cache

from torchsec.kernels.batch import WIDTH
from torchsec.kernels.plan import Round
from torchsec.kernels.statement import CONTINUE, FIRST, FLIP, MUTATE, ON_LEVELS, RESTART

# Beyond the first pack. A phase that turns with a position makes for far more local optima.
_FURTHER_STARTS, _OSCILLATING_STARTS = 32, 256
_PULLS = (0.1, 0.3, 1.0, 3.0, 10.0)


def patience(oscillates: bool) -> int:
    """After so many rounds of mutants without a gain, no more follow."""
    return 6 if oscillates else 1


def _further(count: int, oscillates: bool) -> list[Round]:
    count = WIDTH * -(-count // WIDTH)
    planned = [Round(1, count, 20, RESTART), Round(count, count, 15, CONTINUE)]
    while count > WIDTH:
        count = max(WIDTH, count // 4)
        planned.append(Round(count, count, 50, CONTINUE))
    mutants = [Round(2, 4 * WIDTH, 25, MUTATE) if oscillates else Round(1, 2 * WIDTH, 20, MUTATE)]
    return planned + [*mutants, Round(WIDTH, WIDTH, 25, CONTINUE)] * (24 if oscillates else 8)


@lru_cache(maxsize=32)
def rounds(starts: int | None, has_start: bool, has_levels: bool, oscillates: bool) -> list[Round]:
    """One pack of starts runs first. Only if those disagree do further starts follow, and mutants of the best."""
    if has_start and starts is None:
        return [Round(1, 1, 0, ON_LEVELS if has_levels else FIRST)]
    first = min(starts or WIDTH, WIDTH)
    further = starts - WIDTH if starts else _OSCILLATING_STARTS if oscillates else _FURTHER_STARTS
    planned = [Round(first, first, steps, FIRST) for steps in (15, 25, 25)]
    planned += _further(further, oscillates) if further > 0 else []
    if has_levels:
        many = 4 * WIDTH
        planned += [Round(WIDTH if pull == _PULLS[0] else many, many, 12, -pull) for pull in _PULLS]
        planned += [Round(many, many, 20, ON_LEVELS), *[Round(4, many, 15, FLIP)] * 16]
        planned.append(Round(WIDTH, WIDTH, 20, ON_LEVELS))
    return planned
