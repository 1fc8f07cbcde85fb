"""What differs between the CPU and an accelerator: memory, and the price of reading a result."""

import os
import sys
from pathlib import Path

import torch
from torch import Tensor

from torchsec.core.errors import InputError, TooLargeError

MEMORY_VARIABLE = "TORCHSEC_MAX_MEMORY"
# Asking the system how much is free costs more than work of this size does.
_SMALL_WORK = 64 * 2**20
# A loop on an accelerator asks this seldom whether it is done, since each question waits for the device.
_POLL_EVERY = 4
_CPU = torch.device("cpu")
_CGROUP_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def is_asynchronous(tensor: Tensor) -> bool:
    """Whether reading a value of this tensor makes Python wait for a device."""
    return not tensor.is_cpu


def poll_interval(tensor: Tensor) -> int:
    return _POLL_EVERY if is_asynchronous(tensor) else 1


def is_traced() -> bool:
    """Whether the operations are being recorded, so that no shortcut may depend on the numbers."""
    return torch._C._len_torch_dispatch_stack() > 0


def surely_all(mask: Tensor) -> bool:
    """For shortcuts: whether the whole mask is known to hold, without waiting for a device or ending a trace."""
    return not (is_asynchronous(mask) or is_traced()) and bool(mask.all())


def bytes_from_environment(name: str) -> float | None:
    try:
        return float(os.environ[name]) if name in os.environ else None
    except ValueError:
        raise InputError(f"{name}: expected a number of bytes, such as 8e9") from None


def memory_limit(device: torch.device) -> float:
    """The bytes that work on this device may take."""
    if (chosen := bytes_from_environment(MEMORY_VARIABLE)) is not None:
        return chosen
    if device.type == "cuda":
        reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + reusable
    import psutil

    limits = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(cap - taken)
        limits += [cap - used.rss for cap in _cgroup_limits()]
    return max(min(limits), 0)


def has_room(needed: float, device: torch.device = _CPU) -> bool:
    return needed <= min(_SMALL_WORK, bytes_from_environment(MEMORY_VARIABLE) or needed) or needed <= memory_limit(
        device
    )


def require_memory(needed: float, work: str, remedy: str, device: torch.device = _CPU) -> None:
    """Refuse work that would not fit."""
    if not has_room(needed, device):
        raise TooLargeError(
            f"{work} needs about {size_text(needed)} of memory, and the limit is {size_text(memory_limit(device))}. "
            f"{remedy}; or set {MEMORY_VARIABLE} to the bytes that it may take"
        )


def _cgroup_limits() -> list[int]:
    """Those of a container, and of a scheduler's job, which is a group further down."""
    try:
        own = Path("/sys/fs/cgroup", Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
        paths = [*map(Path, _CGROUP_FILES), *(folder / "memory.max" for folder in (own, *own.parents))]
        return [int(text) for path in paths if path.is_file() and (text := path.read_text().strip()).isdigit()]
    except OSError:
        return []


def size_text(count: float) -> str:
    scale, unit = next((pair for pair in ((1e12, "TB"), (1e9, "GB")) if count >= pair[0]), (1e6, "MB"))
    return f"{count / scale:,.1f} {unit}"
