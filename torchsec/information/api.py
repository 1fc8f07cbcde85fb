"""The public information measures: checked, in bits, and for any batch shape."""

import math
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms.gqmp.function import MatrixFunction
from torchsec.core.device import require_memory
from torchsec.core.errors import InputError, check_count, check_seed
from torchsec.core.fields import Field, as_tensor, batch_shape, broadcast, check_finite
from torchsec.core.first_order import first_order_only
from torchsec.core.linalg import gram, orthonormal_span
from torchsec.core.matrices import semidefinite
from torchsec.core.problem import with_precision
from torchsec.core.spectral import eigenvalues
from torchsec.core.transforms import uncompiled
from torchsec.information.alphabet import constellation_points
from torchsec.information.finite import Finite
from torchsec.information.gaussian import error_root, gaussian_information
from torchsec.information.nodes import SAMPLES, rule_bytes
from torchsec.information.sampling import Estimate, sample_information
from torchsec.information.terms import correlation_root, faded_channel, known_channel


def _matrices(name: str, given: Any) -> tuple[Tensor, torch.dtype]:
    """In complex double precision, and the real precision that they came in."""
    tensor = as_tensor(name, given)
    check_finite(name, tensor)
    if tensor.ndim < 2 or 0 in tensor.shape[-2:]:
        raise InputError(f"{name}: expected matrices [..., rows, columns], got shape {tuple(tensor.shape)}")
    return tensor.to(torch.complex128), tensor.dtype.to_real()


def _finite(channel: Tensor, constellation: Any, samples: int, seed: int) -> Finite | None:
    points, checked = (
        constellation_points(constellation),
        (check_count("samples", samples, 2), check_seed("seed", seed)),
    )
    if points is None:
        return None
    if min(channel.shape[-2:]) > 2:
        require_memory(rule_bytes(min(channel.shape[-2:]), samples), "samples: their average", "Use fewer")
    return Finite(points, channel.shape[-1], *checked)


def _narrowed(channel: Tensor) -> Tensor:
    """With more outputs than streams, only the span of the columns carries information."""
    if channel.shape[-2] <= max(channel.shape[-1], 2):
        return channel
    return orthonormal_span(channel.detach()).mH @ first_order_only(channel)


@uncompiled
def mutual_information(
    channel: Any, constellation: Any = "gaussian", *, samples: int = SAMPLES, seed: int = 0
) -> Tensor:
    """I(x; y) in bits for y = M x + n, with n ~ CN(0, I) and independent, equally likely symbols of unit energy.

    Args:
        channel: M = H P / sqrt(noise), [..., outputs, streams].
        constellation: `"gaussian"`, `"bpsk"`, `"qpsk"`, `"8psk"`, `"16qam"`, or your own points.
        samples: the number of noise draws, where both outputs and streams exceed two. Otherwise quadrature is used.
        seed: fixes those draws.

    Example:
        >>> round(mutual_information([[1.0]], "bpsk").item(), 3)
        0.721
    """
    channel, dtype = _matrices("channel", channel)
    measure = _finite(channel, constellation, samples, seed)
    nats = gaussian_information(channel) if measure is None else measure.information(_narrowed(channel))
    return (nats / math.log(2)).to(dtype)


@uncompiled
def mmse_matrix(channel: Any, constellation: Any = "gaussian", *, samples: int = SAMPLES, seed: int = 0) -> Tensor:
    """E[(x − E[x|y])(x − E[x|y])ᴴ], [..., streams, streams]. It is the gradient in Mᴴ M of the information in nats."""
    channel, dtype = _matrices("channel", channel)
    measure = _finite(channel, constellation, samples, seed)
    return with_precision(gram(error_root(channel)) if measure is None else measure.mmse(_narrowed(channel)), dtype)


def _receivers(receivers: Any) -> int | Tensor:
    if isinstance(receivers, Integral):
        return check_count("receivers", int(receivers), 1)
    return eigenvalues(semidefinite("receivers", receivers).to(torch.complex128)).relu()


def channel_function(channel: Any, streams: int, constellation: Any = "gaussian") -> MatrixFunction:
    """The information in bits through H X, for H [..., outputs, n], as a GQMP function of X [n, streams]."""
    columns = range(check_count("streams", streams, 1))
    return known_channel(_matrices("channel", channel)[0], constellation_points(constellation), columns)


def fading_function(correlation: Any, receivers: Any, streams: int, constellation: Any = "gaussian") -> MatrixFunction:
    """`fading_information` as a function of the precoder X [n, streams], for a `GQMProgram`."""
    correlation = semidefinite("correlation", correlation).to(torch.complex128)
    columns = range(check_count("streams", streams, 1))
    return faded_channel(correlation, _receivers(receivers), constellation_points(constellation), columns)


def _checked_pair(precoder: Any, correlation: Any, receivers: Any) -> tuple[Tensor, Tensor, torch.dtype]:
    (precoder, dtype), correlation = _matrices("precoder", precoder), semidefinite("correlation", correlation)
    if correlation.shape[-1] != precoder.shape[-2]:
        raise InputError(
            f"correlation: is for {correlation.shape[-1]} antennas, but precoder has {precoder.shape[-2]} rows"
        )
    gains = _receivers(receivers)
    given = {"precoder": precoder, "correlation": correlation}
    given |= {"receivers": gains[..., None]} if isinstance(gains, Tensor) else {}
    batch_shape(dict.fromkeys(given, Field("data", ("rows", "columns"))), given)
    return precoder, correlation.to(precoder), dtype


@uncompiled
def fading_information(precoder: Any, correlation: Any, receivers: Any, constellation: Any = "gaussian") -> Tensor:
    """The approximate mean information in bits through Φ^½ G Θ^½ P for Rayleigh G, in Jin et al.'s closed form.

    For one message among several, subtract this at the other messages' columns from it at all columns. For
    Gaussian input it is the mean over 256 fixed quasi-random channels.

    Args:
        precoder: P / sqrt(noise), [..., Nt, streams].
        correlation: the transmit correlation Θ, [..., Nt, Nt].
        receivers: the number of uncorrelated receive antennas, or their correlation Φ, [..., Nr, Nr].
        constellation: as for `mutual_information`.
    """
    precoder, correlation, dtype = _checked_pair(precoder, correlation, receivers)
    return fading_function(correlation, receivers, precoder.shape[-1], constellation).value(precoder).to(dtype)


@uncompiled
def average_information(
    precoder: Any,
    correlation: Any,
    receivers: Any,
    constellation: Any = "gaussian",
    *,
    samples: int = 20_000,
    seed: int = 0,
) -> Estimate:
    """What `fading_information` approximates, by Monte Carlo: its `mean` and `standard_error` in bits."""
    (precoder, correlation, dtype), gains = _checked_pair(precoder, correlation, receivers), _receivers(receivers)
    root = correlation_root(correlation) @ precoder
    gains = gains if isinstance(gains, Tensor) else root.real.new_ones(gains)
    batch = broadcast(root.shape[:-2], gains.shape[:-1])
    root, gains = (
        root.expand(*batch, -1, -1).reshape(-1, *root.shape[-2:]),
        gains.expand(*batch, -1).reshape(-1, gains.shape[-1]),
    )
    count, seed = check_count("samples", samples, 2), check_seed("seed", seed)
    drawn = sample_information(root, gains, constellation_points(constellation), count, seed)
    return Estimate(*(part.reshape(batch).to(dtype) for part in Estimate.of(drawn)))
