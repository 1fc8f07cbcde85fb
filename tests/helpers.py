"""Inputs and independent formulas that the tests share."""

import functools
import subprocess
import sys

import numpy as np
import torch

import torchsec as ts


def randn(*shape, seed=0, real=False):
    dtype = torch.float64 if real else torch.complex128
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def wiretap_channels(count, sizes, seed=0, real=False):
    bob, eve, antennas = sizes
    return randn(count, bob, antennas, seed=2 * seed, real=real), randn(
        count, eve, antennas, seed=2 * seed + 1, real=real
    )


def budgets(kind, power, antennas):
    uneven = (
        torch.as_tensor(power, dtype=torch.float64)[..., None] * torch.linspace(0.3, 2.5, antennas).double() / antennas
    )
    return {
        "total": {"power": power},
        "antenna": {"antenna_power": uneven},
        "both": {"power": power, "antenna_power": uneven},
    }[kind]


def wiretap(count=6, sizes=(3, 2, 3), kind="total", power=10.0, seed=0, real=False):
    return ts.problems.MimoWiretap(*wiretap_channels(count, sizes, seed, real), **budgets(kind, power, sizes[2]))


def relay_fields(extra, count, relays, eves, seed=0, **budgets):
    """The channels from the relays, and those named in `extra`."""
    shapes = {"h_sr": (relays,), "h_sd": (), "h_se": (eves,), "h_rd": (relays,), "h_re": (eves, relays)}
    names = [*extra.split(), "h_rd", "h_re"]
    return {name: randn(count, *shapes[name], seed=10 * seed + i) for i, name in enumerate(names)} | budgets


def robust_fields(count, antennas, eves, seed=0, **more):
    fields = relay_fields("h_sr h_se", count, antennas, eves, seed, source_power=4.0, power=10.0)
    return fields | {"h_se": 0.3 * fields["h_se"], "error_se": 0.02, "error_re": 0.1} | more


def multicast_fields(count, destinations, relays, seed=0, power=5.0, rank=2):
    shapes = {"h_sr": (relays,), "h_sd": (destinations,), "h_rd": (destinations, relays)}
    channels = {name: randn(count, *shape, seed=10 * seed + i) for i, (name, shape) in enumerate(shapes.items())}
    shares = {"power": 1, "source_power": 1 / 2, "relay_sum_power": 1 / 3, "relay_power": 2 / 3 / relays}
    return channels | {name: power * share for name, share in shares.items()} | {"rank": rank}


def exponential(*rhos):
    return torch.tensor([[[1, rho], [rho, 1]] for rho in rhos], dtype=torch.float64)


def secure_fields(count, **more):
    bob, eve = (
        ts.channels.ExponentialCorrelation(2, 2, *rhos).sample(count) + 0j for rhos in ((0.8, 0.97), (0.1, 0.5))
    )
    fields = {"corr_bob": bob, "corr_eve": eve, "corr_primary": exponential(0.5), "power": 5.0, "interference": 3.0}
    return fields | {"bob_antennas": 2, "eve_antennas": 2} | more


def numpy_rate(h_bob, h_eve, covariance):
    """The secrecy rate in bits, from eigenvalues rather than determinants."""

    def bits(h):
        h, q = np.asarray(h), np.asarray(covariance)
        return np.log2(1 + np.linalg.eigvalsh(h @ q @ h.conj().swapaxes(-1, -2))).sum(-1)

    return torch.as_tensor(bits(h_bob) - bits(h_eve))


def close(actual, expected, tolerance):
    """Within the tolerance, absolutely below 1 and relatively above."""
    expected = torch.as_tensor(expected, dtype=actual.dtype).expand_as(actual)
    torch.testing.assert_close(actual.detach(), expected.detach(), atol=tolerance, rtol=tolerance)


def _directions(inputs):
    return [randn(*x.shape, seed=50 + i, real=not x.is_complex()) for i, x in enumerate(inputs)]


def automatic_slope(function, inputs):
    """Each instance's derivative along a random direction."""
    leaves = [x.clone().requires_grad_() for x in inputs]
    output = function(*leaves)
    gradients = torch.autograd.grad(output.sum(), leaves)
    pairs = zip(gradients, _directions(inputs), strict=True)
    return sum((g.conj() * d).real.reshape(len(output), -1).sum(1) for g, d in pairs)


def slopes(function, inputs, step=1e-5):
    """That derivative by autograd and by central differences."""
    automatic, directions = automatic_slope(function, inputs), _directions(inputs)
    with torch.no_grad():
        ahead, behind = (
            function(*(x + sign * step * d for x, d in zip(inputs, directions, strict=True))) for sign in (1, -1)
        )
    return automatic, (ahead - behind) / (2 * step)


def probe(result):
    """One number for each instance that depends on the whole solution, not only on its value."""
    parts = [
        (x * randn(*x.shape[1:], seed=9, real=not x.is_complex())).real.reshape(len(x), -1) for x in result.solution
    ]
    return torch.cat(parts, 1).sum(1) + result.value.nan_to_num(posinf=0)


def ofdma_fields(count, users, jammers, seed=0):
    links = ("sd", "se", "jd", "je")
    gains = {f"g_{link}": ts.channels.UnitSquare(link, users, jammers).sample(count, seed=seed) for link in links}
    return gains | {"power": 1.0, "jammer_power": 1.0}


def ris_fields(count, sizes, elements, seed=0, **more):
    (bob, eve, antennas), names = sizes, ("h_bob", "h_eve", "h_ris", "h_ris_bob", "h_ris_eve")
    shapes = (bob, antennas), (eve, antennas), (elements, antennas), (bob, elements), (eve, elements)
    fields = {
        name: randn(count, *shape, seed=10 * seed + i)
        for i, (name, shape) in enumerate(zip(names, shapes, strict=True))
    }
    return fields | {"h_ris": fields["h_ris"] / 2, "power": 4.0} | more


def without_range_check(solver):
    """Outside its training range a model first runs the default solver, which takes longer than it does."""
    for module in solver.modules():
        if hasattr(module, "coverage"):
            module.coverage = None
    return solver


@functools.cache
def first_configs():
    """For each problem's name, the first shipped config that has it."""
    return {(config := ts.configs.load(name)).problem.name: config for name in reversed(ts.configs.names())}


_WITHOUT_THE_PACKAGE = """
import sys, torch
sys.modules["torchsec"] = None
fields, expected, tolerances = torch.load("case.pt")
program = torch.export.load("model.pt2").module()
for count in (1, 5):
    answer = program(**{name: x[:count] for name, x in fields.items()})
    assert answer.pop("feasible").all()
    torch.testing.assert_close(answer, {name: x[:count] for name, x in expected.items()}, **tolerances)
"""


def check_exported(model, problem, folder, **tolerances):
    """The exported program gives the model's solution at other batch sizes, in a process without torchsec."""
    torch.export.save(ts.models.export(model, problem[:2]), folder / "model.pt2")
    fields = {name: x.clone() for name, x in problem.field_tensors().items()}
    torch.save((fields, model(problem).solution._asdict(), tolerances), folder / "case.pt")
    subprocess.run([sys.executable, "-c", _WITHOUT_THE_PACKAGE], cwd=folder, check=True)
