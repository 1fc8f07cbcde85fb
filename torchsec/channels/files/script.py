"""Arrays pasted from a MATLAB or Python script, like `H = [1 2; 3 4];` and `np.array([[1, 2], [3, 4]])`.

Nothing is evaluated. A statement that is more than a literal is refused when its variable is asked for.
"""

import re
from typing import Any

import numpy as np

from torchsec.channels.files.text import LOOSE_IMAGINARY, SPACED_SIGN
from torchsec.channels.files.tree import unreadable
from torchsec.core.errors import InputError
from torchsec.core.units import parse_complex

_CALL = r"(?:\w+\.)*(?:array|asarray|matrix|tensor|as_tensor)\(\s*"
_ASSIGNED = r"[ \t]*([A-Za-z_][\w.]*)[ \t]*=\s*(?:\.\.\.\s*)?"
_OPENING = re.compile(
    rf"^(?:[^\n]*;)?(?:{_ASSIGNED}[^\n\[]*|[ \t]*{_CALL})\[|\A\s*\[(?:\s*\[|[^\]]*\][\s;.']*\Z)", re.M
)
_LITERAL = re.compile(rf"(?:(?P<factor>[^\s*\[]+)\s*\.?\*\s*)?(?P<call>{_CALL})?(?P<body>\[.*\])(?P<tail>[^\]]*)", re.S)
_TAIL = re.compile(
    r"(?:\s*(?:,\s*dtype\s*=[^)]*|,\s*)?\))?(?P<turn>\.'|'|\.T)?(?:\s*\.?(?P<by>[*/])\s*(?P<factor>\S+))?\s*"
)
# NumPy pads the parts of a complex number: `1. +2.j`.
_PADDED = re.compile(r"(?<=[\d.]) +(?=[-+][\d.]+(?:e[-+]?\d+)? *j)")


def _uncommented(text: str) -> str:
    return re.sub(r"[%#][^\n]*", "", "\n".join(text.splitlines()))


def is_script(text: str) -> bool:
    return _OPENING.search(_uncommented(text)) is not None


def _statements(text: str) -> list[tuple[int, str]]:
    """Each statement with its line. Within brackets, neither a line's end nor a semicolon ends one."""
    found, depth, start = [], 0, 0
    for mark in re.finditer(r"[\[(]|[\])]|=\s*(?:\.\.\.\s*)?|\.\.\.[ \t]*\n|[;\n]|\Z", text):
        depth += (mark[0] in ("[", "(")) - (mark[0] in ("]", ")"))
        if not mark[0] or (mark[0] in ";\n" and depth <= 0):
            if statement := text[start : mark.start()].strip():
                found.append((text.count("\n", 0, text.index(statement, start)) + 1, statement))
            start, depth = mark.end(), 0
    return found


def _entries(row: str, is_python: bool) -> list[complex]:
    if "..." in row:
        raise InputError("the printed array leaves entries out as '...'; save it whole, as with numpy.save")
    values = []
    for cell in filter(str.strip, row.split(",")):
        cell = _PADDED.sub("", cell) if is_python else cell
        if "," not in row and (loose := LOOSE_IMAGINARY.search(cell)):
            raise InputError(f"{loose[0]!r} is one number or two; write it like 1-2i, or use commas")
        whole = "," in row and parse_complex(cell) is not None
        for word in [cell] if whole else SPACED_SIGN.sub(r"\1", cell).split():
            if (value := parse_complex(word)) is None:
                raise InputError(f"{word.strip()!r:.40} is not a number")
            values.append(value)
    return values


def _stacked(rows: list[Any]) -> np.ndarray:
    for index, row in enumerate(rows):
        if np.shape(row) != np.shape(rows[0]):
            raise InputError(f"row {index + 1} has {np.size(row)} entries, but row 1 has {np.size(rows[0])}")
    return np.array(rows, complex)


def _nested(body: str) -> np.ndarray:
    open_lists: list[list[Any]] = [[]]
    for piece in re.findall(r"\[[^\[\]]*\]|[\[\]]|[^\[\]]+", body):
        if piece == "[":
            open_lists.append([])
        elif piece == "]" and len(open_lists) > 1:
            closed = open_lists.pop()
            open_lists[-1].append(_stacked(closed))
        elif piece[0] == "[":
            open_lists[-1].append(np.array(_entries(piece[1:-1], True), complex))
        elif _entries(piece.replace(";", " "), True):
            raise InputError(f"{piece.strip()!r:.40} stands outside the rows' brackets")
    if len(open_lists) > 1 or len(open_lists[0]) != 1:
        raise InputError("its brackets do not make one array")
    return open_lists[0][0]


def _value(source: str) -> np.ndarray:
    if (number := parse_complex(source)) is not None:
        return np.array([[number]])
    literal = _LITERAL.fullmatch(source)
    tail = literal and _TAIL.fullmatch(literal["tail"])
    factors = [parse_complex(match["factor"] or "1") for match in (literal, tail) if match]
    if not literal or not tail or factors[0] is None or not factors[1]:
        raise InputError(f"{' '.join(source.split())!r:.60} is more than a list of numbers, and is not evaluated")
    if literal["call"] or "[" in literal["body"][1:]:
        array = _nested(literal["body"])
    else:
        joined = re.sub(r"\.\.\.[^\d\n]*\n", " ", literal["body"][1:-1])
        array = _stacked([row for line in re.split(r"[;\n]", joined) if (row := _entries(line, False))])
    array = {"'": array.T.conj(), ".'": array.T, ".T": array.T, None: array}[tail["turn"]] * factors[0]
    return array / factors[1] if tail["by"] == "/" else array * factors[1]


def read_script(text: str) -> Any:
    """The variables by name, or the one array if it has none."""
    variables: dict[str, Any] = {}
    for line, statement in _statements(_uncommented(text.replace("−", "-").replace("\xa0", " "))):
        assigned = re.match(_ASSIGNED, statement)
        if not assigned and not re.search(r"(?<![\w.])\.?\d", statement):
            continue
        name = assigned[1] if assigned else ""
        if name in variables:
            raise InputError(f"line {line}: gives {name or 'an unnamed array'} a second time; keep one")
        try:
            array = _value(statement[assigned.end() :] if assigned else statement)
            variables[name] = array if array.imag.any() or re.search(r"[\d.][ij]", statement) else array.real
        except InputError as error:
            if not assigned:
                raise InputError(f"line {line}: {error}") from None
            variables[name] = unreadable(f"line {line}: {error}", "expression")
    if "" in variables and len(variables) > 1:
        raise InputError("holds numbers that belong to none of its variables; name them, or take them out")
    return variables.get("", variables)
