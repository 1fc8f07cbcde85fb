"""Draws the manual's measured figures into docs/images, by running the samples of their pages. It takes names."""

import contextlib
import re
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any

from matplotlib.figure import Figure

import torchsec as ts
from torchsec.study.table import duration

DOCS = Path(__file__).resolve().parents[1]
_STATEMENT = (
    r"$\max_{W,\ v}\ \ \sum_i\ \log_2 \dfrac{1 + \mathrm{SINR}_i}{1 + |g_e w_i|^2}$",
    "",
    r"$g = h\,\mathrm{diag}(v)\,G$",
    r"$\Vert W \Vert^2 \leq P, \quad |v_n| = 1$",
)


def _run(page: Path) -> dict[str, Any]:
    # A config finds a page's own classes by the name of their module.
    names = vars(sys.modules.setdefault("page", ModuleType("page")))
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), names)
    return names


def _overview() -> Figure:
    """The README's comparison, with its statement on the left."""
    comparison = _run(DOCS.parent / "README.md")["comparison"]
    figure = comparison.figures(style={"font.size": 9}, figure_size=(8.6, 2.9))["rate-vs-power"]
    figure.set_layout_engine("none")
    figure.legends.clear()
    axes = figure.axes[0]
    axes.set_position((0.67, 0.16, 0.32, 0.8))
    axes.legend(frameon=False, loc="upper left")
    box = {"boxstyle": "round,pad=0.7", "facecolor": "#f4f4f4", "edgecolor": "0.6"}
    stated = figure.text(
        0.155, 0.55, "\n".join(_STATEMENT), ha="center", va="center", size=10, linespacing=1.5, bbox=box
    )
    figure.text(0.155, 0.9, "You state a problem", ha="center", weight="bold")
    figure.text(0.48, 0.9, "and get", ha="center", weight="bold")
    figure.text(0.48, 0.1, "means for an instance, at −15 dB", ha="center", color="0.4", size=8)
    kinds = "a compiled solver", "its DCA", "a learned model"
    for kind, row, line, height in zip(kinds, comparison.rows.values(), axes.lines, (0.76, 0.53, 0.3), strict=False):
        colour, label = line.get_color(), f"{kind}\n{row.mean:.2f} bit/s/Hz in {duration(row.seconds)}"
        own: Any = box | {"boxstyle": "round,pad=0.5", "facecolor": "white", "edgecolor": colour}
        made = figure.text(0.48, height, label, ha="center", va="center", bbox=own)
        arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 9, "shrinkB": 7}
        axes.annotate("", (0, 0.5), (1, 0.5), made, stated, arrow, annotation_clip=False)
    return figure


def _of_tutorial(page: str, name: str) -> Figure:
    return _run(DOCS / "tutorials" / f"{page}.md")["comparison"].figures()[name]


def _of_the_surface(name: str) -> Figure:
    config = ts.configs.load("ris-wiretap")
    return ts.study.compare(config.scenario(), **vars(config.compare)).figures()[name]


FIGURES = {
    "overview": _overview,
    "matlab-file": lambda: _of_tutorial("matlab-file", "rate-vs-power"),
    "unrolled-dca": lambda: _of_tutorial("unrolled-dca", "convergence"),
    "own-problem": lambda: _of_tutorial("own-problem", "rate-vs-time"),
    "ris-distance": lambda: _of_the_surface("rate-vs-bobx"),
    "ris-elements": lambda: _of_the_surface("rate-vs-N"),
    "floor-plan": lambda: ts.study.plot_design(ts.configs.load("ris-wiretap").scenario()),
    "beam-pattern": lambda: ts.study.plot_design(ts.configs.load("secure-sensing").scenario()),
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name in sys.argv[1:] or FIGURES:
            FIGURES[name]().savefig(DOCS / "images" / f"{name}.png", dpi=102)
