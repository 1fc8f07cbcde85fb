"""Alternating between the best covariance for the phases, and better phases for the covariance."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.multistart import draw
from torchsec.convex.unit_diagonal import maximise_ratio
from torchsec.core.errors import InputError
from torchsec.core.iterative import IterativeMethod
from torchsec.core.linalg import add_diagonal, outer, safe_divide, trace
from torchsec.core.loop import Progress
from torchsec.core.method import Method, Outcome
from torchsec.core.spectral import matrix_function
from torchsec.core.tree import best_rows, select
from torchsec.problems.ris.element_sweep import sweep_elements, sweep_for_one_beam
from torchsec.problems.ris.model import RisDesign, RisWiretap
from torchsec.problems.ris.surface import Surface, on_levels
from torchsec.problems.wiretap.beams import eigenbeams
from torchsec.problems.wiretap.link import Link
from torchsec.problems.wiretap.newton import Newton


class Task(NamedTuple):
    surface: Surface
    rows: Tensor
    problem: Any

    @classmethod
    def of(cls, problem: RisWiretap) -> "Task":
        return cls(problem.surface(), torch.arange(len(problem), device=problem.device), problem)

    def decode(self, covariance: Tensor, reflection: Tensor) -> RisDesign:
        return self.problem[self.rows].decode(covariance, reflection)


class _State(NamedTuple):
    covariance: Tensor
    reflection: Tensor
    gain: Tensor


def best_beam(link: Link) -> Tensor:
    """The covariance of the best single stream at full power, even if its rate is negative."""
    return outer(eigenbeams(link, torch.ones_like(link.weights[:, 0, 0]))[1][..., :1])


def best_covariance(link: Link) -> Tensor:
    """The optimum. Where that is silence, it is the least harmful beam, for which the phases can still improve."""
    if link.most_streams == 1:
        return best_beam(link)
    covariance = Newton(backward="implicit").run_prepared(link, None).solution.covariance
    return select(trace(covariance) > 0, covariance, best_beam(link))


class Alternating(IterativeMethod):
    """Yu, Xu and Schober's block coordinate descent, for any number of antennas. `tol` is on a round's gain in bits."""

    tol = 1e-4
    max_steps = 100
    prefers_inference = has_slow_first_call = True

    def footprint(self, problem: RisWiretap) -> int:
        antennas, streams = sum(problem.sizes[axis] for axis in ("Nb", "Ne", "Nt")), problem.sizes["Nb"]
        return 256 * antennas * (problem.sizes["N"] + antennas * streams**2)

    def prepare(self, problem: RisWiretap) -> Task:
        return Task.of(problem)

    def init(self, data: Task, start: RisDesign | None) -> _State:
        reflection = data.surface.aligned() if start is None else data.problem.encode(start)[1]
        covariance = best_covariance(data.surface.link(reflection))
        return _State(covariance, reflection, torch.full_like(trace(covariance), 1e9))

    def improve(self, surface: Surface, covariance: Tensor, reflection: Tensor) -> Tensor:
        return (sweep_for_one_beam if surface.direct.shape[1] == 2 else sweep_elements)(surface, covariance, reflection)

    def step(self, data: Task, state: _State, local: None) -> _State:
        reflection = self.improve(data.surface, state.covariance, state.reflection)
        before, after = data.surface.link(state.reflection), data.surface.link(reflection)
        covariance = best_covariance(after)
        with torch.no_grad():
            gain = (after.rate(covariance) - before.rate(state.covariance)) / after.strength().clamp(1e-6, 1)
        return _State(covariance, reflection, gain.abs() / math.log(2))

    def terminate(self, data: Task, state: _State, local: None) -> Progress:
        return Progress(data.surface.link(state.reflection).rate(state.covariance).relu() / math.log(2), state.gain)

    def output(self, data: Task, state: _State) -> RisDesign:
        return data.decode(state.covariance, state.reflection)


class IgnoreEve(Alternating):
    """The same for Bob's rate alone."""

    def prepare(self, problem: RisWiretap) -> Task:
        return Task.of(problem)._replace(surface=problem.surface().without_eve())


def _paths(surface: Surface) -> Tensor:
    """[B, 2, N + 1, Nt]: to Bob and to Eve, the channel through each element, and last the direct one."""
    return torch.cat([surface.reflected[..., None] * surface.incident[:, None], surface.direct[:, :, None]], 2)


class RisRelaxation(Alternating):
    """Cui, Zhang and Zhang's method: the phases come from a relaxation and Gaussian randomisation."""

    tol = 1e-3
    rounds, draws = 20, 200

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.max_steps = self.rounds

    def footprint(self, problem: RisWiretap) -> int:
        return 1024 * (problem.sizes["N"] + 1) * (problem.sizes["N"] + problem.sizes["Nt"] + self.draws // 8)

    def check(self, problem: RisWiretap) -> None:
        for name, axis in (("h_bob", "Nb"), ("h_eve", "Ne")):
            if problem.sizes[axis] > 1:
                raise InputError(f"{name}: 'sdr' needs one receive antenna, got {axis}={problem.sizes[axis]}")

    def improve(self, surface: Surface, covariance: Tensor, reflection: Tensor) -> Tensor:
        paths = _paths(surface)
        bob, eve = add_diagonal((paths @ covariance[:, None] @ paths.mH).mT, 1 / paths.shape[2]).unbind(1)
        root = matrix_function(maximise_ratio(bob, eve)[0], _root, _root_slope)[0]
        drawn = draw(self.seed, root, max(self.draws, 1), root.shape[1]) @ root.mT
        drawn = on_levels(drawn[..., :-1] * drawn[..., -1:].conj(), surface.levels)
        tried = torch.nn.functional.pad(torch.cat([reflection[:, None], drawn], 1), (0, 1), value=1.0)
        wanted, leaked = (((tried.conj() @ form) * tried).real.sum(2).detach() for form in (bob, eve))
        return tried.flatten(0, 1)[best_rows(leaked / wanted), :-1]

    def details(self, data: Task, state: _State) -> dict[str, Any]:
        """With one transmit antenna, the relaxation bounds the rate. With more, it bounds Bob's alone."""
        with torch.no_grad():
            paths = _paths(data.surface)
            forms = outer(paths).mT
            bob, eve = add_diagonal(forms, 1 / paths.shape[2]).unbind(1)
            eve = eve if paths.shape[3] == 1 else add_diagonal(0 * eve, 1 / paths.shape[2])
            return {"bound": maximise_ratio(bob, eve)[1].clamp(min=1).log2()}


def _root(values: Tensor) -> Tensor:
    """What lies below this is only the distance that an interior-point method keeps from the cone's edge."""
    return values.where(values > 1e-4, 0.0).sqrt()


def _root_slope(values: Tensor) -> Tensor:
    return safe_divide(torch.full_like(values, 0.5), _root(values))


class _FixedPhases(Method):
    def reflection(self, surface: Surface) -> Tensor:
        raise NotImplementedError

    def footprint(self, problem: RisWiretap) -> int:
        return Alternating().footprint(problem)

    def run(self, problem: RisWiretap, start: Any) -> Outcome:
        surface = problem.surface()
        reflection = self.reflection(surface)
        return Outcome(problem.decode(best_covariance(surface.link(reflection)), reflection))


class NoRis(_FixedPhases):
    def reflection(self, surface: Surface) -> Tensor:
        return torch.zeros_like(surface.reflected[:, 0])


class RandomPhases(_FixedPhases):
    def reflection(self, surface: Surface) -> Tensor:
        drawn = draw(self.seed, surface.reflected, surface.reflected.shape[2])
        return on_levels(drawn, surface.levels).expand(len(surface.direct), -1)
