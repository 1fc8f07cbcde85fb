"""A small surface with few phase levels: trying every choice gives the optimum, and proves it."""

import math

import torch
from torch import Tensor

from torchsec.core.deadline import check_deadline
from torchsec.core.linalg import abs2
from torchsec.problems.ris.model import RisWiretap
from torchsec.problems.ris.surface import Surface
from torchsec.problems.wiretap.model import MimoWiretap
from torchsec.problems.wiretap.newton import Newton

# Either limit costs some tens of milliseconds for an instance.
_MOST_CLOSED_FORMS, _MOST_SEARCHES = 2**16, 2**12
# The entries of all channels are held for so many pairs of an instance and a choice at a time.
_PAIRS = 2**12


def _has_closed_form(problem: RisWiretap) -> bool:
    sizes = problem.sizes
    return sizes["Nt"] == 1 or sizes["Nb"] == sizes["Ne"] == 1


def is_cheap(problem: RisWiretap) -> bool:
    most = _MOST_CLOSED_FORMS if _has_closed_form(problem) else _MOST_SEARCHES
    antennas = problem.sizes["Nb"] + problem.sizes["Ne"]
    is_small = antennas * problem.sizes["Nt"] <= 256 and (_has_closed_form(problem) or antennas <= 8)
    return bool(problem.phase_bits) and is_small and problem.phase_bits * problem.sizes["N"] <= math.log2(most)


def working_bytes(problem: RisWiretap) -> int:
    sizes = problem.sizes
    entries = (
        sizes["N"] + (sizes["Nb"] + sizes["Ne"]) * sizes["Nt"] + sizes["Nt"] ** 2 * (not _has_closed_form(problem))
    )
    return 128 * entries * min(problem.levels ** sizes["N"], _PAIRS)


def _one_stream_capacity(bob: Tensor, eve: Tensor) -> Tensor:
    """For vectors [..., n] at a budget of 1: the larger eigenvalue of the pencil (I + bᴴb, I + eᴴe), in bits."""
    wanted, leaked = abs2(bob).sum(-1), abs2(eve).sum(-1)
    # The part of Bob's gain that Eve cannot hear.
    private = abs2(bob - eve * ((bob * eve.conj()).sum(-1) / leaked.where(leaked > 0, 1.0))[..., None]).sum(-1)
    slope = wanted - leaked + leaked * private
    root = (slope.square() + 4 * (1 + leaked) * leaked * private).sqrt()
    excess = torch.where(slope >= 0, (slope + root) / (2 * (1 + leaked)), 2 * leaked * private / (root - slope))
    return excess.log1p() / math.log(2)


def _capacities(problem: RisWiretap, surface: Surface, choices: Tensor) -> tuple[Tensor, Tensor]:
    """The secrecy capacity [B, C] with each choice [C, N], and a bound on it."""
    paths = surface.reflected.mT[..., None] * surface.incident[:, :, None]
    bob, eve = surface.sides(surface.direct[:, None] + (choices @ paths.flatten(2)).unflatten(2, paths.shape[2:]))
    if problem.sizes["Nt"] == 1:
        capacity = ((1 + abs2(bob).sum((2, 3))) / (1 + abs2(eve).sum((2, 3)))).log2().relu()
    elif _has_closed_form(problem):
        capacity = _one_stream_capacity(bob[:, :, 0], eve[:, :, 0])
    else:
        h_bob, h_eve = (h.flatten(0, 1).nan_to_num(0.0, 0.0, 0.0) for h in (bob, eve))
        many = MimoWiretap(h_bob, h_eve, 1.0)
        outcome = Newton().solve_plainly(many)
        assert outcome.value is not None and outcome.bound is not None
        return outcome.value.view(len(bob), -1), outcome.bound.nan_to_num(torch.inf).view(len(bob), -1)
    return capacity, capacity


@torch.no_grad()
def best_reflection(problem: RisWiretap) -> tuple[Tensor, Tensor]:
    """The best reflection [B, N], and a bound [B] on the rate with any."""
    levels, surface = problem.levels, problem.surface()
    places = levels ** torch.arange(problem.sizes["N"], device=problem.device)
    best, bound = torch.full_like(problem.power, -1.0), torch.zeros_like(problem.power)
    reflection = torch.ones_like(surface.reflected[:, 0])
    for numbers in torch.arange(levels ** problem.sizes["N"], device=problem.device).split(_PAIRS):
        check_deadline()
        choices = torch.exp(2j * math.pi / levels * (numbers[:, None] // places % levels).double())
        capacities, bounds = _capacities(problem, surface, choices)
        found, index = capacities.nan_to_num(-1.0).max(1)
        reflection = choices[index].where((found > best)[:, None], reflection)
        best, bound = best.maximum(found), bound.maximum(bounds.amax(1))
    return reflection, bound
