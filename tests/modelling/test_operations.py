"""Plain torch, the graph and the kernel agree in value and in gradient, for every operation that has a rule."""

import contextlib
import random

import numpy as np
import pytest
import torch

import operations
import torchsec as ts
from helpers import close, randn
from torchsec.modelling import Complex, Program, Real
from torchsec.modelling.evaluation import OnTape, packed, unpacked
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.operations import OPERATIONS
from torchsec.modelling.statement import trace

COUNT, MIXING = 3, randn(9, 81) / 3


@contextlib.contextmanager
def double_by_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def stated(texts):
    class Expression(Program):
        fields = {"c": ts.Field("data", (3, 3))}
        variables = {"a": Real(3, 3), "b": Real(3, 3), "z": Complex(3, 3)}

        def objective(self, x):
            a, b, z = x
            for text in texts:
                flat = (operations.evaluate(text, a, b, z, self.c) + torch.zeros(1, dtype=torch.complex128)).flatten()
                mixed = (MIXING[:, : len(flat)] @ flat).reshape(3, 3)
                a, b, z = b + mixed.real.tanh(), a + mixed.imag.tanh(), z + mixed / (1 + mixed.abs().square())
            return (a + 2 * b + z.real - z.imag).sum()

    return Expression(c=randn(COUNT, 3, 3, real=True, seed=len(texts[0])))


def compare(texts, on_kernel, has_gradient=True):
    problem = stated(texts)
    point = [randn(COUNT, 3, 3, seed=k + 1, real=k < 2).requires_grad_() for k in range(3)]
    with double_by_default():
        instances = (problem.as_instance({"c": c}) for c in problem.c)
        plain = torch.stack([one.objective([x[k] for x in point]) for k, one in enumerate(instances)])
    expected = torch.autograd.grad(plain.sum(), point)
    assert plain.isfinite().all()

    def check(value, gradient):
        close(value, plain, 1e-9)
        for found, wanted in zip(gradient, expected, strict=True) if has_gradient else ():
            close(found.where(wanted.isfinite(), 0.0), wanted.nan_to_num(0.0, 0.0, 0.0), 1e-8)

    check(value := problem.value(tuple(point)), torch.autograd.grad(value.sum(), point))
    for k in range(COUNT) if on_kernel else ():
        one = problem[k : k + 1]
        formulation = Formulation.of(trace(one).statement, one)
        weights = np.full((1, formulation.kink_count), np.nan), np.ones((1, 1))
        own = packed([x[k].detach().numpy() for x in point], 1)
        outputs, _, gradient = OnTape(formulation, trace(one), one).linearised(own[None], *weights)
        gradient = unpacked(gradient, list(formulation.variables(one).values()))
        close(torch.tensor(outputs[0, 0, 0]), plain[k], 1e-9)
        for found, wanted in zip(gradient, expected, strict=True) if has_gradient else ():
            is_known = wanted[k].isfinite()
            close(torch.tensor(found[0])[is_known], wanted[k][is_known], 1e-8)
    return problem


@pytest.mark.parametrize("text", operations.ON_KERNEL + operations.ONLY_IN_TORCH)
@pytest.mark.sampled(3)
def test_each_operation(text):
    # Plain torch has no gradient through a list of tensors.
    compare([text], text in operations.ON_KERNEL, "tensor([a" not in text and "_tensor([" not in text)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.sampled(2)
def test_statements_drawn_from_all_operations(seed):
    steady = [x for x in operations.ON_KERNEL if "tensor([" not in x and ".log()" not in x]
    compare(random.Random(seed).sample(steady, 6), True)


@pytest.mark.slow
def test_every_rule_is_met():
    statements = [trace(stated([text])).statement for text in operations.ON_KERNEL]
    met = {node.name for x in statements for node in (*x.written.nodes, *x.graph.nodes)}
    rules = {name for name, x in OPERATIONS.items() if x.rewrite or x.lower or x.moves}
    # No statement has these. They come from DCA's split, from autograd and from `InNumbers`.
    derived = {"largest", "clipped", "logarithm", "root", "diagonal_backward", "select_backward", "slice_backward"}
    for_units = {"unit", "modulus", "magnitude_root"}
    assert rules - met <= {"detach", "lift_fresh", *derived, "is_greater", "is_equal", "selected", *for_units, "xlogx"}


def test_a_result_written_to_out():
    problem, point = stated(["written_out(a, b)"]), tuple(randn(3, 3, seed=k, real=k < 2) for k in range(3))
    close(problem.value(point), stated(["a * b"]).replace(c=problem.c).value(point), 1e-12)
