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
from torchsec.channels.scenario import Scenario, derive_seed
from torchsec.core.errors import InputError, ReadingWarning, check_number, unknown, warn
from torchsec.core.fields import NOT_NEGATIVE, Field, convert
from torchsec.core.units import parse_quantity
from torchsec.problems.pilots.prior import Mixture

# A link's axes, in order: the end that each belongs to (0 receives), and what it counts there.
_SLOTS = ((0, "count"), (1, "count"), (0, "antennas"), (1, "antennas"))
# The end that each of these axes belongs to, wherever it stands in a field.
_ENDS = {"Nt": 1, "Nr": 0, "Nb": 0, "Ne": 0, "Np": 0}
# These count receivers that do not cooperate.
_RECEIVER_COUNTS = ("I", "K", "P")
# What a draw takes for each entry, with its temporaries.
_ENTRY_BYTES = 112
# A prior covers a region with so many points. It takes more where each also stands for a phase of the line of sight.
_POINTS, _POINTS_WITH_PHASES = 512, 2048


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
        # A copy with moved or resized nodes is still the same site.
        self._site = object()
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
        distance_phase: bool = True,
    ) -> Distribution:
        """The channel from `source` to `target`, whose mean power at d metres is d^−exponent / reference_loss.

        Its axes are the target's count, the source's, the target's antennas and the source's, as far as those were
        given. A `Scenario` fits them to the field. Distances below 1 m count as 1 m.

        Args:
            source, target: the nodes' names.
            exponent: the path-loss exponent.
            reference_loss: the loss at 1 m, like "30 dB".
            k_factor: the Rician factor, linear or in dB: 0 for Rayleigh fading, and `inf` for a line of sight alone.
            distance_phase: whether the line of sight turns with the distance. If not, its phase is zero between the
                first elements, as many papers have it.
        """
        if not isinstance(distance_phase, bool):
            raise InputError(f"distance_phase: expected true or false, got {distance_phase!r}")
        return _Link(self, source, target, exponent, reference_loss, k_factor)._with(distance_phase=distance_phase)

    def positions(self, name: str, batch: tuple[int, ...], seed: int) -> Tensor:
        """Where a node's members stand, [..., count, 3], in the draws of a link with this seed."""
        return self.nodes[name].place(batch, torch.Generator().manual_seed(derive_seed(seed, "node", name)))


class _Link(Distribution):
    stream = "geometry"
    distance_phase = True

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
        self.exponent = convert("exponent", NOT_NEGATIVE, exponent).item()
        is_pure = str(k_factor).strip(". ").lower() == "inf"
        self.scattered_share = 0.0 if is_pure else 1 / (1 + convert("k_factor", Field("budget"), k_factor).item())
        self.slots = tuple(k for k in range(4) if self._length(k) is not None)
        self.noise: float | None = 1.0
        self.fading_labels: tuple[str, ...] = self.ends

    def _length(self, slot: int) -> int | None:
        end, kind = _SLOTS[slot]
        return getattr(self.geometry.nodes[self.ends[end]], kind)

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _with_nodes(self, nodes: Mapping[str, Node]) -> Self:
        geometry = Geometry(self.geometry.nodes | dict(nodes), self.geometry.wavelength)
        geometry._site = self.geometry._site
        return self._with(geometry=geometry)

    def for_field(self, name: str, field: Field, noise: float | None) -> Self:
        if field.kind != "channel" or field.role != "amplitude":
            raise InputError(f"{name}: a link of a geometry gives complex amplitudes, which this field does not hold")
        slots, target = self._slots_for(name, tuple(map(str, field.axes))), self.ends[0]
        if self.geometry.nodes[target].noise is not None:
            if field.passive:
                raise InputError(f"{name}: ends at something that adds no noise, so node {target!r} can have none")
            if noise is None and field.limit is None:
                raise InputError(f"noise: must be one number, since node {target!r} has a noise level of its own")
        for axis, slot in list(zip(field.axes, slots, strict=True))[:-1]:
            if axis in _RECEIVER_COUNTS and slot == 2 and (self._length(slot) or 1) > 1:
                message = f"{name}: each antenna of {target!r} counts as a receiver of its own; give `count` for that"
                warn(message, ReadingWarning)
        # A limit on what arrives is in watts, whatever the noise there.
        return self._with(slots=slots, noise=noise if field.limit is None else None)

    def _slots_for(self, name: str, axes: tuple[str, ...]) -> tuple[int, ...]:
        """Since y = H x, the first of several axes is the receiver's and the last the transmitter's."""
        ends = {0: 0, len(axes) - 1: 1} if len(axes) > 1 else {}
        if any(_ENDS.get(axes[place], end) != end for place, end in ends.items()):
            ends = {place: 1 - end for place, end in ends.items()}
        ends |= {place: _ENDS[axis] for place, axis in enumerate(axes) if axis in _ENDS}
        needed = {k for k in range(4) if (self._length(k) or 1) > 1}

        def fit(slots: tuple[int, ...]) -> int:
            """By convention an axis of antennas has a name that starts with N."""
            kinds = sum(axis.startswith("N") == (k >= 2) for axis, k in zip(axes, slots, strict=True))
            return 8 * sum(self._length(k) is not None for k in slots) + kinds

        orders = itertools.permutations(range(4), len(axes))
        choices = [x for x in orders if needed <= set(x) and all(_SLOTS[x[k]][0] == end for k, end in ends.items())]
        if not choices:
            listed = ", ".join(f"{self.ends[_SLOTS[k][0]]}'s {_SLOTS[k][1]}" for k in sorted(needed))
            raise InputError(f"{name}: has the axes [{', '.join(axes)}], which cannot hold {listed}")
        return max(choices, key=fit)

    def beside(self, name: str, earlier: Sequence[Distribution]) -> Self:
        links = [other for other in earlier if isinstance(other, _Link)]
        own = [other for other in links if other.geometry._site is self.geometry._site]
        stream = own[0].stream if own else f"{_Link.stream} of {name}" if links else _Link.stream
        is_repeated = any(other.ends == self.ends for other in own)
        return self._with(stream=stream, fading_labels=self.ends + (name,) * is_repeated)

    def noise_scale(self) -> Tensor | None:
        own = self.geometry.nodes[self.ends[0]].noise
        return None if own is None or self.noise is None else self.noise / own

    def draw_bytes(self) -> int:
        return _ENTRY_BYTES * math.prod(self._length(k) or 1 for k in range(4))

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

    def _paths(self, here: Tensor, there: Tensor) -> tuple[Tensor, Tensor]:
        """For the target and the source at these positions: the line of sight at a mean power of 1, and that power.

        Both have the four axes of `_SLOTS`.
        """
        target, source = (self.geometry.nodes[name] for name in self.ends)
        path = here[..., :, None, :] - there[..., None, :, :]
        distance = path.norm(dim=-1, keepdim=True)
        # A plane wave, in half wavelengths from each array's first element.
        arriving, leaving = (path / distance @ node.offsets().T for node in (target, source))
        travelled = 2 * distance[..., None] / self.geometry.wavelength * self.distance_phase
        delay = travelled + arriving[..., :, None] - leaving[..., None, :]
        sensitivity = target.gain if (scale := self.noise_scale()) is None else target.gain * scale
        gain = (sensitivity[:, None] * source.gain)[..., None] * distance.clamp(min=1) ** -self.exponent / self.loss
        return (1 - self.scattered_share) ** 0.5 * torch.exp(-1j * math.pi * delay), gain[..., None]

    def _order(self) -> list[int]:
        """All four slots, with the field's own first."""
        return [*self.slots, *(k for k in range(4) if k not in self.slots)]

    def _in_slots(self, channel: Tensor) -> Tensor:
        rank, order = channel.ndim - 4, self._order()
        channel = channel.permute(*range(rank), *(k - 4 for k in order))
        return channel.reshape(channel.shape[: rank + len(self.slots)])

    def by_receiver(self, channel: Tensor) -> Tensor:
        """One draw as [the target's members, their antennas, all the source's antennas]."""
        whole = channel.reshape(channel.shape + (1,) * (4 - channel.ndim))
        return whole.permute(*map(self._order().index, (0, 2, 1, 3))).flatten(2)

    def towards(self, points: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance [P, all the source's antennas] of the link to one plain antenna at each point."""
        sight, gain = self._with_nodes({self.ends[0]: Node([0, 0], radius=1)})._paths(points, source)
        return (gain.sqrt() * sight).flatten(1), self.scattered_share * gain.expand(sight.shape).flatten(1)

    def draw(self, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
        seed = generator.initial_seed()
        sight, gain = self._paths(*(self.geometry.positions(name, batch, seed) for name in self.ends))
        fading = torch.Generator().manual_seed(derive_seed(seed, "link", *self.fading_labels))
        scattered = torch.randn(sight.shape, generator=fading, dtype=torch.complex128)
        return self._in_slots(gain.sqrt() * (sight + self.scattered_share**0.5 * scattered))

    @property
    def points(self) -> int:  # type: ignore[override]
        if self.geometry.nodes[self.ends[0]].is_fixed:
            return 1
        return _POINTS_WITH_PHASES if self.distance_phase and self.scattered_share < 1 else _POINTS

    def gaussian_mixture(self, points: int) -> Mixture:
        target, source = (self.geometry.nodes[name] for name in self.ends)
        if target.noise is not None:
            raise InputError(f"node {self.ends[0]!r} has a noise level of its own, which would scale its pilots too")
        if not source.is_fixed or (self._length(1) or 1) > 1 or not (target.is_fixed or self.slots[0] == 0):
            raise InputError("only receivers with one antenna each may have a region, and one node must send")
        shares = torch.quasirandom.SobolEngine(3, True, 0).draw(1 if target.is_fixed else points, dtype=torch.float64)
        sight, gain = self._paths(target.at(shares[:, None].expand(-1, target.count or 1, -1)), source.position)
        mean, variance = (self._in_slots(x).transpose(0, 1) for x in (gain.sqrt() * sight, gain.expand(sight.shape)))
        cause = None if target.is_fixed else (self.geometry._site, self.ends[0])
        return Mixture(mean, self.scattered_share * variance[..., 0], cause)


def links_in(scenario: Scenario) -> dict[str, _Link]:
    return {name: x for name, x in scenario.distributions.items() if isinstance(x, _Link)}
