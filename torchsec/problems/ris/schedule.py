"""The rounds of the compiled search over a surface."""

from functools import lru_cache

from torchsec.kernels.batch import WIDTH
from torchsec.kernels.plan import Round, thinning

# A round's setting is an SNR ceiling if positive. Below zero it is a pull towards the levels, or one of these two:
# the phases stay on their levels, and in a sweep each first takes the best of its neighbours.
FROZEN, SWEEP = -1e3, -2e3
_CEILINGS = (30.0, 200.0, 1e3, 5e3, 3e4, 1e6)
_PULLS = (0.1, 0.3, 1.0, 3.0, 10.0)


@lru_cache(maxsize=32)
def search_rounds(starts: int, is_discrete: bool) -> list[Round]:
    rounds = [Round(starts, starts, 6, _CEILINGS[0])] + [Round(starts, starts, 12, level) for level in _CEILINGS]
    rounds += [Round(starts, starts, 10), *thinning(starts, 15)]
    if not is_discrete:
        return rounds
    many = 4 * WIDTH
    rounds += [Round(WIDTH if pull == _PULLS[0] else many, many, 10, -pull) for pull in _PULLS]
    return [
        *rounds,
        *[Round(many, many, 8, SWEEP)] * 2,
        *[Round(WIDTH, many, 12, FROZEN), Round(WIDTH, WIDTH, 8, SWEEP)] * 6,
    ]
