"""Matrices in text, as spreadsheets, MATLAB, NumPy and people write them.

Every way to read the table is tried. If they disagree, the user is asked, and nothing is guessed.
"""

import contextlib
import csv
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from torchsec.channels.files.columns import Line, with_parts_joined, without_notes
from torchsec.core.errors import InputError, ReadingWarning, warn
from torchsec.core.units import parse_complex

APART = "@apart"
_PARSING_OPTIONS = ("decimal-comma", "decimal-point", "header", "no-header")
OPTIONS = (*_PARSING_OPTIONS, APART[1:])
# Among the options, it says that an index follows, which counts the file's own columns.
INDEXED = "indexed"

_NUMBERS_ONLY = re.compile(r"(?:[-+\d.,;|()\[\]\"'\s*]|(?<=[\d.])[ed]|[ij]|nan|inf)*", re.IGNORECASE)
_LABEL = re.compile(r"""\s*("[^"]*"|[^,;|\s"]+(?:[ ][^,;|\s"]+)*?)\s*(?=[,;|\t]|[ ]+[-+(\d])""")
SPACED_SIGN = re.compile(r"(?<=[\d.])[ ]*([+-])[ ]+(?=[-\d.,]*(?:e[-+]?\d+)?[ *]?[ij]\b|[ij]\b)", re.IGNORECASE)
LOOSE_IMAGINARY = re.compile(r"(?<![^ ])[-+]?[\d.,]+(?:e[-+]?\d+)? +[-+][\d.,]+(?:e[-+]?\d+)?[ij]\b", re.IGNORECASE)
# A spreadsheet's errors, such as #N/A, are no comments.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|^\s*%")


class _Table(NamedTuple):
    lines: list[Line]  # from the first that holds only numbers
    above: str  # the line before those
    headers: list[str]  # all lines and comments before those
    labels: list[str]  # of the rows


def is_parsed_by_options(options: Collection[str]) -> bool:
    return any(option in _PARSING_OPTIONS for option in options)


def _is_numbers(line: str) -> bool:
    return bool(_NUMBERS_ONLY.fullmatch(line) and re.search(r"\d|nan|inf", line, re.IGNORECASE))


def _without_label(line: str) -> str:
    label = _LABEL.match(line)
    return line[label.end() :] if label and not _is_numbers(label[1]) else line


def _passes_for_data(line: str, below: str) -> bool:
    """Whether a line is a row of the table with one bad entry, which must not be skipped as a header."""
    mark = next((mark for mark in "\t;|," if mark in below), None)
    cells, width = line.split(mark), len(below.split(mark))
    numbers = sum(parse_complex(cell.replace(",", ".")) is not None for cell in cells)
    return len(cells) >= width and numbers >= max(width - 1, 1)


def _numbers_in(line: str) -> int:
    words = re.split(r"[\s,;|=:\[\]\"']+", SPACED_SIGN.sub(r"\1", line))
    return sum(parse_complex(word) is not None for word in words if re.search(r"\d", word))


def _check_skipped(number: int, line: str, row: str) -> None:
    """A title may hold a number, but a line with a whole row's worth and hardly a word is data."""
    count, words = _numbers_in(line), len(re.findall(r"[^\W\d]{2,}", line))
    if count >= max(_numbers_in(row), words + 1):
        raise InputError(f"line {number}: {line!r:.60} may be a row or a title; mend it, or add @header to skip it")
    if count:
        warn(f"Skipped line {number} as a title, though it holds a number: {line!r:.60}", ReadingWarning)


def _table(text: str, has_header: bool) -> _Table:
    lines = [(number, _COMMENT.split(line)[0].rstrip()) for number, line in enumerate(text.splitlines(), 1)]
    lines = whole = without_notes([(number, line) for number, line in lines if line.strip(" \t,;|[]\"'`")])
    if not any(_is_numbers(line) for _, line in lines[-1:] + lines[1:]):
        lines = [(number, _without_label(line)) for number, line in lines]
    first = next((index for index, (_, line) in enumerate(lines) if _is_numbers(line)), None)
    if first is None:
        if mixed := next((x for x in reversed(lines) if _numbers_in(x[1])), None):
            raise InputError(
                f"line {mixed[0]}: {mixed[1]!r:.60} has text beside its numbers, such as a column of notes"
            )
        raise InputError("holds no row of numbers alone, and is none of the binary formats that are read")
    if has_header and not first and len(lines) > 1:
        first = 1
    elif first and not has_header and _passes_for_data(lines[first - 1][1], lines[first][1]):
        first -= 1
    for number, line in () if has_header else lines[:first]:
        _check_skipped(number, line, lines[first][1])
    return _Table(
        [(number, SPACED_SIGN.sub(r"\1", re.sub(r"[\[\]]|;$", "", x))) for number, x in lines[first:]],
        lines[first - 1][1] if first else "",
        list((dict(enumerate(text.splitlines()[: lines[first][0] - 1], 1)) | dict(whole[:first])).values()),
        [line.removesuffix(rest) for (_, line), (_, rest) in zip(whole[first:], lines[first:], strict=True)],
    )


def _parse(lines: list[Line], delimiter: str, decimal: str) -> np.ndarray | tuple[int, str]:
    """The matrix, or how many entries were read before a fault, and the fault."""
    rows = [
        line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        for _, line in lines
    ]
    used = sorted({column for row in rows for column, cell in enumerate(row) if cell.strip()})
    width, values = len(rows[0]), list[complex]()
    for (number, line), row in zip(lines, rows, strict=True):
        if delimiter == " " and (loose := LOOSE_IMAGINARY.search(line)):
            return len(
                values
            ) + 1, f"line {number}: {loose[0]!r} is one number or two; write it like 1-2i, or use commas"
        for column in used if delimiter != " " else range(len(row)):
            cell = row[column].strip().strip("\"'") if column < len(row) else ""
            value = None if decimal == "," and "." in cell else parse_complex(cell.replace(decimal, "."))
            if value is None:
                fault = f"{cell!r:.40} is not a number" if cell else "is empty, though other rows have an entry there"
                return len(values), f"line {number}, column {column + 1}: {fault}"
            values.append(value)
        if delimiter == " " and len(row) != width:
            return len(values), f"line {number}: has {len(row)} entries, but line {lines[0][0]} has {width}"
    matrix = np.array(values).reshape(len(rows), -1)
    return matrix if matrix.imag.any() or re.search(r"\d[ij]", lines[0][1]) else matrix.real


def _only_reading(lines: list[Line], options: Collection[str]) -> np.ndarray:
    body = "\n".join(line for _, line in lines)
    decimals = "," if "decimal-comma" in options else "." if "decimal-point" in options or "," not in body else ".,"
    ways = [(x, decimal) for x in "\t;|, " for decimal in decimals if x in body or x == " "]
    # Between quotes a comma may be both.
    tried = [_parse(lines, *way) for way in ways if way != (",", ",") or '"' in body]
    matrices = [x for x in tried if isinstance(x, np.ndarray)]
    if not matrices:
        raise InputError(max((x for x in tried if isinstance(x, tuple)), key=lambda fault: fault[0])[1])
    if any(not np.array_equal(x, matrices[0], equal_nan=True) for x in matrices):
        raise InputError(
            f"line {lines[0][0]}: the commas in {lines[0][1]!r:.40} may separate columns or decimals; "
            "add @decimal-point or @decimal-comma to the file's name"
        )
    return matrices[0]


def _counts(entries: np.ndarray) -> bool:
    return any(np.array_equal(entries, np.arange(len(entries)) + first) for first in (0, 1))


def read_text(text: str, options: Collection[str]) -> np.ndarray:
    table = _table(text.replace("−", "-").replace("\xa0", " "), "header" in options)
    matrix = _matrix(table.lines, table.above, options)
    if APART[1:] in options:
        return matrix
    if INDEXED not in options:
        return with_parts_joined(matrix, table.headers, table.labels)
    with contextlib.suppress(InputError):
        if with_parts_joined(matrix, table.headers, table.labels) is not matrix:
            message = "An index keeps a table's real and imaginary parts apart. Join them with +1j*, or add @apart"
            warn(message, ReadingWarning)
    return matrix


def _matrix(lines: list[Line], above: str, options: Collection[str]) -> np.ndarray:
    # pandas and R number the columns, and the rows under an empty corner.
    corner, *heads = re.split(r"[,;\t]", lines[0][1].replace('"', ""))
    numbered = not corner and heads and all(map(str.isdecimal, heads)) and _counts(np.array(heads, int))
    if len(lines) > 1 and numbered and lines[1][1][0] not in ",;\t":
        lines, above = lines[1:], lines[0][1]
    matrix = _only_reading(lines, options)
    if re.match(r'("")?[,;\t]', above) and lines[0][1][0] not in ",;\t" and _counts(matrix[:, 0]):
        return matrix[:, 1:]
    # Whole numbers that count the columns, above entries that are written in another way.
    stands_out = not re.search(r"[.ijeE]", lines[0][1]) and any(re.search(r"[.ij]|e-", line) for _, line in lines[1:])
    stands_out |= "." not in lines[0][1] and bool((matrix[1:] != matrix[1:].round()).any())
    counted = _counts(matrix[0]) and (matrix.shape[1] > 1 or matrix[0, 0] == 0)
    if stands_out and counted and not above and not {"header", "no-header"} & set(options):
        raise InputError(
            f"line {lines[0][0]}: may number the columns, or be data; add @header or @no-header to the file's name"
        )
    return matrix
