"""Batched torch code on a tape, against that code itself."""

import math
from typing import NamedTuple

import pytest
import torch

from helpers import close, randn
from torchsec.modelling.surrogate import taping


class Form:
    pass


class Data(NamedTuple):
    form: Form


FUNCTIONS = [
    "x.where((x > y) | (y <= 0), 2 * y)",
    "x.masked_fill((x == y) & ~(x != 0.5), 3.0) + (x >= y) + (x < y).double()",
    "(x / y).nan_to_num(1.0, 2.0) * x.isnan().logical_not()",
    "(x > y).any(1, keepdim=True) * x + (x != y).all(1)[:, None]",
    "x.abs() + x.sgn() + torch.nn.functional.pad(y[:, 1:], (1, 0), value=2.0).relu()",
    "torch.lerp(x, y, x * x)",
    "torch.complex(x, y).sgn() * torch.complex(y, x).abs()",
    "y.index_add(1, torch.tensor([0, 2, 0, 0]), x * x)",
    "y[0].index_put((torch.tensor([1, 1, 3, 1]),), x[0], accumulate=True)[None].expand_as(x)[:1]",
    "(x[:, :, None][..., :0] @ y[:, None][:, :0]).sum(2) + x",
]


def both_ways(text):
    def function(data, x, y):
        return eval(text)

    data, ordinary = Data(Form()), (randn(1, 4, real=True), randn(1, 4, seed=1, real=True))
    assert taping._tape_of(function, (data, *ordinary)) is not None
    return (lambda *x, f=f: f(data, *x) for f in (taping.taped(function), function))


@pytest.mark.parametrize("text", FUNCTIONS)
def test_values_and_gradients_in_every_lane(text):
    taped, plain = both_ways(text)
    given = [randn(11, 4, seed=k, real=True).requires_grad_() for k in range(2)]
    found, wanted = taped(*given), torch.cat([plain(*(x[k : k + 1] for x in given)) for k in range(11)])
    close(found, wanted, 1e-12)
    slopes = randn(*found.shape, seed=3, real=not found.is_complex())
    gradients = (torch.autograd.grad(x, given, slopes, materialize_grads=True) for x in (found, wanted))
    for ours, theirs in zip(*gradients, strict=True):
        close(ours, theirs, 1e-12)


@pytest.mark.parametrize("text", FUNCTIONS[:5])
def test_ties_infinities_and_nan(text):
    numbers = torch.tensor([0.0, 0.5, -1.0, math.inf, -math.inf, math.nan], dtype=torch.float64)
    given = [x.reshape(9, 4) for x in torch.meshgrid(numbers, numbers, indexing="ij")]
    torch.testing.assert_close(*(f(*given) for f in both_ways(text)), equal_nan=True)


def test_threads_share_a_batch():
    given = [randn(101, 4, seed=k, real=True) for k in range(2)]
    torch.set_num_threads(2)
    try:
        close(*(f(*given) for f in both_ways(FUNCTIONS[0])), 0)
    finally:
        torch.set_num_threads(1)


def test_an_operation_that_the_tape_lacks_stays_in_torch():
    x = randn(3, 4, real=True)
    close(taping.taped(lambda data, x: x.lgamma())(Data(Form()), x), x.lgamma(), 0)
