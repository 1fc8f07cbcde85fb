"""ln|det M| is concave only where M is semidefinite, so a bound needs the proof that it always is.

For M = M₀ + Φ(x·xᴴ), it is enough that M₀ and the Choi matrix of each block's Φ are semidefinite.
"""

import numpy as np

from torchsec.modelling.determinants import is_semidefinite
from torchsec.modelling.lifted.atoms import LogDeterminant
from torchsec.modelling.lifted.instances import Instances

_ROUNDING = 1e-12


def _is_positive_map(atoms: LogDeterminant, entries: np.ndarray) -> np.ndarray:
    """From each entry's matrix [entries + 1, B, n, n] in real coordinates, which come in pairs."""
    forms = atoms.matrices(entries)
    same, crossed = forms[:, ::2, ::2], forms[:, ::2, 1::2]
    misfit = abs(forms[:, 1::2, 1::2] - same) + abs(forms[:, 1::2, ::2] + crossed)
    is_circular = misfit.max((1, 2, 3, 4)) <= _ROUNDING * abs(forms).max((1, 2, 3, 4))
    size = same.shape[1] * atoms.size
    either = ((same + x * crossed).transpose(0, 1, 3, 2, 4).reshape(-1, 1, size, size) for x in (1j, -1j))
    return np.asarray(is_circular & np.logical_or(*map(is_semidefinite, either)))


def _is_definite(instances: Instances, atoms: LogDeterminant, entries: np.ndarray) -> np.ndarray:
    form, rows = instances.form, {x: row for row, x in enumerate(instances.form.sums)}
    own = np.array([rows.get(x, -1) for x in entries[:-1]])
    if (own < 0).any() or np.isin(form.term_sums[:-1], own).any():
        return np.zeros(instances.size, bool)
    found = is_semidefinite(atoms.matrices(instances.offsets[np.r_[own, 0]])[:, None])
    for block, coordinates in enumerate(form.coordinates):
        matrices = np.zeros((len(entries), instances.size, len(coordinates), len(coordinates)))
        for pieces in (x for x in instances.blocks.pieces if x.block == block):
            for entry, k in zip(*np.nonzero(own[:, None] == pieces.sums), strict=True):
                matrices[entry][:, pieces.support[:, None], pieces.support] = pieces.of(instances.matrices)[:, k]
        if matrices.any():
            found &= len(coordinates) % 2 == 0 and _is_positive_map(atoms, matrices)
    return found


def has_definite_matrices(instances: Instances) -> np.ndarray:
    determinants = [x for x in instances.form.atoms if isinstance(x, LogDeterminant)]
    proofs = [_is_definite(instances, x, entries) for x in determinants for entries in x.arguments.T]
    return np.asarray(np.all([np.ones(instances.size, bool), *proofs], 0))
