"""No damaged, stale or foreign kernel is loaded, and a cache that fails costs only time."""

import errno
import os

import numba
import pytest
from numba.core.codegen import JITCPUCodegen

from torchsec.kernels import cache
from torchsec.kernels.cache import KernelCache, source_digest


def doubled(x):
    return 2 * x


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def was_loaded(sources="a"):
    kernel = numba.njit(doubled)
    kernel._cache = KernelCache(doubled, sources)
    assert kernel(1.5) == 3
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:900] + bytes(64) + x[964:]])
def test_a_damaged_file_counts_as_missing(folder, damage):
    assert not was_loaded() and was_loaded()
    (path,) = folder.rglob("*.kernel")
    path.write_bytes(damage(path.read_bytes()))
    assert not was_loaded() and was_loaded()


def test_a_full_disk_leaves_the_answer_and_no_file(folder, monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert not was_loaded() and "No space left" in capsys.readouterr().err
    assert not [path for path in folder.rglob("*") if path.is_file()]


def test_each_processor_and_source_has_a_file_of_its_own(folder, monkeypatch):
    assert not was_loaded() and not was_loaded("b")
    with monkeypatch.context() as patch:
        patch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("x86_64", "another", ""))
        assert not was_loaded()
    assert was_loaded() and len(list(folder.rglob("*.kernel"))) == 3


def test_constants_from_other_files_and_inner_functions_count(monkeypatch):
    from torchsec.kernels import lagrangian, linalg
    from torchsec.problems.ris import kernel

    digests = [source_digest(kernel.__name__)]
    for module, name in ((kernel, "_FEASIBLE"), (lagrangian, "CONVERGED"), (linalg, "TINY")):
        monkeypatch.setattr(module, name, getattr(module, name) + 1)
        digests.append(source_digest(kernel.__name__))
    monkeypatch.setattr(cache, "_source", lambda module: b"edited" * (module is linalg))
    digests.append(source_digest(kernel.__name__))
    assert len(set(digests)) == 5


def test_the_layout_of_a_record_from_a_plain_module_counts(monkeypatch):
    from torchsec.kernels.statement import kernel, tuning

    digests = [source_digest(kernel.__name__)]
    monkeypatch.setattr(tuning.Tuning, "first_steps", (*tuning.Tuning.first_steps, 1))
    digests.append(source_digest(kernel.__name__))
    monkeypatch.delitem(tuning.Tuning.__annotations__, "attempts")
    assert len({*digests, source_digest(kernel.__name__)}) == 3
