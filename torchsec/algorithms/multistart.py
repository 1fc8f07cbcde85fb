"""The one search over many starts: draw them, refine them in stages, and keep the best of each instance."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsec.core.tree import best_rows, take

T = TypeVar("T")


class Stage(NamedTuple):
    """`refine` maps the candidates to better ones and their losses. Then each instance keeps its best `keep`."""

    refine: Callable[[Any], tuple[Any, Tensor]]
    keep: int = 1


def draw(seed: int | torch.Generator, like: Tensor, *shape: int) -> Tensor:
    """Normal draws of the dtype of `like`. All instances share them, so that an answer ignores its batch."""
    generator = torch.Generator().manual_seed(seed) if isinstance(seed, int) else seed
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


def search(candidates: T, instances: int, stages: Iterable[Stage]) -> T:
    """The survivors of all stages. Candidates are tensors [instances·starts, ...], each instance's in a row."""
    for refine, keep in stages:
        candidates, losses = refine(candidates)
        candidates = take(candidates, best_rows(losses.detach().view(instances, -1), keep))
    return candidates


def best(candidates: T, instances: int, losses: Tensor, keep: int = 1) -> T:
    """Each instance's best of candidates that are finished already."""
    return search(candidates, instances, [Stage(lambda finished: (finished, losses), keep)])
