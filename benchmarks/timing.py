"""What the benchmarks share."""

import time
from collections.abc import Callable
from typing import Any

import torchsec as ts

SEED = 2026
# A config for each default solver, and the axis of its antennas or relays.
FAMILIES = {
    "wiretap": "Nt",
    "af-relay": "M",
    "df-relay": "M",
    "jamming": "M",
    "multicast": "R",
    "secure-multicast": "Nt",
    "ofdma-jamming": "Q",
    "cognitive-mimo": "Nt",
    "robust-relay": "N",
}


def draw(config: str, count: int, **fields: Any) -> ts.Problem:
    return ts.configs.load(config).scenario(fields).sample(count, seed=SEED)


def warm_up(problem: ts.Problem) -> None:
    """Loads the kernels, and gets past a statement's first 64 answers, which are all checked against its code."""
    for _ in range(8):
        ts.solve(problem[:8])


def fastest(work: Callable[[], Any], budget: float = 1.5, most: int = 7) -> tuple[float, Any]:
    """The least time of several runs, as many as fit in the budget, and the answer."""
    times: list[float] = []
    while sum(times) < budget and len(times) < most:
        began = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - began)
    return min(times), answer


def shown(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.{0 if seconds * scale >= 10 else 1}f} {unit}"


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
