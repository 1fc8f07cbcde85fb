"""One draw of a geometry, and the power that a signal brings to each place in it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec import problems
from torchsec.channels.geometry import links_in
from torchsec.channels.scenario import Scenario, derive_seed
from torchsec.core.errors import InputError
from torchsec.core.linalg import abs2
from torchsec.study.design.signals import Signal, kind_of, mean_power

# For a surface with two sides, the field that gives the side of each link's receivers.
_SIDES = {"h_ris_users": "side", "h_ris_eve": "eve_side"}
_POINTS_AT_A_TIME = 2048


class Site(NamedTuple):
    """The link of each channel, and each node's members [count, 3]."""

    links: dict[str, Any]
    positions: dict[str, Tensor]

    @classmethod
    def of(cls, scenario: Scenario, problem: Any, seed: int, instance: int) -> "Site | None":
        """For the problem that the scenario drew with this seed. None unless one geometry gives all its channels."""
        links = {name: x for name, x in links_in(scenario).items() if getattr(problem, name) is not None}
        fields = kind_of(problem).fields
        others = [
            x for name, x in problem.field_tensors().items() if name in fields.keys() - links and fields[name].is_link
        ]
        if len({link.stream for link in links.values()}) != 1 or any(x.any() for x in others):
            return None
        first = next(iter(links.values()))
        places = {
            name: first.geometry.positions(name, tuple(problem.batch_shape), derive_seed(seed, first.stream))
            for name in first.geometry.nodes
        }
        return cls(links, {name: x.reshape(-1, *x.shape[-2:])[instance] for name, x in places.items()})

    def leaving(self, node: str) -> dict[str, Any]:
        return {name: link for name, link in self.links.items() if link.ends[1] == node}

    def sender(self, signal: Signal) -> str:
        for name in (name for name in signal.channels if name in self.links):
            return self.links[name].ends[1]
        raise InputError(f"problem: no link of the geometry carries the {signal.label}")

    def receivers(self) -> list[str]:
        return [name for name in dict.fromkeys(x.ends[0] for x in self.links.values()) if not self.leaving(name)]


def _coefficients(problem: Any, x: Any) -> Tensor | None:
    """Those of a surface, [sides, N]."""
    parts = [part for part, axes in zip(x, problem.solution_axes.values(), strict=True) if axes[-1:] == ("N",)]
    return parts[0].reshape(-1, parts[0].shape[-1]) if len(parts) == 1 and parts[0].is_complex() else None


class Coverage:
    """One signal's power over the noise. It arrives directly and through any surface, and the two add in amplitude."""

    def __init__(self, site: Site, problem: Any, x: Any, signal: Signal) -> None:
        self.site, self.problem, self.sender = site, problem, site.sender(signal)
        self.direct, self.covariance = site.leaving(self.sender), signal.covariance
        if signal.sender is not None:
            own = torch.arange(len(site.positions[self.sender])) == signal.sender
            self.covariance = torch.kron(own.double().diag(), signal.covariance.contiguous())
        self.noise = next((getattr(problem, name) for name in ("noise", "noise_dest") if name in problem.fields), 1.0)
        self.reflected: dict[str, Any] = {}
        # From the sender to what leaves each element of the surface, [sides, N, n].
        self.through = torch.zeros(1, 0, len(self.covariance), dtype=torch.complex128)
        hops = [name for name, link in self.direct.items() if site.leaving(link.ends[0])]
        if hops and signal.channels[0] != "h_sd":
            if len(hops) > 1 or (coefficients := _coefficients(problem, x)) is None:
                raise InputError("problem: a floor plan can follow one surface, with one complex variable along N")
            self.reflected = site.leaving(self.direct.pop(hops[0]).ends[0])
            self.through = coefficients[..., None] * self._actual(hops[0]).flatten(0, 1)

    def _actual(self, name: str) -> Tensor:
        return self.site.links[name].by_receiver(getattr(self.problem, name))

    def at_nodes(self) -> dict[str, Tensor]:
        """What each member [count] of a node really gets, as a mean over its antennas."""
        channels: dict[str, Tensor] = {}
        for name, link in (self.direct | self.reflected).items():
            h = self._actual(name)
            if name in self.reflected:
                is_two_sided = issubclass(kind_of(self.problem), problems.StarRisDownlink)
                h = h @ self.through[getattr(self.problem, _SIDES[name]).long() if is_two_sided else 0]
            channels[link.ends[0]] = channels.get(link.ends[0], 0) + h
        return {node: mean_power(h, self.covariance).mean(1) / self.noise for node, h in channels.items()}

    def at_points(self, points: Tensor) -> Tensor:
        """[sides, P]: what one antenna at each point [P, 3] gets, as a mean over its own scattering.

        It has the path loss and the Rician factors of the first receivers.
        """
        return torch.cat([self._at(part) for part in points.split(_POINTS_AT_A_TIME)], 1) / self.noise

    def _at(self, points: Tensor) -> Tensor:
        identity = torch.eye(len(self.covariance), dtype=torch.complex128).expand(len(self.through), -1, -1)
        sight, scattered = 0, 0
        for links, sent in ((self.direct, identity), (self.reflected, self.through)):
            for link in list(links.values())[:1]:
                mean, variance = link.towards(points, self.site.positions[link.ends[1]])
                sight = sight + mean @ sent
                scattered = scattered + mean_power(sent, self.covariance) @ variance.T
        return mean_power(torch.as_tensor(sight), self.covariance) + scattered


def steering_vectors(angles: Tensor, places: Tensor) -> Tensor:
    """[angles, n], from broadside, for elements at these places along the array in half wavelengths."""
    return torch.exp(1j * torch.pi * angles.sin()[:, None] * places)


def direction_of(row: Tensor) -> float | None:
    """The angle of a channel [n] that is nearly a steering vector. With few antennas any channel might seem so."""
    angles = torch.linspace(-torch.pi / 2, torch.pi / 2, 1801, dtype=torch.float64)
    fits = abs2(steering_vectors(angles, torch.arange(len(row))).conj() @ (row + 0j)) / (len(row) * abs2(row).sum())
    return angles[fits.argmax()].item() if len(row) >= 4 and fits.max() > 0.98 else None
