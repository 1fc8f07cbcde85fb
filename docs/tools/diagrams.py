"""Draws the manual's system diagrams into docs/images."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, Rectangle

IMAGES = Path(__file__).parents[1] / "images"
WANTED, LEAKED, NOISE, INK = "#1f6fb4", "#c8372d", "#b07800", "#222222"
_DASHES = {WANTED: "-", LEAKED: "--", NOISE: ":"}

# A node is its place, its antennas (0 for a surface) and its name. A link is its ends, its label and its colour.
Nodes = dict[str, tuple[float, float, int, str]]
Links = list[tuple[str, str, str, str]]

DIAGRAMS: dict[str, tuple[Nodes, Links]] = {
    "wiretap": (
        {"a": (0, 1, 3, "Alice"), "b": (6, 2, 2, "Bob"), "e": (6, 0, 2, "Eve")},
        [("a", "b", "h_bob", WANTED), ("a", "e", "h_eve", LEAKED)],
    ),
    "downlink": (
        {
            "a": (0, 1, 4, "Alice sends\nmessages and noise"),
            "b": (6, 2, 1, "Bob, or\nusers 1 … I"),
            "e": (6, -0.2, 1, "eavesdroppers\n1 … K"),
        },
        [("a", "b", "h_bob or h", WANTED), ("a", "e", "h_eve", LEAKED)],
    ),
    "surface": (
        {"a": (0, 0.6, 3, "Alice"), "s": (3.4, 3.6, 0, "surface"), "b": (8.4, 2.2, 2, "Bob"), "e": (6.4, -1, 2, "Eve")},
        [
            ("a", "s", "h_ris", WANTED),
            ("s", "b", "h_ris_bob", WANTED),
            ("s", "e", "h_ris_eve", LEAKED),
            ("a", "b", "h_bob", WANTED),
            ("a", "e", "h_eve", LEAKED),
        ],
    ),
    "relays": (
        {
            "s": (0, 1, 1, "source"),
            "r": (3.6, 1, 1, "helpers\n1 … M"),
            "d": (7.6, 2, 1, "destination"),
            "e": (7.6, -0.1, 1, "eavesdroppers\n1 … K"),
        },
        [("s", "r", "h_sr", WANTED), ("r", "d", "h_rd", WANTED), ("r", "e", "h_re", LEAKED)],
    ),
    "robust-relay": (
        {
            "s": (0, 2.4, 1, "source"),
            "r": (4, 2.4, 4, "relay"),
            "d": (8, 2.4, 1, "destination"),
            "?": (1.8, -0.6, 1, "eavesdroppers 1 … K,\nknown within a ball"),
        },
        [
            ("s", "r", "h_sr", WANTED),
            ("r", "d", "h_rd", WANTED),
            ("s", "?", "h_se", LEAKED),
            ("r", "?", "h_re", LEAKED),
        ],
    ),
    "ofdma": (
        {
            "s": (0, 1, 1, "source q"),
            "d": (4, 2.2, 1, "destination q"),
            "e": (4, -0.2, 1, "eavesdropper"),
            "j": (8, 1, 1, "jammers\n1 … J"),
        },
        [("s", "d", "g_sd", WANTED), ("s", "e", "g_se", LEAKED), ("j", "d", "g_jd", NOISE), ("j", "e", "g_je", NOISE)],
    ),
}


def _antennas(axes: Axes, x: float, y: float, count: int) -> None:
    width = 0.28 * count
    axes.add_patch(Rectangle((x - width / 2 - 0.05, y - 0.35), width + 0.1, 0.25, color=INK))
    for index in range(count):
        foot = x + 0.28 * (index - (count - 1) / 2)
        axes.plot(
            [foot, foot, foot - 0.1, foot + 0.1, foot], [y - 0.1, y + 0.15, y + 0.35, y + 0.35, y + 0.15], INK, lw=1
        )


def _surface(axes: Axes, x: float, y: float) -> None:
    for index in range(18):
        corner = x - 0.66 + 0.22 * (index % 6), y - 0.33 + 0.22 * (index // 6)
        axes.add_patch(Rectangle(corner, 0.18, 0.18, facecolor="#9fc5e8", edgecolor=INK, linewidth=0.5))


def draw(nodes: Nodes, links: Links) -> Figure:
    figure = Figure(figsize=(5.6, 3.4))
    axes = figure.add_axes((0, 0, 1, 1), aspect="equal")
    for key, (x, y, antennas, name) in nodes.items():
        if antennas:
            _antennas(axes, x, y, antennas)
        else:
            _surface(axes, x, y)
        if key == "?":
            axes.add_patch(Ellipse((x, y), 1.2, 1.2, color=LEAKED, alpha=0.12, linewidth=0))
        # A name stands clear of the links that leave downwards.
        is_above = y == max(node[1] for node in nodes.values())
        place: Any = (x, y + 0.5) if is_above else (x, y - 0.65)
        axes.text(*place, name, ha="center", va="bottom" if is_above else "top", color=INK)
    for start, end, label, colour in links:
        (x0, y0), (x1, y1) = nodes[start][:2], nodes[end][:2]
        arrow = {"arrowstyle": "-|>", "color": colour, "linestyle": _DASHES[colour], "shrinkA": 28, "shrinkB": 28}
        axes.annotate("", (x1, y1), (x0, y0), arrowprops=arrow)
        share, box = 0.62 if label == "h_ris_eve" else 0.38 if label == "h_bob" else 0.5, {"color": "white", "pad": 1}
        middle = x0 + share * (x1 - x0), y0 + share * (y1 - y0)
        axes.text(*middle, label, color=colour, family="monospace", size=9, ha="center", va="center", bbox=box)
    axes.set(xlim=(-1.2, 9.4))
    axes.set_axis_off()
    return figure


if __name__ == "__main__":
    for name, parts in DIAGRAMS.items():
        options: dict[str, Any] = {"bbox_inches": "tight", "metadata": {"Date": None, "Creator": None}}
        draw(*parts).savefig(IMAGES / f"{name}.svg", **options)
