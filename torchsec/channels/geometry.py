"""Channels from positions in metres: named nodes, and the links between them."""

import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchsec.channels.distributions import Distribution
from torchsec.channels.node import Node
from torchsec.channels.scenario import derive_seed
from torchsec.core.errors import InputError, check_number, unknown
from torchsec.core.fields import Field, convert
from torchsec.core.units import parse_quantity

# A link's axes, in order: the end that each belongs to (0 receives), and what it counts there.
_SLOTS = ((0, "count"), (1, "count"), (0, "antennas"), (1, "antennas"))


class Geometry:
    """Named nodes, from which links are drawn. The links of a `Scenario` share one layout in each draw.

    Args:
        nodes: a `Node` for each name, or its arguments, or just its position.
        wavelength: in metres. It sets the phase of each line of sight. Antennas are half a wavelength apart.

    Example:
        >>> geometry = Geometry({"alice": Node([0, 0], antennas=4), "bob": Node([50, 0], antennas=2, radius=5)})
        >>> geometry.link("alice", "bob", exponent=3).sample(100).shape
        torch.Size([100, 2, 4])
    """

    def __init__(self, nodes: Mapping[str, Any], wavelength: float = 0.1) -> None:
        if not isinstance(nodes, Mapping) or not nodes:
            raise InputError(f"nodes: expected a mapping from names to nodes, got {nodes!r:.60}")
        self.nodes = {str(name): Node.of(f"node {name!r}", given) for name, given in nodes.items()}
        self.wavelength = check_number("wavelength", wavelength, above=0)
        fixed = {name: node.position for name, node in self.nodes.items() if node.is_fixed}
        for (first, here), (second, there) in itertools.combinations(fixed.items(), 2):
            if (together := (here[:, None] == there).all(2)).any():
                point = ", ".join(f"{x:g}" for x in here[together.any(1)][0].tolist())
                raise InputError(f"nodes: {first!r} and {second!r} stand at one point, ({point})")

    def link(
        self,
        source: str,
        target: str,
        exponent: float = 2.0,
        reference_loss: str = "30 dB",
        k_factor: float | str = 0.0,
    ) -> Distribution:
        """The channel from `source` to `target`, whose mean power at d metres is d^−exponent / reference_loss.

        Its axes are the target's count, the source's, the target's antennas and the source's, as far as those were
        given. A `Scenario` fits them to the field. Distances below 1 m count as 1 m.

        Args:
            source, target: the nodes' names.
            exponent: the path-loss exponent.
            reference_loss: the loss at 1 m, like "30 dB".
            k_factor: the Rician factor, linear or in dB: 0 for Rayleigh fading, and `inf` for a line of sight alone.
        """
        return _Link(self, source, target, exponent, reference_loss, k_factor)

    def positions(self, name: str, batch: tuple[int, ...], seed: int) -> Tensor:
        """Where a node's members stand, [..., count, 3], in the draws of a link with this seed."""
        return self.nodes[name].place(batch, torch.Generator().manual_seed(derive_seed(seed, "node", name)))


class _Link(Distribution):
    stream = "geometry"

    def __init__(self, geometry: Geometry, source: str, target: str, exponent: Any, loss: Any, k_factor: Any) -> None:
        for name in (source, target):
            if name not in geometry.nodes:
                raise unknown("node", name, geometry.nodes)
        if source == target:
            raise InputError(f"link: both ends are {source!r}; a link joins two nodes")
        quantity = parse_quantity(loss) if isinstance(loss, str) else None
        if quantity is None or not quantity[1] or not 1 <= quantity[0] < math.inf:
            raise InputError(f"reference_loss: expected a loss in dB that is not negative, like '30 dB', got {loss!r}")
        self.geometry, self.ends, self.loss = geometry, (target, source), quantity[0]
        self.exponent = convert("exponent", Field("target"), exponent).item()
        is_pure = str(k_factor).strip(". ").lower() == "inf"
        self.scattered_share = 0.0 if is_pure else 1 / (1 + convert("k_factor", Field("budget"), k_factor).item())
        self.slots = tuple(k for k in range(4) if self._length(k) is not None)
        self.noise: float | None = 1.0

    def _length(self, slot: int) -> int | None:
        end, kind = _SLOTS[slot]
        return getattr(self.geometry.nodes[self.ends[end]], kind)

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _with_nodes(self, nodes: Mapping[str, Node]) -> Self:
        return self._with(geometry=Geometry(self.geometry.nodes | dict(nodes), self.geometry.wavelength))

    def for_field(self, name: str, field: Field, noise: float | None) -> Self:
        if field.kind != "channel" or field.role != "amplitude":
            raise InputError(f"{name}: a link of a geometry gives complex amplitudes, which this field does not hold")
        needed = {k for k in range(4) if (self._length(k) or 1) > 1}

        def fit(slots: tuple[int, ...]) -> int:
            """By convention an axis of antennas has a name that starts with N, and the transmitter's is Nt."""
            pairs = list(zip(field.axes, slots, strict=True))
            kinds = sum(axis.startswith("N") == (k >= 2) for axis, k in pairs)
            return 8 * sum(self._length(k) is not None for k in slots) + 2 * kinds + (("Nt", 3) in pairs)

        if not (choices := [x for x in itertools.combinations(range(4), len(field.axes)) if needed <= set(x)]):
            listed = ", ".join(f"{self.ends[_SLOTS[k][0]]}'s {_SLOTS[k][1]}" for k in sorted(needed))
            raise InputError(f"{name}: has the axes [{', '.join(field.axes)}], which cannot hold {listed}")
        if noise is None and self.geometry.nodes[self.ends[0]].noise is not None:
            raise InputError(f"noise: must be one number, since node {self.ends[0]!r} has a noise level of its own")
        return self._with(slots=max(choices, key=fit), noise=noise)

    def resized(self, axes: Sequence[str], sizes: Mapping[str, int]) -> Self:
        nodes = dict(self.geometry.nodes)
        for axis, slot in zip(axes, self.slots, strict=True):
            if axis in sizes:
                name = self.ends[_SLOTS[slot][0]]
                nodes[name] = nodes[name].resized(f"node {name!r}", _SLOTS[slot][1], sizes[axis])
        return self._with_nodes(nodes)

    def coordinates(self) -> list[str]:
        return [f"{name}.{axis}" for name in self.geometry.nodes for axis in "xyz"]

    def moved(self, places: Mapping[str, float]) -> Self:
        nodes = dict(self.geometry.nodes)
        for key in set(places) & set(self.coordinates()):
            nodes[key[:-2]] = nodes[key[:-2]].moved("xyz".index(key[-1]), places[key])
        return self._with_nodes(nodes)

    def draw(self, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
        seed, (target, source) = generator.initial_seed(), (self.geometry.nodes[name] for name in self.ends)
        here, there = (self.geometry.positions(name, batch, seed) for name in self.ends)
        path = here[..., :, None, :] - there[..., None, :, :]
        distance = path.norm(dim=-1, keepdim=True)
        # A plane wave, in half wavelengths from each array's first element.
        arriving, leaving = (path / distance @ node.offsets().T for node in (target, source))
        delay = 2 * distance[..., None] / self.geometry.wavelength + arriving[..., :, None] - leaving[..., None, :]
        fading = torch.Generator().manual_seed(derive_seed(seed, "link", *self.ends))
        scattered = torch.randn(delay.shape, generator=fading, dtype=torch.complex128)
        mixed = (1 - self.scattered_share) ** 0.5 * torch.exp(
            -1j * math.pi * delay
        ) + self.scattered_share**0.5 * scattered
        sensitivity = target.gain
        if target.noise is not None and self.noise is not None:
            sensitivity = sensitivity * self.noise / target.noise
        gain = (sensitivity[:, None] * source.gain)[..., None] * distance.clamp(min=1) ** -self.exponent / self.loss
        channel = gain.sqrt()[..., None] * mixed
        return channel.reshape(batch + tuple(channel.shape[k - 4] for k in self.slots))
