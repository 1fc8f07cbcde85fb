"""Telling a file's format from its first bytes, whatever its suffix."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchsec.channels.files import python_formats
from torchsec.channels.files.octave import is_octave, read_octave
from torchsec.channels.files.script import is_script, read_script
from torchsec.channels.files.text import is_parsed_by_options, read_text
from torchsec.channels.files.tree import check_size
from torchsec.core.errors import InputError
from torchsec.core.files import decode_text

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".safetensors", ".h5", ".hdf5")


@contextmanager
def open_file(path: Path, options: Collection[str]) -> Iterator[tuple[Any, str]]:
    """What the file holds, and whose habits its arrays follow: "matlab", "text" or "numpy"."""
    if not path.is_file():
        raise InputError("is a folder, not a file" if path.is_dir() else "no such file")
    with path.open("rb") as stream:
        head = stream.read(4096)
    try:
        if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
            import h5py

            from torchsec.channels.files.hdf5 import open_group

            with h5py.File(path, "r") as file:
                yield open_group(file, head.startswith(b"MATLAB")), "matlab" if head.startswith(b"MATLAB") else "numpy"
        else:
            yield _contents(path, head, options)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # the readers raise a dozen unrelated types for a damaged file
        raise InputError(f"cannot be read; it is damaged or cut short ({error!s:.200})") from None


def _contents(path: Path, head: bytes, options: Collection[str]) -> tuple[Any, str]:
    if not head:
        raise InputError("is empty")
    if head.startswith(b"\x93NUMPY"):
        return python_formats.open_npy(path), "numpy"
    if head.startswith(b"PK\x03\x04"):
        return python_formats.open_zip(path), "numpy"
    if head.startswith(b"\x80\x02\x8a\n"):
        return python_formats.open_torch(path), "numpy"
    if head[4:9] == b"\0\0\0\0{":
        return python_formats.open_safetensors(path), "numpy"
    if head.startswith(b"MATLAB 7.3"):
        raise InputError("is cut short")
    if head[124:128] in (b"\0\x01IM", b"\x01\0MI"):
        from torchsec.channels.files.matlab import open_matlab

        return open_matlab(path), "matlab"
    if head.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise InputError("is in Octave's binary format, or is packed with gzip; unpack it, or use `save -v7`")
    if b"\0" in head[:4]:
        from torchsec.channels.files.matlab import is_version_4, open_version_4

        if is_version_4(head):
            return open_version_4(path), "matlab"
    # Parsing takes some tens of bytes for each one in the file.
    check_size((path.stat().st_size,), 32)
    text = decode_text(path.read_bytes())
    if "\0" in text or path.suffix.lower() in _BINARY_SUFFIXES:
        raise InputError("is not text, nor a whole .npy, .npz, .pt, .safetensors, HDF5 or MATLAB file")
    if is_octave(text):
        return read_octave(text), "matlab"
    is_table = not is_script(text) or is_parsed_by_options(options)
    return read_text(text, options) if is_table else read_script(text), "text"
