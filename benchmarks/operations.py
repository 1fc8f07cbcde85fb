"""How far each kernel is from the time that its leading arithmetic would take at the speed of a large matrix product.

The counts are of real operations in the dominant loops, for the steps that the kernel took. They leave out logarithms,
divisions and set-up, so each is a lower bound.
"""

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from timing import draw, fastest, row, shown

import torchsec as ts
from torchsec.kernels import batch, tape
from torchsec.kernels.method import SCREENING_STEPS, STEPS, CompiledMethod
from torchsec.modelling.compiling import compiled, kernel_arguments
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.statement import trace

# The two loops of limited-memory BFGS, with six pairs, take this many operations for each unknown.
BFGS = 48


def wiretap(sizes, given, method, report):
    """Two Jacobi decompositions, and Newton steps on a factor of two columns."""
    antennas, unknowns = sizes["Nt"], 4 * sizes["Nt"]
    return 2 * 4 * 16 * antennas**3 + report[STEPS] * (unknowns**3 / 3 + 16 * unknowns**2)


def relay(sizes, given, method, report):
    receivers, unknowns = sizes["K"] + 1, 2 * sizes["M"]
    screening = 2 * method.default_starts * method.screening_steps * 12 * receivers * unknowns
    return screening + report[STEPS] * (unknowns**3 / 3 + 2 * (receivers + sizes["M"]) * unknowns**2)


def in_lanes(evaluation, unknowns, report):
    return batch.WIDTH * (report[SCREENING_STEPS] + report[STEPS]) * (evaluation + BFGS * unknowns)


def statement(sizes, given, method, report):
    """The products on its tape, forwards and backwards: 16 operations for a complex pair, and 4 for a real one."""
    code = tape.varying_code(given.tape)
    entries = (code[:, tape.LAST_ROW] - code[:, tape.FIRST_ROW]) * code[:, tape.LENGTH]
    is_complex = np.isin(code[:, tape.OPERATION], (tape.FIXED_DOT, tape.COMPLEX_DOT, tape.GRAM, tape.INVERT))
    return in_lanes(entries @ np.where(is_complex, 16, 4), given.layout.coordinates.size, report)


def ofdma(sizes, given, method, report):
    return in_lanes(10 * sizes["Q"] * sizes["J"], sizes["Q"] * sizes["J"], report)


def surface(sizes, given, method, report):
    return in_lanes(sizes["N"] * (16 * (sizes["Nt"] + sizes["Nb"] + sizes["Ne"]) + 50), sizes["N"], report)


def alphabet(sizes, given, method, report):
    """It reports no screening steps, so those are taken from its plan."""
    symbols, rounds = given.symbols[0], given.plan.rounds[0]
    steps = (rounds[:, 1] * rounds[:, 2]).sum() + batch.WIDTH * report[STEPS]
    return steps * ((sizes["I"] + sizes["J"]) * (4 * symbols.features.size + 4 * symbols.met.size) + BFGS * 8)


COUNTS = {
    "wiretap": wiretap,
    "af-relay": relay,
    "cognitive-mimo": statement,
    "secure-downlink": statement,
    "secure-multicast": alphabet,
    "ofdma-jamming": ofdma,
    "ris-wiretap": surface,
}


def arguments(method, problem):
    if isinstance(method, CompiledMethod):
        return method._arguments(problem)
    traced = trace(problem)
    compilation = compiled(Formulation.of(traced.statement, problem), problem)
    return kernel_arguments(method.engine(), compilation, traced, problem, None, False)


def main() -> None:
    square = np.ones((1000, 1000))
    peak = 2e9 / fastest(lambda: square @ square)[0]
    print(f"one core multiplies large matrices at {peak / 1e9:.0f} GFLOP/s")
    row("config", "operations", "bound", "kernel", "ratio")
    for config, count in COUNTS.items():
        method = ts.solver(problem := draw(config, 256)).method_for(problem)
        given, answer = arguments(method, problem)
        seconds = fastest(lambda: batch.run(given, answer, 256), 30, 4)[0] / 256  # noqa: B023
        operations = count(problem.sizes, given, method, answer.report.mean(0))
        row(
            f"`{config}`",
            f"{operations:.1e}",
            shown(operations / peak),
            shown(seconds),
            f"{seconds * peak / operations:.0f}",
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        main()
