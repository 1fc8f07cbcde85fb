"""The secure downlink from antennas that can be placed."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.fields import Field
from torchsec.modelling import Complex, Covariance, Real, at_least
from torchsec.modelling.constraints import Constraint
from torchsec.problems.downlink import NOISE, POWER, Downlink


class MovableAntennas(Downlink):
    """Maximise the secrecy sum rate over the beams and the positions of `antennas` antennas, in wavelengths.

        channels    h[i, n] = Σ_l h_paths[i, l]·exp(j2π·directions[i, l]·positions[n]),  and alike for the eavesdroppers
        subject to  Σ ‖beams[i]‖² + tr Z ≤ power,  positions in [0, region]² and at least `spacing` apart

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("movable-antennas").scenario().sample(2)
        >>> ts.solve(problem).solution.positions.shape
        torch.Size([2, 4, 2])
    """

    name = "movable-antennas"
    fields = {
        "h_paths": Field("channel", ("I", "L"), "gains of the paths to each user"),
        "directions": Field("data", ("I", "L", "xy"), "their direction cosines along x and y"),
        "h_eve_paths": Field("channel", ("K", "Le"), "gains of the paths to each eavesdropper"),
        "eve_directions": Field("data", ("K", "Le", "xy"), "their direction cosines"),
        "region": Field("number", (), "side of the square in which the antennas lie, in wavelengths"),
        "spacing": Field("number", (), "their least distance, in wavelengths"),
        "power": POWER,
        "noise": NOISE,
    }
    variables = {
        "beams": Complex("I", "antennas"),
        "noise_covariance": Covariance("antennas"),
        "positions": Real("antennas", "xy", low=0, high="region"),
    }

    def check(self) -> None:
        if self.sizes.get("xy") != 2 or self.directions.is_complex() or self.eve_directions.is_complex():
            raise InputError("directions, eve_directions: must be real, with x and y along the last axis")
        if (self.spacing < 0).any():
            raise InputError("spacing: must not be negative")

    def links(self, x: Any) -> tuple[Tensor, Tensor]:
        def response(gains: Tensor, directions: Tensor) -> Tensor:
            return (gains[:, None] @ torch.exp(1j * ((2 * math.pi * directions) @ x.positions.T)))[:, 0]

        return response(self.h_paths, self.directions), response(self.h_eve_paths, self.eve_directions)

    def constraints(self, x: Any) -> dict[str, Constraint]:
        first, second = torch.triu_indices(self.antennas, self.antennas, 1)
        distances = (x.positions[first] - x.positions[second]).square().sum(1)
        return super().constraints(x) | {"spacing": at_least(distances, self.spacing**2)}
