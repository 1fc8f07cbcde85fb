"""The channel layouts of other simulators, as [..., receiver, receive antenna, transmit antenna].

Both use y = H x, as torchsec does, so nothing is conjugated.
"""

from typing import Any

import numpy as np
from torch import Tensor

from torchsec.core.errors import InputError, ReadingWarning, check_count, warn


def _as_array(channel: Any) -> Any:
    """Tensors stay tensors, and keep their gradient. Sionna RT gives the real and imaginary parts as a pair."""
    if isinstance(channel, tuple) and len(channel) == 2:
        return _as_array(channel[0]) + 1j * _as_array(channel[1])
    return channel if isinstance(channel, Tensor) else np.asarray(channel)


def _ordered(channel: Any, order: list[int]) -> Any:
    return channel.permute(order) if isinstance(channel, Tensor) else channel.transpose(order)


def from_sionna(channel: Any, transmitter: int | None = None) -> Any:
    """Sionna's frequency response as [batch, time step, subcarrier, receiver, Nr, Nt].

    Args:
        channel: [batch, num_rx, num_rx_ant, num_tx, num_tx_ant, num_time_steps, fft_size], as from
            `cir_to_ofdm_channel`. From `Paths.cfr` of Sionna RT it has no batch axis, and nor has the result. It may be
            a pair of real and imaginary parts, also stacked along a first axis.
        transmitter: which one to take, where there are several.
    """
    channel = _as_array(channel)
    # Saving Sionna RT's pair stacks its two parts. A channel itself is always complex.
    is_real = not (channel.is_complex() if isinstance(channel, Tensor) else np.iscomplexobj(channel))
    if is_real and channel.ndim in (7, 8) and len(channel) == 2:
        channel = channel[0] + 1j * channel[1]
    if channel.ndim not in (6, 7):
        raise InputError(
            "channel: expected Sionna's [batch, num_rx, num_rx_ant, num_tx, num_tx_ant, num_time_steps, fft_size], "
            f"with or without the batch axis; got shape {tuple(channel.shape)}"
        )
    count = channel.shape[-4]
    if (transmitter is None and count > 1) or check_count("transmitter", transmitter or 0) >= count:
        raise InputError(f"transmitter: the channel has {count}; choose one, counted from 0, or slice that axis")
    one = channel[..., transmitter or 0, :, :, :]
    return _ordered(one, [*range(one.ndim - 5), *(one.ndim - back for back in (2, 1, 5, 4, 3))])


def from_deepmimo(channel: Any, *, keep_blocked: bool = False) -> Any:
    """DeepMIMO's frequency-domain channels as [subcarrier, user, Nr, Nt], after a time axis if there is one.

    DeepMIMO divides each path's power by the number of subcarriers, and that scale is kept. So `power` is that of the
    whole band, spread evenly, and `noise` is that of one subcarrier.

    Args:
        channel: [n_users, n_rx_ant, n_tx_ant, n_subcarriers], perhaps with the time samples last.
        keep_blocked: DeepMIMO gives zeros to a user whom no path reaches. Such users are dropped with a warning,
            unless this is set: as receivers they have no rate, and as eavesdroppers they would flatter the rate.
    """
    channel = _as_array(channel)
    if channel.ndim not in (4, 5):
        raise InputError(
            f"channel: expected DeepMIMO's [n_users, n_rx_ant, n_tx_ant, n_subcarriers], got {tuple(channel.shape)}"
        )
    if not keep_blocked:
        is_reached = (channel != 0).reshape(len(channel), -1).any(1)
        blocked = [user for user, reached in enumerate(is_reached.tolist()) if not reached]
        if len(blocked) == len(channel):
            raise InputError("channel: every user's channel is zero, so no path reaches any of them")
        if blocked:
            listed = ", ".join(map(str, blocked[:8])) + ", ..." * (len(blocked) > 8)
            message = (
                f"Dropped {len(blocked)} of {len(channel)} DeepMIMO users, whom no path reaches ({listed}), so those "
                "after them have lower indices now. To keep all, use @deepmimo-all or keep_blocked=True."
            )
            warn(message, ReadingWarning)
        channel = channel[is_reached]
    return _ordered(channel, [*range(channel.ndim - 1, 2, -1), 0, 1, 2])
