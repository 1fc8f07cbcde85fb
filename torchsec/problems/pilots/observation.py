"""What the transmitter receives."""

import numpy as np
import torch
from torch import Tensor


def random_phases(frames: int, elements: int) -> Tensor:
    """[F, N]. More frames or elements leave the first ones as they were."""
    turns = np.stack([np.random.default_rng(frame).random(elements) for frame in range(frames)])
    return torch.from_numpy(np.exp(2j * np.pi * turns))


def noiseless(phases: Tensor, h: Tensor, h_ris: Tensor | None, h_ris_users: Tensor | None) -> Tensor:
    """Each user's effective channel in each frame, [..., F, I, Nt]."""
    direct = h[..., None, :, :].to(phases.dtype)
    if h_ris is None or h_ris_users is None:
        return direct.expand(*h.shape[:-2], len(phases), *h.shape[-2:])
    reflected = (h_ris_users[..., None, :, :] * phases[:, None]).flatten(-3, -2) @ h_ris.to(phases.dtype)
    return direct + reflected.unflatten(-2, (len(phases), -1))
