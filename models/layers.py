"""The small networks that the models share. They work in double precision, as the solvers do."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import torch
from torch import Tensor, nn

from torchsec.core.linalg import safe_divide
from torchsec.core.tree import spread


def linear(inputs: int, outputs: int, *, zero: bool = False) -> nn.Linear:
    layer = nn.Linear(inputs, outputs, dtype=torch.float64)
    if zero:
        nn.init.zeros_(layer.weight)
        nn.init.zeros_(layer.bias)
    return layer


def schedule(layers: int, first: float, last: float | None = None) -> nn.Parameter:
    """One learned number for each layer."""
    return nn.Parameter(torch.linspace(first, first if last is None else last, layers, dtype=torch.float64))


def soft_log(x: Tensor) -> Tensor:
    """A logarithm as a feature: about −1 to 1 over four decades, and finite at zero."""
    return (x + 1e-6).log() / 4


def softly_within(x: Tensor, limit: float) -> Tensor:
    return limit * (x / limit).tanh()


class Cell(nn.Module):
    """A recurrent network that every member of a set shares, so that neither their order nor their number matters.

    Its outputs start at zero, so an untrained model is the plain iteration that it corrects.
    """

    def __init__(self, features: int, context: int, width: int, outputs: int, layers: int) -> None:
        super().__init__()
        self.read, self.surroundings = linear(features + width, width), linear(context, width)
        self.think = linear(width, width)
        self.clock = nn.Parameter(torch.zeros(layers, width, dtype=torch.float64))
        self.heads = nn.ModuleList(linear(width, outputs, zero=True) for _ in range(layers))

    def forward(self, layer: int, features: list[Tensor], hidden: Tensor, *contexts: Tensor) -> tuple[Tensor, Tensor]:
        """The new hidden state, and the outputs along axis 0. The contexts broadcast against the members."""
        seen = torch.stack(torch.broadcast_tensors(*features), -1)
        mixed = self.read(torch.cat([seen, hidden], -1))
        blocks = self.surroundings.weight.chunk(len(contexts), 1)
        for context, weight in zip(contexts, blocks, strict=True):
            mixed = mixed + nn.functional.linear(context, weight, self.surroundings.bias + self.clock[layer])
        hidden = nn.functional.silu(self.think(nn.functional.silu(mixed))).add(hidden, alpha=0.5)
        return hidden, self.heads[layer](hidden).movedim(-1, 0)


_IS_STEADIED = ContextVar("is_steadied", default=False)


@contextmanager
def steadying_gradients() -> Iterator[None]:
    """Within this, a model may trade the true gradient in its weights for one that trains better."""
    token = _IS_STEADIED.set(True)
    try:
        yield
    finally:
        _IS_STEADIED.reset(token)


def is_steadied() -> bool:
    return _IS_STEADIED.get()


def observed(features: Tensor) -> Tensor:
    """What a network sees of its own iteration. In training, no gradient flows back through that."""
    return features.detach() if is_steadied() else features


def _evened(keeps_scale: bool, gradient: Tensor) -> Tensor:
    gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
    sizes = gradient.flatten(1).norm(dim=1)
    typical = sizes.where(sizes > 0, torch.nan).nanmedian().nan_to_num(0.0)
    return safe_divide(gradient * typical if keeps_scale else gradient, spread(sizes.maximum(typical), gradient))


def steering(outputs: Tensor, keeps_scale: bool = False) -> Tensor:
    """What a network does to its iteration. In training, each instance's gradient is capped at the median length.

    Unless it `keeps_scale`, that length then becomes 1. Otherwise instances on a knife's edge, and the first layers,
    would drown the rest in noise. But scaling up the gradient of outputs that hardly matter only adds noise.
    """
    if is_steadied() and outputs.requires_grad:
        outputs.register_hook(partial(_evened, keeps_scale))
    return outputs
