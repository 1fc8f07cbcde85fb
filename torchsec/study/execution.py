"""Getting each chunk measured once: from the store, in this process, or on a Dask cluster."""

import json
import math
import os
from collections.abc import Hashable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchsec import __version__
from torchsec.core.errors import InputError, check_count
from torchsec.core.files import write_text
from torchsec.core.fingerprint import fingerprint, signature, users_code
from torchsec.study.measure import Chunk, is_learned, measure_chunk

FORMAT_VERSION = 1

Record = dict[str, Any]


class Store:
    """A file for each finished chunk, named by a hash of all that decides it. A damaged file counts as missing.

    That is its instances, its solvers with their options and weights, and whatever code of those the user wrote.
    """

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self.folder, self.reused = None if folder is None else Path(folder), 0

    def path(self, chunk: Chunk) -> Path | None:
        if self.folder is None or None in (known := {name: signature(x) for name, x in chunk.solvers.items()}).values():
            return None
        context: tuple[Any, ...] = __version__, known, chunk.outage_targets, chunk.detailed, chunk.problem.device
        if chunk.is_first and any(map(is_learned, chunk.solvers.values())):
            context += ("with untrained models",)
        context += users_code(chunk.problem, chunk.solvers.values())
        return self.folder / f"{fingerprint(chunk.problem, *context)}.json"

    def read(self, path: Path | None, time_limits: dict[str, float]) -> Record | None:
        try:
            record = json.loads(path.read_bytes()) if path else {}
        except (OSError, ValueError):
            return None
        if not isinstance(record, dict) or record.get("format_version") != FORMAT_VERSION:
            return None
        # A solver that ran out of time gets another chance under a longer limit.
        if any(time_limits.get(name, math.inf) > seconds for name, seconds in record.get("late", {}).items()):
            return None
        self.reused += 1
        return record

    def write(self, path: Path | None, record: Record) -> Record:
        if path is not None:
            write_text(path, json.dumps(record | {"format_version": FORMAT_VERSION}))
        return record


def _client(workers: Any, stack: ExitStack) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            'workers: needs Dask; install torchsec with its extra, as in pip install ".[cluster]"'
        ) from None
    if isinstance(workers, distributed.Client):
        return workers
    if not isinstance(workers, str):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "memory_limit": None}
        workers = stack.enter_context(distributed.LocalCluster(n_workers=check_count("workers", workers, 1), **options))
    try:
        return stack.enter_context(distributed.Client(workers, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(f"workers: cannot reach a scheduler at {workers!r}: {error}") from None


def measure_all(chunks: Iterable[tuple[Hashable, Chunk]], store: Store, workers: Any) -> Iterator[tuple[Any, Record]]:
    """Each chunk's label and record, in the order in which they finish. Only a few chunks exist at a time."""
    with ExitStack() as stack:
        client, running = None, dict[Any, tuple[Hashable, Path | None]]()

        def finished(keep: int) -> Iterator[tuple[Any, Record]]:
            from distributed import wait

            while len(running) > keep:
                for future in wait(list(running), return_when="FIRST_COMPLETED").done:
                    label, path = running.pop(future)
                    yield label, store.write(path, future.result())

        for label, chunk in chunks:
            path = store.path(chunk)
            if (record := store.read(path, chunk.time_limits)) is not None:
                yield label, record
            elif workers is None:
                yield label, store.write(path, measure_chunk(chunk))
            else:
                if client is None:
                    client = _client(workers, stack)
                    stack.enter_context(client.as_current())
                running[client.submit(_measure_sealed, _Sealed(chunk), pure=False)] = label, path
                yield from finished(2 * max(sum(client.nthreads().values()), 1))
        if running:
            yield from finished(0)


class _Sealed:
    """Dask would search a tuple's contents for tasks, and rebuild it."""

    def __init__(self, chunk: Chunk) -> None:
        self.chunk = chunk


def _measure_sealed(sealed: _Sealed) -> Record:
    return measure_chunk(sealed.chunk)
