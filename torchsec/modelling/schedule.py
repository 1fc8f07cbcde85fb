"""The rounds in which the kernel screens its starts. Each is one outer step, with a fresh preconditioner."""

from functools import lru_cache

from torchsec.kernels.batch import WIDTH
from torchsec.kernels.plan import DISCRETE_CANDIDATES, Round, towards_levels
from torchsec.kernels.statement.layout import (
    CONTINUE,
    FIRST,
    FLIP,
    IF_SLOW,
    MUTATE,
    ON_LEVELS,
    RESTART,
    TOWARDS_LEVELS,
    UNLESS_AGREED,
    WHILE_MOVING,
    WHILE_PROMISING,
)
from torchsec.kernels.tape import FIRST_ROW, LAST_ROW, LENGTH, Tape, varying_code

# The steps in each outer step. Early ones are short, since the curvature changes fast while nulls form.
_FIRST_OUTER_STEPS, _LATER_OUTER_STEPS = (6, 7, 12), (22, 20, 20, 25, 30, 30)
# Further starts get longer to reach zero forcing, which is slow on ill-conditioned channels.
_GENERATION_OUTER_STEPS = {RESTART: (14, 20, 12, 14), MUTATE: (9, 10, 14, 14)}
# Where a phase turns with a position, new optima never run out, so that search has to end sooner.
_MOST_GENERATIONS, _MOST_OSCILLATING = 60, 20
_SHORT_TAPE, _LEAST_GENERATIONS = 2000, 4


def patience(oscillates: bool, has_matrices: bool) -> float:
    """A phase that turns with a position makes for far more local optima, and so do streams that can be aligned."""
    return 2.0 if oscillates or has_matrices else 1.0


def most_generations(oscillates: bool, tape: Tape) -> int:
    """A long tape gets fewer. Each costs more there, and one choice among many changes a smaller share of the value."""
    code = varying_code(tape)
    entries = max(int((code[:, LAST_ROW] - code[:, FIRST_ROW]) @ code[:, LENGTH].clip(1)), _SHORT_TAPE)
    return _MOST_OSCILLATING if oscillates else max(_MOST_GENERATIONS * _SHORT_TAPE // entries, _LEAST_GENERATIONS)


def _generation(stage: int, size: int) -> list[Round]:
    """The best so far stays beside the new candidates. Only one pack of them goes past the second outer step."""
    first, second, *rest = _GENERATION_OUTER_STEPS[stage]
    later = [Round(WIDTH, WIDTH, steps, WHILE_PROMISING if size == WIDTH else CONTINUE) for steps in rest]
    later += [Round(WIDTH, WIDTH, steps, IF_SLOW) for steps in _LATER_OUTER_STEPS[2:] if size == WIDTH]
    return [Round(1, size, first, stage), Round(size, size, second, CONTINUE), *later]


@lru_cache(maxsize=32)
def rounds(starts: int | None, has_start: bool, has_levels: bool, oscillates: bool, most: int) -> list[Round]:
    """The starts run first. Unless they are one pack at most, generations follow for as long as they seem to pay."""
    # A given start takes the first outer steps too. Without their multipliers, the last steps need stiff penalties.
    if has_start and starts is None:
        return [
            Round(1, 1, x, ON_LEVELS if has_levels else FIRST) for x in (*_FIRST_OUTER_STEPS, _LATER_OUTER_STEPS[0])
        ]
    count, (longest, *others) = starts or WIDTH, _LATER_OUTER_STEPS[: 3 if oscillates else None]
    planned, kept = [Round(count, count, steps, FIRST) for steps in _FIRST_OUTER_STEPS], min(count, WIDTH)
    planned.append(Round(count, count, longest, UNLESS_AGREED if count == WIDTH else FIRST))
    planned += [Round(kept, kept, steps, WHILE_MOVING if count == WIDTH else FIRST) for steps in others * (count > 1)]
    for number in range(most if starts is None or starts > WIDTH else 0):
        planned += _generation(MUTATE if number % 2 else RESTART, 2 * WIDTH if oscillates else WIDTH)
    if has_levels:
        many = DISCRETE_CANDIDATES
        planned += [
            *towards_levels(12, TOWARDS_LEVELS),
            Round(many, many, 20, ON_LEVELS),
            *[Round(4, many, 15, FLIP)] * 16,
        ]
        planned.append(Round(WIDTH, WIDTH, 20, ON_LEVELS))
    return planned
