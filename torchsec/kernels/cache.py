"""Keeping compiled kernels on disk, so that no damaged, stale or foreign file is ever loaded.

Numba's own index is shared by all processors and takes no lock, and a short file makes it raise. Here each kernel has
one file with a checksum, whose name stands for its sources and its processor.
"""

import hashlib
import inspect
import pickle
import sys
from enum import EnumType
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from torchsec.core.files import atomic_writer

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):
    """`sources` is the `source_digest` of the kernel's module."""

    def __init__(self, function: Any, sources: str) -> None:
        super().__init__(function)
        self.name, self.sources = function.__qualname__, sources

    def _path(self, signature: Any, codegen: Any) -> Path:
        tools = sys.version, numba.__version__, llvmlite.__version__, bool(numba.config.BOUNDSCHECK)
        key = repr((self.sources, [str(kind) for kind in signature], codegen.magic_tuple(), tools))
        return Path(self.cache_path, f"{self.name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel")

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            content = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        is_whole = hashlib.sha256(payload).digest() == checksum
        return self._impl.rebuild(context, pickle.loads(payload)) if is_whole else None

    def save_overload(self, signature: Any, result: Any) -> None:
        if not self._impl.check_cachable(result):
            return
        payload = dumps(self._impl.reduce(result))
        try:
            with atomic_writer(self._path(signature, result.codegen)) as stream:
                stream.write(hashlib.sha256(payload).digest() + payload)
        except OSError as error:
            print(
                f"torchsec: the compiled kernel cannot be kept in {self.cache_path} ({error.strerror}); "
                "set NUMBA_CACHE_DIR to another folder",
                file=sys.stderr,
            )


def _layout(record: type) -> list[Any]:
    """Compiled code finds a record's numbers by their places, which an edit in a plain module can move."""
    declared = inspect.get_annotations(record) if record.__module__.startswith("torchsec.") else {}
    return [
        (name, str(kind), len(x) if isinstance(x := getattr(record, name, None), tuple) else 1)
        for name, kind in declared.items()
    ]


def _constant(value: Any) -> Any:
    """What Numba would freeze into the code, or None for anything else."""
    if isinstance(value, tuple):
        return [_constant(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.shape, value.dtype.str, value.tobytes()
    if isinstance(value, EnumType):
        return {name: member.value for name, member in value.__members__.items()}  # type: ignore[var-annotated]
    if isinstance(value, type):
        return getattr(value, "_fields", None) or _layout(value)
    return value if isinstance(value, int | float | complex | str) else None


def _holds_compiled_code(module: ModuleType) -> bool:
    return not {"compiled", "with_compiled_methods", "intrinsic"}.isdisjoint(vars(module))


@cache
def _source(module: ModuleType) -> bytes:
    return Path(module.__file__ or "").read_bytes()


def source_digest(*names: str) -> str:
    """Of these modules, of the compiled code that they use, and of every constant in any of those, wherever it is from.

    Numba itself notices only an edit to the file that a kernel starts in.
    """
    digest, pending, seen = hashlib.sha256(), [sys.modules[name] for name in names], set(names)
    while pending:
        module = pending.pop()
        members = {name: x for name, x in sorted(vars(module).items()) if not name.startswith("__")}
        digest.update(_source(module) + repr({name: _constant(x) for name, x in members.items()}).encode())
        for member in members.values():
            is_module = isinstance(member, ModuleType)
            home = member if is_module else sys.modules.get(getattr(member, "__module__", None) or "")
            if home is None or home.__name__ in seen or not home.__name__.startswith("torchsec."):
                continue
            if is_module or _holds_compiled_code(home):
                seen.add(home.__name__)
                pending.append(home)
    return digest.hexdigest()
