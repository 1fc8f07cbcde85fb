"""Screening starts by momentum steps of a set length, on a smoothed worst loss along the edge of the budgets.

A model gives these methods, for points in lanes.

- `start(pack, z)`: the starts of this pack.
- `slope(z, temperature, gradient)`: scales z to the edge, and returns its worst loss. Unless the temperature is zero,
  it also gives a direction in which the smoothed loss rises along the edge.
"""

from typing import Any, NamedTuple

from torchsec.kernels import multistart
from torchsec.kernels.compiler import compiled
from torchsec.kernels.linalg import TINY, inner
from torchsec.kernels.multistart import Pool
from torchsec.kernels.numbers import WIDTH, lanes, smaller, sqrt, where
from torchsec.kernels.views import View, clear, new_lanes

_MOMENTUM = 0.7


class Screening(NamedTuple):
    pool: Pool
    z: View
    best: View
    gradient: View
    velocity: View


@compiled
def allocate(space: View, capacity: int, size: int) -> Screening:
    pool, z, best = multistart.allocate(space, capacity, size), new_lanes(space, size), new_lanes(space, size)
    return Screening(pool, z, best, new_lanes(space, size), new_lanes(space, size))


@compiled
def screen(model: Any, state: Screening, counts: View, schedule: View) -> None:
    """Runs rounds of `counts` candidates. `schedule` [rounds, steps, 2] has lengths and temperatures."""
    z, gradient, velocity, steps = state.z, state.gradient, state.velocity, schedule.shape[1]
    for number in range(len(counts)):
        for first in range(0, counts[number], WIDTH):
            if number == 0:
                model.start(first // WIDTH, z)
            else:
                multistart.load(state.pool, z, first, counts[number])
            clear(velocity)
            least = lanes(1e300)
            for step in range(steps + 1):
                loss = model.slope(z, schedule[number, step, 1] if step < steps else 0.0, gradient)
                # At a high SNR, steps of a set length can spoil a good null.
                if step % steps == 0:
                    for i in range(len(z)):
                        state.best[i] = where(loss > least, state.best[i], z[i])
                    least = smaller(least, loss)
                if step < steps:
                    size = sqrt(inner(z, z) / (inner(gradient, gradient) + TINY))
                    for i in range(len(z)):
                        velocity[i] = _MOMENTUM * velocity[i] + size * gradient[i]
                        z[i] -= schedule[number, step, 0] * velocity[i]
            multistart.store(state.pool, state.best, first, least)
        multistart.rank(state.pool, counts[number])
