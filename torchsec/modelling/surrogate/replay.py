"""Running a function of one instance on a batch, as the plain operations that it was once seen to make.

That spares `torch.func` its bookkeeping at each call, and leaves nothing that `torch.export` cannot follow.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.modelling.instance import example, tracing
from torchsec.modelling.recording import Recorder
from torchsec.modelling.surrogate.batch_last import BatchLast
from torchsec.modelling.surrogate.taping import is_recording


class Replayed:
    """The function takes and returns tensors. It must not branch on their values."""

    def __init__(self, function: Callable[..., Sequence[Tensor]]) -> None:
        self.function = function
        self._recorded: dict[Any, Callable[..., tuple[Tensor, ...]]] = {}

    def _record(self, batches: Sequence[Tensor]) -> Callable[..., tuple[Tensor, ...]]:
        with tracing(device := batches[0].device, uses_transforms=True):
            pairs = [example((2, *x.shape[:-1]), x.is_complex(), device, k).to(x.dtype) for k, x in enumerate(batches)]
            inputs = [x[0].clone() for x in pairs]
            # Without this, torch takes a determinant's slope from its LU factors, which have no gradient.
            with torch.enable_grad(), (recorder := Recorder.again({str(k): x for k, x in enumerate(inputs)})):
                outputs = list(self.function(*inputs))
            replay = BatchLast(recorder.graph(outputs), len(inputs)).function
            found = replay(*(x.movedim(0, -1) for x in pairs))
            # A branch inside one of torch's derivatives, or a fault in a batching rule, would go unnoticed.
            for replayed, direct in zip(found, self.function(*(x[1] for x in pairs)), strict=True):
                size = float(direct.nan_to_num(0.0, 0.0, 0.0).abs().sum())
                if not (replayed[..., 1].isclose(direct, 1e-4, 1e-7 * size) | ~direct.isfinite()).all():
                    raise InputError(
                        "problem: its statement has an operation that torch cannot differentiate in a batch"
                    )
            return replay

    def batch_last(self, *batches: Tensor) -> tuple[Tensor, ...]:
        """For arguments and results whose batch axis comes last."""
        key = tuple((x.shape[:-1], x.dtype) for x in batches)
        if key not in self._recorded:
            self._recorded[key] = self._record(batches)
        return self._recorded[key](*batches)

    def __call__(self, *batches: Tensor) -> tuple[Tensor, ...]:
        if is_recording():
            return tuple(x[None] for x in self.function(*(x[0] for x in batches)))
        return tuple(x.movedim(-1, 0).contiguous() for x in self.batch_last(*(x.movedim(0, -1) for x in batches)))
