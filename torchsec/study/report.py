"""Writing a comparison to a folder."""

import csv
import dataclasses
import io
from collections.abc import Iterable
from pathlib import Path

from torchsec.core.files import atomic_writer, write_text
from torchsec.study.comparison import Comparison
from torchsec.study.measure import Summary
from torchsec.study.plots import plot_sweep, plot_time

FORMAT_VERSION = 1


def _csv(comparison: Comparison) -> str:
    count, stream = comparison.problem.batch_shape.numel(), io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    columns = [field.name for field in dataclasses.fields(Summary)]
    writer.writerow(["section", "swept_field", "swept_value", "instances", *columns, "format_version"])

    def write(context: list[object], rows: Iterable[Summary]) -> None:
        writer.writerows([*context, *dataclasses.astuple(row), FORMAT_VERSION] for row in rows)

    write(["full", None, None, count], comparison.rows.values())
    write(["early", None, None, count], comparison.early)
    for point, at in comparison.sweep.items():
        write(["sweep", comparison.swept_field, point, comparison.sweep_channels], at.values())
    return stream.getvalue()


def write_report(comparison: Comparison, folder: Path) -> list[Path]:
    written = [folder / "comparison.csv"]
    write_text(written[0], _csv(comparison))
    value = comparison.problem.value_name.split()[-1]
    figures = {f"{value}-vs-time.png": plot_time(comparison)}
    if comparison.swept_field is not None:
        figures[f"{value}-vs-{comparison.swept_field.split('_')[-1]}.png"] = plot_sweep(comparison)
    for name, figure in figures.items():
        written.append(folder / name)
        with atomic_writer(written[-1]) as stream:
            figure.savefig(stream, format="png", dpi=130)
    return written
