"""Mutual information for finite alphabets and Gaussian input: batched, differentiable, and in bits."""

from torchsec.information.api import (
    average_information,
    channel_function,
    fading_function,
    fading_information,
    mmse_matrix,
    mutual_information,
)
from torchsec.information.sampling import Estimate

__all__ = [
    "Estimate",
    "average_information",
    "channel_function",
    "fading_function",
    "fading_information",
    "mmse_matrix",
    "mutual_information",
]
