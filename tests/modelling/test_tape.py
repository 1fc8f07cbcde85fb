"""The kernel's values and gradients are autograd's, on random expressions."""

import random

import numpy as np
import pytest
import torch

import torchsec as ts
from helpers import close, randn
from torchsec.modelling import Complex, Covariance, Phases, Program, Real
from torchsec.modelling.compiling import compiled
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.statement import trace


def positive(a):
    return 0.5 + a.abs().square()


def definite(a):
    return torch.eye(3) + a @ a.mH


def in_place(a, b):
    c = a + 0j
    c[0] = b[1]
    c[:, 2] *= 2
    return c


def sandwiches(a, b):
    """Two receivers with two antennas each hear one covariance."""
    h, factor = torch.stack([a[:2] + 0j, b[1:] + 0j]), (a + 0j)[:, :2]
    received = h @ (factor @ factor.mH) @ h.mH
    return b * torch.linalg.slogdet(torch.eye(2) + received)[1].prod() + received[1, 0, 1]


# Each takes two 3 × 3 matrices, real or complex, and gives another.
OPERATIONS = [
    lambda a, b: a + 2 * b,
    lambda a, b: 1j * a - b.conj(),
    lambda a, b: a * b,
    lambda a, b: a / (1j * b.real + positive(b)),
    lambda a, b: (a + 0j) @ (b + 0j).mH,
    lambda a, b: torch.einsum("ij,kj,kl->il", a + 0j, b + 0j, a + 0j),
    lambda a, b: (a + 0j) @ torch.diag(b[0] + 0j),
    lambda a, b: torch.outer(a[0], b[:, 1]),
    lambda a, b: torch.kron(a[:, :1] * 1.0, b[:1].contiguous()),
    lambda a, b: a.T.roll(1, 0) + b.flip(1),
    lambda a, b: torch.cat([a[:1], b[[2, 0]]]),
    lambda a, b: torch.stack([a.sum(0), b.mean(1), a.diagonal()]),
    lambda a, b: a.cumsum(1) + b.tril(),
    lambda a, b: torch.where(torch.eye(3) > 0, a + 0j, b + 0j),
    lambda a, b: a * b.trace() + a.prod(0),
    lambda a, b: torch.exp(1j * a.real) * b.abs(),
    lambda a, b: positive(a).log2() + positive(b).sqrt(),
    lambda a, b: positive(a).log1p() * positive(b).rsqrt(),
    lambda a, b: positive(a) ** -1.75 + b**3,
    lambda a, b: 10 ** a.real.tanh() + b.real.sigmoid(),
    lambda a, b: a.real.sin() + b.real.cos(),
    lambda a, b: (a.real - 0.01).relu() + b.real.clamp(-0.31, 0.47),
    lambda a, b: torch.maximum(a.real, b.real.T + 0.013),
    lambda a, b: a * b.real.amin(0) + a.abs().max(),
    lambda a, b: a * b.norm() + torch.linalg.vector_norm(a, dim=1),
    lambda a, b: a.real.softmax(1) + b.real.logsumexp(0),
    lambda a, b: a * torch.linalg.slogdet(definite(b))[1],
    lambda a, b: a * torch.linalg.det(definite(b)),
    lambda a, b: torch.linalg.inv(definite(a)) + b,
    lambda a, b: torch.linalg.solve(definite(a + 0j), b + 0j),
    in_place,
    sandwiches,
    lambda a, b: ((a + 0j) @ (b + 0j))[[2, 0, 0]] @ ((b + 0j) @ (a + 0j)).T[:, [1, 1, 0]],
    lambda a, b: (a + 0j)[:, :1] @ (a + 0j)[:, :1].mH + 1j * (b @ b.T).tril(-1),
    lambda a, b: a * torch.linalg.inv(torch.eye(2) + 0.1 * (b + 0j)[1:, :2])[0, 1] + (1 + positive(b)).log(),
]


def expression(seed):
    class Expression(Program):
        fields = {"h": ts.Field("channel", ("N", "N")), "level": ts.Field("number")}
        variables = {"w": Complex("N", "N"), "p": Real("N", "N"), "phi": Phases("N"), "q": Covariance("N")}

        def objective(self, x):
            rng, terms = random.Random(seed), [self.h, x.w, x.p * self.level, x.phi * self.h, x.q]
            for step in range(6):
                operation = OPERATIONS[seed % len(OPERATIONS)] if step == 3 else rng.choice(OPERATIONS)
                term = operation(terms[-1] + 0.1 * terms[step], rng.choice(terms))
                terms.append(term / (1 + term.abs().square().mean()).sqrt())
            return (sum(terms) * self.h).real.sum()

    return Expression(h=randn(1, 3, 3, seed=seed), level=0.7)


@pytest.mark.parametrize("seed", range(2 * len(OPERATIONS)))
def test_values_and_gradients_match_autograd(seed):
    problem = expression(seed)
    formulation = Formulation.of(trace(problem).statement, problem)
    point = randn(1, sum(formulation.widths), seed=seed + 1).real.contiguous().requires_grad_()
    solution = formulation.decode(problem, point)
    one = problem.as_instance({name: x[0] for name, x in problem.stated_fields().items()})
    value = one.objective(type(solution)(*(x[0] for x in solution)))
    lowered = compiled(formulation, problem).lowered
    weights = np.full((1, lowered.tape.kinks), np.nan), np.ones((1, 1, 1))
    readings = lowered.read(lowered.inputs.filled(trace(problem), problem), point.detach().numpy()[None], weights)
    close(torch.tensor(readings.outputs[0, 0, 0]), value.detach(), 1e-10)
    close(torch.tensor(readings.gradient[0]), torch.autograd.grad(value, point)[0], 1e-9)
