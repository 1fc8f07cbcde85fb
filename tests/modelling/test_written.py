"""The problem that is solved is the one that was written, or there is an error that says where they part."""

import functools
import math
import random

import numpy as np
import pytest
import torch

import torchsec as ts
from helpers import close, randn
from torchsec.modelling import Complex, Program, Real, at_least, at_most
from torchsec.modelling.operations import OPERATIONS, Operation

GAINS = [[2.0, 1.0, 0.25], [1.0, 1.0, 1.0]]


class WaterFilling(Program):
    """For the first gains the level is 2, so the powers are 1.5, 1 and 0."""

    fields = {"gains": ts.Field("number", ("N",)), "power": ts.Field("budget")}
    variables = {"p": Real("N", low=0)}
    defaults = {"gains": GAINS[0], "power": 2.5}

    def objective(self, x):
        return (1 + self.gains * x.p).log().sum()

    def constraints(self, x):
        return {"power": at_most(x.p.sum(), self.power)}


def changed(**members):
    return type("Changed", (WaterFilling,), members)


def line_of(function):
    return rf"test_written.py, line {function.__code__.co_firstlineno}\b"


UNSTEADY = {
    "NumPy's draws": (lambda s, x: x.p @ torch.from_numpy(np.random.rand(3)), "draws random numbers"),
    "Python's draws": (lambda s, x: x.p.sum() * random.random(), "draws random numbers"),
    "a generator's draws": (
        lambda s, x: (x.p * torch.rand(3, generator=torch.default_generator)).sum(),
        "draws random",
    ),
    "a field read unseen": (lambda s, x: (x.p * torch.DoubleTensor([s.power, 1, 1])).sum(), "A number leaves torch"),
    "a variable read unseen": (lambda s, x: x.p[1] + torch.DoubleTensor([x.p[0]]).sum(), "A number leaves torch"),
}


@pytest.mark.parametrize("case", UNSTEADY)
def test_what_the_recording_cannot_see_is_an_error_at_its_line(case):
    objective, cause = UNSTEADY[case]
    for use in (ts.solve, lambda problem: problem.value(torch.ones(3))):
        with pytest.raises(ts.InputError, match=f"{line_of(objective)}: the objective is .* in the code, .*{cause}"):
            use(changed(objective=objective)())


def test_a_constraint_that_differs_is_named():
    kind = changed(constraints=lambda s, x: {"total": at_most(x.p.sum(), torch.DoubleTensor([s.power]))})
    with pytest.raises(ts.InputError, match="between the sides of 'total'"):
        ts.solve(kind())


def test_a_tensor_that_changes_out_of_sight_is_recorded_again():
    weight = torch.tensor(1.0)
    kind = changed(objective=lambda s, x: torch.DoubleTensor([weight]) * WaterFilling.objective(s, x))
    for _ in range(3):
        close(ts.solve(kind()).value, weight.item() * math.log(8), 1e-6)
        weight += 1


@pytest.mark.parametrize(
    ("rule", "wrong", "remedy"),
    [
        ("hypot", Operation(rewrite=lambda r, a, b: a + b), "another way$"),
        ("atan", Operation(lower=lambda t, x: x), "backend='torch'"),
    ],
    ids=["graph", "kernel"],
)
def test_a_wrong_rule_is_found_with_its_operation(rule, wrong, remedy, monkeypatch):
    def objective(self, x):
        return torch.hypot(x.p, self.gains).atan().sum() + len(rule)

    monkeypatch.setitem(OPERATIONS, rule, wrong)
    line = objective.__code__.co_firstlineno + 1
    with pytest.raises(ts.InputError, match=f"line {line}: the objective .* computes {rule} differently.*{remedy}"):
        ts.solve(changed(objective=objective)())


@pytest.mark.parametrize("use", [ts.solve, lambda x: x.value(torch.full((3,), 1e5))], ids=["solve", "value"])
def test_a_fault_that_shows_only_at_the_answer_is_found_there(use, monkeypatch):
    monkeypatch.setitem(OPERATIONS, "hypot", Operation(rewrite=lambda r, a, b: (a * a + b * b).sqrt().clamp(max=1e4)))
    kind = changed(objective=lambda s, x: torch.hypot(x.p, s.gains).log().sum())
    with pytest.raises(ts.InputError, match="computes hypot differently"):
        use(kind(power=1e6))


def test_rounding_is_no_difference():
    kind = changed(objective=lambda s, x: 1e12 * (1 + 1e-12 * s.gains * x.p).log().sum())
    close(ts.solve(kind()).value, 5.0, 1e-6)


class Derived(WaterFilling):
    def __init__(self, gap, **fields):
        super().__init__(**fields)
        self.weights, self.unused = torch.tensor([1.0, 1.0, 1.0]), self.gains * 2
        self.snr = self.derive(gap, fields["gains"])

    def derive(self, gap, given):
        return self.gains / gap

    def objective(self, x):
        return self.weights @ (1 + torch.as_tensor(self.snr) * x.p).log()


class Checked(WaterFilling):
    def check(self):
        self.links = [self.gains.square()]

    def objective(self, x):
        return (1 + self.links[0].sqrt() * x.p).log().sum()


@pytest.mark.parametrize(
    "build",
    [
        functools.partial(Derived, 1.0),
        functools.partial(type("FromGiven", (Derived,), {"derive": lambda s, gap, x: torch.tensor(x) / gap}), 1.0),
        functools.partial(type("InNumPy", (Derived,), {"derive": lambda s, gap, x: np.array(x) / gap}), 1.0),
        Checked,
    ],
    ids=["from a field", "from its argument", "in NumPy", "in check"],
)
def test_an_attribute_that_keeps_its_batch_axis_is_refused(build):
    close(ts.solve(build(gains=GAINS[0])).value, math.log(8), 1e-6)
    with pytest.raises(ts.InputError, match=r"line \d+: self.(snr|links) was computed from the fields"):
        ts.solve(build(gains=GAINS))


def test_so_is_one_whose_fields_were_replaced():
    class Beam(Program):
        fields, variables = {"h": ts.Field("channel", ("N",))}, {"w": Complex("N")}

        def check(self):
            self.conjugate = self.h.conj()

        def objective(self, x):
            return (self.conjugate @ x.w).real - x.w.abs().square().sum()

    singles = [Beam(h=randn(2, seed=k)) for k in range(2)]
    for build in (torch.utils.data.default_collate, lambda x: ts.problems.ImperfectCSI(x[0], {"h": 0.1})):
        with pytest.raises(ts.InputError, match=r"self\.conjugate was computed"):
            ts.solve(build(singles))


def test_constants_and_cached_properties_are_no_such_attributes():
    constant = type("Constant", (Derived,), {"derive": lambda s, gap, x: s.gains.new_tensor(GAINS[0])})
    close(ts.solve(constant(1.0, gains=[GAINS[1]] * 3)).value, math.log(8), 1e-6)

    class Cached(WaterFilling):
        @functools.cached_property
        def snr(self):
            return self.gains

        def objective(self, x):
            return (1 + self.snr * x.p).log().sum()

    problem = Cached(gains=GAINS)
    assert problem.snr.shape == (2, 3)
    close(ts.solve(problem).value, [math.log(8), 3 * math.log(11 / 6)], 1e-6)


@pytest.mark.parametrize(
    "objective",
    [lambda s, x: np.log(1 + x.p).sum(), lambda s, x: np.ones(3) @ x.p, lambda s, x: torch.dot(np.ones(3), x.p)],
)
def test_numpy_is_named_as_the_cause(objective):
    with pytest.raises(ts.InputError, match=f"{line_of(objective)}: .*NumPy"):
        ts.solve(changed(objective=objective)())


def test_constants_of_any_precision_work_in_double():
    outside, layer = torch.tensor([2.0, 1.0, 0.25]), torch.nn.Linear(3, 1, bias=False).requires_grad_(False)
    layer.weight.fill_(1.0)
    kind = changed(
        objective=lambda s, x: layer((1 + torch.diag(outside) @ x.p.float()).log()) + torch.tensor(0.1) * 10,
        constraints=lambda s, x: {"power": at_most([torch.ones(3, dtype=torch.long) @ x.p, x.p[0]], [s.power, 9])},
    )
    close(kind().value([1.5, 1.0, 0.0]), math.log(8) + 1, 1e-15)
    close(ts.solve(kind()).value, math.log(8) + 1, 1e-7)


@pytest.mark.parametrize("options", [{}, {"backend": "torch"}, {"solver": "accelerated-dca"}], ids=repr)
def test_infinite_masks_and_limits(options):
    caps = torch.tensor([math.inf, math.inf, 0.25])

    class Spread(Program):
        fields, variables = {"width": ts.Field("number")}, {"t": Real(3, low=0, high=math.inf)}

        def objective(self, x):
            return (x.t[:, None] - x.t).masked_fill(~torch.ones(3, 3).triu(1).bool(), math.inf).amin()

        def constraints(self, x):
            return {
                "width": at_most(x.t, self.width),
                "caps": at_most(x.t, caps),
                "floors": at_least(x.t.masked_fill(caps > 1, math.inf), 0.125),
                "none": at_least(x.t.sum(), -math.inf),
            }

    result = ts.solve(problem := Spread(width=4.125), **options)
    close(result.value, 2.0, 1e-4)
    assert result.status == ts.Status.CONVERGED and problem.violation(problem.project([9.0, 9.0, 9.0])) < 1e-9
    assert result.slack is None or result.slack["caps"][0] == result.slack["none"] == math.inf


@pytest.mark.parametrize("function", [torch.logdet, lambda x: torch.linalg.cholesky(x).diagonal().log().sum()])
def test_a_matrix_outside_the_domain_has_no_value(function):
    kind = changed(objective=lambda s, x: function(torch.ones(3, 3) + torch.diag(s.gains + x.p)))
    values = kind(gains=[[1.0, 1.0, 1.0], [1.0, 1.0, -0.9]]).value(torch.zeros(3))
    assert values[0].isfinite() and values[1].isnan()


@pytest.mark.parametrize(
    ("used", "expected"),
    [(lambda q: 10 * q.square().sum().log10(), 16.0), (lambda q: q.sum(), 24.5), (lambda q: q.norm(), 25.0)],
    ids=["decibels", "a half-space", "a norm"],
)
def test_a_limit_of_zero_silences_only_what_is_zero_at_silence_alone(used, expected):
    class Nearest(Program):
        fields, variables, minimise = {"limit": ts.Field("number")}, {"q": Real(2)}, True

        def objective(self, x):
            return (x.q - torch.tensor([3.0, 4.0])).square().sum()

        def constraints(self, x):
            return {"size": at_most(used(x.q), self.limit)}

    close(ts.solve(Nearest(limit=0.0)).value, expected, 1e-6)


def test_a_change_before_the_backward_pass_is_ignored_or_refused():
    weights, gains, power = (
        torch.ones(3),
        np.array(GAINS[0]),
        torch.tensor(2.5, dtype=torch.float64, requires_grad=True),
    )
    problem = changed(objective=lambda s, x: weights @ (1 + s.gains * x.p).log())(gains=gains, power=power)
    first, second, generic = ts.solve(problem), ts.solve(problem), ts.solve(problem, "generic")
    weights[0] = 5.0
    close(torch.autograd.grad(first.solution.p[0] + first.value, power)[0], 1.0, 1e-3)
    with pytest.raises(RuntimeError, match="changed between the solve and its backward pass"):
        generic.solution.p[0].backward()
    gains[0] = 3.0
    with pytest.raises(RuntimeError, match="changed between the solve and its backward pass"):
        second.value.backward()


@pytest.mark.parametrize(
    "objective",
    [
        lambda s, x: (s.gains[:, None] * x.p * s.gains[:, None, None]).sum(),
        lambda s, x: (torch.outer(s.gains, s.gains) @ torch.outer(x.p, s.gains).sin()).exp().sum(),
    ],
    ids=["to record", "to compile"],
)
def test_a_statement_too_large_for_memory_is_refused(objective, monkeypatch):
    monkeypatch.setenv("TORCHSEC_MAX_MEMORY", "1e9")
    with pytest.raises(ts.InputError, match=r"statement: .* needs about .* of memory"):
        ts.solve(changed(objective=objective)(gains=torch.ones(600)))
