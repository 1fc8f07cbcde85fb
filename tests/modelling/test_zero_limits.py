"""A limit of zero silences a sum of powers, but not a null, a difference, or the other antennas."""

import pytest
import torch

import torchsec as ts
from helpers import close, randn
from torchsec.modelling import Complex, Covariance, Program, at_least, at_most

H, STEERING = randn(4, 4), randn(4, 4, seed=1)
GAINS = H.abs().square()


def power(x):
    return x.abs().square()


class Beam(Program):
    fields = {"h": ts.Field("channel", ("Nt",)), "a": ts.Field("data", ("Nt",))}
    fields |= {"power": ts.Field("budget"), "cap": ts.Field("budget")}
    variables = {"w": Complex("Nt")}
    weights = STEERING

    def objective(self, x):
        return power(self.h @ x.w).log1p()

    def constraints(self, x):
        return {"power": at_most(power(x.w).sum(), self.power), "zero": self.zero(x)}


class NullOnAField(Beam):
    gain = GAINS.sum(1) - power((H * STEERING.conj()).sum(1)) / power(STEERING).sum(1)

    def zero(self, x):
        return at_most(power(self.a @ x.w), self.cap)


class NullAtBroadside(Beam):
    gain = GAINS.sum(1) - power(H.sum(1)) / 4

    def zero(self, x):
        return at_most(power(x.w.sum()), 0)


class OneAntennaOff(Beam):
    gain = GAINS[:, 1:].sum(1)

    def zero(self, x):
        return at_most(power(x.w[0]), self.cap)


class Masked(OneAntennaOff):
    weights = torch.tensor([1.0, 0.0, 0.0, 0.0])

    def zero(self, x):
        return at_most(self.a @ power(x.w), self.cap)


class OneAntennaOffInACovariance(OneAntennaOff):
    variables = {"q": Covariance("Nt")}

    def objective(self, x):
        return (self.h @ x.q @ self.h.conj()).real.log1p()

    def constraints(self, x):
        return {"power": at_most(x.q.trace().real, self.power), "zero": at_most(x.q[0, 0].real, self.cap)}


class Difference(Beam):
    """The first beam is worth all the power, but may have no more than the second."""

    variables = {"w": Complex("Nt"), "spare": Complex("Nt")}
    gain = GAINS.sum(1) / 2

    def constraints(self, x):
        first, second = power(x.w).sum(), power(x.spare).sum()
        return {"power": at_most(first + second, self.power), "zero": at_most(first - second, 0)}


class Differences(Beam):
    """No antenna sends more than the next, nor the last more than the first, so all send alike."""

    gain = H.abs().sum(1).square() / 4

    def zero(self, x):
        return at_most(power(x.w) - power(x.w).roll(1), 0)


class Silenced(Beam):
    gain = torch.zeros(4, dtype=torch.float64)

    def zero(self, x):
        return at_most(power(x.w).sum(), self.cap)


KINDS = NullOnAField, NullAtBroadside, OneAntennaOff, Masked, OneAntennaOffInACovariance, Difference, Silenced


def posed(kind):
    return kind(h=H, a=kind.weights, power=10.0, cap=0.0)


@pytest.mark.parametrize("kind", [*KINDS, Differences])
def test_the_default_finds_the_closed_form(kind):
    result = ts.solve(problem := posed(kind))
    close(result.value, (10 * kind.gain).log1p(), 1e-3)
    close(problem.value(problem.project(result.solution)), result.value, 1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sampled(3)
def test_dca_finds_it_too(kind):
    close(ts.solve(posed(kind)[:2], "accelerated-dca", max_steps=40).value, (10 * kind.gain[:2]).log1p(), 1e-2)


def test_a_peak_is_met_by_scaling_all_antennas():
    class Peak(Beam):
        def constraints(self, x):
            return {"peak": at_most(power(x.w).amax(), self.power)}

    close(power(posed(Peak).project((100 * STEERING,)).w).amax(1), 10.0, 1e-9)


def test_the_torch_path_sizes_the_variables_of_a_difference():
    close(ts.solve(posed(Difference)[:2], backend="torch").value, (10 * Difference.gain[:2]).log1p(), 1e-3)


STANDARD_FORMS = {
    "a − b ≥ 0": lambda signal, other, noise, target: at_least(signal - target * (other + noise), 0),
    "b − a ≤ 0": lambda signal, other, noise, target: at_most(target * (other + noise) - signal, 0.0),
    "a + c ≤ 0": lambda signal, other, noise, target: at_most(target * other - signal + target * noise, 0),
    "1 − a ≤ 0": lambda signal, other, noise, target: at_most(1 - signal / (target * (other + noise)), 0),
}


@pytest.mark.parametrize("form", STANDARD_FORMS)
def test_a_standard_form_does_not_depend_on_the_units(form):
    """The signals arrive at 1e-12 W, which is far within the tolerance on a limit of zero."""

    class Standard(Program):
        fields = {"h": ts.Field("channel", ("I", "Nt")), "noise": ts.Field("noise")}
        variables = {"w": Complex("I", "Nt")}
        minimise = True

        def objective(self, x):
            return power(x.w).sum()

        def constraints(self, x):
            received = power(self.h @ x.w.T)
            signal = received.diagonal()
            return {"sinr": STANDARD_FORMS[form](signal, received.sum(1) - signal, self.noise, 3.0)}

    # Orthogonal users need just the target over their gains.
    gains = torch.tensor([[1.0, 4.0], [0.5, 2.0]], dtype=torch.float64)
    problem = Standard(h=1e-6 * gains.sqrt()[..., None] * torch.linalg.qr(randn(2, 3, 2))[0].mT, noise=1e-12)
    assert (problem.violation((1e-3 * torch.ones(2, 3),)) > 0.5).all()
    for solver in (None, "accelerated-dca"):
        close(ts.solve(problem, solver).value, (3 / gains).sum(1), 1e-3)
