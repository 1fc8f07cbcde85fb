"""What the solvers of statements share: the option `hold`, and the warning that names a missed constraint."""

from collections.abc import Mapping
from typing import Any

from torchsec.core.errors import InputError, SearchWarning, warn
from torchsec.core.result import Result
from torchsec.core.status import Status

HOLD = "for a `Program`, variables to keep fixed, each at an array, a number or `random`."
_UNNAMED_MISS = "the last point misses a limit of zero in that constraint's own small units, or leaves a variable's set"


def held_values(name: str, values: Any) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise InputError(f"{name}: expected a mapping like {{'reflection': 0}}, got {values!r:.60}")
    return dict(values)


def warn_of_misses(result: Result) -> Result:
    refuted = 0 if result.bound is None else int((result.status == Status.INFEASIBLE).sum())
    if result.constraints is not None and (refuted or (result.status == Status.NOT_FOUND).any()):
        causes = "; ".join(result.missed()) or _UNNAMED_MISS
        proof = f". It is proven that there is none for {refuted:,} of them" * bool(refuted)
        warn(f"no feasible solution was found: {causes}{proof}", SearchWarning)
    return result
