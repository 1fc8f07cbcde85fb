"""The method of `algorithms/interior_point.py`, compiled: minimise max over k of f_k(x), subject to c_j(x) ≤ 0.

A model gives these methods. Its x is padded to whole lanes, and holds t, the maximum, after its own entries.

- `evaluate(x, values)`: all functions, the objectives first. They are NaN outside their domain.
- `expand(x, multipliers, values, jacobian, hessian)`: the same, their Jacobian, and the upper triangle of the
  Lagrangian's Hessian. The last two start as zero.
"""

import math
from typing import Any, NamedTuple

from torchsec.core.status import Status
from torchsec.kernels.compiler import compiled
from torchsec.kernels.linalg import EPS
from torchsec.kernels.numbers import larger, log, smaller, sqrt
from torchsec.kernels.symmetric import (
    add_multiple,
    add_outer_products,
    dot,
    factorise,
    padded,
    solve_transposed,
    solve_triangular,
)
from torchsec.kernels.views import View, clear, copy, new_reals, part

CONVERGED, MAX_STEPS, STALLED = int(Status.CONVERGED), int(Status.MAX_STEPS), int(Status.STALLED)
# The weight of the squared infeasibility in the line search's augmented Lagrangian.
_PENALTY = 10.0
_LONGEST_MOVE = 0.5
_PATIENCE = 15


class InteriorPoint(NamedTuple):
    size: int
    objectives: int
    # These four lie side by side in `point`, so that a search can put it aside and take it up again.
    point: View
    x: View
    slack: View
    multipliers: View
    barrier: View  # μ, and the shift that the last Newton matrix needed
    values: View
    residuals: View
    curvatures: View
    slack_move: View
    multiplier_move: View
    move: View
    trial: View
    jacobian: View
    hessian: View
    root: View


@compiled
def allocate(space: View, size: int, objectives: int, constraints: int) -> InteriorPoint:
    width, count = padded(size + 1), objectives + constraints
    point = new_reals(space, width + 2 * count + 2)
    return InteriorPoint(
        size,
        objectives,
        point,
        part(point, 0, width),
        part(point, width, count),
        part(point, width + count, count),
        part(point, width + 2 * count, 2),
        new_reals(space, count),
        new_reals(space, count),
        new_reals(space, count),
        new_reals(space, count),
        new_reals(space, count),
        new_reals(space, width),
        new_reals(space, width),
        new_reals(space, (count, width)),
        new_reals(space, (width, width)),
        new_reals(space, (width + 1, width)),
    )


@compiled
def begin(model: Any, state: InteriorPoint, mu: float) -> None:
    """Completes `state.x`, which may be infeasible, to a point near the central path at `mu`."""
    model.evaluate(state.x, state.values)
    values, t, total = state.values, -math.inf, 0.0
    for k in range(state.objectives):
        t = larger(t, values[k] + mu)
    for k in range(state.objectives):
        total += 1.0 / (t - values[k])
    for k in range(len(values)):
        room = t - values[k] if k < state.objectives else -values[k]
        state.multipliers[k] = 1.0 / (room * total) if k < state.objectives else mu / larger(room, sqrt(mu))
        state.slack[k] = larger(room, mu / state.multipliers[k])
    state.x[state.size], state.barrier[0], state.barrier[1] = t, mu, 0.0


@compiled
def minimise(model: Any, state: InteriorPoint, tol: float, max_steps: int) -> tuple[int, int]:
    """Steps until the error is within `tol`. Returns the status and the number of steps."""
    size, x, slack, multipliers, move = state.size, state.x, state.slack, state.multipliers, state.move
    values, residuals, slack_move, multiplier_move = (
        state.values,
        state.residuals,
        state.slack_move,
        state.multiplier_move,
    )
    count, least_error, lowest, idle = len(slack), math.inf, math.inf, 0
    for step in range(1, max_steps + 1):
        mu, shift = state.barrier[0], state.barrier[1] / 4 if state.barrier[1] > 1e-7 else 0.0
        clear(state.jacobian)
        clear(state.hessian)
        clear(move)
        model.expand(x, multipliers, values, state.jacobian, state.hessian)
        move[size] = -1.0
        for k in range(count):
            state.jacobian[k, size] = -1.0 if k < state.objectives else 0.0
            residuals[k] = values[k] + slack[k] + state.jacobian[k, size] * x[size]
            state.curvatures[k] = multipliers[k] / slack[k]
            add_multiple(move, -mu / slack[k] - state.curvatures[k] * residuals[k], state.jacobian[k])
        add_outer_products(state.hessian, size + 1, state.jacobian, state.curvatures)
        while not factorise(state.root, state.hessian, size + 1, shift + 1e-12, 8 * EPS):
            shift = larger(6 * shift, 1e-5)
            if shift > 1e14:
                return STALLED, step
        solve_transposed(state.root, size + 1, move)
        decrement = dot(move, move)
        solve_triangular(state.root, size + 1, move)

        share = smaller(larger(1 - mu, 0.99), 1 - 1e-6)
        slack_fall, multiplier_fall = share, share
        for k in range(count):
            slack_move[k] = -residuals[k] - dot(state.jacobian[k], move)
            multiplier_move[k] = mu / slack[k] - multipliers[k] - state.curvatures[k] * slack_move[k]
            slack_fall = larger(slack_fall, -slack_move[k] / slack[k])
            multiplier_fall = larger(multiplier_fall, -multiplier_move[k] / multipliers[k])
        length = smaller(share / slack_fall, _LONGEST_MOVE / sqrt(abs(dot(move, move) - move[size] ** 2)))

        # The merit is an augmented Lagrangian, which accepts full steps near a solution.
        ceiling, slope, weighted_violation, worst_violation = (
            0.1 * mu + 1e-13 * (1 + abs(x[size])),
            move[size],
            0.0,
            0.0,
        )
        for k in range(count):
            weighted_violation += multipliers[k] * abs(residuals[k])
            worst_violation = larger(worst_violation, residuals[k] - slack[k])
            multipliers[k] += share / multiplier_fall * multiplier_move[k]
            ceiling += residuals[k] * (multipliers[k] + _PENALTY / 2 * residuals[k])
            slope -= mu * slack_move[k] / slack[k] + residuals[k] * (multipliers[k] + _PENALTY * residuals[k])
        for attempt in range(21):
            length = length if attempt < 20 else 0.0
            copy(state.trial, x)
            add_multiple(state.trial, length, move)
            model.evaluate(state.trial, values)
            merit, growth = length * move[size], 1.0
            for k in range(count):
                left = values[k] + slack[k] + length * slack_move[k] + state.jacobian[k, size] * state.trial[size]
                merit += left * (multipliers[k] + _PENALTY / 2 * left)
                growth *= 1 + length * slack_move[k] / slack[k]
                if k % 16 == 15 or k == count - 1:
                    merit, growth = merit - mu * log(growth), 1.0
            if merit <= ceiling + length * (1e-4 * slope + 2 * larger(slope, 0.0)):
                break
            length /= 2

        copy(x, state.trial)
        error = decrement + weighted_violation + worst_violation
        if error <= 40 * count * mu and length > 0.3:
            state.barrier[0] = larger(mu * smaller(larger(mu**0.3, 0.005), 0.2), tol / (4 * count))
        for k in range(count):
            slack[k] += length * slack_move[k]
            multipliers[k] = smaller(larger(multipliers[k], 1e-6 * mu / slack[k]), 1e6 * mu / slack[k])
            error += multipliers[k] * slack[k]
        state.barrier[1] = shift
        if error <= tol:
            return CONVERGED, step
        idle = 0 if error < 0.99 * least_error or x[size] < lowest - 1e-13 * abs(lowest) else idle + 1
        least_error, lowest = smaller(least_error, error), smaller(lowest, x[size])
        if idle >= _PATIENCE or not error < math.inf:
            return STALLED, step
    return MAX_STEPS, max_steps
