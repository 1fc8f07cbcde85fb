"""Linear estimates of the channels, and the problem that trusts them.

Pilots tell the direct link and each element's cascade of two links, but not those two apart. So an estimate is a matrix
[1 + N, Nt] for each receiver, whose first row is the direct link, and [1, v] times it is the effective channel.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchsec.core.fields import Field
from torchsec.core.linalg import abs2, identity
from torchsec.modelling import Program
from torchsec.modelling.declaration import drop_shortcuts
from torchsec.problems.pilots.prior import Channels, Receivers


def _probes(phases: Tensor) -> Tensor:
    return torch.nn.functional.pad(phases, (1, 0), value=1.0)


def least_squares(phases: Tensor | None, received: Tensor) -> Tensor:
    """[B, I, 1 + N, Nt]. With too few frames it is the fit of least norm."""
    by_user = received.transpose(1, 2)
    return by_user.mean(2, keepdim=True) if phases is None else torch.linalg.pinv(_probes(phases)) @ by_user


def prior_mean(prior: Channels, group: Receivers) -> Tensor:
    """[rows, 1 + N, Nt]."""
    cascade = group.cascade.mean(1)[..., None] * identity(prior.basis)[0]
    return torch.cat([group.direct.mean(1, keepdim=True), cascade], 1) @ prior.basis.mH


def lmmse(prior: Channels, phases: Tensor, received: Tensor, noise: Tensor, is_joint: bool) -> Tensor:
    """[B, I, 1 + N, Nt]. Unless `is_joint`, one filter over the frames serves every antenna."""
    users, probes, eye = prior.users, _probes(phases), identity(received)
    mean = prior_mean(prior, users) @ prior.basis
    direct, cascade = (x - x.mean(1, keepdim=True) for x in (users.direct, users.cascade))
    seen = (direct[:, :, None] + (cascade @ phases.mT)[..., None] * eye[0]).conj() / direct.shape[1]
    # The covariance [rows, 1 + N, Nt, F, Nt] of the estimate with the pilots: first through the position.
    through = torch.einsum("rpt,rpfu->rtfu", direct, seen), torch.einsum("rpn,rpfu->rnfu", cascade, seen)
    cross = torch.cat([through[0][:, None], through[1][:, :, None] * eye[0, :, None, None]], 1)
    spread = users.reflected_variance.mean(1)[:, None, None]
    across = prior.arriving_variance * (abs2(users.reflected).mean(1)[..., None] + spread)
    variances = across + spread * abs2(prior.arriving)[:, None] * eye[0].real
    variances = torch.cat([users.direct_variance.mean(1)[:, None, None].expand(-1, 1, len(eye)), variances], 1)
    cross = cross + torch.einsum("rnt,fn,tu->rntfu", variances + 0j, probes.conj(), eye)
    if not is_joint:
        cross = torch.einsum("rnsfs,tu->rntfu", cross, eye) / len(eye)
    covariance = torch.einsum("gn,rntfu->rgtfu", probes, cross).flatten(3).flatten(1, 2)
    surprise = (received.transpose(1, 2) @ prior.basis - probes @ mean).flatten(2)[..., None]
    weights = torch.linalg.solve_ex(covariance + noise[:, None, None, None] * identity(covariance), surprise)[0]
    cross = cross.flatten(3).expand(weights.shape[1], -1, -1, -1)
    return (mean + torch.einsum("intk,bik->bint", cross, weights[..., 0])) @ prior.basis.mH


@cache
def _cascaded(kind: type[Program]) -> type[Program]:
    def links(self: Program, x: Any) -> tuple[Tensor, Tensor | None]:
        users = self.h + x.reflection @ self.cascade
        return users, None if self.h_eve is None else self.h_eve + x.reflection @ self.cascade_eve

    cascades = {
        "cascade": Field("channel", ("I", "N", "Nt")),
        "cascade_eve": Field("channel", ("K", "N", "Nt"), optional=True),
    }
    members = {"fields": {**kind.fields, **cascades}, "links": links, "__module__": kind.__module__}
    cascaded = type(kind)(kind.__name__, (kind,), members)  # type: ignore[misc]
    drop_shortcuts(cascaded, Program)
    return cascaded


def trusting(inner: Any, users: Tensor, eves: Tensor | None) -> Program:
    """`inner` with these estimates in place of its channels."""
    inner.h = users[:, :, 0]
    if inner.h_eve is not None:
        eves = (users.new_zeros(users.shape[2:]) if eves is None else eves).expand(len(users), inner.sizes["K"], -1, -1)
        inner.h_eve = eves[:, :, 0]
    if "h_ris" in inner.fields:
        inner.__class__ = _cascaded(inner.__class__)
        inner.cascade, inner.cascade_eve = users[:, :, 1:], None if eves is None else eves[:, :, 1:]
    return inner
