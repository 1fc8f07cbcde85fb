"""Running a kernel over a batch, on as many threads as torch has."""

import threading
import time
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.core.deadline import check_deadline
from torchsec.core.device import has_room, require_memory

WIDTH = 8
# A kernel cannot be interrupted, so it gets about this many seconds of work at a time.
_SLICE_SECONDS = 0.02
# Less work than this is done before another thread has started.
_THREAD_SECONDS = 5e-4
# One instance that needs this many doubles can take long, so it runs beside the thread that hears Ctrl-C.
_LARGE_WORKSPACE = 2**19
_KEPT = threading.local()


def field_rows(tensor: Tensor, axes: int, dtype: type = np.float64) -> np.ndarray:
    """A field with one batch axis, before its own `axes`. A field that all instances share gets one row."""
    array = tensor.numpy(force=True)
    rank = array.ndim - axes
    if not rank:
        return np.array(array[None], dtype, order="C")
    if not any(array.strides[:rank]):
        array, rank = array[(0,) * rank + (...,)], 0
    array = np.ascontiguousarray(array[None] if rank == 0 else array.reshape(-1, *array.shape[rank:]), dtype)
    return array if array.flags.writeable else array.copy()


def stacked_rows(arrays: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """Fields joined along an axis, though some have one row for all instances."""
    count = max(map(len, arrays))
    return np.ascontiguousarray(
        np.concatenate([x if len(x) == count else np.broadcast_to(x, (count, *x.shape[1:])) for x in arrays], axis)
    )


def optional_rows(tensor: Tensor | None, axes: int) -> np.ndarray:
    """A budget as [B, count], with a count of zero if it is not given."""
    if tensor is None:
        return np.empty((1, 0))
    rows = field_rows(tensor, axes)
    return rows.reshape(len(rows), -1)


@lru_cache(maxsize=32)
def draws(seed: int, starts: int, size: int) -> np.ndarray:
    """Normal draws [1, packs, size, lanes]. All instances share them, so that an answer ignores its batch."""
    require_memory(8 * starts * size, f"starts: drawing {starts:,} of them", "Try fewer, or make the problem smaller")
    return np.random.default_rng(seed).standard_normal((1, -(-starts // WIDTH), size, WIDTH))


def _workspace(doubles: int) -> np.ndarray:
    """Aligned to a cache line. Each thread keeps one for all that is not large."""
    if doubles <= _LARGE_WORKSPACE and hasattr(_KEPT, "memory"):
        return _KEPT.memory
    size = max(doubles, _LARGE_WORKSPACE)
    memory = np.empty(size + WIDTH)
    first = -memory.__array_interface__["data"][0] // 8 % WIDTH
    if size == _LARGE_WORKSPACE:
        _KEPT.memory = memory[None, first : first + size]
    return memory[None, first : first + size]


@cache
def can_compile() -> bool:
    """False under NUMBA_DISABLE_JIT."""
    from numba import config

    return not config.DISABLE_JIT


def load(given: Any, answer: Any) -> Callable[..., int]:
    from torchsec.kernels.compiler import kernel_for

    return kernel_for(given, answer, _workspace(_LARGE_WORKSPACE), 0, 0)


def run(given: Any, answer: Any, count: int, progress: Callable[[int], None] | None = None) -> None:
    """Fills the arrays of `answer` for the `count` instances of `given`."""
    check_deadline()
    kernel, memory = load(given, answer), _workspace(_LARGE_WORKSPACE)
    # A lone instance is solved by the very call that asks how much memory it needs.
    needed = kernel(given, answer, memory, 0, int(count == 1))
    if count == 1 and needed <= _LARGE_WORKSPACE:
        return None if progress is None else progress(1)
    threads = min(torch.get_num_threads(), count)
    if needed > _LARGE_WORKSPACE:
        require_memory(8 * needed, "solver: its kernel", "Try fewer starts, another solver, or a smaller problem")
        threads = next((k for k in range(threads, 1, -1) if has_room(8 * needed * k)), 1)
    _Batch(lambda memory, first, last: kernel(given, answer, memory, first, last), needed, count, threads).run(progress)


class _Batch:
    """Each thread takes the next slice of instances when it has finished its last."""

    def __init__(self, solve: Callable[[np.ndarray, int, int], int], needed: int, count: int, threads: int) -> None:
        self.solve, self.needed, self.count, self.threads = solve, needed, count, threads
        self.lock, self.taken, self.done, self.size = threading.Lock(), 0, 0, 1
        self.failure: BaseException | None = None

    def _next_slice(self, memory: np.ndarray) -> bool:
        with self.lock:
            # Slices shrink towards the end, so that all threads finish together.
            first, left = self.taken, self.count - self.taken
            self.taken = last = first + min(self.size, -(-left // (2 * self.threads - 1)))
        if first == last:
            return False
        began = time.perf_counter()
        self.solve(memory, first, last)
        seconds = (time.perf_counter() - began) / (last - first)
        with self.lock:
            self.done, self.size = self.done + last - first, max(1, min(16 * self.size, int(_SLICE_SECONDS / seconds)))
        return True

    def _work(self) -> None:
        try:
            memory = _workspace(self.needed)
            while self._next_slice(memory):
                pass
        except BaseException as error:
            self.failure, self.taken = error, self.count

    def _helpers(self, count: int) -> list[threading.Thread]:
        helpers = [threading.Thread(target=self._work, daemon=True) for _ in range(count)]
        for helper in helpers:
            helper.start()
        return helpers

    def run(self, progress: Callable[[int], None] | None) -> None:
        reported = 0

        def report() -> None:
            nonlocal reported
            check_deadline()
            if progress is not None and (done := self.done) > reported:
                progress(done - reported)
                reported = done

        try:
            if self.needed <= _LARGE_WORKSPACE:
                memory, began = _workspace(self.needed), time.perf_counter()
                self._next_slice(memory)
                is_worth_it = (time.perf_counter() - began) * (self.count - 1) > _THREAD_SECONDS
                helpers = self._helpers((self.threads - 1) * is_worth_it)
                while self._next_slice(memory):
                    report()
            else:
                helpers = self._helpers(self.threads)
            for helper in helpers:
                while helper.is_alive():
                    helper.join(_SLICE_SECONDS)
                    report()
            report()
        finally:
            with self.lock:
                self.taken = self.count
        if self.failure is not None:
            raise self.failure
