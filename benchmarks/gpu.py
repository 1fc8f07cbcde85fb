"""A GPU against the kernels on all cores of its machine: the time for an instance, and the share of their value."""

import sys
import warnings
from functools import partial
from typing import Any

import torch
from timing import draw, fastest, row, shown, warm_up

import torchsec as ts

# The config, its batch, the solver and its options.
CASES: list[tuple[str, int, str | None, dict[str, Any]]] = [
    ("wiretap", 65_536, "learned", {}),
    ("wiretap", 65_536, None, {"backend": "torch"}),
    ("wiretap", 65_536, "dca", {"steps": 10}),
    ("af-relay", 65_536, "learned", {}),
    ("secure-downlink", 16_384, "learned", {}),
    ("ris-wiretap", 16_384, "learned", {}),
    ("ris-downlink", 65_536, "learned", {}),
    ("secure-sensing", 16_384, "learned", {}),
    ("secrecy-efficiency", 65_536, "learned", {}),
    ("ris-downlink", 4096, "dca", {"steps": 10}),
]


def finished(solver: ts.Solver, problem: ts.Problem) -> ts.Result:
    with torch.no_grad():
        result = solver(problem)
    torch.cuda.synchronize()
    return result


def measure(config: str, count: int, name: str | None, options: dict[str, Any]) -> None:
    problem = draw(config, count)
    warm_up(problem)
    kernel_seconds, best = fastest(partial(ts.solve, problem), 2.0, 3)
    on_gpu, solver = problem.to("cuda"), ts.solver(problem, name, **options).to("cuda")
    finished(solver, on_gpu[:64])
    seconds, result = fastest(partial(finished, solver, on_gpu), 5.0, 4)
    label = ", ".join([f"`{name or 'default'}`", *(f"`{key}={value!r}`" for key, value in options.items())])
    times = shown(seconds / count), shown(kernel_seconds / count), f"{kernel_seconds / seconds:.2g}"
    row(f"`{config}`", label, f"{count:,}", *times, f"{result.value.mean().item() / best.value.mean().item():.1%}")


if __name__ == "__main__":
    if not torch.cuda.is_available():
        sys.exit(print("There is no CUDA device."))
    warnings.simplefilter("ignore")
    print(f"{torch.cuda.get_device_name()}, {torch.get_num_threads()} CPU threads, torch {torch.__version__}")
    row("config", "solver", "batch", "on the GPU", "the kernel", "the GPU's lead", "share")
    for case in CASES:
        if case[0] in sys.argv[1:] or not sys.argv[1:]:
            measure(*case)
