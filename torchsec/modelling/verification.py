"""Holding a graph, and whatever is compiled from it, to the code that the user wrote."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsec.core.device import is_traced
from torchsec.core.errors import InputError
from torchsec.core.result import ConstraintLayout
from torchsec.core.transforms import in_transform
from torchsec.modelling.differences import (
    Copy,
    Functions,
    as_vector,
    differences,
    first_unsteady_node,
    first_wrong_node,
    rewritten,
)
from torchsec.modelling.graph import Graph, Node
from torchsec.modelling.instance import Run, evaluated, example, examples, place_of, tracing
from torchsec.modelling.precision import InDouble, in_double

# The sizes of the fields and of the variables' coordinates at each point. The last takes the first instance's fields.
_TEST_SIZES = ((1.0, 1.0), (4.0, 6.0), (0.3, 0.05), (None, 2.0))
# A check runs the code on one instance. So many come first, and then each call and each solved instance earn a share.
_FIRST_CHECKS, _MOST_AT_ONCE, _FOR_A_CALL, _FOR_AN_INSTANCE = 64, 8, 1 / 64, 1 / 256
_RANDOM = "The code draws random numbers, or keeps a state; draw them once, and give them as a field"
_UNSEEN = "A number leaves torch or changes out of its sight; keep it in tensors, and join those with torch.stack"


class Sample(NamedTuple):
    """A problem with no batch axis, and a point of it."""

    problem: Any
    inputs: dict[str, Tensor]
    captured: Mapping[str, Tensor]

    @property
    def all_inputs(self) -> dict[str, Tensor]:
        return self.inputs | {name: in_double(x.detach()) for name, x in self.captured.items()}


def _instance(problem: Any, fields: Mapping[str, Tensor]) -> Any:
    """Its links are complex as they are in the graph, also in a family that keeps real channels real."""
    return problem.as_instance(fields).in_double(any(x.is_complex for x in problem.variables.values()))


class Checks:
    """For one statement: `written` is the recording, and `graph` is rewritten from it.

    Where it has relations, whose sides the code does not give, the `first` checks hold their rewritten operands to
    the code. The graph then checks the kernel.
    """

    def __init__(
        self,
        graph: Graph,
        written: Graph,
        layout: ConstraintLayout,
        pinned: frozenset[str],
        first: "Checks | None" = None,
    ) -> None:
        self._first = first
        self.graph, self.written, self.layout, self.pinned = graph, written, layout, pinned
        # Solves have checks of their own, which no number of evaluations can use up.
        self._credits = dict.fromkeys((False, True), float(_FIRST_CHECKS))
        self._turn, self._last_outputs = 0, b""

    def still_hold(self, run: Run) -> bool:
        """For a run with the same calls, which may yet have read something else out of sight."""
        if self._first:
            return self._first.still_hold(run)
        if (outputs := as_vector(run.outputs)).tobytes() != self._last_outputs:
            if self._differs(outputs, self.graph, Sample(None, run.inputs, run.captured)):
                return False
            self._last_outputs = outputs.tobytes()
        return True

    def test_instances(self, problem: Any) -> Iterator[tuple[Any, float, int]]:
        """Problems with no batch axis, each with a size and a seed for its variables."""
        first = {name: x[(0,) * len(problem.batch_shape)] for name, x in problem.field_tensors().items()}
        for seed, (level, size) in enumerate(_TEST_SIZES, 1):
            kept = problem.fields if level is None else self.pinned
            drawn, fields = examples(problem, kept, 1000 * seed), dict(first)
            for name in problem.stated_fields():
                is_signed = problem.fields[name].kind in ("channel", "data", "number") and seed > 1
                changed = (level or 1.0) * (2 * drawn[name] - 1 if is_signed else drawn[name])
                fields[name] = drawn[name] if name in kept else changed
            yield _instance(problem, fields), size, seed

    def at_test_points(self, problem: Any, captured: Mapping[str, Tensor]) -> None:
        for one, size, seed in self.test_instances(problem if problem.batch_shape.numel() else problem.stand_in()):
            variables = {name: x.resolved(one) for name, x in one.variables.items()}
            solution = {
                name: x.decode(size * (2 * example(x.coordinate_shape, False, one.device, 100 * seed + k) - 1))
                for k, (name, x) in enumerate(variables.items())
            }
            if (expected := self._as_written(sample := Sample(one, one.graph_inputs(solution), captured))) is not None:
                self._require_same(sample, expected, as_vector(self.graph.run(sample.all_inputs)), None, True)

    def where_defined(self, sample: Sample, found: np.ndarray, copy: Copy) -> None:
        """For the kernel at any point. It may give a number where the code gives none, as in 0·NaN."""
        if (expected := self._as_written(sample)) is not None:
            self._require_same(sample, expected, found, copy, np.isfinite(Functions.of(expected).values))

    def at_answers(
        self,
        problem: Any,
        solution: Any,
        captured: Mapping[str, Tensor],
        outputs: tuple[Tensor | None, Tensor | None, Tensor | None],
        copy: Copy | None = None,
        is_solved: bool = False,
    ) -> None:
        """For a sample of the instances. `outputs` are the objective, what is used and the limits, where known."""
        count, entries = problem.batch_shape.numel(), len(self.layout.entry_senses)
        self._credits[is_solved] += _FOR_A_CALL + _FOR_AN_INSTANCE * count * is_solved
        if min(count, credit := self._credits[is_solved]) < 1 or in_transform() or is_traced():
            return
        rows = self._rows(outputs[0], count, min(count, int(credit), _MOST_AT_ONCE))
        self._credits[is_solved] = min(credit, _FIRST_CHECKS) - len(rows)
        is_known = np.repeat([outputs[0] is not None, outputs[1] is not None], [1, entries])
        with tracing(problem.device):
            for index in (np.unravel_index(row, problem.batch_shape) for row in rows):
                one = _instance(problem, {name: x[index] for name, x in problem.field_tensors().items()})
                sample = Sample(one, one.graph_inputs({k: x[index] for k, x in solution._asdict().items()}), captured)
                parts = zip(outputs, (1, entries, entries), strict=True)
                found = np.hstack([np.zeros(k) if x is None else x[index].numpy(force=True) for x, k in parts])
                # A search that gives no value has no answer.
                if (is_solved and np.isnan(found[0])) or not all(x.isfinite().all() for x in sample.inputs.values()):
                    continue
                if (expected := self._as_written(sample, is_solved and bool(np.isfinite(found).all()))) is not None:
                    self._require_same(sample, expected, found, copy, is_known)

    def _rows(self, values: Tensor | None, count: int, size: int) -> list[int]:
        """A search is drawn to a fault, so the extreme values take their turns beside evenly spaced instances."""
        self._turn += 1
        rows = [(self._turn + k * count // size) % count for k in range(size)]
        if values is None or size == count:
            return rows
        flat = values.numpy(force=True).ravel()
        extremes = {0: int(flat.argmax()), 2: int(flat.argmin())}
        return [extremes.get((self._turn + k) % max(size, 4), row) for k, row in enumerate(rows)]

    def _as_written(self, sample: Sample, must_run: bool = False) -> np.ndarray | None:
        """None where the code raises, as it may for numbers that it was not written for."""
        if first := self._first:
            if (expected := first._as_written(sample, must_run)) is None:
                return None
            first._require_same(sample, expected, as_vector(first.graph.run(sample.all_inputs)), None, True)
            return as_vector(self.graph.run(sample.all_inputs))
        one = sample.problem
        try:
            with InDouble():
                outputs, layout = evaluated(one, {name: x.clone() for name, x in sample.inputs.items()})
        except InputError:
            raise
        except Exception as error:
            if must_run:
                raise InputError(f"statement: its code fails at the answer, unlike its recording: {error}") from error
            return None
        if layout != self.layout:
            raise InputError(f"constraints{place_of(one.constraints)}: their names or shapes change from run to run")
        return as_vector(outputs)

    def _differs(self, expected: np.ndarray, graph: Graph, sample: Sample) -> bool:
        inputs = sample.all_inputs
        return bool(differences(expected, as_vector(graph.run(inputs)), self.written, inputs).any())

    def _require_same(
        self, sample: Sample, expected: np.ndarray, found: np.ndarray, copy: Copy | None, is_compared: Any
    ) -> None:
        if not (is_wrong := differences(expected, found, self.written, sample.all_inputs, is_compared)).any():
            return
        entry, (node, cause) = int(is_wrong.argmax()), self._cause(sample, expected, copy)
        names = np.repeat(self.layout.names, [math.prod(shape) for shape in self.layout.shapes]).tolist()
        what = f"the difference between the sides of {names[entry - 1]!r}" if entry else "the objective"
        method = sample.problem.constraints if entry else sample.problem.objective
        written, copied = (Functions.of(x).values[entry] for x in (expected, found))
        raise InputError(
            f"{node.line if node and node.line else f'statement{place_of(method)}'}: {what} is {written:.9g} in the "
            f"code, but {copied:.9g} in torchsec's copy of it. {cause}"
        )

    def _cause(self, sample: Sample, expected: np.ndarray, copy: Copy | None) -> tuple[Node | None, str]:
        """Looking for the line must not raise another error in this one's place."""
        node, again = None, self._as_written(sample)
        is_random = again is not None and not np.array_equal(again, expected, equal_nan=True)
        if is_random or self._differs(expected, self.written, sample):
            with contextlib.suppress(Exception):
                node = first_unsteady_node(sample.problem, sample.inputs, self.pinned)
            return node, _RANDOM if is_random else _UNSEEN
        in_kernel = None if self._differs(expected, self.graph, sample) else copy
        with contextlib.suppress(Exception):
            node = first_wrong_node(
                self.graph if in_kernel else self.written, sample.all_inputs, in_kernel or rewritten
            )
        remedy = "write that in another way" + ", or solve with backend='torch'" * bool(in_kernel)
        return node, f"It computes {node.name if node else 'an operation'} differently; {remedy}"
