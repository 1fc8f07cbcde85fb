"""`torchsec solve`."""

import argparse
import time
from pathlib import Path

from torchsec import configs
from torchsec.channels.reading import files_in
from torchsec.cli import arguments as shared
from torchsec.cli import solver_options
from torchsec.cli.progress import counting_bar
from torchsec.configs.modules import import_named
from torchsec.core.errors import InputError
from torchsec.core.problem import Problem
from torchsec.core.registry import ENTRIES, entry_for
from torchsec.core.result import Result
from torchsec.core.result_files import check_suffix
from torchsec.core.status import Status
from torchsec.problems.names import problem_class
from torchsec.solving import as_solver, solver_names


def run(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.add_argument("problem", help=f"one of {', '.join(ENTRIES)}; put --help after it for its fields")
    parser.add_argument("--solver", help="default, a name from `torchsec list PROBLEM`, or a .safetensors file")
    shared.add_device(parser)
    parser.add_argument("--out", type=Path, help="the .npz, .mat or .csv file to write")
    import_named({"problem": (subject := shared.subject(parser, words))}, Path())
    entry = entry_for(problem_class(subject))
    shared.add_fields(parser, entry.problem)
    parser.epilog = f"solvers: {', '.join(solver_names(entry.problem))}"
    solver_options.add_options(parser, entry.problem)
    arguments = parser.parse_args(words)

    given = shared.given_fields(arguments, entry.problem)
    if arguments.out is not None:
        _check_out(arguments.out, {name: text for name, text in given.items() if isinstance(text, str)})
    written = {"problem": entry.problem, "fields": given, "realisations": arguments.realisations}
    scenario = configs.load(written).scenario()
    problem = scenario.sample().to(shared.checked_device(arguments.device))
    options = solver_options.given_options(arguments)
    solver, name = as_solver(problem, arguments.solver, **options), entry.resolved(arguments.solver)

    began = time.perf_counter()
    with counting_bar(name, problem.batch_shape.numel()) as advance:
        result = solver(problem, progress=advance)
    seconds = time.perf_counter() - began
    if arguments.out is not None:
        result.save(arguments.out)
    print(*scenario.notes, _describe(problem, result, f"{name} took {seconds:.3g} s"), sep="\n")
    print(f"wrote {arguments.out}" if arguments.out else "To keep the solutions, add --out result.npz")


def _check_out(out: Path, sources: dict[str, str]) -> None:
    check_suffix("out", out)
    shared.check_writable(out.parent)
    for name, text in sources.items():
        if out.exists() and any(map(out.samefile, files_in(text))):
            raise InputError(f"out: {out} is the file that {name} is read from; choose another")


def _describe(problem: Problem, result: Result, timing: str) -> str:
    count, solved = problem.batch_shape.numel(), result.value.isfinite()
    sizes = ", ".join(f"{axis}={size}" for axis, size in problem.sizes.items())
    batch = f" in shape {tuple(problem.batch_shape)}" if len(problem.batch_shape) > 1 else ""
    lines = [f"{problem.name}: {count:,} instance{'s' * (count != 1)}{batch}, {sizes}; {timing}"]
    if solved.any():
        values = result.value[solved]
        spread = f" (mean of {len(values):,}; from {values.min():.6g} to {values.max():.6g})" if count > 1 else ""
        lines.append(f"{problem.value_name}: {values.mean():.7g} {problem.value_unit}{spread}")
        if result.gap is not None:
            lines.append(f"worst gap to the proven bound: {result.gap[solved].max():.2g}")
        lines += [f"open gap: {sentence}" for sentence in result.gap_causes()]
    for status, number in result.status_counts().items():
        lines.append(f"{status.name}: {number:,}" + ("" if status == Status.CONVERGED else f". {status.message}"))
    return "\n".join([*lines, *result.missed()])
