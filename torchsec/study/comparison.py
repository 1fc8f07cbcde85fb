"""Running several solvers on the same instances."""

import contextlib
import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torchsec.channels.scenario import Scenario
from torchsec.core.errors import InputError, check_count, check_number, collected_warnings
from torchsec.core.problem import Problem
from torchsec.core.solver import Solver
from torchsec.core.units import numbers_in_text
from torchsec.problems import MovableAntennas
from torchsec.study.design.choosing import Design, design_of
from torchsec.study.execution import Record, Store, measure_all
from torchsec.study.instances import Instances
from torchsec.study.measure import Chunk, can_be_a_rival, is_learned
from torchsec.study.measurements import Measurements, usual_targets
from torchsec.study.solvers import about_pilots, labelled, with_untrained
from torchsec.study.statistics import RunningStats, Summary
from torchsec.study.sweep import at_point, places_in, plan
from torchsec.study.table import as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Progress = Callable[[str, float], None]
TIME_LIMIT = 30.0


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison(Measurements):
    """The outcome of `compare`. Print it for a table, take its `figures`, or `save` it for a report.

    Attributes:
        problem: one of the instances.
        rows: each solver, run to its own end on all the instances.
        sweep: for each value of `swept_field`, the rows of the solvers that apply there.
        bounds: the best bound that any solver proved, under None for all the instances and under each key of `sweep`.
            It is there only where every instance has one.
        further: a comparison for each of `further_sweeps`.
        timed: the same runs as `rows`, on the first chunk alone, where they are timed with care.
        early: on that chunk, the iterative solvers stopped after 0, 1, 2, 4, … steps.
        rivals: for each learned model, the best of those classical runs that took no longer, or else the fastest.
        untrained: for each learned model, its run on that chunk with the weights that it had before training.
        skipped: why each of the other solvers was left out: it does not apply, or is too large or too slow.
        notes: how the files were read, and what the solvers warned of.
        reused_chunks: how many chunks came from the store.
        settings: what the report records of how it was made.

    Example:
        >>> import torchsec as ts
        >>> scenario = ts.configs.load("wiretap").scenario()
        >>> list(ts.study.compare(scenario, ["newton", "gsvd"], channels=8, sweep=[]).rows)
        ['newton', 'gsvd']
    """

    def __repr__(self) -> str:
        return as_text(self)

    # matplotlib takes a while to load, so these import it when they are called.
    def _repr_html_(self) -> str:
        from torchsec.study.report import for_a_notebook

        return for_a_notebook(self)

    def figures(self, style: Any = None, figure_size: Sequence[float] | None = None) -> "dict[str, Figure]":
        """The report's matplotlib figures, drawn anew, by their files' names. For the arguments, see `compare`."""
        from torchsec.study.plots import Figures
        from torchsec.study.styling import styled

        with styled(self.figure_settings | _figure_settings(style, figure_size)):
            return {name: draw() for name, (draw, _) in Figures(self).all().items()}

    def save(self, folder: str | os.PathLike[str], figures: "Mapping[str, Figure] | None" = None) -> list[Path]:
        """Write `report.html`, the numbers as CSV and LaTeX, and the figures as PDF and PNG. Returns their paths.

        Your own `figures` replace those of the same names, or join them.
        """
        from torchsec.study.report import write_report

        return write_report(self, Path(folder), figures or {})


def compare(
    problem: Problem | Scenario,
    solvers: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    channels: int = 512,
    over: str | None = None,
    sweep: Sequence[Any] | None = None,
    sweep_channels: int | None = None,
    further_sweeps: Mapping[str, Sequence[Any]] | None = None,
    outage: float | Sequence[float] | None = None,
    early_stops: bool = True,
    untrained: bool = False,
    seed: int = 0,
    chunk_size: int = 1024,
    time_limit: float | None = None,
    store: str | os.PathLike[str] | None = None,
    workers: Any = None,
    device: torch.device | str | None = None,
    progress: Progress | None = None,
    style: Any = None,
    figure_size: Sequence[float] | None = None,
) -> Comparison:
    """Run solvers on the same instances, and on the same instances again at each point of a sweep.

    Args:
        problem: the instances, or a scenario to draw them from.
        solvers: anything that `solve` takes, as a list or by label. A mapping such as `{"name": "dca", "tol": 1e-3}`
            gives options, and perhaps a `label`. By default, all that the problem has.
        channels: how many instances to draw from a scenario's distributions. Files are used whole.
        over: the field, option, axis or coordinate (like `bob.x`) to sweep. By default the budgets move together, or
            the targets if there are any. For points with `at`, it may be any name with a unit, like `"distance (m)"`.
        sweep: its values. By default five around its own; an empty list turns the sweep off. A mapping makes several
            changes at one point, whose place on the axis is its `at`.
        sweep_channels: the most instances at each point. By default, all.
        further_sweeps: more sweeps for the same report, each as its `over` and its values.
        outage: a value that is no better than this counts as an outage. It may be a list. By default, a rate of 0.
        early_stops: whether the first chunk is timed with care, and its iterative solvers are also stopped early.
        untrained: whether each learned model also runs everywhere as it was before its training.
        seed: fixes the draws.
        chunk_size: the instances in a unit of work. The draws depend on it.
        time_limit: a solver that takes more seconds on a chunk is left out. The first solver is exempt. By default 30,
            or no limit if `solvers` is given.
        store: a folder that keeps the finished chunks, from which a later call resumes.
        workers: a number of local Dask workers, a scheduler's address, or a `distributed.Client`.
        device: where to compute. By default, where the instances are.
        progress: called with what has just finished, and the share of the work that is done.
        style: of the figures: a matplotlib style's name or file, a mapping of its settings, or a list of those.
        figure_size: the width and the height of each panel, in inches. By default 3.5 by 3.
    """
    instances, size = Instances(problem, channels, check_count("seed", seed)), check_count("chunk_size", chunk_size, 1)
    one = next(instances.chunks(1, 1))
    one = one if device is None else one.to(device)
    chosen, swept = labelled(one, solvers), plan(one, over, sweep, instances.coordinates())
    chosen = with_untrained(one, chosen) if untrained else chosen
    asked, figure_settings = _outage_targets(outage), _figure_settings(style, figure_size)
    few = instances.count if sweep_channels is None else check_count("sweep_channels", sweep_channels, 1)
    few, points = min(few, instances.count), swept.points if swept else {}
    largest = swept.largest_sizes(one) if swept else {}
    grown, sizes = instances.grown(largest), {axis: one.sizes[axis] for axis in largest}
    # Every point is tried once now, so that a bad one does not end a long run.
    sources = {place: grown.moved(places_in(one, x)).with_tied(sizes | x) for place, x in points.items()}
    for source, changes in sources.values():
        at_point(next(source.chunks(1, 1)), changes)
    for name, values in (further_sweeps or {}).items():
        plan(one, name, values, instances.coordinates())
    stages = 1 + len(further_sweeps or {})

    if time_limit is None:
        time_limit = TIME_LIMIT if solvers is None else math.inf
    elif time_limit != math.inf:
        check_number("time_limit", time_limit, above=0)
    limits = dict.fromkeys(list(chosen)[1:], time_limit)
    # The solvers that ran out of time, on all the instances or at each point of the sweep, with the reason.
    late: dict[Any, dict[str, str]] = defaultdict(dict)

    def chunk(problem: Problem, place: Any, detailed: bool) -> tuple[Any, Chunk]:
        in_time = {name: solver for name, solver in chosen.items() if name not in late[None] | late[place]}
        return (place, len(problem), detailed), Chunk(
            problem, in_time, asked or usual_targets(one), early_stops and detailed, limits, detailed
        )

    def chunks() -> Iterator[tuple[Any, Chunk]]:
        for index, part in enumerate(instances.chunks(size)):
            yield chunk(part.to(one.device), None, index == 0)
        parts = {place: source.chunks(size, few) for place, (source, _) in sources.items()}
        for _first in range(0, few, size):
            for place, (_, changes) in sources.items():
                yield chunk(at_point(next(parts[place]).to(one.device), changes), place, False)

    statistics: dict[Any, dict[str, RunningStats]] = defaultdict(dict)
    left_out: dict[Any, dict[str, str]] = defaultdict(dict)
    bounds = dict[Any, RunningStats]()
    kept, first, notes, done = Store(store), Record(), set(), 0
    for (place, count, is_first), record in measure_all(chunks(), kept, workers):
        if is_first and not (first := record)["full"]:
            raise InputError(next(iter(record["skipped"].values())))
        for run in record["full"]:
            statistics[place].setdefault(run["solver"], RunningStats(run["solver"], run["steps"])).add(run)
        for run in record.get("bound", ()):
            bounds.setdefault(place, RunningStats(run["solver"])).add(run)
        notes.update(record["warnings"])
        left_out[place] |= record["skipped"]
        for name, seconds in record.get("late", {}).items():
            late[place][name] = (
                f"it took over {seconds:g} s on {count:,} instance{'s' * (count != 1)}; raise the limit with "
                "--time-limit (in a config or in Python, `time_limit`)"
            )
        done += count
        if progress is not None:
            activity = "comparing" if place is None or swept is None else f"{swept.name} = {swept.text(place)}"
            progress(activity, done / (instances.count + few * len(points)) / stages)

    shared: dict[str, Any] = {
        "outage": asked,
        "seed": seed,
        "chunk_size": size,
        "time_limit": time_limit,
        "store": store,
    }
    shared |= {"channels": few, "sweep_channels": few, "early_stops": False, "workers": workers, "device": device}
    further = [
        compare(problem, chosen, over=name, sweep=values, progress=_stage(progress, index, stages), **shared)
        for index, (name, values) in enumerate((further_sweeps or {}).items(), 1)
    ]
    remarks = [note for other in further for note in other.notes if note.removeprefix("Warning: ") not in notes]
    remarks += about_pilots(one, chosen)
    for place in (None, *points):
        left_out[place] |= late[place]
        # A mean over some of the chunks would not compare with the others.
        statistics[place] = {
            name: x for name, x in statistics[place].items() if name not in left_out[place] | late[None]
        }
        if place is not None and swept is not None:
            new = {name: reason for name, reason in left_out[place].items() if name not in left_out[None]}
            remarks += [f"Left out {name} at {swept.name} = {swept.text(place)}: {x}" for name, x in new.items()]
    timed, early = (
        [RunningStats(x["solver"], x["steps"]).add(x).summary() for x in first[key] if x["solver"] in statistics[None]]
        for key in ("full", "early")
    )
    before, defaults = (
        [RunningStats(x["solver"], x["steps"]).add(x).summary() for x in first.get(key, ())]
        for key in ("untrained", "rivals")
    )
    summaries = {place: x.summary() for place, x in bounds.items()}
    learned = [row for row in timed if is_learned(chosen[row.solver])]
    classical = [row for row in (*timed, *early) if can_be_a_rival(chosen[row.solver], one)] + defaults
    return Comparison(
        problem=one,
        rows={name: running.summary() for name, running in statistics[None].items()},
        sweep={place: {name: running.summary() for name, running in statistics[place].items()} for place in points},
        bounds={k: x for k, x in summaries.items() if x.instances == (instances.count if k is None else few)},
        timed={row.solver: row for row in timed},
        early=early,
        rivals={row.solver: _rival(one, row, classical) for row in learned if classical},
        untrained={row.solver: row for row in before},
        skipped=left_out[None],
        notes=[*dict.fromkeys(remarks), *(f"Warning: {note}" for note in sorted(notes))],
        reused_chunks=kept.reused,
        settings={"problem": one.name, "seed": seed, "compare": {"channels": instances.count, "chunk_size": size}},
        plan=swept,
        statistics=statistics[None],
        asked_outages=asked,
        design=_example(problem, {name: chosen[name] for name in statistics[None]}, one, seed),
        figure_settings=figure_settings,
        further=further,
        swept_statistics={place: statistics[place] for place in points},
    )


def _outage_targets(given: Any) -> tuple[float, ...]:
    listed = [] if given is None else given.tolist() if hasattr(given, "tolist") else given
    listed = listed if isinstance(listed, list | tuple | range) else [listed]
    return tuple(dict.fromkeys(check_number("outage", numbers_in_text(x)) for x in listed))


def _figure_settings(style: Any, figure_size: Any) -> dict[str, Any]:
    if style is None and figure_size is None:
        return {}
    from torchsec.study.styling import rc_settings

    return rc_settings(style, figure_size)


def _example(source: Any, solvers: dict[str, Solver], one: Problem, seed: int) -> tuple[str, Design] | None:
    """Where places are known, the design of the first solver that is no ceiling, if it can be drawn."""
    labels = [label for label, solver in solvers.items() if not solver.method_for(one).sees_everything]
    if labels and (isinstance(one, MovableAntennas) or (isinstance(source, Scenario) and source.coordinates())):
        # The solver has said all that it has to on the instances that were compared.
        with contextlib.suppress(InputError), collected_warnings():
            design = design_of(source, solvers[labels[0]], 0, seed)
            if design.signals and (design.is_movable or design.coverages()):
                return labels[0], design
    return None


def _stage(progress: Progress | None, index: int, stages: int) -> Progress | None:
    return None if progress is None else lambda activity, share: progress(activity, (index + share) / stages)


def _rival(problem: Problem, model: Summary, classical: list[Summary]) -> Summary:
    sign, most_feasible = -1 if problem.minimise else 1, max(row.feasible for row in classical)
    sound = [row for row in classical if row.feasible == most_feasible]
    in_time = [row for row in sound if row.seconds <= model.seconds and math.isfinite(row.mean)]
    return max(in_time, key=lambda row: sign * row.mean) if in_time else min(sound, key=lambda row: row.seconds)
