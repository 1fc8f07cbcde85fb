"""The independent parts of a Hessian, such as each user's beam. One probe then moves a coordinate of every part."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor


class Parts(NamedTuple):
    """C parts of s coordinates each. Shorter rows are filled with the index that is one past the last."""

    coordinates: Tensor  # [C, s], among all n
    places: Tensor  # [n]: of each coordinate among the C·s
    entries: Tensor  # [C, E]: the entries of the amplitudes that each part moves
    has_gaps: bool

    def gathered(self, x: Tensor, fill: float = 0.0) -> Tensor:
        """From [..., n] to [..., C, s]."""
        return _picked(x, self.coordinates, self.has_gaps, fill)

    def scattered(self, x: Tensor) -> Tensor:
        """And back, with zero outside the parts."""
        return _picked(x.flatten(-2), self.places, True)

    def among(self, is_kept: np.ndarray) -> "Parts":
        """With only some of the entries."""
        fill = int(is_kept.sum())
        numbers = np.append(np.where(is_kept, is_kept.cumsum() - 1, fill), fill)
        table = np.sort(numbers[self.entries.numpy(force=True)], 1)
        return self._replace(entries=self.entries.new_tensor(table[:, : (table < fill).sum(1).max(initial=1)]))

    def by_entry(self, pieces: list[Tensor]) -> Tensor:
        """From pieces [entries, ...] to [C, E, ...]."""
        joined = torch.cat([*pieces, pieces[0].new_zeros(1, *pieces[0].shape[1:])])
        return joined.index_select(0, self.entries.flatten()).unflatten(0, self.entries.shape)


def _picked(x: Tensor, places: Tensor, is_short: bool, fill: float = 0.0) -> Tensor:
    padded = torch.nn.functional.pad(x, (0, 1), value=fill) if is_short else x
    return padded.index_select(-1, places.flatten()).unflatten(-1, places.shape)


def _rows(labels: np.ndarray, count: int, members: np.ndarray, fill: int) -> np.ndarray:
    groups = [members[labels == label] for label in range(count)]
    width = max(1, *map(len, groups))
    return np.array([np.pad(x, (0, width - len(x)), constant_values=fill) for x in groups])


def parts_of(moving: np.ndarray, width: int, links: np.ndarray, cells: np.ndarray, device: torch.device) -> Parts:
    """Small parts share a row.

    Args:
        moving: the coordinates, out of `width`.
        links: the edges [2, L] of a graph whose vertices begin with the places in `moving`, and then the cells.
            A cell holds numbers that multiply each other.
        cells: each entry's cell.
    """
    size = max(len(moving) + cells.max(initial=-1), links.max(initial=0)) + 1
    graph = coo_array((np.ones(links.shape[1]), links), (size, size))
    labels = connected_components(graph, directed=False)[1]
    lengths = np.bincount(labels[: len(moving)], minlength=labels.max() + 1)
    rows, count, room = np.full(len(lengths), -1), 0, 0
    for label in np.flatnonzero(lengths):
        count, room = (count, room) if lengths[label] <= room else (count + 1, lengths.max())
        rows[label], room = count - 1, room - lengths[label]
    coordinates = _rows(rows[labels[: len(moving)]], count, moving, width)
    places = np.full(width + 1, coordinates.size)
    places[coordinates.flatten()] = np.arange(coordinates.size)
    entries = _rows(rows[labels[len(moving) + cells]], count, np.arange(len(cells)), len(cells))
    tensors = (torch.from_numpy(x).to(device) for x in (coordinates, places[:-1], entries))
    return Parts._make((*tensors, coordinates.size > len(moving)))
