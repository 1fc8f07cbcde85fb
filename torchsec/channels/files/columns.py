"""What the columns of a text table hold: notes, or the real and imaginary parts of complex numbers."""

import csv
import io
import re
from collections.abc import Sequence

import numpy as np

from torchsec.core.errors import InputError, ReadingWarning, warn
from torchsec.core.units import parse_complex

Line = tuple[int, str]

_DELIMITERS = "\t;|,"
_PARTS = (("real", "imaginary"), ("real", "imag"), ("real", "im"), ("re", "imag"), ("re", "im"))
# A single letter may mean anything, so it counts only where it pairs up every column.
_INITIALS = (("r", "i"), ("i", "q"))
_MODULI, _ANGLES = {"abs", "amp", "amplitude", "mag", "magnitude", "modulus"}, {"angle", "arg", "phase"}
_REMEDY = "add @apart to the file's name to read the columns as they stand"


def _cells(line: str, delimiter: str) -> list[str]:
    return line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _is_number(cell: str) -> bool:
    return bool(re.search(r"\d|nan|inf", cell, re.IGNORECASE)) and parse_complex(cell.replace(",", ".")) is not None


def _written(cells: Sequence[str], delimiter: str) -> str:
    csv.writer(stream := io.StringIO(), delimiter=delimiter, lineterminator="").writerow(cells)
    return stream.getvalue()


def without_notes(lines: list[Line]) -> list[Line]:
    """Without each column, after the first, that has words beside other columns' numbers and no number itself."""
    worded = [line for _, line in lines if re.search(r"[^\W\d]{2}|[^\W\ddeijDEIJ]", line)]

    def numbers_found(delimiter: str) -> int:
        return sum(_is_number(cell) for line in worded[-8:] for cell in _cells(line, delimiter))

    if not numbers_found(delimiter := max(_DELIMITERS, key=numbers_found)):
        return lines
    rows = [_cells(line, delimiter) for _, line in lines]
    numeric = [{column for column, cell in enumerate(row) if _is_number(cell)} for row in rows]
    used = set().union(*numeric)
    notes = {
        column: cell
        for row, found in zip(rows, numeric, strict=True)
        for column, cell in enumerate(row)
        if found == used and column and column not in used and re.match(r"\s*[^-+.\d\s\])].*", cell)
    }
    for column, cell in notes.items():
        warn(f"Skipped column {column + 1}, which holds notes such as {cell!r:.40}", ReadingWarning)
    kept = ([cell for column, cell in enumerate(row) if column not in notes] for row in rows)
    return [(x[0], _written(row, delimiter)) for x, row in zip(lines, kept, strict=True)] if notes else lines


def _paired(headings: Sequence[str], parts: Sequence[tuple[str, str]]) -> dict[int, int]:
    """For each real part's place, that of the imaginary one: the heading that differs in just that word."""
    names, pairs = [re.sub(r"[\W_]+", " ", x.lower()).strip() for x in headings], dict[int, int]()
    unpaired: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        unpaired.setdefault(name, []).append(place)
    for place, name in enumerate(names):
        found = ((x, imaginary) for real, imaginary in parts for x in re.finditer(real, name))
        partners = (unpaired.get(name[: x.start()] + imaginary + name[x.end() :]) for x, imaginary in found)
        if partner := next(filter(None, partners), None):
            pairs[place] = partner.pop(0)
    return pairs


def _pairs(headings: Sequence[str]) -> dict[int, int]:
    words = [set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", x).lower())) for x in headings]
    if any(x & _MODULI for x in words) and any(x & _ANGLES and not x & _MODULI for x in words):
        raise InputError(f"holds magnitudes and phases ({', '.join(headings):.60}); save complex numbers, or {_REMEDY}")
    if not (pairs := _paired(headings, _PARTS)):
        pairs = next((x for part in _INITIALS if 2 * len(x := _paired(headings, [part])) == len(headings)), {})
    taken = {*pairs, *pairs.values()}
    for place, own in enumerate(words):
        if place not in taken and (own & {"im", "imag", "imaginary"} or (pairs and own & {"re", "real"})):
            raise InputError(f"{headings[place]!r} is a part of a complex number, and has no other part; {_REMEDY}")
    return pairs


def _headings(lines_above: Sequence[str], width: int) -> list[str]:
    """From the nearest line that names parts, and has a heading for each column and perhaps one for the labels."""
    for line in (x.lstrip("#% ") for x in reversed(lines_above)):
        ways = (_cells(line, delimiter) for delimiter in _DELIMITERS + " ")
        named = ([cell.strip(" \"'") for cell in cells if cell.strip()] for cells in ways)
        if (headings := next((x[-width:] for x in named if len(x) - width in (0, 1)), None)) and _pairs(headings):
            return headings
    return []


def with_parts_joined(matrix: np.ndarray, lines_above: Sequence[str], row_labels: Sequence[str]) -> np.ndarray:
    """Columns or rows that are headed as real and imaginary parts become one, in the real part's place."""
    if np.iscomplexobj(matrix):
        return matrix
    for axis, headings in ((1, _headings(lines_above, matrix.shape[1])), (0, row_labels)):
        if len(headings) == matrix.shape[axis] and (pairs := _pairs(headings)):
            joined = np.moveaxis(matrix + 0j, axis, 0)
            joined[list(pairs)] += 1j * joined[list(pairs.values())]
            return np.moveaxis(np.delete(joined, list(pairs.values()), 0), 0, axis)
    return matrix
