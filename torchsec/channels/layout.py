"""Power gains between nodes that are placed at random."""

from collections.abc import Mapping, Sequence
from typing import Self

import torch
from torch import Tensor

from torchsec.channels.distributions import Distribution
from torchsec.core.errors import check_choice, check_count

_LINKS = ("sd", "se", "jd", "je")


class UnitSquare(Distribution):
    """The gains Exp(1) / max(d², 0.01) of `OFDMAJamming`, for nodes that are uniform in the unit square.

    All four links drawn with one seed and the same sizes belong to one layout. A `Scenario` draws them that way.

    Args:
        link: `"sd"`, `"se"`, `"jd"` or `"je"`: from sources or jammers, to destinations or the eavesdropper.
        users: the number of source and destination pairs.
        jammers: the number of jammers.

    Example:
        >>> import torchsec as ts
        >>> ts.channels.UnitSquare("jd", users=10, jammers=5).sample(100, seed=1).shape
        torch.Size([100, 5, 10])
    """

    stream = "layout"

    def __init__(self, link: str, users: int, jammers: int) -> None:
        self.link = check_choice("link", link, _LINKS)
        self.users, self.jammers = check_count("users", users, 1), check_count("jammers", jammers, 1)

    def draw(self, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
        counts = [1, self.users, self.users, self.jammers]
        places = torch.view_as_complex(torch.rand(*batch, sum(counts), 2, generator=generator, dtype=torch.float64))
        eavesdropper, sources, destinations, jammers = places.split(counts, -1)
        spans = {
            "sd": sources - destinations,
            "se": sources - eavesdropper,
            "je": jammers - eavesdropper,
            "jd": jammers[..., None] - destinations[..., None, :],
        }
        fading = {link: torch.empty_like(span.real).exponential_(generator=generator) for link, span in spans.items()}
        return fading[self.link] / spans[self.link].abs().square().clamp(min=0.01)

    def draw_bytes(self) -> int:
        return 64 * (self.users + 1) * (self.jammers + 2)

    def resized(self, axes: Sequence[str], sizes: Mapping[str, int]) -> Self:
        return type(self)(self.link, sizes.get("Q", self.users), sizes.get("J", self.jammers))
