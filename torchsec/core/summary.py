"""The few lines in which a problem or a result shows itself."""

import itertools
from collections.abc import Iterable, Sequence

# Under each heading, rows of cells.
Sections = dict[str, Sequence[Sequence[str]]]


def axes_text(axes: Iterable[object]) -> str:
    return f"[{listed}]" if (listed := ", ".join(map(str, axes))) else ""


def aligned(rows: Sequence[Sequence[str]], indent: int) -> list[str]:
    widths = [max(map(len, column)) for column in itertools.zip_longest(*rows, fillvalue="")]
    return [(" " * indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def summary(title: str, sections: Sections) -> str:
    lines = (line for name, rows in sections.items() if rows for line in (f"  {name}", *aligned(rows, 4)))
    return "\n".join([title, *lines])
