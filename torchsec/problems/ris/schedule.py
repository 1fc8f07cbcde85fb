"""The rounds of the compiled search over a surface."""

from functools import lru_cache

from torchsec.kernels.batch import WIDTH
from torchsec.kernels.plan import DISCRETE_CANDIDATES, Round, thinning, towards_levels

# A round's stage. Below a ceiling, the noise is raised until the eavesdropper's SNR is at most the round's level. In a
# sweep, each phase first takes the best of its neighbouring levels.
FREE, BELOW_CEILING, TOWARDS_LEVELS, ON_LEVELS, SWEEP = range(5)
_CEILINGS = (30.0, 200.0, 1e3, 5e3, 3e4, 1e6)


@lru_cache(maxsize=32)
def search_rounds(starts: int, is_discrete: bool) -> list[Round]:
    rounds = [Round(starts, starts, 6, BELOW_CEILING, _CEILINGS[0])]
    rounds += [Round(starts, starts, 12, BELOW_CEILING, ceiling) for ceiling in _CEILINGS]
    rounds += [Round(starts, starts, 10, FREE), *thinning(starts, 15, FREE)]
    if not is_discrete:
        return rounds
    many = DISCRETE_CANDIDATES
    rounds += [*towards_levels(10, TOWARDS_LEVELS), *[Round(many, many, 8, SWEEP)] * 2]
    return rounds + [Round(WIDTH, many, 12, ON_LEVELS), Round(WIDTH, WIDTH, 8, SWEEP)] * 6
