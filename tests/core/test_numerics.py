import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import close, randn, slopes
from torchsec.core.hermitian import Coordinates
from torchsec.core.search import attach_root, backtrack, first_crossing
from torchsec.core.spectral import eigenvalues, eigh, generalised_eigh, positive_part
from torchsec.core.units import parse_quantity


def test_a_matrix_function_has_the_right_gradient_at_repeated_eigenvalues():
    rotation = torch.linalg.qr(randn(2, 4, 4)).Q
    matrix = rotation @ torch.diag(torch.tensor([2.0, 2.0, -1.0, -1.0])).cdouble() @ rotation.mH
    close(*slopes(lambda x: (positive_part(x) * randn(4, 4, seed=3)).real.sum((1, 2)), [matrix]), 1e-8)


def test_eigenvectors_have_the_right_gradient():
    def function(x, y):
        values, vectors = generalised_eigh(x + x.mH, y @ y.mH + torch.eye(3))
        return values[:, 0] + vectors[:, 0, -1].abs() ** 2

    close(*slopes(function, [randn(2, 3, 3), randn(2, 3, 3, seed=1)]), 1e-8)


def test_nan_stays_in_its_instance():
    matrix = torch.stack([torch.full((3, 3), math.nan), torch.eye(3)]).double()
    for values in (eigh(matrix)[0], eigenvalues(matrix)):
        assert values[0].isnan().all() and (values[1] == 1).all()


@pytest.mark.parametrize("real", [True, False])
def test_coordinates_against_explicit_traces(real):
    bridge = randn(1, 3, 4, real=real)
    full, cross = Coordinates.full(3, bridge), Coordinates.cross_block(1, 3, bridge)
    ours, theirs = (frame.assemble(torch.eye(frame.dimension).double()) for frame in (full, cross))
    expected = torch.einsum("pij,jk,qkl,il->pq", ours, bridge[0], theirs, bridge[0].conj()).real
    close(full.hessian(bridge, cross)[0], expected, 1e-12)
    close(full.assemble(full.of(bridge @ bridge.mH)), bridge @ bridge.mH, 1e-12)


def test_backtracking():
    limits = torch.tensor([2.0, 0.3, -1.0])
    assert backtrack(lambda limit, length: length <= limit, limits).tolist() == [1, 0.25, 0]


@given(st.floats(-0.9, 0.9))
def test_the_first_root_is_found_and_differentiated(level):
    def curve(height, x):
        return x.sin() - height

    heights = torch.tensor([level, 2.0], dtype=torch.float64, requires_grad=True)
    root, found = first_crossing(curve, heights, torch.full((2,), -1.5).double(), 0.3, 40)
    assert found.tolist() == [True, False]
    close(root[0], math.asin(level), 1e-13)
    close(torch.autograd.grad(attach_root(curve, heights, root)[0], heights)[0][0], (1 - level**2) ** -0.5, 1e-8)


@pytest.mark.parametrize(
    ("text", "value"), [("10", 10), ("1e-3", 1e-3), ("20dB", 100), (" −10 dB ", 0.1), ("0dBm", 1e-3), (".5", 0.5)]
)
def test_quantities(text, value):
    assert parse_quantity(text)[0] == pytest.approx(value)
