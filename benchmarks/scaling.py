"""Each default solver's time and peak memory at ten times the size."""

import subprocess
import sys
import time

from peak import own_peak_gigabytes
from timing import FAMILIES, SEED, fastest, row, shown

import torchsec as ts


def backward_seconds(problem: ts.Problem) -> float:
    """A solve with the gradient of its value in all channels. It must run under release 0.1 too."""
    given = {name: getattr(problem, name) for name, field in problem.fields.items() if field.kind == "channel"}
    channels = {name: x.clone().requires_grad_() for name, x in given.items() if x is not None}
    began = time.perf_counter()
    ts.solve(problem.replace(**channels), backward="implicit").value.sum().backward()
    return time.perf_counter() - began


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
