"""How many instances to solve at a time, and refusing work that cannot fit."""

import contextlib
from collections.abc import Iterator
from typing import Protocol

import torch

from torchsec.core.device import MEMORY_VARIABLE, bytes_from_environment, has_room, memory_limit, size_text
from torchsec.core.errors import InputError, TooLargeError
from torchsec.core.method import Method
from torchsec.core.problem import Problem
from torchsec.core.registry import entry_for
from torchsec.core.tree import needs_gradient

_CPU_CHUNK_BYTES = 256 * 2**20
# Larger chunks fall out of the CPU's cache and run slower.
_CPU_CHUNK = 4096
# An accelerator is idle unless its chunks are large. The rest of its memory is the margin for a rough footprint.
_DEVICE_SHARE = 0.25
# About this share of a step's working memory stays for its backward pass.
_KEPT_SHARE = 0.25


class Budgeted(Protocol):
    """What a solver tells of its memory."""

    chunk_size: int | None
    history: bool

    def footprint(self, problem: Problem) -> int: ...

    def method_for(self, problem: Problem) -> Method: ...

    def parameters(self) -> Iterator[torch.Tensor]: ...


def fitting_chunk(footprint: int, device: torch.device) -> int:
    if device.type != "cpu":
        return max(1, int(_DEVICE_SHARE * memory_limit(device) // footprint))
    room = min(_CPU_CHUNK_BYTES, (bytes_from_environment(MEMORY_VARIABLE) or torch.inf) / 2)
    return max(1, min(int(room // footprint), _CPU_CHUNK))


def _needs(solver: Budgeted, problem: Problem) -> tuple[int, dict[str, float]]:
    """One instance's footprint, and the bytes for each purpose."""
    count, rank = problem.batch_shape.numel(), len(problem.batch_shape)
    # A slice keeps its strides, which show the fields that all instances share.
    first = (
        problem.map_fields(lambda _, x: x[:1] if rank == 1 else x[(0,) * rank][None]) if count else problem.stand_in()
    )
    # An estimate may itself build something, so it is not asked for where the last check alone cannot fit.
    footprint, shared = max(1, 2 * first.value_bytes()), first.shared_bytes()
    if has_room(footprint + shared, problem.device):
        footprint = max(footprint, solver.footprint(first))
    entries = sum(problem.shape_of(axes).numel() for axes in problem.solution_axes.values())
    # The chunks' answers and the joined one exist together.
    answer = 2 * 2 * problem.dtype.itemsize * (entries + 4) * count
    if solver.history:
        answer *= 1 + (getattr(solver, "steps", None) or 1)
    needs = {"work": footprint * min(solver.chunk_size or 1, max(count, 1)), "answers": answer, "gradient": 0.0}
    needs["work"] += shared
    if rank > 1:
        needs["answers"] += sum(x.numel() * x.element_size() for x in problem.field_tensors().values())
    if needs_gradient((*problem.field_tensors().values(), *solver.parameters())):
        needs["gradient"] = _KEPT_SHARE * footprint * solver.method_for(problem).kept_steps() * count
    return footprint, needs


def is_small(problem: Problem, workspace: int) -> bool:
    """Whether a few instances with this working memory need no closer look."""
    room = min(_CPU_CHUNK_BYTES, bytes_from_environment(MEMORY_VARIABLE) or torch.inf)
    return 2 * workspace * problem.batch_shape.numel() <= room


def check_memory(solver: Budgeted, problem: Problem) -> int:
    """One instance's footprint, or an `InputError` if the batch cannot be solved within the device's memory."""
    footprint, needs = _needs(solver, problem)
    total = sum(needs.values())
    # Asking the system costs more than a small batch does.
    if total <= min(_CPU_CHUNK_BYTES, bytes_from_environment(MEMORY_VARIABLE) or torch.inf):
        return footprint
    if total <= (limit := memory_limit(problem.device)):
        return footprint
    remedy = {
        "work": "Lower chunk_size" if solver.chunk_size and footprint < limit / 2 else _alternative(problem, limit),
        "answers": "Solve the batch in slices",
        "gradient": "Use a smaller batch, or backward='implicit'",
    }[max(needs, key=needs.__getitem__)]
    count, sizes = problem.batch_shape.numel(), ", ".join(f"{axis}={size}" for axis, size in problem.sizes.items())
    raise TooLargeError(
        f"solver: needs about {size_text(total)} of memory for {count:,} instance{'s' * (count != 1)} ({sizes}), and "
        f"the limit is {size_text(limit)}. {remedy}; or set {MEMORY_VARIABLE} to the bytes that it may take"
    )


def _alternative(problem: Problem, limit: float) -> str:
    solvers = entry_for(problem).solvers
    for name, kind in solvers.items():
        with contextlib.suppress(InputError, TypeError):
            (other := kind()).check(problem)
            if sum(_needs(other, problem)[1].values()) <= limit:
                return f"The solver {name!r} fits"
    return "No solver of this problem fits, so make it smaller" if solvers else "Make the problem smaller"
