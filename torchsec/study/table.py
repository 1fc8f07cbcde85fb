"""A comparison as a table."""

import io
import math

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchsec.study.comparison import Comparison
from torchsec.study.measure import Summary


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "us")
    return f"{seconds * scale:.{0 if seconds * scale >= 100 else 1}f} {unit}"


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _share(value: float) -> str:
    """Rounded down, so that 100% means all."""
    return f"{math.floor(1000 * value + 1e-9) / 10:.1f}%"


def _cells(row: Summary) -> list[Text | str]:
    numbers = (row.mean, "#.6g"), (row.interval, ".2g"), (row.mean_gap, ".1e"), (row.worst_gap, ".1e")
    return [Text(row.label), *(_number(*number) for number in numbers), _share(row.feasible), duration(row.seconds)]


def as_text(comparison: Comparison) -> str:
    problem = comparison.problem
    table = Table("solver", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in ("mean", "95% CI ±", "mean gap", "worst gap", "feasible", "time each"):
        table.add_column(heading, justify="right")
    for row in comparison.rows.values():
        table.add_row(*_cells(row))
    stream = io.StringIO()
    Console(file=stream, width=200, force_terminal=False, force_jupyter=False).print(table)

    sizes = ", ".join(f"{axis}={size}" for axis, size in problem.sizes.items())
    quantity = f"{problem.value_name} ({problem.value_unit})"
    heading = f"{problem.name}, {problem.batch_shape.numel():,} instances ({sizes}): {quantity}"
    lines = [heading, "", stream.getvalue()]
    bounded = any(row.mean_gap >= 0 for row in comparison.rows.values())
    lines.append("Gaps are to the best proven bound." if bounded else "No bound was proven, so there are no gaps.")
    lines += [f"Left out {name}: {reason}" for name, reason in comparison.skipped.items()]
    if any(row.feasible < 1 for row in comparison.rows.values()):
        lines.append("Each mean is over the instances that its solver solved feasibly.")
    for name, rival in comparison.rivals.items():
        model = comparison.rows[name]
        kind = "best classical run in the same time" if rival.seconds <= model.seconds else "fastest classical run"
        ahead = (rival.mean - model.mean) * (-1 if problem.minimise else 1) > 0
        lines.append(
            f"Rival of {name}, the {kind}: {rival.label}, {_number(rival.mean, '#.6g')} in "
            f"{duration(rival.seconds)}, which is {'better' if ahead else 'no better'}."
        )
    return "\n".join(lines)
