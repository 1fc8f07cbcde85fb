"""How figures look. A panel is one column of a page wide, and marks and dashes tell lines apart in grey."""

import io
import math
import os
import shutil
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchsec.core.errors import InputError, check_number, unknown
from torchsec.study import labels as label_forms

_OURS = {
    "figure.figsize": (3.5, 3.0),
    "font.size": 8,
    "legend.fontsize": "small",
    "axes.grid": True,
    "grid.alpha": 0.3,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.5,
    "axes.formatter.useoffset": False,
    "text.usetex": False,
    "savefig.dpi": 220,
    # Type 42 fonts are what publishers' checks accept.
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
}
_MARKERS, _DASHES = "osD^vP*Xph", ("-", "--", "-.", ":")
BOUND_STYLE: dict[str, Any] = {"color": "black", "linestyle": (0, (5, 2)), "linewidth": 0.8, "zorder": 1.9}
# The width of a letter in a legend, as a share of the main font's size.
_LETTER = 0.5


def _settings_of(style: Any) -> Mapping[Any, Any]:
    if isinstance(style, Mapping):
        return matplotlib.RcParams(style)
    if isinstance(style, str) and (style in matplotlib.style.library or style == "default"):
        return matplotlib.style.library.get(style, {})
    if isinstance(style, str | os.PathLike) and Path(style).is_file():
        return matplotlib.rc_params_from_file(style, fail_on_error=True, use_default_template=False)
    raise unknown("style or file", str(style), matplotlib.style.available)


def rc_settings(style: Any, figure_size: Any) -> dict[str, Any]:
    """The checked settings of matplotlib that a user's style and size stand for."""
    settings: dict[str, Any] = {}
    for part in style if isinstance(style, list | tuple) else [] if style is None else [style]:
        try:
            settings |= {key: x for key, x in _settings_of(part).items() if key != "backend"}
        except (KeyError, ValueError) as error:
            raise InputError(f"style: {error.args[0]}") from None
    if settings.get("text.usetex") and not shutil.which("latex"):
        raise InputError("style: sets text.usetex, but LaTeX is not installed. Formulas in labels work without it")
    if figure_size is not None:
        if not isinstance(figure_size, list | tuple) or len(figure_size) != 2:
            raise InputError(f"figure_size: expected a width and a height in inches, got {figure_size!r}")
        settings["figure.figsize"] = [check_number("figure_size", x, above=0) for x in figure_size]
        if max(figure_size) > 20:
            raise InputError(f"figure_size: is in inches, and at most 20; got {list(figure_size)}")
    return settings


def styled(settings: Mapping[str, Any]) -> Any:
    """The context in which to make a figure."""
    merged: Any = _OURS | dict(settings)
    return matplotlib.rc_context(merged)


class StyledFigure(Figure):
    """Keeps the settings of its making, since matplotlib reads some of them only when it saves."""

    def __init__(self, columns: int = 1, rows: int = 1) -> None:
        width, height = matplotlib.rcParams["figure.figsize"]
        super().__init__(figsize=(columns * width, rows * height), layout="constrained")
        self._settings: Any = {key: x for key, x in dict.items(matplotlib.rcParams) if key != "backend"}

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(self._settings):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """A notebook then shows it without pyplot."""
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=130)
        return stream.getvalue()


def text(label: str) -> str:
    return (label_forms.as_latex if matplotlib.rcParams["text.usetex"] else label_forms.as_mathtext)(label)


def line_style(index: int) -> dict[str, Any]:
    return {
        "color": to_hex(f"C{index}"),
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "fillstyle": "none",
    }


def panels(*axis_names: tuple[str, str]) -> tuple[Figure, list[Axes]]:
    """Two to a row, each with the names of its axes."""
    columns, rows = min(len(axis_names), 2), math.ceil(len(axis_names) / 2)
    figure = StyledFigure(columns, rows)
    for place, (across, up) in enumerate(axis_names, 1):
        figure.add_subplot(rows, columns, place, xlabel=text(across), ylabel=text(up))
    return figure, figure.axes


def add_legend(figure: Figure, handles: Mapping[str, Any]) -> None:
    if not handles:
        return
    letters = 72 * figure.get_figwidth() / (_LETTER * matplotlib.rcParams["font.size"])
    columns = max(1, min(len(handles), int(letters // (max(map(len, handles)) + 7))))
    legend = figure.legend(
        handles.values(), "." * len(handles), loc="outside lower center", ncols=columns, frameon=False
    )
    # Given at once, a label that starts with an underscore would be dropped.
    for shown, label in zip(legend.get_texts(), handles, strict=True):
        shown.set_text(text(label))


def line_panels(
    labels: Sequence[str], *axis_names: tuple[str, str], only: Container[str] | None = None, bound: str | None = None
) -> tuple[Figure, list[Axes]]:
    """The legend shows `only` these labels, each in the style of its place among all."""
    figure, every = panels(*axis_names)
    styles = {x: line_style(i) for i, x in enumerate(labels) if only is None or x in only}
    add_legend(
        figure, {x: Line2D([], [], **style) for x, style in (styles | ({bound: BOUND_STYLE} if bound else {})).items()}
    )
    return figure, every
