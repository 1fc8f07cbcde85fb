"""Brings the manual's tables of solvers up to date. The tests fail while one is not.

A table follows a comment like `<!-- solvers: AF=af-relay DF=df-relay -->`. Its rows, and the problems that each is
for, come from the registry. The other cells are kept as written, and a new solver starts with the first line of its
docstring.
"""

import re
from pathlib import Path

import torchsec as ts

_TABLE = re.compile(r"(<!-- solvers: (.*) -->\n\n)((?:\|.*\n)+)")
_MODELS = {
    "learned": "The [shipped predictor](learning.md#shipped-models)",
    "unrolled": "The [shipped unrolled method](learning.md#shipped-models)",
}


def _cells(line: str) -> list[str]:
    return [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]]


def _table(match: re.Match[str]) -> str:
    pairs = (word.rpartition("=") for word in match[2].split())
    problems = {label.replace("_", " ") or name: name for label, _, name in pairs}
    offered = {label: ts.solver_names(name) for label, name in problems.items()}
    header, _, *rows = map(_cells, match[3].splitlines())
    first = 2 if "for" in header else 1
    written = {row[0].split("`")[1]: row[first:] for row in rows}
    names = sorted(dict.fromkeys(name for names in offered.values() for name in names), key=_MODELS.__contains__)
    lines = [header, ["---"] * len(header)]
    for name in names:
        served = [label for label in offered if name in offered[label]]
        summary = _MODELS.get(name) or str(ts.solver(problems[served[0]], name).__doc__).splitlines()[0]
        is_default = all(offered[label][0] == name for label in served)
        lines.append(
            [f"`{name}`" + " (default)" * is_default]
            + ["all" if len(served) == len(offered) else ", ".join(served)] * (first - 1)
            + written.get(name, [summary] + [""] * (len(header) - first - 1))
        )
    return match[1] + "".join(f"| {' | '.join(line)} |\n".replace("|  |", "| |") for line in lines)


def updated(page: str) -> str:
    return _TABLE.sub(_table, page)


if __name__ == "__main__":
    for path in Path(__file__).parents[1].glob("*.md"):
        path.write_text(updated(path.read_text("utf-8")), "utf-8")
