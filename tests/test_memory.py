"""Every solver's estimate of its memory, against the real peak, as each axis and each count grows."""

import contextlib
import ctypes
import platform
import re
import signal
import warnings
from pathlib import Path

import pytest
import torch

import torchsec as ts
from cases import CASES, build, solvers_of
from helpers import without_range_check
from torchsec.core import device
from torchsec.core.deadline import OutOfTime
from torchsec.core.errors import TooLargeError
from torchsec.core.memory import check_memory
from torchsec.information import nodes, tables
from torchsec.problems import ImperfectCSI

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="reads the peak from Linux and glibc")

# Work grows until it is only just allowed this much. Its peak may be somewhat higher, since an estimate is rough.
LIMIT, MOST = 5e6, 16e6
COUNTS = ("starts", "draws", "samples", "points", "held_out", "streams", "subcarriers", "bob_antennas", "eve_antennas")
OUR_CODE = str(Path(ts.__file__).parent)
UNCERTAIN = {"wiretap-total": "h_eve", "noise": "h_eve", "ris": "h_ris_eve"}


def peak_of(work):
    def kilobytes(name):
        return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = kilobytes("VmRSS")
    work()
    return 1024 * (kilobytes("VmHWM") - before)


@contextlib.contextmanager
def cut_short(seconds):
    """The peak comes with the first steps."""

    def stop(_, frame):
        # Inside torch, it could strike while a mode is half entered or half left, and that mode would stay on.
        if frame.f_code.co_filename.startswith(OUR_CODE):
            signal.setitimer(signal.ITIMER_VIRTUAL, seconds, 1e-3)
            raise OutOfTime

    earlier = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds, 1e-3)
    try:
        with torch.enable_grad():
            yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, earlier)


def grown(problem, axis, length):
    """Channels are drawn afresh, and correlations become identities."""
    changes = {}
    for name, tensor in problem.field_tensors().items():
        field = problem.fields[name]
        shape = [length if x == axis else problem.sizes[x] for x in field.axes]
        if axis not in field.axes:
            continue
        if torch.Size(shape).numel() > LIMIT / 16:
            raise TooLargeError
        if field.is_gain and field.axes[-2:] == ("Nt", "Nt"):
            changes[name] = torch.eye(shape[-1], dtype=tensor.dtype).expand(shape)
        elif field.kind == "channel" and not field.is_gain:
            changes[name] = torch.randn(shape, dtype=tensor.dtype)
        else:
            changes[name] = tensor.mean() * (0.5 + torch.rand(shape, dtype=tensor.dtype))
    return problem.replace(**changes)


def work_of(problem, name, growing, length):
    solver = ts.solver(problem, name)
    options = {"max_steps": 1} if hasattr(solver, "max_steps") else {}
    options |= {"max_inner": 2} if getattr(solver, "max_inner", None) else {}
    if growing in problem.sizes:
        problem = grown(problem, growing, length)
    elif growing in problem.option_values:
        problem = problem.replace(**{growing: length})
    elif growing == "batch":
        problem = problem.map_fields(lambda _, x: x.expand(length, *x.shape))
    elif growing:
        options[growing] = length
    solver = ts.solver(problem, name, **options).requires_grad_(False) if options else solver.requires_grad_(False)
    without_range_check(solver).check(problem)
    check_memory(solver, problem)
    return lambda: solver(problem)


def largest_allowed(problem, name, growing):
    """A kernel knows its workspace only when it is called, and may refuse then."""
    found, length = None, 2
    for factor in (4, 2, 1.4):
        with contextlib.suppress(ts.InputError):
            while length < LIMIT:
                found = (longer := round(factor * length)), work_of(problem, name, growing, longer)
                length = longer
    return found


def test_recording_a_product_for_each_of_many_receivers_copies_no_channel():
    """A copy for each would take 67 MB."""
    problem = build("noise")[0]
    ts.solve(problem)
    many = grown(problem, "K", 2048)
    assert peak_of(lambda: ts.solve(many, max_steps=1)) < 45e6


def solvers():
    for case in CASES:
        yield from ((case, solver, False) for solver in solvers_of(case))
    for case in UNCERTAIN:
        yield from ((case, solver, True) for solver in ts.solver_names(f"imperfect-{CASES[case][0]}"))
    yield "wiretap-total", "generic", False


def high_peaks(problem, name, monkeypatch, grow=None, seconds=0.1):
    solver, too_high = ts.solver(problem, name), {}
    applies = solver.options_for(type(problem)) if hasattr(solver, "options_for") else {}
    counts = [x for x in COUNTS if x in applies or x in problem.option_values]
    warnings.simplefilter("ignore")
    # Compiling and importing are paid once, and are no part of the work.
    work_of(problem, name, None, 0)()
    monkeypatch.setenv(device.MEMORY_VARIABLE, str(LIMIT))
    for growing in grow or (*problem.sizes, *counts, "batch"):
        if (found := largest_allowed(problem, name, growing)) is None:
            assert not grow, f"even a small {growing} is refused"
            continue

        def briefly(work=found[1]):
            # These tables grow with the problem, so building them is part of the work.
            nodes.noise_rule.cache_clear()
            tables.rules.cache_clear()
            with contextlib.suppress(OutOfTime, ts.InputError), cut_short(seconds):
                work()

        # Only a second high peak counts, since a library may have set something up in the first.
        if peak_of(briefly) > MOST and (peak := peak_of(briefly)) > MOST:
            too_high[f"{growing}={found[0]}"] = f"{peak / 1e6:.0f} MB"
    return too_high


@pytest.mark.parametrize(("case", "name", "is_uncertain"), list(solvers()))
@pytest.mark.sampled(6)
def test_the_peak_stays_near_the_estimate(case, name, is_uncertain, monkeypatch):
    problem = build(case)[0]
    problem = ImperfectCSI(problem, {UNCERTAIN[case]: 0.1}, draws=16) if is_uncertain else problem
    assert not high_peaks(problem, name, monkeypatch)


@pytest.mark.parametrize(
    ("case", "constellation", "name", "growing"),
    [
        ("point-to-point", "bpsk", "quasi-newton", "Nr"),
        ("point-to-point", "bpsk", "gaussian-design", "Nr"),
        ("interference", "bpsk", "gaussian-design", "Nr"),
        ("secure-multicast", "gaussian", "quasi-newton", "bob_antennas"),
        ("secure-multicast", "gaussian", "learned", "eve_antennas"),
        ("secure-multicast", "gaussian", "gqmp", "streams"),
    ],
)
def test_the_estimate_counts_the_draws_of_an_average(case, constellation, name, growing, monkeypatch):
    """The value comes last, so these run to their end."""
    problem = build(case, constellation=constellation)[0]
    assert not high_peaks(problem, name, monkeypatch, grow=[growing], seconds=30)


def test_an_average_over_too_many_samples_is_refused():
    with pytest.raises(TooLargeError, match=r"samples: .* Use fewer"):
        ts.information.mutual_information(torch.eye(3), "bpsk", samples=10**12)
    with pytest.raises(TooLargeError, match=r"samples: .* Use fewer"):
        ts.information.average_information(torch.eye(2), torch.eye(2), 2, samples=10**12)
