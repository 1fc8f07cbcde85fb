"""Writing a comparison to a folder: one page that holds everything, and its tables and figures as files."""

import base64
import dataclasses
import io
import platform
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import yaml
from matplotlib.figure import Figure

from torchsec import __version__
from torchsec.core.errors import InputError
from torchsec.core.files import atomic_writer, write_csv, write_text
from torchsec.study.labels import as_html
from torchsec.study.measurements import Measurements
from torchsec.study.plots import Figures
from torchsec.study.statistics import Summary
from torchsec.study.styling import styled
from torchsec.study.table import Table, remarks, tables

FORMAT_VERSION = 1

_MEDIA = {".csv": "text/csv", ".tex": "text/plain", ".pdf": "application/pdf", ".png": "image/png"}
_PIXELS_AN_INCH = 130


def _csv_rows(comparison: Measurements) -> Iterator[list[Any]]:
    yield ["section", "swept_field", "swept_value", *(x.name for x in dataclasses.fields(Summary)), "format_version"]
    sections: list[tuple[str, Any, Any, Iterable[Summary]]] = [("full", None, None, comparison.rows.values())]
    sections += [("timed", None, None, comparison.timed.values()), ("early", None, None, comparison.early)]
    sections.append(("untrained", None, None, comparison.untrained.values()))
    for swept in (comparison, *comparison.further):
        sections += [("sweep", swept.swept_field, place, at.values()) for place, at in swept.sweep.items()]
        sections += [("bound", swept.swept_field, x, [swept.bounds[x]]) for x in swept.sweep if x in swept.bounds]
    sections += [("bound", None, None, [x]) for place, x in comparison.bounds.items() if place is None]
    for *context, rows in sections:
        yield from ([*context, *dataclasses.astuple(row), FORMAT_VERSION] for row in rows)


def _outage_rows(comparison: Measurements) -> Iterator[list[Any]]:
    yield ["swept_field", "swept_value", "solver", "target", "outage", "format_version"]
    points = [(swept, place) for swept in (comparison, *comparison.further) for place in swept.sweep]
    for swept, place in [(comparison, None), *points]:
        name = None if place is None else swept.swept_field
        for target, shares in swept.outages(place).items():
            yield from ([name, place, solver, target, share, FORMAT_VERSION] for solver, share in shares.items())


def _data_address(content: bytes, suffix: str) -> str:
    return f"data:{_MEDIA[suffix]};base64,{base64.b64encode(content).decode()}"


def _rendered(template: str, **values: Any) -> str:
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    return environment.get_template(template).render(label=as_html, **values)


def _write_figure(figure: Figure, png: Path, pdf: Path) -> None:
    engine = figure.get_layout_engine()
    try:
        for path in (png, pdf):
            with atomic_writer(path) as stream:
                figure.savefig(stream, format=path.suffix[1:])
            # The second format keeps the layout of the first, which is most of the work.
            figure.set_layout_engine("none")
    finally:
        figure.set_layout_engine(engine)


def write_page(
    folder: Path,
    title: str,
    shown: Sequence[Table],
    notes: Sequence[str],
    figures: Mapping[str, tuple[Figure, str]],
    settings: Mapping[str, Any],
    *numbers: Path,
) -> list[Path]:
    """The page comes first among the paths returned."""
    latex, pictures = folder / "table.tex", list[dict[str, Any]]()
    write_text(latex, "\n".join(table.as_latex() for table in shown))
    for name, (figure, caption) in figures.items():
        paths = {"png": folder / f"{name}.png", "pdf": folder / f"{name}.pdf"}
        _write_figure(figure, **paths)
        pictures.append({"caption": caption, "width": round(_PIXELS_AN_INCH * figure.get_figwidth()), **paths})
    versions = {"torchsec": __version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("torch", "numpy", "scipy", "cvxpy", "cvxpylayers")}
    page = _rendered(
        "report.html",
        title=title,
        tables=shown,
        notes=notes,
        figures=pictures,
        downloads=[*numbers, latex],
        embedded=lambda path: _data_address(path.read_bytes(), path.suffix),
        settings=yaml.safe_dump(dict(settings), sort_keys=False, allow_unicode=True, default_flow_style=None),
        versions=versions,
        machine=f"{platform.system()} on {platform.machine()}",
    )
    write_text(folder / "report.html", page)
    files = [Path(x[kind]) for x in pictures for kind in ("png", "pdf")]
    return [folder / "report.html", numbers[0], latex, *files, *numbers[1:]]


def write_report(comparison: Measurements, folder: Path, own: Mapping[str, Figure]) -> list[Path]:
    for name, figure in own.items():
        if not isinstance(figure, Figure) or not re.fullmatch(r"\w[\w .-]*", str(name)):
            raise InputError(
                f"figures: expected matplotlib figures under plain file names, got {name!r}: {figure!r:.40}"
            )
    numbers, title = [folder / "comparison.csv"], comparison.settings.get("description") or comparison.problem.name
    write_csv(numbers[0], _csv_rows(comparison))
    if len(comparison.outage_targets) > 1:
        numbers.append(folder / "outage.csv")
        write_csv(numbers[1], _outage_rows(comparison))
    with styled(comparison.figure_settings):
        figures = {name: (own.get(name) or draw(), text) for name, (draw, text) in Figures(comparison).all().items()}
        figures |= {name: (figure, "") for name, figure in own.items() if name not in figures}
        return write_page(
            folder, title, tables(comparison), remarks(comparison), figures, comparison.settings, *numbers
        )


def for_a_notebook(comparison: Measurements) -> str:
    with styled(comparison.figure_settings):
        draw, caption = next(iter(Figures(comparison).all().values()))
        draw().savefig(stream := io.BytesIO(), format="png", dpi=_PIXELS_AN_INCH)
    picture = _data_address(stream.getvalue(), ".png")
    return _rendered(
        "notebook.html", picture=picture, caption=caption, tables=tables(comparison), notes=remarks(comparison)
    )
