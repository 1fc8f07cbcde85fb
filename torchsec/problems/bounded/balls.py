"""The errors of all uncertain fields as one real vector, each of whose parts lies in a unit ball."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Split:
    """One field's entries among its balls. `apart` are the places of the axes whose indices each have one."""

    name: str
    shape: tuple[int, ...]
    apart: tuple[int, ...]
    is_complex: bool

    @property
    def order(self) -> list[int]:
        return [*self.apart, *(k for k in range(len(self.shape)) if k not in self.apart)]

    @property
    def count(self) -> int:
        return math.prod(self.shape[k] for k in self.apart)

    @property
    def size(self) -> int:
        """The real numbers in one ball."""
        return math.prod(self.shape[k] for k in self.order[len(self.apart) :]) * (1 + self.is_complex)

    def by_ball(self, x: Tensor) -> Tensor:
        """From [B, *shape] to [B, count, entries]."""
        return x.permute(0, *(1 + k for k in self.order)).reshape(
            len(x), self.count, self.size // (1 + self.is_complex)
        )

    def as_field(self, u: Tensor) -> Tensor:
        """From [..., count, size] to [..., *shape]."""
        rank, entries = u.ndim - 2, torch.complex(u[..., ::2], u[..., 1::2]) if self.is_complex else u
        ordered = entries.reshape((*u.shape[:rank], *(self.shape[k] for k in self.order)))
        return ordered.permute((*range(rank), *(rank + self.order.index(k) for k in range(len(self.shape)))))

    def error(self, u: Tensor, radii: Tensor, shaping: Tensor | None) -> Tensor:
        """From points [..., count, size] of the unit balls."""
        error = self.as_field(u * radii[..., None])
        return error if shaping is None else (error[..., None] * shaping).sum(-2)

    def numbers(self) -> np.ndarray:
        """Of each entry's ball."""
        numbered = torch.arange(self.count, dtype=torch.float64, device="cpu")[:, None].expand(-1, self.size)
        return self.as_field(numbered).real.long().numpy()


class Balls(NamedTuple):
    """Of a flat batch, with an entry for each uncertain field."""

    splits: tuple[Split, ...]
    estimates: tuple[Tensor, ...]
    radii: tuple[Tensor, ...]  # [B, count]
    shapings: tuple[Tensor | None, ...]  # [B, *shape, the last axis again]

    @property
    def width(self) -> int:
        return sum(x.count * x.size for x in self.splits)

    def errors(self, u: Tensor) -> dict[str, Tensor]:
        """[B, S, ...] for each field, from [B, S, width]."""
        parts = zip(self.splits, u.split([x.count * x.size for x in self.splits], 2), *self[2:], strict=True)
        return {
            x.name: x.error(
                own.unflatten(2, (x.count, x.size)), radii[:, None], None if shaping is None else shaping[:, None]
            )
            for x, own, radii, shaping in parts
        }

    def fields(self, u: Tensor) -> dict[str, Tensor]:
        pairs = zip(self.errors(u).items(), self.estimates, strict=True)
        return {name: estimate[:, None] + error for (name, error), estimate in pairs}
