"""A design's figures: against angle, over a floor plan, and for antennas that move."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Rectangle
from matplotlib.patheffects import withStroke
from torch import Tensor

from torchsec.core.errors import InputError, check_choice
from torchsec.core.units import decibel_offset
from torchsec.study.design.choosing import Design
from torchsec.study.design.signals import Signal, mean_power
from torchsec.study.design.site import Coverage, Site, direction_of, steering_vectors
from torchsec.study.styling import add_legend, line_style, panels, text

# How far below the peak a figure reaches.
_DEPTH_DB = 40.0
# More messages than this share one panel.
_MOST_MESSAGES = 3
_GRID = 200
_MARKERS = "oXPDvph"


def draw(design: Design, view: str | None) -> Figure:
    view = (
        ("angle" if design.site is None else "floor")
        if view is None
        else check_choice("view", view, ("angle", "floor"))
    )
    if not design.signals:
        raise InputError("design: it sends nothing on this instance, so there is nothing to draw")
    return _floor_plan(design) if view == "floor" else _movable(design) if design.is_movable else _against_angle(design)


def _decibels(power: Tensor) -> Tensor:
    return 10 * power.clamp(min=1e-300).log10()


def _power_unit(problem: Any) -> str:
    return problem.written_units.get("power", "dB")


def _against_angle(design: Design) -> Figure:
    problem, site, first = design.problem, design.site, design.signals[0]
    if "M" in problem.solution_axes.get("weights", ()):
        raise InputError("problem: its helpers form no array, so angles mean nothing. Give a scenario with a geometry")
    places, marks, across = torch.arange(len(first.covariance)).double(), {}, "angle from broadside (degrees)"
    if site is not None and first.sender is None:
        sender = site.sender(first)
        node = next(iter(site.links.values())).geometry.nodes[sender]
        places = node.offsets() @ node.direction
        across = across.replace("angle", "azimuth") if node.rows > 1 else across
        for target in (link.ends[0] for link in site.leaving(sender).values()):
            paths = site.positions[target] - site.positions[sender][0]
            marks[target] = (paths @ node.direction / paths.norm(dim=1)).asin().tolist()
    elif first.sender is None:
        for name, h in problem.field_tensors().items():
            if problem.fields[name].kind == "channel" and problem.fields[name].axes[-1:] == ("Nt",):
                marks[name] = [x for row in h.reshape(-1, h.shape[-1]) if (x := direction_of(row)) is not None]
    angles, unit = torch.linspace(-math.pi / 2, math.pi / 2, 721, dtype=torch.float64), _power_unit(problem)
    figure, (axes,) = panels((across, f"radiated power ({unit})"))
    handles, rows = {}, steering_vectors(angles, places)
    curves = [_decibels(mean_power(rows, x.covariance)) + decibel_offset(unit) for x in design.signals]
    for index, (signal, curve) in enumerate(zip(design.signals, curves, strict=True)):
        (handles[signal.label],) = axes.plot(angles.rad2deg(), curve, **line_style(index))
        handles[signal.label].set_marker("")
    peak = max(x.max().item() for x in curves)
    for marker, (name, found) in zip(_MARKERS, ((k, x) for k, x in marks.items() if x), strict=False):
        degrees = list(map(math.degrees, found))
        axes.vlines(degrees, peak - _DEPTH_DB, peak + 3, "0.4", linewidth=0.5)
        (handles[name],) = axes.plot(degrees, [peak + 3] * len(found), marker, color="0.2", fillstyle="none")
    axes.set(xlim=(-90, 90), xticks=range(-90, 91, 30), ylim=(peak - _DEPTH_DB, peak + 5))
    add_legend(figure, handles)
    return figure


def _grouped(signals: Sequence[Signal]) -> dict[str, list[int]]:
    """The signals of each panel."""
    messages = [index for index, x in enumerate(signals) if not x.is_noise]
    groups = {signals[i].label: [i] for i in messages} if len(messages) <= _MOST_MESSAGES else {"messages": messages}
    return groups | {x.label: [index] for index, x in enumerate(signals) if x.is_noise}


def _heat_maps(every: Sequence[Axes], maps: dict[str, Tensor], extent: Any, peak: float, label: str) -> Normalize:
    scale = Normalize(peak - _DEPTH_DB, peak)
    for axes, (title, levels) in zip(every, maps.items(), strict=True):
        image = axes.imshow(levels, origin="lower", extent=extent, norm=scale, cmap="viridis")
        axes.set_title(text(title))
        axes.grid(False)
    figure: Any = every[0].figure
    figure.colorbar(image, ax=figure.axes[:], label=label, extend="both", shrink=0.8, aspect=30)
    return scale


def _span(site: Site, nodes: Iterable[str]) -> Tensor:
    places = torch.cat([site.positions[name] for name in nodes])[:, :2]
    return torch.stack([places.amin(0), places.amax(0)])


def _far_sender(coverage: Coverage) -> str | None:
    """With a surface, the beams show close to it. A sender that is far from there stays outside the map."""
    site = coverage.site
    near, whole = (_span(site, site.positions.keys() - x).diff(dim=0).max() for x in ({coverage.sender}, set()))
    return coverage.sender if coverage.reflected and near < whole / 2 else None


def _point_to(axes: Axes, name: str, place: Tensor, extent: list[float]) -> None:
    corners = torch.tensor(extent).view(2, 2)
    way = (place[:2] - corners.mean(1)) / corners.diff()[:, 0]
    tip, tail = (tuple((0.5 + share * way / way.abs().max()).tolist()) for share in (0.49, 0.33))
    label = axes.annotate(
        text(name), tip, tail, "axes fraction", arrowprops={"arrowstyle": "->", "color": "w"}, ha="center", va="center"
    )
    label.set(color="w", path_effects=[withStroke(linewidth=1.2, foreground="0.2")])


def _grid(site: Site, nodes: Iterable[str]) -> tuple[Tensor, list[float]]:
    """Points [y, x, 3] around these nodes, at the receivers' height, and their extent."""
    low, high = _span(site, nodes)
    centre, sides = (high + low) / 2, high - low
    longest = sides.max().clamp(min=1)
    half = (sides / 2 + 0.3 * longest).maximum(0.65 * longest)
    x, y = centre[:, None] + half[:, None] * (2 * torch.arange(_GRID) + 1 - _GRID) / _GRID
    height = torch.cat([site.positions[name] for name in site.receivers()])[:, 2].mean()
    points = torch.stack(torch.broadcast_tensors(x, y[:, None], height), -1)
    return points, torch.stack([centre - half, centre + half], 1).flatten().tolist()


def _floor_plan(design: Design) -> Figure:
    coverages = design.coverages()
    site, far = coverages[0].site, _far_sender(coverages[0])
    points, extent = _grid(site, site.positions.keys() - {far})
    powers, actual = [x.at_points(points.flatten(0, 1)) for x in coverages], [x.at_nodes() for x in coverages]
    maps, at_nodes = {}, []
    for label, members in _grouped(design.signals).items():
        sides = _decibels(torch.stack([powers[i] for i in members]).sum(0)).unflatten(1, points.shape[:2])
        nodes = {name: torch.stack([actual[i][name] for i in members]).sum(0) for name in actual[members[0]]}
        for side, levels in enumerate(sides):
            maps[label + f", side {side}" * (len(sides) > 1)] = levels
            at_nodes.append({name: _decibels(x) for name, x in nodes.items()})
    # Close to a sender the power is far above anything that a receiver gets.
    peak = 5 + max(x.max().item() for nodes in at_nodes for x in nodes.values())
    figure, every = panels(*[("x (m)", "y (m)")] * len(maps))
    scale = _heat_maps(every, maps, extent, peak, "power over the noise (dB)")
    markers = {name: _MARKERS[index % len(_MARKERS)] for index, name in enumerate(site.receivers())}
    sending = [name for name in site.positions if site.leaving(name) and name != far]
    markers = {name: "^s*<>"[index % 5] for index, name in enumerate(sending)} | markers
    for axes, nodes in zip(every, at_nodes, strict=True):
        if far is not None:
            _point_to(axes, far, site.positions[far][0], extent)
        for name, marker in markers.items():
            colours: Any = {"c": nodes[name], "norm": scale, "cmap": "viridis"} if name in nodes else {"c": "white"}
            x, y, _ = site.positions[name].T
            dots = axes.scatter(x, y, s=28, marker=marker, edgecolors="k", linewidths=0.6, **colours)
            dots.set_path_effects([withStroke(linewidth=1.8, foreground="white")])
    add_legend(figure, {k: Line2D([], [], marker=x, ls="", color="k", fillstyle="none") for k, x in markers.items()})
    return figure


def _movable(design: Design) -> Figure:
    problem, positions, unit = design.problem, design.solution.positions, _power_unit(design.problem)
    cosines = torch.linspace(-1, 1, _GRID, dtype=torch.float64)
    directions = torch.stack(torch.broadcast_tensors(cosines, cosines[:, None]), -1)
    rows, maps = torch.exp(2j * math.pi * (directions @ positions.T)), {}
    for label, members in _grouped(design.signals).items():
        power = mean_power(rows, torch.stack([design.signals[i].covariance for i in members]).sum(0))
        maps[label] = (_decibels(power) + decibel_offset(unit)).masked_fill(directions.norm(dim=-1) > 1, math.nan)
    names = [("direction cosine along x", "direction cosine along y")] * len(maps)
    figure, (square, *every) = panels(("x (wavelengths)", "y (wavelengths)"), *names)
    side, radius = problem.region.item(), problem.spacing.item() / 2
    square.add_patch(Rectangle((0, 0), side, side, fill=False))
    for place in positions.tolist():
        square.add_patch(Circle(place, radius, alpha=0.15, linewidth=0))
    handles = {"antennas": square.plot(*positions.T, "^", color="k")[0]}
    square.set(aspect="equal", title="positions")
    peak = max(x.nan_to_num(-math.inf).max().item() for x in maps.values())
    _heat_maps(every, maps, (-1, 1, -1, 1), peak, f"radiated power ({unit})")
    paths = {f"paths to user {index + 1}": x for index, x in enumerate(problem.directions)}
    paths = paths if len(paths) <= _MOST_MESSAGES else {"paths to the users": problem.directions.flatten(0, 1)}
    marked = [*zip(paths.items(), "osD", strict=False), (("paths to the eavesdroppers", problem.eve_directions), "X")]
    for axes in every:
        for (label, ends), marker in marked:
            style = {"color": "white", "markeredgecolor": "k", "markeredgewidth": 0.5}
            handles[label] = axes.plot(*ends.reshape(-1, 2).T, marker, **style)[0]  # type: ignore[arg-type]
    add_legend(figure, handles)
    return figure
