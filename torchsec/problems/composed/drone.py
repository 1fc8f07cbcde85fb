"""A drone that flies past its users, and serves one of them in each slot."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.fields import Field
from torchsec.modelling import Binary, Program, Real, at_most, equal
from torchsec.modelling.constraints import Constraint, Related
from torchsec.problems.downlink import NOISE, Downlink


class DroneTrajectory(Program):
    """Maximise the least of the users' mean secrecy rates, over a drone's path, its powers and its schedule.

        gain to a node  |h|² / (‖path[t] − its position‖² + height²)
        user i gets     the mean over t of schedule[t, i]·[log₂(1 + SNR_i[t]) − max_k log₂(1 + SNR_k[t])]
        subject to      ‖path[t + 1] − path[t]‖ ≤ stride,  path[0] = start,  path[−1] = end,  mean of powers ≤ power

    There are `slots` slots, and in each exactly one user is served. Lengths are in metres. A slot needs no positive
    part, since its power can be zero. See Zhang, Wu, Cui and Zhang, "Securing UAV communications via joint trajectory
    and power control".

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("drone").scenario({"slots": 12, "stride": 100}).sample(2)
        >>> ts.solve(problem).solution.schedule.shape
        torch.Size([2, 12, 3])
    """

    name = "drone-trajectory"
    fields = {
        "h": Field("channel", ("I",), "channel to each user at a distance of 1 m"),
        "h_eve": Field("channel", ("K",), "the same for each eavesdropper"),
        "users": Field("number", ("I", "xy"), "the users' positions on the ground"),
        "eves": Field("number", ("K", "xy"), "the eavesdroppers' positions"),
        "start": Field("number", ("xy",), "where the drone is in the first slot"),
        "end": Field("number", ("xy",), "where it is in the last"),
        "height": Field("number", (), "its height", signed=False),
        "stride": Field("number", (), "how far it can fly in one slot", signed=False),
        "power": Field("budget", (), "its mean transmit power"),
        "noise": NOISE,
    }
    variables = {"path": Real("slots", "xy"), "powers": Real("slots", low=0), "schedule": Binary("slots", "I", count=1)}
    axis_names = Downlink.axis_names
    value_name, value_unit = "least secrecy rate", "bit/s/Hz"

    def check(self) -> None:
        if self.slots < 2:
            raise InputError(f"slots: must be at least 2, got {self.slots}")

    def objective(self, x: Any) -> Tensor:
        def rates(h: Tensor, positions: Tensor) -> Tensor:
            squares = (x.path[:, None] - positions).square().sum(2) + self.height**2
            return (x.powers[:, None] * (h.abs().square() / self.noise) / squares).log1p() / math.log(2)

        secret = rates(self.h, self.users) - rates(self.h_eve, self.eves).amax(1, keepdim=True)
        return (x.schedule * secret).mean(0).amin()

    def constraints(self, x: Any) -> dict[str, Constraint | Related]:
        return {
            "speed": at_most(x.path.diff(dim=0).square().sum(1), self.stride**2),
            "ends": equal(x.path[[0, -1]], torch.stack([self.start, self.end])),
            "power": at_most(x.powers.mean(), self.power),
        }
