"""The surface and artificial noise against the usual CVXPY loops, and a large surface. Exits with 1 on a miss."""

import sys
import time
import warnings

import cvxpy as cp
import numpy as np
import scipy.linalg
import torch
from timing import SEED, draw, fastest, row, shown, warm_up

import torchsec as ts

TOL = 1e-4


class SurfaceLoop:
    """The best beam in closed form, alternating with a relaxation for the phases and 200 Gaussian draws."""

    def __init__(self, one: ts.Problem) -> None:
        size = one.sizes["N"] + 1
        self.lifted, scale = cp.Variable((size, size), hermitian=True), cp.Variable(nonneg=True)
        self.bob, self.eve = (cp.Parameter((size, size), complex=True) for _ in range(2))
        wanted, leaked = (cp.real(cp.sum(cp.multiply(x, self.lifted))) + scale for x in (self.bob, self.eve))
        self.program = cp.Problem(cp.Maximize(wanted), [self.lifted >> 0, cp.diag(self.lifted) == scale, leaked == 1])

    def solve(self, one: ts.Problem):
        direct, reflected, incident = (x[0].numpy() for x in one.flatten().surface()[:3])
        paths = np.concatenate([reflected[..., None] * incident, direct[:, None]], 1)
        v, last, random = np.ones(paths.shape[1]) + 0j, 0.0, np.random.default_rng(SEED)
        for _ in range(30):
            ratios, beams = scipy.linalg.eigh(*(np.eye(len(h)) + np.outer(h.conj(), h) for h in v @ paths))
            beam = beams[:, -1] / np.linalg.norm(beams[:, -1])
            if abs(np.log2(ratios[-1]) - last) < 10 * TOL:
                break
            last, (bob, eve) = np.log2(ratios[-1]), paths @ beam
            self.bob.value, self.eve.value = np.outer(bob, bob.conj()), np.outer(eve, eve.conj())
            self.program.solve(cp.SCS)
            powers, axes = np.linalg.eigh(self.lifted.value)
            drawn = axes * powers.clip(0) ** 0.5 @ random.normal(size=(len(v), 400)).view(complex)
            tried = np.c_[v, np.exp(1j * np.angle(drawn / drawn[-1]))]
            v = tried[:, ((1 + abs(bob @ tried) ** 2) / (1 + abs(eve @ tried) ** 2)).argmax()]
        return one.power.item() * np.outer(beam, beam.conj()), v[:-1]


class NoiseLoop:
    """SCA in the covariances, as one parametrised problem, for users with one antenna."""

    def __init__(self, one: ts.Problem) -> None:
        (_, users, _, size), (_, eves, outputs, _) = (h.shape for h in one.flatten().network()[:2])
        self.x, worst = [cp.Variable((size, size), hermitian=True) for _ in range(users + 1)], cp.Variable(users)
        self.maps = [cp.Parameter((count**2, size**2), complex=True) for count in [1] * users + [outputs] * eves]
        self.slopes, self.offsets = cp.Parameter((users + eves, size**2), complex=True), cp.Parameter(users + eves)
        limits, total = [x >> 0 for x in self.x], cp.vec(sum(self.x), order="C")

        def rate(receiver, sent):
            count = 1 if receiver < users else outputs
            received = cp.reshape(self.maps[receiver] @ sent, (count, count), order="C")
            return (
                cp.log(1 + cp.real(received[0, 0]))
                if count == 1
                else cp.log_det(np.eye(count) + (received + received.H) / 2)
            )

        def tangent(receiver, sent):
            return cp.real(self.slopes[receiver] @ sent) + self.offsets[receiver]

        for i in range(users):
            rest = total - cp.vec(self.x[i], order="C")
            own = rate(i, total) - tangent(i, rest)
            limits += [own - tangent(k, total) + rate(k, rest) >= worst[i] for k in range(users, users + eves)]
        self.program = cp.Problem(cp.Maximize(cp.sum(worst)), [*limits, cp.real(cp.trace(sum(self.x))) <= 1])

    def solve(self, one: ts.Problem):
        network, last = one.flatten().network(), 0.0
        channels, x = [*network.users[0].numpy(), *network.eves[0].numpy()], network.first_point()[0].numpy()
        for transfer, h in zip(self.maps, channels, strict=True):
            transfer.value = np.kron(h, h.conj())
        for _ in range(100):
            sent = [x.sum(0) - (x[k] if k < len(x) - 1 else 0) for k in range(len(channels))]
            received = [np.eye(len(h)) + h @ s @ h.conj().T for h, s in zip(channels, sent, strict=True)]
            slopes = np.array(
                [(h.conj().T @ np.linalg.solve(r, h)).T.ravel() for h, r in zip(channels, received, strict=True)]
            )
            self.slopes.value = slopes
            self.offsets.value = [np.linalg.slogdet(r)[1] for r in received] - (
                slopes * np.reshape(sent, slopes.shape)
            ).real.sum(1)
            value, x = self.program.solve(cp.CLARABEL), np.array([part.value for part in self.x])
            if abs(value - last) < TOL:
                break
            last = value
        return tuple(part[0] for part in one.flatten().decode(torch.tensor(x)[None]))


def main() -> int:
    met = True
    row("config", "instances", "CVXPY loop", "its share of our value", "lead on those", "lead in a batch of 1,024")
    for config, kind, count in (
        ("ris-wiretap", SurfaceLoop, 3),
        ("artificial-noise", NoiseLoop, 8),
        ("secure-downlink", NoiseLoop, 8),
    ):
        warm_up(problem := draw(config, 1024))
        batched, result = fastest(lambda problem=problem: ts.solve(problem), 3)
        few, loop = fastest(lambda x=problem[:count]: ts.solve(x))[0], kind(problem[0])
        loop.solve(problem[0])
        began = time.perf_counter()
        answers = [loop.solve(problem[k]) for k in range(count)]
        seconds = (time.perf_counter() - began) / count
        share = sum(problem[k].value(problem[k].project(x)) for k, x in enumerate(answers)) / result.value[:count].sum()
        row(
            f"`{config}`",
            count,
            shown(seconds),
            f"{share:.2%}",
            f"{count * seconds / few:,.0f}×",
            f"{1024 * seconds / batched:,.0f}×",
        )
        met &= 1024 * seconds / batched >= 1000
    scenario = ts.configs.load("ris-wiretap").scenario()
    small, large = (
        fastest(lambda x=x: ts.solve(x))[0] for x in (scenario.resized({"N": n}).sample(64) for n in (64, 1024))
    )
    print(f"1,024 elements take {shown(large / 64)}, which is {large / small:.1f} times as long as 64")
    return int(not met or large >= 30 * small)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        sys.exit(main())
