"""Giving a formulation to the kernel, and reading its answer."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.device import has_room
from torchsec.core.errors import KernelWarning, warn
from torchsec.kernels import primitives
from torchsec.kernels.batch import field_rows
from torchsec.kernels.method import SCREENING_STEPS, STATUS, STEPS, VALUE, Answer
from torchsec.kernels.statement.layout import Constraints, Layout, Variables
from torchsec.kernels.statement.tuning import TUNING, Tuning
from torchsec.modelling.analysis import joined
from torchsec.modelling.blocks import Blocks, Structure
from torchsec.modelling.caching import cached
from torchsec.modelling.evaluation import InputSlots, Lowered, on_kernel
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.graph import Graph
from torchsec.modelling.instance import VARIABLE, example, tracing
from torchsec.modelling.lowering import Lowering, Unsupported
from torchsec.modelling.places import Places
from torchsec.modelling.recording import Recorder
from torchsec.modelling.rewriting import with_primitives
from torchsec.modelling.schedule import plan_of, schedule_of, tape_reads
from torchsec.modelling.statement import Traced, TracedProblem, trace
from torchsec.modelling.variable import Variable
from torchsec.modelling.verification import Sample

_BYTES_FOR_A_READ = 2000


class Optimum(NamedTuple):
    """Where a search ended, with one batch axis."""

    coordinates: Tensor
    value: Tensor
    used: Tensor
    limit: Tensor
    # What a unit more room in each constraint is worth.
    multipliers: Tensor
    # Each kink's weights, or NaN where the search took it as it is.
    weights: Tensor
    scales: Tensor  # [B, V]
    status: Tensor
    iterations: Tensor
    screening_steps: Tensor


class Compilation(NamedTuple):
    # Its point is the formulation's coordinates.
    lowered: Lowered
    layout: Layout
    has_levels: bool
    oscillates: bool
    has_long_path: bool
    reads: int
    has_matrix_inequalities: bool

    @property
    def can_be_analysed(self) -> bool:
        """Whether there is memory for each of its scalar products, as the second-order method and a proof need."""
        return has_room(_BYTES_FOR_A_READ * self.reads)


def _decoder(formulation: Formulation, problem: Any, size: int) -> Graph:
    """From the coordinates, and from the fields that bound variables."""
    rank, cpu = len(problem.batch_shape), torch.device("cpu")
    inputs = {name: example(tuple(x.shape[rank:]), x.is_complex(), cpu) for name, x in problem.stated_fields().items()}
    inputs, recorder = {name: x.clone() for name, x in inputs.items()}, Recorder()
    one = problem.as_instance(inputs)
    inputs[VARIABLE] = example((size,), False, cpu).clone()
    for name, tensor in inputs.items():
        recorder.add_input(name, tensor)
    with recorder:
        outputs = [variable.decode(piece) for _, variable, piece in formulation.pieces(one, inputs[VARIABLE])]
    return with_primitives(recorder.graph(outputs), inputs)


def _slices(variables: Sequence[Variable], blocks: Sequence[Blocks]) -> tuple[np.ndarray, int]:
    """Along a variable's first and last axis, or its blocks where an axis cuts those. Slice 0 is never chosen."""
    numbers, count = [], 1
    for variable, found in zip(variables, blocks, strict=True):
        grid = np.indices((*variable.coordinate_shape, 1)).reshape(-1, variable.width)[:, found.order]
        by_block = np.arange(variable.width) // (found.entries * variable.parts)
        own = [grid[0], grid[max(len(variable.shape) - 1, 0)]]
        if by_block[-1] or variable.parts > 1:
            own = [x if (np.diff(x) == 0)[np.diff(by_block) == 0].all() else by_block for x in own]
        if variable.has_angles and len(variable.shape) == 1:
            numbers.append(np.zeros((2, variable.width), np.int64))
            continue
        is_one = np.array_equal(*own)
        numbers.append(count + np.stack([own[0], own[1] + (0 if is_one else own[0].max() + 1)]))
        count = int(numbers[-1].max()) + 1
    return np.concatenate(numbers, 1), count


def _described(variables: Sequence[Variable], blocks: Sequence[Blocks], turning: Sequence[bool]) -> Variables:
    rows, first, unbounded = [], 0, sum(not x.is_bounded for x in variables)
    for x, found, turns in zip(variables, blocks, turning, strict=True):
        switches = x.can_vanish and not (x.is_bounded and any(turning))
        has_columns = switches and x.parts > 1 and len(x.shape) > 2 - bool(x.rank) and found.entries == x.shape[-2]
        count, is_secondary = (
            x.coordinate_shape[-2] if has_columns else 1,
            x.rank > 0 and len(x.shape) == 2 and unbounded > 1,
        )
        own = x.is_bounded, x.can_vanish, x.levels, x.parts, x.spread
        selection = (1, *x.shape)[-1] * x.is_selection, -1 if x.count is None else x.count
        rows.append(
            (
                first,
                x.width,
                *own,
                *found[1:],
                count,
                switches,
                is_secondary,
                turns and x.is_bounded and not x.levels,
                *selection,
                x.orthonormal_size,
            )
        )
        first += x.width
    columns = zip(Variables._fields, zip(*rows, strict=True), strict=True)
    return Variables(*(np.array([x], float if name == "spread" else np.int64) for name, x in columns))


def _compile(formulation: Formulation, problem: Any) -> Compilation:
    graph, size = formulation.statement.graph, sum(formulation.widths)
    lowering, decoder = (
        Lowering(formulation.varying | {VARIABLE}, formulation.kinks),
        _decoder(formulation, problem, size),
    )
    coordinates, own = lowering.new_input((size,), False, is_varying=True)
    values: dict[str, Any] = {VARIABLE: coordinates}
    slots = {}
    for name, value in (decoder.inputs | graph.inputs).items():
        if name not in lowering.varying:
            values[name], slots[name] = lowering.new_input(value.shape, value.dtype.is_complex)
    values |= {VARIABLE + name: x for name, x in zip(formulation.names, lowering.lower(decoder, values), strict=True)}
    objective, *sides = (lowering.slots(x).array.ravel() for x in lowering.lower(graph, values))
    used, limit = (np.concatenate([np.zeros(0, np.int64), *sides[k::2]]) for k in range(2))
    inputs = np.concatenate([own, *slots.values(), *(x for _, x in lowering.hosted)])
    variables, firsts = list(formulation.variables(problem).values()), np.cumsum([0, *formulation.widths])
    builder, both = lowering.arithmetic.builder, np.concatenate([used, limit])
    structure = Structure(builder, np.split(own, firsts[1:-1]), np.concatenate([objective, both]))
    blocks = [structure.blocks(index, x.parts) for index, x in enumerate(variables)]
    order = np.concatenate([first + x.order for first, x in zip(firsts, blocks, strict=False)])
    tape, renumbered, kinks = builder.finish(inputs, objective, both, structure.marks)
    senses, turning = formulation.constraints.senses, formulation.turns_a_phase()
    angles = [x.operands[0].slots for x in builder.instructions if x.primitive is primitives.PHASOR]
    slices, slice_count = _slices(variables, blocks)
    is_power = structure.is_power(used) | structure.is_power(limit)
    columns = (
        renumbered[used],
        renumbered[limit],
        senses,
        is_power,
        formulation.constraints.is_equality,
        ~formulation.dependence[[not x.levels for x in variables]].any(0),
    )
    layout = Layout(
        renumbered[own[order]][None],
        order.argsort()[None],
        int(renumbered[objective[0]]),
        1.0 if problem.minimise else -1.0,
        _described(variables, blocks, turning),
        Constraints._make([*(np.array([x], np.int64) for x in columns), formulation.constraints.weights[None]]),
        np.ascontiguousarray(formulation.dependence[None]),
        slices[None],
        slice_count,
        renumbered[joined(angles)][None],
    )
    placed, outputs = InputSlots.of(graph, lowering, slots, renumbered), renumbered[np.concatenate([objective, both])]
    return Compilation(
        Lowered(tape, placed, renumbered[own][None], outputs[None], kinks),
        layout,
        any(x.levels for x in variables),
        any(turning),
        bool(Places.of(formulation, problem).paths)
        and size > TUNING.long_path
        and not any(x.levels for x in variables),
        tape_reads(tape),
        formulation.has_matrix_inequalities,
    )


@cached(lambda formulation, problem: (formulation, problem.minimise))
def compiled(formulation: Formulation, problem: Any) -> Compilation | str:
    """The compilation, or why there is none."""
    try:
        with tracing(torch.device("cpu")):
            compilation = _compile(formulation, problem)
            _check_at_test_points(compilation.lowered, formulation, problem)
    except Unsupported as error:
        return f"it has no operation {error}"
    return compilation


@cached(lambda statement, reason: (statement,))
def warn_once(statement: TracedProblem, reason: str) -> None:
    warn(f"the kernel cannot run, because {reason}. The torch path takes over, and is far slower", KernelWarning)


def _check_at_test_points(lowered: Lowered, formulation: Formulation, problem: Any) -> None:
    traced, cpu = trace(problem), torch.device("cpu")
    for one, size, seed in traced.statement.checks.test_instances(problem):
        y = size * (2 * example((sum(formulation.widths),), False, cpu, seed) - 1)
        found = lowered.read(lowered.inputs.filled(traced, one), y.numpy()[None, None]).outputs[0, 0]
        sample = Sample(one, one.graph_inputs(formulation.decode(one, y)._asdict()), traced.captured)
        traced.statement.checks.where_defined(sample, found, on_kernel)


@functools.cache
def _without_hessian(tuning: Tuning) -> Tuning:
    return dataclasses.replace(tuning, most_dense=0)


def kernel_arguments(
    method: Any, compilation: Compilation, traced: Traced, problem: Any, starts: Tensor | None, is_resumed: bool
) -> tuple[Any, Answer]:
    from torchsec.kernels.statement.kernel import StatementTask

    layout, count = compilation.layout, problem.batch_shape.numel()
    size, constraints = layout.slices.shape[2], layout.constraints.used.size
    schedule = schedule_of(method, is_resumed, compilation)
    points = np.zeros((1, 0, size)) if starts is None else np.ascontiguousarray(starts.numpy(force=True))
    is_multimodal = compilation.oscillates or compilation.lowered.tape.largest_matrix > 1
    usual = method.tuning.multimodal_patience if is_multimodal else 1.0
    tuning = method.tuning.for_matrix_inequalities if compilation.has_matrix_inequalities else method.tuning
    given = StatementTask(
        compilation.lowered.tape,
        layout,
        compilation.lowered.inputs.filled(traced, problem),
        points,
        field_rows(known, 0) if isinstance(known := problem._patience(), Tensor) else np.full(1, known or usual, float),
        float(method.draws),
        schedule,
        plan_of(method, schedule, layout),
        (_without_hessian(tuning) if compilation.has_long_path and method.hands_over else tuning).array,
    )
    widths = size, 2 * constraints, compilation.lowered.tape.kinks, layout.variables.width.shape[1]
    return given, Answer(
        tuple(np.zeros((count, x)) for x in widths), np.zeros((count, constraints)), np.zeros((count, 5))
    )


def optimum_of(formulation: Formulation, compilation: Compilation, answer: Answer, shape: torch.Size) -> Optimum:
    """With this batch shape."""
    (point, sides, on_tape, scales), report, half = answer.solution, answer.report, answer.multipliers.shape[1]
    weights = np.full((len(report), formulation.kink_count), np.nan)
    # A kink in a variable's own decoding has no number.
    numbers = compilation.lowered.kinks
    weights[:, numbers[numbers >= 0]] = on_tape[:, numbers >= 0]
    counts = report[:, [STATUS, STEPS, SCREENING_STEPS]].T.astype(np.int64, order="C")
    arrays = (
        point,
        report[:, VALUE].copy(),
        sides[:, :half],
        sides[:, half:],
        answer.multipliers,
        weights,
        scales,
        *counts,
    )
    optimum = Optimum(*[torch.from_numpy(x.reshape(shape + x.shape[1:])) for x in arrays])
    return optimum._replace(multipliers=formulation.constraints.netted(optimum.multipliers))
