"""The defaults in batches: the time for an instance, alone and with the gradient of the value, and the peak memory."""

import subprocess
import sys
import time

from peak import own_peak_gigabytes
from timing import draw, fastest, row, shown, warm_up

import torchsec as ts

# The config, its batch, and the constellation.
CASES = [
    *((config, 2048, "") for config in ("wiretap", "af-relay", "df-relay")),
    *((config, 512, "") for config in ("jamming", "multicast", "secure-multicast", "ofdma-jamming", "cognitive-mimo")),
    *((config, 512, "") for config in ("artificial-noise", "secure-downlink", "ris-wiretap", "interference")),
    *((config, 128, "") for config in ("broadcast", "broadcast-min-power")),
    ("point-to-point", 4, "16qam"),
    ("secure-broadcast", 16, "qpsk"),
]


def backward_seconds(problem: ts.Problem) -> float:
    given = {name: x for name, x in problem.field_tensors().items() if problem.fields[name].kind == "channel"}
    channels = {name: x.clone().requires_grad_() for name, x in given.items()}
    began = time.perf_counter()
    ts.solve(problem.replace(**channels), backward="implicit").value.sum().backward()
    return time.perf_counter() - began


def measure(config: str, count: str, constellation: str) -> None:
    problem = draw(config, int(count), **({"constellation": constellation} if constellation else {}))
    warm_up(draw(config, 1) if constellation else problem)
    forward, both = fastest(lambda: ts.solve(problem), 1.0, 4)[0], ""
    if not constellation:
        backward_seconds(problem[:1])
        both = shown(fastest(lambda: backward_seconds(problem), 1.0, 4)[0] / len(problem))
    name = f"`{config}` {constellation}".strip()
    row(name, f"{len(problem):,}", shown(forward / len(problem)), both, f"{own_peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    if sys.argv[1:]:
        sys.exit(measure(*sys.argv[1:]))
    row("config", "batch", "time", "with the gradient", "peak memory")
    for case in CASES:
        subprocess.run([sys.executable, __file__, *map(str, case)], check=True)
