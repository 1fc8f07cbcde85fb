"""The search over a covariance's factor and a surface's phases, compiled. A step costs O(N)."""

import math
from typing import Any, NamedTuple

from torchsec.core.status import Status
from torchsec.kernels import lagrangian
from torchsec.kernels.angles import nearest_whole, phasor
from torchsec.kernels.compiler import with_compiled_methods
from torchsec.kernels.lagrangian import State
from torchsec.kernels.linalg import (
    EPS,
    TINY,
    add_identity,
    adjoint_product,
    cholesky,
    inner,
    invert,
    product,
    product_adjoint,
    scale,
    solve_lower,
    solve_upper,
)
from torchsec.kernels.method import SCREENING_STEPS, STATUS, STEPS, VALUE, Answer
from torchsec.kernels.numbers import (
    Lanes,
    abs2,
    add_product,
    conj,
    lane,
    lanes,
    larger,
    log,
    smaller,
    sqrt,
    where,
)
from torchsec.kernels.plan import Plan
from torchsec.kernels.views import (
    Scalar,
    View,
    as_complex,
    clear,
    copy,
    flat,
    new_complex_lanes,
    new_complexes,
    new_lanes,
    new_reals,
    part,
    shaped,
)
from torchsec.problems.ris.schedule import BELOW_CEILING, ON_LEVELS, SWEEP, TOWARDS_LEVELS

_FEASIBLE = int(Status.FEASIBLE)
# The places in `Surface.settings`.
_UNIT, _NOISE, _EVE_SNR, _STAGE, _PENALTY = range(5)


@with_compiled_methods
class Surfaces(NamedTuple):
    """The reflecting-surface. The channels' first `outputs` rows are Bob's."""

    direct: View  # [R, Nt]
    reflected: View  # [R, N]
    incident: View  # [N, Nt]
    noise: Scalar
    power: Scalar
    outputs: int
    phases: int  # how many an element can take, or 0 for any
    # A mutant changes the level of each element whose normal draw passes this.
    threshold: float
    plan: Plan

    def allocate(self, space: View) -> "SurfaceKernel":
        (rows, antennas), elements = self.direct.shape, len(self.incident)
        streams, eves = min(self.outputs, antennas), rows - self.outputs
        size, overheard = 2 * streams * antennas + elements, 2 * streams * eves
        surface = Surface(
            self.outputs,
            self.phases,
            self.threshold,
            new_reals(space, 5),
            new_complexes(space, (rows, antennas)),
            new_complexes(space, (elements, rows)),
            self.incident,
            new_complex_lanes(space, (streams, antennas)),
            new_complex_lanes(space, (2, elements)),
            new_complex_lanes(space, (elements, streams)),
            new_complex_lanes(space, (3, rows, streams)),
            new_complex_lanes(space, (2, streams, streams)),
            new_lanes(space, 2),
        )
        metric = Metric(
            new_lanes(space, size),
            new_lanes(space, (size, overheard)),
            new_lanes(space, (2, overheard, overheard)),
            new_lanes(space, (overheard, 1)),
            new_complex_lanes(space, (eves, eves)),
        )
        return SurfaceKernel(Model(surface, metric), lagrangian.allocate(space, self.plan, (size, 1, 1, 0), False, 0))


@with_compiled_methods
class Surface(NamedTuple):
    """A point holds a row of antenna weights for each stream, which are scaled to full power, and then the phases."""

    outputs: int
    phases: int
    threshold: float
    settings: View
    direct: View
    reflected: View  # [N, R]
    incident: View
    beams: View  # [streams, Nt]
    by_element: View  # [2, N]: the reflection, and half the loss's slope in its logarithm
    reradiated: View  # [N, streams]: what each element reflects
    received: View  # [3, R, streams]: the amplitudes, the slopes in them, and a trial
    inverses: View
    radial: View  # the beams' reciprocal length, and the loss's slope in the power's logarithm

    def angles(self, y: View) -> View:
        return part(y, len(y) - len(self.reradiated), len(self.reradiated))

    def level_penalty(self) -> float:
        """The curvature of a penalty that draws each phase to the nearest level."""
        return self.settings[_PENALTY] / len(self.reradiated)

    def loss(self, received: View) -> Lanes:
        ratio = lanes(1.0)
        for side in range(2):
            rows = part(received, self.outputs * side, len(received) - self.outputs if side else self.outputs)
            adjoint_product(self.inverses[side], rows, rows)
            add_identity(self.inverses[side], self.settings[_NOISE])
            ratio = invert(self.inverses[side]) / ratio
        return log(ratio) / self.settings[_UNIT]

    def evaluate(self, y: View) -> Lanes:
        beams, received, angles, penalty = self.beams, self.received[0], self.angles(y), lanes(0.0)
        copy(beams, as_complex(y, beams.shape))
        self.radial[0] = 1.0 / sqrt(inner(beams, beams) + TINY)
        scale(beams, self.radial[0])
        for n in range(len(angles)):
            self.by_element[0, n] = phasor(angles[n])
        for a in range(len(beams)):
            for n in range(len(angles)):
                total = 0.0
                for k in range(beams.shape[1]):
                    total = add_product(total, self.incident[n, k], beams[a, k])
                self.reradiated[n, a] = total * self.by_element[0, n]
            for r in range(len(received)):
                total = 0.0
                for k in range(beams.shape[1]):
                    total = add_product(total, self.direct[r, k], beams[a, k])
                for n in range(len(angles)):
                    total = add_product(total, self.reflected[n, r], self.reradiated[n, a])
                received[r, a] = total
        for n in range(len(angles) if self.level_penalty() else 0):
            penalty += 1.0 - phasor(self.phases * angles[n]).real
        return self.loss(received) + penalty * (self.level_penalty() / max(self.phases, 1) ** 2)

    def differentiate(self, y: View, gradient: View) -> None:
        beams, received, slopes, angles = self.beams, self.received[0], self.received[1], self.angles(y)
        out, on_angles = as_complex(gradient, beams.shape), self.angles(gradient)
        for side in range(2):
            first, count = self.outputs * side, len(received) - self.outputs if side else self.outputs
            product(part(slopes, first, count), part(received, first, count), self.inverses[side])
            scale(part(slopes, first, count), lanes((2 * side - 1) / self.settings[_UNIT]))
        clear(self.by_element[1])
        for a in range(len(beams)):
            for k in range(beams.shape[1]):
                total = 0.0
                for r in range(len(received)):
                    total = add_product(total, conj(self.direct[r, k]), slopes[r, a])
                out[a, k] = total
            for n in range(len(angles)):
                back = 0.0
                for r in range(len(received)):
                    back = add_product(back, conj(self.reflected[n, r]), slopes[r, a])
                self.by_element[1, n] = add_product(self.by_element[1, n], conj(back), self.reradiated[n, a])
                back = back * conj(self.by_element[0, n])
                for k in range(beams.shape[1]):
                    out[a, k] = add_product(out[a, k], conj(self.incident[n, k]), back)
        self.radial[1] = inner(out, beams)
        for i in range(len(flat(out))):
            flat(out)[i] = (flat(out)[i] - self.radial[1] * flat(beams)[i]) * (2.0 * self.radial[0])
        for n in range(len(angles)):
            on_angles[n] = -2.0 * self.by_element[1, n].imag
        for n in range(len(angles) if self.level_penalty() else 0):
            on_angles[n] += phasor(self.phases * angles[n]).imag * (self.level_penalty() / self.phases)

    def sweep(self, y: View) -> None:
        """Each element in turn moves to a neighbouring level if that gains, with the beams as they are."""
        angles, received, trial, least = self.angles(y), self.received[0], self.received[2], self.evaluate(y)
        for move in range(len(angles) * min(self.phases - 1, 2)):
            n, step = move % len(angles), (2 * math.pi / self.phases) * (1 if move < len(angles) else -1)
            change = phasor(lanes(step)) - 1.0
            for r in range(len(received)):
                for a in range(len(self.beams)):
                    trial[r, a] = add_product(received[r, a], self.reflected[n, r], change * self.reradiated[n, a])
            loss = self.loss(trial)
            gains = loss < least - 1e-12
            least, angles[n] = where(gains, loss, least), where(gains, angles[n] + step, angles[n])
            for a in range(len(self.beams)):
                self.reradiated[n, a] = where(gains, self.reradiated[n, a] * (change + 1.0), self.reradiated[n, a])
                for r in range(len(received)):
                    received[r, a] = where(gains, trial[r, a], received[r, a])


class Metric(NamedTuple):
    """The curvature is about S⁻¹(I + J Jᵀ)S⁻¹: a diagonal, and the few stiff directions that change what Eve hears."""

    scales: View  # S
    jacobian: View  # J [n, 2·Ne·streams]
    roots: View  # L, of I + Jᵀ J, and L + I
    column: View
    eve_root: View


@lagrangian.as_model
class Model(NamedTuple):
    surface: Surface
    metric: Metric

    def enter(self, stage: int, level: float) -> bool:
        settings = self.surface.settings
        settings[_STAGE], settings[_PENALTY] = stage, level * (stage == TOWARDS_LEVELS)
        settings[_NOISE] = settings[_EVE_SNR] / level if stage == BELOW_CEILING else 1.0
        return stage != BELOW_CEILING or settings[_NOISE] > 3

    def evaluate(self, y: View, losses: View, constraints: View, live: int) -> None:
        losses[0] = self.surface.evaluate(y)

    def differentiate(self, y: View, on_losses: View, on_constraints: View, gradient: View) -> None:
        self.surface.differentiate(y, gradient)

    def start(self, state: State, draws: View, first: int) -> None:
        copy(state.y, part(draws, 0, len(state.y)))
        scale(self.surface.angles(state.y), lanes(math.pi))

    def mutate(self, state: State, draws: View, mask: Any) -> None:
        """Before rounding, all phases turn together. After it, a few take another level."""
        surface = self.surface
        angles, step = surface.angles(state.y), 2 * math.pi / surface.phases
        for n in range(len(angles)):
            change = step * (0.4 * draws[len(angles)] + 0.25 * draws[n])
            if surface.settings[_STAGE] >= ON_LEVELS:
                change = where(abs(draws[n]) > surface.threshold, where(draws[n] > 0, step, -step), 0.0)
            angles[n] += where(mask, change, 0.0)

    def differentiate_eve(self) -> None:
        """J, before its scales: how each variable moves Eve's amplitudes, whitened by what she hears already."""
        surface, metric = self.surface, self.metric
        (streams, antennas), eves, first = surface.beams.shape, len(metric.eve_root), surface.outputs
        overheard, right = part(surface.received[0], first, eves), surface.inverses[1]
        product_adjoint(metric.eve_root, overheard, overheard)
        adjoint_product(right, overheard, overheard)
        for i in range(streams * streams):
            flat(right)[i] = conj(flat(right)[i])
        for root in (metric.eve_root, right):
            add_identity(root, surface.settings[_NOISE])
            cholesky(root)
        clear(metric.jacobian)
        for e in range(eves):
            for k in range(antennas):
                total = lanes(surface.direct[first + e, k])
                for n in range(len(surface.reradiated)):
                    total = add_product(
                        total, surface.reflected[n, first + e] * surface.incident[n, k], surface.by_element[0, n]
                    )
                for a in range(streams):
                    as_complex(metric.jacobian[2 * (a * antennas + k)], (eves, streams))[e, a] = total
                    as_complex(metric.jacobian[2 * (a * antennas + k) + 1], (eves, streams))[e, a] = total * 1j
            for n in range(len(surface.reradiated)):
                for a in range(streams):
                    moved = surface.reradiated[n, a] * (surface.reflected[n, first + e] * 1j)
                    as_complex(metric.jacobian[2 * streams * antennas + n], (eves, streams))[e, a] = moved
        for i in range(len(metric.jacobian)):
            solve_lower(metric.eve_root, as_complex(metric.jacobian[i], (eves, streams)))
            for e in range(eves):
                solve_lower(right, as_complex(metric.jacobian[i], (eves, streams, 1))[e])

    def precondition(self, state: State) -> None:
        surface, metric, y = self.surface, self.metric, state.y
        angles, beams = surface.angles(y), part(y, 0, len(y) - len(surface.reradiated))
        scale(beams, 1.0 / sqrt(inner(beams, beams) + TINY))
        is_frozen, mean = surface.settings[_STAGE] >= ON_LEVELS, lanes(0.0)
        for n in range(len(angles) * is_frozen):
            angles[n] = nearest_whole(angles[n] * (surface.phases / (2 * math.pi))) * (2 * math.pi / surface.phases)
        if surface.settings[_STAGE] == SWEEP:
            surface.sweep(y)
        surface.evaluate(y)
        surface.differentiate(y, state.trial_gradient)
        on_angles = surface.angles(metric.scales)
        for n in range(len(angles)):
            on_angles[n] = sqrt(abs2(surface.by_element[1, n]))
            mean += on_angles[n] / len(angles)
        for n in range(len(angles)):
            on_angles[n] = (0.0 if is_frozen else 1.0) / sqrt(
                2.0 * on_angles[n] + 0.6 * mean + surface.level_penalty() + 1e-12
            )
        for i in range(len(beams)):
            metric.scales[i] = 1.0 / sqrt(2.0 * abs(surface.radial[1]) + 0.2)
        self.differentiate_eve()
        for i in range(len(y)):
            scale(metric.jacobian[i], metric.scales[i] * sqrt(2.0 * surface.settings[_NOISE] / surface.settings[_UNIT]))
        adjoint_product(metric.roots[0], metric.jacobian, metric.jacobian)
        add_identity(metric.roots[0], 1.0)
        cholesky(metric.roots[0])
        copy(metric.roots[1], metric.roots[0])
        for i in range(len(metric.column)):
            metric.roots[1, i, i] /= 1.0 + metric.roots[1, i, i]

    def apply_preconditioner(self, vector: View, transposed: bool) -> None:
        """C = S(I − J L⁻ᵀ(L + I)⁻¹Jᵀ), which is Andrews's square root of Woodbury's identity."""
        metric = self.metric
        for i in range(len(vector) * transposed):
            vector[i] *= metric.scales[i]
        adjoint_product(metric.column, metric.jacobian, shaped(vector, (len(vector), 1)))
        solve_lower(metric.roots[int(not transposed)], metric.column)
        solve_upper(metric.roots[int(transposed)], metric.column)
        for i in range(len(vector)):
            vector[i] -= inner(metric.jacobian[i], metric.column)
        for i in range(len(vector) * (not transposed)):
            vector[i] *= metric.scales[i]


@with_compiled_methods
class SurfaceKernel(NamedTuple):
    model: Model
    state: State

    def prepare(self, given: Surfaces) -> None:
        surface, gain, coherent = self.model.surface, sqrt(given.power / given.noise), 0.0
        copy(surface.direct, given.direct)
        scale(surface.direct, gain)
        eves = len(surface.direct) - given.outputs
        bob, eve = part(surface.direct, 0, given.outputs), part(surface.direct, given.outputs, eves)
        # The most that Eve can hear: phases that add up at Bob often do so at a nearby Eve too.
        overheard = sqrt(inner(eve, eve))
        for n in range(len(given.incident)):
            for r in range(len(surface.direct)):
                surface.reflected[n, r] = given.reflected[r, n] * gain
            to_bob, to_eve = (
                part(surface.reflected[n], 0, given.outputs),
                part(surface.reflected[n], given.outputs, eves),
            )
            incoming = inner(given.incident[n], given.incident[n])
            coherent += sqrt(inner(to_bob, to_bob) * incoming)
            overheard += sqrt(inner(to_eve, to_eve) * incoming)
        surface.settings[_EVE_SNR] = overheard * overheard
        surface.settings[_UNIT] = smaller(larger(inner(bob, bob) + coherent * coherent, 1e-6), 1.0)

    def solve(self, given: Surfaces, answer: Answer) -> None:
        self.prepare(given)
        surface, state, report = self.model.surface, self.state, answer.report
        left, report[SCREENING_STEPS] = lagrangian.screen(self.model, state, given.plan)
        status, report[STEPS] = lagrangian.converge(self.model, state, given.plan, left)
        bits = surface.settings[_UNIT] / math.log(2)
        value = -bits * lane(surface.evaluate(state.y), 0)
        surface.differentiate(state.y, state.trial_gradient)
        is_useful = not value <= 64 * EPS
        for i in range(len(answer.solution[0]) * is_useful):
            answer.solution[0][i] = lane(flat(surface.beams)[i], 0) * sqrt(given.power)
        for n in range(len(surface.reradiated)):
            answer.solution[1][n] = lane(surface.by_element[0, n], 0)
        answer.multipliers[0], report[VALUE] = -bits * lane(surface.radial[1], 0) * is_useful, value * is_useful
        report[STATUS] = status if is_useful and not given.phases else _FEASIBLE
