"""Each default solver's forward and backward time, value and peak memory by batch size, and at ten times the size."""

import subprocess
import sys
import time

from peak import own_peak_gigabytes
from timing import FAMILIES, SEED, draw, fastest, row, shown

import torchsec as ts


def backward_seconds(problem: ts.Problem) -> float:
    """What a gradient of the value in all channels adds to a solve, within the same call."""
    channels = {
        name: x.clone().requires_grad_() for name, x in problem.field_tensors().items() if problem.fields[name].is_link
    }
    began = time.perf_counter()
    ts.solve(problem.replace(**channels), backward="implicit").value.sum().backward()
    return time.perf_counter() - began


def by_batch(config: str) -> None:
    """The batches rise, so each one's peak is the process's so far."""
    backward_seconds(draw(config, 1))
    for count in (1, 256, 4096):
        problem = draw(config, count)
        forward, result = fastest(lambda problem=problem: ts.solve(problem))
        both = fastest(lambda problem=problem: backward_seconds(problem))[0]
        value, peak = f"{result.value.mean():.4f}", f"{own_peak_gigabytes():.2f} GB"
        row(f"`{config}`" if count == 1 else "", f"{count:,}", shown(forward / count), shown(both / count), value, peak)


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
    if len(sys.argv) == 3:
        {"batch": by_batch, "size": tenfold}[sys.argv[1]](sys.argv[2])
        sys.exit()
    row("config", "batch", "forward", "forward and backward", "mean value", "peak memory")
    for config in FAMILIES:
        subprocess.run([sys.executable, __file__, "batch", config], check=True)
    row("config", "size", "usual size", "ten times", "growth", "converged", "peak memory")
    for config in FAMILIES:
        subprocess.run([sys.executable, __file__, "size", config], check=True)
