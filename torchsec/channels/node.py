"""A node of a geometry: where it stands, and its array."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchsec.core.errors import InputError, check_count
from torchsec.core.fields import NOT_NEGATIVE, Field, convert


def _points(name: str, given: Any, kind: Any = "number") -> Tensor:
    """Points [·, 3], from (x, y) or (x, y, z)."""
    points = convert(name, Field(kind, decibels=False), given).detach().double().cpu()
    if points.ndim not in (1, 2) or points.shape[-1] not in (2, 3) or not points.numel():
        raise InputError(f"{name}: expected (x, y) or (x, y, z) in metres, got {given!r:.60}")
    return torch.nn.functional.pad(points.reshape(-1, points.shape[-1]), (0, 3 - points.shape[-1]))


class Node:
    """A transmitter, a receiver or a surface, or `count` of one kind.

    Args:
        position: (x, y) or (x, y, z) in metres, or a list with one for each member. With a region, its centre.
        antennas: the size of a linear array, or (rows, columns) for an upright planar one.
        count: how many such nodes there are, such as several users or eavesdroppers.
        radius: draw each position uniformly from a horizontal disc of this radius.
        box: draw it from a box with sides of these lengths instead.
        direction: along which the array lies, or a planar array's rows. By default, the y axis.
        gain: a power gain on all its links, linear or like "3 dB". A list gives one for each member.
        noise: its own noise level, like "-90 dBm", or a list. Its channels are scaled to the problem's `noise`.

    Example:
        >>> Node([40, 10], count=3, radius=5, noise=["-90 dBm", "-90 dBm", "-100 dBm"]).count
        3
    """

    def __init__(
        self,
        position: Any,
        *,
        antennas: int | Sequence[int] | None = None,
        count: int | None = None,
        radius: float = 0.0,
        box: Sequence[float] | None = None,
        direction: Sequence[float] = (0, 1, 0),
        gain: Any = 1.0,
        noise: Any = None,
    ) -> None:
        self.position, self.radius = _points("position", position), convert("radius", NOT_NEGATIVE, radius).item()
        self.box = _points("box", (0, 0) if box is None else box, "target")[0]
        if self.radius and box is not None:
            raise InputError("radius, box: give one region, not both")
        shape = [1, antennas] if not isinstance(antennas, Sequence) else list(antennas)
        if len(shape) != 2:
            raise InputError(f"antennas: expected a number or (rows, columns), got {antennas!r}")
        self.rows = check_count("antennas", shape[0], 1)
        self.antennas = None if antennas is None else self.rows * check_count("antennas", shape[1], 1)
        along = _points("direction", direction)[0]
        if not along.any() or (self.rows > 1 and along[2] != 0):
            raise InputError(f"direction: must not be zero, and is horizontal for a planar array; got {direction}")
        self.direction = along / along.norm()
        self.gain = convert("gain", Field("budget"), gain).double().cpu().flatten()
        self.noise = None if noise is None else convert("noise", Field("noise"), noise).double().cpu().flatten()
        listed = max(len(x) for x in self._by_member().values())
        self.count = (listed if listed > 1 else None) if count is None else check_count("count", count, 1)
        self._check_members()

    @classmethod
    def of(cls, label: str, given: Any) -> "Node":
        try:
            return given if isinstance(given, Node) else cls(**given) if isinstance(given, Mapping) else cls(given)
        except (InputError, TypeError) as error:
            raise InputError(f"{label}: {str(error).removeprefix('Node.__init__() ')}") from None

    def _by_member(self) -> dict[str, Tensor]:
        return {name: x for name in ("position", "gain", "noise") if (x := getattr(self, name)) is not None}

    def _check_members(self, label: str = "") -> None:
        for name, values in self._by_member().items():
            if len(values) not in (1, self.count or 1):
                raise InputError(f"{label}{name}: has {len(values)} entries, but there are {self.count or 1} members")

    @property
    def is_fixed(self) -> bool:
        return not self.radius and not self.box.any()

    def resized(self, label: str, kind: str, length: int) -> Self:
        """With another `count`, or number of `antennas`. A planar array keeps its rows, and fills column by column."""
        changed = copy.copy(self)
        setattr(changed, kind, length)
        changed._check_members(f"{label}: ")
        return changed

    def moved(self, axis: int, place: float) -> Self:
        """With its first member at this coordinate. The others keep their distance."""
        changed = copy.copy(self)
        changed.position = self.position.clone()
        changed.position[:, axis] = self.position[:, axis] - self.position[0, axis] + place
        return changed

    def offsets(self) -> Tensor:
        """Each element's place [antennas, 3] in half wavelengths."""
        index = torch.arange(self.antennas or 1)[:, None]
        return index // self.rows * self.direction + index % self.rows * self.direction.new_tensor([0, 0, 1])

    def place(self, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return self.at(torch.rand((*batch, self.count or 1, 3), generator=generator, dtype=torch.float64))

    def at(self, shares: Tensor) -> Tensor:
        """The members' positions [..., count, 3] for uniform numbers between 0 and 1."""
        angle = 2 * math.pi * shares[..., 0]
        disc = self.radius * shares[..., 1:2].sqrt() * torch.stack([angle.cos(), angle.sin(), 0 * angle], -1)
        return self.position + disc + self.box * (shares - 0.5)
