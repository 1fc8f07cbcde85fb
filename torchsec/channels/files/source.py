"""The text that names an array: `FILE[:VARIABLE]`, then `[INDEX]`, `@STEP` and `[AXES]`, and perhaps `+1j*` another."""

import math
import re
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from torchsec.channels.adapters import from_deepmimo, from_sionna
from torchsec.channels.files import text as text_files
from torchsec.channels.files.opening import open_file
from torchsec.channels.files.tree import check_size, is_cells, listing, opened
from torchsec.core.errors import InputError, unknown

IMAGINARY = "+1j*"

_STEP = r"\[(?:[^\[\]]|\[[^\[\]]*\])*\]|@[\w,-]+"
_AXIS_NAMES = re.compile(r"\[(?![^\]]*\bNone\b)(?=[^\]]*[^\W\d])\s*\w+\s*(,\s*\w+\s*)*\]")
_ADAPTERS: dict[str, Any] = {
    "conj": np.conj,
    "sionna": from_sionna,
    "deepmimo": from_deepmimo,
    "deepmimo-all": partial(from_deepmimo, keep_blocked=True),
}
_PAIRS = [("real", "imag"), ("re", "im"), ("r", "i"), ("Real", "Imag"), ("Re", "Im")]


class Array(NamedTuple):
    """In a `loose` array, realisations may lie first or last, and vectors are matrices.

    It is `trimmed` if MATLAB may have dropped trailing axes of length 1, `ordered` if its realisations are known to
    lie first, and `arranged` if the user has placed its axes. `source` is its text, without any `axis_names`.
    """

    values: np.ndarray
    path: Path
    loose: bool
    ordered: bool = False
    trimmed: bool = False
    arranged: bool = False
    axis_names: tuple[str, ...] | None = None
    source: str = ""


def split_source(text: str, folder: Path = Path()) -> tuple[Path, str]:
    """The file and the rest. A file's own name may hold any of the marks, so the longest name that exists counts."""
    cuts = [len(text), *(mark.start() for mark in reversed(list(re.finditer(r"[:\[@]|\+1j\*", text))))]
    paths = [(folder / Path(text[:cut]).expanduser(), text[cut:]) for cut in cuts if cut]
    named = [(path, rest) for path, rest in paths if path.suffix[1:].isalnum()]
    return next((pair for pair in paths if _is_file(pair[0])), (named or paths or [(folder, "")])[-1 if named else 0])


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):
        return False


def read_source(text: str, folder: Path = Path(), usual_name: str | None = None) -> Array:
    path, rest = split_source(text, folder)
    rest, has_imaginary, other = rest.partition(IMAGINARY)
    steps = _steps(path, rest)
    if has_imaginary:
        second, rest = split_source(other, folder)
        if not _is_file(second):
            second, rest = path, other if other[:1] in "[@" else f":{other}"
        imaginary_steps = _steps(second, rest)
        array, steps = _read_parts((path, steps), (second, imaginary_steps), usual_name), steps + imaginary_steps
    else:
        array = _read(path, steps, usual_name)
    return array._replace(source=reduce(lambda x, names: x.replace(names, ""), filter(_are_names, steps), text))


def _steps(path: Path, rest: str) -> list[str]:
    if "".join(steps := re.findall(rf"{_STEP}|[^\[@]+", rest)) != rest:
        raise InputError(f"{path}: cannot make out {rest!r}; write it like :H[:, 0:2]@2,0,1")
    return steps


def _are_names(step: str) -> bool:
    return bool(_AXIS_NAMES.fullmatch(step))


def _is_option(step: str) -> bool:
    return step[0] == "@" and step[1:] in text_files.OPTIONS


def _split_steps(steps: list[str]) -> tuple[list[str], list[str], list[str]]:
    """Those that find the array in its file, those that move its entries, and those that only the whole can take."""
    found = max((place + 1 for place, step in enumerate(steps) if step[0] not in "[@"), default=0)
    last = [step for step in steps[found:] if step == "@conj" or _are_names(step)]
    moves = [step for step in steps[found:] if step not in last and not _is_option(step)]
    return [*steps[:found], *filter(_is_option, steps[found:]), text_files.APART], moves, last


def _read_parts(real: tuple[Path, list[str]], imaginary: tuple[Path, list[str]], usual_name: str | None) -> Array:
    """The imaginary part takes as many steps as the real one, or else the fewest that make it fit.

    The other steps apply to the joined array.
    """
    (real_path, (real_place, real_moves, real_last)), (path, (place, moves, last)) = (
        (file, _split_steps(steps)) for file, steps in (real, imaginary)
    )
    if "@conj" in real_last and "@conj" not in last:
        raise InputError(f"{real_path}: @conj does nothing to a real part; write it last, to conjugate the whole")
    if len(set(filter(_are_names, real_last + last))) > 1:
        raise InputError(f"{real_path}: the real and imaginary parts must have the same axes")
    last += [step for step in real_last if step not in last]
    # A simulator's layout that both parts name is that of the whole.
    shared = next((k for k, pair in enumerate(zip(real_moves, moves, strict=False)) if _is_layout(*pair)), None)
    if shared is not None and real_moves[shared:] == moves[shared : len(real_moves)]:
        real_moves = real_moves[:shared]
    first, mismatch = _read(real_path, real_place + real_moves, usual_name), None
    for count in dict.fromkeys([min(len(real_moves), len(moves)), *range(len(moves) + 1)]):
        try:
            whole = _joined(first.values, _read(path, place + moves[:count], None).values)
        except InputError as error:
            mismatch = mismatch or error
            continue
        return _after_steps(first, whole, "the joined array", moves[count:] + last)
    raise cast(InputError, mismatch)


def _is_layout(step: str, other: str) -> bool:
    return step == other and step[0] == "@" and step[1:] in _ADAPTERS


def _joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    if real.shape != imaginary.shape or np.iscomplexobj(real) or np.iscomplexobj(imaginary):
        raise InputError(
            f"the real and imaginary parts must be real and of one shape, got {real.shape} and {imaginary.shape}"
        )
    return real + 1j * imaginary


def _read(path: Path, steps: list[str], usual_name: str | None) -> Array:
    options, steps = [step[1:] for step in steps if _is_option(step)], [x for x in steps if not _is_option(x)]
    is_indexed = any(step[0] == "[" and not _are_names(step) for step in steps)
    try:
        with open_file(path, options + [text_files.INDEXED] * is_indexed) as (node, habit):
            label = "the file"
            if not (steps and steps[0].startswith(":")) and isinstance(node, dict):
                label, node = _default_member(node, usual_name, path.name)
            unread = Array(np.empty(0), path, loose=habit != "numpy", trimmed=habit == "matlab")
            return _after_steps(unread, node, label, steps)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _after_steps(before: Array, node: Any, label: str, steps: list[str]) -> Array:
    """`node` takes the place of the values in `before`."""
    ordered, trimmed, arranged, names = before.ordered, before.trimmed, before.arranged, None
    for step in steps:
        if names and step != "@conj":
            raise InputError(f"the axes' names must come last, but {step} follows them")
        if _are_names(step):
            names = tuple(name.strip() for name in step[1:-1].split(","))
        elif step[0] == "@":
            ordered |= is_cells(node := opened(node)) or step != "@conj"
            numbers = _deepmimo_users(node, label) if step.startswith("@deepmimo") else _numbers(node, label)
            node, arranged = _transformed(numbers, step[1:]), arranged or step != "@conj"
        elif step[0] == "[":
            whole = node if is_cells(node := opened(node)) else _numbers(node, label)
            node, arranged = _indexed(whole, step), arranged or "None" in step
            trimmed &= is_cells(whole) or node.ndim >= whole.ndim
        else:
            node = _member(node, step.strip(":./"), label)
        label = step.lstrip(":") if label == "the file" else label + step
    # Cells stack along the first axes.
    ordered |= is_cells(node := opened(node)) or bool(names)
    return Array(_numbers(node, label), before.path, before.loose, ordered, trimmed, arranged or bool(names), names)


def _default_member(group: dict[str, Any], usual_name: str | None, file: str) -> tuple[str, Any]:
    if len(group) == 1:
        return next(iter(group.items()))
    if usual_name is not None and (usual_name in group or _split_parts(group, usual_name)):
        return usual_name, _member(group, usual_name, "the file")
    if _split_parts(group, "") and len(group) == 2:
        return "the file", group
    raise InputError(f"name a variable, as in {file}:NAME; it holds {listing(group)}")


def _split_parts(group: dict[str, Any], name: str) -> tuple[Any, Any] | None:
    """The parts of a variable that was saved as `H_real` and `H_imag`, `Hr` and `Hi`, or the like."""
    names = ((name + joint + real, name + joint + imaginary) for real, imaginary in _PAIRS for joint in ("", "_", "."))
    return next(((group[real], group[imaginary]) for real, imaginary in names if {real, imaginary} <= set(group)), None)


def _member(node: Any, name: str, label: str) -> Any:
    node = opened(node)
    if is_cells(node):
        return np.frompyfunc(lambda cell: _member(cell, name, f"a cell of {label}"), 1, 1)(node)
    if not isinstance(node, dict):
        raise InputError(f"{label} holds one unnamed array; leave out ':{name}'")
    if name in node:
        return node[name]
    if parts := _split_parts(node, name):
        return dict(zip(_PAIRS[0], parts, strict=True))
    for mark in re.finditer(r"[./]", name):
        if (first := name[: mark.start()]) in node:
            return _member(node[first], name[mark.end() :], first if label == "the file" else f"{label}.{first}")
    raise InputError(f"{'' if label == 'the file' else label + ' '}has no variable {name!r}; it holds {listing(node)}")


def _numbers(node: Any, label: str, depth: int = 0) -> np.ndarray:
    node = opened(node)
    if depth > 8:
        raise InputError(f"{label:.60} is nested too deeply")
    if isinstance(node, dict):
        if (parts := _split_parts(node, "")) is None:
            raise InputError(
                f"{label} is a struct or group; name one of its parts, as in {label}.NAME: {listing(node)}"
            )
        return _joined(*(_numbers(part, label, depth + 1) for part in parts))
    if is_cells(node) and node.size:
        return _stacked(node, label, depth)
    node = np.asarray(node)
    if node.dtype.kind not in "iufc" or not node.size:
        raise InputError(f"{label} {'holds text or other things that are not numbers' if node.size else 'is empty'}")
    return node


def _stacked(cells: np.ndarray, label: str, depth: int) -> np.ndarray:
    arrays: list[np.ndarray] = []
    for index in np.ndindex(cells.shape):
        arrays.append(_numbers(cells[index], f"{label}{list(index)}", depth + 1))
        check_size(cells.shape + arrays[0].shape, 16)
        if arrays[-1].shape != arrays[0].shape:
            raise InputError(
                f"the cells are ragged: {label}{list(index)} has shape {arrays[-1].shape}, but the first has "
                f"{arrays[0].shape}; pick cells of one shape, as in {label}[0] or {label}[:{index[0] or 1}]"
            )
    return np.stack(arrays).reshape(cells.shape + arrays[0].shape)


def _deepmimo_users(node: Any, label: str) -> np.ndarray:
    """One base station's array, with the users first. MATLAB keeps a cell for each station, and in it for each user."""
    array, cells = _numbers(node, label), 0
    while is_cells(node := opened(node)):
        cells, node = cells + node.ndim, node.flat[0]
    inner = array.shape[cells:]
    if cells and len(inner) < 3:
        raise InputError(
            f"each user's channel in {label} has shape {inner}, which may be [Nr, Nt] or [Nt, subcarriers]; leave out "
            f"@deepmimo and name the axes, as in {label}[{'batch,' * cells}Nb,Nt]"
        )
    # A single level of cells holds whole stations if each has the users' axis.
    stations = array.shape[: 1 if cells == 1 and len(inner) > 3 else max(cells - 1, 0)]
    if math.prod(stations) > 1:
        raise InputError(f"{label} holds {math.prod(stations)} base stations; pick one, as in dataset[0].user.channel")
    return array.reshape(array.shape[len(stations) :])


def _index(part: str) -> Any:
    if part in ("None", "..."):
        return None if part == "None" else ...
    if part.startswith("["):
        return [int(item) for item in part.strip("[]").split(",")]
    return slice(*(int(x) if x.strip() else None for x in part.split(":"))) if ":" in part else int(part)


def _indexed(array: np.ndarray, step: str) -> Any:
    try:
        index = [_index(part.strip()) for part in re.findall(r"\s*\[[^\]]*\]|[^,]+", step[1:-1])]
        if sum(isinstance(part, list) for part in index) > 1:
            raise ValueError("give one list at a time")
        if not any(isinstance(part, list) for part in index):
            return array[tuple(index)]
        # Beside a list, NumPy would move axes about, so the whole numbers go first.
        kept = array[tuple(slice(None) if isinstance(part, list) else part for part in index)]
        return kept[
            tuple(x if isinstance(x, list) or x is ... else slice(None) for x in index if not isinstance(x, int))
        ]
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(f"cannot take {step} of shape {array.shape} ({error}); indices are Python's, from 0") from None


def _transformed(array: np.ndarray, step: str) -> np.ndarray:
    if step in _ADAPTERS:
        return _ADAPTERS[step](array)
    if not re.fullmatch(r"\d+(,\d+)*", step):
        raise unknown("step", f"@{step}", [f"@{name}" for name in (*_ADAPTERS, *text_files.OPTIONS, "2,0,1")])
    order = [int(axis) for axis in step.split(",")]
    if sorted(order) != list(range(len(order))) or len(order) < array.ndim:
        raise InputError(f"@{step}: expected each axis of shape {array.shape} once, counted from 0")
    return array.reshape(array.shape + (1,) * (len(order) - array.ndim)).transpose(order)
