"""Each default solver's time and peak memory at ten times the size."""

import subprocess
import sys

from peak import own_peak_gigabytes
from timing import FAMILIES, SEED, fastest, row, shown

import torchsec as ts


def tenfold(config: str) -> None:
    axis, count = FAMILIES[config], 4
    usual = ts.configs.load(config).scenario(
        {"af-relay": {"relay_power": 2.5}, "secure-multicast": {"streams": 2}}.get(config)
    )
    small = usual.sample(count, seed=SEED)
    large = usual.resized({axis: 10 * small.sizes[axis]}).sample(count, seed=SEED)
    before, (after, result) = fastest(lambda: ts.solve(small))[0], fastest(lambda: ts.solve(large))
    converged = int((result.status == ts.Status.CONVERGED).sum())
    times = shown(before / count), shown(after / count), f"{after / before:.0f}×"
    row(
        f"`{config}`",
        f"{axis} = {large.sizes[axis]}",
        *times,
        f"{converged} of {count}",
        f"{own_peak_gigabytes():.2f} GB",
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        sys.exit(tenfold(sys.argv[1]))
    row("config", "size", "usual size", "ten times", "growth", "converged", "peak memory")
    for config in FAMILIES:
        subprocess.run([sys.executable, __file__, config], check=True)
