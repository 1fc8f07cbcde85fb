"""Writing a comparison to a folder: one page that holds everything, and its tables and figures as files."""

import base64
import dataclasses
import platform
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import yaml
from matplotlib.figure import Figure

from torchsec import __version__
from torchsec.core.files import atomic_writer, write_csv, write_text
from torchsec.study.measurements import Measurements
from torchsec.study.plots import STYLE, Figures
from torchsec.study.statistics import Summary
from torchsec.study.table import Table, remarks, tables

FORMAT_VERSION = 1

_MEDIA = {".csv": "text/csv", ".tex": "text/plain", ".pdf": "application/pdf", ".png": "image/png"}


def _csv_rows(comparison: Measurements) -> Iterator[list[Any]]:
    yield ["section", "swept_field", "swept_value", *(x.name for x in dataclasses.fields(Summary)), "format_version"]
    sections: list[tuple[str, Any, Any, Iterable[Summary]]] = [("full", None, None, comparison.rows.values())]
    sections += [("timed", None, None, comparison.timed.values()), ("early", None, None, comparison.early)]
    sections.append(("untrained", None, None, comparison.untrained.values()))
    for swept in (comparison, *comparison.further):
        sections += [("sweep", swept.swept_field, place, at.values()) for place, at in swept.sweep.items()]
    for *context, rows in sections:
        yield from ([*context, *dataclasses.astuple(row), FORMAT_VERSION] for row in rows)


def _embedded(path: Path) -> str:
    return f"data:{_MEDIA[path.suffix]};base64,{base64.b64encode(path.read_bytes()).decode()}"


def write_page(
    folder: Path,
    title: str,
    shown: Sequence[Table],
    notes: Sequence[str],
    figures: Mapping[str, tuple[Figure, str]],
    settings: Mapping[str, Any],
    numbers: Path,
) -> list[Path]:
    """The page comes first among the paths returned. Call it within `matplotlib.rc_context(STYLE)`."""
    latex, pictures = folder / "table.tex", list[dict[str, Any]]()
    write_text(latex, "\n".join(table.as_latex() for table in shown))
    for name, (figure, caption) in figures.items():
        pictures.append({"caption": caption, "png": folder / f"{name}.png", "pdf": folder / f"{name}.pdf"})
        for kind in ("png", "pdf"):
            with atomic_writer(pictures[-1][kind]) as stream:
                figure.savefig(stream, format=kind, dpi=220)
            # The second format keeps the layout of the first, which is most of the work.
            figure.set_layout_engine("none")
    versions = {"torchsec": __version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("torch", "numpy", "scipy", "cvxpy", "cvxpylayers")}
    template = jinja2.Template(Path(__file__).with_name("report.html").read_text("utf-8"), autoescape=True)
    page = template.render(
        title=title,
        tables=shown,
        notes=notes,
        figures=pictures,
        downloads=[numbers, latex],
        embedded=_embedded,
        settings=yaml.safe_dump(dict(settings), sort_keys=False, allow_unicode=True, default_flow_style=None),
        versions=versions,
        machine=f"{platform.system()} on {platform.machine()}",
    )
    write_text(folder / "report.html", page)
    return [folder / "report.html", numbers, latex, *(Path(x[kind]) for x in pictures for kind in ("png", "pdf"))]


def write_report(comparison: Measurements, folder: Path) -> list[Path]:
    numbers, title = folder / "comparison.csv", comparison.settings.get("description") or comparison.problem.name
    write_csv(numbers, _csv_rows(comparison))
    with matplotlib.rc_context(STYLE):
        figures = Figures(comparison).all()
        return write_page(folder, title, tables(comparison), remarks(comparison), figures, comparison.settings, numbers)
