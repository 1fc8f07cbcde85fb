"""A primal-dual interior-point method with exact Hessians, for one smooth program of any sparsity.

    minimise f(x) + Σ ρ·p   subject to   c(x) + s − p = 0,   s, p > 0,   low < x < high

With the *elastic* variables p, any x is feasible, and each multiplier stays below its penalty ρ. So the rows c may be
degenerate or have no interior. The best s and p have a closed form, which leaves a smooth merit function of x alone,
as in Curtis, "A penalty-interior-point algorithm for nonlinear constrained optimization". Feasibility is restored by
the same steps: a violation raises the barrier's weight μ, and a penalty grows while its row stays violated.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from torchsec.core.deadline import check_deadline
from torchsec.core.status import Status


class Program(Protocol):
    """Its variables, its loss and its rows are of size 1."""

    low: np.ndarray
    high: np.ndarray
    tolerances: np.ndarray  # of the rows

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """f and c."""

    def linearise(self) -> None:
        """The methods below then hold at the point that was evaluated last."""

    def gradient(self, multipliers: np.ndarray, on_loss: float) -> np.ndarray:
        """Of on_loss·f + λ·c."""

    def tangents(self, step: np.ndarray) -> tuple[float, np.ndarray]:
        """The changes of f and c to first order."""

    def assemble(self, multipliers: np.ndarray, weights: np.ndarray) -> None:
        """The Hessian of f + λ·c, plus Jᵀ·diag(weights)·J."""

    def factor(self, diagonal: np.ndarray, damping: float) -> bool:
        """Adds a diagonal, and this share of what makes it semidefinite. Returns whether it is then definite."""

    def solve(self, right: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Settings:
    # The duality gap is μ times the number of rows and bounds. At first it is this share of the loss.
    first_gap: float = 0.1
    # It falls by this factor, or to this power, once the squared Newton decrement is below the last share of it.
    gap_decrease: float = 0.2
    gap_power: float = 1.25
    centring: float = 0.3
    # How far a start is moved inside its bounds. The first step aims at so much slack in each row.
    push: float = 1e-2
    first_penalty: float = 1e3
    penalty_growth: float = 10.0
    # It gives up on feasibility after so many higher penalties in a row have left this share of the violation.
    idle_penalties: int = 3
    idle_violation: float = 0.9
    # A slack costs this multiple of μ, so that the barrier cannot drive a variable off to infinity.
    slack_cost: float = 1e-2
    # A loss below this share of that at the start counts as zero.
    least_loss: float = 1e-6
    # The identity is added with the first weight, and with the second times the damping.
    shifts: tuple[float, float] = (1e-10, 1e-3)
    # The damping's range where it is not zero, and its factors up and down.
    dampings: tuple[float, float] = (1e-8, 1e8)
    damping_factors: tuple[float, float] = (8.0, 1 / 3)
    # No variable moves by more than so many times its size, and no slack loses more than this share.
    longest_step: float = 3.0
    boundary_share: float = 0.99
    halvings: int = 25
    corrections: int = 3
    # A dual stays within these factors of μ over its slack.
    dual_range: tuple[float, float] = (1e-8, 1e2)


SETTINGS = Settings()
# The share of the expected gain that a step must reach.
_ARMIJO = 1e-6


class Point(NamedTuple):
    x: np.ndarray
    # All that must stay positive: s, p, and the distances to the bounds.
    slacks: np.ndarray
    loss: float
    rows: np.ndarray
    merit: float


class Direction(NamedTuple):
    x: np.ndarray
    rows: np.ndarray
    slacks: np.ndarray
    duals: np.ndarray
    slope: float  # of the merit


class Solution(NamedTuple):
    x: np.ndarray
    multipliers: np.ndarray  # zero for a row that is slack
    status: Status
    steps: int


def _longest(positive: np.ndarray, change: np.ndarray, share: float) -> float:
    return share / max(float((-change / positive).max(initial=0.0)), share)


class InteriorPoint:
    """It starts at zero. `tol` bounds the duality gap, as a share of the loss."""

    def __init__(self, program: Program, tol: float, settings: Settings = SETTINGS) -> None:
        self.program, self.tol, self.settings, count = program, tol, settings, len(program.tolerances)
        lower, upper = np.flatnonzero(np.isfinite(program.low)), np.flatnonzero(np.isfinite(program.high))
        self.bounded, self.signs = np.r_[lower, upper], np.repeat([1.0, -1.0], [len(lower), len(upper)])
        self.ends = np.r_[program.low[lower], program.high[upper]]
        self.s, self.p, self.bounds = slice(count), slice(count, 2 * count), slice(2 * count, None)
        self.pairs, self.penalties = max(count + len(self.ends), 1), np.full(count, settings.first_penalty)
        self.damping, self.violations = 0.0, list[float]()
        x = np.clip(0.0, program.low + settings.push / 2, program.high - settings.push / 2)
        self.set_barrier(x, self.restoring_weight(program.evaluate(x)[1], 1.0))
        self.duals = self.mu / np.maximum(self.point.slacks, settings.push)
        self.duals[self.p] = self.penalties

    @property
    def size(self) -> float:
        return max(abs(self.point.loss), self.settings.least_loss)

    @property
    def gap(self) -> float:
        return self.mu * self.pairs / self.size

    @property
    def multipliers(self) -> np.ndarray:
        return (self.duals - self.costs)[self.s]

    def restoring_weight(self, rows: np.ndarray, size: float) -> float:
        """The μ whose gap covers the penalties. With a smaller one, each step would end at the next row's kink."""
        return (
            self.settings.first_gap * size + self.penalties @ np.maximum(rows - 3 * self.settings.push, 0)
        ) / self.pairs

    def set_barrier(self, x: np.ndarray, mu: float) -> None:
        self.mu, self.costs = mu, np.full(2 * len(self.penalties) + len(self.ends), self.settings.slack_cost * mu)
        self.costs[self.p] = self.penalties
        self.point = self.at(x)

    def at(self, x: np.ndarray) -> Point:
        (loss, rows), width = self.program.evaluate(x), self.mu / (self.costs[self.s] + self.penalties)
        lesser = width + 2 * width**2 / (np.hypot(rows, 2 * width) + np.abs(rows))
        distances = self.signs * (x[self.bounded] - self.ends)
        slacks = np.concatenate([lesser + np.maximum(-rows, 0), lesser + np.maximum(rows, 0), distances])
        return Point(x, slacks, loss, rows, loss + self.costs @ slacks - self.mu * np.log(slacks).sum())

    def on_bounds(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.bounded, values, len(self.point.x))

    def factor(self, least_damping: float) -> bool:
        """With about the least damping that gives a direction of descent."""
        self.program.linearise()
        self.compliance, settings, size = self.point.slacks / self.duals, self.settings, max(self.size, self.mu)
        self.weights = 1 / (self.compliance[self.s] + self.compliance[self.p])
        self.program.assemble(self.multipliers, self.weights)
        diagonal = self.on_bounds(1 / self.compliance[self.bounds]) + settings.shifts[0] * size
        (growth, decay), last, self.damping = settings.damping_factors, self.damping, least_damping
        while not self.program.factor(diagonal + self.damping * settings.shifts[1] * size, self.damping):
            self.damping = max(growth * self.damping, decay * last, settings.dampings[0])
            if self.damping > settings.dampings[1]:
                return False
        return True

    def direction(self) -> Direction:
        barrier = self.mu / self.point.slacks
        pulls = barrier - self.costs
        step = self.program.solve(
            self.on_bounds(self.signs * pulls[self.bounds]) - self.program.gradient(pulls[self.s], 1.0)
        )
        slope, changes = self.program.tangents(step)
        shared = self.weights * changes
        moves = np.concatenate(
            [-shared * self.compliance[self.s], shared * self.compliance[self.p], self.signs * step[self.bounded]]
        )
        return Direction(step, changes, moves, barrier - self.duals - moves / self.compliance, slope - pulls @ moves)

    def is_centred(self, direction: Direction) -> bool:
        """Much damping would hide how far the centre is."""
        is_near = -direction.slope <= self.settings.centring * self.mu * self.pairs
        return is_near and self.damping**2 <= min(max(self.gap, math.sqrt(self.tol)), self.settings.first_gap)

    def search(self, direction: Direction) -> Point | None:
        """Backtracking, with corrections that bend each step along the rows."""
        here, share, falling = self.point, self.settings.boundary_share, direction.slacks.copy()
        falling[self.p] = 0.0
        growth = np.abs(direction.x / np.hypot(here.x, 1.0)).max() / self.settings.longest_step
        length, least = (
            min(_longest(here.slacks, falling, share), 1 / max(growth, 1.0)),
            (1 - share) / 2 * here.slacks[self.s],
        )
        for _ in range(self.settings.halvings):
            x, last = here.x + length * direction.x, math.inf
            enough = here.merit + _ARMIJO * length * direction.slope
            for corrections in range(self.settings.corrections, -1, -1):
                if (trial := self.at(x)).merit < enough and (trial.slacks[self.s] >= least).all():
                    return trial
                if not (trial.merit < last and corrections and len(least)):
                    break
                missed = self.weights * (trial.rows - here.rows - length * direction.rows)
                x, last = x - self.program.solve(self.program.gradient(missed, 0.0)), trial.merit
            length /= 2
        return None

    def is_underpriced(self) -> np.ndarray:
        """The rows that are violated, with a multiplier near their penalty."""
        return (self.point.rows > self.program.tolerances) & (
            self.point.slacks[self.p] > 10 * self.point.slacks[self.s]
        )

    def raise_penalties(self, rows: np.ndarray) -> None:
        raised = (self.settings.penalty_growth - 1) * self.penalties * rows
        self.penalties, self.duals[self.p] = self.penalties + raised, self.duals[self.p] + raised

    def next_problem(self) -> Status | None:
        """Raises the penalties that are too low, or else lowers μ. Returns a status if nothing is left to do."""
        settings, gap, is_missed = self.settings, self.gap, self.point.rows > self.program.tolerances
        if (is_low := self.is_underpriced()).any():
            self.violations.append(self.point.rows[is_missed].sum())
            if (
                self.violations[-1]
                > settings.idle_violation * [math.inf, *self.violations][-settings.idle_penalties - 1 :][0]
            ):
                return Status.NOT_FOUND if self.point.rows.max() > math.sqrt(self.tol) else Status.STALLED
            self.raise_penalties(is_low)
        elif gap <= self.tol and not is_missed.any():
            return Status.CONVERGED
        elif gap < self.tol**2:
            return Status.STALLED
        else:
            gap = min(settings.gap_decrease * gap, max(gap**settings.gap_power, self.tol / 2))
        self.set_barrier(self.point.x, gap * self.size / self.pairs)
        return None

    def advance(self, point: Point, direction: Direction) -> None:
        self.duals = self.duals + _longest(self.duals, direction.duals, self.settings.boundary_share) * direction.duals
        is_growing, self.point = point.rows > 2 * np.maximum(self.point.rows, self.settings.push), point
        if (is_growing := is_growing & self.is_underpriced()).any():
            self.raise_penalties(is_growing)
            self.set_barrier(point.x, self.mu)
        if (weight := self.restoring_weight(point.rows, self.size)) < self.mu / 2:
            self.set_barrier(point.x, weight)
        self.duals = self.duals.clip(*(x * self.mu / self.point.slacks for x in self.settings.dual_range))

    def run(self, max_steps: int) -> Solution:
        status, least_damping, steps = None, 0.0, 0
        while steps < max_steps:
            check_deadline()
            if least_damping > 1 or not (math.isfinite(self.point.merit) and self.factor(least_damping)):
                status = Status.STALLED
                break
            direction, steps = self.direction(), steps + 1
            if self.is_centred(direction):
                if (status := self.next_problem()) is not None:
                    break
                direction = self.direction()
            if (found := self.search(direction)) is None:
                least_damping, self.point = 100 * max(self.damping, 1e-6), self.at(self.point.x)
            else:
                least_damping = 0.0
                self.advance(found, direction)
        is_active = self.multipliers > self.size * self.point.slacks[self.s] / self.pairs
        return Solution(
            self.point.x, self.multipliers * is_active, Status.MAX_STEPS if status is None else status, steps
        )
