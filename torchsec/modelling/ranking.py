"""Sorted entries, eigenvalues and singular values, as differences between sums of the k largest.

Each such sum is convex, and is one kink. Where a statement weighs the ranks, the sums that it does not need cancel.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.linalg import trace
from torchsec.modelling import operations
from torchsec.modelling.graph import Node, along_last, as_outputs, call
from torchsec.modelling.recording import Recorder

# Each sum has a weight for every entry, so a long list that is wanted whole stays with torch's own sort.
_MOST_SUMS = 64


def _numbered(source: Tensor) -> np.ndarray:
    return np.arange(source.shape[0] * source.shape[1]).reshape(source.shape[:2])


def _by_rows(places: np.ndarray, axes: Any, keepdim: bool) -> tuple[np.ndarray, list[int]]:
    rows, shape = along_last(torch.from_numpy(places.copy()), axes, keepdim)
    return np.sort(rows.numpy(), 1), shape


class Ranked(NamedTuple):
    """A tensor whose entry at the place r·n + k is the one in row r of the source that has k others above it."""

    source: Tensor  # lists [rows, n], or Hermitian matrices [rows, n, n]
    places: np.ndarray

    @classmethod
    def of_lists(cls, x: Tensor, axis: int, descending: bool, count: int) -> "Ranked":
        """The first `count` in that order."""
        last = x.movedim(axis, -1)
        source = last.reshape(-1, last.shape[-1])
        places = _numbered(source).reshape(last.shape)[..., :: 1 if descending else -1][..., :count]
        return cls(source, np.moveaxis(places, -1, axis))

    @classmethod
    def of_eigenvalues(cls, matrices: Tensor) -> "Ranked":
        source = matrices.reshape(-1, *matrices.shape[-2:]).to(torch.complex128)
        return cls(source, _numbered(source).reshape(matrices.shape[:-1])[..., ::-1])

    @classmethod
    def of_singular_values(cls, x: Tensor) -> "Ranked":
        """They are the largest eigenvalues of [[0, X], [Xᴴ, 0]]."""
        rows, columns = x.shape[-2:]
        corner = torch.nn.functional.pad(x, (rows, 0, 0, columns))
        source, places = cls.of_eigenvalues(corner + corner.mH)
        return cls(source, places[..., ::-1][..., : min(rows, columns)])

    def moved(self, recorder: Recorder, node: Node, arguments: Sequence[Any]) -> list["Ranked"]:
        """For each output of an operation that rearranges it. None of them, if its indices are not constants."""
        if len(list(node.operands())) > 1:
            return []
        with recorder.paused():
            places = torch.tensor(self.places.copy(), device=self.source.device)
            results = as_outputs(call(node, (places, *arguments[1:]), {}))
            return [self._replace(places=x.numpy(force=True)) for x in results]

    def extreme(self, sign: int, axes: Any, keepdim: bool) -> "Ranked | None":
        places, shape = _by_rows(self.places, axes, keepdim)
        if (places[:, 0] // self.source.shape[1] != places[:, -1] // self.source.shape[1]).any():
            return None
        return self._replace(places=places[:, 0 if sign > 0 else -1].reshape(shape))

    def total(self, rewriter: Any, axes: Any, keepdim: bool) -> Tensor | None:
        """If each sum is over neighbouring ranks of one row."""
        places, shape = _by_rows(self.places, axes, keepdim)
        if (np.diff(places) != 1).any() or (places[:, 1:] % self.source.shape[1] == 0).any():
            return None
        return self._sums(rewriter, places[:, 0].reshape(shape), places.shape[1])

    def entries(self, rewriter: Any) -> Tensor | None:
        return self._sums(rewriter, self.places, 1)

    def _sums(self, rewriter: Any, places: np.ndarray, length: int) -> Tensor | None:
        """Of so many ranks from each place on. Those near the bottom count from there, which keeps their digits."""
        size, (rows, ranks) = self.source.shape[1], np.divmod(places, self.source.shape[1])
        if is_low := ranks.size and size - ranks.min() < ranks.max() + length:
            ranks = size - length - ranks
        counts = np.union1d(ranks, ranks + length)
        if not 0 < len(counts) <= _MOST_SUMS:
            return None
        source = -self.source if is_low else self.source
        sums = [_top(rewriter, source, int(count)) for count in counts]
        upper, lower = (np.searchsorted(counts, x) * len(source) + rows for x in (ranks + length, ranks))
        found = _picked(sums, upper) - _picked(sums, lower)
        return -found if is_low else found


def _picked(sums: Sequence[Tensor], places: np.ndarray) -> Tensor:
    used, order = np.unique(places // len(sums[0]), return_inverse=True)
    index = np.ravel(order.reshape(places.shape) * len(sums[0]) + places % len(sums[0]))
    return torch.cat([sums[k] for k in used])[torch.tensor(index)].reshape(places.shape)


def _top(rewriter: Any, source: Tensor, count: int) -> Tensor:
    """Of each row."""
    if not count:
        return source.real.new_zeros(len(source))
    if count == source.shape[1]:
        return source.sum(1) if source.ndim == 2 else trace(source)
    if source.ndim == 3:
        return rewriter.recorder.whole(operations.top_eigenvalues, source, count)
    return rewriter.extreme(1, source, 1) if count == 1 else rewriter.recorder.whole(operations.top_sum, source, count)
