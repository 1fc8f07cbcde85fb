"""What one instance's solution sends, as a covariance for each message and for the noise."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec import problems
from torchsec.core.errors import InputError
from torchsec.core.linalg import abs2, outer
from torchsec.core.origin import is_ours
from torchsec.modelling import Complex, Covariance
from torchsec.problems.robust.model import RobustModel

_NAMES = {"beams": "message", "covariance": "message", "precoder": "message", "noise_covariance": "artificial noise"}


class Signal(NamedTuple):
    label: str
    covariance: Tensor  # [n, n], over its sender's antennas
    # The channels that may leave its sender. The first leads to those for whom it is meant.
    channels: tuple[str, ...]
    # Which of several transmitters sends it.
    sender: int | None = None

    @property
    def is_noise(self) -> bool:
        return "noise" in self.label


def kind_of(problem: Any) -> Any:
    return getattr(problem, "wrapped", type(problem))


def signals(problem: Any, x: Any) -> list[Signal]:
    """For a problem and a solution without batch axes. Those that are silent are left out."""
    kind = kind_of(problem)
    is_relay = issubclass(kind, RobustModel | problems.AFRelay | problems.DFRelay | problems.CooperativeJamming)
    found = list((_from_helpers if is_relay else _from_an_array)(problem, x))
    if not found:
        raise InputError(
            f"problem: the solution of {problem.name} has no beam to draw. That needs a Complex or Covariance variable "
            "whose last axis is Nt"
        )
    powers = [signal.covariance.diagonal().real.sum() for signal in found]
    return [signal for signal, power in zip(found, powers, strict=True) if power > 1e-9 * max(powers)]


def _of_beam(beam: Tensor) -> Tensor:
    return outer(beam[..., None] + 0j)


def _from_helpers(problem: Any, x: Any) -> Iterator[Signal]:
    kind, second_hop = kind_of(problem), ("h_rd", "h_re")
    if issubclass(kind, RobustModel):
        relay = x.relay_matrix + 0j
        yield Signal("message", x.source_power * _of_beam(relay @ problem.h_sr), second_hop)
        yield Signal("forwarded noise", problem.noise_relay * outer(relay), second_hop)
        yield Signal("artificial noise", x.noise_covariance + 0j, second_hop)
    elif issubclass(kind, problems.AFRelay):
        gains = x.weights / (problem.source_power * abs2(problem.h_sr) + problem.noise).sqrt()
        yield Signal("message", problem.source_power * _of_beam(gains * problem.h_sr), second_hop)
        yield Signal("forwarded noise", (problem.noise * abs2(gains) + 0j).diag(), second_hop)
    elif issubclass(kind, problems.DFRelay):
        yield Signal("message", _of_beam(x.weights), second_hop)
    else:
        yield Signal("message", problem.source_power.view(1, 1) + 0j, ("h_sd", "h_se"))
        yield Signal("jamming noise", _of_beam(x.weights), second_hop)


def _covariances(problem: Any, name: str, part: Tensor) -> Tensor | None:
    """Those of a part of the solution, [..., n, n], or None if it is not sent."""
    kind = kind_of(problem)
    variable = getattr(kind, "variables", {}).get(name)
    if name == "precoder" and is_ours(problem.solution_type):
        return outer(part + 0j)
    antennas = "chains" if issubclass(kind, problems.HybridDownlink) else "Nt"
    antennas = "antennas" if issubclass(kind, problems.MovableAntennas) else antennas
    if not isinstance(variable, Complex | Covariance) or variable.axes[-1:] != (antennas,):
        return None
    return part + 0j if isinstance(variable, Covariance) else _of_beam(part)


def _from_an_array(problem: Any, x: Any) -> Iterator[Signal]:
    kind = kind_of(problem)
    channels = tuple(name for name, field in kind.fields.items() if field.is_link and field.axes[-1:] == ("Nt",))
    has_senders = issubclass(kind, problems.Interference | problems.CognitiveMimo)
    for name, part in x._asdict().items():
        if (each := _covariances(problem, name, part)) is None:
            continue
        each = x.analog @ each @ x.analog.mH if issubclass(kind, problems.HybridDownlink) else each
        each = each.sum(0) if issubclass(kind, problems.OFDMWiretap) else each
        each = each.reshape(-1, *each.shape[-2:])
        for index, covariance in enumerate(each):
            label = _NAMES.get(name, name.replace("_", " ")) + f" {index + 1}" * (len(each) > 1)
            yield Signal(label, covariance, channels, index if has_senders else None)


def mean_power(rows: Tensor, covariance: Tensor) -> Tensor:
    """What each row [..., n] of a channel receives."""
    rows = rows.to(torch.complex128)
    return ((rows @ covariance) * rows.conj()).sum(-1).real.clamp(min=0)
