"""The projections, held to Moreau's decomposition and to finite differences."""

import numpy as np
import pytest

from torchsec.convex.cones import Cones

NONE = Cones(0, 0, [], [], 0, [])


def exponential_gap(r, s, t):
    return np.where(s > 1e-9, s * np.exp(r / s) - t, np.maximum(r, -t)).clip(min=-s)


def least_eigenvalue(rows):
    matrix, (i, j) = np.zeros((len(rows), 3, 3)), np.triu_indices(3)
    matrix[:, i, j] = matrix[:, j, i] = rows / np.where(i == j, 1, 2**0.5)
    return np.linalg.eigvalsh(matrix)[:, 0]


def power_gap(x, y, z):
    return np.maximum(abs(z) - abs(x) ** 0.3 * abs(y) ** 0.7, -np.minimum(x, y))


# For each cone: its length, and functions that are not positive on it and on its dual.
KINDS = {
    "second-order": (NONE._replace(second_order=[4]), 4, *[lambda v: np.linalg.norm(v[:, 1:], axis=1) - v[:, 0]] * 2),
    "semidefinite": (NONE._replace(semidefinite=[3]), 6, *[lambda v: -least_eigenvalue(v)] * 2),
    "exponential": (
        NONE._replace(exponential=1),
        3,
        lambda v: exponential_gap(*v.T),
        lambda v: exponential_gap(v[:, 0] - v[:, 1], -v[:, 0], v[:, 2]),
    ),
    "power": (NONE._replace(power=[0.3]), 3, lambda v: power_gap(*v.T), lambda v: power_gap(*(v / [0.3, 0.7, 1]).T)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_point_splits_into_orthogonal_parts_in_the_cone_and_its_polar(kind):
    cones, length, in_cone, in_dual = KINDS[kind]
    point, direction = np.random.default_rng(0).normal(size=(2, 2000, length))
    with np.errstate(all="ignore"):
        nearest, slope = cones.project(point)
        ahead, behind = (cones.project(point + step * direction)[0] for step in (1e-7, -1e-7))
        assert in_cone(nearest).max() < 1e-6 and in_dual(nearest - point).max() < 1e-4
    assert abs((nearest * (nearest - point)).sum(1)).max() < 1e-12
    np.testing.assert_allclose(slope @ direction.ravel(), (ahead - behind).ravel() / 2e-7, atol=1e-6)
