"""Whatever the analysis claims is held to numbers, at random points of its ranges."""

import itertools
import random
import types

import numpy as np
import pytest
import scipy.special
import torch

import operations
import torchsec as ts
from helpers import close, randn
from torchsec.kernels.primitives import AFFINE, CONCAVE, CONVEX, PRIMITIVES, UNKNOWN
from torchsec.modelling import Complex, Covariance, Program, Real, at_most
from torchsec.modelling.analysis import Analysis
from torchsec.modelling.budgets import budgets_of, totals_of
from torchsec.modelling.curvature import Curvatures
from torchsec.modelling.identities import residues
from torchsec.modelling.recording import Recorder
from torchsec.modelling.rewriting import with_primitives
from torchsec.modelling.statement import trace
from torchsec.modelling.surrogate.decomposition import Decomposition

ARRAYS = types.SimpleNamespace(**vars(np), erf=scipy.special.erf, erfc=scipy.special.erfc)
NAMES, COUNT = ("a", "b", "z", "c"), 20
RANGES = [(-3.0, 3.0), (0.0, 2.0), (0.3, 4.0), (-2.0, -0.1), (-1.0, 0.0)]
BARE = ["a.log()", "a.sqrt()", "a.log1p()", "a ** 1.5", "a ** -0.7", "a ** 0.3", "a ** b", "c / a", "1 / a", "a / b"]
BARE += ["(a**2 + c).sqrt()", "(c * a**2 + b**2).sqrt()", "(a**2 + c) / b", "a**2 / b.sqrt()", "a.exp() / b"]
OUTER = ["{}", "-({})", "({}).abs() ** 2", "({}).real.exp()", "({}).real.relu().sum() * c", "({}).abs().amax().log1p()"]


def drawn(ranges, seed):
    generator = torch.Generator().manual_seed(seed)
    parts = {k: torch.rand(3, 3, 2, generator=generator).double() * (b - a) + a for k, (a, b) in ranges.items()}
    return {k: torch.view_as_complex(x) if k == "z" else x[..., 0].clone() for k, x in parts.items()}


def graph_of(*texts):
    inputs = drawn(dict.fromkeys(NAMES, (0.3, 0.9)), 0)
    with (recorder := Recorder.again(inputs, NAMES[:3])):
        outputs = [operations.evaluate(x, *inputs.values()) + torch.zeros((), dtype=torch.float64) for x in texts]
    return with_primitives(recorder.graph(outputs), inputs, NAMES[:3])


def check_claims(text, seed):
    ranges = {name: random.Random(f"{seed}{name}{text}").choice(RANGES) for name in NAMES}
    analysis = Analysis(graph := graph_of(text), NAMES[:3], ranges)
    slots, names = analysis.outputs[0].ravel(), NAMES[:3]
    # A determinant's concavity rests on a test of the instance.
    is_compound = not any(step.primitive.inverts for step in analysis.steps)

    def at(point):
        (value,) = graph.run(point)
        return (torch.view_as_real(value.resolve_conj()) if value.is_complex() else value).flatten().numpy()

    (low, high), curvature = (
        (x[slots] for x in analysis.ranges),
        Curvatures(analysis, names, is_compound).of_slots[slots],
    )
    polynomial, homogeneous = (x[slots] for x in analysis.degrees(dict.fromkeys(names, 1)))
    rises, falls = analysis.slopes(slots[:1])
    for k in range(COUNT):
        first = drawn(ranges, k)
        second = drawn(ranges, COUNT + k) | {"c": first["c"]}
        line = [at({x: torch.lerp(first[x], second[x], t) for x in NAMES}) for t in (0.0, 0.25, 0.5, 0.75, 1.0)]
        rounding = 1e-9 * (1 + np.abs(line).max(0))
        assert not ((line[0] < low - rounding) | (line[0] > high + rounding)).any()
        bend = line[0] + line[4] - 2 * line[2]
        assert not (curvature * bend < -rounding).any() and not (np.abs(bend) > rounding)[curvature == AFFINE].any()
        for degree in range(4):
            assert not (np.abs(np.diff(line, degree + 1, 0)[0]) > rounding)[polynomial == degree].any()
        scaled = at({x: first[x] * (1.7 if x in names else 1.0) for x in NAMES})
        assert not (np.abs(scaled - 1.7**homogeneous * line[0]) > 1e3 * rounding).any()
        if "a" in analysis.inputs:
            moved = first | {"a": first["a"].clone()}
            moved["a"][0, 0], own = second["a"][0, 0], analysis.inputs["a"][0, 0, 0]
            slope = (at(moved)[0] - line[0][0]) * np.sign(float(second["a"][0, 0] - first["a"][0, 0]))
            assert (rises[own] or not slope > rounding[0]) and (falls[own] or not slope < -rounding[0])


@pytest.mark.parametrize("text", BARE + operations.ON_KERNEL + operations.ONLY_IN_TORCH)
@pytest.mark.sampled(6)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_every_claim_holds(text):
    for seed, outer in enumerate(OUTER if "tensor([" not in text else ()):
        check_claims(outer.format(f"({text}) * 1.0"), seed)


@pytest.mark.parametrize("primitive", [x for x in PRIMITIVES if x.value], ids=lambda x: x.name)
def test_an_elementary_function_is_torchs_with_its_derivatives(primitive):
    comparisons = {"is_greater": lambda a, b: (a > b) + 0 * a * b, "is_equal": lambda a, b: (a == b) + 0 * a * b}
    function = (comparisons | {"xlogx": lambda x: x * x.log()}).get(primitive.name) or getattr(
        torch, primitive.name, lambda a, b: a
    )
    given = [x.abs().requires_grad_() for x in randn(primitive.value.__code__.co_argcount - 1, 9, real=True)]
    value, arrays = function(*given), [x.detach().numpy() for x in given]
    close(torch.tensor(primitive.value(ARRAYS, *arrays)), value, 1e-12)
    slopes = primitive.derivative(ARRAYS, *arrays, value.detach().numpy())
    for found, wanted in zip(slopes, torch.autograd.grad(value.sum(), given, materialize_grads=True), strict=True):
        close(torch.tensor(found), wanted, 1e-12)
    hessian = torch.autograd.functional.hessian(lambda *x: function(*x).sum(), tuple(given))
    seconds = primitive.second(ARRAYS, *arrays, value.detach().numpy()) if primitive.second else np.zeros((3, 9))
    for found, (i, j) in zip(seconds, itertools.combinations_with_replacement(range(len(given)), 2), strict=True):
        close(torch.tensor(found), hessian[i][j].diagonal(), 1e-11)


@pytest.mark.parametrize(
    ("text", "curvature"),
    [
        ("(torch.tensor([0.3, -0.3, 0.3]) * z[0].abs() ** 2).sum()", UNKNOWN),
        ("(c[0] * z[0].abs() ** 2).sum()", UNKNOWN),
        ("(c[0] ** 2 * z[0].abs() ** 2).sum()", CONVEX),
        ("(p := (c + 0j) @ z).abs().square().sum(1) - p.abs().square().diagonal()", CONVEX),
        ("c.exp() * (p := z.abs() ** 2).sum() - p[0, 0]", UNKNOWN),
        ("z.abs().square().sum() - 2 * z[0, 0].abs().square()", UNKNOWN),
        ("torch.logsumexp(a, 0) + z.norm()", CONVEX),
        ("(1 + torch.minimum(a, b)).log().sum()", CONCAVE),
        ("(a * b).sum()", UNKNOWN),
        ("(a @ c).flip(0) - 3 * b", AFFINE),
    ],
)
def test_curvature_is_proven_or_unknown(text, curvature):
    analysis = Analysis(graph_of(text), NAMES[:3])
    np.testing.assert_equal(Curvatures(analysis, NAMES[:3]).of_slots[analysis.outputs[0]], curvature)


@pytest.mark.parametrize(
    ("left", "right", "is_same"),
    [
        ("torch.linalg.det(definite(z)).real", "torch.linalg.det(torch.eye(3) + z.mH @ z).real", True),
        ("torch.linalg.det(torch.eye(3) + a @ b)", "torch.linalg.det(torch.eye(3) + b @ a)", True),
        ("torch.linalg.solve(a, a @ b)", "b", True),
        ("(a + b) ** 2 * c.exp()", "(a * a + 2 * a * b + b * b) * c.exp()", True),
        ("torch.linalg.det(z).real ** 2", "torch.linalg.det(z).abs() ** 2", False),
        ("a + 1e-30", "a", False),
        ("a.clamp(max=1e9)", "a", False),
    ],
)
def test_an_identity_holds_for_all_numbers_or_is_none(left, right, is_same):
    first, second = residues(Analysis(graph_of(left, right), NAMES[:3]))
    assert (first == second).all() == is_same


def stated(used, kind="number"):
    class Stated(Program):
        fields = {"h": ts.Field("channel", (2, 3)), "c": ts.Field(kind, (3,))}
        variables = {"w": Complex(3), "q": Covariance(3), "p": Real(3, low=0)}

        def objective(self, x):
            return (1 + (self.h @ x.w).abs().square() + (self.h @ x.q @ self.h.mH).diagonal().real).log().sum() + x.p[0]

        def constraints(self, x):
            return {"limit": at_most(used(self, x), 1.0)}

    return Stated(h=randn(1, 2, 3), c=[0.3, 0.3, 0.3] if kind != "number" else [0.3, -0.3, 0.3]).in_double()


@pytest.mark.parametrize("weights", [lambda s: s.c, lambda s: torch.tensor([0.3, -0.3, 0.3])], ids=["field", "literal"])
def test_an_indefinite_form_is_not_called_convex(weights):
    text = ts.solver(problem := stated(lambda s, x: (weights(s) * x.w.abs() ** 2).sum()), "dca").describe(problem)
    assert "indefinite quadratic" in text and "convex quadratic" not in text.partition("'limit'")[2]


def test_weights_that_cannot_be_negative_keep_a_form_convex():
    problem = stated(lambda s, x: (s.c * x.w.abs() ** 2).sum(), "target")
    assert (Decomposition.of(trace(problem), problem, True).convexity == 1).all()


@pytest.mark.parametrize(
    ("used", "owners", "is_definite", "totals"),
    [
        (lambda s, x: x.w.norm() ** 2 + x.q.trace().real + x.p.mean(), {"w": 0, "q": 0, "p": 0}, True, "pqw"),
        (lambda s, x: x.w.abs() ** 2 + x.p, {"w": [0, 1, 2], "p": [0, 1, 2]}, True, ""),
        (lambda s, x: x.w[:2].abs().square().amax(), {"w": [0, 0, -1]}, True, ""),
        (lambda s, x: x.q.diagonal().real, {"q": 0}, False, ""),
        (lambda s, x: (s.c * x.p).sum(), {"p": 0}, False, ""),
        (lambda s, x: x.w.sum().abs() ** 2, {"w": 0}, False, ""),
        (lambda s, x: x.w.norm(), None, False, "w"),
        (lambda s, x: x.p.sum().clamp(max=1e12), None, False, ""),
        (lambda s, x: x.p.sum() + 1e-30, None, False, "p"),
        (lambda s, x: 10 * x.p.sum().log10(), None, False, ""),
    ],
)
def test_budgets_follow_from_homogeneity(used, owners, is_definite, totals):
    budgets = budgets_of(traced := trace(problem := stated(used)), problem)
    assert len(budgets) == (owners is not None) and totals_of(traced, problem) == {(0, name) for name in totals}
    for budget in budgets:
        assert budget.is_definite == is_definite and budget.owners.keys() == owners.keys()
        assert all((x == torch.tensor(owners[name])).all() for name, x in budget.owners.items())
