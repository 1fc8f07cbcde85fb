"""The DCA schemes of Tran's thesis in CVXPY: one parametrised problem each, compiled once, solved by Clarabel.

Each is written in the step from the last iterate, since Clarabel fails on the thesis's form, whose large terms cancel.
They stop by the thesis's rule, once the iterate or the objective changes by less than `tol` relative to 1 + its size.
"""

import cvxpy as cp
import numpy as np

MAX_STEPS = 5000


def real_forms(matrices: np.ndarray) -> np.ndarray:
    return np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])


def outer(beams: np.ndarray) -> np.ndarray:
    return beams.conj()[..., :, None] * beams[..., None, :]


def diagonal(entries: np.ndarray) -> np.ndarray:
    return entries[..., None] * np.eye(entries.shape[-1])


class LogRatios:
    """ln(floor + xᵀ U x) − ln(1 + xᵀ L x) for each receiver, with the ρ of Proposition 2.1 for it and its negative."""

    def __init__(self, upper: np.ndarray, lower: np.ndarray, floor: np.ndarray) -> None:
        self.upper, self.lower, self.floor = real_forms(upper), real_forms(lower), floor
        relative = upper / floor[:, None, None]
        self.rho = np.linalg.eigvalsh(2 * relative + lower / 2)[:, -1]
        self.negative_rho = np.linalg.eigvalsh(relative / 2 + 2 * lower)[:, -1]

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        up, down = self.upper @ x, self.lower @ x
        top, bottom = self.floor + up @ x, 1 + down @ x
        return np.log(top / bottom), 2 * up / top[:, None] - 2 * down / bottom[:, None]


def settled(old: np.ndarray, new: np.ndarray, old_value: float, new_value: float, tol: float) -> bool:
    moved = np.linalg.norm(new - old) / (1 + np.linalg.norm(old))
    return min(moved, abs(new_value - old_value) / (1 + abs(old_value))) < tol


class SecrecyLoop:
    """DCA-AF, DCA-DF and DCA-CJ: (5.14), (4.23) and (5.32), after a null-space stage if there are beams to null."""

    def __init__(
        self, relays: int, eves: int, nulled: int, power: float | None, each: np.ndarray | None, tol: float
    ) -> None:
        self.x, worst, self.tol, self.steps = cp.Variable(2 * relays), cp.Variable(), tol, []
        step, self.centre = cp.Variable(2 * relays), cp.Parameter(2 * relays)
        self.rho, self.slopes = cp.Parameter(eves, nonneg=True), cp.Parameter((eves, 2 * relays))
        self.constants, self.null = cp.Parameter(eves), cp.Parameter((2 * max(nulled, 1), 2 * relays))
        limits = [self.x == self.centre + step]
        limits.append(self.rho / 2 * cp.sum_squares(step) + self.slopes @ step + self.constants <= worst)
        if power is not None:
            limits.append(cp.norm(self.x) <= power**0.5)
        if each is not None:
            limits.append(cp.norm(cp.reshape(self.x, (2, relays), order="C"), axis=0) <= each**0.5)
        self.stages = [
            cp.Problem(cp.Minimize(worst), limits + extra)
            for extra in ([[self.null @ self.x == 0]] * bool(nulled) + [[]])
        ]
        self.amplitude = np.sqrt(
            np.minimum(np.inf if power is None else power / relays, np.inf if each is None else each)
        )

    def run(self, ratios: LogRatios, nulled: np.ndarray | None, null_rho: np.ndarray | None = None) -> np.ndarray:
        relays, steps = self.x.size // 2, 0
        w = self.amplitude * np.exp(2j * np.pi * np.random.default_rng(0).random(relays))
        if nulled is not None:
            self.null.value = real_forms(nulled)
            w = w - np.linalg.pinv(nulled) @ (nulled @ w)
            w = w / max(1, np.max(abs(w) / self.amplitude))
        x = np.concatenate([w.real, w.imag])
        for stage in self.stages:
            rho = ratios.negative_rho[0] + ratios.rho[1:] if stage is self.stages[-1] else null_rho
            self.rho.value = rho
            values, gradients = ratios(x)
            for _ in range(MAX_STEPS):
                losses, slopes = values[1:] - values[0], gradients[1:] - gradients[0]
                self.centre.value, self.slopes.value, self.constants.value = x, slopes, losses - losses.max()
                stage.solve(solver=cp.CLARABEL)
                old, x, steps = x, self.x.value, steps + 1
                values, gradients = ratios(x)
                if settled(old, x, losses.max(), values[1:].max() - values[0], self.tol):
                    break
        self.steps.append(steps)
        return x[:relays] + 1j * x[relays:]

    def amplify(self, h_sr: np.ndarray, h_rd: np.ndarray, h_re: np.ndarray, source_power: float) -> np.ndarray:
        links = np.vstack([h_rd, h_re]) / np.sqrt(source_power * abs(h_sr) ** 2 + 1)
        beams, noise = links * h_sr * source_power**0.5, diagonal(abs(links) ** 2)
        ratios = LogRatios(outer(beams) + noise, noise, np.ones(len(links)))
        return self.run(ratios, beams[1:], np.full(len(h_re), ratios.negative_rho[0]))

    def decode(self, h_rd: np.ndarray, h_re: np.ndarray) -> np.ndarray:
        received = outer(np.vstack([h_rd, h_re]))
        return self.run(LogRatios(received, 0 * received, np.ones(len(received))), None)

    def jam(
        self, h_sd: complex, h_se: np.ndarray, h_rd: np.ndarray, h_re: np.ndarray, source_power: float
    ) -> np.ndarray:
        received = outer(np.vstack([h_rd, h_re]))
        ratios = LogRatios(received, received, 1 + source_power * abs(np.append(h_sd, h_se)) ** 2)
        return self.run(ratios, h_rd[None], ratios.rho[1:])


class MulticastLoop:
    """DCA-R2, (2.16), with the thesis's budgets for a total `power`."""

    def __init__(self, relays: int, destinations: int, power: float, tol: float) -> None:
        self.power, self.tol, self.steps = power, tol, []
        # The rows are the real and imaginary parts of the two streams.
        self.x, self.p, worst = cp.Variable((4, relays + 1)), cp.Variable(), cp.Variable()
        self.rho, self.slopes = cp.Parameter(nonneg=True), cp.Parameter((destinations, self.x.size))
        self.in_p, self.constants, self.gains = (
            cp.Parameter(),
            cp.Parameter(destinations),
            cp.Parameter(relays, nonneg=True),
        )
        each = cp.hstack(
            [
                self.gains[r] * cp.quad_over_lin(self.x[:, r], self.p) + cp.sum_squares(self.x[:, r])
                for r in range(relays)
            ]
        )
        source = 2 * cp.quad_over_lin(cp.hstack([1, self.x[:, relays]]), self.p)
        limits = [
            each <= power / 15,
            cp.sum(each) <= power / 3,
            source <= power / 2,
            source + 2 * cp.sum(each) <= power,
        ]
        step, self.centre = cp.Variable(self.x.size), cp.Parameter(self.x.size)
        limits += [cp.vec(self.x, order="C") == self.centre + step, self.slopes @ step + self.constants <= worst]
        self.problem = cp.Problem(cp.Minimize(self.rho / 2 * cp.sum_squares(step) + self.in_p * self.p + worst), limits)

    def solve(self, h_sr: np.ndarray, h_sd: np.ndarray, h_rd: np.ndarray) -> tuple[np.ndarray, ...]:
        size, direct = len(h_sr) + 1, abs(h_sd) ** 2
        noise, signal = np.pad(abs(h_rd) ** 2, ((0, 0), (0, 1))), np.zeros((len(h_sd), 2 * size, 2 * size), complex)
        signal[:, :size, :size], signal[:, size:, size:] = (outer(np.c_[h_rd * f, h_sd]) for f in (h_sr, h_sr.conj()))
        lower = diagonal(np.tile(noise, 2))
        ratios = LogRatios(signal + direct[:, None, None] * lower, lower, direct)
        self.rho.value = ratios.negative_rho.max()
        self.gains.value, p = abs(h_sr) ** 2, 6 / self.power
        w = np.exp(2j * np.pi * np.random.default_rng(0).random((2, size)))
        w = w * np.append(np.sqrt(self.power / 6 / len(h_sr) / (abs(h_sr) ** 2 / p + 1)), 0)
        x, steps = np.concatenate([w.real.ravel(), w.imag.ravel()]), 0
        values, gradients = ratios(x)
        while steps < MAX_STEPS:
            losses, old = np.log(p) - values, np.append(x, p)
            self.slopes.value, self.in_p.value = -gradients, 1 / p
            self.centre.value, self.constants.value = x, losses - losses.max()
            try:
                self.problem.solve(solver=cp.CLARABEL)
            except cp.SolverError:  # Clarabel fails on a rare step, where a user would keep the last point
                break
            x, p, steps = self.x.value.ravel(), float(self.p.value), steps + 1
            values, gradients = ratios(x)
            if settled(old, np.append(x, p), losses.max(), np.log(p) - values.min(), self.tol):
                break
        self.steps.append(steps)
        w = (x[: 2 * size] + 1j * x[2 * size :]).reshape(2, size)
        return w[:, :-1], np.array(p**-0.5), w[:, -1] * p**-0.5
