"""What a transmitter knows of its channels before any pilot: a mixture of Gaussians, one for each position."""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.linalg import abs2
from torchsec.core.problem import Problem
from torchsec.core.transforms import outside_transforms

LINKS = {
    "h": ("I", "Nt"),
    "h_eve": ("K", "Nt"),
    "h_ris": ("N", "Nt"),
    "h_ris_users": ("I", "N"),
    "h_ris_eve": ("K", "N"),
}


class Mixture(NamedTuple):
    """Each row of a channel takes one of P equally likely components, and is then CN(mean, variance·I)."""

    mean: Tensor  # [rows, P, n]
    variance: Tensor  # [rows, P]
    # Links that name one cause, such as a node's position, take the same component.
    cause: Any = None


class Receivers(NamedTuple):
    """Their direct and reflected links. There is one row where all are alike."""

    direct: Tensor  # [rows, P, Nt]
    direct_variance: Tensor  # [rows, P]
    reflected: Tensor  # [rows, P, N]
    reflected_variance: Tensor  # [rows, P]
    # What one element adds to the channel: its mean, on the first antenna, and its variance there and on each other.
    cascade: Tensor  # [rows, P, N]
    scattered: Tensor  # [rows, P, 2]
    # Whether the direct link has a mean.
    sees_transmitter: bool


class Channels(NamedTuple):
    """The prior in a basis of the antennas whose first vector points at the surface: h @ basis is a channel there.

    Without a surface, there is one element that nothing reaches.
    """

    users: Receivers
    eves: Receivers | None
    basis: Tensor  # [Nt, Nt]
    # The mean of h_ris has this first column, and no other.
    arriving: Tensor  # [N]
    arriving_variance: Tensor


class Prior:
    """The distributions of a scenario's links."""

    def __init__(self, distributions: Mapping[str, Any]) -> None:
        self.distributions, self._tables = dict(distributions), dict[Any, Channels]()
        few = {name: self._mixture(name, 4) for name in self.distributions}
        if "h_ris" in few and few["h_ris"].mean.shape[1] > 1:
            raise InputError("prior: h_ris must join a transmitter and a surface that stand at fixed points")
        for pair in (("h", "h_ris_users"), ("h_eve", "h_ris_eve")):
            if len({few[x].cause for x in pair if x in few} - {None}) > 1:
                raise InputError(f"prior: {' and '.join(pair)} must end at the same node")
        self.sizes = {axis: n for name, x in few.items() for axis, n in zip(LINKS[name], x.mean.shape[::2])}  # noqa: B905
        self._alike = {
            axis: _are_alike(*(part for name, x in few.items() if LINKS[name][0] == axis for part in x[:2]))
            for axis in ("I", "K")
        }
        self.has_alike_users = self._alike["I"]
        self.points = max(x.points for x in self.distributions.values())
        numbers = b"".join(part.numpy().tobytes() for x in few.values() for part in x[:2])
        self._digest = hashlib.sha256(repr((list(few), self.points)).encode() + numbers).hexdigest()[:16]

    @classmethod
    def of(cls, given: Any, fields: Mapping[str, Any]) -> "Prior":
        """From a scenario, or a distribution for each link."""
        if isinstance(given, Prior):
            return given
        found = getattr(given, "distributions", given)
        if not isinstance(found, Mapping) or not all(hasattr(x, "gaussian_mixture") for x in found.values()):
            raise InputError(f"prior: expected a scenario, or a distribution for each channel; got {given!r:.60}")
        for name in (name for name in LINKS if name in found and name not in fields):
            raise InputError(f"prior: has a distribution for {name}, unlike the problem")
        return cls({name: found[name].for_field(name, fields[name], 1.0) for name in LINKS if name in found})

    def __repr__(self) -> str:
        return f"Prior({self._digest})"

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tables": {}}

    def _mixture(self, name: str, points: int) -> Mixture:
        with torch.device("cpu"), torch.inference_mode(False), outside_transforms():
            try:
                return self.distributions[name].gaussian_mixture(points)
            except InputError as error:
                raise InputError(f"prior: {name}: {error}") from None

    def check(self, sizes: Mapping[str, int]) -> None:
        """A shorter axis keeps its first entries. Receivers that are all alike may be any number."""
        for axis, size in self.sizes.items():
            if sizes[axis] > size and not self._alike.get(axis):
                raise InputError(f"prior: has {axis}={size}, but the problem has {axis}={sizes[axis]}")

    def channels(self, problem: Problem, fineness: float = 1.0) -> Channels:
        """For this problem's sizes. A region is covered by `fineness` times its usual number of points."""
        key = tuple(problem.sizes.get(axis) for axis in ("I", "K", "N", "Nt")), problem.device, fineness
        if key not in self._tables:
            with torch.device("cpu"), torch.inference_mode(False), outside_transforms():
                self._tables[key] = self._channels(problem.sizes, max(round(fineness * self.points), 1), problem.device)
        return self._tables[key]

    def _channels(self, sizes: Mapping[str, int], points: int, device: torch.device) -> Channels:
        links = {}
        for name in self.distributions:
            (mean, variance, _), (rows, length) = self._mixture(name, points), (sizes[x] for x in LINKS[name])
            links[name] = Mixture(mean[:rows, :, :length].to(device), variance[:rows].to(device))
        nothing = Mixture(links["h"].mean.new_zeros(1, 1, 1), links["h"].variance.new_zeros(1, 1))
        surface = links.get("h_ris", nothing._replace(mean=0 * links["h"].mean[:1, :1]))
        # Each device would complete the basis in its own way, and so turn the posterior's draws.
        basis = torch.linalg.svd(surface.mean[:, 0].cpu())[2].mH.resolve_conj().to(device)
        arriving = surface.mean[:, 0] @ basis
        if arriving[:, 1:].norm() > 1e-9 * arriving.norm():
            raise InputError("prior: the mean of h_ris must have rank one, as a line of sight has")

        def receivers(direct: str, reflected: str) -> Receivers:
            parts = (links[direct].mean @ basis, links[direct].variance, *links.get(reflected, nothing)[:2])
            shape = 1 if _are_alike(*parts) else len(parts[0]), max(x.shape[1] for x in parts)
            mean, variance, onward, spread = (x[: shape[0]].expand(*shape, *x.shape[2:]).contiguous() for x in parts)
            across = surface.variance.mean() * (abs2(onward).mean(2) + spread)
            scattered = torch.stack([across + spread * abs2(arriving[:, 0]).mean(), across], 2)
            return Receivers(mean, variance, onward, spread, onward * arriving[:, 0], scattered, bool(mean.any()))

        eves = receivers("h_eve", "h_ris_eve") if "h_eve" in links else None
        return Channels(receivers("h", "h_ris_users"), eves, basis, arriving[:, 0].clone(), surface.variance.mean())


def _are_alike(*tables: Tensor) -> bool:
    return all(bool((x == x[:1]).all()) for x in tables)
